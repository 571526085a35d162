"""The columns of a table of positions: which coordinate each one is, and in what unit."""

import math
import re
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np

from ispac.errors import InputError, tell, warn
from ispac.formats.tables import Table

ROLES = {  # by the first word of a title
    **dict.fromkeys(("angle", "theta", "θ", "azimuth", "az", "aod", "aoa"), "angle"),
    **dict.fromkeys(("range", "distance", "r"), "range"),
    **dict.fromkeys(("elevation", "el", "phi", "φ"), "elevation"),
    **dict.fromkeys(("zenith", "zod", "zoa"), "zenith"),
    **dict.fromkeys(("z", "height"), "z"),
    **{name: name for name in ("x", "y", "draw")},
}
_DEGREE = math.pi / 180
_ANGLES = {"deg": _DEGREE, "degree": _DEGREE, "rad": 1.0, "radian": 1.0}
_LENGTHS = {"m": 1.0, "metre": 1.0, "cm": 0.01, "centimetre": 0.01, "mm": 0.001, "millimetre": 0.001}
_LENGTHS |= {"km": 1e3, "kilometre": 1e3}


def words_of(title: str) -> list[str]:
    words = [word for word in re.findall(r"[^\W_]+", title.lower().replace("°", " deg")) if word not in ("user", "in")]
    return words[:1] + [word for word in words[1:] if word != "angle"]  # as in "zenith angle"


def role_of(title: str, roles: Mapping[str, str] = ROLES) -> str | None:
    return roles.get(next(iter(words_of(title)), ""))


def _unit(words: list[str]) -> str:
    return "".join(words).removesuffix("s").replace("meter", "metre")


def _column_factor(path: Path, title: str, below: str, known: Mapping[str, float]) -> float | None:
    """To radians or metres, from a unit in the title or in the row ``below`` it. None if neither states one."""
    stated = {_unit(words_of(title)[1:]), _unit(words_of(below))} - {""}
    if not stated <= known.keys():
        raise InputError(f"{path}: the column {title!r} has an unknown unit; use {', '.join(known)}")
    factors = {known[unit] for unit in stated}
    if len(factors) > 1:
        raise InputError(f"{path}: the column {title!r} has two units; keep one")
    return factors.pop() if factors else None


def _with_cell_units(
    path: Path, table: Table, column: int, known: Mapping[str, float], factor: float | None
) -> list[float]:
    """A column in which cells have units. A cell without one has the column's ``factor``, and a zero needs none."""
    values = []
    for line, row, units in zip(table.lines, table.rows, table.cell_units, strict=True):
        number, unit = row[column].real, units[column]
        own = known.get(_unit(words_of(unit))) if unit else factor
        if own is None and (unit or number):
            problem = "a unit that does not go with its column" if unit else "no unit, while others in its column do"
            cell = f"{number:g} {unit}".strip()
            raise InputError(f"{path}, line {line}: the cell {cell!r} has {problem}; use {', '.join(known)}")
        values.append(number * (own or 0))
    return values


def named_columns(
    path: Path, table: Table, titles: list[str], roles: Mapping[str, str] = ROLES
) -> dict[str, np.ndarray]:
    """The columns that have a role, in radians and metres. A unit stands in the title, below it, or in the cells."""
    columns, assumed = dict[str, np.ndarray](), dict[str, str]()
    values, units = np.array(table.rows).real, table.units or [""] * len(titles)
    for column, (title, below) in enumerate(zip(titles, units, strict=False)):
        role = role_of(title, roles)
        if role is None:
            continue
        if role in columns:
            raise InputError(
                f"{path}: the column {title!r} repeats the {role}; name the angles azimuth_deg, and elevation_deg or "
                "zenith_deg"
            )
        if role == "draw":
            columns[role] = values[:, column]
            continue
        is_angle = role in ("angle", "elevation", "zenith")
        known = _ANGLES if is_angle else _LENGTHS
        factor = _column_factor(path, title, below, known)
        if any(row[column] for row in table.cell_units):
            columns[role] = np.array(_with_cell_units(path, table, column, known, factor))
            continue
        if factor is None:
            factor, assumed[title] = (_DEGREE, "degrees") if is_angle else (1.0, "metres")
            if role == "angle" and 0 < np.abs(values[:, column]).max() <= math.pi / 2 + 1e-3:
                warn(
                    f"{path}: the angles under {title!r} are taken as degrees, but all are within ±π/2; if they are "
                    "radians, name the column angle_rad"
                )
        columns[role] = values[:, column] * factor
    if assumed:
        tell(f"{path} states no unit, so it is read with {' and '.join(f'{t} in {u}' for t, u in assumed.items())}")
    return columns


def require_numbers(path: Path, table: Table, wanted: Collection[str], roles: Mapping[str, str] = ROLES) -> None:
    """Name the first cell of a column that has one of the ``wanted`` roles, and holds no number that can be read."""
    for title, cells in table.words.items():
        if role_of(title, roles) in wanted:
            raise InputError(
                f"{path}, line {table.lines[0]}: the cell {cells[0]!r} under {title!r} is no number; a number may "
                "have m, cm, mm, km, °, deg or rad after it"
            )
