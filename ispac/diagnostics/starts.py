"""Whether a user's start seems to be in degrees."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ispac.batch import abs2
from ispac.diagnostics.check import Facts
from ispac.optimize.direct.digital import best_objective
from ispac.optimize.system import ReducedSystem
from ispac.physics.arrays import main_response
from ispac.physics.front_ends import analog_matrix
from ispac.physics.links import link_of
from ispac.physics.system import Draws, banded

COMPARED = 4  # draws
LEAST_DEGREES = 45  # that a start in degrees reaches somewhere. Radians that are not wrapped may be as large.
CLEARLY = 1.2  # the factor by which the phases must pass more when they are read as degrees


class Start(NamedTuple):
    draws: Draws
    phases: Tensor  # (B, ·)


def _passed(draws: Draws, phases: Tensor) -> float:
    """The share of the targets' responses that F passes, and that of the users' channels, added up."""
    scenario = draws.scenario
    analog = analog_matrix(phases.reshape(len(draws), *scenario.phase_shape), scenario.rf_chains)
    responses = main_response(scenario, draws.states[..., : scenario.dimensions])
    total = 0.0
    for rows in (responses, banded(draws.channels).flatten(1, 2)):
        units = link_of(scenario).seen(torch.nn.functional.normalize(rows, dim=-1, eps=1e-300))
        total += float(abs2(units @ analog).sum(-1).mean().nan_to_num(0))
    return total


def in_degrees(start: Start) -> Iterator[Facts]:
    """Large phases are tried as degrees. They must then aim better, and give no worse a bound."""
    if start.phases.abs().max() < LEAST_DEGREES:
        return
    draws, phases = start.draws[:COMPARED].for_the_crb(), start.phases[:COMPARED]
    converted = torch.deg2rad(phases)
    if _passed(draws, converted) < CLEARLY * _passed(draws, phases):
        return
    system = ReducedSystem.of(draws)
    if not (best_objective(system, converted) > best_objective(system, phases)).all():
        yield {}
