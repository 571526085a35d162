"""``direct``: a quasi-Newton descent from the start, and from more starts where that may have ended poorly."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ispac.batch import indices
from ispac.errors import InputError, Progress
from ispac.optimize.bounds import Bounds
from ispac.optimize.direct import stages
from ispac.optimize.direct.bound import bounded, cannot_serve, deferred
from ispac.optimize.direct.descent import Watch
from ispac.optimize.direct.digital import digital_design, reached
from ispac.optimize.direct.engines import working_chunks, working_rows
from ispac.optimize.direct.quantise import quantise
from ispac.optimize.direct.restarts import NEAR, Search, phases_of, restart, with_hybrid_bound
from ispac.optimize.direct.stages import MAX_ITERATIONS, TOLERANCE, find_feasible, serve_users, toward_full_probe
from ispac.optimize.exact import downlink
from ispac.optimize.result import Result, Status
from ispac.optimize.starts import fixed_point_phases
from ispac.optimize.system import ReducedSystem
from ispac.physics.arrays import nearest_on_grid
from ispac.physics.system import Draws

FINENESS = 4  # times the nodes, for the draws whose designs slip between the usual ones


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


def from_start(
    draws: Draws,
    system: ReducedSystem,
    phases: Tensor,
    bounds: Bounds,
    budget: int = MAX_ITERATIONS,
    watch: Watch | None = None,
    tolerance: float = TOLERANCE,
) -> Search:
    """One run, whose descent has at most ``budget`` evaluations."""
    bits = draws.scenario.phase_bits
    if watch:
        watch(system, phases, None)
    point, left = stages.refine(system, stages.nulled_if_better(system, phases), budget, watch, tolerance)
    free, point = point.level, point if bits is None else quantise(system, point, bits, 0 * left)
    result = replace(reached(draws, system, point, bounds, left > 0), iterations=budget - left)
    # Cut short, the descent may stand just outside the constraints, and then the start can be better.
    if len(rows := indices(~(point.feasible & result.feasible))):
        kept = _digital_only(draws[rows], system[rows], phases[rows], bounds[rows], Status.BUDGET)
        result = result.put(rows, result[rows].better(kept))
    if watch:
        watch(system, point.phases, point)
    return Search.of(system, with_hybrid_bound(result, system), point, free)


def _on_finer_nodes(search: Search, system: ReducedSystem, tolerance: float) -> Search:
    """Where the model finds less than a run promised, that run and the best one go on with more nodes, if those fit."""
    if system.is_point or not len(rows := indices(search.level > search.promise + NEAR)):
        return search
    own, twice = search[rows], search.result[rows.repeat(2)]
    try:
        finer = ReducedSystem.of(twice.draws, FINENESS)
    except InputError:
        return search
    best = phases_of(own.result)
    phases = torch.cat([own.promising, best.where(best.isfinite(), own.promising)])
    found = from_start(twice.draws, finer, phases, twice.bounds, tolerance=tolerance).result
    result = own.result.better(found[: len(rows)]).better(found[len(rows) :])
    level = own.level.fmin(own.level + (result.cost / own.result.cost).log())
    return search.put(rows, replace(own, result=result, level=level))


def _from_lowest_crb(result: Result, system: ReducedSystem, seed: int, tolerance: float) -> Result:
    """Under another goal, an unsolved draw starts from the design that meets the cap. No other run confirms it."""
    if system.goal == "crb" or not len(rows := indices(~result.feasible)):
        return result
    sensing = ReducedSystem.of(wanted := result.draws[rows].for_sensing())
    lowest = solve_direct(wanted, system=sensing, phases=fixed_point_phases(sensing), seed=seed, tolerance=tolerance)
    if not len(rows := rows[lowest.feasible]):
        return result
    design, draws, bounds = lowest.design[lowest.feasible], result.draws[rows], result.bounds[rows]
    found = from_start(draws, system[rows], phases_of(lowest)[lowest.feasible], bounds, tolerance=tolerance).result
    found = found.better(Result.checked(draws, design, bounds, Status.BUDGET))
    return result.put(rows, replace(found, unsure=found.feasible))


def _can_range(system: ReducedSystem) -> bool:
    """With one beam every design has an infinite bounds, and only the users matter."""
    return system.rf_chains * system.subcarriers > 1 or system.goal != "crb"


def _with_bound(draws: Draws, system: ReducedSystem, tolerance: float) -> tuple[Bounds, ReducedSystem]:
    """The bound can wait, unless it is cheap, or the descent needs the design behind it as its warm start."""
    parts = working_chunks(system)
    if not system.link.combines and (system.is_point or system.warm_beams is not None):
        return deferred(torch.cat([cannot_serve(system[some]) for some in parts]), tolerance), system
    bounds, beams_of_parts = zip(*(bounded(draws[some], system[some], tolerance) for some in parts), strict=True)
    warm_beams = None if beams_of_parts[0] is None else torch.cat(beams_of_parts)
    return Bounds.known(torch.cat(bounds)), replace(system, warm_beams=warm_beams)


def solve_direct(
    draws: Draws,
    *,
    system: ReducedSystem,
    phases: Tensor,
    seed: int = 0,
    refine: bool = True,
    progress: Progress | None = None,
    tolerance: float = TOLERANCE,
    watch: Watch | None = None,
    restarts: int | None = None,
) -> Result:
    """Optimise from ``phases``. Without ``refine``, only the digital part is solved.

    ``watch`` sees the first descent: its start, each evaluation, and its end once the digital part is solved.
    """

    descends, (bounds, system) = refine and system.subarray > 1, _with_bound(draws, system, tolerance)
    rows = indices(~bounds.rules_out(draws) & system.rows.isfinite().flatten(1).all(-1))
    searches, results = list[Search](), list[Result]()
    for some in rows.split(working_rows(system)) if len(rows) else ():
        part, start = system[some], phases[some]
        if descends and _can_range(system):
            searches.append(from_start(draws[some], part, start, bounds[some], watch=watch, tolerance=tolerance))
        else:
            if descends:
                start = (
                    find_feasible(part, toward_full_probe(part, start)) if part.is_point else serve_users(part, start)
                )
            results.append(_digital_only(draws[some], part, start, bounds[some], Status.CONVERGED))
        if progress:
            progress(int(some[-1]), len(draws))
    if searches:  # the few draws that need more starts get them together
        part = replace(system[rows], multipliers=None)
        search = _on_finer_nodes(restart(Search.join(searches), part, seed, tolerance, restarts), part, tolerance)
        results = [_from_lowest_crb(search.marked(part, tolerance), part, seed, tolerance)]
    if progress:
        progress(len(draws), len(draws))
    result = Result.join(results) if len(rows) == len(draws) else Result.unsolved(draws, bounds)
    return result.put(rows, Result.join(results)) if 0 < len(rows) < len(draws) else result
