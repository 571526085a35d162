"""Pools of users: one long array of them, or one file each. Consecutive users form the draws."""

import glob
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from ispac.errors import InputError, tell, warn
from ispac.files.rows import ChannelRows
from ispac.physics.system import banded
from ispac.scenario import Scenario


def pool_of(scenario: Scenario, **keys: int) -> Scenario:
    """The array and the band, without limits on the users. With one user, each entry of a pool reads as a draw."""
    free = {"users", "min_sinr_db", "goal", "max_rcrb_m"}
    kept = {key: value for key, value in scenario.model_dump(exclude_unset=True).items() if key not in free}
    return Scenario(**kept | {"rf_chains": scenario.main_antennas} | keys)


def files_of(path: Path) -> list[Path]:
    """Those in a folder or that match a pattern, with user2 before user10."""
    found = path.iterdir() if path.is_dir() else map(Path, glob.glob(str(path)))  # noqa: PTH207  (it may be absolute)

    def natural(file: Path) -> list[str | int]:
        return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", str(file))]

    return sorted((file for file in found if file.is_file() and not file.name.startswith(".")), key=natural)


def from_files(path: Path, open_one: Callable[[Path], ChannelRows]) -> tuple[ChannelRows, list[str]]:
    """With each file as one user, and the files' names. A file that has several draws has that user's."""
    files = files_of(path)
    each = [open_one(file) for file in files]
    for rows in each:
        if rows.shape != (each[0].shape[0], 1, *each[0].shape[2:]):
            raise InputError(
                f"each file of {path} must hold one user alike, but {rows.name} has the shape {rows.shape[:3]}"
            )

    def read(draws: slice) -> Tensor:
        return torch.cat([rows.read(draws) for rows in each], -2)

    draws, _, *rest = each[0].shape
    record = (each[0].record or {}) | {"path": path, "files": len(files)}
    name = f"the {len(files)} files of {path}, from {files[0].name} to {files[-1].name},"
    return ChannelRows(name, (draws, len(files), *rest), read, record), [file.name for file in files]


def grouped(pool: ChannelRows, users: int, names: list[str] | None = None) -> ChannelRows:
    """All users of ``pool`` in their order, as draws of ``users``. Those left over are named."""
    rows, width, antennas, band = pool.shape
    if not 0 < users <= rows * width:
        raise InputError(f"{pool.name} has {rows * width} users, which make no draw of users = {users}")
    count, left = divmod(rows * width, users)
    tell(f"Grouped the {rows * width} users into {count} draws of {users} consecutive ones")
    if left:
        numbers = range(count * users, rows * width)
        named = [names[user] for user in numbers] if names and rows == 1 else [str(user + 1) for user in numbers]
        warn(f"{left} of the {rows * width} users fill no draw, and are left over: {', '.join(named)}")

    def read(draws: slice) -> Tensor:
        first, last = (users * end for end in draws.indices(count)[:2])
        values = banded(pool.read(slice(first // width, -(-last // width)))).transpose(1, 2).flatten(0, 1)
        return values[first % width :][: last - first].unflatten(0, (-1, users)).transpose(1, 2).squeeze(1).contiguous()

    return replace(pool, shape=(count, users, antennas, band), read=read, record=(pool.record or {}) | {"group": True})
