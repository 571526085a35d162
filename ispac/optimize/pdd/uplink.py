"""The paper's Algorithm 6 for the uplink: it alternates between the probe and combiners, and a PDD for F."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
import torch

from ispac.optimize.exact.uplink import Receiver, best_share, design_for_share, mmse_combiners
from ispac.optimize.pdd import conic
from ispac.optimize.pdd.conic import Array, StepFailed
from ispac.optimize.pdd.local_uplink import UplinkPhases
from ispac.optimize.pdd.loop import DECREASE, VIOLATION, Duals, PhaseBlock, Run, penalty_dual_decomposition
from ispac.optimize.pdd.metric import Metric
from ispac.optimize.sensing.base import RIDGE
from ispac.optimize.sensing.point import SIZE, PointTarget

LEAST_WEIGHT = 0.3  # in the penalty, of an entry that the objective does not depend on to first order
OUTGROWN = 2.0  # the factor by which the objective, or the passed echo's amplitude, may change within one metric
HARMFUL = 1 + 1e-4  # times the objective before it, at which a round is taken back; more would let the rounds cycle
SOLVER_ROUNDING = 1e-9  # by which a solver's Q may be indefinite
MOST_RETREATS = 8  # in a row
FIRST_RHO = 1.0  # the penalty has the objective's curvature, so this makes the F step about a Newton step

DigitalStep = Callable[[Run, float], tuple[float, Array]]  # from the last p: the new one, and the combiners


def exact_step(run: Run, before: float = 0.5) -> tuple[float, Array]:
    """The optimum of (56): MMSE combiners, and a search over the probe's one split."""
    receiver = Receiver.of(run.system, run.torch_phases())
    share = best_share(receiver)
    if share.isnan():
        raise StepFailed
    return float(share), mmse_combiners(receiver, share)[0].numpy()


def offer(run: Run, share: float, combiners: Array) -> None:
    """Have the model check the design with this digital part behind the run's phases."""
    shares, columns = torch.tensor([[share]], dtype=torch.float64), torch.from_numpy(combiners)[None]
    if not run.offer(design_for_share(run.draws, run.system, run.torch_phases(), shares, columns)):
        raise StepFailed


class BlockProgram:
    """The {U, Q} step (66), compiled once. Q is in the coordinates of a ``Whitened`` design."""

    def __init__(self) -> None:
        self.cone, self.penalty = conic.CrbCone(), cp.Parameter(nonneg=True)
        self.goal, self.weigh = cp.Parameter(SIZE**2), cp.Parameter((SIZE**2, SIZE**2))
        residual = cp.Variable(SIZE**2)
        coupling = [residual == self.weigh @ self.cone.block - self.goal, conic.semidefinite(self.cone.block)]
        cost = self.cone.objective + self.penalty * cp.sum_squares(residual)
        self.problem = cp.Problem(cp.Minimize(cost), [*self.cone.constraints, *coupling])


@dataclass(frozen=True)
class Whitened:
    """The objective in the coordinates T·Q·Tᴴ in which one design has C₀₀ = 1, C₀ⱼ = 0, J = p·I and an objective of 1.

    The Fisher matrix is J = p·S + (1 − p)·C₀₀·κκᵀ, with S the real Schur complement of C₀₀. It keeps this form under

        T = [ C₀₀^(−½)        0 ]
            [ −M·C₁₀ / C₀₀    M ]

    for any real M, which is chosen to whiten J and to keep the objective's weights diagonal.
    """

    transform: Array  # T
    kappa: Array  # (2, 1)
    weights: Array  # (2,) the objective is tr(diag(weights)²·J⁻¹)
    share: float  # p of that design

    @classmethod
    def of(cls, point: PointTarget, sensing_rows: Array, share: float) -> "Whitened":
        block = sensing_rows @ sensing_rows.conj().T + RIDGE * np.eye(SIZE)
        passed = block[0, 0].real
        along_target = block[1:, :1] / passed
        kappa = point.kappa[0].numpy() * passed**0.5
        information = (block[1:, 1:] - along_target @ block[:1, 1:]).real + (1 - share) / share * kappa @ kappa.T
        whitening = np.linalg.inv(np.linalg.cholesky(information))
        axes, weights, _ = np.linalg.svd(whitening * point.weights[0].numpy())
        mix = axes.T @ whitening
        transform = np.block([[np.array([[passed**-0.5, 0, 0]])], [-mix @ along_target, mix]])
        return cls(transform, mix @ kappa, weights / np.linalg.norm(weights) * share**0.5, share)

    def fraction(self, block: Array) -> Array:
        """The objective at this ``block`` as a function of p, as ``PointTarget.fraction`` gives it."""
        point = PointTarget.with_objective(torch.from_numpy(self.weights)[None], torch.from_numpy(self.kappa)[None])
        return point.fraction(torch.from_numpy(block + SOLVER_ROUNDING * np.eye(SIZE))[None])[0].numpy()

    def duals(self) -> Duals:
        """Υ = −∂objective/∂Q, under which Q = C answers the {U, Q} step, and a penalty with the objective's curvature.

        Here Υ is diagonal: with w the weights, Υ₀₀ = (1 − p)/p·Σ(wᵢκᵢ)²/p and Υᵢᵢ = wᵢ²/p. The objective's second
        derivative by Qᵢⱼ is about the larger of Υᵢᵢ and Υⱼⱼ, whose root is that entry's weight. Im Q₁₂ has none.

        An entry whose weight would be next to nothing gets LEAST_WEIGHT times its size before the whitening. A weak row
        of E often has to shrink to zero and change its sign, which a penalty on its relative change would prevent.
        """
        by_derivatives = self.weights**2 / self.share
        by_target = (1 - self.share) / self.share * (by_derivatives * self.kappa[:, 0] ** 2).sum()
        multiplier = np.append(by_target, by_derivatives)
        real = np.maximum.outer(multiplier, multiplier) ** 0.5
        imaginary = real * np.array([[1, 1, 1], [1, 1, 0], [1, 0, 1]])
        # T scales each row to length 1, so the row's own length is the inverse of that factor.
        lengths = 1 / np.append(abs(self.transform[0, 0]), np.linalg.norm(self.transform[1:, 1:], axis=1))
        lengths = (lengths / lengths[1]).clip(max=1)
        least = LEAST_WEIGHT * np.outer(lengths, lengths)
        metric = Metric(self.transform, np.maximum(real, least), np.maximum(imaginary, least))
        return Duals(np.diag(multiplier + 0j) / metric.real_weights, metric, answered=1.0)


@dataclass
class UplinkBlocks:
    """The subproblem in {U, Q, F} (61), as the blocks of a PDD."""

    run: Run
    program: BlockProgram
    share: float  # the probe's, in the augmented Lagrangian
    round: int  # of the alternation
    retreats: int = 0
    whitened: Whitened = field(init=False)
    anchor: tuple[float, Array] = field(init=False)  # the objective and the phases of the whitened design
    phase_block: UplinkPhases = field(init=False)

    def renewed(self) -> Duals:
        """The coordinates and the dual variables, at the run's latest design."""
        self.whitened = Whitened.of(self.run.system.point, self.run.effective()[-SIZE:], self.share)
        self.anchor = self.run.latest_objective, self.run.phases
        return self.whitened.duals()

    def _own_block(self) -> Array:
        """C in the whitened coordinates."""
        rows = self.whitened.transform @ self.run.effective()[-SIZE:]
        return rows @ rows.conj().T

    def _best_block(self, duals: Duals, rho: float) -> Array:
        program, whitened, share = self.program, self.whitened, self.share
        program.cone.assist.value = (1 - share) / share * whitened.kappa @ whitened.kappa.T
        program.cone.weights.value = whitened.weights / share**0.5
        program.weigh.value = conic.coordinates(duals.metric.weigh(conic.basis(SIZE))).T
        program.goal.value = conic.coordinates(duals.metric.weigh(self._own_block()) - rho * duals.multiplier)
        program.penalty.value = 1 / (2 * rho)
        return conic.solve_checked(program.problem, lambda: conic.from_coordinates(program.cone.block.value))

    def convex_step(self, duals: Duals, rho: float) -> tuple[float, Array, PhaseBlock]:
        block = self._best_block(duals, rho) if duals.answered is None else self._own_block()
        self.phase_block = UplinkPhases(self.run, duals.metric, self.whitened.fraction(block), rho)
        return self.phase_block.objective(self.share)[0], duals.metric.weigh(block), self.phase_block

    def after_phase_step(self, violation: float) -> None:
        offer(self.run, *exact_step(self.run))
        self.share = self.phase_block.share(self.run.phases)
        self.run.record(self.round, violation)

    def is_outdated(self) -> bool:
        passed = self._own_block()[0, 0].real ** 0.5
        return self.run.latest_objective < self.anchor[0] / OUTGROWN or not 1 / OUTGROWN < passed < OUTGROWN

    def after_round(self, duals: Duals, objective: float, violation: float, settled: bool) -> Duals | None:
        if self.run.latest_objective > HARMFUL * self.anchor[0]:
            raise StepFailed
        if violation < VIOLATION and settled:
            return None
        self.share, self.retreats = exact_step(self.run)[0], 0
        return self.renewed()

    def retreat(self, duals: Duals) -> Duals | None:
        self.retreats += 1
        if self.retreats > MOST_RETREATS:
            return None
        self.run.latest_objective, self.run.phases = self.anchor
        self.share = self.whitened.share
        return self.renewed()


def optimise(run: Run, program: BlockProgram, digital_step: DigitalStep, refine: bool) -> None:
    """Alternate until the objective's fractional decrease is under the paper's threshold."""
    previous, share = math.inf, 0.5
    violation = math.nan if refine else 0.0
    for round_ in itertools.count():
        share, combiners = digital_step(run, share)
        offer(run, share, combiners)
        run.record(round_, violation)
        objective = run.latest_objective
        if not refine or previous - objective < DECREASE * objective:
            return
        blocks = UplinkBlocks(run, program, share, round_ + 1)
        violation = penalty_dual_decomposition(run, blocks, blocks.renewed(), FIRST_RHO)
        previous, share = objective, blocks.share
