"""The uplink's alternation between the probe and combiners, and a PDD for F."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import cvxpy as cp
import numpy as np
import torch

from ispac.optimize.direct.uplink import Receiver, best_share, design_for_share, mmse_combiners
from ispac.optimize.pdd import conic
from ispac.optimize.pdd.conic import Array, StepFailed
from ispac.optimize.pdd.local_uplink import UplinkPhases
from ispac.optimize.pdd.loop import DECREASE, PhaseBlock, Prices, Run, penalty_dual_decomposition

BINDING = 0.1  # a user whose margin is under this share of its echo holds the probe back
FULL = 0.99  # a share above which the probe has nothing to gain
LEAST_ECHO = 0.05  # of a user's disturbance, for the price of a margin
DigitalStep = Callable[[Run, float], tuple[float, Array]]  # from the last share along b*: the new one, and combiners


def exact_step(run: Run, before: float = 0.5) -> tuple[float, Array]:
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
    """The subproblem in {U, Q, F}, for a fixed probe."""

    run: Run
    program: BlockProgram
    share: float
    combiners: Array
    round: int
    phase_block: UplinkPhases = field(init=False)  # with rewards for a ρ of 1/2

    def __post_init__(self) -> None:
        """A margin's worth: the users that hold the probe back let it grow, and the CRB fall, by margin/``by_echo``."""
        problem = self.run.problem
        min_sinr, echo = problem.min_sinr[0].numpy(), self.share * float(problem.echo)
        unpriced = UplinkPhases(self.run.subarray_rows, min_sinr, echo, 0 * min_sinr)
        seen = unpriced.at(self.run.phases)
        binding = (seen.margins < BINDING * seen.by_echo) & (self.share < FULL)
        rewards = binding / np.maximum(seen.by_echo, LEAST_ECHO) / max(1, binding.sum())
        self.phase_block = replace(unpriced, rewards=rewards)

    def offer(self) -> bool:
        share, combiners = (torch.tensor([[self.share]], dtype=torch.float64), torch.from_numpy(self.combiners)[None])
        return self.run.offer(
            design_for_share(self.run.draws, self.run.problem, self.run.torch_phases(), share, combiners)
        )

    def minimise(self, objective: float, prices: Prices) -> tuple[Prices, float]:
        """``objective`` is the current one, by which the subproblem's is scaled."""
        problem, cone = self.run.problem, self.program.cone
        cone.assist.value = problem.point.by_receiver[0].numpy() * (1 - self.share) / self.share
        cone.weights.value = problem.point.weights[0].numpy() * math.sqrt(
            float(problem.unit) / (objective * self.share)
        )
        return penalty_dual_decomposition(self.run, self, prices)

    def convex_step(self, prices: Prices, rho: float) -> tuple[float, Array, PhaseBlock]:
        program = self.program
        program.goal.value = conic.coordinates(self.phase_block.block(self.run.phases) - rho * prices.multiplier)
        program.penalty.value = 1 / (2 * rho)
        block = conic.solve_checked(program.problem, lambda: conic.from_coordinates(program.cone.block.value))
        return (
            float(program.cone.objective.value),
            block,
            replace(self.phase_block, rewards=2 * rho * self.phase_block.rewards),
        )

    def after_phase_step(self, violation: float) -> None:
        receiver = Receiver.of(self.run.problem, self.run.torch_phases())
        self.combiners = mmse_combiners(receiver, receiver.clear.new_full((1, 1), self.share))[0].numpy()
        self.offer()
        self.run.record(self.round, violation)

    def after_round(self, prices: Prices, objective: float, violation: float, settled: bool) -> None:
        return None

    def retreat(self, prices: Prices) -> None:
        return None


def optimise(run: Run, program: BlockProgram, digital_step: DigitalStep, refine: bool) -> None:
    previous, violation, round_, share = math.inf, math.nan if refine else 0.0, 0, 0.5
    prices = Prices()
    while True:
        blocks = UplinkBlocks(run, program, *digital_step(run, share), round_ + 1)
        if not blocks.offer():
            raise StepFailed
        run.record(round_, violation)
        objective = run.latest_objective
        if not refine or previous - objective < DECREASE * objective:
            return
        prices, violation = blocks.minimise(objective, prices)
        previous, round_, share = objective, round_ + 1, blocks.share
