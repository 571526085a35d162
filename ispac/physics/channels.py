"""User channels and the target's echo gain, under the NYC path-loss laws measured at 28 GHz."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ispac.physics.arrays import main_response, other_response, phasor
from ispac.scenario import Scenario

MEASURED_GHZ = 28.0


def _by_carrier(scenario: Scenario) -> float:
    """The factor on every law: free space loses 20·log₁₀ of the carrier."""
    return (MEASURED_GHZ / scenario.carrier_ghz) ** 2 if scenario.path_loss == "carrier" else 1.0


def los_gain(scenario: Scenario, distance: Tensor) -> Tensor:
    """Power gain of 61.4 + 20·log₁₀(r) dB of loss."""
    return 10**-6.14 * _by_carrier(scenario) * distance**-2.0


def nlos_gain(scenario: Scenario, distance: Tensor) -> Tensor:
    """Power gain of 72 + 29.2·log₁₀(r) dB of loss."""
    return 10**-7.2 * _by_carrier(scenario) * distance**-2.92


def echo_gain(scenario: Scenario, distance: Tensor) -> Tensor:
    """|β_s|² of a target at ``distance``."""
    if scenario.sensing_snr_db is not None:
        gain = 10 ** (scenario.sensing_snr_db / 10) * scenario.noise_power / scenario.bs_power
        return torch.full_like(distance, gain)
    return los_gain(scenario, 2 * distance) if scenario.echo_loss == "round-trip" else los_gain(scenario, distance) ** 2


def reflections(scenario: Scenario, distance: Tensor) -> Tensor:
    """The complex β_s of targets at ``distance`` (..., n)."""
    return echo_gain(scenario, distance).sqrt() * phasor(distance.new_tensor(scenario.target_phase_deg).deg2rad())


def sensing_channel(scenario: Scenario, angle: Tensor, distance: Tensor, reflection: Tensor) -> Tensor:
    """G = β_s·a·bᵀ, or β_s·a·aᵀ if monostatic, of shape (..., N_a, N_b), where ``reflection`` is the complex β_s."""
    main = main_response(scenario, angle, distance, scenario.target_wavefront)
    return (reflection[..., None] * main)[..., None] * other_response(scenario, angle, distance)[..., None, :]


def draw_paths(scenario: Scenario, draws: Sequence[int], seed: int) -> Tensor:
    """(angle, distance) of each user and then of its scatterers, shape (B, K, 1 + L, 2).

    Each user of each draw has a random stream of its own. So a draw is the same in any batch, and keeps its
    geometry when the array, the wavefront or the number of users or scatterers changes.
    """
    low, high = zip(map(math.radians, scenario.user_angle_deg), scenario.user_range_m, strict=True)
    paths = np.empty((len(draws), scenario.users, 1 + scenario.scatterers, 2))
    for row, draw in enumerate(draws):
        for user in range(scenario.users):
            stream = np.random.default_rng([seed, draw, user])
            paths[row, user] = stream.uniform(low, high, paths.shape[2:])
    return torch.from_numpy(paths)


def user_channels(scenario: Scenario, paths: Tensor) -> Tensor:
    """h_k as rows (B, K, N_a), path loss included, from ``paths`` as ``draw_paths`` gives them."""
    angle, distance = paths.unbind(-1)
    place = distance * phasor(angle)
    length = distance[..., 1:] + (place[..., 1:] - place[..., :1]).abs()
    gain = torch.cat(
        [los_gain(scenario, distance[..., :1]), nlos_gain(scenario, length) / max(length.shape[-1], 1)], -1
    )
    amplitude = gain.sqrt() * phasor(-scenario.wavenumber * torch.cat([distance[..., :1], length], -1))
    terms = (
        amplitude[..., path, None]
        * main_response(scenario, angle[..., path], distance[..., path], scenario.user_wavefront)
        for path in range(angle.shape[-1])
    )
    return sum(terms, next(terms))
