"""Inequality constraints as smooth terms of a value that is minimised."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ispac.batch import Batch

ACTIVE = 10  # barrier weights: the multiplier above which a constraint counts as fully active


@dataclass(frozen=True)
class Barrier(Batch):
    """A logarithmic barrier that turns into an exact penalty beyond its constraint, and so is finite everywhere.

    For a constraint g ≤ 0, the weight τ and the penalty π, let t = asinh(π·g/2τ). The term is

        τ·(exp(t) − log(1 + cosh t)),   whose derivative by g is   π·sigmoid(t).

    Up to constants that is −τ·log(−g) well inside the constraint, and π·g outside. The derivative estimates the
    constraint's multiplier, so a minimum is feasible wherever that multiplier is under π/2.
    """

    weight: Tensor  # τ (B,)
    penalty: Tensor  # π (B,)

    @classmethod
    def of(cls, weight: float, penalty: float, like: Tensor) -> "Barrier":
        return cls(torch.full_like(like, weight), torch.full_like(like, penalty))

    def __call__(self, constraints: Tensor) -> tuple[Tensor, Tensor]:
        """The terms for ``constraints`` g of shape (B, ...), and their multipliers."""
        shape = -1, *[1] * (constraints.ndim - 1)
        weight, penalty = self.weight.view(shape), self.penalty.view(shape)
        t = torch.asinh(constraints * (penalty / (2 * weight)))
        return weight * (t.exp() - torch.log1p(t.cosh())), penalty * t.sigmoid()

    def duality_gap(self, multipliers: Tensor) -> Tensor:
        """About how far (B,) the barrier keeps the value above its optimum: τ for each active constraint."""
        return torch.minimum(multipliers / ACTIVE, self.weight[:, None]).sum(-1)


def soft_maximum(values: Tensor, width: Tensor, axis: int) -> Tensor:
    """The p-norm of positive ``values`` (B, ...) along an ``axis``, for p = 1/``width`` (B,).

    It is smooth, and exceeds their maximum by a factor of at most count^width.
    """
    width = width.view(-1, *[1] * (values.ndim - 1))
    return (width * (values.log() / width).logsumexp(axis, keepdim=True)).exp().squeeze(axis)
