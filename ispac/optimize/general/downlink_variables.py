"""The downlink's digital variables, whose meaning `downlink` gives, and their first values.

Those are the textbook precoders and any given design. The first axis D holds each subcarrier of each draw.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ispac.batch import abs2, diagonal, energy, identity, mmse_errors, squared_norm
from ispac.optimize.exact.power_control import beam_powers, virtual_uplink_powers
from ispac.optimize.general.score import Inputs
from ispac.optimize.starts import mixing
from ispac.optimize.system import ReducedSystem
from ispac.physics.goals import LEAST_SINR, may_want_more_sinr

RIDGE = 1e-13  # of GGᴴ, for users with one channel
# A variable that enters as its square could never grow from zero, so every start gives each this share of the power.
SEED = 1e-3
LEAST_ROOM = 0.1  # of the budget, that a start shares out also where the users seem to leave less
STRAY = 0.1  # the interference beside a sensing beam of 1. With none, a probe that only the users hear could not grow.
DUALITY_ROUNDS = 20
LEAST_RATE_GAIN = 0.3  # nats; a smaller gain from leaving one out is one that a descent finds by itself


class DownlinkVariables(NamedTuple):
    interference: Tensor  # U (D, K, r), whose diagonal is ignored
    sensing: Tensor  # X (D, L, r), and under it any X′ (D, N_RF, r)
    rotation: Tensor  # Z (D, r, r)
    surplus: Tensor  # s (D, K)
    unused: Tensor  # u (D, 1)


def column_count(system: ReducedSystem) -> int:
    """r. Optimal covariances have a low rank, and the users' streams carry most of it."""
    probe_beams = 3 + system.size // 4
    if system.problem.reads_antennas:  # which may tell the probe from the streams
        return system.users + min(system.rf_chains, probe_beams)
    return max(system.users + 1, min(system.rf_chains, probe_beams))


def free_rows(system: ReducedSystem) -> int:
    """Those of X′."""
    return system.rf_chains if system.problem.reads_antennas else 0


def zero_forcing_beams(user_rows: Tensor, min_sinr: Tensor) -> Tensor:
    """G⁺ = Gᴴ(GGᴴ + diag ρ)⁻¹ (D, N_RF, K). Row k of G·G⁺ is that of the identity wherever ρ_k is 0.

    So only a user without an SINR target gets a ridge ρ_k, of the noise's size. It may then share another's channel.
    """
    gram = user_rows.bmm(user_rows.mH)
    ridge = RIDGE * diagonal(gram.detach()) + (min_sinr <= LEAST_SINR)
    return user_rows.mH.bmm(torch.linalg.inv_ex(gram + ridge.diag_embed()).inverse)


def _with_columns(matrices: Tensor, count: int) -> Tensor:
    return torch.nn.functional.pad(matrices, (0, count - matrices.shape[-1]))


def from_beams(system: ReducedSystem, warm_beams: Tensor, seed: float = 0.0) -> DownlinkVariables:
    """With the U and the X of the ``warm_beams`` (B, M, K + L, ·), which may have more or fewer columns."""
    count = column_count(system)
    interference, sensing = _with_columns(warm_beams.flatten(0, 1), count).tensor_split([system.users], 1)
    sensing = torch.nn.functional.pad(sensing, (0, 0, 0, free_rows(system)))
    snr = system.snr.flatten(0, 1)
    rotation = sensing.new_zeros(len(sensing), count, count)
    return DownlinkVariables(
        interference,
        sensing,
        rotation,
        seed * may_want_more_sinr(system.problem) * snr.sqrt(),
        snr.new_full((len(snr), 1), seed),
    )


def _minimum_power_gains(inputs: Inputs) -> Tensor:
    """G·W (D, K, K) of the precoders that meet the SINRs with the least power: the virtual uplink's MMSE ones."""
    roots = virtual_uplink_powers(inputs.user_rows, inputs.min_sinr, 2.0, DUALITY_ROUNDS).sqrt()[..., None]
    gains = inputs.user_rows @ (roots * inputs.user_rows).mH @ mmse_errors(roots * inputs.user_rows)
    return gains * beam_powers(abs2(gains), inputs.min_sinr).sqrt()[:, None]


def _regularised_gains(user_rows: Tensor) -> list[Tensor]:
    """G·W of regularised zero forcing at equal powers (Peel, Hochwald and Swindlehurst, 2005), and of a subset's.

    The sum rate has optima that all but drop some users, which no descent finds. So while that raises the rate, the
    second leaves out the user whose beam costs most.
    """
    users, gram = user_rows.shape[1], user_rows @ user_rows.mH
    is_served = torch.ones_like(diagonal(gram))
    found, best = list[Tensor](), is_served.new_full((len(gram),), -1)
    for _ in range(users):
        among_served = gram * is_served[:, None] * is_served[..., None]
        inverse = torch.linalg.inv_ex(among_served + users * identity(gram)).inverse
        beams = torch.nn.functional.normalize(user_rows.mH @ (inverse * is_served[..., None]), dim=1, eps=1e-300)
        gains = user_rows @ beams * is_served.sum(-1).rsqrt()[:, None, None]
        rate = -(1 - diagonal(gains) ** 2 / (abs2(gains).sum(-1) + 1)).log().sum(-1)
        is_better = rate > best + LEAST_RATE_GAIN
        if not is_better.any():
            break
        found = [found[0], gains.where(is_better[:, None, None], found[-1])] if found else [gains]
        best = rate.where(is_better, best)
        is_served = is_served.scatter(1, (diagonal(inverse) * is_served).argmax(1, keepdim=True), 0)
    return found


def _sensing_beams(system: ReducedSystem, inputs: Inputs, zero_forcing: Tensor) -> tuple[Tensor, Tensor]:
    """U and X of beams along the important sensing rows, which take about the power 1."""
    users, count, user_rows = system.users, column_count(system), inputs.user_rows
    sensing = system.sensing.importance.view(len(user_rows), -1, 1).sqrt() * mixing(system.size, count, user_rows)
    free = inputs.sensing_rows.mH @ sensing
    # The interference that costs its user as much power as one entry's share of these beams.
    costly = (system.snr.flatten(0, 1) / (1 + inputs.min_sinr) * energy(free)[:, None] / max(1, users * count)).sqrt()
    stray = STRAY * costly[..., None] * mixing(users, count, free) * (1 - identity(free)[:users])
    power = energy(free - zero_forcing @ user_rows @ free)
    power = power + ((1 + inputs.min_sinr) * squared_norm(zero_forcing.mT) * abs2(stray).sum(-1)).sum(-1)
    scale = power.rsqrt()[:, None, None] * system.senses
    anywhere = STRAY * mixing(free_rows(system), count, free) * (energy(free) / free[0].numel()).sqrt()[:, None, None]
    return scale * stray, scale * torch.cat([sensing, anywhere], 1)


def textbook_starts(system: ReducedSystem, inputs: Inputs) -> list[DownlinkVariables]:
    """Each has some precoders, and shares out the power that the users' targets leave."""
    zero_forcing = zero_forcing_beams(inputs.user_rows, inputs.min_sinr)
    count, beam_cost = column_count(system), squared_norm(zero_forcing.mT)
    # What zero-forcing beams at the SINR targets leave of the budget.
    room = (1 - (inputs.min_sinr * beam_cost).sum(-1, keepdim=True)).clamp(min=LEAST_ROOM)
    has_surplus = may_want_more_sinr(system.problem)  # else s stays 0, where it cannot make plateaus
    stray, sensing_beams = _sensing_beams(system, inputs, zero_forcing)

    def start(gains: Tensor | None, sensing: float, users: float = SEED, unused: float = SEED) -> DownlinkVariables:
        """Without ``gains`` G·W it is zero forcing. The ``users`` share comes on top of what the gains give them."""
        amplitude = (sensing * room).sqrt()[..., None]
        interference = amplitude * stray
        surplus = users * room / (max(1, system.users) * beam_cost)
        if gains is not None:
            leaked = _with_columns(gains * (1 - identity(gains)), count)
            sinr = diagonal(gains) ** 2 / (abs2(leaked).sum(-1) + 1)
            interference, surplus = interference + leaked, surplus + (sinr - inputs.min_sinr).clamp(min=0)
        rotation = interference.new_zeros(len(room), count, count)
        return DownlinkVariables(
            interference, amplitude * sensing_beams, rotation, has_surplus * surplus.sqrt(), (unused * room).sqrt()
        )

    minimum_power = _minimum_power_gains(inputs)
    starts = [
        start(None, sensing=1),
        start(minimum_power * (room <= LEAST_ROOM)[..., None], sensing=0.01),  # where zero forcing needs too much
        start(minimum_power, sensing=SEED, unused=1),
    ]
    if has_surplus:
        starts.append(start(None, sensing=0.7, users=0.3))
        starts += [start(gains, sensing=SEED) for gains in _regularised_gains(inputs.user_rows)]
    return starts
