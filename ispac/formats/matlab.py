"""MATLAB files up to v7, which SciPy loads.

Their variables are listed here, because SciPy's own listing fails on any object, such as a string or a table,
and does not tell how much memory a cell or a struct will take.
"""

import struct
import warnings
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ispac.errors import MAX_BYTES
from ispac.formats.variable import Array, Variable, Variables, gathered, nested, unreadable

# Codes of the MAT-file format: an element's type, an array's class, and its flags.
_COMPRESSED = 15
_CELL, _STRUCT, _OLD_OBJECT, _CHAR, _FUNCTION, _OBJECT = 1, 2, 3, 4, 16, 17
_COMPLEX, _LOGICAL = 0x800, 0x200
_HEADER_BYTES = 4096  # of an element, enough for its class, size and name


def _load(path: Path, name: str) -> Any:
    import scipy.io

    with warnings.catch_warnings(action="ignore"):
        return scipy.io.loadmat(path, variable_names=[name])[name]


def _dense(value: Any) -> Array:
    return np.asarray(value.toarray() if hasattr(value, "toarray") else value)


def _loaded(value: Any) -> Variables:
    if hasattr(value, "toarray"):
        return {"": Variable(value.shape, "complex" if value.dtype.kind == "c" else "real", value.toarray)}
    if type(value) is not np.ndarray:
        return unreadable("object")
    if value.dtype.names:
        fields = value.dtype.names
        return gathered(value.shape, [nested((name, _loaded(item[name])) for name in fields) for item in value.flat])
    if value.dtype.hasobject:
        return gathered(value.shape, [_loaded(item) for item in value.flat])
    return {"": Variable.of(value)}


def _fields(content: bytes, order: str) -> Iterator[bytes]:
    """The parts of one array's element. A short one shares eight bytes with its tag."""
    place = 8
    while True:
        kind, size = struct.unpack_from(f"{order}II", content, place)
        start, size = (place + 4, kind >> 16) if kind >> 16 else (place + 8, size)
        yield content[start : start + size]
        place = -(-(start + size) // 8) * 8


def _elements(path: Path) -> Iterator[tuple[bytes, str]]:
    """The first bytes of each variable, inflated, and the byte order."""
    with path.open("rb") as file:
        order = "<" if file.read(128)[126:] == b"IM" else ">"
        while tag := file.read(8):
            kind, size = struct.unpack(f"{order}II", tag)
            end, head = file.tell() + size, file.read(min(size, _HEADER_BYTES))
            if end > path.stat().st_size:
                raise EOFError("it ends inside a variable")
            yield zlib.decompressobj().decompress(head, _HEADER_BYTES) if kind == _COMPRESSED else tag + head, order
            file.seek(end)


def _listed(path: Path, head: bytes, order: str) -> tuple[str, Variables]:
    fields = _fields(head, order)
    (size,), (flags,) = struct.unpack_from(f"{order}I", head, 4), struct.unpack_from(f"{order}I", next(fields))
    if (kind := flags & 0xFF) == _OBJECT:
        name, _, what = (next(fields).decode("latin-1") for _ in range(3))
        return name, unreadable(f"{what} object")
    shape, name = tuple(np.frombuffer(next(fields), f"{order}i4").tolist()), next(fields).decode("latin-1")
    if kind in (_OLD_OBJECT, _FUNCTION):
        return name, unreadable("function" if kind == _FUNCTION else "object")
    if kind in (_CELL, _STRUCT):
        # MATLAB may store a double in one byte.
        return name, _loaded(_load(path, name)) if 8 * size <= MAX_BYTES else unreadable("too large a cell or struct")
    what = "text" if kind == _CHAR else "logical" if flags & _LOGICAL else "complex" if flags & _COMPLEX else "real"
    return name, {"": Variable(shape, what, lambda: _dense(_load(path, name)))}


def read_mat5(path: Path) -> Variables:
    listed = (_listed(path, head, order) for head, order in _elements(path))
    # The element without a name holds the insides of the objects.
    return nested((name, found) for name, found in listed if name)


def is_mat4(head: bytes) -> bool:
    """A v4 file has no signature. It begins with a type code, the size, a flag and the name's length."""
    headers = (struct.unpack_from(f"{order}5i", head) for order in "<>" if len(head) >= 20)
    return any(0 <= code < 1053 and flag in (0, 1) and 0 < name < 256 for code, _, _, flag, name in headers)


def read_mat4(path: Path) -> Variables:
    """Nothing in it is compressed, so the file's size bounds the memory."""
    import scipy.io

    load = partial(_load, path) if 8 * path.stat().st_size <= MAX_BYTES else None
    names = [name for name, _, _ in scipy.io.whosmat(path)]
    return nested((name, _loaded(load(name)) if load else unreadable("in too large a v4 file")) for name in names)
