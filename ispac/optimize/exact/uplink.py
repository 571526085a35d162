"""The best combiners and probe behind given phases, in closed form.

The probe puts a share p of the budget along b*, the beam on the target, and the rest along the orthogonal part of that
beam's derivative, which the target does not reflect. Other directions tell nothing. The MMSE combiners are the best for
every p, so one number is left. With G the users' rows of E and z the echo's, both over the noise, the users' mean
squared errors 1/(1 + SINR) are, by the matrix inversion lemma, the diagonal of

    A + p·ℓ·ℓᴴ/(1 + p·c),   where   A = (I + GGᴴ)⁻¹,   ℓ = A·G·zᴴ,   c = ‖z‖² − z·Gᴴ·ℓ.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ispac.batch import Batch, abs2, diagonal, identity, mmse_errors
from ispac.numerics.barrier import Barrier
from ispac.optimize.sensing.base import RIDGE
from ispac.optimize.sensing.point import SIZE, TARGET, fraction_at
from ispac.optimize.system import ReducedSystem
from ispac.physics.system import Design, Draws

WEAKEST = 1e-9  # the least share that counts as a probe
# The search for a share under a barrier: the range of its logits on each side of the kink, and its two grids' points.
LOGITS, COARSE, FINE = 18.0, 37, 17
ACTIVE = 0.05  # the margin, in the log of an SINR, under which its constraint may have a multiplier


@dataclass(frozen=True)
class Receiver(Batch):
    """Everything that depends on the phases but not on p. Shares p have shape (B, S)."""

    system: ReducedSystem
    effective: Tensor  # E
    target: Tensor  # C (B, 3, 3), the Gram matrix of E's sensing rows
    error: Tensor  # A (B, K, K), the error covariance with the probe off
    leak: Tensor  # ℓ (B, K), the echo behind each of those combiners
    unexplained: Tensor  # c (B, 1), the echo's power that those combiners leave
    fraction: Tensor  # the objective as a function of p

    @classmethod
    def of(cls, system: ReducedSystem, phases: Tensor) -> "Receiver":
        effective, users = system.effective(phases), system.users
        gram = effective @ effective[:, users:].mH
        target = gram[:, users:] + RIDGE * identity(gram)
        error = mmse_errors(effective[:, :users])
        overlaps = gram[:, :users, TARGET] * system.echo.sqrt()[:, None]
        leak = (error * overlaps[:, None]).sum(-1)
        unexplained = (system.echo * gram[:, users, TARGET] - (overlaps.conj() * leak).sum(-1)).real.clamp(min=0)
        return cls(system, effective, target, error, leak, unexplained[:, None], system.point.fraction(target))

    def mse(self, share: Tensor) -> Tensor:
        """1/(1 + SINR), shape (B, S, K)."""
        weight = share / (1 + share * self.unexplained)
        return (diagonal(self.error)[:, None] + weight[..., None] * abs2(self.leak)[:, None]).clamp(max=1 - 1e-15)

    def shortfall(self, share: Tensor) -> Tensor:
        """log(γ/SINR), shape (B, S, K)."""
        return self.system.min_sinr.log()[:, None] + torch.logit(self.mse(share))

    def limits(self) -> Tensor:
        """The largest p (B, K + 1) that each user bears, and 1. It is negative if it fails even with the probe off."""
        room = 1 / (1 + self.system.min_sinr) - diagonal(self.error)
        need = abs2(self.leak) - room * self.unexplained
        limits = torch.where(room < 0, -1.0, torch.where(need > 0, room / need, 1.0))
        return torch.nn.functional.pad(limits, (0, 1), value=1.0)

    def largest_share(self) -> Tensor:
        return self.limits().amin(-1)

    def information(self, share: Tensor) -> Tensor:
        """J, shape (B, S, 2, 2)."""
        return self.system.point.information(self.target, share)

    def objective(self, share: Tensor) -> Tensor:
        """The scaled objective, shape (B, S)."""
        return fraction_at(self.fraction, share)

    def combiners(self, share: Tensor) -> Tensor:
        """MMSE combiners as rows over E's user and target rows (B, K, K + 1), for one share (B, 1)."""
        weighted = (share / (1 + share * self.unexplained) * self.leak)[..., None]
        on_users = self.error + weighted * self.leak.conj()[:, None]
        return torch.cat([on_users, -weighted * self.system.echo.sqrt()[:, None, None]], -1)


def best_share_up_to(receiver: Receiver, high: Tensor) -> Tensor:
    """The share (B, 1) up to ``high`` with the lowest objective: at an end, or where its derivative is zero.

    The derivative of (n₀ + n₁p)/(d₁p + d₂p²) vanishes at the roots of n₁d₂·p² + 2n₀d₂·p + n₀d₁.
    """
    n0, n1, d1, d2 = receiver.fraction.unbind(-1)
    square, half, constant = n1 * d2, n0 * d2, n0 * d1
    larger = -half - (half**2 - square * constant).sqrt().copysign(half)  # the form in which nothing cancels
    shares = torch.stack([high, larger / square, constant / larger], 1).nan_to_num(1)
    shares = torch.minimum(shares.clamp(min=max(receiver.system.min_share, 1e-100)), high[:, None])
    return shares.gather(1, receiver.objective(shares).nan_to_num(math.inf).argmin(1, keepdim=True))


def best_share(receiver: Receiver) -> Tensor:
    """The feasible p (B, 1) with the lowest objective; NaN where there is none."""
    high = receiver.largest_share()
    return best_share_up_to(receiver, torch.where(high >= receiver.system.min_share, high, math.nan))


def share_under_barrier(receiver: Receiver, barrier: Barrier) -> Tensor:
    """The share (B, 1) that minimises the log of the objective plus the ``barrier`` on the SINRs.

    That value has a kink at the first user's limit, toward which the grid crowds from both sides. A finer grid around
    the best point follows, and then the vertex of a parabola.
    """
    low, limits = receiver.system.min_share, receiver.limits()
    kink = limits.where(limits > 0, 1).amin(-1, keepdim=True).clamp(min=low)
    if low == 1:
        return kink

    def share_at(places: Tensor) -> Tensor:
        below = kink - (kink - low) * torch.sigmoid(-LOGITS - places)
        above = kink + (1 - kink) * torch.sigmoid(places - LOGITS)
        return torch.where(places < 0, below, above)

    def value_at(places: Tensor) -> Tensor:
        shares = share_at(places)
        return (receiver.objective(shares).log() + barrier(receiver.shortfall(shares))[0].sum(-1)).nan_to_num(math.inf)

    coarse = torch.linspace(-2 * LOGITS, 2 * LOGITS, COARSE).to(kink)
    step = 8 * LOGITS / (COARSE - 1) / (FINE - 1)
    fine = coarse[value_at(coarse[None]).argmin(1, keepdim=True)] + step * (torch.arange(FINE).to(kink) - FINE // 2)
    values = value_at(fine)
    best = values.argmin(1, keepdim=True).clamp(1, FINE - 2)
    left, middle, right = values.gather(1, best + best.new_tensor([-1, 0, 1])).split(1, 1)
    vertex = ((left - right) / (2 * (left + right - 2 * middle)).clamp(min=1e-300)).nan_to_num(0).clamp(-1, 1)
    return share_at(fine.gather(1, best) + step * vertex)


def error_derivative(receiver: Receiver, share: Tensor, weights: Tensor) -> Tensor:
    """Minus the derivative by EEᴴ of the users' errors, summed with ``weights`` (B, 1, K).

    For one user's error that is u_kᴴ·u_k, where u_k is its combiner over the rows of E.
    """
    combiners = torch.nn.functional.pad(receiver.combiners(share), (0, SIZE - 1))
    return (combiners.mH * weights) @ combiners


def objective_derivatives(receiver: Receiver, share: Tensor) -> tuple[Tensor, Tensor]:
    """Minus the derivative of log(objective) by EEᴴ is p times the first of these, plus 1 − p times the second.

    With Z = J⁻¹·diag(weights)/√objective, d log(objective) = −tr(Zᵀ·dJ·Z). J's Schur complement changes as Vᴴ·dC·V,
    for V = [−C₀₁/C₀₀; I], and its other term as dC₀₀·κκᵀ.
    """
    point, users, target = receiver.system.point, receiver.system.users, receiver.target
    solved = torch.linalg.inv_ex(receiver.information(share)[:, 0]).inverse * point.weights[:, None]
    solved = (solved * receiver.objective(share).rsqrt()[..., None]).to(target.dtype)
    beams = torch.cat([-target[:, :1, 1:] / target[:, :1, :1] @ solved, solved], 1)
    beams = torch.nn.functional.pad(beams, (0, 0, users, 0))
    by_assist = target.new_zeros(len(target), users + SIZE, users + SIZE)
    by_assist[:, users + TARGET, users + TARGET] = abs2((point.kappa * solved).sum(1)).sum(-1)
    return beams @ beams.mH, by_assist


def stationary_multipliers(system: ReducedSystem, phases: Tensor) -> Tensor:
    """Those (B, 1, K) of the SINRs under which the ``phases`` are most nearly stationary, by least squares.

    A barrier's own estimates are far noisier.
    """
    receiver = Receiver.of(system, phases)
    share = best_share(receiver)
    mse = receiver.mse(share)
    by_main, by_assist = objective_derivatives(receiver, share)
    active = (receiver.shortfall(share) > -ACTIVE) / (mse * (1 - mse))
    by_gram = [torch.lerp(by_assist, by_main, share[..., None].to(by_main.dtype))]
    by_gram += [error_derivative(receiver, share, active * user) for user in identity(mse)]
    gradients = [system.front_end.slopes(system.rows, phases, -each @ receiver.effective)[0] for each in by_gram]
    of_objective, of_users = torch.stack(gradients, 1).nan_to_num(0, 0, 0).tensor_split([1], 1)
    gram = of_users @ of_users.mT
    return torch.linalg.solve_ex(gram + 1e-12 * identity(gram), -of_users @ of_objective.mT).result.mT.clamp(min=0)


def lower_bound(system: ReducedSystem, phases: Tensor, accuracy: float = 0.0) -> Tensor:
    """The objective (B,) of the best digital design, to any ``accuracy``; NaN where the weakest probe fails a user."""
    receiver = Receiver.of(system, phases)
    return system.unit * receiver.objective(best_share(receiver))[:, 0]


def mmse_combiners(receiver: Receiver, share: Tensor) -> Tensor:
    """Unit columns (B, N_RF, K)."""
    rows = receiver.combiners(share) @ receiver.effective[:, : receiver.system.users + 1]
    return torch.nn.functional.normalize(rows.mH, dim=1, eps=1e-300)


def design_for_share(draws: Draws, system: ReducedSystem, phases: Tensor, share: Tensor, combiners: Tensor) -> Design:
    beams = system.point.probe_rows.mH
    powers = draws.scenario.bs_power * torch.cat([share, 1 - share], 1)
    return system.design(phases, combiners, (beams * powers[:, None]) @ beams.mH)


def best_design(draws: Draws, system: ReducedSystem, phases: Tensor) -> Design:
    receiver = Receiver.of(system, phases)
    share = best_share(receiver)
    return design_for_share(draws, system, phases, share, mmse_combiners(receiver, share))
