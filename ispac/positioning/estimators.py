"""The built-in estimators, and the check of what a user's returns."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from ispac.errors import InputError, warn
from ispac.physics.system import named_parts
from ispac.plugins import Plugin
from ispac.positioning.echo import Likelihood
from ispac.positioning.echoes import Echoes, in_white_noise
from ispac.positioning.likeliest import range_starts, search
from ispac.positioning.music import music_peaks
from ispac.positioning.outputs import misread_outputs
from ispac.positioning.peaks import Peak, ascend, explained_in_parts
from ispac.positioning.search import Estimate, Region, Spectrum, grid_over
from ispac.positioning.two_stage import beyond_two_stages, two_stages
from ispac.scenario import Scenario

CUTS, MOST_CUT_POINTS = 3, 2000  # trials that get spectra where no stage makes them, and the points of each


def _is_the_papers(scenario: Scenario) -> bool:
    usual = (scenario.has_region, scenario.echo_receiver, scenario.connection) == (False, "assist", "sub")
    return usual and not beyond_two_stages(scenario)


def _in_scenario_order(likelihood: Likelihood, states: Tensor) -> Tensor:
    """Each estimate goes to the scenario's target that is nearest, in lobes. One with a stronger echo has more say."""
    from scipy.optimize import linear_sum_assignment

    scenario = likelihood.echo.scenario

    def beamwidths(states: Tensor) -> Tensor:
        size, place = scenario.main_array.size, states[..., : scenario.dimensions].nan_to_num(0)
        delay = (scenario.bandwidth_mhz or 0) / (5e2 * scenario.carrier_ghz * size) * place[..., 1:2]
        return torch.cat([place[..., ::2].sin(), size / (2 * place[..., 1:2]), delay], -1)

    if scenario.targets == 1:
        return states
    costs = torch.cdist(beamwidths(states.new_tensor(scenario.states)).expand(len(states), -1, -1), beamwidths(states))
    costs = costs**2 * likelihood.explained(completed(scenario, states))[:, None].nan_to_num(0)
    order = torch.stack([torch.from_numpy(linear_sum_assignment(cost)[1]) for cost in costs.numpy(force=True)])
    return states.take_along_dim(order.to(states.device)[..., None], 1)


def completed(scenario: Scenario, states: Tensor) -> Tensor:
    """With the scenario's values for what an estimator left out."""
    return states.where(~states.isnan(), states.new_tensor(scenario.states))


def _cuts(likelihood: Likelihood, region: Region, states: Tensor) -> list[Spectrum]:
    """Through the likelihood of one target, at the first one's estimate."""
    scenario, few = likelihood.echo.scenario, likelihood[:CUTS]
    counts, states = region.points(scenario), completed(scenario, states[:CUTS])[:, :1]
    grids = [grid_over(region.sines, counts[0], states).asin(), 1 / grid_over(region.nearness, counts[1], states)]
    if scenario.subcarriers > 1:
        count = min(max(counts[1], math.ceil(8 * region.delay_lobes(scenario))), MOST_CUT_POINTS)
        grids[1] = grid_over(region.ranges, count, states)
    counts = counts[2:] + [4 * scenario.snapshots] * scenario.moves
    grids += [
        grid_over(span, min(count, MOST_CUT_POINTS), states)
        for span, count in zip(region.spans[2:], counts, strict=False)
    ]
    spectra = []
    for axis, grid in enumerate(grids):
        line = states.repeat(1, len(grid), 1)
        line[..., axis] = grid
        spectra.append(Spectrum(axis, grid, explained_in_parts(few, line)))
    return spectra


def with_cuts(likelihood: Likelihood, region: Region, states: Tensor) -> Estimate:
    states = _in_scenario_order(likelihood, states)
    return Estimate(states, partial(_cuts, likelihood, region, states))


def two_stage(echoes: Echoes) -> Estimate:
    return two_stages(*in_white_noise(echoes))


def music_2d(echoes: Echoes) -> Estimate:
    echo, region = in_white_noise(echoes)
    return with_cuts(Likelihood.of(echo), region, music_peaks(echo, region, echo.scenario.targets).states)


def joint(echoes: Echoes) -> Estimate:
    """Maximum likelihood: for the paper's system near the two-stage estimate, and else from a search.

    The downlink's first angle comes from the small array alone, and its error can favour a wrong range. So
    the downlink also climbs from a few evenly spread ranges.
    """
    echo, region = in_white_noise(echoes)
    scenario, likelihood = echo.scenario, Likelihood.of(echo)
    if not _is_the_papers(scenario):
        return with_cuts(likelihood, region, search(likelihood, region, scenario.targets, guided=True).states)
    first = two_stages(echo, region)
    starts = [first.states, *range_starts(region, first.states) * scenario.hears_far_field]
    return replace(first, states=reduce(Peak.higher, (ascend(likelihood, region, start) for start in starts)).states)


def _require_two_stages(scenario: Scenario) -> None:
    for name in beyond_two_stages(scenario):
        raise InputError(
            f"two-stage finds one target with a line array, and does not take {name}; use --estimator joint"
        )


def _require_music(scenario: Scenario) -> None:
    if scenario.hears_far_field:
        raise InputError(
            "music-2d needs a receiver that sees the wavefront's curvature, which the assisting array does not; use "
            'the uplink, echo_receiver = "main", or --estimator joint'
        )
    if scenario.moves or scenario.subcarriers > 1:
        key = "target_velocity_mps" if scenario.moves else "subcarriers"
        raise InputError(f"music-2d sees neither delay nor Doppler, and does not take {key}; use --estimator joint")
    if scenario.link == "uplink" and scenario.rf_chains < scenario.targets + scenario.dimensions:
        raise InputError(f"music-2d needs at least {scenario.targets + scenario.dimensions} rf_chains here")


ESTIMATORS: dict[str, Callable[[Echoes], Estimate]] = {"two-stage": two_stage, "joint": joint, "music-2d": music_2d}
LIMITS = {"two-stage": _require_two_stages, "music-2d": _require_music}


def estimator_for(scenario: Scenario, chosen: Any, frames: int = 1) -> Plugin:
    """By default the paper's estimator for the paper's system, and else ``joint``."""
    default = "two-stage" if _is_the_papers(scenario) and frames == 1 else "joint"
    estimator = Plugin.of("estimator", default if chosen is None else chosen, ESTIMATORS)
    if estimator.name in LIMITS:
        if frames > 1:
            raise InputError(f"{estimator.name} finds its targets in one frame; for --frames use --estimator joint")
        LIMITS[estimator.name](scenario)
    return estimator


def run_estimator(estimator: Plugin, echoes: Echoes) -> Estimate:
    """A user's gives the angle and the distance, and then any elevation and velocity."""
    scenario = echoes.scenario
    found = estimator(echoes._copy() if estimator.is_users else echoes)
    if isinstance(found, Estimate):
        return found
    states = echoes.echo.real.new_full((len(echoes), *torch.tensor(scenario.states).shape), math.nan)
    parts = {name: part for name, part in named_parts(scenario, states).items() if part is not None}
    found = (
        [getattr(found, name) for name in parts] if hasattr(found, "distance") else found
    )  # as ``estimate`` gives them
    if not (isinstance(found, tuple | list) and 2 <= len(found) <= len(parts)):
        raise estimator.refuse(
            f"a {type(found).__name__}", f"a {'pair' if len(parts) == 2 else 'tuple'} ({', '.join(parts)})"
        )
    for values, (name, part) in zip(found, parts.items(), strict=False):
        what = f"{name}s".replace("ys", "ies")
        part.copy_(estimator.finite(estimator.tensor(values, what, tuple(part.shape)), what, "trial").detach())
    if left := list(parts)[len(found) :]:
        warn(f"the estimator {estimator.name} gives no {' or '.join(left)}; to do so, return ({', '.join(parts)})")
    echo, region = in_white_noise(echoes)
    likelihood = Likelihood.of(echo)
    misread = misread_outputs(likelihood, region, states)
    widest = float(states[..., : scenario.dimensions : 2].abs().nan_to_num(0).max())
    if widest > 2 * math.pi:
        error = estimator.refuse(f"an angle of {widest:.4g}", "one in radians")
        raise InputError(f"{error}: {misread}") if misread else error
    if misread:
        warn(f"in the estimator {estimator.name}, {misread}")
    states[..., 1].clamp_(min=1e-9)
    return replace(with_cuts(likelihood, region, states), misread=misread is not None)
