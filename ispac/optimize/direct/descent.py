"""Batched L-BFGS over the analog phases. Each draw has its own step, memory and stop."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ispac.batch import Batch, indices, select
from ispac.optimize.problem import Problem, spread
from ispac.physics.arrays import phasor

MEMORY = 12
LARGEST_TURN = 1.5  # radians that one step may move a phase


@dataclass(frozen=True)
class Point(Batch):
    """Phases with the best smoothed digital design behind them. Values change like the log of the CRB."""

    phases: Tensor  # (B, N_a)
    value: Tensor  # (B,)
    gradient: Tensor  # (B, N_a)
    curvature: Tensor  # (B, N_a) positive stand-in for the Hessian's diagonal
    feasible: Tensor  # (B,)
    state: Tensor  # (B, ·) what the link needs to evaluate nearby phases on the same scale

    @classmethod
    def of(
        cls, problem: Problem, phases: Tensor, value: Tensor, pull: Tensor, feasible: Tensor, state: Tensor
    ) -> "Point":
        """``pull`` is minus the derivative of ``value`` by E*.

        A phase in a field of strength p has curvature p at its optimum, which makes the preconditioner.
        """
        field = 2 * spread(problem.rows, pull) * phasor(-phases)
        strength = field.abs()
        curvature = strength + 0.1 * strength.mean(-1, keepdim=True) + 1e-300
        return cls(phases, value, -field.imag, curvature, feasible, state)


Move = Callable[[Problem, Point, Tensor], Point]
Watch = Callable[[Tensor, Tensor], None]  # told the draws' index and phases after each evaluation


@dataclass(frozen=True)
class _Walk(Batch):
    row: Tensor
    point: Point
    steps: Tensor  # (B, MEMORY, N_a), oldest first, zero while unused
    changes: Tensor  # the gradient's changes over those steps
    length: Tensor  # share of the quasi-Newton step to try
    stalls: Tensor  # steps in a row that promised less than the tolerance
    left: Tensor  # evaluations that remain


def _direction(walk: _Walk) -> Tensor:
    """The two-loop recursion, as two triangular solves."""
    steps, changes, point = walk.steps, walk.changes, walk.point
    products = steps @ changes.mT
    own = products.diagonal(dim1=1, dim2=2)
    triangle = products.triu() + torch.diag_embed((own == 0).to(own.dtype))
    newest = (changes[:, -1].square() / point.curvature).sum(-1)
    scale = torch.where(newest > 0, own[:, -1] / newest, 1.0)[:, None] / point.curvature
    gradient = point.gradient[..., None]
    first = torch.linalg.solve_triangular(triangle, steps @ gradient, upper=True)
    inner = scale[..., None] * (gradient - changes.mT @ first)
    second = torch.linalg.solve_triangular(triangle.mT, own[..., None] * first - changes @ inner, upper=False)
    return -(inner + steps.mT @ second)[..., 0]


def _advance(walk: _Walk, trial: Point) -> _Walk:
    """Accept ``trial`` where it is lower enough, and shorten the step elsewhere."""
    step, change = trial.phases - walk.point.phases, trial.gradient - walk.point.gradient
    slope, rise = (step * walk.point.gradient).sum(-1), trial.value - walk.point.value
    accept = rise <= 1e-4 * slope
    bend = (step * change).sum(-1)
    learn = accept & (bend > -1e-3 * slope)

    def remember(past: Tensor, new: Tensor) -> Tensor:
        return select(learn, torch.cat([past[:, 1:], new[:, None]], 1), past)

    shorter = (slope / (2 * (slope - rise))).nan_to_num(0.0).clamp(0.1, 0.5) * walk.length
    # Where the slope hardly eased, the model is too timid and learns nothing from the step.
    longer = torch.where(learn, 1.0, 2 * walk.length)
    return replace(
        walk,
        point=trial.where(accept, walk.point),
        steps=remember(walk.steps, step),
        changes=remember(walk.changes, change),
        length=torch.where(accept, longer, shorter),
        left=walk.left - 1,
    )


def descend(
    move: Move,
    problem: Problem,
    start: Point,
    tolerance: float,
    budget: Tensor,
    until_feasible: bool = False,
    watch: Watch | None = None,
) -> tuple[Point, Tensor]:
    """The lowest point reached from ``start``, and what is left of each draw's ``budget`` of evaluations."""
    empty = start.phases.new_zeros(len(start), MEMORY, start.phases.shape[1])
    row = torch.arange(len(start), device=empty.device)
    walk = _Walk(row, start, empty, empty, torch.ones_like(start.value), torch.zeros_like(row), budget)
    best = start
    while len(walk):
        direction = _direction(walk)
        reach = LARGEST_TURN / direction.abs().amax(-1).clamp(min=1e-300)
        promise = -(direction * walk.point.gradient).sum(-1)
        stalls = torch.where(promise > tolerance, 0, walk.stalls + 1)
        going = (stalls < 3) & (promise * walk.length > 1e-3 * tolerance) & (walk.left > 0)
        if until_feasible:
            going &= ~walk.point.feasible
        walk = replace(walk, stalls=stalls, length=torch.minimum(walk.length, reach))
        if not going.all():
            done, kept = walk[indices(~going)], indices(going)
            best, budget = best.put(done.row, done.point), budget.index_put((done.row,), done.left)
            walk, problem, direction = walk[kept], problem[kept], direction[kept]
        if len(walk):
            phases = walk.point.phases + walk.length[:, None] * direction
            walk = _advance(walk, move(problem, walk.point, phases))
            if watch:
                watch(problem.index, walk.point.phases)
    return best, budget
