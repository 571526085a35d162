"""The textbook methods that a new one is compared with. Each makes the best of the freedom that its form leaves."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ispac.batch import abs2, diagonal, energy, identity, mmse_errors, select
from ispac.optimize.direct.digital import best_objective, digital_design, fully_digital_designs
from ispac.optimize.exact.power_control import beam_powers
from ispac.optimize.starts import focus_phases
from ispac.optimize.system import ReducedSystem
from ispac.physics.arrays import nearest_on_grid, phasor
from ispac.physics.front_ends import analog_matrix
from ispac.physics.front_ends.fully_digital import FullyDigital
from ispac.physics.front_ends.subarrays import combine, spread
from ispac.physics.score import with_bearable_probe
from ispac.physics.signals import covariance_factor
from ispac.physics.system import Design, Draws, banded

FITTING_STEPS = 60
# The users' beams carry little of the power, so a plain fit all but ignores them. They are also tried at these
# lengths, beside sensing beams of length 1 in all.
USER_WEIGHTS = (0.0, 0.1, 0.2, 0.3, 0.4, 0.6, 1.0, 1.6, 4.0)
BALANCING_ROUNDS = 3  # fits more at each weight, in which the users that did worst get more of it


def _downlink(draws: Draws, system: ReducedSystem, phases: Tensor, ways: Tensor) -> Design:
    """Beams along ``ways`` (B, M, N_RF, K) at the SINR targets, and the best probe that no user hears."""
    users, sensing_rows = system.by_subcarrier(system.effective(phases)).tensor_split([system.users], 2)
    powers = beam_powers(abs2(users @ ways), system.min_sinr[:, None]).nan_to_num(0, 0, 0).clamp(min=0)
    beams, spare = ways * powers.sqrt()[:, :, None], (1 - powers.sum(-1)).clamp(min=1e-12)[..., None, None]
    probe = beams.new_zeros(*beams.shape[:3], system.rf_chains)
    if system.rf_chains > system.users:
        silent = torch.linalg.qr(users.mH, mode="complete").Q[..., system.users :]
        rows = (sensing_rows @ silent * spare.sqrt()).flatten(1, 2)
        alone = replace(system.without_users(), rows=rows, rf_chains=rows.shape[-1], front_end=FullyDigital(silent))
        found = digital_design(draws.without_users(), alone, alone.zero_phases(), corrected=False)
        probe = found.analog[:, None] @ banded(found.probe_covariance) @ found.analog.mH[:, None]
        probe = (spare * probe).nan_to_num(0) / draws.scenario.bs_power
    # Without a null space the users' beams take the spare power, since they light the target too.
    scale = draws.scenario.bs_power / (energy(beams) + diagonal(probe).sum(-1))[..., None, None]
    return system.design(phases, beams * scale.sqrt(), probe * scale)


def _uplink(draws: Draws, system: ReducedSystem, phases: Tensor, ways: Tensor) -> Design:
    """Combiners along ``ways``, and the best probe for sensing alone, as strong as the users can bear."""
    alone = draws.without_users()
    probe = digital_design(alone, ReducedSystem.of(alone), phases).probe_covariance
    return with_bearable_probe(draws, system.design(phases, ways, probe))


def _behind(draws: Draws, system: ReducedSystem, phases: Tensor, nulls: bool) -> Design:
    phases, users = nearest_on_grid(phases, draws.scenario.phase_bits), system.users
    channels, sensing_rows = system.by_subcarrier(system.effective(phases)).tensor_split([users], 2)
    if nulls and draws.scenario.hears_echo:  # the echo's strongest directions, as far as there are chains for them
        echo = system.echo_rows @ sensing_rows
        channels = torch.cat([channels, echo[:, :, : system.rf_chains - users]], 2)
    channels = torch.nn.functional.normalize(channels, dim=-1, eps=1e-300).nan_to_num(0)
    ways = torch.nn.functional.normalize(
        torch.linalg.pinv(channels)[..., :users] if nulls else channels.mH, dim=2, eps=1e-300
    )
    return (_uplink if system.link.combines else _downlink)(draws, system, phases, ways)


def zero_forcing(draws: Draws, *, system: ReducedSystem, phases: Tensor) -> Design:
    """Behind the start's phases, beams or combiners that null the other users, and on the uplink the echo too."""
    return _behind(draws, system, phases, nulls=True)


def matched_filter(draws: Draws, *, system: ReducedSystem, phases: Tensor) -> Design:
    """The same with beams or combiners that are matched to each user's channel."""
    return _behind(draws, system, phases, nulls=False)


def _fitted(system: ReducedSystem, beams: Tensor) -> Tensor:
    """Phases whose F brings ‖beams − F·D‖ to a local minimum. The steps for D and for each column of F are exact."""
    phases, chains = focus_phases(system), system.rf_chains
    if system.has_subarrays:
        rows, weights = beams.mH, phasor(phases)
        for _ in range(FITTING_STEPS):
            weights = phasor(spread(rows, combine(rows, weights, chains)).angle())
        return weights.angle()
    analog = analog_matrix(phases.unflatten(1, (-1, chains)), chains)
    for _ in range(FITTING_STEPS):
        gram = analog.mH @ analog
        digital = torch.linalg.solve_ex(gram + 1e-9 * identity(gram), analog.mH @ beams).result
        wanted, overlaps = beams @ digital.mH, digital @ digital.mH
        for chain in range(chains):
            analog[..., chain] = 0
            rest = wanted[..., chain] - (analog @ overlaps[..., chain, None])[..., 0]
            analog[..., chain] = phasor(rest.angle()) / math.sqrt(analog.shape[1])
    return analog.angle().flatten(1)


def _ideal_beams(system: ReducedSystem, best: Design) -> Tensor:
    """(B, M, N_a, ·): a fully digital design's beams for the users, and then those for sensing."""
    best, rows = best.merge(lambda values: values.nan_to_num(0)), system.by_subcarrier(system.rows).mH
    users = best.analog[:, None] @ banded(best.digital)
    if system.link.combines:
        sensing = rows[..., system.users :] * system.by_subcarrier(system.sensing.importance).sqrt()[:, :, None]
    else:
        sensing = torch.cat([users, best.analog[:, None] @ covariance_factor(banded(best.probe_covariance))], -1)
        users, sensing = rows[..., : system.users], sensing / energy(sensing).sqrt().clamp(min=1e-300)[..., None, None]
    return torch.cat([torch.nn.functional.normalize(users, dim=2, eps=1e-300), sensing], -1)


def alternating_minimisation(draws: Draws, *, system: ReducedSystem) -> Design:
    """F is fitted to the fully digital optimum on all subcarriers, and then the digital part is solved for that F."""
    parts, done = [], 0
    for part, best in fully_digital_designs(draws, system):
        parts.append(_fitted_design(part, system[done : (done := done + len(part))], best))
    return Design.join(parts)


def _balance(system: ReducedSystem, phases: Tensor) -> Tensor:
    """(B, M·K): factors on the users' weights, of geometric mean 1, that grow with γ_k over the user's MMSE SINR."""
    errors = diagonal(mmse_errors(system.by_subcarrier(system.effective(phases))[:, :, : system.users]))
    need = (system.min_sinr[:, None] * errors / (1 - errors).clamp(min=1e-12)).log().flatten(1)
    return ((need - need.mean(1, keepdim=True)) / 2).clamp(-1, 1).exp()


def _fitted_design(draws: Draws, system: ReducedSystem, best: Design) -> Design:
    """The best design among the fits with each weight of the users."""
    beams = _ideal_beams(system, best).tensor_split([system.users], -1)
    users, sensing = (part.transpose(1, 2).flatten(2) for part in beams)
    phases, lowest = system.zero_phases(), torch.full_like(system.unit, math.nan)
    for weight in USER_WEIGHTS if system.subarray > 1 else ():
        weights = torch.full_like(system.snr.flatten(1), weight)
        for _ in range(1 + BALANCING_ROUNDS if weight and system.users > 1 else 1):
            fit = _fitted(system, torch.cat([weights[:, None] * users, sensing], -1))
            fit = nearest_on_grid(fit, draws.scenario.phase_bits)
            objective = best_objective(system, fit)
            better = ~(objective >= lowest)
            phases, lowest = select(better, fit, phases), torch.where(better, objective, lowest)
            weights = weights * _balance(system, fit)
    return digital_design(draws, system, phases)
