"""A front end is the analog network between the RF chains and the antennas. Its phase shifters make F.

A new one says how many it has and which chain each is on, how they make F, and how to read them back from an F. The
effective rows and the gradient follow from that.
"""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ispac.batch import identity
from ispac.physics.arrays import phasor


def _orthonormaliser(analog: Tensor) -> Tensor:
    """R⁻¹ for F = Q·R. Where F has parallel columns, that is NaN."""
    triangle, failed = torch.linalg.cholesky_ex(analog.mH @ analog, upper=True)
    inverse = torch.linalg.solve_triangular(triangle, identity(triangle), upper=True)
    return inverse.where(failed[:, None, None] == 0, math.nan)


class FrontEnd(ABC):
    """Phases are flat, (B, ``phases_an_antenna``·N_a), and so are the weights exp(j·phases)."""

    @property
    @abstractmethod
    def phases_an_antenna(self) -> int: ...

    @abstractmethod
    def matrix(self, weights: Tensor) -> Tensor:
        """F (B, N_a, N_RF), with columns of unit length."""

    @abstractmethod
    def phases(self, analog: Tensor) -> Tensor:
        """Those of an F. The model's check rebuilds F from them, and so finds any entry that has no phase shifter."""

    @abstractmethod
    def by_chain(self, phases: Tensor) -> Tensor:
        """As (B, N_RF, ·)."""

    @abstractmethod
    def flat(self, by_chain: Tensor) -> Tensor:
        """The inverse of that."""

    def effective(self, rows: Tensor, phases: Tensor) -> Tensor:
        """The effective rows E = rows·Q (B, ·, N_RF), for an orthonormal basis Q of F's columns.

        In that basis a downlink's power and an uplink's noise are those of a fully digital array.
        """
        analog = self.matrix(phasor(phases))
        return rows @ analog @ _orthonormaliser(analog)

    def realised(self, weights: Tensor) -> tuple[Tensor, Tensor | None]:
        """F, and the T (B, M or 1, N_RF, ·) with Q = F·T, or None if F is that basis itself."""
        analog = self.matrix(weights)
        return analog, _orthonormaliser(analog)[:, None]

    @torch.inference_mode(False)
    def slopes(self, rows: Tensor, phases: Tensor, by_effective: Tensor) -> tuple[Tensor, Tensor]:
        """From ∂value/∂E*: the gradient by the phases, and the field at each phase shifter.

        The field is −2·w*·∂value/∂w* for its weight w, as if the basis stayed fixed.
        """
        weights, in_basis = (phasor(phases).requires_grad_() for _ in range(2))
        with torch.enable_grad():
            effective = rows.clone() @ self.matrix(weights) @ _orthonormaliser(self.matrix(in_basis))
            change = 2 * (effective * by_effective.conj().clone()).real.sum()
        field, rest = (-each * weights.detach().conj() for each in torch.autograd.grad(change, (weights, in_basis)))
        return -(field + rest).imag, field
