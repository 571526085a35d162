"""No front end at all, for the bounds: a chain for each antenna, of which only the span of some rows matters."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ispac.batch import Batch
from ispac.physics.front_ends.base import FrontEnd


@dataclass(frozen=True)
class FullyDigital(Batch, FrontEnd):
    """It has no phases. The rows that it is given are already in each subcarrier's ``basis``."""

    basis: Tensor  # (B, M, N_a, ·) orthonormal
    phases_an_antenna = 0

    def matrix(self, weights: Tensor) -> Tensor:
        """An orthonormal basis for all subcarriers."""
        common: Tensor = torch.linalg.qr(self.basis.transpose(1, 2).flatten(2)).Q
        return common

    def phases(self, analog: Tensor) -> Tensor:
        return analog.real[:, 0, :0]

    def by_chain(self, phases: Tensor) -> Tensor:
        return phases[:, None]

    def flat(self, by_chain: Tensor) -> Tensor:
        return by_chain.flatten(1)

    def effective(self, rows: Tensor, phases: Tensor) -> Tensor:
        return rows

    def realised(self, weights: Tensor) -> tuple[Tensor, Tensor | None]:
        common = self.matrix(weights)
        return common, common.mH[:, None] @ self.basis

    def slopes(self, rows: Tensor, phases: Tensor, by_effective: Tensor) -> tuple[Tensor, Tensor]:
        return phases, phases
