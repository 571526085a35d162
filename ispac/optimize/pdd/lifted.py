"""The F step's semidefinite relaxation, (43) and (70), and an interior-point method that suits its few constraints.

A general solver takes the N_a² entries of X as its unknowns. Here Newton's system has one row for each constraint:
N_a for the diagonal, whose block has a closed form, and about a dozen others.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.lapack import zpotrf

from ispac.optimize.pdd.conic import Array, basis, coordinates
from ispac.optimize.pdd.metric import Metric
from ispac.optimize.sensing.point import SIZE

MOST_STEPS = 60
SHORTER = 0.9  # a Cholesky factor is so much cheaper than an eigenvalue that trying steps pays
TO_BOUNDARY = 0.99  # of the longest step that keeps an iterate inside its cone


@dataclass(frozen=True)
class Relaxation:
    """With f = exp(j·phases) and Y = ``target``·f: minimise ‖goal − Y·Yᴴ‖² − rewards·margins,

    subject to margins = Σ_j signs·|forms·f|² − 1 ≥ 0. Both are linear in X = f·fᴴ, and the relaxation takes any
    X ⪰ 0 with a unit diagonal.
    """

    metric: Metric  # in which the goal is given, and Y·Yᴴ is compared with it
    target: Array  # (3, C, N_a)
    forms: Array  # (constraints, J, N_a)
    signs: Array  # (constraints, J)
    rewards: Array  # (constraints,)

    def terms(self) -> "_Terms":
        """The nine ``coordinates`` of Y·Yᴴ, and then each 1 + margin."""
        antennas = self.target.shape[-1]
        target = np.tensordot(self.metric.transform, self.target, 1)
        rows = np.vstack([target.reshape(-1, antennas), self.forms.reshape(-1, antennas)])
        sensing, signs = self.target[..., 0].size, self.signs.ravel()
        mixes = np.zeros((SIZE**2 + len(self.signs), len(rows), len(rows)), complex)
        mixes[: SIZE**2, :sensing, :sensing] = np.kron(self.metric.weigh(basis(SIZE)), np.eye(sensing // SIZE))
        own = np.arange(len(signs))
        mixes[SIZE**2 + own // self.signs.shape[1], sensing + own, sensing + own] = signs
        stacked = sparse.csr_array(mixes.reshape(-1, len(rows)))
        return _Terms(rows, stacked, rows.conj().T @ (stacked @ rows).reshape(-1, *rows.shape))

    def value(self, goal: Array, lifted: Array) -> float:
        block, margins = np.split(self.terms().traces(lifted), [SIZE**2])
        return float(np.square(coordinates(goal) - block).sum() - self.rewards @ (margins - 1))

    def solve(self, goal: Array, gap: float) -> Array:
        """X, with a value within ``gap`` of the least. Where rounding stops the method sooner, its last iterate."""
        terms = self.terms()
        sizes = np.append(np.ones(SIZE**2), np.linalg.norm(terms.matrices[SIZE**2 :], axis=(1, 2)))
        wanted = np.concatenate([np.ones(self.target.shape[-1]), coordinates(goal), 1 / sizes[SIZE**2 :]])
        cost = -np.tensordot(self.rewards, terms.matrices[SIZE**2 :], 1)
        point = _Iterate.first(terms.over(sizes), wanted, cost, len(self.rewards))
        for _ in range(MOST_STEPS):
            try:
                point = point.advanced()
            except np.linalg.LinAlgError:
                break
            if point.gap() < gap and point.unmet < gap:
                break
        return point.lifted


@dataclass(frozen=True)
class _Terms:
    """Linear functions tr(A_j·X), with A_j = rowsᴴ·mix_j·rows for a sparse mix_j."""

    rows: Array
    mixes: Any  # stacked on each other
    matrices: Array

    def over(self, sizes: Array) -> "_Terms":
        mixes = sparse.diags(np.repeat(1 / sizes, len(self.rows))) @ self.mixes
        return _Terms(self.rows, mixes, self.matrices / sizes[:, None, None])

    def traces(self, other: Array) -> Array:
        return (self.matrices.reshape(-1, other.size) @ other.conj().ravel()).real

    def system(self, lifted: Array, inverse: Array) -> Array:
        """Re tr(A_i·X·A_j·S⁻¹) among the diagonal's entries and these terms."""
        left, right = self.rows @ lifted, self.rows @ inverse
        by_diagonal = (left.conj() * (self.mixes @ right).reshape(-1, *right.shape)).real.sum(1)
        one, other = (
            (self.mixes @ (each @ self.rows.conj().T)).reshape(-1, len(each), len(each)) for each in (left, right)
        )
        by_rest = (one.reshape(len(one), -1) @ other.swapaxes(1, 2).reshape(len(one), -1).T).real
        return np.block([[(lifted * inverse.T).real, by_diagonal.T], [by_diagonal, by_rest]])


def _longest(matrix: Array, step: Array, values: Array, changes: Array) -> float:
    """About the longest step, up to 1, that keeps ``matrix`` positive definite and ``values`` positive."""
    length = min(1, TO_BOUNDARY / max(1e-9, *(-changes / values), 0))
    while zpotrf(matrix + length / TO_BOUNDARY * step, clean=False)[1] and length > 1e-9:
        length *= SHORTER
    return length


@dataclass(frozen=True)
class _Iterate:
    """X with the margins' slacks, and the dual S = cost − Σ multipliers·constraints.

    The multipliers are those of the diagonal, of the block's coordinates and of the margins. A coordinate misses its
    goal by half its multiplier.
    """

    terms: _Terms
    wanted: Array
    lifted: Array
    slacks: Array
    dual: Array
    multipliers: Array
    unmet: float = 1.0  # the share of the first iterate's infeasibility that is left

    @classmethod
    def first(cls, terms: _Terms, wanted: Array, cost: Array, margins: int) -> "_Iterate":
        size, multipliers = len(cost), np.zeros(len(wanted))
        multipliers[len(multipliers) - margins :] = 1
        dual = cost - np.tensordot(multipliers[size:], terms.matrices, 1)
        multipliers[:size] = -1 - 2 * np.linalg.norm(dual)
        return cls(terms, wanted, np.eye(size) + 0j, np.ones(margins), dual - np.diag(multipliers[:size]), multipliers)

    @property
    def _margins(self) -> slice:
        return slice(len(self.multipliers) - len(self.slacks), None)

    def gap(self) -> float:
        return float(np.vdot(self.lifted, self.dual).real + self.slacks @ self.multipliers[self._margins])

    def advanced(self) -> "_Iterate":
        """One step of Mehrotra's predictor and corrector, in the direction of Helmberg, Kojima and Monteiro."""
        size, margins, of_margins = len(self.lifted), self._margins, self.multipliers[self._margins]
        inverse = np.linalg.inv(self.dual)
        system = self.terms.system(self.lifted, inverse)
        give = np.zeros(len(system))
        give[size : margins.start], give[margins] = 0.5, self.slacks / of_margins
        factor = cho_factor(system + np.diag(give))

        def toward(lifted: Array, slacks: Array) -> tuple["_Iterate", float]:
            """Newton's step to a point where X and the slacks would be these, if the multipliers did not change."""
            sides = self.wanted - np.concatenate([lifted.diagonal().real, self.terms.traces(lifted)])
            sides[size : margins.start] -= self.multipliers[size : margins.start] / 2
            sides[margins] += slacks
            multipliers = cho_solve(factor, sides)
            dual = -np.diag(multipliers[:size]) - np.tensordot(multipliers[size:], self.terms.matrices, 1)
            lifted, slacks = lifted - self.lifted @ dual @ inverse, slacks - give[margins] * multipliers[margins]
            lifted, slacks = (lifted + lifted.conj().T) / 2 - self.lifted, slacks - self.slacks
            longest = min(
                _longest(self.lifted, lifted, self.slacks, slacks),
                _longest(self.dual, dual, of_margins, multipliers[margins]),
            )
            return _Iterate(self.terms, self.wanted, lifted, slacks, dual, multipliers), longest

        guess, length = toward(0 * inverse, 0 * of_margins)
        gap = self.gap()
        centre = (self._along(guess, length).gap() / gap) ** 2 * gap / (size + len(of_margins))
        lifted = (centre * np.eye(size) - guess.lifted @ guess.dual) @ inverse
        return self._along(*toward(lifted, (centre - guess.slacks * guess.multipliers[margins]) / of_margins))

    def _along(self, step: "_Iterate", length: float) -> "_Iterate":
        names = ("lifted", "slacks", "dual", "multipliers")
        moved = {name: getattr(self, name) + length * getattr(step, name) for name in names}
        return replace(self, **moved, unmet=self.unmet * (1 - length))
