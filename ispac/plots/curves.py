"""Curves with 95% intervals, from the rows of a CSV file."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator
from matplotlib.transforms import offset_copy

from ispac.plots.labels import value_text
from ispac.plots.style import COLOURS, LINES, MARKERS, Plot, column_figure, plain_log_ticks, styled

Row = Mapping[str, Any]
# Curves that look the same in every figure.
_SPECIAL: dict[str, dict[str, Any]] = {
    "root CRB": {"marker": "", "linestyle": ":"},
    "published": {"linestyle": "", "markersize": 7, "markerfacecolor": "none", "color": "black"},
}
DODGE = 1.6  # points between the error bars of neighbouring curves
FLATTEST = 1.02  # the least ratio of an axis's ends, so that a flat curve looks flat
LEGEND_CHARACTERS = 56  # that fit in a line


@dataclass(frozen=True)
class Panel:
    """The columns ``column``_low and ``column``_high, where they exist, make the error bars."""

    column: str
    label: str
    log: bool = False
    beside: tuple[tuple[str, str], ...] = ()  # further columns with their names, as thin lines in each curve's colour


def _styles(names: list[str]) -> dict[str, dict[str, Any]]:
    """The part of a name before its last comma picks the colour, and the part after it the line.

    Every curve has its own marker, which tells them apart without colour.
    """
    parts = {name: name.rpartition(", ")[::2] if ", " in name else (name, "") for name in names}
    heads, tails = (list(dict.fromkeys(side)) for side in zip(*parts.values(), strict=True))
    styles: dict[str, dict[str, Any]] = {
        name: {
            "color": COLOURS[(heads.index(head) if len(heads) > 1 else place) % len(COLOURS)],
            "linestyle": LINES[tails.index(tail) % len(LINES)],
            "marker": MARKERS[place % len(MARKERS)],
            "markerfacecolor": "none" if place % 2 else None,
            "markersize": 5 if place % 2 else 3.5,
            "markeredgewidth": 0.8,
        }
        for place, (name, (head, tail)) in enumerate(parts.items())
    }
    return {name: style | _SPECIAL.get(parts[name][1] or name, {}) for name, style in styles.items()}


def _column(rows: Sequence[Row], name: str) -> np.ndarray:
    return np.array([row.get(name, math.nan) for row in rows], float)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, math.nan)


def _scale_x(axes: Axes, steps: list[Any], most_labels: int) -> None:
    """Values that grow by factors get a logarithmic axis, with room for a zero."""
    if isinstance(steps[0], str):
        axes.set_xticks(range(len(steps)), [textwrap.fill(step, 48 // len(steps) + 2) for step in steps])
        axes.set_xlim(-0.4, len(steps) - 0.6)
    elif 4 <= len(steps) <= 12 and steps[0] >= 0 and steps[-1] - steps[-2] >= 4 * (steps[1] - steps[0]):
        axes.set_xscale("symlog", linthresh=steps[0] or steps[1], linscale=0.5)
        warp = axes.xaxis.get_transform()
        ends = warp.transform([steps[0], steps[-1]])
        axes.set_xlim(*warp.inverted().transform(ends + np.ptp(ends) * np.array([-0.05, 0.05])))
        shown = steps[:: math.ceil(len(steps) / most_labels)]
        axes.set_xticks(shown, [f"{step:g}" for step in shown])
        axes.xaxis.set_minor_locator(NullLocator())
    elif all(float(step).is_integer() for step in steps):
        axes.locator_params(axis="x", integer=True, nbins=most_labels - 1, steps=[1, 2, 5, 10])


def _limits(panel: Panel, table: Sequence[Row]) -> tuple[float, float]:
    """Around the curves, and around those intervals that would not flatten them."""
    if panel.column.endswith("share"):
        return -0.05, 1.05
    values = np.concatenate([_column(table, name) for name in (panel.column, *(name for name, _ in panel.beside))])
    ends = np.concatenate([_column(table, panel.column + end) for end in ("_low", "_high")])
    with np.errstate(divide="ignore", invalid="ignore"):
        values, ends = (
            each[np.isfinite(each)] for each in (map(np.log, (values, ends)) if panel.log else (values, ends))
        )
    low, high = (values.min(), values.max()) if len(values) else (0.0, 1.0)
    unit = 1.0 if panel.log else min(1.0, max(abs(low), abs(high))) or 1.0  # a user's measure may be tiny
    room = high - low + unit * math.log(2)
    low, high = max(low - room, ends.min(initial=low)), min(high + room, ends.max(initial=high))
    margin = max(0.08 * (high - low), (unit * math.log(FLATTEST) - (high - low)) / 2)
    return (math.exp(low - margin), math.exp(high + margin)) if panel.log else (low - margin, high + margin)


def _curve(axes: Axes, panel: Panel, x: np.ndarray, rows: Sequence[Row], style: dict[str, Any], shift: float) -> bool:
    """Returns whether a value or an interval runs off the top, where it gets an arrow."""
    values, low, high = (_column(rows, panel.column + end) for end in ("", "_low", "_high"))
    bottom, top = axes.get_ylim()
    moved = offset_copy(axes.transData, axes.figure, shift, 0, "points")  # type: ignore[arg-type]
    axes.plot(x, _finite(values), **style)
    for place, (name, _) in enumerate(panel.beside):
        axes.plot(x, _finite(_column(rows, name)), color=style["color"], linewidth=0.7, linestyle=LINES[2 + place % 2])
    axes.vlines(x, low.clip(bottom, top), high.clip(bottom, top), color=style["color"], linewidth=0.7, transform=moved)
    beyond = (high > top) | (values > top)
    axes.plot(
        x[beyond],
        [top] * beyond.sum(),
        linestyle="",
        marker=6,
        markersize=5,
        color=style["color"],
        clip_on=False,
        transform=moved,
        in_layout=False,
    )
    return bool(beyond.any())


@styled()
def curve_plot(table: Sequence[Row], across: str, label: str, panels: Sequence[Panel], title: str = "") -> Plot:
    """One curve for each value of the column "curve", and panels side by side for those of "facet"."""
    if not table:
        return Plot(column_figure(1), table)
    numeric = all(_is_number(row[across]) for row in table)
    steps: list[Any] = (
        sorted({row[across] for row in table})
        if numeric
        else list(dict.fromkeys(value_text(row[across]) for row in table))
    )
    place = [row[across] if numeric else steps.index(value_text(row[across])) for row in table]
    styles = _styles(list(dict.fromkeys(row["curve"] for row in table)))
    facets = list(dict.fromkeys(row.get("facet", "") for row in table))
    heights = [0.7 if panel.column.endswith("share") else 1.5 for panel in panels]
    figure, open_ = column_figure(sum(heights) + 0.8 + 0.13 * len(styles) + 0.2 * bool(title)), False
    grid = figure.subplots(len(panels), len(facets), squeeze=False, sharex=True, sharey="row", height_ratios=heights)
    for line, panel in zip(grid, panels, strict=True):
        line[0].set(yscale="log" if panel.log else "linear", ylim=_limits(panel, table), ylabel=panel.label)
        for axes, facet in zip(line, facets, strict=True):
            for number, (name, style) in enumerate(styles.items()):
                rows = sorted(
                    (i for i, row in enumerate(table) if (row["curve"], row.get("facet", "")) == (name, facet)),
                    key=place.__getitem__,
                )
                shift = DODGE * (number - (len(styles) - 1) / 2) * min(1, 4 / len(styles))
                open_ |= _curve(
                    axes, panel, np.array([place[i] for i in rows], float), [table[i] for i in rows], style, shift
                )
            axes.grid()
        if panel.log:
            plain_log_ticks(line[0].yaxis, *line[0].get_ylim())
    _scale_x(grid[0, 0], steps, 8 // len(facets) + 1)
    for top, bottom, facet in zip(grid[0], grid[-1], facets, strict=True):
        top.set_title(facet, pad=6)
        bottom.set_xlabel(label)
    figure.suptitle(textwrap.fill(title, LEGEND_CHARACTERS), fontsize=8)
    figure.align_ylabels()

    handles = [
        Line2D([], [], label=textwrap.fill(name, LEGEND_CHARACTERS), **style) for name, style in styles.items() if name
    ]
    beside = {name: LINES[2 + i % 2] for panel in panels for i, (_, name) in enumerate(panel.beside)}
    handles += [Line2D([], [], label=name, color="0.3", linewidth=0.7, linestyle=line) for name, line in beside.items()]
    handles += [Line2D([], [], label="open upward", color="0.3", marker=10, linestyle="")] * open_
    if handles:
        widest = max(len(str(handle.get_label())) for handle in handles) + 6
        figure.legend(
            handles=handles, loc="outside lower center", ncols=max(1, min(3, (LEGEND_CHARACTERS + 6) // widest))
        )
    return Plot(figure, table)
