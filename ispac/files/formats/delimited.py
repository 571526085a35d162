"""One matrix as text."""

import re
from pathlib import Path

import numpy as np

from ispac.errors import InputError, tell, warn
from ispac.files.formats.variable import Array, Variable, Variables
from ispac.files.parts import paired_names
from ispac.files.tables import read_table


def _counts_up(values: Array) -> bool:
    return len(values) > 1 and any(np.array_equal(values, first + np.arange(len(values))) for first in (0, 1))


def read_matrix(path: Path) -> Variables:
    table = read_table(path)
    values, titles = np.array(table.rows), table.header
    if titles and all(re.match(r"[-+(]?\.?\d", title) for title in titles):
        warn(f"{path}: the row that begins with {titles[0]!r} is taken for titles, and is not used")
    for title, cells in table.words.items():
        if not values.imag.any() and re.match(r"[-+(]?\.?\d", cells[0]):
            raise InputError(f"{path}, line {table.lines[0]}: {cells[0]!r} is not a number in any form that is known")
        warn(f"{path}: the column {title!r} holds no numbers, and is not used")
    # Data frames number their columns in a header row, and their rows in a first column.
    if len(values) > 1 and values.shape[1] > 2 and _counts_up(values[0]):
        tell(f"{path}: line {table.lines[0]} only numbers the columns, and is not used")
        values = values[1:]
    if values.shape[1] > 1 and _counts_up(values[:, 0]):
        tell(f"{path}: the first column only numbers the rows, and is not used")
        values, titles = values[:, 1:], titles[1:]
    if not values.imag.any():
        values, pairs = values.real, list(paired_names(titles).values())
        if pairs:
            for title in set(titles).difference(*pairs):
                raise InputError(f"{path}: the columns are real and imaginary parts, but {title!r} has no partner")
            pairs.sort(key=lambda pair: [int(number) for number in re.findall(r"\d+", pair[0])])
            real, imaginary = ([titles.index(name) for name in side] for side in zip(*pairs, strict=True))
            tell(f"{path}: joined the real and imaginary columns, such as {' and '.join(pairs[0])}")
            values = values[:, real] + 1j * values[:, imaginary]
    return {path.stem: Variable.of(values)}
