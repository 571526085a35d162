"""The paper's estimator for a line array: two searches in one dimension each."""

import torch
from torch import Tensor

from ispac.batch import abs2, identity
from ispac.errors import InputError
from ispac.physics.arrays import main_response, phasor, steering
from ispac.physics.echo import echo_extras
from ispac.positioning.echo import Echo, Likelihood
from ispac.positioning.search import MOST_SINE, Estimate, Region, Spectrum, climb, grid_over
from ispac.scenario import Scenario

SUBSPACE_LOSS = 1e-4  # singular values of d(φ) under this share of the largest are dropped
SPHERICAL_ROUNDS = 2


def _places(angle: Tensor, distance: Tensor) -> Tensor:
    return torch.stack(torch.broadcast_tensors(angle, distance), -1)


def _share(model: Tensor, signal: Tensor) -> Tensor:
    """The normalised MUSIC spectrum: the share of each ``model`` row (…, S, n) along ``signal`` (trials, n)."""
    along = signal.conj() @ model.mT if model.ndim == 2 else (model @ signal.conj()[..., None])[..., 0]
    return abs2(along) / abs2(model).sum(-1).clamp(min=1e-300)


def _on_assisting_array(echo: Echo, signal: Tensor, region: Region, points: list[int]) -> Estimate:
    """MUSIC on the assisting array for the angle, then maximum likelihood for the range."""
    scenario, likelihood = echo.scenario, Likelihood.of(echo)
    sines, nearness = (grid_over(region.sines, points[0], signal), grid_over(region.nearness, points[1], signal))

    def by_sine(sine: Tensor) -> Tensor:
        places = _places(sine.clamp(-1, 1).asin(), sine.new_ones(1))
        return _share(steering(scenario.assist_array, places, "planar", scenario.wavenumber), signal)

    in_angle = by_sine(sines)
    angle = climb(by_sine, sines, in_angle).asin()[:, None]

    def by_nearness(near: Tensor) -> Tensor:
        return likelihood.explained(_places(angle, 1 / near))

    in_range = by_nearness(nearness[None])
    distance = 1 / climb(by_nearness, nearness, in_range)
    spectra = [Spectrum(0, sines.asin(), in_angle), Spectrum(1, 1 / nearness, in_range)]
    return Estimate(_places(angle, distance[:, None]), lambda: spectra)


def _curvature_subspace(scenario: Scenario, chains: int, region: Region, x: Tensor) -> Tensor:
    """Rows (rank, N_a) that span d(φ) = exp(−jk·x²·cos²θ/2r) over the region, for x from the array's centre."""
    low, high = region.sines
    widest = 1.0 if low < 0 < high else 1 - min(low**2, high**2)
    bends = grid_over(((1 - max(low**2, high**2)) / region.ranges[1], widest / region.ranges[0]), 64, x)
    _, values, rows = torch.linalg.svd(phasor(-scenario.wavenumber * bends[:, None] * x**2 / 2), False)
    return rows[: min(int((values > SUBSPACE_LOSS * values[0]).sum()), max(1, chains // 2))]


def _on_main_array(echo: Echo, signal: Tensor, region: Region, points: list[int]) -> Estimate:
    """MUSIC for the direction seen from the array's centre, whatever the curvature; then MUSIC for the range."""
    scenario = echo.scenario
    mixing = identity(signal) if scenario.echo_receiver == "main" else echo.mixing[0, 0]
    x = grid_over((-scenario.aperture_m / 2, scenario.aperture_m / 2), scenario.main_antennas, signal)
    half = scenario.aperture_m / 2 * (scenario.origin == "first")  # from the origin to the centre
    shapes = _curvature_subspace(scenario, mixing.shape[1], region, x)
    mixed = (shapes.mT[..., None] * mixing[:, None]).flatten(1)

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
        curvature = half * near
        if scenario.target_wavefront == "spherical":
            across = (1 - centred**2).clamp(min=0)
            # Stage one fits a line to the phase, which takes in 3/5 of the cubic term at the array's ends.
            tangent = centred * (1 + 0.3 * curvature**2 * across)
            sine = curvature * across + tangent * (1 - curvature**2 * across).clamp(min=0).sqrt()
        else:
            sine = 2 * (centred + curvature) / (1 + (1 + 4 * curvature * (centred + curvature)).clamp(min=0).sqrt())
        return sine.clamp(-MOST_SINE, MOST_SINE).asin()

    def by_nearness(near: Tensor) -> Tensor:
        return _share(main_response(scenario, _places(angle_at(centred, near), 1 / near)) @ mixing, signal)

    def by_direction(sine: Tensor) -> Tensor:
        return _share(
            main_response(scenario, _places(angle_at(sine, near[:, None]), 1 / near[:, None])) @ mixing, signal
        )

    in_range = by_nearness(nearness[None])
    near = climb(by_nearness, nearness, in_range)
    # The subspace holds no cubic term, which biases stage one close by. So both run again, on the exact response.
    for _ in range(SPHERICAL_ROUNDS if scenario.target_wavefront == "spherical" else 0):
        centred = climb(by_direction, sines, by_direction(sines[None]))[:, None]
        near = climb(by_nearness, nearness, in_range := by_nearness(nearness[None]))
    angle = angle_at(centred, near[:, None])[:, 0].clamp(*region.angles)
    spectra = [
        Spectrum(0, sines.clamp(-1, 1).asin(), in_angle, " from the array's centre"),
        Spectrum(1, 1 / nearness, in_range),
    ]
    return Estimate(_places(angle, 1 / near)[:, None], lambda: spectra)


def beyond_two_stages(scenario: Scenario) -> list[str]:
    shaped = scenario.main_rows > 1 or scenario.main_positions_m is not None
    return echo_extras(scenario) + ["main_rows or main_positions_m"] * shaped


def two_stages(echo: Echo, region: Region) -> Estimate:
    scenario, received = echo.scenario, echo.received[:, 0]
    if scenario.link == "downlink" and scenario.other_antennas < 2:
        raise InputError("the downlink's MUSIC search needs at least 2 assist_antennas")
    if scenario.link == "uplink" and echo.mixing.shape[-1] < 3:
        raise InputError("the uplink's MUSIC searches need at least 3 rf_chains")
    signal = torch.linalg.eigh(received @ received.mH).eigenvectors[..., -1]
    stages = _on_assisting_array if scenario.hears_far_field else _on_main_array
    return stages(echo, signal, region, region.points(scenario))
