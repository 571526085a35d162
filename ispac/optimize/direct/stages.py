"""One descent from start to end: its penalties, its smoothing, and the feasibility phase."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ispac.batch import indices, select
from ispac.numerics.barrier import Barrier
from ispac.optimize.direct.descent import Rivals, Stop, Watch, descend
from ispac.optimize.direct.engines import engine_for
from ispac.optimize.direct.nulls import nulled
from ispac.optimize.direct.point import Point
from ispac.optimize.system import ReducedSystem

MAX_ITERATIONS = 1000
PENALTIES = (4.0, 40.0, 1e3)  # the price of unmet constraints, raised only for draws that need it
EXCESSES = (math.inf, 2.0)  # above which a draw is too far from its constraints for the next penalty to help
TOLERANCE = 1e-3  # about how far above its optimum a descent stops, relatively
CAPPED = 2.0  # times the decrease at which a descent stops, under a cap
PREDICTED = 4.0  # times the decrease that ends a loose descent, after a prediction that did the slow part
ROOM = 1.1  # the factor on the SINR targets that a start must meet
FEASIBILITY_TOLERANCE = 1e-4  # the decrease at which the feasibility phase gives up


def first_barrier(system: ReducedSystem) -> Barrier:
    return Barrier.of(engine_for(system).smoothing(system)[0], PENALTIES[0], system.unit)


def first_point(
    system: ReducedSystem, phases: Tensor, near: Point[Any] | None = None, barrier: Barrier | None = None
) -> Point[Any]:
    """Beams that meet the SINRs by construction need phases behind which that is possible."""
    engine = engine_for(system)
    barrier = barrier or first_barrier(system)
    point = engine.settle(system, phases, barrier, near)
    if len(rows := indices(point.value.isinf())) and system.senses and not system.holds_all:
        point = point.put(rows, engine.settle(system[rows], serve_users(system[rows], phases[rows]), barrier[rows]))
    if len(rows := indices(~point.feasible & (barrier.weight < engine.ROUGH))):
        point = point.put(
            rows, engine.settle(system[rows], point.phases[rows], rough(system, barrier.penalty)[rows], point[rows])
        )
    return point


def rough(system: ReducedSystem, penalty: Tensor) -> Barrier:
    """For a start that is far from its optimum."""
    engine = engine_for(system)
    return Barrier(torch.full_like(penalty, max(engine.ROUGH, engine.smoothing(system)[0])), penalty)


def descended(
    system: ReducedSystem, phases: Tensor, barrier: Barrier, stop: Stop, most: int = MAX_ITERATIONS
) -> Point[Any]:
    engine, budget = engine_for(system), torch.full_like(system.index, most)
    return descend(engine, system, engine.settle(system, phases, barrier), stop, budget)[0]


def _until_feasible(system: ReducedSystem, phases: Tensor, penalty: float) -> Point[Any]:
    barrier = rough(system, torch.full_like(system.unit, penalty))
    return descended(system, phases, barrier, Stop(FEASIBILITY_TOLERANCE, when_feasible=True))


def serve_users(system: ReducedSystem, phases: Tensor) -> Tensor:
    """Phases moved just until the users have their SINRs, with some room for the target."""
    users = replace(system.for_the_users(), min_sinr=ROOM * system.min_sinr)
    return _until_feasible(users, phases, PENALTIES[0]).phases


def refine(
    system: ReducedSystem,
    phases: Tensor,
    budget: int = MAX_ITERATIONS,
    watch: Watch | None = None,
    tolerance: float = TOLERANCE,
    near: Point[Any] | None = None,
    rivals: Rivals | None = None,
    gap: float = 0.0,
    barrier: Barrier | None = None,
) -> tuple[Point[Any], Tensor]:
    """The last point, and the evaluations that each row has left. ``rivals`` makes it a race, as in ``descend``.

    The ``barrier`` is that to begin under. The last may cost the ``tolerance``, or a larger ``gap``.
    """
    engine, point, left = (
        engine_for(system),
        first_point(system, phases, near, barrier),
        torch.full_like(system.index, budget),
    )
    weights, penalty = engine.smoothing(system), point.barrier.penalty.clone()
    early = engine.EARLY_STOP * (1 if system.multipliers is None or system.is_point else PREDICTED)
    least = engine.STOP * min(tolerance, TOLERANCE)
    least = max(least, early * tolerance) if tolerance > TOLERANCE else least
    whole = Stop(least * (1 if system.cap is None else CAPPED), max(gap, tolerance), weights)
    point, left = descend(engine, system, point, whole, left, watch, rivals)

    def again(wanted: Tensor, weight: float, stop: Stop) -> None:
        nonlocal point
        if len(rows := indices(wanted & (left > 0) & (True if rivals is None else point.level <= rivals.level))):
            anew = Barrier(torch.full_like(penalty[rows], weight), penalty[rows])
            start = engine.settle(part := system[rows], point.phases[rows], anew, point[rows])
            racing = None if rivals is None else rivals[rows]
            reached, left[rows] = descend(engine, part, start, stop, left[rows], watch, racing)
            point = point.put(rows, reached)

    # The feasibility phase. It leaves the barrier scaled for the penalty, so its draws descend once more.
    if (short := ~point.feasible).any():
        if rivals is not None:
            rivals = replace(rivals, level=rivals.level.minimum(best_levels(system.index, point)))
        for higher, most in zip(PENALTIES[1:], EXCESSES, strict=True):
            penalty[raised := ~point.feasible & (penalty < higher) & point.value.isfinite()] = higher
            near_enough = True if point.excess is None else point.excess < most
            again(raised & near_enough, max(weights[0], 3 * engine.ROUGH), Stop(min(least, FEASIBILITY_TOLERANCE)))
        again(short & point.feasible, weights[0], whole)
    return point, left


def best_levels(index: Tensor, point: Point[Any]) -> Tensor:
    """For each row, the lowest assured level among the rows of its draw."""
    levels, groups = point.assured, index.unique(return_inverse=True)[1]
    return torch.full_like(levels, math.inf).scatter_reduce(0, groups, levels, "amin")[groups]


def toward_full_probe(system: ReducedSystem, phases: Tensor) -> Tensor:
    """Phases behind which users who hear the echo bear a full probe, or nearly. A descent seldom leaves a weak one."""
    if system.echoes is not None:
        return nulled(system, phases)
    full = replace(system, min_share=1.0)
    return _until_feasible(full, phases, PENALTIES[0]).phases if system.hears_echo and system.is_point else phases


def nulled_if_better(system: ReducedSystem, phases: Tensor) -> Tensor:
    if system.echoes is None:
        return phases
    other = nulled(system, phases)
    return select(first_point(system, other).value < first_point(system, phases).value, other, phases)


def find_feasible(system: ReducedSystem, phases: Tensor) -> Tensor:
    """The feasibility phase alone: phases moved just until some digital design meets the constraints."""
    for penalty in PENALTIES[1:]:
        phases = (point := _until_feasible(system, phases, penalty)).phases
        if point.feasible.all():
            break
    return phases
