"""Very many very small matrices, along the first two axes. LAPACK would take them one at a time."""

import torch
from torch import Tensor

from ispac.batch import diagonal, identity

FEW = 200  # matrices, for which LAPACK's loop costs less than the many operations here


def front(matrices: Tensor) -> Tensor:
    return matrices.movedim((-2, -1), (0, 1))


def back(matrices: Tensor) -> Tensor:
    return matrices.movedim((0, 1), (-2, -1))


def product(left: Tensor, right: Tensor) -> Tensor:
    if len(right) > 2 and left[0, 0].numel() <= FEW:
        return front(back(left) @ back(right))
    total = left[:, :1] * right[:1]
    for inner in range(1, len(right)):
        total = torch.addcmul(total, left[:, inner : inner + 1], right[inner : inner + 1])
    return total


def _inverse_of_two(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The adjugate over the determinant."""
    first, upper, lower, second = matrices.flatten(0, 1)
    determinant = torch.addcmul(first * second, upper, lower, value=-1).real
    adjugate = torch.stack([second, -upper, -lower, first]).unflatten(0, (2, 2))
    return adjugate * determinant.reciprocal(), torch.stack([first.real, determinant / first.real])


def _inverse_by_lapack(matrices: Tensor) -> tuple[Tensor, Tensor]:
    factor, failed = torch.linalg.cholesky_ex(back(matrices))
    root = torch.linalg.solve_triangular(factor, identity(factor), upper=False)
    pivots = (diagonal(factor) ** 2).where(failed[..., None] == 0, -1)
    return front(root.mH @ root), pivots.movedim(-1, 0)


def _inverse_by_elimination(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Gauss-Jordan elimination without exchanges. Each step leaves a column of the inverse where it cleared one."""
    pivots = []
    for step, is_pivot in enumerate(torch.eye(len(matrices), dtype=torch.bool, device=matrices.device)):
        in_row = is_pivot.view(-1, 1, *[1] * (matrices.ndim - 2))
        in_column = in_row.transpose(0, 1)
        pivots.append(matrices[step, step].real)
        row = matrices[step : step + 1].masked_fill(in_column, 1) * pivots[-1].reciprocal()
        column = matrices[:, step : step + 1].masked_fill(in_row, -1)
        matrices = torch.addcmul(matrices.masked_fill(in_row | in_column, 0), column, row, value=-1)
    return matrices, torch.stack(pivots)


def inverse(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Of Hermitian matrices (R, R, ...), and their pivots (R, ...), which are positive if a matrix is definite."""
    if len(matrices) == 1:
        return matrices.real.reciprocal().to(matrices.dtype), matrices[0].real
    if len(matrices) == 2:
        return _inverse_of_two(matrices)
    return _inverse_by_lapack(matrices) if matrices[0, 0].numel() <= FEW else _inverse_by_elimination(matrices)
