"""More starts, until the draw itself gives evidence that its design is near the best.

A draw needs one confirmation for each factor FAR, which its engine sets, between its objective and its bound.
The first run is one. So is each fresh start that ends near the best design, and so are some starts in a row that
find nothing better.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ispac.batch import Batch, indices
from ispac.optimize.direct.bound import rough_bound
from ispac.optimize.direct.descent import Rivals
from ispac.optimize.direct.digital import reached
from ispac.optimize.direct.engines import engine_for, working_rows
from ispac.optimize.direct.point import Point
from ispac.optimize.direct.quantise import quantise
from ispac.optimize.direct.stages import MAX_ITERATIONS, refine, rough, toward_full_probe
from ispac.optimize.exact.hybrid_bound import hybrid_bound
from ispac.optimize.result import Result
from ispac.optimize.starts import JITTER, analog_gain, fixed_point_phases, focus_phases, random_phases
from ispac.optimize.system import ReducedSystem
from ispac.physics.arrays import analog_phases

ENOUGH = 4  # confirmations, whatever the gap
COARSE = 0.05  # of the log of the objective that rounding the phases has cost, for each confirmation
NEAR = 0.03  # in the log of the objective, within which two runs agree. A race gives up on smaller gains.
FEW_CHAINS = 4  # whose optima lie far apart. With more, the gap that sub-arrays cause anyway counts ever less.
WITHIN_REACH = 1.05  # stands for FAR where the array can reach the bound
STARTS, MOST = 4, 48  # in a row that find nothing better, for one confirmation; and in all


def _checked_level(system: ReducedSystem, point: Point[Any], result: Result) -> Tensor:
    """Infinite without a design. A descent may leave a region dark between its own nodes, which only the model sees."""
    level = point.level.maximum((result.cost / system.unit).log()) if system.goal == "crb" else point.level
    return level.where(point.feasible & result.feasible, math.inf)


@dataclass(frozen=True)
class Search(Batch):
    result: Result
    level: Tensor  # of its descent, as the model checked it
    free: Tensor  # the first run's level before its phases were rounded
    promise: Tensor  # the lowest level of any run, on the problem's own nodes
    promising: Tensor  # that run's phases
    floor: Tensor  # the highest bound on the objective so far
    penalty: Tensor  # that its descent needed
    effort: Tensor  # the evaluations of the first run
    agreeing: Tensor  # fresh runs that ended near the best, with the first
    fruitless: Tensor  # starts since that was found
    tried: Tensor  # starts in all

    @classmethod
    def of(cls, system: ReducedSystem, result: Result, point: Point[Any], free: Tensor) -> "Search":
        level, runs = _checked_level(system, point, result), result.feasible.long()
        floor = result.bounds.fully_digital
        first = point.level.where(point.feasible, math.inf), point.phases, floor, point.barrier.penalty
        return cls(result, level, free, *first, result.iterations, runs, 0 * runs, 0 * runs)

    def marked(self, system: ReducedSystem, tolerance: float) -> Result:
        unconfirmed = self.agreeing < self.needed(system, tolerance).clamp(max=2)
        return replace(self.result, unsure=self.result.cost.isfinite() & unconfirmed)

    def needed(self, system: ReducedSystem, tolerance: float) -> Tensor:
        """What the ``tolerance`` allows is no evidence. Another goal has no bound, and needs a run beside the first."""
        gain, hybrid = analog_gain(system), self.result.bounds.hybrid
        ideal = hybrid.maximum(self.floor / gain ** max(0, 1 - FEW_CHAINS / system.rf_chains))
        far = torch.full_like(gain, engine_for(system).FAR).masked_fill((gain == 1) | (hybrid > 0), WITHIN_REACH)
        rounding = (self.level - self.free).clamp(min=0)
        gap = ((self.result.cost / ((1 + tolerance) * ideal)).log() - rounding) / far.log()
        gap = gap if system.goal == "crb" else torch.full_like(gap, 2)
        return torch.maximum(gap, rounding / COARSE).nan_to_num(ENOUGH).clamp(max=ENOUGH)


def phases_of(result: Result) -> Tensor:
    return analog_phases(result.design.analog, result.draws.scenario).flatten(1)


def with_hybrid_bound(result: Result, system: ReducedSystem) -> Result:
    proved = hybrid_bound(system, phases_of(result).nan_to_num(0), result.score.objective)
    return replace(result, bounds=result.bounds.with_hybrid(proved))


def other_starts(system: ReducedSystem, seed: int, numbers: Tensor) -> Tensor:
    """One for each row. Number 0 is the focus, and most others are random phases after the fixed-point iteration.

    That and a null of the echo can lead every start into one basin, so some stay as they are drawn.
    """
    starts, prepared = random_phases(system, seed, 1 + numbers), (numbers == 0) | (numbers % 4 != 0)
    if len(rows := indices(numbers == 0)):
        starts[rows] = focus_phases(system[rows]) + JITTER / math.pi * starts[rows]
    for kind, senses in ((numbers % 2 == 1, True), (numbers % 6 == 2, system.goal == "crb")):
        if len(rows := indices(kind & prepared)):
            starts[rows] = fixed_point_phases(system[rows], starts[rows], senses)
    if len(rows := indices(prepared & (numbers % 8 != 5))):
        starts[rows] = toward_full_probe(system[rows], starts[rows])
    return starts


def _kept(system: ReducedSystem, numbers: Tensor) -> Tensor:
    """Whether each phase (B, phases) starts from the best design's. A quarter of the chains do not."""
    chains = torch.arange(system.rf_chains, device=numbers.device)
    kept = (chains - numbers[:, None]) % system.rf_chains >= math.ceil(system.rf_chains / 4)
    return system.analog.flat(kept[..., None].expand_as(system.by_chain(system.zero_phases())))


def further_starts(system: ReducedSystem, best: Tensor, seed: int, numbers: Tensor) -> tuple[Tensor, Tensor]:
    """One for each row, and which of its phases are kept from the ``best`` so far, which are NaN without a design.

    After the first few, every other pair of starts keeps most of the best design.
    """
    fresh = (numbers < STARTS) | (numbers % 4 < 2) | best.isnan().any(-1)
    kept = _kept(system, numbers // 2 + numbers % 2) & ~fresh[:, None]
    return best.where(kept, other_starts(system, seed, numbers)), kept


def _race(
    search: Search, system: ReducedSystem, starts: Tensor, kept: Tensor, numbers: Tensor, tolerance: float
) -> tuple[Point[Any], Tensor]:
    """Where each start ends, and the evaluations that it has left. Few-bit designs compare only on their grid.

    There the ``kept`` phases are held, so that a chain that was lucky on the grid stays so.
    """
    rivals, barrier = Rivals(search.level, search.effort), rough(system, search.penalty)
    if (bits := search.result.draws.scenario.phase_bits) is None:
        rivals = replace(rivals, level=rivals.level - NEAR)
        return refine(system, starts, tolerance=tolerance, rivals=rivals, barrier=barrier)
    apart = replace(system, index=torch.arange(len(starts), device=starts.device), held=kept)
    point, left = refine(apart, starts, tolerance=max(tolerance, NEAR / 3), rivals=rivals, barrier=barrier)
    if len(rows := indices(point.feasible & (point.level < rivals.level + NEAR))):
        point = point.put(rows, quantise(apart[rows], point[rows], bits, 1 + numbers[rows]))
    return point, left


def _lowest(levels: Tensor, draw: Tensor) -> Tensor:
    """The place of each draw's lowest level, where ``draw`` is sorted."""
    order, counts = levels.argsort(stable=True), draw.unique(return_counts=True)[1]
    return order[draw[order].argsort(stable=True)][counts.cumsum(0) - counts]


def _round(search: Search, system: ReducedSystem, seed: int, counts: Tensor, tolerance: float) -> Search:
    """``counts`` (B,) more starts."""
    result, draw = search.result, torch.arange(len(system), device=counts.device).repeat_interleave(counts)
    each, tiled = search[draw], system[draw]
    numbers = each.tried + torch.arange(len(draw), device=draw.device) - (counts.cumsum(0) - counts)[draw]
    starts, kept = further_starts(tiled, phases_of(each.result), seed, numbers)
    fresh = ~kept.any(-1)
    point, left = _race(each, tiled, starts, kept, numbers, tolerance)
    levels, level = point.level.where(point.feasible, math.inf), search.level
    best = _lowest(levels, draw)
    promising = point.phases[best].where((levels[best] < search.promise)[:, None], search.promising)
    search = replace(search, promise=search.promise.minimum(levels[best]), promising=promising)
    if len(rows := indices(levels < each.level)):
        hopeful = each.result[rows]
        found = reached(hopeful.draws, tiled[rows], point[rows], hopeful.bounds, left[rows] > 0)
        levels[rows] = _checked_level(tiled[rows], point[rows], found)
        won, best = draw[rows].unique(), _lowest(levels[rows], draw[rows])
        level = level.index_put((won,), level[won].minimum(levels[rows[best]]))
        better = result[won].better(found[best])
        result = result.put(won, with_hybrid_bound(better, system[won]))
    agree, same = fresh & (levels - point.duality_gap < level[draw] + NEAR), search.level <= level + NEAR
    return replace(
        search,
        result=replace(result, iterations=search.result.iterations.index_add(0, draw, MAX_ITERATIONS - left)),
        level=level,
        agreeing=(search.agreeing * same).index_add(0, draw, agree.long()).clamp(min=result.feasible.long()),
        fruitless=(search.fruitless + counts) * same,
        tried=search.tried + counts,
    )


def _bounded(search: Search, system: ReducedSystem, tolerance: float) -> Search:
    """Rough bounds are evidence enough. A draw gets the real one only if that may rule it out."""
    if search.result.bounds.is_final.all():
        return search
    search = replace(search, floor=rough_bound(system, False))
    if not len(rows := indices(search.needed(system, tolerance) > 1)):
        return search
    own = torch.cat([rough_bound(system[some], True) for some in rows.split(working_rows(system))])
    doubtful = torch.zeros_like(search.result.feasible).index_put((rows,), ~(own > 0)) & ~search.result.feasible
    floor = search.floor.index_put((rows,), search.floor[rows].fmax(own))
    bounds = search.result.bounds.completed(search.result.draws, doubtful)
    return replace(search, result=search.result.with_bounds(bounds), floor=floor.maximum(bounds.fully_digital))


def restart(search: Search, system: ReducedSystem, seed: int, tolerance: float, least: int | None) -> Search:
    """Each draw gets at ``least`` so many more starts, and with 0 it gets none."""
    search, largest = _bounded(search, system, tolerance), STARTS * (ENOUGH - 1)
    while least != 0:
        confirmed = search.agreeing.clamp(min=1) + search.fruitless // STARTS
        missing = (search.needed(system, tolerance) - confirmed).ceil().long()
        counts = (STARTS * missing * (search.tried < MOST)).maximum((least or 0) - search.tried).clamp(max=largest)
        if not len(rows := indices((counts > 0) & ~search.floor.isnan())):
            break
        groups = counts[rows].cumsum(0) // working_rows(system)
        for some in rows.split(groups.unique(return_counts=True)[1].tolist()):
            search = search.put(some, _round(search[some], system[some], seed, counts[some], tolerance))
    return search
