"""The region that is searched, and the off-grid line search that every stage uses."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ispac.errors import InputError
from ispac.physics.echo import delay_period, velocity_period
from ispac.scenario import Scenario

Span = tuple[float, float]
POINTS_A_LOBE = 6
LEAST_POINTS, MOST_POINTS = 128, 20_000
MOST_ANGLE = math.radians(89.5)
MOST_SINE = math.sin(MOST_ANGLE)
MOST_RISE = 0.5  # in sinφ, to each side of a target's elevation


def _around(degrees: Sequence[float], spread: float, reach: float, given: Span | None) -> Span:
    """A span of angles: the one ``given``, or the region's, or else ``reach`` in the sine beside the targets."""
    if given or spread:
        low, high = map(math.radians, given or (degrees[0] - spread, degrees[0] + spread))
        return low, high
    sines = np.sin(np.radians([min(degrees), max(degrees)])) + np.array([-reach, reach])
    low, high = np.arcsin(sines.clip(-MOST_SINE, MOST_SINE)).tolist()
    return low, high


@dataclass(frozen=True)
class Region:
    """The lowest and highest value of each unknown, in radians and SI units."""

    angles: Span
    ranges: Span
    elevations: Span | None = None
    velocities: tuple[Span, ...] = ()

    def __post_init__(self) -> None:
        for name, (low, high) in (("sector", self.angles), ("searched elevations", self.elevations or (0, 1))):
            if not -math.pi / 2 < low < high < math.pi / 2:
                ends = f"{math.degrees(low):g} to {math.degrees(high):g}"
                raise InputError(f"the {name} must go from a lower to a higher angle inside ±90°, not {ends}")
        if not 0 < self.ranges[0] < self.ranges[1] < math.inf:
            low, high = self.ranges
            raise InputError(f"the searched ranges must be positive and rising, not {low:g} to {high:g} m")

    @classmethod
    def around(
        cls,
        scenario: Scenario,
        sector_deg: Span | None = None,
        range_m: Span | None = None,
        elevation_deg: Span | None = None,
    ) -> "Region":
        """By default the scenario's region, and else the widest spans without near-aliases around each target."""
        (angles, distances), (across, up) = zip(*scenario.places, strict=True), alias_periods(scenario)[1]
        along, elevations, velocities = scenario.target_spread_m, None, np.transpose(scenario.velocities)
        ranges = (distances[0] - along, distances[0] + along) if along else (min(distances) / 2.5, max(distances) * 2.5)
        if scenario.dimensions == 3:
            spread, middle = scenario.target_spread_elevation_deg, scenario.elevations
            low, high = elevations = _around(middle, spread, min(up / 2, MOST_RISE), elevation_deg)
            if is_flat(scenario) and not (elevation_deg or spread) and min(middle) * max(middle) > 0:
                elevations = (max(low, 0), high) if middle[0] > 0 else (low, min(high, 0))
        elif elevation_deg:
            raise InputError("--elevation needs target_elevation_deg, without which the elevation is 0 and known")
        speeds = [float(each.max() + each.min()) / 2 for each in velocities]
        spans = tuple(
            (speed - velocity_period(scenario) / 2, speed + velocity_period(scenario) / 2) for speed in speeds
        )
        return cls(
            _around(angles, scenario.target_spread_deg, across / 2, sector_deg), range_m or ranges, elevations, spans
        )

    @classmethod
    def everywhere(cls, scenario: Scenario, region: "Region") -> "Region":
        """The half space from four apertures out, and all of ``region``."""
        nearest, front = min(4 * scenario.main_array.size, region.ranges[0]), (-MOST_ANGLE, MOST_ANGLE)
        farthest = 100 * max(region.ranges[1], scenario.main_array.size**2 / scenario.wavelength)
        return cls(front, (nearest, farthest), region.elevations and front, region.velocities)

    def moved_to(self, states: Tensor, reach: Tensor) -> "Region":
        """The box around ``states`` (·, U) and their ``reach``, in front of the array. Velocities keep their width."""
        low, high, size = (states - reach).amin(0).tolist(), (states + reach).amax(0).tolist(), self.dimensions
        sector, up = (
            (min(max(low[i], -MOST_ANGLE), MOST_ANGLE - 1e-3), max(min(high[i], MOST_ANGLE), 1e-3 - MOST_ANGLE))
            for i in (0, 2 * (size == 3))
        )
        speeds = zip(states[:, size:].mean(0).tolist(), self.velocities, strict=True)
        velocities = tuple((speed - (last - first) / 2, speed + (last - first) / 2) for speed, (first, last) in speeds)
        return Region(sector, (max(low[1], float(states[:, 1].min()) / 4), high[1]), self.elevations and up, velocities)

    def __str__(self) -> str:
        text = "{:.4g}° to {:.4g}°, {:.4g} to {:.4g} m".format(*map(math.degrees, self.angles), *self.ranges)
        return text + (
            ", {:.4g}° to {:.4g}° in elevation".format(*map(math.degrees, self.elevations)) if self.elevations else ""
        )

    @property
    def dimensions(self) -> int:
        return 3 if self.elevations else 2

    @property
    def spans(self) -> list[Span]:
        return [self.angles, self.ranges, *filter(None, [self.elevations]), *self.velocities]

    def clamp(self, states: Tensor) -> Tensor:
        return states.clamp(*states.new_tensor(self.spans).T)

    @property
    def sines(self) -> Span:
        return math.sin(self.angles[0]), math.sin(self.angles[1])

    @property
    def nearness(self) -> Span:
        """The span of 1/r, in which the response changes evenly."""
        return 1 / self.ranges[1], 1 / self.ranges[0]

    def lobes(self, scenario: Scenario) -> list[float]:
        """How many lobes of the arrays' responses the region spans, in sinθ, in 1/r and in any sinφ."""
        middles, reaches = zip(
            *(((low + high) / 2, (high - low) / 2) for low, high in self.spans[: self.dimensions]), strict=True
        )
        lobes = list(scenario.lobes_around(middles, reaches))
        lobes[1] = (
            (self.nearness[1] - self.nearness[0])
            * math.hypot(*scenario.main_array.extent) ** 2
            / (2 * scenario.wavelength)
        )
        return lobes

    def velocity_lobes(self, scenario: Scenario, distance: float) -> list[float]:
        """The same for each velocity of a target at ``distance``."""
        sizes = (max(array.size for array in (scenario.main_array, scenario.other_array)) / distance,) * 2
        turns = (scenario.snapshots * scenario.snapshot_us * 1e-6 / scenario.wavelength * size for size in (2, *sizes))
        return [(high - low) * each for (low, high), each in zip(self.velocities, turns, strict=False)]

    def delay_lobes(self, scenario: Scenario) -> float:
        return (self.ranges[1] - self.ranges[0]) * scenario.grid_size / delay_period(scenario)

    def points(self, scenario: Scenario) -> list[int]:
        """Grid sizes that sample each of the ``lobes`` several times."""
        counts = [max(LEAST_POINTS, math.ceil(POINTS_A_LOBE * lobes)) for lobes in self.lobes(scenario)]
        if max(counts) > MOST_POINTS:
            raise InputError(f"the search needs more than {MOST_POINTS:,} points; narrow the sector or the ranges")
        return counts


def is_flat(scenario: Scenario) -> bool:
    """Whether all antennas are at one height, so that a target and its mirror image below them look alike."""
    return not (scenario.main_array.extent[2] or scenario.other_array.extent[2])


def alias_periods(scenario: Scenario) -> tuple[Span, Span]:
    """The steps in cosφ·sinθ and in sinφ after which the main array's response, and its sub-arrays' phases, repeat."""
    array = scenario.main_array
    exact = array.periods(scenario.wavelength)
    near = array.grouped(scenario.rf_chains).periods(scenario.wavelength) if scenario.connection == "sub" else exact
    return exact, (min(exact[0], near[0]), min(exact[1], near[1]))


@dataclass(frozen=True)
class Spectrum:
    axis: int  # of the state
    grid: Tensor  # (points,)
    values: Tensor  # (trials, points), between 0 and 1: the share of the signal that the model explains
    remark: str = ""  # on what the grid measures


@dataclass(frozen=True)
class Estimate:
    states: Tensor  # (trials, n, U), with NaN for what an estimator leaves out
    spectra: Callable[[], list[Spectrum]]  # of the first trials, which only a plot needs
    misread: bool = False  # a warning has said that the estimator's outputs are in another order or unit


def grid_over(span: Span, points: int, like: Tensor) -> Tensor:
    return torch.linspace(*span, points, dtype=torch.float64, device=like.device)


def climb(value: Callable[[Tensor], Tensor], grid: Tensor, coarse: Tensor) -> Tensor:
    """The peak (trials,) of ``value`` next to the highest of its ``coarse`` samples on the even ``grid``.

    ``value`` maps positions (trials, S) to values. Each round fits a parabola to three ever closer points.
    """
    index = coarse.argmax(-1, keepdim=True).clamp(1, len(grid) - 2)
    offsets = torch.arange(-1, 2, device=grid.device)
    best, step, samples = grid[index], grid[1] - grid[0], coarse.gather(1, index + offsets)
    for rounds_left in (2, 1, 0):
        left, middle, right = samples[..., None].unbind(1)
        concavity = 2 * middle - left - right
        move = torch.where(concavity > 0, (right - left) / (2 * concavity), (right - left).sign()).clamp(-1, 1)
        best, step = (best + step * move).clamp(grid[0], grid[-1]), step / 12
        if rounds_left:
            samples = value(best + step * offsets)
    return best[:, 0]
