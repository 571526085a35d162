"""What the drivers need from a link, and the fully digital bound that either link gives."""

import math
from typing import Protocol

import torch
from torch import Tensor

from ispac.batch import chunks
from ispac.optimize.direct import downlink, uplink
from ispac.optimize.direct.descent import MEMORY, Point
from ispac.optimize.problem import Problem
from ispac.physics.system import Design, Draws

WORKING_BYTES = 2**28


class LinkSteps(Protocol):
    SMOOTHING: tuple[float, ...]  # barrier weights, one for each stage of the descent

    def settle(self, problem: Problem, phases: Tensor, smoothing: float, penalty: Tensor) -> Point: ...

    def move(self, problem: Problem, point: Point, phases: Tensor) -> Point: ...

    def lower_bound(self, problem: Problem, phases: Tensor, accuracy: float = ...) -> Tensor: ...

    def digital_design(self, draws: Draws, problem: Problem, phases: Tensor, near: Point | None = None) -> Design: ...


def steps_for(problem: Problem) -> LinkSteps:
    return downlink if problem.link == "downlink" else uplink


def working_chunks(problem: Problem) -> list[slice]:
    """Parts of a batch that are large enough to be fast, and keep the working memory bounded."""
    size, antennas = problem.rows.shape[1:]
    each = 64 * (size + 7) * size**2 + 64 * (size + MEMORY) * antennas + 64 * antennas * problem.rf_chains
    return chunks(len(problem), max(1, min(1024, WORKING_BYTES // each)))


def measure(problem: Problem, phases: Tensor) -> Tensor:
    """The objective (B,) behind ``phases`` after one digital solve, to about 0.1%; infinite if infeasible."""
    steps = steps_for(problem)
    parts = [steps.lower_bound(problem[part], phases[part], 3e-4) for part in working_chunks(problem)]
    return torch.cat(parts).nan_to_num(math.inf, math.inf)


def fully_digital_bound(problem: Problem) -> Tensor:
    """The objective (B,) that no design can beat; NaN where no design exists, which is then proved."""
    digital = problem.fully_digital()
    return steps_for(problem).lower_bound(digital, digital.zero_phases())
