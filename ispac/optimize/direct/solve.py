"""``direct``: a quasi-Newton descent from the start, and from more starts where that may have ended poorly."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ispac.batch import indices
from ispac.errors import InputError, Progress
from ispac.numerics.constrained import MAX_EVALUATIONS, TOLERANCE
from ispac.numerics.multistart import NEAR
from ispac.optimize.bounds import Bounds
from ispac.optimize.chunks import working_chunks, working_rows
from ispac.optimize.direct.bound import cannot_serve, deferred, fully_digital_bound, rough_digital_beams
from ispac.optimize.direct.digital import digital_design
from ispac.optimize.direct.few_bits import quantised
from ispac.optimize.direct.restarts import Search, phases_of, restarted, with_hybrid_bound
from ispac.optimize.direct.run import checked_end, descended, find_feasible, merit_of, serve_users, toward_full_probe
from ispac.optimize.exact import downlink
from ispac.optimize.merit import DesignIterate, DesignMerit
from ispac.optimize.result import Result, Status
from ispac.optimize.sensing.point import SIZE
from ispac.optimize.starts import fixed_point_phases, mixing
from ispac.optimize.system import ReducedSystem
from ispac.physics.arrays import nearest_on_grid, phasor
from ispac.physics.goals import cap_of, is_papers
from ispac.physics.system import Draws

OFF_THE_SADDLE = 0.1  # radians
FINENESS = 4  # times the nodes, for the draws whose designs slip between the usual ones

# Is shown a first run: its start without an iterate, then each evaluation, and its end.
Watch = Callable[[ReducedSystem, Tensor, DesignIterate | None], None]


def _digital_only(draws: Draws, system: ReducedSystem, phases: Tensor, bounds: Bounds, stop: Status) -> Result:
    phases = nearest_on_grid(phases, draws.scenario.phase_bits)
    result = Result.checked(draws, digital_design(draws, system, phases), bounds, stop)
    # Users with one and the same channel have no zero-forcing beams to build on. The dual still serves them.
    if not (system.is_point or system.link.combines) and len(rows := indices(~result.feasible)):
        each = system[rows].users_only(), phases[rows].repeat_interleave(system.subcarriers, 0)
        beams, probe = (part.unflatten(0, (len(rows), -1)) for part in downlink.best_beams(*each))
        power = draws.scenario.bs_power
        design = system[rows].design(phases[rows], beams * math.sqrt(power), probe * power)
        result = result.put(rows, Result.checked(draws[rows], design, bounds[rows], Status.BUDGET))
    return result


def first_run(
    draws: Draws,
    merit: DesignMerit,
    phases: Tensor,
    bounds: Bounds,
    tolerance: float = TOLERANCE,
    evaluations: int = MAX_EVALUATIONS,
    watch: Watch | None = None,
) -> Search:
    system, bits = merit.system, draws.scenario.phase_bits

    def observer(part: DesignMerit, iterate: DesignIterate) -> None:
        if watch:
            watch(part.system, iterate.phases, iterate)

    if watch:
        watch(system, phases, None)
    merit, continuous, left = descended(merit, phases, tolerance, evaluations, observer)
    end = continuous if bits is None else quantised(merit, continuous, bits, torch.zeros_like(left))
    result = replace(checked_end(draws, merit, end, bounds, left > 0, tolerance), iterations=evaluations - left)

    # Cut short or rounded, the descent may stand just outside the constraints, and then the start can be better.
    has_given_up = ~continuous.feasible & continuous.value.isfinite() & (left > 0) & (not system.is_point)
    rows = indices(~(end.feasible & result.feasible) & ~has_given_up)
    if len(rows):
        at_start = _digital_only(draws[rows], system[rows], phases[rows], bounds[rows], Status.BUDGET)
        result = result.put(rows, result[rows].better(at_start))
    observer(merit, end)
    return Search.of_first_run(merit, with_hybrid_bound(result, system), end, continuous.objective)


def _on_finer_nodes(search: Search, merit: DesignMerit, tolerance: float) -> Search:
    """Where the model finds less than a run did on its own nodes, that run and the best one go on with more nodes."""
    rows = indices(search.tally.best > search.sampled + NEAR)
    if merit.system.is_point or not len(rows):
        return search
    own = search[rows]
    best = phases_of(own.result)
    # The model's best run is most often that same run, whose phases it has only wrapped.
    others = indices((phasor(best) - phasor(own.sampled_phases)).abs().amax(1) > 1e-6)
    tried = own.result[torch.cat([torch.arange(len(own), device=rows.device), others])]
    try:
        finer = ReducedSystem.of(tried.draws, FINENESS)
    except InputError:  # their tables do not fit the memory
        return search
    phases = torch.cat([own.sampled_phases, best[others]])
    found = first_run(tried.draws, merit_of(finer), phases, tried.bounds, tolerance).result
    result = own.result.better(found[: len(own)])
    result = result.put(others, result[others].better(found[len(own) :]))
    tally = replace(own.tally, best=own.tally.best.fmin(merit[rows].objective_of(result.cost)))
    return search.put(rows, replace(own, result=result, tally=tally))


def _from_lowest_crb(result: Result, system: ReducedSystem, seed: int, tolerance: float) -> Result:
    """Under another goal, an unsolved draw starts from the lowest CRB, which is its best hope under a cap."""
    rows = indices(~result.feasible)
    if system.problem.minimises_bound or not len(rows):
        return result
    wanted = result.draws[rows].for_the_crb()
    sensing = ReducedSystem.of(wanted)
    lowest = solve_direct(wanted, system=sensing, phases=fixed_point_phases(sensing), seed=seed, tolerance=tolerance)
    rows, lowest = rows[lowest.feasible], lowest[indices(lowest.feasible)]
    if not len(rows):
        return result
    draws, bounds = result.draws[rows], result.bounds[rows]
    found = first_run(draws, merit_of(system[rows]), phases_of(lowest), bounds, tolerance).result
    found = found.better(Result.checked(draws, lowest.design, bounds, Status.BUDGET))
    return result.put(rows, replace(found, unsure=found.feasible))


def _has_finite_cost(system: ReducedSystem) -> bool:
    """With one beam every design has an infinite CRB, and then only the users matter."""
    return system.rf_chains * system.subcarriers > 1 or not system.problem.minimises_bound


def _bounds(draws: Draws, system: ReducedSystem, tolerance: float) -> Bounds:
    """On the downlink they cost as much as a design, and wait until they are read, unless they may rule out a cap."""
    if system.link.combines or cap_of(system.problem):
        return Bounds.known(fully_digital_bound(draws, tolerance))
    return deferred(torch.cat([cannot_serve(system[some]) for some in working_chunks(system)]), tolerance)


def _merit(system: ReducedSystem, warm_beams: Tensor | None) -> DesignMerit:
    """Without given beams, the downlink's CRB takes a fully digital array's as one more start.

    Where a user stands near the target, the textbook starts send little there, and a descent can stall. For a point
    target under further limits, which those beams would ignore, it costs a tenth of the time and gains nothing.
    """
    is_useful = system.problem.minimises_bound and not (system.is_point or system.link.combines)
    is_point_under_limits = system.size == SIZE and system.subcarriers == 1 and not is_papers(system.problem)
    if warm_beams is None and is_useful and not is_point_under_limits:
        warm_beams = torch.cat([rough_digital_beams(system[some]) for some in working_chunks(system)])
    return merit_of(system, warm_beams)


def _with_kept_phases(draws: Draws, system: ReducedSystem, phases: Tensor, bounds: Bounds, may_move: bool) -> Result:
    """The digital part behind the ``phases``. If they ``may_move``, they do so only until the constraints hold."""
    if may_move and system.is_point:
        phases = find_feasible(system, toward_full_probe(system, phases))
    elif may_move:
        phases = serve_users(system, phases)
    return _digital_only(draws, system, phases, bounds, Status.CONVERGED)


def solve_direct(
    draws: Draws,
    *,
    system: ReducedSystem,
    phases: Tensor,
    warm_beams: Tensor | None = None,
    seed: int = 0,
    refine: bool = True,
    progress: Progress | None = None,
    tolerance: float = TOLERANCE,
    watch: Watch | None = None,
    restarts: int | None = None,
) -> Result:
    """Optimise from ``phases``, and from a downlink's ``warm_beams``. Without ``refine``, the phases stay."""
    has_phases = refine and system.subarray > 1
    descends = has_phases and _has_finite_cost(system)
    if descends and system.senses and not system.problem.minimises_bound:
        # Starts are made for the CRB, and their symmetry can be a saddle of another objective.
        phases = phases + OFF_THE_SADDLE * mixing(1, system.phase_count, phases).real
    bounds = _bounds(draws, system, tolerance)
    merit = _merit(system, warm_beams) if descends else merit_of(system)
    is_possible = ~bounds.rules_out(draws) & system.rows.isfinite().flatten(1).all(-1)
    rows = indices(is_possible)
    searches, results = list[Search](), list[Result]()
    for some in rows.split(working_rows(system)) if len(rows) else ():
        if descends:
            searches.append(first_run(draws[some], merit[some], phases[some], bounds[some], tolerance, watch=watch))
        else:
            results.append(_with_kept_phases(draws[some], system[some], phases[some], bounds[some], has_phases))
        if progress:
            progress(int(some[-1]), len(draws))

    if searches:  # the few draws that need more starts get them together
        search = Search.join(searches)
        merit = merit[rows].changed(scale=search.scale)
        search = _on_finer_nodes(restarted(search, merit, seed, tolerance, restarts), merit, tolerance)
        results = [_from_lowest_crb(search.marked(system[rows], tolerance), system[rows], seed, tolerance)]
    if progress:
        progress(len(draws), len(draws))
    if not is_possible.all():
        results.append(Result.unsolved(draws[~is_possible], bounds[~is_possible]))
    return Result.join(results)[torch.cat([rows, indices(~is_possible)]).argsort()]
