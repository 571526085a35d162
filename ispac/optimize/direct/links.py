"""What the driver needs from a link. A point target has its digital part solved for; other targets descend on it."""

from typing import Protocol

from torch import Tensor

from ispac.batch import chunks
from ispac.optimize.direct import downlink, factored_downlink, factored_uplink, uplink
from ispac.optimize.direct.descent import MEMORY, Point
from ispac.optimize.problem import Problem
from ispac.physics.system import Design, Draws

WORKING_BYTES = 2**28


class Steps(Protocol):
    STOP: float  # the decrease at which a descent stops, over what is then left to gain
    EARLY_STOP: float  # the same under a loose tolerance, where the curvature is not yet learnt
    ROUGH: float  # the weight of a heavier barrier that an infeasible start descends under first; 0 for none

    def smoothing(self, problem: Problem) -> tuple[float, ...]:
        """Barrier weights, one for each stage of the descent."""

    def settle(
        self, problem: Problem, phases: Tensor, smoothing: float, penalty: Tensor, near: Point | None = None
    ) -> Point: ...

    def move(self, problem: Problem, point: Point, variables: Tensor) -> Point: ...


class SolvedSteps(Steps, Protocol):
    def lower_bound(
        self, problem: Problem, phases: Tensor, accuracy: float = ..., ceiling: Tensor | None = None
    ) -> Tensor: ...

    def exact_value(self, problem: Problem, phases: Tensor) -> tuple[Tensor, Tensor]: ...

    def digital_design(self, draws: Draws, problem: Problem, phases: Tensor, near: Point | None = None) -> Design: ...


class FactoredSteps(Steps, Protocol):
    def objective(self, problem: Problem, point: Point) -> Tensor: ...

    def certificate(self, problem: Problem, point: Point) -> Tensor: ...

    def digital_design(self, draws: Draws, problem: Problem, point: Point) -> Design: ...


def solved_steps(problem: Problem) -> SolvedSteps:
    return downlink if problem.link == "downlink" else uplink


def factored_steps(problem: Problem) -> FactoredSteps:
    return factored_downlink if problem.link == "downlink" else factored_uplink


def steps_for(problem: Problem) -> Steps:
    return solved_steps(problem) if problem.is_point else factored_steps(problem)


def working_rows(problem: Problem) -> int:
    """Enough to be fast, and few enough to keep the working memory bounded."""
    size, antennas = problem.rows.shape[1:]
    each = 64 * (size + 7) * size**2 + 64 * (size + MEMORY) * problem.phase_count + 64 * antennas * problem.rf_chains
    return max(1, min(1024, WORKING_BYTES // each))


def working_chunks(problem: Problem) -> list[slice]:
    return chunks(len(problem), working_rows(problem))
