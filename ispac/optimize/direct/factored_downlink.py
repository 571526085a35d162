"""The downlink of any system: descent on the phases together with the variables of ``Beams``."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ispac.batch import Batch, abs2, diagonal, energy, indices
from ispac.numerics.barrier import Barrier
from ispac.optimize.direct.beams import (
    SLIGHT,
    Beams,
    has_proportions,
    interference_unit,
    regularised_start,
    shapes,
    warm_start,
    with_share_met,
    zero_forcing_start,
)
from ispac.optimize.direct.certificates import certified_bound
from ispac.optimize.direct.point import Point, packed, unpacked
from ispac.optimize.system import ReducedSystem
from ispac.physics.score import sensing_need
from ispac.physics.system import Design, Draws

STOP, EARLY_STOP = 0.05, 0.02
FAR = 1.25
ROUGH, TURN, WINDOW = 0.0, 0.7, 10
CAUTIONS = (1.0, 0.98)  # factors on the users' prices in the certificate; too high a price costs far more than too low
TIGHTENINGS = 8
TURNING, DARK = 0.6, 0.005  # curvatures: of Z, over the root of the users' power, and of a row of X, times its light


@dataclass(frozen=True)
class State(Batch):
    spent: Tensor  # x (B, M, 1)
    unit: Tensor  # of the interference
    share_prices: Tensor  # (B, n), or (B, 0) if no share is asked for


def smoothing(system: ReducedSystem) -> tuple[float, ...]:
    if system.cap is not None or has_proportions(system) > (system.goal == "sum-rate"):
        return 5e-3, 5e-4
    if system.goal != "crb" or (system.sensing.nodes > 1 and not system.min_share):
        return (3e-4,)
    return (1e-2, 1e-3, 3e-4) if system.multipliers is None else (2e-3, 3e-4)


class _Sensed(NamedTuple):
    level: Tensor  # the log of the scaled objective
    value: Tensor  # what the target adds to the value
    slope: Tensor  # minus its derivative by C
    served: Tensor
    prices: Tensor  # of the shares


def _sensed(system: ReducedSystem, gram: Tensor, barrier: Barrier) -> _Sensed:
    sensing = system.sensing
    if system.goal == "crb" or system.cap is not None:
        level, value, slope = sensing.evaluate(gram, barrier.weight if sensing.nodes == 1 else None)
    else:
        level, value, slope = *[torch.zeros_like(system.unit)] * 2, torch.zeros_like(gram)
    served, prices = level < math.inf, value[:, None][:, :0]
    if system.cap is not None:
        served, (value, weight) = value <= system.cap.log(), barrier(value - system.cap.log())
        slope = weight[:, None, None, None] * slope
    if system.min_share:
        shortfall = (system.min_share / (shares := sensing.shares(gram))).log()
        terms, slopes = barrier(shortfall)
        value, served, prices = value + terms.sum(-1), served & (shortfall <= 0).all(-1), slopes / shares
        slope = slope + sensing.share_derivative(prices)
    return _Sensed(level, value, slope, served, prices)


def _rate(system: ReducedSystem, beams: Beams, barrier: Barrier) -> tuple[Tensor, Tensor]:
    """Minus the mean or the worst rate in nats, and its derivative (B, M, K) by the SINRs."""
    losses = -beams.sinr.log1p().mean(1)
    if system.goal == "sum-rate":
        value, weights = losses.mean(-1), torch.full_like(losses, 1 / system.users)
    elif has_proportions(system):
        value, weights = barrier.maximum(losses)
    else:
        weights = torch.zeros_like(losses).scatter(1, system.min_sinr.argmin(1, keepdim=True), 1)
        value = (weights * losses).sum(-1)
    slopes = -weights[:, None] / (system.subcarriers * (1 + beams.sinr))
    if system.senses:  # which may take all the power that the SINR targets leave, where x ends at a wall
        margins = (beams.sinr / system.min_sinr[:, None]).log().sum(-1, keepdim=True)
        value = value - barrier.weight * (margins / (1 + margins)).log().mean((1, 2))
        slopes = slopes - barrier.weight[:, None, None] / (system.subcarriers * margins * (1 + margins) * beams.sinr)
    return value, slopes


def _point(system: ReducedSystem, variables: Tensor, barrier: Barrier, spent: Tensor, unit: Tensor) -> Point[State]:
    users, beams = system.users, Beams.of(system, variables, spent, unit)
    (heard, sensed), columns, noise = beams.effective.tensor_split([users], 2), beams.columns, beams.noise
    lit = sensed @ columns
    lit_over_noise = lit / noise[..., None]
    level, value, slope, feasible, share_prices = _sensed(system, gram := lit_over_noise @ lit.mH, barrier)
    by_lit = slope @ lit_over_noise
    pull, dual_beams, growth = sensed.mH @ by_lit, beams.inverse @ heard, beams.rise / beams.signal

    # The power's price μ makes the value stationary in x, so that x may count as fixed.
    own_pull, own = (
        ((dual_beams * part[..., :users].mT).real.sum(-1) * growth).sum(-1, keepdim=True) for part in (pull, columns)
    )
    if system.goal == "crb":
        by_noise = (slope * gram.mT).real.sum((2, 3))[..., None] / noise
        price = (by_noise - own_pull) / (1 - own)
        bend = torch.maximum(price, by_noise)[..., None]
    else:
        if system.goal == "power":
            terms, slopes = barrier((power := energy(columns)).log())
            aim, price = (
                power.mean(1).log() + terms.sum(1),
                (1 / power.sum(1, keepdim=True) + slopes / power)[..., None],
            )
            feasible = feasible & (power <= 1).all(1)
        else:
            aim, by_sinr = _rate(system, beams, barrier)
            disturbance = beams.signal**2 / beams.sinr
            price = (own_pull - (by_sinr * beams.rise / disturbance).sum(-1, keepdim=True)) / own
        level, value, bend = aim, value + aim, price.clamp(min=1e-3 / system.subcarriers)[..., None]
    by_columns = price[..., None] * columns - pull
    by_heard = dual_beams @ by_columns
    by_free = by_columns - heard.mH @ by_heard
    user_prices = diagonal(by_heard) * beams.sinr / beams.signal
    by_interference = torch.addcmul(by_heard, user_prices[..., None], beams.interference) * beams.unit
    on_effective = torch.cat([by_heard, by_lit], 2) @ columns.mH - torch.cat([beams.mix, beams.turned], 2) @ by_free.mH
    by_turned = sensed @ by_free
    halved = by_turned @ beams.half.mH
    by_turn = (beams.shape @ beams.half).mH @ halved

    stiffness = bend * ((1 + beams.sinr) * diagonal(beams.inverse))[..., None] * unit[..., -1:] ** 2
    row_bend = bend * (abs2(sensed).sum(-1) + DARK / (diagonal(gram) + DARK / 1e3))[..., None]
    turn_bend = bend * (TURNING * (beams.load.sum(-1, keepdim=True) * noise).sqrt() + 1e-3 * noise)[..., None]
    digital = [
        (by_interference, stiffness),
        (2 * halved - by_turned, row_bend),
        (2 * (by_turn.mH - by_turn), turn_bend),
    ]
    if has_proportions(system):
        reach = (beams.spent * system.snr)[..., None]
        by_level = (by_sinr + user_prices * disturbance / beams.sinr)[..., None]
        steepness = (by_level - 2 * by_sinr[..., None]).abs() * reach
        digital.append(((by_level * reach * beams.roots).to(columns.dtype), steepness))
    state, value = State(beams.spent, unit, share_prices), value + 0 * noise.sum((1, 2))
    pull, duality_gap = on_effective.flatten(1, 2), barrier.weight * system.sensing.targets
    return Point.of(
        system,
        variables,
        value,
        pull,
        digital,
        feasible=feasible,
        barrier=barrier,
        state=state,
        level=level,
        duality_gap=duality_gap,
        multipliers=user_prices * noise,
    )


def settle(system: ReducedSystem, phases: Tensor, barrier: Barrier, near: Point[State] | None = None) -> Point[State]:
    """The point at ``phases``, with the digital variables of ``near`` where those still fit."""
    unit = interference_unit(system)
    if near is not None:
        variables = torch.cat([phases, near.variables[:, system.phase_count :]], 1)
        point = _point(system, variables, barrier, near.state.spent, unit)
        rows = indices(point.value.isinf())
        return point.put(rows, settle(system[rows], phases[rows], barrier[rows])) if len(rows) else point
    if system.multipliers is not None and system.warm_beams is not None:
        point = at_warm_start(system, warm_start(system, system.warm_beams, phases), barrier)
        rows = indices(point.value.isinf())
        return point.put(rows, settle(system[rows].cold(), phases[rows], barrier[rows])) if len(rows) else point
    guess = phases.new_ones(len(phases), system.subcarriers, 1)
    plain = _point(system, zero_forcing_start(system, phases), barrier, guess, unit)
    if (over := plain.value.isinf()).any():  # where users are alike, the start's interference may cost all the power
        plain = _point(system, zero_forcing_start(system, phases, SLIGHT), barrier, guess, unit).where(over, plain)
    if system.warm_beams is not None:
        other = at_warm_start(system, warm_start(system, system.warm_beams, phases), barrier)
    elif system.goal != "crb" and not system.senses:
        other = _point(system, regularised_start(system, phases), barrier, guess, unit)
    else:
        return plain
    return other.where(other.value < plain.value, plain)


def move(system: ReducedSystem, point: Point[State], variables: Tensor) -> Point[State]:
    return _point(system, variables, point.barrier, point.state.spent, point.state.unit)


def at_warm_start(system: ReducedSystem, variables: Tensor, barrier: Barrier) -> Point[State]:
    """The point at the ``variables`` of a ``warm_start``, for any sensing side."""
    guess = variables.new_ones(len(variables), system.subcarriers, 1)
    return _point(system, variables, barrier, guess, interference_unit(system))


def warm_design(draws: Draws, system: ReducedSystem, phases: Tensor, warm_beams: Tensor) -> Design:
    return _design(draws, system, phases, with_share_met(system, phases, warm_beams)[1].scaled)


def beams_at(system: ReducedSystem, point: Point[State]) -> Beams:
    return Beams.of(system, point.variables, point.state.spent, point.state.unit)


def _design(draws: Draws, system: ReducedSystem, phases: Tensor, columns: Tensor) -> Design:
    columns = columns * (draws.scenario.bs_power / energy(columns).clamp(min=1)).sqrt()[..., None, None]
    probe = columns[..., system.users :]
    return system.design(phases, columns[..., : system.users], probe @ probe.mH)


def digital_design(draws: Draws, system: ReducedSystem, point: Point[State]) -> Design:
    """A barrier leaves a cap slack. So the secant method scales X, until the full model finds the cap just met."""
    design = _design(draws, system, point.phases, beams_at(system, point).scaled)
    if system.cap is None:
        return design
    phases, (interference, free, turn, roots) = unpacked(system, point.variables, shapes(system))
    scale, slope = torch.zeros_like(system.unit), torch.full_like(system.unit, -2.0)
    need = sensing_need(draws, design).log()
    best = need.where(need <= 0, -math.inf)
    for _ in range(TIGHTENINGS):
        if not (best < -1e-4).any():
            break
        step = (-(need + 1e-5) / slope).clamp(-1, 1).nan_to_num(0)
        variables = packed(phases, [interference, (scale + step).exp()[:, None, None, None] * free, turn, roots])
        trial = _design(draws, system, phases, beams_at(system, replace(point, variables=variables)).scaled)
        found = sensing_need(draws, trial).log()
        design = trial.where(closer := (found <= 0) & (found > best), design)
        slope, best = ((found - need) / step).nan_to_num(-2, -2, -2).clamp(max=-0.01), found.where(closer, best)
        scale, need = scale + step, found
    return design


def _tangent(system: ReducedSystem, beams: Beams) -> tuple[Tensor, Tensor]:
    lit = beams.effective[:, :, system.users :] @ beams.scaled
    value, _, slope = system.sensing.evaluate(lit @ lit.mH)
    return system.unit * value.exp(), slope


def objective(system: ReducedSystem, point: Point[State]) -> Tensor:
    """The scenario's objective (B,) on the design's own nodes; infinite if a constraint is unmet."""
    return torch.where(point.feasible, _tangent(system, beams_at(system, point))[0], math.inf)


def certificate(system: ReducedSystem, point: Point[State]) -> Tensor:
    """A proved bound (B,) on the objective of any digital design behind the phases; NaN if there provably is none.

    1/f is concave, so it lies under its tangent tr(S·C)/f². The most that any design gets of that is at most the
    value of a dual point, which the prices at ``point`` give once μ is raised until every block is semidefinite.
    """
    beams, share_prices = beams_at(system, point), point.state.share_prices
    heard, sensed = torch.linalg.qr(beams.effective.mH, mode="r").R.mH.tensor_split([system.users], 2)
    value, slope = _tangent(system, beams)
    gain = sensed.mH @ (slope + system.sensing.share_derivative(share_prices) if system.min_share else slope) @ sensed
    heard, best = heard[..., None].conj() * heard[..., None, :], torch.full_like(beams.noise[..., 0], math.inf)
    for caution in CAUTIONS:
        prices = caution * point.multipliers.clamp(min=0)
        common = (gain - (prices[..., None, None] * heard).sum(2))[:, :, None]
        own = (prices * (1 + 1 / system.min_sinr[:, None]))[..., None, None] * heard
        price = torch.linalg.eigvalsh(torch.cat([common, common + own], 2).nan_to_num(0, 0, 0))[..., -1].amax(-1)
        best = torch.minimum(best, price.clamp(min=0) - prices.sum(-1))
    return certified_bound(value, best.sum(1) - system.min_share * share_prices.sum(-1))
