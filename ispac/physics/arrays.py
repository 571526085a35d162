"""Array responses.

A place is (θ, r) or (θ, r, φ), in radians and metres. It lies at r·u, for u = (cosφ·cosθ, cosφ·sinθ, sinφ). A
response is exp(jk·advance), where an antenna's advance is how much nearer the source is to it than to the origin.
"""

import math

import torch
from torch import Tensor

from ispac.scenario import Scenario
from ispac.scenario.geometry import Array
from ispac.scenario.keys import Wavefront


def phasor(phase: Tensor) -> Tensor:
    return torch.complex(phase.cos(), phase.sin())


def axes_at(places: Tensor) -> Tensor:
    """Unit vectors as rows (..., 3, 3): u, and those toward a greater θ and a greater φ."""
    angle, elevation = places[..., 0], places[..., 2:3].sum(-1)
    cos, sin, level, up = angle.cos(), angle.sin(), elevation.cos(), elevation.sin()
    entries = [level * cos, level * sin, up, -sin, cos, 0 * cos, -up * cos, -up * sin, level]
    return torch.stack(entries, -1).unflatten(-1, (3, 3))


def cartesian(places: Tensor) -> Tensor:
    return places[..., 1:2] * axes_at(places)[..., 0, :]


def polar(points: Tensor) -> Tensor:
    """(θ, r, φ) of (x, y, z)."""
    x, y, z = points.unbind(-1)
    return torch.stack([y.atan2(x), points.norm(dim=-1), z.atan2(x.hypot(y))], -1)


def advance(array: Array, direction: Tensor, distance: Tensor, wavefront: Wavefront) -> Tensor:
    """(..., N) in metres, for u (..., 3) and r (..., 1): exact, or expanded to first or second order."""
    positions = direction.new_tensor(array.positions)
    along, square = direction @ positions.mT, positions.square().sum(-1)
    if wavefront == "fresnel":
        return torch.addcmul(along, torch.addcmul(-square, along, along), 0.5 / distance)
    if wavefront == "spherical":  # written so that nothing cancels at large r
        nearer = 2 * distance * along - square
        return nearer / (distance + (distance * distance - nearer).sqrt())
    return along


def steering(array: Array, places: Tensor, wavefront: Wavefront, wavenumber: Tensor | float) -> Tensor:
    return phasor(wavenumber * advance(array, axes_at(places)[..., 0, :], places[..., 1:2], wavefront))


def main_response(scenario: Scenario, places: Tensor, wavefront: Wavefront | None = None) -> Tensor:
    """a (..., N_a) at the carrier, by default with the target's wavefront."""
    return steering(scenario.main_array, places, wavefront or scenario.target_wavefront, scenario.wavenumber)


def wavenumbers(scenario: Scenario, like: Tensor) -> Tensor:
    """k_m (M,)."""
    return scenario.wavenumber * torch.tensor(scenario.frequencies / (scenario.carrier_ghz * 1e9), device=like.device)


def nearest_on_grid(phases: Tensor, bits: int | None) -> Tensor:
    if bits is None:
        return phases
    step = 2 * math.pi / 2**bits
    return (phases / step).round() * step
