"""Antenna positions from a file."""

import re
from pathlib import Path

import numpy as np

from ispac.errors import InputError, tell, warn
from ispac.formats.arrays import ArrayFile
from ispac.formats.columns import named_columns, require_numbers, role_of
from ispac.formats.output import PathLike
from ispac.formats.tables import read_table

ANTENNA_NAME = re.compile(r"(ant|elem|array).*(pos|loc|coord|xyz)|(pos|loc|coord).*(ant|elem)|main_pos", re.IGNORECASE)


def _as_rows(values: np.ndarray, where: str) -> np.ndarray:
    rows = values.squeeze()
    if not np.isfinite(rows).all():
        raise InputError(f"{where} holds NaN or infinity, but each antenna needs three finite numbers x, y, z")
    if rows.ndim not in (1, 2) or 3 not in rows.shape or rows.imag.any():
        raise InputError(f"{where} has shape {values.shape}, but must hold three real numbers x, y, z for each antenna")
    return (rows if rows.shape[-1] == 3 else rows.T).real.reshape(-1, 3)


def _from_table(path: Path) -> np.ndarray:
    table = read_table(path, with_units=True)
    values = np.array(table.rows)
    columns = named_columns(path, table, table.header)
    require_numbers(path, table, {"x", "y", "z"} - columns.keys())
    if not columns:
        has_units = any(table.units) or any(map(any, table.cell_units))
        if table.header:
            unit = "" if has_units else " in metres"
            warn(f"{path}: {', '.join(table.header)} is taken for a row of titles, and read as x, y, z{unit}")
        if not has_units:
            return _as_rows(values, str(path))
        if values.shape[1] != 3:
            raise InputError(f"{path} states units, so it must have one line with x, y and z for each antenna")
        columns = named_columns(path, table, ["x", "y", "z"])
        return _as_rows(np.column_stack(list(columns.values())) + 1j * values.imag.any(), str(path))
    if missing := [name for name in "xyz" if name not in columns]:
        raise InputError(f"{path} has no column {' or '.join(missing)}; name the columns x_m, y_m and z_m")
    if unused := [title for title in (*table.header, *table.words) if role_of(title) not in tuple("xyz")]:
        warn(f"{path}: these columns are not used: {', '.join(title or 'untitled' for title in unused)}")
    return _as_rows(np.column_stack([columns[name] for name in "xyz"]) + 1j * values.imag.any(), str(path))


def stored_antennas(file: ArrayFile, named_only: bool = False) -> np.ndarray | None:
    """The one array of positions, or among several the one whose name says that it is the antennas'."""
    fitting = [
        name for name in file.arrays if 3 in (shape := file.variables[name].shape) and sum(n > 1 for n in shape) <= 2
    ]
    fitting = [name for name in fitting if ANTENNA_NAME.search(name)] if named_only or len(fitting) > 1 else fitting
    return _as_rows(file.numbers(fitting[0]), f"{fitting[0]} in {file.path}") if len(fitting) == 1 else None


def load_antennas(path: PathLike) -> list[list[float]]:
    """[x, y, z] in metres for each antenna, from a table with one line for each, or from a file of arrays."""
    path = Path(path)
    if path.suffix.lower() in (".csv", ".tsv", ".txt", ".dat"):
        rows = _from_table(path)
    elif (found := stored_antennas(file := ArrayFile(path))) is None:
        raise InputError(f"{path} holds {file.describe()}; one array must be (N, 3), or be named antenna_positions_m")
    else:
        rows = found
    tell(f"Read the positions of {len(rows)} antennas from {path}")
    return list(rows.tolist())
