"""``evaluate``: the learned start against the starts that need no learning, on test rows."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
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
from ispac.learn.model import REGION_KEYS, Model, load_model, require_learnable
from ispac.learn.network import WarmStartNetwork
from ispac.optimize.direct.stages import TOLERANCE
from ispac.optimize.sensing.region import table_chunks
from ispac.optimize.starts import focus_phases
from ispac.physics.arrays import analog_phases
from ispac.physics.system import Draws
from ispac.recipe import Recipe
from ispac.studies.designing.solve import LABEL_STARTS, Method, require_solvable, require_tolerance, solve, start_phases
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
            blank = WarmStartNetwork(model.network.shape)
        makers["untrained"] = replace(model, network=blank).predict
    return makers


def _solved_apart(draws: Draws, row: Tensor, method: Method, seed: int) -> Labelled:
    """Labels from random phases that no raced start has."""
    result = solve(draws, method, "random", seed=seed + 1)
    phases = analog_phases(result.design.analog, draws.scenario)
    return Labelled(draws, phases, result.score.objective, result.bound, row)


def _test_rows(dataset: Dataset, limit: int | None) -> Iterator[Labelled]:
    plan = plan_batches(dataset, "test", BATCH, solved_only=False)
    sizes = np.array([sum(len(places) for _, places in members) for members in plan])
    kept = np.diff(np.rint(np.append(0, sizes.cumsum()) * min(1, (limit or math.inf) / sizes.sum()))).astype(int)
    for members, count in zip(plan, kept.tolist(), strict=True):
        if count:
            rows = load_rows(dataset, members)[:count]
            yield from (rows[part] for part in table_chunks(rows.draws))


def references(label: Tensor, results: Mapping[str, Tensor], labellers: Collection[str]) -> dict[str, Tensor]:
    """For each start, the best objective of the label and of the other unlearned starts' ``results``.

    The label does not count for the ``labellers``, whose own run it may be, unless no other start found a design.
    """
    found = {}
    for name in results:
        others = [result for other, result in results.items() if other != name and other in UNLEARNED]
        best = torch.stack([torch.full_like(label, math.inf), *others]).amin(0)
        found[name] = torch.where(best.isfinite(), best, label) if name in labellers else torch.minimum(best, label)
    return found


def outside_recipe(recipe: Recipe, model: Model) -> Recipe:
    """The recipe's middle array, with a point target at a wider angle and closer, and more users than training had."""
    shapes = recipe.shapes()
    base, trained = shapes[(len(shapes) - 1) // 2], model.ranges
    angle, near = max(map(abs, trained["target_angle_deg"])), trained["target_range_m"][0]
    ranges = {
        "target_angle_deg": [angle + (90 - angle) / 6, angle + (90 - angle) / 2],
        "target_range_m": [0.6 * near, 0.9 * near],
        "min_sinr_db": list(recipe.extent("min_sinr_db")),
    }
    changes = {"users": min(int(trained["users"][1]) + 2, base.rf_chains), "min_sinr_db": 0}
    return Recipe(base.replace(**changes | dict.fromkeys(REGION_KEYS, 0)), ranges)


def _run_set(
    batches: Iterable[Labelled],
    labellers: Collection[str],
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
        raced = race_in_turns(rows.draws, makers, method, seed, tolerance, repeats, partial(tick, len(batch)))
        results = {name: curves.objective[:, -1] for name, (curves, _) in raced.items()}
        label = rows.objective.nan_to_num(math.inf, math.inf)
        for name, reference in references(label, results, labellers).items():
            parts[name].append(Runs(*raced[name], reference.where(label.isfinite(), label), rows.bound, rows.row))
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
    for scenario in recipe.corners():
        require_learnable(scenario, "so this dataset cannot be evaluated")
        require_solvable(scenario, 1, method)
        if scenario.phase_bits is not None:
            raise InputError("evaluate races the continuous descent, so it does not take phase_bits")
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
        tested, labellers = _test_rows(data, limit), LABEL_STARTS if data.settings["method"] == method else ()
        if len(unlearned := makers.keys() - {"learned"}) == 1 and unlearned <= set(labellers):
            tested, labellers = (_solved_apart(rows.draws, rows.row, method, seed) for rows in tested), ()
        sets = {"test": run_set(tested, labellers)}
        if not sets["test"]:
            raise InfeasibleError(f"no test row of {data.path} has a feasible design")
        if outside:
            numbers = range(len(data), len(data) + outside)
            draws, row = draw_rows(beyond, 0, ShardUsers(numbers), seed), torch.tensor(numbers)
            fresh = (_solved_apart(draws[part], row[part], method, seed) for part in table_chunks(draws))
            sets |= {"outside": runs} if (runs := run_set(fresh, ())) else {}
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
