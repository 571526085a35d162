"""The phases on their way through the network's steps: a preconditioned step along their field, with momentum."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor, nn

from ispac.batch import select
from ispac.learn.geometry import TINY
from ispac.learn.rows import Rows
from ispac.optimize.analog import combine, spread
from ispac.physics.arrays import phasor

STRIDE, MOMENTUM, FLOOR = -0.4, -0.5, -3.0  # the logs of what these controls are at zero
# How an antenna's log step changes when the whole array, or the antenna itself, swings back; and the part of
# that by which it recovers otherwise.
ARRAY_DAMPING, ANTENNA_DAMPING, RECOVERY = 0.4, 0.5, 0.3
# The iteration runs at the edge of stability, where its exact derivative is mostly noise. So training counts only
# this much of how the phases act on the next step.
FEEDBACK = 0.35


class Pace(Protocol):
    """What the network sets (B·M, R), of which the lead row's mean over the band counts."""

    @property
    def stride(self) -> Tensor: ...

    @property
    def momentum(self) -> Tensor: ...

    @property
    def floor(self) -> Tensor:
        """Under which an antenna's field counts as weak."""


def tamed(values: Tensor, factor: float = 1.0, size: float | None = None) -> Tensor:
    """The same values, with each draw's gradient clipped and scaled: on a few draws the iteration is chaotic.

    ``size`` is about the length of a draw's values, and by default that of phases.
    """

    def clip(gradient: Tensor) -> Tensor:
        length = (
            torch.linalg.vector_norm(gradient.flatten(1), dim=1) * len(gradient) * (size or values.shape[-1] ** 0.5)
        )
        return select(
            length.isfinite(), factor * gradient / length.clamp(min=1).view(-1, *[1] * (values.ndim - 1)), 0.0
        )

    copy = values.view_as(values)
    if copy.requires_grad:
        copy.register_hook(clip)
    return copy


def _adapt(gain: Tensor, agreement: Tensor, newton: Tensor, before: Tensor) -> Tensor:
    """Each antenna's log step falls when it or the whole array swings back. Training is unstable without."""
    same_way = 2 * newton * before / (newton**2 + before**2 + TINY**2)
    for weight, sign in ((ARRAY_DAMPING, agreement), (ANTENNA_DAMPING, same_way)):
        gain = gain + weight * torch.where(sign < 0, sign, RECOVERY * sign)
    return gain.clamp(max=0.5)


@dataclass(frozen=True)
class Walk:
    rows: Rows
    rf_chains: int
    phases: Tensor  # (B, N_a)
    weights: Tensor  # their phasors
    turn: Tensor  # the last step
    gain: Tensor
    before: Tensor  # that step without its momentum
    trend: Tensor  # (B, 2): whether it went on in one direction, and its size

    @classmethod
    def at(cls, rows: Rows, rf_chains: int, phases: Tensor) -> "Walk":
        return cls(rows, rf_chains, phases, phasor(phases), 0 * phases, 0 * phases, 0 * phases, 0 * phases[:, :2])

    @property
    def _unit(self) -> Tensor:
        return self.rows.unit.view(len(self.phases), -1, self.phases.shape[1])

    def effective(self) -> Tensor:
        """E (B·M, R, N_RF)."""
        return combine(self._unit, self.weights, self.rf_chains).view(*self.rows.noise.shape, -1)

    def features(self, progress: float) -> Tensor:
        """The trend for each row, and which share of the steps is done."""
        trend, (count, rows) = nn.functional.pad(self.trend, (0, 1), value=2 * progress - 1), self.rows.noise.shape
        return trend.repeat_interleave(count // len(trend), 0)[:, None].expand(-1, rows, -1)

    def after(self, pull: Tensor, pace: Pace, last: bool = False) -> "Walk":
        """``pull`` is the direction in which E should grow. What follows the ``last`` step has its exact derivative."""
        unit, parts = self._unit, (pace.stride, pace.momentum, pace.floor)
        stride, momentum, floor = (part[:, self.rows.lead].view(len(unit), -1).mean(1, keepdim=True) for part in parts)
        strength = (field := spread(unit, pull.view(*unit.shape[:2], -1)) * self.weights.conj()).abs()
        newton = field.imag / (strength + (floor + FLOOR).exp() * strength.mean(-1, keepdim=True) + 1e-20)
        with torch.no_grad():
            agreement = nn.functional.cosine_similarity(newton * strength, self.turn)[:, None]
            trend = torch.cat([agreement, (newton.square().mean(-1, keepdim=True) + 1e-8).log() / 4 + 1], 1)
            gain = _adapt(self.gain, agreement, newton, self.before)
        turn = (stride + STRIDE + gain).clamp(max=1.5).exp() * newton + (momentum + MOMENTUM).sigmoid() * self.turn
        weights = phasor(tamed(phases := tamed(self.phases) + turn, 1 if last else FEEDBACK))
        return Walk(self.rows, self.rf_chains, phases, weights, turn, gain, newton.detach(), trend)
