"""User channels and the target's echo gain, under the NYC path-loss laws measured at 28 GHz."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ispac.physics.arrays import advance, axes_at, cartesian, phasor, wavenumbers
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


def draw_paths(scenario: Scenario, draws: Sequence[int], seed: int) -> Tensor:
    """(angle, distance) of each user and then of its scatterers, shape (B, K, 1 + L, 2), or 3 with elevations.

    Each user of each draw has a random stream of its own. So a draw is the same in any batch, and keeps its
    geometry when the array, the wavefront or the number of users or scatterers changes.
    """
    limits = np.radians(scenario.user_angle_deg), scenario.user_range_m, scenario.user_elevation_deg
    raised = any(scenario.user_elevation_deg)
    paths = np.empty((len(draws), scenario.users, 1 + scenario.scatterers, 2 + raised))
    for row, draw in enumerate(draws):
        for user, own in enumerate(paths[row]):
            own[:, :2] = np.random.default_rng([seed, draw, user]).random((len(own), 2))
            if raised:
                own[:, 2] = np.random.default_rng([seed, draw, user, 1]).random(len(own))
    low, high = np.array(limits[: 2 + raised]).T
    paths = low + (high - low) * paths
    paths[..., 2:] = np.radians(paths[..., 2:])
    return torch.from_numpy(paths)


def user_channels(scenario: Scenario, paths: Tensor) -> Tensor:
    """h_k as rows (B, K, N_a), or (B, M, K, N_a) in a band, from ``paths`` as ``draw_paths`` gives them.

    Each path has its own delay, and the carrier's loss.
    """
    distance, place = paths[..., 1], cartesian(paths)
    length = distance + (place - place[..., :1, :]).norm(dim=-1)
    scattered = nlos_gain(scenario, length[..., 1:]) / max(length.shape[-1] - 1, 1)
    amplitude = torch.cat([los_gain(scenario, distance[..., :1]), scattered], -1).sqrt()
    direction, numbers = axes_at(paths)[..., 0, :], wavenumbers(scenario, paths)[:, None]

    def term(path: int) -> Tensor:
        ahead = advance(
            scenario.main_array, direction[..., path, :], distance[..., path, None], scenario.user_wavefront
        )
        gain = amplitude[:, None, :, path] * phasor(-numbers * length[:, None, :, path])
        return gain[..., None] * phasor(numbers[..., None] * ahead[:, None])

    return sum(map(term, range(1, paths.shape[2])), term(0)).squeeze(1)
