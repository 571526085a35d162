"""What the convex steps share: Hermitian variables, the CRB's matrix inequality, and distrust of solvers."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

from ispac import batch
from ispac.optimize.exact.dual import hermitian_basis

Array = NDArray[Any]
T = TypeVar("T")

# Solver, its options, and the relative margin by which the constraints are tightened for it. The first is
# the quickest that is safe: with no iterative refinement at all, Clarabel panics on about one solve in a hundred.
ATTEMPTS: tuple[tuple[str, dict[str, Any], float], ...] = (
    (
        "CLARABEL",
        {"iterative_refinement_max_iter": 1, **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-7)},
        1e-5,
    ),
    ("CLARABEL", {}, 1e-4),
    ("CLARABEL", {"equilibrate_enable": False}, 1e-3),
    ("SCS", {"eps": 1e-7, "max_iters": 10_000}, 1e-3),
    ("SCS", {"eps": 1e-6, "max_iters": 20_000}, 2e-2),
)
SCS_INTERRUPTED = -5


class StepFailed(Exception):
    """No solver gave an answer that passed the check."""


@cache
def basis(size: int) -> Array:
    return hermitian_basis(size).numpy()


def coordinates(matrix: Array) -> Array:
    """Hermitian matrices (..., d, d) as real vectors, whose dot product is tr(AB)."""
    return batch.coordinates(matrix).reshape(*matrix.shape[:-2], -1)


def from_coordinates(vector: Array) -> Array:
    return np.tensordot(vector, basis(round(len(vector) ** 0.5)), 1)


def congruence(rows: Array) -> Array:
    """The matrix that takes the coordinates of R to those of rows·R·rowsᴴ."""
    return coordinates(rows @ basis(rows.shape[1]) @ rows.conj().T).T


def psd_factor(matrix: Array) -> Array:
    """L with L·Lᴴ the nearest positive semidefinite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(values.clip(min=0))


def gaussian(stream: np.random.Generator, *shape: int) -> Array:
    return stream.standard_normal(shape) + 1j * stream.standard_normal(shape)


def semidefinite(vector: Any) -> Any:
    """The constraint that the Hermitian matrix with coordinates ``vector`` is positive semidefinite."""
    size = round(vector.size**0.5)
    square = cp.reshape(vector, (size, size), order="C")
    real, imaginary = square + square.T, square - square.T
    return cp.bmat([[real, -imaginary], [imaginary, real]]) >> 0


class CrbCone:
    """tr(U⁻¹), weighted, under the paper's constraint that the Fisher matrix of a 3×3 block Q dominates U."""

    def __init__(self) -> None:
        self.block = cp.Variable(9)
        self.weights, self.assist = cp.Parameter(2), cp.Parameter((2, 2))
        square = cp.reshape(self.block, (3, 3), order="C")
        real, imaginary = (square + square.T) / 2, (square - square.T) / 2
        information = cp.Variable((2, 2), symmetric=True)
        mixed = cp.hstack([real[1:, :1], imaginary[1:, :1]])
        own = real[1:, 1:] + self.assist * real[0, 0] - information
        self.objective, inverse = weighted_inverse(information, self.weights)
        self.constraints = [cp.bmat([[own, mixed], [mixed.T, real[0, 0] * np.eye(2)]]) >> 0, inverse]


def weighted_inverse(information: Any, weights: Any) -> tuple[Any, Any]:
    """An expression for tr(diag(weights)²·information⁻¹), and the constraint that it needs."""
    bound, root = cp.Variable((2, 2), symmetric=True), cp.diag(weights)
    return cp.trace(bound), cp.bmat([[information, root], [root, bound]]) >> 0


def _solve(problem: Any, solver: str, options: dict[str, Any]) -> None:
    """Raises ``cp.SolverError`` for all that goes wrong inside the solver, and for nothing else."""
    data, chain, inverse = problem.get_problem_data(solver, solver_opts=dict(options))
    try:
        answer = chain.solve_via_data(problem, data, False, False, dict(options))
    except BaseException as error:
        # A panic in Clarabel's Rust core is no Exception, and its class cannot be imported.
        if type(error).__name__ == "PanicException":
            raise cp.SolverError(str(error)) from error
        raise
    if solver == "SCS" and answer["info"]["status_val"] == SCS_INTERRUPTED:  # SCS catches Ctrl-C itself
        raise KeyboardInterrupt
    problem.unpack_results(answer, chain, inverse)


def _are_finite(leaves: list[Any]) -> bool:
    return all(leaf.value is not None and np.isfinite(leaf.value).all() for leaf in leaves)


def solve_checked(problem: Any, read: Callable[[], T | None], margin: Any = None) -> T:
    """The first answer that ``read`` accepts. A solver's status counts for nothing.

    ``margin`` is the problem's parameter, if any, that tightens its constraints by a factor.
    """
    for solver, options, slack in ATTEMPTS:
        if margin is not None:
            margin.value = 1 + slack
        with suppress(cp.SolverError, np.linalg.LinAlgError), warnings.catch_warnings(action="ignore"):
            _solve(problem, solver, options)
            if _are_finite(problem.variables()) and (answer := read()) is not None:
                return answer
    raise StepFailed
