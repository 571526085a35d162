"""An extended Kalman filter on a target's state, whose prediction is the next frame's region."""

import math
from dataclasses import dataclass, replace

import torch
from scipy.stats import chi2
from torch import Tensor

from ispac.batch import Batch, diagonal, identity, indices
from ispac.physics.fisher import crb_and_reason
from ispac.physics.motion import moved, transition
from ispac.physics.system import Design, Draws
from ispac.plugins import Plugin
from ispac.positioning.echo import Likelihood
from ispac.positioning.echoes import Echoes, in_white_noise
from ispac.positioning.estimators import joint, run_estimator, with_cuts
from ispac.positioning.fit import detection_threshold
from ispac.positioning.frames import SIGMAS, Belief
from ispac.positioning.likeliest import search, with_velocity
from ispac.positioning.peaks import Peak, ascend
from ispac.positioning.search import Region
from ispac.scenario import Scenario

FALSE_LOSS = 1e-5  # the chance that a measurement of a sound track falls outside its gate
UNMEASURED = 1e12  # the variance of what an estimator leaves out, over that of the prediction
WIDEST = 4.0  # the region in which a lost target is searched for, over the first one. It doubles from frame to frame.
LEAST_LOBES = 2.0  # that such a search spans to each side, where there was no first region


@dataclass(frozen=True)
class Gaussian(Batch):
    mean: Tensor  # (trials, U)
    covariance: Tensor

    def predicted(self, scenario: Scenario) -> "Gaussian":
        if not scenario.moves:
            return self
        by_state, by_acceleration = transition(scenario, self.mean)
        noise = scenario.target_acceleration_mps2**2 * by_acceleration @ by_acceleration.mT
        return Gaussian(moved(scenario, self.mean), by_state @ self.covariance @ by_state.mT + noise)

    def fused(self, other: "Gaussian") -> tuple["Gaussian", Tensor]:
        """With a measurement, in Joseph's form, and the squared distance between both in standard deviations."""
        both, miss = self.covariance + other.covariance, (other.mean - self.mean)[..., None]
        size = diagonal(both).rsqrt()[..., None]
        inverse = size * torch.linalg.inv_ex(size * both * size.mT).inverse * size.mT
        gain, kept = self.covariance @ inverse, other.covariance @ inverse
        covariance = kept @ self.covariance @ kept.mT + gain @ other.covariance @ gain.mT
        return Gaussian(self.mean + (gain @ miss)[..., 0], covariance), (miss.mT @ inverse @ miss)[:, 0, 0]

    @property
    def reach(self) -> Tensor:
        return SIGMAS * diagonal(self.covariance).sqrt()


@dataclass
class Tracker:
    estimator: Plugin
    first: Region  # that is searched in the first frame
    ahead: Gaussian | None = None  # the prediction for the coming frame
    missed: Tensor | None = None  # (trials,) the frames in a row without a track

    def _vague(self, scenario: Scenario, mean: Tensor, widening: Tensor) -> Gaussian:
        """About ``mean``, as unsure as at first, or by a factor more so."""
        (low, high), size = mean.new_tensor(self.first.spans).T, scenario.dimensions
        lobe = ((high - low)[:size] / mean.new_tensor(self.first.lobes(scenario))).minimum(
            (high - low)[:size] / 2 / LEAST_LOBES
        )
        spread = mean.new_tensor(scenario.spreads)
        place = widening[:, None] * spread.where(spread > 0, LEAST_LOBES * lobe)
        reach = torch.cat([place, ((high - low)[size:] / 2).expand(len(mean), -1)], 1)
        return Gaussian(mean, torch.diag_embed((reach / SIGMAS) ** 2))

    def _region(self, scenario: Scenario, ahead: Gaussian) -> Region:
        """One search serves all trials. It is at least as wide as the first region."""
        reach = ahead.reach.maximum(self._vague(scenario, ahead.mean, torch.ones_like(ahead.mean[:, 0])).reach)
        return self.first.moved_to(ahead.mean, reach)

    def _measured(self, states: Tensor, peak: Peak, known: Draws, design: Design, ahead: Gaussian) -> Gaussian:
        """The covariance is the bound at the estimate. It grows if that is further from the likelihood's ``peak``."""
        given, best = states[:, 0].isfinite(), peak.states[:, 0]
        mean = states[:, 0].where(given, ahead.mean)
        covariance = crb_and_reason(known.at(states.where(given[:, None], peak.states)), design)[0]
        covariance = covariance.where(
            given[..., None] & given[:, None], UNMEASURED * ahead.covariance * identity(covariance)
        )
        distance = Gaussian(best.where(given, mean), 0 * covariance).fused(Gaussian(mean, covariance))[1]
        return Gaussian(mean, covariance * (1 + distance)[:, None, None])

    def _peak(self, likelihood: Likelihood, region: Region, ahead: Gaussian, tracked: Tensor) -> Peak:
        peak = Peak(ahead.mean[:, None], torch.zeros_like(ahead.mean[:, 0]))
        if len(rows := indices(tracked)):
            near, start = likelihood[rows], region.clamp(peak.states[rows])
            start = with_velocity(near, region, start, sideways=False) if region.velocities else start
            peak = peak.put(rows, ascend(near, region, start))
        return peak.put(rows, search(likelihood[rows], region, 1, True)) if len(rows := indices(~tracked)) else peak

    def update(self, echoes: Echoes, known: Draws, design: Design) -> Belief:
        scenario, states = echoes.scenario, known.states[:, 0]
        ahead = self.ahead or self._vague(scenario, states, torch.ones_like(states[:, 0]))
        missed = torch.ones_like(states[:, 0]) if self.missed is None else self.missed
        region = self.first if self.ahead is None else self._region(scenario, ahead)
        echoes = replace(echoes, scenario=_expecting(scenario, known) if self.ahead else scenario, _search=region)
        likelihood, tracked = Likelihood.of(in_white_noise(echoes)[0]), missed == 0
        threshold = detection_threshold(scenario, region, likelihood.echo.received[0].numel())
        own = None if self.estimator.function is joint else run_estimator(self.estimator, echoes)

        def judged(peak: Peak) -> tuple[Gaussian, Gaussian, Tensor, Tensor]:
            found = own.states if own else peak.states
            measured = self._measured(found, peak, known, design, ahead)
            fused, distance = ahead.fused(measured)
            seen = (
                (peak.explained > threshold)
                & distance.isfinite()
                & ~((region.clamp(found) - found).abs() > 0).any((1, 2))
            )
            return measured, fused, seen, seen & (distance < chi2.isf(FALSE_LOSS, states.shape[1]))

        peak = self._peak(likelihood, region, ahead, tracked)
        measured, fused, seen, fits = judged(peak)
        if len(rows := indices(tracked & ~fits)):
            peak = peak.put(rows, peak[rows].higher(search(likelihood[rows], region, 1, True)))
            measured, fused, seen, fits = judged(peak)

        # A target that is seen outside the gate is searched for anew around there, and else ever more widely.
        held, confirmed = tracked & fits, seen & (fits | ~tracked)
        vague = self._vague(scenario, ahead.mean, torch.full_like(missed, SIGMAS * WIDEST))
        now = fused.where(held, vague.fused(measured)[0].where(seen, ahead))
        self.missed, ahead = torch.where(confirmed, 0, missed + 1), now.predicted(scenario)
        self.ahead = ahead.where(confirmed, self._vague(scenario, ahead.mean, (2**self.missed).clamp(max=WIDEST)))
        centre, spread = _designable(
            scenario, self.ahead, self._vague(scenario, states, torch.full_like(missed, WIDEST))
        )
        found = replace(own or with_cuts(likelihood, region, peak.states), states=now.mean[:, None])
        return Belief(found, now.covariance, ~confirmed, centre, spread)


def _expecting(scenario: Scenario, known: Draws) -> Scenario:
    """The scenario with its target where the first trial's is expected, as a user's estimator may read it."""
    return replace(known, scenario=scenario, spread=0 * known.spread).scenario_of(0)


def _designable(scenario: Scenario, ahead: Gaussian, widest: Gaussian) -> tuple[Tensor, Tensor]:
    """The prediction's state and region, kept in front of the array."""
    size, mean = scenario.dimensions, ahead.mean.clone()
    reach = ahead.reach.minimum(widest.reach)[:, :size]
    ends = torch.stack([mean[:, :size] - reach, mean[:, :size] + reach])
    ends[..., ::2] = ends[..., ::2].clamp(-math.radians(89), math.radians(89))
    ends[..., 1] = ends[..., 1].maximum(mean[:, 1] / 4)
    mean[:, :size] = ends.mean(0)
    return mean[:, None], (ends[1] - ends[0]) / 2
