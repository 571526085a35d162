"""Batched L-BFGS. Each draw has its own step, memory, barrier and stop."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import torch
from torch import Tensor

from ispac.batch import Batch, indices
from ispac.optimize.direct.point import Point
from ispac.optimize.problem import Problem

MEMORY = 14
OPTIMISM = 4.0  # windows, at least, that a row gets to catch up with its rivals at its present pace
HOPELESS = 50  # windows that it would take, at the present pace, to meet the constraints
LOOSE = 1e-3  # under a least promise above this, one small one ends a descent; else it takes three in a row
PASSING = 0.003  # of its blur, the least that a step must promise under a barrier that is not the last

Watch = Callable[[Problem, Tensor, Point[Any] | None], None]  # told the phases, and the point of each evaluation


class Moves(Protocol):
    TURN: float  # radians that one step may move a phase
    WINDOW: int  # evaluations over which a row's gain is judged

    def move(self, problem: Problem, point: Point[Any], variables: Tensor) -> Point[Any]: ...


@dataclass(frozen=True)
class Stop:
    least: float  # that a step must promise, and gain on average
    gap: float = 0.0  # to the optimum, within which a row stops if it is known to be, and its barrier is light enough
    weights: tuple[float, ...] = (math.inf,)  # that the barrier may step down to, the heaviest first
    when_feasible: bool = False


@dataclass(frozen=True)
class Rivals(Batch):
    """A row gives up once its pace cannot take it to the ``level`` within the ``effort`` that reached that.

    Descents that take long cross plateaus, on which a few windows say nothing of where they end.
    """

    level: Tensor  # (B,)
    effort: Tensor  # (B,) evaluations


@dataclass(frozen=True)
class _Memory(Batch):
    """The last steps and the gradient's changes over them, in a ring that is written in place."""

    steps: Tensor  # (B, MEMORY, n)
    changes: Tensor
    own: Tensor  # (B, 1, MEMORY) each step times its change
    inverse: Tensor  # (B, MEMORY, MEMORY) of the triangle of older steps times newer changes
    scale: Tensor  # (B, 1) of the preconditioner

    @classmethod
    def empty(cls, like: Tensor) -> "_Memory":
        steps, changes = like.new_zeros(2, len(like), MEMORY, like.shape[1])
        own, inverse = (like.new_zeros(len(like), rows, MEMORY) for rows in (1, MEMORY))
        return cls(steps, changes, own, inverse, like.new_ones(len(like), 1))

    def learn(self, slot: int, wanted: Tensor, step: Tensor, change: Tensor, curvature: Tensor) -> None:
        """Rows that are not ``wanted`` (B, 1) leave the slot empty."""
        step, change = step.where(wanted, 0), change.where(wanted, 0)
        self.steps[:, slot], self.changes[:, slot], self.inverse[:, slot], self.inverse[..., slot] = step, change, 0, 0
        products = torch.bmm(change[:, None], self.steps.mT)
        own, column = products[..., slot], torch.bmm(products, self.inverse.mT)[:, 0]
        column[:, slot], self.own[..., slot] = -1, own
        self.inverse[..., slot] = (column / -own).where(wanted, 0)
        self.scale.copy_((own / (change * change / curvature).sum(-1, keepdim=True)).where(wanted, self.scale))

    def direction(self, gradient: Tensor, curvature: Tensor) -> Tensor:
        """The two-loop recursion, in its compact form."""
        first = torch.bmm(torch.bmm(gradient[:, None], self.steps.mT), self.inverse.mT)
        inner = torch.baddbmm(gradient[:, None], first, self.changes, alpha=-1) * (self.scale / curvature)[:, None]
        second = torch.bmm(torch.baddbmm(self.own * first, inner, self.changes.mT, alpha=-1), self.inverse)
        return torch.baddbmm(inner, second, self.steps, beta=-1, alpha=-1)[:, 0]


@dataclass(frozen=True)
class _Walk(Batch):
    row: Tensor
    point: Point[Any]
    memory: _Memory
    length: Tensor  # share of the quasi-Newton step to try
    stalls: Tensor  # steps in a row that promised too little
    budget: Tensor
    past: Tensor  # (B, WINDOW) a ring of the last values


def _advanced(engine: Moves, problem: Problem, walk: _Walk, step: Tensor, count: int) -> _Walk:
    """Accept the ``step`` where it is lower enough, and shorten the next elsewhere."""
    point, walk.past[:, count % engine.WINDOW] = walk.point, walk.point.value
    trial = engine.move(problem, point, point.after(problem, step))
    before, (gradient, curvature) = point.model()[0], trial.model()
    change, slope, rise = gradient - before, (step * before).sum(-1), trial.value - point.value
    accept = rise <= 1e-4 * slope
    learn = accept & ((step * change).sum(-1) > -1e-3 * slope)
    walk.memory.learn(count % MEMORY, learn[:, None], step, change, curvature)
    # Where the slope hardly eased, the model is too timid and learns nothing from the step.
    length = (2 * walk.length).masked_fill(learn, 1)
    if not accept.all():
        shorter = (slope / (2 * (slope - rise))).nan_to_num(0.0).clamp(0.1, 0.5) * walk.length
        trial, length = trial.where(accept, point), length.where(accept, shorter)
    return walk.changed(point=trial, length=length)


def _lightened(walk: _Walk, rows: Tensor, weights: Tensor) -> _Walk:
    """``rows``, a mask, go on under a lighter barrier. They stay in place for one evaluation, which they accept."""
    point, weight = walk.point, walk.point.barrier.weight
    barrier = replace(point.barrier, weight=(weights * (weights < weight[:, None])).amax(1).where(rows, weight))
    walk.past[rows] = math.inf
    return walk.changed(
        point=point.changed(barrier=barrier, value=point.value.masked_fill(rows, math.inf)),
        length=walk.length.masked_fill(rows, 0.5),
        stalls=walk.stalls.masked_fill(rows, 0),
    )


def descend(
    engine: Moves,
    problem: Problem,
    start: Point[Any],
    stop: Stop,
    budget: Tensor,
    watch: Watch | None = None,
    rivals: Rivals | None = None,
) -> tuple[Point[Any], Tensor]:
    """The lowest point reached from ``start``, and what is left of each row's ``budget`` of evaluations.

    With ``rivals``, rows of one draw also race each other.
    """
    row, ones = torch.arange(len(start), device=start.value.device), torch.ones_like(start.value)
    past, memory = ones.new_full((len(start), engine.WINDOW), math.inf), _Memory.empty(start.model()[0])
    walk, count = _Walk(row, start, memory, ones, 0 * row, budget, past), 0
    best, groups, patience = start, problem.index.unique(return_inverse=True)[1], 1 if stop.least > LOOSE else 3
    leaders = ones if rivals is None else (math.inf * ones).scatter_reduce(0, groups, rivals.level, "amin")
    while len(walk.row):
        point, (gradient, curvature) = walk.point, walk.point.model()
        direction = walk.memory.direction(gradient, curvature)
        blurred = (point.blur > stop.gap) & (point.barrier.weight > stop.weights[-1]) & point.feasible
        least = (PASSING * point.blur * blurred).clamp(min=stop.least)
        promise, gain = (direction * gradient).sum(-1) / -least, walk.past[:, count % engine.WINDOW] - point.value
        stalls, reach = (walk.stalls + 1).masked_fill(promise > 1, 0), engine.TURN / direction.abs().amax(-1)
        going = (stalls < patience) & (promise * walk.length > 1e-3) & (gain > engine.WINDOW * least)
        allowed = walk.budget > count
        if point.excess is not None:
            allowed &= ~(point.excess > HOPELESS * gain)
        if point.conditioning is not None:
            plain = (gradient.square() / curvature).sum(-1)
            going &= ~(point.feasible & (point.conditioning * torch.maximum(promise * least, plain) < stop.gap))
        if stop.when_feasible:
            allowed &= ~point.feasible
        if rivals is not None:
            leaders.scatter_reduce_(0, own := groups[walk.row], point.assured, "amin")
            windows = ((rivals.effort[walk.row] - count) / engine.WINDOW).clamp(min=OPTIMISM)
            beaten = point.level - point.blur - windows * gain > leaders[own]
            allowed &= ~(beaten & (point.feasible | (count >= 2 * engine.WINDOW)))
        walk = walk.changed(stalls=stalls, length=torch.minimum(walk.length, reach))
        step = walk.length[:, None] * direction
        if not (going & allowed).all():
            if (blurred := blurred & allowed & ~going).any():
                walk, step = (
                    _lightened(walk, blurred, ones.new_tensor(stop.weights)),
                    step.masked_fill(blurred[:, None], 0),
                )
            if len(done := indices(~(going := going & allowed | blurred))):
                kept, ended = indices(going), walk.row[done]
                best, budget = best.put(ended, point[done]), budget.index_put((ended,), walk.budget[done] - count)
                walk, problem, step = walk[kept], problem[kept], step[kept]
        if len(walk.row):
            walk, count = _advanced(engine, problem, walk, step, count), count + 1
            if watch:
                watch(problem, walk.point.phases, walk.point)
    return best, budget
