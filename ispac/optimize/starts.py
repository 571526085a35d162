"""Analog phases (B, phases) to start an optimiser from, none of them learned."""

import math

import numpy as np
import torch
from torch import Tensor

from ispac.batch import abs2, diagonal
from ispac.optimize.sensing.point import RANGE_BEAM, TARGET
from ispac.optimize.system import ReducedSystem
from ispac.physics.arrays import phasor
from ispac.physics.front_ends.subarrays import combine, spread

STEPS = 16  # of the fixed-point iteration
DAMPING = 0.9  # under 1, so that a phase whose field points the other way does not flip back and forth
SENSING_RIDGE = 0.02  # lets a sensing row that hardly fits leak into the others
FIRST_MULTIPLIER, MOST_MULTIPLIER = 0.03, 10.0  # of an uplink user, beside a sensing weight of 1
ROOM = 1.1  # the factor on the SINR targets that a start aims at, so that something is left for the target
LEAST_SPARE = 0.05  # of a downlink's power, that counts as left for sensing however much the users need
JITTER = 0.02  # radians; keeps the columns of a full F apart, and off the saddles that real-valued rows make


def mixing(rows: int, columns: int, like: Tensor) -> Tensor:
    """A fixed matrix of phasors without any symmetry."""
    return phasor(torch.from_numpy(np.random.default_rng(0).uniform(-math.pi, math.pi, (rows, columns)))).to(
        like.device
    )


def random_phases(system: ReducedSystem, seed: int, attempt: Tensor | int = 0) -> Tensor:
    """Uniform phases. They depend on the seed and on the draw's own channels, not on its place in a batch."""
    count = system.phase_count
    marks = (system.rows[:, 0, -1].angle().nan_to_num(0) * 1e6).abs().long().tolist()
    each = zip((0 * system.index + attempt).tolist(), marks, strict=True)
    rows = [np.random.default_rng([seed, *own]).uniform(-math.pi, math.pi, count) for own in each]
    return torch.from_numpy(np.array(rows).reshape(-1, count)).to(system.rows.device)


def _spanning_phases(system: ReducedSystem, rows: Tensor) -> Tensor:
    """A full F whose columns follow the first ``rows``.

    Any vector is a scaled sum of two unit-modulus ones, so rows get two columns each while there are spare ones.
    """
    chains, rows = system.rf_chains, rows[:, : system.rf_chains]
    split = torch.arange(rows.shape[1], device=rows.device) >= 2 * rows.shape[1] - chains
    opening = (0.9 * rows.abs() / rows.abs().amax(-1, keepdim=True).clamp(min=1e-300)).acos() * split[:, None]
    columns = torch.cat([opening - rows.angle(), (-opening - rows.angle())[:, split]], 1).mT
    phases = mixing(rows.shape[-1], chains, rows).angle().repeat(len(rows), 1, 1)
    phases[..., : columns.shape[-1]] *= JITTER / math.pi
    phases[..., : columns.shape[-1]] += columns
    return phases.flatten(1)


def _middle(system: ReducedSystem) -> tuple[Tensor, Tensor]:
    """The middle subcarrier's user rows, and its sensing rows with the most important first."""
    rows, importance = (
        system.by_subcarrier(part)[:, system.subcarriers // 2] for part in (system.rows, system.sensing.importance)
    )
    order = importance.argsort(dim=1, descending=True)
    return rows[:, : system.users], rows[:, system.users :].take_along_dim(order[..., None], 1)


def focus_phases(system: ReducedSystem) -> Tensor:
    """Every sub-array focused on a point target, and else along the most important sensing rows."""
    if not system.has_subarrays:
        return _spanning_phases(system, torch.cat(_middle(system)[::-1], 1))
    return -system.rows[:, system.users + TARGET].angle() if system.is_point else sensing_phases(system)


def unit_rows(system: ReducedSystem) -> Tensor:
    return system.rows * abs2(system.rows).sum(-1, keepdim=True).clamp(min=1e-30).rsqrt()


def sensing_phases(system: ReducedSystem) -> Tensor:
    """For sub-arrays: the phases that pass the most of the important sensing rows, whatever the users."""
    if system.is_point:
        return -system.rows[:, system.users + RANGE_BEAM].angle()
    if len(system) > len(system.sensing.illumination):  # the draws share their targets
        return sensing_phases(system[:1]).repeat(len(system), 1)
    rows, weights = system.without_users().rows, torch.sgn(_middle(system)[1][:, 0].conj())
    for _ in range(STEPS):
        weights = torch.sgn(
            spread(rows, system.sensing.importance[..., None] * combine(rows, weights, system.rf_chains))
        )
    return weights.angle()


def analog_gain(system: ReducedSystem) -> Tensor:
    """(B,): about the share of a fully digital array's information that the hybrid one can keep."""
    if not system.has_subarrays or (system.is_point and system.point.monostatic):
        return torch.ones_like(system.unit)
    passed = abs2(system.without_users().effective(sensing_phases(system))).sum(-1)
    return (
        passed[:, RANGE_BEAM] if system.is_point else (passed * system.sensing.importance).sum(-1) / system.subcarriers
    )


def _downlink_slope(system: ReducedSystem, effective: Tensor, inverse: Tensor, demand: Tensor) -> Tensor:
    """Minus the derivative by E* of the power of zero-forcing beams, of which sensing gets what the users leave."""
    users, importance = system.users, system.sensing.importance.view(len(effective), -1) * system.senses
    beam_power = diagonal(inverse)
    spare = (1 - (demand * beam_power[:, :users]).sum(-1, keepdim=True)).clamp(min=LEAST_SPARE)
    if not system.is_point:
        by_users = (inverse * demand[:, None]) @ inverse @ effective[:, :users]
        return torch.cat([by_users, (importance * spare)[..., None] * effective[:, users:]], 1)
    wanted = spare * importance / beam_power[:, users:]
    wanted[:, TARGET] += system.min_share
    return (inverse * torch.cat([demand, wanted], 1)[:, None]) @ inverse @ effective


def _uplink_slope(system: ReducedSystem, effective: Tensor, inverse: Tensor, multipliers: Tensor) -> Tensor:
    """The same for the logs of the users' errors under these ``multipliers``, less the gain on the sensing rows."""
    users, importance = system.users, system.sensing.importance.view(len(effective), -1) * system.senses
    inverted, slope = inverse.shape[1], torch.zeros_like(effective)
    weights = multipliers / diagonal(inverse)[:, :users]
    slope[:, :inverted] = (inverse[..., :users] * weights[:, None]) @ inverse[:, :users] @ effective[:, :inverted]
    slope[:, users:] += importance[..., None] * effective[:, users:]
    return slope


def fixed_point_phases(system: ReducedSystem, start: Tensor | None = None) -> Tensor:
    """Lower Σ dᵢ·[(EEᴴ)⁻¹]ᵢᵢ, the power that zero-forcing beams would need, by damped fixed-point steps.

    Each step turns every phase toward its field, which is the sum over the subcarriers of that power's slope.
    On the downlink a user's d is its SINR target over its SNR. On the uplink it grows while the user misses its target.
    A full F needs no iteration: it spans the users and the most important sensing rows.
    """
    if not system.has_subarrays:
        return _spanning_phases(system, torch.cat(_middle(system), 1)) if start is None else start
    rows, snr = unit_rows(system), system.snr.flatten(0, 1).clamp(min=1e-30)
    demand = system.min_sinr.repeat_interleave(system.subcarriers, 0) / snr
    ridge = torch.diag_embed(torch.nn.functional.pad((1 / snr).clamp(1e-6, 1), (0, system.size), value=SENSING_RIDGE))
    # Many sensing rows need not be told apart, so only a point's take part in the inverse.
    inverted = slice(None if system.is_point else system.users)
    weights = phasor(sensing_phases(system) if start is None else start)
    multipliers = torch.full_like(snr, FIRST_MULTIPLIER)
    for _ in range(STEPS):
        effective = combine(rows, weights, system.rf_chains).view(len(snr), -1, system.rf_chains)
        inverse = torch.linalg.inv_ex((effective @ effective.mH + ridge)[:, inverted, inverted]).inverse
        if system.link.combines:
            shortfall = ROOM * demand * diagonal(inverse)[:, : system.users]  # about γ/SINR
            multipliers = (multipliers * shortfall.clamp(0.5, 2)).clamp(max=MOST_MULTIPLIER)
            slope = _uplink_slope(system, effective, inverse, multipliers)
        else:
            slope = _downlink_slope(system, effective, inverse, demand)
        field = spread(rows, slope.view(len(rows), -1, system.rf_chains))
        weights = torch.sgn(weights + DAMPING * torch.sgn(field))
    return weights.angle()
