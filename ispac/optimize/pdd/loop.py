"""The penalty dual decomposition that both links run, and the record of one draw's run."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch

from ispac.optimize.pdd.conic import Array, StepFailed
from ispac.optimize.pdd.lifted import Relaxation
from ispac.optimize.pdd.metric import Metric
from ispac.optimize.sensing.point import SIZE
from ispac.optimize.system import ReducedSystem
from ispac.physics.front_ends import analog_phases
from ispac.physics.score import score_design
from ispac.physics.system import Design, Draws

DECREASE = 1e-3  # the paper's threshold for the inner loop, the alternation and the SCA
VIOLATION = 1e-4  # the paper's threshold for the outer loop
RHO_SHRINK = 0.6  # the paper's μ
FAST_SHRINK, EXACT_SHRINK = 0.1, 0.01  # once the phases have settled; the second if the multiplier is then exact
# ρ sets the F step's length. It shrinks after a round that did harm, and grows again after the others.
RETREAT_SHRINK, RECOVERY = 0.25, 2.0
SETTLED = 3e-4  # a fractional gain of the F step, under which the phases count as found
MOST_INNER = 8
MAX_ITERATIONS = 600


class PhaseBlock(Protocol):
    """The F step's problem, in which the digital part follows the phases."""

    def block(self, phases: Array) -> Array: ...

    def cost(self, goal: Array, phases: Array) -> float: ...

    def admits(self, phases: Array) -> bool:
        """Whether the digital part can follow that far."""

    def relaxation(self, phases: Array) -> Relaxation:
        """The same problem with the digital part held as it is at ``phases``."""


PhaseStep = Callable[[Any, Array, Array, np.random.Generator], Array]  # from its own kind of PhaseBlock


class OutOfBudget(Exception):
    """The draw has used its inner iterations."""


@dataclass(frozen=True)
class Duals:
    """What the outer loop holds fixed for the inner one, apart from ρ."""

    multiplier: Array = field(default_factory=lambda: np.zeros((SIZE, SIZE), complex))  # Υ, in the metric
    metric: Metric = field(default_factory=Metric)
    scale: float = 1.0  # of the objective, so that it is about one
    # Under the exact Υ, the convex step's answer is Q = C, so the first one needs no solve. This is then the scale
    # in which that answer was found, and else None.
    answered: float | None = None


@dataclass
class Run:
    """One draw: its data, its current phases, its history, and the best design that the model accepted."""

    draws: Draws
    system: ReducedSystem
    phases: Array
    phase_step: PhaseStep
    stream: np.random.Generator
    began: float  # on the clock that the history's seconds count from
    limit: int = MAX_ITERATIONS  # on the length of the history
    best: Design | None = None
    best_objective: float = math.inf
    latest_objective: float = math.inf
    history: list[tuple[float, ...]] = field(default_factory=list)

    @property
    def rows(self) -> Array:
        return self.system.rows[0].numpy()

    @cached_property
    def min_sinr(self) -> Array:
        return self.system.min_sinr[0].numpy()

    @cached_property
    def subarray_rows(self) -> Array:
        """(K + 3, N_RF, M), whose weighted sums are E."""
        return self.rows.reshape(len(self.rows), self.system.rf_chains, -1) / math.sqrt(self.system.subarray)

    def torch_phases(self) -> torch.Tensor:
        return torch.from_numpy(self.phases)[None]

    def best_phases(self) -> torch.Tensor:
        """(1, N_a), or NaN without a design."""
        if self.best is None:
            return torch.full_like(self.torch_phases(), math.nan)
        return analog_phases(self.best.analog, self.draws.scenario)

    def effective(self) -> Array:
        return self.system.effective(self.torch_phases())[0].numpy()

    def offer(self, design: Design) -> bool:
        """Whether the model finds ``design`` feasible."""
        score = score_design(self.draws, design)
        if not score.feasible:
            return False
        self.latest_objective = float(score.objective)
        if self.best is None or self.latest_objective < self.best_objective:
            self.best, self.best_objective = design, self.latest_objective
        return True

    def record(self, round_: int, violation: float) -> None:
        seconds = time.perf_counter() - self.began
        self.history.append((round_, seconds, self.latest_objective, self.best_objective, violation))
        if len(self.history) >= self.limit:
            raise OutOfBudget


class Blocks(Protocol):
    """A link's side of the PDD."""

    def convex_step(self, duals: Duals, rho: float) -> tuple[float, Array, PhaseBlock]:
        """Minimise tr(U⁻¹) + ‖Q − C + ρΥ‖²/2ρ at the current phases: tr(U⁻¹), Q, and the F step's problem."""

    def after_phase_step(self, violation: float) -> None: ...

    def is_outdated(self) -> bool:
        """Whether the design has left the neighbourhood for which Υ and the metric were made."""

    def after_round(self, duals: Duals, objective: float, violation: float, settled: bool) -> Duals | None:
        """Exact dual variables, or None to keep these. It raises ``StepFailed`` if the round did harm."""

    def retreat(self, duals: Duals) -> Duals | None:
        """After ``StepFailed``: dual variables at the better phases that it goes back to, or None to give up."""


class _Round(NamedTuple):
    objective: float  # tr(U⁻¹)
    residual: Array  # Q − C, in the metric
    violation: float
    settled: bool  # whether the last F step gained next to nothing


def _inner_loop(run: Run, blocks: Blocks, duals: Duals, rho: float) -> _Round:
    """Alternate between the convex block and F, until an F step hardly lowers the augmented Lagrangian.

    The loop also ends once the design itself gets worse: Q and C are then drifting apart under an outdated Υ.
    """
    for _ in range(MOST_INNER):
        design_before = run.latest_objective
        objective, block, phase_block = blocks.convex_step(duals, rho)
        duals = replace(duals, answered=None)
        goal = block + rho * duals.multiplier
        before = phase_block.cost(goal, run.phases)
        run.phases = run.phase_step(phase_block, goal, run.phases, run.stream)
        gain = (before - phase_block.cost(goal, run.phases)) / (2 * rho * objective)
        residual = block - phase_block.block(run.phases)
        violation = duals.metric.violation(residual)
        blocks.after_phase_step(violation)
        if gain < DECREASE or run.latest_objective > design_before or blocks.is_outdated():
            break
    return _Round(objective, residual, violation, gain < SETTLED)


def penalty_dual_decomposition(run: Run, blocks: Blocks, duals: Duals, first_rho: float) -> float:
    """The paper's double loop (Algorithms 2 and 5), until Q equals the design's own C: the last violation.

    After each inner loop the paper sets Υ ← Υ + (Q − C)/ρ if the violation has fallen by a tenth, and else shrinks ρ.
    Where a block has Υ exactly, as the uplink always does, that takes its place. When the phases have settled, ρ
    shrinks fast, since all that is left is to drive the violation down.
    """
    rho, threshold, previous = first_rho, math.inf, math.inf
    while True:
        try:
            objective, residual, violation, settled = _inner_loop(run, blocks, duals, rho)
            duals = replace(duals, answered=None)
            exact = blocks.after_round(duals, objective, violation, settled)
        except StepFailed:
            exact = blocks.retreat(duals)
            if exact is None:
                raise
            duals, rho, threshold, previous = exact, rho * RETREAT_SHRINK, math.inf, math.inf
            continue
        if violation < VIOLATION and settled:
            return violation
        if exact is not None:
            rho = rho * EXACT_SHRINK if settled else min(first_rho, rho * RECOVERY)
            duals, threshold, previous = exact, math.inf, math.inf
            continue
        if violation <= threshold:
            duals = replace(duals, multiplier=duals.multiplier + residual / rho)
        if settled and abs(previous - objective) < DECREASE * objective:
            rho *= FAST_SHRINK
        elif violation > max(threshold, VIOLATION):
            rho *= RHO_SHRINK
        threshold, previous = 0.9 * violation, objective
