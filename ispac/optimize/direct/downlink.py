"""The downlink as a function of the phases alone: the digital variables are solved for at every point.

By the envelope theorem the value's derivative by E is the Lagrangian's, at fixed primal and dual variables. Minus that,
by E*, is the pull: λ_k((1 + 1/γ_k)·b_k·W_k − b_k·Q) in a user's row, and (VVᴴ + ν·e₀e₀ᴴ)·B_t·Q in the sensing rows.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ispac.batch import Batch, abs2, diagonal, energy, identity, indices
from ispac.optimize.direct import barrier
from ispac.optimize.direct.barrier import Iterate
from ispac.optimize.direct.dual import COORDINATES, Dual, hermitian_basis
from ispac.optimize.direct.penalties import Barrier
from ispac.optimize.direct.point import Point
from ispac.optimize.problem import Problem
from ispac.optimize.sensing.point import SIZE
from ispac.physics.system import Design, Draws

EXACT = 1e-6
HARD_PENALTY = 1e3
# A monostatic receiver ranges as well from a beam on the target as from its derivative. This factor on κ breaks
# the tie in favour of the beam, whose echo an estimator can find.
LIT_PREFERENCE = 1 + 2e-5
ROUNDING = 1e-3  # a relative shortfall of an SINR that is no sign of infeasibility
STOP, EARLY_STOP = 0.45, 0.06
FAR = 1.4
ROUGH, TURN, WINDOW = 3e-3, 0.4, 4  # a long step makes the digital solve dear
LEAST_INFORMATION = 1e-9
OUTGROWN = 1.6
# While the constraints take under about LIGHT_LOAD of the power, the preconditioner is nearly the Hessian.
CONDITIONING, LIGHT_LOAD = 2.6, 0.05
NUDGE = 1e-5  # the share of a step over which the tangent is taken
CENTRED = 0.3  # the Newton decrement before a last step, which squares it


@dataclass(frozen=True)
class State(Batch):
    scale: Tensor  # of the information, under which the value is a line. The barrier's weight is relative to it.
    offset: Tensor  # of the value
    x: Tensor  # the dual variables
    tau: Tensor
    quadratic: Tensor  # the dual's, which no phase changes


def _dual(
    problem: Problem, phases: Tensor, penalty: Tensor | float, near: Point[State] | None = None
) -> tuple[Dual, Tensor]:
    """The dual problem, and the orthonormal basis (B, N_RF, d) that it is written in."""
    basis, triangle = torch.linalg.qr(problem.effective(phases).mH)
    cap = penalty * (1 + problem.point.kappa.square().sum((1, 2)))
    return Dual.of(problem, triangle.mH.resolve_conj(), cap, None if near is None else near.state.quadratic), basis


def _point(
    problem: Problem, phases: Tensor, dual: Dual, basis: Tensor, iterate: Iterate, settings: Barrier, state: State
) -> Point[State]:
    """The value and, by the envelope theorem, its gradient."""
    x, users = iterate.x, dual.users
    inverse, beams, alpha = barrier.inverses(dual, iterate)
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
        problem,
        phases,
        value,
        pull,
        feasible=feasible,
        barrier=settings,
        state=state,
        level=level,
        blur=settings.weight,
        multipliers=(x[:, 1 : users + 1] / above[:, None])[:, None],
        excess=excess,
        conditioning=conditioning,
        optimism=dual.degree * iterate.tau / information.abs(),
    )


def _predicted(problem: Problem, point: Point[State], phases: Tensor, dual: Dual) -> Tensor:
    """The dual variables of ``point``, carried to new ``phases``. They depend on EEᴴ alone, so that is what moves."""
    x, tau = point.state.x, point.state.tau
    old, new = problem.effective(point.phases), problem.effective(phases)
    mixes = [torch.cat([math.sqrt(1 - share) * old, math.sqrt(share) * new], -1) for share in (0, NUDGE)]
    twice = torch.arange(len(x), device=x.device).repeat(2)
    rows = torch.linalg.qr(torch.cat(mixes).mH, mode="r").R.mH.resolve_conj()
    return barrier.predict(dual[twice].with_rows(rows), x, tau, NUDGE)


def smoothing(problem: Problem) -> tuple[float, ...]:
    return (3e-4,)


def settle(problem: Problem, phases: Tensor, settings: Barrier, near: Point[State] | None = None, /) -> Point[State]:
    """The point at ``phases``, from the prices of ``near`` if that is feasible."""
    dual, basis = _dual(problem, phases, settings.penalty, near)
    if near is None or not near.feasible.all():
        start = barrier.cold_start(dual)
    else:
        start = barrier.fit_power_price(
            dual, _predicted(problem, near, phases, dual), near.state.tau, dual.information(near.state.x)
        )
    iterate = barrier.follow_path(dual, start, CENTRED, float(settings.weight.max()))
    state = State(barrier.scale_of(dual, iterate.x), 0 * iterate.tau, iterate.x, iterate.tau, dual.quadratic)
    return _point(problem, phases, dual, basis, iterate, settings, state)


def move(problem: Problem, point: Point[State], variables: Tensor) -> Point[State]:
    """The point at new phases near ``point``. A worse one is left inexact as soon as it is known to be worse.

    A barrier that was scaled to a poor start would make Newton's method creep. So once the information has outgrown
    its scale, the barrier follows, and an offset lets the value go on from where it was. A lighter barrier, which an
    infinite value asks for, also drops the scale that an infeasible start had blown up.
    """
    state = point.state
    (dual, basis), information = _dual(problem, variables, point.barrier.penalty, point), (-point.level).exp()
    expected = information * (point.gradient * (point.variables - variables)).sum(-1).clamp(-0.5, 0.5).exp()
    outgrown = point.feasible & point.value.isfinite() & (information > OUTGROWN * state.scale)
    lightened, rest = point.value.isinf(), point.value - state.offset
    scale = torch.minimum(state.scale, barrier.scale_of(dual, state.x)).where(lightened, state.scale)
    tau = torch.minimum(state.tau, 1.5 * point.barrier.weight * scale).where(lightened, state.tau)
    floor = torch.where(rest < -scale.log(), (-rest).exp(), scale * (1 - scale.log() - rest))
    if rescaled := bool(outgrown.any()):
        tau, floor = (
            torch.where(outgrown, point.barrier.weight * information, tau),
            floor.masked_fill(outgrown, -math.inf),
        )
        scale = torch.where(outgrown, information, scale)
    expected = torch.where(point.feasible, expected, dual.information(state.x))
    start = barrier.fit_power_price(dual, _predicted(problem, point, variables, dual), tau, expected)
    iterate = replace(barrier.follow_path(dual, start, CENTRED, tau, floor), tau=tau)
    trial = _point(
        problem,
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


def lower_bound(problem: Problem, phases: Tensor, accuracy: float = EXACT) -> Tensor:
    """A proved bound (B,) on the objective of any digital design; NaN where there provably is none."""
    dual, _ = _dual(problem, phases, HARD_PENALTY)
    iterate = barrier.follow_path(dual, barrier.cold_start(dual), 1.0, accuracy, torch.zeros_like(problem.unit))
    information = torch.where(iterate.barrier.isfinite(), dual.information(iterate.x), math.inf)
    return torch.where(information < 0, math.nan, problem.unit / information)


def exact_value(problem: Problem, phases: Tensor) -> tuple[Tensor, Tensor]:
    """The log of the scaled objective, and its gradient. Where unmet constraints make the information negative, it
    goes on rising with the log of their penalty."""
    dual, basis = _dual(problem, phases, HARD_PENALTY)
    iterate = barrier.follow_path(dual, barrier.cold_start(dual), 1.0, EXACT)
    iterate = barrier.follow_path(dual, iterate, 1e-4, iterate.tau)
    information, ones = dual.information(iterate.x), torch.ones_like(problem.unit)
    # Under a scale that nothing reaches, the value is linear in the information.
    state = State(1e6 * ones, ones, iterate.x, iterate.tau, dual.quadratic)
    slope = _point(problem, phases, dual, basis, iterate, Barrier(ones, ones), state).gradient * 1e6
    value = -torch.asinh(information / (2 * LEAST_INFORMATION)) - math.log(LEAST_INFORMATION)
    return value, slope / torch.hypot(information, 2 * LEAST_INFORMATION * ones)[:, None]


def _topped_up(users: Tensor, beams: Tensor, probe: Tensor, min_sinr: Tensor) -> Tensor:
    """At high SINRs rounding can leave a user just short. One Newton step along the zero-forcing beams mends that."""
    heard, power = users @ beams, energy(beams) + diagonal(probe).sum(-1)
    signal = diagonal(heard)
    rest = (abs2(heard) * (1 - identity(heard.real))).sum(-1) + (users @ probe * users.conj()).real.sum(-1)
    short = min_sinr * (rest + power[:, None]) - signal**2
    if not len(rows := indices((short > 0).any(-1) & (short < ROUNDING * signal**2).all(-1))):
        return beams
    ways = torch.linalg.pinv(users[rows])
    slopes = torch.diag_embed(signal[rows]) - min_sinr[rows, :, None] * (ways.conj() * beams[rows]).real.sum(1)[:, None]
    lift = torch.linalg.solve_ex(2 * slopes, short[rows]).result
    return beams.index_put((rows,), beams[rows] + ways * lift[:, None])


def best_beams(problem: Problem, phases: Tensor, near: Point[State] | None = None) -> tuple[Tensor, Tensor]:
    """The best precoders and probe for E, at unit power. The barrier leaves every constraint a little slack."""
    if problem.point.monostatic:
        problem = replace(problem, sensing=replace(problem.point, kappa=LIT_PREFERENCE * problem.point.kappa))
    dual, basis = _dual(problem, phases, HARD_PENALTY)
    start = barrier.cold_start(dual) if near is None else barrier.fit_power_price(dual, near.state.x, near.state.tau)
    iterate = barrier.follow_path(dual, start, 1e-3, EXACT)
    inverse, beams, _ = barrier.inverses(dual, iterate)
    # User k's block of the relaxation splits into one beam, and a rest that this user does not hear.
    beams = beams * (dual.rows[:, : dual.users].mT * beams).sum(1, keepdim=True).real.rsqrt()
    probe = (dual.users + 1) * inverse - beams @ beams.mH
    beams = beams * iterate.slack.rsqrt()[:, None]
    beams = _topped_up(dual.rows[:, : dual.users], beams, probe, problem.min_sinr)
    gain = (1 / (abs2(beams).sum((1, 2)) + diagonal(probe).sum(-1)))[:, None, None]
    return basis @ beams * gain.sqrt(), basis @ (probe * gain) @ basis.mH


def digital_design(draws: Draws, problem: Problem, phases: Tensor, near: Point[State] | None = None) -> Design:
    (beams, probe), power = best_beams(problem, phases, near), draws.scenario.bs_power
    return problem.design(phases, beams * math.sqrt(power), probe * power)
