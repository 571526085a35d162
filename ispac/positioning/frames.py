"""Following a target from frame to frame. A follower sees the echoes and the designs, and never the truth."""

from dataclasses import dataclass, field
from typing import Protocol

import torch
from torch import Tensor

from ispac.physics.system import Design, Draws
from ispac.positioning.ambiguity import PERIOD_SIGMAS, is_ambiguous
from ispac.positioning.echo import Echo, Likelihood
from ispac.positioning.echoes import Echoes, in_white_noise
from ispac.positioning.estimators import joint
from ispac.positioning.likeliest import search
from ispac.positioning.peaks import Peak, ascend, on_grid
from ispac.positioning.search import Estimate, Region

SIGMAS = 4.0  # the truth is this far out in about one of 8,000 trials


@dataclass(frozen=True)
class Belief:
    """After a frame."""

    found: Estimate
    covariance: Tensor | None  # (trials, U, U) if the follower has one of its own
    lost: Tensor  # (trials,) the frame's echo did not fit the track
    centre: Tensor  # (trials, 1, U) the state to design the next frame for
    spread: Tensor  # (trials, 2 or 3) and its region's half-widths


class Follower(Protocol):
    def update(self, echoes: Echoes, known: Draws, design: Design) -> Belief: ...


def confidence_box(likelihood: Likelihood, region: Region, peak: Peak) -> Tensor:
    """The lowest and highest place, shape (2, trials, ·), that a target at rest may have within ``region``.

    The box holds the peak with SIGMAS of its observed information, and every point of the grid that is as likely
    as that edge. So a weak echo, a rival peak or a doubt about the delay's period leaves the box wide.
    """
    scenario, centre, loose = likelihood.echo.scenario, peak.states[:, 0], likelihood.without_delay()
    reach, wider = (SIGMAS * each[:, 0] for each in likelihood.deviations(peak.states, scenario.noise_power))
    doubtful = is_ambiguous(scenario, wider[:, 1:2] / PERIOD_SIGMAS, region.ranges[1] - region.ranges[0])
    reach, (places, values) = wider.where(doubtful, reach), on_grid(loose, region)
    likely = (loose.explained(peak.states) - values) * likelihood.energy[:, None] < SIGMAS**2 / 2 * scenario.noise_power
    places = torch.where(likely[..., None], places, peak.states)
    if scenario.subcarriers > 1:  # where the grid, which ignores the delay, has no say in a range that the delay tells
        places[..., 1] = places[..., 1].where(doubtful, centre[:, 1:2])
    return region.clamp(torch.stack([places.amin(1).minimum(centre - reach), places.amax(1).maximum(centre + reach)]))


@dataclass
class Pooling:
    """For a target at rest: the maximum of the likelihood of all frames so far."""

    echoes: list[Echo] = field(default_factory=list)
    found: Estimate | None = None

    def update(self, echoes: Echoes, known: Draws, design: Design) -> Belief:
        echo, region = in_white_noise(echoes)
        self.echoes.append(echo)
        likelihood, before = Likelihood.of(*self.echoes), self.found or joint(echoes)
        peak = ascend(likelihood, region, before.states).higher(search(likelihood, region, 1))
        self.found, (low, high) = Estimate(peak.states, before.spectra), confidence_box(likelihood, region, peak)
        return Belief(self.found, None, peak.explained < 0, (low + high)[:, None] / 2, (high - low) / 2)
