"""Analog phases (B, N_a) to start an optimiser from, none of them learned."""

import math

import numpy as np
import torch
from torch import Tensor

from ispac.batch import abs2, diagonal
from ispac.optimize.problem import Problem, combine, spread
from ispac.optimize.sensing.point import RANGE_BEAM, TARGET
from ispac.physics.arrays import phasor


def random_phases(problem: Problem, seed: int, attempt: int = 0) -> Tensor:
    """Uniform phases. They depend on the seed and on the draw's own channels, not on its place in a batch."""
    antennas = problem.rows.shape[-1]
    marks = (problem.rows[:, 0, -1].angle().nan_to_num(0) * 1e6).abs().long().tolist()
    rows = [np.random.default_rng([seed, attempt, mark]).uniform(-math.pi, math.pi, antennas) for mark in marks]
    return torch.from_numpy(np.array(rows).reshape(-1, antennas)).to(problem.rows.device)


def focus_phases(problem: Problem) -> Tensor:
    """Every sub-array focused on the target."""
    return -problem.rows[:, problem.users + TARGET].angle()


def unit_rows(problem: Problem) -> tuple[Tensor, Tensor]:
    """The rows scaled to unit length, and each user's SNR (B, K) behind a matched full array."""
    gains = abs2(problem.rows).sum(-1).clamp(min=1e-30)
    return problem.rows * gains.rsqrt()[..., None], gains[:, : problem.users]


def range_beam_phases(problem: Problem) -> Tensor:
    """The phases that are best for ranging when there are no users."""
    return -problem.rows[:, problem.users + RANGE_BEAM].angle()


def fixed_point_phases(problem: Problem, start: Tensor | None = None, steps: int = 16) -> Tensor:
    """Lower Σ dᵢ·[(EEᴴ)⁻¹]ᵢᵢ, the power that zero-forcing beams would need, by damped fixed-point steps.

    Downlink: a user's d is its SINR target over its SNR, and the range beam takes the power that is left.
    Uplink: a user's d grows while it misses its target, and the range beam need not avoid the users.
    """
    rows, snr = unit_rows(problem)
    users, beams = slice(problem.users), slice(problem.users + RANGE_BEAM, None)
    demand, prices = problem.min_sinr / snr, torch.full_like(snr, 0.03)
    share = torch.full_like(problem.unit[:, None], problem.min_share)
    ridge = torch.diag_embed(torch.nn.functional.pad((1 / snr).clamp(1e-6, 1), (0, problem.sensing.size), value=0.02))
    weights = phasor(range_beam_phases(problem) if start is None else start)
    for _ in range(steps):
        effective = combine(rows, weights, problem.rf_chains)
        inverse = torch.linalg.inv_ex(effective @ effective.mH + ridge).inverse
        user_cost, beam_cost = diagonal(inverse)[:, users], diagonal(inverse)[:, beams]
        if problem.link == "downlink":
            spare = (1 - (demand * user_cost).sum(-1, keepdim=True)).clamp(min=0.05)
            amounts = torch.cat([demand, share, spare * problem.point.weights / beam_cost], 1)
            pull = (inverse * amounts[:, None]) @ inverse @ effective
        else:
            prices = (prices * (1.1 * demand * user_cost).clamp(0.5, 2)).clamp(max=10)
            pull = (inverse[..., users] * (prices / user_cost)[:, None]) @ inverse[:, users] @ effective
            pull[:, beams] += problem.point.weights[..., None] * effective[:, beams]
        weights = torch.sgn(weights + 0.9 * torch.sgn(spread(rows, pull)))
    return weights.angle()
