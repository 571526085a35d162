"""The statistics and files of an evaluation.

Quantiles have intervals from order statistics, shares Wilson's, and speed-ups a paired bootstrap's. The break-even
number of designs is the time of the labels and the training, over the median saving.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ispac.batch import Batch, indices
from ispac.formats.output import PathLike, result_folder, write_csv, write_summary
from ispac.learn.model import Model
from ispac.plots.race import race_plot
from ispac.plots.style import write_plot
from ispac.studies import statistics
from ispac.studies.learning.race import Curves

UNLEARNED = ("random", "focus", "fixed-point", "nearest-label", "untrained")
WHOLE = {"method untrained": "untrained", "method learned": "learned"}  # `--method learned`, by its weights
LEVELS = {"5pct": 1.05, "1pct": 1.01}


@dataclass(frozen=True)
class Runs(Batch):
    """One start on every draw of a set that is not proved infeasible."""

    curves: Curves  # at the median times
    times: Tensor  # (B, repeats, S) the curves' seconds in every repeat
    reference: Tensor  # the optimiser-only objective, of other runs than this; infinite where the label has no design
    bound: Tensor
    row: Tensor

    def repeats(self) -> list["Runs"]:
        return [replace(self, curves=replace(self.curves, seconds=each)) for each in self.times.unbind(1)]

    def totals(self) -> np.ndarray:
        """The seconds for the whole set, in each repeat."""
        return self.times[..., -1].sum(0).numpy()


def _spanning(row: dict[str, float], repeats: list[dict[str, float]]) -> dict[str, float]:
    """An estimate with its interval, which is widened to hold those of all repeats."""
    (name, low, high), rows = row, [row, *repeats]
    return {name: row[name], low: min(each[low] for each in rows), high: max(each[high] for each in rows)}


def _range(name: str, values: np.ndarray) -> dict[str, float]:
    """The median repeat, and the extreme ones if there are several."""
    ends = (float(values.min()), float(values.max())) if len(values) > 1 else (math.nan, math.nan)
    return {name: float(np.median(values)), f"{name}_low": ends[0], f"{name}_high": ends[1]}


def _per_draw(runs: Runs) -> dict[str, np.ndarray]:
    """On the draws that the optimiser alone solves."""
    runs = runs[indices(runs.reference.isfinite())]
    values = {"row": runs.row, "seconds": runs.curves.seconds[:, -1]}
    for stage, objective in (("before", runs.curves.objective[:, 0]), ("after", runs.curves.objective[:, -1])):
        values |= {f"{stage}_over_optimiser": objective / runs.reference, f"{stage}_over_bound": objective / runs.bound}
    for level, factor in LEVELS.items():
        values[f"seconds_to_{level}"], values[f"iterations_to_{level}"] = runs.curves.first_within(
            factor * runs.reference
        )
    return {name: tensor.numpy() for name, tensor in values.items()}


def start_statistics(runs: Runs) -> dict[str, Any]:
    values, repeats = _per_draw(runs), [_per_draw(each) for each in runs.repeats()]
    row: dict[str, Any] = {
        "draws": len(values.pop("row")),
        "solved": int(runs.curves.objective[:, -1].isfinite().sum()),
    }
    for name, each in values.items():
        for label, place in ((f"{name}_median", 0.5), (f"{name}_p90", 0.9)):
            timed = [statistics.quantile(label, one[name], place) for one in repeats if name.startswith("seconds")]
            row |= _spanning(statistics.quantile(label, each, place), timed)
        row[f"{name}_worst"] = float(each.max())
    for stage in ("before", "after"):
        row |= statistics.share(f"feasible_{stage}", np.isfinite(values[f"{stage}_over_bound"]))
    for level in LEVELS:
        row |= statistics.share(f"reached_{level}", np.isfinite(values[f"seconds_to_{level}"]))
    row |= statistics.share("ended_within_1pct", values["after_over_optimiser"] <= LEVELS["1pct"])
    return row | {"seconds_mean": float(values["seconds"].mean())} | _range("total_seconds", runs.totals())


def total_verdict(runs: dict[str, Runs], start: str) -> dict[str, Any]:
    """The ``start``'s lead in total time over the fastest start without training, repeat by repeat."""
    baselines = [name for name in UNLEARNED if name in runs]
    if not baselines:
        return {}
    strongest = min(baselines, key=lambda name: float(np.median(runs[name].totals())))
    return {"best_unlearned": strongest, **_range("speed_up", runs[strongest].totals() / runs[start].totals())}


def _speed_up(name: str, baseline: list[np.ndarray], learned: list[np.ndarray], quantile: float) -> dict[str, float]:
    """From each draw's seconds: the median ones, and then those of each repeat."""
    row, *repeats = (
        statistics.ratio_of_quantiles(name, *pair, quantile) for pair in zip(baseline, learned, strict=True)
    )
    return _spanning(row, repeats)


def level_verdict(runs: dict[str, Runs], start: str, invested: float) -> dict[str, Any]:
    """For each level, the ``start``'s lead over the fastest unlearned one, and when its training has paid."""
    baselines, verdict = [name for name in UNLEARNED if name in runs], {}
    values = {name: [_per_draw(each) for each in (run, *run.repeats())] for name, run in runs.items()}
    for level in LEVELS if baselines else ():
        seconds = {name: [one[f"seconds_to_{level}"] for one in each] for name, each in values.items()}
        medians = {name: statistics.median(each[0]) for name, each in seconds.items()}
        strongest = min(baselines, key=medians.__getitem__)
        saved = medians[strongest] - medians[start]
        verdict[level] = {
            "best_unlearned": strongest,
            **_speed_up("speed_up", seconds[strongest], seconds[start], 0.5),
            **_speed_up("speed_up_p90", seconds[strongest], seconds[start], 0.9),
            "break_even_designs": invested / saved if 0 < saved < math.inf else math.inf,
        }
    return verdict


def set_statistics(runs: dict[str, Runs], model: Model) -> dict[str, Any]:
    """The contenders are the learned start and a user's own. The first's verdicts also stand at the top."""
    contenders = {
        name: {
            "total": total_verdict(runs, name),
            "levels": level_verdict(runs, name, model.invested_seconds if name == "learned" else math.nan),
        }
        for name in runs
        if name not in (*UNLEARNED, *WHOLE)
    }
    ours, starts = contenders.get("learned", {}), {name: start_statistics(run) for name, run in runs.items()}
    methods = {name: starts.pop(name) | total_verdict(runs, name) for name in WHOLE if name in runs}
    return {
        "starts": starts,
        "methods": methods,
        "total": ours.get("total", {}),
        "learned": ours.get("levels", {}),
        "contenders": contenders,
    }


def write_evaluation(summary: dict[str, Any], sets: dict[str, dict[str, Runs]], out: PathLike, overwrite: bool) -> None:
    each, lines = [], {}
    for name, runs in sets.items():
        times = torch.cat([run.curves.seconds.flatten() for run in runs.values()])
        times = times[times.isfinite() & (times > 0)].log10()
        moments = torch.logspace(float(times.min()) - 0.05, float(times.max()), 120, dtype=times.dtype)
        ratios = {}
        for start, run in runs.items():
            values, solved = _per_draw(run), run[indices(run.reference.isfinite())]
            each += [
                {"set": name, "start": start, **dict(zip(values, row, strict=True))}
                for row in zip(*values.values(), strict=True)
            ]
            ratios[start] = (solved.curves.best_at(moments) / solved.reference[:, None]).numpy()
        lines[f"{name} rows, {summary['method']}"] = moments.numpy(), ratios
    table = [
        {"set": name, "start": start, **row}
        for name, part in summary["sets"].items()
        for start, row in (part["starts"] | part["methods"]).items()
    ]
    with result_folder(out, overwrite) as folder:
        write_csv(folder / "evaluation.csv", table)
        write_csv(folder / "draws.csv", each)
        write_plot(folder, "crb-against-time", race_plot(lines, WHOLE))
        write_summary(folder, "evaluate", summary)
