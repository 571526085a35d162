"""CRB against wall time, for each start."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ispac.plots.style import COLOURS, LINES, Plot, column_figure, plain_log_ticks, rows_of, styled

FLOOR = 0.01  # percent; a start that ties with or beats the reference is drawn here
_LABELS = ("median excess\nCRB (%)", "90th percentile\nof it (%)", "share of draws\nwithin 1%")


@styled()
def race_plot(sets: Mapping[str, tuple[np.ndarray, Mapping[str, np.ndarray]]], wholes: Mapping[str, str]) -> Plot:
    """For each set: moments in seconds, and each start's best CRB over the reference (draws, moments).

    ``wholes`` give one design each, which is a mark in the colour of the start that they name.
    """
    figure, rows = column_figure(4.8), []
    grid = figure.subplots(3, len(sets), squeeze=False, sharex="col", sharey="row")
    for column, (title, (moments, starts)) in zip(grid.T, sets.items(), strict=True):
        lines = [name for name in reversed(list(starts)) if name not in wholes]
        for name in [*lines, *(name for name in reversed(list(starts)) if name in wholes)]:
            ratios, place = starts[name], lines.index(wholes.get(name, name))
            median, tail = 100 * (np.quantile(ratios, (0.5, 0.9), axis=0, method="inverted_cdf") - 1)
            within, shown = (ratios <= 1.01).mean(0), slice(None)
            look: dict[str, Any] = {"color": COLOURS[place % len(COLOURS)], "linestyle": LINES[place % len(LINES)]}
            if name in wholes:
                done = np.isfinite(ratios).sum(0).argmax()
                shown, look = (
                    slice(done, done + 1),
                    look | {"linestyle": "", "marker": "*o"[place % 2], "markersize": 6},
                )
            for axes, values in zip(column, (median.clip(min=FLOOR), tail.clip(min=FLOOR), within), strict=True):
                width = 1.4 if place < len(LINES) else 0.6
                axes.step(1e3 * moments[shown], values[shown], where="post", label=name, linewidth=width, **look)
            rows += rows_of(
                set=title,
                start=name,
                seconds=moments,
                median_excess_percent=median,
                p90_excess_percent=tail,
                within_1pct_share=within,
            )
        column[0].set_title(title)
        column[-1].set(xscale="log", xlabel="wall time a draw (ms)", ylim=(-0.05, 1.05))
        plain_log_ticks(column[-1].xaxis, *column[-1].get_xlim())
        for axes in column:
            axes.grid()
    for axes, label in zip(grid[:, 0], _LABELS, strict=True):
        axes.set_ylabel(label)
        if label != _LABELS[-1]:
            axes.set_yscale("log")
            axes.set_ylim(0.7 * FLOOR, max(10, min(1e4, axes.get_ylim()[1])))
            plain_log_ticks(axes.yaxis, *axes.get_ylim())
    figure.legend(
        grid[0, 0].lines, [str(line.get_label()) for line in grid[0, 0].lines], loc="outside lower center", ncols=3
    )
    return Plot(figure, rows)
