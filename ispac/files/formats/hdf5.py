"""Plain HDF5, whose axes are as h5py shows them, and MATLAB v7.3, which is HDF5 with the axes in reverse."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ispac.files.formats.variable import Array, Index, Variable, Variables, gathered, kind_of, nested, unreadable

_PARTS = (("r", "i"), ("re", "im"), ("real", "imag"), ("real", "imaginary"), ("i", "q"))
_NUMBERS = ("double", "single", "int", "uint")
MOST_DEPTH = 16
MOST_ENTRIES = 10**6


def _parts(dtype: np.dtype[Any]) -> list[str]:
    """The names of the real and the imaginary field, if ``dtype`` is a complex compound."""
    names = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    pairs = (pair for pair in _PARTS if set(pair) == set(names) and len(dtype.names or ()) == 2)
    return [names[part] for part in next(pairs, ())]


def _kind(dtype: np.dtype[Any]) -> str:
    return "complex" if _parts(dtype) else "text" if h5py.check_string_dtype(dtype) else kind_of(dtype)


def _values(item: Any, index: Index = ()) -> Array:
    if h5py.check_string_dtype(item.dtype):
        return np.asarray(item.asstr(errors="replace")[index], str)
    values, parts = np.asarray(item[index]), _parts(item.dtype)
    return values[parts[0]] + 1j * values[parts[1]] if parts else values


def _text(item: Any) -> Array:
    """One string for each row of a MATLAB character array."""
    codes = np.atleast_2d(item[()]).T
    return np.array([row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in codes])


def _sparse(group: Any) -> Array:
    starts = group["jc"][()].astype(int)
    values = _values(group["data"]) if "data" in group else np.zeros(0)
    dense = np.zeros((int(group.attrs["MATLAB_sparse"]), len(starts) - 1), values.dtype)
    if starts[-1]:
        columns = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        dense[group["ir"][: len(columns)].astype(int), columns] = values[: len(columns)]
    return dense


@dataclass(frozen=True)
class _Walk:
    path: Path
    matlab: bool

    def _later(self, item: Any, shape: tuple[int, ...], kind: str, read: Any, sliced: bool = False) -> Variables:
        def load(place: str, *index: Index) -> Array:
            with h5py.File(self.path, "r") as file:
                return np.asarray(read(file[place], *index))

        return {"": Variable(shape, kind, partial(load, item.name), part=partial(load, item.name) if sliced else None)}

    def members(self, group: Any, depth: int = 0) -> Variables:
        def member(name: str) -> Variables:
            own = isinstance(group.get(name, getlink=True), h5py.HardLink)
            return self.item(group[name], depth + 1) if own else unreadable("link")

        return nested((name, member(name)) for name in group if not name.startswith("#"))

    def item(self, item: Any, depth: int) -> Variables:
        what = np.asarray(item.attrs.get("MATLAB_class", "")).astype(str).item()
        if depth > MOST_DEPTH or isinstance(item, h5py.Datatype):
            return unreadable("nested too deeply" if depth > MOST_DEPTH else "type")
        if what and not what.startswith((*_NUMBERS, "logical", "char", "cell", "struct", "canonical")):
            return unreadable(f"{what} object")
        if isinstance(item, h5py.Group):
            return self._group(item, depth)
        if item.external or item.is_virtual or item.shape is None:
            return unreadable("stored in another file" if item.shape else "empty")
        if "MATLAB_empty" in item.attrs:
            sizes = tuple(item[:8].astype(int).ravel().tolist())
            return {"": Variable.of(np.zeros(sizes if 0 in sizes else 0, str if what == "char" else float))}
        if h5py.check_ref_dtype(item.dtype) is h5py.Reference:
            return self._cell(item, depth)
        if what == "char":
            return self._later(item, item.shape[::-1], "text", _text)
        kind = "logical" if what == "logical" else _kind(item.dtype)
        if self.matlab:
            return self._later(
                item, item.shape[::-1], kind, lambda stored, index=(): _values(stored, index[::-1]).T, True
            )
        return self._later(item, item.shape, kind, _values, True)

    def _group(self, group: Any, depth: int) -> Variables:
        if "MATLAB_sparse" in group.attrs:
            shape = int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1
            return self._later(group, shape, _kind(group["data"].dtype) if "data" in group else "real", _sparse)
        if "OCTAVE_NEW_FORMAT" in group.attrs and "value" in group:
            return _Walk(self.path, True).item(group["value"], depth + 1)
        return self.members(group, depth) or unreadable("empty group")

    def _cell(self, item: Any, depth: int) -> Variables:
        """Also a field of a struct array, which is stored as a cell."""
        if item.size > MOST_ENTRIES:
            return unreadable("too large a cell or struct")
        links = np.asarray(item[()]).T if self.matlab else np.asarray(item[()])
        entries = [self.item(item.file[link], depth + 1) if link else unreadable("empty") for link in links.flat]
        return gathered(links.shape, entries)


def read_hdf5(path: Path, matlab: bool) -> Variables:
    with h5py.File(path, "r") as file:
        return _Walk(path, matlab).members(file)
