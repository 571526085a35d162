"""The check that every design must pass: its CRB, SINRs, power and structure under the full model."""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ispac.batch import Batch, chunks, select, times
from ispac.physics import quadrature
from ispac.physics.channels import reflections
from ispac.physics.echo import responses, snapshot_times
from ispac.physics.figures import Figures, echo_power, signal_and_interference
from ispac.physics.fisher import REASONS, crb_and_reason
from ispac.physics.goals import CAP, POWER, SHARE, SINR, problem_of
from ispac.physics.hardware import TOLERANCE, Realised, realise
from ispac.physics.links import link_of
from ispac.physics.quadrature import Nodes
from ispac.physics.region import WORKING_VALUES, over_region
from ispac.physics.system import Design, Draws, banded
from ispac.scenario import Scenario

REGION_TOLERANCE = 1e-2  # of an uplink SINR, for designs that were made on a grid of positions or times
STRUCTURE = "unit-modulus block structure"
PROBE, GRID = "probe covariance ⪰ 0", "phase grid"
CONSTRAINTS = (SINR, POWER, SHARE, STRUCTURE, PROBE, GRID, CAP)


@dataclass(frozen=True)
class Score(Batch, Figures):
    """What the model says of each design. With a region, `crb` and `sinr` are those at its centre.

    Attributes:
        crb: (B, nU, nU) of each target's U unknowns in turn: θ, r, and then any φ and velocity. Units are SI.
        objective: (B,) summed over the targets, or averaged over the region.
        sinr: (B, K) linear, or (B, M, K) in a band. With a moving target it is the least in the block.
        sum_rate (Tensor): (B,) in bit/s/Hz, from `worst_sinr`. This and the next two are means over a band.
        power (Tensor): (B,) in watts.
        target_share: (B,), or (B, n) for several targets.
        mean_rcrb: (B, U) the root CRB of each unknown, averaged over the region or the targets.
        worst_rcrb: (B, U) the largest of those.
        worst_sinr: As `sinr`, the least over the region.
        min_sinr: As `sinr`, the users' targets.
        subcarrier_power: (B, M) in watts, also on a single carrier.
        feasible (Tensor): (B,) whether every constraint holds.
        unmet (list[list[str]]): For each draw, the constraints that fail.
        shortfall (list[dict[str, float]]): For each draw, by what share of its limit each of those is missed, at the
            worst user or subcarrier. For the phase grid it is in radians.
        unidentifiable (list[str]): For each draw, why its bound is infinite, or an empty string.
    """

    crb: Tensor
    objective: Tensor
    sinr: Tensor
    target_share: Tensor
    mean_rcrb: Tensor
    worst_rcrb: Tensor
    worst_sinr: Tensor
    min_sinr: Tensor
    subcarrier_power: Tensor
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
    def sum_rate(self) -> Tensor:
        return super().sum_rate.where(~self.power.isnan(), math.nan)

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
    """The uplink echo's power (B, S, M·K) behind each combiner, at the loudest moment, for states (B or 1, S, n, U)."""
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
            by_time.append(echo_power(gains, sent).amax(2))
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
    amplitudes, rest = link_of(draws.scenario).received(draws, design)
    signal, interference = signal_and_interference(amplitudes)
    return signal, interference + rest


def sinr(draws: Draws, design: Design) -> Tensor:
    """Linear SINRs (B, M, K): the least, wherever and whenever the target is."""
    signal, disturbance = link_budget(draws, design)
    if draws.scenario.hears_echo and draws.scenario.users:
        disturbance = disturbance + loudest_echo(draws, design)
    return signal / torch.where(disturbance == 0, 1.0, disturbance)


def with_bearable_probe(draws: Draws, design: Design) -> Design:
    """With the uplink's probe weakened until every user has its SINR, or switched off where that is not enough."""
    if not (draws.scenario.hears_echo and draws.scenario.users):
        return design
    signal, disturbance = link_budget(draws, design)
    room = (signal / draws.min_sinr[:, None] - disturbance) / loudest_echo(draws, design)
    strength = room.amin(-1).clamp(0, 1)
    return replace(design, probe_covariance=(strength[..., None, None] * banded(design.probe_covariance)).squeeze(1))


def _tolerances(draws: Draws) -> Tensor:
    """For each of CONSTRAINTS."""
    on_a_grid = draws.scenario.hears_echo and (draws.scenario.moves or draws.spread.any())
    return draws.spread.new_tensor(
        [REGION_TOLERANCE if on_a_grid else TOLERANCE] + [TOLERANCE] * (len(CONSTRAINTS) - 1)
    )


@torch.no_grad()
def _violations(draws: Draws, realised: Realised, score: Score) -> Tensor:
    """As a ``Score`` has them: the problem's constraints, and those of the hardware."""
    missed = {constraint.name: constraint.shortfall(score) for constraint in problem_of(draws.scenario).subject_to}
    missed |= {STRUCTURE: realised.modulus_error, PROBE: realised.probe_error, GRID: realised.grid_error}
    assert missed.keys() <= set(CONSTRAINTS), f"CONSTRAINTS lacks {missed.keys() - set(CONSTRAINTS)}"
    violations = torch.stack([missed.get(name, torch.zeros_like(score.objective)) for name in CONSTRAINTS], 1)
    return violations.masked_fill(violations <= _tolerances(draws), 0)


def score_design(draws: Draws, design: Design) -> Score:
    """Of the design as the hardware would realise it."""
    realised = realise(draws.scenario, design)
    design = realised.design
    sensed, worst_sinr = over_region(draws, design), sinr(draws, design)
    central_sinr, central_crb = worst_sinr, sensed.crb
    if draws.spread.any():
        central_sinr = sinr(replace(draws, spread=0 * draws.spread), design)
        central_crb = crb_and_reason(draws, design)[0]
        worst_sinr = torch.minimum(worst_sinr, central_sinr)
    unchecked = Score(
        crb=central_crb,
        objective=sensed.objective,
        sinr=central_sinr.squeeze(1),
        target_share=sensed.share.squeeze(1),
        mean_rcrb=sensed.mean_rcrb,
        worst_rcrb=sensed.worst_rcrb,
        worst_sinr=worst_sinr.squeeze(1),
        min_sinr=draws.min_sinr[:, None].expand_as(worst_sinr).squeeze(1),
        subcarrier_power=link_of(draws.scenario).power(design),
        violations=sensed.objective.new_empty(len(sensed), 0),
        reason=sensed.reason,
        has_blind_spots=sensed.has_blind_spots,
        missed_by_rounding=torch.zeros_like(sensed.has_blind_spots),
    )
    return replace(unchecked, violations=_violations(draws, realised, unchecked))
