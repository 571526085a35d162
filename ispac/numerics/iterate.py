"""What the descent needs of a batch of constrained problems, and what it knows at one point of each.

Each row of a batch is a problem of its own:

    minimise f(x)   subject to   g_i(x) ≤ 0.

The descent sees it as one smooth *merit function*, which is f plus a term for each constraint: a ``Barrier``, or the
penalty of ``Shifts``. It works in *rounds*, between which those terms are tightened. Its tests compare absolute
changes, so f should be a logarithm: then 0.001 is a change of 0.1%.
"""

import math
from dataclasses import dataclass
from typing import Protocol, Self, TypeVar

from torch import Tensor

from ispac.batch import Batch
from ispac.numerics.barrier import Barrier


@dataclass(frozen=True, kw_only=True)
class Iterate(Batch):
    """The merit function at one point. The last three fields are optional, and let a descent end sooner."""

    variables: Tensor  # x (B, n)
    value: Tensor  # (B,) of the merit function, infinite outside its domain
    gradient: Tensor  # (B, ·) in the coordinates of a step
    curvature: Tensor  # (B, ·) a positive estimate of the Hessian's diagonal, which is the preconditioner
    barrier: Barrier  # the weight of all smoothing in this round, and the penalty on unmet constraints
    feasible: Tensor  # (B,)
    objective: Tensor  # (B,) f, by which runs compare. Where x is infeasible it includes a penalty.
    duality_gap: Tensor  # (B,) about how far the barrier keeps f above its minimum
    can_tighten: Tensor  # (B,) whether another round may close that gap, or reach the constraints
    infeasibility: Tensor | None = None  # (B,) the part of the value that pays for unmet constraints
    condition: Tensor | None = None  # (B,) about the preconditioned Hessian's condition number
    objective_error: Tensor | None = None  # (B,) how far under the true f the ``objective`` may lie

    @property
    def attained(self) -> Tensor:
        """(B,): an f that some feasible point is sure to reach, or infinity."""
        upper = self.objective if self.objective_error is None else self.objective + self.objective_error
        return upper.where(self.feasible, math.inf)


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """The options of the descent that depend on the kind of merit function."""

    barrier_weights: tuple[float, ...]  # one for each round, the heaviest first
    far_weight: float = 0.0  # a heavier one for starts that are infeasible or far from a minimum, if that pays
    memory: int = 14  # steps that L-BFGS remembers. More save few evaluations, and make each one dearer.
    window: int  # evaluations over which progress is judged
    # A descent stops when a step gains less than this times the tolerance. Convergence is linear, so it is also the
    # share of the remaining distance that a step gains, which was measured on typical problems.
    stop_ratio: float
    loose_stop_ratio: float  # the same under a loose tolerance, when the curvature has not been learnt yet

    def lighter(self, barrier: Barrier) -> Barrier:
        """With the next of the weights, or still the last."""
        weights = barrier.weight.new_tensor(self.barrier_weights)
        following = (weights * (weights < barrier.weight[:, None])).amax(1)
        return barrier.changed(weight=following.where(following > 0, barrier.weight))


IterateT = TypeVar("IterateT", bound=Iterate)


class Merit(Protocol[IterateT]):
    """A merit function for each row. Indexing selects rows."""

    @property
    def tuning(self) -> Tuning: ...

    def __getitem__(self, rows: Tensor) -> Self: ...

    def after(self, iterate: IterateT, step: Tensor) -> IterateT:
        """The iterate at the end of a ``step``, under the same barrier."""

    def under(self, iterate: IterateT, barrier: Barrier) -> IterateT:
        """The same point under another ``barrier``."""

    def tightened(self, iterate: IterateT) -> IterateT:
        """With the constraints' terms of the next round. Its value and its gradient are then out of date."""

    def longest_step(self, direction: Tensor) -> Tensor:
        """(B,): the largest multiple of the ``direction`` that is worth a try."""
