"""One step of a batched quasi-Newton descent, with a backtracking line search that never holds up the batch.

Every pass evaluates each row once, at x + α·d for the L-BFGS direction d. A row whose trial meets Armijo's condition,

    value(x + α·d) ≤ value(x) + c·α·∇ᵀd,

moves there. Any other stays, and takes for its next α the vertex of the parabola through the two values and the slope
(Nocedal and Wright, 2006, sections 3.1 and 3.5).
"""

import math
from dataclasses import dataclass
from typing import Generic

import torch
from torch import Tensor

from ispac.batch import Batch
from ispac.numerics.iterate import IterateT, Merit
from ispac.numerics.lbfgs import InverseHessian

ARMIJO = 1e-4  # c, the textbook's value
SHORTEST, LONGEST = 0.1, 0.5  # the textbook's safeguards on a shortened α, over the last
LEAST_CURVATURE = 1e-3  # the share by which a step must flatten the slope, for its pair to keep H definite


@dataclass(frozen=True)
class SolverState(Batch, Generic[IterateT]):
    """The rows that are still descending."""

    row: Tensor  # (B,) each one's place in the batch that the descent began with
    iterate: IterateT
    inverse_hessian: InverseHessian
    direction: Tensor  # d (B, ·)
    length: Tensor  # α (B,)
    recent_values: Tensor  # (B, window) a ring of the last passes' values
    small_steps: Tensor  # (B,) directions in a row that predicted too small a decrease
    passes: int = 0

    @classmethod
    def at(cls, merit: Merit[IterateT], start: IterateT) -> "SolverState[IterateT]":
        row = torch.arange(len(start), device=start.value.device)
        state = cls(
            row=row,
            iterate=start,
            inverse_hessian=InverseHessian.empty(start.gradient, merit.tuning.memory),
            direction=start.gradient,
            length=torch.ones_like(start.value),
            recent_values=start.value.new_full((len(start), merit.tuning.window), math.inf),
            small_steps=torch.zeros_like(row),
        )
        return state._aimed(merit)

    @property
    def window(self) -> int:
        return self.recent_values.shape[1]

    @property
    def predicted_decrease(self) -> Tensor:
        """−∇ᵀd (B,)."""
        return -(self.direction * self.iterate.gradient).sum(-1)

    @property
    def recent_decrease(self) -> Tensor:
        """(B,) over the last window, and infinite until there has been one."""
        return self.recent_values[:, self.passes % self.window] - self.iterate.value

    def _aimed(self, merit: Merit[IterateT]) -> "SolverState[IterateT]":
        direction = self.inverse_hessian.direction(self.iterate.gradient, self.iterate.curvature)
        return self.changed(direction=direction, length=torch.minimum(self.length, merit.longest_step(direction)))

    def advanced(self, merit: Merit[IterateT]) -> "SolverState[IterateT]":
        """After one more pass. It overwrites this state's rings."""
        here, step = self.iterate, self.length[:, None] * self.direction
        trial = merit.after(here, step)
        slope = (step * here.gradient).sum(-1)
        rise = trial.value - here.value
        is_accepted = rise <= ARMIJO * slope

        change = trial.gradient - here.gradient
        is_curved = is_accepted & ((step * change).sum(-1) > -LEAST_CURVATURE * slope)
        self.inverse_hessian.update(self.passes, step, change, trial.curvature, is_curved)
        self.recent_values[:, self.passes % self.window] = here.value

        # A step that hardly flattened the slope was too short, and has taught H nothing. So the next one is longer.
        length = (2 * self.length).masked_fill(is_curved, 1)
        if not is_accepted.all():
            vertex = (slope / (2 * (slope - rise))).nan_to_num(0.0)
            length = length.where(is_accepted, vertex.clamp(SHORTEST, LONGEST) * self.length)
            trial = trial.where(is_accepted, here)
        return self.changed(iterate=trial, length=length, passes=self.passes + 1)._aimed(merit)

    def in_next_round(self, merit: Merit[IterateT], rows: Tensor) -> "SolverState[IterateT]":
        """With the ``rows``, a mask, tightened. They keep the curvature that they have learnt.

        Their value is out of date, so it is made infinite and their next step zero. That pass then renews it.
        """
        tightened = merit.tightened(self.iterate).changed(value=torch.full_like(self.length, math.inf))
        return self.changed(
            iterate=tightened.where(rows, self.iterate),
            direction=self.direction.masked_fill(rows[:, None], 0),
            length=self.length.masked_fill(rows, 0.5),  # which a pass without curvature doubles
            recent_values=self.recent_values.masked_fill(rows[:, None], math.inf),
            small_steps=self.small_steps.masked_fill(rows, 0),
        )
