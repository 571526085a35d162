"""A folder that one long run fills piece by piece, and that the same command resumes."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ispac.errors import InputError, warn
from ispac.files.arrays import ArrayFile
from ispac.files.formats.variable import Array
from ispac.files.output import MANIFEST, PARTIAL, SUMMARY, PathLike, plain, require_folder, write_json
from ispac.files.text import read_json

_LOCK = ".lock"
OPTIONAL = (
    "target_spread",
    "user_positions",
    "target_elevation",
    "target_velocity",
    "multipliers",
)  # arrays that only some shards have


def _differences(stored: Any, wanted: Any, name: str = "") -> Iterator[str]:
    if isinstance(stored, dict) and isinstance(wanted, dict):
        for key in stored | wanted:
            yield from _differences(stored.get(key), wanted.get(key), key)
    elif stored != wanted:
        if name.endswith("_sha256") and stored and wanted:
            yield f"the {name.removesuffix('_sha256')} changed"
        yield f"{name} is {stored!r} there and {wanted!r} here"


def changed_code(folder: Path, code: Mapping[str, str]) -> list[str]:
    """The functions whose digests differ from those that the folder's run was begun with."""
    stored = read_json(folder / MANIFEST).get("code", {}) if (folder / MANIFEST).is_file() else {}
    return [name for name in code if stored.get(name, code[name]) != code[name]]


@contextmanager
def claim(
    out: PathLike, kind: str, settings: Mapping[str, Any], code: Mapping[str, str] | None = None
) -> Iterator[Path]:
    """The folder, locked against other writers. It must be new, empty, or begun with the same settings.

    ``code`` has the digests of a user's functions. A run that one of them stopped goes on once that is mended.
    """
    folder, wanted = require_folder(out), plain({"kind": kind, "settings": settings})
    folder.mkdir(parents=True, exist_ok=True)
    others = [path.name for path in folder.iterdir() if path.name != _LOCK and path.suffix != PARTIAL]
    if others and MANIFEST not in others:
        raise InputError(f"{folder} holds other files, such as {others[0]}; choose another --out")
    lock = FileLock(folder / _LOCK)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"another process is writing to {folder}; if none is, delete the stale lock {folder / _LOCK}"
        ) from None
    try:
        if (folder / MANIFEST).exists():
            stored = read_json(folder / MANIFEST)
            if difference := next(_differences({key: stored.get(key) for key in wanted}, wanted), None):
                raise InputError(f"{folder} was begun with different settings: {difference}; choose another --out")
            for name in changed_code(folder, code or {}):
                if (folder / SUMMARY).exists():
                    raise InputError(f"{folder} holds the results of another version of {name}; choose another --out")
                warn(f"{name} has changed, but what it finished before is kept; to redo that, choose another --out")
        if code or not (folder / MANIFEST).exists():
            write_json(folder / MANIFEST, wanted | ({"code": code} if code else {}))
        for leftover in folder.rglob(f".*{PARTIAL}"):
            leftover.unlink()
        yield folder
    finally:
        lock.release()


def shard_path(folder: Path, index: int) -> Path:
    return folder / f"shard-{index:05d}.npz"


def read_shard(folder: Path, index: int, names: tuple[str, ...] | None = None) -> dict[str, Array]:
    """Some or all arrays of a shard. The archive's checksums catch damage in those that are read."""
    file = ArrayFile(shard_path(folder, index))
    if file["shard"] != index:
        raise InputError(f"{file.path} is misplaced: it holds shard {file['shard']}")
    return {name: file[name] for name in names or file.variables if name in file or name not in OPTIONAL}
