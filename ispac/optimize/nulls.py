"""Nulls of an uplink's echo in the analog combiner, for when too few RF chains are left to cancel it digitally.

A chain passes z = Σ_n c_n·exp(jφ_n) of each of the echo's R strongest directions. Near a null the merit function goes
as log‖z‖², so it lies in a narrow valley, which is curved because z is not linear in the phases. A straight step soon
leaves it. So a step has two parts, as in a reduced-gradient method (Nocedal and Wright, 2006, section 15.3):

    along    the valley: a change of the phases that leaves z as it is, to which Newton's method then holds them
    across   it: a change of z itself

With A the derivative of z by the phases, a damped pseudo-inverse of A separates the two. Far from a null the damping
takes over, and the second part fades out. Complex z are kept as 2R real numbers.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ispac.batch import Batch, abs2, identity
from ispac.optimize.system import ReducedSystem
from ispac.physics.arrays import phasor

STIFFNESS = 1.5  # about the merit function's curvature by z, times ‖z‖². That of log‖z‖² alone would be 2.
CORRECTIONS = 2  # Newton steps back to the valley
BEARABLE = 3.0  # an echo over the noise at which a null is deep enough to start from
NULLING_STEPS = 25
LONGEST_STEP = 0.5  # in radians, over which a phasor is still about linear


def _terms(system: ReducedSystem, phases: Tensor) -> Tensor:
    """c_n·exp(jφ_n) (B, N_RF, R, ·) over the noise's amplitude."""
    assert system.echoes is not None
    return system.echoes * phasor(system.by_chain(phases))[:, :, None]


def _real(values: Tensor) -> Tensor:
    """Complex rows as twice as many real ones."""
    return torch.cat([values.real, values.imag], -2)


@dataclass(frozen=True)
class Nulls(Batch):
    """The coordinates of a step at one point. z is scaled so that its curvature is about 1."""

    scale: Tensor  # (B, 1, R, 1)
    passed: Tensor  # z (B, N_RF, 2R, 1)
    jacobian: Tensor  # A (B, N_RF, 2R, ·)
    inverse: Tensor  # the transpose of A's damped pseudo-inverse
    along: Tensor  # (B, phases) the merit function's gradient along the valley
    across: Tensor  # (B, N_RF·2R) and by z
    field: Tensor  # (B, phases) the part of each phase's field that only holds z in place

    @classmethod
    def at(cls, system: ReducedSystem, phases: Tensor, gradient: Tensor, held: Tensor | None) -> "Nulls":
        """For the merit function's ``gradient`` by the phases, of which some may be ``held``."""
        terms, flat = _terms(system, phases), system.front_end.flat
        passed = terms.sum(-1, keepdim=True)
        scale = (STIFFNESS / (abs2(passed).sum(1, keepdim=True) + 1e-6)).sqrt()
        terms = scale * terms
        jacobian = _real(1j * terms)
        if held is not None:
            jacobian = jacobian.masked_fill(system.by_chain(held)[:, :, None], 0)
        gram = jacobian @ jacobian.mT
        damping = 2 / system.phase_count  # a phase's usual curvature, since the fields add up to about 2
        inverse = torch.linalg.inv_ex(gram + damping * identity(gram)).inverse @ jacobian
        across = (inverse * system.by_chain(gradient)[:, :, None]).sum(-1, keepdim=True)
        along = gradient - flat((across * jacobian).sum(2))
        field = -flat((torch.complex(*across.chunk(2, 2)) * terms.conj()).sum(2))
        return cls(scale, _real(scale * passed), jacobian, inverse, along, across.flatten(1), field)

    @property
    def elasticity(self) -> Tensor:
        """(B,): the merit function's derivative by log‖z‖²."""
        return (self.across * self.passed.flatten(1)).sum(1) / 2

    def changes(self, turn: float) -> Tensor:
        """Of z (B, N_RF, 2R, ·), when each phase alone takes the ``turn``, and then when each takes minus that."""
        real, imag = self.jacobian.chunk(2, 2)
        even, odd = (math.cos(turn) - 1) * torch.cat([imag, -real], 2), math.sin(turn) * self.jacobian
        return torch.cat([even + odd, even - odd], -1)

    def moved(self, system: ReducedSystem, phases: Tensor, along: Tensor, across: Tensor) -> Tensor:
        """The phases after a step with these two parts."""

        def phases_for(change: Tensor) -> Tensor:
            return system.front_end.flat((change * self.inverse).sum(2))

        def linear_change(step: Tensor) -> Tensor:
            return (self.jacobian * system.by_chain(step)[:, :, None]).sum(-1, keepdim=True)

        step = along + phases_for(across.view_as(self.passed) - linear_change(along))
        phases, wanted = phases + step, self.passed + linear_change(step)
        for _ in range(CORRECTIONS):
            passed = _real(self.scale * _terms(system, phases).sum(-1, keepdim=True))
            phases = phases + phases_for(wanted - passed).clamp(-LONGEST_STEP, LONGEST_STEP)
        return phases


def nulled(system: ReducedSystem, phases: Tensor) -> Tensor:
    """Nearby phases that pass a BEARABLE echo, by Levenberg-Marquardt steps with a damping in proportion to ‖z‖²."""
    for _ in range(NULLING_STEPS):
        terms = _terms(system, phases)
        jacobian, passed = _real(1j * terms), _real(terms.sum(-1, keepdim=True))
        excess = passed * (1 - (BEARABLE / passed.square().sum((1, 2), keepdim=True)).sqrt()).clamp(min=0)
        gram = jacobian @ jacobian.mT
        damping = 0.1 * excess.square().sum(-2, keepdim=True) + 1e-12 * gram.amax((-2, -1), keepdim=True) + 1e-9
        step = (torch.linalg.solve_ex(gram + damping * identity(gram), excess).result * jacobian).sum(2)
        step = step * (LONGEST_STEP / step.abs().amax(-1, keepdim=True)).clamp(max=1)
        phases = phases - system.front_end.flat(step)
    return phases
