"""More starts, until the draw itself gives evidence that its design is near the best.

A draw needs one confirmation for each factor FAR between its objective and its bound. The first run is one. So is each
fresh start that ends near the best design, and each round of starts that finds nothing better.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ispac.batch import Batch, indices
from ispac.optimize.direct.digital import reached
from ispac.optimize.direct.engines import working_rows
from ispac.optimize.direct.point import Point
from ispac.optimize.direct.quantise import quantise
from ispac.optimize.direct.relaxation import hybrid_bound
from ispac.optimize.direct.stages import MAX_ITERATIONS, refine, toward_full_probe
from ispac.optimize.problem import Problem
from ispac.optimize.result import Result
from ispac.optimize.starts import JITTER, fixed_point_phases, focus_phases, random_phases
from ispac.physics.arrays import analog_phases

FAR, ENOUGH = 1.35, 3  # confirmations, whatever the gap
COARSE = 0.05  # of the log of the objective that rounding the phases has cost, for each confirmation
NEAR = 0.03  # in the log of the objective, within which two runs agree
ROUNDS = (4, 8, 8, 8, 8, 8)  # the starts in each
GIVE = 0.5


@dataclass(frozen=True)
class Search(Batch):
    result: Result
    level: Tensor  # of its descent; infinite without a design
    free: Tensor  # the first run's level before its phases were rounded
    penalty: Tensor  # that its descent needed
    agreeing: Tensor  # fresh runs that ended near it, with the first
    fruitless: Tensor  # rounds since it was found

    @classmethod
    def of(cls, result: Result, point: Point[Any], free: Tensor) -> "Search":
        level, runs = point.level.where(point.feasible & result.feasible, math.inf), result.feasible.long()
        return cls(result, level, free, point.barrier.penalty, runs, 0 * runs)

    @property
    def needed(self) -> Tensor:
        """Another goal has no bound, and needs one run beside the first."""
        gap = (self.result.cost / self.result.hybrid_bound).log() / math.log(FAR)
        gap = gap if self.result.draws.scenario.goal == "crb" else torch.full_like(gap, 2)
        return torch.maximum(gap, (self.level - self.free) / COARSE).nan_to_num(ENOUGH).clamp(max=ENOUGH)


def _phases(result: Result) -> Tensor:
    return analog_phases(result.design.analog, result.draws.scenario).flatten(1)


def with_hybrid_bound(result: Result, problem: Problem) -> Result:
    proved = hybrid_bound(problem, _phases(result).nan_to_num(0), result.score.objective)
    return replace(result, hybrid_bound=torch.maximum(result.hybrid_bound, proved))


def other_starts(problem: Problem, seed: int, numbers: Tensor) -> Tensor:
    """One for each row. Number 0 is the focus, and most others are random phases after the fixed-point iteration."""
    starts = random_phases(problem, seed, 1 + numbers)
    if len(rows := indices(numbers == 0)):
        starts[rows] = focus_phases(problem[rows]) + JITTER / math.pi * starts[rows]
    for kind, senses in ((numbers % 2 == 1, True), (numbers % 4 == 2, problem.goal == "crb")):
        if len(rows := indices(kind)):
            starts[rows] = fixed_point_phases(problem[rows], starts[rows], senses)
    if len(rows := indices(numbers % 8 != 5)):
        starts[rows] = toward_full_probe(problem[rows], starts[rows])
    return starts


def _mixed(problem: Problem, best: Tensor, fresh: Tensor, numbers: Tensor) -> Tensor:
    """The ``best`` phases, with a quarter of the chains starting afresh."""
    chains = torch.arange(problem.rf_chains, device=best.device)
    anew = (chains - numbers[:, None]) % problem.rf_chains < math.ceil(problem.rf_chains / 4)
    return problem.analog.flat(problem.by_chain(fresh).where(anew[..., None], problem.by_chain(best)))


def _race(
    search: Search, problem: Problem, starts: Tensor, numbers: Tensor, tolerance: float
) -> tuple[Point[Any], Tensor]:
    """Where each start ends, and the evaluations that it has left. Few-bit designs compare only on their grid."""
    rivals, bits = search.level, search.result.draws.scenario.phase_bits
    if bits is None:
        return refine(problem, starts, tolerance=tolerance, rivals=rivals - NEAR * GIVE, penalty=search.penalty)
    apart = replace(problem, index=torch.arange(len(starts), device=starts.device))
    point, left = refine(apart, starts, tolerance=max(tolerance, NEAR / 3), rivals=rivals, penalty=search.penalty)
    if len(rows := indices(point.feasible & (point.level < rivals + NEAR))):
        point = point.put(rows, quantise(problem[rows], point[rows], bits, 1 + numbers[rows]))
    return point, left


def _round(search: Search, problem: Problem, seed: int, first: int, count: int, tolerance: float) -> Search:
    """After the first round, half of the starts keep most of the best design."""
    result, rows = search.result, torch.arange(len(problem) * count, device=problem.index.device)
    each, tiled, numbers = search[rows // count], problem[rows // count], first + rows % count
    fresh = (rows % count < count // 2) | (first == 0) | ~each.result.feasible
    starts = other_starts(tiled, seed, numbers)
    starts = starts.where(fresh[:, None], _mixed(tiled, _phases(each.result), starts, numbers))
    point, left = _race(each, tiled, starts, numbers, tolerance)
    levels, level = point.level.where(point.feasible, math.inf), search.level
    (lowest, winner), spent = levels.view(-1, count).min(1), (MAX_ITERATIONS - left).view(-1, count).sum(1)
    best, penalty = winner + rows[::count], search.penalty
    if len(won := indices(lowest < level)):
        found = reached(result.draws[won], problem[won], point[best[won]], result.bound[won], left[best[won]] > 0)
        level = level.index_put((won,), lowest[won].where(found.feasible, level[won]))
        better = replace(result[won].better(found), hybrid_bound=result.hybrid_bound[won])
        result = result.put(won, with_hybrid_bound(better, problem[won]))
    agree, same = fresh & (levels - point.blur < level[rows // count] + NEAR), search.level <= level + NEAR
    agreeing = (search.agreeing * same + agree.view(-1, count).sum(1)).clamp(min=result.feasible.long())
    result = replace(result, iterations=search.result.iterations + spent)
    return Search(result, level, search.free, penalty, agreeing, (search.fruitless + 1) * same)


def restart(search: Search, problem: Problem, seed: int, tolerance: float, least: int | None) -> Result:
    """Each draw gets at ``least`` so many more starts, and with 0 it gets none."""
    search, done = replace(search, result=with_hybrid_bound(search.result, problem)), 0
    for count in () if least == 0 else (*ROUNDS, *ROUNDS[-1:] * ((least or 0) // ROUNDS[-1])):
        wanted = (search.agreeing + search.fruitless < search.needed) & (done < sum(ROUNDS)) | (done < (least or 0))
        for some in indices(wanted).split(max(1, working_rows(problem) // count)) if wanted.any() else ():
            search = search.put(some, _round(search[some], problem[some], seed, done, count, tolerance))
        done += count
    return replace(search.result, unsure=search.result.cost.isfinite() & (search.agreeing < search.needed.clamp(max=2)))
