"""Conditions on designs. Those of ``Scored`` designs yield the flags (B,) of the faulty draws, as "draws"."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ispac.batch import diagonal
from ispac.diagnostics.check import Facts, among
from ispac.formats.variable import Array
from ispac.optimize.result import Status
from ispac.physics.arrays import main_response
from ispac.physics.fisher import range_without_delay
from ispac.physics.links import link_of
from ispac.physics.problem import Problem
from ispac.physics.score import Score, constraint_names
from ispac.physics.system import Design, Draws, banded
from ispac.positioning.ambiguity import is_ambiguous
from ispac.scenario import Scenario

DIM_SHARE = 0.01  # of the power on the target, under which estimators begin to miss the bound
WEAK_PROBE = 0.5  # of what a full probe would put on the target
LEAST_STREAM = 1e-4  # of the strongest one's power
SEARCHED = 1.5  # times the range: the span that `locate` searches without a region


def unit_modulus(given: tuple[Scenario, Design]) -> Iterator[Facts]:
    """Many write F with entries of modulus 1."""
    scenario, design = given
    size = scenario.main_antennas // (scenario.rf_chains if scenario.connection == "sub" else 1)
    moduli = design.analog.detach().abs().amax(-1)
    moduli = moduli[moduli.isfinite()]
    if size > 1 and len(moduli) and (moduli - 1).abs().max() < 1e-3:
        yield {"size": size, "others": f", W by √{size} and R by {size}" if scenario.link == "downlink" else ""}


class Scored(NamedTuple):
    draws: Draws
    design: Design
    score: Score
    unsure: Tensor | None = None  # (B,) as its method marked it


def _if_sensing(scored: Scored, flags: Tensor) -> Iterator[Facts]:
    """What concerns the target is no fault where nothing is asked for it."""
    if scored.draws.problem.reads_echo:
        yield {"draws": flags}


def bound_above_the_range(scored: Scored) -> Iterator[Facts]:
    variances = diagonal(scored.score.crb).view_as(scored.draws.states)[..., 1]
    return _if_sensing(scored, scored.score.objective.isfinite() & (variances > scored.draws.targets[1] ** 2).any(-1))


def _widest_share(draws: Draws) -> Tensor:
    """About the share (B,) that a full probe puts on a target in the region."""
    low, high = (
        draws.states[:, 0, :3:2][:, : draws.spread.shape[1] - 1] + side * draws.spread[:, ::2] for side in (-1, 1)
    )
    lengths = low.new_tensor(draws.scenario.assist_array.extent[1:])[: low.shape[1]] / draws.scenario.wavelength + 0.5
    return (1 + (high.sin() - low.sin()) * lengths).prod(-1) ** -1


def _has_weak_probe(scored: Scored) -> Tensor:
    draws, scenario = scored.draws, scored.draws.scenario
    if not (scenario.hears_echo and scenario.users and draws.spread.any()):
        return torch.zeros_like(scored.score.feasible)
    return scored.score.target_share < WEAK_PROBE * _widest_share(draws)


def weak_probe(scored: Scored) -> Iterator[Facts]:
    return _if_sensing(scored, _has_weak_probe(scored))


def dark_target(scored: Scored) -> Iterator[Facts]:
    """A user who has asked for a small share is not warned of it."""
    least = min(DIM_SHARE, scored.draws.scenario.min_target_share or 1) * (1 - 1e-3)
    shares = scored.score.target_share.reshape(len(scored.draws), -1)
    return _if_sensing(scored, (shares.amin(-1) < least) & ~_has_weak_probe(scored))


def infinite_bound(scored: Scored, reason: int) -> Iterator[Facts]:
    """``reason`` is an index into REASONS."""
    return _if_sensing(scored, scored.score.objective.isinf() & (scored.score.reason == reason))


def nulled_target(scored: Scored) -> Iterator[Facts]:
    """Whether an uplink combiner passes next to nothing of one target's response."""
    draws, scenario = scored.draws, scored.draws.scenario
    if scenario.link == "uplink" and scenario.targets == 1 and not draws.spread.any():
        response = main_response(scenario, draws.states[:, None, :, : scenario.dimensions])
        passed = link_of(scenario).main_gram(scored.design, response)[:, 0, 0, 0].real
        yield from _if_sensing(scored, passed < DIM_SHARE * scenario.main_antennas)


def _strongest_powers(covariances: Tensor, count: int) -> Tensor:
    """At least the ``count`` largest eigenvalues, in rising order. All of a large matrix would take minutes.

    They are those on the span of a few random vectors after two products with it (Halko, Martinsson and Tropp, 2011).
    """
    size = covariances.shape[-1]
    if size > 4 * count:
        stream = torch.Generator(covariances.device).manual_seed(0)
        span = torch.randn(size, 2 * count, dtype=covariances.dtype, device=covariances.device, generator=stream)
        for _ in range(2):
            span = torch.linalg.qr(covariances @ span).Q
        covariances = span.mH @ covariances @ span
    return torch.linalg.eigvalsh(covariances)


def too_many_streams(scored: Scored) -> Iterator[Facts]:
    scenario, design = scored.draws.scenario, scored.design
    if scenario.snapshots >= design.probe_covariance.shape[-1]:
        return
    sent = design.probe_covariance + (design.digital @ design.digital.mH if scenario.link == "downlink" else 0)
    powers = _strongest_powers(banded(sent).detach().nan_to_num(0), scenario.snapshots + 1)
    streams = (powers > LEAST_STREAM * powers[..., -1:]).sum(-1).amax(1)
    yield from _if_sensing(scored, (streams > scenario.snapshots) & scored.score.objective.isfinite())


def ambiguous_range(scored: Scored) -> Iterator[Facts]:
    """Within the region, or else within what `locate` searches."""
    draws = scored.draws
    if draws.scenario.subcarriers == 1:
        return
    span = torch.where(draws.spread[:, 1:2] > 0, 2 * draws.spread[:, 1:2], SEARCHED * draws.states[..., 1])
    curvature = range_without_delay(draws, scored.design.merge(Tensor.detach))
    flags = is_ambiguous(draws.scenario, curvature, span).any(-1)
    yield from _if_sensing(scored, flags & scored.score.objective.isfinite())


def unsure(scored: Scored) -> Iterator[Facts]:
    if scored.unsure is not None:
        yield {"draws": scored.unsure}


def blind_spots(scored: Scored) -> Iterator[Facts]:
    return _if_sensing(scored, scored.score.has_blind_spots)


def missed_by_rounding(scored: Scored) -> Iterator[Facts]:
    yield {"draws": scored.score.missed_by_rounding}


class Outcome(NamedTuple):
    """What one method made of some draws."""

    method: str
    status: Sequence[str]
    violations: Array | None = None  # as ``Score`` has them, where the user is to be told of them
    problem: Problem = Problem()


def not_found(outcome: Outcome) -> Iterator[Facts]:
    """For a user's method or problem, the broken constraints are told instead."""
    missed = sum(status in (Status.NOT_FOUND, Status.FAILED) for status in outcome.status)
    if missed and outcome.method != "direct" and outcome.violations is None:
        fallback = ", and `design --fallback` hands these draws to it" if outcome.method == "learned" else ""
        yield {"method": outcome.method, "among": among(missed, len(outcome.status)), "fallback": fallback}


def missed_by(constraint: str, shortfall: float, problem: Problem) -> str:
    """How far a design is from keeping a constraint, as in "sinr by 0.46 dB"."""
    if any(each.name == constraint and not each.limit.all() for each in problem.subject_to):
        return f"{constraint} by {shortfall:.3g}"
    if not math.isfinite(shortfall) or (constraint == "sinr" and shortfall >= 1):
        return f"{constraint} entirely"
    percent = np.format_float_positional(100 * shortfall, precision=3, fractional=False, trim="-")
    if constraint == "sinr":
        return f"{constraint} by {-10 * math.log10(1 - shortfall):.3g} dB ({percent}%)"
    return f"{constraint} by {shortfall:.2g} rad" if constraint == "phase grid" else f"{constraint} by {percent}%"


def broken_constraints(outcome: Outcome) -> Iterator[Facts]:
    if outcome.violations is None:
        return
    has_design, broken = ~np.isnan(outcome.violations).any(1), []
    for name, violations in zip(constraint_names(outcome.problem), outcome.violations[has_design].T, strict=True):
        count = int((violations > 0).sum())
        if count:
            worst = missed_by(name, violations.max(), outcome.problem) + (" at worst" if count > 1 else "")
            broken.append(worst + among(count, len(outcome.violations)))
    if broken:
        remedy = "ispac.score gives all figures of such a design"
        if outcome.method == "direct":
            remedy = "it found none that keeps them all, so loosen a limit, or try --restarts"
        yield {"method": outcome.method, "broken": ", ".join(broken), "remedy": remedy}
