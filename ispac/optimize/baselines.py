"""The textbook methods that a new one is compared with. Each makes the best of the freedom that its form leaves."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ispac.batch import abs2, diagonal, energy, identity, mmse_errors, select
from ispac.optimize.analog import FullyDigital, combine, spread
from ispac.optimize.direct.digital import digital_design, fully_digital_designs, measure
from ispac.optimize.direct.factored_uplink import with_bearable_probe
from ispac.optimize.exact.power_control import beam_powers
from ispac.optimize.problem import Problem
from ispac.optimize.starts import focus_phases
from ispac.physics.arrays import analog_matrix, nearest_on_grid, phasor
from ispac.physics.signals import covariance_factor
from ispac.physics.system import Design, Draws, banded

FITTING_STEPS = 60
# The users' beams carry little of the power, so a plain fit all but ignores them. They are also tried at these
# lengths, beside sensing beams of length 1 in all.
USER_WEIGHTS = (0.0, 0.1, 0.2, 0.3, 0.4, 0.6, 1.0, 1.6, 4.0)
BALANCING_ROUNDS = 3  # fits more at each weight, in which the users that did worst get more of it


def _downlink(draws: Draws, problem: Problem, phases: Tensor, ways: Tensor) -> Design:
    """Beams along ``ways`` (B, M, N_RF, K) at the SINR targets, and the best probe that no user hears."""
    users, sensed = problem.by_subcarrier(problem.effective(phases)).tensor_split([problem.users], 2)
    powers = beam_powers(abs2(users @ ways), problem.min_sinr[:, None]).nan_to_num(0, 0, 0).clamp(min=0)
    beams, spare = ways * powers.sqrt()[:, :, None], (1 - powers.sum(-1)).clamp(min=1e-12)[..., None, None]
    probe = beams.new_zeros(*beams.shape[:3], problem.rf_chains)
    if problem.rf_chains > problem.users:
        silent = torch.linalg.qr(users.mH, mode="complete").Q[..., problem.users :]
        rows = (sensed @ silent * spare.sqrt()).flatten(1, 2)
        alone = replace(problem.without_users(), rows=rows, rf_chains=rows.shape[-1], analog=FullyDigital(silent))
        found = digital_design(draws.without_users(), alone, alone.zero_phases())
        probe = found.analog[:, None] @ banded(found.probe_covariance) @ found.analog.mH[:, None]
        probe = (spare * probe).nan_to_num(0) / draws.scenario.bs_power
    # Without a null space the users' beams take the spare power, since they light the target too.
    scale = draws.scenario.bs_power / (energy(beams) + diagonal(probe).sum(-1))[..., None, None]
    return problem.design(phases, beams * scale.sqrt(), probe * scale)


def _uplink(draws: Draws, problem: Problem, phases: Tensor, ways: Tensor) -> Design:
    """Combiners along ``ways``, and the best probe for sensing alone, as strong as the users can bear."""
    alone = draws.without_users()
    probe = digital_design(alone, Problem.of(alone), phases).probe_covariance
    return with_bearable_probe(draws, problem.design(phases, ways, probe))


def _behind(draws: Draws, problem: Problem, phases: Tensor, nulls: bool) -> Design:
    phases, users = nearest_on_grid(phases, draws.scenario.phase_bits), problem.users
    heard, sensed = problem.by_subcarrier(problem.effective(phases)).tensor_split([users], 2)
    if nulls and draws.scenario.hears_echo:  # the echo's strongest directions, as far as there are chains for them
        echo = problem.echo_rows @ sensed
        heard = torch.cat([heard, echo[:, :, : problem.rf_chains - users]], 2)
    heard = torch.nn.functional.normalize(heard, dim=-1, eps=1e-300).nan_to_num(0)
    ways = torch.nn.functional.normalize(
        torch.linalg.pinv(heard)[..., :users] if nulls else heard.mH, dim=2, eps=1e-300
    )
    return (_uplink if problem.link.combines else _downlink)(draws, problem, phases, ways)


def zero_forcing(draws: Draws, *, problem: Problem, phases: Tensor) -> Design:
    """Behind the start's phases, beams or combiners that null the other users, and on the uplink the echo too."""
    return _behind(draws, problem, phases, nulls=True)


def matched_filter(draws: Draws, *, problem: Problem, phases: Tensor) -> Design:
    """The same with beams or combiners that are matched to each user's channel."""
    return _behind(draws, problem, phases, nulls=False)


def _fitted(problem: Problem, beams: Tensor) -> Tensor:
    """Phases whose F brings ‖beams − F·D‖ to a local minimum. The steps for D and for each column of F are exact."""
    phases, chains = focus_phases(problem), problem.rf_chains
    if problem.has_subarrays:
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


def _ideal_beams(problem: Problem, best: Design) -> Tensor:
    """(B, M, N_a, ·): a fully digital design's beams for the users, and then those for sensing."""
    best, rows = best.merge(lambda values: values.nan_to_num(0)), problem.by_subcarrier(problem.rows).mH
    users = best.analog[:, None] @ banded(best.digital)
    if problem.link.combines:
        sensing = rows[..., problem.users :] * problem.by_subcarrier(problem.sensing.importance).sqrt()[:, :, None]
    else:
        sensing = torch.cat([users, best.analog[:, None] @ covariance_factor(banded(best.probe_covariance))], -1)
        users, sensing = rows[..., : problem.users], sensing / energy(sensing).sqrt().clamp(min=1e-300)[..., None, None]
    return torch.cat([torch.nn.functional.normalize(users, dim=2, eps=1e-300), sensing], -1)


def alternating_minimisation(draws: Draws, *, problem: Problem) -> Design:
    """F is fitted to the fully digital optimum on all subcarriers, and then the digital part is solved for that F."""
    parts, done = [], 0
    for part, best in fully_digital_designs(draws, problem):
        parts.append(_fitted_design(part, problem[done : (done := done + len(part))], best))
    return Design.join(parts)


def _balance(problem: Problem, phases: Tensor) -> Tensor:
    """(B, M·K): factors on the users' weights, of geometric mean 1, that grow with γ_k over the user's MMSE SINR."""
    errors = diagonal(mmse_errors(problem.by_subcarrier(problem.effective(phases))[:, :, : problem.users]))
    need = (problem.min_sinr[:, None] * errors / (1 - errors).clamp(min=1e-12)).log().flatten(1)
    return ((need - need.mean(1, keepdim=True)) / 2).clamp(-1, 1).exp()


def _fitted_design(draws: Draws, problem: Problem, best: Design) -> Design:
    """The best design among the fits with each weight of the users."""
    beams = _ideal_beams(problem, best).tensor_split([problem.users], -1)
    users, sensing = (part.transpose(1, 2).flatten(2) for part in beams)
    phases, lowest = problem.zero_phases(), torch.full_like(problem.unit, math.nan)
    for weight in USER_WEIGHTS if problem.subarray > 1 else ():
        weights = torch.full_like(problem.snr.flatten(1), weight)
        for _ in range(1 + BALANCING_ROUNDS if weight and problem.users > 1 else 1):
            fit = _fitted(problem, torch.cat([weights[:, None] * users, sensing], -1))
            fit = nearest_on_grid(fit, draws.scenario.phase_bits)
            objective = measure(problem, fit)
            better = ~(objective >= lowest)
            phases, lowest = select(better, fit, phases), torch.where(better, objective, lowest)
            weights = weights * _balance(problem, fit)
    return digital_design(draws, problem, phases)
