"""Plain HDF5, whose axes are as h5py shows them, and MATLAB v7.3, which is HDF5 with the axes in reverse."""

import errno
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ispac.errors import InputError
from ispac.formats.locks import NO_LOCKS
from ispac.formats.variable import Array, Index, Variable, Variables, gathered, kind_of, nested, unreadable

_PARTS = (("r", "i"), ("re", "im"), ("real", "imag"), ("real", "imaginary"), ("i", "q"))
_NUMBERS = ("double", "single", "int", "uint")
MOST_DEPTH = 16
MOST_ENTRIES = 10**6


def _open(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if error.errno in NO_LOCKS:
            return h5py.File(path, "r", locking=False)
        if error.errno == errno.EAGAIN or "unable to lock" in str(error):
            raise InputError(
                f"{path} is locked by a program that has it open for writing; close it there, or read a copy"
            ) from None
        if "already open for write" in str(error):
            raise InputError(
                f"{path} is marked as open for writing; close it in the program that writes it, or if that has "
                "crashed, clear the mark with `h5clear -s`"
            ) from None
        raise


def _missing_filters(item: Any) -> list[str]:
    """The filters, such as compressors, that a dataset or a group's datasets need and this h5py lacks."""
    if isinstance(item, h5py.Group):
        return [name for member in item.values() for name in _missing_filters(member)]
    pipeline = item.id.get_create_plist()
    missing = []
    for position in range(pipeline.get_nfilters()):
        number, _, _, name = pipeline.get_filter(position)
        if not h5py.h5z.filter_avail(number):
            described = name.decode(errors="replace").partition(";")[0]
            missing.append(f"{number} ({described})" if described else str(number))
    return missing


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
    in_cell: bool = False

    def _later(self, item: Any, shape: tuple[int, ...], kind: str, read: Any, sliced: bool = False) -> Variables:
        # HDF5 would have to search the whole file for the name of each entry of a cell.
        place = item.ref if self.in_cell else item.name

        def load(*index: Index) -> Array:
            with _open(self.path) as file:
                stored = file[place]
                try:
                    return np.asarray(read(stored, *index))
                except OSError:
                    missing = _missing_filters(stored)
                    if not missing:
                        raise
                    raise InputError(
                        f"{self.path} needs the HDF5 filter {missing[0]}, which is not installed; save it with gzip or "
                        "without compression, or set HDF5_PLUGIN_PATH to a folder with that filter, such as the "
                        "package hdf5plugin has"
                    ) from None

        return {"": Variable(shape, kind, load, part=load if sliced else None)}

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
            return replace(self, matlab=True).item(group["value"], depth + 1)
        return self.members(group, depth) or unreadable("empty group")

    def _cell(self, item: Any, depth: int) -> Variables:
        """Also a field of a struct array, which is stored as a cell."""
        if item.size > MOST_ENTRIES:
            return unreadable("too large a cell or struct")
        links = np.asarray(item[()]).T if self.matlab else np.asarray(item[()])
        file, inside = item.file, replace(self, in_cell=True)
        entries = [inside.item(file[link], depth + 1) if link else unreadable("empty") for link in links.flat]
        return gathered(links.shape, entries)


def read_hdf5(path: Path, matlab: bool) -> Variables:
    with _open(path) as file:
        return _Walk(path, matlab).members(file)
