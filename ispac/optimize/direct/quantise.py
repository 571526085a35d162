"""From continuous phases to few-bit ones: fix them on the grid in turns, and then search the grid."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ispac.batch import indices
from ispac.optimize.direct.descent import Point
from ispac.optimize.direct.links import steps_for
from ispac.optimize.direct.penalties import Barrier
from ispac.optimize.direct.stages import PENALTIES, refine
from ispac.optimize.problem import Problem
from ispac.physics.arrays import nearest_on_grid

OFFSETS = 32  # common phases that are tried for each RF chain, within one step of the grid
HELD_SHARES = (0.4, 0.65, 0.8, 0.9, 0.96)  # of the phases that are on the grid, turn by turn
TURN_ITERATIONS = 30
TURN_TOLERANCE = 3e-3
SHORTLIST = 6  # moves on the grid that are evaluated in each round
MOST_ROUNDS = 60


def _aligned(problem: Problem, phases: Tensor, bits: int) -> Tensor:
    """Each chain's common phase is free, and is chosen to bring its phases nearest to the grid."""
    grouped = problem.by_chain(phases)
    offsets = torch.arange(OFFSETS).to(phases) * 2 * math.pi / (2**bits * OFFSETS)
    errors = [(turned - nearest_on_grid(turned, bits)).square().sum(-1) for turned in (grouped + o for o in offsets)]
    grouped = grouped + offsets[torch.stack(errors).argmin(0)][..., None]
    return (grouped if problem.has_subarrays else grouped.mT).flatten(1)


def _fixed_in_turns(problem: Problem, phases: Tensor, bits: int) -> Point[Any]:
    """The phases that rounding harms least are fixed first, and the others make up for them."""
    steps, held = steps_for(problem), torch.zeros_like(phases, dtype=torch.bool)
    point = steps.settle(problem, phases, Barrier.of(steps.smoothing(problem)[0], PENALTIES[0], problem.unit))
    for share in HELD_SHARES:
        rounded = nearest_on_grid(point.phases, bits)
        harm = (point.curvature[:, : problem.phase_count] * (point.phases - rounded).square()).masked_fill(held, -1)
        held = held.scatter(1, harm.argsort(1)[:, : round(share * problem.phase_count)], True)
        start = torch.where(held, rounded, point.phases)
        point = refine(replace(problem, held=held), start, TURN_ITERATIONS, tolerance=TURN_TOLERANCE, near=point)[0]
    return point


def _searched(problem: Problem, phases: Tensor, near: Point[Any], bits: int) -> Point[Any]:
    """Move one phase by one step at a time. A quadratic model proposes the moves, and the value decides."""
    steps, count, step = steps_for(problem), problem.phase_count, 2 * math.pi / 2**bits
    point = steps.settle(problem, phases, Barrier.of(steps.smoothing(problem)[0], PENALTIES[1], problem.unit), near)
    rows, width = indices(point.value.isfinite()), min(SHORTLIST, count)
    for _ in range(MOST_ROUNDS):
        if not len(rows):
            break
        gradient, curvature = point.gradient[rows, :count], point.curvature[rows, :count]
        chosen = ((1 - math.cos(step)) * curvature - math.sin(step) * gradient.abs()).argsort(1)[:, :width]
        tiled = point[rows.repeat_interleave(width)]
        turn = -step * gradient.gather(1, chosen).sign().view(-1, 1)
        trials = steps.move(
            problem[rows.repeat_interleave(width)], tiled, tiled.variables.scatter_add(1, chosen.reshape(-1, 1), turn)
        )
        best = trials[trials.value.view(-1, width).argmin(1) + width * torch.arange(len(rows), device=rows.device)]
        better = indices(best.value < point.value[rows] - 1e-6)
        point, rows = point.put(rows[better], best[better]), rows[better]
    return point


def quantise(problem: Problem, phases: Tensor, bits: int, margin: float) -> Tensor:
    """Phases on the grid. Until the last are fixed, the SINR targets are higher by the factor ``margin``."""
    point = _fixed_in_turns(replace(problem, min_sinr=margin * problem.min_sinr), _aligned(problem, phases, bits), bits)
    return nearest_on_grid(_searched(problem, nearest_on_grid(point.phases, bits), point, bits).phases, bits)
