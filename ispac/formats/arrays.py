"""Named arrays from any supported file. Sizes are checked before memory is taken."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from ispac.errors import InputError, require_memory, suggestion
from ispac.formats.delimited import read_matrix
from ispac.formats.matlab import is_mat4, read_mat4, read_mat5
from ispac.formats.numpy_files import PICKLED, read_npy, read_npz
from ispac.formats.octave import is_octave_text, read_octave
from ispac.formats.output import PathLike, require_format
from ispac.formats.parts import join_pair, paired_names
from ispac.formats.text import require_file
from ispac.formats.variable import READABLE, Array, Index, Variable, Variables

MOST_NAMED = 40  # variables in one message
_HDF5 = b"\x89HDF"


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError, PermissionError):
        raise
    except Exception as error:  # the parsers of damaged files raise a dozen unrelated types
        raise InputError(f"{path} is truncated or damaged ({error or type(error).__name__})") from None


def _variables(path: Path) -> Variables:
    if path.is_dir() and any(path.glob("*.npy")):
        return {name: item for file in sorted(path.glob("*.npy")) for name, item in _variables(file).items()}
    require_file(path)
    with path.open("rb") as file:
        head = file.read(516)
    if not head:
        raise InputError(f"{path} is empty")
    if head.startswith((b"PK", b"\x93NUMPY")):
        return read_npz(path) if head.startswith(b"PK") else read_npy(path)
    if head.startswith((b"MATLAB 7.3", _HDF5)) or head[512:] == _HDF5:
        from ispac.formats.hdf5 import read_hdf5

        return read_hdf5(path, matlab=head.startswith(b"MATLAB"))
    if head[124:128] in (b"\0\1IM", b"\1\0MI"):
        return read_mat5(path)
    if is_octave_text(head):
        return read_octave(path)
    if head.startswith((b"Octave-1-", b"\x1f\x8b")):
        raise InputError(f"{path} is gzipped or in Octave's binary format; unpack it, or use Octave's save -v7")
    if head.startswith(b"\x80"):
        raise InputError(f"{path} {PICKLED}")
    # Octave and MATLAB also save plain text under the name .mat.
    if path.suffix.lower() in (".csv", ".tsv", ".txt", ".dat") or (head.isascii() and b"\0" not in head):
        return read_matrix(path)
    if is_mat4(head):
        return read_mat4(path)
    raise InputError(f"{path} is damaged, or not a NumPy, MATLAB, Octave, HDF5 or CSV file")


class ArrayFile:
    """The variables of a file, or of a folder of .npy files. Each is read only when asked for.

    The name "RE,IM" joins two real variables. Pairs such as H_real and H_imag are also listed as one, H.
    SciPy and h5py do the loading. The variables are listed here, so that each size is known before its memory is taken.
    """

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        with _reading(self.path):
            self.variables = _variables(self.path)
        self.pairs: dict[str, tuple[str, str]] = {}
        for stem, pair in paired_names(name for name, item in self.variables.items() if item.kind == "real").items():
            if stem not in self and len({self.variables[name].shape for name in pair}) == 1:
                self.variables[stem], self.pairs[stem] = self._joined(*pair), pair
        if "format_version" in self:
            version = self["format_version"]
            require_format(version.item() if version.size == 1 else None, self.path)

    def __contains__(self, name: str) -> bool:
        return name in self.variables

    def _joined(self, real: str, imaginary: str) -> Variable:
        parts = self.variable(real), self.variable(imaginary)
        if parts[0].shape != parts[1].shape or {part.kind for part in parts} != {"real"}:
            raise InputError(f"{real} and {imaginary} in {self.path} must be real arrays of one shape to be joined")
        join = partial(_join, (real, imaginary))
        part = partial(join, parts[0].part, parts[1].part) if parts[0].part and parts[1].part else None
        return Variable(parts[0].shape, "complex", partial(join, parts[0].load, parts[1].load), parts[0].stacked, part)

    def variable(self, name: str) -> Variable:
        if name not in self and name.count(",") == 1:
            return self._joined(*map(str.strip, name.split(",")))
        if name not in self:
            hint = suggestion(name, list(self.variables)[:MOST_NAMED]) if self.variables else "it holds none"
            raise InputError(f"{self.path} has no array {name!r}; {hint}")
        return self.variables[name]

    def __getitem__(self, name: str) -> Array:
        variable = self.variable(name)
        require_memory(f"{name} in {self.path}", 16 * math.prod(variable.shape), "split the file")
        with _reading(self.path):
            return variable.load()

    def numeric(self, name: str) -> Variable:
        if not (variable := self.variable(name)).numeric:
            raise InputError(f"{name} in {self.path} is not a numeric array ({variable.kind})")
        return variable

    def numbers(self, name: str, index: Index | None = None) -> Array:
        """A numeric variable in complex128, or the slices ``index`` of one that can be read in parts."""
        variable = self.numeric(name)
        if index is None or variable.part is None:
            values = self[name][index or ()]
        else:
            size = math.prod(len(range(length)[part]) for length, part in zip(variable.shape, index, strict=True))
            require_memory(f"{name} in {self.path}", 16 * size, "use `generate` or `sweep`, which read it in parts")
            with _reading(self.path):
                values = variable.part(index)
        with np.errstate(invalid="ignore"):
            return np.ascontiguousarray(values, dtype=np.complex128)

    @property
    def arrays(self) -> list[str]:
        """The names of the numeric variables. A pair of parts counts once."""
        hidden = {"format_version", *(name for pair in self.pairs.values() for name in pair)}
        return [name for name, item in self.variables.items() if item.numeric and name not in hidden]

    @property
    def skipped(self) -> list[str]:
        """The names of what cannot be read, such as objects."""
        return [name for name, item in self.variables.items() if item.kind not in (*READABLE, "logical")]

    def spelt(self, name: str) -> str:
        return " and ".join(self.pairs.get(name, name.split(",")))

    def describe(self, names: Iterable[str] | None = None) -> str:
        """Some variables, or all with the largest first, each with its shape or with what it is."""
        by_size = sorted(self.variables, key=lambda name: -math.prod(self.variables[name].shape))
        listed = [(name, self.variables[name]) for name in (by_size if names is None else names)]
        words = [f"{name} {item.shape}" if item.numeric else f"{name} ({item.kind})" for name, item in listed]
        more = f" and {len(words) - MOST_NAMED:,} more" if len(words) > MOST_NAMED else ""
        return ", ".join(words[:MOST_NAMED]) + more or "nothing"


def _join(names: tuple[str, str], first: Callable[..., Array], second: Callable[..., Array], *index: Index) -> Array:
    return join_pair(names, first(*index), second(*index))
