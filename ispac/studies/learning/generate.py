"""``generate``: rows from a recipe, labelled by an optimiser."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ispac.diagnostics.keys import warn_of_idle_among
from ispac.diagnostics.report import report_scenarios, report_shards, shard_findings
from ispac.diagnostics.system import tell_system
from ispac.errors import Progress, require_seed
from ispac.files.dataset import Dataset, tally
from ispac.files.results import result_arrays
from ispac.files.settings import load_recipe
from ispac.files.store import claim
from ispac.formats.output import SUMMARY, PathLike, write_summary
from ispac.formats.text import read_json
from ispac.formats.variable import Array
from ispac.physics.goals import is_papers, problem_of
from ispac.physics.problem import Problem
from ispac.physics.system import Draws
from ispac.recipe import Recipe
from ispac.scenario import Scenario, ScenarioLike, as_scenario
from ispac.studies.designing.own import Own, require_taken
from ispac.studies.designing.solve import Solver, warn_of_other_aims
from ispac.studies.learning.labels import report_labels
from ispac.studies.running.shards import Plan, fill_shards
from ispac.studies.running.users import ShardUsers, given_users
from ispac.studies.running.workers import Job, Workers

LEAST_SHARDS = 4
# How often a key that is drawn for each shard is drawn, in all and for each shape, if the dataset has so many rows.
LEAST_VALUES, VALUES_A_SHAPE = 64, 12


def draw_rows(recipe: Recipe, shard: int, users: ShardUsers, seed: int) -> Draws:
    scenario = recipe.shard_scenario(shard, seed)
    drawn = users.draws(scenario, seed)
    return Draws.each([recipe.row_scenario(scenario, row, seed) for row in users.rows], drawn.channels, drawn.places)


def _label_shard(recipe: Recipe, solver: Solver, seed: int, shard: int, users: ShardUsers) -> dict[str, Array]:
    result = solver(solver.own.with_channels(draw_rows(recipe, shard, users, seed), seed, users.rows.start), seed)
    splits = np.array([recipe.row_split(row) for row in users.rows])
    return result_arrays(result, solver.method.name) | {
        "row": np.array(users.rows),
        "split": splits,
        # Unsure labels get a statement of their own.
        **shard_findings(result, solver.tells_violations(result.draws.problem)),
    }


def _least_shards(recipe: Recipe) -> int:
    if recipe.shard_keys or recipe.choices:
        return max(LEAST_VALUES, VALUES_A_SHAPE * len(recipe.shapes()))
    return max(LEAST_SHARDS, len(recipe.shapes()))


def _place(recipe: Recipe, seed: int, shard: int) -> str:
    """A shard's varied keys, but for those that are drawn from a continuous range, which no two shards share."""
    scenario = recipe.shard_scenario(shard, seed)
    values = {key: getattr(scenario, key) for key in sorted(recipe.varied) if key in Scenario.model_fields}
    shared = {key: value for key, value in values.items() if key not in recipe.ranges or isinstance(value, int)}
    return ", ".join(f"{key} = {value}" for key, value in shared.items())


def _as_recipe(recipe: Recipe | ScenarioLike | PathLike) -> Recipe:
    if isinstance(recipe, str | os.PathLike):
        return load_recipe(recipe)
    if isinstance(recipe, Mapping):
        return Recipe.from_table(dict(recipe))
    return recipe if isinstance(recipe, Recipe) else Recipe(as_scenario(recipe))


def generate(
    recipe: Recipe | ScenarioLike | PathLike = None,
    *,
    count: int | None = None,
    out: PathLike,
    method: str | Callable[..., Any] | None = None,
    seed: int = 0,
    workers: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
    channels: Any = None,
    positions: Any = None,
    tolerance: float | None = None,
    analog_step: str | None = None,
    digital_step: str | None = None,
    restarts: int | None = None,
    overwrite: bool = False,
    problem: Problem | Callable[..., Problem] | None = None,
    parameters: Mapping[str, Any] = {},
) -> Dataset:
    """Make a dataset of model-labelled rows, or finish an earlier call with the same settings.

    The labels use no learned start. Apart from their timings, the rows do not depend on the workers. The arguments
    that are not listed here are as for `design`.

    Args:
        recipe: A scenario, or a mapping or TOML file that also has ranges of its keys.
        count: How many rows. With `channels` or `positions`, it is by default all that they hold.
        out: The dataset's folder.
        method: By default "pdd-ao", or "direct" for any other problem than the paper's.
        workers: How many local processes share the work.
        scheduler: The address of a Dask scheduler, to work there instead.
        overwrite: Whether to replace an earlier run in `out`, and not resume it. Other files there are kept.
    """
    recipe, pool = _as_recipe(recipe), Workers(workers, scheduler)
    own = Own.of(problem, (), channels, parameters)
    problems = (problem_of(each, own.wishes.problem) for each in recipe.corners())
    method = method or ("pdd-ao" if all(map(is_papers, problems)) else "direct")
    solver = Solver.of(
        method, tolerance=tolerance, restarts=restarts, analog_step=analog_step, digital_step=digital_step
    ).with_own(own, parameters)
    require_taken(parameters, solver.plugins)
    require_seed(seed)
    scenario, users = given_users(recipe.scenario, channels, positions, count, None)
    plan, count = replace(recipe, scenario=scenario), users.count
    solver = solver.with_model(scenario) if solver.method.name == "learned" else solver
    users.require_fit(corners := plan.corners(), plan.varied)
    size = solver.shard_size(count, corners, _least_shards(plan))
    settings = {
        "recipe": plan.table(),
        "count": count,
        "method": solver.method.name,
        "seed": seed,
        "shard_size": size,
        **{name: value for name, value in (("tolerance", tolerance), ("restarts", restarts)) if value is not None},
        **solver.steps,
        **users.settings,
        **own.settings,
        **({"parameters": parameters} if parameters else {}),
    }

    def rows(shard: int) -> range:
        return range(shard * size, min((shard + 1) * size, count))

    def job(shard: int, some: range) -> Job:
        return partial(_label_shard, plan, solver, seed, shard, users.of(some, plan.shard_scenario(shard, seed)))

    def task(shard: int) -> tuple[str, Problem]:
        return solver.method.name, solver.problem(plan.shard_scenario(shard, seed))

    work = Plan(math.ceil(count / size), rows, job, lambda shard: solver.plugins, partial(_place, plan, seed))
    with claim(out, "dataset", settings, overwrite, (channels, positions)) as folder:
        tell_system(plan.scenario, sorted(plan.varied), own=own.wishes.problem)
        warn_of_other_aims((solver, each) for each in corners)
        warn_of_idle_among(corners, users.source, [*plan.ranges, *plan.choices], own=own.wishes.problem)
        report_scenarios(corners)
        made = fill_shards(folder, folder, work, pool, progress)
        dataset = Dataset(folder)
        report_shards(folder, work.shards, task)
        counts = tally(dataset)
        report_labels(counts, "generate")
        summary = read_json(folder / SUMMARY) if (folder / SUMMARY).exists() else {}
        if made or not counts.keys() <= summary.keys():
            write_summary(folder, "generate", settings | users.record | counts)
    return dataset
