"""An array is its antennas' positions. x is broadside, y runs along a line array, and z is up."""

import math
import re
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

Positions = tuple[tuple[float, float, float], ...]
GRATING = 0.9  # of the main lobe's amplitude, above which a repeat counts as a grating lobe
STEEPEST = 6.0  # the tangent of the largest angle that counts, where an array's depth adds lobes


@dataclass(frozen=True, eq=False)
class Array:
    positions: np.ndarray  # (N, 3) in metres

    def __len__(self) -> int:
        return len(self.positions)

    @cached_property
    def extent(self) -> tuple[float, float, float]:
        """The depth, the width and the height."""
        depth, width, height = np.ptp(self.positions, axis=0).tolist()
        return depth, width, height

    @property
    def size(self) -> float:
        """The largest of those."""
        return max(self.extent)

    def grouped(self, count: int) -> "Array":
        """The centres of ``count`` runs of consecutive antennas."""
        return Array(self.positions.reshape(count, -1, 3).mean(1))

    def periods(self, wavelength: float) -> tuple[float, float]:
        """The steps in cosφ·sinθ and in sinφ after which the response repeats; infinite where it does not."""
        periods = []
        for coordinates in self.positions.T[1:]:
            gaps = np.diff(np.sort(coordinates))
            gaps = gaps[gaps > 1e-3 * wavelength]
            gap = float(np.median(gaps)) if len(gaps) else math.inf
            repeats = len(gaps) and abs(np.exp(2j * np.pi * coordinates / gap).mean()) > GRATING
            periods.append(wavelength / gap if repeats else math.inf)
        return periods[0], periods[1]

    def lobes(self, low: np.ndarray, high: np.ndarray, wavelength: float) -> np.ndarray:
        """How many beamwidths lie in each coordinate, between two corners (θ, r, φ)."""
        (depth, width, height), widest = self.extent, np.maximum(abs(low), abs(high))
        sines, tangents = np.sin(high) - np.sin(low), np.minimum(abs(np.tan(widest)), STEEPEST)
        across = width * math.cos(max(0, low[0], -high[0])) + depth * math.sin(widest[0])
        along = math.hypot(depth, width * math.sin(widest[0]))
        lengths = (
            sines[0] * (width + depth * tangents[0]),
            (max(across, width * math.sin(widest[2])) ** 2 + height**2) / 2 * (1 / low[1] - 1 / high[1]),
            sines[2] * (height + along * tangents[2]),
        )
        return np.array(lengths) / wavelength


def names_axes(text: str) -> bool:
    """Whether ``text`` has x, y and z once each, in any order and with any minus signs, as "yxz" and "y-xz" do."""
    return bool(re.fullmatch(r"(-?[xyz]){3}", text)) and set("xyz") <= set(text)


def in_our_axes(points: np.ndarray, axes: str) -> np.ndarray:
    """``points`` (..., 3) of a source whose ``axes`` point to broadside, along the array and up, in that order."""
    columns = []
    for sign, letter in re.findall(r"(-?)([xyz])", axes):
        column = points[..., "xyz".index(letter)]
        columns.append(-column if sign else column)
    return np.stack(columns, -1)


@lru_cache(maxsize=64)
def make_array(
    count: int, rows: int, spacing: float, listed: Positions | None, centred: bool, axes: str | None = None
) -> Array:
    """A panel, column by column from the top, or the ``listed`` positions. Its centre or antenna 0 is at zero."""
    columns, places = np.divmod(np.arange(count), rows)
    if listed:
        positions = in_our_axes(np.array(listed), axes or "xyz")
    else:
        positions = spacing * np.column_stack([0 * columns, columns, -places])
    positions = positions - (positions.mean(0) if centred else positions[0])
    positions.flags.writeable = False  # all scenarios with this array share it, and a user's code can reach it
    return Array(positions)
