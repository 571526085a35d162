"""``generate``: draw rows from a recipe and label them with an optimiser."""

import math
import os
from collections.abc import Mapping
from functools import partial

import numpy as np

from ispac.errors import Progress, require_count, require_seed
from ispac.files.dataset import Dataset, tally
from ispac.files.formats.variable import Array
from ispac.files.output import SUMMARY, PathLike, write_summary
from ispac.files.results import result_arrays
from ispac.files.settings import load_recipe
from ispac.files.store import claim
from ispac.physics.system import Draws, design_bytes
from ispac.recipe import Recipe
from ispac.scenario import Scenario, ScenarioLike, as_scenario
from ispac.studies.designing.advice import advise_on_scenarios, advise_on_shards, doubts_of
from ispac.studies.designing.solve import Method, require_solvable, solve
from ispac.studies.designing.unused import warn_of_idle_among
from ispac.studies.running.workers import Workers, fill_shards

# Enough rows for `direct` to batch well, and few enough that an interruption costs under a minute.
LARGEST_SHARD = {"direct": 128, "pdd-ao": 8}
SHARD_BYTES = 2**27


def shard_size(method: Method, count: int, scenarios: list[Scenario], least_shards: int) -> int:
    for scenario in scenarios:
        require_solvable(scenario, 1, method)
    each = max(map(design_bytes, scenarios))
    return max(1, min(LARGEST_SHARD[method], count // least_shards, SHARD_BYTES // each))


def draw_rows(recipe: Recipe, shard: int, rows: range, seed: int) -> Draws:
    scenario = recipe.shard_scenario(shard, seed)
    channels = Draws.drawn(scenario, rows, seed).channels
    return Draws.each([recipe.row_scenario(scenario, row, seed) for row in rows], channels)


def _label_shard(recipe: Recipe, method: Method, seed: int, count: int, size: int, shard: int) -> dict[str, Array]:
    rows = range(shard * size, min((shard + 1) * size, count))
    result = solve(draw_rows(recipe, shard, rows, seed), method, seed=seed)
    splits = np.array([recipe.row_split(row) for row in rows])
    return result_arrays(result, method) | {
        "row": np.array(rows),
        "split": splits,
        "doubts": doubts_of(result.draws, result.score),
    }


def generate(
    recipe: Recipe | ScenarioLike | PathLike = None,
    *,
    count: int,
    out: PathLike,
    method: Method = "pdd-ao",
    seed: int = 0,
    workers: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Dataset:
    """Fill ``out`` with ``count`` model-labelled rows, or finish an earlier call with the same settings.

    The labels use no learned start. Apart from their timings, the rows do not depend on the workers.
    """
    if not isinstance(recipe, Recipe):
        recipe = (
            load_recipe(recipe)
            if isinstance(recipe, str | os.PathLike)
            else Recipe.from_table(dict(recipe))
            if isinstance(recipe, Mapping)
            else Recipe(as_scenario(recipe))
        )
    require_count("count", count)
    require_seed(seed)
    pool, shapes = Workers(workers, scheduler), recipe.shapes()
    size = shard_size(method, count, shapes, least_shards=max(4, len(shapes)))
    settings = {"recipe": recipe.table(), "count": count, "method": method, "seed": seed, "shard_size": size}
    with claim(out, "dataset", settings) as folder:
        warn_of_idle_among(shapes, "drawn", recipe.ranges)
        advise_on_scenarios(recipe.corners())
        task = partial(_label_shard, recipe, method, seed, count, size)
        made = fill_shards(folder, task, math.ceil(count / size), pool, progress)
        dataset = Dataset(folder)
        advise_on_shards(folder, math.ceil(count / size), method)
        if made or not (folder / SUMMARY).exists():
            write_summary(folder, "generate", settings | tally(dataset))
    return dataset
