"""Locate over several frames, each designed for what the earlier echoes left uncertain."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ispac.batch import Batch, indices
from ispac.errors import Progress
from ispac.optimize.direct.digital import fully_digital_bound
from ispac.physics.system import Design, Draws
from ispac.positioning.echo import Likelihood
from ispac.positioning.echoes import in_white_noise
from ispac.positioning.estimators import Estimate, joint
from ispac.positioning.peaks import ascend, search
from ispac.positioning.tracking import confidence_box
from ispac.studies.designing.solve import Solver
from ispac.studies.locating.trials import Experiment, Trials, accuracy, joined

# A design for a narrow region leaves the target nearly dark, where β_s, and with it the position, is hard to fit.
LEAST_SHARE = 0.02
TOLERANCE = 0.01  # of each redesign, which is half a percent of the error


@dataclass(frozen=True)
class FrameOutcome(Batch):
    trials: Trials
    designed: Tensor  # (trials, 2, 2) the lowest and highest (θ, r) that the frame was designed for


def _box_of(draws: Draws) -> Tensor:
    centre = torch.stack([draws.angle, draws.distance], -1)
    return torch.stack([centre - draws.spread, centre + draws.spread], 1)


def _redesigned(known: Draws, design: Design, box: Tensor, solver: Solver, seed: int) -> tuple[Draws, Design]:
    """For each trial's ``box``. A trial for which no design is found keeps its last one."""
    scenario, centre = known.scenario, box.mean(1)
    if scenario.link == "downlink":
        scenario = scenario.replace(min_target_share=max(scenario.min_target_share, LEAST_SHARE))
    wanted = replace(known, scenario=scenario, angle=centre[:, 0], distance=centre[:, 1], spread=box[:, 1] - centre)
    result = solver(wanted, seed)
    if len(rows := indices(~result.feasible)) and scenario != known.scenario:
        again = solver(replace(wanted, scenario=known.scenario)[rows], seed)
        result = result.put(rows, again)
    return replace(wanted, scenario=known.scenario).where(result.feasible, known), result.design.where(
        result.feasible, design
    )


def _follow(
    part: Experiment, known: Draws, design: Design, solver: Solver, frames: int, seed: int
) -> tuple[Estimate, list[FrameOutcome]]:
    """``known`` is all that the base station has: the channels and the first region."""
    echoes, outcomes, information = [], list[FrameOutcome](), 0
    known, each = known[[0] * part.trials], design[[0] * part.trials]
    for frame in range(frames):
        echo, outcome = part.send(each if frame else design)
        echoes.append(in_white_noise(echo)[0])
        likelihood = Likelihood.of(*echoes)
        if not frame:
            first = joint(echo)
        latest = outcomes[-1].trials.found if frame else first.places
        peak = ascend(likelihood, part.region, *latest.unbind(-1)).higher(search(likelihood, part.region, 1))
        # Each frame has its own β_s, so their information on the position adds up.
        information = information + torch.linalg.inv_ex(outcome.bound).inverse.nan_to_num(0, 0, 0)
        bound = torch.linalg.inv_ex(information).inverse.nan_to_num(torch.inf)
        outcomes.append(
            FrameOutcome(
                replace(outcome, found=torch.stack([peak.angle, peak.distance], -1), bound=bound), _box_of(known)
            )
        )
        if frame + 1 < frames:
            known, each = _redesigned(known, each, confidence_box(likelihood, part.region, peak), solver, seed)
    return replace(first, angle=peak.angle[:, 0], distance=peak.distance[:, 0]), outcomes


def run_frames(
    experiment: Experiment,
    known: Draws,
    design: Design,
    solver: Solver,
    frames: int,
    seed: int,
    progress: Progress | None,
) -> tuple[Estimate, list[FrameOutcome]]:
    parts, done = [], 0
    solver = solver if solver.method.is_users else replace(solver, tolerance=TOLERANCE)
    for part in experiment.parts(frames):
        if progress:
            progress(done, experiment.trials)
        parts.append(_follow(part, known, design, solver, frames, seed))
        done += part.trials
    estimates, outcomes = zip(*parts, strict=True)
    return joined(estimates), [FrameOutcome.join(frame) for frame in zip(*outcomes, strict=True)]


def informed_variance(truth: Draws) -> Tensor:
    """The range's CRB (B,) in one frame, for a fully digital array without users that is told the position."""
    alone, chains = truth.without_users(), truth.scenario.main_antennas
    keys = {"min_target_share": 0, "phase_bits": None, "connection": "sub", "objective": "trace"}
    alone = replace(alone, scenario=alone.scenario.replace(rf_chains=chains, **keys))
    # The angle's CRB in rad² is a negligible part of this objective.
    return fully_digital_bound(alone)


def frame_table(outcomes: list[FrameOutcome], truth: Draws) -> list[dict[str, Any]]:
    """One row a frame. Errors and bounds are those after it, from all frames so far."""
    rows, informed = [], informed_variance(truth)
    for frame, outcome in enumerate(outcomes, 1):
        trials, (low, high) = outcome.trials, outcome.designed.unbind(1)
        width, miss = ((high - low) / 2).median(0).values, (trials.found - trials.truth)[:, 0, 1]
        rows.append(
            {
                "frame": frame,
                "spread_rad": float(width[0]),
                "spread_m": float(width[1]),
                "covered_share": float(
                    ((low <= trials.truth[:, 0]) & (trials.truth[:, 0] <= high)).all(-1).double().mean()
                ),
                **accuracy(trials),
                "range_error_over_informed": float((frame * miss.square() / informed).mean().sqrt()),
            }
        )
    return rows
