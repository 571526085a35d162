""".npy and .npz files. Pickles are refused."""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from ispac.errors import InputError, require_memory
from ispac.files.formats.variable import Array, Variable, Variables, kind_of

PICKLED = "holds pickled Python objects, which could run code; save plain arrays with numpy.savez"


def _member(path: Path, opener: Callable[[], Any]) -> Variable:
    with opener() as file:
        major, _ = np.lib.format.read_magic(file)
        header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
        shape, _, dtype = header(file)
    if dtype.hasobject:
        raise InputError(f"{path} {PICKLED}")

    def load() -> Array:
        require_memory(str(path), math.prod(shape) * dtype.itemsize, "split the file")
        with opener() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    return Variable(shape, kind_of(dtype), load)


def read_npy(path: Path) -> Variables:
    return {path.stem: _member(path, partial(path.open, "rb"))}


def read_npz(path: Path) -> Variables:
    @contextmanager
    def opened(name: str) -> Iterator[IO[bytes]]:
        with zipfile.ZipFile(path) as archive, archive.open(name) as file:
            yield file

    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if any(name.endswith(".pkl") for name in names):
        raise InputError(f"{path} {PICKLED}")
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise InputError(f"{path} is a spreadsheet or an office document; save it as CSV")
    return {
        name.removesuffix(".npy"): _member(path, partial(opened, name))
        if name.endswith(".npy")
        else Variable((), "not a NumPy array")
        for name in names
    }
