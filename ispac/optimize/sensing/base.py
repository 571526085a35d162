"""What the optimisers need of any sensing side."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from ispac.batch import Batch
from ispac.numerics import small
from ispac.physics.fisher import eliminate_gains

RIDGE = 1e-13  # keeps the objective finite where a state cannot be identified


class WeightedCrb:
    """f = Σ_s tr(W_sᵀ·J_s⁻¹·W_s) over S nodes, from the Gram matrices (R, R, S, B) of the echoes and their derivatives.

    J is what ``eliminate_gains`` leaves of those, and W (nU, ·, S, B or 1) holds the weights and the scales.
    """

    def __init__(self, gram: Tensor, weights: Tensor, ridge: Tensor) -> None:
        self.targets = len(gram) - len(weights)
        gram = gram + ridge * torch.eye(len(gram), dtype=ridge.dtype, device=ridge.device)[..., None, None]
        information, self.along, self.echo_inverse, self.echo_pivots = eliminate_gains(gram, self.targets)
        self.inverse, pivots = small.inverse(information)
        self.solved = small.product(self.inverse, weights)
        is_definite = torch.cat([self.echo_pivots, pivots]).detach().amin((0, 1)) > 0
        self.value = (self.solved * weights).sum((0, 1, 2)).where(is_definite, torch.inf)

    def darkness(self) -> Tensor:
        """(B,): −log det of the echoes' own Gram matrix, which is 0 for a full beam on each target."""
        return -(self.echo_pivots / 4).log().mean(1).sum(0)

    def slope(self, barrier: Tensor | None = None) -> Tensor:
        """The factors D (R, R, S, B) of −d(log f + barrier·darkness) = Σ D ∘ d(gram), in closed form.

        With Z = J⁻¹·W/√f, and A the derivatives' coefficients on the echoes, those of log f are B*·Bᵀ, B = [−A·Z; Z].
        """
        beams = (self.solved * self.value.rsqrt()).to(self.along.dtype)
        beams = torch.cat([-small.product(self.along, beams), beams])
        slope = small.product(beams.conj(), beams.transpose(0, 1))
        if barrier is not None:
            slope[: self.targets, : self.targets] += barrier / slope.shape[2] * self.echo_inverse.transpose(0, 1)
        return slope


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
    def crb(self, gram: Tensor, probe: Tensor | None = None) -> WeightedCrb:
        """The scaled objective for C (B, M, L, L), and on the uplink the ``probe``'s covariance on its own rows."""

    @abstractmethod
    def slope(self, gram: Tensor, barrier: Tensor | None = None) -> Tensor:
        """On the downlink, the S of d(log f + barrier·darkness) = −tr(S·dC). It is an input of the network."""

    @abstractmethod
    def mean_echo(self, echo: Tensor) -> Tensor:
        """``ReducedSystem.echo_rows``, given a point's ``echo``."""

    def shares(self, gram: Tensor) -> Tensor:
        """(B, n), from the Gram matrices of the side that sends."""
        return (self.illumination * gram.mT[:, :, None]).real.sum((1, 3, 4))
