"""Very many very small matrices, along the first two axes. LAPACK would take them one at a time."""

import torch
from torch import Tensor


def front(matrices: Tensor) -> Tensor:
    return matrices.movedim((-2, -1), (0, 1))


def back(matrices: Tensor) -> Tensor:
    return matrices.movedim((0, 1), (-2, -1))


def product(left: Tensor, right: Tensor) -> Tensor:
    total = left[:, :1] * right[:1]
    for inner in range(1, len(right)):
        total = torch.addcmul(total, left[:, inner : inner + 1], right[inner : inner + 1])
    return total


def inverse(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Of Hermitian matrices, by Gauss-Jordan elimination. The pivots (R, ...) are positive if those are definite."""
    if len(matrices) == 1:
        return matrices.real.reciprocal().to(matrices.dtype), matrices[0].real
    pivots: list[Tensor] = []
    for here in torch.eye(len(matrices), dtype=torch.bool, device=matrices.device):
        step, here = len(pivots), here.view(-1, 1, *[1] * (matrices.ndim - 2))
        pivots.append(matrices[step, step].real)
        row = matrices[step : step + 1].masked_fill(here.transpose(0, 1), 1) * pivots[-1].reciprocal()
        column = matrices[:, step : step + 1].masked_fill(here, -1)
        matrices = torch.addcmul(matrices.masked_fill(here | here.transpose(0, 1), 0), column, row, value=-1)
    return matrices, torch.stack(pivots)
