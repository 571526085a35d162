"""From continuous phases to few-bit ones: fix them on the grid in turns, and then search the grid."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ispac.batch import identity, indices
from ispac.numerics.barrier import Barrier
from ispac.optimize.direct.engines import engine_for
from ispac.optimize.direct.nulls import Nulls
from ispac.optimize.direct.point import Point
from ispac.optimize.direct.stages import PENALTIES, refine
from ispac.optimize.system import ReducedSystem
from ispac.physics.arrays import nearest_on_grid

MARGINS = (1.01, 1.04, 1.0, 1.1)  # on a grid of 4 bits; a coarser one needs more
OFFSETS = 32  # common phases that are tried for each RF chain, within one step of the grid
HELD_SHARES = (0.5, 0.8, 0.94)  # of the phases that are on the grid, turn by turn
TURN_ITERATIONS = 10
TURN_TOLERANCE = 1e-2
MOVES = ((0,), (1,), (0, 1), (0, 1, 2, 3))  # that are evaluated in each round, by the phases' ranks
PAIRS, LEAST_ELASTICITY = 400, 0.3  # of moves, that are tried in twos near a null
MOST_ROUNDS, LEAST_GAIN = 60, 5e-4


def _aligned(system: ReducedSystem, phases: Tensor, bits: int) -> Tensor:
    """Each chain's common phase is free, and is chosen to bring its phases nearest to the grid."""
    grouped = system.by_chain(phases)
    offsets = torch.arange(OFFSETS).to(phases) * 2 * math.pi / (2**bits * OFFSETS)
    errors = [(turned - nearest_on_grid(turned, bits)).square().sum(-1) for turned in (grouped + o for o in offsets)]
    grouped = grouped + offsets[torch.stack(errors).argmin(0)][..., None]
    return system.analog.flat(grouped)


def _fixed_in_turns(system: ReducedSystem, phases: Tensor, point: Point[Any], bits: int) -> Point[Any]:
    """The phases that rounding harms least are fixed first, and the others make up for them."""
    held = torch.zeros_like(point.phases, dtype=torch.bool) if system.held is None else system.held
    free = (~held).sum(1, keepdim=True)
    barrier = replace(point.barrier, weight=torch.full_like(system.unit, engine_for(system).smoothing(system)[0]))
    for share in HELD_SHARES:
        rounded = nearest_on_grid(phases, bits)
        harm = (point.curvature[:, : system.phase_count] * (phases - rounded).square()).masked_fill(held, -1)
        held = harm.argsort(1).argsort(1) < system.phase_count - free + (share * free).round()
        start = torch.where(held, rounded, phases)
        point = refine(
            replace(system, held=held), start, TURN_ITERATIONS, tolerance=TURN_TOLERANCE, near=point, barrier=barrier
        )[0]
        phases = point.phases
    return point


def _single_moves(system: ReducedSystem, point: Point[Any], step: float) -> Tensor:
    """(B, len(MOVES), phases): turns of the phases that a quadratic model likes best."""
    gradient, curvature = (part[:, : system.phase_count] for part in point.model())
    chosen = ((1 - math.cos(step)) * curvature - math.sin(step) * gradient.abs()).argsort(1)[:, :4]
    ranks = gradient.new_tensor([[rank in move for rank in range(chosen.shape[1])] for move in MOVES])
    turns = -step * gradient.gather(1, chosen).sign()[:, None] * ranks
    return turns.new_zeros(*turns.shape[:2], system.phase_count).scatter(2, chosen[:, None].expand_as(turns), turns)


def _joint_moves(system: ReducedSystem, point: Point[Any], nulls: Nulls, step: float) -> Tensor:
    """The same for up to four phases of one chain, whose changes deepen a null. The value goes as log‖z‖²."""
    gradient, curvature = (system.by_chain(part[:, : system.phase_count]) for part in point.model())
    own = torch.cat([(1 - math.cos(step)) * curvature + way * math.sin(step) * gradient for way in (1, -1)], -1)
    turns, changes = torch.cat([identity(gradient), -identity(gradient)]).expand(*own.shape, -1), nulls.changes(step).mT
    own, turns, changes = (torch.nn.functional.pad(x, (0, 0, 1, 0)) for x in (own[..., None], turns, changes))

    def best(count: int, costs: Tensor) -> list[Tensor]:
        """Among the pairs of the moves so far, which have these ``costs``."""
        apart = (turns.abs() @ turns.abs().mT == 0).triu()
        chosen = (
            costs.where(apart, math.inf).flatten(2).topk(min(count, apart[0, 0].numel() // 3), largest=False).indices
        )
        pair = (chosen // own.shape[2])[..., None], (chosen % own.shape[2])[..., None]
        return [each.take_along_dim(pair[0], 2) + each.take_along_dim(pair[1], 2) for each in (own, turns, changes)]

    own, turns, changes = best(PAIRS // math.isqrt(system.rf_chains), own + own.mT)
    powers, halves = nulls.passed.square().sum(2, keepdim=True), changes + nulls.passed.mT / 2
    total, weight = powers.sum(1, keepdim=True), nulls.elasticity.clamp(min=LEAST_ELASTICITY)[:, None, None, None]
    costs = own + own.mT + weight * ((total - powers + torch.cdist(halves, -halves) ** 2) / total).log()
    turns = best(math.ceil(len(MOVES) / system.rf_chains), costs)[1]
    apart = torch.diag_embed(turns.movedim(1, -1), dim1=1, dim2=3).flatten(0, 2)
    return step * system.analog.flat(apart).unflatten(0, (len(turns), -1))


def _searched(system: ReducedSystem, point: Point[Any], bits: int) -> Point[Any]:
    """Move a few phases by one step at a time. A model proposes the moves, and the value decides."""
    engine, step, rows = engine_for(system), 2 * math.pi / 2**bits, indices(point.value.isfinite())
    for _ in range(MOST_ROUNDS):
        if not len(rows):
            break
        part, here = system[rows], point[rows]
        turns = _single_moves(part, here, step)
        turns = turns if here.nulls is None else torch.cat([turns, _joint_moves(part, here, here.nulls, step)], 1)
        each = torch.arange(turns.shape[:2].numel(), device=rows.device) // turns.shape[1]
        turned = torch.nn.functional.pad(turns.flatten(0, 1), (0, here.variables.shape[1] - system.phase_count))
        trials = engine.move(part[each], here[each], here.variables[each] + turned)
        best = trials[trials.value.view(len(rows), -1).argmin(1) + turns.shape[1] * each[:: turns.shape[1]]]
        gain = here.value - best.value
        point, rows = point.put(rows[gain > 0], best[indices(gain > 0)]), rows[gain > LEAST_GAIN]
    return point


def quantise(system: ReducedSystem, free: Point[Any], bits: int, attempts: Tensor) -> Point[Any]:
    """A point on the grid. Until its last phases are fixed the SINR targets have a margin, by each row's attempt."""
    margins = system.unit.new_tensor(MARGINS)[attempts % len(MARGINS), None] ** (2.0 ** (4 - bits))
    careful = replace(system, min_sinr=margins * system.min_sinr)
    point = _fixed_in_turns(careful, _aligned(system, free.phases, bits), free, bits)
    engine, system = engine_for(system), replace(system, held=None)
    barrier = Barrier(
        torch.full_like(system.unit, engine.smoothing(system)[0]), point.barrier.penalty.clamp(min=PENALTIES[1])
    )
    point = _searched(system, engine.settle(system, nearest_on_grid(point.phases, bits), barrier, point), bits)
    if point.variables.shape[1] == system.phase_count:
        return point
    return refine(system.holding(), point.phases, near=point, barrier=barrier)[0]
