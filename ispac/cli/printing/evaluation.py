"""The answer of an evaluation, in a few lines. Its files have all the rest."""

from collections.abc import Mapping
from typing import Any

from ispac.cli.printing.tables import number, print_table

LEAST_DRAWS, LEAST_REPEATS = 30, 3  # behind a verdict on speed


def _quality(name: str, row: Mapping[str, Any]) -> str:
    median, feasible = row["before_over_optimiser_median"], row["feasible_before"]
    served = f"feasible on {feasible:.0%} of the draws"
    if feasible <= 0.5:
        return f"With one digital solve, {name} is {served}."
    return (
        f"With one digital solve, {name} gives {median:.4g} times the optimiser's CRB in the median, and is {served}."
    )


def _speed(name: str, total: Mapping[str, Any]) -> str:
    rival, low, high = total["best_unlearned"], total["speed_up_low"], total["speed_up_high"]
    if low <= 1 <= high:
        return f"A whole design from {name} takes as long as from {rival}, within the timing noise."
    lead = f"{total['speed_up']:.2f} times as fast ({low:.2f} to {high:.2f} over the repeats)"
    return f"A whole design from {name} is {lead} as from {rival}, the fastest start without training."


def _whole(row: Mapping[str, Any], untrained: Mapping[str, Any] | None, timed: bool) -> str:
    median = "after_over_optimiser_median"
    control = f" ({untrained[median]:.4g} untrained)" if untrained else ""
    speed = (
        f", {row['speed_up']:.1f} times as fast as from {row['best_unlearned']}" if timed and "speed_up" in row else ""
    )
    return (
        f"With no solve, --method learned gives {row[median]:.4g} times it{control}, and is feasible on "
        f"{row['feasible_after']:.0%}{speed}."
    )


def print_answer(summary: Mapping[str, Any]) -> bool:
    """Returns whether the sample is large enough to speak of speed."""
    test = summary["sets"]["test"]
    starts, draws = test["starts"], next(iter(test["starts"].values()))["draws"]
    timed = draws >= LEAST_DRAWS and summary["repeats"] >= LEAST_REPEATS
    for name, verdict in test["contenders"].items():
        print(_quality(name, starts[name]))
        if timed and verdict["total"]:
            print(_speed(name, verdict["total"]))
        if outside := summary["sets"].get("outside"):
            print(
                _quality(name, outside["starts"][name]).replace("With one digital solve,", "Outside the trained range,")
            )
    if row := test["methods"].get("method learned"):
        print(_whole(row, test["methods"].get("method untrained"), timed))
    if not timed:
        print(
            f"This is too small a sample for a verdict on speed, which needs {LEAST_DRAWS} test draws and "
            f"{LEAST_REPEATS} repeats."
        )
    return timed


def print_evaluation(summary: Mapping[str, Any]) -> None:
    timed, starts = print_answer(summary), summary["sets"]["test"]["starts"]
    draws = next(iter(starts.values()))["draws"]
    rows = [
        [
            start,
            number(row["before_over_optimiser_median"]),
            f"{row['feasible_before']:.0%}",
            number(row["after_over_optimiser_median"]),
            *[number(1e3 * row["seconds_mean"], ".3g")] * timed,
        ]
        for start, row in starts.items()
    ]
    print(f"\nThe median CRB over the optimiser's best, on {draws} test draws:")
    print_table(["start", "one solve", "feasible", f"after {summary['method']}", *["ms a design"] * timed], rows)
