"""``sweep``: vary scenario keys and optimisers over paired draws."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, get_args

import numpy as np

from ispac.errors import InputError, Progress, require_choice, require_count, require_seed, warn
from ispac.files.formats.variable import Array
from ispac.files.output import PathLike, write_summary
from ispac.files.store import claim
from ispac.learn.model import Model, model_path
from ispac.positioning.estimators import Estimator, estimator_for
from ispac.scenario import Scenario, ScenarioLike, as_scenario
from ispac.studies.curves.measures import bound_columns, digital_columns, error_columns
from ispac.studies.curves.tabulate import SHARDS, combinations, tabulate
from ispac.studies.designing.advice import advise_on_scenarios, advise_on_shards, doubts_of
from ispac.studies.designing.solve import Method, Start, require_tolerance, shard_size, solve, start_model
from ispac.studies.designing.unused import warn_of_idle_among
from ispac.studies.running.users import ShardUsers, given_users
from ispac.studies.running.workers import Job, Workers, fill_shards

COUNT, TRIALS = 100, 50
# What may be varied beside the scenario's keys, with the defaults.
RUN_KEYS = {"method": "direct", "start": "auto", "refine": True, "estimator": None, "tolerance": None}


@dataclass(frozen=True)
class _Point:
    scenario: Scenario
    method: Method
    start: Start
    refine: bool
    estimator: Estimator | None
    tolerance: float | None

    @classmethod
    def of(cls, base: Scenario, keys: dict[str, Any]) -> "_Point":
        point = cls(
            base.replace(**{key: keys[key] for key in keys.keys() - RUN_KEYS}), **{key: keys[key] for key in RUN_KEYS}
        )
        require_choice("start", point.start, get_args(Start))
        if not isinstance(point.refine, bool):
            raise InputError(f"refine must be true or false, not {point.refine!r}")
        if point.tolerance is not None:
            require_tolerance(point.tolerance, point.method, point.refine)
        estimator_for(point.scenario, point.estimator)
        return point


def _solve_shard(point: _Point, model: Model | None, users: ShardUsers, trials: int, seed: int) -> dict[str, Array]:
    draws = users.draws(point.scenario, seed)
    result = solve(draws, point.method, point.start, model, point.refine, seed, tolerance=point.tolerance)
    columns = bound_columns(result) | {
        "draw": np.array(users.rows),
        "doubts": doubts_of(result.draws, result.design, result.score),
    }
    columns |= {} if point.scenario.fully_digital else digital_columns(result)
    return columns | (error_columns(result, users.rows, point.estimator, trials, seed) if point.estimator else {})


def _models(points: list[_Point], model: PathLike | None) -> list[Model | None]:
    learned = [point.start in ("auto", "learned") for point in points]
    if model is not None and not any(learned):
        raise InputError("--model applies to --start learned or auto only")
    kinds = {(p.scenario, p.start): model if used else None for p, used in zip(points, learned, strict=True)}
    loaded = {kind: start_model(*kind, path) for kind, path in kinds.items()}
    return [loaded[point.scenario, point.start] for point in points]


def sweep(
    scenario: ScenarioLike = None,
    *,
    vary: Mapping[str, Sequence[Any]],
    out: PathLike,
    count: int | None = None,
    method: Method = "direct",
    seed: int = 0,
    workers: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
    together: Sequence[Sequence[str]] = (),
    channels: Any = None,
    positions: Any = None,
    start: Start = "auto",
    model: PathLike | None = None,
    refine: bool = True,
    estimator: Estimator | None = None,
    trials: int | None = None,
    tolerance: float | None = None,
) -> list[dict[str, Any]]:
    """Design ``count`` draws at every combination of the values in ``vary``, and return the rows of sweep.csv.

    ``vary`` has scenario keys, and ``method``, ``start``, ``refine``, ``estimator`` and ``tolerance``. The keys of
    each group in ``together`` go through their values in step. With an ``estimator``, each draw also gets the RMSE of
    ``trials`` echoes. Every point has the same users: 100 draws, or those of ``channels`` or ``positions`` as for
    ``design``. The same call resumes an interrupted sweep.
    """
    base, pool = as_scenario(scenario), Workers(workers, scheduler)
    require_seed(seed)
    if not vary or not all(len(values) for values in vary.values()):
        raise InputError("name at least one key with its values, as in --vary min_sinr_db=0,10,20")
    options = {"method": method, "start": start, "refine": refine, "estimator": estimator, "tolerance": tolerance}
    for key in (key for key in RUN_KEYS if key in vary and options[key] != RUN_KEYS[key]):
        warn(f"the option {key} has no effect: it is varied")
    if trials is not None and estimator is None and "estimator" not in vary:
        raise InputError("--trials needs --estimator")
    require_count("trials", trials := TRIALS if trials is None else trials)
    varied = combinations(vary, together)
    base, users = given_users(base, channels, positions, count, COUNT)
    points = [_Point.of(base, options | keys) for keys in varied]
    users.require_fit(scenarios := [point.scenario for point in points], vary)
    models, count = _models(points, model), users.count
    size = min(shard_size(point.method, count, [point.scenario], 1) for point in points)
    parts = math.ceil(count / size)
    settings = {
        "scenario": base.table(),
        "vary": dict(vary),
        "count": count,
        "method": method,
        "seed": seed,
        **users.settings,
    }
    settings |= {key: value for key, value in options.items() if value != RUN_KEYS[key]}
    settings |= {"together": together} if together else {}
    settings |= {"trials": trials} if any(point.estimator for point in points) else {}
    settings |= {"model_sha256": hashlib.sha256(model_path(model, base.link).read_bytes()).hexdigest()} if model else {}

    def job(shard: int) -> Job:
        point, part = divmod(shard, parts)
        rows = users.of(range(part * size, min((part + 1) * size, count)), points[point].scenario)
        return partial(_solve_shard, points[point], models[point], rows, trials, seed)

    with claim(out, "sweep", settings | {"shard_size": size}) as folder:
        warn_of_idle_among(scenarios, users.source, vary)
        advise_on_scenarios(list(dict.fromkeys(scenarios)))
        (folder / SHARDS).mkdir(exist_ok=True)
        fill_shards(folder / SHARDS, job, len(points) * parts, pool, progress)
        advise_on_shards(
            folder / SHARDS, len(points) * parts, "pdd-ao" if {p.method for p in points} == {"pdd-ao"} else "direct"
        )
        table = tabulate(folder)
        write_summary(folder, "sweep", settings | users.record | {"points": table})
    return table
