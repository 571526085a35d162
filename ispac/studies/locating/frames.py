"""Locate over several frames, each designed for what the earlier echoes left uncertain."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from ispac.batch import Batch, indices
from ispac.errors import InputError, Progress, warn
from ispac.optimize.direct.bound import fully_digital_bound
from ispac.physics.motion import moved
from ispac.physics.system import Design, Draws
from ispac.plugins import Plugin
from ispac.positioning.estimators import joint
from ispac.positioning.frames import Belief, Follower, Pooling
from ispac.positioning.search import MOST_ANGLE, Estimate
from ispac.positioning.tracking import Tracker
from ispac.scenario import Scenario
from ispac.studies.designing.solve import Solver
from ispac.studies.locating.trials import Estimates, Experiment, Trials, accuracy

# A design for a narrow region leaves the target nearly dark, where β_s, and with it the position, is hard to fit.
LEAST_SHARE = 0.02
TOLERANCE = 0.01  # of each redesign, which is half a percent of the error
_MOTION_STREAM = 2**44  # apart from the users' streams


@dataclass(frozen=True)
class FrameOutcome(Batch):
    trials: Trials
    designed: Tensor  # (trials, 2, 2 or 3) the lowest and highest place that the frame was designed for
    lost: Tensor  # (trials,)
    informed: Tensor  # (trials,) the ``informed_variance``


@dataclass
class _Counter:
    """Progress in trials, of which each counts by the share of its frames that are done."""

    progress: Progress | None
    trials: int
    frames: int
    finished: int = 0  # frames, of all trials together

    def report(self, under_way: int = 0, _: int = 0) -> None:
        if self.progress:
            done = round((self.finished + under_way) / self.frames, 2)
            self.progress(int(done) if done.is_integer() else cast(int, done), self.trials)

    def finish(self, count: int) -> None:
        self.finished += count
        self.report()


def require_trackable(scenario: Scenario, frames: int) -> None:
    if scenario.frame_ms * 1e-3 < scenario.duration:
        raise InputError(
            f"frame_ms = {scenario.frame_ms:g} is shorter than a block, which takes {1e3 * scenario.duration:.4g} ms"
        )
    state = torch.tensor(scenario.states[0], dtype=torch.float64)
    for frame in range(2, frames + 1):
        if (state := moved(scenario, state))[0].abs() > MOST_ANGLE:
            raise InputError(
                f"the target passes the array's plane in frame {frame}; use fewer --frames, or lower frame_ms"
            )


def _redesigned(
    known: Draws, design: Design, belief: Belief, solver: Solver, seed: int, progress: Progress
) -> tuple[Draws, Design]:
    """For each trial's region. A trial for which no design is found keeps its last one."""
    scenario = known.scenario
    if scenario.link == "downlink":
        scenario = scenario.replace(min_target_share=max(scenario.min_target_share, LEAST_SHARE))
    wanted = replace(known.at(belief.centre), scenario=scenario, spread=belief.spread)
    result = solver(wanted, seed, progress)
    if len(rows := indices(~result.feasible)) and scenario != known.scenario:
        again = solver(replace(wanted, scenario=known.scenario)[rows], seed)
        result = result.put(rows, again)
    return replace(wanted, scenario=known.scenario).where(result.feasible, known), result.design.where(
        result.feasible, design
    )


def _follow(
    part: Experiment,
    known: Draws,
    design: Design,
    follower: Follower,
    solver: Solver,
    accelerations: Tensor,
    seed: int,
    counter: _Counter,
) -> tuple[Estimate, list[FrameOutcome]]:
    """``known`` is all that the base station has: the channels and the first region."""
    outcomes, information, scenario = list[FrameOutcome](), 0, known.scenario
    known, each, informed = known[[0] * part.trials], design[[0] * part.trials], informed_variance(part.truth)
    for frame, acceleration in enumerate(accelerations.unbind(1), 1):
        echoes, outcome = part.send(each if outcomes else design)
        belief, centre = follower.update(echoes, known, each), known.states[:, 0, : scenario.dimensions]
        # Each frame has its own β_s, so their information on a target at rest adds up.
        information = information + torch.linalg.inv_ex(outcome.bound).inverse.nan_to_num(0, 0, 0)
        bound = torch.linalg.inv_ex(information).inverse.nan_to_num(torch.inf)
        outcome = replace(
            outcome, found=belief.found.states, bound=bound if belief.covariance is None else belief.covariance
        )
        box = torch.stack([centre - known.spread, centre + known.spread], 1)
        outcomes.append(FrameOutcome(outcome, box, belief.lost, informed.expand(part.trials)))
        if frame < accelerations.shape[1]:
            known, each = _redesigned(known, each, belief, solver, seed, counter.report)
            if scenario.moves:
                truth = part.truth[[0] * part.trials] if len(part.truth) == 1 else part.truth
                part = replace(part, truth=truth.at(moved(scenario, truth.states, acceleration[:, None])))
                informed = informed_variance(part.truth)
        counter.finish(part.trials)
    return belief.found, outcomes


def run_frames(
    experiment: Experiment,
    known: Draws,
    design: Design,
    estimator: Plugin,
    solver: Solver,
    frames: int,
    seed: int,
    progress: Progress | None,
) -> tuple[Estimate, list[FrameOutcome]]:
    scenario = known.scenario
    solver = solver if solver.method.is_users else replace(solver, tolerance=TOLERANCE)
    pools = estimator.function is joint and not scenario.moves
    motion, counter = np.random.default_rng([seed, _MOTION_STREAM]), _Counter(progress, experiment.trials, frames)
    estimates, parts = Estimates(), []
    for part in experiment.parts(frames if pools else 1):
        follower: Follower = Pooling() if pools else Tracker(estimator, experiment.region)
        normal = motion.normal(size=(part.trials, frames, scenario.dimensions))
        accelerations = scenario.target_acceleration_mps2 * known.spread.new_tensor(normal)
        found, by_frame = _follow(part, known, design, follower, solver, accelerations, seed, counter)
        estimates.add(found)
        parts.append(by_frame)
    outcomes = [FrameOutcome.join(frame) for frame in zip(*parts, strict=True)]
    if (lost := torch.stack([outcome.lost for outcome in outcomes])).any():
        warn(
            f"the track was lost in {int(lost.any(0).sum())} of {experiment.trials} trials, first in frame "
            f"{int(lost.any(1).nonzero()[0]) + 1}, and the target was searched for again; {int(lost[-1].sum())} were "
            "lost in the last frame. A stronger echo or a shorter frame_ms helps"
        )
    return estimates.joined(), outcomes


def informed_variance(truth: Draws) -> Tensor:
    """The range's CRB (B,) in one frame, for a fully digital array without users that is told the position."""
    alone, chains = truth.without_users(), truth.scenario.main_antennas
    keys = {"min_target_share": 0, "phase_bits": None, "connection": "sub", "objective": "trace"}
    alone = replace(alone, scenario=alone.scenario.replace(rf_chains=chains, **keys))
    # The angle's CRB in rad² is a negligible part of this objective.
    return fully_digital_bound(alone, TOLERANCE if alone.scenario.moves else TOLERANCE / 10)


def frame_table(scenario: Scenario, outcomes: list[FrameOutcome]) -> list[dict[str, Any]]:
    """One row a frame. Errors and bounds are those after it, from all frames so far."""
    rows = []
    for frame, outcome in enumerate(outcomes, 1):
        trials, (low, high) = outcome.trials, outcome.designed.unbind(1)
        place, widths = trials.truth[:, 0, : scenario.dimensions], ((high - low) / 2).median(0).values.tolist()
        over_one = float(((trials.found - trials.truth)[:, 0, 1].square() / outcome.informed).mean().sqrt())
        rows.append(
            {
                "frame": frame,
                **dict(zip(("spread_rad", "spread_m", "spread_elevation_rad"), widths, strict=False)),
                "covered_share": float(((low <= place) & (place <= high)).all(-1).double().mean()),
                "lost_share": float(outcome.lost.double().mean()),
                **accuracy(scenario, trials),
                "range_error_over_informed": frame**0.5 * over_one,
                "range_error_over_one_informed_frame": over_one,
            }
        )
    return rows
