"""What a target's unknowns are called, in results and for the reader."""

import math
from typing import NamedTuple

from torch import Tensor

from ispac.scenario import Scenario

DEGREES = 180 / math.pi


class Unknown(NamedTuple):
    name: str
    stored: str  # its key in results, which hold SI units
    swept: str  # and in sweeps, which hold the reader's ``unit``
    unit: str
    factor: float  # from the first to the second

    @property
    def title(self) -> str:
        return f"{self.name} ({self.unit})"

    def parts(self) -> list["Unknown"]:
        """A velocity has up to three."""
        ways = (" away", " across", " upward") if self is VELOCITY else ("",)
        return [self._replace(name=self.name + way) for way in ways]


RANGE = Unknown("range", "range_m", "range_m", "m", 1.0)
ANGLE = Unknown("angle", "angle_rad", "angle_deg", "°", DEGREES)
ELEVATION = Unknown("elevation", "elevation_rad", "elevation_deg", "°", DEGREES)
VELOCITY = Unknown("velocity", "velocity_mps", "velocity_mps", "m/s", 1.0)
UNKNOWNS = (RANGE, ANGLE, ELEVATION, VELOCITY)  # as tables show them


def in_state(scenario: Scenario) -> list[Unknown]:
    """One for each entry of a state."""
    size = scenario.dimensions
    return [ANGLE, RANGE, ELEVATION][:size] + VELOCITY.parts()[: size * scenario.moves]


def split(values: Tensor) -> dict[Unknown, Tensor]:
    """``values`` (..., U) of a state, of which a velocity takes the second half. That keeps a last axis."""
    size = values.shape[-1] // 2 if values.shape[-1] > 3 else values.shape[-1]
    place = dict(zip((ANGLE, RANGE, ELEVATION), values[..., :size].unbind(-1), strict=False))
    return place | ({VELOCITY: values[..., size:]} if values.shape[-1] > size else {})


def by_unknown(values: Tensor) -> dict[str, Tensor]:
    """The same by their keys in results."""
    return {unknown.stored: part for unknown, part in split(values).items()}
