"""Whether a user's own echo is in another convention than the one that it is read in."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, get_args

from torch import Tensor

from ispac.batch import abs2
from ispac.diagnostics.check import Facts
from ispac.files import conventions, orders
from ispac.files.echoes import Recording
from ispac.files.orders import AntennaOrder, Orders
from ispac.positioning.echo import Likelihood
from ispac.positioning.echoes import in_white_noise, readings
from ispac.positioning.fit import MISFIT, detection_threshold
from ispac.positioning.likeliest import search, strongest_rest
from ispac.positioning.search import Region
from ispac.scenario import Scenario

MOST_MISTAKES = 3  # that are looked for together
LEAST_GAIN = 1e-3  # in the explained share. Rounding and the search's own tolerance stay well under it.
MOST_MOTION_VALUES = 2**22  # subcarriers × snapshots × antennas, above which a search for motion takes too long


@dataclass(frozen=True)
class Reading:
    """One way to understand a user's arrays."""

    orders: Orders
    convention: str
    moves: bool
    wavefront: str


@dataclass(frozen=True)
class _Outcome:
    """Of the best targets under a reading, as means over the trials."""

    reading: Reading
    explained: float  # share of the echo's energy
    rest: float  # the share in the strongest direction of what is left, or 0 if that is noise
    threshold: float  # the share that noise alone may seem to explain
    states: Tensor  # (trials, n, U)


@dataclass(frozen=True)
class OwnEcho:
    """A few trials of a user's echo."""

    recording: Recording
    region: Region
    reading: Reading  # as the user asked for it
    fits: bool  # whether a target explains the echo as it is read


def _tried(recording: Recording, region: Region, reading: Reading) -> _Outcome:
    keys: dict[str, Any] = {"target_wavefront": reading.wavefront, "snapshots": recording.echo.shape[-1]}
    if reading.moves and not recording.scenario.moves:
        keys["target_velocity_mps"] = [0.0] * region.dimensions
    scenario = recording.scenario.replace(**keys)
    region = replace(region, velocities=Region.around(scenario).velocities)
    each = readings(replace(recording, scenario=scenario).read(reading.orders, region))
    outcomes = []
    for name in ("transpose",) if reading.convention == "transpose" else ("hermitian-all", "conjugate"):
        echo = in_white_noise(each[name])[0]
        likelihood = Likelihood.of(echo)
        peak = search(likelihood, region, scenario.targets, guided=True)
        rest = strongest_rest(likelihood, peak.states) / abs2(echo.received).sum((1, 2, 3))
        threshold = detection_threshold(scenario, region, echo.received[0].numel())
        outcomes.append(_Outcome(reading, float(peak.explained.mean()), float(rest.mean()), threshold, peak.states))
    return max(outcomes, key=lambda outcome: outcome.explained)


def _has_panel(scenario: Scenario) -> bool:
    return scenario.main_rows > 1 or (scenario.assist_rows > 1 and scenario.echo_receiver == "assist")


def _neighbours(recording: Recording, reading: Reading, only_orders: bool) -> Iterator[Reading]:
    """The readings that differ from this one in a single respect, the simplest first."""
    scenario, numbering = recording.scenario, reading.orders
    if scenario.subcarriers > 1:
        other = "rising" if numbering.subcarrier_order == "fft" else "fft"
        yield replace(reading, orders=Orders(numbering.antenna_order, other))  # type: ignore[arg-type]
    if _has_panel(scenario):
        for order in get_args(AntennaOrder):
            if order != numbering.antenna_order:
                yield replace(reading, orders=Orders(order, numbering.subcarrier_order))
    if only_orders:
        return
    yield replace(reading, convention="hermitian-all" if reading.convention == "transpose" else "transpose")
    if reading.wavefront == "fresnel":
        yield replace(reading, wavefront="spherical")
    snapshots = recording.echo.shape[-1]
    size = scenario.subcarriers * snapshots * (scenario.main_antennas + snapshots)
    if not reading.moves and snapshots > 1 and size <= MOST_MOTION_VALUES:
        yield replace(reading, moves=True)


def _is_better(other: _Outcome, own: _Outcome) -> bool:
    """Whether the ``other`` explains more of what ``own`` leaves than noise would let it."""
    return other.explained - own.explained > max(other.threshold * (1 - own.explained), LEAST_GAIN)


def _best_reading(recording: Recording, region: Region, own: _Outcome, only_orders: bool) -> _Outcome:
    """Changes one respect at a time while that helps. A later candidate must clearly beat an earlier one."""
    best, seen = own, {own.reading}
    for _ in range(MOST_MISTAKES):
        before = best
        for reading in _neighbours(recording, before.reading, only_orders):
            if reading not in seen:
                seen.add(reading)
                outcome = _tried(recording, region, reading)
                best = outcome if _is_better(outcome, best) else best
        if best is before or best.rest == 0:  # nothing helps, or only noise is left
            break
    return best


def _differences(own: Reading, best: _Outcome, scenario: Scenario) -> dict[str, str]:
    """What the ``best`` reading assumes, with the option that says so."""
    reading, found = best.reading, {}
    for name, order in vars(reading.orders).items():
        if order != getattr(own.orders, name):
            found[orders.MEANINGS[order]] = f"--{name.replace('_', '-')} {order}"
    if reading.convention != own.convention:
        meaning = conventions.MEANINGS[reading.convention]
        found[f"a conjugated response ({meaning})"] = f"--convention {reading.convention}"
    if reading.wavefront != own.wavefront:
        found["a spherical wavefront"] = "--set target_wavefront=spherical"
    if reading.moves != own.moves:
        radial = float(best.states[:, 0, scenario.dimensions].median())
        velocity = f"{radial:.2g}" + ",0" * (scenario.dimensions - 1)
        shift = f"its Doppler shift is that of {radial:.2g} m/s at snapshot_us = {scenario.snapshot_us:g}"
        motion = f"a target in motion ({shift})"
        found[motion] = f'--set "target_velocity_mps=[{velocity}]"'
    return found


def fits_another_reading(echo: OwnEcho) -> Iterator[Facts]:
    """Whether a few trials fit far better under another numbering, conjugation, wavefront or motion.

    Advice that only helps a little would hide the real cause. So the other reading must explain more than any
    one direction of what it leaves, and as much as a target outside the search would.

    If the echo fits as it is read, only the orders of the subcarriers and antennas are tried, since a wrong one
    may move the estimate and yet leave little.
    """
    recording, region, reading, fits = echo.recording, echo.region, echo.reading, echo.fits
    scenario = recording.scenario
    if fits and scenario.subcarriers == 1 and not _has_panel(scenario):
        return
    own = _tried(recording, region, reading)
    best = _best_reading(recording, region, own, only_orders=fits)
    if best is own or best.rest > best.explained:  # or something else in the echo is stronger than the target
        return
    spoils = best.explained - own.explained > MISFIT * best.explained
    if best.rest > best.explained - own.explained and not fits:  # it mends only the smaller part of the misfit
        return
    tie = ""
    if spoils and scenario.targets == 1:
        outside = _tried(recording, Region.everywhere(scenario, region), reading)
        if _is_better(outside, best):
            return
        if not _is_better(best, outside):
            angle, distance = outside.states[0, 0, :2].tolist()
            tie = f", unless the target is outside the search, at {math.degrees(angle):.3g}° and {distance:.3g} m"
    differences = _differences(reading, best, scenario)
    left = ", though more than noise is left then too" if best.rest > MISFIT * best.explained else ""
    withheld = "no position is given, so " if spoils else ""
    yield {
        "meanings": " and ".join(differences),
        "options": " ".join(differences.values()),
        "best": best.explained,
        "own": own.explained,
        "left": left,
        "withheld": withheld,
        "unless": tie,
        "spoils_position": spoils,
    }
