"""One descent from start to end: its stages of penalty and smoothing, and the feasibility phase."""

from dataclasses import replace

import torch
from torch import Tensor

from ispac.batch import indices
from ispac.optimize.direct.descent import Point, Watch, descend
from ispac.optimize.direct.links import steps_for
from ispac.optimize.problem import Problem

MAX_ITERATIONS = 1000
PENALTIES = (4.0, 40.0, 1e3)  # the price of unmet constraints, raised only for draws that need it
TOLERANCE = 0.1  # the decrease at which a stage stops, in units of its barrier weight
COARSEST = 1e-3  # a heavier barrier than this stops no earlier
SHARP = 0.01  # in units of that tolerance: a smoothing that costs less needs no further stage


def _first_point(problem: Problem, phases: Tensor, penalty: Tensor, near: Point | None) -> Point:
    """Beams that meet the SINRs by construction need phases behind which that is possible."""
    steps = steps_for(problem)
    point = steps.settle(problem, phases, steps.smoothing(problem)[0], penalty, near)
    rows = indices(point.value.isinf())
    if len(rows) and not problem.is_point and not (problem.held is not None and problem.held.all()):
        moved = find_feasible(problem[rows].users_only(), phases[rows])
        point = point.put(rows, steps.settle(problem[rows], moved, steps.smoothing(problem)[0], penalty[rows]))
    return point


def refine(
    problem: Problem,
    phases: Tensor,
    budget: int = MAX_ITERATIONS,
    watch: Watch | None = None,
    tolerance: float = TOLERANCE,
    near: Point | None = None,
) -> tuple[Point, Tensor]:
    """The last point, and the evaluations that each draw has left."""
    steps = steps_for(problem)
    penalty = torch.full_like(problem.unit, PENALTIES[0])
    first, point = steps.smoothing(problem)[0], _first_point(problem, phases, penalty, near)
    allowed = torch.full_like(penalty, budget, dtype=torch.long)
    point, left = descend(steps.move, problem, point, tolerance * min(first, COARSEST), allowed, watch=watch)

    def stage(wanted: Tensor, smoothing: float) -> None:
        nonlocal point
        rows = indices(wanted & (left > 0))
        if len(rows):
            part, before = problem[rows], point[rows]
            start = steps.settle(part, before.phases, smoothing, penalty[rows], before)
            reached, left[rows] = descend(
                steps.move, part, start, tolerance * min(smoothing, COARSEST), left[rows], watch=watch
            )
            point = point.put(rows, reached)

    # The feasibility phase. It leaves the barrier scaled for the penalty, so its draws descend once more.
    short = ~point.feasible
    for higher in PENALTIES[1:]:
        penalty[~point.feasible] = higher
        stage(~point.feasible, first)
    stage(short & point.feasible, first)
    for smoothing in steps.smoothing(problem)[1:]:
        stage(point.feasible & (point.blur > SHARP * tolerance), smoothing)
    return point, left


def find_feasible(problem: Problem, phases: Tensor) -> Tensor:
    """The feasibility phase alone: phases moved just until some digital design meets the constraints.

    The uplink tries for the full probe first, since an alternation can hardly strengthen a weak one.
    """
    steps, stages = steps_for(problem), [(problem, penalty) for penalty in PENALTIES[1:]]
    if problem.link == "uplink":
        stages.insert(0, (replace(problem, min_share=1.0), PENALTIES[1]))
    budget = torch.full_like(problem.unit, MAX_ITERATIONS, dtype=torch.long)
    for goal, penalty in stages:
        point = steps.settle(goal, phases, steps.smoothing(problem)[0], torch.full_like(problem.unit, penalty))
        point = descend(steps.move, goal, point, 1e-5, budget, until_feasible=True)[0]
        phases = point.phases
        if point.feasible.all():
            break
    return phases
