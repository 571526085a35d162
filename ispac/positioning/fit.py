"""Whether an echo holds a target at all, and whether an estimate explains it. The noise power is unknown."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from ispac.batch import Batch, diagonal, energy, identity, indices, select
from ispac.positioning.echo import Echo, Likelihood
from ispac.positioning.echoes import Echoes, in_white_noise
from ispac.positioning.peaks import Peak, ascend, search
from ispac.positioning.search import Region
from ispac.scenario import Scenario

FALSE_ALARM = 1e-3  # the chance that noise alone passes for a target, or for a flaw in the fit
MISFIT = 0.05  # a rest with less energy than this share of the explained one is no flaw
ELSEWHERE = 2.0  # how many times as much a position outside the search must explain to be preferred
SHORTFALL = -math.log(FALSE_ALARM)  # of the log likelihood under its peak, which the truth exceeds that seldom
ROUNDING = 1e-10  # the share of an unknown's information that may be left of it by rounding alone
CLEANEST = 1e-6  # the least unexplained share that counts, for echoes without noise


@dataclass(frozen=True)
class Fit(Batch):
    """One row a trial."""

    explained: Tensor  # the share of the echo's energy that a target at the estimate explains
    threshold: Tensor  # the share that noise alone exceeds, somewhere in the search, at the rate FALSE_ALARM
    found: Tensor  # (B, n) each target is there, in the search
    rest: Tensor  # more than noise is left beside it
    off_peak: Tensor  # the estimate is clearly less likely than the peak next to it
    elsewhere: Tensor  # (B, 2) a position outside the search that fits far better; NaN if there is none
    told: Tensor  # (B, n, 2) the echo tells the angle, and the range, to better than 1 rad and than the range itself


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


def _has_rest(likelihood: Likelihood, peak: Peak) -> Tensor:
    """The largest singular value of m×n unit noise exceeds √m + √n + t with a chance under exp(−t²)."""
    rest = likelihood.frames[0].residual(peak.angle, peak.distance)
    rows, columns = rest.shape[1:]
    strongest = torch.linalg.matrix_norm(rest, 2) ** 2
    limit = (math.sqrt(rows) + math.sqrt(columns) + math.sqrt(SHORTFALL)) ** 2 / (rows * columns)
    return (strongest > limit * energy(rest)) & (strongest > MISFIT * peak.explained * likelihood.energy)


def _own_shares(likelihood: Likelihood, peak: Peak) -> Tensor:
    """What each target (trials, n) explains of all that the others leave."""
    if peak.angle.shape[1] == 1:
        return peak.explained[:, None]
    others = (
        torch.stack([part.roll(-i, 1)[:, 1:] for i in range(part.shape[1])], 1) for part in (peak.angle, peak.distance)
    )
    without = likelihood.explained_together(*others)
    return (peak.explained[:, None] - without) / (1 - without).clamp(min=CLEANEST)


def _told(likelihood: Likelihood, peak: Peak, samples: int) -> Tensor:
    """From the information that the samples have on each unknown, beside the others and beyond rounding."""
    matrix = likelihood.frames[0].normal_equations(peak.angle, peak.distance, ROUNDING)[0]
    useful = diagonal(matrix) > 0
    matrix = matrix.where(useful[..., None] & useful[:, None], identity(matrix))
    noise = (1 - peak.explained).clamp(min=0) * likelihood.energy / samples
    variances = diagonal(torch.linalg.inv_ex(matrix).inverse) * noise[:, None] / 2
    limits = torch.stack([torch.ones_like(peak.angle), peak.distance], -1).flatten(1) ** 2
    return (useful & (variances >= 0) & (variances < limits)).unflatten(1, (-1, 2))


def best_reading(readings: Mapping[str, Echoes]) -> tuple[str, dict[str, float]]:
    """Under which of them targets in the search explain the most, and how much that is for each."""
    shares = {}
    for name, echoes in readings.items():
        echo, region = in_white_noise(echoes)
        shares[name] = float(search(Likelihood.of(echo), region, echo.scenario.targets).explained.mean())
    return max(shares, key=shares.__getitem__), shares


def judge(echo: Echo, region: Region, places: Tensor) -> Fit:
    """Of estimates (trials, n, 2). A doubtful trial is searched again, on a grid: in the ``region``, and everywhere."""
    likelihood, scenario, samples = Likelihood.of(echo), echo.scenario, echo.received[0].numel()
    explained = likelihood.explained_together(*places[:, None].unbind(-1))[:, 0]
    threshold, peak = detection_threshold(scenario, region, samples), ascend(likelihood, region, *places.unbind(-1))
    rest, elsewhere = _has_rest(likelihood, peak), torch.full_like(places[:, 0], math.nan)
    if len(rows := indices(rest | (peak.explained < threshold))):
        some, plane = Likelihood.of(echo[rows]), Region.everywhere(scenario, region)
        inside, other = peak[rows].higher(search(some, region, scenario.targets)), search(some, plane, 1)
        better = other.explained > (ELSEWHERE * inside.explained).clamp(
            min=detection_threshold(scenario, plane, samples)
        )
        peak, rest[rows] = peak.put(rows, inside), _has_rest(some, inside)
        elsewhere[rows] = select(better, torch.cat([other.angle, other.distance], 1), math.nan)
    found = (_own_shares(likelihood, peak) > threshold) & elsewhere[:, :1].isnan()
    off_peak = samples * (peak.explained - explained) > SHORTFALL * (1 - peak.explained).clamp(min=CLEANEST)
    there, told = found.any(1), _told(likelihood, peak, samples)
    return Fit(explained, torch.full_like(explained, threshold), found, there & rest, there & off_peak, elsewhere, told)
