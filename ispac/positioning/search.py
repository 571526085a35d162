"""The region that is searched, and the off-grid line search that every stage uses."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ispac.errors import InputError
from ispac.scenario import Scenario

Span = tuple[float, float]
POINTS_A_LOBE = 6
LEAST_POINTS, MOST_POINTS = 128, 20_000
MOST_SINE = math.sin(math.radians(89.5))


@dataclass(frozen=True)
class Region:
    """A sector between two angles (radians), and a span of ranges (metres)."""

    angles: Span
    ranges: Span

    def __post_init__(self) -> None:
        if not -math.pi / 2 < self.angles[0] < self.angles[1] < math.pi / 2:
            low, high = map(math.degrees, self.angles)
            raise InputError(f"the sector must go from a lower to a higher angle inside ±90°, not {low:g} to {high:g}")
        if not 0 < self.ranges[0] < self.ranges[1] < math.inf:
            low, high = self.ranges
            raise InputError(f"the searched ranges must be positive and rising, not {low:g} to {high:g} m")

    @classmethod
    def around(cls, scenario: Scenario, sector_deg: Span | None, range_m: Span | None) -> "Region":
        """By default the scenario's region, and else the widest sector without near-aliases around each target."""
        (angles, distances), half = zip(*scenario.places, strict=True), alias_period(scenario)[1] / 2
        across, along = scenario.target_spread_deg, scenario.target_spread_m
        sines = (math.sin(math.radians(angle)) + side * half for angle, side in ((min(angles), -1), (max(angles), 1)))
        sector_deg = sector_deg or ((angles[0] - across, angles[0] + across) if across else None)
        low, high = (
            map(math.radians, sector_deg)
            if sector_deg
            else (math.asin(min(max(s, -MOST_SINE), MOST_SINE)) for s in sines)
        )
        ranges = (distances[0] - along, distances[0] + along) if along else (min(distances) / 2.5, max(distances) * 2.5)
        return cls((low, high), range_m or ranges)

    @classmethod
    def everywhere(cls, scenario: Scenario, region: "Region") -> "Region":
        """The half plane from four apertures out, and all of ``region``."""
        nearest, widest = min(4 * scenario.aperture_m, region.ranges[0]), math.asin(MOST_SINE)
        return cls(
            (-widest, widest), (nearest, 100 * max(region.ranges[1], scenario.aperture_m**2 / scenario.wavelength))
        )

    def __str__(self) -> str:
        return "{:.4g}° to {:.4g}°, {:.4g} to {:.4g} m".format(*map(math.degrees, self.angles), *self.ranges)

    @property
    def sines(self) -> Span:
        return math.sin(self.angles[0]), math.sin(self.angles[1])

    @property
    def nearness(self) -> Span:
        """The span of 1/r, in which the response changes evenly."""
        return 1 / self.ranges[1], 1 / self.ranges[0]

    def lobes(self, scenario: Scenario) -> tuple[float, float]:
        """How many lobes of the arrays' responses the region spans, in sinθ and in 1/r."""
        aperture = max(scenario.aperture_m / scenario.wavelength, scenario.assist_antennas / 2)
        in_range = (self.nearness[1] - self.nearness[0]) * scenario.aperture_m**2 / (2 * scenario.wavelength)
        return (self.sines[1] - self.sines[0]) * aperture, in_range

    def points(self, scenario: Scenario) -> tuple[int, int]:
        """Grid sizes in sinθ and in 1/r that sample every lobe several times."""
        counts = [max(LEAST_POINTS, math.ceil(POINTS_A_LOBE * lobes)) for lobes in self.lobes(scenario)]
        if max(counts) > MOST_POINTS:
            raise InputError(f"the search needs more than {MOST_POINTS:,} points; narrow the sector or the ranges")
        return counts[0], counts[1]


def alias_period(scenario: Scenario) -> tuple[float, float]:
    """The steps in sinθ after which the main array's response, and its sub-arrays' common phase, repeat."""
    exact = scenario.wavelength / scenario.spacing
    return exact, exact * (scenario.rf_chains / scenario.main_antennas if scenario.connection == "sub" else 1)


@dataclass(frozen=True)
class Spectrum:
    grid: Tensor  # (points,) or (trials, points)
    values: Tensor  # (trials, points), between 0 and 1: the share of the signal that the model explains
    remark: str = ""  # on what the grid measures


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
        bend = 2 * middle - left - right
        move = torch.where(bend > 0, (right - left) / (2 * bend), (right - left).sign()).clamp(-1, 1)
        best, step = (best + step * move).clamp(grid[0], grid[-1]), step / 12
        if rounds_left:
            samples = value(best + step * offsets)
    return best[:, 0]
