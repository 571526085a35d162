"""Designs and datasets as MATLAB files."""

import io
from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path

import numpy as np
import scipy.io

from ispac.errors import InputError
from ispac.files.dataset import Dataset
from ispac.files.designs import open_design
from ispac.files.formats.variable import Array
from ispac.files.output import FORMAT_VERSION, MANIFEST, PathLike, result_folder, write_bytes

BUFFER_BYTES = 2**28


def _write_mat(path: Path, arrays: Mapping[str, Array]) -> None:
    """Words become cell arrays. The scenarios stay a character matrix, which ispac reads back."""
    cells = {name: a.astype(object) if a.dtype.kind == "U" and name != "scenario" else a for name, a in arrays.items()}
    content = io.BytesIO()
    try:
        scipy.io.savemat(content, cells | {"format_version": FORMAT_VERSION}, do_compression=True, oned_as="column")
    except scipy.io.matlab.MatWriteError as error:
        raise InputError(f"cannot write {path.name}: {error}") from None
    write_bytes(path, content.getvalue())


def _merged(dataset: Dataset) -> Iterator[dict[str, Array]]:
    """The shards, with those of one shape joined as far as memory allows."""
    groups: dict[Hashable, list[dict[str, Array]]] = {}

    def flush() -> Iterator[dict[str, Array]]:
        for shards in groups.values():
            yield {name: np.concatenate([shard[name] for shard in shards]) for name in shards[0]}
        groups.clear()

    for shard in dataset:
        rows = {name: array for name, array in shard.items() if array.ndim}
        groups.setdefault(tuple((name, array.shape[1:]) for name, array in rows.items()), []).append(rows)
        if sum(a.nbytes for shards in groups.values() for kept in shards for a in kept.values()) > BUFFER_BYTES:
            yield from flush()
    yield from flush()


def export(source: PathLike, *, out: PathLike, overwrite: bool = False) -> list[Path]:
    """Write a design as design.mat, or a dataset as dataset-001.mat and so on, one array shape to a file."""
    if (Path(source) / MANIFEST).exists():
        parts = ((f"dataset-{number:03d}.mat", arrays) for number, arrays in enumerate(_merged(Dataset(source)), 1))
    else:
        file = open_design(source)
        if "analog" not in file:
            raise InputError(f"{source} is neither a design nor a dataset: it has no array 'analog'")
        parts = (("design.mat", {name: opened[name] for name in opened.variables}) for opened in [file])
    written = []
    with result_folder(out, overwrite) as stage:
        for name, arrays in parts:
            _write_mat(stage / name, arrays)
            written.append(Path(out) / name)
    return written
