"""Whether a user's estimator returns its coordinates in another order or unit than (angle, distance) in radians."""

import math

from torch import Tensor

from ispac.errors import Finding
from ispac.positioning.echo import Likelihood
from ispac.positioning.fit import detection_threshold
from ispac.positioning.likeliest import search
from ispac.positioning.search import Region

COMPARED = 8  # trials
BETTER = 2.0  # how many times as much of the echo another reading must explain
NEAR_PEAK = 0.9  # of what the likeliest position explains
ANGLE, DISTANCE, ELEVATION = 0, 1, 2


def _changed(states: Tensor, axis: int, values: Tensor) -> Tensor:
    states = states.clone()
    states[..., axis] = values
    return states


def _swapped(states: Tensor, first: int, second: int) -> Tensor:
    return _changed(_changed(states, first, states[..., second]), second, states[..., first])


def _other_readings(states: Tensor, dimensions: int) -> list[tuple[list[str], Tensor]]:
    """What the ``states`` (trials, n, U) would mean after each usual mistake, or after several together."""
    orders = [([], states), (["angle and distance seem swapped"], _swapped(states, ANGLE, DISTANCE))]
    if dimensions == 3:
        orders += [(["distance and elevation seem swapped"], _swapped(states, DISTANCE, ELEVATION))]
        orders += [(["angle and elevation seem swapped"], _swapped(states, ANGLE, ELEVATION))]
    units = list(orders)
    for mistakes, each in orders:
        in_radians = each.clone()
        in_radians[..., :dimensions:2] *= math.pi / 180
        units.append(([*mistakes, "its angles seem to be in degrees"], in_radians))
    readings = list(units)
    for mistakes, each in units:
        angle = each[..., ANGLE]
        origins = {
            "its angle seems to have the opposite sign": _changed(each, ANGLE, -angle),
            "its angle seems to count from the array's axis": _changed(each, ANGLE, math.pi / 2 - angle),
        }
        if dimensions == 3:
            from_horizon = math.pi / 2 - each[..., ELEVATION]
            origins["its elevation seems to be a zenith angle"] = _changed(each, ELEVATION, from_horizon)
        readings += [([*mistakes, mistake], meant) for mistake, meant in origins.items()]
    return readings[1:]


def misread_outputs(likelihood: Likelihood, region: Region, states: Tensor) -> Finding | None:
    """Another reading of the ``states`` counts if it lies in the search, and explains the echo far better."""
    scenario, likelihood, states = likelihood.echo.scenario, likelihood[:COMPARED], states[:COMPARED]
    size = scenario.dimensions

    def explained(states: Tensor) -> float:
        whole = states.where(~states.isnan(), states.new_tensor(scenario.states))
        return float(likelihood.explained_together(whole[:, None]).nan_to_num(0).mean())

    def is_searched(states: Tensor) -> bool:
        """In most trials. What an estimator leaves out is NaN, and so is never outside."""
        outside = ((region.clamp(states) - states)[..., :size].abs() > 1e-9).flatten(1).any(1)
        return bool(outside.double().mean() < 0.5)

    others = [(explained(meant), mistakes) for mistakes, meant in _other_readings(states, size) if is_searched(meant)]
    if not others:
        return None
    share, mistakes = max(others, key=lambda other: other[0])
    if not share > BETTER * explained(states):
        return None
    if is_searched(states):  # The estimates may just be poor, so the other reading must be near a real peak.
        threshold = detection_threshold(scenario, region, likelihood.echo.received[0].numel())
        peak = float(search(likelihood, region, scenario.targets).explained.mean())
        if share < max(threshold, NEAR_PEAK * peak):
            return None
    names = "angle, distance, elevation" if size == 3 else "angle, distance"
    return Finding(
        f"{', and '.join(mistakes)}, since the estimates fit the echo far better when they are read so",
        f"return ({names}) in radians and metres, with the angle from broadside (x) toward the array's y",
    )
