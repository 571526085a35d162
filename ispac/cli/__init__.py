"""The command line. Commands import their work only when they run, so that --help answers at once."""

import logging
import re
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any, TextIO

import typer

from ispac.cli import curves, demo, designing, folders, learning, locating
from ispac.errors import InfeasibleError, InputError
from ispac.version import __version__

app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)
for command in (
    *(demo.demo, designing.design, designing.score, locating.locate),
    *(
        learning.generate,
        learning.train,
        learning.evaluate,
        curves.sweep,
        curves.redraw,
        curves.figures,
        designing.export,
    ),
):
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def _overview(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Near-field integrated sensing, positioning and communication.

    Exit codes: 0 done, 1 the system failed, 2 bad input, 3 no draw had a feasible design.
    """


def _failure(error: Exception) -> tuple[int, str]:
    """The exit code and the message. Anything unforeseen is raised again, to keep its traceback."""
    # torch reports a failed allocation as a RuntimeError.
    if isinstance(error, MemoryError) or (
        isinstance(error, RuntimeError) and re.search("allocate memory|out of memory|not enough memory", str(error))
    ):
        return 1, "out of memory; use fewer draws, trials or workers, or a smaller array"
    if isinstance(error, InputError | PermissionError | InfeasibleError):
        return 3 if isinstance(error, InfeasibleError) else 2, str(error)
    if isinstance(error, OSError):
        return 1, str(error)
    raise error


class _Messages(logging.Handler):
    """Prints each note and warning once. They wait for the opening line, which states the system."""

    def __init__(self) -> None:
        super().__init__()
        self.shown, self.waiting, self.opened = set[str](), list[tuple[str, TextIO]](), False

    def _add(self, text: str, stream: TextIO) -> None:
        if text not in self.shown:
            self.shown.add(text)
            self.waiting.append((text, stream))
        if self.opened:
            self.flush()

    def flush(self) -> None:
        while self.waiting:
            text, stream = self.waiting.pop(0)
            print(text, file=stream, flush=True)

    def emit(self, record: logging.LogRecord) -> None:
        if getattr(record, "opening", False):
            if record.getMessage() not in self.shown:
                self.shown.add(record.getMessage())
                print(record.getMessage(), flush=True)
            self.opened = True
            self.flush()
        else:
            self._add(record.getMessage(), sys.stdout)

    def warn(self, message: Any, *_: Any, **__: Any) -> None:
        self._add(f"warning: {message}", sys.stderr)


def main(arguments: Sequence[str] | None = None) -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    logger, printer = logging.getLogger("ispac"), _Messages()
    level = logger.level
    # As an exception, SIGTERM lets a command clean up and stop its workers.
    terminate = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        logger.setLevel(logging.INFO)
        logger.addHandler(printer)
        with warnings.catch_warnings(), folders.reservations:
            warnings.showwarning = printer.warn
            app(arguments, prog_name="ispac")
    except (InputError, OSError, MemoryError, RuntimeError) as error:
        printer.flush()
        code, message = _failure(error)
        print(f"error: {message}", file=sys.stderr)
        sys.exit(code)
    finally:
        printer.flush()
        signal.signal(signal.SIGTERM, terminate)
        logger.removeHandler(printer)
        logger.setLevel(level)
