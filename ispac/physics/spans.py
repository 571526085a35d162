"""Gram matrices of many rows that lie in a small span, as one product with the span's own Gram matrix."""

import torch
from torch import Tensor

from ispac.batch import coordinates, hermitian


def span(rows: Tensor, loss: Tensor | float, least: int = 1) -> Tensor:
    """An orthonormal basis of ``rows`` (G, M, ·, N), down to a share ``loss`` of the largest singular value."""
    square = torch.linalg.qr(rows, mode="r").R if rows.shape[-2] > 2 * rows.shape[-1] else rows
    _, values, basis = torch.linalg.svd(square, full_matrices=False)
    return basis[..., : max(least, int((values > loss * values[..., :1]).sum(-1).max())), :]


def outer(rows: Tensor) -> Tensor:
    """(R, R, G, M, T, S, L, L): what each entry of a Gram matrix on the L rows adds to that of ``rows``."""
    rows = rows.movedim(-2, 0)
    return rows[:, None, ..., :, None] * rows.conj()[..., None, :]


def table_of(products: Tensor) -> Tensor:
    """(G, M, R, R, T, S, L²) from ``outer``, between the ``coordinates`` of both Gram matrices."""
    return (products.real + products.imag.mT).flatten(-2).movedim((2, 3), (0, 1)).contiguous()


def through(table: Tensor, gram: Tensor) -> Tensor:
    """The Gram matrices (R, R, M, T, S, B) at the nodes, for a ``table`` (G, M, R, R, T, S, ·)."""
    flat, values = table.flatten(2, 5), coordinates(gram).view(len(gram), table.shape[1], -1)
    found = (
        flat[0] @ values.permute(1, 2, 0) if len(table) == 1 else (flat @ values[..., None])[..., 0].permute(1, 2, 0)
    )
    return hermitian(found.view(*table.shape[1:6], -1).movedim(0, 2), (0, 1))


def back(table: Tensor, by_nodes: Tensor, like: Tensor) -> Tensor:
    """The adjoint: the S with tr(S·gram) = Σ by_nodes·through(table, gram)."""
    flat, values = table.flatten(2, 5), (by_nodes.real - by_nodes.imag).movedim(2, 0).flatten(1, 4)
    found = (values.mT @ flat[0]).transpose(0, 1) if len(table) == 1 else values.permute(2, 0, 1)[:, :, None] @ flat
    return hermitian(found.reshape(like.shape))
