"""The limited-memory BFGS estimate of an inverse Hessian, for each problem of a batch."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ispac.batch import Batch


@dataclass(frozen=True)
class InverseHessian(Batch):
    """H from the last steps s_i and the gradient's changes y_i over them, in its compact form

        H = H₀ + Sᵀ·R⁻ᵀ·(D + Y·H₀·Yᵀ)·R⁻¹·S − Sᵀ·R⁻ᵀ·Y·H₀ − H₀·Yᵀ·R⁻¹·S

    (Byrd, Nocedal and Schnabel, 1994). S and Y have those as rows, R_ij = s_i·y_j where step i is not later than
    step j, and D is R's diagonal. H₀ = γ/c for a given positive diagonal c, with γ = s·y / (y·y/c) of the last step.
    Unlike the two-loop recursion, this takes a few batched products, however long the memory is.

    The steps lie in a ring, which ``update`` overwrites in place.
    """

    steps: Tensor  # S (B, memory, n)
    changes: Tensor  # Y
    products: Tensor  # D's diagonal (B, 1, memory)
    inverse: Tensor  # R⁻¹ (B, memory, memory)
    scale: Tensor  # γ (B, 1)

    @classmethod
    def empty(cls, gradient: Tensor, memory: int) -> "InverseHessian":
        """For problems with a ``gradient`` (B, n) like this one, and a ``memory`` of so many steps."""
        count, size = gradient.shape
        steps, changes = gradient.new_zeros(2, count, memory, size)
        products, inverse = gradient.new_zeros(count, 1, memory), gradient.new_zeros(count, memory, memory)
        return cls(steps, changes, products, inverse, gradient.new_ones(count, 1))

    def update(self, number: int, step: Tensor, change: Tensor, curvature: Tensor, is_usable: Tensor) -> None:
        """Put the step with this ``number`` in place of the oldest. Where it is not usable (B,), the place stays empty.

        The oldest step has R's first row and column, whose removal leaves the rest of R⁻¹ as it is. The new step adds
        a last column (r, d) to R, and so the column (−R⁻¹·r/d, 1/d) to its inverse.
        """
        slot, is_usable = number % self.steps.shape[1], is_usable[:, None]
        step, change = step.where(is_usable, 0), change.where(is_usable, 0)
        self.steps[:, slot] = step
        self.changes[:, slot] = change
        self.inverse[:, slot] = 0
        self.inverse[..., slot] = 0
        products = torch.bmm(change[:, None], self.steps.mT)
        product = products[..., slot]
        column = torch.bmm(products, self.inverse.mT)[:, 0]
        column[:, slot] = -1
        self.products[..., slot] = product
        self.inverse[..., slot] = (column / -product).where(is_usable, 0)
        scale = product / (change * change / curvature).sum(-1, keepdim=True)
        self.scale.copy_(scale.where(is_usable, self.scale))

    def direction(self, gradient: Tensor, curvature: Tensor) -> Tensor:
        """−H·gradient (B, n), where ``curvature`` is the diagonal c."""
        first = torch.bmm(torch.bmm(gradient[:, None], self.steps.mT), self.inverse.mT)
        inner = torch.baddbmm(gradient[:, None], first, self.changes, alpha=-1) * (self.scale / curvature)[:, None]
        second = torch.bmm(torch.baddbmm(self.products * first, inner, self.changes.mT, alpha=-1), self.inverse)
        return torch.baddbmm(inner, second, self.steps, beta=-1, alpha=-1)[:, 0]
