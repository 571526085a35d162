"""Estimates of positions."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ispac.cli.printing.tables import number, numbers, print_table, shown
from ispac.positioning.search import Region
from ispac.studies.locating.report import Positions

DEGREES = 180 / math.pi


def _print_estimates(found: Positions) -> str:
    summary = found.summary
    rows = [
        [
            str(trial),
            numbers(found.angle[trial].tolist(), ".5f", DEGREES)
            if np.any(summary["target_found"][trial])
            else "no target",
            numbers(found.distance[trial].tolist(), ".4f"),
            f"{summary['explained_share'][trial]:.2%}",
        ]
        for trial in shown(len(found.angle), "trials")
    ]
    print_table(["trial", "angle (°)", "range (m)", "share of the echo\nthat it explains"], rows)
    threshold, rate = summary["detection_threshold"], summary["false_alarm_rate"]
    return f"A target must explain {threshold:.2%}, for a false-alarm rate of {rate:g}."


def _print_frames(frames: Sequence[Mapping[str, Any]]) -> None:
    rows = [
        [
            str(row["frame"]),
            f"±{DEGREES * row['spread_rad']:.3g}°, ±{row['spread_m']:.3g} m",
            f"{row['covered_share']:.1%}",
            number(row["rmse_range_m"]),
            number(DEGREES * row["rmse_angle_rad"]),
            number(row["range_error_over_informed"], ".2f"),
            number(row["served_share"], ".1%"),
        ]
        for row in frames
    ]
    errors = "RMSE\nrange (m)", "RMSE\nangle (°)", "range error over\nthe informed bound"
    print_table(["frame", "designed for\n(median)", "holds the\ntarget", *errors, "users at\ntheir SINR"], rows)
    print("The informed bound is that of a fully digital array without users, told the position for as many frames.\n")


def _print_accuracy(summary: Mapping[str, Any]) -> str:
    rows = []
    for label, axis, unit in (("range (m)", "range_m", 1.0), ("angle (°)", "angle_rad", DEGREES)):
        each = np.reshape([summary[f"{name}_{axis}"] for name in ("rmse", "rcrb", "ratio", "bias")], (4, -1)).T
        for target, (rmse, bound, ratio, bias) in enumerate(each.tolist(), 1):
            name = f"target {target}, {label}" if len(each) > 1 else label
            rows.append(
                [name, number(unit * rmse), number(unit * bound), number(ratio, ".2f"), number(unit * bias, ".2g")]
            )
    print_table(["", "RMSE", "root CRB", "ratio", "bias"], rows)
    facts = [f"{number(summary['outlier_share'], '.1%')} outliers"]
    if summary["scenario"]["users"]:
        facts.append(f"{summary['served_share']:.1%} of the users at their SINR")
        if "sic" in summary:
            rates = (number(summary[f"symbol_error_rate{end}"], ".2g") for end in ("", "_without_echo"))
            facts.append("symbol error rate {} ({} without any echo)".format(*rates))
    return f"{summary['estimator']}, {summary['trials']} trials: {', '.join(facts)}."


def print_positions(found: Positions) -> None:
    summary = found.summary
    if "frames" in summary:
        _print_frames(summary["frames"])
    print(_print_accuracy(summary) if "rmse_range_m" in summary else _print_estimates(found))
    print(f"Searched the sector {Region(summary['sector_rad'], summary['searched_range_m'])}.")
