"""Estimates over many trials: running them in bounded memory, and their accuracy."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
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
from ispac.positioning.likeliest import LINE_POINTS
from ispac.positioning.search import Estimate, Region
from ispac.positioning.simulate import Cancellation, bound_for_waveform, simulate_echo
from ispac.scenario import Scenario
from ispac.studies import statistics

OUTLIER_SIGMAS = 4
WORKING_BYTES = 2**27
_TRUTH_STREAM = 2**42  # apart from the users' streams
_SCATTER_STREAM = 2**45
COPIES = 4  # of what is kept of each trial: by batch, joined, and as errors and their squares
CELL_BYTES = 150  # that a cell of estimates.csv takes as Python objects while it is written, with some room
BATCH_BYTES = 2**13  # that the tensors of one batch's outcome take beside their values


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

    def parts(self, frames: int = 1) -> Iterator["Experiment"]:
        for part in trial_chunks(self.assumed, self.region, self.trials, frames):
            truth = self.truth[part] if len(self.truth) > 1 else self.truth
            yield replace(self, trials=part.stop - part.start, truth=truth)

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


def scattered(truth: Draws, half_widths: tuple[float, float], trials: int, seed: int) -> Draws:
    """One row a trial, with each target moved at random by up to these degrees in its angles, and metres in range."""
    size, (degrees, metres) = truth.scenario.dimensions, half_widths
    reach = np.array([math.radians(degrees), metres, math.radians(degrees)])[:size]
    offsets = np.random.default_rng([seed, _SCATTER_STREAM]).uniform(
        -reach, reach, (trials, truth.scenario.targets, size)
    )
    each = truth.merge(lambda tensor: tensor.expand(trials, *tensor.shape[1:]))
    states = each.states.clone()
    states[..., :size] += states.new_tensor(offsets)
    return each.at(states)


def _batch_size(scenario: Scenario, region: Region, frames: int) -> int:
    """How many trials are simulated at a time."""
    antennas, other = scenario.main_antennas, scenario.other_antennas
    samples = (other + scenario.rf_chains) * scenario.snapshots * frames
    each = 64 * (samples + antennas * (other * scenario.targets + region.points(scenario)[1]) + scenario.rf_chains**2)
    rows = scenario.moves * scenario.snapshots * scenario.targets * (1 + len(region.spans))
    each = scenario.subcarriers * (each + 64 * rows * (antennas + other))
    require_memory("one trial", each, "use fewer snapshots, subcarriers, frames or antennas")
    if scenario.moves:  # a phase for each snapshot and each radial velocity that is tried, and its working copies
        table = 64 * scenario.subcarriers * LINE_POINTS * scenario.snapshots**2
        require_memory("the search for the Doppler shift", table, "use fewer snapshots or subcarriers")
    return max(1, WORKING_BYTES // each)


def trial_chunks(scenario: Scenario, region: Region, trials: int, frames: int = 1) -> list[slice]:
    return chunks(trials, _batch_size(scenario, region, frames))


def require_room(scenario: Scenario, region: Region, trials: int, frames: int, writes: bool) -> None:
    """Refuse an experiment whose echoes, or whose outcomes of all trials and frames, would not fit in memory."""
    batch = _batch_size(scenario, region, 1 if scenario.moves else frames)
    unknowns = scenario.targets * len(region.spans)
    values = unknowns**2 + 2 * unknowns + 3 * region.dimensions + scenario.users / 8 + 3  # of Trials and its frame
    size = trials * frames * (8 * values * COPIES + BATCH_BYTES / batch)
    if writes:
        size += trials * 3 * unknowns * CELL_BYTES
    what = f"the outcomes of {trials:,} trials" + (f" of {frames} frames" if frames > 1 else "")
    require_memory(what, size, "use fewer trials or frames")


@dataclass
class Estimates:
    """Collects batches of trials. Only the first keeps its spectra, since those hold on to its echoes."""

    first: Estimate | None = None
    states: list[Tensor] = field(default_factory=list)
    misread: bool = False

    def add(self, found: Estimate) -> None:
        self.first = self.first or found
        self.states.append(found.states)
        self.misread |= found.misread

    def joined(self) -> Estimate:
        assert self.first is not None
        return Estimate(torch.cat(self.states), self.first.spectra, self.misread)


def run_trials(
    experiment: Experiment, design: Design, estimator: Plugin, progress: Progress | None = None
) -> tuple[Estimate, Trials]:
    estimates, outcomes, done = Estimates(), [], 0
    for part in experiment.parts():
        echoes, outcome = part.send(design)
        found = run_estimator(estimator, echoes)
        estimates.add(found)
        outcomes.append(replace(outcome, found=found.states))
        done += part.trials
        if progress:
            progress(done, experiment.trials)
    return estimates.joined(), Trials.join(outcomes)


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
