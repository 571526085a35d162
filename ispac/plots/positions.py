"""The spectra of the first trials, and the scatter of the estimates against the CRB."""

import math

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from ispac.batch import diagonal
from ispac.physics.unknowns import Unknown, in_state
from ispac.plots.style import COLOURS, LINES, MARKERS, Plot, column_figure, rows_of, styled
from ispac.positioning.search import Estimate
from ispac.scenario import Scenario

SPECTRA = 3  # trials whose spectra are drawn
MOST_POINTS = 5000
RADIUS = math.sqrt(-2 * math.log(0.05))  # in root CRBs; it holds 95% of an efficient estimator's errors


def _circle() -> Tensor:
    turn = torch.linspace(0, 2 * math.pi, 200, dtype=torch.float64)
    return RADIUS * torch.stack([turn.cos(), turn.sin()])


def _scatter(
    axes: Axes, found: Tensor, truth: tuple[Tensor, Tensor] | None, names: list[Unknown], pair: list[int]
) -> tuple[Tensor, str]:
    """Draws a ``pair`` of the estimates' unknowns (trials, n, U), and returns the points with what they are."""
    (x, y), units = (names[axis] for axis in pair), found.new_tensor([names[axis].factor for axis in pair])
    # Positions that differ by far more than their errors show nothing on one scale.
    apart = truth is not None and bool((truth[0] != truth[0][:1, :1]).any()) and bool(truth[1].isfinite().all())
    points = (
        ((found - truth[0]) / diagonal(truth[1]).view_as(found).sqrt())[..., pair]
        if truth and apart
        else found[..., pair] * units
    )
    for target, each in enumerate(points.unbind(1)):
        look = {"color": COLOURS[target % len(COLOURS)], "marker": MARKERS[target % len(MARKERS)], "markeredgewidth": 0}
        label = f"target {target + 1}" if points.shape[1] > 1 else "estimates"
        axes.plot(*each.T.numpy(), linestyle="", markersize=2, alpha=0.6, label=label, **look)  # type: ignore[arg-type]
    axes.locator_params(axis="x", nbins=4)
    which = "" if pair == [0, 1] else f" of {x.name} and {y.name}"
    if apart:
        axes.set(xlabel=f"{x.name} error over its root CRB", ylabel=f"{y.name} error\nover its root CRB")
        axes.plot(*(1.96 * np.array([[-1, 1, 1, -1, -1], [-1, -1, 1, 1, -1]])), "k--", label="95% on each axis")
        return points, f"error over root CRB{which}"
    axes.set(xlabel=x.title, ylabel=y.title)
    if truth is not None:
        place, (factor, failed) = truth[0][0, 0, pair], torch.linalg.cholesky_ex(truth[1].mean(0)[pair][:, pair])
        if not failed and factor.isfinite().all():
            axes.plot(*((place[:, None] + factor @ _circle()) * units[:, None]).numpy(), "k--", label="CRB, 95%")
        axes.plot(*(place * units).tolist(), "+", color=COLOURS[4], markersize=9, label="truth")
    return points, f"estimate{which}"


@styled()
def position_plot(scenario: Scenario, found: Estimate, truth: tuple[Tensor, Tensor] | None) -> Plot:
    """``truth`` has the true states (trials, n, U) and the CRBs there, if they are known."""
    spectra, names, rows = found.spectra(), in_state(scenario), []
    pairs = [[first, (first + 1) % len(names)] for first in range(0, len(names), 2)]
    heights = [1.0] * len(spectra) + [1.9] * len(pairs)
    figure = column_figure(0.3 + 1.3 * sum(heights))
    panels = figure.subplots(len(heights), 1, height_ratios=heights)
    for axes, spectrum in zip(panels, spectra, strict=False):
        unknown, levels = names[spectrum.axis], -10 * (1 - spectrum.values[:SPECTRA]).clamp(min=1e-12).log10()
        x, y = unknown.factor * spectrum.grid.numpy(force=True), levels.numpy(force=True)
        for trial, level in enumerate(y):
            axes.plot(x, level, LINES[trial], color=COLOURS[trial], label=f"trial {trial}")
        axes.set(xlabel=f"{unknown.title}{spectrum.remark}", ylabel="spectrum (dB)")
        rows += rows_of(panel=f"spectrum over {unknown.title}", series=np.arange(len(y))[:, None], x=x, y=y)
    panels[0].legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=SPECTRA, borderaxespad=0)
    known = None if truth is None else (truth[0][:MOST_POINTS].cpu(), truth[1][:MOST_POINTS].cpu())
    for axes, pair in zip(panels[len(spectra) :], pairs, strict=True):
        points, what = _scatter(axes, found.states[:MOST_POINTS].cpu(), known, names, pair)
        rows += rows_of(
            panel=what, series=np.arange(points.shape[1]) + 1, x=points[..., 0].numpy(), y=points[..., 1].numpy()
        )
    figure.legend(*panels[-1].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return Plot(figure, rows)
