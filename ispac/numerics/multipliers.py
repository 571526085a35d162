"""Inequality constraints g ≤ 0 by a method of multipliers: a wide, smooth penalty that is shifted from round to round.

A barrier must be sharp to be accurate, and a descent crawls along its curved wall. Here each constraint adds

    π·w·softplus(g/w + ℓ),   whose derivative by g is the multiplier   λ = π·sigmoid(g/w + ℓ).

After each round the shift ℓ moves, so that a g just under 0 would give the λ that the round ended with. That is the
log-sigmoid method (Polyak, 2001). The width w shrinks only as the constraints come within it, so most steps are taken
against a soft wall. Its stiffness λ/w suits small multipliers as it does large ones, and a constraint that is far from
active adds nothing, however many there are.

A limit that is orders of magnitude away, such as a deep null, lies in a narrow valley. A descent that dived into it at
once could then hardly move, neither to lower the objective nor to reach the other limits. So such a limit is *relaxed*
at first, and comes nearer from round to round. This is a continuation in the limit.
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
FEW_ENTRIES = 4  # such as the SINRs of the paper's users, on which those shifts were chosen
FAR_OFF = 0.5  # the g at which the first round's λ is nearly π
MOST_ROUNDS = 12  # after the last relaxed one
STRIDE = 1.0  # the most by which one round must lower a g. At 2.5, descents into deep nulls stalled.
RELAXED_WIDTH = 0.5  # over which the penalty on the log of a power is convex in that power's amplitude
ROUNDING = 1e-10  # of a g that the variables hold at zero by construction


def are_met(constraints: Tensor) -> Tensor:
    """(B,), for g (B, m)."""
    return (constraints <= ROUNDING).all(1)


@dataclass(frozen=True)
class Shifts(Batch):
    values: Tensor  # ℓ (B, m)
    sharing: Tensor  # (B, m) by how much the first and the least shift are lowered
    narrowed: Tensor  # (B, 1) w over that of the first round
    relaxed: Tensor  # (B, m) the g that this round takes for the limit
    rounds: Tensor  # (B,) so far

    @classmethod
    def first(cls, constraints: Tensor, entries: Tensor | int = 1) -> "Shifts":
        """The ``entries`` of one constraint share its multiplier, so with more than a few each begins lower."""
        sharing = (torch.zeros_like(constraints) + entries / FEW_ENTRIES).clamp(min=1).log()
        return cls(
            values=FIRST_SHIFT - sharing,
            sharing=sharing,
            narrowed=constraints.new_ones(len(constraints), 1),
            relaxed=(constraints.detach() - STRIDE).clamp(min=0).nan_to_num(0, 0),
            rounds=constraints.new_zeros(len(constraints), dtype=torch.long),
        )

    def resumed(self, constraints: Tensor, still_fit: Tensor) -> "Shifts":
        """For a new descent from these ``constraints``, with these shifts in the rows (B,) where they ``still_fit``."""
        first = Shifts.first(constraints, FEW_ENTRIES * self.sharing.exp())
        return self.changed(rounds=first.rounds).where(still_fit, first)

    def _width(self, penalty: Tensor) -> Tensor:
        width = (WIDTH * self.narrowed / penalty[:, None]).clamp(min=NARROWEST)
        return width.where(self.relaxed == 0, RELAXED_WIDTH)

    def penalties(self, constraints: Tensor, penalty: Tensor) -> tuple[Tensor, Tensor]:
        """The sum (B,) of the terms for ``constraints`` g (B, m) under the ``penalty`` π (B,), and each one's λ.

        What is relaxed costs a constant, so that the sums at different first points still compare.
        """
        width, penalty = self._width(penalty), penalty[:, None]
        logits = torch.addcdiv(self.values, constraints - self.relaxed, width)
        terms = torch.addcmul(self.relaxed, width, torch.nn.functional.softplus(logits))
        return (penalty * terms).sum(1), penalty * logits.sigmoid()

    def updated(self, constraints: Tensor, penalty: Tensor) -> "Shifts":
        """For the next round, after one that ended at these ``constraints``."""
        in_widths = (constraints - self.relaxed) / self._width(penalty)
        worst = torch.nn.functional.pad(in_widths, (0, 1)).amax(1, keepdim=True)
        values = (self.values + in_widths + MARGIN).maximum(LEAST_SHIFT - self.sharing).clamp(max=MOST_SHIFT)
        relaxed = self.relaxed.minimum(constraints - STRIDE).clamp(min=0)
        has_moved = (relaxed < self.relaxed - STRIDE / 2).any(1) | ((relaxed == 0) & (self.relaxed > 0)).any(1)
        # A limit that is still on its way has not been tried yet, so the round does not count.
        narrowed = self.changed(narrowed=self.narrowed * worst.clamp(NARROWING, 1), rounds=self.rounds + 1)
        return self.where(has_moved, narrowed).changed(values=values, relaxed=relaxed)

    def slackness(self, constraints: Tensor, multipliers: Tensor) -> Tensor:
        """Σ λ·|g| (B,), which is about how far the penalties keep the objective from this round's optimum."""
        return (multipliers * (constraints - self.relaxed).abs()).sum(1)

    def infeasibility(self, constraints: Tensor, multipliers: Tensor) -> Tensor:
        """(B,): what the value pays for constraints that are further off than a shift would explain."""
        return (multipliers * (constraints - self.relaxed - FAR_OFF).clamp(min=0)).sum(1)

    def can_go_on(self, constraints: Tensor) -> Tensor:
        """(B,): whether another round may help. Once an unmet constraint has all of π, only a higher penalty can."""
        is_saturated = ((self.values >= MOST_SHIFT) & (constraints > self.relaxed + ROUNDING)).any(1)
        return (self.rounds < MOST_ROUNDS) & ~is_saturated
