"""Received echoes, and the likelihood of positions given them."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ispac.batch import abs2, diagonal, identity
from ispac.physics.arrays import main_response, other_response
from ispac.physics.fisher import plain_rows, product_gram, product_terms, unknowns
from ispac.scenario import Scenario

RIDGE = 1e-12  # of the echoes' Gram matrix, for positions that coincide


@dataclass(frozen=True)
class Echo:
    """Trials in white noise, on the digital side of the main array."""

    scenario: Scenario
    mixing: Tensor  # (1 or trials, N_a, C): the main array is seen only as aᵀ·mixing
    received: Tensor  # downlink (trials, receive antennas, T); uplink (trials, C, T), after the users are cancelled
    waveform: Tensor  # downlink (trials, C, T), of which X = mixing·waveform; uplink S (trials, N_b, T)
    hermitian: bool = False  # a downlink's source has aᴴ·mixing instead

    @classmethod
    def uplink(cls, scenario: Scenario, analog: Tensor, received: Tensor, probe: Tensor) -> "Echo":
        """A full F colours the noise, so the chains are whitened."""
        if scenario.connection == "full":
            levels, ways = torch.linalg.eigh(analog.mH @ analog)
            whiten = ways * torch.where(levels > RIDGE * levels[:, -1:], levels.rsqrt(), 0)[:, None]
            analog, received = analog @ whiten, whiten.mH @ received
        return cls(scenario, analog.conj(), received, probe)

    def __len__(self) -> int:
        return len(self.received)

    def __getitem__(self, trials: Tensor) -> "Echo":
        mixing = self.mixing if len(self.mixing) == 1 else self.mixing[trials]
        return replace(self, mixing=mixing, received=self.received[trials], waveform=self.waveform[trials])

    def through(self, rows: Tensor) -> Tensor:
        """Rows (trials, S, N_a) or (S, N_a) on the main array, as the digital side sees them."""
        return (rows.conj() if self.hermitian else rows) @ (self.mixing[0] if len(self.mixing) == 1 else self.mixing)

    def main(self, angle: Tensor, distance: Tensor) -> Tensor:
        return self.through(main_response(self.scenario, angle, distance, self.scenario.target_wavefront))

    def signal_vector(self) -> Tensor:
        """The leading eigenvector (trials, ·) of the sample covariance: MUSIC's signal subspace."""
        return torch.linalg.eigh(self.received @ self.received.mH).eigenvectors[..., -1]


@dataclass(frozen=True)
class Frame:
    """Sufficient statistics of an echo Σ β·(u ⊗ b)·waveform, where u = aᵀ·mixing and b is the other side's response."""

    echo: Echo
    matched: Tensor  # (trials, C, ·): the echo's correlation with (u, b) is u*·matched·b*
    gram: Tensor  # the waveform's, on the side that sends

    @classmethod
    def of(cls, echo: Echo) -> "Frame":
        cross = echo.received @ echo.waveform.mH
        return cls(echo, cross.mT if echo.scenario.link == "downlink" else cross, echo.waveform @ echo.waveform.mH)

    def rows(self, angle: Tensor, distance: Tensor) -> tuple[Tensor, Tensor]:
        """u and b (trials or 1, S, ·)."""
        return self.echo.main(angle, distance), other_response(self.echo.scenario, angle, distance)

    def weighted(self, main: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
        """Times the waveform's Gram matrix, so that the two sides' inner products multiply to the echoes'."""
        return (main @ self.gram, other) if self.echo.scenario.link == "downlink" else (main, other @ self.gram)

    def correlation(self, main: Tensor, other: Tensor) -> Tensor:
        return (main.conj() * (other.conj() @ self.matched.mT)).sum(-1)

    def alone(self, angle: Tensor, distance: Tensor, beside: tuple[Tensor, Tensor] | None = None) -> Tensor:
        """The energy (trials, S) that one target at each position explains, ``beside`` others (trials, m) if given."""
        main, other = self.rows(angle, distance)
        correlation, (main_w, other_w) = self.correlation(main, other), self.weighted(main, other)
        norms = (main_w * main.conj()).sum(-1).real * (other_w * other.conj()).sum(-1).real
        if beside is not None:
            known = self.rows(*beside)
            overlap = (main_w @ known[0].mH) * (other_w @ known[1].mH)
            inside = overlap @ torch.linalg.inv_ex(self._gram(*known, 1)[:, 0]).inverse
            correlation = correlation - (inside.conj() * self.correlation(*known)[:, None]).sum(-1)
            norms = torch.maximum(norms - (inside * overlap.conj()).sum(-1).real, 1e-9 * norms)
        return abs2(correlation) / norms.clamp(min=1e-300)

    def _gram(self, main: Tensor, other: Tensor, groups: int) -> Tensor:
        """Among the echoes of each of ``groups`` of rows."""
        pairs = zip(self.weighted(main, other), (main, other), strict=True)
        first, second = (left.unflatten(1, (groups, -1)) @ right.unflatten(1, (groups, -1)).mH for left, right in pairs)
        return first * second * (1 + RIDGE * identity(first))

    def gains(self, angle: Tensor, distance: Tensor) -> tuple[Tensor, Tensor]:
        """For sets of positions (trials, S, n): the best β (trials, S, n), and the energy that they explain."""
        rows = self.rows(angle.flatten(1), distance.flatten(1))
        correlation = self.correlation(*rows).unflatten(1, angle.shape[1:])
        gains = torch.linalg.solve_ex(self._gram(*rows, angle.shape[1]).conj(), correlation).result.nan_to_num(0, 0, 0)
        return gains, (gains * correlation.conj()).real.sum(-1)

    def residual(self, angle: Tensor, distance: Tensor) -> Tensor:
        """The echo without targets at the positions (trials, n)."""
        (main, other), gains = self.rows(angle, distance), self.gains(angle[:, None], distance[:, None])[0]
        heard, sent = (other, main) if self.echo.scenario.link == "downlink" else (main, other)
        return self.echo.received - (heard.mT * gains) @ (sent @ self.echo.waveform)

    def normal_equations(self, angle: Tensor, distance: Tensor, doubt: float = 0.0) -> tuple[Tensor, Tensor]:
        """Gauss-Newton's matrix and right-hand side for θ₁, r₁, θ₂, … at (trials, n), with the β eliminated.

        The matrix is σ²/2 times the Fisher information at the estimated β. It loses the share ``doubt`` of what it
        would be if β were known.
        """
        main, other = (rows.flatten(1, 2) for rows in plain_rows(self.echo.scenario, angle, distance))
        main, targets = self.echo.through(main), angle.shape[1]
        (main_w, other_w), (by_main, by_other, adds) = self.weighted(main, other), product_terms(targets, main)
        gram = product_gram(main_w @ main.mH, other_w @ other.mH)
        gains = self.gains(angle[:, None], distance[:, None])[0]
        rest = self.correlation(main[:, by_main], other[:, by_other]) @ adds.mT - (gains @ gram[:, ::3])[:, 0]
        by_place = unknowns(gains[:, 0])[:, : 2 * targets]
        mixed = by_place @ gram[..., ::3]
        taken = mixed @ torch.linalg.solve_ex(gram[:, ::3, ::3] * (1 + RIDGE * identity(mixed)), mixed.mH).result
        whole = (by_place @ gram @ by_place.mH).real
        return whole - taken.real - doubt * torch.diag_embed(diagonal(whole)), (by_place.conj() @ rest[..., None]).real[
            ..., 0
        ]


@dataclass(frozen=True)
class Likelihood:
    """Of positions, given one or more frames. Each frame has its own unknown β, and all have the same noise."""

    frames: tuple[Frame, ...]
    energy: Tensor  # (trials,) of all echoes

    @classmethod
    def of(cls, *echoes: Echo) -> "Likelihood":
        return cls(
            tuple(map(Frame.of, echoes)), torch.stack([abs2(echo.received).sum((1, 2)) for echo in echoes]).sum(0)
        )

    @property
    def echo(self) -> Echo:
        return self.frames[0].echo

    def _share(self, energies: list[Tensor]) -> Tensor:
        return torch.stack(energies).sum(0) / self.energy[:, None].clamp(min=1e-300)

    def explained(self, angle: Tensor, distance: Tensor, beside: tuple[Tensor, Tensor] | None = None) -> Tensor:
        """The share (trials, S) of the energy that a target at each position explains, at its best β."""
        return self._share([frame.alone(angle, distance, beside) for frame in self.frames])

    def explained_together(self, angle: Tensor, distance: Tensor) -> Tensor:
        """The same for sets of positions (trials, S, n)."""
        if angle.shape[-1] == 1:
            return self.explained(angle[..., 0], distance[..., 0])
        return self._share([frame.gains(angle, distance)[1] for frame in self.frames])

    def normal_equations(self, angle: Tensor, distance: Tensor) -> tuple[Tensor, Tensor]:
        matrices, sides = zip(*(frame.normal_equations(angle, distance) for frame in self.frames), strict=True)
        return torch.stack(matrices).sum(0), torch.stack(sides).sum(0)
