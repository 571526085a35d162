"""What the optimisers need of any sensing side."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor

from ispac.batch import Batch


@dataclass(frozen=True)
class Sensing(Batch, ABC):
    """On each subcarrier, L orthonormal rows span the targets' responses and derivatives, over all places and times.

    A design reaches the bound only through their Gram matrix C: rows·Q·rowsᴴ on the downlink, with Q in units of
    the power budget, and rows·FFᴴ·rowsᴴ on the uplink. The objective is convex in C, and falls as 1/C.
    """

    unit: Tensor  # (B,) the scenario's objective is this times the scaled one, which is about 1 at best
    importance: Tensor  # (B, M·L) how much of the objective hangs on each row, summing to 1 on each subcarrier

    @abstractmethod
    def heard(self, echo: Tensor) -> Tensor:
        """``Problem.echo_rows``, given a point's ``echo``."""
