"""Where a descent stands: its variables as one real vector a draw, with the value and its derivatives there."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import torch
from torch import Tensor

from ispac.batch import Batch
from ispac.numerics.barrier import Barrier
from ispac.optimize.direct.nulls import Nulls
from ispac.optimize.system import ReducedSystem

S = TypeVar("S", bound=Batch | None)


def packed(phases: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Phases and complex matrices (B, ...) as one real vector a draw."""
    return torch.cat(
        [phases, torch.view_as_real(torch.cat([matrix.flatten(1) for matrix in matrices], 1)).flatten(1)], 1
    )


def unpacked(
    system: ReducedSystem, variables: Tensor, shapes: Sequence[tuple[int, ...]]
) -> tuple[Tensor, list[Tensor]]:
    count = system.phase_count
    digital = variables[:, count:].clone(memory_format=torch.contiguous_format).view(system.rows.dtype)
    parts = digital.split_with_sizes([math.prod(shape) for shape in shapes], 1)
    return variables[:, :count], [part.view(len(part), *shape) for part, shape in zip(parts, shapes, strict=True)]


@dataclass(frozen=True)
class Point(Batch, Generic[S]):
    """Phases with a smoothed digital design behind them. Values change like the log of the CRB."""

    phase_count: int
    variables: Tensor  # (B, n): the phases, and then any digital variables that are not solved for
    value: Tensor  # (B,)
    gradient: Tensor  # (B, n)
    curvature: Tensor  # (B, n) positive stand-in for the Hessian's diagonal
    nulls: Nulls | None
    feasible: Tensor  # (B,)
    barrier: Barrier
    state: S  # what the link needs to evaluate nearby points on the same scale
    level: Tensor  # (B,) the value without its smoothing, by which different starts compare
    duality_gap: Tensor  # (B,) about how much of the objective the smoothing costs
    multipliers: Tensor  # (B, M, K) as a ``Result`` has them
    excess: Tensor | None = None  # (B,) the part of the value that pays for unmet constraints
    conditioning: Tensor | None = None  # (B,) about the most that can be gained, over what a step promises
    optimism: Tensor | None = None  # (B,) how far a level that is a dual value may lie under what a design reaches

    @classmethod
    def of(
        cls,
        system: ReducedSystem,
        variables: Tensor,
        value: Tensor,
        pull: Tensor,
        digital: Sequence[tuple[Tensor, Tensor]] = (),
        *,
        feasible: Tensor,
        barrier: Barrier,
        state: S,
        level: Tensor,
        duality_gap: Tensor,
        **known: Tensor,
    ) -> "Point[S]":
        """``pull`` is −∂value/∂E*. ``digital`` has ∂value/∂Z* and ∂²value/∂Z∂Z* for each complex variable Z.

        A phase in a field of strength p has curvature p at its optimum, which makes the preconditioner.
        """
        phases = variables[:, : system.phase_count]
        (gradient, field), nulls = system.analog.slopes(system.rows, phases, pull), None
        if system.held is not None:
            gradient = gradient.masked_fill(system.held, 0)
        if system.echoes is not None:
            nulls, holding = Nulls.at(system, phases, gradient)
            field = field - holding
        curvature = torch.add(strength := field.abs(), strength.mean(-1, keepdim=True) + 1e-299, alpha=0.1)
        if digital:
            slopes = torch.cat([slope.flatten(1) for slope, _ in digital], 1)
            bends = torch.cat([bend.expand(slope.shape).flatten(1) for slope, bend in digital], 1)
            gradient = torch.cat([gradient, 2 * slopes.view(phases.dtype)], 1)
            curvature = torch.cat([curvature, (bends * (2 + 2j)).view(phases.dtype)], 1)
        value = value.nan_to_num(math.inf, math.inf, math.inf)
        level = level.where(feasible := feasible & (value < math.inf), value)
        return cls(
            system.phase_count,
            variables,
            value,
            gradient,
            curvature,
            nulls,
            feasible,
            barrier,
            state,
            level,
            duality_gap,
            **known,
        )

    @property
    def phases(self) -> Tensor:
        return self.variables[:, : self.phase_count]

    @property
    def assured(self) -> Tensor:
        """A level (B,) that some design reaches, which others can be held to."""
        return (self.level if self.optimism is None else self.level + self.optimism).where(self.feasible, math.inf)

    def model(self) -> tuple[Tensor, Tensor]:
        """The gradient and the curvature in the coordinates of a step, where nulls have theirs last."""
        if self.nulls is None:
            return self.gradient, self.curvature
        along, across = self.nulls.gradient.tensor_split([self.phase_count], 1)
        gradient = torch.cat([along, self.gradient[:, self.phase_count :], across], 1)
        return gradient, torch.nn.functional.pad(self.curvature, (0, across.shape[1]), value=1)

    def after(self, system: ReducedSystem, step: Tensor) -> Tensor:
        """The variables after that ``step``."""
        if self.nulls is None:
            return self.variables + step
        along, digital, across = step.tensor_split([self.phase_count, self.variables.shape[1]], 1)
        phases = self.nulls.moved(system, self.phases, along, across)
        return torch.cat([phases, self.variables[:, self.phase_count :] + digital], 1)
