"""What is proved about each draw: lower bounds on its objective, or that it has no design at all."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ispac.batch import Batch, indices
from ispac.physics.goals import cap_of
from ispac.physics.system import Draws


@dataclass(frozen=True)
class Bounds(Batch):
    """The fully digital bound may cost as much as a design, so a method can leave it to ``certify`` when it is wanted.

    Until then that bound is 0, which also holds.
    """

    fully_digital: Tensor  # (B,) NaN where it is proved that no design exists
    is_final: Tensor  # (B,) whether that has been computed
    hybrid: Tensor  # (B,) for every design with this analog structure, or 0
    certify: Callable[[Draws], Tensor] | None = None  # gives the fully digital bound of any draws

    @classmethod
    def known(cls, fully_digital: Tensor) -> "Bounds":
        return cls(fully_digital, torch.ones_like(fully_digital, dtype=torch.bool), torch.zeros_like(fully_digital))

    @classmethod
    def deferred(cls, impossible: Tensor, certify: Callable[[Draws], Tensor]) -> "Bounds":
        """For draws of which only some are known to be ``impossible``, a mask (B,)."""
        zeros = torch.zeros_like(impossible, dtype=torch.float64)
        return cls(zeros.masked_fill(impossible, math.nan), impossible, zeros, certify)

    def completed(self, draws: Draws, wanted: Tensor) -> "Bounds":
        """With the fully digital bound of the ``wanted`` draws, a mask."""
        rows = indices(wanted & ~self.is_final)
        if not len(rows) or self.certify is None:
            return self
        with torch.no_grad():
            fully_digital = self.fully_digital.index_put((rows,), self.certify(draws[rows]))
        return replace(self, fully_digital=fully_digital, is_final=self.is_final | wanted)

    def with_hybrid(self, proved: Tensor) -> "Bounds":
        return replace(self, hybrid=self.hybrid.maximum(proved))

    def rules_out(self, draws: Draws) -> Tensor:
        """(B,): whether they prove that there is no design, also under the scenario's cap."""
        return ~(self.fully_digital <= (cap_of(draws.problem) or math.inf))
