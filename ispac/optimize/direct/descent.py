"""Batched L-BFGS. Each draw has its own step, memory and stop."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from ispac.batch import Batch, identity, indices, select
from ispac.optimize.problem import Problem

MEMORY = 12
WINDOW = 10  # evaluations over which a row's gain is judged
OPTIMISM = 4.0
LOOSE = 1e-3  # under a tolerance above this, one small promise ends a descent; else it takes three in a row
HOPELESS = 50  # windows that it would take, at the present pace, to meet the constraints
# Radians that one step may move a phase. Less where the digital part is solved for, which a long step makes dear.
LARGEST_TURN, SOLVED_TURN = 1.5, 0.4

S = TypeVar("S", bound=Batch)


def packed(phases: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Phases and complex matrices (B, ...) as one real vector a draw."""
    return torch.cat([phases, *(torch.view_as_real(matrix.resolve_conj()).flatten(1) for matrix in matrices)], 1)


def unpacked(problem: Problem, variables: Tensor, shapes: Sequence[tuple[int, ...]]) -> tuple[Tensor, list[Tensor]]:
    phases, *parts = variables.split([problem.phase_count, *(2 * math.prod(shape) for shape in shapes)], 1)
    pairs = (part.reshape(len(part), *shape, 2) for part, shape in zip(parts, shapes, strict=True))
    return phases, [torch.complex(pair[..., 0], pair[..., 1]) for pair in pairs]


@dataclass(frozen=True)
class Point(Batch, Generic[S]):
    """Phases with a smoothed digital design behind them. Values change like the log of the CRB."""

    phase_count: int
    variables: Tensor  # (B, n): the phases, and then any digital variables that are not solved for
    value: Tensor  # (B,)
    level: Tensor  # (B,) about the log of the scaled objective, by which different starts compare
    gradient: Tensor  # (B, n)
    curvature: Tensor  # (B, n) positive stand-in for the Hessian's diagonal
    feasible: Tensor  # (B,)
    state: S  # what the link needs to evaluate nearby points on the same scale
    blur: Tensor  # (B,) about how much of the objective the smoothing costs; infinite if that is unknown
    excess: Tensor  # (B,) the part of the value that pays for unmet constraints
    conditioning: (
        Tensor  # (B,) about the most that can be gained, over what a step promises; infinite if that is unknown
    )
    stiff: Tensor | None = None  # (B, N_RF, 2, M) orthogonal to each other; see ``stiffened``

    @classmethod
    def of(
        cls,
        problem: Problem,
        variables: Tensor,
        value: Tensor,
        pull: Tensor,
        feasible: Tensor,
        state: S,
        digital: Sequence[tuple[Tensor, Tensor]] = (),
        blur: Tensor | None = None,
        level: Tensor | None = None,
        excess: Tensor | None = None,
        conditioning: Tensor | None = None,
    ) -> "Point[S]":
        """``pull`` is −∂value/∂E*. ``digital`` has ∂value/∂Z* and ∂²value/∂Z∂Z* for each complex variable Z.

        A phase in a field of strength p has curvature p at its optimum, which makes the preconditioner.
        """
        gradient, strength = problem.analog.slopes(problem.rows, variables[:, : problem.phase_count], pull)
        curvature = strength + 0.1 * strength.mean(-1, keepdim=True) + 1e-300
        if problem.held is not None:
            gradient = gradient.masked_fill(problem.held, 0)
        if digital:
            gradient = packed(gradient, [2 * slope for slope, _ in digital])
            bends = [(2 * bend[..., None]).expand(*slope.shape, 2).flatten(1) for slope, bend in digital]
            curvature = torch.cat([curvature, *bends], 1)
        value = torch.where(value.isfinite(), value, math.inf)
        return cls(
            problem.phase_count,
            variables,
            value,
            value if level is None else level,
            gradient,
            curvature,
            feasible,
            state,
            torch.full_like(value, math.inf) if blur is None else blur,
            torch.zeros_like(value) if excess is None else excess,
            torch.full_like(value, math.inf) if conditioning is None else conditioning,
        )

    @property
    def phases(self) -> Tensor:
        return self.variables[:, : self.phase_count]

    def stiffened(self, slopes: Tensor) -> "Point[S]":
        """With ‖slopes·step‖² of each sub-array added to the curvature, for ``slopes`` (B, N_RF, 2, M).

        By Woodbury's identity its inverse is then 1/curvature − stiffᵀ·stiff.
        """
        eased = slopes / self.curvature.view(len(slopes), -1, 1, slopes.shape[-1])
        factor = torch.linalg.cholesky_ex(eased @ slopes.mT + identity(slopes.mT)).L
        return replace(self, stiff=torch.linalg.solve_triangular(factor, eased, upper=False))

    def preconditioned(self, vectors: Tensor) -> Tensor:
        """The inverse curvature times ``vectors`` (B, n)."""
        if self.stiff is None:
            return vectors / self.curvature
        along = (self.stiff * vectors.view(len(vectors), -1, 1, self.stiff.shape[-1])).sum(-1, keepdim=True)
        return vectors / self.curvature - (along * self.stiff).sum(2).flatten(1)


Move = Callable[[Problem, Point[Any], Tensor], Point[Any]]
Watch = Callable[[Tensor, Tensor], None]  # told the draws' index and phases after each evaluation


@dataclass(frozen=True)
class _Memory(Batch):
    """The last steps, and the gradient's changes over them, in a ring that is written in place."""

    steps: Tensor  # (B, MEMORY, n)
    changes: Tensor
    order: Tensor  # (B, MEMORY) the slots, oldest first
    products: Tensor  # (B, MEMORY, MEMORY) step i · change j for i ≤ j, in that order
    newest: Tensor  # (B, n) the last change

    @classmethod
    def empty(cls, like: Tensor) -> "_Memory":
        steps, changes = like.new_zeros(2, len(like), MEMORY, like.shape[1])
        order = torch.arange(MEMORY, device=like.device).repeat(len(like), 1)
        return cls(steps, changes, order, like.new_zeros(len(like), MEMORY, MEMORY), torch.zeros_like(like))

    def learn(self, wanted: Tensor, step: Tensor, change: Tensor) -> "_Memory":
        rows = indices(wanted)
        oldest = rows, self.order[rows, 0]
        self.steps[oldest], self.changes[oldest] = step[rows], change[rows]
        order, products = self.order.roll(-1, 1), torch.nn.functional.pad(self.products[:, 1:, 1:], (0, 1, 0, 1))
        products[..., -1] = (change[:, None] @ self.steps.mT)[:, 0].gather(1, order)
        kept = (
            select(wanted, order, self.order),
            select(wanted, products, self.products),
            select(wanted, change, self.newest),
        )
        return _Memory(self.steps, self.changes, *kept)

    def direction(self, point: Point[Any]) -> Tensor:
        """The two-loop recursion, as two triangular solves."""
        order, own = self.order[:, None], self.products.diagonal(dim1=1, dim2=2)
        triangle = self.products + torch.diag_embed((own == 0).to(own.dtype))
        newest = (self.newest * point.preconditioned(self.newest)).sum(-1)
        scale = torch.where(newest > 0, own[:, -1] / newest, 1.0)[:, None]
        gradient = point.gradient[:, None]
        first = torch.linalg.solve_triangular(
            triangle.mT, (gradient @ self.steps.mT).gather(2, order), upper=False, left=False
        )
        inner = torch.baddbmm(gradient, first.scatter(2, order, first), self.changes, alpha=-1)
        inner = (scale * point.preconditioned(inner[:, 0]))[:, None]
        rest = own[:, None] * first - (inner @ self.changes.mT).gather(2, order)
        second = torch.linalg.solve_triangular(triangle, rest, upper=True, left=False)
        return -torch.baddbmm(inner, second.scatter(2, order, second), self.steps)[:, 0]


@dataclass(frozen=True)
class _Walk(Batch):
    row: Tensor
    point: Point[Any]
    memory: _Memory
    length: Tensor  # share of the quasi-Newton step to try
    stalls: Tensor  # steps in a row that promised less than the tolerance
    left: Tensor  # evaluations that remain
    past: Tensor  # (B, WINDOW) the values before the last evaluations, oldest first


def _advance(walk: _Walk, trial: Point[Any]) -> _Walk:
    """Accept ``trial`` where it is lower enough, and shorten the step elsewhere."""
    step, change = trial.variables - walk.point.variables, trial.gradient - walk.point.gradient
    slope, rise = (step * walk.point.gradient).sum(-1), trial.value - walk.point.value
    accept = rise <= 1e-4 * slope
    learn = accept & ((step * change).sum(-1) > -1e-3 * slope)
    shorter = (slope / (2 * (slope - rise))).nan_to_num(0.0).clamp(0.1, 0.5) * walk.length
    # Where the slope hardly eased, the model is too timid and learns nothing from the step.
    longer = torch.where(learn, 1.0, 2 * walk.length)
    return _Walk(
        walk.row,
        trial if accept.all() else trial.where(accept, walk.point),
        walk.memory.learn(learn, step, change),
        torch.where(accept, longer, shorter),
        walk.stalls,
        walk.left - 1,
        torch.cat([walk.past[:, 1:], walk.point.value[:, None]], 1),
    )


def best_rivals(index: Tensor, point: Point[Any]) -> Tensor:
    """For each row, the lowest feasible level among the rows of its draw."""
    levels, groups = torch.where(point.feasible, point.level, math.inf), index.unique(return_inverse=True)[1]
    return torch.full_like(levels, math.inf).scatter_reduce(0, groups, levels, "amin")[groups]


def descend(
    move: Move,
    problem: Problem,
    start: Point[Any],
    tolerance: float,
    budget: Tensor,
    until_feasible: bool = False,
    watch: Watch | None = None,
    rivals: Tensor | None = None,
    gap: float = 0.0,
) -> tuple[Point[Any], Tensor]:
    """The lowest point reached from ``start``, and what is left of each row's ``budget`` of evaluations.

    A row stops when its steps promise less than ``tolerance``, or when it is known to be within ``gap`` of its optimum.

    With ``rivals``, the levels (B,) to beat, rows of one draw also race each other. A row gives up once its
    recent gain, kept up for OPTIMISM times as long, would not take it past the best.
    """
    row = torch.arange(len(start), device=start.value.device)
    past = start.value.new_full((len(start), WINDOW), math.inf)
    walk = _Walk(
        row, start, _Memory.empty(start.variables), torch.ones_like(start.value), torch.zeros_like(row), budget, past
    )
    patience, turn = 1 if tolerance > LOOSE else 3, SOLVED_TURN if problem.is_point else LARGEST_TURN
    best, groups = start, problem.index.unique(return_inverse=True)[1]
    leaders = None if rivals is None else torch.full_like(rivals, math.inf).scatter_reduce(0, groups, rivals, "amin")
    while len(walk):
        point, direction = walk.point, walk.memory.direction(walk.point)
        reach = turn / direction.abs().amax(-1).clamp(min=1e-300)
        promise, gain = -(direction * point.gradient).sum(-1), walk.past[:, 0] - point.value
        stalls = torch.where(promise > tolerance, 0, walk.stalls + 1)
        going = (stalls < patience) & (promise * walk.length > 1e-3 * tolerance) & (walk.left > 0) & (gain > tolerance)
        going &= ~(point.excess > HOPELESS * gain)
        if gap:
            plain = (point.gradient.square() / point.curvature).sum(-1)
            going &= ~(point.feasible & (point.conditioning * torch.maximum(promise, plain) < gap))
        if until_feasible:
            going &= ~point.feasible
        if leaders is not None:
            leaders.scatter_reduce_(0, groups[walk.row], torch.where(point.feasible, point.level, math.inf), "amin")
            going &= ~(point.level - OPTIMISM * gain > leaders[groups[walk.row]])
        walk = replace(walk, stalls=stalls, length=torch.minimum(walk.length, reach))
        if not going.all():
            done, kept = indices(~going), indices(going)
            best, budget = best.put(walk.row[done], point[done]), budget.index_put((walk.row[done],), walk.left[done])
            walk, problem, direction = walk[kept], problem[kept], direction[kept]
        if len(walk):
            variables = walk.point.variables + walk.length[:, None] * direction
            walk = _advance(walk, move(problem, walk.point, variables))
            if watch:
                watch(problem.index, walk.point.phases)
    return best, budget
