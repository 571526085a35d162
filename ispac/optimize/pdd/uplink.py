"""The uplink's alternation between the probe and combiners, and a PDD for F."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import torch

from ispac.optimize.direct.uplink import Receiver, best_share, design_for_share, mmse_combiners
from ispac.optimize.pdd import conic
from ispac.optimize.pdd.conic import Array, StepFailed
from ispac.optimize.pdd.loop import DECREASE, Run, penalty_dual_decomposition
from ispac.optimize.pdd.phase_step import PhaseProblem

BINDING = 0.1  # a user whose margin is under this share of its echo holds the probe back
FULL = 0.99  # a share above which the probe has nothing to gain
LEAST_ECHO = 0.05  # of the noise, for the price of a margin
DigitalStep = Callable[[Run], tuple[float, Array]]  # the probe's share along b*, and unit combiners as columns


def exact_step(run: Run) -> tuple[float, Array]:
    """The digital block's optimum: MMSE combiners, and a search over the probe's one split."""
    receiver = Receiver.of(run.problem, run.torch_phases())
    share = best_share(receiver)
    if share.isnan():
        raise StepFailed
    return float(share), mmse_combiners(receiver, share)[0].numpy()


class BlockProgram:
    """The {U, Q} step, compiled once."""

    def __init__(self) -> None:
        self.cone, self.goal, self.penalty = conic.CrbCone(), cp.Parameter(9), cp.Parameter(nonneg=True)
        residual = cp.Variable(9)
        coupling = [residual == self.cone.block - self.goal, conic.semidefinite(self.cone.block)]
        cost = self.cone.objective + self.penalty * cp.sum_squares(residual)
        self.problem = cp.Problem(cp.Minimize(cost), [*self.cone.constraints, *coupling])


@dataclass
class UplinkBlocks:
    """The subproblem in {U, Q, F}, for a fixed probe and fixed combiners."""

    run: Run
    program: BlockProgram
    share: float
    combiners: Array
    round: int

    def __post_init__(self) -> None:
        run, problem, users = self.run, self.run.problem, self.run.problem.users
        forms = run.per_antenna(self.combiners)[:, None] * run.rows[: users + 1]
        signs = -np.ones((users, users + 1))
        signs[range(users), range(users)] = 1 / problem.min_sinr[0].numpy()
        signs[:, users] *= self.share * float(problem.echo)
        target = run.rows[users:, None] * run.per_antenna(np.eye(problem.rf_chains))
        self.phase_problem = PhaseProblem(target, forms, signs, np.zeros(users))
        self.violation = 0.0

    def offer(self) -> bool:
        share, combiners = (torch.tensor([[self.share]], dtype=torch.float64), torch.from_numpy(self.combiners)[None])
        return self.run.offer(
            design_for_share(self.run.draws, self.run.problem, self.run.torch_phases(), share, combiners)
        )

    def _prices(self) -> Array:
        """What a margin is worth: the users that hold the probe back let it grow by margin/echo, and the CRB fall."""
        steps, users = self.phase_problem, self.run.problem.users
        echoes = -steps.signs[:, users] * np.abs(steps.forms[:, users] @ np.exp(1j * self.run.phases)) ** 2
        binding = (steps.margins(self.run.phases) < BINDING * echoes) & (self.share < FULL)
        return binding / np.maximum(echoes, LEAST_ECHO) / max(1, binding.sum())

    def minimise(self, objective: float) -> None:
        """``objective`` is the current one, by which the subproblem's is scaled."""
        problem, cone = self.run.problem, self.program.cone
        cone.assist.value = problem.point.by_receiver[0].numpy() * (1 - self.share) / self.share
        cone.weights.value = problem.point.weights[0].numpy() * math.sqrt(
            float(problem.unit) / (objective * self.share)
        )
        self.prices = self._prices()
        penalty_dual_decomposition(self.run, self)

    def convex_step(self, shift: Array, rho: float) -> tuple[float, Array, PhaseProblem]:
        program = self.program
        program.goal.value = conic.coordinates(self.phase_problem.block(self.run.phases) - shift)
        program.penalty.value = 1 / (2 * rho)
        block = conic.solve_checked(program.problem, lambda: conic.from_coordinates(program.cone.block.value))
        return float(program.cone.objective.value), block, replace(self.phase_problem, rewards=2 * rho * self.prices)

    def after_phase_step(self, violation: float) -> None:
        self.offer()
        self.run.record(self.round, violation)

    def after_round(self, violation: float) -> bool:
        self.violation = violation
        return False


def optimise(run: Run, program: BlockProgram, digital_step: DigitalStep, refine: bool) -> None:
    previous, violation, round_ = math.inf, math.nan if refine else 0.0, 0
    while True:
        blocks = UplinkBlocks(run, program, *digital_step(run), round_ + 1)
        if not blocks.offer():
            raise StepFailed
        run.record(round_, violation)
        objective = run.latest_objective
        if not refine or previous - objective < DECREASE * objective:
            return
        blocks.minimise(objective)
        previous, violation, round_ = objective, blocks.violation, round_ + 1
