"""Atomic writes, result folders, and the JSON and CSV that go in them."""

import csv
import io
import json
import math
import os
import platform
import shutil
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from ispac.errors import InputError
from ispac.formats.earlier import MANIFEST, SUMMARY, files_of_run, recorded_command, require_ours, same_files
from ispac.version import __version__

FORMAT_VERSION = 1
WEIGHTS_VERSION = 3  # of models and checkpoints
PARTIAL = ".partial"

PathLike = str | os.PathLike[str]


def require_format(version: object, path: Path, newest: int = FORMAT_VERSION) -> None:
    if isinstance(version, bool) or not isinstance(version, int | float) or not version >= 1:
        raise InputError(f"{path} has no valid format_version")
    if version > newest:
        raise InputError(
            f"{path} has format version {version:g}, newer than this ispac reads ({newest}); upgrade ispac"
        )


def _partial_name(path: Path) -> str:
    return f".{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL}"


def write_bytes(path: Path, content: bytes) -> None:
    """After a crash or a full disk, ``path`` is as it was before or complete."""
    partial = path.with_name(_partial_name(path))
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    content = io.BytesIO()
    np.savez_compressed(content, allow_pickle=False, **{**arrays, "format_version": FORMAT_VERSION})
    write_bytes(path, content.getvalue())


def plain(value: Any) -> Any:
    """``value`` in the types of strict JSON. Infinities and NaN become null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, os.PathLike) else value


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    text = json.dumps(plain({"format_version": FORMAT_VERSION, **content}), indent=1, allow_nan=False)
    write_bytes(path, (text + "\n").encode())


def write_summary(folder: Path, command: str, content: Mapping[str, Any]) -> None:
    libraries = {name: metadata.version(name) for name in ("torch", "numpy", "scipy", "cvxpy", "lightning")}
    versions = {"ispac": __version__, "python": platform.python_version(), **libraries}
    write_json(folder / SUMMARY, {"command": command, **content, "versions": versions})


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    text = io.StringIO()
    columns = list(dict.fromkeys(key for row in rows for key in row))
    writer = csv.DictWriter(text, [*columns, "format_version"], lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow({key: _cell(value) for key, value in row.items()} | {"format_version": FORMAT_VERSION})
    write_bytes(path, text.getvalue().encode())


def require_folder(out: PathLike) -> Path:
    """Refuse a path that cannot become a writable folder."""
    folder = Path(out)
    existing = next(place for place in (folder, *folder.absolute().parents) if place.exists())
    if not existing.is_dir():
        raise InputError(f"cannot write to {folder}: {existing} is a file, not a folder")
    if not os.access(existing, os.W_OK):
        raise InputError(f"cannot write to {folder}: no permission for {existing}")
    return folder


def require_unused(out: PathLike | None, overwrite: bool, names: Sequence[str] = (SUMMARY,)) -> None:
    """Refuse a folder that already holds one of ``names``, unless ispac wrote those and may ``overwrite`` them."""
    if out is None:
        return
    folder = require_folder(out)
    if SUMMARY in names and (folder / MANIFEST).exists():
        raise InputError(
            f"{folder} holds a dataset, sweep or training run, which this command never replaces; choose another --out"
        )
    taken = [name for name in names if (folder / name).exists()]
    if taken and not overwrite:
        raise InputError(f"{folder} already holds {taken[0]}; choose another --out, or pass --overwrite")
    earlier = files_of_run(folder, recorded_command(folder))
    require_ours(folder / name for name in taken if folder / name not in earlier)


def _outdated(folder: Path, stage: Path) -> list[Path]:
    """The files of the earlier run that the run in ``stage`` replaces. An export has no summary, and joins any run."""
    command = recorded_command(stage)
    if command is None:
        return files_of_run(folder, "export")
    return files_of_run(folder, command) if same_files(command, recorded_command(folder)) else []


@contextmanager
def result_folder(out: PathLike, overwrite: bool) -> Iterator[Path]:
    """A scratch folder whose files move into ``out`` only once all are written, the summary last."""
    folder = require_folder(out)
    is_new = not folder.exists()
    stage = folder / _partial_name(Path("results"))
    stage.mkdir(parents=True)
    try:
        yield stage
        names = sorted((path.name for path in stage.iterdir()), key=lambda name: name == SUMMARY)
        require_unused(folder, overwrite, names)
        outdated = _outdated(folder, stage) if overwrite else []
        for name in names:
            (stage / name).replace(folder / name)
        for path in outdated:
            if path.name not in names:
                path.unlink()
    finally:
        shutil.rmtree(stage, ignore_errors=True)
        if is_new:
            with suppress(OSError):
                folder.rmdir()
