"""The downlink as a function of the phases alone: the digital variables are solved for at every point.

By the envelope theorem the value's derivative by E is the Lagrangian's, at fixed primal and dual variables. Minus that,
by E*, is the pull: λ_k((1 + 1/γ_k)·b_k·W_k − b_k·Q) in a user's row, and (VVᴴ + ν·e₀e₀ᴴ)·B_t·Q in the sensing rows.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ispac.batch import Batch, diagonal
from ispac.numerics.barrier import Barrier
from ispac.optimize.direct.point import Point
from ispac.optimize.exact import downlink, interior_point
from ispac.optimize.exact.dual import COORDINATES, Dual, hermitian_basis
from ispac.optimize.exact.interior_point import Iterate
from ispac.optimize.sensing.point import SIZE
from ispac.optimize.system import ReducedSystem
from ispac.physics.system import Design, Draws

STOP, EARLY_STOP = 0.45, 0.06
FAR = 1.4
ROUGH, TURN, WINDOW = 3e-3, 0.4, 4  # a long step makes the digital solve dear
LEAST_INFORMATION = 1e-9
OUTGROWN = 1.6
# While the constraints take under about LIGHT_LOAD of the power, the preconditioner is nearly the Hessian.
CONDITIONING, LIGHT_LOAD = 2.6, 0.05
NUDGE = 1e-5  # the share of a step over which the tangent is taken
CENTRED = 0.3  # the Newton decrement before a last step, which squares it

lower_bound = downlink.lower_bound


@dataclass(frozen=True)
class State(Batch):
    scale: Tensor  # of the information, under which the value is a line. The barrier's weight is relative to it.
    offset: Tensor  # of the value
    x: Tensor  # the dual variables
    tau: Tensor
    quadratic: Tensor  # the dual's, which no phase changes


def _point(
    system: ReducedSystem, phases: Tensor, dual: Dual, basis: Tensor, iterate: Iterate, settings: Barrier, state: State
) -> Point[State]:
    """The value and, by the envelope theorem, its gradient."""
    x, users = iterate.x, dual.users
    inverse, beams, alpha = interior_point.inverses(dual, iterate)
    covariance = (users + 1) * inverse + (beams * alpha[:, None]) @ beams.mH
    responses = dual.rows @ covariance
    by_users = (alpha[..., None] * beams.mH) - x[:, 1 : users + 1, None] * responses[:, :users]
    coordinates = dual.coordinates(x[:, None])[0][:, 0, -COORDINATES:].to(inverse.dtype)
    sensing = (coordinates @ hermitian_basis(SIZE, x.device).flatten(1)).view(-1, SIZE, SIZE)
    pull = torch.cat([by_users, sensing @ responses[:, users:]], 1) @ basis.mH
    # −log(information), as a line under the scale: finite also where the information is negative.
    information, scale = dual.information(x), state.scale
    smoothed = information - iterate.tau * iterate.barrier
    above = torch.maximum(smoothed, scale)
    value = (above - smoothed) / scale - above.log() + state.offset
    pull = pull / (above * (diagonal(covariance).sum(-1) + 1 / x[:, 0]))[:, None, None]
    spent = dual.spent(x[:, None])[:, 0]
    feasible, conditioning = spent < dual.cap / 3, CONDITIONING * (1 + (spent / (LIGHT_LOAD * x[:, 0])) ** 2)
    level, excess = -information.clamp(min=1e-30).log(), (-information / scale).clamp(min=0)
    return Point.of(
        system,
        phases,
        value,
        pull,
        feasible=feasible,
        barrier=settings,
        state=state,
        level=level,
        duality_gap=settings.weight,
        multipliers=(x[:, 1 : users + 1] / above[:, None])[:, None],
        excess=excess,
        conditioning=conditioning,
        optimism=dual.degree * iterate.tau / information.abs(),
    )


def _predicted(system: ReducedSystem, point: Point[State], phases: Tensor, dual: Dual) -> Tensor:
    """The dual variables of ``point``, carried to new ``phases``. They depend on EEᴴ alone, so that is what moves."""
    x, tau = point.state.x, point.state.tau
    old, new = system.effective(point.phases), system.effective(phases)
    mixes = [torch.cat([math.sqrt(1 - share) * old, math.sqrt(share) * new], -1) for share in (0, NUDGE)]
    twice = torch.arange(len(x), device=x.device).repeat(2)
    rows = torch.linalg.qr(torch.cat(mixes).mH, mode="r").R.mH.resolve_conj()
    return interior_point.predict(dual[twice].with_rows(rows), x, tau, NUDGE)


def smoothing(system: ReducedSystem) -> tuple[float, ...]:
    return (3e-4,)


def settle(
    system: ReducedSystem, phases: Tensor, settings: Barrier, near: Point[State] | None = None, /
) -> Point[State]:
    """The point at ``phases``, from the prices of ``near`` if that is feasible."""
    dual, basis = downlink.dual_at(system, phases, settings.penalty, None if near is None else near.state.quadratic)
    if near is None or not near.feasible.all():
        start = interior_point.cold_start(dual)
    else:
        start = interior_point.fit_power_multiplier(
            dual, _predicted(system, near, phases, dual), near.state.tau, dual.information(near.state.x)
        )
    iterate = interior_point.follow_path(dual, start, CENTRED, float(settings.weight.max()))
    state = State(interior_point.scale_of(dual, iterate.x), 0 * iterate.tau, iterate.x, iterate.tau, dual.quadratic)
    return _point(system, phases, dual, basis, iterate, settings, state)


def move(system: ReducedSystem, point: Point[State], variables: Tensor) -> Point[State]:
    """The point at new phases near ``point``. A worse one is left inexact as soon as it is known to be worse.

    A barrier that was scaled to a poor start would make Newton's method creep. So once the information has outgrown
    its scale, the barrier follows, and an offset lets the value go on from where it was. A lighter barrier, which an
    infinite value asks for, also drops the scale that an infeasible start had blown up.
    """
    state = point.state
    dual, basis = downlink.dual_at(system, variables, point.barrier.penalty, state.quadratic)
    information = (-point.level).exp()
    expected = information * (point.gradient * (point.variables - variables)).sum(-1).clamp(-0.5, 0.5).exp()
    outgrown = point.feasible & point.value.isfinite() & (information > OUTGROWN * state.scale)
    lightened, rest = point.value.isinf(), point.value - state.offset
    scale = torch.minimum(state.scale, interior_point.scale_of(dual, state.x)).where(lightened, state.scale)
    tau = torch.minimum(state.tau, 1.5 * point.barrier.weight * scale).where(lightened, state.tau)
    floor = torch.where(rest < -scale.log(), (-rest).exp(), scale * (1 - scale.log() - rest))
    if rescaled := bool(outgrown.any()):
        tau, floor = (
            torch.where(outgrown, point.barrier.weight * information, tau),
            floor.masked_fill(outgrown, -math.inf),
        )
        scale = torch.where(outgrown, information, scale)
    expected = torch.where(point.feasible, expected, dual.information(state.x))
    start = interior_point.fit_power_multiplier(dual, _predicted(system, point, variables, dual), tau, expected)
    iterate = replace(interior_point.follow_path(dual, start, CENTRED, tau, floor), tau=tau)
    trial = _point(
        system,
        variables,
        dual,
        basis,
        iterate,
        point.barrier,
        State(scale, state.offset, iterate.x, tau, dual.quadratic),
    )
    if rescaled:
        shift = torch.where(
            outgrown & trial.feasible, point.value + trial.level - point.level - trial.value, 0
        ).nan_to_num(0, 0, 0)
        trial = replace(trial, value=trial.value + shift, state=replace(trial.state, offset=state.offset + shift))
    return trial


def exact_value(system: ReducedSystem, phases: Tensor) -> tuple[Tensor, Tensor]:
    """The log of the scaled objective, and its gradient. Where unmet constraints make the information negative, it
    goes on rising with the log of their penalty."""
    dual, basis = downlink.dual_at(system, phases)
    iterate = interior_point.follow_path(dual, interior_point.cold_start(dual), 1.0, downlink.ACCURACY)
    iterate = interior_point.follow_path(dual, iterate, 1e-4, iterate.tau)
    information, ones = dual.information(iterate.x), torch.ones_like(system.unit)
    # Under a scale that nothing reaches, the value is linear in the information.
    state = State(1e6 * ones, ones, iterate.x, iterate.tau, dual.quadratic)
    slope = _point(system, phases, dual, basis, iterate, Barrier(ones, ones), state).gradient * 1e6
    value = -torch.asinh(information / (2 * LEAST_INFORMATION)) - math.log(LEAST_INFORMATION)
    return value, slope / torch.hypot(information, 2 * LEAST_INFORMATION * ones)[:, None]


def digital_design(draws: Draws, system: ReducedSystem, phases: Tensor, near: Point[State] | None = None) -> Design:
    return downlink.best_design(draws, system, phases, None if near is None else (near.state.x, near.state.tau))
