"""A design problem, in the one form that the check and the optimiser both read: an objective and constraints.

Both are made of *measures*. A measure is the name of a figure of a score, such as "sum_rate", or a function of the
score in plain torch. Its first axis is the draw. The optimiser works on its logarithm, so it must be positive.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ispac.errors import InputError
from ispac.physics.figures import Figures

Measure = str | Callable[[Figures], Tensor]


def measured(measure: Measure, score: Figures) -> Tensor:
    values: Tensor = getattr(score, measure) if isinstance(measure, str) else measure(score)
    return values


@dataclass(frozen=True)
class Constraint:
    """Every entry of the ``measure`` keeps the ``limit``."""

    measure: Measure
    limit: float
    is_upper: bool
    name: str  # by which the user is told that it fails

    def _relative(self, score: Figures) -> Tensor:
        """(B, entries) over the limit."""
        values = measured(self.measure, score)
        return (values[:, None] if values.ndim == 1 else values.flatten(1)) / self.limit

    def log_excess(self, score: Figures) -> Tensor:
        """g (B, entries), which is at most 0 where the limit holds."""
        logs = self._relative(score).log()
        return logs if self.is_upper else -logs

    def shortfall(self, score: Figures) -> Tensor:
        """(B,): the share of its limit by which the worst entry misses it, or 0."""
        excess = self._relative(score) - 1
        return torch.nn.functional.pad(excess if self.is_upper else -excess, (0, 1)).amax(1)


def _name_of(measure: Measure) -> str:
    return measure if isinstance(measure, str) else measure.__name__


def at_most(measure: Measure, limit: float, name: str | None = None) -> Constraint:
    return Constraint(measure, limit, True, name or _name_of(measure))


def at_least(measure: Measure, limit: float, name: str | None = None) -> Constraint:
    return Constraint(measure, limit, False, name or _name_of(measure))


@dataclass(frozen=True)
class Problem:
    """Minimise or maximise a measure with one entry a draw, subject to some constraints."""

    minimize: Measure | None = None
    maximize: Measure | None = None
    subject_to: tuple[Constraint, ...] = ()

    def __post_init__(self) -> None:
        if (self.minimize is None) == (self.maximize is None):
            raise InputError("a problem has one objective: give either minimize or maximize")

    def cost(self, score: Figures) -> Tensor:
        """(B,): the measure that is minimised, or the inverse of the one that is maximised."""
        if self.minimize is not None:
            return measured(self.minimize, score)
        assert self.maximize is not None
        return 1 / measured(self.maximize, score)

    @property
    def minimises_bound(self) -> bool:
        """Whether the cost is known to be the CRB's objective, which the proved bounds are bounds on.

        A function that merely computes the same is solved as any other, without those.
        """
        return self.minimize == "objective"
