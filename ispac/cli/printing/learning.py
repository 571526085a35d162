"""Datasets, training runs and evaluations."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ispac.cli.printing.tables import counts, interval, number, print_table
from ispac.files.dataset import POOR, Dataset
from ispac.files.output import SUMMARY
from ispac.files.text import read_json


def print_dataset(dataset: Dataset) -> int:
    """Returns the number of rows that have a design."""
    summary = read_json(dataset.path / SUMMARY)
    print(f"{len(dataset)} rows in {dataset.path}: {counts(summary['status_counts'])}")
    each = summary["label_seconds"] / len(dataset)
    print(f"{counts(summary['split_counts'])}; {each:.3g} s a label by {summary['method']}")
    if summary.get("over_bound", {}).get("median"):
        spread = ", ".join(f"{value:.3g} ({name})" for name, value in summary["over_bound"].items())
        print(f"Objective over the fully digital bound: {spread}")
        print(f"{summary['poor_labels']} labels look poor, at over {POOR:g} times it: a local optimum, or a hard draw")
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


def print_evaluation(summary: Mapping[str, Any]) -> None:
    for name, part in summary["sets"].items():
        starts = part["starts"]
        draws = next(iter(starts.values()))["draws"]
        print(f"\n{name} set, {draws} draws that {summary['method']} solves alone" + "; [95% intervals]" * (draws > 5))
        totals = [
            [start, interval(row, "total_seconds", ".3g"), f"{row['ended_within_1pct']:.1%}"]
            for start, row in starts.items()
        ]
        print_table(["whole set", f"seconds [range of {summary['repeats']} runs]", "ends within 1%"], totals)
        if total := part["total"]:
            lead = interval(total, "speed_up", ".2f")
            print(f"In total, learned is {lead} times as fast as {total['best_unlearned']}.")
        for stage, title in (("before", "CRB over the optimiser's,\nbefore refinement"), ("after", "after refinement")):
            rows = [
                [
                    start,
                    *(interval(row, f"{stage}_over_optimiser_{q}", ".4g") for q in ("median", "p90")),
                    number(row[f"{stage}_over_optimiser_worst"]),
                    number(row[f"{stage}_over_bound_median"]),
                    f"{row[f'feasible_{stage}']:.1%}",
                ]
                for start, row in starts.items()
            ]
            print_table([title, "median", "90th percentile", "worst", "over fully\ndigital", "feasible"], rows)
        rows = [
            [start, *(cell for level in ("5pct", "1pct") for cell in _speed(row, level))]
            for start, row in starts.items()
        ]
        print_table(["median effort", "ms to 5%", "iterations", "reached", "ms to 1%", "iterations", "reached"], rows)
        for level, verdict in part["learned"].items():
            designs = verdict["break_even_designs"]
            paid = (
                f"pays for its training after {designs:,.0f} designs"
                if math.isfinite(designs)
                else "no saving to set against its training"
            )
            lead, tail = (interval(verdict, name, ".2f") for name in ("speed_up", "speed_up_p90"))
            print(f"To {level[0]}%, learned is {lead} times as fast as {verdict['best_unlearned']}: {paid}")
            if 0 < verdict["speed_up_p90"] < math.inf:
                print(f"    At the 90th percentile of the times it is {tail} times as fast.")
            else:
                print("    The 90th percentile has no ratio: one of them misses that on over a tenth of the draws.")


def _speed(row: Mapping[str, Any], level: str) -> list[str]:
    milliseconds = interval(row, f"seconds_to_{level}_median", ".1f", 1e3)
    return [milliseconds, number(row[f"iterations_to_{level}_median"]), f"{row[f'reached_{level}']:.1%}"]
