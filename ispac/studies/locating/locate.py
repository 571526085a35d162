"""``simulate`` and ``locate``: echoes of a design, and the targets' positions from them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, get_args

import numpy as np
import torch

from ispac.diagnostics import table
from ispac.diagnostics.designs import Scored
from ispac.diagnostics.report import design_flags, report, report_flags, report_scenarios
from ispac.diagnostics.searches import Search
from ispac.diagnostics.system import tell_system
from ispac.errors import (
    InfeasibleError,
    InputError,
    Progress,
    require_choice,
    require_count,
    require_memory,
    require_seed,
    tell,
    warn,
)
from ispac.files.orders import AntennaOrder, Orders, SubcarrierOrder
from ispac.formats.output import PathLike, require_unused
from ispac.physics.fisher import range_without_delay
from ispac.physics.goals import is_papers
from ispac.physics.problem import Problem
from ispac.physics.score import score_design
from ispac.physics.system import Design, Draws
from ispac.plots.frames import frames_plot, track_plot
from ispac.plots.positions import position_plot
from ispac.plugins import Plugin
from ispac.positioning.echoes import Echoes
from ispac.positioning.estimators import estimator_for
from ispac.positioning.search import Region, Span
from ispac.positioning.simulate import Cancellation
from ispac.scenario import Scenario, ScenarioLike
from ispac.scenario.checks import SPREAD_KEYS
from ispac.studies.designing.design import Cases
from ispac.studies.designing.given import DesignLike, given_design
from ispac.studies.designing.own import NONE, Own, require_taken
from ispac.studies.designing.solve import Solver, warn_of_other_aims
from ispac.studies.locating.diagnosis import diagnose, warn_if_too_good
from ispac.studies.locating.frames import frame_table, require_trackable, run_frames
from ispac.studies.locating.report import Positions, positions_of, state_columns, write_positions
from ispac.studies.locating.trials import Experiment, accuracy, require_room, run_trials, scattered, true_draws

DRAWS_TRIED = 20
MOST_FRAMES = 100
_SPREADS = dict(zip(("angle_deg", "range_m", "elevation_deg"), SPREAD_KEYS, strict=True))


def _alone(draws: Draws, row: int) -> Draws:
    """One draw, whose scenario has its own target."""
    return replace(draws[[row]], scenario=draws.scenario_of(row))


def _first_feasible(draws: Draws, solver: Solver, seed: int) -> tuple[Draws, Design]:
    tried = min(len(draws), DRAWS_TRIED)
    for row in range(tried):
        if (result := solver(draws[[row]], seed)).feasible:
            return _alone(draws, row), result.design
    if solver.tells_violations(result.draws.problem):
        report(table.OUTCOME, solver.outcome(result))
    remedy = "lower min_sinr_db" if is_papers(result.draws.problem) else "loosen the limit that is missed"
    remedy += ", or try --method direct" * (solver.method.name != "direct")
    raise InfeasibleError(f"none of {tried} channel draws has a feasible design; {remedy}")


def _first_given(
    scenario: ScenarioLike | Draws,
    design: DesignLike,
    channels: Any,
    frames: int = 1,
    orders: Orders | None = None,
    own: Own = NONE,
    seed: int = 0,
) -> tuple[Draws, Design]:
    given = given_design(scenario, design, None if own.channel_model else channels, orders=orders)
    given = replace(given, draws=own.with_channels(given.draws, seed))
    given.advise(frames, own.wishes.problem)
    rows = given.design.analog.isfinite().flatten(1).all(-1).nonzero()[:1, 0]
    if not len(rows):
        raise InfeasibleError("no draw of the given design is feasible")
    if len(given.draws) > 1:
        tell(f"Using draw {int(rows)}, the first of the {len(given.draws)} that has a design")
    if own.wishes.is_posed:
        unmet = score_design(own.posed(given.draws[rows], is_optimised=False), given.design[rows]).unmet[0]
        if unmet:
            warn(f"the given design breaks these constraints of your problem: {', '.join(unmet)}")
    return _alone(given.draws, int(rows)), given.design[rows]


def true_scenario(scenario: Scenario, wavefront: str | None, **true: Any) -> Scenario:
    """A coordinate that is given is known exactly. One that is not keeps its spread."""
    changes: dict[str, Any] = {} if wavefront is None else {"target_wavefront": wavefront}
    for name, value in ((name, value) for name, value in true.items() if value is not None):
        option, key = f"--true-{name.split('_')[0]}", f"target_{name}"
        if getattr(scenario, key) is None:
            raise InputError(f"{option} needs {key}, without which it is 0 and known")
        if name in _SPREADS and np.size(value) != scenario.targets:
            raise InputError(f"{option} needs one value for each of the {scenario.targets} target(s)")
        changes |= {key: value} | ({_SPREADS[name]: 0} if name in _SPREADS else {})
    return scenario.replace(**changes)


def _require_spread(real: Scenario, spread: Span | None) -> None:
    if spread is None:
        return
    if np.shape(spread) != (2,) or not all(isinstance(width, Real) and 0 <= width < math.inf for width in spread):
        raise InputError(f"--true-spread takes two half-widths, in degrees and in metres, not {spread!r}")
    if real.has_region:
        raise InputError("--true-spread does not go with a region, from which the truth is drawn already")
    angles, distances = zip(*real.places, strict=True)
    if max(map(abs, (*angles, *real.elevations))) + spread[0] >= 90 or spread[1] >= min(distances):
        raise InputError("--true-spread must keep the target within ±90°, and its range above 0 m")


def _experiment(
    known: Draws, possible: Draws, region: Region, trials: int, sic: Cancellation, seed: int, spread: Span | None
) -> Experiment:
    stream = torch.Generator(known.channels.device).manual_seed(seed)
    truth = true_draws(possible, trials, seed) if spread is None else scattered(possible, spread, trials, seed)
    return Experiment(known.scenario, truth, trials, region, sic, stream)


def simulate(
    scenario: ScenarioLike | Draws,
    design: DesignLike,
    channels: Any = None,
    *,
    trials: int = 1,
    seed: int = 0,
    true_angle_deg: float | list[float] | None = None,
    true_range_m: float | list[float] | None = None,
    true_elevation_deg: float | list[float] | None = None,
    true_velocity_mps: Any = None,
    true_spread: Span | None = None,
) -> Echoes:
    """The echoes of the first draw that has a design, each with a new waveform, noise and reflection phase.

    They are those that `locate` estimates from with the same arguments.
    """
    require_count("trials", trials)
    require_seed(seed)
    draws, chosen = _first_given(scenario, design, channels)
    system = draws.scenario
    size = 16 * trials * system.subcarriers * system.snapshots * (system.other_antennas + system.main_antennas)
    require_memory(f"{trials:,} echoes", size, "use fewer trials")
    true = {"elevation_deg": true_elevation_deg, "velocity_mps": true_velocity_mps}
    possible = Draws.of(
        true_scenario(system, None, angle_deg=true_angle_deg, range_m=true_range_m, **true), draws.channels
    )
    _require_spread(possible.scenario, true_spread)
    experiment = _experiment(draws, possible, Region.around(system), trials, "perfect", seed, true_spread)
    first, *_ = parts = [part.echoes(chosen)[0] for part in experiment.parts()]
    echo, streams = torch.cat([part.echo for part in parts]), torch.cat([part._streams for part in parts])
    return replace(first, echo=echo, _streams=streams)


@torch.no_grad()
def locate(
    scenario: ScenarioLike | Draws = None,
    *,
    trials: int = 500,
    estimator: str | Callable[..., Any] | None = None,
    design: DesignLike | None = None,
    method: str | Callable[..., Any] = "direct",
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
    channels: Any = None,
    true_elevation_deg: float | list[float] | None = None,
    true_velocity_mps: Any = None,
    elevation_deg: Span | None = None,
    true_spread: Span | None = None,
    antenna_order: AntennaOrder = "columns",
    subcarrier_order: SubcarrierOrder = "rising",
    problem: Problem | Callable[..., Problem] | None = None,
    parameters: Mapping[str, Any] = {},
) -> Positions:
    """Simulate echoes of one design, estimate the position from each, and compare the errors with the CRB.

    Args:
        scenario: The system, or draws. It is all that the design and the estimator know of the target. Its target
            is also the true one, unless it has a region or the arguments below give another truth.
        trials: How many echoes.
        estimator: "two-stage", "joint", "music-2d", or your `f(echoes) -> (angle, distance)`. By default it is
            two-stage for the paper's system, and else joint.
        design: A `Result`, a `Design` or a file, of which the first draw with a design is used. By default one is
            made for the first feasible channel draw.
        method: That makes the design, as for `design`.
        true_angle_deg: Where the target really is. By default it is drawn from the scenario's region for each trial.
        true_range_m: The same for its range.
        true_wavefront: "fresnel" or "spherical", if the truth differs from the scenario.
        sector_deg: The lowest and highest angle to search.
        range_m: The lowest and highest range to search.
        sic: Whether the uplink cancels the users' "perfect" symbols or the "decoded" ones.
        seed: Of all random numbers.
        out: A folder to write the results to.
        overwrite: Whether to replace results that are already there.
        frames: Each frame after the first is designed for what the echoes so far leave uncertain. A moving target
            is tracked.
        progress: Called with the trials done and the trials in all. With frames, a trial that is under way counts
            by the share of its frames that are done.
        channels: The users' channels, as for `design`.
        true_elevation_deg: As `true_angle_deg`.
        true_velocity_mps: The velocity at first, if it differs from the scenario's.
        elevation_deg: The lowest and highest elevation to search.
        true_spread: Half-widths in degrees and metres. Each trial's truth is drawn within them around the target,
            while the design and the search stay as they are. An estimator then cannot know it.
        antenna_order: How a given `design` numbers a panel's antennas, as for `score`.
        subcarrier_order: The same for its subcarriers.
        problem: That the design is made for, as for `design`. A given design is checked against it.
        parameters: Of your functions, as for `design`.
    """
    require_count("trials", trials)
    require_count("frames", frames, 1, MOST_FRAMES)
    require_choice("sic", sic, get_args(Cancellation))
    require_seed(seed)
    require_unused(out, overwrite)
    own = Own.of(problem, (), channels, parameters)
    solver = Solver.of(method).with_own(own, parameters)
    orders = Orders(antenna_order, subcarrier_order)
    if design is None:
        for name in orders.unusual():
            raise InputError(f"{name} describes a given design; for channels alone, give it to ChannelFile")
        count = None if isinstance(scenario, Draws) or not (channels is None or own.channel_model) else DRAWS_TRIED
        cases = Cases.of(scenario, channels, count, None, seed, lambda system, _: solver.require(system), own=own)
        draws = cases.draws
    else:
        draws, chosen = _first_given(scenario, design, channels, frames, orders, own, seed)
    system = draws.scenario
    finder = estimator_for(system, estimator, frames).given(parameters)
    require_taken(parameters, [*solver.plugins, finder])
    true = {"elevation_deg": true_elevation_deg, "velocity_mps": true_velocity_mps}
    true |= {"angle_deg": true_angle_deg, "range_m": true_range_m}
    real = true_scenario(system, true_wavefront, **true)
    _require_spread(real, true_spread)
    if sic != "perfect" and system.link == "downlink":
        raise InputError("--sic applies to the uplink only")
    if frames > 1 and (system.targets > 1 or solver.method.name == "pdd-ao"):
        raise InputError("--frames redesigns for a region, which takes one target and --method direct")
    if frames > 1 and system.moves:
        require_trackable(real, frames)
    require_room(system, Region.around(system, sector_deg, range_m, elevation_deg), trials, frames, out is not None)

    solver = solver.with_model(system)
    tell_system(system, own=own.wishes.problem)
    if progress:
        progress(0, trials)
    if design is None:
        cases.advise(frames, own.wishes.problem)
        warn_of_other_aims([(solver, system)])
        draws, chosen = _first_feasible(draws, solver, seed)
    elif frames == 1 and solver.method.name != "direct":
        warn("method has no effect: the design is given")
    possible = Draws.of(true_scenario(draws.scenario, true_wavefront, **true), draws.channels)
    region = Region.around(draws.scenario, sector_deg, range_m, elevation_deg)
    experiment = _experiment(draws, possible, region, trials, sic, seed, true_spread)
    return _located(experiment, draws, possible, chosen, finder, solver, frames, seed, progress, out, overwrite)


def _located(
    experiment: Experiment,
    known: Draws,
    possible: Draws,
    design: Design,
    estimator: Plugin,
    solver: Solver,
    frames: int,
    seed: int,
    progress: Progress | None,
    out: PathLike | None,
    overwrite: bool,
) -> Positions:
    """``known`` is what the base station knows, and ``possible`` where the target may really be."""
    scenario, region, scored = known.scenario, experiment.region, score_design(possible, design)
    summary: dict[str, Any] = {"seed": seed, "estimator": estimator.name}
    if frames == 1:
        (found, outcome), plots = run_trials(experiment, design, estimator, progress), {}
    else:
        found, outcomes = run_frames(experiment, known, design, estimator, solver, frames, seed, progress)
        outcome, summary["frames"] = outcomes[-1].trials, frame_table(scenario, outcomes)
        firsts = ((each.designed[0], each.trials.found[0, 0], each.trials.truth[0, 0]) for each in outcomes)
        boxes, estimates, path = (torch.stack(each) for each in zip(*firsts, strict=True))
        draw = track_plot if scenario.moves else frames_plot
        plots = {"frames": draw(boxes, estimates, path, summary["frames"])} if out else {}
    summary |= accuracy(scenario, outcome)
    summary |= {"true_wavefront": possible.scenario.target_wavefront, "target_share": scored.target_share[0].tolist()}
    # What is drawn for each trial is in estimates.csv instead.
    truth = state_columns(scenario, outcome.truth, "true_")
    summary |= {name: each[0].tolist() if (each == each[0]).all() else None for name, each in truth.items()}
    if scenario.link == "uplink":
        rate, plain = outcome.symbol_errors.mean(0).tolist()
        summary |= {"sic": experiment.sic, "symbol_error_rate": rate, "symbol_error_rate_without_echo": plain}
    if scenario.users and not known.channels.any():  # the design came without them
        summary |= {name: math.nan for name in summary if name.startswith(("served", "symbol"))}
    elif not outcome.served.all():
        warn("with the target at its true position, some users fall below min_sinr_db")

    report_scenarios([scenario])
    search = Search(scenario, region, found.states, range_without_delay(known, design))
    explained = bool(report(table.PERIODS, search)) or found.misread
    first = outcome if frames == 1 else outcomes[0].trials
    # A tracker keeps the scenario's elevation if the estimator gives none, which is no fault of the estimator.
    warn_if_too_good(estimator, first, region, scenario.dimensions if frames == 1 else 2)
    explained |= diagnose(experiment, known, design, None if explained or frames > 1 else estimator, first, scored)
    known_faults = [table.AMBIGUOUS, table.DARK] if explained else [table.AMBIGUOUS]
    report_flags(design_flags(Scored(possible, design, scored)), known=known_faults)
    report(table.ALIASES, search)
    fills_search = possible.spread.any() and region == Region.around(scenario)  # so some are at its edge
    if not (explained or fills_search):
        report(table.EDGES, search)
    positions = positions_of(scenario, region, found.states, summary)
    if out is not None:
        columns = (
            state_columns(scenario, found.states) | truth | state_columns(scenario, outcome.variances.sqrt(), "rcrb_")
        )
        plots["positions"] = position_plot(scenario, found, (outcome.truth, outcome.bound))
        write_positions(positions, columns, plots, out, overwrite)
    return positions
