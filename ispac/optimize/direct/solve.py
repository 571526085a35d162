"""``direct``: quasi-Newton descent over the phases, with the digital variables solved for at every point."""

from dataclasses import replace

import torch
from torch import Tensor

from ispac.batch import indices
from ispac.errors import Progress
from ispac.optimize.direct.descent import Point, Watch, descend
from ispac.optimize.direct.links import fully_digital_bound, steps_for, working_chunks
from ispac.optimize.problem import Problem
from ispac.optimize.result import Result, Status
from ispac.optimize.sensing.point import RANGE_BEAM
from ispac.optimize.starts import fixed_point_phases, random_phases, range_beam_phases
from ispac.physics.system import Draws

MAX_ITERATIONS = 1000
PENALTIES = (4.0, 40.0, 1e3)  # the price of unmet constraints, raised only for draws that need it
TOLERANCE = 0.1  # the decrease at which a stage stops, in units of its barrier weight
# Rounds of restarts: how far above an estimate of the best hybrid objective a draw must be, and how many.
RESTARTS = ((1.24, 4), (1.8, 8))


def _refine(problem: Problem, phases: Tensor, budget: int, watch: Watch | None) -> tuple[Point, Tensor]:
    """The last point, and the evaluations that each draw has left."""
    steps = steps_for(problem)
    penalty = torch.full_like(problem.unit, PENALTIES[0])
    first = steps.SMOOTHING[0]
    point = steps.settle(problem, phases, first, penalty)
    allowed = torch.full_like(penalty, budget, dtype=torch.long)
    point, left = descend(steps.move, problem, point, TOLERANCE * first, allowed, watch=watch)

    def stage(wanted: Tensor, smoothing: float) -> None:
        nonlocal point
        rows = indices(wanted & (left > 0))
        if len(rows):
            part = problem[rows]
            start = steps.settle(part, point.phases[rows], smoothing, penalty[rows])
            reached, left[rows] = descend(steps.move, part, start, TOLERANCE * smoothing, left[rows], watch=watch)
            point = point.put(rows, reached)

    # The feasibility phase. It leaves the barrier scaled for the penalty, so its draws descend once more.
    short = ~point.feasible
    for higher in PENALTIES[1:]:
        penalty[~point.feasible] = higher
        stage(~point.feasible, first)
    stage(short & point.feasible, first)
    for smoothing in steps.SMOOTHING[1:]:
        stage(point.feasible, smoothing)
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
        point = steps.settle(goal, phases, steps.SMOOTHING[0], torch.full_like(problem.unit, penalty))
        point = descend(steps.move, goal, point, 1e-5, budget, until_feasible=True)[0]
        phases = point.phases
        if point.feasible.all():
            break
    return phases


def from_start(
    draws: Draws,
    problem: Problem,
    phases: Tensor,
    bound: Tensor,
    budget: int = MAX_ITERATIONS,
    watch: Watch | None = None,
) -> Result:
    """One descent, of at most ``budget`` evaluations. ``bound`` is the fully digital bound."""
    steps = steps_for(problem)
    if budget and problem.rf_chains == 1:  # every design has an infinite bound
        phases, budget = find_feasible(problem, phases), 0
    if budget == 0 or problem.subarray == 1:
        return Result.checked(draws, steps.digital_design(draws, problem, phases), bound, Status.CONVERGED)
    point, left = _refine(problem, phases, budget, watch)
    stop = torch.where(left > 0, Status.CONVERGED.code, Status.BUDGET.code)
    design = steps.digital_design(draws, problem, point.phases, point)
    result = Result.checked(draws, design, bound, stop, budget - left)
    # Cut short, the descent may stand just outside the constraints, and then the start can be better.
    rows = indices(~(point.feasible & result.feasible))
    if len(rows):
        design = steps.digital_design(draws[rows], problem[rows], phases[rows])
        kept = Result.checked(draws[rows], design, bound[rows], Status.BUDGET)
        result = result.put(rows, result[rows].better(kept))
    return result


def restart(result: Result, problem: Problem, seed: int) -> Result:
    """More starts for the draws that are unsolved or far from the bound. Local optima differ only there."""
    gain = problem.effective(range_beam_phases(problem))[:, problem.users + RANGE_BEAM].abs().square().sum(-1)
    attempt = 0
    for excess, count in RESTARTS:
        far = (result.cost * gain > excess * result.bound) & (problem.rf_chains > 1)
        rows = indices(far | ~result.feasible)
        if not len(rows) or problem.subarray == 1:
            break
        part, attempts = problem[rows], range(attempt, attempt + count)
        starts = torch.cat([random_phases(part, seed, number + 1) for number in attempts])
        tiled, attempt = rows.repeat(count), attempt + count
        part, draws, bound = problem[tiled], result.draws[tiled], result.bound[tiled]
        # Half of the starts stay random: the fixed-point iteration is quicker to refine, but less varied.
        half = slice(len(tiled) // 2)
        starts[half] = fixed_point_phases(part[half], starts[half])
        found = Result.join(
            [from_start(draws[some], part[some], starts[some], bound[some]) for some in working_chunks(part)]
        )
        best = result[rows]
        for first in range(0, len(tiled), len(rows)):
            best = best.better(found[first : first + len(rows)])
        result = result.put(rows, best)
    return result


def solve_direct(
    draws: Draws, phases: Tensor, *, seed: int = 0, refine: bool = True, progress: Progress | None = None
) -> Result:
    """Minimise the objective from ``phases`` (B, N_a). Without ``refine``, only the digital part is solved."""
    whole, parts = Problem.of(draws), []
    for some in working_chunks(whole):
        bound = fully_digital_bound(whole[some])
        rows = indices(~bound.isnan() & whole.rows[some].isfinite().flatten(1).all(-1))
        if not len(rows):
            parts.append(Result.unsolved(draws[some], bound))
        else:
            problem = whole[some][rows]
            result = from_start(draws[some][rows], problem, phases[some][rows], bound[rows], MAX_ITERATIONS * refine)
            result = restart(result, problem, seed) if refine else result
            parts.append(result if len(rows) == len(bound) else Result.unsolved(draws[some], bound).put(rows, result))
        if progress:
            progress(some.stop, len(draws))
    return Result.join(parts)
