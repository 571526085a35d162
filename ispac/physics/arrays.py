"""Array responses and the analog network.

Antenna n = 0 … N−1 sits at x = n·d along the array. Angles are radians from broadside, positive toward
larger x, and distances are metres from x = 0, where the response is 1. With origin = "centre" the main array
moves by half its aperture, so that its centre is there.
"""

import math

import torch
from torch import Tensor

from ispac.scenario import Scenario, Wavefront


def _positions(count: int, spacing: float, like: Tensor) -> Tensor:
    return torch.arange(count, dtype=torch.float64, device=like.device) * spacing


def main_positions(scenario: Scenario, like: Tensor) -> Tensor:
    return _positions(scenario.main_antennas, scenario.spacing, like) - scenario.aperture_m / 2 * (
        scenario.origin == "centre"
    )


def phasor(phase: Tensor) -> Tensor:
    return torch.complex(phase.cos(), phase.sin())


def main_response(scenario: Scenario, angle: Tensor, distance: Tensor, wavefront: Wavefront) -> Tensor:
    """a(θ, r) = exp(−jk(r_n − r)), shape (..., N_a), with r_n exact or expanded to first or second order."""
    x = main_positions(scenario, angle)
    angle, r = angle[..., None], distance[..., None]
    advance = x * angle.sin()
    if wavefront == "fresnel":
        advance = advance - (x * angle.cos()) ** 2 / (2 * r)
    elif wavefront == "spherical":
        # r − r_n, written so that nothing cancels at large r.
        advance = (2 * r * advance - x**2) / (r + torch.hypot(r - advance, x * angle.cos()))
    return phasor(scenario.wavenumber * advance)


def main_slopes(scenario: Scenario, angle: Tensor, distance: Tensor) -> Tensor:
    """Derivatives of the target response's phase by (θ, r), shape (..., N_a, 2): ∂a = j·slope·a."""
    x = main_positions(scenario, angle)
    r, along, across = distance[..., None], x * angle[..., None].sin(), x * angle[..., None].cos()
    if scenario.target_wavefront == "fresnel":
        slopes = across * (1 + along / r), across**2 / (2 * r**2)
    else:
        path = torch.hypot(r - along, across)
        slopes = r * across / path, across**2 / (path * (path + r - along))
    return scenario.wavenumber * torch.stack(slopes, -1)


def assist_response(scenario: Scenario, angle: Tensor) -> Tensor:
    """b(θ) of the half-wavelength assisting array, shape (..., N_b)."""
    return phasor(_positions(scenario.assist_antennas, math.pi, angle) * angle[..., None].sin())


def assist_slope(scenario: Scenario, angle: Tensor) -> Tensor:
    """Derivative of b's phase by θ, shape (..., N_b)."""
    return _positions(scenario.assist_antennas, math.pi, angle) * angle[..., None].cos()


def other_response(scenario: Scenario, angle: Tensor, distance: Tensor) -> Tensor:
    """The second factor of the sensing channel: b, or a again if the system is monostatic."""
    if scenario.echo_receiver == "main":
        return main_response(scenario, angle, distance, scenario.target_wavefront)
    return assist_response(scenario, angle)


def other_slopes(scenario: Scenario, angle: Tensor, distance: Tensor) -> Tensor:
    """As ``main_slopes``, for that factor."""
    if scenario.echo_receiver == "main":
        return main_slopes(scenario, angle, distance)
    return torch.nn.functional.pad(assist_slope(scenario, angle)[..., None], (0, 1))


def analog_matrix(phases: Tensor, rf_chains: int) -> Tensor:
    """F (B, N_a, N_RF) with unit columns: block-diagonal from phases (B, N_a), and full from (B, N_a, N_RF)."""
    if phases.ndim == 3:
        return phasor(phases) / math.sqrt(phases.shape[1])
    count, antennas = phases.shape
    size = antennas // rf_chains
    chain = (torch.arange(antennas, device=phases.device) // size).expand(count, -1)
    weights = phasor(phases) / math.sqrt(size)
    return weights.new_zeros(count, antennas, rf_chains).scatter(2, chain[..., None], weights[..., None])


def analog_phases(analog: Tensor, scenario: Scenario) -> Tensor:
    """The inverse of ``analog_matrix``."""
    return (analog.sum(-1) if scenario.connection == "sub" else analog).angle()


def nearest_on_grid(phases: Tensor, bits: int | None) -> Tensor:
    if bits is None:
        return phases
    step = 2 * math.pi / 2**bits
    return (phases / step).round() * step
