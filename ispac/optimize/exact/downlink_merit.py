"""The downlink of a point target as a function of the phases alone: the ``Dual`` is solved at every point.

Its optimum is the *information* I, the inverse of the scaled objective. That is negative where the constraints cannot
be met, so the value is −log I above a scale s, and that curve's tangent under it:

    value = −log max(I, s) + (max(I, s) − I)/max(I, s)

By the envelope theorem the derivative of I by E* is the Lagrangian's, at fixed primal and dual variables. In a user's
row it is λ_k((1 + 1/γ_k)·b_k·W_k − b_k·Q), and in the sensing rows (VVᴴ + ν·e₀e₀ᴴ)·B_t·Q.

From one point to the next the dual variables follow their tangent, so that a few Newton steps solve each.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ispac.batch import Batch, diagonal
from ispac.numerics.barrier import Barrier
from ispac.numerics.iterate import Tuning
from ispac.optimize.exact import downlink, interior_point
from ispac.optimize.exact.dual import COORDINATES, Dual, hermitian_basis
from ispac.optimize.merit import DesignIterate, DesignMerit
from ispac.optimize.sensing.point import SIZE
from ispac.optimize.system import ReducedSystem
from ispac.physics.system import Design, Draws

LEAST_INFORMATION = 1e-9  # under which ``exact_value`` turns from the logarithm to its mirror image
OUTGROWN = 1.6  # the information over its scale, from which Newton's method would creep under the old barrier
# The preconditioned Hessian's condition number is about CONDITION while the constraints take under LIGHT_LOAD of the
# power, and grows with the square of their share. Both are fitted to descents on the paper's system.
CONDITION, LIGHT_LOAD = 2.6, 0.05
NUDGE = 1e-5  # the share of a step over which the tangent is taken
CENTRED = 0.3  # the Newton decrement before a last step, which squares it


@dataclass(frozen=True)
class DualState(Batch):
    scale: Tensor  # s. The barrier's weight is relative to it.
    offset: Tensor  # of the value, which keeps that continuous when s changes
    x: Tensor  # the dual variables
    tau: Tensor  # the weight of their barrier
    quadratic: Tensor  # the dual's, which no phase changes


def _information_slope(dual: Dual, basis: Tensor, solution: interior_point.Iterate) -> Tensor:
    """∂I/∂E* (B, K + 3, N_RF)."""
    x, users = solution.x, dual.users
    inverse, beams, alpha = interior_point.inverses(dual, solution)
    covariance = (users + 1) * inverse + (beams * alpha[:, None]) @ beams.mH
    responses = dual.rows @ covariance
    by_users = (alpha[..., None] * beams.mH) - x[:, 1 : users + 1, None] * responses[:, :users]
    coordinates = dual.coordinates(x[:, None])[0][:, 0, -COORDINATES:].to(inverse.dtype)
    sensing = (coordinates @ hermitian_basis(SIZE, x.device).flatten(1)).view(-1, SIZE, SIZE)
    slope = torch.cat([by_users, sensing @ responses[:, users:]], 1) @ basis.mH
    return slope / (diagonal(covariance).sum(-1) + 1 / x[:, 0])[:, None, None]


@dataclass(frozen=True)
class ExactDownlink(DesignMerit):
    tuning = Tuning(barrier_weights=(3e-4,), far_weight=3e-3, window=4, stop_ratio=0.45, loose_stop_ratio=0.06)
    longest_turn = 0.4  # a longer step makes the digital solve dear

    def _solved(
        self,
        phases: Tensor,
        dual: Dual,
        basis: Tensor,
        solution: interior_point.Iterate,
        barrier: Barrier,
        scale: Tensor,
        offset: Tensor,
    ) -> DesignIterate:
        x, information = solution.x, dual.information(solution.x)
        smoothed = information - solution.tau * solution.barrier
        above = torch.maximum(smoothed, scale)
        spent = dual.spent(x[:, None])[:, 0]
        value = (above - smoothed) / scale - above.log() + offset
        feasible = spent < dual.cap / 3  # else the multipliers are at their cap, which makes them a penalty
        return self.iterate(
            phases,
            value,
            _information_slope(dual, basis, solution) / -above[:, None, None],
            feasible=feasible,
            can_tighten=feasible & (barrier.weight > self.tuning.barrier_weights[-1]),
            barrier=barrier,
            state=DualState(scale, offset, x, solution.tau, dual.quadratic),
            objective=(self.system.unit / information.clamp(min=1e-30)).log().where(feasible, value),
            duality_gap=barrier.weight,
            multipliers=(x[:, 1 : dual.users + 1] / above[:, None])[:, None],
            infeasibility=(-information / scale).clamp(min=0),
            condition=CONDITION * (1 + (spent / (LIGHT_LOAD * x[:, 0])) ** 2),
            objective_error=dual.degree * solution.tau / information.abs(),
        )

    def _predicted(self, near: DesignIterate, phases: Tensor, dual: Dual) -> Tensor:
        """The dual variables of ``near``, carried to new ``phases``. They depend on EEᴴ alone, so that moves."""
        x, tau = near.state.x, near.state.tau
        old, new = self.system.effective(near.phases), self.system.effective(phases)
        mixes = [torch.cat([math.sqrt(1 - share) * old, math.sqrt(share) * new], -1) for share in (0, NUDGE)]
        twice = torch.arange(len(x), device=x.device).repeat(2)
        rows = torch.linalg.qr(torch.cat(mixes).mH, mode="r").R.mH.resolve_conj()
        return interior_point.predict(dual[twice].with_rows(rows), x, tau, NUDGE)

    def start(self, phases: Tensor, barrier: Barrier, near: DesignIterate | None = None) -> DesignIterate:
        quadratic = None if near is None else near.state.quadratic
        dual, basis = downlink.dual_at(self.system, phases, barrier.penalty, quadratic)
        if near is None or not near.feasible.all():
            start = interior_point.cold_start(dual)
        else:
            predicted = self._predicted(near, phases, dual)
            start = interior_point.fit_power_multiplier(dual, predicted, near.state.tau, dual.information(near.state.x))
        solution = interior_point.follow_path(dual, start, CENTRED, float(barrier.weight.max()))
        scale = interior_point.scale_of(dual, solution.x)
        return self._solved(phases, dual, basis, solution, barrier, scale, self.system.unit.log())

    def at(self, variables: Tensor, near: DesignIterate) -> DesignIterate:
        """A point that is worse than ``near`` is left inexact, as soon as that is known."""
        state, weight = near.state, near.barrier.weight
        dual, basis = downlink.dual_at(self.system, variables, near.barrier.penalty, state.quadratic)
        information = self.system.unit * (-near.objective).exp()

        # An infinite value asks for a lighter barrier. That also drops the scale that an infeasible start had blown up.
        is_lighter = near.value.isinf()
        scale = torch.minimum(state.scale, interior_point.scale_of(dual, state.x)).where(is_lighter, state.scale)
        tau = torch.minimum(state.tau, 1.5 * weight * scale).where(is_lighter, state.tau)
        # The information at which the value is that of ``near``, and under which the solve may stop.
        value = near.value - state.offset
        floor = torch.where(value < -scale.log(), (-value).exp(), scale * (1 - scale.log() - value))

        has_outgrown = near.feasible & ~is_lighter & (information > OUTGROWN * state.scale)
        any_outgrown = bool(has_outgrown.any())
        if any_outgrown:
            scale = information.where(has_outgrown, scale)
            tau = (weight * information).where(has_outgrown, tau)
            floor = floor.masked_fill(has_outgrown, -math.inf)

        decrease = (near.phase_gradient * (near.variables - variables)).sum(-1)
        expected = (information * decrease.clamp(-0.5, 0.5).exp()).where(near.feasible, dual.information(state.x))
        start = interior_point.fit_power_multiplier(dual, self._predicted(near, variables, dual), tau, expected)
        solution = replace(interior_point.follow_path(dual, start, CENTRED, tau, floor), tau=tau)
        trial = self._solved(variables, dual, basis, solution, near.barrier, scale, state.offset)
        if not any_outgrown:
            return trial
        # Across a change of scale, the value changes by as much as the objective does.
        jump = near.value + trial.objective - near.objective - trial.value
        jump = jump.where(has_outgrown & trial.feasible, 0).nan_to_num(0, 0, 0)
        return trial.changed(value=trial.value + jump, state=trial.state.changed(offset=state.offset + jump))

    def design(self, draws: Draws, iterate: DesignIterate) -> Design:
        return downlink.best_design(draws, self.system, iterate.phases, (iterate.state.x, iterate.state.tau))


def exact_value(system: ReducedSystem, phases: Tensor) -> tuple[Tensor, Tensor]:
    """The log of the objective, and its gradient.

    −log I is continued by −asinh. So where unmet constraints make I negative, it rises with the log of their penalty.
    """
    dual, basis = downlink.dual_at(system, phases)
    solution = interior_point.follow_path(dual, interior_point.cold_start(dual), 1.0, downlink.ACCURACY)
    solution = interior_point.follow_path(dual, solution, 1e-4, solution.tau)
    information = dual.information(solution.x)
    gradient = system.front_end.slopes(system.rows, phases, _information_slope(dual, basis, solution))[0]
    value = (system.unit / LEAST_INFORMATION).log() - torch.asinh(information / (2 * LEAST_INFORMATION))
    return value, -gradient / (information.square() + 4 * LEAST_INFORMATION**2).sqrt()[:, None]
