"""The paper's F step: bring the 3×3 block near a goal, under the SINR constraints of a fixed digital part."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from ispac.optimize.pdd.conic import Array, gaussian, psd_factor, solve_checked

SAMPLES = 2000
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

    def cost(self, goal: Array, phases: Array) -> Array:
        return (np.abs(goal - self.block(phases)) ** 2).sum((-2, -1)) - self.margins(phases) @ self.rewards

    def best_of(self, goal: Array, current: Array, candidates: Array) -> Array:
        """The feasible candidate that costs least, or ``current`` if none costs less."""
        pool = np.vstack([current, candidates[(self.margins(candidates) >= -SLACK).all(-1)]])
        return pool[np.nanargmin(self.cost(goal, pool))]


def relaxed_step(problem: PhaseProblem, goal: Array, phases: Array, stream: np.random.Generator) -> Array:
    """Semidefinite relaxation of f·fᴴ, then Gaussian randomisation."""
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
