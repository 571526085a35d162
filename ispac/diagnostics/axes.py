"""Whether listed antennas and given elevations seem to be in other axes than ours.

Here x is broadside, y runs along the array and z is up. An elevation counts from the horizon.
"""

from collections.abc import Iterator

import numpy as np

from ispac.diagnostics.check import Facts
from ispac.scenario import Scenario
from ispac.scenario.geometry import Array

THIN = 0.05  # an extent under this share of the array's size counts as none, which allows for measured positions
SAME_PLACE = 1e-3  # of the array's size: coordinates that are closer count as one line of a grid
OVERHEAD_DEG = 70  # elevations are rarely higher than this, while zenith angles near the horizon always are


def _fills_a_grid(array: Array) -> bool:
    """Whether the antennas cover an area of the x-y plane, as a panel does and a ring or an arc does not."""
    cells = 1
    for coordinates in array.positions.T[:2]:
        gaps = np.diff(np.sort(coordinates))
        cells *= 1 + int((gaps > SAME_PLACE * array.size).sum())
    # A triangular lattice fills every second cell. So does a ring of eight.
    return cells == len(array) or (len(array) > 8 and cells <= 2 * len(array))


def _turned(scenario: Scenario, array: Array) -> tuple[str, str] | None:
    """How an array lies that does not face along x, and the axes that it then seems to be in.

    A vertical line is of use if the elevation is unknown.
    """
    deep, wide, high = (extent > THIN * array.size for extent in array.extent)
    if deep and not wide:
        return "in the x-z plane" if high else "along x", "yxz"
    if high and not wide and scenario.dimensions == 2:
        return "along z", "xzy"
    if deep and not high and _fills_a_grid(array):
        return "in the x-y plane", "zxy"
    return None


def turned_arrays(scenario: Scenario) -> Iterator[Facts]:
    """A user who has named an array's axes is not asked again."""
    for name in ("main", "assist") if scenario.echo_receiver == "assist" else ("main",):
        is_unnamed = getattr(scenario, f"{name}_positions_m") and getattr(scenario, f"{name}_axes") is None
        turned = _turned(scenario, getattr(scenario, f"{name}_array")) if is_unnamed else None
        if turned:
            yield {"name": name, "shape": turned[0], "axes": turned[1]}


def zenith_angles(scenario: Scenario) -> Iterator[Facts]:
    """Whether all elevations of a key are nearly overhead, as zenith angles near the horizon would seem to be."""
    lowest = {"target_elevation_deg": min(scenario.elevations), "user_elevation_deg": min(scenario.user_elevation_deg)}
    for key, degrees in lowest.items():
        if degrees >= OVERHEAD_DEG:
            yield {"key": key, "degrees": degrees, "elevation": 90 - degrees}
