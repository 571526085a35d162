"""How the phases make E, the rows as the RF chains see them, and how a derivative by E reaches the phases.

E = rows·Q, where Q is an orthonormal basis of F's columns. With sub-arrays that is F itself.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ispac.batch import Batch
from ispac.physics.arrays import analog_matrix, phasor
from ispac.physics.system import Design


def combine(rows: Tensor, weights: Tensor, rf_chains: int) -> Tensor:
    """rows·F for sub-arrays with unit-modulus ``weights`` (B, N_a), without forming F."""
    terms = (rows * weights[:, None]).unflatten(-1, (rf_chains, -1))
    return terms.sum(-1) / math.sqrt(terms.shape[-1])


def spread(rows: Tensor, by_effective: Tensor) -> Tensor:
    """The adjoint of ``combine``: carries a derivative by E* (B, K + L, N_RF) to the antennas (B, N_a)."""
    blocks = rows.unflatten(-1, (by_effective.shape[-1], -1))
    return (blocks * by_effective.conj()[..., None]).sum(1).flatten(1).conj() / math.sqrt(blocks.shape[-1])


def _turned(analog: Tensor, turn: Tensor, digital: Tensor, probe: Tensor, downlink: bool) -> Design:
    return Design(analog, (turn @ digital).squeeze(1), (turn @ probe @ turn.mH if downlink else probe).squeeze(1))


class Analog(Protocol):
    """Phases are flat: (B, ``phases_an_antenna``·N_a)."""

    @property
    def phases_an_antenna(self) -> int: ...

    def by_chain(self, phases: Tensor) -> Tensor:
        """As (B, N_RF, ·)."""

    def flat(self, by_chain: Tensor) -> Tensor:
        """The inverse of that."""

    def effective(self, rows: Tensor, phases: Tensor) -> Tensor: ...

    def slopes(self, rows: Tensor, phases: Tensor, by_effective: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient by the phases, and each one's complex field, from ∂value/∂E*."""

    def design(self, phases: Tensor, digital: Tensor, probe: Tensor, downlink: bool) -> Design:
        """From each subcarrier's beams or combiners (B, M, ·, K), and a downlink's probe, that were made for E."""


@dataclass(frozen=True)
class SubArrays:
    rf_chains: int
    phases_an_antenna = 1

    def by_chain(self, phases: Tensor) -> Tensor:
        return phases.unflatten(1, (self.rf_chains, -1))

    def flat(self, by_chain: Tensor) -> Tensor:
        return by_chain.flatten(1)

    def effective(self, rows: Tensor, phases: Tensor) -> Tensor:
        return combine(rows, phasor(phases), self.rf_chains)

    def slopes(self, rows: Tensor, phases: Tensor, by_effective: Tensor) -> tuple[Tensor, Tensor]:
        field = -2 * spread(rows, by_effective) * phasor(-phases)
        return -field.imag, field

    def design(self, phases: Tensor, digital: Tensor, probe: Tensor, downlink: bool) -> Design:
        return Design.from_phases(phases, digital.squeeze(1), probe.squeeze(1))


@dataclass(frozen=True)
class FullyConnected:
    rf_chains: int

    @property
    def phases_an_antenna(self) -> int:
        return self.rf_chains

    def by_chain(self, phases: Tensor) -> Tensor:
        return phases.unflatten(1, (-1, self.rf_chains)).mT

    def flat(self, by_chain: Tensor) -> Tensor:
        return by_chain.mT.flatten(1)

    def _factored(self, phases: Tensor) -> tuple[Tensor, Tensor]:
        """F, and R⁻¹ for F = Q·R. Where F has parallel columns, that is NaN."""
        analog = analog_matrix(phases.unflatten(1, (-1, self.rf_chains)), self.rf_chains)
        triangle, failed = torch.linalg.cholesky_ex(analog.mH @ analog, upper=True)
        unit = torch.eye(self.rf_chains, dtype=analog.dtype, device=analog.device)
        inverse = torch.linalg.solve_triangular(triangle, unit, upper=True)
        return analog, torch.where(failed[:, None, None] == 0, inverse, math.nan)

    def effective(self, rows: Tensor, phases: Tensor) -> Tensor:
        analog, inverse = self._factored(phases)
        return rows @ analog @ inverse

    def slopes(self, rows: Tensor, phases: Tensor, by_effective: Tensor) -> tuple[Tensor, Tensor]:
        """The usual derivative of a QR factorisation."""
        analog, inverse = self._factored(phases)
        pull = -by_effective
        upper = ((rows @ analog @ inverse).mH @ pull).triu()
        inside = upper + upper.mH - torch.diag_embed(upper.diagonal(dim1=1, dim2=2).real)
        outside = rows.mH @ (pull @ inverse.mH)
        field, rest = (
            (2 * part * analog.conj()).flatten(1) for part in (outside, analog @ (inverse @ inside @ inverse.mH))
        )
        return (rest - field).imag, field

    def design(self, phases: Tensor, digital: Tensor, probe: Tensor, downlink: bool) -> Design:
        analog, inverse = self._factored(phases)
        return _turned(analog, inverse[:, None], digital, probe, downlink)


@dataclass(frozen=True)
class FullyDigital(Batch):
    """A chain for each antenna, of which only the rows' span matters. They are in each subcarrier's ``basis``."""

    basis: Tensor  # (B, M, N_a, ·) orthonormal

    @property
    def phases_an_antenna(self) -> int:
        return 0

    def by_chain(self, phases: Tensor) -> Tensor:
        return phases[:, None]

    def flat(self, by_chain: Tensor) -> Tensor:
        return by_chain.flatten(1)

    def effective(self, rows: Tensor, phases: Tensor) -> Tensor:
        return rows

    def slopes(self, rows: Tensor, phases: Tensor, by_effective: Tensor) -> tuple[Tensor, Tensor]:
        return phases, phases

    def design(self, phases: Tensor, digital: Tensor, probe: Tensor, downlink: bool) -> Design:
        common = torch.linalg.qr(self.basis.transpose(1, 2).flatten(2)).Q
        return _turned(common, common.mH[:, None] @ self.basis, digital, probe, downlink)
