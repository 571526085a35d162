"""``draw`` and ``design``: for drawn channels, for users at given positions, or for the caller's channels."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from ispac.diagnostics import table
from ispac.diagnostics.channels import Channels
from ispac.diagnostics.designs import Scored
from ispac.diagnostics.keys import Source, warn_of_idle_among
from ispac.diagnostics.report import design_flags, report, report_flags, report_scenarios
from ispac.diagnostics.system import tell_system
from ispac.errors import InputError, Progress, require_count, require_memory, require_seed, tell, warn
from ispac.files.channels import fit_scenario, given_channels
from ispac.files.positions import given_positions
from ispac.files.results import result_arrays
from ispac.formats.output import PathLike, require_unused, result_folder
from ispac.optimize.result import Result
from ispac.physics.goals import NO_WISHES, is_papers
from ispac.physics.problem import Problem
from ispac.physics.system import Draws
from ispac.scenario import Scenario, ScenarioLike, as_scenario
from ispac.studies.designing.own import Measures, Own, require_taken
from ispac.studies.designing.report import write_design, write_pictures
from ispac.studies.designing.solve import Solver, tell_of_borrowed_phases, warn_of_other_aims
from ispac.studies.designing.starts import given_start

LARGE_BYTES = 2**27  # take some ten seconds to compress
SizeCheck = Callable[[Scenario, int], None]


@dataclass(frozen=True)
class Cases:
    """Draws, and where they came from."""

    draws: Draws
    source: Source | None  # None if the caller made them
    record: dict[str, Any] | None = None

    @classmethod
    def of(
        cls,
        scenario: ScenarioLike | Draws,
        channels: Any,
        count: int | None,
        positions: Any,
        seed: int,
        fits: SizeCheck,
        progress: Progress | None = None,
        own: Own | None = None,
    ) -> "Cases":
        """A channel model among the user's ``own`` is given the cases that there would be without it."""
        require_seed(seed)
        if own and own.channel_model:
            cases = cls.of(scenario, None, count, positions, seed, fits, progress)
            return replace(cases, draws=own.with_channels(cases.draws, seed))
        if isinstance(scenario, Draws):
            if not (channels is None and count is None and positions is None):
                raise InputError("the draws are given, so channels, count and positions do not go with them")
            fits(scenario.scenario, len(scenario))
            return cls(scenario.with_wishes(NO_WISHES).merge(Tensor.detach), None)
        scenario = as_scenario(scenario)
        if channels is None:
            draws = _drawn(scenario, count, positions, seed, fits, progress)
            return cls(draws, "drawn" if positions is None else "placed")
        if count is not None or positions is not None:
            raise InputError("--channels already fixes the draws, so it goes with neither --count nor --positions")
        values, record = given_channels(channels, scenario)
        fits(scenario := fit_scenario(scenario, values.shape[-2], "the channels"), len(values))
        return cls(Draws.of(scenario, values.detach()), "file" if record else "array", record)

    def advise(self, frames: int = 1, own: Problem = NO_WISHES.problem) -> None:
        if self.source:
            warn_of_idle_among([self.draws.scenario], self.source, frames=frames, own=own)
            report(table.CHANNELS, Channels(self.draws, self.source))


def _drawn(
    scenario: Scenario, count: int | None, positions: Any, seed: int, fits: SizeCheck, progress: Progress | None
) -> Draws:
    places = None if positions is None else given_positions(positions)
    count = (1 if places is None else len(places)) if count is None else count
    require_count("count", count)
    if places is not None:
        scenario = fit_scenario(scenario, places.shape[1], "the positions")
        if len(places) not in (1, count):
            raise InputError(f"the positions hold {len(places)} draws, but count is {count}")
    fits(scenario, count)
    return Draws.drawn(scenario, range(count), seed, places, progress)


def _require_room(scenario: Scenario, count: int) -> None:
    require_memory(
        f"{count:,} draws",
        64 * count * scenario.subcarriers * scenario.users * scenario.main_antennas,
        "use a lower count",
    )


def draw(
    scenario: ScenarioLike = None,
    channels: Any = None,
    *,
    count: int | None = None,
    seed: int = 0,
    positions: Any = None,
    parameters: Mapping[str, Any] = {},
) -> Draws:
    """The cases that `design` would solve with the same arguments."""
    own = Own.of(channels=channels, parameters=parameters)
    require_taken(parameters, own.plugins)
    cases = Cases.of(scenario, channels, count, positions, seed, _require_room, own=own)
    cases.advise()
    return cases.draws


def _warn_of_idle_options(scenario: Scenario, solver: Solver, model: PathLike | None) -> None:
    step = {"analog-step": "analog_step" in solver.steps}
    if scenario.fully_digital:
        idle = {
            "start": solver.start.name != "auto",
            "model": model is not None,
            "restarts": bool(solver.restarts),
            **step,
        }
        reason = "a fully digital array has no phases to choose"
    else:
        idle, reason = {} if solver.refine else step, "--no-refine keeps the phases"
    for name in filter(idle.__getitem__, idle):
        warn(f"--{name} has no effect: {reason}")


def design(
    scenario: ScenarioLike | Draws = None,
    channels: Any = None,
    *,
    count: int | None = None,
    positions: Any = None,
    method: str | Callable[..., Any] = "direct",
    start: Any = "auto",
    model: PathLike | None = None,
    refine: bool = True,
    analog_step: str | None = None,
    digital_step: str | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    tolerance: float | None = None,
    restarts: int | None = None,
    fallback: bool = False,
    problem: Problem | Callable[..., Problem] | None = None,
    measures: Measures = (),
    parameters: Mapping[str, Any] = {},
) -> Result:
    """The best design for each draw: by default, the lowest CRB under the SINR, power and unit-modulus constraints.

    Args:
        scenario: The system, or draws from `draw`.
        channels: Your channels, as an array (B, K, N_a), or (B, M, K, N_a) in a band, or a file.
            Without them, channels are drawn. Your channel model `f(draws)` is given those, and returns others.
        count: How many draws to make.
        positions: Where the users are: a CSV file, or (B, K, 2) angles in radians and ranges in metres. A
            third column is the elevation.
        method: "direct", "pdd-ao", "learned", "zero-forcing", "matched-filter", "alt-min", or your
            `f(draws) -> Design`.
        start: "auto", "random", "focus", "fixed-point", "learned", phases (B, N_a), or your `f(draws) -> phases`.
        model: A trained model for the learned start or method, in place of the shipped one.
        refine: False keeps the start's phases, and solves only the digital part.
        analog_step: pdd-ao's step for F: "local", or the paper's "sdr".
        digital_step: pdd-ao's digital step on the uplink: "exact", or the paper's "sca".
        seed: Of all random numbers.
        out: A folder to write the results to.
        overwrite: Whether to replace results that are already there.
        progress: Called with the work done and the work in all.
        tolerance: direct stops about this far above its optimum, such as 0.01 for 1%.
        restarts: direct and pdd-ao give every draw at least so many more starts, or with 0 none. By default each
            draw gets as many as it seems to need.
        fallback: Whether direct takes the draws on which the method "learned" fails.
        problem: Your own objective and constraints: a `Problem`, or a function that returns one.
        measures: Names of figures, or functions `f(score)`, that are reported and stored. A dict gives them names.
        parameters: Values for the keyword-only parameters of your functions, by name.
    """
    require_unused(out, overwrite)
    is_phases = not (isinstance(start, str) or callable(start))
    steps = {"analog_step": analog_step, "digital_step": digital_step}
    solver = Solver.of(method, "auto" if is_phases else start, refine, tolerance, restarts, fallback, **steps)
    own = Own.of(problem, measures, channels, parameters)
    solver = solver.with_own(own, parameters)
    require_taken(parameters, solver.plugins)
    cases = Cases.of(scenario, channels, count, positions, seed, solver.require, progress, own)
    draws, system = cases.draws, cases.draws.scenario
    if is_phases:
        solver = Solver.of(method, given_start(start, draws), refine, tolerance, restarts, fallback, **steps)
    solver = solver.with_own(own, parameters).with_model(system, model)

    tell_system(system, own=own.wishes.problem)
    warn_of_other_aims([(solver, system)])
    tell_of_borrowed_phases([solver])
    _warn_of_idle_options(system, solver, model)
    report_scenarios([system])
    cases.advise(own=own.wishes.problem)
    result, name = solver(draws, seed, progress), solver.method.name
    report_flags(design_flags(Scored(result.draws, result.design, result.score, result.unsure)), system)
    if not fallback or not is_papers(result.draws.problem):
        report(table.OUTCOME, solver.outcome(result))
    if out is not None:
        settings = {"seed": seed, "method": name, "refine": refine, "model": model, "tolerance": tolerance}
        settings |= {"restarts": restarts, "fallback": fallback} | own.settings
        settings |= {"parameters": parameters} if parameters else {}
        settings |= {"read": {"channels": cases.record}} if cases.record else {}
        _write(result, settings | solver.steps | {"start": solver.start.name}, out, overwrite)
    return result


def _write(result: Result, settings: dict[str, Any], out: PathLike, overwrite: bool) -> None:
    arrays = result_arrays(result, settings["method"])
    size = sum(values.nbytes for values in arrays.values())
    if size > LARGE_BYTES:
        tell(f"Writing {size / 2**20:,.0f} MiB of results and their plots, which takes a while")
    if result.history.numel():
        arrays["history"] = result.history.numpy(force=True)
    totals = {"solve_seconds": result.seconds.sum(), "status_counts": Counter(result.status)}
    with result_folder(out, overwrite) as folder:
        write_design(folder, "design", result.draws.scenario, result.score, arrays, settings | totals)
        write_pictures(folder, result, settings["seed"])
