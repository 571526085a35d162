"""Estimates of positions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ispac.cli.printing.tables import number, numbers, print_table, shown
from ispac.physics.unknowns import DEGREES, ELEVATION, UNKNOWNS, VELOCITY
from ispac.positioning.search import Region
from ispac.studies.locating.report import Positions


def _print_estimates(found: Positions) -> str:
    summary, both = found.summary, {ELEVATION: found.elevation, VELOCITY: found.velocity}
    more = {each.title: (values, each.factor) for each, values in both.items() if values is not None}
    rows = [
        [
            str(trial),
            numbers(found.angle[trial].tolist(), ".5f", DEGREES)
            if np.any(summary["target_found"][trial])
            else "no target",
            numbers(found.distance[trial].tolist(), ".4f"),
            *(numbers(values[trial].tolist(), ".5f", unit) for values, unit in more.values()),
            f"{summary['explained_share'][trial]:.2%}",
        ]
        for trial in shown(len(found.angle), "trials")
    ]
    print_table(["trial", "angle (°)", "range (m)", *more, "share of the echo\nthat it explains"], rows)
    threshold, rate = summary["detection_threshold"], summary["false_alarm_rate"]
    return f"A target must explain {threshold:.2%}, for a false-alarm rate of {rate:g}."


def _print_frames(frames: Sequence[Mapping[str, Any]], moves: bool) -> None:
    """A moving target's table has the filter's own deviation, and the share of lost tracks."""
    columns = {"covered_share": ("holds the\ntarget", ".1%", 1.0), "rmse_range_m": ("RMSE\nrange (m)", ".4g", 1.0)}
    columns |= {"rcrb_range_m": ("the filter's\nown (m)", ".4g", 1.0)} if moves else {}
    columns |= {"rmse_angle_rad": ("RMSE\nangle (°)", ".4g", DEGREES)}
    informed = "range_error_over_one_informed_frame" if moves else "range_error_over_informed"
    columns |= {
        informed: ("range error over\nthe informed bound", ".2f", 1.0),
        "served_share": ("users at\ntheir SINR", ".1%", 1.0),
    }
    columns |= {"lost_share": ("tracks\nlost", ".1%", 1.0)} if moves else {}
    rows = [
        [
            str(row["frame"]),
            f"±{DEGREES * row['spread_rad']:.3g}°, ±{row['spread_m']:.3g} m"
            + f", ±{DEGREES * row.get('spread_elevation_rad', 0):.3g}°" * ("spread_elevation_rad" in row),
            *(number(unit * row[name], form) for name, (_, form, unit) in columns.items()),
        ]
        for row in frames
    ]
    print_table(["frame", "designed for\n(median)", *(title for title, _, _ in columns.values())], rows)
    told = "in one frame" if moves else "for as many frames"
    print(f"The informed bound is that of a fully digital array without users, told the position {told}.\n")


def _print_accuracy(summary: Mapping[str, Any]) -> str:
    rows, targets = [], np.size(summary["rmse_range_m"])
    for unknown in (unknown for unknown in UNKNOWNS if f"rmse_{unknown.stored}" in summary):
        each = [summary[f"{name}_{unknown.stored}"] for name in ("rmse", "rcrb", "ratio", "bias")]
        for part, by_target in zip(unknown.parts(), np.reshape(each, (4, targets, -1)).T.tolist(), strict=False):
            label, unit = part.title, part.factor
            for target, (rmse, bound, ratio, bias) in enumerate(by_target, 1):
                figures = number(unit * rmse), number(unit * bound), number(ratio, ".2f"), number(unit * bias, ".2g")
                rows.append([f"target {target}, {label}" if targets > 1 else label, *figures])
    print_table(
        [
            "",
            "RMSE",
            "the filter's own" if "frames" in summary and "rmse_velocity_mps" in summary else "root CRB",
            "ratio",
            "bias",
        ],
        rows,
    )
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
        _print_frames(summary["frames"], found.velocity is not None)
    print(_print_accuracy(summary) if "rmse_range_m" in summary else _print_estimates(found))
    region = Region(summary["sector_rad"], summary["searched_range_m"], summary.get("searched_elevation_rad"))
    print(f"Searched the sector {region}{' at first' * ('frames' in summary and found.velocity is not None)}.")
