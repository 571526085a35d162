"""The F step of either link: bring the 3×3 block near a goal, under quadratic SINR constraints."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize

from ispac.optimize.pdd.conic import Array, gaussian, psd_factor, solve_checked

SAMPLES = 2000
TYPICAL_PRICE = 0.03  # of a relative change in a SINR, in units of the objective
SQP_ITERATIONS = 40
INSIDE = 1e-5  # the margin that the local step aims for
SLACK = 1e-7  # how far under its floor, relatively, a constraint may end


@dataclass(frozen=True)
class PhaseProblem:
    """With f = exp(j·phases) and Y = ``target``·f: minimise ‖goal − Y·Yᴴ‖² − rewards·margins,

    subject to margins = Σ_j signs·|forms·f|² − 1 ≥ 0. The rewards are what the digital step would make of a margin.
    Without them the blocks stall at phases that are good for the target and dear for the users.
    """

    target: Array  # (3, C, N_a)
    forms: Array  # (constraints, J, N_a)
    signs: Array  # (constraints, J)
    rewards: Array  # (constraints,)

    def block(self, phases: Array) -> Array:
        """Y·Yᴴ (..., 3, 3) for phases (..., N_a)."""
        responses = np.tensordot(np.exp(1j * phases), self.target, (-1, -1))
        return responses @ responses.conj().swapaxes(-1, -2)

    def margins(self, phases: Array) -> Array:
        return (self.signs * np.abs(np.tensordot(np.exp(1j * phases), self.forms, (-1, -1))) ** 2).sum(-1) - 1

    def slopes(self, phases: Array) -> Array:
        """The margins' derivatives (constraints, N_a)."""
        weights = np.exp(1j * phases)
        heard = self.signs * (self.forms @ weights).conj()
        return -2 * ((heard[:, None] @ self.forms)[:, 0] * weights).imag

    def cost(self, goal: Array, phases: Array) -> Array:
        return (np.abs(goal - self.block(phases)) ** 2).sum((-2, -1)) - self.margins(phases) @ self.rewards

    def best_of(self, goal: Array, current: Array, candidates: Array) -> Array:
        """The feasible candidate that costs least, or ``current`` if none costs less."""
        pool = np.vstack([current, candidates[(self.margins(candidates) >= -SLACK).all(-1)]])
        return pool[np.nanargmin(self.cost(goal, pool))]


def _metric(problem: PhaseProblem, phases: Array) -> Array:
    """A change of variables under which the Lagrangian's Hessian is near the identity that SLSQP starts from.

    Nulls make the constraints thousands of times stiffer than the objective.
    """
    weights = np.exp(1j * phases)
    levels = (np.abs(problem.signs) * np.abs(problem.forms @ weights) ** 2).sum(-1, keepdims=True)
    stiffness = np.sqrt(TYPICAL_PRICE * len(phases) * (-problem.signs).clip(min=0) / levels.clip(min=1))
    nulls = (stiffness[..., None] * problem.forms * weights).reshape(-1, len(phases))
    return np.linalg.inv(np.linalg.cholesky(np.eye(len(phases)) + (nulls.conj().T @ nulls).real)).T


def _restore(problem: PhaseProblem, phases: Array) -> Array:
    """Short Newton steps back inside the constraints, which SLSQP approaches from outside."""
    for _ in range(8):
        margins = problem.margins(phases)
        if not (margins < 0).any():
            break
        metric, tight = _metric(problem, phases), margins < 1e-2
        lacking = (INSIDE - margins[tight]).clip(min=0)
        phases = phases + metric @ np.linalg.lstsq(problem.slopes(phases)[tight] @ metric, lacking)[0]
    return phases


def local_step(problem: PhaseProblem, goal: Array, phases: Array, stream: np.random.Generator) -> Array:
    """Sequential quadratic programming from the current phases."""
    flat, metric = problem.target.reshape(-1, len(phases)), _metric(problem, phases)
    scale = len(phases) / (4 * max(float(np.linalg.norm(goal - problem.block(phases))), 1e-3))

    def objective(move: Array) -> tuple[float, Array]:
        weights = np.exp(1j * (moved := phases + metric @ move))
        responses = (flat @ weights).reshape(3, -1)
        residual = goal - responses @ responses.conj().T
        gradient = 4 * ((residual @ responses).conj().ravel() @ flat * weights).imag
        value = float(np.vdot(residual, residual).real - problem.rewards @ problem.margins(moved))
        return scale * value, scale * (gradient - problem.rewards @ problem.slopes(moved)) @ metric

    inside = {
        "type": "ineq",
        "fun": lambda move: problem.margins(phases + metric @ move) - INSIDE,
        "jac": lambda move: problem.slopes(phases + metric @ move) @ metric,
    }
    visited = [phases]
    minimize(
        objective,
        np.zeros_like(phases),
        jac=True,
        method="SLSQP",
        constraints=[inside] if len(problem.forms) else [],
        callback=lambda move: visited.append(phases + metric @ move),
        options={"maxiter": SQP_ITERATIONS, "ftol": 1e-5},
    )
    return problem.best_of(goal, phases, np.array([*visited, _restore(problem, visited[-1])]))


def relaxed_step(problem: PhaseProblem, goal: Array, phases: Array, stream: np.random.Generator) -> Array:
    """The paper's step: semidefinite relaxation of f·fᴴ, then Gaussian randomisation."""
    size = len(phases)
    lifted = cp.Variable((size, size), hermitian=True)
    pairs = np.einsum("icm,jcn->ijmn", problem.target, problem.target.conj()).reshape(9, -1)
    quadratics = np.einsum("kj,kjm,kjn->kmn", problem.signs, problem.forms, problem.forms.conj())
    vector, margin = cp.vec(lifted, order="C"), cp.Parameter()
    constraints = [lifted >> 0, cp.real(cp.diag(lifted)) == 1]
    constraints += [cp.real(quadratic.ravel() @ vector) >= margin for quadratic in quadratics]
    reward = cp.real(problem.rewards @ quadratics.reshape(-1, size**2) @ vector)
    relaxed = cp.Problem(cp.Minimize(cp.sum_squares(goal.ravel() - pairs @ vector) - reward), constraints)
    # An interior-point solver needs memory of the order N_a⁴, so it is the second choice and for small arrays.
    attempts = (("SCS", {"eps": 1e-6, "max_iters": 5000}, 1e-3), ("CLARABEL", {}, 1e-3))[: 1 + (size <= 32)]
    factor = solve_checked(relaxed, lambda: psd_factor(lifted.value), margin, attempts)
    samples = np.vstack([factor[:, -1], gaussian(stream, SAMPLES, size) @ factor.T])
    return problem.best_of(goal, phases, np.angle(samples))
