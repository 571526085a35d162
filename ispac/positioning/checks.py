"""Warnings about a search that may have found the wrong peak."""

import math

import torch
from torch import Tensor

from ispac.errors import warn
from ispac.physics.echo import delay_period
from ispac.physics.unknowns import by_unknown
from ispac.positioning.echoes import Echoes
from ispac.positioning.fit import Fit
from ispac.positioning.likeliest import FALSE_ALARM
from ispac.positioning.search import Region, alias_periods, is_flat
from ispac.scenario import Scenario

PERIOD_SIGMAS = 3  # of the range from the wavefront's curvature, that must fit into half the delay's period
OPTIONS = ("--sector", "--range", "--elevation")
AMBIGUOUS = (
    "the range is ambiguous{among}: the delay repeats {period}, and the wavefront's curvature cannot tell one "
    "period from "
    "the next, so the bound holds only where the range is known to within a period; more subcarriers lengthen it"
)


def is_ambiguous(scenario: Scenario, curvature: Tensor, span: Tensor | float) -> Tensor:
    """Whether ranges within a ``span`` may be taken for each other, given their deviation without the delay."""
    return ~(2 * PERIOD_SIGMAS * curvature < delay_period(scenario)) & (span > delay_period(scenario))


def warn_of_periods(scenario: Scenario, region: Region, curvature: Tensor) -> bool:
    if ambiguous := bool(is_ambiguous(scenario, curvature, region.ranges[1] - region.ranges[0]).any()):
        period = f"every {delay_period(scenario):.3g} m"
        warn(AMBIGUOUS.format(among="", period=period) + ", and a --range that is narrower than it removes the doubt")
    return ambiguous


def warn_of_aliases(scenario: Scenario, region: Region, states: Tensor) -> None:
    """Angles from the half-wavelength assisting array have no aliases."""
    if region.elevations and is_flat(scenario) and region.elevations[0] < 0 < region.elevations[1]:
        warn("all antennas are at one height, so a target and its mirror image give the same echo; narrow --elevation")
    if (scenario.hears_far_field and not scenario.assist_positions_m) or states[..., 0].isnan().all():
        return
    (exact, near), distance = alias_periods(scenario), float(states[..., 1].nanmedian())
    exact = scenario.assist_array.periods(scenario.wavelength) if scenario.hears_far_field else exact
    near = near if scenario.link == "uplink" and scenario.targets == 1 else exact
    if region.elevations and math.sin(region.elevations[1]) - math.sin(region.elevations[0]) > near[1] * (1 + 1e-9):
        warn(f"the searched elevations hold aliases, which lie {near[1]:.3g} apart in sinφ; narrow --elevation")
    sine, (low, high) = float(states[..., 0].sin().nanmedian()), region.sines
    for period, kind in (
        (exact[0], "aliases, which give the same echo"),
        (near[0], "near-aliases from the sub-arrays"),
    ):
        if high - low <= period * (1 + 1e-9):
            continue
        shifts = range(math.ceil((low - sine) / period), math.floor((high - sine) / period) + 1)
        twins = [sine + shift * period for shift in sorted(shifts, key=abs) if shift][:4]
        places = [f"({math.degrees(math.asin(s)):.1f}°, {distance * (1 - s**2) / (1 - sine**2):.1f} m)" for s in twins]
        where = f"a target at {math.degrees(math.asin(sine)):.1f}° also shows at {', '.join(places)}"
        if places or period == near[0]:
            where = where if places else f"they lie {period:.3g} apart in sinθ"
            warn(f"the sector holds {kind}: {where}; narrow --sector to under {near[0]:.3g} in sinθ")
            return


def warn_of_edges(region: Region, states: Tensor) -> None:
    for values, span, option in zip(states.unbind(-1), region.spans[: region.dimensions], OPTIONS, strict=False):
        for end in span:
            place = f"{end:.4g} m" if option == "--range" else f"{math.degrees(end):.4g}°"
            if count := int(torch.isclose(values, values.new_tensor(end), rtol=1e-6, atol=1e-9).any(1).sum()):
                warn(
                    f"the peak lies on the edge of the search, at {place}, in {count} of {len(values)} trials; "
                    f"the target may be outside, so widen or move {option}"
                )


def warn_of_untold(echoes: Echoes, fit: Fit) -> None:
    """Of the coordinates of a target that is there, which the echo does not tell."""
    untold = fit.found[..., None] & ~fit.told
    if not untold.any():
        return
    scenario, trial = echoes.scenario, int(untold.flatten(1).any(1).nonzero()[0])
    beams = (
        int(torch.linalg.matrix_rank(echoes.waveform[trial], rtol=1e-4).sum())
        if scenario.link == "downlink"
        else scenario.rf_chains
    )
    cause = "the echo is too weak, or the target too far away, for that to show"
    if beams <= scenario.targets and scenario.echo_receiver == "assist":
        cause = (
            f"the waveform has rank {'one' if beams == 1 else beams}"
            if scenario.link == "downlink"
            else "there are so few RF chains"
        )
        cause += ", so every range gives the same echo up to a gain; more beams than targets are needed"
    names = " or ".join(name.split("_")[0] for name, flags in by_unknown(untold).items() if flags.any())
    among = f" in {int(untold.flatten(1).any(1).sum())} of {len(fit)} trials" if len(fit) > 1 else ""
    warn(f"no {names} can be given{among}, because {cause}")


def warn_of_fit(region: Region, fit: Fit, estimator: str, misread: bool) -> None:
    """``misread`` outputs miss the peak for a reason that has been named."""

    def among(flags: torch.Tensor) -> str:
        return f" in {int(flags.sum())} of {len(fit)} trials" if len(fit) > 1 else ""

    outside = fit.elsewhere[:, 0].isfinite()
    if outside.any():
        angle, distance = fit.elsewhere[outside][0, :2].tolist()
        warn(
            f"no target was found in the sector {region}{among(outside)}: an estimate there does not fit the echo, "
            f"which a target at {math.degrees(angle):.2f}° and {distance:.3g} m explains; move --sector or --range"
        )
    if (empty := ~fit.found.any(1) & ~outside).any():
        warn(
            f"no target was found{among(empty)}: no position explains more of the echo than noise would, at a "
            f"false-alarm rate of {FALSE_ALARM:g}; if there is one, check the waveform and the array's keys"
        )
    if (missing := fit.found.any(1) & ~fit.found.all(1)).any():
        warn(f"fewer targets were found than the scenario lists{among(missing)}; the others' estimates are NaN")
    if fit.rest.any():
        warn(
            f"the estimate does not fit the whole echo{among(fit.rest)}: more than noise is left, such as another "
            "target, clutter, users, or an array that differs from the scenario's"
        )
    if fit.off_peak.any() and not misread:
        remedy = "use --estimator joint" if estimator == "two-stage" else "narrow --sector and --range"
        warn(f"the estimate misses the likelihood's peak by more than noise would{among(fit.off_peak)}; {remedy}")
