"""The network's step on the phases: a diagonal Newton step with momentum, whose length each antenna adapts.

Let D be the direction in which the effective rows E should grow. Its projection onto one antenna is a complex number
g, the antenna's *field*, taken relative to its present phase. The value then varies as −|g|·cos(step − arg g), so

    step = stride·exp(gain)·Im g / (|g| + floor·mean|g|) + momentum·(the last step).

The network sets the stride, the floor and the momentum. The gain follows a fixed rule, like that of Rprop (Riedmiller
and Braun, 1993): it falls when a step reverses the last one, and recovers slowly otherwise.
"""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor, nn

from ispac.batch import select
from ispac.learn.geometry import TINY
from ispac.learn.rows import Rows
from ispac.physics.arrays import phasor
from ispac.physics.front_ends.subarrays import combine, spread

# Stored weights were trained with these values, so they are part of the weights' format.
STRIDE, MOMENTUM, FLOOR = -0.4, -0.5, -3.0  # added to the network's controls, which are logs or logits
# How an antenna's gain changes when the whole array, or the antenna itself, reverses; and the part of that by which it
# recovers otherwise.
ARRAY_DAMPING, ANTENNA_DAMPING, RECOVERY = 0.4, 0.5, 0.3
# The iteration runs at the edge of stability, where its exact derivative is mostly noise. So training counts only
# this much of how the phases act on the next step.
FEEDBACK = 0.35


class StepControls(Protocol):
    """What the network sets (B·M, R), of which the lead row's mean over the band counts."""

    @property
    def stride(self) -> Tensor: ...

    @property
    def momentum(self) -> Tensor: ...

    @property
    def floor(self) -> Tensor: ...


def with_clipped_gradient(values: Tensor, factor: float = 1.0, size: float | None = None) -> Tensor:
    """The same values, with each draw's gradient clipped and scaled: on a few draws the iteration is chaotic.

    ``size`` is about the length of a draw's values, and by default that of phases.
    """

    def clip(gradient: Tensor) -> Tensor:
        # The loss is a mean, so one draw's own gradient is this many times as long.
        length = torch.linalg.vector_norm(gradient.flatten(1), dim=1) * len(gradient)
        length = length * (size or values.shape[-1] ** 0.5)
        clipped = factor * gradient / length.clamp(min=1).view(-1, *[1] * (values.ndim - 1))
        return select(length.isfinite(), clipped, 0.0)

    copy = values.view_as(values)
    if copy.requires_grad:
        copy.register_hook(clip)
    return copy


def _adapted(gain: Tensor, array_agreement: Tensor, newton: Tensor, last_newton: Tensor) -> Tensor:
    """Each antenna's gain after one more step. An agreement is 1 for the same step again, and −1 for its reverse."""
    antenna_agreement = 2 * newton * last_newton / (newton**2 + last_newton**2 + TINY**2)
    for weight, agreement in ((ARRAY_DAMPING, array_agreement), (ANTENNA_DAMPING, antenna_agreement)):
        gain = gain + weight * torch.where(agreement < 0, agreement, RECOVERY * agreement)
    return gain.clamp(max=0.5)


@dataclass(frozen=True)
class PhaseIterate:
    rows: Rows
    rf_chains: int
    phases: Tensor  # (B, N_a)
    phasors: Tensor
    step: Tensor  # the last one
    gain: Tensor
    newton: Tensor  # that step before its stride and momentum
    trend: Tensor  # (B, 2): whether it went on in one direction, and its size

    @classmethod
    def at(cls, rows: Rows, rf_chains: int, phases: Tensor) -> "PhaseIterate":
        zeros = 0 * phases
        return cls(rows, rf_chains, phases, phasor(phases), zeros, zeros, zeros, zeros[:, :2])

    @property
    def _band_rows(self) -> Tensor:
        """(B, M·R, N_a): the subcarriers of a draw share its phases."""
        return self.rows.unit.view(len(self.phases), -1, self.phases.shape[1])

    def effective(self) -> Tensor:
        """E (B·M, R, N_RF)."""
        return combine(self._band_rows, self.phasors, self.rf_chains).view(*self.rows.noise.shape, -1)

    def features(self, progress: float) -> Tensor:
        """(B·M, R, 3): the trend for each row, and which share of the steps is done."""
        count, rows = self.rows.noise.shape
        trend = nn.functional.pad(self.trend, (0, 1), value=2 * progress - 1)
        return trend.repeat_interleave(count // len(trend), 0)[:, None].expand(-1, rows, -1)

    def after(self, direction: Tensor, controls: StepControls, last: bool = False) -> "PhaseIterate":
        """One step for the ``direction`` D of E. What follows the ``last`` step has its exact derivative."""
        rows = self._band_rows
        stride, momentum, floor = (
            control[:, self.rows.lead].view(len(rows), -1).mean(1, keepdim=True)
            for control in (controls.stride, controls.momentum, controls.floor)
        )
        field = spread(rows, direction.view(*rows.shape[:2], -1)) * self.phasors.conj()
        strength = field.abs()
        newton = field.imag / (strength + (floor + FLOOR).exp() * strength.mean(-1, keepdim=True) + 1e-20)
        with torch.no_grad():
            agreement = nn.functional.cosine_similarity(newton * strength, self.step)[:, None]
            size = (newton.square().mean(-1, keepdim=True) + 1e-8).log() / 4 + 1
            gain = _adapted(self.gain, agreement, newton, self.newton)
        step = (stride + STRIDE + gain).clamp(max=1.5).exp() * newton + (momentum + MOMENTUM).sigmoid() * self.step
        phases = with_clipped_gradient(self.phases) + step
        phasors = phasor(with_clipped_gradient(phases, 1 if last else FEEDBACK))
        trend = torch.cat([agreement, size], 1)
        return PhaseIterate(self.rows, self.rf_chains, phases, phasors, step, gain, newton.detach(), trend)
