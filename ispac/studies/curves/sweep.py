"""``sweep``: vary scenario keys and optimisers over paired draws."""

import hashlib
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ispac.diagnostics.keys import warn_of_idle_among
from ispac.diagnostics.report import report_scenarios, report_shards, shard_findings
from ispac.diagnostics.system import tell_system
from ispac.errors import InputError, Progress, require_count, require_seed, warn
from ispac.files.store import claim
from ispac.formats.output import PathLike, write_summary
from ispac.formats.variable import Array
from ispac.learn.model import model_path
from ispac.physics.goals import to_report
from ispac.physics.problem import Problem
from ispac.plugins import Plugin, distinct
from ispac.positioning.estimators import ESTIMATORS, estimator_for
from ispac.scenario import POSITION_KEYS, Scenario, ScenarioLike, as_scenario, read_positions
from ispac.studies.curves.measures import bound_columns, digital_columns, error_columns
from ispac.studies.curves.tabulate import SHARDS, combinations, tabulate
from ispac.studies.designing.methods import METHODS
from ispac.studies.designing.own import Measures, Own, listed_measures, require_taken
from ispac.studies.designing.solve import Solver, tell_of_borrowed_phases, warn_of_other_aims
from ispac.studies.designing.starts import STARTS
from ispac.studies.locating.diagnosis import warn_of_sweep
from ispac.studies.running.shards import Plan, fill_shards
from ispac.studies.running.users import ShardUsers, given_users
from ispac.studies.running.workers import Job, Workers

COUNT, TRIALS = 100, 50
# What may be varied beside the scenario's keys, with the defaults.
RUN_KEYS = {"method": "direct", "start": "auto", "refine": True, "estimator": None, "tolerance": None, "restarts": None}
_BUILT_IN: dict[str, Mapping[str, Any]] = {"method": METHODS, "start": STARTS, "estimator": ESTIMATORS}


@dataclass(frozen=True)
class _Point:
    scenario: Scenario
    solver: Solver
    estimator: Plugin | None

    @classmethod
    def of(cls, base: Scenario, keys: dict[str, Any], own_for: Callable[[Mapping[str, Any]], Own]) -> "_Point":
        """Those of the ``keys`` that are neither the scenario's nor the run's are the user's parameters."""
        scenario = base.replace(**{key: keys[key] for key in keys if key in Scenario.model_fields})
        parameters = _parameters_among(keys)
        solver = Solver.of(keys["method"], keys["start"], keys["refine"], keys["tolerance"], keys["restarts"])
        estimator = keys["estimator"] and estimator_for(scenario, keys["estimator"]).given(parameters)
        return cls(scenario, solver.with_own(own_for(parameters), parameters), estimator)

    @property
    def plugins(self) -> list[Plugin]:
        return [plugin for plugin in (*self.solver.plugins, self.estimator) if plugin]

    @property
    def measures(self) -> list[str]:
        return [each.name for each in to_report(self.scenario, self.solver.own.wishes)]


def _parameters_among(keys: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if key not in {*Scenario.model_fields, *RUN_KEYS}}


def _own_settings(points: list[_Point], parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Only those that are used, so that a sweep without them has the settings that it always had."""
    first = points[0].solver.own.settings
    problems = list(dict.fromkeys(point.solver.own.settings.get("problem") for point in points))
    settings = first | {
        "problem": problems[0] if len(problems) == 1 else problems,
        "measures": list(dict.fromkeys(name for point in points for name in point.measures)),
        "parameters": parameters,
    }
    return {key: value for key, value in settings.items() if value}


def _solve_shard(point: _Point, users: ShardUsers, trials: int, seed: int) -> dict[str, Array]:
    solver = point.solver
    result = solver(solver.own.with_channels(users.draws(point.scenario, seed), seed, users.rows.start), seed)
    columns = bound_columns(result) | {
        "draw": np.array(users.rows),
        **shard_findings(result, solver.tells_violations(result.draws.problem), result.unsure),
    }
    columns |= {} if point.scenario.fully_digital else digital_columns(result)
    return columns | (error_columns(result, users.rows, point.estimator, trials, seed) if point.estimator else {})


def _with_models(points: list[_Point], model: PathLike | None) -> list[_Point]:
    if model is not None and not any(point.solver.takes_model for point in points):
        points[0].solver.with_model(points[0].scenario, model)  # which says why not
    paths = [model if point.solver.takes_model else None for point in points]
    return [replace(p, solver=p.solver.with_model(p.scenario, path)) for p, path in zip(points, paths, strict=True)]


def _plugged(key: str, values: Sequence[Any]) -> list[Any]:
    """Methods, starts and estimators as plugins with names of their own."""
    if key not in _BUILT_IN:
        return list(values)
    plugins = iter(distinct(Plugin.of(key, value, _BUILT_IN[key]) for value in values if value is not None))
    return [None if value is None else next(plugins) for value in values]


def _named_arrays(vary: Mapping[str, Sequence[Any]]) -> tuple[dict[str, Sequence[Any]], dict[str, Any]]:
    """With a name in place of each list or file of antenna positions, and the positions by those names."""
    arrays: dict[str, Any] = {}

    def name(value: Any) -> str:
        arrays[text := str(value) if isinstance(value, str | os.PathLike) else f"shape {len(arrays) + 1}"] = (
            read_positions(value)
        )
        return text

    named = {key: [each if each is None else name(each) for each in vary[key]] for key in POSITION_KEYS if key in vary}
    return dict(vary) | named, arrays


def _named(value: Any) -> Any:
    return value.name if isinstance(value, Plugin) else value


def sweep(
    scenario: ScenarioLike = None,
    *,
    vary: Mapping[str, Sequence[Any]],
    out: PathLike,
    count: int | None = None,
    method: str | Callable[..., Any] = "direct",
    seed: int = 0,
    workers: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
    together: Sequence[Sequence[str]] = (),
    channels: Any = None,
    positions: Any = None,
    start: str | Callable[..., Any] = "auto",
    model: PathLike | None = None,
    refine: bool = True,
    estimator: str | Callable[..., Any] | None = None,
    trials: int | None = None,
    tolerance: float | None = None,
    restarts: int | None = None,
    overwrite: bool = False,
    problem: Problem | Callable[..., Problem] | None = None,
    measures: Measures = (),
    parameters: Mapping[str, Any] = {},
) -> list[dict[str, Any]]:
    """Design the same draws at every combination of some values, plot the curves, and return the rows of sweep.csv.

    The same call resumes an interrupted sweep, unless a function of yours no longer gives the stored results. The
    arguments that are not listed here are as for `design`.

    Args:
        vary: Lists of values, by scenario key, by a keyword-only parameter of one of your functions, or by "method",
            "start", "refine", "estimator", "tolerance" or "restarts".
        out: The folder for the tables and the figure.
        count: The draws at each point. By default they are 100, or all that `channels` or `positions` hold.
        workers: How many local processes share the work.
        scheduler: The address of a Dask scheduler, to work there instead.
        together: Groups of varied keys that go through their values in step.
        estimator: With one, each draw also gets the RMSE of that estimator.
        trials: The echoes behind each RMSE.
        overwrite: Whether to replace an earlier run in `out`, and not resume it. Other files there are kept.
    """
    base, pool = as_scenario(scenario), Workers(workers, scheduler)
    require_seed(seed)
    if not vary or not all(len(values) for values in vary.values()):
        raise InputError("name at least one key with its values, as in --vary min_sinr_db=0,10,20")
    options: dict[str, Any] = {
        "method": method,
        "start": start,
        "refine": refine,
        "estimator": estimator,
        "tolerance": tolerance,
        "restarts": restarts,
    }
    for key in (key for key in RUN_KEYS if key in vary and options[key] != RUN_KEYS[key]):
        warn(f"the option {key} has no effect: it is varied")
    if trials is not None and estimator is None and "estimator" not in vary:
        raise InputError("--trials needs --estimator")
    require_count("trials", trials := TRIALS if trials is None else trials)
    vary = {key: _plugged(key, values) for key, values in vary.items()}
    options = {key: _plugged(key, [value])[0] for key, value in options.items()}
    vary, arrays = _named_arrays(vary)
    labels = combinations(vary, together)
    varied = [keys | {key: arrays[keys[key]] for key in POSITION_KEYS if keys.get(key)} for keys in labels]
    base, users = given_users(base, channels, positions, count, COUNT)
    own_for = partial(Own.of, problem, listed_measures(measures), channels)
    points = [_Point.of(base, dict(parameters) | options | keys, own_for) for keys in varied]
    require_taken({**parameters, **_parameters_among(vary)}, [plugin for point in points for plugin in point.plugins])
    for key in parameters.keys() & vary.keys():
        warn(f"the parameter {key} has no effect: it is varied")
    own = points[0].solver.own.wishes.problem
    users.require_fit(scenarios := [point.scenario for point in points], vary)
    points, count = _with_models(points, model), users.count
    size = min(point.solver.shard_size(count, [point.scenario], 1) for point in points)
    parts = math.ceil(count / size)
    settings = {
        "scenario": base.table(),
        "vary": {key: list(map(_named, values)) for key, values in vary.items()},
        "count": count,
        "method": options["method"].name,
        "seed": seed,
        **users.settings,
        **_own_settings(points, parameters),
    }
    settings |= {key: _named(value) for key, value in options.items() if _named(value) != RUN_KEYS[key]}
    settings |= {name: value for name, value in (("together", together), ("arrays", arrays)) if value}
    settings |= {"trials": trials} if any(point.estimator for point in points) else {}
    settings |= {"model_sha256": hashlib.sha256(model_path(model, base.link).read_bytes()).hexdigest()} if model else {}

    def rows(shard: int) -> range:
        first = shard % parts * size
        return range(first, min(first + size, count))

    def job(shard: int, some: range) -> Job:
        point = points[shard // parts]
        return partial(_solve_shard, point, users.of(some, point.scenario), trials, seed)

    def place(shard: int) -> str:
        return ", ".join(f"{key} = {_named(value)}" for key, value in labels[shard // parts].items())

    def task(shard: int) -> tuple[str, Problem]:
        point = points[shard // parts]
        return point.solver.method.name, point.solver.problem(point.scenario)

    plan = Plan(len(points) * parts, rows, job, lambda shard: points[shard // parts].plugins, place)
    inputs = channels, positions, model
    with claim(out, "sweep", settings | {"shard_size": size}, overwrite, inputs) as folder:
        tell_system(scenarios[0], list(vary), own=own)
        warn_of_other_aims((point.solver, point.scenario) for point in points)
        tell_of_borrowed_phases(point.solver for point in points)
        warn_of_idle_among(scenarios, users.source, vary, own=own)
        report_scenarios(list(dict.fromkeys(scenarios)))
        fill_shards(folder, folder / SHARDS, plan, pool, progress)
        report_shards(folder / SHARDS, plan.shards, task)
        table = tabulate(folder)
        warn_of_sweep([(point.scenario, point.estimator) for point in points], table, trials)
        write_summary(folder, "sweep", settings | users.record | {"points": table})
    return table
