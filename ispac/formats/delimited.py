"""One matrix as text."""

import re
from pathlib import Path

import numpy as np

from ispac.errors import InputError, tell, warn
from ispac.formats.parts import is_polar, join_pair, paired_names, polar_names
from ispac.formats.tables import counts_up, read_table
from ispac.formats.variable import Variable, Variables


def read_matrix(path: Path) -> Variables:
    table = read_table(path)
    values, titles = np.array(table.rows), table.header
    if table.numbered:
        tell(f"{path}: line {table.numbered} only numbers the columns, and is not used")
    elif titles and all(re.match(r"[-+(]?\.?\d", title) for title in titles):
        warn(f"{path}: the row that begins with {titles[0]!r} is taken for titles, and is not used")
    for title, cells in table.words.items():
        if not values.imag.any() and re.match(r"[-+(]?\.?\d", cells[0]):
            raise InputError(f"{path}, line {table.lines[0]}: {cells[0]!r} is not a number in any form that is known")
        warn(f"{path}: the column {title!r} holds no numbers, and is not used")
    # Data frames number their columns in a header row, and their rows in a first column.
    if len(values) > 1 and values.shape[1] > 2 and counts_up(values[0]):
        tell(f"{path}: line {table.lines[0]} only numbers the columns, and is not used")
        values = values[1:]
    if values.shape[1] > 1 and (counts_up(values[:, 0]) or (table.numbered and not titles[0].isdecimal())):
        tell(f"{path}: the first column only numbers the rows, and is not used")
        values, titles = values[:, 1:], titles[1:]
    if not values.imag.any():
        values, pairs = values.real, list(paired_names(titles).values())
        lone = set(titles if pairs else polar_names(titles)).difference(*pairs)
        for title in sorted(lone, key=titles.index):
            raise InputError(f"{path}: the columns hold parts of complex numbers, but {title!r} has no partner")
        if pairs:
            pairs.sort(key=lambda pair: [int(number) for number in re.findall(r"\d+", pair[0])])
            kinds = "magnitude and phase" if is_polar(*pairs[0]) else "real and imaginary"
            tell(f"{path}: joined the {kinds} columns, such as {' and '.join(pairs[0])}")
            named = {title: f"{title} {unit}" for title, unit in zip(table.header, table.units, strict=False)}
            columns = dict(zip(titles, values.T, strict=True))
            values = np.column_stack(
                [join_pair((named.get(a, a), named.get(b, b)), columns[a], columns[b]) for a, b in pairs]
            )
    return {path.stem: Variable.of(values)}
