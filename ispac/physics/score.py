"""The check that every design must pass: its CRB, SINRs, power and structure under the full model."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ispac.batch import Batch, abs2, chunks, diagonal, identity, select, times
from ispac.physics import quadrature
from ispac.physics.arrays import analog_matrix, analog_phases, nearest_on_grid
from ispac.physics.channels import reflections
from ispac.physics.echo import responses, snapshot_times
from ispac.physics.fisher import REASONS, TargetRows, bound_at, crb_and_reason
from ispac.physics.links import link_of
from ispac.physics.quadrature import Nodes
from ispac.physics.system import Design, Draws, banded, objective_of
from ispac.scenario import Scenario

TOLERANCE = 1e-6
REGION_TOLERANCE = 1e-2  # of an uplink SINR, for designs that were made on a grid of positions or times
STRUCTURE = "unit-modulus block structure"
CONSTRAINTS = ("sinr", "power", "target share", STRUCTURE, "probe covariance ⪰ 0", "phase grid", "CRB cap")
WORKING_VALUES = 2**20  # complex numbers in one array, while a region is scored


@dataclass(frozen=True)
class Score(Batch):
    """What the model says of each design. With a region, `crb` and `sinr` are those at its centre.

    Attributes:
        crb: (B, nU, nU) of each target's U unknowns in turn: θ, r, and then any φ and velocity. Units are SI.
        objective: (B,) summed over the targets, or averaged over the region.
        sinr: (B, K) linear, or (B, M, K) in a band. With a moving target it is the least in the block.
        sum_rate (Tensor): (B,) in bit/s/Hz, from `worst_sinr`. This and the next two are means over a band.
        power: (B,) in watts.
        target_share: (B,), or (B, n) for several targets.
        mean_rcrb: (B, U) the root CRB of each unknown, averaged over the region or the targets.
        worst_rcrb: (B, U) the largest of those.
        worst_sinr: As `sinr`, the least over the region.
        feasible (Tensor): (B,) whether every constraint holds.
        unmet (list[list[str]]): For each draw, the constraints that fail.
        unidentifiable (list[str]): For each draw, why its bound is infinite, or an empty string.
    """

    crb: Tensor
    objective: Tensor
    sinr: Tensor
    power: Tensor
    target_share: Tensor
    mean_rcrb: Tensor
    worst_rcrb: Tensor
    worst_sinr: Tensor
    _met: Tensor  # (B, len(CONSTRAINTS))
    reason: Tensor  # (B,) index into REASONS

    def only(self, rows: Tensor) -> "Score":
        """With NaN for the figures of all draws but ``rows``, a mask."""
        return self.merge(lambda part: select(rows, part, math.nan) if part.is_floating_point() else part)

    @property
    def feasible(self) -> Tensor:
        """(B,): every constraint holds to 1e-6 relative."""
        return self._met.all(-1)

    @property
    def rates(self) -> Tensor:
        """(B, K) in bit/s/Hz: each user's least in the region, averaged over the band."""
        rates = (1 + self.worst_sinr).log2()
        return rates.mean(1) if rates.ndim == 3 else rates

    @property
    def sum_rate(self) -> Tensor:
        return self.rates.sum(-1).where(~self.power.isnan(), math.nan)

    @property
    def unmet(self) -> list[list[str]]:
        """For each draw, the names of the constraints that fail."""
        rows = self._met.tolist()
        return [[name for name, met in zip(CONSTRAINTS, row, strict=True) if not met] for row in rows]

    @property
    def unidentifiable(self) -> list[str]:
        """For each draw, why its bound is not finite, or an empty string."""
        return [REASONS[index] for index in self.reason.tolist()]


def _bound_and_share(scenario: Scenario, design: Design, rows: TargetRows) -> tuple[Tensor, Tensor, Tensor]:
    """``bound_at``, and aᵀQa*/(N_a·P) or bᵀR_u b*/(N_b·P) of shape (B, S, n): 1 for a full beam all the time."""
    grams = rows.grams(scenario, design)
    main, other = (diagonal(side)[..., : scenario.targets] for side in grams)
    weights = abs2(rows.main[..., : scenario.targets, :]).sum(-1)  # of the times, which only the main side has
    sent = link_of(scenario).roles(main, other * weights)[0]
    return *bound_at(scenario, design, rows, grams), sent.sum(2).mean(1) / scenario.bs_power


def _heard_echo(scenario: Scenario, design: Design, moments: Tensor, states: Tensor) -> Tensor:
    """The uplink echo's power (B, S, M·K) behind each combiner, at the loudest moment, for states (B or 1, S, n, U)."""
    combiners, found = times(banded(design.digital).mH, design.analog.mH).mT, []
    width = max(scenario.main_antennas * len(states), len(design) * max(scenario.users, scenario.assist_antennas))
    room = max(1, WORKING_VALUES // (scenario.subcarriers * scenario.targets * width))
    for part in states.split(max(1, room // len(moments)), 1):
        powers = []
        for some in moments.split(room):
            a, b = responses(scenario, part, some)
            heard = times(a, combiners) * reflections(scenario, part[..., 1])[:, None, None, ..., None]
            sent = link_of(scenario).other_gram(design, b)
            powers.append(((sent[..., None] * heard[..., None, :, :].conj()).sum(-2) * heard).real.sum(-2).amax(2))
        found.append(torch.stack(powers).amax(0))
    return torch.cat(found, 2).transpose(1, 2).flatten(2)


def loudest_echo(draws: Draws, design: Design) -> Tensor:
    """The most of that power (B, M, K) during the block, wherever in its region the target is."""
    scenario, nodes = draws.scenario, Nodes.of(draws, quadrature.WATCH, quadrature.lobatto)
    moments = (
        quadrature.moments(draws, quadrature.WATCH) if draws.spread.any() else snapshot_times(scenario, nodes.weight)
    )
    count = max(len(draws), len(design))
    parts = chunks(count, max(1, WORKING_VALUES // (len(nodes.weight) * scenario.subcarriers * scenario.users)))
    heard = (partial(_heard_echo, scenario, design[some] if len(design) > 1 else design, moments) for some in parts)
    loudest = [nodes.of_draws(some).highest(each) for some, each in zip(parts, heard, strict=True)]
    return torch.cat(
        [each.expand(some.stop - some.start, -1) for some, each in zip(parts, loudest, strict=True)]
    ).unflatten(1, (scenario.subcarriers, -1))


def link_budget(draws: Draws, design: Design) -> tuple[Tensor, Tensor]:
    """Each user's signal (B, M, K), and all that disturbs it apart from an echo."""
    gains, rest = link_of(draws.scenario).gains(draws, design)
    return diagonal(gains), (gains * (1 - identity(gains))).sum(-1) + rest


def sinr(draws: Draws, design: Design) -> Tensor:
    """Linear SINRs (B, M, K): the least, wherever and whenever the target is."""
    signal, disturbance = link_budget(draws, design)
    if draws.scenario.hears_echo and draws.scenario.users:
        disturbance = disturbance + loudest_echo(draws, design)
    return signal / torch.where(disturbance == 0, 1.0, disturbance)


def _well_formed(draws: Draws, design: Design) -> list[Tensor]:
    """Whether F has the hybrid structure, whether the probe covariance is one, and whether F is on its grid."""
    scenario = draws.scenario
    phases = analog_phases(design.analog, scenario)
    ideal = analog_matrix(phases, scenario.rf_chains)
    modular = abs2(design.analog - ideal).amax((1, 2)) <= TOLERANCE**2 * abs2(ideal[:, 0, 0])
    probe = banded(design.probe_covariance) / scenario.bs_power
    hermitian = abs2(probe - probe.mH).amax((1, 2, 3)) <= TOLERANCE**2
    semidefinite = (torch.linalg.cholesky_ex(probe + TOLERANCE * identity(probe)).info == 0).all(1)
    off_grid = (phases - nearest_on_grid(phases, scenario.phase_bits)).abs().flatten(1) > TOLERANCE
    return [modular, hermitian & semidefinite, ~off_grid.any(-1)]


def _at_nodes(draws: Draws, design: Design) -> Iterator[tuple[Nodes, Tensor, Tensor, Tensor]]:
    """For parts of the batch: the nodes, and at each the CRB, an index into REASONS and the targets' shares."""
    scenario, every = draws.scenario, Nodes.of(draws, quadrature.SCORE, quadrature.lobatto)
    block, (shared, _, targets, size) = quadrature.block(draws, quadrature.SCORE), every.states.shape
    room = max(1, WORKING_VALUES // (scenario.subcarriers * len(block[0]) * targets * (1 + size)))
    antennas = scenario.main_antennas + scenario.other_antennas
    for group in chunks(len(draws), len(draws) if shared == 1 else max(1, room // (antennas * len(every.weight)))):
        nodes, designs, found = every.of_draws(group), design[group], []
        for states in nodes.states.split(max(1, room // antennas), 1):
            rows = TargetRows.at(scenario, states, block).tabulated(scenario, len(designs))
            width = states.shape[1] * max(scenario.rf_chains, scenario.assist_antennas, targets * (1 + size))
            parts = (
                designs[some] for some in chunks(len(designs), max(1, room // width) if shared == 1 else len(designs))
            )
            found.append(_joined([_bound_and_share(scenario, part, rows) for part in parts], 0))
        bounds, reasons, shares = _joined(found, 1)
        yield nodes, bounds, reasons, shares


def _joined(parts: Iterable[Sequence[Tensor]], axis: int) -> list[Tensor]:
    return [torch.cat(values, axis) for values in zip(*parts, strict=True)]


def mean_crb(draws: Draws, design: Design) -> Tensor:
    """Over the region."""
    return torch.cat([(bounds * nodes.weight[:, None, None]).sum(1) for nodes, bounds, *_ in _at_nodes(draws, design)])


def _sensed(draws: Draws, design: Design) -> list[Tensor]:
    """The mean objective, shares and root CRBs; the worst root CRBs and reason; and the CRB at the first node."""
    parts = []
    for nodes, bounds, reasons, shares in _at_nodes(draws, design):
        variances, weight = diagonal(bounds).unflatten(-1, nodes.states.shape[2:]), nodes.weight[:, None]
        objective, roots = objective_of(draws.scenario, variances, nodes.states), variances.sqrt()
        means = (objective * weight).sum((1, 2)), (shares * weight).sum(1), (roots.mean(2) * weight).sum(1)
        parts.append([*means, roots.amax((1, 2)), reasons.amax(1), bounds[:, 0]])
    return _joined(parts, 0)


def sensing_need(draws: Draws, design: Design) -> Tensor:
    """(B,): by what factor the design's power on the target must grow to meet the cap and the share just so."""
    scenario, (objective, share, *_) = draws.scenario, _sensed(draws, design)
    by_share = scenario.min_target_share / share.amin(-1).clamp(min=1e-300)
    return torch.maximum(by_share, objective / scenario.cap) if scenario.cap else by_share


def score_design(draws: Draws, design: Design) -> Score:
    scenario, (objective, share, mean, worst, reason, crb) = draws.scenario, _sensed(draws, design)
    sinrs = least = sinr(draws, design)
    power = link_of(scenario).power(design)
    if draws.spread.any():
        sinrs, crb = sinr(replace(draws, spread=0 * draws.spread), design), crb_and_reason(draws, design)[0]
    with torch.no_grad():
        slack = REGION_TOLERANCE if scenario.hears_echo and (scenario.moves or draws.spread.any()) else TOLERANCE
        met = [
            (torch.minimum(sinrs, least) >= draws.min_sinr[:, None] * (1 - slack)).all((1, 2)),
            (power <= scenario.bs_power * (1 + TOLERANCE)).all(1),
            (share >= scenario.min_target_share * (1 - TOLERANCE) - 1e-12).all(1),
            *_well_formed(draws, design),
            objective <= scenario.cap * (1 + TOLERANCE) if scenario.cap else torch.ones_like(reason, dtype=torch.bool),
        ]
    sinrs, share, least = (values.squeeze(1) for values in (sinrs, share, least))
    return Score(crb, objective, sinrs, power.mean(1), share, mean, worst, least, torch.stack(met, -1), reason)
