"""The built-in estimators, and the check of what a user's returns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from ispac.batch import abs2, identity
from ispac.errors import InputError
from ispac.physics.arrays import assist_response, phasor
from ispac.plugins import Plugin
from ispac.positioning.echo import Echo, Likelihood
from ispac.positioning.echoes import Echoes, in_white_noise
from ispac.positioning.music import music_peaks, require_near_field_receiver
from ispac.positioning.peaks import Peak, ascend, search
from ispac.positioning.search import MOST_SINE, Region, Spectrum, climb, grid_over
from ispac.scenario import Scenario

SUBSPACE_LOSS = 1e-4  # singular values of d(φ) under this share of the largest are dropped
RANGE_STARTS = 3
SPHERICAL_ROUNDS = 2
CUTS = 3  # trials that get spectra where no stage makes them


@dataclass(frozen=True)
class Estimate:
    """Positions in radians and metres: (trials,), or (trials, n) for several targets."""

    angle: Tensor
    distance: Tensor
    angle_spectrum: Spectrum  # over θ
    range_spectrum: Spectrum  # over r, at the first stage's angle

    @property
    def places(self) -> Tensor:
        """(trials, n, 2)."""
        return torch.stack([self.angle, self.distance], -1).view(len(self.angle), -1, 2)


def _share(model: Tensor, signal: Tensor) -> Tensor:
    """The normalised MUSIC spectrum: the share of each ``model`` row (…, S, n) along ``signal`` (trials, n)."""
    along = signal.conj() @ model.mT if model.ndim == 2 else (model @ signal.conj()[..., None])[..., 0]
    return abs2(along) / abs2(model).sum(-1).clamp(min=1e-300)


def _on_assisting_array(echo: Echo, region: Region, points: tuple[int, int]) -> Estimate:
    """MUSIC on the assisting array for the angle, then maximum likelihood for the range."""
    signal, likelihood = echo.signal_vector(), Likelihood.of(echo)
    sines, nearness = (grid_over(region.sines, points[0], signal), grid_over(region.nearness, points[1], signal))

    def by_sine(sine: Tensor) -> Tensor:
        return _share(assist_response(echo.scenario, sine.clamp(-1, 1).asin()), signal)

    in_angle = by_sine(sines)
    angle = climb(by_sine, sines, in_angle).asin()[:, None]

    def by_nearness(near: Tensor) -> Tensor:
        return likelihood.explained(angle, 1 / near)

    in_range = by_nearness(nearness[None])
    distance = 1 / climb(by_nearness, nearness, in_range)
    return Estimate(angle[:, 0], distance, Spectrum(sines.asin(), in_angle), Spectrum(1 / nearness, in_range))


def _curvature_subspace(echo: Echo, region: Region, x: Tensor) -> Tensor:
    """Rows (rank, N_a) that span d(φ) = exp(−jk·x²·cos²θ/2r) over the region, for x from the array's centre."""
    low, high = region.sines
    widest = 1.0 if low < 0 < high else 1 - min(low**2, high**2)
    bends = grid_over(((1 - max(low**2, high**2)) / region.ranges[1], widest / region.ranges[0]), 64, x)
    _, values, rows = torch.linalg.svd(phasor(-echo.scenario.wavenumber * bends[:, None] * x**2 / 2), False)
    return rows[: min(int((values > SUBSPACE_LOSS * values[0]).sum()), max(1, echo.mixing.shape[-1] // 2))]


def _on_main_array(echo: Echo, region: Region, points: tuple[int, int]) -> Estimate:
    """MUSIC for the direction seen from the array's centre, whatever the curvature; then MUSIC for the range."""
    scenario, signal = echo.scenario, echo.signal_vector()
    x = grid_over((-scenario.aperture_m / 2, scenario.aperture_m / 2), scenario.main_antennas, signal)
    half = scenario.aperture_m / 2 * (scenario.origin == "first")  # from the origin to the centre
    shapes = _curvature_subspace(echo, region, x)
    mixed = (shapes.mT[..., None] * echo.mixing[0, :, None]).flatten(1)

    def spans(sine: Tensor) -> Tensor:
        models = (phasor(scenario.wavenumber * sine[..., None] * x) @ mixed).unflatten(-1, (len(shapes), -1))
        return torch.linalg.qr(models.mT).Q

    def by_sine(sine: Tensor) -> Tensor:
        return abs2(signal.conj()[:, None, None] @ spans(sine)).sum((-2, -1))

    # From the centre the direction is sinθ − half·cos²θ/r, so the sector moves by that much.
    low, high = region.sines
    span = low - half * (1 - low**2) / region.ranges[0], high - half * (1 - high**2) / region.ranges[1]
    sines, nearness = grid_over(span, points[0], signal), grid_over(region.nearness, points[1], signal)
    coarse = spans(sines).transpose(0, 1).flatten(1)
    in_angle = abs2(signal.conj() @ coarse).unflatten(1, (len(sines), -1)).sum(-1)
    centred = climb(by_sine, sines, in_angle)[:, None]

    def angle_at(centred: Tensor, near: Tensor) -> Tensor:
        bend = half * near
        if scenario.target_wavefront == "spherical":
            across = (1 - centred**2).clamp(min=0)
            # Stage one fits a line to the phase, which takes in 3/5 of the cubic term at the array's ends.
            tangent = centred * (1 + 0.3 * bend**2 * across)
            sine = bend * across + tangent * (1 - bend**2 * across).clamp(min=0).sqrt()
        else:
            sine = 2 * (centred + bend) / (1 + (1 + 4 * bend * (centred + bend)).clamp(min=0).sqrt())
        return sine.clamp(-MOST_SINE, MOST_SINE).asin()

    def by_nearness(near: Tensor) -> Tensor:
        return _share(echo.main(angle_at(centred, near), 1 / near), signal)

    def by_direction(sine: Tensor) -> Tensor:
        return _share(echo.main(angle_at(sine, near[:, None]), 1 / near[:, None]), signal)

    in_range = by_nearness(nearness[None])
    near = climb(by_nearness, nearness, in_range)
    # The subspace holds no cubic term, which biases stage one close by. So both run again, on the exact response.
    for _ in range(SPHERICAL_ROUNDS if scenario.target_wavefront == "spherical" else 0):
        centred = climb(by_direction, sines, by_direction(sines[None]))[:, None]
        near = climb(by_nearness, nearness, in_range := by_nearness(nearness[None]))
    angle = angle_at(centred, near[:, None])[:, 0].clamp(*region.angles)
    return Estimate(
        angle,
        1 / near,
        Spectrum(sines.clamp(-1, 1).asin(), in_angle, " from the array's centre"),
        Spectrum(1 / nearness, in_range),
    )


def _two_stage(echo: Echo, region: Region, points: tuple[int, int] | None = None) -> Estimate:
    """Two searches in one dimension each. ``points`` are the sizes of their first grids."""
    scenario = echo.scenario
    if scenario.link == "downlink" and scenario.other_antennas < 2:
        raise InputError("the downlink's MUSIC search needs at least 2 assist_antennas")
    if scenario.link == "uplink" and echo.mixing.shape[-1] < 3:
        raise InputError("the uplink's MUSIC searches need at least 3 rf_chains")
    if scenario.echo_receiver == "main":  # which hears the target's response as it is
        echo = replace(echo, mixing=identity(echo.received.mT)[None], hermitian=False)
    stages = (
        _on_assisting_array if (scenario.link, scenario.echo_receiver) == ("downlink", "assist") else _on_main_array
    )
    return stages(echo, region, points or region.points(scenario))


def _has_two_stages(echo: Echo) -> bool:
    scenario = echo.scenario
    enough = scenario.other_antennas >= 2 if scenario.link == "downlink" else echo.mixing.shape[-1] >= 3
    return enough and scenario.targets == 1


def _is_the_papers(scenario: Scenario) -> bool:
    return not scenario.has_region and (scenario.targets, scenario.echo_receiver, scenario.connection) == (
        1,
        "assist",
        "sub",
    )


def _in_scenario_order(scenario: Scenario, peak: Peak) -> Peak:
    """Each estimate goes to the scenario's target that it is nearest to, in beamwidths of angle and of range."""
    from scipy.optimize import linear_sum_assignment

    def beamwidths(angle: Tensor, distance: Tensor) -> Tensor:
        return torch.stack([angle.sin(), scenario.aperture_m / (2 * distance)], -1)

    angle, distance = peak.angle.new_tensor(scenario.places).T
    costs = torch.cdist(
        beamwidths(angle.deg2rad(), distance).expand(len(peak), -1, -1), beamwidths(peak.angle, peak.distance)
    )
    order = torch.stack([torch.from_numpy(linear_sum_assignment(cost**2)[1]) for cost in costs.numpy(force=True)]).to(
        angle.device
    )
    return Peak(peak.angle.gather(1, order), peak.distance.gather(1, order), peak.explained)


def _with_cuts(likelihood: Likelihood, region: Region, peak: Peak) -> Estimate:
    """With spectra that are cuts through the likelihood of one target, at the first one's estimate."""
    points, like = region.points(likelihood.echo.scenario), likelihood.energy
    angles, distances = grid_over(region.sines, points[0], like).asin(), 1 / grid_over(region.nearness, points[1], like)
    few = Likelihood.of(likelihood.echo[torch.arange(min(CUTS, len(peak)))])
    in_angle = few.explained(*torch.broadcast_tensors(angles, peak.distance[:CUTS, :1]))
    in_range = few.explained(*torch.broadcast_tensors(peak.angle[:CUTS, :1], distances))
    return Estimate(
        peak.angle.squeeze(1), peak.distance.squeeze(1), Spectrum(angles, in_angle), Spectrum(distances, in_range)
    )


def two_stage(echoes: Echoes, points: tuple[int, int] | None = None) -> Estimate:
    """The paper's estimator."""
    return _two_stage(*in_white_noise(echoes), points)


def music_2d(echoes: Echoes) -> Estimate:
    echo, region = in_white_noise(echoes)
    return _with_cuts(Likelihood.of(echo), region, _in_scenario_order(echo.scenario, music_peaks(echo, region)))


def joint(echoes: Echoes) -> Estimate:
    """Maximum likelihood near the two-stage estimate, and for other systems than the paper's also from a grid.

    The downlink's first angle comes from the small array alone, and its error can favour a wrong range. So
    the downlink also climbs from a few evenly spread ranges.
    """
    echo, region = in_white_noise(echoes)
    scenario, likelihood = echo.scenario, Likelihood.of(echo)
    if not (_is_the_papers(scenario) or _has_two_stages(echo)):
        return _with_cuts(
            likelihood, region, _in_scenario_order(scenario, search(likelihood, region, scenario.targets))
        )
    first = _two_stage(echo, region)
    starts = [first.distance]
    if scenario.link == "downlink" and scenario.echo_receiver == "assist":
        starts += [
            (1 / near).expand_as(first.angle)
            for near in grid_over(region.nearness, RANGE_STARTS + 2, first.angle)[1:-1]
        ]
    peaks = [ascend(likelihood, region, first.angle[:, None], start[:, None]) for start in starts]
    peak = reduce(Peak.higher, peaks if _is_the_papers(scenario) else [*peaks, search(likelihood, region, 1)])
    return replace(first, angle=peak.angle[:, 0], distance=peak.distance[:, 0])


def _require_one_target(scenario: Scenario) -> None:
    if scenario.targets > 1:
        raise InputError("two-stage finds one target in one frame; use --estimator joint")


ESTIMATORS: dict[str, Callable[[Echoes], Estimate]] = {"two-stage": two_stage, "joint": joint, "music-2d": music_2d}
LIMITS = {"two-stage": _require_one_target, "music-2d": require_near_field_receiver}


def estimator_for(scenario: Scenario, chosen: Any, frames: int = 1) -> Plugin:
    """By default the paper's estimator for the paper's system, and else ``joint``."""
    default = "two-stage" if _is_the_papers(scenario) and frames == 1 else "joint"
    estimator = Plugin.of("estimator", default if chosen is None else chosen, ESTIMATORS)
    if frames > 1 and estimator.function is not joint:
        raise InputError(f"{estimator.name} finds its targets in one frame; for --frames use --estimator joint")
    if estimator.name in LIMITS:
        LIMITS[estimator.name](scenario)
    return estimator


def run_estimator(estimator: Plugin, echoes: Echoes) -> Estimate:
    found = estimator(echoes)
    if isinstance(found, Estimate):
        return found
    found = (found.angle, found.distance) if hasattr(found, "distance") else found  # as ``estimate`` returns them
    if not (isinstance(found, tuple | list) and len(found) == 2):
        raise estimator.refuse(f"a {type(found).__name__}", "a pair (angle, distance)")
    shape = (len(echoes), echoes.scenario.targets)[: 1 + (echoes.scenario.targets > 1)]
    angle, distance = (
        estimator.finite(estimator.tensor(values, what, shape), what, "trial").detach().view(len(echoes), -1)
        for values, what in zip(found, ("angles", "distances"), strict=True)
    )
    if (angle.abs() > 2 * torch.pi).any():
        raise estimator.refuse(f"an angle of {float(angle.abs().max()):.4g}", "one in radians")
    echo, region = in_white_noise(echoes)
    peak = Peak(angle, distance.clamp(min=1e-9), angle[:, 0]).to(echoes.echo.device)
    return _with_cuts(Likelihood.of(echo), region, _in_scenario_order(echoes.scenario, peak))
