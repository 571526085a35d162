"""Conditions on simulated trials, whose true positions and bounds are known."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from scipy.stats import chi2
from torch import Tensor

from ispac.diagnostics.check import Facts
from ispac.diagnostics.searches import OPTIONS
from ispac.physics.unknowns import ANGLE, ELEVATION, RANGE
from ispac.positioning.search import Region

# Of the root CRB. Maximum likelihood is biased behind a poor beam, and can then reach 0.5 in one unknown.
BELOW_IN_ALL, BELOW_IN_ONE = 0.6, 0.2
RARELY = 1e-5  # the chance that an estimator on the bound is as lucky as one that is warned of


@dataclass(frozen=True)
class Truth:
    region: Region  # that is searched
    states: Tensor  # (trials, n, U)


def _beyond(truth: Truth) -> Iterator[tuple[int, Tensor]]:
    """Each unknown in which some targets lie outside the search, and which those are (trials·n,)."""
    for unknown, (values, (low, high)) in enumerate(zip(truth.states.flatten(0, 1).T, truth.region.spans, strict=True)):
        beyond = (values < low - 1e-9) | (values > high + 1e-9)
        if beyond.any():
            yield unknown, beyond


def outside_the_search(truth: Truth) -> Iterator[Facts]:
    for unknown, beyond in _beyond(truth):
        if unknown < truth.region.dimensions:
            angle, distance = truth.states.flatten(0, 1)[beyond][0, :2].tolist()
            is_fixed = (truth.states == truth.states[:1]).all()
            share = "" if beyond.all() or is_fixed else f" in {beyond.double().mean():.0%} of the trials"
            place = {"angle": math.degrees(angle), "distance": distance}
            yield {**place, "region": truth.region, "share": share, "option": OPTIONS[unknown]}
            return


def outside_the_velocities(truth: Truth) -> Iterator[Facts]:
    for unknown, beyond in _beyond(truth):
        if unknown >= truth.region.dimensions:
            low, high = truth.region.spans[unknown]
            yield {"speed": float(truth.states.flatten(0, 1)[beyond][0, unknown]), "low": low, "high": high}
            return


@dataclass(frozen=True)
class Errors:
    """An estimator's RMSEs and the root CRBs, in radians and metres, by the unknown's name."""

    estimator: str
    errors: Mapping[str, float]
    bounds: Mapping[str, float]
    region: Region
    trials: int


def below_the_bound(found: Errors) -> Iterator[Facts]:
    """Whether the errors are too far under the bounds to come from each echo alone.

    The search itself keeps an error small where the echo tells little, so a bound counts only up to a quarter of the
    searched span. On the bound, trials·(RMSE/root CRB)² is χ².
    """
    spans = zip((ANGLE.name, RANGE.name, ELEVATION.name), found.region.spans, strict=False)
    ratios = {
        name: found.errors[name] / min(found.bounds[name], (high - low) / 4)
        for name, (low, high) in spans
        if not math.isnan(found.errors.get(name, math.nan) / found.bounds.get(name, math.nan))
    }
    limit = BELOW_IN_ALL if all(ratio < BELOW_IN_ALL for ratio in ratios.values()) else BELOW_IN_ONE
    too_low = [
        f"{found.errors[name] / found.bounds[name]:.2g} times the root CRB in {name}"
        for name, ratio in ratios.items()
        if ratio < limit and chi2.cdf(found.trials * ratio**2, found.trials) < RARELY
    ]
    if too_low:
        yield {"estimator": found.estimator, "errors": " and ".join(too_low)}


@dataclass(frozen=True)
class Excess:
    """An error well above the root CRB, with the change that removed it in a short run, if one did."""

    ratio: float
    cause: str = ""
    setting: str = ""
    mended_ratio: float = math.nan
    trials: int = 0


def explained_excess(excess: Excess) -> Iterator[Facts]:
    if excess.cause:
        yield vars(excess)


def unexplained_excess(excess: Excess) -> Iterator[Facts]:
    if not excess.cause:
        yield vars(excess)
