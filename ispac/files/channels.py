"""A user's channels, from a file or an array."""

import os
from dataclasses import dataclass
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from ispac.batch import abs2
from ispac.errors import InputError, require_choice, tell, warn
from ispac.files.arrays import ArrayFile
from ispac.files.axes import arrange_named, as_complex, require_finite
from ispac.files.layout import Fit, choose_variable
from ispac.files.output import PathLike
from ispac.files.parts import warn_if_real
from ispac.scenario import Scenario, ScenarioLike, as_scenario

Convention = Literal["transpose", "hermitian"]
MOST_GAIN = 1e20


@dataclass(frozen=True)
class ChannelFile:
    """A file of channels, and how to read it. ``load_channels`` describes the fields."""

    path: PathLike
    variable: str | None = None
    axes: str | None = None
    convention: Convention = "transpose"
    parts: str | None = None

    def read(self, scenario: Scenario) -> tuple[Tensor, dict[str, Any]]:
        """The channels, and a record of what was read."""
        require_choice("convention", self.convention, get_args(Convention))
        file = ArrayFile(self.path)
        variable = self.variable or choose_variable(file, scenario, self.axes)
        item, name = file.numeric(variable), f"{file.spelt(variable)} in {file.path}"
        fit = Fit(scenario, self.axes, item.stacked, variable == "channels")
        if self.parts is not None and item.kind == "complex":
            raise InputError(f"{name} is complex already, so --parts does not apply")
        split = fit.split(name, item.shape, self.parts) if item.kind == "real" else None
        roles = fit.roles(name, split.halved(item.shape) if split else item.shape)
        values = torch.from_numpy(file.numbers(variable))
        channels = arrange_named(split.join(values) if split else values, roles) * 10 ** (scenario.channel_gain_db / 20)
        check_channels(channels, scenario, name)
        joined = f", joining the real and imaginary parts on axis {split.axis}" if split else ""
        tell(
            "Read {} {} as {} draw(s) of {} user(s) and {} antennas{}".format(name, item.shape, *channels.shape, joined)
        )
        if self.parts is None:
            warn_if_real(channels, name)
        record = vars(self) | {
            "variable": ",".join(file.pairs.get(variable, [variable])),
            "axes": ",".join(map(str, roles)),
        }
        return channels.conj().resolve_conj() if self.convention == "hermitian" else channels, record


def fit_scenario(scenario: Scenario, users: int, source: str) -> Scenario:
    """``scenario`` with the number of users that ``source`` has, unless it was set to another."""
    if users == scenario.users:
        return scenario
    if "users" in scenario.model_fields_set:
        raise InputError(f"{source} has {users} users, but the scenario has users = {scenario.users}")
    fitted = scenario.replace(users=users)
    warn(f"taking users = {users} from {source}")
    return fitted


def check_channels(channels: Tensor, scenario: Scenario, name: str) -> None:
    if not len(channels) or channels.shape[2] != scenario.main_antennas:
        raise InputError(
            f"{name} has {len(channels)} draws of {channels.shape[2]} antennas, but main_antennas = "
            f"{scenario.main_antennas}"
        )
    require_finite(channels, name)
    if channels.numel() and abs2(channels).max() > MOST_GAIN:
        raise InputError(f"{name} has gains above {MOST_GAIN:g}; scale it, or set channel_gain_db")


def given_channels(values: Any, scenario: Scenario) -> tuple[Tensor, dict[str, Any] | None]:
    """A file, or an array in memory, as (B, K, N_a). A file also gives a record of what was read."""
    if isinstance(values, str | os.PathLike | ChannelFile):
        return (values if isinstance(values, ChannelFile) else ChannelFile(values)).read(scenario)
    tensor = as_complex(values, "channels")
    channels = arrange_named(tensor, Fit(scenario, documented=True).roles("channels", tuple(tensor.shape)))
    check_channels(channels, scenario, "channels")
    warn_if_real(channels, "the channel array")
    return channels, None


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
    return ChannelFile(path, variable, axes, convention, parts).read(as_scenario(scenario))[0]
