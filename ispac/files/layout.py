"""Which variable of a file holds the channels, and which of its axes is which."""

import re
from dataclasses import dataclass

from ispac.errors import InputError, warn
from ispac.files.axes import (
    ALL_ORDERS,
    DOCUMENTED,
    ORDERS,
    ROLES,
    arranged_shape,
    axes_of,
    distinct_readings,
    named_axes,
)
from ispac.formats.arrays import ArrayFile
from ispac.formats.parts import Shape, Split, choose_split, splits
from ispac.scenario import Scenario

_CHANNEL_NAME = re.compile(r"(^|\.)h[^.]*$|chan|csi|cfr", re.IGNORECASE)
BAND_HINT = "; for an axis of frequencies, set subcarriers and bandwidth_mhz"


def _sizes(scenario: Scenario) -> str:
    band = f", with subcarriers = {scenario.subcarriers}" * (scenario.subcarriers > 1)
    return f"users = {scenario.users} and main_antennas = {scenario.main_antennas}{band}"


@dataclass(frozen=True)
class Fit:
    """What a scenario allows of a channel array's shape."""

    scenario: Scenario
    axes: str | None = None  # as the user named them
    stacked: bool = False  # the array comes from a cell, so its axes may have any order
    documented: bool = False  # it is (B, K, N_a) or (B, M, K, N_a) whenever that fits

    @property
    def _free(self) -> bool:
        return "users" not in self.scenario.model_fields_set

    def _readings(self, shape: Shape, users: int, any_order: bool) -> dict[str, tuple[int, ...]]:
        """Sionna's arrays have six or seven axes, with the draws first and the subcarriers last."""
        readings = distinct_readings(shape, self._matrix(users), ALL_ORDERS if any_order else ORDERS)
        sionna = {name: order for name, order in readings.items() if name.endswith(ROLES[3]) and len(shape) > 5}
        return sionna if len(sionna) == 1 else readings

    def _matrix(self, users: int) -> tuple[int, ...]:
        return self.scenario.subcarriers, users, self.scenario.main_antennas

    def user_counts(self, shape: Shape) -> list[int]:
        """The scenario's number of users if it fits, and others only if it is unset."""
        users, antennas = self.scenario.users, self.scenario.main_antennas
        if self.axes:
            named = named_axes(shape, self.axes)
            _, count, size, _ = arranged_shape(shape, named) if named else (0, 0, 0, 0)
            return [count] if size == antennas and (self._free or count == users) else []
        if self._readings(shape, users, self.stacked and not self._free):
            return [users]
        possible = sorted({1, *shape}) if self._free else []
        counts = [k for k in possible if k <= self.scenario.rf_chains and self._readings(shape, k, self.stacked)]
        plain = not self.stacked and len(shape) in (2, 3) and shape[-1] == antennas and shape[-2] in counts
        return [shape[-2]] if plain else counts

    def stated(self, shape: Shape) -> bool:
        return self.user_counts(shape) == [self.scenario.users]

    def allowed(self, shape: Shape) -> bool:
        return bool(self.user_counts(shape))

    def split(self, name: str, shape: Shape, parts: str | None) -> Split | None:
        """How to join a real array. Named axes that fit it as it is leave no doubt."""
        if parts is None and self.axes and self.allowed(shape):
            return None
        return choose_split(name, shape, parts, self.stated, self.allowed)

    def _grouping(self, shape: Shape) -> str:
        pool = any(self._readings(shape, 1, False))
        band = self.scenario.subcarriers == 1 and sum(size > 1 for size in shape) > 3
        return "; if it is a pool of users, --group makes draws of them" * pool + BAND_HINT * band

    def roles(self, name: str, shape: Shape) -> list[str | int]:
        """For each axis, its role or the index to take along it."""
        users, antennas = self.scenario.users, self.scenario.main_antennas
        if self.axes:
            if named := named_axes(shape, self.axes):
                return named
            raise InputError(
                f"--axes {self.axes} does not fit the shape {shape}: give each axis as draw, user, antenna or "
                "subcarrier (each at "
                "most once), as sum to add up along it, or as the index to take along it, counted from 0"
            )
        band = (self.scenario.subcarriers,) * (self.scenario.subcarriers > 1)
        whole = len(shape) > 2 and shape[0] and shape[1:] == (*band, shape[-2] if self._free else users, antennas)
        if self.documented and whole:
            return [ROLES[axis] for axis in DOCUMENTED if band or axis < 3]
        counts = self.user_counts(shape)
        if not counts:
            raise InputError(
                f"{name} has shape {shape}, which does not fit {_sizes(self.scenario)}; "
                f"change those with --set, or name the axes with --axes{self._grouping(shape)}"
            )
        if len(counts) > 1:
            fitting = " or ".join(map(str, counts))
            raise InputError(f"{name} has shape {shape}, which fits users = {fitting}; choose with --set users=K")
        readings = self._readings(shape, counts[0], self.stacked)
        if len(readings) > 1:
            choices = " or ".join(f"--axes {reading}" for reading in readings)
            raise InputError(f"the axes of {name}, of shape {shape}, are ambiguous; choose {choices}")
        return axes_of(shape, self._matrix(counts[0]), next(iter(readings.values())))


def _candidates(file: ArrayFile, scenario: Scenario, axes: str | None) -> list[str]:
    """The arrays that fit. One that has the default number of users wins, unless the names speak against it."""
    counts = {}
    for name in file.arrays:
        item = file.variables[name]
        fit = Fit(scenario, axes, item.stacked)
        in_parts = item.kind == "real" and _CHANNEL_NAME.search(name) and splits(item.shape, fit.stated)
        counts[name] = [scenario.users] if in_parts else fit.user_counts(item.shape)
    exact = [name for name in counts if counts[name] == [scenario.users]]
    alternatives = [name for name in counts if counts[name] and name not in exact]
    if exact and not any(map(_CHANNEL_NAME.search, exact)):
        return exact + [name for name in alternatives if _CHANNEL_NAME.search(name) or max(counts[name]) > 1]
    return exact or alternatives


def choose_variable(file: ArrayFile, scenario: Scenario, axes: str | None) -> str:
    if "channels" in file:
        return "channels"
    fitting = file.arrays if len(file.arrays) == 1 and not file.skipped else _candidates(file, scenario, axes)
    skipped = f"{file.path} also holds {file.describe(file.skipped)}, which cannot be read as arrays"
    # What cannot be read may be the channels, if its name says so.
    suspects = [name for name in file.skipped if _CHANNEL_NAME.search(name) and file.variables[name].shape]
    if len(fitting) == 1 and not suspects:
        if file.skipped:
            warn(skipped)
        return fitting[0]
    if fitting:
        raise InputError(
            f"{file.path} has several arrays that could be the channels: {file.describe(fitting + suspects)}; "
            "choose with --variable"
        )
    raise InputError(
        f"no array in {file.path} fits {_sizes(scenario)}; it "
        f"holds {file.describe()}; change those with --set, use --variable and --axes, or --group for a pool of users"
        + BAND_HINT
        * (scenario.subcarriers == 1)
    )
