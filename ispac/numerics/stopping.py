"""When a row's descent ends: at a minimum, at a feasible point, or early because it has no prospect."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ispac.batch import Batch
from ispac.numerics.iterate import Iterate
from ispac.numerics.line_search import SolverState

PATIENCE = 3  # small predictions in a row that end a descent. One alone is often a poor estimate of the curvature.
LOOSE = 1e-3  # a least decrease above which one is enough, since a rough answer is all that is wanted
NEGLIGIBLE = 1e-3  # of the least decrease: a line search that has shrunk a step to less has failed
EARLY_ROUND = 0.003  # of its duality gap, the least decrease in a round that another will follow anyway
HOPELESS = 50  # windows that a row would need, at its present pace, to meet its constraints
LEAST_WINDOWS = 4.0  # that a row in a race gets to catch up, since descents cross plateaus


@dataclass(frozen=True)
class Stop:
    least_decrease: float  # that a step must predict, and that the steps of a window must reach on average
    gap: float = 0.0  # the duality gap that may remain. A row that is proved to be so near its minimum stops too.
    tightens: bool = False  # whether a row goes through further rounds, until it is feasible and within that gap
    when_feasible: bool = False
    early_round: float = EARLY_ROUND

    def needs_another_round(self, iterate: Iterate) -> Tensor:
        is_short = (iterate.duality_gap > self.gap) | ~iterate.feasible
        return self.tightens & iterate.can_tighten & is_short & iterate.value.isfinite()

    def convergence(self, state: SolverState[Any], is_early_round: Tensor) -> tuple[Tensor, Tensor]:
        """(B,) each: whether a row is at the minimum under its barrier, and its new count of ``small_steps``."""
        iterate, predicted = state.iterate, state.predicted_decrease
        least = (self.early_round * iterate.duality_gap * is_early_round).clamp(min=self.least_decrease)
        small_steps = (state.small_steps + 1).masked_fill(predicted > least, 0)
        is_moving = small_steps < (1 if self.least_decrease > LOOSE else PATIENCE)
        is_moving &= predicted * state.length > NEGLIGIBLE * least
        is_moving &= state.recent_decrease > state.window * least
        if iterate.condition is not None:
            # On a quadratic, what is left to gain is at most the condition number times a gradient step's decrease.
            by_gradient = (iterate.gradient.square() / iterate.curvature).sum(-1)
            is_moving &= ~(iterate.feasible & (iterate.condition * torch.maximum(predicted, by_gradient) < self.gap))
        return ~is_moving, small_steps

    def is_pointless(self, state: SolverState[Any]) -> Tensor:
        """(B,): whether a row has become feasible, if that is all that it is for, or cannot hope to."""
        iterate = state.iterate
        is_done = iterate.feasible & self.when_feasible
        if iterate.infeasibility is None:
            return is_done
        return is_done | (iterate.infeasibility > HOPELESS * state.recent_decrease.clamp(min=0))


@dataclass(frozen=True)
class Race(Batch):
    """Early termination among several runs on the same problem.

    A run is given up once its pace cannot take it to the best objective within the effort that reached that.
    """

    problem: Tensor  # (B,) numbers from 0, which the rows of one problem share
    best: Tensor  # (B,) the lowest objective so far of each row's problem
    effort: Tensor  # (B,) evaluations

    def updated(self, iterate: Iterate) -> "Race":
        """With what the rows have attained at this ``iterate``."""
        lowest = self.best.new_full((int(self.problem.max()) + 1,), math.inf)
        lowest.scatter_reduce_(0, self.problem, self.best.minimum(iterate.attained), "amin")
        return self.changed(best=lowest[self.problem])

    def is_lost(self, state: SolverState[Any]) -> Tensor:
        """(B,). An infeasible run's value says little at first, so it gets two windows."""
        iterate = state.iterate
        windows = ((self.effort - state.passes) / state.window).clamp(min=LEAST_WINDOWS)
        prospect = iterate.objective - iterate.duality_gap - windows * state.recent_decrease
        return (prospect > self.best) & (iterate.feasible | (state.passes >= 2 * state.window))
