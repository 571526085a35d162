"""Inequality constraints g ≤ 0 by a method of multipliers: a wide, smooth penalty that is shifted from round to round.

A barrier must be sharp to be accurate, and a descent crawls along its curved wall. Here each constraint adds

    π·w·softplus(g/w + ℓ),   whose derivative by g is the multiplier   λ = π·sigmoid(g/w + ℓ).

After each round the shift ℓ moves, so that a g just under 0 would give the λ that the round ended with. That is the
log-sigmoid method (Polyak, 2001). The width w shrinks only as the constraints come within it, so most steps are taken
against a soft wall. Its stiffness λ/w suits small multipliers as it does large ones, and a constraint that is far from
active adds nothing, however many there are.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ispac.batch import Batch

WIDTH = 0.4  # π·w in the first round, so that a higher penalty is also sharper. The lowest has w = 0.1.
NARROWING, NARROWEST = 0.2, 5e-4  # the most that w shrinks in a round, and its least value
MARGIN = 0.25  # widths inside its constraint that a round aims at, so that it ends feasible
FIRST_SHIFT = -2.5  # at which λ = π/13 on the boundary
LEAST_SHIFT, MOST_SHIFT = -6.0, 3.0  # from which an inactive constraint can return, and at which λ is nearly π
FAR_OFF = 0.5  # the g at which the first round's λ is nearly π
MOST_ROUNDS = 12
ROUNDING = 1e-10  # of a g that the variables hold at zero by construction


def are_met(constraints: Tensor) -> Tensor:
    """(B,), for g (B, m)."""
    return (constraints <= ROUNDING).all(1)


@dataclass(frozen=True)
class Shifts(Batch):
    values: Tensor  # ℓ (B, m)
    narrowed: Tensor  # (B, 1) w over that of the first round
    rounds: Tensor  # (B,) so far

    @classmethod
    def first(cls, constraints: Tensor) -> "Shifts":
        rounds = constraints.new_zeros(len(constraints), dtype=torch.long)
        return cls(torch.full_like(constraints, FIRST_SHIFT), constraints.new_ones(len(constraints), 1), rounds)

    def resumed(self, still_fit: Tensor) -> "Shifts":
        """For a new descent, from these shifts in the rows (B,) where they ``still_fit``."""
        return self.changed(rounds=torch.zeros_like(self.rounds)).where(still_fit, Shifts.first(self.values))

    def _width(self, penalty: Tensor) -> Tensor:
        return (WIDTH * self.narrowed / penalty[:, None]).clamp(min=NARROWEST)

    def penalties(self, constraints: Tensor, penalty: Tensor) -> tuple[Tensor, Tensor]:
        """The sum (B,) of the terms for ``constraints`` g (B, m) under the ``penalty`` π (B,), and each one's λ."""
        width, penalty = self._width(penalty), penalty[:, None]
        odds = torch.addcdiv(self.values, constraints, width)
        return (penalty * width * torch.nn.functional.softplus(odds)).sum(1), penalty * odds.sigmoid()

    def updated(self, constraints: Tensor, penalty: Tensor) -> "Shifts":
        """For the next round, after one that ended at these ``constraints``."""
        in_widths = constraints / self._width(penalty)
        worst = torch.nn.functional.pad(in_widths, (0, 1)).amax(1, keepdim=True)
        values = (self.values + in_widths + MARGIN).clamp(LEAST_SHIFT, MOST_SHIFT)
        return Shifts(values, self.narrowed * worst.clamp(NARROWING, 1), self.rounds + 1)

    @staticmethod
    def infeasibility(constraints: Tensor, multipliers: Tensor) -> Tensor:
        """(B,): what the value pays for constraints that are further off than a shift would explain."""
        return (multipliers * (constraints - FAR_OFF).clamp(min=0)).sum(1)

    def can_go_on(self, constraints: Tensor) -> Tensor:
        """(B,): whether another round may help. Once an unmet constraint has all of π, only a higher penalty can."""
        is_saturated = ((self.values >= MOST_SHIFT) & (constraints > ROUNDING)).any(1)
        return (self.rounds < MOST_ROUNDS) & ~is_saturated
