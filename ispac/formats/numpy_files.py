""".npy and .npz files. Pickles are refused."""

import math
import struct
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from ispac.errors import InputError, require_memory
from ispac.formats.variable import Array, Index, Variable, Variables, kind_of

WHOLE_BYTES = 2**24  # a smaller array is read whole, which also checks an archive's checksum
PICKLED = "holds pickled Python objects, which could run code; save plain arrays with numpy.savez"


def _member(path: Path, opener: Callable[[], Any], start: int | None) -> Variable:
    """``start`` is where the .npy content begins in the file, if it is stored as it is."""
    with opener() as file:
        major, _ = np.lib.format.read_magic(file)
        header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
        shape, by_columns, dtype = header(file)
        offset = file.tell()
    if dtype.hasobject:
        raise InputError(f"{path} {PICKLED}")

    def load() -> Array:
        require_memory(str(path), math.prod(shape) * dtype.itemsize, "split the file")
        with opener() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    def part(index: Index) -> Array:
        assert start is not None
        return np.array(np.memmap(path, dtype, "r", start + offset, shape, "F" if by_columns else "C")[index])

    large = math.prod(shape) * dtype.itemsize > WHOLE_BYTES
    return Variable(shape, kind_of(dtype), load, part=part if start is not None and large else None)


def read_npy(path: Path) -> Variables:
    return {path.stem: _member(path, partial(path.open, "rb"), 0)}


def _start(file: IO[bytes], member: zipfile.ZipInfo) -> int | None:
    if member.compress_type != zipfile.ZIP_STORED:
        return None
    # A member's header has 30 bytes, which end with the lengths of its name and of an extra field.
    file.seek(member.header_offset + 26)
    return member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))


def read_npz(path: Path) -> Variables:
    @contextmanager
    def opened(name: str) -> Iterator[IO[bytes]]:
        """From the archive that is being listed, and later from a fresh one."""
        with nullcontext(listed) if listed.fp else zipfile.ZipFile(path) as archive, archive.open(name) as file:
            yield file

    with zipfile.ZipFile(path) as listed, path.open("rb") as raw:
        starts = {member.filename: _start(raw, member) for member in listed.infolist()}
        if any(name.endswith(".pkl") for name in starts):
            raise InputError(f"{path} {PICKLED}")
        if "[Content_Types].xml" in starts or "mimetype" in starts:
            raise InputError(f"{path} is a spreadsheet or an office document; save it as CSV")
        return {
            name.removesuffix(".npy"): _member(path, partial(opened, name), start)
            if name.endswith(".npy")
            else Variable((), "not a NumPy array")
            for name, start in starts.items()
        }
