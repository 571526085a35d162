"""User positions from CSV, polar or Cartesian."""

import math
import os
import re
from collections import Counter
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np
import torch
from torch import Tensor

from ispac.errors import InputError, require_choice, tell, warn
from ispac.files.axes import as_real
from ispac.files.output import PathLike
from ispac.files.tables import Table, read_table
from ispac.physics.arrays import polar

Coordinates = Literal["polar", "cartesian"]
_ROLES = {
    **dict.fromkeys(("angle", "theta", "θ", "azimuth"), "angle"),
    **dict.fromkeys(("range", "distance", "r"), "range"),
    **dict.fromkeys(("elevation", "phi", "φ"), "elevation"),
    **dict.fromkeys(("z", "height"), "z"),
    **{name: name for name in ("x", "y", "draw")},
}
_DEGREE = math.pi / 180
_ANGLES = {"": _DEGREE, "deg": _DEGREE, "degree": _DEGREE, "rad": 1.0, "radian": 1.0}
_LENGTHS = {"": 1.0, "m": 1.0, "metre": 1.0, "meter": 1.0, "cm": 0.01, "mm": 0.001, "km": 1e3}
_COLUMNS = {"polar": ("angle", "range", "elevation"), "cartesian": ("x", "y", "z")}  # the last may be missing


def _words(title: str) -> list[str]:
    return [word for word in re.findall(r"[^\W_]+", title.lower().replace("°", " deg")) if word not in ("user", "in")]


def role_of(title: str) -> str | None:
    return _ROLES.get(next(iter(_words(title)), ""))


def named_columns(path: Path, titles: list[str], units: list[str], values: np.ndarray) -> dict[str, np.ndarray]:
    """The columns that have a role, in radians and metres. A unit stands in the title or in the row below it."""
    columns, assumed = {}, dict[str, str]()
    for title, below, column in zip(titles, units or [""] * len(titles), values.T, strict=False):
        if (role := role_of(title)) is None:
            continue
        known = _ANGLES if role in ("angle", "elevation") else _LENGTHS
        stated = {"".join(words).removesuffix("s") for words in (_words(title)[1:], _words(below))} - {""}
        factors = {1.0} if role == "draw" else {known.get(unit, math.nan) for unit in stated or {""}}
        if role in columns:
            raise InputError(f"{path}: the column {title!r} repeats the {role}")
        if len(factors) > 1 or math.isnan(factor := factors.pop()):
            problem = "two units" if len(stated) > 1 else "an unknown unit"
            raise InputError(f"{path}: the column {title!r} has {problem}; use {', '.join(filter(None, known))}")
        columns[role] = column * factor
        assumed |= {} if stated or role == "draw" else {title: "degrees" if known is _ANGLES else "metres"}
        if role == "angle" and not stated and 0 < np.abs(column).max() <= math.pi / 2 + 1e-3:
            warn(
                f"{path}: the angles under {title!r} are taken as degrees, but all are within ±π/2; if they are "
                "radians, name the column angle_rad"
            )
    if assumed:
        tell(f"{path} states no unit, so it is read with {' and '.join(f'{t} in {u}' for t, u in assumed.items())}")
    return columns


def _draws(path: Path, table: Table, columns: dict[str, np.ndarray]) -> np.ndarray:
    """Each row's draw. Named draws are numbered as they first appear."""
    names = next((cells for title, cells in table.words.items() if role_of(title) == "draw"), None)
    numbers = columns.get("draw", np.zeros(len(table.rows)))
    if names is not None:
        if "" in names:
            raise InputError(f"{path}, line {table.lines[names.index('')]}: the draw has no name")
        spelt: dict[str, str] = {}
        for name in names:
            if (first := spelt.setdefault(" ".join(name.casefold().split()), name)) != name:
                raise InputError(
                    f"{path}: the draws {first!r} and {name!r} differ only in case or spacing; spell them alike"
                )
        order = {name: number for number, name in enumerate(spelt.values())}
        numbers = np.array([order[name] for name in names])
    sizes = Counter(names or [f"{number:g}" for number in numbers])
    usual = Counter(sizes.values()).most_common(1)[0][0]
    for name in (name for name in sizes if sizes[name] != usual):
        raise InputError(f"{path}: the draw {name!r} has {sizes[name]} user(s) and another {usual}, not all the same")
    return numbers


def load_positions(path: PathLike, coordinates: Coordinates | None = None) -> Tensor:
    """Angles (radians) and ranges (metres), shape (B, K, 2), from one row a user. Elevations make it (B, K, 3).

    The header names angle and range, or x (broadside) and y (along the array), and optionally the elevation or z (up),
    and the draw. Without a header, ``coordinates`` says what the columns are.
    """
    path = Path(path)
    table = read_table(path)
    values, titles = np.array(table.rows), table.header
    if not np.isfinite(values).all() or values.imag.any():
        raise InputError(f"{path} holds NaN, infinity or complex numbers, which are no positions")
    columns = named_columns(path, table.header, table.units, values.real)
    if coordinates is not None:
        require_choice("coordinates", coordinates, get_args(Coordinates))
        if not columns and values.shape[1] in (2, 3):
            titles = list(_COLUMNS[coordinates][: values.shape[1]])
            if table.header:
                warn(f"{path}: {', '.join(table.header)} is taken for a row of titles, and read as {', '.join(titles)}")
            columns = named_columns(path, titles, table.units, values.real)
    kinds = [kind for kind, names in _COLUMNS.items() if set(names[:2]) <= set(columns) and coordinates in (None, kind)]
    if len(kinds) != 1:
        wordy = f"; no plain number under {', '.join(table.words)}" if table.words else ""
        raise InputError(
            f"cannot tell the positions in {path} (columns: {', '.join(table.header) or 'unnamed'}{wordy}); name them "
            "angle_deg and range_m, or x_m and y_m, or choose with --coordinates polar or cartesian"
        )
    places = np.column_stack([columns[name] for name in _COLUMNS[kinds[0]] if name in columns])
    if kinds[0] == "cartesian":
        places = polar(torch.from_numpy(np.pad(places, ((0, 0), (0, 3 - places.shape[1]))))).numpy()[
            :, : places.shape[1]
        ]
        if "z" in columns:
            tell(f"{path} gives heights, which count from the array's origin, not from the ground")
    angle, distance = places.T[:2]
    if (np.abs(places[:, 2:]) > math.pi / 2 + 1e-12).any():
        raise InputError(f"{path} has an elevation beyond ±90°; elevations are measured from the horizon")
    for user in np.flatnonzero((distance <= 0) | (np.abs(angle) > math.pi / 2 + 1e-12)):
        raise InputError(
            f"{path}: user {user + 1} is at {math.degrees(angle[user]):g}° and range {distance[user]:g} m; "
            "the range must be positive and the angle within ±90° of broadside (x ≥ 0), not of the array's axis"
        )
    draw = _draws(path, table, columns)
    if unused := [title for title in (*titles, *table.words) if role_of(title) not in ("draw", *_COLUMNS[kinds[0]])]:
        mixed = "; z goes with x and y, and elevation with angle and range" * bool(
            {"z", "elevation"} & set(map(role_of, unused))
        )
        warn(f"{path}: these columns are not used: {', '.join(title or 'untitled' for title in unused)}{mixed}")
    return torch.from_numpy(places[np.argsort(draw, kind="stable")]).view(len(set(draw)), -1, places.shape[1])


def given_positions(positions: Any) -> Tensor:
    """A file, or an array in memory, as (B, K, 2), or (B, K, 3) with elevations."""
    if isinstance(positions, str | os.PathLike):
        return load_positions(positions)
    places = as_real(positions, "positions").detach().cpu()
    if (
        places.ndim not in (2, 3)
        or places.shape[-1] not in (2, 3)
        or not (places.isfinite().all() and (places[..., 1] > 0).all())
    ):
        raise InputError(
            "positions must be (K, 2) or (B, K, 2): angles in radians and positive ranges in metres; a third "
            "column is the elevation"
        )
    if (places[..., ::2].abs() > math.pi / 2 + 1e-12).any():
        raise InputError("the positions' angles must be in radians, within ±π/2")
    return places if places.ndim == 3 else places[None]
