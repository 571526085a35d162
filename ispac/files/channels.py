"""A user's channels, from a file or an array."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from ispac.batch import abs2
from ispac.errors import InputError, require_choice, tell, warn
from ispac.files.arrays import ArrayFile
from ispac.files.axes import arrange_named, arranged_shape, as_complex, require_finite
from ispac.files.layout import Fit, choose_variable
from ispac.files.output import PathLike
from ispac.files.parts import warn_if_real
from ispac.scenario import Scenario, ScenarioLike, as_scenario

Convention = Literal["transpose", "hermitian"]
MOST_GAIN = 1e20


@dataclass(frozen=True)
class ChannelRows:
    """Channels that are read some draws at a time."""

    name: str
    shape: tuple[int, ...]  # (B, K, N_a)
    read: Callable[[slice], Tensor]  # without channel_gain_db
    record: dict[str, Any] | None = None  # what was read from a file

    def gained(self, rows: slice, scenario: Scenario) -> Tensor:
        """Checked, and for a file with the scenario's gain."""
        channels = self.read(rows) * 10 ** (scenario.channel_gain_db / 20) if self.record else self.read(rows)
        require_finite(channels, self.name, rows.start or 0)
        if channels.numel() and abs2(channels).max() > MOST_GAIN:
            raise InputError(f"{self.name} has gains above {MOST_GAIN:g}; scale it, or set channel_gain_db")
        return channels

    def warn_if_real(self, channels: Tensor) -> None:
        if not (self.record and self.record["parts"]):
            warn_if_real(channels, self.name)


@dataclass(frozen=True)
class ChannelFile:
    """A file of channels, and how to read it. ``load_channels`` describes the fields."""

    path: PathLike
    variable: str | None = None
    axes: str | None = None
    convention: Convention = "transpose"
    parts: str | None = None


def _open(source: ChannelFile, scenario: Scenario) -> ChannelRows:
    require_choice("convention", source.convention, get_args(Convention))
    file = ArrayFile(source.path)
    variable = source.variable or choose_variable(file, scenario, source.axes)
    item, name = file.numeric(variable), f"{file.spelt(variable)} in {file.path}"
    fit = Fit(scenario, source.axes, item.stacked, variable == "channels")
    if source.parts is not None and item.kind == "complex":
        raise InputError(f"{name} is complex already, so --parts does not apply")
    split = fit.split(name, item.shape, source.parts) if item.kind == "real" else None
    shape = split.halved(item.shape) if split else item.shape
    roles = fit.roles(name, shape)
    whole = cache(partial(file.numbers, variable))

    def read(rows: slice) -> Tensor:
        # The draws and the picked indices are taken in the file, but for an axis that holds the parts.
        wanted = [
            rows if role == "draw" else slice(role, role + 1) if isinstance(role, int) else slice(None)
            for role in roles
        ]
        index = tuple(slice(None) if split and axis == split.axis else each for axis, each in enumerate(wanted))
        values = torch.from_numpy(file.numbers(variable, index) if item.part else whole()[index])
        values = split.join(values)[(*[slice(None)] * split.axis, wanted[split.axis])] if split else values
        channels = arrange_named(values, [0 if isinstance(role, int) else role for role in roles])
        return channels.conj().resolve_conj() if source.convention == "hermitian" else channels

    named = {"variable": ",".join(file.pairs.get(variable, [variable])), "axes": ",".join(map(str, roles))}
    return ChannelRows(
        name, arranged_shape(shape, roles), read, vars(source) | named | {"parts_axis": split and split.axis}
    )


def open_channels(values: Any, scenario: Scenario) -> ChannelRows:
    """A path, a ChannelFile, or an array in memory."""
    if isinstance(values, str | os.PathLike | ChannelFile):
        rows = _open(values if isinstance(values, ChannelFile) else ChannelFile(values), scenario)
    else:
        tensor = as_complex(values, "channels")
        tensor = arrange_named(tensor, Fit(scenario, documented=True).roles("channels", tuple(tensor.shape)))
        rows = ChannelRows("the channel array", tuple(tensor.shape), tensor.__getitem__)
    if not rows.shape[0] or rows.shape[2] != scenario.main_antennas:
        raise InputError(
            f"{rows.name} has {rows.shape[0]} draws of {rows.shape[2]} antennas, "
            f"but main_antennas = {scenario.main_antennas}"
        )
    return rows


def tell_layout(rows: ChannelRows) -> None:
    if rows.record:
        axis = rows.record["parts_axis"]
        joined = "" if axis is None else f", joining the real and imaginary parts on axis {axis}"
        tell("Read {} as {} draw(s) of {} user(s) and {} antennas{}".format(rows.name, *rows.shape, joined))


def fit_scenario(scenario: Scenario, users: int, source: str) -> Scenario:
    """``scenario`` with the number of users that ``source`` has, unless it was set to another."""
    if users == scenario.users:
        return scenario
    if "users" in scenario.model_fields_set:
        raise InputError(f"{source} has {users} users, but the scenario has users = {scenario.users}")
    fitted = scenario.replace(users=users)
    warn(f"taking users = {users} from {source}")
    return fitted


def given_channels(values: Any, scenario: Scenario) -> tuple[Tensor, dict[str, Any] | None]:
    """All of them, as (B, K, N_a). A file also gives a record of what was read."""
    rows = open_channels(values, scenario)
    channels = rows.gained(slice(None), scenario)
    tell_layout(rows)
    rows.warn_if_real(channels)
    return channels, rows.record


def load_channels(
    path: PathLike,
    scenario: ScenarioLike = None,
    *,
    variable: str | None = None,
    axes: str | None = None,
    convention: Convention = "transpose",
    parts: str | None = None,
) -> Tensor:
    """Channels (B, K, N_a) from a NumPy, MATLAB, Octave, HDF5 or text file, with ``channel_gain_db`` applied.

    ``axes`` names the array's axes, such as "antenna,user,draw". With the ``hermitian`` convention the file's
    user receives hᴴx, so its channels are conjugated. ``parts`` says how a real array holds real and imaginary
    parts: on an "axis" of 2, "stacked" or "paired"; or that it is just "real".
    """
    return given_channels(ChannelFile(path, variable, axes, convention, parts), as_scenario(scenario))[0]
