"""The text that Octave's ``save`` writes by default: for each variable, lines "# key: value" and then its data."""

import math
import re
from collections import deque
from pathlib import Path

import numpy as np

from ispac.formats.text import read_text
from ispac.formats.variable import Array, Variable, Variables, gathered, nested, unreadable

_KEY = re.compile(r"[#%] (\w+): ?(.*)")


def is_octave_text(head: bytes) -> bool:
    return re.match(rb"[#%] (Created by Octave|name: )", head) is not None


def _is_name(line: str) -> bool:
    return line[1:].startswith(" name: ")


def _numbers(lines: list[str], paired: bool, leading: int = 0) -> tuple[Array, Array]:
    """The ``leading`` indices of each value, and the values. Complex ones are written as (re,im)."""
    flat = np.array(re.sub(r"[(),]", " ", " ".join(lines)).replace("NA", "nan").split(), float)
    table = flat.reshape(-1, leading + 1 + paired)
    return table[:, :leading].astype(int), table[:, leading] + 1j * table[:, -1] if paired else table[:, leading]


def _array(kind: str, keys: dict[str, str], shape: tuple[int, ...], data: list[str]) -> Variables:
    sparse, paired = "sparse" in kind, "complex" in kind
    places, values = _numbers(data, paired, 2 * sparse)
    if not sparse and "diagonal" not in kind:
        return {"": Variable.of(values.reshape(shape, order="F" if "ndims" in keys else "C"))}

    def dense() -> Array:
        matrix = np.zeros(shape, values.dtype)
        matrix[tuple(places.T - 1) if sparse else np.diag_indices(len(values))] = values
        return matrix

    return {"": Variable(shape, "complex" if paired else "real", dense)}


def _text(lines: deque[str], count: int) -> Variables:
    """Each row follows its own length, and may itself look like a key."""
    rows = []
    for _ in range(count):
        length, row = int(lines.popleft().partition(":")[2]), lines.popleft()
        while len(row.encode()) < length and not _is_name(lines[0]):
            row += "\n" + lines.popleft()
        rows.append(row)
    return {"": Variable.of(np.array(rows, str))}


def _variable(lines: deque[str]) -> tuple[str, Variables]:
    """Takes one variable, with all that it contains, off ``lines``."""
    while not _is_name(lines[0]):
        lines.popleft()
    name, keys, data = lines.popleft()[8:].strip(), {}, []
    while lines and not _is_name(lines[0]):
        if match := _KEY.match(line := lines.popleft()):
            keys[match[1]] = match[2].strip()
            if match[1] == "elements":
                return name, _text(lines, int(match[2]))
        elif line.strip() and line[0] not in "#%":
            data.append(line)
    kind = keys["type"].removeprefix("global ")
    sizes = data.pop(0).split() if "ndims" in keys else (keys.get("rows", "1"), keys.get("columns", "1"))
    shape = tuple(map(int, sizes))
    if kind == "cell":
        entries = [_variable(lines)[1] for _ in range(math.prod(shape))]
        return name, gathered(shape, [entries[i] for i in np.arange(len(entries)).reshape(shape, order="F").flat])
    members = nested([_variable(lines) for _ in range(int(keys.get("length", 0)))])
    if kind.endswith("struct"):
        return name, members or unreadable("empty cell or struct")
    if kind.endswith(("scalar", "matrix")) and not kind.startswith(("permutation", "bool")):
        return name, _array(kind, keys, shape, data)
    return name, unreadable(kind.replace("_", " "))


def read_octave(path: Path) -> Variables:
    lines, found = deque(read_text(path).split("\n")), []
    while any(map(_is_name, lines)):
        found.append(_variable(lines))
    return nested(found)
