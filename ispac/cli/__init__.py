"""The command line. Commands import their work only when they run, so that --help answers at once."""

import logging
import re
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from ispac import __version__
from ispac.cli import curves, demo, designing, learning, locating
from ispac.errors import InfeasibleError, InputError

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


def main(arguments: Sequence[str] | None = None) -> None:
    shown = set()

    def is_new(message: Any) -> bool:
        text = message.getMessage() if isinstance(message, logging.LogRecord) else str(message)
        new = text not in shown
        shown.add(text)
        return new

    def show(message: Any, *_: Any, **__: Any) -> None:
        if is_new(message):
            print(f"warning: {message}", file=sys.stderr)

    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    logger, printer = logging.getLogger("ispac"), logging.StreamHandler(sys.stdout)
    level, printer.filters = logger.level, [is_new]
    # As an exception, SIGTERM lets a command clean up and stop its workers.
    terminate = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        logger.setLevel(logging.INFO)
        logger.addHandler(printer)
        with warnings.catch_warnings():
            warnings.showwarning = show
            app(arguments, prog_name="ispac")
    except (InputError, OSError, MemoryError, RuntimeError) as error:
        code, message = _failure(error)
        print(f"error: {message}", file=sys.stderr)
        sys.exit(code)
    finally:
        signal.signal(signal.SIGTERM, terminate)
        logger.removeHandler(printer)
        logger.setLevel(level)
