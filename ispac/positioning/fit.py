"""Whether an echo holds a target at all, and whether an estimate explains it. The noise power is unknown."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from ispac.batch import Batch, indices, select
from ispac.positioning.echo import Echo, Likelihood
from ispac.positioning.echoes import Echoes, in_white_noise
from ispac.positioning.likeliest import FALSE_ALARM, search, strongest_rest
from ispac.positioning.peaks import Peak, ascend
from ispac.positioning.search import Region
from ispac.scenario import Scenario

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
    elsewhere: Tensor  # (B, U) a state outside the search that fits far better; NaN if there is none
    told: Tensor  # (B, n, U) the echo tells an angle to 1 rad, the range to itself, and a velocity to the searched span
    curvature: Tensor  # (B, n) the range's standard deviation without the delay


def detection_threshold(scenario: Scenario, region: Region, samples: int, rate: float = FALSE_ALARM) -> float:
    """The threshold of the generalised likelihood-ratio test.

    At one position the share of white noise that is explained is Beta(1, samples − 1). By Rice's formula, a
    search crosses a level u (in units of the noise) about √(πu/3) times as often for each lobe that it spans.
    """
    level, spans = -math.log(rate), region.lobes(scenario) + region.velocity_lobes(scenario, region.ranges[0])
    spans[1] += region.delay_lobes(scenario)
    for _ in range(4):
        chances = math.prod(1 + lobes * math.sqrt(math.pi * level / 3) for lobes in spans)
        level = math.log(chances / rate)
    return -math.expm1(-level / max(samples - 1, 1))


def _has_rest(likelihood: Likelihood, peak: Peak) -> Tensor:
    return strongest_rest(likelihood, peak.states) > MISFIT * peak.explained * likelihood.energy


def _own_shares(likelihood: Likelihood, peak: Peak) -> Tensor:
    """What each target (trials, n) explains of all that the others leave."""
    if (targets := peak.states.shape[1]) == 1:
        return peak.explained[:, None]
    without = likelihood.explained_together(torch.stack([peak.states.roll(-i, 1)[:, 1:] for i in range(targets)], 1))
    return (peak.explained[:, None] - without) / (1 - without).clamp(min=CLEANEST)


def _told(likelihood: Likelihood, region: Region, peak: Peak, samples: int) -> tuple[Tensor, Tensor]:
    """From the information that the samples have on each unknown, beside the others and beyond rounding."""
    noise = ((1 - peak.explained).clamp(min=0) * likelihood.energy / samples)[:, None]
    sizes, without = likelihood.deviations(peak.states, noise, ROUNDING)
    limits = peak.states.new_tensor([1] * region.dimensions + [high - low for low, high in region.velocities])
    limits = limits.repeat(*sizes.shape[:2], 1)
    limits[..., 1] = peak.states[..., 1]
    return sizes < limits, without[..., 1]


def best_reading(readings: Mapping[str, Echoes]) -> tuple[str, dict[str, float]]:
    """Under which of them targets in the search explain the most, and how much that is for each."""
    shares = {}
    for name, echoes in readings.items():
        echo, region = in_white_noise(echoes)
        shares[name] = float(search(Likelihood.of(echo), region, echo.scenario.targets).explained.mean())
    return max(shares, key=shares.__getitem__), shares


def judge(echo: Echo, region: Region, states: Tensor) -> Fit:
    """Of estimates (trials, n, U). A doubtful trial is searched again, on a grid: in the ``region``, and everywhere."""
    likelihood, scenario, samples = Likelihood.of(echo), echo.scenario, echo.received[0].numel()
    explained = likelihood.explained_together(states[:, None])[:, 0]
    threshold, peak = detection_threshold(scenario, region, samples), ascend(likelihood, region, states)
    rest, elsewhere = _has_rest(likelihood, peak), torch.full_like(states[:, 0], math.nan)
    if len(rows := indices(rest | (peak.explained < threshold))):
        some, plane = likelihood[rows], Region.everywhere(scenario, region)
        inside, other = peak[rows].higher(search(some, region, scenario.targets)), search(some, plane, 1)
        better = other.explained > (ELSEWHERE * inside.explained).clamp(
            min=detection_threshold(scenario, plane, samples)
        )
        peak, rest[rows] = peak.put(rows, inside), _has_rest(some, inside)
        elsewhere[rows] = select(better, other.states[:, 0], math.nan)
    found = (_own_shares(likelihood, peak) > threshold) & elsewhere[:, :1].isnan()
    off_peak = samples * (peak.explained - explained) > SHORTFALL * (1 - peak.explained).clamp(min=CLEANEST)
    there, told = found.any(1), _told(likelihood, region, peak, samples)
    return Fit(
        explained, torch.full_like(explained, threshold), found, there & rest, there & off_peak, elsewhere, *told
    )
