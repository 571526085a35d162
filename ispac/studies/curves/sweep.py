"""``sweep``: vary scenario keys over paired draws."""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ispac.errors import InputError, Progress, require_count, require_seed
from ispac.files.formats.variable import Array
from ispac.files.output import PathLike, write_bytes, write_csv, write_summary
from ispac.files.store import claim, read_shard
from ispac.optimize.result import Result
from ispac.plots.curves import Panel, curve_figure, render
from ispac.scenario import Scenario, ScenarioLike, as_scenario
from ispac.studies import statistics
from ispac.studies.designing.advice import advise_on_scenarios, advise_on_shards, doubts_of
from ispac.studies.designing.solve import Method, design_draws
from ispac.studies.designing.unused import warn_of_idle_among
from ispac.studies.learning.generate import shard_size
from ispac.studies.running.workers import Workers, fill_shards

MOST_POINTS = 10_000
BOUND_PANELS = (
    Panel("rcrb_range_m", "root CRB of range (m), median", log=True),
    Panel("rcrb_angle_deg", "root CRB of angle (°), median", log=True),
    Panel("feasible_share", "feasible share"),
)


def bound_columns(result: Result) -> dict[str, Array]:
    """One value a draw, NaN without a design. Root CRBs are means over a region or over the targets."""
    mean, worst = result.score.mean_rcrb, result.score.worst_rcrb
    values = {
        "rcrb_angle_deg": mean[:, 0].rad2deg(),
        "rcrb_range_m": mean[:, 1],
        "worst_rcrb_angle_deg": worst[:, 0].rad2deg(),
        "worst_rcrb_range_m": worst[:, 1],
        "objective": result.score.objective,
        "over_fully_digital": result.score.objective / result.bound,
        "target_share": result.score.target_share.view(len(result), -1).amin(-1),
        "feasible": result.feasible,
    }
    return {name: tensor.numpy() for name, tensor in values.items()} | {
        "status": np.array(list(map(str, result.status)))
    }


def bound_statistics(columns: Mapping[str, Array]) -> dict[str, Any]:
    """Medians over all draws, in which a draw without a design counts as an infinite bound."""
    row = {"draws": len(columns["feasible"]), **statistics.share("feasible_share", columns["feasible"])}
    for name in ("rcrb_range_m", "rcrb_angle_deg", "objective", "over_fully_digital"):
        row |= statistics.quantile(name, columns[name], 0.5)
    return row


def _solve_shard(
    points: list[Scenario], method: Method, seed: int, count: int, size: int, shard: int
) -> dict[str, Array]:
    point, part = divmod(shard, math.ceil(count / size))
    rows = range(part * size, min((part + 1) * size, count))
    result = design_draws(points[point], rows, seed, method)
    return bound_columns(result) | {"draw": np.array(rows), "doubts": doubts_of(result.draws, result.score)}


def _beside(keys: dict[str, Any], values: dict[str, Any]) -> dict[str, Any]:
    """A varied key keeps its column, so the objective's value then moves to objective_value."""
    moved = "objective" in keys
    return keys | {name.replace("objective", "objective_value") if moved else name: v for name, v in values.items()}


def _figure(table: list[dict[str, Any]], keys: list[str]) -> Figure:
    """The first numeric key is the x axis, and each combination of the others a curve."""
    numeric = [key for key in keys if all(isinstance(row[key], int | float) for row in table)]
    across = (numeric or keys)[0]
    rows = [row | {"curve": ", ".join(f"{key} = {row[key]}" for key in keys if key != across)} for row in table]
    return curve_figure(rows, across, across, BOUND_PANELS)


def sweep(
    scenario: ScenarioLike = None,
    *,
    vary: Mapping[str, Sequence[Any]],
    out: PathLike,
    count: int = 100,
    method: Method = "direct",
    seed: int = 0,
    workers: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> list[dict[str, Any]]:
    """Design ``count`` draws at every combination of the values in ``vary``, and return the rows of sweep.csv.

    Every point has the same users and scatterers. The same call resumes an interrupted sweep.
    """
    base = as_scenario(scenario)
    require_count("count", count)
    require_seed(seed)
    if not vary or not all(len(values) for values in vary.values()):
        raise InputError("name at least one key with its values, as in --vary min_sinr_db=0,10,20")
    require_count("the number of points", math.prod(map(len, vary.values())), 1, MOST_POINTS)
    points = [base.replace(**dict(zip(vary, values, strict=True))) for values in itertools.product(*vary.values())]
    pool, size = Workers(workers, scheduler), shard_size(method, count, points, least_shards=1)
    parts = math.ceil(count / size)
    settings = {"scenario": base.table(), "vary": dict(vary), "count": count, "method": method, "seed": seed}
    with claim(out, "sweep", settings | {"shard_size": size}) as folder:
        warn_of_idle_among(points, "drawn", vary)
        advise_on_scenarios(points)
        (shards := folder / "shards").mkdir(exist_ok=True)
        fill_shards(
            shards, partial(_solve_shard, points, method, seed, count, size), len(points) * parts, pool, progress
        )
        advise_on_shards(shards, len(points) * parts, method)
        table, each = [], []
        for number, point in enumerate(points):
            stored = [read_shard(shards, number * parts + part) for part in range(parts)]
            columns = {
                name: np.concatenate([s[name] for s in stored])
                for name, first in stored[0].items()
                if first.ndim and name != "doubts"
            }
            keys = {key: getattr(point, key) for key in vary}
            table.append(_beside(keys, bound_statistics(columns)))
            each += [_beside(keys, dict(zip(columns, row, strict=True))) for row in zip(*columns.values(), strict=True)]
        write_csv(folder / "sweep.csv", table)
        write_csv(folder / "draws.csv", each)
        write_bytes(folder / "sweep.png", render(_figure(table, list(vary)), "png"))
        write_summary(folder, "sweep", settings | {"points": table})
    return table
