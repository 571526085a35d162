"""Quantiles and shares with 95% confidence intervals. A failure is an infinite value, and is never dropped."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

RESAMPLES = 1000
LEAST_TRIALS = 10  # behind an interval on an RMSE


def _ranks(count: int, level: float) -> list[int]:
    """From 1. Those of the interval's ends are 0 or count + 1 where there are too few values to place them."""
    low, high = stats.binom.ppf([0.025, 0.975], count, level).astype(int).tolist()
    return [max(1, math.ceil(level * count)), low, high + 1]


def quantile(name: str, values: ArrayLike, level: float) -> dict[str, float]:
    """The order statistic at ``level``, and the two that enclose the true quantile whatever the distribution.

    With few values an end is open, and infinite. With both ends open there is no interval, and they are NaN.
    """
    ordered = np.sort(np.nan_to_num(np.asarray(values, float), nan=math.inf, posinf=math.inf))
    found = [math.nan] * 3
    if len(ordered):
        ranks = _ranks(len(ordered), level)
        found = np.concatenate([[-math.inf], ordered, [math.inf]])[ranks].tolist()
        found[1:] = [math.nan] * 2 if ranks[1:] == [0, len(ordered) + 1] else found[1:]
    return dict(zip((name, f"{name}_low", f"{name}_high"), found, strict=True))


def median(values: ArrayLike) -> float:
    return quantile("", values, 0.5)[""]


def share(name: str, successes: ArrayLike) -> dict[str, float]:
    """With Wilson's interval."""
    flags = np.asarray(successes, bool)
    if not flags.size:
        return dict.fromkeys((name, f"{name}_low", f"{name}_high"), math.nan)
    interval = stats.binomtest(int(flags.sum()), flags.size).proportion_ci(method="wilson")
    return {name: float(flags.mean()), f"{name}_low": float(interval.low), f"{name}_high": float(interval.high)}


def ratio_of_quantiles(name: str, above: np.ndarray, below: np.ndarray, level: float) -> dict[str, float]:
    """With a bootstrap interval that keeps the two values of each draw together, if there are enough draws."""
    picks = np.random.default_rng(0).integers(len(above), size=(1 + RESAMPLES, len(above)))
    picks[0] = np.arange(len(above))
    with np.errstate(invalid="ignore", divide="ignore"):
        ratios = np.divide(*(np.quantile(values[picks], level, 1, method="inverted_cdf") for values in (above, below)))
    low, high = np.sort(ratios[1:])[[RESAMPLES // 40, -1 - RESAMPLES // 40]].tolist()
    if not 0 < min(ranks := _ranks(len(above), level)) <= max(ranks) <= len(above):
        low = high = math.nan
    return {name: float(ratios[0]), f"{name}_low": low, f"{name}_high": high}


def root_mean_square(name: str, errors: ArrayLike) -> dict[str, float]:
    """With a normal interval on the log of the mean square, which widens where a few outliers carry it."""
    squares = np.square(np.asarray(errors, float))
    mean = float(squares.mean()) if squares.size else math.nan
    enough = squares.size >= LEAST_TRIALS and mean > 0
    reach = math.exp(1.96 * squares.std(ddof=1) / (2 * mean * math.sqrt(squares.size))) if enough else math.nan
    return {name: mean**0.5, f"{name}_low": mean**0.5 / reach, f"{name}_high": mean**0.5 * reach}
