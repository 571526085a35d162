"""A local minimum of a constrained problem, by the exact-penalty method (Nocedal and Wright, 2006, section 17.2).

Far beyond its constraint each term is linear. A minimum of the merit function is feasible if that slope, the
penalty, is above the constraints' multipliers. But a high penalty makes the descent slow, so it is raised only for the
rows that end infeasible.
"""

import math

import torch
from torch import Tensor

from ispac.batch import indices
from ispac.numerics.barrier import Barrier
from ispac.numerics.descent import Observer, descend
from ispac.numerics.iterate import IterateT, Merit, Tuning
from ispac.numerics.stopping import EARLY_ROUND, Race, Stop

MAX_EVALUATIONS = 1000
TOLERANCE = 1e-3  # about how far above its minimum a descent stops
# For an objective and constraints that are logarithms, a multiplier is seldom above 1, and hardly ever above 20.
PENALTIES = (4.0, 40.0, 1e3)
FEASIBILITY_DECREASE = 1e-4  # for each step, under which a search for a feasible point gives up


def first_barrier(tuning: Tuning, like: Tensor) -> Barrier:
    return Barrier.of(tuning.barrier_weights[0], PENALTIES[0], like)


def far_barrier(tuning: Tuning, penalty: Tensor) -> Barrier:
    """For starts that are far from a minimum."""
    return Barrier(torch.full_like(penalty, max(tuning.far_weight, tuning.barrier_weights[0])), penalty)


def least_decrease(tuning: Tuning, tolerance: float) -> float:
    """For each step, at which a descent is about ``tolerance`` above its minimum."""
    least = tuning.stop_ratio * min(tolerance, TOLERANCE)
    return max(least, tuning.loose_stop_ratio * tolerance) if tolerance > TOLERANCE else least


def minimise(
    merit: Merit[IterateT],
    start: IterateT,
    tolerance: float = TOLERANCE,
    evaluations: int | Tensor = MAX_EVALUATIONS,
    observer: Observer | None = None,
    race: Race | None = None,
    gap: float = 0.0,
) -> tuple[IterateT, Tensor]:
    """The last iterate, and how many of its ``evaluations`` each row has left.

    The last barrier may cost the ``tolerance``, or a larger ``gap``.
    """
    tuning = merit.tuning
    # A saddle is left far sooner under a soft barrier, so a finer tolerance also makes the early rounds finer.
    early_round = EARLY_ROUND * min(1, math.sqrt(tolerance / TOLERANCE))
    stop = Stop(least_decrease(tuning, tolerance), max(gap, tolerance), tightens=True, early_round=early_round)
    budget = torch.zeros_like(start.value, dtype=torch.long) + evaluations
    iterate, left = descend(merit, start, stop, budget, observer, race)
    was_infeasible = ~iterate.feasible
    if not was_infeasible.any():
        return iterate, left
    race = None if race is None else race.updated(iterate)

    def descend_again(wanted: Tensor, barrier: Barrier, stop: Stop) -> IterateT:
        has_prospect = True if race is None else iterate.objective <= race.best
        rows = indices(wanted & has_prospect & (left > 0))
        if not len(rows):
            return iterate
        again = merit[rows].under(iterate[rows], barrier[rows])
        end, left[rows] = descend(merit[rows], again, stop, left[rows], observer, None if race is None else race[rows])
        return iterate.put(rows, end)

    # A penalty that is ten times as high needs a heavier weight too, or its corner would be too sharp to follow.
    weight = max(tuning.barrier_weights[0], 3 * tuning.far_weight)
    for penalty in PENALTIES[1:]:
        wanted = ~iterate.feasible & iterate.value.isfinite() & (iterate.barrier.penalty < penalty)
        feasibility = Stop(min(stop.least_decrease, FEASIBILITY_DECREASE), gap=math.inf, tightens=True)
        iterate = descend_again(wanted, Barrier.of(weight, penalty, iterate.value), feasibility)
    usual = iterate.barrier.changed(weight=first_barrier(tuning, iterate.value).weight)
    return descend_again(was_infeasible & iterate.feasible, usual, stop), left


def until_feasible(merit: Merit[IterateT], start: IterateT) -> IterateT:
    """The first feasible iterate of a descent, or its last."""
    budget = torch.full_like(start.value, MAX_EVALUATIONS, dtype=torch.long)
    return descend(merit, start, Stop(FEASIBILITY_DECREASE, tightens=True, when_feasible=True), budget)[0]
