"""A design problem as the descent sees it: a merit function of the phases, and of any digital variables after them.

There are two kinds. For the paper's point target, `exact` solves the digital part at every point. Everything else is
`general`. Either finds its derivative by the effective rows E, and this module carries that to the phases.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from ispac.batch import Batch
from ispac.numerics.barrier import Barrier
from ispac.numerics.constrained import first_barrier
from ispac.numerics.iterate import Iterate, Tuning
from ispac.numerics.scaling import Scale
from ispac.optimize.nulls import Nulls
from ispac.optimize.system import ReducedSystem
from ispac.physics.system import Design, Draws

FLOOR = 0.1  # of the phases' mean curvature, added to each one's, so that a phase in a weak field takes no wild step


@dataclass(frozen=True, kw_only=True)
class DesignIterate(Iterate):
    """Its ``objective`` is the log of the problem's cost, or what ``objective_of`` takes in its place."""

    phase_count: int
    phase_gradient: Tensor  # (B, phases) by the phases themselves, which near nulls are not a step's coordinates
    multipliers: Tensor  # (B, M, K) of the SINR constraints, as a ``Result`` has them
    nulls: Nulls | None
    state: Any = None  # a ``Batch``, from which its merit function evaluates nearby points faster

    @property
    def phases(self) -> Tensor:
        return self.variables[:, : self.phase_count]

    @property
    def feasible_objective(self) -> Tensor:
        """(B,), infinite where a constraint is unmet."""
        return self.objective.where(self.feasible, math.inf)

    @property
    def cost(self) -> Tensor:
        """The same of a cost whose log the objective is."""
        return self.feasible_objective.exp()


@dataclass(frozen=True)
class DesignMerit(Batch, ABC):
    system: ReducedSystem
    held: Tensor | None = None  # (B, phases) those that a descent must leave as they are
    scale: Scale | None = None  # of the cost and the constrained entries, if the problem needs one

    @property
    @abstractmethod
    def tuning(self) -> Tuning: ...

    @property
    @abstractmethod
    def longest_turn(self) -> float:
        """The radians by which one step may move a phase."""

    @abstractmethod
    def start(self, phases: Tensor, barrier: Barrier, near: DesignIterate | None = None) -> DesignIterate:
        """A first iterate at these ``phases``. Its digital part begins from that of ``near``, where that still fits."""

    @abstractmethod
    def at(self, variables: Tensor, near: DesignIterate) -> DesignIterate:
        """The iterate at these ``variables``, under the barrier of ``near`` and on the same scale."""

    @abstractmethod
    def design(self, draws: Draws, iterate: DesignIterate) -> Design: ...

    def stationary_multipliers(self, iterate: DesignIterate) -> Tensor:
        """Those of the SINR constraints (B, M, K), at a local minimum."""
        return iterate.multipliers

    def objective_of(self, cost: Tensor) -> Tensor:
        """That of an iterate, from the problem's ``cost`` (B,)."""
        return cost.log()

    def first_barrier(self) -> Barrier:
        return first_barrier(self.tuning, self.system.unit)

    def under(self, iterate: DesignIterate, barrier: Barrier) -> DesignIterate:
        return self.start(iterate.phases, barrier, iterate)

    def tightened(self, iterate: DesignIterate) -> DesignIterate:
        return iterate.changed(barrier=self.tuning.lighter(iterate.barrier))

    def after(self, iterate: DesignIterate, step: Tensor) -> DesignIterate:
        if iterate.nulls is None:
            return self.at(iterate.variables + step, iterate)
        count = iterate.phase_count
        along, digital, across = step.tensor_split([count, iterate.variables.shape[1]], 1)
        phases = iterate.nulls.moved(self.system, iterate.phases, along, across)
        return self.at(torch.cat([phases, iterate.variables[:, count:] + digital], 1), iterate)

    def longest_step(self, direction: Tensor) -> Tensor:
        """It limits the phases and the steps across nulls. The digital variables' curvature is known well enough."""
        echoes = self.system.echoes
        first_across = direction.shape[1] - (0 if echoes is None else 2 * echoes.shape[1] * echoes.shape[2])
        limited = torch.cat([direction[:, : self.system.phase_count], direction[:, first_across:]], 1)
        return self.longest_turn / torch.nn.functional.pad(limited.abs(), (0, 1)).amax(-1)

    def digital_only(self) -> Self:
        """With all phases held."""
        held = torch.ones_like(self.system.zero_phases(), dtype=torch.bool)
        return self.changed(system=self.system.changed(echoes=None), held=held)

    def iterate(
        self,
        variables: Tensor,
        value: Tensor,
        by_effective: Tensor,
        digital: tuple[Tensor, Tensor] | None = None,
        further_field: Tensor | None = None,
        *,
        feasible: Tensor,
        objective: Tensor,
        **fields: Any,
    ) -> DesignIterate:
        """From the ``value``, its derivative ∂value/∂E*, and the gradient and curvature by any ``digital`` variables.

        With the rest fixed, the value depends on one phase φ about as −|p|·cos(φ − ∠p), where p is the *field* at that
        phase shifter. So |p| is its curvature at a minimum, which makes the preconditioner. A value that depends on
        the phases in other ways than through E has a ``further_field``.
        """
        system, nulls = self.system, None
        phases = variables[:, : system.phase_count]
        phase_gradient, field = system.front_end.slopes(system.rows, phases, by_effective)
        if further_field is not None:
            phase_gradient, field = phase_gradient - further_field.imag, field + further_field
        if self.held is not None:
            phase_gradient = phase_gradient.masked_fill(self.held, 0)
        gradients = [phase_gradient]
        if system.echoes is not None:
            nulls = Nulls.at(system, phases, phase_gradient, self.held)
            gradients, field = [nulls.along], field - nulls.field
        strength = field.abs()
        curvatures = [torch.add(strength, strength.mean(-1, keepdim=True) + 1e-299, alpha=FLOOR)]
        if digital is not None:
            gradients.append(digital[0])
            curvatures.append(digital[1])
        if nulls is not None:
            gradients.append(nulls.across)
            curvatures.append(torch.ones_like(nulls.across))

        gradient = torch.cat(gradients, 1)
        value = (value + 0 * gradient.sum(1)).nan_to_num(math.inf, math.inf, math.inf)  # as is one without a slope
        feasible = feasible & (value < math.inf)
        return DesignIterate(
            variables=variables,
            value=value,
            gradient=gradient,
            curvature=torch.cat(curvatures, 1),
            feasible=feasible,
            objective=objective.where(value < math.inf, math.inf),
            phase_count=system.phase_count,
            phase_gradient=phase_gradient,
            nulls=nulls,
            **fields,
        )
