"""A design problem, in the one form that the check and the optimiser both read: an objective and constraints."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ispac.errors import InputError
from ispac.physics.measures import OF_ANTENNAS, OF_ECHO, Measure, MeasureLike

ROUNDING = 1e-13  # of a measure's largest entry


def entries(values: Tensor) -> Tensor:
    """A measure's values as (B, entries)."""
    return values[:, None] if values.ndim == 1 else values.flatten(1)


@dataclass(frozen=True, eq=False)
class Constraint:
    """Every entry of the ``measure`` keeps the ``limit``."""

    measure: Measure
    limit: np.ndarray  # one number, or some that broadcast against one draw's entries
    is_upper: bool
    name: str  # by which the user is told that it fails
    is_own: bool = True  # or else the scenario's

    def sides(self, score: Any) -> tuple[Tensor, Tensor]:
        """The measure and the limit, each (B, entries)."""
        values = self.measure(score)
        return entries(values), entries(values.new_tensor(self.limit).expand_as(values))

    @cached_property
    def is_positive(self) -> bool:
        return self.measure.is_positive and bool((self.limit > 0).all())

    def shortfall(self, score: Any, tolerance: float) -> Tensor:
        """(B,): the share of its limit by which the worst entry misses it, or 0 within the ``tolerance``.

        A limit of zero has no shares. Its miss is in the measure's own unit, and only rounding is forgiven.
        """
        values, limit = self.sides(score)
        excess = values - limit if self.is_upper else limit - values
        largest = torch.nn.functional.pad(values.abs(), (0, 1)).nan_to_num(0, 0).amax(1, keepdim=True)
        holds = excess <= (tolerance * limit.abs()).where(limit != 0, ROUNDING * largest)
        missed = (excess / limit.abs().where(limit != 0, 1)).masked_fill(holds, 0)
        return torch.nn.functional.pad(missed, (0, 1)).amax(1)

    def __repr__(self) -> str:
        return f"{self.measure.name} {'≤' if self.is_upper else '≥'} {self.limit.tolist()}"


def _constraint(given: MeasureLike, limit: Any, is_upper: bool, name: str | None) -> Constraint:
    measure = Measure.of(given)
    try:
        values = np.array(limit.tolist() if isinstance(limit, Tensor) else limit, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if not np.isfinite(values).all():
        raise InputError(f"the limit on {measure.name} must be a finite number, or an array of them, not {limit!r:.60}")
    return Constraint(measure, values, is_upper, name or measure.name)


def at_most(measure: MeasureLike, limit: Any, name: str | None = None) -> Constraint:
    """The constraint that no entry of a measure is above a limit.

    Args:
        measure: The name of a figure of `Score`, or a function `f(score)` whose first axis is the draw.
        limit: A number, or an array that broadcasts against one draw's entries.
        name: What `score.unmet` calls it, by default the measure's name.
    """
    return _constraint(measure, limit, True, name)


def at_least(measure: MeasureLike, limit: Any, name: str | None = None) -> Constraint:
    """The constraint that no entry of a measure is under a limit. The arguments are as for `at_most`."""
    return _constraint(measure, limit, False, name)


class Problem:
    """What to optimise, and which constraints to keep beside the scenario's own limits.

    A measure is the name of a figure of `Score`, or a function `f(score)` in plain torch whose first axis is the draw.

    Args:
        minimize: A measure with one entry a draw. Without this and `maximize`, the scenario's goal stands.
        maximize: The same.
        subject_to: Constraints from `at_most` and `at_least`.
    """

    minimize: Measure | None
    maximize: Measure | None
    subject_to: tuple[Constraint, ...]

    def __init__(
        self,
        minimize: MeasureLike | None = None,
        maximize: MeasureLike | None = None,
        subject_to: Iterable[Constraint] | Constraint = (),
    ) -> None:
        if minimize is not None and maximize is not None:
            raise InputError("a problem has one objective: give minimize or maximize, not both")
        constraints = tuple(subject_to) if isinstance(subject_to, Iterable) else (subject_to,)
        for each in constraints:
            if not isinstance(each, Constraint):
                raise InputError(f"subject_to takes what at_most and at_least give, not {each!r:.60}")
        vars(self).update(
            minimize=None if minimize is None else Measure.of(minimize),
            maximize=None if maximize is None else Measure.of(maximize),
            subject_to=constraints,
        )

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("a Problem cannot be changed; make another")

    def __str__(self) -> str:
        parts = [f"{'minimise' if self.minimize else 'maximise'} {self.objective.name}"] if self.objective else []
        parts += [f"subject to {', '.join(map(repr, self.subject_to))}"] if self.subject_to else []
        return " ".join(parts)

    def __repr__(self) -> str:
        return f"Problem({self})"

    @property
    def objective(self) -> Measure | None:
        return self.minimize or self.maximize

    @property
    def measures(self) -> list[Measure]:
        return [*filter(None, [self.objective]), *(each.measure for each in self.subject_to)]

    def with_measures(self, changed: Callable[[Measure], Measure]) -> "Problem":
        """With each measure ``changed``. A constraint that has its measure's name follows that."""

        def follow(each: Constraint) -> Constraint:
            measure = changed(each.measure)
            return replace(each, measure=measure, name=measure.name if each.name == each.measure.name else each.name)

        minimize, maximize = (each and changed(each) for each in (self.minimize, self.maximize))
        return Problem(minimize, maximize, map(follow, self.subject_to))

    def cost(self, score: Any) -> Tensor:
        """(B,): what is minimised. Where m is maximised, that is 1/m for a named figure, and −m for a function."""
        if self.minimize:
            return self.minimize(score)
        assert self.maximize is not None
        return 1 / self.maximize(score) if self.maximize.is_positive else -self.maximize(score)

    @cached_property
    def reads(self) -> frozenset[str]:
        return frozenset().union(*(each.reads for each in self.measures))

    @property
    def reads_echo(self) -> bool:
        return not self.reads.isdisjoint(OF_ECHO)

    @property
    def reads_antennas(self) -> bool:
        """Then directions matter in which there is neither a user nor a target."""
        return not self.reads.isdisjoint(OF_ANTENNAS)

    @property
    def senses(self) -> bool:
        """Whether a probe can serve it."""
        return self.reads_echo or self.reads_antennas

    @property
    def needs_scale(self) -> bool:
        """Whether it has a measure that neither has a logarithm, nor is one."""
        assert self.objective is not None
        has_log = [each.is_positive or each.measure.log_unit for each in self.subject_to]
        return not all([*has_log, self.objective.is_positive])

    @property
    def minimises_bound(self) -> bool:
        """Whether the cost is known to be the CRB's objective, which the proved bounds are bounds on.

        A function that merely computes the same is solved as any other, without those.
        """
        return self.minimize is not None and self.minimize.figure == "objective"
