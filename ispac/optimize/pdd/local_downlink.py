"""The downlink's local F step (40), which holds what the users hear rather than the precoders themselves.

Behind fixed precoders, nearly every move of the phases breaks a null, and the blocks crawl. Here the digital columns
V₀ follow by the least change that keeps G·V, where G is the users' rows of E:

    V = V₀ + Gᴴ·M,   M = (GGᴴ)⁻¹(G₀ − G)V₀.

V is then scaled back to the power budget, which to the users is like a change of the noise. The digital step's
multipliers put a cost on that, and on the change of the target's share.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ispac.optimize.pdd.conic import Array
from ispac.optimize.pdd.lifted import Relaxation
from ispac.optimize.pdd.loop import Run
from ispac.optimize.pdd.metric import Metric
from ispac.optimize.sensing.point import TARGET

ITERATIONS = 25
MOST_HALVINGS = 10  # of a first step that already overdraws too much. To stay in place would look like convergence.
RIDGE = 1e-12  # of GGᴴ, for users with one channel
MOST_OVERDRAWN = 0.3  # of the objective, that the next digital step may have to pay to meet the SINRs or the share


def _energy(values: Array) -> float:
    return float(np.vdot(values, values).real)


class _Sent(NamedTuple):
    terms: Array  # of E, antenna by antenna
    users: Array  # G
    sensing: Array
    inverse: Array  # (GGᴴ)⁻¹
    mix: Array  # M
    columns: Array  # V
    power: float
    echo_factor: Array  # Y
    overdrawn: Array  # both d


@dataclass(frozen=True)
class DownlinkPhases:
    """Minimise ‖goal − Y·Yᴴ‖² + 2ρ·Σ(d + d²/2), with Y the sensing rows of E times V/‖V‖.

    Each d is a multiplier times the rise of the noise or the fall of the share, and d + d²/2 is about −log(1 − d).
    """

    rows: Array  # (K + 3, N_RF, M) over √M
    columns: Array  # V₀
    received: Array  # G₀·V₀
    min_sinr: Array
    min_share: float
    multipliers: Array  # of each user's noise, and of the share
    share: float  # where d is zero
    rho: float
    metric: Metric

    @classmethod
    def of(cls, run: Run, columns: Array, multipliers: Array, rho: float, metric: Metric) -> "DownlinkPhases":
        received, echo_factor = np.split(run.effective() @ columns, [run.system.users])
        limits = run.system.min_sinr[0].numpy(), run.system.min_share
        return cls(
            run.subarray_rows, columns, received, *limits, multipliers, _energy(echo_factor[TARGET]), rho, metric
        )

    @cached_property
    def _multipliers_of_d(self) -> Array:
        return np.array([self.multipliers[:-1].sum(), self.multipliers[-1]])

    def relaxation(self, phases: Array) -> Relaxation:
        users = len(self.received)
        forms = (self.rows[:, None] * self.columns.T[..., None]).reshape(len(self.rows), -1, len(phases))
        signs = -np.ones((users, forms.shape[1]))
        signs[range(users), range(users)] = 1 / self.min_sinr
        if self.min_share:
            signs = np.vstack([signs, np.full(forms.shape[1], 1 / self.min_share)])
        multipliers = np.append(self.multipliers[:users], self.multipliers[users] * self.min_share)[: len(signs)]
        return Relaxation(self.metric, forms[users:], forms[: len(signs)], signs, 2 * self.rho * multipliers)

    def admits(self, phases: Array) -> bool:
        return bool(self.at(phases).overdrawn.max() < MOST_OVERDRAWN)

    def at(self, phases: Array) -> _Sent:
        terms = self.rows * np.exp(1j * phases).reshape(self.rows.shape[1:])
        users, sensing = np.split(terms.sum(-1), [len(self.received)])
        inverse = np.linalg.inv(users @ users.conj().T * (1 + RIDGE * np.eye(len(users))))
        mix = inverse @ (self.received - users @ self.columns)
        columns = self.columns + users.conj().T @ mix
        power = _energy(columns)
        echo_factor = sensing @ columns / power**0.5
        overdrawn = self._multipliers_of_d * [power - 1, self.share - _energy(echo_factor[TARGET])]
        return _Sent(terms, users, sensing, inverse, mix, columns, power, echo_factor, overdrawn)

    def block(self, phases: Array) -> Array:
        return self.metric.block(self.at(phases).echo_factor)

    def cost(self, goal: Array, phases: Array) -> float:
        return self.cost_and_gradient(goal, self.at(phases))[0]

    def cost_and_gradient(self, goal: Array, sent: _Sent) -> tuple[float, Array]:
        terms, users, sensing, inverse, mix, columns, power, echo_factor, overdrawn = sent
        residual = goal - self.metric.block(echo_factor)
        cost = _energy(residual) + 2 * self.rho * float((overdrawn + overdrawn**2 / 2).sum())

        # Derivatives by the conjugates, with dV = (I − G⁺G)·dGᴴ·M − G⁺·dG·V.
        by_noise, by_share = 2 * self.rho * self._multipliers_of_d * (1 + overdrawn)
        by_factor = self.metric.factor_gradient(residual, echo_factor)
        by_factor[TARGET] -= by_share * echo_factor[TARGET]
        by_power, by_factor = by_noise - np.vdot(by_factor, echo_factor).real / power, by_factor / power**0.5
        by_columns = sensing.conj().T @ by_factor + by_power * columns
        by_received = inverse @ users @ by_columns
        by_effective = np.vstack([-by_received, by_factor]) @ columns.conj().T
        by_effective[: len(users)] += mix @ (by_columns - users.conj().T @ by_received).conj().T
        return cost, -2 * (by_effective.conj()[..., None] * terms).sum(0).imag.ravel()


def downlink_step(problem: DownlinkPhases, goal: Array, phases: Array, stream: np.random.Generator) -> Array:
    """L-BFGS from the current phases, cut short where it would overdraw too much."""
    scale = len(phases) / (2 * problem.rho)

    def objective(moved: Array) -> tuple[float, Array]:
        cost, gradient = problem.cost_and_gradient(goal, problem.at(moved))
        return scale * cost, scale * gradient

    visited = [phases]
    options = {"maxiter": ITERATIONS, "ftol": 1e-7}
    minimize(
        objective, phases, jac=True, method="L-BFGS-B", callback=lambda x: visited.append(x.copy()), options=options
    )
    first_step = visited[min(1, len(visited) - 1)] - phases
    shortened = [phases + first_step / 2**halvings for halvings in range(1, MOST_HALVINGS)]
    return next(filter(problem.admits, [*visited[:0:-1], *shortened]), phases)
