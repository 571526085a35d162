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


def inverse(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Of Hermitian matrices, by elimination. The pivots (R, ...) are positive if those are definite."""
    if len(matrices) == 1:
        return matrices.real.reciprocal().to(matrices.dtype), matrices[0].real
    if len(matrices) == 2:
        first, mixed, other, second = matrices.flatten(0, 1)
        scale = (determinant := torch.addcmul(first * second, mixed, other, value=-1).real).reciprocal()
        adjugate = torch.stack([second, -mixed, -other, first]).unflatten(0, (2, 2))
        return adjugate * scale, torch.stack([first.real, determinant / first.real])
    if matrices[0, 0].numel() <= FEW:
        factor, failed = torch.linalg.cholesky_ex(back(matrices))
        root = torch.linalg.solve_triangular(factor, identity(factor), upper=False)
        return front(root.mH @ root), (diagonal(factor) ** 2).where(failed[..., None] == 0, -1).movedim(-1, 0)
    pivots: list[Tensor] = []
    for here in torch.eye(len(matrices), dtype=torch.bool, device=matrices.device):
        step, here = len(pivots), here.view(-1, 1, *[1] * (matrices.ndim - 2))
        pivots.append(matrices[step, step].real)
        row = matrices[step : step + 1].masked_fill(here.transpose(0, 1), 1) * pivots[-1].reciprocal()
        column = matrices[:, step : step + 1].masked_fill(here, -1)
        matrices = torch.addcmul(matrices.masked_fill(here | here.transpose(0, 1), 0), column, row, value=-1)
    return matrices, torch.stack(pivots)
