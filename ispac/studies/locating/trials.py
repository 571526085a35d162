"""Estimates over many trials: running them in bounded memory, and their accuracy."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from ispac.batch import Batch, chunks, diagonal
from ispac.errors import Progress, require_memory
from ispac.physics.score import REGION_TOLERANCE, sinr
from ispac.physics.system import Design, Draws
from ispac.physics.unknowns import by_unknown
from ispac.plugins import Plugin
from ispac.positioning.echoes import Echoes, in_white_noise
from ispac.positioning.estimators import run_estimator
from ispac.positioning.search import Estimate, Region
from ispac.positioning.simulate import Cancellation, bound_for_waveform, simulate_echo
from ispac.scenario import Scenario
from ispac.studies import statistics

OUTLIER_SIGMAS = 4
WORKING_BYTES = 2**27
_TRUTH_STREAM = 2**42  # apart from the users' streams


@dataclass(frozen=True)
class Trials(Batch):
    """What became of each trial in one frame. States are (trials, n, U), in radians and SI units."""

    found: Tensor
    truth: Tensor
    bound: Tensor  # (trials, nU, nU) of all frames so far
    served: Tensor  # (trials, K) whether each user has its SINR, with the targets where they really are
    symbol_errors: Tensor  # (trials, 2) rates with the echo and without

    @property
    def variances(self) -> Tensor:
        return diagonal(self.bound).view_as(self.found)


@dataclass(frozen=True)
class Experiment:
    """A simulation's settings. ``truth`` has one row, or one a trial, and no estimator sees it."""

    assumed: Scenario
    truth: Draws
    trials: int
    region: Region
    sic: Cancellation
    stream: Generator

    def parts(self, frames: int = 1) -> list["Experiment"]:
        parts = trial_chunks(self.assumed, self.region, self.trials, frames)
        return [
            replace(self, trials=p.stop - p.start, truth=self.truth[p] if len(self.truth) > 1 else self.truth)
            for p in parts
        ]

    def echoes(self, design: Design) -> tuple[Echoes, Tensor]:
        return simulate_echo(self.truth, design, self.assumed, self.region, self.trials, self.sic, self.stream)

    def send(self, design: Design) -> tuple[Echoes, Trials]:
        """One frame, and its outcome but for the estimates."""
        echo, errors = self.echoes(design)
        served = (sinr(self.truth, design) >= self.truth.min_sinr[:, None] * (1 - REGION_TOLERANCE)).all(1)
        places = self.truth.states.expand(self.trials, -1, -1)
        bound = bound_for_waveform(self.truth, design, in_white_noise(echo)[0])
        return echo, Trials(
            places * math.nan, places, bound, served.expand(self.trials, -1), errors.expand(self.trials, -1)
        )


def true_draws(draws: Draws, trials: int, seed: int) -> Draws:
    """One row, or with a region one a trial, uniform on it."""
    if not draws.spread.any():
        return draws
    uniform = np.random.default_rng([seed, _TRUTH_STREAM]).uniform(-1, 1, (trials, draws.spread.shape[1]))
    each, states = (
        draws.merge(lambda tensor: tensor.expand(trials, *tensor.shape[1:])),
        draws.states.repeat(trials, 1, 1),
    )
    states[:, 0, : uniform.shape[1]] += draws.spread * draws.spread.new_tensor(uniform)
    return replace(each.at(states), spread=0 * each.spread)


def trial_chunks(scenario: Scenario, region: Region, trials: int, frames: int = 1) -> list[slice]:
    antennas, other = scenario.main_antennas, scenario.other_antennas
    samples = (other + scenario.rf_chains) * scenario.snapshots * frames
    each = 64 * (samples + antennas * (other * scenario.targets + region.points(scenario)[1]) + scenario.rf_chains**2)
    rows = scenario.moves * scenario.snapshots * scenario.targets * (1 + len(region.spans))
    each = scenario.subcarriers * (each + 64 * rows * (antennas + other))
    require_memory("one trial", each, "use fewer snapshots, subcarriers, frames or antennas")
    return chunks(trials, max(1, WORKING_BYTES // each))


def joined(estimates: Iterable[Estimate]) -> Estimate:
    """All estimates, with the spectra of the first trials."""
    first = next(parts := iter(estimates))
    return replace(first, states=torch.cat([first.states, *(found.states for found in parts)]))


def run_trials(
    experiment: Experiment, design: Design, estimator: Plugin, progress: Progress | None = None
) -> tuple[Estimate, Trials]:
    outcomes = list[Trials]()

    def estimated(part: Experiment) -> Estimate:
        echo, outcome = part.send(design)
        found = run_estimator(estimator, echo)
        outcomes.append(replace(outcome, found=found.states))
        if progress:
            progress(sum(map(len, outcomes)), experiment.trials)
        return found

    return joined(map(estimated, experiment.parts())), Trials.join(outcomes)


def accuracy(scenario: Scenario, trials: Trials) -> dict[str, Any]:
    """Each figure is a list if there are several targets. A ratio is the RMS of each error over its own root CRB."""
    errors, variances = trials.found - trials.truth, trials.variances
    finite = variances.isfinite().all()
    values = {
        "rmse": errors.square().mean(0).sqrt(),
        "bias": errors.mean(0),
        "rcrb": variances.mean(0).sqrt(),
        "ratio": (errors.square() / variances).mean(0).sqrt().where(finite, math.nan),
    }
    intervals = [statistics.root_mean_square("", each) for each in errors.flatten(1).T.numpy(force=True)]
    ends = {end: errors.new_tensor([each[end] for each in intervals]).view_as(errors[0]) for end in ("_low", "_high")}
    forms = {f"{name}_{{}}": each for name, each in values.items()} | {f"rmse_{{}}{end}": ends[end] for end in ends}
    named = {
        form.format(axis): part.tolist()
        for form, each in forms.items()
        for axis, part in by_unknown(each.squeeze(0)).items()
    }
    outliers = (errors.square() > OUTLIER_SIGMAS**2 * variances).flatten(1).any(-1).double().mean()
    return named | {
        "outlier_share": float(outliers.where(finite, math.nan)),
        "served_share": float(trials.served.double().mean()),
    }
