"""The uplink's F step (67), in which the combiners and the probe's strength follow the phases.

The paper holds both. Behind fixed combiners nearly every move breaks a null, and under a fixed probe no move can trade
the users' margins for a stronger one, so the alternation would stall far from a stationary point.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize

from ispac.optimize.exact.uplink import WEAKEST, Receiver, best_share
from ispac.optimize.pdd.conic import Array
from ispac.optimize.pdd.lifted import Relaxation
from ispac.optimize.pdd.loop import Run
from ispac.optimize.pdd.metric import Metric
from ispac.optimize.sensing.point import SIZE

ITERATIONS, PRECISION = 40, 1e-5  # of the quadratic programming; the next step goes on where this one stops
MARGIN = 1e-5  # in the log of each SINR, which keeps the step's end feasible under rounding
MOST_CORRECTIONS, NULL_PRECISION = 8, 1e-6  # of the Newton steps that bring that end back to the constraints
NEARLY_ACTIVE = 1e-2  # the margin of a constraint that those steps must not break
BACKTRACK = 4  # iterations between the earlier points that are tried if the last one is no better
BINDING = 0.1  # a user limits the probe if this much more echo, in its log, would use up its margin
LEAST_SENSITIVITY = 0.05  # of a margin to the echo, which bounds what the relaxation pays for that margin
FULL = 0.99  # a share above which the probe has nothing to gain


class Derivatives(NamedTuple):
    """C real functions of the effective rows E and the log of the probe's share p."""

    values: Array  # (C,)
    by_rows: Array  # (C, K + 3, N_RF) by E*
    by_share: Array  # (C,) by log p


@dataclass(frozen=True)
class UplinkPhases:
    """Minimise ‖goal − C(F)‖² + 2ρ·f(p) over the phases and the share p, under every user's SINR target.

    C is the Gram matrix of the sensing rows of E. f is the objective at the held Q, as a function of p alone.
    """

    run: Run
    metric: Metric
    fraction: Array  # of f(p) = (n₀ + n₁p)/(d₁p + d₂p²)
    rho: float

    @property
    def least_share(self) -> float:
        return max(self.run.system.min_share, WEAKEST)

    def terms(self, phases: Array) -> Array:
        """(K + 3, N_RF, M): what each antenna adds to E."""
        rows = self.run.subarray_rows
        return rows * np.exp(1j * phases).reshape(rows.shape[1:])

    def block(self, phases: Array) -> Array:
        return self.metric.block(self.terms(phases)[-SIZE:].sum(-1))

    def objective(self, share: float) -> tuple[float, float]:
        """f(p), and its derivative by log p."""
        n0, n1, d1, d2 = self.fraction
        value = (n0 + n1 * share) / (share * (d1 + d2 * share))
        elasticity = n1 * share / (n0 + n1 * share) - d2 * share / (d1 + d2 * share) - 1
        return value, value * elasticity

    def share(self, phases: Array) -> float:
        """The best p that all users bear behind these phases, or NaN if there is none."""
        receiver = Receiver.of(self.run.system, torch.from_numpy(phases)[None])
        return float(best_share(replace(receiver, fraction=torch.from_numpy(self.fraction)[None])))

    def admits(self, phases: Array) -> bool:
        return self.share(phases) > 0

    def cost(self, goal: Array, phases: Array) -> float:
        """At the best share. Phases that admit none cost as the weakest probe does, and their shortfall on top."""
        rows, share = self.terms(phases).sum(-1), self.share(phases)
        if share > 0:
            return float(self.lagrangian(goal, rows, share).values[0])
        shortfall = -self.margins(rows, self.least_share).values.clip(max=0).sum()
        return float(self.lagrangian(goal, rows, self.least_share).values[0] + 2 * self.rho * shortfall)

    def lagrangian(self, goal: Array, rows: Array, share: float) -> Derivatives:
        """The cost at given effective ``rows`` E and a given share."""
        residual = goal - self.metric.block(rows[-SIZE:])
        objective, by_share = self.objective(share)
        by_rows = np.zeros_like(rows)
        by_rows[-SIZE:] = self.metric.factor_gradient(residual, rows[-SIZE:])
        value = np.vdot(residual, residual).real + 2 * self.rho * objective
        return Derivatives(np.array([value]), by_rows[None], np.array([2 * self.rho * by_share]))

    def _amplitudes(self, share: float) -> Array:
        """(K + 3,): each row's strength at the receiver. The echo is the target's row; its derivatives are unheard."""
        system = self.run.system
        return np.concatenate([np.ones(system.users), [(share * float(system.echo)) ** 0.5], np.zeros(SIZE - 1)])

    def margins(self, rows: Array, share: float) -> Derivatives:
        """Each user's log(SINR/γ) behind its MMSE combiner.

        With H the received rows, user k's mean squared error e_k = 1/(1 + SINR_k) is its entry of A = (HHᴴ + I)⁻¹.
        So ∂e_k/∂H* = −A[:, k]·A[k]·H, and ∂e_k/∂log p is the squared entry of A between that user and the echo.
        """
        users, amplitudes = self.run.system.users, self._amplitudes(share)
        received = amplitudes[:, None] * rows
        inverse = np.linalg.inv(received @ received.conj().T + np.eye(len(rows)))[:users]
        errors = inverse.diagonal().real.clip(1e-300, 1 - 1e-15)
        margins = np.log((1 / errors - 1) / self.run.min_sinr)
        by_errors = -1 / (errors * (1 - errors))
        by_rows = (-by_errors[:, None] * inverse.conj() * amplitudes)[:, :, None] * (inverse @ received)[:, None]
        return Derivatives(margins, by_rows, by_errors * np.abs(inverse[:, users]) ** 2)

    def _margin_rewards(self, rows: Array, share: float) -> Array:
        """(K,): by how much the cost falls for each unit of a user's margin, which the relaxation must be told.

        A margin m lets log p grow by m/|∂m/∂log p|. The users that limit the probe share that gain equally.
        """
        margins = self.margins(rows, share)
        binding = (margins.values < -BINDING * margins.by_share) & (share < FULL)
        gain = 2 * self.rho * max(0.0, -self.objective(share)[1])
        return gain * binding / np.maximum(-margins.by_share, LEAST_SENSITIVITY) / max(1, binding.sum())

    def relaxation(self, phases: Array) -> Relaxation:
        """The paper's (70), at the MMSE combiners and the best share of these phases."""
        users, chains, min_sinr = self.run.system.users, self.run.system.rf_chains, self.run.min_sinr
        rows, share = self.terms(phases).sum(-1), self.share(phases)
        amplitudes = self._amplitudes(share)[: users + 1]
        received = amplitudes[:, None] * rows[: users + 1]
        combiners = np.linalg.solve(received @ received.conj().T + np.eye(users + 1), received)[:users].conj()
        combiners /= np.linalg.norm(combiners, axis=1, keepdims=True)
        paths = amplitudes[:, None, None] * self.run.subarray_rows[: users + 1]
        forms = (combiners[:, None, :, None] * paths).reshape(users, users + 1, len(phases))
        signs = -np.ones((users, users + 1))
        signs[range(users), range(users)] = 1 / min_sinr
        signals = np.abs((combiners * received[:users]).sum(-1)) ** 2
        # The sensing rows of E as linear maps of exp(j·phases), in which each chain sees only its own antennas.
        target = (self.run.subarray_rows[users:, None] * np.eye(chains)[..., None]).reshape(SIZE, chains, len(phases))
        return Relaxation(self.metric, target, forms, signs, self._margin_rewards(rows, share) * min_sinr / signals)


class _Evaluated(NamedTuple):
    """The program of ``_SmoothProgram`` at one point, with derivatives by its variables as rows."""

    cost: float
    gradient: Array
    inequalities: Array  # ≥ 0: the users' margins, and the two limits of the share
    inequality_jacobian: Array
    equalities: Array  # = 0: the real and then the imaginary part of (z(phases) − z)/‖z₀‖
    equality_jacobian: Array


class _SmoothProgram:
    """The F step as a smooth program, whose variables are the changes of the phases, of log p, and of z.

    z (N_RF,) is the target's row of E: what each RF chain passes of the echo. Where no chain is left to cancel the
    echo, the phases null it, and the cost then varies on the scale of ‖z‖, which may be a thousandth of its terms. In
    the phases alone that is a narrow curved valley. As a variable of its own, tied to the phases by an equality
    constraint, z is well scaled, and the steps need not stay inside the valley.
    """

    def __init__(self, problem: UplinkPhases, goal: Array, phases: Array) -> None:
        self.problem, self.goal, self.first_phases = problem, goal, phases
        self.first_log_share = np.log(problem.share(phases))
        self.first_echo = problem.terms(phases)[-SIZE].sum(-1)
        self.echo_unit = np.linalg.norm(self.first_echo)
        self.phase_unit = (len(phases) / 2) ** 0.5  # in which the cost's curvature is about 1, as SLSQP first assumes
        self.size = len(phases) + 1 + 2 * len(self.first_echo)
        self._cached = lru_cache(maxsize=2)(self._evaluate)

    def phases(self, variables: Array) -> Array:
        return self.first_phases + self.phase_unit * variables[: len(self.first_phases)]

    def at(self, variables: Array) -> _Evaluated:
        """SLSQP asks for each part on its own, so the last answers are kept."""
        return self._cached(variables.tobytes())

    def _jacobian(self, functions: Derivatives, terms: Array) -> Array:
        """The chain rule: dE = j·terms·dφ for all rows but the target's, which is z."""
        by_rows = functions.by_rows.copy()
        by_echo = 2 * self.echo_unit * by_rows[:, -SIZE]
        by_rows[:, -SIZE] = 0
        by_phases = -2 * (by_rows.conj().transpose(2, 0, 1) @ terms.transpose(1, 0, 2)).imag.transpose(1, 0, 2)
        by_phases = self.phase_unit * by_phases.reshape(len(by_rows), len(self.first_phases))
        return np.column_stack([by_phases, functions.by_share, by_echo.real, by_echo.imag])

    def _evaluate(self, key: bytes) -> _Evaluated:
        problem, variables, antennas = self.problem, np.frombuffer(key), len(self.first_phases)
        log_share = self.first_log_share + variables[antennas]
        share = np.exp(np.clip(log_share, np.log(WEAKEST), 0))
        real, imaginary = variables[antennas + 1 :].reshape(2, -1)
        echo = self.first_echo + self.echo_unit * (real + 1j * imaginary)

        terms = problem.terms(self.phases(variables))
        rows = terms.sum(-1)
        mismatch = (rows[-SIZE] - echo) / self.echo_unit
        rows[-SIZE] = echo
        cost, margins = problem.lagrangian(self.goal, rows, share), problem.margins(rows, share)

        # Each chain's z depends on that chain's phases alone, and the mismatch falls with z's own two variables.
        along_share = np.eye(1, self.size, antennas)
        by_phases = (np.eye(len(echo))[..., None] * 1j * terms[-SIZE]).reshape(len(echo), antennas)
        by_phases = by_phases * self.phase_unit / self.echo_unit
        by_others = -np.eye(2 * len(echo), 2 * len(echo) + 1, 1)
        return _Evaluated(
            cost=cost.values[0] / (2 * problem.rho),
            gradient=self._jacobian(cost, terms)[0] / (2 * problem.rho),
            inequalities=np.append(margins.values - MARGIN, [-log_share, log_share - np.log(problem.least_share)]),
            inequality_jacobian=np.vstack([self._jacobian(margins, terms), -along_share, along_share]),
            equalities=np.append(mismatch.real, mismatch.imag),
            equality_jacobian=np.hstack([np.vstack([by_phases.real, by_phases.imag]), by_others]),
        )

    def corrected(self, variables: Array) -> Array:
        """After Newton's method on the constraints alone, which SLSQP approaches from outside."""
        for _ in range(MOST_CORRECTIONS):
            here = self.at(variables)
            is_met = (here.inequalities > -MARGIN / 2).all() and (np.abs(here.equalities) < NULL_PRECISION).all()
            active = here.inequalities < NEARLY_ACTIVE
            jacobian = np.vstack([here.inequality_jacobian[active], here.equality_jacobian])
            if is_met or not np.isfinite(jacobian).all():
                break
            residuals = np.append(here.inequalities[active].clip(max=0), here.equalities)
            variables = variables - np.linalg.lstsq(jacobian, residuals)[0]
        return variables


def uplink_step(problem: UplinkPhases, goal: Array, phases: Array, stream: np.random.Generator) -> Array:
    """Sequential quadratic programming from the current phases: its last point that is feasible and better."""
    program, visited = _SmoothProgram(problem, goal, phases), list[Array]()
    constraints = [
        {
            "type": "ineq",
            "fun": lambda x: program.at(x).inequalities,
            "jac": lambda x: program.at(x).inequality_jacobian,
        },
        {"type": "eq", "fun": lambda x: program.at(x).equalities, "jac": lambda x: program.at(x).equality_jacobian},
    ]
    with np.errstate(all="ignore"):  # a trial step may leave the domain, which the search then shortens
        last = minimize(
            lambda x: program.at(x).cost,
            np.zeros(program.size),
            jac=lambda x: program.at(x).gradient,
            method="SLSQP",
            constraints=constraints,
            callback=lambda x: visited.append(x.copy()),
            options={"maxiter": ITERATIONS, "ftol": PRECISION},
        ).x
        before = problem.cost(goal, phases)
        for variables in (last, *visited[-2::-BACKTRACK]):
            if not np.isfinite(variables).all():
                continue
            moved = program.phases(program.corrected(variables))
            if problem.cost(goal, moved) < before and problem.admits(moved):
                return moved
    return phases
