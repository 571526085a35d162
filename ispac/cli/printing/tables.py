"""Tables, and the numbers in them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table

from ispac.formats.output import SUMMARY

MOST_ROWS = 12


def print_table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for row in rows:
        table.add_row(*row)
    console = Console(markup=False, emoji=False, highlight=False)
    console.width = console.width if console.is_terminal else 200
    with console.capture() as drawn:
        console.print(table)
    print(*(line.rstrip() for line in drawn.get().splitlines()), sep="\n")


def number(value: Any, form: str = ".4g") -> str:
    return "-" if math.isnan(value) else format(float(value), form)


def numbers(values: Any, form: str = ".4g", unit: float = 1.0) -> str:
    return " ".join(number(unit * value, form) for value in np.ravel(values).tolist())


def counts(tally: Mapping[Any, int]) -> str:
    return ", ".join(f"{count} {name}" for name, count in tally.items())


def shown(count: int, unit: str = "draws") -> range:
    if count > MOST_ROWS:
        print(f"The first {MOST_ROWS} of {count} {unit}; {SUMMARY} has them all.")
    return range(min(count, MOST_ROWS))


def interval(row: Mapping[str, Any], name: str, form: str, unit: float = 1.0) -> str:
    value, low, high = (number(unit * row.get(name + end, math.nan), form) for end in ("", "_low", "_high"))
    return value if low == high == "-" else f"{value} [{low}, {high}]"
