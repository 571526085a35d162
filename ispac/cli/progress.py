"""Progress and time left, on standard error: a bar in a terminal, and plain lines in a log."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, TextColumn, TimeElapsedColumn
from rich.progress import Progress as Bar

from ispac.errors import InputError, Progress

LOG_INTERVAL = 5.0  # seconds between lines
PATIENCE = 3.0  # seconds after which a command that is usually quick shows its progress


class _Display:
    def __init__(self, unit: str, first_words: str, shown: bool) -> None:
        self.unit, self.first_words, self.shown, self.text = unit, first_words, shown, ""
        self.console = Console(stderr=True)
        columns = BarColumn(), TextColumn("{task.description}"), TimeElapsedColumn()
        self.bar = Bar(*columns, console=self.console, redirect_stdout=False)
        self.task = self.bar.add_task("", total=None)
        self.began, self.logged, self.skipped = time.monotonic(), 0.0, -1
        self.done, self.working = 0, False

    def show(self, note: str = "") -> None:
        self.shown, self.logged = True, time.monotonic()
        if self.console.is_terminal:
            self.bar.start()
        else:
            print(self.text + note, file=sys.stderr, flush=True)

    def __call__(self, done: int, total: int) -> None:
        now = time.monotonic()
        if self.skipped < 0 and self.first_words:
            print(self.first_words, file=sys.stderr)
        if self.skipped < 0 or done < self.done:  # the second is a new stage, such as designing after drawing
            self.began, self.skipped = now, done
        self.done = done
        self.text, self.working = f"{done}/{total} {self.unit}", done < total
        if self.skipped < done < total:
            left = (now - self.began) * (total - done) / (done - self.skipped)
            self.text += f", about {timedelta(seconds=round(left))} left"
        self.bar.update(self.task, completed=done, total=total, description=self.text)
        if self.shown and (done <= self.skipped + 1 or done == total or now - self.logged > LOG_INTERVAL):
            self.show()

    def keep_showing(self, ended: threading.Event) -> None:
        """Also while one batch of draws takes long."""
        while not ended.wait(LOG_INTERVAL if self.shown else PATIENCE):
            if self.working and time.monotonic() - self.logged > LOG_INTERVAL / 2:
                self.show(f" after {time.monotonic() - self.began:.0f} s")


@contextmanager
def progress_bar(
    unit: str, resumes: bool = False, first_words: str = "", quick: bool = False, overwrite: bool = False
) -> Iterator[Progress]:
    """A ``quick`` command shows nothing unless it takes long. One that is to ``overwrite`` begins anew each time."""
    display, ended = _Display(unit, first_words, not quick), threading.Event()
    clock = threading.Thread(target=display.keep_showing, args=(ended,), daemon=True)
    if quick:
        clock.start()
    try:
        yield display
    except (KeyboardInterrupt, SystemExit, OSError, MemoryError, InputError) as stop:
        is_undone = overwrite and isinstance(stop, InputError)
        if resumes and display.text and not is_undone:
            how = " without --overwrite" if overwrite else ""
            print(f"Stopped. Finished work is kept, and the same command resumes{how}.", file=sys.stderr)
        raise
    finally:
        ended.set()
        if quick:
            clock.join()
        if display.bar.live.is_started:
            display.bar.stop()
