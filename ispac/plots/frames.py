"""The region that each frame is designed for, as it shrinks or follows the target, and the error after each frame."""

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


def _errors(axes: Axes, table: Sequence[Mapping[str, Any]], bound: str) -> None:
    frames = [row["frame"] for row in table]
    rmse, low, high = (np.array([row[f"rmse_range_m{end}"] for row in table]) for end in ("", "_low", "_high"))
    axes.plot(frames, [row["rcrb_range_m"] for row in table], "k--", label=bound)
    axes.errorbar(
        frames, rmse, [rmse - low, high - rmse], fmt="o", color=COLOURS[0], capsize=2, label="RMSE, 95% interval"
    )
    axes.set(xlabel="frames so far", ylabel="range error (m)", yscale="log")
    axes.locator_params(axis="x", integer=True)
    plain_log_ticks(axes.yaxis, *axes.get_ylim())
    axes.grid()
    axes.legend()


def _in_degrees(*states: Tensor) -> list[np.ndarray]:
    return [each[..., :2].numpy(force=True) * [180 / math.pi, 1] for each in states]


def _rows(
    table: Sequence[Mapping[str, Any]], corners: np.ndarray, found: np.ndarray, path: np.ndarray
) -> list[dict[str, Any]]:
    names = [
        f"first_trial_{kind}_{axis}" for kind in ("low", "high", "found", "true") for axis in ("angle_deg", "range_m")
    ]
    values = np.column_stack([corners.reshape(-1, 4), found, path]).tolist()
    return [{**row, **dict(zip(names, own, strict=True))} for row, own in zip(table, values, strict=True)]


@styled()
def track_plot(boxes: Tensor, estimates: Tensor, truth: Tensor, table: Sequence[Mapping[str, Any]]) -> Plot:
    """As ``frames_plot``, for a target that moves."""
    (corners, found, path), figure = _in_degrees(boxes, estimates, truth), column_figure(5.2)
    whole, close, errors = figure.subplots(3, height_ratios=(1.2, 1.2, 1))
    for axes, first in ((whole, 0), (close, 1)):
        for frame, (low, high) in enumerate(corners[first:]):
            axes.add_patch(
                Rectangle(low, *(high - low), fill=False, color=COLOURS[1], label=None if frame else "regions")
            )
        axes.plot(*path[first:].T, "+-", color=COLOURS[2], linewidth=0.6, markersize=5, label="true path")
        axes.plot(*found[first:].T, "x", color=COLOURS[0], markersize=4, label="track")
        axes.set(
            title="From the second frame on" if first else "The first trial", xlabel="angle (°)", ylabel="range (m)"
        )
    _errors(errors, table, "the filter's own deviation")
    figure.legend(*whole.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return Plot(figure, _rows(table, corners, found, path))


@styled()
def frames_plot(boxes: Tensor, estimates: Tensor, truth: Tensor, table: Sequence[Mapping[str, Any]]) -> Plot:
    """One trial's ``boxes`` (frames, 2, ·), ``estimates`` and ``truth`` (frames, U), above all trials' errors."""
    corners, found, path = _in_degrees(boxes, estimates, truth)
    figure = column_figure(4.1)
    panels = figure.subplot_mosaic("ab;cc", height_ratios=(1.25, 1))
    _boxes(panels["a"], corners, 0, path[0])
    _boxes(panels["b"], corners, 1, path[0])
    shown = "First trial's regions" if len(corners) <= MOST_BOXES else f"Its first {MOST_BOXES} regions"
    panels["a"].set(title=shown, ylabel="range (m)")
    panels["b"].plot(*found[-1], "x", color=COLOURS[5], markersize=5, label="last estimate")
    panels["b"].set_title("Close up")
    _errors(panels["c"], table, "root CRB")
    handles = {
        label: handle for name in "ab" for handle, label in zip(*panels[name].get_legend_handles_labels(), strict=True)
    }
    figure.legend(handles.values(), handles.keys(), loc="outside upper center", ncols=3)
    return Plot(figure, _rows(table, corners, found, path))
