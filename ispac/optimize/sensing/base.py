"""What the optimisers need of any sensing side."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from ispac.batch import Batch
from ispac.numerics import small
from ispac.physics.fisher import eliminate_gains

RIDGE = 1e-13  # keeps the objective finite where a state cannot be identified


def log_objective(
    gram: Tensor, weights: Tensor, ridge: Tensor, barrier: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """log f (B,) of product Gram matrices (R, R, S, B), the same smoothed, and the factors of −d(that) = Σ by·d(gram).

    f has a kink where some mix of the targets is dark, which a ``barrier`` on their echoes' Gram matrix rounds off.
    """
    targets = len(gram) - len(weights)
    gram.diagonal().add_(ridge[:, None])
    information, along, by_echoes, echo_pivots = eliminate_gains(gram, targets)
    inverse, levels = small.inverse(information)
    solved = small.product(inverse, weights)
    value = (solved * weights).sum((0, 1, 2))
    beams = (solved * value.rsqrt()).to(gram.dtype)
    beams = torch.cat([-small.product(along, beams), beams])
    by = small.product(beams.conj(), beams.transpose(0, 1))
    smoothed = value = value.log().where(torch.cat([echo_pivots, levels]).amin((0, 1)) > 0, torch.inf)
    if barrier is not None:
        smoothed = value - barrier * (echo_pivots / 4).log().mean(1).sum(0)
        by[:targets, :targets] += barrier / gram.shape[2] * by_echoes.transpose(0, 1)
    return value, smoothed, by


@dataclass(frozen=True)
class Sensing(Batch, ABC):
    """On each subcarrier, L orthonormal rows span the targets' responses and derivatives, over all places and times.

    A design reaches the bound only through their Gram matrix C: rows·Q·rowsᴴ on the downlink, with Q in units of
    the power budget, and rows·FFᴴ·rowsᴴ on the uplink. The objective is convex in C, and falls as 1/C.
    """

    unit: Tensor  # (B,) the scenario's objective is this times the scaled one, which is about 1 at best
    importance: Tensor  # (B, M·L) how much of the objective hangs on each row, summing to 1 on each subcarrier
    # (B or 1, M, n, ·, ·) on the side that sends: a share is the band's sum of tr(this·Gram matrix)
    illumination: Tensor

    @property
    def targets(self) -> int:
        return self.illumination.shape[2]

    @property
    def unknowns(self) -> int:
        return 2

    @property
    def nodes(self) -> int:
        return 1

    @abstractmethod
    def evaluate(self, gram: Tensor, barrier: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """For the downlink's C (B, M, L, L): ``log_objective``, with the S of d(smoothed) = −tr(S·dC)."""

    @abstractmethod
    def mean_echo(self, echo: Tensor) -> Tensor:
        """``ReducedSystem.echo_rows``, given a point's ``echo``."""

    def shares(self, gram: Tensor) -> Tensor:
        """(B, n), from the Gram matrices of the side that sends."""
        return (self.illumination * gram.mT[:, :, None]).real.sum((1, 3, 4))

    def share_derivative(self, multipliers: Tensor) -> Tensor:
        """The derivative of the shares' sum under ``multipliers`` (B, n)."""
        return (multipliers[:, None, :, None, None] * self.illumination).sum(2)
