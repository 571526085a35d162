"""Batched L-BFGS. Each draw has its own step, memory, barrier and stop."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import torch
from torch import Tensor

from ispac.batch import Batch, indices
from ispac.numerics.lbfgs import InverseHessian
from ispac.optimize.direct.point import Point
from ispac.optimize.system import ReducedSystem

OPTIMISM = 4.0  # windows, at least, that a row gets to catch up with its rivals at its present pace
HOPELESS = 50  # windows that it would take, at the present pace, to meet the constraints
LOOSE = 1e-3  # under a least promise above this, one small one ends a descent; else it takes three in a row
PASSING = 0.003  # of its duality_gap, the least that a step must promise under a barrier that is not the last

Watch = Callable[[ReducedSystem, Tensor, Point[Any] | None], None]  # told the phases, and the point of each evaluation


class Moves(Protocol):
    TURN: float  # radians that one step may move a phase
    WINDOW: int  # evaluations over which a row's gain is judged

    def move(self, system: ReducedSystem, point: Point[Any], variables: Tensor) -> Point[Any]: ...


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
class _Walk(Batch):
    row: Tensor
    point: Point[Any]
    memory: InverseHessian
    length: Tensor  # share of the quasi-Newton step to try
    stalls: Tensor  # steps in a row that promised too little
    budget: Tensor
    past: Tensor  # (B, WINDOW) a ring of the last values


def _advanced(engine: Moves, system: ReducedSystem, walk: _Walk, step: Tensor, count: int) -> _Walk:
    """Accept the ``step`` where it is lower enough, and shorten the next elsewhere."""
    point, walk.past[:, count % engine.WINDOW] = walk.point, walk.point.value
    trial = engine.move(system, point, point.after(system, step))
    before, (gradient, curvature) = point.model()[0], trial.model()
    change, slope, rise = gradient - before, (step * before).sum(-1), trial.value - point.value
    accept = rise <= 1e-4 * slope
    learn = accept & ((step * change).sum(-1) > -1e-3 * slope)
    walk.memory.update(count, step, change, curvature, learn)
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
    system: ReducedSystem,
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
    past, memory = ones.new_full((len(start), engine.WINDOW), math.inf), InverseHessian.empty(start.model()[0])
    walk, count = _Walk(row, start, memory, ones, 0 * row, budget, past), 0
    best, groups, patience = start, system.index.unique(return_inverse=True)[1], 1 if stop.least > LOOSE else 3
    leaders = ones if rivals is None else (math.inf * ones).scatter_reduce(0, groups, rivals.level, "amin")
    while len(walk.row):
        point, (gradient, curvature) = walk.point, walk.point.model()
        direction = walk.memory.direction(gradient, curvature)
        blurred = (point.duality_gap > stop.gap) & (point.barrier.weight > stop.weights[-1]) & point.feasible
        least = (PASSING * point.duality_gap * blurred).clamp(min=stop.least)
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
            beaten = point.level - point.duality_gap - windows * gain > leaders[own]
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
                walk, system, step = walk[kept], system[kept], step[kept]
        if len(walk.row):
            walk, count = _advanced(engine, system, walk, step, count), count + 1
            if watch:
                watch(system, walk.point.phases, walk.point)
    return best, budget
