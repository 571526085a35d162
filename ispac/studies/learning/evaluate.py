"""``evaluate``: the learned start against the starts that need no learning, on test rows."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, get_args

import numpy as np
import torch
from torch import Tensor

from ispac.batch import indices
from ispac.errors import InfeasibleError, InputError, Progress, require_choice, require_count, require_seed, tell, warn
from ispac.files.dataset import Dataset, Labelled, load_rows, plan_batches, recipe_of
from ispac.files.output import PathLike, require_unused
from ispac.learn.model import Model, load_model
from ispac.learn.network import WarmStartNetwork
from ispac.optimize.direct.stages import TOLERANCE
from ispac.optimize.starts import focus_phases
from ispac.physics.arrays import analog_phases
from ispac.physics.system import Draws
from ispac.recipe import Recipe
from ispac.studies.designing.solve import Method, require_tolerance, solve, start_phases
from ispac.studies.learning.generate import draw_rows
from ispac.studies.learning.race import Maker, NearestLabel, race_in_turns
from ispac.studies.learning.scoreboard import (
    UNLEARNED,
    Runs,
    learned_verdict,
    start_statistics,
    total_verdict,
    write_evaluation,
)
from ispac.studies.running.users import ShardUsers
from ispac.studies.running.workers import one_thread

STARTS = (*UNLEARNED, "learned")
BATCH = 256
REPEATS = {"direct": 3, "pdd-ao": 1}

Makers = dict[str, Maker]


def _makers(starts: Sequence[str], model: Model, library: Dataset, seed: int) -> Makers:
    for name in starts:
        require_choice("start", name, STARTS)
    makers: Makers = {name: partial(start_phases, name, model=model, seed=seed) for name in STARTS if name in starts}
    if "nearest-label" in makers:
        makers["nearest-label"] = nearest = NearestLabel(library, focus_phases)
        if not nearest.labels:
            warn(f"{library.path} has no train rows, so the nearest label is left out; name others with --library")
            del makers["nearest-label"]
    if "untrained" in makers:
        with torch.random.fork_rng([]):
            blank = WarmStartNetwork(model.network.link, model.network.steps, model.network.hidden)
        makers["untrained"] = replace(model, network=blank).predict
    return makers


def _labelled(draws: Draws, row: Tensor, method: Method, seed: int) -> Labelled:
    result = solve(draws, method, seed=seed)
    return Labelled(
        draws, analog_phases(result.design.analog, draws.scenario), result.score.objective, result.bound, row
    )


def _test_rows(dataset: Dataset, limit: int | None, method: Method, seed: int) -> Iterator[Labelled]:
    """With the optimiser-only objective: the label if it is by ``method``, and else a new one."""
    plan = plan_batches(dataset, "test", BATCH, solved_only=False)
    sizes = np.array([sum(len(places) for _, places in members) for members in plan])
    kept = np.diff(np.rint(np.append(0, sizes.cumsum()) * min(1, (limit or math.inf) / sizes.sum()))).astype(int)
    for members, count in zip(plan, kept.tolist(), strict=True):
        if count:
            rows = load_rows(dataset, members)[:count]
            yield (rows if dataset.settings["method"] == method else _labelled(rows.draws, rows.row, method, seed))


def outside_recipe(recipe: Recipe, model: Model) -> Recipe:
    """The recipe's middle array, with a wider angle, a closer target and more users than training had."""
    shapes = recipe.shapes()
    base, trained = shapes[(len(shapes) - 1) // 2], model.ranges
    angle, near = max(map(abs, trained["target_angle_deg"])), trained["target_range_m"][0]
    ranges = {
        "target_angle_deg": [angle + (90 - angle) / 6, angle + (90 - angle) / 2],
        "target_range_m": [0.6 * near, 0.9 * near],
        "min_sinr_db": list(recipe.extent("min_sinr_db")),
    }
    return Recipe(base.replace(users=min(int(trained["users"][1]) + 2, base.rf_chains), min_sinr_db=0), ranges)


def _run_set(
    batches: Iterable[Labelled],
    makers: Makers,
    method: Method,
    seed: int,
    tolerance: float,
    repeats: int,
    tick: Callable[[int], None],
) -> dict[str, Runs]:
    parts: dict[str, list[Runs]] = {name: [] for name in makers}
    for batch in batches:
        if not len(rows := batch[indices(~batch.bound.isnan())]):
            tick(len(batch) * len(makers) * repeats)
            continue
        reference, ran = rows.objective.nan_to_num(math.inf, math.inf), partial(tick, len(batch))
        raced = race_in_turns(rows.draws, rows.bound, makers, method, seed, tolerance, repeats, ran)
        for name, (curves, times) in raced.items():
            parts[name].append(Runs(curves, times, reference, rows.bound, rows.row))
    joined = {name: Runs.join(runs) for name, runs in parts.items() if runs}
    return joined if any(runs.reference.isfinite().any() for runs in joined.values()) else {}


@torch.no_grad()
def evaluate(
    dataset: Dataset | PathLike,
    model: PathLike | None = None,
    *,
    method: Method = "direct",
    starts: Sequence[str] = STARTS,
    limit: int | None = None,
    outside: int = 32,
    library: Dataset | PathLike | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    tolerance: float | None = None,
    repeats: int | None = None,
) -> dict[str, Any]:
    """Race the ``starts`` on at most ``limit`` test rows and on ``outside`` draws beyond the trained range.

    The nearest label comes from the train rows of ``library``, by default the dataset itself. Every run stops at
    direct's ``tolerance``, and is timed ``repeats`` times. Returns what summary.json holds; docs/learning.md
    explains it.
    """
    data = dataset if isinstance(dataset, Dataset) else Dataset(dataset)
    labels = data if library is None else library if isinstance(library, Dataset) else Dataset(library)
    require_choice("method", method, get_args(Method))
    require_count("limit", 1 if limit is None else limit)
    require_count("outside", outside, 0, 4096)
    require_count("repeats", repeats := REPEATS[method] if repeats is None else repeats, 1, 100)
    if tolerance is not None:
        require_tolerance(tolerance, method)
    require_seed(seed)
    require_unused(out, overwrite)
    recipe = recipe_of(data)
    network = load_model(model, recipe.scenario.link)
    available = sum(recipe.row_split(row) == "test" for row in range(len(data)))
    if not available or not starts:
        raise InputError(f"{data.path} has no test rows; generate more rows" if starts else "no start is named")
    if recipe_of(labels).scenario.link != recipe.scenario.link:
        raise InputError(f"the library {labels.path} is of the other link")
    if library is not None and "nearest-label" not in starts:
        warn("--library has no effect without the start nearest-label")
    if model is not None and not {"learned", "untrained"} & set(starts):
        warn("--model sets only the trained range here, since the start learned is left out")
    seen = network.training.get("dataset", {})
    if "channels_sha256" in data.settings:
        if outside:
            tell("The channels are your own, so no draws are added from outside the trained range")
        outside = 0
    elif seen.get("seed") == data.settings["seed"] and seen != data.settings:
        warn("the model was trained on another dataset with this seed, whose users recur here; use another seed")
    makers, done = _makers(starts, network, labels, seed), 0

    def tick(rows: int) -> None:
        nonlocal done
        done += rows
        if progress:
            progress(done, (min(available, limit or available) + outside) * len(makers) * repeats)

    beyond = outside_recipe(recipe, network)
    run_set = partial(
        _run_set, makers=makers, method=method, seed=seed, tolerance=tolerance or TOLERANCE, repeats=repeats, tick=tick
    )
    with one_thread():
        tick(0)
        sets = {"test": run_set(_test_rows(data, limit, method, seed))}
        if not sets["test"]:
            raise InfeasibleError(f"no test row of {data.path} has a feasible design")
        rows = range(len(data), len(data) + outside)
        fresh = (
            [_labelled(draw_rows(beyond, 0, ShardUsers(rows), seed), torch.tensor(rows), method, seed)]
            if outside
            else []
        )
        if runs := run_set(fresh):
            sets["outside"] = runs
    summary: dict[str, Any] = {"dataset": data.settings, "model": model, "training": network.training}
    summary |= {
        "method": method,
        "seed": seed,
        "tolerance": tolerance,
        "repeats": repeats,
        "outside_recipe": beyond.table(),
    }
    summary["sets"] = {
        name: {
            "starts": {start: start_statistics(run) for start, run in runs.items()},
            "total": total_verdict(runs),
            "learned": learned_verdict(runs, network),
        }
        for name, runs in sets.items()
    }
    if out is not None:
        write_evaluation(summary, sets, out, overwrite)
    return summary
