"""``evaluate``: the learned start against the starts that need no learning, on test rows."""

import math
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ispac.batch import indices
from ispac.diagnostics.system import tell_system
from ispac.errors import InfeasibleError, InputError, IspacWarning, Progress, require_count, require_seed, tell, warn
from ispac.files.dataset import Dataset, Labelled, load_rows, plan_batches, recipe_of, require_papers_labels, tally
from ispac.formats.output import PathLike, require_unused
from ispac.learn.model import REGION_KEYS, Model, load_model, require_learnable, unlearnable
from ispac.learn.nearest import NearestLabel
from ispac.optimize.sensing.compose import table_chunks
from ispac.physics.front_ends import analog_phases
from ispac.physics.system import Draws
from ispac.plugins import Plugin, distinct
from ispac.recipe import Recipe
from ispac.studies.designing.solve import Solver
from ispac.studies.designing.starts import LABEL_STARTS
from ispac.studies.designing.starts import STARTS as DESIGN_STARTS
from ispac.studies.learning.generate import draw_rows
from ispac.studies.learning.kept import RESERVED, KeptRuns
from ispac.studies.learning.labels import report_labels
from ispac.studies.learning.race import Curves, race_in_turns
from ispac.studies.learning.scoreboard import UNLEARNED, WHOLE, Runs, set_statistics, write_evaluation
from ispac.studies.running.users import ShardUsers
from ispac.studies.running.workers import one_thread

STARTS = (*UNLEARNED, "learned")
BATCH = 256
REPEATS = {"direct": 3}


def _solvers(starts: Sequence[Any], base: Solver, model: Model, library: Dataset) -> dict[str, Solver]:
    """Ours come first, in their usual order. The network's whole designs come last."""
    nearest = NearestLabel(library) if "nearest-label" in starts else None
    built_in: dict[str, Any] = DESIGN_STARTS | {"nearest-label": nearest, "untrained": DESIGN_STARTS["learned"]}
    plugins = distinct(Plugin.of("start", start, {name: built_in[name] for name in STARTS}) for start in starts)
    plugins.sort(key=lambda start: len(STARTS) if start.is_users else STARTS.index(start.name))
    if nearest and not nearest.labels:
        warn(f"{library.path} has no train rows, so the nearest label is left out; name others with --library")
    kept = (start for start in plugins if start.function is not nearest or (nearest and nearest.labels))
    models = {"untrained": model.untrained(), "learned": model}
    solvers = {start.name: replace(base, start=start, model=models.get(start.name, model)) for start in kept}
    wholes = {name: each for name, each in WHOLE.items() if each in solvers and model.is_whole}
    return solvers | {name: replace(Solver.of("learned"), model=models[each]) for name, each in wholes.items()}


def usual_starts(dataset: Dataset) -> list[str]:
    """All that can take this dataset."""
    network = not any(map(unlearnable, recipe_of(dataset).corners()))
    return [name for name in STARTS if network or name not in ("untrained", "learned")]


def _solved_apart(draws: Draws, row: Tensor, solver: Solver, seed: int) -> Labelled:
    """Labels from random phases that no raced start has."""
    result = Solver.of(solver.method, "random")(draws, seed + 1)
    phases = analog_phases(result.design.analog, draws.scenario)
    return Labelled(draws, phases, result.score.objective, result.bound, row, result.multipliers)


@dataclass
class _Runner:
    """Runs the races, and keeps each one that is finished, if the evaluation has a folder."""

    solvers: dict[str, Solver]
    seed: int
    repeats: int
    kept: KeptRuns | None
    progress: Progress | None
    rows: int
    done: int = 0

    def tick(self, rows: int) -> None:
        self.done += rows
        if self.progress:
            self.progress(self.done, self.rows * len(self.solvers) * self.repeats)

    def _kept(self, rows: Labelled, size: int, name: str, run: Callable[[], Curves]) -> Curves:
        curves = run() if self.kept is None else self.kept.curves(rows, name, run)
        self.tick(size)
        return curves

    def __call__(self, batches: Iterable[Labelled], labellers: Collection[str]) -> dict[str, Runs]:
        parts: dict[str, list[Runs]] = {name: [] for name in self.solvers}
        for batch in batches:
            if not len(rows := batch[indices(~batch.bound.isnan())]):
                self.tick(len(batch) * len(self.solvers) * self.repeats)
                continue
            with warnings.catch_warnings(action="ignore", category=IspacWarning):  # the table counts the fallbacks
                raced = race_in_turns(
                    rows.draws, self.solvers, self.seed, self.repeats, partial(self._kept, rows, len(batch))
                )
            results = {name: curves.objective[:, -1] for name, (curves, _) in raced.items()}
            label = rows.objective.nan_to_num(math.inf, math.inf)
            for name, reference in references(label, results, labellers).items():
                parts[name].append(Runs(*raced[name], reference.where(label.isfinite(), label), rows.bound, rows.row))
        joined = {name: Runs.join(runs) for name, runs in parts.items() if runs}
        return joined if any(runs.reference.isfinite().any() for runs in joined.values()) else {}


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
    changes |= dict.fromkeys(REGION_KEYS, 0) | ({"target_spread_elevation_deg": 0} if base.dimensions > 2 else {})
    return Recipe(base.replace(**changes), ranges)


@torch.no_grad()
def evaluate(
    dataset: Dataset | PathLike,
    model: PathLike | None = None,
    *,
    method: str | Callable[..., Any] = "direct",
    starts: Sequence[str | Callable[..., Any]] = STARTS,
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
    """Compare starts in quality and in time, on a dataset's test rows. Returns what summary.json holds.

    With `out`, a stopped call keeps its finished runs, and the same call resumes.

    Args:
        dataset: From `generate`.
        model: The model behind the start "learned", in place of the shipped one.
        method: That refines each start.
        starts: Names, and your own `f(draws) -> phases`, such as a trained network.
        limit: The most test rows to use.
        outside: How many draws to add from beyond the model's trained range.
        library: The dataset whose train rows give the nearest label. By default it is the dataset itself.
        tolerance: At which every run of direct stops.
        repeats: How often each run is timed. After a warm-up the starts take turns.
    """
    data = dataset if isinstance(dataset, Dataset) else Dataset(dataset)
    labels = data if library is None else library if isinstance(library, Dataset) else Dataset(library)
    solver, starts = Solver.of(method, tolerance=tolerance), [starts] if callable(starts) else starts
    if "phases" not in solver.method.options:
        raise InputError(
            f"evaluate compares starts, and {solver.method.name} takes none; it shows the method learned by itself, "
            "and sweep compares other methods"
        )
    require_count("limit", 1 if limit is None else limit)
    require_count("outside", outside, 0, 4096)
    require_count("repeats", repeats := REPEATS.get(solver.method.name, 1) if repeats is None else repeats, 1, 100)
    require_seed(seed)
    require_unused(out, overwrite)
    recipe = recipe_of(data)
    require_papers_labels(data, "so evaluate cannot compare with it")
    for scenario in recipe.corners():
        if "learned" in starts or "untrained" in starts or scenario.goal != "crb":
            require_learnable(scenario, "so this dataset cannot be evaluated with it")
        solver.require(scenario)
    network = load_model(model, recipe.scenario.link)
    available = sum(recipe.row_split(row) == "test" for row in range(len(data)))
    if not available or not starts:
        raise InputError(f"{data.path} has no test rows; generate more rows" if starts else "no start is named")
    if recipe_of(labels).scenario.link != recipe.scenario.link:
        raise InputError(f"the library {labels.path} is of the other link")
    if library is not None and "nearest-label" not in starts:
        warn("--library has no effect without the start nearest-label")
    if model is not None and "learned" not in starts and "untrained" not in starts:
        warn("--model sets only the trained range here, since the start learned is left out")
    solvers = _solvers(starts, solver, network, labels)
    tell_system(recipe.scenario, sorted(recipe.varied))
    unsure = report_labels(tally(data), "evaluate")
    seen = network.training.get("dataset", {})
    if "channels_sha256" in data.settings:
        if outside:
            tell("The channels are your own, so no draws are added from outside the trained range")
        outside = 0
    elif outside and (any(each.start.is_users for each in solvers.values()) or recipe.scenario.targets > 1):
        outside = 0  # which have more users, and so another shape than a user's network may take
        tell("No draws are added from outside the trained range, which is known only for ispac's own network")
    elif "learned" in solvers and seen.get("seed") == data.settings["seed"] and seen != data.settings:
        warn("the model was trained on another dataset with this seed, whose users recur here; use another seed")
    beyond, name = outside_recipe(recipe, network) if outside else None, solver.method.name
    kept = None
    if out is not None:
        settings = data.settings, labels.settings, network.training, name, RESERVED, seed, tolerance
        kept = KeptRuns(Path(out), settings, solvers, seed, tally(labels)["labels_sha256"])
    run_set = _Runner(solvers, seed, repeats, kept, progress, min(available, limit or available) + outside)
    with one_thread():
        run_set.tick(0)
        if kept:
            kept.check(partial(_test_rows, data, limit))
        tested, labellers = _test_rows(data, limit), LABEL_STARTS if data.settings["method"] == name else ()
        if len(unlearned := solvers.keys() & set(UNLEARNED)) == 1 and unlearned <= set(labellers):
            tested, labellers = (_solved_apart(rows.draws, rows.row, solver, seed) for rows in tested), ()
        sets = {"test": run_set(tested, labellers)}
        if not sets["test"]:
            raise InfeasibleError(f"no test row of {data.path} has a feasible design")
        if beyond:
            numbers = range(len(data), len(data) + outside)
            draws, row = draw_rows(beyond, 0, ShardUsers(numbers), seed), torch.tensor(numbers)
            fresh = (_solved_apart(draws[part], row[part], solver, seed) for part in table_chunks(draws))
            sets |= {"outside": runs} if (runs := run_set(fresh, ())) else {}
    summary: dict[str, Any] = {"dataset": data.settings, "model": model, "training": network.training}
    summary |= {
        "method": name,
        "seed": seed,
        "tolerance": tolerance,
        "repeats": repeats,
        "outside_recipe": beyond and beyond.table(),
    }
    summary |= unsure
    summary["sets"] = {label: set_statistics(runs, network) for label, runs in sets.items()}
    if out is not None:
        write_evaluation(summary, sets, out, overwrite)
    if kept:
        kept.finish()
    return summary
