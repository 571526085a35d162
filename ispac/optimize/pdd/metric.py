"""How the penalty measures the distance between the auxiliary block Q and the design's own block C."""

from dataclasses import dataclass, field

import numpy as np

from ispac.optimize.pdd.conic import Array
from ispac.optimize.sensing.point import SIZE


def _ones() -> Array:
    return np.ones((SIZE, SIZE))


@dataclass(frozen=True)
class Metric:
    """The constraint Q = C is written as weigh(T·Q·Tᴴ) = weigh(T·C·Tᴴ), which has the same solutions.

    The paper's penalty ‖Q − C‖² treats all entries alike, but the CRB does not: it can change tenfold with an entry of
    1e-5. The invertible T and the positive weights let each link give the penalty about the objective's curvature.
    """

    transform: Array = field(default_factory=lambda: np.eye(SIZE))  # T (3, 3), on the sensing rows
    real_weights: Array = field(default_factory=_ones)  # (3, 3) symmetric, of the entries' real parts
    imaginary_weights: Array = field(default_factory=_ones)

    def weigh(self, matrices: Array) -> Array:
        """Entry by entry, for Hermitian matrices (..., 3, 3). The map is its own adjoint."""
        return self.real_weights * matrices.real + 1j * self.imaginary_weights * matrices.imag

    def block(self, factor: Array) -> Array:
        """C = Y·Yᴴ in this metric, from its ``factor`` Y (3, ·)."""
        transformed = self.transform @ factor
        return self.weigh(transformed @ transformed.conj().T)

    def factor_gradient(self, residual: Array, factor: Array) -> Array:
        """The derivative of ‖residual‖² by Y*, where the residual is a constant minus ``block(Y)``."""
        return -2 * self.transform.conj().T @ self.weigh(residual) @ self.transform @ factor

    def violation(self, residual: Array) -> float:
        """The paper's ‖Q − C‖∞, from that difference in this metric."""
        unweighted = residual.real / self.real_weights + 1j * residual.imag / self.imaginary_weights
        inverse = np.linalg.inv(self.transform)
        return float(np.abs(inverse @ unweighted @ inverse.conj().T).max())
