"""The F step's semidefinite relaxation, and an interior-point method that suits its few constraints.

A general solver takes the N_a² entries of X as its unknowns. Here Newton's system has one row for each constraint:
N_a for the diagonal, whose block has a closed form, and about a dozen others.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve, eigh

from ispac.optimize.pdd.conic import Array, basis, coordinates

MOST_STEPS = 60
TO_BOUNDARY = 0.97  # of the longest step that keeps an iterate inside its cone


@dataclass(frozen=True)
class Relaxation:
    """With f = exp(j·phases) and Y = ``target``·f: minimise ‖goal − Y·Yᴴ‖² − rewards·margins,

    subject to margins = Σ_j signs·|forms·f|² − 1 ≥ 0. Both are linear in X = f·fᴴ, and the relaxation takes any
    X ⪰ 0 with a unit diagonal.
    """

    target: Array  # (3, C, N_a)
    forms: Array  # (constraints, J, N_a)
    signs: Array  # (constraints, J)
    rewards: Array  # (constraints,)

    def matrices(self) -> tuple[Array, Array]:
        """Those whose trace with X gives the ``coordinates`` of Y·Yᴴ (9, N_a, N_a), and those of 1 + margins."""
        mixed = np.tensordot(basis(len(self.target)), self.target, 1)
        rows = self.target.reshape(-1, self.target.shape[-1])
        by_margins = (self.forms.conj().swapaxes(1, 2) * self.signs[:, None]) @ self.forms
        return rows.conj().T @ mixed.reshape(len(mixed), *rows.shape), by_margins

    def value(self, goal: Array, lifted: Array) -> float:
        block, heard = (_traces(matrices, lifted) for matrices in self.matrices())
        return float(np.square(coordinates(goal) - block).sum() - self.rewards @ (heard - 1))

    def solve(self, goal: Array, gap: float) -> Array:
        """X, with a value within ``gap`` of the least. Where rounding stops the method sooner, its last iterate."""
        by_block, by_margins = self.matrices()
        sizes = np.linalg.norm(by_margins, axis=(1, 2))
        wanted = np.concatenate([np.ones(by_block.shape[-1]), coordinates(goal), 1 / sizes])
        matrices = np.concatenate([by_block, by_margins / sizes[:, None, None]])
        point = _Iterate.first(matrices, wanted, -np.tensordot(self.rewards, by_margins, 1), len(sizes))
        for _ in range(MOST_STEPS):
            try:
                point = point.advanced()
            except np.linalg.LinAlgError:
                break
            if point.gap() < gap and point.unmet < gap:
                break
        return point.lifted


def _traces(matrices: Array, other: Array) -> Array:
    """Re tr(A·other) of each Hermitian A."""
    return (matrices.reshape(len(matrices), other.size) @ other.conj().ravel()).real


def _longest(matrix: Array, step: Array, values: Array, changes: Array) -> float:
    """Of a step that keeps ``matrix`` positive definite and ``values`` positive."""
    lowest = eigh(step, matrix, eigvals_only=True, subset_by_index=(0, 0), check_finite=False)[0]
    return 1 / max(-lowest, *(-changes / values), 1e-9)


@dataclass(frozen=True)
class _Iterate:
    """X with the margins' slacks, and the dual S = cost − Σ prices·constraints with the prices of the diagonal,

    of the block's coordinates and of the margins. A coordinate misses its goal by half its price.
    """

    matrices: Array
    wanted: Array
    lifted: Array
    slacks: Array
    dual: Array
    prices: Array
    unmet: float = 1.0  # the share of the first iterate's infeasibility that is left

    @classmethod
    def first(cls, matrices: Array, wanted: Array, cost: Array, margins: int) -> "_Iterate":
        size, prices = len(cost), np.zeros(len(wanted))
        prices[len(prices) - margins :] = 1
        dual = cost - np.tensordot(prices[size:], matrices, 1)
        prices[:size] = -1 - 2 * np.linalg.norm(dual)
        return cls(matrices, wanted, np.eye(size) + 0j, np.ones(margins), dual - np.diag(prices[:size]), prices)

    @property
    def _margins(self) -> slice:
        return slice(len(self.prices) - len(self.slacks), None)

    def gap(self) -> float:
        return float(np.vdot(self.lifted, self.dual).real + self.slacks @ self.prices[self._margins])

    def advanced(self) -> "_Iterate":
        """One step of Mehrotra's predictor and corrector, in the direction of Helmberg, Kojima and Monteiro."""
        size, margins, priced = len(self.lifted), self._margins, self.prices[self._margins]
        inverse = np.linalg.inv(self.dual)
        moved = self.lifted @ self.matrices @ inverse
        by_diagonal = moved.diagonal(0, 1, 2).real
        by_rest = np.array([_traces(self.matrices, each) for each in moved])
        system = np.block([[(self.lifted * inverse.T).real, by_diagonal.T], [by_diagonal, by_rest]])
        give = np.zeros(len(system))
        give[size : margins.start], give[margins] = 0.5, self.slacks / priced
        factor = cho_factor(system + np.diag(give))

        def toward(lifted: Array, slacks: Array) -> tuple["_Iterate", float]:
            """Newton's step to a point where X and the slacks would be these, if the prices did not change."""
            sides = self.wanted - np.concatenate([lifted.diagonal().real, _traces(self.matrices, lifted)])
            sides[size : margins.start] -= self.prices[size : margins.start] / 2
            sides[margins] += slacks
            prices = cho_solve(factor, sides)
            dual = -np.diag(prices[:size]) - np.tensordot(prices[size:], self.matrices, 1)
            lifted, slacks = lifted - self.lifted @ dual @ inverse, slacks - give[margins] * prices[margins]
            lifted, slacks = (lifted + lifted.conj().T) / 2 - self.lifted, slacks - self.slacks
            longest = min(
                _longest(self.lifted, lifted, self.slacks, slacks), _longest(self.dual, dual, priced, prices[margins])
            )
            return _Iterate(self.matrices, self.wanted, lifted, slacks, dual, prices), min(1, TO_BOUNDARY * longest)

        guess, length = toward(0 * inverse, 0 * priced)
        gap = self.gap()
        centre = (self._along(guess, length).gap() / gap) ** 2 * gap / (size + len(priced))
        lifted = (centre * np.eye(size) - guess.lifted @ guess.dual) @ inverse
        return self._along(*toward(lifted, (centre - guess.slacks * guess.prices[margins]) / priced))

    def _along(self, step: "_Iterate", length: float) -> "_Iterate":
        names = ("lifted", "slacks", "dual", "prices")
        moved = {name: getattr(self, name) + length * getattr(step, name) for name in names}
        return replace(self, **moved, unmet=self.unmet * (1 - length))
