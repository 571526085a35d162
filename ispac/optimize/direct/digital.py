"""The best digital design behind given phases, or behind a fully digital array."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ispac.batch import chunks
from ispac.numerics.constrained import MAX_EVALUATIONS, TOLERANCE, minimise
from ispac.optimize.chunks import WORKING_BYTES, working_chunks, working_parts, working_rows
from ispac.optimize.direct.run import descended
from ispac.optimize.exact import downlink, uplink
from ispac.optimize.general.correction import corrected_score
from ispac.optimize.general.merit import GeneralMerit
from ispac.optimize.general.slack import without_slack
from ispac.optimize.merit import DesignIterate
from ispac.optimize.system import ReducedSystem
from ispac.physics.front_ends.fully_digital import FullyDigital
from ispac.physics.score import STRUCTURE, Score, score_design
from ispac.physics.system import Design, Draws

FINE = 0.003 * TOLERANCE  # for a design that is digital only, which users compare with known optima
FINE_EVALUATIONS = 3 * MAX_EVALUATIONS
ROUGH_ACCURACY = 3e-4  # of the exact solver's barrier, for an objective that is good to about 0.1%


def exact_objective(system: ReducedSystem, phases: Tensor, accuracy: float) -> Tensor:
    """For a point target: a bound (B,) behind the ``phases``, tight to the ``accuracy``; NaN without a design."""
    return (uplink if system.link.combines else downlink).lower_bound(system, phases, accuracy)


def digital_minimum(
    merit: GeneralMerit,
    phases: Tensor,
    tolerance: float = TOLERANCE,
    evaluations: int = MAX_EVALUATIONS,
    gap: float = 0.0,
) -> DesignIterate:
    """The end of a descent on a ``digital_only`` merit function."""
    return minimise(merit, merit.start(phases, merit.first_barrier()), tolerance, evaluations, gap=gap)[0]


def _as_fully_digital(draws: Draws, design: Design) -> Draws:
    """So that the model can score a ``design`` whose F is any basis. It then fails only the check of its structure."""
    scenario = draws.scenario.replace(connection="full", rf_chains=design.analog.shape[-1], phase_bits=None)
    return replace(draws, scenario=scenario)


def digital_design(draws: Draws, system: ReducedSystem, phases: Tensor, corrected: bool = True) -> Design:
    """It is ``corrected`` under the full model, unless it is only a part of a design, which that cannot score."""
    if system.is_point:
        return (uplink if system.link.combines else downlink).best_design(draws, system, phases)
    merit, iterate, _ = descended(GeneralMerit(system).digital_only(), phases, FINE, FINE_EVALUATIONS)
    assert isinstance(merit, GeneralMerit)
    if not (corrected and iterate.state.constraints.numel()):
        return merit.design(draws, without_slack(merit, iterate))
    if isinstance(system.front_end, FullyDigital):
        draws = _as_fully_digital(draws, merit.design(draws, iterate))
    return corrected_score(draws, merit, iterate, TOLERANCE).design


def best_objective(system: ReducedSystem, phases: Tensor) -> Tensor:
    """The problem's cost (B,) behind ``phases`` after one digital solve, to about 0.1%; infinite if infeasible."""

    def solved(part: ReducedSystem, phases: Tensor) -> Tensor:
        if part.is_point:
            return exact_objective(part, phases, ROUGH_ACCURACY)
        return digital_minimum(GeneralMerit(part).digital_only(), phases).cost

    parts = [solved(system[part], phases[part]) for part in working_chunks(system)]
    return torch.cat(parts).nan_to_num(math.inf, math.inf)


def fully_digital_designs(draws: Draws, system: ReducedSystem) -> Iterator[tuple[Draws, Design]]:
    """The best ones in parts, whose F is an orthonormal basis of the directions that matter."""
    digital, band = system.fully_digital(), system.subcarriers
    size = 64 * band * min(draws.scenario.main_antennas, band * digital.rf_chains) ** 2
    for some in chunks(len(draws), min(working_rows(digital), max(1, WORKING_BYTES // size))):
        yield draws[some], digital_design(draws[some], digital[some], digital[some].zero_phases())


def _with_a_chain_each(draws: Draws) -> Iterator[tuple[Draws, Design]]:
    """A problem that reads the antennas needs all directions, and not a basis of the users' and the targets'."""
    scenario = draws.scenario.replace(connection="sub", rf_chains=draws.scenario.main_antennas, phase_bits=None)
    for part, system in working_parts(replace(draws, scenario=scenario)):
        yield part, digital_design(part, system, system.zero_phases())


def fully_digital_scores(draws: Draws) -> Iterator[Score]:
    """Of the best fully digital designs in parts, with NaN where none is found."""
    in_a_basis = (each for whole in working_parts(draws) for each in fully_digital_designs(*whole))
    for part, design in _with_a_chain_each(draws) if draws.problem.reads_antennas else in_a_basis:
        score = score_design(_as_fully_digital(part, design), design)
        yield score.only(score.reason.new_tensor([set(unmet) <= {STRUCTURE} for unmet in score.unmet]).bool())
