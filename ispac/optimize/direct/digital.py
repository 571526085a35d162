"""The best digital design behind given phases, or behind a fully digital array."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ispac.batch import chunks
from ispac.optimize.bounds import Bounds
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
from ispac.optimize.exact import uplink
from ispac.optimize.result import Result, Status
from ispac.optimize.system import ReducedSystem
from ispac.physics.score import STRUCTURE, Score, score_design
from ispac.physics.system import Design, Draws

FINE = 0.03 * TOLERANCE  # for a design that is digital only
FINEST = 0.1 * FINE  # for its sum rate, where the power of a user that is being dropped fades slowly


def _descended(system: ReducedSystem, phases: Tensor, tolerance: float = TOLERANCE) -> Point[Any]:
    return refine(system.holding(), phases, tolerance=tolerance)[0]


def digital_design(draws: Draws, system: ReducedSystem, phases: Tensor, near: Point[Any] | None = None) -> Design:
    """``near`` is where a descent ended at these phases, if one did."""
    if system.is_point:
        return point_engine(system).digital_design(draws, system, phases, near)
    near = near or _descended(system, phases, FINEST if system.goal == "sum-rate" else FINE)
    return factored_engine(system).digital_design(draws, system, near)


def multipliers(system: ReducedSystem, point: Point[Any]) -> Tensor:
    """Of the SINR constraints (B, M, K), at a local optimum."""
    fitted = system.link.combines and system.is_point
    return uplink.stationary_multipliers(system, point.phases) if fitted else point.multipliers


def reached(draws: Draws, system: ReducedSystem, point: Point[Any], bounds: Bounds, converged: Tensor) -> Result:
    """The checked result of a descent."""
    stop = torch.where(converged, Status.CONVERGED.code, Status.BUDGET.code)
    result = Result.checked(draws, digital_design(draws, system, point.phases, point), bounds, stop)
    return result.with_multipliers(multipliers(system, point))


def measure(system: ReducedSystem, phases: Tensor) -> Tensor:
    """The objective (B,) behind ``phases`` after one digital solve, to about 0.1%; infinite if infeasible."""

    def solved(part: ReducedSystem, phases: Tensor) -> Tensor:
        if part.is_point:
            return point_engine(part).lower_bound(part, phases, 3e-4)
        return factored_engine(part).objective(part, _descended(part, phases))

    parts = [solved(system[part], phases[part]) for part in working_chunks(system)]
    return torch.cat(parts).nan_to_num(math.inf, math.inf)


def fully_digital_designs(draws: Draws, system: ReducedSystem) -> Iterator[tuple[Draws, Design]]:
    """The best ones in parts, whose F is an orthonormal basis of the directions that matter."""
    digital, band = system.fully_digital(), system.subcarriers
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
