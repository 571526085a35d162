"""The one echo of every system. At subcarrier m and time t, a target that moves in a straight line gives

    G(m, t) = β_s · exp(−2j(k_m·r(t) − k_c·r(0))) · a_m(t) · b_m(t)ᵀ

where b is the assisting array's planar response, or a again if the system is monostatic. The scalar factor goes
into a. A state is a target's unknowns: θ, r, and then any φ and velocity, at the block's middle t = 0.

States of shape (G, ..., U) give each side as (G, M, T, ..., N), for M subcarriers and T times.
"""

import math

import torch
from torch import Tensor

from ispac.batch import identity
from ispac.physics.arrays import advance, axes_at, phasor, wavenumbers
from ispac.scenario import Scenario
from ispac.scenario.keys import SPEED_OF_LIGHT

STEP = 1e-30  # of a complex step, whose derivatives have no truncation error at any such size

Sides = tuple[Tensor, Tensor]  # on the main array, and on the other side


def echo_extras(scenario: Scenario) -> list[str]:
    """What the echo has beyond one target at rest, in the plane and on one carrier."""
    extras = {
        "several targets": scenario.targets > 1,
        "target_elevation_deg": scenario.dimensions > 2,
        "subcarriers": scenario.subcarriers > 1,
        "target_velocity_mps": scenario.moves,
    }
    return [name for name, used in extras.items() if used]


def snapshot_times(scenario: Scenario, like: Tensor, snapshots: int | None = None) -> Tensor:
    """In seconds. One time stands for all snapshots of a target at rest."""
    count = (snapshots or scenario.snapshots) if scenario.moves else 1
    steps = torch.arange(count, dtype=torch.float64, device=like.device)
    return (steps - (count - 1) / 2) * scenario.snapshot_us * 1e-6


def delay_period(scenario: Scenario) -> float:
    """The step in range after which every subcarrier's phase repeats. A single carrier has none."""
    spacing = (scenario.bandwidth_mhz or 0) * 1e6 / scenario.grid_size
    return SPEED_OF_LIGHT / (2 * spacing) if scenario.subcarriers > 1 else math.inf


def velocity_period(scenario: Scenario) -> float:
    """The same in radial velocity, for the snapshots' phases."""
    return scenario.wavelength / (2 * scenario.snapshot_us * 1e-6)


def _lengths(scenario: Scenario, states: Tensor, times: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Each side's advance, r(t) − r(0) and r(0), in metres and of shape (G, T, ..., ·)."""
    states, size = states[:, None], scenario.dimensions
    axes, start = axes_at(states[..., :size]), states[..., 1:2]
    direction, distance = axes[..., 0, :], start
    if scenario.moves:
        velocity = (states[..., size:, None] * axes[..., :size, :]).sum(-2)
        place = start * direction + times.view(-1, *[1] * (states.ndim - 2)) * velocity
        distance = (place * place).sum(-1, keepdim=True).sqrt()
        direction = place / distance
    main = advance(scenario.main_array, direction, distance, scenario.target_wavefront)
    other = main if scenario.echo_receiver == "main" else advance(scenario.assist_array, direction, distance, "planar")
    return main, other, distance - start, start


def _phases(scenario: Scenario, lengths: tuple[Tensor, ...], mirrored: bool) -> Sides:
    """They are linear in the ``lengths``, so this serves their derivatives too."""
    main, other, travelled, start = (length[:, None] for length in lengths)
    if mirrored:
        main, other = (-main, other) if scenario.link == "downlink" else (main, -other)
    numbers = wavenumbers(scenario, main).view(-1, *[1] * (main.ndim - 2))
    delay = 2 * (numbers * travelled + (numbers - scenario.wavenumber) * start)
    return torch.addcmul(-delay, numbers, main), numbers * other


def responses(scenario: Scenario, states: Tensor, times: Tensor, mirrored: bool = False) -> Sides:
    """Both factors of G/β_s. A ``mirrored`` source conjugates the response of the array that sends."""
    main, other = _phases(scenario, _lengths(scenario, states, times), mirrored)
    return phasor(main), phasor(other)


def slopes(scenario: Scenario, states: Tensor, times: Tensor, mirrored: bool = False) -> Sides:
    """The derivatives (G, M, T, ..., U, N) of their phases by each unknown: ∂a = j·slope·a."""
    stepped = states[..., None, :] + 1j * STEP * identity(states)
    return _phases(scenario, tuple(part.imag / STEP for part in _lengths(scenario, stepped, times)), mirrored)


def as_rows(response: Tensor, slope: Tensor) -> Tensor:
    """For n targets (..., n, N): the rows (..., R, N) of all responses, then their derivatives by each unknown."""
    return torch.cat([response, (1j * response[..., None, :] * slope).transpose(-3, -2).flatten(-3, -2)], -2)


def by_target(rows: Tensor, targets: int, axis: int) -> Tensor:
    """With derivatives along ``axis`` in the order of ``as_rows``, put in the order θ₁, r₁, …, θ₂, …"""
    axis %= rows.ndim
    return rows.unflatten(axis, (-1, targets)).transpose(axis, axis + 1).flatten(axis, axis + 1)


def product_rule(main: Tensor, other: Tensor, targets: int) -> Tensor:
    """The Gram matrix (R, R, ...) of the echoes and their derivatives, from those of each side's rows.

    The derivative of a ⊗ b is ∂a ⊗ b + a ⊗ ∂b. For the echoes themselves the same sum gives twice them, which no
    bound notices, since β_s is unknown.
    """
    one, two = (gram.unflatten(1, (-1, targets)).unflatten(0, (-1, targets)) for gram in (main, other))
    both = torch.addcmul(one * two[:1, :, :1], one[:1, :, :1], two)
    both = torch.addcmul(torch.addcmul(both, one[:, :, :1], two[:1]), one[:1], two[:, :, :1])
    return both.flatten(2, 3).flatten(0, 1)


def product_slope(by_product: Tensor, other: Tensor, targets: int) -> Tensor:
    """Carries the factors of Σ by_product·d(product_rule) over to one side, given the ``other``."""
    by, two = (gram.unflatten(1, (-1, targets)).unflatten(0, (-1, targets)) for gram in (by_product, other))
    slope = by * two[:1, :, :1]
    slope[:, :, 0] += (by * two[:1]).sum(2)
    slope[0] += (by * two[:, :, :1]).sum(0)
    slope[0, :, 0] += (by * two).sum((0, 2))
    return slope.flatten(2, 3).flatten(0, 1)
