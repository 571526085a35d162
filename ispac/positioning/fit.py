"""Whether an echo holds a target at all, and whether an estimate explains it. The noise power is unknown."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ispac.batch import Batch, abs2
from ispac.positioning.echo import Echo, Likelihood
from ispac.positioning.estimators import ascend, grid_peak
from ispac.positioning.search import Region
from ispac.scenario import Scenario

FALSE_ALARM = 1e-3  # the chance that noise alone passes for a target, or for a flaw in the fit
MISFIT = 0.05  # a rest with less energy than this share of the explained one is no flaw
ELSEWHERE = 2.0  # how many times as much a position outside the search must explain to be preferred
SHORTFALL = -math.log(FALSE_ALARM)  # of the log likelihood under its peak, which the truth exceeds that seldom
CLEANEST = 1e-6  # the least unexplained share that counts, for echoes without noise


@dataclass(frozen=True)
class Fit(Batch):
    """One row a trial."""

    explained: Tensor  # the share of the echo's energy that a target at the estimate explains
    threshold: Tensor  # the share that noise alone exceeds, somewhere in the search, at the rate FALSE_ALARM
    found: Tensor  # there is a target in the search
    rest: Tensor  # more than noise is left beside it
    off_peak: Tensor  # the estimate is clearly less likely than the peak next to it
    elsewhere: Tensor  # (B, 2) a position outside the search that fits far better; NaN if there is none


def detection_threshold(scenario: Scenario, region: Region, samples: int, rate: float = FALSE_ALARM) -> float:
    """The threshold of the generalised likelihood-ratio test.

    At one position the share of white noise that is explained is Beta(1, samples − 1). By Rice's formula, a
    search crosses a level u (in units of the noise) about √(πu/3) times as often for each lobe that it spans.
    """
    level = -math.log(rate)
    for _ in range(4):
        chances = math.prod(1 + lobes * math.sqrt(math.pi * level / 3) for lobes in region.lobes(scenario))
        level = math.log(chances / rate)
    return -math.expm1(-level / max(samples - 1, 1))


def _has_rest(likelihood: Likelihood, angle: Tensor, distance: Tensor, explained: Tensor) -> Tensor:
    """The largest singular value of m×n unit noise exceeds √m + √n + t with a chance under exp(−t²)."""
    rest = likelihood.residual(angle, distance)
    rows, columns = rest.shape[1:]
    strongest = torch.linalg.matrix_norm(rest, 2) ** 2
    limit = (math.sqrt(rows) + math.sqrt(columns) + math.sqrt(SHORTFALL)) ** 2 / (rows * columns)
    return (strongest > limit * abs2(rest).sum((1, 2))) & (strongest > MISFIT * explained * likelihood.energy)


def _peak(likelihood: Likelihood, region: Region) -> Tensor:
    return ascend(likelihood, region, *grid_peak(likelihood, region))


def judge(echo: Echo, region: Region, angle: Tensor, distance: Tensor) -> Fit:
    """A trial whose estimate leaves doubt is searched again, on a grid: in the ``region``, and then everywhere."""
    likelihood, scenario, samples = Likelihood.of(echo), echo.scenario, echo.received[0].numel()
    explained = likelihood.explained(angle[:, None], distance[:, None])[:, 0]
    threshold = detection_threshold(scenario, region, samples)
    peak = ascend(likelihood, region, angle, distance)
    rest = _has_rest(likelihood, *peak)
    elsewhere = torch.full_like(peak[:2].T, math.nan)
    if (doubtful := rest | (peak[2] < threshold)).any():
        some = Likelihood.of(replace(echo, received=echo.received[doubtful], waveform=echo.waveform[doubtful]))
        again, plane = _peak(some, region), Region.everywhere(scenario, region)
        peak[:, doubtful] = torch.where(again[2] > peak[2, doubtful], again, peak[:, doubtful])
        rest[doubtful], other = _has_rest(some, *peak[:, doubtful]), _peak(some, plane)
        better = (other[2] > ELSEWHERE * peak[2, doubtful]) & (other[2] > detection_threshold(scenario, plane, samples))
        elsewhere[doubtful] = torch.where(better[:, None], other[:2].T, math.nan)
    found = (peak[2] > threshold) & elsewhere[:, 0].isnan()
    off_peak = samples * (peak[2] - explained) > SHORTFALL * (1 - peak[2]).clamp(min=CLEANEST)
    return Fit(explained, torch.full_like(explained, threshold), found, found & rest, found & off_peak, elsewhere)
