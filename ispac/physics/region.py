"""A design's bound over the region that its target is in: the mean and the worst, on as many nodes as those need.

The echo is smooth in the target's position, but the bound is its inverse. A design with few beams can leave a *blind
spot*, where the bound has a peak far narrower than a beam. So each design's nodes are refined until they resolve it.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ispac.batch import Batch, abs2, chunks, diagonal, indices
from ispac.physics import quadrature
from ispac.physics.fisher import TargetRows, bound_at
from ispac.physics.links import link_of
from ispac.physics.quadrature import Nodes
from ispac.physics.system import Design, Draws, objective_of
from ispac.scenario import Scenario

WORKING_VALUES = 2**20  # complex numbers in one array, while a region is scored
RESOLVED = 3e-3  # of the mean: how large the last Legendre terms may be. The mean's own error is then about 1e-4.
MOST_NODES, MOST_ON_AXIS = 2**13, 2**10  # beyond which a refinement would take seconds for one draw
PEAKS, ZOOMS = 8, 14  # peaks that are followed where no nodes resolve them, and the halvings of the step
BLIND = 30.0  # the worst objective over the mean. Path loss and the region's edges alone make up to about 15.


@dataclass(frozen=True)
class _AtNodes(Batch):
    bound: Tensor  # (B, S, nU, nU)
    reason: Tensor  # (B, S) an index into REASONS
    share: Tensor  # (B, S, n)


@dataclass(frozen=True)
class OverRegion(Batch):
    """Means are over the region. Without one they are the values at the targets."""

    crb: Tensor  # (B, nU, nU) the mean
    objective: Tensor  # (B,) the mean
    share: Tensor  # (B, n) the mean
    mean_rcrb: Tensor  # (B, U) also over the targets
    worst_rcrb: Tensor  # (B, U)
    reason: Tensor  # (B,) an index into REASONS, which is 0 if the bound is finite everywhere
    has_blind_spots: Tensor  # (B,) whether the worst objective is far above the mean, or the mean did not converge


def _at_rows(scenario: Scenario, design: Design, rows: TargetRows) -> list[Tensor]:
    """The fields of ``_AtNodes``. A share is aᵀQa*/(N_a·P) or bᵀR_u b*/(N_b·P): 1 for a full beam all the time."""
    grams = rows.grams(scenario, design)
    main, other = (diagonal(side)[..., : scenario.targets] for side in grams)
    # The main side's rows carry each time's weight in the mean over the block, so the other side's take it from them.
    weights = abs2(rows.main[..., : scenario.targets, :]).sum(-1)
    sent = link_of(scenario).roles(main, other * weights)[0]
    return [*bound_at(scenario, design, rows, grams), sent.sum(2).mean(1) / scenario.bs_power]


def _joined(parts: Iterable[Sequence[Tensor]], axis: int) -> list[Tensor]:
    return [torch.cat(values, axis) for values in zip(*parts, strict=True)]


def _at_states(scenario: Scenario, design: Design, block: tuple[Tensor, Tensor], states: Tensor) -> _AtNodes:
    """For ``states`` (B or 1, S, n, U), in parts that fit the working memory."""
    count, nodes, targets, unknowns = states.shape
    rows_a_node = targets * (1 + unknowns)
    # How many (node, column) pairs fit. The rows have a column for each antenna, and then for each chain of a design.
    room = max(1, WORKING_VALUES // (scenario.subcarriers * len(block[0]) * rows_a_node))
    antennas = scenario.main_antennas + scenario.other_antennas
    if count > 1 and count * nodes * antennas > room:  # each draw has its own nodes
        groups = chunks(count, max(1, room // (nodes * antennas)))
        return _AtNodes.join([_at_states(scenario, design[some], block, states[some]) for some in groups])
    found = []
    for some_states in states.split(max(1, room // antennas), 1):
        rows = TargetRows.at(scenario, some_states, block).tabulated(scenario, len(design))
        width = some_states.shape[1] * max(scenario.rf_chains, scenario.assist_antennas, rows_a_node)
        parts = chunks(len(design), max(1, room // width) if count == 1 else count)
        found.append(_joined([_at_rows(scenario, design[some], rows) for some in parts], 0))
    return _AtNodes(*_joined(found, 1))


def _variances(scenario: Scenario, bound: Tensor, states: Tensor) -> Tensor:
    """(B, S, U + 1): each unknown's CRB at the worst target, and last the objective."""
    each = diagonal(bound).unflatten(-1, states.shape[2:])
    return torch.cat([each.amax(2), objective_of(scenario, each, states).sum(-1, keepdim=True)], -1)


def _variances_at(scenario: Scenario, design: Design, block: tuple[Tensor, Tensor], states: Tensor) -> Tensor:
    return _variances(scenario, _at_states(scenario, design, block, states).bound, states)


def _over_nodes(draws: Draws, design: Design, nodes: Nodes) -> OverRegion:
    """On these nodes. Designs that they do not resolve are done again, on twice as many along the rough axes."""
    scenario, block = draws.scenario, quadrature.block(draws, quadrature.SCORE)
    found = _at_states(scenario, design, block, nodes.states)
    variances = _variances(scenario, found.bound, nodes.states)
    roots = diagonal(found.bound).unflatten(-1, nodes.states.shape[2:]).sqrt()
    objective, worst = nodes.mean(variances[..., -1]), nodes.highest_interpolated(variances)

    rough = (nodes.roughness(variances.detach()) > RESOLVED) & objective.isfinite()[:, None]
    rows = indices(rough.any(-1))
    counts = [count * (1 + is_rough) for count, is_rough in zip(nodes.counts, rough.any(0).tolist(), strict=True)]
    can_refine = math.prod(counts) <= MOST_NODES and max(counts) <= MOST_ON_AXIS
    if len(rows) and not can_refine:
        at_states = partial(_variances_at, scenario, design[rows], block)
        worst = worst.index_put((rows,), nodes.of_draws(rows).highest(at_states, variances[rows], PEAKS, ZOOMS))
    figures = OverRegion(
        crb=nodes.mean(found.bound),
        objective=objective,
        share=nodes.mean(found.share),
        mean_rcrb=nodes.mean(roots.mean(2)),
        worst_rcrb=worst[:, :-1].sqrt(),
        reason=found.reason.amax(1),
        has_blind_spots=rough.any(-1) | (worst[:, -1] > BLIND * objective),
    )
    if not (len(rows) and can_refine):
        return figures
    finer = Nodes.with_counts(draws[rows], counts, quadrature.lobatto)
    return figures.put(rows, _over_nodes(draws[rows], design[rows], finer))


def over_region(draws: Draws, design: Design) -> OverRegion:
    """The figures are differentiable in the design."""
    nodes = Nodes.of(draws, quadrature.SCORE, quadrature.lobatto)
    each = len(nodes.weight) * (draws.scenario.targets * nodes.states.shape[-1]) ** 2
    parts = chunks(len(draws), max(1, 4 * WORKING_VALUES // each))
    return OverRegion.join([_over_nodes(draws[some], design[some], nodes.of_draws(some)) for some in parts])
