"""More starts, until each draw gives evidence that its design is near the best.

The ``Tally`` counts confirmations. This module says how many a draw needs, which grows with the gap between its
objective and its bound, and runs the `further_starts` as a ``Race``.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ispac.batch import Batch, indices
from ispac.numerics.constrained import MAX_EVALUATIONS, PENALTIES, far_barrier, minimise
from ispac.numerics.multistart import MOST_CONFIRMATIONS, NEAR, Tally, lowest_of_each
from ispac.numerics.scaling import Scale
from ispac.numerics.stopping import Race
from ispac.optimize.chunks import working_rows
from ispac.optimize.direct.bound import rough_bound
from ispac.optimize.direct.few_bits import quantised
from ispac.optimize.direct.further_starts import further_starts
from ispac.optimize.direct.run import checked_end, first_iterate
from ispac.optimize.exact.hybrid_bound import hybrid_bound
from ispac.optimize.merit import DesignIterate, DesignMerit
from ispac.optimize.result import Result
from ispac.optimize.starts import analog_gain
from ispac.optimize.system import ReducedSystem
from ispac.physics.front_ends import front_end_of
from ispac.physics.goals import is_papers

# A draw needs one confirmation for each such factor between its objective and its bound:
FAR = 1.25  # in general, since good hybrid designs lie up to about that far above the fully digital bound
FAR_IF_REACHABLE = 1.05  # where the array can reach the bound
FAR_IF_DEAR = 1.4  # for a point target on the downlink, whose runs cost most; or under limits that the bound ignores
FAR_BY_BITS = 1.05  # or for each such factor that few bits have cost, if that makes more
LIMITING = 0.3  # the sum of the SINRs' multipliers, above which the users count as what limits the probe
MOST_EVALUATIONS = 6000  # of all runs of one draw, so that the slowest descents get only a few more starts
FEW_CHAINS = 4  # whose optima lie far apart. With more, the gap that sub-arrays cause anyway counts ever less.


def phases_of(result: Result) -> Tensor:
    return front_end_of(result.draws.scenario).phases(result.design.analog)


def with_hybrid_bound(result: Result, system: ReducedSystem) -> Result:
    proved = hybrid_bound(system, phases_of(result).nan_to_num(0), result.score.objective)
    return replace(result, bounds=result.bounds.with_hybrid(proved))


def _checked_objective(merit: DesignMerit, iterate: DesignIterate, result: Result) -> Tensor:
    """Infinite without a design, as the cost is. A descent may leave blind spots between its own nodes."""
    return iterate.objective.maximum(merit.objective_of(result.cost)).where(iterate.feasible, math.inf)


@dataclass(frozen=True)
class Search(Batch):
    """Each draw's runs so far. Objectives are as an iterate has them."""

    result: Result  # the best
    tally: Tally  # of the objectives that the model has checked
    continuous: Tensor  # the first run's objective before its phases were rounded
    sampled: Tensor  # the lowest objective of any run, on the descent's own nodes
    sampled_phases: Tensor  # that run's
    bound: Tensor  # the highest estimate of the fully digital bound so far
    penalty: Tensor  # that the first run needed
    effort: Tensor  # its evaluations
    scale: Scale | None  # that it ended with, and that all further runs share

    @classmethod
    def of_first_run(cls, merit: DesignMerit, result: Result, iterate: DesignIterate, continuous: Tensor) -> "Search":
        tally = Tally.of_first_run(_checked_objective(merit, iterate, result))
        return cls(
            result=result,
            tally=replace(tally, agreeing=result.feasible.long()),
            continuous=continuous,
            sampled=iterate.feasible_objective,
            sampled_phases=iterate.phases,
            bound=result.bounds.fully_digital,
            penalty=iterate.barrier.penalty,
            effort=result.iterations,
            scale=merit.scale,
        )

    def _needed_by_gap(self, system: ReducedSystem, tolerance: float) -> Tensor:
        """A gap that the ``tolerance`` allows, or that few bits explain, needs no confirmation."""
        gain, hybrid = analog_gain(system), self.result.bounds.hybrid
        excused = max(0, 1 - FEW_CHAINS / system.rf_chains)  # the share of the sub-arrays' own loss, in dB
        ideal = hybrid.maximum(self.bound / gain**excused)
        is_dear = (system.is_point and not system.link.combines) or not is_papers(system.problem)
        far = torch.full_like(gain, FAR_IF_DEAR if is_dear else FAR)
        far = far.masked_fill((gain == 1) | (hybrid > 0), FAR_IF_REACHABLE)
        return ((self.result.cost / ((1 + tolerance) * ideal)).log() - self._cost_of_bits) / far.log()

    @property
    def _cost_of_bits(self) -> Tensor:
        return (self.sampled - self.continuous).clamp(min=0)

    def needed(self, system: ReducedSystem, tolerance: float) -> Tensor:
        """The confirmations (B,). A draw without a design needs the most.

        No bound tells the gap under another goal, nor where the users are what limits the probe of an uplink beyond a
        point. There the first run is enough if there are chains to spare, since the minima then lie close together.
        That does not hold for a run that could hardly serve its users, and so had to raise its penalty.
        """
        has_spare_chains = system.rf_chains - system.users >= FEW_CHAINS and system.echoes is None
        needed = torch.full_like(self.bound, 1 if has_spare_chains else 2)
        if system.problem.minimises_bound:
            needed = self._needed_by_gap(system, tolerance)
            if has_spare_chains and system.hears_echo and not system.is_point:
                is_limited = self.result.multipliers.flatten(1).sum(1) > LIMITING
                needed = needed.masked_fill(is_limited & (self.penalty == PENALTIES[0]), 1)
        needed = needed.maximum(self._cost_of_bits / math.log(FAR_BY_BITS)).where(self.result.feasible, math.inf)
        return needed.ceil().nan_to_num(MOST_CONFIRMATIONS).clamp(max=MOST_CONFIRMATIONS)

    def marked(self, system: ReducedSystem, tolerance: float) -> Result:
        unconfirmed = self.tally.is_unconfirmed(self.needed(system, tolerance))
        return replace(self.result, unsure=self.result.cost.isfinite() & unconfirmed)


def _raced(
    search: Search, merit: DesignMerit, draw: Tensor, starts: Tensor, kept: Tensor, numbers: Tensor, tolerance: float
) -> tuple[DesignIterate, Tensor]:
    """Where each start ends, and the evaluations that it has left. Every argument has one row for each start."""
    bits, best = search.result.draws.scenario.phase_bits, search.tally.best
    barrier = far_barrier(merit.tuning, search.penalty)
    if bits is None:
        race = Race(draw, best - NEAR, search.effort)
        return minimise(merit, first_iterate(merit, starts, barrier), tolerance, race=race)
    # Few-bit designs compare only on their grid, so the starts race the best design there, and not each other. The kept
    # phases are held, so that a chain that was lucky on the grid stays so.
    merit, race = merit.changed(held=kept), Race(torch.arange(len(draw), device=draw.device), best, search.effort)
    iterate, left = minimise(merit, first_iterate(merit, starts, barrier), max(tolerance, NEAR / 3), race=race)
    rows = indices(iterate.feasible & (iterate.objective < best + NEAR))
    if len(rows):
        iterate = iterate.put(rows, quantised(merit[rows], iterate[rows], bits, 1 + numbers[rows]))
    return iterate, left


def _after_more_starts(search: Search, merit: DesignMerit, seed: int, counts: Tensor, tolerance: float) -> Search:
    """With ``counts`` (B,) more starts."""
    draw = torch.arange(len(search), device=counts.device).repeat_interleave(counts)
    each, tiled = search[draw], merit[draw]
    numbers = each.tally.tried + torch.arange(len(draw), device=draw.device) - (counts.cumsum(0) - counts)[draw]
    starts, kept = further_starts(tiled.system, phases_of(each.result), seed, numbers)
    ends, left = _raced(each, tiled, draw, starts, kept, numbers, tolerance)

    objective = ends.feasible_objective
    lowest = lowest_of_each(objective, draw)
    sampled_phases = ends.phases[lowest].where((objective[lowest] < search.sampled)[:, None], search.sampled_phases)
    search = replace(search, sampled=search.sampled.minimum(objective[lowest]), sampled_phases=sampled_phases)

    result, rows = search.result, indices(objective < each.tally.best)
    if len(rows):
        former = each.result[rows]
        found = checked_end(former.draws, tiled[rows], ends[rows], former.bounds, left[rows] > 0, tolerance)
        objective[rows] = _checked_objective(tiled[rows], ends[rows], found)
        improved = draw[rows].unique()
        better = result[improved].better(found[lowest_of_each(objective[rows], draw[rows])])
        result = result.put(improved, with_hybrid_bound(better, merit.system[improved]))
    return replace(
        search,
        result=replace(result, iterations=search.result.iterations.index_add(0, draw, MAX_EVALUATIONS - left)),
        tally=search.tally.after(draw, objective, ends.duality_gap, ~kept.any(-1)),
    )


def _with_rough_bounds(search: Search, merit: DesignMerit, tolerance: float) -> Search:
    """Those are evidence enough. A draw gets the proved bound only if that may rule it out."""
    if search.result.bounds.is_final.all() or not merit.system.problem.minimises_bound:
        return search
    search = replace(search, bound=rough_bound(merit, with_users=False))
    rows = indices(search.needed(merit.system, tolerance) > 1)
    if not len(rows):
        return search
    own = torch.cat([rough_bound(merit[some], with_users=True) for some in rows.split(working_rows(merit.system))])
    is_doubtful = torch.zeros_like(search.result.feasible).index_put((rows,), ~(own > 0)) & ~search.result.feasible
    bounds = search.result.bounds.completed(search.result.draws, is_doubtful)
    bound = search.bound.index_put((rows,), search.bound[rows].fmax(own)).maximum(bounds.fully_digital)
    return replace(search, result=search.result.with_bounds(bounds), bound=bound)


def restarted(search: Search, merit: DesignMerit, seed: int, tolerance: float, least: int | None) -> Search:
    """Each draw gets at ``least`` so many more starts, and with 0 it gets none."""
    search = _with_rough_bounds(search, merit, tolerance)
    while least != 0:
        affordable = (MOST_EVALUATIONS - search.result.iterations) // search.effort.clamp(min=1)
        counts = search.tally.next_starts(search.needed(merit.system, tolerance), affordable, least or 0)
        rows = indices((counts > 0) & ~search.bound.isnan())
        if not len(rows):
            break
        groups = counts[rows].cumsum(0) // working_rows(merit.system)
        for some in rows.split(groups.unique(return_counts=True)[1].tolist()):
            search = search.put(some, _after_more_starts(search[some], merit[some], seed, counts[some], tolerance))
    return search
