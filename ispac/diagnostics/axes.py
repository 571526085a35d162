"""Whether listed antennas and given elevations seem to be in other axes than ours.

Here x is broadside, y runs along the array and z is up. An elevation counts from the horizon.
"""

import numpy as np

from ispac.errors import Finding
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


def turned_array(scenario: Scenario, name: str) -> Finding | None:
    """Whether the "main" or the "assist" array is listed so that it does not face along x.

    A user who has named its axes is not asked again. A vertical line is of use if the elevation is unknown.
    """
    if getattr(scenario, f"{name}_positions_m") is None or getattr(scenario, f"{name}_axes") is not None:
        return None
    array: Array = getattr(scenario, f"{name}_array")
    deep, wide, high = (extent > THIN * array.size for extent in array.extent)
    if deep and not wide:
        shape, axes = "in the x-z plane" if high else "along x", "yxz"
    elif high and not wide and scenario.dimensions == 2:
        shape, axes = "along z", "xzy"
    elif deep and not high and _fills_a_grid(array):
        shape, axes = "in the x-y plane", "zxy"
    else:
        return None
    return Finding(
        f"{name}_positions_m lies {shape}, but here x is broadside, y runs along the array and z is up",
        f"if your {axes[0]} is broadside and your {axes[1]} runs along the array, set {name}_axes={axes}; if the "
        f"array really lies so, set {name}_axes=xyz",
    )


def zenith_angles(degrees: np.ndarray, name: str) -> Finding | None:
    """Whether all these elevations are nearly overhead, as zenith angles near the horizon would seem to be."""
    if degrees.min() < OVERHEAD_DEG:
        return None
    return Finding(
        f"{name} counts from the horizon, so {degrees.min():g}° is nearly overhead",
        f"if you meant a zenith angle, write 90° less that angle, which is {90 - degrees.min():.4g}",
    )


def doubts_of_axes(scenario: Scenario) -> dict[str, Finding]:
    """By their kind."""
    found = {"main_axes": turned_array(scenario, "main")}
    if scenario.echo_receiver == "assist":
        found["assist_axes"] = turned_array(scenario, "assist")
    found["target's zenith"] = zenith_angles(np.array(scenario.elevations), "target_elevation_deg")
    found["users' zenith"] = zenith_angles(np.array(scenario.user_elevation_deg), "user_elevation_deg")
    return {kind: finding for kind, finding in found.items() if finding}
