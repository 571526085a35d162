"""The uplink's local F step, in which the combiners stay the MMSE ones. Behind fixed combiners the blocks crawl."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize

from ispac.batch import mmse_errors
from ispac.optimize.pdd.conic import Array
from ispac.optimize.pdd.lifted import Relaxation

ITERATIONS = 40
INSIDE = 1e-5  # the margin that the step aims for
SLACK = 1e-7  # how far under zero a margin may end
NEARLY_TIGHT = 1e-2


def _errors(heard: Array) -> Array:
    return mmse_errors(torch.from_numpy(heard)).numpy()


class _Received(NamedTuple):
    block: Array  # C
    margins: Array  # (K,) log(SINR/γ)
    slopes: Array  # (K, N_a) of the margins
    by_echo: Array  # (K,) minus their derivative by the log of the echo's power
    terms: Array  # of the sensing rows of E, antenna by antenna


@dataclass(frozen=True)
class UplinkPhases:
    """Minimise ‖goal − C‖² − rewards·margins under margins ≥ 0, with C the Gram matrix of E's sensing rows.

    The rewards are what the digital step would make of a margin. Without them the blocks stall at a weak probe.
    """

    rows: Array  # (K + 3, N_RF, M) over √M
    min_sinr: Array
    echo: float  # over the noise, at this probe
    rewards: Array

    def at(self, phases: Array) -> _Received:
        """With H the users' rows of E and the echo's, a user's 1/(1 + SINR) is its entry of (HHᴴ + I)⁻¹."""
        users, terms = len(self.min_sinr), self.rows * np.exp(1j * phases).reshape(self.rows.shape[1:])
        paths = terms[: users + 1] * np.append(np.ones(users), self.echo**0.5)[:, None, None]
        heard, sensing = paths.sum(-1), terms[users:].sum(-1)
        inverse = _errors(heard)[:users]
        error = inverse.diagonal().real.clip(1e-300, 1 - 1e-15)
        by_error = 1 / (error * (1 - error))
        slopes = (np.tensordot(inverse, paths, 1) * (inverse @ heard).conj()[..., None]).imag.reshape(
            users, len(phases)
        )
        margins = np.log((1 / error - 1) / self.min_sinr)
        by_echo = by_error * np.abs(inverse[:, users]) ** 2
        return _Received(sensing @ sensing.conj().T, margins, -2 * by_error[:, None] * slopes, by_echo, terms[users:])

    def block(self, phases: Array) -> Array:
        return self.at(phases).block

    def admits(self, phases: Array) -> bool:
        return bool((self.at(phases).margins >= -SLACK).all())

    def relaxation(self, phases: Array) -> Relaxation:
        users, chains = len(self.min_sinr), self.rows.shape[1]
        paths = self.rows[: users + 1] * np.append(np.ones(users), self.echo**0.5)[:, None, None]
        heard = (paths * np.exp(1j * phases).reshape(chains, -1)).sum(-1)
        combiners = (_errors(heard) @ heard)[:users].conj()
        combiners /= np.linalg.norm(combiners, axis=1, keepdims=True)
        forms = (combiners[:, None, :, None] * paths).reshape(users, users + 1, len(phases))
        signs = -np.ones((users, users + 1))
        signs[range(users), range(users)] = 1 / self.min_sinr
        signals = np.abs((combiners * heard[:users]).sum(-1)) ** 2
        target = (self.rows[users:, None] * np.eye(chains)[..., None]).reshape(-1, chains, len(phases))
        return Relaxation(target, forms, signs, self.rewards * self.min_sinr / signals)

    def cost(self, goal: Array, phases: Array) -> float:
        return self.cost_and_gradient(goal, self.at(phases))[0]

    def cost_and_gradient(self, goal: Array, seen: _Received) -> tuple[float, Array]:
        residual = goal - seen.block
        gradient = 4 * ((residual @ seen.terms.sum(-1)).conj()[..., None] * seen.terms).sum(0).imag.ravel()
        cost = np.vdot(residual, residual).real - self.rewards @ seen.margins
        return float(cost), gradient - self.rewards @ seen.slopes


def _restored(problem: UplinkPhases, phases: Array) -> Array:
    """Short Newton steps back inside the constraints, which SLSQP approaches from outside."""
    for _ in range(8):
        seen = problem.at(phases)
        if not (seen.margins < 0).any():
            break
        tight = seen.margins < NEARLY_TIGHT
        phases = phases + np.linalg.lstsq(seen.slopes[tight], (INSIDE - seen.margins[tight]).clip(min=0))[0]
    return phases


def uplink_step(problem: UplinkPhases, goal: Array, phases: Array, stream: np.random.Generator) -> Array:
    """Sequential quadratic programming from the current phases, and the best feasible point on its way."""
    scale = len(phases) / (4 * max(float(np.linalg.norm(goal - problem.block(phases))), 1e-3))
    seen: dict[bytes, _Received] = {}

    def at(moved: Array) -> _Received:
        if (key := moved.tobytes()) not in seen:
            seen[key] = problem.at(moved)
        return seen[key]

    def objective(moved: Array) -> tuple[float, Array]:
        cost, gradient = problem.cost_and_gradient(goal, at(moved))
        return scale * cost, scale * gradient

    inside = {"type": "ineq", "fun": lambda moved: at(moved).margins - INSIDE, "jac": lambda moved: at(moved).slopes}
    options, constraints = {"maxiter": ITERATIONS, "ftol": 1e-5}, [inside] if len(problem.min_sinr) else []
    last = minimize(objective, phases, jac=True, method="SLSQP", constraints=constraints, options=options).x
    at(_restored(problem, last) if np.isfinite(last).all() else phases)
    feasible = (np.frombuffer(key) for key, each in seen.items() if (each.margins >= -SLACK).all())
    return min([phases, *feasible], key=lambda moved: objective(moved)[0]).copy()
