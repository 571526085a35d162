"""The check that every design must pass: its CRB, SINRs, power and structure under the full model."""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ispac.batch import Batch, chunks, indices, select, times
from ispac.errors import InputError
from ispac.physics import patterns, quadrature
from ispac.physics.channels import reflections
from ispac.physics.echo import responses, snapshot_times
from ispac.physics.figures import Figures, echo_power, signal_and_interference
from ispac.physics.fisher import REASONS, crb_and_reason
from ispac.physics.goals import CAP, LEAST_SINR, POWER, SHARE, SINR, to_report
from ispac.physics.hardware import TOLERANCE, Realised, realise
from ispac.physics.links import link_of
from ispac.physics.measures import Measure
from ispac.physics.problem import Problem, entries
from ispac.physics.quadrature import Nodes
from ispac.physics.region import WORKING_VALUES, over_region
from ispac.physics.system import Design, Draws, banded
from ispac.scenario import Scenario

REGION_TOLERANCE = 1e-2  # of an uplink SINR, for designs that were made on a grid of positions or times
STRUCTURE = "unit-modulus block structure"
PROBE, GRID = "probe covariance ⪰ 0", "phase grid"


def constraint_names(problem: Problem) -> list[str]:
    """Stored results rely on the order of the first seven, which every problem lists."""
    usual = SINR, POWER, SHARE, STRUCTURE, PROBE, GRID, CAP
    return list(dict.fromkeys([*usual, *(each.name for each in problem.subject_to)]))


@dataclass(frozen=True)
class Score(Batch, Figures):
    """What the model says of each design. With a region, `crb` and `sinr` are those at its centre.

    All its figures are differentiable in the design.

    Attributes:
        draws: The cases that were scored.
        design: The designs, as the hardware would realise them.
        crb: (B, nU, nU) of each target's U unknowns in turn: θ, r, and then any φ and velocity. Units are SI.
        objective: (B,) summed over the targets, or averaged over the region.
        sinr: (B, K) linear, or (B, M, K) in a band. With a moving target it is the least in the block.
        rates (Tensor): (B, K) in bit/s/Hz, from `worst_sinr`. This and the next five are means over a band.
        sum_rate (Tensor): (B,) their sum.
        min_rate (Tensor): (B,) their least.
        power (Tensor): (B,) in watts.
        antenna_power (Tensor): (B, N) in watts, of the array that sends.
        target_share: (B,), or (B, n) for several targets.
        echo_snr (Tensor): As `target_share`, each target's noiseless echo over the noise, in the whole block and band.
        worst_echo_snr (Tensor): (B,) the least of that over the targets and the region.
        beams (Tensor): On the downlink F·[W, S] (B, N_a, K + r), where S·Sᴴ is the probe's covariance. On the uplink
            the combiners F·W. A band adds its axis.
        mean_rcrb: (B, U) the root CRB of each unknown, averaged over the region or the targets.
        worst_rcrb: (B, U) the largest of those.
        worst_sinr: As `sinr`, the least over the region.
        min_sinr: As `sinr`, the users' targets.
        subcarrier_power: (B, M) in watts, also on a single carrier.
        measures (dict[str, Tensor]): Your measures and those of your problem, by name.
        feasible (Tensor): (B,) whether every constraint holds.
        unmet (list[list[str]]): For each draw, the constraints that fail.
        shortfall (list[dict[str, float]]): For each draw, by what share of its limit each of those is missed, at the
            worst user or subcarrier. For the phase grid it is in radians, and for a zero limit in the measure's unit.
        unidentifiable (list[str]): For each draw, why its bound is infinite, or an empty string.
    """

    draws: Draws
    design: Design
    crb: Tensor
    objective: Tensor
    sinr: Tensor
    target_share: Tensor
    mean_rcrb: Tensor
    worst_rcrb: Tensor
    worst_sinr: Tensor
    min_sinr: Tensor
    subcarrier_power: Tensor
    violations: Tensor  # (B, ·) by ``constraint_names``: 0 for each that holds, and else as `shortfall` says
    reason: Tensor  # (B,) index into REASONS
    has_blind_spots: Tensor  # (B,)
    missed_by_rounding: Tensor  # (B,) whether single precision explains the violations, where that was looked into

    def only(self, rows: Tensor) -> "Score":
        """With NaN for the figures of all draws but ``rows``, a mask."""

        def blanked(part: Tensor) -> Tensor:
            return select(rows, part, math.nan) if part.is_floating_point() or part.is_complex() else part

        kept = {"draws": self.draws, "violations": self.violations, "has_blind_spots": self.has_blind_spots & rows}
        return self.changed(draws=None).merge(blanked).changed(**kept)

    def measured(self, measure: Measure) -> Tensor:
        """Of a user's function, which sees only the draws that have a design."""
        assert measure.function is not None
        values = self.objective.new_full((len(self), *measure.shape), math.nan)
        rows = indices(~self.power.isnan())
        if not len(rows):
            return values
        found = measure.checked(measure.function(self[rows]), len(rows))
        return values.index_put((rows,), found.to(values.device))

    @property
    def measures(self) -> dict[str, Tensor]:
        return {each.name: each(self) for each in to_report(self.draws.scenario, self.draws.wishes)}

    @property
    def echo_snr(self) -> Tensor:
        return patterns.echo_snr(self.draws, self.design, self.draws.states[:, None])[:, 0].squeeze(1)

    @property
    def worst_echo_snr(self) -> Tensor:
        return patterns.worst_echo_snr(self.draws, self.design).amin(1)

    @property
    def sinr_margin(self) -> Tensor:
        """A user without a target has at least 1."""
        return (self.worst_sinr + LEAST_SINR * (self.min_sinr == 0)) / self.min_sinr.clamp(min=LEAST_SINR)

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
        names, rows = constraint_names(self.draws.problem), self.violations.tolist()
        return [{name: value for name, value in zip(names, row, strict=True) if value != 0} for row in rows]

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


def central_sinr(draws: Draws, design: Design) -> Tensor:
    """The same with the target at the centre of its region."""
    return sinr(replace(draws, spread=0 * draws.spread), design)


def with_bearable_probe(draws: Draws, design: Design) -> Design:
    """With the uplink's probe weakened until every user has its SINR, or switched off where that is not enough."""
    if not (draws.scenario.hears_echo and draws.scenario.users):
        return design
    signal, disturbance = link_budget(draws, design)
    room = (signal / draws.min_sinr[:, None].clamp(min=LEAST_SINR) - disturbance) / loudest_echo(draws, design)
    strength = room.amin(-1).clamp(0, 1)
    return replace(design, probe_covariance=(strength[..., None, None] * banded(design.probe_covariance)).squeeze(1))


def _require_number(name: str, values: Tensor, score: Score) -> None:
    rows = indices(entries(values).isnan().any(1) & ~score.power.isnan())
    if len(rows):
        raise InputError(
            f"the measure {name} is NaN for the design of draw {int(rows[0])} of its batch; look for a 0/0, or for "
            "the root or the log of a negative number"
        )


@torch.no_grad()
def _violations(realised: Realised, score: Score) -> Tensor:
    """As a ``Score`` has them: the problem's constraints, and those of the hardware."""
    draws, problem = score.draws, score.draws.problem
    of_hardware = {STRUCTURE: realised.modulus_error, PROBE: realised.probe_error, GRID: realised.grid_error}
    missed = dict.fromkeys(constraint_names(problem), torch.zeros_like(score.objective))
    missed |= {name: error.masked_fill(error <= TOLERANCE, 0) for name, error in of_hardware.items()}
    on_a_grid = draws.scenario.hears_echo and (draws.scenario.moves or draws.spread.any())
    for each in problem.subject_to:
        tolerance = REGION_TOLERANCE if on_a_grid and each.name == SINR and not each.is_own else TOLERANCE
        shortfall = each.shortfall(score, tolerance)
        if each.measure.function:
            _require_number(each.measure.name, shortfall, score)
        missed[each.name] = missed[each.name].maximum(shortfall)
    if problem.objective and problem.objective.function:
        _require_number(problem.objective.name, problem.objective(score), score)
    return torch.stack(list(missed.values()), 1)


def unchecked_score(draws: Draws, design: Design) -> Score:
    """The figures of the design as it is, without its violations."""
    sensed, worst_sinr = over_region(draws, design), sinr(draws, design)
    at_centre, central_crb = worst_sinr, sensed.crb
    if draws.spread.any():
        at_centre = central_sinr(draws, design)
        central_crb = crb_and_reason(draws, design)[0]
        worst_sinr = torch.minimum(worst_sinr, at_centre)
    return Score(
        draws=draws,
        design=design,
        crb=central_crb,
        objective=sensed.objective,
        sinr=at_centre.squeeze(1),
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


def score_design(draws: Draws, design: Design) -> Score:
    """Of the design as the hardware would realise it."""
    realised = realise(draws.scenario, design)
    unchecked = unchecked_score(draws, realised.design)
    return replace(unchecked, violations=_violations(realised, unchecked))
