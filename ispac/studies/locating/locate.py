"""``locate``: the targets' positions from simulated echoes."""

import math
from dataclasses import replace
from typing import Any, get_args

import numpy as np
import torch

from ispac.errors import InfeasibleError, InputError, Progress, require_choice, require_count, require_seed, tell, warn
from ispac.files.output import PathLike, require_unused
from ispac.optimize.result import Result
from ispac.physics.score import score_design
from ispac.physics.system import Design, Draws
from ispac.plots.frames import frames_plot
from ispac.plots.positions import position_plot
from ispac.positioning.checks import warn_of_aliases, warn_of_edges
from ispac.positioning.estimators import Estimator, estimator_for
from ispac.positioning.search import Region, Span
from ispac.positioning.simulate import Cancellation
from ispac.scenario import Scenario, ScenarioLike, as_scenario
from ispac.studies.designing.advice import advise_on_draws, advise_on_scenarios, doubts_of
from ispac.studies.designing.score import resolve_design
from ispac.studies.designing.solve import Method, design_draws, require_solvable
from ispac.studies.designing.unused import warn_of_idle_among
from ispac.studies.locating.frames import frame_table, run_frames
from ispac.studies.locating.report import Positions, positions_of, write_positions
from ispac.studies.locating.trials import AXES, Experiment, Trials, accuracy, run_trials, trial_chunks, true_draws

DRAWS_TRIED = 20
MOST_FRAMES = 100
INEFFICIENT = 1.5  # an RMSE over the root CRB that is worth a warning, beyond its own sampling error


def _first_feasible(scenario: Scenario, method: Method, seed: int) -> tuple[Draws, Design]:
    require_solvable(scenario, 1, method)
    warn_of_idle_among([scenario], "drawn")
    for draw in range(DRAWS_TRIED):
        result = design_draws(scenario, range(draw, draw + 1), seed, method)
        if result.feasible:
            return result.draws, result.design
    remedy = "lower min_sinr_db" + (", or try --method direct" if method == "pdd-ao" else "")
    raise InfeasibleError(f"none of {DRAWS_TRIED} channel draws has a feasible design; {remedy}")


def _first_given(scenario: ScenarioLike, design: Result | PathLike) -> tuple[Draws, Design]:
    draws, chosen, _ = resolve_design(scenario, design, None, None)
    rows = chosen.analog.isfinite().flatten(1).all(-1).nonzero()[:1, 0]
    if not len(rows):
        raise InfeasibleError("no draw of the given design is feasible")
    if len(draws) > 1:
        tell(f"Using draw {int(rows)}, the first of the {len(draws)} that has a design")
    return replace(draws[rows], scenario=draws.scenario_of(int(rows))), chosen[rows]


def true_scenario(scenario: Scenario, angle_deg: Any, range_m: Any, wavefront: str | None) -> Scenario:
    """A coordinate that is given is known exactly. One that is not keeps its spread."""
    changes: dict[str, Any] = {} if wavefront is None else {"target_wavefront": wavefront}
    changes |= {} if angle_deg is None else {"target_angle_deg": angle_deg, "target_spread_deg": 0}
    changes |= {} if range_m is None else {"target_range_m": range_m, "target_spread_m": 0}
    given = [np.size(value) for value in (angle_deg, range_m) if value is not None]
    if any(count != scenario.targets for count in given):
        raise InputError(f"--true-angle and --true-range need one value for each of the {scenario.targets} target(s)")
    return scenario.replace(**changes)


def _advise(outcome: Trials, summary: dict[str, Any]) -> None:
    if not outcome.served.all():
        warn("with the target at its true position, some users fall below min_sinr_db")
    excess = max(np.max(summary[f"ratio_{axis}"]) for axis in AXES)
    if summary["estimator"] == "two-stage" and excess > INEFFICIENT + 3 / math.sqrt(2 * len(outcome)):
        warn(f"two-stage is {excess:.3g} times the root CRB here; --estimator joint usually comes closer")


@torch.no_grad()
def locate(
    scenario: ScenarioLike = None,
    *,
    trials: int = 500,
    estimator: Estimator | None = None,
    design: Result | PathLike | None = None,
    method: Method = "direct",
    true_angle_deg: float | list[float] | None = None,
    true_range_m: float | list[float] | None = None,
    true_wavefront: str | None = None,
    sector_deg: Span | None = None,
    range_m: Span | None = None,
    sic: Cancellation = "perfect",
    seed: int = 0,
    out: PathLike | None = None,
    overwrite: bool = False,
    frames: int = 1,
    progress: Progress | None = None,
) -> Positions:
    """Simulate ``trials`` echoes of one design and estimate the position from each.

    The design is the first that ``design`` holds, or is made for the first feasible channel draw. The ``true_``
    arguments set the target apart from the scenario's, which is all that design and estimator know; without them,
    each trial's target is drawn from the scenario's region. Each of the ``frames`` after the first is designed for
    what the echoes so far leave uncertain. The ``estimator`` is two-stage for the paper's system, and else joint.
    """
    require_count("trials", trials)
    require_count("frames", frames, 1, MOST_FRAMES)
    require_choice("sic", sic, get_args(Cancellation))
    require_seed(seed)
    require_unused(out, overwrite)
    given = None if design is None else _first_given(scenario, design)
    scenario = given[0].scenario if given else as_scenario(scenario)
    estimator = estimator_for(scenario, estimator, frames)
    actual = true_scenario(scenario, true_angle_deg, true_range_m, true_wavefront)
    if sic != "perfect" and scenario.link == "downlink":
        raise InputError("--sic applies to the uplink only")
    if frames > 1 and (scenario.targets > 1 or method != "direct"):
        raise InputError("--frames redesigns for a region, which takes one target and --method direct")
    if given and method != "direct":
        warn("method has no effect: the design is given")
    region = Region.around(scenario, sector_deg, range_m)
    trial_chunks(scenario, region, 1, frames)
    draws, chosen = given or _first_feasible(scenario, method, seed)

    possible = Draws.of(actual, draws.channels)
    truth, scored = true_draws(possible, trials, seed), score_design(possible, chosen)
    experiment = Experiment(
        scenario, truth, trials, region, sic, torch.Generator(chosen.analog.device).manual_seed(seed)
    )
    summary: dict[str, Any] = {"seed": seed, "estimator": estimator}
    if frames == 1:
        (found, outcome), plots = run_trials(experiment, chosen, estimator), {}
    else:
        found, outcomes = run_frames(experiment, draws, chosen, frames, seed, progress)
        outcome, summary["frames"] = outcomes[-1].trials, frame_table(outcomes, truth)
        boxes, estimates = (
            torch.stack(each) for each in zip(*((o.designed[0], o.trials.found[0, 0]) for o in outcomes), strict=True)
        )
        plots = {"frames": frames_plot(boxes, estimates, outcome.truth[0, 0], summary["frames"])} if out else {}
    summary |= accuracy(outcome) | {
        "true_wavefront": actual.target_wavefront,
        "target_share": scored.target_share[0].tolist(),
    }
    # A position that is drawn for each trial is in estimates.csv instead.
    fixed = [
        None if spread else place[0].tolist()
        for place, spread in zip((possible.angle, possible.distance), possible.spread[0], strict=True)
    ]
    summary |= dict(zip(("true_angle_rad", "true_range_m"), fixed, strict=True))
    if scenario.link == "uplink":
        rate, plain = outcome.symbol_errors.mean(0).tolist()
        summary |= {"sic": sic, "symbol_error_rate": rate, "symbol_error_rate_without_echo": plain}

    advise_on_scenarios([scenario])
    advise_on_draws(doubts_of(possible, chosen, scored))
    _advise(outcome, summary)
    warn_of_aliases(scenario, region, found)
    if not actual.has_region or sector_deg or range_m:
        warn_of_edges(region, found)
    positions = positions_of(scenario, region, found, summary)
    if out is not None:
        pairs = {"true": outcome.truth, "rcrb": outcome.variances.sqrt()}
        columns = {
            f"{name}_{axis}": values[..., i].squeeze(1) for name, values in pairs.items() for i, axis in enumerate(AXES)
        }
        plots["positions"] = position_plot(found, (outcome.truth, outcome.bound))
        write_positions(positions, columns, plots, out, overwrite)
    return positions
