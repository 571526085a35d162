"""The best digital design behind given phases, and the bound that a fully digital array sets."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ispac.batch import chunks, indices
from ispac.optimize.analog import FullyDigital
from ispac.optimize.direct import factored_downlink
from ispac.optimize.direct.descent import Stop, descend
from ispac.optimize.direct.engines import (
    WORKING_BYTES,
    factored_engine,
    point_engine,
    working_chunks,
    working_parts,
    working_rows,
)
from ispac.optimize.direct.point import Point
from ispac.optimize.direct.stages import TOLERANCE, refine
from ispac.optimize.problem import Problem
from ispac.optimize.result import Result, Status
from ispac.optimize.sensing.point import beyond_a_point
from ispac.physics import quadrature
from ispac.physics.arrays import main_response
from ispac.physics.quadrature import Nodes
from ispac.physics.score import STRUCTURE, Score, score_design
from ispac.physics.system import Design, Draws

CERTIFYING_ITERATIONS, DAMPING = 400, (15, 30)
ACCURACY = 3e-3  # the weight of the barrier behind a point target's bound, over the tolerance
GAP = 0.005  # between a certificate and the design that it comes from, at which it is good enough
NARROW = 0.5  # beamwidths in angle, under which a region's certificate may be worse than its points' own bounds
POINTS: quadrature.Density = ((2, 3.5), (3, 3.5))
FINE = 0.03 * TOLERANCE  # for a design that is digital only
FINEST = 0.1 * FINE  # for its sum rate, where the power of a user that is being dropped fades slowly


def _descended(problem: Problem, phases: Tensor, tolerance: float = TOLERANCE) -> Point[Any]:
    return refine(problem.holding(), phases, tolerance=tolerance)[0]


def digital_design(draws: Draws, problem: Problem, phases: Tensor, near: Point[Any] | None = None) -> Design:
    """``near`` is where a descent ended at these phases, if one did."""
    if problem.is_point:
        return point_engine(problem).digital_design(draws, problem, phases, near)
    near = near or _descended(problem, phases, FINEST if problem.goal == "sum-rate" else FINE)
    return factored_engine(problem).digital_design(draws, problem, near)


def reached(draws: Draws, problem: Problem, point: Point[Any], bound: Tensor, converged: Tensor) -> Result:
    """The checked result of a descent."""
    stop = torch.where(converged, Status.CONVERGED.code, Status.BUDGET.code)
    return Result.checked(draws, digital_design(draws, problem, point.phases, point), bound, stop)


def measure(problem: Problem, phases: Tensor) -> Tensor:
    """The objective (B,) behind ``phases`` after one digital solve, to about 0.1%; infinite if infeasible."""

    def solved(part: Problem, phases: Tensor) -> Tensor:
        if part.is_point:
            return point_engine(part).lower_bound(part, phases, 3e-4)
        return factored_engine(part).objective(part, _descended(part, phases))

    parts = [solved(problem[part], phases[part]) for part in working_chunks(problem)]
    return torch.cat(parts).nan_to_num(math.inf, math.inf)


def _told_position(draws: Draws, tolerance: float) -> Tensor:
    """The mean (B,) over a region of each point's own bound, which tends to the centre's as the region shrinks.

    A certificate is poor there: the best design leaves the target nearly dark, where the objective has a kink.
    """
    scenario, nodes = draws.scenario, Nodes.of(draws, POINTS, quadrature.gauss)
    # The root of a share changes by no more than the unit response does, so this much of it holds at every point.
    corners = Nodes.of(draws, ((2, 0), (2, 0)), quadrature.lobatto).states[:, :, 0]
    responses = main_response(scenario, corners)
    change = (2 - 2 * (responses @ responses.mH).abs().min() / scenario.main_antennas).clamp(min=0).sqrt()
    share = max(math.sqrt(scenario.min_target_share) - float(change), 0) ** 2
    states = nodes.states.expand(len(draws), -1, -1, -1).flatten(0, 1)
    each = draws[torch.arange(len(states), device=states.device) // len(nodes.weight)].at(states)
    points = replace(each, scenario=scenario.replace(min_target_share=share), spread=0 * each.spread)
    return fully_digital_bound(points, tolerance).view(len(draws), -1).nan_to_num(0, 0) @ nodes.weight


def _is_narrow(draws: Draws) -> bool:
    """Only a point's own engine gives a better bound there."""
    if not draws.spread.any() or len(beyond_a_point(draws.scenario)) > draws.scenario.has_region:
        return False
    regions = zip(draws.states[:, 0].tolist(), draws.spread.tolist(), strict=True)
    return all(draws.scenario.lobes_around(*each)[0] < NARROW for each in regions)


def _certified(problem: Problem, wanted: float, bound: Tensor) -> tuple[Tensor, Point[Any]]:
    """The best of ``bound`` and the certificates at the ends of a descent and of short ones after it, and the last end.

    A certificate suffers from what is left of the gradient. That is mostly in stiff directions, which the first steps
    of a new descent damp. Only draws whose gap is still wide go on.
    """
    engine, problem, gap = factored_engine(problem), problem.holding(), max(GAP, wanted)
    rows, least = torch.arange(len(problem), device=bound.device), engine.STOP * wanted
    point = ends = refine(problem, problem.zero_phases(), CERTIFYING_ITERATIONS, tolerance=wanted, gap=gap)[0]
    for budget in (*DAMPING, 0):
        bound = bound.index_put((rows,), torch.maximum(bound[rows], engine.certificate(part := problem[rows], point)))
        if not (budget and len(wide := indices(engine.objective(part, point) > (1 + gap) * bound[rows]))):
            return bound, ends
        rows, stop = rows[wide], Stop(1e-3 * least)
        point = descend(engine, part[wide], point[wide], stop, torch.full_like(wide, budget))[0]
        ends = ends.put(rows, point)
    return bound, ends


def bounded(draws: Draws, problem: Problem, tolerance: float = TOLERANCE) -> tuple[Tensor, Problem]:
    """The ``fully_digital_bound``, and the problem with the design behind it as its ``guide``, where one is of use."""
    if problem.goal != "crb":
        return fully_digital_bound(draws, tolerance), problem
    digital = problem.fully_digital()
    phases = digital.zero_phases()
    if problem.is_point:
        return point_engine(problem).lower_bound(digital, phases, min(ACCURACY * tolerance, 1e-4)), problem
    each = digital.users_only()
    bound = point_engine(problem).lower_bound(each, each.zero_phases(), 0.1).view(len(problem), -1).sum(1)
    if problem.link.combines:  # where the users cost a fully digital array nothing but through the echo
        digital = digital.without_users()
    if len(rows := indices(~bound.isnan())):
        solved = digital[rows[:1] if not digital.users and len(problem.composite.lighting) == 1 else rows]
        narrow = not problem.link.combines and _is_narrow(draws)
        least = _told_position(draws[rows[: len(solved)]], tolerance) if narrow else 0 * solved.unit
        bound[rows], point = _certified(solved, tolerance, least)
        if not problem.link.combines and isinstance(solved.analog, FullyDigital):
            guide = (solved.analog.basis @ factored_downlink.beams_at(solved, point).scaled).mH
            problem = replace(problem, guide=guide.new_zeros(len(problem), *guide.shape[1:]).index_put((rows,), guide))
    return bound, problem


def fully_digital_bound(draws: Draws, tolerance: float = TOLERANCE) -> Tensor:
    """The objective (B,) that no design can beat; NaN where no design exists, which is then proved.

    Under a looser ``tolerance`` it is still a bound, but a lower one.
    """
    return torch.cat([bounded(*part, tolerance)[0] for part in working_parts(draws.for_sensing())])


def fully_digital_designs(draws: Draws, problem: Problem) -> Iterator[tuple[Draws, Design]]:
    """The best ones in parts, whose F is an orthonormal basis of the directions that matter."""
    digital, band = problem.fully_digital(), problem.subcarriers
    size = 64 * band * min(draws.scenario.main_antennas, band * digital.rf_chains) ** 2
    for some in chunks(len(draws), min(working_rows(digital), max(1, WORKING_BYTES // size))):
        yield draws[some], digital_design(draws[some], digital[some], digital[some].zero_phases())


def fully_digital_score(draws: Draws) -> Score:
    """Of the best fully digital design, with NaN where none is found."""
    scores = []
    for part, design in (each for whole in working_parts(draws) for each in fully_digital_designs(*whole)):
        scenario = draws.scenario.replace(connection="full", rf_chains=design.analog.shape[-1], phase_bits=None)
        score = score_design(replace(part, scenario=scenario), design)
        scores.append(score.only(score.reason.new_tensor([set(unmet) <= {STRUCTURE} for unmet in score.unmet]).bool()))
    return Score.join(scores)
