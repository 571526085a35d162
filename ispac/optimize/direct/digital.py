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
from ispac.optimize.direct.descent import Point
from ispac.optimize.direct.links import (
    WORKING_BYTES,
    factored_steps,
    solved_steps,
    working_chunks,
    working_parts,
    working_rows,
)
from ispac.optimize.direct.stages import TOLERANCE, refine
from ispac.optimize.problem import Problem
from ispac.optimize.result import Result, Status
from ispac.optimize.sensing.point import beyond_a_point
from ispac.physics import quadrature
from ispac.physics.arrays import main_response
from ispac.physics.quadrature import Nodes
from ispac.physics.score import STRUCTURE, Score, score_design
from ispac.physics.system import Design, Draws

# A certificate is off by about the root of what its descent leaves, so that may have to go far.
CERTIFYING, CERTIFYING_ITERATIONS = (TOLERANCE, 0.02 * TOLERANCE), 400
AT_ONCE = (
    0.2 * TOLERANCE,
)  # with users and several targets, a shorter descent is wasted and a longer one gains little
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
        return solved_steps(problem).digital_design(draws, problem, phases, near)
    near = near or _descended(problem, phases, FINEST if problem.goal == "sum-rate" else FINE)
    return factored_steps(problem).digital_design(draws, problem, near)


def reached(draws: Draws, problem: Problem, point: Point[Any], bound: Tensor, converged: Tensor) -> Result:
    """The checked result of a descent."""
    stop = torch.where(converged, Status.CONVERGED.code, Status.BUDGET.code)
    return Result.checked(draws, digital_design(draws, problem, point.phases, point), bound, stop)


def measure(problem: Problem, phases: Tensor) -> Tensor:
    """The objective (B,) behind ``phases`` after one digital solve, to about 0.1%; infinite if infeasible."""

    def solved(part: Problem, phases: Tensor) -> Tensor:
        if part.is_point:
            return solved_steps(part).lower_bound(part, phases, 3e-4)
        return factored_steps(part).objective(part, _descended(part, phases))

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
    """The best of ``bound`` and the certificates of ever longer descents, and where those ended.

    Only draws whose gap is still wide go on.
    """
    steps, rows = factored_steps(problem), torch.arange(len(problem), device=problem.unit.device)
    bound, ends = bound.clone(), None
    tight = AT_ONCE if problem.users and problem.composite.targets > 1 else CERTIFYING
    for tolerance in (wanted,) if wanted > GAP else tight:
        part = problem[rows].holding()
        point = refine(part, part.zero_phases(), CERTIFYING_ITERATIONS, tolerance=tolerance, near=ends and ends[rows])[
            0
        ]
        bound[rows], ends = (
            torch.maximum(bound[rows], steps.certificate(part, point)),
            ends.put(rows, point) if ends else point,
        )
        rows = rows[steps.objective(part, point) > (1 + GAP) * bound[rows]]
        if not len(rows):
            break
    assert ends is not None
    return bound, ends


def bounded(draws: Draws, problem: Problem, tolerance: float = TOLERANCE) -> tuple[Tensor, Problem]:
    """The ``fully_digital_bound``, and the problem with the design behind it as its ``guide``, where one is of use."""
    if problem.goal != "crb":
        return fully_digital_bound(draws, tolerance), problem
    digital = problem.fully_digital()
    phases = digital.zero_phases()
    if problem.is_point:
        return solved_steps(problem).lower_bound(digital, phases, min(ACCURACY * tolerance, 1e-4)), problem
    each = digital.users_only()
    bound = solved_steps(problem).lower_bound(each, each.zero_phases(), 0.1).view(len(problem), -1).sum(1)
    if problem.link.name == "uplink":  # where the users cost a fully digital array nothing but through the echo
        digital = digital.without_users()
    if len(rows := indices(~bound.isnan())):
        solved = digital[rows[:1] if not digital.users and len(problem.composite.lighting) == 1 else rows]
        narrow = problem.link.name == "downlink" and _is_narrow(draws)
        least = _told_position(draws[rows[: len(solved)]], tolerance) if narrow else 0 * solved.unit
        bound[rows], point = _certified(solved, tolerance, least)
        if problem.link.name == "downlink" and isinstance(solved.analog, FullyDigital):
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
