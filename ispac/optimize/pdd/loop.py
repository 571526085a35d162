"""The penalty dual decomposition that both links run, and the record of one draw's run."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import torch

from ispac.optimize.pdd.conic import Array
from ispac.optimize.pdd.phase_step import PhaseProblem
from ispac.optimize.problem import Problem
from ispac.optimize.sensing.point import SIZE
from ispac.physics.score import score_design
from ispac.physics.system import Design, Draws

DECREASE = 1e-3  # the paper's threshold for the inner loop, the alternation and the SCA
VIOLATION = 1e-4  # the paper's threshold for the outer loop
FIRST_RHO, RHO_SHRINK = 1.0, 0.6
MAX_ITERATIONS = 600

PhaseStep = Callable[[PhaseProblem, Array, Array, np.random.Generator], Array]


class OutOfBudget(Exception):
    """The draw has used its inner iterations."""


@dataclass
class Run:
    """One draw: its data, its current phases, its history, and the best design that the model accepted."""

    draws: Draws
    problem: Problem
    phases: Array
    phase_step: PhaseStep
    stream: np.random.Generator
    began: float
    multiplier: Array = field(default_factory=lambda: np.zeros((SIZE, SIZE), complex))  # Υ, kept between PDDs
    best: Design | None = None
    best_objective: float = math.inf
    latest_objective: float = math.inf
    history: list[tuple[float, ...]] = field(default_factory=list)

    @property
    def rows(self) -> Array:
        return self.problem.rows[0].numpy()

    def torch_phases(self) -> torch.Tensor:
        return torch.from_numpy(self.phases)[None]

    def effective(self) -> Array:
        return self.problem.effective(self.torch_phases())[0].numpy()

    def per_antenna(self, columns: Array) -> Array:
        """Digital columns (N_RF, J) as rows (J, N_a) that multiply the unit-modulus weights."""
        return np.repeat(columns.T, self.problem.subarray, 1) / math.sqrt(self.problem.subarray)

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
        if len(self.history) >= MAX_ITERATIONS:
            raise OutOfBudget


class Blocks(Protocol):
    def convex_step(self, shift: Array, rho: float) -> tuple[float, Array, PhaseProblem]:
        """Minimise tr(U⁻¹) + ‖Q − C + shift‖²/2ρ at the current phases: tr(U⁻¹), Q, and the F step's data."""

    def after_phase_step(self, violation: float) -> None: ...

    def after_round(self, violation: float) -> None: ...


def penalty_dual_decomposition(run: Run, blocks: Blocks) -> None:
    """The paper's double loop, until the auxiliary block Q equals the design's own block C."""
    rho, threshold = FIRST_RHO, math.inf
    while True:
        previous = math.inf
        while True:
            objective, block, phase_problem = blocks.convex_step(rho * run.multiplier, rho)
            run.phases = run.phase_step(phase_problem, block + rho * run.multiplier, run.phases, run.stream)
            residual = block - phase_problem.block(run.phases)
            violation = float(np.abs(residual).max())
            blocks.after_phase_step(violation)
            lagrangian = objective + float(np.linalg.norm(residual + rho * run.multiplier)) ** 2 / (2 * rho)
            if previous - lagrangian < DECREASE * lagrangian:
                break
            previous = lagrangian
        blocks.after_round(violation)
        if violation < VIOLATION:
            return
        if violation <= threshold:
            run.multiplier = run.multiplier + residual / rho
        else:
            rho *= RHO_SHRINK
        threshold = 0.9 * violation
