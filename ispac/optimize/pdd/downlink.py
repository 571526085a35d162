"""The downlink's blocks: the {U, Q, R, W} step by the semidefinite relaxation (38), and the data of the F step."""

import math
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
import torch

from ispac.optimize.exact.downlink import lower_bound
from ispac.optimize.pdd import conic
from ispac.optimize.pdd.conic import Array, StepFailed
from ispac.optimize.pdd.local_downlink import DownlinkPhases
from ispac.optimize.pdd.loop import DECREASE, VIOLATION, Duals, PhaseBlock, Run, penalty_dual_decomposition
from ispac.optimize.pdd.metric import Metric
from ispac.optimize.sensing.point import RANGE_BEAM, SIZE, TARGET
from ispac.physics.system import Design

UNSETTLED = 0.03  # a violation above which every round gets an exact step
OUTDATED = 0.9  # of the objective at which Υ was renewed
MEASURED_ROUNDS = (1, 4, 16, 32, 64)
HARMFUL = 1.03  # times the lowest objective, at which a round is taken back
MOST_RETREATS = 6
FIRST_RHO = 3.0  # under which the first F steps are long, and seldom too long
# A user's SNR over its SINR target counts as at most this. That wastes a negligible power, and spares the solver a
# range of sizes in which it would stop early.
LOUDEST = 1e4
LEAST_INFORMATION = 0.1  # of the range beam's, in the penalty's weights; stiffer ones hold the phases on saddles


class DigitalProgram:
    """The digital step for one size, compiled once. All data enter as parameters.

    It is written in a triangular basis of E's row space, where users hear only the first K coordinates. So
    each W_k is K×K, their sum is that corner of the covariance R, and R has at most K + L rows.
    """

    def __init__(self, users: int, size: int) -> None:
        self.covariance = cp.Variable(size**2)
        self.beams = [cp.Variable(users**2) for _ in range(users)]
        self.cone, self.margin = conic.CrbCone(), cp.Parameter()
        self.power, self.to_block = cp.Parameter(size**2), cp.Parameter((9, size**2))
        self.signal = [cp.Parameter(users**2) for _ in range(users)]
        self.user_gains = [cp.Parameter(users**2) for _ in range(users)]
        self.share, self.shift, self.penalty = cp.Parameter(), cp.Parameter(9), cp.Parameter(nonneg=True)
        # The users' disturbances and the target's share, as variables so that the margin may multiply them.
        block, disturbance = cp.Variable(9), cp.Variable(users + 1)
        shared = [
            *self.cone.constraints,
            *map(conic.semidefinite, [self.covariance, *self.beams]),
            self.power @ self.covariance <= 1,
            block == self.to_block @ self.covariance,
            disturbance[users] == self.share,
        ]
        if users:
            corner = self.covariance[np.arange(size**2).reshape(size, size)[:users, :users].ravel()]
            shared.append(corner == sum(self.beams))
        self.limits: list[Any] = []  # the SINRs, and then the target's share
        for user, beam in enumerate(self.beams):
            shared.append(disturbance[user] == self.user_gains[user] @ (corner - beam) + 1)
            self.limits.append(self.signal[user] @ beam >= self.margin * disturbance[user])
        self.limits.append(block[0] >= self.margin * disturbance[users])
        shared += self.limits
        self.tied = self.cone.block == block
        self.exact = cp.Problem(cp.Minimize(self.cone.objective), [*shared, self.tied])
        residual, self.metric = cp.Variable(9), cp.Parameter(9)
        coupling = [
            residual == cp.multiply(self.metric, self.cone.block - block) + self.shift,
            conic.semidefinite(self.cone.block),
        ]
        cost = self.cone.objective + self.penalty * cp.sum_squares(residual)
        self.coupled = cp.Problem(cp.Minimize(cost), [*shared, *coupling])


@dataclass
class DownlinkBlocks:
    run: Run
    program: DigitalProgram
    round: int = 0
    retreats: int = 0
    lowest: tuple[float, Array] = (math.inf, np.zeros(0))  # of the exact steps' scaled objectives, and its phases
    columns: Array = field(init=False)  # (N_RF, ·): the precoders, then a factor of the probe's covariance

    def load(self, duals: Duals) -> tuple[Array, Array]:
        """Set the program's data. Returns the basis (N_RF, d) and the users' rows in it."""
        program, system, users = self.program, self.run.system, self.run.system.users
        basis, triangle = np.linalg.qr(self.run.effective().conj().T)
        rows, min_sinr = triangle.conj().T, system.min_sinr[0].numpy()
        rows[:users] *= np.sqrt(LOUDEST * min_sinr / (np.abs(rows[:users]) ** 2).sum(-1)).clip(max=1)[:, None]
        # Interference must vanish far below the power's scale. In these coordinates both are of order one.
        weighted = rows[:users, :users] / np.sqrt(1 + min_sinr)[:, None]
        balance = np.eye(rows.shape[1], dtype=complex)
        stacked = np.linalg.qr(np.vstack([weighted, np.eye(users)]), mode="r")
        balance[:users, :users] = np.linalg.inv(stacked)
        rows = rows @ balance
        program.power.save_value(conic.coordinates(balance.conj().T @ balance))
        program.to_block.save_value(conic.congruence(rows[users:]))
        for user, row in enumerate(rows[:users, :users]):
            program.user_gains[user].save_value(conic.coordinates(np.outer(row.conj(), row)))
            program.signal[user].save_value(program.user_gains[user].value / min_sinr[user])
        program.cone.assist.value, program.share.value = system.point.by_receiver[0].numpy(), system.min_share
        program.cone.weights.save_value(system.point.weights[0].numpy() / math.sqrt(duals.scale))
        program.metric.value = duals.metric.real_weights.ravel()
        return basis @ balance, rows[:users, :users]

    def _design(self) -> Design:
        users, columns = self.run.system.users, torch.from_numpy(self.columns)[None]
        columns = columns * math.sqrt(self.run.draws.scenario.bs_power)
        probe = columns[..., users:]
        return Design.from_phases(self.run.torch_phases(), columns[..., :users], probe @ probe.mH)

    def _solve(self, problem: Any, duals: Duals) -> None:
        """Solve, build rank-one precoders from the relaxation, and have the model check them."""
        program, (basis, rows) = self.program, self.load(duals)

        def read() -> bool | None:
            factor = conic.psd_factor(conic.from_coordinates(program.covariance.value))
            beams = np.zeros_like(rows)
            for user, row in enumerate(rows):
                beam = conic.from_coordinates(program.beams[user].value) @ row.conj()
                beams[:, user] = beam / np.sqrt((row @ beam).real)
            parts = np.linalg.pinv(factor[: len(rows)], rcond=1e-7) @ beams
            rest = conic.psd_factor(np.eye(len(factor)) - parts @ parts.conj().T)
            columns = basis @ factor @ np.hstack([parts, rest])
            self.columns = columns / max(1.0, float(np.linalg.norm(columns)))
            return self.run.offer(self._design()) or None

        conic.solve_checked(problem, read, program.margin)

    def exact_step(self, duals: Duals) -> None:
        """The convex digital step: the best precoders and probe for the current phases."""
        self._solve(self.program.exact, duals)
        if self._latest() < self.lowest[0]:
            self.lowest = self._latest(), self.run.phases

    def convex_step(self, duals: Duals, rho: float) -> tuple[float, Array, PhaseBlock]:
        program, factor = self.program, (duals.answered or duals.scale) / duals.scale
        if duals.answered is None:
            program.shift.value, program.penalty.value = conic.coordinates(rho * duals.multiplier), 1 / (2 * rho)
            self._solve(program.coupled, duals)
        rewards = factor * np.maximum([float(constraint.dual_value) for constraint in program.limits], 0)
        block = duals.metric.weigh(conic.from_coordinates(program.cone.block.value))
        phase_block = DownlinkPhases.of(self.run, self.columns, rewards, rho, duals.metric)
        return factor * float(program.cone.objective.value), block, phase_block

    def after_phase_step(self, violation: float) -> None:
        self.run.record(self.round + 1, violation)

    def is_outdated(self) -> bool:
        """Only an exact step would tell, and that costs as much as an inner iteration."""
        return False

    def _latest(self) -> float:
        """The last design's scaled objective."""
        return max(self.run.latest_objective / float(self.run.system.unit), 1e-6)

    def renewed(self, old: Duals) -> Duals:
        """After an exact step: scale the objective to one, and take Υ from that step's multiplier of Q = C.

        From zero, Υ would take a dozen rounds to get there, and one that was made for poor phases leads astray.
        The penalty's weights make its curvature about the objective's: each row's multiplier over its information.
        """
        multiplier = conic.from_coordinates(self.program.tied.dual_value) * old.scale / self._latest()
        gains = conic.from_coordinates(self.program.cone.block.value).diagonal().real
        information = gains[RANGE_BEAM:] + gains[TARGET] * self.run.system.point.by_receiver[0].numpy().diagonal()
        information = np.append(gains[TARGET] + information[-1], information).clip(
            min=LEAST_INFORMATION * information[0]
        )
        weights = (multiplier.diagonal().real.clip(min=1 / information[RANGE_BEAM]) / information) ** 0.25
        entries = np.outer(weights, weights)
        return Duals(multiplier / entries, Metric(np.eye(SIZE), entries, entries), self._latest(), old.scale)

    def after_round(self, duals: Duals, objective: float, violation: float, settled: bool) -> Duals | None:
        """An exact digital step, since the CRB of a design is far more sensitive than its block.

        It costs as much as an inner iteration, so only some rounds get one, and the last if its design lags.
        """
        self.round += 1
        lags = self._latest() > (1 + DECREASE) * objective * duals.scale
        due = settled or violation > UNSETTLED or self.round in MEASURED_ROUNDS
        if not (lags if violation < VIOLATION else due):
            return None
        self.exact_step(duals)
        self.run.record(self.round, violation)
        if self._latest() > HARMFUL * self.lowest[0]:
            raise StepFailed
        return self.renewed(duals) if settled or self._latest() < OUTDATED * duals.scale else None

    def retreat(self, duals: Duals) -> Duals | None:
        """A linear multiplier can be a poor guide over a long step, which may even leave no feasible design."""
        self.retreats += 1
        if self.retreats > MOST_RETREATS:
            return None
        self.run.phases = self.lowest[1]
        self.exact_step(duals)
        return self.renewed(duals)


def optimise(run: Run, program: DigitalProgram, bound: float, refine: bool) -> None:
    blocks, duals = DownlinkBlocks(run, program), Duals(scale=max(bound / float(run.system.unit), 1e-6))
    try:
        blocks.exact_step(duals)
    except conic.StepFailed:  # a start far above the bound needs a scale of its own
        duals = Duals(scale=float(lower_bound(run.system, run.torch_phases()) / run.system.unit))
        blocks.exact_step(duals)
    run.record(0, math.nan if refine else 0.0)
    if refine and math.isfinite(run.latest_objective):
        penalty_dual_decomposition(run, blocks, blocks.renewed(duals), FIRST_RHO)
