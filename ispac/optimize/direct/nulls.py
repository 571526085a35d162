"""Nulls of an uplink's echo in the analog combiner, for when too few RF chains are left to cancel it.

What a chain passes of the echo is z = Σ terms. Near a null the value bends as ‖Δz‖²/‖z‖², so that it lies in a
narrow valley that is curved. So a step has two parts: one along the valley, which Newton's method brings back to it,
and one in z. Far from a null the second fades out.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ispac.batch import Batch, abs2, identity
from ispac.optimize.system import ReducedSystem
from ispac.physics.arrays import phasor

STIFFNESS = 1.5
CORRECTIONS = 2
BEARABLE = 3.0  # an echo over the noise at which a null is deep enough to start from
NULLING_STEPS, LONGEST_STEP = 25, 0.5  # in radians


def _terms(system: ReducedSystem, phases: Tensor) -> Tensor:
    """(B, N_RF, R, ·) over the noise's amplitude."""
    assert system.echoes is not None
    return system.echoes * phasor(system.by_chain(phases))[:, :, None]


def _real(values: Tensor) -> Tensor:
    """Complex rows as twice as many real ones."""
    return torch.cat([values.real, values.imag], -2)


def _slopes(system: ReducedSystem, terms: Tensor) -> Tensor:
    slopes = _real(1j * terms)
    return slopes if system.held is None else slopes.masked_fill(system.by_chain(system.held)[:, :, None], 0)


@dataclass(frozen=True)
class Nulls(Batch):
    """z is scaled so that its curvature is about 1, and its parts are real. A is its derivative by the phases."""

    scale: Tensor  # (B, 1, R, 1)
    passed: Tensor  # z (B, N_RF, 2R, 1)
    slopes: Tensor  # A (B, N_RF, 2R, ·)
    inverse: Tensor  # the transpose of A's damped pseudo-inverse
    gradient: Tensor  # (B, phases + N_RF·2R) along the valley, and by z

    @classmethod
    def at(cls, system: ReducedSystem, phases: Tensor, gradient: Tensor) -> tuple["Nulls", Tensor]:
        """With them comes the part of each phase's field that only holds z in place."""
        passed = (terms := _terms(system, phases)).sum(-1, keepdim=True)
        scale = (STIFFNESS / (abs2(passed).sum(1, keepdim=True) + 1e-6)).sqrt()
        slopes, flat = _slopes(system, terms := scale * terms), system.analog.flat
        gram = slopes @ slopes.mT
        inverse = torch.linalg.inv_ex(gram + 2 / system.phase_count * identity(gram)).inverse @ slopes
        prices = (inverse * system.by_chain(gradient)[:, :, None]).sum(-1, keepdim=True)
        both = torch.cat([gradient - flat((prices * slopes).sum(2)), prices.flatten(1)], 1)
        holding = -flat((torch.complex(*prices.chunk(2, 2)) * terms.conj()).sum(2))
        return cls(scale, _real(scale * passed), slopes, inverse, both), holding

    @property
    def elasticity(self) -> Tensor:
        """(B,): the value's derivative by log‖z‖²."""
        passed = self.passed.flatten(1)
        return (self.gradient[:, -passed.shape[1] :] * passed).sum(1) / 2

    def changes(self, turn: float) -> Tensor:
        """Of z (B, N_RF, 2R, ·), when each phase alone takes the ``turn``, and then when each takes minus that."""
        real, imag = self.slopes.chunk(2, 2)
        bend = (math.cos(turn) - 1) * torch.cat([imag, -real], 2)
        return torch.cat([bend + math.sin(turn) * self.slopes, bend - math.sin(turn) * self.slopes], -1)

    def moved(self, system: ReducedSystem, phases: Tensor, along: Tensor, across: Tensor) -> Tensor:
        def back(amounts: Tensor) -> Tensor:
            return system.analog.flat((amounts * self.inverse).sum(2))

        def first_order(step: Tensor) -> Tensor:
            return (self.slopes * system.by_chain(step)[:, :, None]).sum(-1, keepdim=True)

        step = along + back(across.view_as(self.passed) - first_order(along))
        phases, wanted = phases + step, self.passed + first_order(step)
        for _ in range(CORRECTIONS):
            passed = _real(self.scale * _terms(system, phases).sum(-1, keepdim=True))
            phases = phases + back(wanted - passed).clamp(-LONGEST_STEP, LONGEST_STEP)
        return phases


def nulled(system: ReducedSystem, phases: Tensor) -> Tensor:
    """Nearby phases that pass little of the echo, by damped Gauss-Newton steps."""
    for _ in range(NULLING_STEPS):
        slopes, passed = _slopes(system, terms := _terms(system, phases)), _real(terms.sum(-1, keepdim=True))
        passed = passed * (1 - (BEARABLE / passed.square().sum((1, 2), keepdim=True)).sqrt()).clamp(min=0)
        gram = slopes @ slopes.mT
        damping = 0.1 * passed.square().sum(-2, keepdim=True) + 1e-12 * gram.amax((-2, -1), keepdim=True) + 1e-9
        step = (torch.linalg.solve_ex(gram + damping * identity(gram), passed).result * slopes).sum(2)
        step = step * (LONGEST_STEP / step.abs().amax(-1, keepdim=True)).clamp(max=1)
        phases = phases - system.analog.flat(step)
    return phases
