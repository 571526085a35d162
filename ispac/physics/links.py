"""What differs between the downlink and the uplink. Rows are (B or 1, M, ..., N), and results have the band's axis."""

import math
from typing import Protocol, TypeVar

import torch
from torch import Tensor

from ispac.batch import abs2, diagonal, energy, identity, squared_norm, times
from ispac.physics.system import Design, Draws, banded
from ispac.scenario import Scenario
from ispac.scenario.keys import Link

T = TypeVar("T")
RIDGE = 1e-13  # of a probe's power, which outweighs the negative eigenvalues that rounding leaves


def _has_subarrays(analog: Tensor) -> bool:
    """Then FᴴF is diagonal."""
    return bool(((analog != 0) & analog.isfinite()).sum(-1).le(1).all())


def _quadratic_form(rows: Tensor, matrices: Tensor) -> Tensor:
    return torch.linalg.vecdot(rows, times(rows, matrices)).real


def _root(covariance: Tensor) -> Tensor:
    """S with SSᴴ = ``covariance``, up to rounding. Unlike eigenvectors, this has a derivative at any rank."""
    size = diagonal(covariance.detach()).sum(-1)[..., None, None]
    return torch.linalg.cholesky_ex(covariance + (RIDGE * size + 1e-300) * identity(covariance)).L


class LinkModel(Protocol):
    name: Link
    combines: bool  # the main array receives, and so gets the echo with the users

    def roles(self, main: T, other: T) -> tuple[T, T]:
        """The side that sends, and the side that hears the echo. It is its own inverse."""

    def seen(self, values: Tensor) -> Tensor:
        """The optimisers see the uplink in conjugates: rows·F is the conjugate of Fᴴh, so both links read alike."""

    def user_snr(self, scenario: Scenario) -> float:
        """The power behind a user's signal, over the noise."""

    def main_gram(self, design: Design, rows: Tensor) -> Tensor:
        """Inner products (B, M, ..., R, R) of ``rows`` as the design passes them, linear in the first index."""

    def other_gram(self, design: Design, rows: Tensor) -> Tensor:
        """The same on the other side."""

    def main_gains(self, design: Design, rows: Tensor) -> Tensor:
        """Each row's own product (B, M, ...), which is the diagonal of ``main_gram``."""

    def other_gains(self, design: Design, rows: Tensor) -> Tensor:
        """The same on the other side."""

    def antenna_power(self, design: Design) -> Tensor:
        """(B, M, N) of the array that sends, in watts."""

    def beams(self, design: Design) -> Tensor:
        """(B, M, N_a, ·) on the main array, the users' first."""

    def power(self, design: Design) -> Tensor:
        """(B, M) that the base station radiates, in watts."""

    def received(self, draws: Draws, design: Design) -> tuple[Tensor, Tensor]:
        """The amplitude of stream i at user k's receiver (B, M, K, K), and the power of all else but an echo."""


class Downlink:
    """The main array sends F(Wc + s), and a user receives hᵀx."""

    name: Link = "downlink"
    combines = False

    def roles(self, main: T, other: T) -> tuple[T, T]:
        return main, other

    def seen(self, values: Tensor) -> Tensor:
        return values

    def user_snr(self, scenario: Scenario) -> float:
        return scenario.bs_power / scenario.noise_power

    @staticmethod
    def _covariance(design: Design) -> Tensor:
        """Of all that the RF chains send."""
        return banded(design.digital @ design.digital.mH + design.probe_covariance)

    def main_gram(self, design: Design, rows: Tensor) -> Tensor:
        through = times(rows, design.analog)
        return times(through, self._covariance(design)) @ through.mH

    def other_gram(self, design: Design, rows: Tensor) -> Tensor:
        return rows @ rows.mH

    def main_gains(self, design: Design, rows: Tensor) -> Tensor:
        return _quadratic_form(times(rows, design.analog), self._covariance(design))

    def other_gains(self, design: Design, rows: Tensor) -> Tensor:
        return squared_norm(rows)

    def antenna_power(self, design: Design) -> Tensor:
        covariance = self._covariance(design)
        return _quadratic_form(design.analog[:, None].expand(-1, covariance.shape[1], -1, -1), covariance)

    def beams(self, design: Design) -> Tensor:
        return design.analog[:, None] @ torch.cat([banded(design.digital), _root(banded(design.probe_covariance))], -1)

    def power(self, design: Design) -> Tensor:
        analog, digital, probe = design.analog[:, None], banded(design.digital), banded(design.probe_covariance)
        if _has_subarrays(analog):
            return (abs2(analog).sum(-2) * (diagonal(probe) + abs2(digital).sum(-1))).sum(-1)
        return energy(analog @ digital) + (probe * (analog.mH @ analog).mT).real.sum((-2, -1))

    def received(self, draws: Draws, design: Design) -> tuple[Tensor, Tensor]:
        through = times(banded(draws.channels), design.analog)
        probed = (through @ banded(design.probe_covariance) * through.conj()).sum(-1).real
        return through @ banded(design.digital), probed.clamp(min=0) + draws.scenario.noise_power


class Uplink:
    """The assisting array sends, and the main array combines with wᴴFᴴ."""

    name: Link = "uplink"
    combines = True

    def roles(self, main: T, other: T) -> tuple[T, T]:
        return other, main

    def seen(self, values: Tensor) -> Tensor:
        return values.conj().resolve_conj()

    def user_snr(self, scenario: Scenario) -> float:
        return scenario.user_power / scenario.noise_power

    def main_gram(self, design: Design, rows: Tensor) -> Tensor:
        """The noise passes through F too, so only its span counts."""
        analog = design.analog
        if _has_subarrays(analog):
            through = times(rows, analog.conj() * abs2(analog).sum(1, keepdim=True).clamp(min=1e-300).rsqrt())
            return through @ through.mH
        finite = analog.where(analog.isfinite(), 0)
        return times(rows, analog.conj()) @ times(rows, torch.linalg.pinv(finite, rtol=1e-12).mT).mH

    def other_gram(self, design: Design, rows: Tensor) -> Tensor:
        return times(rows, banded(design.probe_covariance)) @ rows.mH

    def main_gains(self, design: Design, rows: Tensor) -> Tensor:
        return self.main_gram(design, rows[..., None, :])[..., 0, 0].real

    def other_gains(self, design: Design, rows: Tensor) -> Tensor:
        return _quadratic_form(rows, banded(design.probe_covariance))

    def antenna_power(self, design: Design) -> Tensor:
        return diagonal(banded(design.probe_covariance))

    def beams(self, design: Design) -> Tensor:
        return design.analog[:, None] @ banded(design.digital)

    def power(self, design: Design) -> Tensor:
        return self.antenna_power(design).sum(-1)

    def received(self, draws: Draws, design: Design) -> tuple[Tensor, Tensor]:
        combiners, scenario = times(banded(design.digital).mH, design.analog.mH), draws.scenario
        amplitudes = math.sqrt(scenario.user_power) * (combiners @ banded(draws.channels).mT)
        return amplitudes, scenario.noise_power * abs2(combiners).sum(-1)


_LINKS: dict[str, LinkModel] = {"downlink": Downlink(), "uplink": Uplink()}


def link_of(scenario: Scenario) -> LinkModel:
    return _LINKS[scenario.link]
