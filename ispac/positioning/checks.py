"""Warnings about a search that may have found the wrong peak."""

import math

import torch

from ispac.errors import warn
from ispac.positioning.echoes import Echoes
from ispac.positioning.estimators import Estimate
from ispac.positioning.fit import FALSE_ALARM, Fit
from ispac.positioning.search import Region, alias_period
from ispac.scenario import Scenario


def warn_of_aliases(scenario: Scenario, region: Region, found: Estimate) -> None:
    """Angles from the half-wavelength assisting array have no aliases."""
    if (scenario.link, scenario.echo_receiver) == ("downlink", "assist") or found.angle.isnan().all():
        return
    sine, distance = float(found.angle.sin().nanmedian()), float(found.distance.nanmedian())
    (low, high), (exact, near) = region.sines, alias_period(scenario)
    near = near if scenario.link == "uplink" and scenario.targets == 1 else exact
    for period, kind in ((exact, "aliases, which give the same echo"), (near, "near-aliases from the sub-arrays")):
        if high - low <= period * (1 + 1e-9):
            continue
        shifts = range(math.ceil((low - sine) / period), math.floor((high - sine) / period) + 1)
        twins = [sine + shift * period for shift in sorted(shifts, key=abs) if shift][:4]
        places = [f"({math.degrees(math.asin(s)):.1f}°, {distance * (1 - s**2) / (1 - sine**2):.1f} m)" for s in twins]
        where = f"a target at {math.degrees(math.asin(sine)):.1f}° also shows at {', '.join(places)}"
        if places or period == near:
            where = where if places else f"they lie {period:.3g} apart in sinθ"
            warn(f"the sector holds {kind}: {where}; narrow --sector to under {near:.3g} in sinθ")
            return


def warn_of_edges(region: Region, found: Estimate) -> None:
    edges = [(found.angle, end, f"{math.degrees(end):.4g}°", "--sector") for end in region.angles]
    edges += [(found.distance, end, f"{end:.4g} m", "--range") for end in region.ranges]
    for values, end, place, option in edges:
        count = int(
            torch.isclose(values, values.new_tensor(end), rtol=1e-6, atol=1e-9).view(len(values), -1).any(1).sum()
        )
        if count:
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
        int(torch.linalg.matrix_rank(echoes.waveform[trial], rtol=1e-4))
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
    names = " or ".join(name for name, flags in zip(("angle", "range"), untold.unbind(-1), strict=True) if flags.any())
    among = f" in {int(untold.flatten(1).any(1).sum())} of {len(fit)} trials" if len(fit) > 1 else ""
    warn(f"no {names} can be given{among}, because {cause}")


def warn_of_fit(region: Region, fit: Fit, estimator: str) -> None:
    def among(flags: torch.Tensor) -> str:
        return f" in {int(flags.sum())} of {len(fit)} trials" if len(fit) > 1 else ""

    outside = fit.elsewhere[:, 0].isfinite()
    if outside.any():
        angle, distance = fit.elsewhere[outside][0].tolist()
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
            "target, clutter, users, or an array or wavefront that differs from the scenario's"
        )
    if fit.off_peak.any():
        remedy = "use --estimator joint" if estimator == "two-stage" else "narrow --sector and --range"
        warn(f"the estimate misses the likelihood's peak by more than noise would{among(fit.off_peak)}; {remedy}")
