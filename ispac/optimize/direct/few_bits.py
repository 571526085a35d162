"""From continuous phases to few-bit ones, in three steps.

1. Each chain's phases turn together until they are nearest to the grid, which costs nothing.
2. They are fixed on the grid in turns, and a short descent lets the others make up for it.
3. A local search moves a few phases by one step of the grid at a time.

Steps 2 and 3 rank their choices by a model. Turning one phase by δ changes the value by about

    gradient·sin δ + curvature·(1 − cos δ).
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ispac.batch import identity, indices
from ispac.numerics.constrained import PENALTIES, minimise
from ispac.optimize.direct.run import first_iterate
from ispac.optimize.merit import DesignIterate, DesignMerit
from ispac.optimize.nulls import Nulls
from ispac.optimize.system import ReducedSystem
from ispac.physics.arrays import nearest_on_grid

# Factors on the SINR targets until the last phases are fixed, on a grid of 4 bits. Successive starts take them in turn.
MARGINS = (1.01, 1.04, 1.0, 1.1)
OFFSETS = 32  # common phases that are tried for each RF chain, within one step of the grid
HELD_SHARES = (0.5, 0.8, 0.94)  # of the phases that are on the grid, turn by turn
TURN_EVALUATIONS, TURN_TOLERANCE = 10, 1e-2  # the next rounding undoes anything finer
MOVES = ((0,), (1,), (0, 1), (0, 1, 2, 3))  # that are evaluated in each round, by the phases' ranks under the model
PAIRS = 400  # moves of two phases near a null, that are combined into moves of four
LEAST_ELASTICITY = 0.3  # that such a null is given, since an infeasible iterate understates it
MOST_ROUNDS, LEAST_GAIN = 60, 5e-4


def _aligned(system: ReducedSystem, phases: Tensor, bits: int) -> Tensor:
    by_chain = system.by_chain(phases)
    offsets = torch.arange(OFFSETS).to(phases) * 2 * math.pi / (2**bits * OFFSETS)
    errors = [(by_chain + each - nearest_on_grid(by_chain + each, bits)).square().sum(-1) for each in offsets]
    return system.front_end.flat(by_chain + offsets[torch.stack(errors).argmin(0)][..., None])


def _fixed_in_turns(merit: DesignMerit, phases: Tensor, iterate: DesignIterate, bits: int) -> DesignIterate:
    """The phases whose rounding raises the value least are fixed first."""
    count = iterate.phase_count
    held = torch.zeros_like(phases, dtype=torch.bool) if merit.held is None else merit.held
    free = (~held).sum(1, keepdim=True)
    barrier = replace(merit.first_barrier(), penalty=iterate.barrier.penalty)
    for share in HELD_SHARES:
        rounded = nearest_on_grid(phases, bits)
        rise = (iterate.curvature[:, :count] * (phases - rounded).square()).masked_fill(held, -1)
        held = rise.argsort(1).argsort(1) < count - free + (share * free).round()
        partly_held = merit.changed(held=held)
        start = first_iterate(partly_held, rounded.where(held, phases), barrier, iterate)
        iterate = minimise(partly_held, start, TURN_TOLERANCE, TURN_EVALUATIONS)[0]
        phases = iterate.phases
    return iterate


def _single_moves(iterate: DesignIterate, step: float) -> Tensor:
    """(B, len(MOVES), phases): turns of the phases that the model likes best."""
    gradient, curvature = (part[:, : iterate.phase_count] for part in (iterate.gradient, iterate.curvature))
    chosen = ((1 - math.cos(step)) * curvature - math.sin(step) * gradient.abs()).argsort(1)[:, :4]
    ranks = gradient.new_tensor([[rank in move for rank in range(chosen.shape[1])] for move in MOVES])
    turns = -step * gradient.gather(1, chosen).sign()[:, None] * ranks
    return turns.new_zeros(*turns.shape[:2], iterate.phase_count).scatter(2, chosen[:, None].expand_as(turns), turns)


class _Moves(NamedTuple):
    """Moves within each chain. Every field is (B, N_RF, moves, ·)."""

    cost: Tensor  # (1,) under the model, along the valley of the ``Nulls``
    turns: Tensor  # of the chain's phases, each −1, 0 or 1
    changes: Tensor  # of what the chain passes of the echo

    def best_pairs(self, count: int, costs: Tensor) -> "_Moves":
        """The sums of two moves without a common phase that have the lowest ``costs`` (B, N_RF, moves, moves)."""
        moves = self.cost.shape[2]
        are_apart = (self.turns.abs() @ self.turns.abs().mT == 0).triu()
        chosen = costs.where(are_apart, math.inf).flatten(2).topk(min(count, moves**2 // 3), largest=False).indices
        first, second = (chosen // moves)[..., None], (chosen % moves)[..., None]
        return _Moves(*(each.take_along_dim(first, 2) + each.take_along_dim(second, 2) for each in self))


def _null_moves(system: ReducedSystem, iterate: DesignIterate, nulls: Nulls, step: float) -> Tensor:
    """The same for up to four phases of one chain, whose changes of z cancel. The value goes as log‖z‖² there."""
    gradient, curvature = (system.by_chain(part[:, : system.phase_count]) for part in (nulls.along, iterate.curvature))
    cost = torch.cat([(1 - math.cos(step)) * curvature + way * math.sin(step) * gradient for way in (1, -1)], -1)
    turns = torch.cat([identity(gradient), -identity(gradient)]).expand(*cost.shape, -1)
    singles = cost[..., None], turns, nulls.changes(step).mT
    singles_or_none = _Moves(*(torch.nn.functional.pad(each, (0, 0, 1, 0)) for each in singles))
    pairs = singles_or_none.best_pairs(
        PAIRS // math.isqrt(system.rf_chains), singles_or_none.cost + singles_or_none.cost.mT
    )

    powers = nulls.passed.square().sum(2, keepdim=True)
    total = powers.sum(1, keepdim=True)
    halves = pairs.changes + nulls.passed.mT / 2  # so that the sum of two is the new z
    new_total = total - powers + torch.cdist(halves, -halves) ** 2
    elasticity = nulls.elasticity.clamp(min=LEAST_ELASTICITY)[:, None, None, None]
    costs = pairs.cost + pairs.cost.mT + elasticity * (new_total / total).log()
    turns = pairs.best_pairs(math.ceil(len(MOVES) / system.rf_chains), costs).turns
    one_chain_each = torch.diag_embed(turns.movedim(1, -1), dim1=1, dim2=3).flatten(0, 2)
    return step * system.front_end.flat(one_chain_each).unflatten(0, (len(turns), -1))


def _searched(merit: DesignMerit, iterate: DesignIterate, bits: int) -> DesignIterate:
    """The model proposes the moves, and the merit function decides."""
    step, rows = 2 * math.pi / 2**bits, indices(iterate.value.isfinite())
    for _ in range(MOST_ROUNDS):
        if not len(rows):
            break
        part, here = merit[rows], iterate[rows]
        turns = _single_moves(here, step)
        if here.nulls is not None:
            turns = torch.cat([turns, _null_moves(part.system, here, here.nulls, step)], 1)
        own, moves = torch.arange(len(rows), device=rows.device), turns.shape[1]
        tiled = own.repeat_interleave(moves)
        steps = torch.nn.functional.pad(turns.flatten(0, 1), (0, here.variables.shape[1] - here.phase_count))
        trials = part[tiled].at(here.variables[tiled] + steps, here[tiled])
        best = trials[moves * own + trials.value.view(-1, moves).argmin(1)]
        gain = here.value - best.value
        iterate = iterate.put(rows[gain > 0], best[indices(gain > 0)])
        rows = rows[gain > LEAST_GAIN]
    return iterate


def quantised(merit: DesignMerit, continuous: DesignIterate, bits: int, attempts: Tensor) -> DesignIterate:
    """An iterate on the grid. Each row's number of ``attempts`` so far chooses among the MARGINS."""
    system = merit.system
    margins = system.unit.new_tensor(MARGINS)[attempts % len(MARGINS), None] ** (2.0 ** (4 - bits))
    careful = merit.changed(system=replace(system, min_sinr=margins * system.min_sinr))
    iterate = _fixed_in_turns(careful, _aligned(system, continuous.phases, bits), continuous, bits)

    merit = merit.changed(held=None)
    barrier = replace(merit.first_barrier(), penalty=iterate.barrier.penalty.clamp(min=PENALTIES[1]))
    iterate = _searched(merit, merit.start(nearest_on_grid(iterate.phases, bits), barrier, iterate), bits)
    if system.is_point:  # whose digital part is solved already
        return iterate
    digital = merit.digital_only()
    end = minimise(digital, digital.under(iterate, barrier))[0]
    return merit.at(end.variables, end)  # in the coordinates of all other iterates, which may have nulls
