"""The spectra of the first trials, and the scatter of the estimates against the CRB."""

import math

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from ispac.batch import diagonal
from ispac.plots.style import COLOURS, LINES, MARKERS, Plot, column_figure, rows_of, styled
from ispac.positioning.estimators import Estimate

SPECTRA = 3  # trials whose spectra are drawn
MOST_POINTS = 5000
RADIUS = math.sqrt(-2 * math.log(0.05))  # in root CRBs; it holds 95% of an efficient estimator's errors


def _circle() -> Tensor:
    turn = torch.linspace(0, 2 * math.pi, 200, dtype=torch.float64)
    return RADIUS * torch.stack([turn.cos(), turn.sin()])


def _scatter(axes: Axes, found: Tensor, truth: tuple[Tensor, Tensor] | None) -> tuple[Tensor, str]:
    """Draws the estimates (trials, n, 2), and returns the points with what they are."""
    degrees = found.new_tensor([180 / math.pi, 1])
    # Positions that differ by far more than their errors show nothing on one scale.
    apart = truth is not None and bool((truth[0] != truth[0][:1, :1]).any()) and bool(truth[1].isfinite().all())
    points = (found - truth[0]) / diagonal(truth[1]).view_as(found).sqrt() if truth and apart else found * degrees
    for target, each in enumerate(points.unbind(1)):
        look = {"color": COLOURS[target % len(COLOURS)], "marker": MARKERS[target % len(MARKERS)], "markeredgewidth": 0}
        label = f"target {target + 1}" if points.shape[1] > 1 else "estimates"
        axes.plot(*each.T.numpy(), linestyle="", markersize=2, alpha=0.6, label=label, **look)  # type: ignore[arg-type]
    if apart:
        axes.set(xlabel="angle error over its root CRB", ylabel="range error over its root CRB")
        axes.plot(*(1.96 * np.array([[-1, 1, 1, -1, -1], [-1, -1, 1, 1, -1]])), "k--", label="95% on each axis")
        return points, "error over root CRB"
    axes.set(xlabel="angle (°)", ylabel="range (m)")
    if truth is not None:
        place, (factor, failed) = truth[0][0, 0], torch.linalg.cholesky_ex(truth[1].mean(0)[:2, :2])
        if not failed and factor.isfinite().all():
            axes.plot(*((place[:, None] + factor @ _circle()) * degrees[:, None]).numpy(), "k--", label="CRB, 95%")
        axes.plot(*(place * degrees).tolist(), "+", color=COLOURS[4], markersize=9, label="truth")
    return points, "estimate"


@styled()
def position_plot(found: Estimate, truth: tuple[Tensor, Tensor] | None) -> Plot:
    """``truth`` has the true positions (trials, n, 2) and the CRBs there, if they are known."""
    figure, rows = column_figure(5.4), []
    by_angle, by_range, scatter = figure.subplots(3, 1, height_ratios=(1, 1, 1.9))
    spectra = (
        (by_angle, found.angle_spectrum.grid.rad2deg(), found.angle_spectrum, "angle (°)"),
        (by_range, found.range_spectrum.grid, found.range_spectrum, "range (m)"),
    )
    for axes, grid, spectrum, label in spectra:
        heights = (-10 * (1 - spectrum.values[:SPECTRA]).clamp(min=1e-12).log10()).numpy(force=True)
        for trial, height in enumerate(heights):
            axes.plot(grid.numpy(force=True), height, LINES[trial], color=COLOURS[trial], label=f"trial {trial}")
        axes.set(xlabel=f"{label}{spectrum.remark}", ylabel="spectrum (dB)")
        rows += rows_of(
            panel=f"spectrum over {label}", series=np.arange(len(heights))[:, None], x=grid.numpy(force=True), y=heights
        )
    by_angle.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=SPECTRA, borderaxespad=0)
    known = None if truth is None else (truth[0][:MOST_POINTS].cpu(), truth[1][:MOST_POINTS].cpu())
    points, what = _scatter(scatter, found.places[:MOST_POINTS].cpu(), known)
    rows += rows_of(
        panel=what, series=np.arange(points.shape[1]) + 1, x=points[..., 0].numpy(), y=points[..., 1].numpy()
    )
    scatter.locator_params(axis="x", nbins=4)
    figure.legend(*scatter.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return Plot(figure, rows)
