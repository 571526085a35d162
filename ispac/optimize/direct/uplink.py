"""The uplink as a function of the phases alone: MMSE combiners, and a search over the probe's one split.

The probe puts a share p of the budget along b*, and the rest along the orthogonal part of its derivative,
which the target does not reflect toward the users' combiners. User k's mean squared error is an entry of
(I + Gram matrix)⁻¹, whose derivative by EEᴴ is −u_kᴴu_k for its combiner's row u_k. Where the sub-arrays null the
echo, the value bends as 1/C₀₀ along the derivatives of E's target row, which is added to the curvature.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ispac.batch import Batch, abs2, diagonal, identity, indices
from ispac.optimize.direct.descent import Point
from ispac.optimize.direct.penalties import Barrier
from ispac.optimize.problem import Problem
from ispac.optimize.sensing.point import SIZE, TARGET
from ispac.physics.arrays import phasor
from ispac.physics.system import Design, Draws

STOP, EARLY_STOP = 0.1, 0.05
ROUGH = 0.01
NULL_STIFFNESS = 0.3
WEAKEST, PENALTY = 1e-9, 4.0  # the least share, and the price of a shortfall, in ``exact_value``
RIDGE = 1e-13  # keeps the objective finite where the position cannot be identified


@dataclass(frozen=True)
class Receiver(Batch):
    """Everything that depends on the phases but not on p. Shares p have shape (B, S)."""

    problem: Problem
    effective: Tensor
    target: Tensor  # the 3×3 Gram matrix C
    error: Tensor  # (B, K, K) MMSE error covariance with the probe off
    leak: Tensor  # (B, K) the echo behind each of those combiners
    clear: Tensor  # (B, 1) the echo's power that those combiners do not explain
    barrier: Barrier

    @classmethod
    def of(cls, problem: Problem, phases: Tensor, barrier: Barrier | None = None) -> "Receiver":
        effective, users = problem.effective(phases), problem.users
        gram = effective @ effective.mH
        own, echo = gram[:, :users, :users], gram[:, :users, users] * problem.echo.sqrt()[:, None]
        error = torch.linalg.inv_ex(own + identity(own)).inverse
        leak = (error @ echo[..., None])[..., 0]
        clear = problem.echo * gram[:, users, users].real - (echo.conj() * leak).sum(-1).real
        target = gram[:, users:, users:] + RIDGE * identity(gram[..., users:])
        barrier = Barrier.of(1, 1, clear) if barrier is None else barrier
        return cls(problem, effective, target, error, leak, clear.clamp(min=0)[:, None], barrier)

    def mse(self, share: Tensor) -> Tensor:
        """1/(1 + SINR), shape (B, S, K)."""
        heard = share / (1 + share * self.clear)
        return (diagonal(self.error)[:, None] + heard[..., None] * abs2(self.leak)[:, None]).clamp(max=1 - 1e-15)

    def shortfall(self, share: Tensor) -> Tensor:
        """log(γ/SINR), shape (B, S, K)."""
        return self.problem.min_sinr.log()[:, None] + torch.logit(self.mse(share))

    def largest_share(self) -> Tensor:
        """The largest p (B,) that meets the SINRs; negative where they fail even with the probe off."""
        room = 1 / (1 + self.problem.min_sinr) - diagonal(self.error)
        need = abs2(self.leak) - room * self.clear
        limits = torch.where(room < 0, -1.0, torch.where(need > 0, room / need, 1.0))
        return torch.nn.functional.pad(limits, (0, 1), value=1.0).amin(-1)

    def information(self, share: Tensor) -> Tensor:
        """J, shape (B, S, 2, 2)."""
        return self.problem.point.information(self.target, share)

    def objective(self, share: Tensor) -> Tensor:
        """The scaled objective, shape (B, S)."""
        return self.problem.point.objective(self.information(share))

    def combiners(self, share: Tensor) -> Tensor:
        """MMSE combiners as rows over E's user and target rows (B, K, K + 1), for one share (B, 1)."""
        heard = (share / (1 + share * self.clear) * self.leak)[..., None]
        on_users = self.error + heard * self.leak.conj()[:, None]
        return torch.cat([on_users, -heard * self.problem.echo.sqrt()[:, None, None]], -1)


def _search(cost: Callable[[Receiver, Tensor], Tensor], receiver: Receiver, high: Tensor) -> Tensor:
    """The share (B, 1) up to ``high`` with the least ``cost``, on nested grids that crowd toward both ends."""
    low, offsets = receiver.problem.min_share, torch.linspace(-1, 1, 25, dtype=high.dtype, device=high.device)
    span, rows = (high - low)[:, None], torch.arange(len(high), device=high.device)
    best, width = torch.zeros_like(span), 24.0
    for _ in range(5):
        grid = best[rows] + width * offsets
        costs = cost(receiver, low + span[rows] * grid.sigmoid()).nan_to_num(math.inf)
        best[rows], width = grid.gather(1, costs.argmin(1, keepdim=True)), width / 12
        inside = indices(best[rows, 0] < 20)
        if not len(inside):
            break
        receiver, rows = receiver[inside], rows[inside]
    return low + span * best.sigmoid()


def _barriers(receiver: Receiver, share: Tensor) -> tuple[Tensor, Tensor]:
    return receiver.barrier(receiver.shortfall(share))


def _cost(receiver: Receiver, share: Tensor) -> Tensor:
    return receiver.objective(share).log() + _barriers(receiver, share)[0].sum(-1)


def _priced(receiver: Receiver) -> tuple[Tensor, Tensor, Tensor]:
    """At the best share: the share (B, 1), the barriers' terms (B, 1, K), and the prices of the users' errors."""
    share = _search(_cost, receiver, torch.ones_like(receiver.problem.unit))
    mse, (terms, slopes) = receiver.mse(share), _barriers(receiver, share)
    return share, terms, slopes / (mse * (1 - mse))


def error_slope(receiver: Receiver, share: Tensor, prices: Tensor) -> Tensor:
    """Minus the derivative of the priced errors by EEᴴ."""
    combiners = torch.nn.functional.pad(receiver.combiners(share), (0, SIZE - 1))
    return (combiners.mH * prices) @ combiners


def objective_slopes(receiver: Receiver, share: Tensor) -> tuple[Tensor, Tensor]:
    """Minus the derivative of log(objective) by EEᴴ is p times the first of these, plus 1 − p times the second."""
    point = receiver.problem.point
    users = receiver.problem.users
    target = receiver.target
    information = receiver.information(share)
    solved = torch.linalg.inv_ex(information[:, 0]).inverse * point.weights[:, None]
    solved = (solved * point.objective(information).rsqrt()[..., None]).to(target.dtype)
    beams = torch.nn.functional.pad(
        torch.cat([-target[:, :1, 1:] / target[:, :1, :1] @ solved, solved], 1), (0, 0, users, 0)
    )
    by_assist = target.new_zeros(len(target), users + SIZE, users + SIZE)
    by_assist[:, users + TARGET, users + TARGET] = abs2((point.kappa * solved).sum(1)).sum(-1)
    return beams @ beams.mH, by_assist


def priced(problem: Problem, phases: Tensor) -> tuple[Receiver, Tensor, Tensor]:
    """The receiver, the share and the errors' prices, as the last stage of a descent has them."""
    receiver = Receiver.of(problem, phases, Barrier.of(smoothing(problem)[-1], 1e3, problem.unit))
    share, _, prices = _priced(receiver)
    return receiver, share, prices


def _point(problem: Problem, phases: Tensor, barrier: Barrier) -> Point[Barrier]:
    receiver = Receiver.of(problem, phases, barrier)
    share, terms, prices = _priced(receiver)
    by_main, by_assist = objective_slopes(receiver, share)
    slope = error_slope(receiver, share, prices) + share[..., None] * by_main + (1 - share[..., None]) * by_assist
    shortfall, mse, level = receiver.shortfall(share)[:, 0], receiver.mse(share), receiver.objective(share)[:, 0].log()
    feasible, excess = (shortfall <= 0).all(-1), shortfall.clamp(min=0).sum(-1) * barrier.penalty
    blur, value = barrier.blur((prices * mse * (1 - mse))[:, 0]), level + terms.sum((1, 2))
    point = Point.of(
        problem,
        phases,
        value,
        slope @ receiver.effective,
        feasible,
        barrier,
        blur=blur,
        level=torch.where(feasible, level, value),
        excess=excess,
    )
    return point.stiffened(_echo_slopes(receiver, phases)) if problem.nulls_echo else point


def _echo_slopes(receiver: Receiver, phases: Tensor) -> Tensor:
    """The derivative of what each sub-array passes of the echo, over the size of that: a deep null is stiff."""
    problem = receiver.problem
    scale = (NULL_STIFFNESS / problem.subarray / receiver.target[:, :1, TARGET].real).sqrt()
    terms = problem.rows[:, problem.users + TARGET] * phasor(phases) * scale
    return torch.view_as_real(terms.unflatten(1, (problem.rf_chains, -1))).mT


def smoothing(problem: Problem) -> tuple[float, ...]:
    return 1e-3, 5e-5


def settle(problem: Problem, phases: Tensor, barrier: Barrier, near: Point[Barrier] | None = None) -> Point[Barrier]:
    return _point(problem, phases, barrier)


def move(problem: Problem, point: Point[Barrier], variables: Tensor) -> Point[Barrier]:
    return _point(problem, variables, point.state)


def best_share(receiver: Receiver) -> Tensor:
    """The feasible p (B, 1) with the lowest objective; NaN where there is none."""
    low, high = receiver.problem.min_share, receiver.largest_share()
    return _search(Receiver.objective, receiver, torch.where(high >= low, high, math.nan))


def lower_bound(problem: Problem, phases: Tensor, accuracy: float = 0.0, ceiling: Tensor | None = None) -> Tensor:
    """The exact objective (B,) of the best digital design; NaN where even the weakest allowed probe fails a user."""
    receiver = Receiver.of(problem, phases)
    return problem.unit * receiver.objective(best_share(receiver))[:, 0]


def exact_value(problem: Problem, phases: Tensor) -> tuple[Tensor, Tensor]:
    """The log of the scaled objective, and its gradient. SINRs that no probe meets cost a penalty."""
    with torch.enable_grad():
        receiver = Receiver.of(problem, phases := phases.clone().requires_grad_())
        high = receiver.largest_share().clamp(min=max(problem.min_share, WEAKEST))
        best = _search(Receiver.objective, receiver.merge(Tensor.detach), high.detach())
        share = torch.where(best < (1 - 1e-6) * high[:, None], best, high[:, None])
        shortfall = receiver.shortfall(share)[:, 0]
        value = receiver.objective(share)[:, 0].log() + PENALTY * shortfall.where(shortfall > 1e-9, 0).sum(-1)
        return value.detach(), torch.autograd.grad(value.sum(), phases)[0]


def mmse_combiners(receiver: Receiver, share: Tensor) -> Tensor:
    """Unit columns (B, N_RF, K)."""
    rows = receiver.combiners(share) @ receiver.effective[:, : receiver.problem.users + 1]
    return torch.nn.functional.normalize(rows.mH, dim=1, eps=1e-300)


def design_for_share(draws: Draws, problem: Problem, phases: Tensor, share: Tensor, combiners: Tensor) -> Design:
    beams = problem.point.probe_rows.mH
    powers = draws.scenario.bs_power * torch.cat([share, 1 - share], 1)
    return problem.design(phases, combiners, (beams * powers[:, None]) @ beams.mH)


def digital_design(draws: Draws, problem: Problem, phases: Tensor, near: Point[Barrier] | None = None) -> Design:
    """The best combiners and probe. Nothing here gains from ``near``."""
    receiver = Receiver.of(problem, phases)
    share = best_share(receiver)
    return design_for_share(draws, problem, phases, share, mmse_combiners(receiver, share))
