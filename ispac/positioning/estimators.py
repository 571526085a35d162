"""``two-stage`` for either link, and ``joint``, which refines it by maximum likelihood."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from ispac.batch import abs2, chunks
from ispac.errors import InputError
from ispac.physics.arrays import assist_response, phasor
from ispac.positioning.echo import Echo, Likelihood
from ispac.positioning.search import MOST_SINE, Region, Spectrum, climb, grid_over

Estimator = Literal["two-stage", "joint"]
SUBSPACE_LOSS = 1e-4  # singular values of d(φ) under this share of the largest are dropped
SCORING_STEPS = 12
RANGE_STARTS = 3
GRID_POINTS = (3, 1)  # a lobe, in sinθ and in 1/r. An angle makes up for most of an error in the range.
GRID_VALUES = 2**21  # in memory at a time
SPHERICAL_ROUNDS = 2


@dataclass(frozen=True)
class Estimate:
    """Positions (trials,) in radians and metres."""

    angle: Tensor
    distance: Tensor
    angle_spectrum: Spectrum  # over θ; on the uplink as seen from the array's centre
    range_spectrum: Spectrum  # over r, at the first stage's angle


def _share(model: Tensor, signal: Tensor) -> Tensor:
    """The normalised MUSIC spectrum: the share of each ``model`` row (…, S, n) along ``signal`` (trials, n)."""
    along = signal.conj() @ model.mT if model.ndim == 2 else (model @ signal.conj()[..., None])[..., 0]
    return abs2(along) / abs2(model).sum(-1).clamp(min=1e-300)


def _downlink(echo: Echo, region: Region, points: tuple[int, int]) -> Estimate:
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


def _uplink(echo: Echo, region: Region, points: tuple[int, int]) -> Estimate:
    """MUSIC for the direction seen from the array's centre, whatever the curvature; then MUSIC for the range."""
    scenario, signal = echo.scenario, echo.signal_vector()
    half = scenario.aperture_m / 2
    x = grid_over((-half, half), scenario.main_antennas, signal)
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
    return Estimate(angle, 1 / near, Spectrum(sines.clamp(-1, 1).asin(), in_angle), Spectrum(1 / nearness, in_range))


def two_stage(echo: Echo, region: Region, points: tuple[int, int] | None = None) -> Estimate:
    """Two searches in one dimension each. ``points`` are the sizes of their first grids."""
    scenario = echo.scenario
    if scenario.link == "downlink" and scenario.assist_antennas < 2:
        raise InputError("the downlink's MUSIC search needs at least 2 assist_antennas")
    if scenario.link == "uplink" and echo.mixing.shape[-1] < 3:
        raise InputError("the uplink's MUSIC searches need at least 3 rf_chains")
    stages = _downlink if scenario.link == "downlink" else _uplink
    return stages(echo, region, points or region.points(scenario))


def grid_peak(likelihood: Likelihood, region: Region) -> tuple[Tensor, Tensor]:
    """The most likely (θ, r), each (trials,), on a coarse grid in two dimensions."""
    lobes, like = region.lobes(likelihood.echo.scenario), likelihood.energy
    sines = grid_over(region.sines, math.ceil(GRID_POINTS[0] * lobes[0]) + 2, like)
    nearness = grid_over(region.nearness, math.ceil(GRID_POINTS[1] * lobes[1]) + 2, like)
    angles, distances = (grid.flatten()[None] for grid in torch.meshgrid(sines.asin(), 1 / nearness, indexing="ij"))
    parts = chunks(angles.shape[1], max(1, GRID_VALUES // (len(like) * max(likelihood.echo.mixing.shape[1:]))))
    best = torch.cat([likelihood.explained(angles[:, part], distances[:, part]) for part in parts], 1).argmax(1)
    return angles[0, best], distances[0, best]


def ascend(likelihood: Likelihood, region: Region, angle: Tensor, distance: Tensor) -> Tensor:
    """(θ, r, explained share), each (trials,), at the local maximum. No step lowers the likelihood."""
    lengths = angle.new_tensor([0, 1, 0.4, 0.1, 0.02])
    for _ in range(SCORING_STEPS):
        step = likelihood.scoring_step(angle, distance)
        angles = (angle[:, None] + lengths * step[:, :1]).clamp(*region.angles)
        distances = 1 / (1 / distance[:, None] - lengths * step[:, 1:] / distance[:, None] ** 2).clamp(*region.nearness)
        value, best = likelihood.explained(angles, distances).max(1, keepdim=True)
        angle, distance = angles.gather(1, best)[:, 0], distances.gather(1, best)[:, 0]
        if not (best.bool() & (step[:, 1:].abs() > 1e-8 * distance[:, None])).any():
            break
    return torch.stack([angle, distance, value[:, 0]])


def joint(echo: Echo, region: Region, points: tuple[int, int] | None = None) -> Estimate:
    """Maximum likelihood near the two-stage estimate.

    The downlink's first angle comes from the small array alone, and its error can favour a wrong range. So
    the downlink also climbs from a few evenly spread ranges.
    """
    first, likelihood = two_stage(echo, region, points), Likelihood.of(echo)
    starts = [first.distance]
    if echo.scenario.link == "downlink":
        spread = grid_over(region.nearness, RANGE_STARTS + 2, first.angle)[1:-1]
        starts += [(1 / near).expand_as(first.angle) for near in spread]
    peaks = torch.stack([ascend(likelihood, region, first.angle, start) for start in starts])
    angle, distance, _ = peaks.gather(0, peaks[:, 2:].argmax(0, keepdim=True).expand(1, 3, -1))[0]
    return replace(first, angle=angle, distance=distance)


ESTIMATORS: dict[Estimator, Callable[[Echo, Region], Estimate]] = {"two-stage": two_stage, "joint": joint}
