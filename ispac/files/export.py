"""Designs and datasets as MATLAB files."""

import io
from collections.abc import Hashable, Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np
import scipy.io

from ispac.errors import InputError, tell
from ispac.files.dataset import Dataset
from ispac.files.designs import open_design
from ispac.formats.output import FORMAT_VERSION, MANIFEST, PathLike, result_folder, write_bytes
from ispac.formats.variable import Array

BUFFER_BYTES = 2**28
# MATLAB loads no variable of 2³¹ bytes from a file of this format. The margin is for its header, and for compression,
# which makes random numbers a little longer.
MOST_VARIABLE_BYTES = 2**31 - 2**21
CELL_BYTES = 64  # of the header of each entry of a cell array


def _write_mat(path: Path, arrays: Mapping[str, Array]) -> None:
    """Words become cell arrays. The scenarios stay a character matrix, which ispac reads back."""
    cells = {name: a.astype(object) if a.dtype.kind == "U" and name != "scenario" else a for name, a in arrays.items()}
    content = io.BytesIO()
    try:
        scipy.io.savemat(content, cells | {"format_version": FORMAT_VERSION}, do_compression=True, oned_as="column")
    except scipy.io.matlab.MatWriteError as error:
        raise InputError(f"cannot write {path.name}: {error}") from None
    write_bytes(path, content.getvalue())


def _stored_bytes(values: Array) -> int:
    headers = CELL_BYTES * values.size if values.dtype.kind == "U" else 0
    return values.nbytes + headers


def _within_limit(arrays: dict[str, Array], source: PathLike) -> list[dict[str, Array]]:
    """The arrays in as few runs of draws as keep each variable small enough for MATLAB."""
    too_large = [name for name, values in arrays.items() if _stored_bytes(values) > MOST_VARIABLE_BYTES]
    if not too_large:
        return [arrays]

    draws = len(arrays["analog"]) if arrays["analog"].ndim == 3 else 1
    by_draw = {name for name, values in arrays.items() if values.shape[:1] == (draws,)}
    size = draws
    for name in too_large:
        bytes_a_draw = _stored_bytes(arrays[name][:1] if name in by_draw else arrays[name])
        size = min(size, MOST_VARIABLE_BYTES // bytes_a_draw)
        if not size:
            raise InputError(
                f"{name} in {source} takes {bytes_a_draw / 2**30:.1f} GiB for a single draw, above MATLAB's limit of "
                "2 GiB a variable; read the .npz file through MATLAB's py.numpy.load instead"
            )
    tell(f"MATLAB loads at most 2 GiB a variable, so {draws:,} draws are split into files of {size:,}, in their order")
    return [
        {name: values[some] if name in by_draw else values for name, values in arrays.items()}
        for some in (slice(first, first + size) for first in range(0, draws, size))
    ]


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


def _numbered(stem: str, parts: Iterable[dict[str, Array]]) -> Iterator[tuple[str, dict[str, Array]]]:
    return ((f"{stem}-{number:03d}.mat", arrays) for number, arrays in enumerate(parts, 1))


def export(source: PathLike, *, out: PathLike, overwrite: bool = False) -> list[Path]:
    """Write a design as design.mat, or a dataset as dataset-001.mat and so on, one array shape to a file.

    A design with an array above MATLAB's limit of 2 GiB is split by its draws, into design-001.mat and so on.
    """
    files: Iterable[tuple[str, dict[str, Array]]]
    if (Path(source) / MANIFEST).exists():
        parts = (part for arrays in _merged(Dataset(source)) for part in _within_limit(arrays, source))
        files = _numbered("dataset", parts)
    else:
        file = open_design(source)
        if "analog" not in file:
            raise InputError(f"{source} is neither a design nor a dataset: it has no array 'analog'")
        designs = _within_limit({name: file[name] for name in file.variables}, source)
        files = _numbered("design", designs) if len(designs) > 1 else [("design.mat", designs[0])]
    written = []
    with result_folder(out, overwrite) as stage:
        for name, arrays in files:
            _write_mat(stage / name, arrays)
            written.append(Path(out) / name)
    return written
