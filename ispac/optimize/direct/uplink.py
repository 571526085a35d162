"""The uplink as a function of the phases alone: MMSE combiners, and a search over the probe's one split.

The probe puts a share p of the budget along b*, and the rest along the orthogonal part of its derivative,
which the target does not reflect toward the users' combiners. User k's mean squared error is an entry of
(I + Gram matrix)⁻¹, whose derivative by EEᴴ is −u_kᴴu_k for its combiner's row u_k.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ispac.batch import Batch, abs2, diagonal, identity, mmse_errors
from ispac.optimize.direct.penalties import Barrier
from ispac.optimize.direct.point import Point
from ispac.optimize.problem import Problem
from ispac.optimize.sensing.base import RIDGE
from ispac.optimize.sensing.point import SIZE, TARGET, fraction_at
from ispac.physics.system import Design, Draws

STOP, EARLY_STOP = 0.1, 0.05
FAR = 1.25
ROUGH, TURN, WINDOW = 0.01, 0.4, 10
REACH, COARSE, FINE = 18.0, 37, 17  # of the share's search: its logits' range, and the points of its two grids
ACTIVE = 0.05  # the margin, in the log of an SINR, under which its constraint may have a multiplier
WEAKEST, PENALTY = 1e-9, 4.0  # the least share, and the price of a shortfall, in ``exact_value``


@dataclass(frozen=True)
class Receiver(Batch):
    """Everything that depends on the phases but not on p. Shares p have shape (B, S)."""

    problem: Problem
    effective: Tensor
    target: Tensor  # the 3×3 Gram matrix C
    error: Tensor  # (B, K, K) MMSE error covariance with the probe off
    leak: Tensor  # (B, K) the echo behind each of those combiners
    clear: Tensor  # (B, 1) the echo's power that those combiners do not explain
    fraction: Tensor  # the objective as a function of p

    @classmethod
    def of(cls, problem: Problem, phases: Tensor) -> "Receiver":
        effective, users = problem.effective(phases), problem.users
        gram, error = effective @ effective[:, users:].mH, mmse_errors(effective[:, :users])
        echo, target = gram[:, :users, TARGET] * problem.echo.sqrt()[:, None], gram[:, users:] + RIDGE * identity(gram)
        leak = (error * echo[:, None]).sum(-1)
        clear = (problem.echo * gram[:, users, TARGET] - (echo.conj() * leak).sum(-1)).real
        return cls(problem, effective, target, error, leak, clear.clamp(min=0)[:, None], problem.point.fraction(target))

    def mse(self, share: Tensor) -> Tensor:
        """1/(1 + SINR), shape (B, S, K)."""
        heard = share / (1 + share * self.clear)
        return (diagonal(self.error)[:, None] + heard[..., None] * abs2(self.leak)[:, None]).clamp(max=1 - 1e-15)

    def shortfall(self, share: Tensor) -> Tensor:
        """log(γ/SINR), shape (B, S, K)."""
        return self.problem.min_sinr.log()[:, None] + torch.logit(self.mse(share))

    def limits(self) -> Tensor:
        """The largest p (B, K + 1) that each user bears, and 1. It is negative if it fails even with the probe off."""
        room = 1 / (1 + self.problem.min_sinr) - diagonal(self.error)
        need = abs2(self.leak) - room * self.clear
        limits = torch.where(room < 0, -1.0, torch.where(need > 0, room / need, 1.0))
        return torch.nn.functional.pad(limits, (0, 1), value=1.0)

    def largest_share(self) -> Tensor:
        return self.limits().amin(-1)

    def information(self, share: Tensor) -> Tensor:
        """J, shape (B, S, 2, 2)."""
        return self.problem.point.information(self.target, share)

    def objective(self, share: Tensor) -> Tensor:
        """The scaled objective, shape (B, S)."""
        return fraction_at(self.fraction, share)

    def combiners(self, share: Tensor) -> Tensor:
        """MMSE combiners as rows over E's user and target rows (B, K, K + 1), for one share (B, 1)."""
        heard = (share / (1 + share * self.clear) * self.leak)[..., None]
        on_users = self.error + heard * self.leak.conj()[:, None]
        return torch.cat([on_users, -heard * self.problem.echo.sqrt()[:, None, None]], -1)


def _lowest(receiver: Receiver, high: Tensor) -> Tensor:
    """The share (B, 1) up to ``high`` with the lowest objective: at an end, or where its derivative is zero."""
    n0, n1, d1, d2 = receiver.fraction.unbind(-1)
    square, half, constant = n1 * d2, n0 * d2, n0 * d1
    larger = -half - (half**2 - square * constant).sqrt().copysign(half)
    shares = (
        torch.stack([high, larger / square, constant / larger], 1)
        .nan_to_num(1)
        .clamp(min=max(receiver.problem.min_share, 1e-100))
    )
    shares = torch.minimum(shares, high[:, None])
    return shares.gather(1, receiver.objective(shares).nan_to_num(math.inf).argmin(1, keepdim=True))


def _search(receiver: Receiver, barrier: Barrier) -> Tensor:
    """The share (B, 1) with the least value. The grids crowd toward the first user's limit, where that has a kink."""
    low, limits = receiver.problem.min_share, receiver.limits()
    kink = limits.where(limits > 0, 1).amin(-1, keepdim=True).clamp(min=low)

    def share(place: Tensor) -> Tensor:
        under = torch.sigmoid(-REACH - place)
        return torch.where(place < 0, kink - (kink - low) * under, kink + (1 - kink) * torch.sigmoid(place - REACH))

    def values(places: Tensor) -> Tensor:
        total = receiver.objective(shares := share(places)).log() + barrier(receiver.shortfall(shares))[0].sum(-1)
        return total.nan_to_num(math.inf)

    if low == 1:
        return kink
    coarse = torch.linspace(-2 * REACH, 2 * REACH, COARSE).to(kink)
    step = 8 * REACH / (COARSE - 1) / (FINE - 1)
    fine = coarse[values(coarse[None]).argmin(1, keepdim=True)] + step * (torch.arange(FINE).to(kink) - FINE // 2)
    best = (found := values(fine)).argmin(1, keepdim=True).clamp(1, FINE - 2)
    left, middle, right = found.gather(1, best + best.new_tensor([-1, 0, 1])).split(1, 1)
    shift = ((left - right) / (2 * (left + right - 2 * middle)).clamp(min=1e-300)).nan_to_num(0).clamp(-1, 1)
    return share(fine.gather(1, best) + step * shift)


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
    solved = (solved * receiver.objective(share).rsqrt()[..., None]).to(target.dtype)
    beams = torch.nn.functional.pad(
        torch.cat([-target[:, :1, 1:] / target[:, :1, :1] @ solved, solved], 1), (0, 0, users, 0)
    )
    by_assist = target.new_zeros(len(target), users + SIZE, users + SIZE)
    by_assist[:, users + TARGET, users + TARGET] = abs2((point.kappa * solved).sum(1)).sum(-1)
    return beams @ beams.mH, by_assist


def priced(problem: Problem, phases: Tensor) -> tuple[Receiver, Tensor, Tensor]:
    """The receiver, the share and the errors' prices, as the last stage of a descent has them."""
    receiver, barrier = Receiver.of(problem, phases), Barrier.of(smoothing(problem)[-1], 1e3, problem.unit)
    mse = receiver.mse(share := _search(receiver, barrier))
    return receiver, share, barrier(receiver.shortfall(share))[1] / (mse * (1 - mse))


def _point(problem: Problem, phases: Tensor, barrier: Barrier) -> Point[None]:
    share = _search(receiver := Receiver.of(problem, phases), barrier)
    shortfall, mse, level = receiver.shortfall(share)[:, 0], receiver.mse(share), receiver.objective(share)[:, 0].log()
    (terms, slopes), (by_main, by_assist) = barrier(shortfall), objective_slopes(receiver, share)
    slope = error_slope(receiver, share, slopes[:, None] / (mse * (1 - mse)))
    pull = (slope + by_assist + share[..., None] * (by_main - by_assist)) @ receiver.effective
    feasible, excess = (shortfall <= 0).all(-1), shortfall.clamp(min=0).sum(-1) * barrier.penalty
    value, blur = level + terms.sum(1), barrier.blur(slopes)
    return Point.of(
        problem,
        phases,
        value,
        pull,
        feasible=feasible,
        barrier=barrier,
        state=None,
        level=level,
        blur=blur,
        multipliers=slopes[:, None],
        excess=excess,
    )


def fitted_multipliers(problem: Problem, phases: Tensor) -> Tensor:
    """Those (B, 1, K) under which the ``phases`` are most nearly stationary. A barrier's slopes are far noisier."""
    share = best_share(receiver := Receiver.of(problem, phases))
    mse, (by_main, by_assist) = receiver.mse(share), objective_slopes(receiver, share)
    active = (receiver.shortfall(share) > -ACTIVE) / (mse * (1 - mse))
    slopes = [torch.lerp(by_assist, by_main, share[..., None].to(by_main.dtype))]
    slopes += [error_slope(receiver, share, active * user) for user in identity(mse)]
    each = [problem.analog.slopes(problem.rows, phases, slope @ receiver.effective)[0] for slope in slopes]
    own, users = torch.stack(each, 1).nan_to_num(0, 0, 0).tensor_split([1], 1)
    gram = users @ users.mT
    return torch.linalg.solve_ex(gram + 1e-12 * identity(gram), -users @ own.mT).result.mT.clamp(min=0)


def smoothing(problem: Problem) -> tuple[float, ...]:
    return 1e-3, 5e-5


def settle(problem: Problem, phases: Tensor, barrier: Barrier, near: Point[None] | None = None) -> Point[None]:
    return _point(problem, phases, barrier)


def move(problem: Problem, point: Point[None], variables: Tensor) -> Point[None]:
    return _point(problem, variables, point.barrier)


def best_share(receiver: Receiver) -> Tensor:
    """The feasible p (B, 1) with the lowest objective; NaN where there is none."""
    low, high = receiver.problem.min_share, receiver.largest_share()
    return _lowest(receiver, torch.where(high >= low, high, math.nan))


def lower_bound(problem: Problem, phases: Tensor, accuracy: float = 0.0) -> Tensor:
    """The exact objective (B,) of the best digital design; NaN where even the weakest allowed probe fails a user."""
    receiver = Receiver.of(problem, phases)
    return problem.unit * receiver.objective(best_share(receiver))[:, 0]


def exact_value(problem: Problem, phases: Tensor) -> tuple[Tensor, Tensor]:
    """The log of the scaled objective, and its gradient. SINRs that no probe meets cost a penalty."""
    with torch.enable_grad():
        receiver = Receiver.of(problem, phases := phases.clone().requires_grad_())
        high = receiver.largest_share().clamp(min=max(problem.min_share, WEAKEST))
        best = _lowest(receiver.merge(Tensor.detach), high.detach())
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


def digital_design(draws: Draws, problem: Problem, phases: Tensor, near: Point[None] | None = None) -> Design:
    """The best combiners and probe. Nothing here gains from ``near``."""
    receiver = Receiver.of(problem, phases)
    share = best_share(receiver)
    return design_for_share(draws, problem, phases, share, mmse_combiners(receiver, share))
