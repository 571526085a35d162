"""More starts for the draws that may have a better optimum. They race each other."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ispac.batch import chunks, indices
from ispac.optimize.direct.descent import WINDOW, best_rivals
from ispac.optimize.direct.digital import reached
from ispac.optimize.direct.links import solved_steps, working_rows
from ispac.optimize.direct.relaxation import hybrid_bound
from ispac.optimize.direct.stages import MAX_ITERATIONS, refine, toward_full_probe
from ispac.optimize.problem import Problem
from ispac.optimize.result import Result
from ispac.optimize.starts import JITTER, analog_gain, fixed_point_phases, focus_phases, random_phases
from ispac.physics.arrays import analog_phases

# A draw's excess is its objective over an estimate of the best hybrid one. Above NEAR it gets the target's focus as
# a second start, if that is about as good at once. Above FAR it gets random starts. Optima abound only where few
# chains are left beside the users', so FAR grows by a factor for each beyond two. An array with fewer antennas than
# LARGE can beat the estimate, so its FAR is nearer to 1. All this was set on random scenarios like those of
# benchmarks/robustness.py.
NEAR, FAR, FAR_A_CHAIN, LARGE = 1.05, 1.27, 1.1, 64
MOST_SPARE = {"downlink": 8, "uplink": 3}  # chains that count so
VERY_FAR = 2.0  # with few chains, such a draw gets every round
ROUNDS, STARTS = 3, 6  # of random starts, and how many each round has
WORTHWHILE = 0.02  # the least gain for which a new start is followed
ALIKE = 1.08  # how far above the result the focus may start
SCREENING = 1e-3  # the weight of the barrier under which that is judged


def _spare_chains(problem: Problem) -> int:
    return min(max(problem.rf_chains - problem.users - 2, 0), MOST_SPARE[problem.link.name])


def far_excess(problem: Problem) -> float:
    size = min(problem.rows.shape[-1] / LARGE, 1)
    return (1 + (FAR - 1) * math.sqrt(size)) * FAR_A_CHAIN ** _spare_chains(problem)


def _rugged(problem: Problem) -> bool:
    """Whether poor optima lie even under the estimate, so that only a proof spares a draw its restarts."""
    small = problem.rows.shape[-1] < LARGE
    return problem.is_point and problem.rf_chains - problem.users < 2 and (problem.link.name == "uplink" or small)


def with_hybrid_bound(result: Result, problem: Problem) -> Result:
    phases = analog_phases(result.design.analog, result.draws.scenario).flatten(1).nan_to_num(0)
    return replace(
        result, hybrid_bound=torch.maximum(result.bound, hybrid_bound(problem, phases, result.score.objective))
    )


def random_starts(problem: Problem, seed: int, first: int, count: int, optimise: bool = False) -> Tensor:
    """(B, count, phases). Half go through the fixed-point iteration, which is drawn to few optima."""
    starts = torch.stack([random_phases(problem, seed, first + number) for number in range(count)], 1).flatten(0, 1)
    rows = torch.arange(len(starts), device=starts.device)
    tiled, iterated = problem[rows // count], indices(rows % count < count // 2)
    starts[iterated] = fixed_point_phases(tiled[iterated], starts[iterated])
    if problem.link.name == "uplink" and problem.is_point:
        starts[::2] = toward_full_probe(tiled[::2], starts[::2], optimise)
    return starts.unflatten(0, (-1, count))


def _race(result: Result, problem: Problem, starts: Tensor, tolerance: float) -> Result:
    """The ``starts`` (B, S, phases) against each draw's result."""
    count, own = starts.shape[1], (result.cost / problem.unit).log()
    draw, starts = torch.arange(len(problem), device=own.device).repeat_interleave(count), starts.flatten(0, 1)
    point, left = refine(problem[draw], starts, tolerance=tolerance, rivals=own[draw] - WORTHWHILE)
    spent = result.iterations.index_add(0, draw, MAX_ITERATIONS - left)
    winners = indices(point.feasible & (point.level < own[draw]) & (point.level <= best_rivals(draw, point)))
    winners = winners[torch.cat([winners[:1] >= 0, draw[winners].diff() > 0])]
    if len(rows := draw[winners]):
        found = reached(result.draws[rows], problem[rows], point[winners], result.bound[rows], left[winners] > 0)
        result = result.put(rows, with_hybrid_bound(result[rows].better(found), problem[rows]))
    return replace(result, iterations=spent)


def restart(result: Result, problem: Problem, seed: int, tolerance: float) -> Result:
    """A draw that is proved to be near its optimum gets none. A further round is for those that the last improved."""
    if problem.subarray == 1:
        return result
    result, ideal = with_hybrid_bound(result, problem), result.bound / analog_gain(problem)
    # Without a point target, the uplink's bound leaves out the echo, and being far from it says nothing.
    telling = problem.rf_chains > 1 and (problem.is_point or not result.draws.scenario.hears_echo)

    def above(excess: float) -> Tensor:
        return (
            (result.cost > excess * ideal)
            & (result.cost > (1 + max(WORTHWHILE, tolerance)) * result.hybrid_bound)
            & telling
        )

    # The uplink's iteration can end on a saddle, where a descent stops at once.
    saddle = (result.iterations < WINDOW) & (problem.link.name == "uplink") & problem.is_point
    if problem.is_point and len(rows := indices(above(NEAR) & result.feasible)):
        focus = focus_phases(problem[rows]) + JITTER / math.pi * random_phases(problem[rows], seed)
        most = ALIKE * result.cost[rows]
        alike = solved_steps(problem).lower_bound(problem[rows], focus, SCREENING, most) < most
        if len(rows := rows[alike]):
            result = result.put(rows, _race(result[rows], problem[rows], focus[alike, None], tolerance))
    first, later = (0.0, 0.0) if _rugged(problem) else (far_excess(problem), FAR)
    wanted = above(first) | above(NEAR) & saddle | ~result.feasible
    for round_ in range(ROUNDS):
        rows, before = indices(wanted), result.cost
        for some in (rows[part] for part in chunks(len(rows), max(1, working_rows(problem) // STARTS))):
            starts = random_starts(problem[some], seed, 1 + round_ * STARTS, STARTS, optimise=True)
            result = result.put(some, _race(result[some], problem[some], starts, tolerance))
        improved = result.cost < (1 - WORTHWHILE) * before
        wanted = improved & above(later) | above(VERY_FAR) & (_spare_chains(problem) == 0)
        wanted |= above(0.0) & (problem.nulls_echo and round_ == 0)
    return result
