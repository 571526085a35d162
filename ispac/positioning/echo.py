"""Received echoes, and the likelihood of the targets' states given them."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ispac.batch import abs2, diagonal, identity, times
from ispac.numerics import small
from ispac.physics.echo import Sides, as_rows, by_target, product_rule, responses, slopes, snapshot_times
from ispac.physics.links import link_of
from ispac.physics.signals import clean_echo, in_slots
from ispac.scenario import Scenario

RIDGE = 1e-12  # of the echoes' Gram matrix, for positions that coincide


@dataclass(frozen=True)
class Echo:
    """Trials in white noise, on the digital side of the main array."""

    scenario: Scenario
    mixing: Tensor  # (1 or trials, 1 or M, N_a, C): the main array is seen only as aᵀ·mixing
    received: Tensor  # (trials, M, ·, T) at the downlink's antennas, or the uplink's C chains without the users
    waveform: Tensor  # (trials, M, ·, T): the downlink's X is mixing·waveform, and this is the uplink's S
    mirrored: bool = False  # the source conjugates the response of the array that sends

    def __len__(self) -> int:
        return len(self.received)

    def __getitem__(self, trials: Tensor | slice) -> "Echo":
        mixing = self.mixing if len(self.mixing) == 1 else self.mixing[trials]
        return replace(self, mixing=mixing, received=self.received[trials], waveform=self.waveform[trials])

    @cached_property
    def moments(self) -> Tensor:
        return snapshot_times(self.scenario, self.received, self.received.shape[-1])

    def _roles(self, main: Tensor, other: Tensor) -> Sides:
        return link_of(self.scenario).roles(times(main, self.mixing), other)

    def sides(self, states: Tensor) -> Sides:
        """The sender's and the receiver's responses (1 or trials, M, T, ..., ·), on the digital side."""
        return self._roles(*responses(self.scenario, states, self.moments, self.mirrored))

    def rows(self, states: Tensor) -> Sides:
        """The same for targets (trials, n, U) with their derivatives, as ``as_rows`` orders them."""
        both = (part(self.scenario, states, self.moments, self.mirrored) for part in (responses, slopes))
        return self._roles(*map(as_rows, *both))


@dataclass(frozen=True)
class Frame:
    """One echo in slots (trials, M, T, ·, ·), in each of which a target's response is constant.

    Only the waveform's row space matters, so a long slot is compressed to that.
    """

    echo: Echo
    received: Tensor
    waveform: Tensor
    coherent: bool = True  # else each subcarrier has a β of its own, and the delay tells nothing

    @classmethod
    def of(cls, echo: Echo) -> "Frame":
        received, waveform = (in_slots(part, len(echo.moments)) for part in (echo.received, echo.waveform))
        if waveform.shape[-1] > waveform.shape[-2]:
            basis, triangle = torch.linalg.qr(waveform.mH)
            received, waveform = received @ basis, triangle.mH.resolve_conj()
        return cls(echo, received, waveform)

    def _pooled(self, values: Tensor) -> Tensor:
        """Summed over the slots that share a β, which leaves (trials, 1 or M, ...)."""
        return values.sum((1, 2))[:, None] if self.coherent else values.sum(2)

    def _sent(self, sides: Sides) -> tuple[Tensor, Tensor, Tensor]:
        """What reaches the target, the receiver's response, and what the receiver hears along that."""
        return times(sides[0], self.waveform), sides[1], times(sides[1].conj(), self.received)

    def in_slots(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """For states (1 or trials, S, U): their echoes' correlations (trials, M, T, S) with this one, and energies."""
        sent, receiver, heard = self._sent(self.echo.sides(states))
        return (sent.conj() * heard).sum(-1), abs2(sent).sum(-1) * abs2(receiver).sum(-1)

    def _fit(self, sent: Tensor, receiver: Tensor, heard: Tensor) -> tuple[Tensor, Tensor]:
        gram = self._pooled(sent @ sent.mH * (receiver @ receiver.mH))
        return gram * (1 + RIDGE * identity(gram)), self._pooled((sent.conj() * heard).sum(-1))

    def alone(self, states: Tensor, beside: Tensor | None = None) -> Tensor:
        """The energy (trials, S) that one target at each state explains, ``beside`` others (trials, m, U) if given."""
        sent, receiver, heard = self._sent(self.echo.sides(states))
        correlation = self._pooled((sent.conj() * heard).sum(-1))
        norms = self._pooled(abs2(sent).sum(-1) * abs2(receiver).sum(-1))
        if beside is not None:
            known = self._sent(self.echo.sides(beside))
            overlap, (gram, own) = self._pooled(sent @ known[0].mH * (receiver @ known[1].mH)), self._fit(*known)
            inside = overlap @ torch.linalg.inv_ex(gram).inverse
            correlation = correlation - (inside.conj() * own[:, :, None]).sum(-1)
            norms = torch.maximum(norms - (inside * overlap.conj()).sum(-1).real, 1e-9 * norms)
        return (abs2(correlation) / norms.clamp(min=1e-300)).sum(1)

    def gains(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """For sets of targets (trials, S, n, U): the best β (trials, ·, S, n), and the energy that they explain."""
        gram, correlation = self._fit(*self._sent(self.echo.sides(states)))
        gains = torch.linalg.solve_ex(gram.conj(), correlation).result.nan_to_num(0, 0, 0)
        return gains, (gains * correlation.conj()).real.sum((1, 3))

    def without(self, states: Tensor) -> Echo:
        """The echo, less that of targets (trials, n, U)."""
        echo, gains = self.echo, replace(self, coherent=True).gains(states[:, None])[0][:, 0, 0]
        theirs = clean_echo(echo.scenario, states, gains, echo.mixing, echo.waveform, echo.mirrored)
        return replace(echo, received=echo.received - theirs)

    def normal_equations(self, states: Tensor, doubt: float = 0.0) -> tuple[Tensor, Tensor]:
        """Gauss-Newton's matrix and right-hand side for the flat ``states`` (trials, n, U), with the β eliminated.

        The matrix is σ²/2 times the Fisher information at the estimated β. It loses the share ``doubt`` of what it
        would be if β were known.
        """
        (_, targets, size), (sent, receiver, heard) = states.shape, self._sent(self.echo.rows(states))
        gram = self._pooled(
            small.back(product_rule(small.front(sent @ sent.mH), small.front(receiver @ receiver.mH), targets))
        )
        sent, heard = sent.conj().unflatten(3, (-1, targets)), heard.unflatten(3, (-1, targets))
        correlation = self._pooled((sent * heard[:, :, :, :1] + sent[:, :, :, :1] * heard).sum(-1).flatten(3))
        own = gram[..., :targets, :targets]
        inverse = torch.linalg.inv_ex(own * (1 + RIDGE * identity(own))).inverse.nan_to_num(0, 0, 0)
        halves = correlation[..., None, :targets] @ inverse  # of each β, since the product rule doubles the echoes
        rest, gains = (
            (correlation - (halves @ gram[..., :targets, :])[..., 0, :])[..., targets:],
            2 * halves.repeat(1, 1, 1, size),
        )
        whole, mixed = gram[..., targets:, targets:], gram[..., targets:, :targets]
        matrix = (gains.mT * (whole - mixed @ inverse @ mixed.mH) * gains.conj()).real
        matrix = (matrix - doubt * torch.diag_embed(diagonal(whole) * abs2(gains[:, :, 0]))).sum(1)
        side = (gains[:, :, 0].conj() * rest).real.sum(1)
        return by_target(by_target(matrix, targets, 1), targets, 2), by_target(side, targets, 1)


@dataclass(frozen=True)
class Likelihood:
    """Of states, given one or more frames. Each frame has its own unknown β, and all have the same noise."""

    frames: tuple[Frame, ...]
    energy: Tensor  # (trials,) of all echoes

    @classmethod
    def of(cls, *echoes: Echo) -> "Likelihood":
        energies = [abs2(echo.received).sum((1, 2, 3)) for echo in echoes]
        return cls(tuple(map(Frame.of, echoes)), torch.stack(energies).sum(0))

    def __getitem__(self, trials: Tensor | slice) -> "Likelihood":
        each = (
            replace(f, echo=f.echo[trials], received=f.received[trials], waveform=f.waveform[trials])
            for f in self.frames
        )
        return Likelihood(tuple(each), self.energy[trials])

    @property
    def echo(self) -> Echo:
        return self.frames[0].echo

    def without_delay(self) -> "Likelihood":
        return replace(self, frames=tuple(replace(frame, coherent=False) for frame in self.frames))

    def share(self, energies: list[Tensor]) -> Tensor:
        return torch.stack(energies).sum(0) / self.energy[:, None].clamp(min=1e-300)

    def explained(self, states: Tensor, beside: Tensor | None = None) -> Tensor:
        """The share (trials, S) of the energy that a target at each state explains, at its best β."""
        return self.share([frame.alone(states, beside) for frame in self.frames])

    def explained_together(self, states: Tensor) -> Tensor:
        """The same for sets of targets (trials, S, n, U)."""
        if states.shape[2] == 1:
            return self.explained(states[:, :, 0])
        return self.share([frame.gains(states)[1] for frame in self.frames])

    def normal_equations(self, states: Tensor, doubt: float = 0.0) -> tuple[Tensor, Tensor]:
        matrices, sides = zip(*(frame.normal_equations(states, doubt) for frame in self.frames), strict=True)
        return torch.stack(matrices).sum(0), torch.stack(sides).sum(0)

    def variances(self, states: Tensor, noise: Tensor | float, doubt: float = 0.0) -> Tensor:
        """(trials, n, U), from the observed information. They are infinite where that tells nothing."""
        matrix = self.normal_equations(states, doubt)[0]
        useful = diagonal(matrix) > 0
        found = diagonal(
            torch.linalg.inv_ex(matrix.where(useful[..., None] & useful[:, None], identity(matrix))).inverse
        )
        return (
            (found.where(useful & (found >= 0), torch.inf) * noise / 2).nan_to_num(torch.inf, torch.inf).view_as(states)
        )

    def deviations(self, states: Tensor, noise: Tensor | float, doubt: float = 0.0) -> tuple[Tensor, Tensor]:
        """Their roots, and the same without the delay, which a single carrier does not have anyway."""
        whole = self.variances(states, noise, doubt).sqrt()
        if self.echo.scenario.subcarriers == 1:
            return whole, whole
        return whole, self.without_delay().variances(states, noise, doubt).sqrt()
