"""From draws to a ``Composite``: the few rows that span all responses and derivatives, and the tables on them."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ispac.batch import chunks, identity, times
from ispac.errors import require_memory
from ispac.numerics import small
from ispac.optimize.sensing.base import RIDGE, WeightedCrb
from ispac.optimize.sensing.composite import Composite
from ispac.physics import quadrature
from ispac.physics.channels import reflections
from ispac.physics.echo import product_rule, product_slope, responses
from ispac.physics.fisher import TargetRows
from ispac.physics.links import link_of
from ispac.physics.measures import OF_ECHO_SNR
from ispac.physics.patterns import echo_sides
from ispac.physics.quadrature import Nodes
from ispac.physics.spans import outer, span, table_of
from ispac.physics.system import Draws, objective_weights

# A direction that is this much weaker than the strongest, in amplitude, gets no row. Close targets differ only in weak
# directions, so without a region hardly any may be dropped.
REGION_LOSS, POINT_LOSS = 3e-3, 1e-6
ECHO_LOSS = 0.02  # the amplitude of the uplink's echo, over the noise, that may fall outside the rows
PROBE_LOSS = 0.1  # of the main array's loss, on the assisting array: weak directions matter once a probe spares users
# A network sees the rows, so stored weights keep their predictions only while ECHO_NODES stays as it is.
ECHO_NODES: quadrature.Density = ((8, 8), (3, 3.5), (4, 5), (3, 8))  # of the uplink's echo, for the rows and its mean
WATCHED: quadrature.Density = ((16, 16), *ECHO_NODES[1:])  # where and when its SINRs are watched
# Where targets all but coincide, rounding would swamp the objective's slope, and a descent could not even meet the
# SINRs. So a Gram matrix with this spread of eigenvalues, under even light, gets the larger ridge.
SINGULAR, SINGULAR_RIDGE = 1e-12, 1e-8
TABLE_BYTES = 2**27


def table_chunks(draws: Draws) -> list[slice]:
    """Parts of a batch whose tables fit in the working memory. Draws that share their targets share one."""
    scenario, nodes = draws.scenario, Nodes.of(draws, quadrature.DESIGN, quadrature.gauss)
    count, size = len(nodes.weight), scenario.targets * (1 + nodes.states.shape[-1])
    slots = count * scenario.subcarriers * len(quadrature.block(draws, quadrature.DESIGN)[0])
    rows = min(scenario.main_antennas, size + 5 + count // 10)  # about so many are needed
    each = 8 * slots * size * (size * rows**2 + 2 * scenario.main_antennas)
    return chunks(len(draws), len(draws) if len(nodes.states) == 1 else max(1, TABLE_BYTES // each))


def _main_basis(rows: Tensor, echoes: Tensor, loss: float) -> Tensor:
    if not echoes.numel():
        return span(rows, loss, 3)
    least = loss * torch.linalg.matrix_norm(rows, 2, keepdim=True)
    rows = torch.cat([rows, echoes.flatten(2, 3) * least / (ECHO_LOSS * echoes.shape[2] ** 0.5)], 2)
    return span(rows, (least / torch.linalg.matrix_norm(rows, 2, keepdim=True))[..., 0], 3)


def _assist_basis(rows: Tensor, targets: int, loss: float, is_whole: bool) -> Tensor:
    """Ordered by how much they light the targets, which sets the scale of a probe that must be weak there.

    Directions that no target reflects serve only a problem that reads the antennas, which needs the whole space.
    """
    basis = identity(rows).expand(*rows.shape[:2], -1, -1) if is_whole else span(rows.flatten(2, 4), loss * PROBE_LOSS)
    on_targets = rows[..., :targets, :].flatten(2, 4) @ basis.mH
    return torch.linalg.eigh(on_targets.mH @ on_targets).eigenvectors.flip(-1).mH @ basis


def _received_echoes(draws: Draws, density: quadrature.Density) -> tuple[Tensor, Tensor]:
    """Both sides (G, M, S, n, N) of the echoes that the users must bear, as ``Composite`` scales them."""
    scenario, link = draws.scenario, link_of(draws.scenario)
    states = Nodes.of(draws, density, quadrature.lobatto).states[:, : None if scenario.hears_echo else 0]
    a, b = responses(scenario, states, quadrature.moments(draws, density))
    gain = reflections(scenario, states[..., 1]) * math.sqrt(scenario.bs_power * b.shape[-1] / scenario.noise_power)
    return link.seen(a * gain[:, None, None, ..., None]).flatten(2, 3), link.seen(b).flatten(2, 3) / b.shape[-1] ** 0.5


def _bound_nodes(draws: Draws, density: quadrature.Density) -> Nodes:
    """Those of a region's mean. A problem may also need its centre, which comes first, or its edges, at no weight."""
    nodes, reads = Nodes.of(draws, density, quadrature.gauss), draws.problem.reads
    if len(nodes.weight) == 1:
        return nodes
    centre = draws.states[: len(nodes.states), None][:, : int("crb" in reads)]
    to_edges = Nodes.of(draws, density, quadrature.lobatto).states[:, : None if "worst_rcrb" in reads else 0]
    weight = torch.nn.functional.pad(nodes.weight, (centre.shape[1], to_edges.shape[1]))
    return replace(nodes, states=torch.cat([centre, nodes.states, to_edges], 1), weight=weight)


def _echoes_for_snr(draws: Draws, density: quadrature.Density) -> tuple[Tensor, Tensor]:
    """Both sides (G, M, T, S, n, N), at the centre and then on a grid that has the region's edges."""
    scenario, link = draws.scenario, link_of(draws.scenario)
    states = Nodes.of(draws, density, quadrature.lobatto).states
    if states.shape[1] > 1:
        states = torch.cat([draws.states[: len(states), None], states], 1)
    is_read = not draws.problem.reads.isdisjoint(OF_ECHO_SNR)
    a, b = echo_sides(scenario, states[:, : None if is_read else 0], quadrature.block(draws, density))
    return link.seen(a) * math.sqrt(scenario.bs_power), link.seen(b)


def _gram(rows: Tensor) -> Tensor:
    """(R, R, M, T, S, G) of ``rows`` (G, M, T, S, R, ·)."""
    return small.front(rows @ rows.mH).movedim(2, -1)


def _tables(main: Tensor, other: Tensor, targets: int, sends_main: bool) -> tuple[Tensor, Tensor]:
    size = 8 * main[..., 0].numel() * main.shape[-2] * main.shape[-1] ** 2 / (main.shape[2] if sends_main else 1)
    require_memory("the tables for these targets", 6 * size, "use a smaller region, or fewer targets or subcarriers")
    if not sends_main:
        return table_of(outer(main)), table_of(outer(other))
    fixed = small.front(other @ other.mH)[..., None, None]
    each = zip(main.split(1, 2), fixed.split(1, 4), strict=True)
    parts = (table_of(product_rule(outer(rows), gram, targets)) for rows, gram in each)
    table = sum(parts, next(parts)).movedim(1, -2).flatten(-2)[:, None]
    return table, table[..., :0]


def compose(draws: Draws, fineness: float = 1) -> tuple[Tensor, Composite]:
    """The sensing rows (B, M, L, N_a), the most important first, and their objective."""
    scenario, link, targets = draws.scenario, link_of(draws.scenario), draws.scenario.targets
    density, *others = (quadrature.finer(draws, each, fineness) for each in (quadrature.DESIGN, ECHO_NODES, WATCHED))
    nodes, (moments, shares) = _bound_nodes(draws, density), quadrature.block(draws, density)
    rows = TargetRows.at(scenario, nodes.states, (moments, shares))
    (echoes, _), (echo_main, echo_assist) = (_received_echoes(draws, each) for each in others)
    loss, sends_main = REGION_LOSS if len(nodes.weight) > 1 else POINT_LOSS, not link.combines
    main, other = link.seen(rows.main) / math.sqrt(scenario.subcarriers), link.seen(rows.other)
    basis = _main_basis(main.flatten(2, 4) * math.sqrt(scenario.subcarriers), echoes, loss)
    reads_antennas = draws.problem.reads_antennas
    assist = identity(other)[None, None] if sends_main else _assist_basis(other, targets, loss, reads_antennas)
    other = other if sends_main else times(other, assist.mH)

    roots = (objective_weights(scenario, nodes.states) * nodes.weight[:, None, None]).sqrt().flatten(2)
    counted = torch.arange(roots.shape[-1], device=roots.device) % nodes.states.shape[-1] < scenario.dimensions
    weights = (rows.scaled_unmix().mT * roots[..., None, :])[..., counted].movedim(1, -1)

    # A first pass, at a design that treats all directions alike, finds the scale and which directions matter.
    seen, even = times(main, basis.mH), _gram(other) / (1 if sends_main else assist.shape[2])
    gram = product_rule(_gram(seen), even, targets).sum((2, 3))
    levels = torch.linalg.eigvalsh(small.back(gram))
    singular = (levels[..., 0] < SINGULAR * levels[..., -1]).any(0) & (targets > 1)
    ridge = torch.full_like(levels[0, :, 0], RIDGE).masked_fill(singular, SINGULAR_RIDGE)
    crb = WeightedCrb(gram, weights.movedim(0, -1), ridge)
    by_main = small.back(product_slope(crb.slope()[:, :, None, None], even, targets).movedim(-1, 2)).mT
    slope = seen.flatten(2, 4).mH @ (by_main @ seen).flatten(2, 4)
    levels, turn = (part.flip(-1) for part in torch.linalg.eigh(slope.nan_to_num(0, 0, 0)))
    basis, seen, levels = turn.mH @ basis, times(seen, turn), levels.clamp(min=1e-300)

    timed = other * (shares / scenario.subcarriers).sqrt()[:, None, None, None]
    on_targets = (
        (link.roles(seen, timed)[0][..., :targets, :] * nodes.weight.sqrt()[:, None, None])
        .flatten(2, 3)
        .transpose(2, 3)
    )
    received = times(echoes, basis.mH)
    _, values, ways = torch.linalg.svd(received.flatten(2, 3) / max(1, received.shape[2]) ** 0.5, full_matrices=False)
    snr_main, snr_other = _echoes_for_snr(draws, others[1])
    return basis.expand(len(draws), -1, -1, -1), Composite(
        (crb.value / scenario.bs_power).expand(len(draws)).clone(),
        (levels / levels.sum(-1, keepdim=True)).flatten(1).expand(len(draws), -1).clone(),
        on_targets.mH @ on_targets,
        assist,
        times(echo_main, basis.mH),
        echo_assist if sends_main else times(echo_assist, assist.mH),
        (values[..., None] * ways)[:, :, : int((values > ECHO_LOSS).sum(-1).max())],
        *_tables(seen, other, targets, sends_main),
        weights * crb.value.rsqrt()[:, None, None, None],
        ridge,
        rows.scaled_unmix().movedim(1, -1) / math.sqrt(scenario.bs_power),
        nodes.weight[None],
        times(snr_main, basis.mH),
        snr_other if sends_main else times(snr_other, assist.mH),
    )
