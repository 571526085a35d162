"""The penalty dual decomposition that both links run, and the record of one draw's run."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import torch

from ispac.optimize.pdd.conic import Array, StepFailed
from ispac.optimize.pdd.lifted import Relaxation
from ispac.optimize.problem import Problem
from ispac.optimize.sensing.point import SIZE
from ispac.physics.score import score_design
from ispac.physics.system import Design, Draws

DECREASE = 1e-3  # the paper's threshold for the inner loop, the alternation and the SCA
VIOLATION = 1e-4  # the paper's threshold for the outer loop
FIRST_RHO, RHO_SHRINK = 3.0, 0.6
FAST_SHRINK, PRICED_SHRINK = 0.1, 0.01  # once the phases have settled; the second if the multiplier is then exact
RETREAT_SHRINK = 0.25  # a smaller ρ makes for shorter F steps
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
class Prices:
    multiplier: Array = field(default_factory=lambda: np.zeros((SIZE, SIZE), complex))  # Υ
    weights: Array = field(default_factory=lambda: np.ones(SIZE))  # of the sensing rows, in the penalty
    scale: float = 1.0  # of the objective, so that it is about one
    answered: float | None = None  # the scale of an exact step whose answer is also that of the next convex step

    @property
    def metric(self) -> Array:
        return np.outer(self.weights, self.weights)


@dataclass
class Run:
    """One draw: its data, its current phases, its history, and the best design that the model accepted."""

    draws: Draws
    problem: Problem
    phases: Array
    phase_step: PhaseStep
    stream: np.random.Generator
    began: float
    limit: int = MAX_ITERATIONS  # on the length of the history
    best: Design | None = None
    best_objective: float = math.inf
    latest_objective: float = math.inf
    history: list[tuple[float, ...]] = field(default_factory=list)

    @property
    def rows(self) -> Array:
        return self.problem.rows[0].numpy()

    @property
    def subarray_rows(self) -> Array:
        """(K + 3, N_RF, M), whose weighted sums are E."""
        return self.rows.reshape(len(self.rows), self.problem.rf_chains, -1) / math.sqrt(self.problem.subarray)

    def torch_phases(self) -> torch.Tensor:
        return torch.from_numpy(self.phases)[None]

    def effective(self) -> Array:
        return self.problem.effective(self.torch_phases())[0].numpy()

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
    def convex_step(self, prices: Prices, rho: float) -> tuple[float, Array, PhaseBlock]:
        """Minimise tr(U⁻¹) + ‖Q − C + ρΥ‖²/2ρ at the current phases: tr(U⁻¹), Q, and the F step's problem."""

    def after_phase_step(self, violation: float) -> None: ...

    def after_round(self, prices: Prices, objective: float, violation: float, settled: bool) -> Prices | None:
        """New prices, if the block has any. It raises ``StepFailed`` if the round did harm."""

    def retreat(self, prices: Prices) -> Prices | None:
        """After ``StepFailed``: new prices, if the block has gone back to better phases."""


def _inner_loop(run: Run, blocks: Blocks, prices: Prices, rho: float) -> tuple[float, Array, float, bool]:
    """Until an F step hardly lowers the Lagrangian: tr(U⁻¹), Q − C, the violation, and whether F has settled."""
    for _ in range(MOST_INNER):
        objective, block, phase_block = blocks.convex_step(prices, rho)
        goal, prices = block + rho * prices.multiplier, replace(prices, answered=None)
        before = phase_block.cost(goal, run.phases)
        run.phases = run.phase_step(phase_block, goal, run.phases, run.stream)
        residual = block - phase_block.block(run.phases)
        violation = float(np.abs(residual / prices.metric).max())
        blocks.after_phase_step(violation)
        gain = float(before - phase_block.cost(goal, run.phases)) / (2 * rho * objective)
        if gain < DECREASE:
            break
    return objective, residual, violation, gain < SETTLED


def penalty_dual_decomposition(run: Run, blocks: Blocks, prices: Prices) -> tuple[Prices, float]:
    """The paper's double loop, until the auxiliary block Q equals the design's own C: the last prices and violation.

    When the phases have settled, ρ shrinks fast, since all that is left is to drive the violation down.
    """
    rho, threshold, previous = FIRST_RHO, math.inf, math.inf
    while True:
        try:
            objective, residual, violation, settled = _inner_loop(run, blocks, prices, rho)
            anew = blocks.after_round(prices := replace(prices, answered=None), objective, violation, settled)
        except StepFailed:
            if not (anew := blocks.retreat(prices)):
                raise
            prices, rho, threshold, previous = anew, rho * RETREAT_SHRINK, math.inf, math.inf
            continue
        if violation < VIOLATION and settled:
            return prices, violation
        if anew:
            prices, rho, threshold, previous = anew, rho * (PRICED_SHRINK if settled else 1), math.inf, math.inf
            continue
        if violation <= threshold:
            prices = replace(prices, multiplier=prices.multiplier + residual / rho)
        if settled and abs(previous - objective) < DECREASE * objective:
            rho *= FAST_SHRINK
        elif violation > max(threshold, VIOLATION):
            rho *= RHO_SHRINK
        threshold, previous = 0.9 * violation, objective
