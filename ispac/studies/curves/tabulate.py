"""From a sweep's shards to its tables and its figure, and ``redraw``, which does so again."""

import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ispac.errors import InputError, require_choice, require_count, suggestion
from ispac.files.store import claim, read_shard, shard_path
from ispac.formats.output import MANIFEST, PathLike, write_csv
from ispac.formats.text import read_json
from ispac.physics.goals import problem_of
from ispac.physics.unknowns import UNKNOWNS
from ispac.plots.curves import Panel, curve_plot
from ispac.plots.labels import axis_title, legend_text
from ispac.plots.style import Plot, write_plot
from ispac.scenario import POSITION_KEYS, Scenario
from ispac.studies.curves.measures import point_statistics

SHARDS = "shards"
MOST_POINTS = 10_000
WIDE = 20  # the ratio of a measure's values, above which its axis is logarithmic
PANELS = ("range", "angle", "feasible")  # by default; sweeps add the rate, and their goal's own panel
_OTHERS = {
    "rate": ("sum_rate", "sum rate (bit/s/Hz),\nmedian"),
    "min-rate": ("min_rate", "worst user's rate\n(bit/s/Hz), median"),
    "power": ("power_dbm", "power sent (dBm),\nmedian"),
}
_OF_FIGURE = {"sum_rate": "rate", "min_rate": "min-rate", "objective": "range"}  # measures that have a panel of ours
_AXES = {each.name: (each.swept, each.unit) for each in UNKNOWNS}


def _groups(vary: Mapping[str, Sequence[Any]], together: Sequence[Sequence[str]]) -> list[list[str]]:
    """The varied keys, with those that vary together in one list."""
    together = [together] if together and isinstance(together[0], str) else together  # type: ignore[list-item]
    named = [key for group in together for key in group]
    for key in named:
        if key not in vary or named.count(key) > 1:
            raise InputError(f"--together must name varied keys, each once, not {key!r}; {suggestion(key, list(vary))}")
    for group in together:
        if len({len(vary[key]) for key in group}) > 1:
            raise InputError(
                f"keys that vary together need as many values: {', '.join(f'{k} has {len(vary[k])}' for k in group)}"
            )
    each = (next((tuple(group) for group in together if key in group), (key,)) for key in vary)
    return [list(group) for group in dict.fromkeys(each)]


def combinations(vary: Mapping[str, Sequence[Any]], together: Sequence[Sequence[str]]) -> list[dict[str, Any]]:
    groups = _groups(vary, together)
    require_count("the number of points", math.prod(len(vary[group[0]]) for group in groups), 1, MOST_POINTS)
    steps = itertools.product(*(range(len(vary[group[0]])) for group in groups))
    chosen = ({key: vary[key][i] for group, i in zip(groups, step, strict=True) for key in group} for step in steps)
    return [{key: keys[key] for key in vary} for keys in chosen]


def _beside(keys: dict[str, Any], values: dict[str, Any]) -> dict[str, Any]:
    """A varied key keeps its column, so the objective's value then moves to objective_value."""
    moved = "objective" in keys
    return keys | {
        name.replace("objective", "objective_value") if moved and name.startswith("objective") else name: v
        for name, v in values.items()
    }


def _panel_of_measure(name: str, table: Sequence[Mapping[str, Any]]) -> Panel:
    values = np.array([row.get(name, math.nan) for row in table])
    values = values[np.isfinite(values)]
    is_wide = bool(len(values) and 0 < WIDE * values.min() < values.max())
    column = f"fully_digital_{name}"
    digital = [(column, "fully digital")] if any(column in row for row in table) else []
    return Panel(name, f"{axis_title(name)},\nmedian", is_wide, tuple(digital))


def panel_for(name: str, table: Sequence[Mapping[str, Any]] = ()) -> Panel:
    """``name`` is one of ours, or else that of a measure."""
    if name == "feasible":
        return Panel("feasible_share", "feasible\nshare")
    columns = {column for row in table for column in row}
    if name in _OTHERS:
        column, label = _OTHERS[name]
        if column not in columns:
            raise InputError(f"this sweep was made before ispac measured the {name}; run it again in another folder")
        return Panel(
            column,
            label,
            False,
            ((f"fully_digital_{column}", "fully digital"),) * (f"fully_digital_{column}" in columns),
        )
    if name not in _AXES:
        return _panel_of_measure(name, table)
    axis, unit = _AXES[name]
    if table and f"rcrb_{axis}" not in columns:
        raise InputError(f"the {name} is no unknown in this sweep")
    if f"rmse_{axis}" in columns:
        return Panel(f"rmse_{axis}", f"RMSE of {name} ({unit}),\nmedian", True, ((f"trial_rcrb_{axis}", "root CRB"),))
    digital = ((f"fully_digital_rcrb_{axis}", "fully digital"),) * (f"fully_digital_rcrb_{axis}" in columns)
    return Panel(f"rcrb_{axis}", f"root CRB of {name} ({unit}),\nmedian", True, digital)


def _plot(table: list[dict[str, Any]], groups: list[list[str]], across: str | None, panels: Sequence[str]) -> Plot:
    """By default the first numeric key is the x axis. Each combination of the other groups is a curve."""
    keys = [key for group in groups for key in group]
    numeric = [key for key in keys if all(type(row[key]) in (int, float) and math.isfinite(row[key]) for row in table)]
    require_choice("across", across := across or (numeric or keys)[0], keys)
    others = [key for group in groups if across not in group for key in group]
    plain = "" if "fully_digital_objective" not in table[0] or "rmse_range_m" in table[0] else "hybrid"
    rows = [row | {"curve": ", ".join(legend_text(key, row[key]) for key in others) or plain} for row in table]
    return Plot(curve_plot(rows, across, axis_title(across), [panel_for(name, table) for name in panels]).figure, table)


def _usual_panels(table: list[dict[str, Any]], scenarios: list[Scenario], settings: Mapping[str, Any]) -> list[str]:
    """The measures come first. Beside a user's problem only the range's bound is drawn, and only if it is finite."""
    goals = {scenario.goal for scenario in scenarios}
    bounds = [name for name, (axis, _) in _AXES.items() if any(f"rcrb_{axis}" in row for row in table)]
    if not any("objective" in problem_of(scenario).reads or scenario.min_target_share for scenario in scenarios):
        bounds = []
    if bounds and ("problem" in settings or "echo-snr" in goals):
        mostly_feasible = [row for row in table if row["feasible_share"] > 0.5]
        bounds = ["range"] if all(math.isfinite(row["rcrb_range_m"]) for row in mostly_feasible) else []
    rates = ["rate"] if any(row.get("sum_rate") for row in table) else []
    measures = [_OF_FIGURE.get(name, name) for name in settings.get("measures", ())]
    return list(dict.fromkeys([*measures, *bounds, *rates, *(name for name in _OTHERS if name in goals), "feasible"]))


def _settings(folder: Path) -> dict[str, Any]:
    manifest = read_json(folder / MANIFEST) if (folder / MANIFEST).is_file() else {}
    if manifest.get("kind") != "sweep":
        raise InputError(f"{folder} is not the folder of a sweep")
    return dict(manifest["settings"])


def measures_of(folder: Path) -> list[str]:
    return list(_settings(folder).get("measures", ()))


def tabulate(folder: Path, across: str | None = None, panels: Sequence[str] | None = None) -> list[dict[str, Any]]:
    """Writes draws.csv, and sweep.csv with its figure. Returns the rows of that."""
    settings, table, each, scenarios = _settings(folder), [], [], []
    vary, together = settings["vary"], settings.get("together", ())
    measures = list(settings.get("measures", ()))
    parts = math.ceil(settings["count"] / settings["shard_size"])
    for number, keys in enumerate(combinations(vary, together)):
        shards = range(number * parts, (number + 1) * parts)
        if not all(shard_path(folder / SHARDS, shard).exists() for shard in shards):
            raise InputError(f"the sweep in {folder} is not finished; run the same `ispac sweep` again")
        stored = [read_shard(folder / SHARDS, shard) for shard in shards]
        names = [
            name
            for name, first in stored[0].items()
            if first.ndim == 1 and name != "doubts" and all(name in s for s in stored)
        ]
        columns = {name: np.concatenate([shard[name] for shard in stored]) for name in names}
        own = {key: value for key, value in keys.items() if key in Scenario.model_fields}
        arrays = {key: settings["arrays"][own[key]] for key in POSITION_KEYS if own.get(key)}
        scenarios.append(scenario := Scenario.over(settings["scenario"], own | arrays))
        keys |= {key: getattr(scenario, key) for key in own.keys() - arrays}
        table.append(_beside(keys, point_statistics(columns, measures)))
        each += [_beside(keys, dict(zip(columns, row, strict=True))) for row in zip(*columns.values(), strict=True)]
    plot = _plot(table, _groups(vary, together), across, panels or _usual_panels(table, scenarios, settings))
    write_csv(folder / "draws.csv", each)
    write_plot(folder, "sweep", plot)
    return table


def redraw(sweep: PathLike, *, across: str | None = None, panels: Sequence[str] | None = None) -> Path:
    """Draw a finished sweep again, without solving, and return its PDF.

    Args:
        sweep: The sweep's folder.
        across: The varied key on the x axis.
        panels: Any of "range", "angle", "elevation", "velocity", "rate", "min-rate", "power" and "feasible", and
            the names of the sweep's measures.
    """
    settings = _settings(Path(sweep))
    for name in () if panels is None else panels or [""]:
        require_choice("panel", name, (*_AXES, *_OTHERS, "feasible", *settings.get("measures", ())))
    with claim(sweep, "sweep", settings) as folder:
        tabulate(folder, across, panels)
    return folder / "sweep.pdf"
