"""Constraints as terms of the value, and the bound that their prices prove."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ispac.batch import Batch

TIGHT = 10  # a slope of this many barrier weights marks a constraint that holds the design back
PROOF = 1e-6  # a dual value is about 1 at the optimum, and a negative one smaller than this may be rounding
SOFT_MINIMUM = 10.0  # how far the worst rate is rounded off, over the barrier's weight


@dataclass(frozen=True)
class Barrier(Batch):
    """A log barrier that turns into a line past its constraint."""

    weight: Tensor  # (B,)
    penalty: Tensor  # (B,) the line's slope

    @classmethod
    def of(cls, weight: float, penalty: float, like: Tensor) -> "Barrier":
        return cls(torch.full_like(like, weight), torch.full_like(like, penalty))

    def __call__(self, shortfall: Tensor) -> tuple[Tensor, Tensor]:
        """The terms for constraints ``shortfall`` ≤ 0 of shape (B, ...), and their slopes."""
        weight, penalty = (part.view(-1, *[1] * (shortfall.ndim - 1)) for part in (self.weight, self.penalty))
        turn = torch.asinh(shortfall * (penalty / (2 * weight)))
        return weight * (turn.exp() - torch.log1p(turn.cosh())), penalty * turn.sigmoid()

    def blur(self, slopes: Tensor) -> Tensor:
        """About what terms with these ``slopes`` (B, ·) cost: the weight, for each that holds the design back."""
        return torch.minimum(slopes / TIGHT, self.weight[:, None]).sum(-1)

    def worst(self, losses: Tensor) -> tuple[Tensor, Tensor]:
        """The largest (B,) of the users' ``losses`` (B, K), rounded off, and its derivative by them."""
        width = SOFT_MINIMUM * self.weight
        return width * (losses / width[:, None]).logsumexp(-1), (losses / width[:, None]).softmax(-1)


def certified_bound(objective: Tensor, dual: Tensor) -> Tensor:
    """The bound (B,) from a tangent at a design's ``objective``, of which no design gets more than ``dual``.

    A negative ``dual`` proves that there is no design, which gives NaN. A singular Fisher matrix proves nothing: 0.
    """
    bound = torch.where(dual > 0, objective / dual, torch.where(dual < -PROOF, math.nan, 0.0))
    return torch.where(objective.isfinite(), bound, 0.0)
