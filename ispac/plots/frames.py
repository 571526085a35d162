"""The region that each frame is designed for, as it shrinks, and the error after each frame."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from torch import Tensor

from ispac.plots.style import COLOURS, LINES, Plot, column_figure, plain_log_ticks, styled

MOST_BOXES = 6


def _boxes(axes: Axes, boxes: np.ndarray, first: int, truth: np.ndarray) -> None:
    for frame, (low, high) in list(enumerate(boxes))[first:MOST_BOXES]:
        look: dict[str, Any] = {"edgecolor": COLOURS[frame], "linestyle": LINES[frame % len(LINES)], "fill": False}
        axes.add_patch(Rectangle(low, *(high - low), label=f"frame {frame + 1}", linewidth=1.2, **look))
    axes.plot(*truth, "+", color=COLOURS[4], markersize=7, label="truth")
    axes.set(xlabel="angle (°)")
    axes.locator_params(axis="x", nbins=3)
    axes.margins(0.12)


@styled()
def frames_plot(boxes: Tensor, estimates: Tensor, truth: Tensor, table: Sequence[Mapping[str, Any]]) -> Plot:
    """One trial's ``boxes`` (frames, 2, 2) and ``estimates`` (frames, 2), above all trials' errors."""
    corners, found, place = (part.numpy(force=True) * [180 / math.pi, 1] for part in (boxes, estimates, truth))
    figure = column_figure(4.1)
    panels = figure.subplot_mosaic("ab;cc", height_ratios=(1.25, 1))
    _boxes(panels["a"], corners, 0, place)
    _boxes(panels["b"], corners, 1, place)
    shown = "First trial's regions" if len(corners) <= MOST_BOXES else f"Its first {MOST_BOXES} regions"
    panels["a"].set(title=shown, ylabel="range (m)")
    panels["b"].plot(*found[-1], "x", color=COLOURS[5], markersize=5, label="last estimate")
    panels["b"].set_title("Close up")
    frames, errors = [row["frame"] for row in table], panels["c"]
    rmse, bound = (np.array([row[f"{name}_range_m"] for row in table]) for name in ("rmse", "rcrb"))
    errors.plot(frames, bound, "k--", label="root CRB")
    errors.errorbar(
        frames,
        rmse,
        [rmse - [row["rmse_range_m_low"] for row in table], [row["rmse_range_m_high"] for row in table] - rmse],
        fmt="o",
        color=COLOURS[0],
        capsize=2,
        label="RMSE, 95% interval",
    )
    errors.set(xlabel="frames so far", ylabel="range error (m)", yscale="log")
    errors.locator_params(axis="x", integer=True)
    plain_log_ticks(errors.yaxis, *errors.get_ylim())
    errors.grid()
    errors.legend()
    handles = {
        label: handle for name in "ab" for handle, label in zip(*panels[name].get_legend_handles_labels(), strict=True)
    }
    figure.legend(handles.values(), handles.keys(), loc="outside upper center", ncols=3)
    names = ("low_angle_deg", "low_range_m", "high_angle_deg", "high_range_m")
    first = [
        {f"first_trial_{name}": value for name, value in zip(names, box.ravel().tolist(), strict=True)}
        for box in corners
    ]
    return Plot(figure, [{**row, **box} for row, box in zip(table, first, strict=True)])
