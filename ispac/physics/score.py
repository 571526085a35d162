"""The check that every design must pass: its CRB, SINRs, power and structure under the full model."""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ispac.batch import Batch, chunks, diagonal, identity, select, times
from ispac.physics import quadrature
from ispac.physics.channels import reflections
from ispac.physics.echo import responses, snapshot_times
from ispac.physics.fisher import REASONS, crb_and_reason
from ispac.physics.hardware import TOLERANCE, Realised, realise
from ispac.physics.links import link_of
from ispac.physics.quadrature import Nodes
from ispac.physics.region import WORKING_VALUES, OverRegion, over_region
from ispac.physics.system import Design, Draws, banded
from ispac.scenario import Scenario

REGION_TOLERANCE = 1e-2  # of an uplink SINR, for designs that were made on a grid of positions or times
STRUCTURE = "unit-modulus block structure"
CONSTRAINTS = ("sinr", "power", "target share", STRUCTURE, "probe covariance ⪰ 0", "phase grid", "CRB cap")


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
        shortfall (list[dict[str, float]]): For each draw, by what share of its limit each of those is missed, at the
            worst user or subcarrier. For the phase grid it is in radians.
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
    violations: Tensor  # (B, len(CONSTRAINTS)): 0 for each that holds, and else as `shortfall` says
    reason: Tensor  # (B,) index into REASONS
    has_blind_spots: Tensor  # (B,)
    missed_by_rounding: Tensor  # (B,) whether single precision explains the violations, where that was looked into

    def only(self, rows: Tensor) -> "Score":
        """With NaN for the figures of all draws but ``rows``, a mask."""
        blanked = self.merge(lambda part: select(rows, part, math.nan) if part.is_floating_point() else part)
        return replace(blanked, violations=self.violations, has_blind_spots=self.has_blind_spots & rows)

    @property
    def feasible(self) -> Tensor:
        """(B,): every constraint holds, to TOLERANCE or REGION_TOLERANCE."""
        return (self.violations == 0).all(-1)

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
        return [list(each) for each in self.shortfall]

    @property
    def shortfall(self) -> list[dict[str, float]]:
        """For each draw, by what share of its limit each of those is missed."""
        rows = self.violations.tolist()
        return [{name: value for name, value in zip(CONSTRAINTS, row, strict=True) if value != 0} for row in rows]

    @property
    def unidentifiable(self) -> list[str]:
        """For each draw, why its bound is not finite, or an empty string."""
        return [REASONS[index] for index in self.reason.tolist()]


def _echo_power(scenario: Scenario, design: Design, moments: Tensor, states: Tensor) -> Tensor:
    """The uplink echo's power (B, S, M·K) behind each combiner, at the loudest moment, for states (B or 1, S, n, U).

    For the combiner v it is Σ_ij g_i·(b_iᵀ·R·b_j*)·g_j* over the targets, with g_i = β_i·vᴴa_i.
    """
    combiners = times(banded(design.digital).mH, design.analog.mH).mT
    width = max(scenario.main_antennas * len(states), len(design) * max(scenario.users, scenario.assist_antennas))
    room = max(1, WORKING_VALUES // (scenario.subcarriers * scenario.targets * width))  # pairs of a place and a time
    by_place = []
    for places in states.split(max(1, room // len(moments)), 1):
        by_time = []
        for some_moments in moments.split(room):
            a, b = responses(scenario, places, some_moments)
            gains = times(a, combiners) * reflections(scenario, places[..., 1])[:, None, None, ..., None]
            sent = link_of(scenario).other_gram(design, b)
            powers = ((sent[..., None] * gains[..., None, :, :].conj()).sum(-2) * gains).real.sum(-2)
            by_time.append(powers.amax(2))
        by_place.append(torch.stack(by_time).amax(0))
    return torch.cat(by_place, 2).transpose(1, 2).flatten(2)


def loudest_echo(draws: Draws, design: Design) -> Tensor:
    """The most of that power (B, M, K) during the block, wherever in its region the target is."""
    scenario, nodes = draws.scenario, Nodes.of(draws, quadrature.WATCH, quadrature.lobatto)
    moments = (
        quadrature.moments(draws, quadrature.WATCH) if draws.spread.any() else snapshot_times(scenario, nodes.weight)
    )
    values_a_draw = len(nodes.weight) * scenario.subcarriers * scenario.users
    loudest = []
    for some in chunks(max(len(draws), len(design)), max(1, WORKING_VALUES // values_a_draw)):
        power_at = partial(_echo_power, scenario, design[some] if len(design) > 1 else design, moments)
        own_nodes = nodes.of_draws(some)
        loudest.append(own_nodes.highest(power_at, power_at(own_nodes.states)).expand(some.stop - some.start, -1))
    return torch.cat(loudest).unflatten(1, (scenario.subcarriers, -1))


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


def sensing_need(draws: Draws, design: Design) -> Tensor:
    """(B,): by what factor the design's power on the target must grow to meet the cap and the share just so."""
    scenario, sensed = draws.scenario, over_region(draws, design)
    by_share = scenario.min_target_share / sensed.share.amin(-1).clamp(min=1e-300)
    return torch.maximum(by_share, sensed.objective / scenario.cap) if scenario.cap else by_share


def _tolerances(draws: Draws) -> Tensor:
    """For each of CONSTRAINTS."""
    on_a_grid = draws.scenario.hears_echo and (draws.scenario.moves or draws.spread.any())
    return draws.spread.new_tensor(
        [REGION_TOLERANCE if on_a_grid else TOLERANCE] + [TOLERANCE] * (len(CONSTRAINTS) - 1)
    )


@torch.no_grad()
def _violations(draws: Draws, realised: Realised, sensed: OverRegion, least_sinr: Tensor, power: Tensor) -> Tensor:
    """(B, len(CONSTRAINTS)): by what share of its limit each is missed. It is at most 0 for one that holds."""
    scenario, none = draws.scenario, torch.zeros_like(sensed.objective)
    by_sinr = torch.nn.functional.pad((1 - least_sinr / draws.min_sinr[:, None]).flatten(1), (0, 1)).amax(1)
    by_power = power.amax(1) / scenario.bs_power - 1
    by_share = 1 - sensed.share.amin(1) / scenario.min_target_share if scenario.min_target_share else none
    by_cap = sensed.objective / scenario.cap - 1 if scenario.cap else none
    errors = realised.modulus_error, realised.probe_error, realised.grid_error
    return torch.stack([by_sinr, by_power, by_share, *errors, by_cap], 1)


def score_design(draws: Draws, design: Design) -> Score:
    """Of the design as the hardware would realise it."""
    realised = realise(draws.scenario, design)
    design = realised.design
    sensed, power = over_region(draws, design), link_of(draws.scenario).power(design)
    worst_sinr = sinr(draws, design)
    central_sinr, central_crb = worst_sinr, sensed.crb
    if draws.spread.any():
        central_sinr, central_crb = (
            sinr(replace(draws, spread=0 * draws.spread), design),
            crb_and_reason(draws, design)[0],
        )
    violations = _violations(draws, realised, sensed, torch.minimum(central_sinr, worst_sinr), power)
    return Score(
        crb=central_crb,
        objective=sensed.objective,
        sinr=central_sinr.squeeze(1),
        power=power.mean(1),
        target_share=sensed.share.squeeze(1),
        mean_rcrb=sensed.mean_rcrb,
        worst_rcrb=sensed.worst_rcrb,
        worst_sinr=worst_sinr.squeeze(1),
        violations=violations.masked_fill(violations <= _tolerances(draws), 0),
        reason=sensed.reason,
        has_blind_spots=sensed.has_blind_spots,
        missed_by_rounding=torch.zeros_like(sensed.has_blind_spots),
    )
