"""Conditions on a search for the target: where it may have found a wrong peak, and how its estimate fits the echo."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ispac.diagnostics.check import Facts, among
from ispac.physics.echo import delay_period
from ispac.physics.unknowns import by_unknown
from ispac.positioning.ambiguity import is_ambiguous
from ispac.positioning.echoes import Echoes
from ispac.positioning.fit import Fit
from ispac.positioning.search import Region, alias_periods, is_flat
from ispac.scenario import Scenario

OPTIONS = ("--sector", "--range", "--elevation")  # that move the search, in the order of a position's coordinates
MOST_ALIASES = 4  # that a message lists


@dataclass(frozen=True)
class Search:
    scenario: Scenario
    region: Region
    states: Tensor  # (trials, n, U) the estimates
    curvature: Tensor  # the root CRBs of the range from the wavefront alone, without the delay


def repeating_delay(search: Search) -> Iterator[Facts]:
    low, high = search.region.ranges
    if search.scenario.subcarriers > 1 and is_ambiguous(search.scenario, search.curvature, high - low).any():
        yield {"among": "", "period": f"every {delay_period(search.scenario):.3g} m"}


def mirror_image(search: Search) -> Iterator[Facts]:
    elevations = search.region.elevations
    if elevations and is_flat(search.scenario) and elevations[0] < 0 < elevations[1]:
        yield {}


def _periods(search: Search) -> tuple[tuple[float, float], tuple[float, float]]:
    """In sinθ and in sinφ: after which the echo repeats exactly, and nearly. A half-wavelength receiver has none."""
    scenario = search.scenario
    if search.states[..., 0].isnan().all() or (scenario.hears_far_field and not scenario.assist_positions_m):
        return (math.inf, math.inf), (math.inf, math.inf)
    exact, near = alias_periods(scenario)
    if scenario.hears_far_field:
        exact = scenario.assist_array.periods(scenario.wavelength)
    return exact, near if scenario.link == "uplink" and scenario.targets == 1 else exact


def aliases_in_elevation(search: Search) -> Iterator[Facts]:
    period, elevations = _periods(search)[1][1], search.region.elevations
    if elevations and math.sin(elevations[1]) - math.sin(elevations[0]) > period * (1 + 1e-9):
        yield {"period": period}


def aliases_in_angle(search: Search) -> Iterator[Facts]:
    """An alias has the target's curvature, cos²θ/r, so it shows at another range too."""
    (exact, _), (near, _) = _periods(search)
    low, high = search.region.sines
    sine, distance = float(search.states[..., 0].sin().nanmedian()), float(search.states[..., 1].nanmedian())
    for period, kind in ((exact, "aliases, which give the same echo"), (near, "near-aliases from the sub-arrays")):
        if high - low <= period * (1 + 1e-9):
            continue
        shifts = range(math.ceil((low - sine) / period), math.floor((high - sine) / period) + 1)
        aliases = [sine + shift * period for shift in sorted(shifts, key=abs) if shift][:MOST_ALIASES]
        places = [
            f"({math.degrees(math.asin(s)):.1f}°, {distance * (1 - s**2) / (1 - sine**2):.1f} m)" for s in aliases
        ]
        if places:
            where = f"a target at {math.degrees(math.asin(sine)):.1f}° also shows at {', '.join(places)}"
        elif period == near:
            where = f"they lie {period:.3g} apart in sinθ"
        else:
            continue
        yield {"kind": kind, "where": where, "width": near}
        return


def peak_on_the_edge(search: Search) -> Iterator[Facts]:
    spans = search.region.spans[: search.region.dimensions]
    for values, span, option in zip(search.states.unbind(-1), spans, OPTIONS, strict=False):
        for end in span:
            count = int(torch.isclose(values, values.new_tensor(end), rtol=1e-6, atol=1e-9).any(1).sum())
            if count:
                place = f"{end:.4g} m" if option == "--range" else f"{math.degrees(end):.4g}°"
                yield {"place": place, "count": count, "trials": len(values), "option": option}


@dataclass(frozen=True)
class Fitted:
    """The estimates from a user's echoes, as they were judged."""

    echoes: Echoes
    region: Region
    fit: Fit
    estimator: str
    misread: bool  # whether the estimator's outputs miss the peak for a reason that has been named


def _in_trials(flags: Tensor, **facts: object) -> Iterator[Facts]:
    """If any of the trials' ``flags`` is set."""
    if flags.any():
        yield {"among": among(int(flags.sum()), len(flags), "trials"), **facts}


def _unidentifiable(fitted: Fitted) -> tuple[Tensor, str, int]:
    """The trials whose target is found but not placed, the coordinates that are missing, and the first one's beams."""
    scenario, missing = fitted.echoes.scenario, fitted.fit.found[..., None] & ~fitted.fit.told
    trials = missing.any((1, 2))
    names = " or ".join(name.split("_")[0] for name, flags in by_unknown(missing).items() if flags.any())
    if scenario.link == "uplink" or not trials.any():
        return trials, names, scenario.rf_chains
    return trials, names, int(torch.linalg.matrix_rank(fitted.echoes.waveform[trials][0], rtol=1e-4).sum())


def _has_too_few(scenario: Scenario, beams: int) -> bool:
    return beams <= scenario.targets and scenario.echo_receiver == "assist"


def too_few_beams(fitted: Fitted) -> Iterator[Facts]:
    trials, names, beams = _unidentifiable(fitted)
    cause = f"the waveform has rank {'one' if beams == 1 else beams}"
    if fitted.echoes.scenario.link == "uplink":
        cause = "there are so few RF chains"
    return _in_trials(trials & _has_too_few(fitted.echoes.scenario, beams), names=names, cause=cause)


def too_weak_to_place(fitted: Fitted) -> Iterator[Facts]:
    trials, names, beams = _unidentifiable(fitted)
    return _in_trials(trials & (not _has_too_few(fitted.echoes.scenario, beams)), names=names)


def target_elsewhere(fitted: Fitted) -> Iterator[Facts]:
    outside = fitted.fit.elsewhere[:, 0].isfinite()
    if outside.any():
        angle, distance = fitted.fit.elsewhere[outside][0, :2].tolist()
        yield from _in_trials(outside, region=fitted.region, angle=math.degrees(angle), distance=distance)


def no_target(fitted: Fitted) -> Iterator[Facts]:
    return _in_trials(~fitted.fit.found.any(1) & ~fitted.fit.elsewhere[:, 0].isfinite())


def fewer_targets(fitted: Fitted) -> Iterator[Facts]:
    return _in_trials(fitted.fit.found.any(1) & ~fitted.fit.found.all(1))


def unexplained_echo(fitted: Fitted) -> Iterator[Facts]:
    return _in_trials(fitted.fit.rest)


def off_the_peak(fitted: Fitted) -> Iterator[Facts]:
    cure = "use --estimator joint" if fitted.estimator == "two-stage" else "narrow --sector and --range"
    return _in_trials(fitted.fit.off_peak & (not fitted.misread), cure=cure)
