"""``direct``: quasi-Newton descent over the phases, with the digital variables solved for at every point."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ispac.batch import indices
from ispac.errors import Progress
from ispac.optimize.direct import downlink, stages
from ispac.optimize.direct.descent import Watch
from ispac.optimize.direct.digital import bounded, digital_design, reached
from ispac.optimize.direct.links import working_chunks
from ispac.optimize.direct.quantise import quantise
from ispac.optimize.direct.restarts import restart
from ispac.optimize.direct.stages import MAX_ITERATIONS, TOLERANCE, find_feasible, serve_users
from ispac.optimize.problem import Problem
from ispac.optimize.result import Result, Status, ruled_out
from ispac.optimize.starts import fixed_point_phases
from ispac.physics.arrays import analog_phases, nearest_on_grid
from ispac.physics.system import Draws

MARGINS = (
    1.01,
    1.04,
    1.0,
    1.1,
)  # on the SINR targets while phases are fixed on a grid of 4 bits; a coarser one needs more
LOOSE_CAP = 0.2  # the fully digital bound over the cap


def _digital_only(draws: Draws, problem: Problem, phases: Tensor, bound: Tensor, stop: Status) -> Result:
    result = Result.checked(draws, digital_design(draws, problem, phases), bound, stop)
    # Users with one and the same channel have no zero-forcing beams to build on. The dual still serves them.
    if not problem.is_point and problem.link.name == "downlink" and len(rows := indices(~result.feasible)):
        each = problem[rows].users_only(), phases[rows].repeat_interleave(problem.subcarriers, 0)
        beams, probe = (part.unflatten(0, (len(rows), -1)) for part in downlink.best_beams(*each))
        power = draws.scenario.bs_power
        design = problem[rows].design(phases[rows], beams * math.sqrt(power), probe * power)
        result = result.put(rows, Result.checked(draws[rows], design, bound[rows], Status.BUDGET))
    return result


def from_start(
    draws: Draws,
    problem: Problem,
    phases: Tensor,
    bound: Tensor,
    budget: int = MAX_ITERATIONS,
    watch: Watch | None = None,
    tolerance: float = TOLERANCE,
) -> Result:
    """One descent, of at most ``budget`` evaluations. ``bound`` is the fully digital bound."""
    if (
        budget and problem.rf_chains == problem.subcarriers == 1 and problem.goal == "crb"
    ):  # every design has an infinite bound
        phases, budget = (find_feasible if problem.is_point else serve_users)(problem, phases), 0
    if budget == 0 or problem.subarray == 1:
        return _digital_only(draws, problem, phases, bound, Status.CONVERGED)
    if watch:
        watch(problem.index, phases)
    point, left = stages.refine(problem, phases, budget, watch, tolerance)
    result = replace(reached(draws, problem, point, bound, left > 0), iterations=budget - left)
    # Cut short, the descent may stand just outside the constraints, and then the start can be better.
    if len(rows := indices(~(point.feasible & result.feasible))):
        kept = _digital_only(draws[rows], problem[rows], phases[rows], bound[rows], Status.BUDGET)
        result = result.put(rows, result[rows].better(kept))
    if watch:
        watch(problem.index, point.phases)
    return result


def _other_starts(first: Result, problem: Problem, seed: int, tolerance: float) -> Result:
    """For a goal other than the CRB. Under a loose cap, the users' own phases may lead to a better optimum.

    A draw that is still unsolved starts from the lowest CRB, which meets the cap if anything does.
    """
    draws, result = first.draws, first
    if (
        problem.senses
        and problem.has_subarrays
        and len(rows := indices(result.bound < LOOSE_CAP * (draws.scenario.cap or math.inf)))
    ):
        phases = fixed_point_phases(problem[rows], senses=False)
        found = from_start(draws[rows], problem[rows], phases, result.bound[rows], tolerance=tolerance)
        result = result.put(rows, result[rows].better(found))
    if len(rows := indices(~result.feasible)):
        sensing = Problem.of(wanted := draws[rows].for_sensing())
        lowest = solve_direct(
            wanted, problem=sensing, phases=fixed_point_phases(sensing), seed=seed, tolerance=tolerance
        )
        if len(rows := rows[lowest.feasible]):
            design, part, bound = lowest.design[lowest.feasible], draws[rows], result.bound[rows]
            phases = analog_phases(design.analog, draws.scenario).flatten(1)
            found = from_start(part, problem[rows], phases, bound, tolerance=tolerance)
            result = result.put(rows, found.better(Result.checked(part, design, bound, Status.BUDGET)))
    return result


def _on_grid(draws: Draws, problem: Problem, continuous: Result, bits: int) -> Result:
    """Each margin is tried on the draws that the last one left unsolved, or far above the continuous design."""
    result = replace(Result.unsolved(draws, continuous.bound), iterations=continuous.iterations)
    phases = analog_phases(continuous.design.analog, draws.scenario).flatten(1)
    rounding = float(torch.tensor(2.0**-bits).sinc()) ** -2  # what plain rounding costs a beam
    for margin in MARGINS:
        rows = indices(continuous.feasible & ~(result.feasible & (result.cost <= rounding**2 * 1.01 * continuous.cost)))
        if len(rows):
            found = quantise(problem[rows], phases[rows], bits, margin ** (2.0 ** (4 - bits)))
            result = result.put(
                rows,
                result[rows].better(
                    _digital_only(draws[rows], problem[rows], found, result.bound[rows], Status.CONVERGED)
                ),
            )
    return result


def _solve_possible(
    draws: Draws,
    problem: Problem,
    phases: Tensor,
    bound: Tensor,
    seed: int,
    refine: bool,
    tolerance: float,
    watch: Watch | None,
) -> Result:
    bits = draws.scenario.phase_bits
    if not refine or problem.subarray == 1:
        return _digital_only(draws, problem, nearest_on_grid(phases, bits), bound, Status.CONVERGED)
    free = draws if bits is None else replace(draws, scenario=draws.scenario.replace(phase_bits=None))
    result = from_start(free, problem, phases, bound, watch=watch, tolerance=tolerance)
    result = (restart if problem.goal == "crb" else _other_starts)(result, problem, seed, tolerance)
    return result if bits is None else _on_grid(draws, problem, result, bits)


def solve_direct(
    draws: Draws,
    *,
    problem: Problem,
    phases: Tensor,
    seed: int = 0,
    refine: bool = True,
    progress: Progress | None = None,
    tolerance: float = TOLERANCE,
    watch: Watch | None = None,
) -> Result:
    """Optimise from ``phases``. Without ``refine``, only the digital part is solved.

    ``watch`` sees the first descent: its start, each evaluation, and its end once the digital part is solved.
    """
    parts, whole = [], problem
    for some in working_chunks(whole):
        bound, problem = bounded(draws[some], whole[some], tolerance)
        rows = indices(~ruled_out(draws, bound) & problem.rows.isfinite().flatten(1).all(-1))
        if not len(rows):
            parts.append(Result.unsolved(draws[some], bound))
        else:
            result = _solve_possible(
                draws[some][rows], problem[rows], phases[some][rows], bound[rows], seed, refine, tolerance, watch
            )
            parts.append(result if len(rows) == len(bound) else Result.unsolved(draws[some], bound).put(rows, result))
        if progress:
            progress(some.stop, len(draws))
    return Result.join(parts)
