"""Results as tables on standard output."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table

from ispac.files.dataset import Dataset
from ispac.files.output import SUMMARY
from ispac.files.text import read_json
from ispac.optimize.result import Result
from ispac.physics.score import Score
from ispac.positioning.search import Region

if TYPE_CHECKING:
    from ispac.studies.locating.trials import Positions

MOST_ROWS = 12
_BOUND_COLUMNS = ("root CRB\nrange (m)", "root CRB\nangle (°)")
_USER_COLUMNS = ("SINR (dB)", "rate (bit/s/Hz)")


def _table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for row in rows:
        table.add_row(*row)
    console = Console(markup=False, emoji=False, highlight=False)
    console.width = console.width if console.is_terminal else 200
    with console.capture() as drawn:
        console.print(table)
    print(*(line.rstrip() for line in drawn.get().splitlines()), sep="\n")


def _number(value: Any, form: str = ".4g") -> str:
    return "-" if math.isnan(value) else format(float(value), form)


def _counts(counts: Mapping[Any, int]) -> str:
    return ", ".join(f"{count} {name}" for name, count in counts.items())


def _bounds(score: Score, draw: int) -> list[str]:
    return [_number(score.crb[draw, 1, 1].sqrt()), _number(score.crb[draw, 0, 0].sqrt().rad2deg())]


def _users(score: Score, draw: int) -> list[str]:
    levels = 10 * score.sinr[draw].log10(), (1 + score.sinr[draw]).log2()
    return [" ".join(_number(value, ".2f") for value in values) for values in levels]


def _shown(count: int, unit: str = "draws") -> range:
    if count > MOST_ROWS:
        print(f"The first {MOST_ROWS} of {count} {unit}; {SUMMARY} has them all.")
    return range(min(count, MOST_ROWS))


def print_result(result: Result) -> None:
    score, status, above = result.score, result.status, result.score.objective / result.bound - 1
    rows = [
        [
            str(draw),
            status[draw],
            *_bounds(score, draw),
            _number(above[draw] if above[draw].isfinite() else math.nan, ".1%"),
            *_users(score, draw),
        ]
        for draw in _shown(len(result))
    ]
    _table(["draw", "status", *_BOUND_COLUMNS, "objective above\nfully digital bound", *_USER_COLUMNS], rows)
    print(
        f"{_counts(Counter(status))} in {float(result.seconds.sum()):.2f} s; starts: {_counts(Counter(result.start))}"
    )
    if result.feasible.any():
        print("The objective sums CRBs, not their roots: 10% above the bound is about 5% in root CRB.")


def print_score(score: Score) -> None:
    unmet = [
        "no design" if score.power[d].isnan() else ", ".join(names) or "none" for d, names in enumerate(score.unmet)
    ]
    rows = [
        [str(d), *_bounds(score, d), *_users(score, d), _number(score.power[d]), unmet[d]] for d in _shown(len(score))
    ]
    _table(["draw", *_BOUND_COLUMNS, *_USER_COLUMNS, "power (W)", "unmet constraints"], rows)
    print(f"{int(score.feasible.sum())} of {len(score)} draws meet every constraint")
    for reason in dict.fromkeys(
        why for why, bad in zip(score.unidentifiable, score.objective.isinf(), strict=True) if bad
    ):
        print(f"Unidentifiable: {reason}")


def print_positions(found: "Positions") -> None:
    summary = found.summary
    searched = f"Searched the sector {Region(summary['sector_rad'], summary['searched_range_m'])}."
    if "rmse_range_m" not in summary:
        rows = [
            [
                str(t),
                _number(found.angle[t].rad2deg(), ".5f") if summary["target_found"][t] else "no target",
                _number(found.distance[t], ".4f"),
                f"{summary['explained_share'][t]:.2%}",
            ]
            for t in _shown(len(found.angle), "trials")
        ]
        _table(["trial", "angle (°)", "range (m)", "share of the echo\nthat it explains"], rows)
        threshold, rate = summary["detection_threshold"], summary["false_alarm_rate"]
        print(f"{searched} A target must explain {threshold:.2%}, for a false-alarm rate of {rate:g}.")
        return
    rows = []
    for label, axis, unit in (("range (m)", "range_m", 1.0), ("angle (°)", "angle_rad", 180 / math.pi)):
        rmse, bias, bound = (unit * summary[f"{name}_{axis}"] for name in ("rmse", "bias", "rcrb"))
        rows.append(
            [
                label,
                _number(rmse),
                _number(bound),
                _number(rmse / bound if math.isfinite(bound) else math.nan, ".2f"),
                _number(bias, ".2g"),
            ]
        )
    _table(["", "RMSE", "root CRB", "ratio", "bias"], rows)
    symbols = f", symbol error rate {_number(summary['symbol_error_rate'], '.2g')}" if "sic" in summary else ""
    outliers = _number(summary["outlier_share"], ".1%")
    print(f"{summary['estimator']}, {summary['trials']} trials: {outliers} outliers{symbols}. {searched}")


def print_dataset(dataset: Dataset) -> int:
    """Returns the number of rows that have a design."""
    summary = read_json(dataset.path / SUMMARY)
    print(f"{len(dataset)} rows in {dataset.path}: {_counts(summary['status_counts'])}")
    each = summary["label_seconds"] / len(dataset)
    print(f"{_counts(summary['split_counts'])}; {each:.3g} s a label by {summary['method']}")
    return sum(summary["status_counts"].get(name, 0) for name in ("converged", "budget"))


def print_training(model: Path) -> None:
    summary = read_json(model.parent / SUMMARY)
    median, p90, feasible = (
        summary["metrics"][f"validation/{name}"]
        for name in ("crb_over_label_median", "crb_over_label_p90", "feasible_share")
    )
    print(
        f"Best epoch {summary['best_epoch']}: validation CRB over the label's "
        f"{median:.3f} (median), {p90:.3f} (90th percentile); {feasible:.1%} feasible"
    )
    print(f"The model is {model}")


def _interval(row: Mapping[str, Any], name: str, form: str, unit: float = 1.0) -> str:
    value, low, high = (_number(unit * row[name + end], form) for end in ("", "_low", "_high"))
    return value if low == high == "-" else f"{value} [{low}, {high}]"


def print_evaluation(summary: Mapping[str, Any]) -> None:
    for name, part in summary["sets"].items():
        starts = part["starts"]
        draws = next(iter(starts.values()))["draws"]
        print(f"\n{name} set, {draws} draws that {summary['method']} solves alone" + "; [95% intervals]" * (draws > 5))
        for stage, title in (("before", "CRB over the optimiser's,\nbefore refinement"), ("after", "after refinement")):
            rows = [
                [
                    start,
                    *(_interval(row, f"{stage}_over_optimiser_{q}", ".4g") for q in ("median", "p90")),
                    _number(row[f"{stage}_over_optimiser_worst"]),
                    _number(row[f"{stage}_over_bound_median"]),
                    f"{row[f'feasible_{stage}']:.1%}",
                ]
                for start, row in starts.items()
            ]
            _table([title, "median", "90th percentile", "worst", "over fully\ndigital", "feasible"], rows)
        rows = [
            [start, *(cell for level in ("5pct", "1pct") for cell in _speed(row, level))]
            for start, row in starts.items()
        ]
        _table(["median effort", "ms to 5%", "iterations", "reached", "ms to 1%", "iterations", "reached"], rows)
        for level, verdict in part["learned"].items():
            designs = verdict["break_even_designs"]
            paid = (
                f"pays for its training after {designs:,.0f} designs"
                if math.isfinite(designs)
                else "no saving to set against its training"
            )
            lead, tail = (_interval(verdict, name, ".2f") for name in ("speed_up", "speed_up_p90"))
            print(f"To {level[0]}%, learned is {lead} times as fast as {verdict['best_unlearned']}: {paid}")
            print(f"    At the 90th percentile of the times it is {tail} times as fast.")


def _speed(row: Mapping[str, Any], level: str) -> list[str]:
    milliseconds = _interval(row, f"seconds_to_{level}_median", ".1f", 1e3)
    return [milliseconds, _number(row[f"iterations_to_{level}_median"]), f"{row[f'reached_{level}']:.1%}"]


def print_sweep(table: Sequence[Mapping[str, Any]], keys: Sequence[str]) -> None:
    rows = [
        [
            *(str(row[key]) for key in keys),
            *(_interval(row, name, ".4g") for name in ("rcrb_range_m", "rcrb_angle_deg")),
            f"{row['feasible_share']:.0%}",
        ]
        for row in table
    ]
    _table([*keys, *_BOUND_COLUMNS, "feasible"], rows)
    spans = "with [95% intervals]" if table[0]["draws"] > 5 else "of too few draws for an interval"
    print(f"Medians {spans}. A draw without a design counts as an infinite bound.")


def print_step(step: str, result: Any) -> None:
    """One step of the demo."""
    print(f"\n== {step} ==", flush=True)
    printers: dict[str, Any] = {
        "design": print_result,
        "locate": print_positions,
        "generate": print_dataset,
        "train": print_training,
        "evaluate": print_evaluation,
    }
    printers[step.split()[0]](result)
