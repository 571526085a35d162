"""The paper's front end: each RF chain feeds its own run of antennas, so F is block-diagonal."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ispac.physics.arrays import phasor
from ispac.physics.front_ends.base import FrontEnd


def combine(rows: Tensor, weights: Tensor, rf_chains: int) -> Tensor:
    """rows·F for unit-modulus ``weights`` (B, N_a), without forming F."""
    terms = (rows * weights[:, None]).unflatten(-1, (rf_chains, -1))
    return terms.sum(-1) / math.sqrt(terms.shape[-1])


def spread(rows: Tensor, by_effective: Tensor) -> Tensor:
    """The adjoint of ``combine``: carries a derivative by E* (B, ·, N_RF) to the antennas (B, N_a)."""
    blocks = rows.unflatten(-1, (by_effective.shape[-1], -1))
    return (blocks * by_effective.conj()[..., None]).sum(1).flatten(1).conj() / math.sqrt(blocks.shape[-1])


@dataclass(frozen=True)
class SubArrays(FrontEnd):
    """Its F is orthonormal and sparse, so the last three methods do the general ones' work without forming it."""

    rf_chains: int
    phases_an_antenna = 1

    def matrix(self, weights: Tensor) -> Tensor:
        count, antennas = weights.shape
        size = antennas // self.rf_chains
        chain = (torch.arange(antennas, device=weights.device) // size).expand(count, -1)
        empty = weights.new_zeros(count, antennas, self.rf_chains)
        return empty.scatter(2, chain[..., None], (weights / math.sqrt(size))[..., None])

    def phases(self, analog: Tensor) -> Tensor:
        return analog.sum(-1).angle()

    def by_chain(self, phases: Tensor) -> Tensor:
        return phases.unflatten(1, (self.rf_chains, -1))

    def flat(self, by_chain: Tensor) -> Tensor:
        return by_chain.flatten(1)

    def effective(self, rows: Tensor, phases: Tensor) -> Tensor:
        return combine(rows, phasor(phases), self.rf_chains)

    def realised(self, weights: Tensor) -> tuple[Tensor, Tensor | None]:
        return self.matrix(weights), None

    def slopes(self, rows: Tensor, phases: Tensor, by_effective: Tensor) -> tuple[Tensor, Tensor]:
        field = -2 * spread(rows, by_effective) * phasor(-phases)
        return -field.imag, field
