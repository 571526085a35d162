"""A folder that one long run fills piece by piece, and that the same command resumes."""

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from ispac.errors import InputError, tell
from ispac.formats.arrays import ArrayFile
from ispac.formats.earlier import COMMAND_OF_KIND, SUBFOLDERS, files_of_run, named_like, recorded_command
from ispac.formats.locks import locked, soft_lock_path
from ispac.formats.output import MANIFEST, PARTIAL, PathLike, plain, require_folder, write_json
from ispac.formats.text import read_json
from ispac.formats.variable import Array

_LOCK = ".lock"
_REPLACED = ".replaced"  # where an earlier run waits until the run that overwrites it is finished
FINGERPRINTS = "fingerprints"  # in the manifest: of the user's functions, by their titles
RANDOM_STATE = "random_state"  # in a shard whose making drew from the global random generators
START_ANEW = "pass --overwrite to replace that run, or choose another --out"
# Arrays that only some shards have.
OPTIONAL = (
    "target_spread",
    "user_positions",
    "target_elevation",
    "target_velocity",
    "multipliers",
    "unsure",
    RANDOM_STATE,
)


class OtherSettingsError(InputError):
    """The folder holds a run with other settings."""


class OtherVersionError(InputError):
    """The folder holds a run with these settings, but a user's function or data has changed since."""

    def __init__(self, finding: str) -> None:
        super().__init__(finding)
        self.finding = finding

    def __str__(self) -> str:
        return f"{self.finding}; {START_ANEW}"


def _differences(stored: Any, wanted: Any, name: str = "") -> Iterator[str]:
    if isinstance(stored, dict) and isinstance(wanted, dict):
        for key in stored | wanted:
            yield from _differences(stored.get(key), wanted.get(key), key)
    elif stored != wanted:
        if name.endswith("_sha256") and stored and wanted:
            yield f"the {name.removesuffix('_sha256')} changed"
        yield f"{name} is {stored!r} there and {wanted!r} here"


def _require_run_or_nothing(folder: Path) -> None:
    ours = (_LOCK, soft_lock_path(Path(_LOCK)).name, _REPLACED)
    others = [path.name for path in folder.iterdir() if path.name not in ours and path.suffix != PARTIAL]
    if not others or MANIFEST in others:
        return
    command = recorded_command(folder)
    if command:
        raise InputError(f"{folder} holds the results of `ispac {command}`; {START_ANEW}")
    raise InputError(f"{folder} holds other files, such as {others[0]}; choose another --out")


def _move(paths: Iterable[Path], source: Path, destination: Path) -> None:
    for path in paths:
        target = destination / path.relative_to(source)
        target.parent.mkdir(parents=True, exist_ok=True)
        path.replace(target)
    for name in SUBFOLDERS:
        with suppress(OSError):  # it is not there, or it holds a user's file
            (source / name).rmdir()


def _require_replaceable(folder: Path, command: str, earlier: list[Path], inputs: Iterable[Any]) -> None:
    doomed = {path.resolve() for path in earlier}
    for given in inputs:
        path = getattr(given, "path", given)
        if doomed and isinstance(path, str | os.PathLike) and Path(path).resolve() in {folder.resolve(), *doomed}:
            raise InputError(f"this run reads {path}, which --overwrite would replace; choose another --out")
    for path in named_like(folder, command):
        if path.resolve() not in doomed:
            raise InputError(
                f"{path} is in the way, and --overwrite keeps it, since it is no part of the folder's earlier run; "
                "move it, or choose another --out"
            )


@contextmanager
def _earlier_run_aside(folder: Path, command: str, inputs: Iterable[Any]) -> Iterator[None]:
    """Some bad input shows only during the work, such as a fault in a user's method. Then the earlier run returns."""
    earlier = files_of_run(folder, recorded_command(folder))
    _require_replaceable(folder, command, earlier, inputs)
    aside = folder / _REPLACED / uuid.uuid4().hex[:8]
    _move(earlier, folder, aside)
    try:
        yield
    except InputError:
        if earlier:
            _move(named_like(folder, command), folder, aside / "failed")
            _move([aside / path.relative_to(folder) for path in reversed(earlier)], aside, folder)
            shutil.rmtree(aside)
            with suppress(OSError):  # a run that was stopped has left its own earlier run there
                aside.parent.rmdir()
            tell(f"The earlier run in {folder} is kept")
        raise


@contextmanager
def claim(
    out: PathLike, kind: str, settings: Mapping[str, Any], overwrite: bool = False, inputs: Iterable[Any] = ()
) -> Iterator[Path]:
    """The folder, locked against other writers. It must be new, empty, or begun with the same settings.

    With ``overwrite`` it may hold anything, and any earlier run in it is deleted once the block has ended well. That
    run must not be among the new one's ``inputs``, which are paths, objects with a `path`, or values that are neither.
    """
    folder = require_folder(out)
    wanted = plain({"kind": kind, "settings": settings})
    folder.mkdir(parents=True, exist_ok=True)
    if not overwrite:
        _require_run_or_nothing(folder)
    with locked(folder / _LOCK, folder), ExitStack() as stack:
        if overwrite:
            stack.enter_context(_earlier_run_aside(folder, COMMAND_OF_KIND[kind], inputs))
        if (folder / MANIFEST).exists():
            stored = read_json(folder / MANIFEST)
            difference = next(_differences({key: stored.get(key) for key in wanted}, wanted), None)
            if difference:
                raise OtherSettingsError(f"{folder} was begun with different settings: {difference}; {START_ANEW}")
        else:
            write_json(folder / MANIFEST, wanted | {FINGERPRINTS: {}})
        for place in (folder, folder / "shards"):
            for leftover in place.glob(f".*.{'[0-9a-f]' * 8}{PARTIAL}"):
                if leftover.is_file():
                    leftover.unlink()
        yield folder
        shutil.rmtree(folder / _REPLACED, ignore_errors=True)


def shard_path(folder: Path, index: int) -> Path:
    return folder / f"shard-{index:05d}.npz"


def read_shard(folder: Path, index: int, names: tuple[str, ...] | None = None) -> dict[str, Array]:
    """Some arrays of a shard, or all its results. The archive's checksums catch damage in those that are read."""
    file = ArrayFile(shard_path(folder, index))
    if file["shard"] != index:
        raise InputError(f"{file.path} is misplaced: it holds shard {file['shard']}")
    wanted = names or [name for name in file.variables if name != RANDOM_STATE]
    return {name: file[name] for name in wanted if name in file or name not in OPTIONAL}
