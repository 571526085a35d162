"""One descent from start to end: its stages of penalty and smoothing, and the feasibility phase."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ispac.batch import indices
from ispac.optimize.direct.descent import Point, Watch, best_rivals, descend
from ispac.optimize.direct.links import steps_for
from ispac.optimize.direct.penalties import Barrier
from ispac.optimize.problem import Problem

MAX_ITERATIONS = 1000
PENALTIES = (4.0, 40.0, 1e3)  # the price of unmet constraints, raised only for draws that need it
EXCESSES = (math.inf, 2.0)  # above which a draw is too far from its constraints for the next penalty to help
TOLERANCE = 1e-3  # about how far above its optimum a descent stops, relatively
ECHO_LEVELS = tuple(10 * 3.0**power for power in range(1, 17))  # over the noise; steps of 10 lose most nulls
CAPPED = 2.0  # times the decrease at which a descent stops, under a cap
FINER = 0.3  # a lighter barrier is stiffer, so each step gains less
ROOM = 1.1  # the factor on the SINR targets that a start must meet
FEASIBILITY_TOLERANCE = 1e-4  # the decrease at which the feasibility phase gives up


def first_point(problem: Problem, phases: Tensor, near: Point[Any] | None = None) -> Point[Any]:
    """Beams that meet the SINRs by construction need phases behind which that is possible."""
    steps = steps_for(problem)
    barrier = Barrier.of(steps.smoothing(problem)[0], PENALTIES[0], problem.unit)
    point = steps.settle(problem, phases, barrier, near)
    rows = indices(point.value.isinf())
    if len(rows) and not problem.is_point and not (problem.held is not None and problem.held.all()):
        point = point.put(rows, steps.settle(problem[rows], serve_users(problem[rows], phases[rows]), barrier[rows]))
    return point


def serve_users(problem: Problem, phases: Tensor) -> Tensor:
    """Phases moved just until the users have their SINRs, with some room for the target."""
    users = replace(problem.for_the_users(), min_sinr=ROOM * problem.min_sinr)
    return _descended(
        users, phases, steps_for(users).smoothing(users)[0], PENALTIES[0], FEASIBILITY_TOLERANCE, False
    ).phases


def refine(
    problem: Problem,
    phases: Tensor,
    budget: int = MAX_ITERATIONS,
    watch: Watch | None = None,
    tolerance: float = TOLERANCE,
    near: Point[Any] | None = None,
    rivals: Tensor | None = None,
) -> tuple[Point[Any], Tensor]:
    """The last point, and the evaluations that each row has left. ``rivals`` makes it a race, as in ``descend``."""
    steps, penalty = steps_for(problem), torch.full_like(problem.unit, PENALTIES[0])
    first, *finer = steps.smoothing(problem)
    least = max(steps.STOP * min(tolerance, TOLERANCE), steps.EARLY_STOP * tolerance)
    least *= 1 if problem.cap is None else CAPPED
    point, left = first_point(problem, phases, near), torch.full_like(penalty, budget, dtype=torch.long)

    def barrier(weight: float, rows: Tensor) -> Barrier:
        return Barrier(torch.full_like(penalty[rows], weight), penalty[rows])

    if steps.ROUGH and len(rows := indices(~point.feasible)):
        rough = steps.settle(problem[rows], point.phases[rows], barrier(steps.ROUGH, rows), point[rows])
        rough, left[rows] = descend(
            steps.move, problem[rows], rough, max(least, steps.ROUGH / 10), left[rows], watch=watch
        )
        point = point.put(rows, steps.settle(problem[rows], rough.phases, barrier(first, rows), rough))
    point, left = descend(steps.move, problem, point, least, left, watch=watch, rivals=rivals, gap=tolerance)

    def stage(wanted: Tensor, smoothing: float, least: float) -> None:
        nonlocal point
        leaders = None if rivals is None else torch.minimum(rivals, best_rivals(problem.index, point))
        if len(rows := indices(wanted & (left > 0) & (True if leaders is None else point.level <= leaders))):
            part, before = problem[rows], point[rows]
            start = steps.settle(part, before.phases, barrier(smoothing, rows), before)
            racing = None if leaders is None or smoothing < first else leaders[rows]
            reached, left[rows] = descend(steps.move, part, start, least, left[rows], watch=watch, rivals=racing)
            point = point.put(rows, reached)

    # The feasibility phase. It leaves the barrier scaled for the penalty, so its draws descend once more.
    # A light barrier is too stiff under a high penalty, so a link that has a rough one takes that.
    short = ~point.feasible
    weight, stop = (3 * steps.ROUGH, steps.ROUGH / 10) if steps.ROUGH else (first, min(least, FEASIBILITY_TOLERANCE))
    for higher, most in zip(PENALTIES[1:], EXCESSES, strict=True):
        penalty[~point.feasible] = higher
        stage(~point.feasible & (point.excess < most), weight, stop)
    stage(short & point.feasible, first, least)
    for depth, smoothing in enumerate(finer, 1):
        stage(point.feasible & (point.blur > tolerance), smoothing, least * FINER**depth)
    return point, left


def _descended(
    problem: Problem, phases: Tensor, smoothing: float, penalty: float, least: float, whole: bool
) -> Point[Any]:
    """Unless ``whole``, a descent that ends as soon as it is feasible."""
    steps, budget = steps_for(problem), torch.full_like(problem.unit, MAX_ITERATIONS, dtype=torch.long)
    point = steps.settle(problem, phases, Barrier.of(smoothing, penalty, problem.unit))
    return descend(steps.move, problem, point, least, budget, until_feasible=not whole)[0]


def toward_full_probe(problem: Problem, phases: Tensor, optimise: bool = False) -> Tensor:
    """Uplink phases behind which the users bear a full probe, or nearly. A descent seldom leaves a weak one.

    Nulls of the sub-arrays are too narrow to find at once, so they follow an echo that grows. The objective is
    cheaper to ``optimise`` while they are still wide.
    """
    rough = steps_for(problem).ROUGH
    if not problem.nulls_echo:
        return _descended(replace(problem, min_share=1.0), phases, rough, PENALTIES[0], rough, False).phases
    loudest = float(problem.echo.max())
    for level in (*(level for level in ECHO_LEVELS if level < loudest), loudest):
        full = replace(problem, min_share=1.0, echo=problem.echo.clamp(max=level))
        phases = _descended(full, phases, 3 * rough, PENALTIES[0], rough / 3, optimise and level < loudest).phases
    return phases


def find_feasible(problem: Problem, phases: Tensor) -> Tensor:
    """The feasibility phase alone: phases moved just until some digital design meets the constraints."""
    phases = toward_full_probe(problem, phases) if problem.link.name == "uplink" else phases
    for penalty in PENALTIES[1:]:
        point = _descended(
            problem, phases, steps_for(problem).smoothing(problem)[0], penalty, FEASIBILITY_TOLERANCE, False
        )
        phases = point.phases
        if point.feasible.all():
            break
    return phases
