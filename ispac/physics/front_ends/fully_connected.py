"""The front end in which every RF chain reaches every antenna, through a phase shifter of its own."""

import math
from dataclasses import dataclass

from torch import Tensor

from ispac.physics.front_ends.base import FrontEnd


@dataclass(frozen=True)
class FullyConnected(FrontEnd):
    rf_chains: int

    @property
    def phases_an_antenna(self) -> int:
        return self.rf_chains

    def matrix(self, weights: Tensor) -> Tensor:
        analog = weights.unflatten(1, (-1, self.rf_chains))
        return analog / math.sqrt(analog.shape[1])

    def phases(self, analog: Tensor) -> Tensor:
        return analog.angle().flatten(1)

    def by_chain(self, phases: Tensor) -> Tensor:
        return phases.unflatten(1, (-1, self.rf_chains)).mT

    def flat(self, by_chain: Tensor) -> Tensor:
        return by_chain.mT.flatten(1)
