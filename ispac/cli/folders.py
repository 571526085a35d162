"""The folder of a command that was given no --out."""

import hashlib
import itertools
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from ispac.errors import tell
from ispac.formats.earlier import MANIFEST, UNFINISHED

RUNS = Path("runs")
Outcome = TypeVar("Outcome")
# The folders that the running command has reserved. `main` closes this when the command ends.
reservations = ExitStack()


def _quietly(remove: Callable[[], None]) -> None:
    with suppress(OSError):
        remove()


@contextmanager
def _reserved(folder: Path) -> Iterator[None]:
    """The lock lies beside the folder, which is made only when there is something to put in it."""
    from ispac.formats.locks import locked

    is_first = not folder.parent.exists()
    lock = folder.with_name(f".{folder.name}.lock")
    with ExitStack() as undo:
        if is_first:
            undo.callback(_quietly, folder.parent.rmdir)  # which fails if it holds results
        folder.parent.mkdir(exist_ok=True)
        undo.enter_context(locked(lock, folder))
        undo.callback(_quietly, lock.unlink)  # which fails on Windows, where the lock removes its own file
        yield


def _is_free(folder: Path, command: str) -> bool:
    if not folder.exists():
        return True
    return command == "evaluate" and folder.is_dir() and [path.name for path in folder.iterdir()] == [UNFINISHED]


def fresh_folder(out: Path | None, command: str) -> Path:
    """``out``, or else the first of runs/COMMAND-1, runs/COMMAND-2, … that is unused, or that holds unfinished work.

    No other command can choose that folder while this one runs.
    """
    if out is not None:
        return out
    from ispac.formats.locks import LockedError
    from ispac.formats.output import require_folder

    require_folder(RUNS)
    number = 0
    while True:
        number += 1
        folder = RUNS / f"{command}-{number}"
        if not _is_free(folder, command):
            continue
        with suppress(LockedError):
            reservations.enter_context(_reserved(folder))
            if _is_free(folder, command):  # another command may have ended in the meantime
                return folder


def in_resumable_folder(
    work: Callable[[Path], Outcome], out: Path | None, prefix: str, *settings: Any
) -> tuple[Path, Outcome]:
    """Do the ``work`` in ``out``, or else in a folder named after the settings, which the same command finds again.

    If that folder's run turns out to be of other data or of another version of the user's code, the work gets a new
    folder, with a number after that name.
    """
    if out is not None:
        return out, work(out)
    from ispac.files.store import OtherSettingsError, OtherVersionError

    first = Path(f"{prefix}-{hashlib.sha256(repr(settings).encode()).hexdigest()[:8]}")
    manifests = first.parent.glob(f"{first.name}*/{MANIFEST}")
    for manifest in sorted(manifests, key=lambda path: path.stat().st_mtime_ns, reverse=True):
        try:
            return manifest.parent, work(manifest.parent)
        except OtherSettingsError:
            continue
        except OtherVersionError as error:
            tell(f"{error.finding}. That run is kept, and this one gets a new folder")
            break

    numbered = (first.with_name(f"{first.name}-{number}") for number in itertools.count(2))
    folder = next(each for each in itertools.chain([first], numbered) if not (each / MANIFEST).exists())
    return folder, work(folder)
