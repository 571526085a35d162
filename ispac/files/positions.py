"""User positions from CSV, polar or Cartesian."""

import math
import os
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ispac.errors import InputError, tell, warn
from ispac.formats.columns import ROLES, named_columns, require_numbers, role_of, words_of
from ispac.formats.output import PathLike
from ispac.formats.tables import Table, read_table
from ispac.formats.tensors import as_real
from ispac.physics.arrays import polar
from ispac.scenario.geometry import in_our_axes, names_axes

_COLUMNS = {"polar": ("angle", "range", "elevation"), "cartesian": ("x", "y", "z")}  # the last may be missing
# 3GPP's θ counts from the zenith, and its φ is the azimuth. Some tools call that θ the elevation.
_ZENITH_ROLES = (
    ROLES | dict.fromkeys(("theta", "θ", "elevation", "el"), "zenith") | dict.fromkeys(("phi", "φ"), "angle")
)
_AS_ZENITH = "pass --coordinates zenith (in Python, coordinates of load_positions), or name the column zenith_deg"
_AS_OTHER_AXES = "if your y is broadside and your x runs along the array, pass --coordinates yxz"
OVERHEAD = math.radians(60)  # users are rarely all higher than this, while zenith angles near the horizon are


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


def _kind_of(coordinates: str | None) -> str | None:
    """Whether they are "polar" or "cartesian"."""
    if coordinates is None or coordinates in _COLUMNS:
        return coordinates
    if coordinates == "zenith":
        return "polar"
    if isinstance(coordinates, str) and names_axes(coordinates):
        return "cartesian"
    raise InputError(f"coordinates must be one of polar, zenith, cartesian, or axes such as yxz, not {coordinates!r}")


def _from_cartesian(path: Path, columns: dict[str, np.ndarray], coordinates: str | None) -> np.ndarray:
    axes = coordinates if coordinates and names_axes(coordinates) else "xyz"
    points = np.column_stack([columns.get(name, np.zeros_like(columns["x"])) for name in "xyz"])
    places = polar(torch.from_numpy(in_our_axes(points, axes))).numpy()
    if axes[-1] not in columns:
        return places[:, :2]
    tell(f"{path} gives heights, which count from the array's origin, not from the ground")
    return places


def _from_polar(path: Path, columns: dict[str, np.ndarray]) -> np.ndarray:
    if "zenith" in columns:
        if "elevation" in columns:
            raise InputError(
                f"{path} has both an elevation and a zenith angle; keep one, and name the azimuth azimuth_deg"
            )
        columns = columns | {"elevation": math.pi / 2 - columns["zenith"]}
    places = np.column_stack([columns[name] for name in _COLUMNS["polar"] if name in columns])
    # Many count the azimuth from 0° to 360°.
    places[:, 0] -= 2 * math.pi * ((places[:, 0] >= 1.5 * math.pi) & (places[:, 0] <= 2 * math.pi))
    return places


def _doubt_of_zenith(path: Path, titles: list[str], places: np.ndarray) -> str | None:
    """Why polar ``places`` that were read in our way may be meant in 3GPP's."""
    first_words = {word for title in titles for word in words_of(title)[:1]}
    # No zenith angle is negative.
    if first_words & {"theta", "θ"} and first_words & {"phi", "φ"} and (places[:, 0] >= 0).all():
        return (
            f"{path} is read with theta as the azimuth from broadside, and phi as the elevation from the horizon; if "
            "theta is the zenith angle and phi the azimuth, as in 3GPP, pass --coordinates zenith, and else "
            "--coordinates polar (in Python, coordinates of load_positions)"
        )
    has_elevations = "elevation" in map(role_of, titles)
    if has_elevations and (places[:, 2] >= OVERHEAD).all():
        return f"{path} puts all users nearly overhead; if its elevations count from the zenith, {_AS_ZENITH}"
    return None


def _require_in_front(path: Path, places: np.ndarray, kind: str) -> None:
    if (np.abs(places[:, 2:]) > math.pi / 2 + 1e-12).any():
        raise InputError(
            f"{path} has an elevation beyond ±90°; elevations are measured from the horizon, so for zenith angles "
            f"{_AS_ZENITH}"
        )
    angle, distance = places.T[:2]
    hint = _AS_OTHER_AXES if kind == "cartesian" else f"if that is a zenith angle, {_AS_ZENITH}"
    for user in np.flatnonzero((distance <= 0) | (np.abs(angle) > math.pi / 2 + 1e-12)):
        raise InputError(
            f"{path}: user {user + 1} is at {math.degrees(angle[user]):g}° and range {distance[user]:g} m; "
            "the range must be positive and the angle within ±90° of broadside (x ≥ 0), not of the array's axis"
            + (f"; {hint}" if distance[user] > 0 else "")
        )


def load_positions(path: PathLike, coordinates: str | None = None) -> Tensor:
    """Users' positions from a CSV file with one row a user, as `positions=` takes them.

    They are angles (radians) and ranges (metres) of shape (B, K, 2), or (B, K, 3) with elevations.

    Args:
        path: A table whose header names the angle and the range, or x (broadside) and y (along the array). It may add
            the elevation, the zenith angle or z (up), and the draw.
        coordinates: "polar" or "cartesian" says what untitled columns are. "zenith" reads theta as the zenith angle and
            phi as the azimuth, as 3GPP does. Axes such as "yxz" say which point to broadside, along the array and up.
    """
    path, wanted = Path(path), _kind_of(coordinates)
    table = read_table(path, with_units=True)
    values, titles = np.array(table.rows), table.header
    if not np.isfinite(values).all() or values.imag.any():
        raise InputError(f"{path} holds NaN, infinity or complex numbers, which are no positions")
    roles = _ZENITH_ROLES if coordinates == "zenith" else ROLES
    columns = named_columns(path, table, titles, roles)
    if wanted and not columns and values.shape[1] in (2, 3):
        titles = list(_COLUMNS[wanted][: values.shape[1]])
        if table.header:
            warn(f"{path}: {', '.join(table.header)} is taken for a row of titles, and read as {', '.join(titles)}")
        columns = named_columns(path, table, titles, roles)
    kinds = [kind for kind, names in _COLUMNS.items() if set(names[:2]) <= set(columns) and wanted in (None, kind)]
    if len(kinds) != 1:
        require_numbers(path, table, set(roles.values()) - {"draw", *columns}, roles)
        wordy = f"; no plain number under {', '.join(table.words)}" if table.words else ""
        raise InputError(
            f"cannot tell the positions in {path} (columns: {', '.join(table.header) or 'unnamed'}{wordy}); name them "
            "angle_deg and range_m, or x_m and y_m, or choose with --coordinates polar, zenith or cartesian"
        )
    kind = kinds[0]
    used = {*_COLUMNS[kind], "zenith"} if kind == "polar" else set(_COLUMNS[kind])
    require_numbers(path, table, used - columns.keys(), roles)
    places = _from_polar(path, columns) if kind == "polar" else _from_cartesian(path, columns, coordinates)
    _require_in_front(path, places, kind)
    if kind == "polar" and coordinates is None and (doubt := _doubt_of_zenith(path, titles, places)):
        warn(doubt)
    draw = _draws(path, table, columns)
    if unused := [title for title in (*titles, *table.words) if role_of(title, roles) not in ("draw", *used)]:
        is_mixed = {"z", "elevation", "zenith"} & set(map(role_of, unused))
        mixed = "; z goes with x and y, and elevation with angle and range" if is_mixed else ""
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
