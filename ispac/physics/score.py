"""The check that every design must pass: its CRB, SINRs, power and structure under the full model."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ispac.batch import Batch, abs2, chunks, diagonal, identity, select
from ispac.physics import region
from ispac.physics.arrays import analog_matrix, analog_phases, assist_response, main_response, nearest_on_grid
from ispac.physics.channels import reflections
from ispac.physics.fisher import REASONS, TargetRows, crb_and_reason, main_gram, other_gram, single_crb, transmit_power
from ispac.physics.system import Design, Draws, objective_of
from ispac.scenario import Scenario

TOLERANCE = 1e-6
REGION_TOLERANCE = 1e-2  # of an uplink SINR, for designs that were made on a grid of positions
STRUCTURE = "unit-modulus block structure"
CONSTRAINTS = ("sinr", "power", "target share", STRUCTURE, "probe covariance ⪰ 0", "phase grid", "CRB cap")
WORKING_VALUES = 2**20  # complex numbers in one array, while a region is scored


@dataclass(frozen=True)
class Score(Batch):
    """What the model says of each design. With a region, `crb` and `sinr` are those at its centre.

    Attributes:
        crb: (B, 2n, 2n) of θ₁, r₁, θ₂, …, in rad² and m².
        objective: (B,) summed over the targets, or averaged over the region.
        sinr: (B, K) linear.
        sum_rate (Tensor): (B,) in bit/s/Hz, from `worst_sinr`.
        power: (B,) in watts.
        target_share: (B,), or (B, n) for several targets.
        mean_rcrb: (B, 2) the root CRB of the angle and of the range, averaged over the region or the targets.
        worst_rcrb: (B, 2) the largest of those.
        worst_sinr: (B, K) the least over the region.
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
    def sum_rate(self) -> Tensor:
        """(B,) in bit/s/Hz. With a region, each user's rate is its least."""
        return (1 + self.worst_sinr).log2().sum(-1).where(~self.power.isnan(), math.nan)

    @property
    def unmet(self) -> list[list[str]]:
        """For each draw, the names of the constraints that fail."""
        rows = self._met.tolist()
        return [[name for name, met in zip(CONSTRAINTS, row, strict=True) if not met] for row in rows]

    @property
    def unidentifiable(self) -> list[str]:
        """For each draw, why its bound is not finite, or an empty string."""
        return [REASONS[index] for index in self.reason.tolist()]


def target_share(scenario: Scenario, design: Design, angle: Tensor, distance: Tensor) -> Tensor:
    """aᵀQa*/(N_a·P) or bᵀR_u b*/(N_b·P) at positions (B or 1, S): 1 for a full beam on the target."""
    if scenario.link == "downlink":
        rows = main_response(scenario, angle, distance, scenario.target_wavefront)
        sent = main_gram(scenario, design, rows[:, :, None])
    else:
        rows = assist_response(scenario, angle)
        sent = other_gram(scenario, design, rows[:, :, None])
    return sent[..., 0, 0].real / (rows.shape[-1] * scenario.bs_power)


def _heard_echo(scenario: Scenario, design: Design, angle: Tensor, distance: Tensor) -> Tensor:
    """The uplink echo's power (B, S, K) behind each combiner, with the targets at (B or 1, S, n)."""
    a = main_response(scenario, angle, distance, scenario.target_wavefront) * reflections(scenario, distance)[..., None]
    heard = (a.flatten(1, 2) @ (design.analog @ design.digital).conj()).unflatten(1, a.shape[1:3])
    sent = other_gram(scenario, design, assist_response(scenario, angle))
    return ((sent[..., None] * heard[:, :, None].conj()).sum(-2) * heard).real.sum(-2)


def loudest_echo(draws: Draws, design: Design) -> Tensor:
    """The most of that power (B, K), wherever in its region the target is."""
    scenario = draws.scenario
    if not (draws.spread.any() and scenario.users):
        return _heard_echo(scenario, design, *(values[:, None] for values in draws.targets))[:, 0]

    def heard(some: slice, angle: Tensor, distance: Tensor) -> Tensor:
        return _heard_echo(scenario, design[some], angle[..., None], distance[..., None])

    nodes = region.Nodes.of(draws, region.WATCH, region.lobatto)
    width = max(scenario.users, scenario.assist_antennas, scenario.main_antennas * (len(nodes.angle) > 1))
    parts = chunks(len(draws), max(1, WORKING_VALUES // (len(nodes.weight) * width)))
    return torch.cat([nodes.of_draws(some).highest(partial(heard, some)) for some in parts])


def link_budget(draws: Draws, design: Design) -> tuple[Tensor, Tensor]:
    """Each user's signal (B, K), and all that disturbs it apart from an echo.

    A downlink user receives hᵀx, and the uplink combines with wᴴFᴴ.
    """
    scenario = draws.scenario
    if scenario.link == "downlink":
        through = draws.channels @ design.analog
        gains = abs2(through @ design.digital)
        rest = (through @ design.probe_covariance * through.conj()).sum(-1).real + scenario.noise_power
    else:
        combiners = (design.analog @ design.digital).mH
        gains = scenario.user_power * abs2(combiners @ draws.channels.mT)
        rest = scenario.noise_power * abs2(combiners).sum(-1)
    return diagonal(gains), (gains * (1 - identity(gains))).sum(-1) + rest


def sinr(draws: Draws, design: Design) -> Tensor:
    """Linear SINRs (B, K). With a region, the least wherever the target is."""
    signal, disturbance = link_budget(draws, design)
    if draws.scenario.hears_echo:
        disturbance = disturbance + loudest_echo(draws, design)
    return signal / torch.where(disturbance == 0, 1.0, disturbance)


def _well_formed(draws: Draws, design: Design) -> list[Tensor]:
    """Whether F has the hybrid structure, whether the probe covariance is one, and whether F is on its grid."""
    scenario = draws.scenario
    phases = analog_phases(design.analog, scenario)
    ideal = analog_matrix(phases, scenario.rf_chains)
    modular = (design.analog - ideal).abs().amax((1, 2)) <= TOLERANCE * ideal.abs().amax((1, 2))
    probe = design.probe_covariance / scenario.bs_power
    hermitian = abs2(probe - probe.mH).amax((1, 2)) <= TOLERANCE**2
    semidefinite = torch.linalg.cholesky_ex(probe + TOLERANCE * identity(probe)).info == 0
    off_grid = (phases - nearest_on_grid(phases, scenario.phase_bits)).abs().flatten(1) > TOLERANCE
    return [modular, hermitian & semidefinite, ~off_grid.any(-1)]


def _at_nodes(draws: Draws, design: Design) -> Iterator[tuple[slice, region.Nodes, Tensor, Tensor]]:
    """For parts of the batch: the region's nodes, and ``single_crb`` at them."""
    scenario, every, rows = draws.scenario, region.Nodes.of(draws, region.SCORE, region.lobatto), None
    width = max(scenario.rf_chains, scenario.assist_antennas, scenario.main_antennas * (len(every.angle) > 1))
    for some in chunks(len(draws), max(1, WORKING_VALUES // (3 * len(every.weight) * width))):
        nodes = every.of_draws(some)
        rows = rows if rows and nodes is every else TargetRows.at(scenario, nodes.angle, nodes.distance)
        yield some, nodes, *single_crb(draws[some], design[some], rows, nodes.distance)


def mean_crb(draws: Draws, design: Design) -> Tensor:
    """(B, 2, 2), over the region."""
    return torch.cat(
        [(bounds * nodes.weight[:, None, None]).sum(1) for _, nodes, bounds, _ in _at_nodes(draws, design)]
    )


def _over_region(draws: Draws, design: Design) -> list[Tensor]:
    """The mean objective, share and root CRBs; the worst root CRBs and reason."""
    scenario, parts = draws.scenario, []
    for some, nodes, bounds, reasons in _at_nodes(draws, design):
        roots = diagonal(bounds).sqrt()
        parts.append(
            [
                objective_of(scenario, diagonal(bounds), nodes.distance) @ nodes.weight,
                target_share(scenario, design[some], nodes.angle, nodes.distance) @ nodes.weight,
                (roots * nodes.weight[:, None]).sum(1),
                roots.amax(1),
                reasons.amax(1),
            ]
        )
    return [torch.cat(values) for values in zip(*parts, strict=True)]


def _sensed(draws: Draws, design: Design, crb: Tensor, reason: Tensor) -> list[Tensor]:
    """As ``_over_region``, also for targets at known positions."""
    if draws.spread.any():
        return _over_region(draws, design)
    (angle, distance), variances = draws.targets, diagonal(crb).unflatten(-1, (-1, 2))
    objective = objective_of(draws.scenario, variances, distance).sum(-1)
    share = target_share(draws.scenario, design, angle, distance).view_as(draws.angle)
    return [objective, share, variances.sqrt().mean(1), variances.sqrt().amax(1), reason]


def sensing_need(draws: Draws, design: Design) -> Tensor:
    """(B,): by what factor the design's power on the target must grow to meet the cap and the share just so."""
    scenario, (objective, share, *_) = draws.scenario, _sensed(draws, design, *crb_and_reason(draws, design))
    by_share = scenario.min_target_share / share.view(len(draws), -1).amin(-1).clamp(min=1e-300)
    return torch.maximum(by_share, objective / scenario.cap) if scenario.cap else by_share


def score_design(draws: Draws, design: Design) -> Score:
    scenario, (crb, reason) = draws.scenario, crb_and_reason(draws, design)
    objective, share, mean, worst, reason = _sensed(draws, design, crb, reason)
    least, power = sinr(draws, design), transmit_power(draws, design)
    sinrs = sinr(replace(draws, spread=0 * draws.spread), design) if draws.spread.any() else least
    with torch.no_grad():
        lit = share >= scenario.min_target_share * (1 - TOLERANCE) - 1e-12
        slack = REGION_TOLERANCE if scenario.hears_echo and draws.spread.any() else TOLERANCE
        met = [
            (torch.minimum(sinrs, least) >= draws.min_sinr * (1 - slack)).all(-1),
            power <= scenario.bs_power * (1 + TOLERANCE),
            lit.all(-1) if lit.ndim > 1 else lit,
            *_well_formed(draws, design),
            objective <= scenario.cap * (1 + TOLERANCE) if scenario.cap else torch.ones_like(power, dtype=torch.bool),
        ]
    return Score(crb, objective, sinrs, power, share, mean, worst, least, torch.stack(met, -1), reason)
