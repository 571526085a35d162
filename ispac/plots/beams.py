"""Where a design's beams focus, in angle and in range."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.lines import Line2D
from torch import Tensor

from ispac.batch import abs2
from ispac.errors import warn
from ispac.optimize.analog import combine
from ispac.physics.arrays import analog_phases, main_response, phasor
from ispac.physics.signals import covariance_factor
from ispac.physics.system import Design, Draws
from ispac.plots.style import Plot, column_figure, plain_log_ticks, rows_of, styled
from ispac.scenario import Scenario, Wavefront

MOST_USERS = 32  # that get a panel of their own
MOST_PROBES = 64  # beams of a probe that are drawn; the optimisers' probes have a far lower rank
PANELS_A_ROW = 3
RINGS, COLUMNS, CLOSE_COLUMNS = 48, 360, 72  # of a picture
SAMPLES_A_LOBE, MOST_SAMPLES = 3, 4  # behind the columns of the whole plane, each of which shows its largest
CLOSE_LOBES = 4  # to each side, in a close-up
FLOOR_DB = -20
_TARGET: dict[str, Any] = {
    "marker": "*",
    "markersize": 7,
    "color": "white",
    "markeredgecolor": "black",
    "markeredgewidth": 0.5,
    "linestyle": "",
}
_USER: dict[str, Any] = {
    "marker": "o",
    "markersize": 3.5,
    "color": "#56B4E9",
    "markeredgecolor": "black",
    "markeredgewidth": 0.5,
    "linestyle": "",
}

Pattern = Callable[[Tensor], Tensor]  # from responses (S, N_a) to amplitudes (S, ·) whose powers add up


def _patterns(draws: Draws, design: Design) -> tuple[Tensor, Pattern]:
    """Each user's beam as a column that aᵀ multiplies, and the whole design's pattern."""
    analog, digital, probe = design.analog[0], design.digital[0], design.probe_covariance[0]
    if draws.scenario.link == "uplink" and draws.scenario.connection == "sub":
        weights = phasor(-analog_phases(design.analog, draws.scenario))
        return (analog @ digital).conj(), lambda rows: combine(rows[None], weights, len(digital))[0]
    if draws.scenario.link == "uplink":
        return (analog @ digital).conj(), torch.linalg.qr(analog).Q.conj().__rmatmul__
    # A sketch of the probe's range avoids a large eigenproblem.
    width = min(len(probe), draws.scenario.users + MOST_PROBES)
    basis = torch.linalg.qr(
        probe @ torch.randn(len(probe), width, dtype=probe.dtype, generator=torch.Generator().manual_seed(0))
    ).Q
    beams = analog @ torch.cat([digital, basis @ covariance_factor((basis.mH @ probe @ basis)[None])[0]], 1)
    return analog @ digital, beams.__rmatmul__


@dataclass(frozen=True)
class _Plane:
    scenario: Scenario
    ranges: Tensor

    def gains(self, pattern: Pattern, angles: Tensor, wavefront: Wavefront) -> Tensor:
        """(ranges, angles, beams)."""
        rings = (main_response(self.scenario, angles, r.expand_as(angles), wavefront) for r in self.ranges)
        return torch.stack([abs2(pattern(responses)) for responses in rings])

    def whole(self) -> Tensor:
        """Angles (COLUMNS, samples) from −90° to 90°."""
        lobes = math.pi * self.scenario.aperture_m / self.scenario.wavelength
        samples = min(MOST_SAMPLES, math.ceil(SAMPLES_A_LOBE * lobes / COLUMNS))
        return torch.linspace(-math.pi / 2, math.pi / 2, COLUMNS * samples, dtype=torch.float64).view(COLUMNS, -1)

    def around(self, angle: float, spread: float = 0.0) -> Tensor:
        reach = CLOSE_LOBES * self.scenario.wavelength / self.scenario.aperture_m
        low, high = (math.asin(min(1, max(-1, math.sin(angle + side * spread) + side * reach))) for side in (-1, 1))
        return torch.linspace(low, high, CLOSE_COLUMNS * (1 + bool(spread)), dtype=torch.float64)

    def draw(self, axes: Axes, title: str, angles: Tensor, gain: Tensor, rows: list[dict[str, Any]]) -> QuadMesh:
        x, y = angles.rad2deg().numpy(), self.ranges.numpy()
        level = 10 * (gain / gain.max().clamp(min=1e-300)).clamp(min=1e-9).log10().numpy()
        rows += rows_of(panel=title, angle_deg=x.round(4), range_m=y[:, None].round(4), gain_db=level.round(2))
        axes.set(title=title, yscale="log", xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
        plain_log_ticks(axes.yaxis, y[0], y[-1])
        return axes.pcolormesh(
            x, y, level.clip(min=FLOOR_DB), vmin=FLOOR_DB, vmax=0, cmap="magma", shading="gouraud", rasterized=True
        )


def _plane(draws: Draws) -> _Plane:
    """From well inside the ranges in which the array can focus, to beyond everybody."""
    scenario = draws.scenario
    marked = draws.targets[1][0].tolist() + (
        list(scenario.user_range_m) if draws.places is None else draws.places[0, :, 1].tolist()
    )
    near = min(min(marked) / 3, max(2 * scenario.aperture_m, scenario.aperture_m**2 / scenario.wavelength / 40))
    return _Plane(scenario, torch.logspace(math.log10(near), math.log10(3 * max(marked)), RINGS, dtype=torch.float64))


@styled()
def beam_plot(draws: Draws, design: Design) -> Plot:
    """The first draw's array gains, without path loss: the whole plane, and close-ups of every target and user.

    Users are marked at their places if those are known, and else where their channel matches best.
    """
    draws, design = draws[:1].merge(Tensor.detach).to("cpu"), design[:1].merge(Tensor.detach).to("cpu")
    scenario, plane, (users, whole) = draws.scenario, _plane(draws), _patterns(draws, design)
    kind, angles, rows = scenario.target_wavefront, plane.whole(), list[dict[str, Any]]()
    targets = torch.stack(draws.targets, -1)[0]
    if draws.places is None:
        matched = draws.channels[0].mH if draws.channels.any() else users  # a design may come without channels
        peaks = plane.gains(matched.__rmatmul__, angles.flatten(), kind).flatten(0, 1).argmax(0)
        places = torch.stack([angles.flatten()[peaks % angles.numel()], plane.ranges[peaks // angles.numel()]], -1)
    else:
        places = draws.places[0]
    if scenario.users > MOST_USERS:
        warn(f"the beam picture has close-ups of the first {MOST_USERS} of the {scenario.users} users")
    shown = [
        (f"At target {n}" if len(targets) > 1 else "At the target", whole, angle, float(draws.spread[0, 0]))
        for n, angle in enumerate(targets[:, 0].tolist(), 1)
    ]
    shown += [
        (f"User {k + 1} alone", users[:, k, None].__rmatmul__, angle, 0.0)
        for k, angle in enumerate(places[:MOST_USERS, 0].tolist())
    ]

    lines, width = math.ceil(len(shown) / PANELS_A_ROW), min(PANELS_A_ROW, len(shown))
    figure = column_figure(2.3 + 1.25 * lines)
    grid = figure.add_gridspec(1 + lines, width, height_ratios=[1.2] + [1] * lines)
    panels = [figure.add_subplot(grid[0, :])]
    gain = plane.gains(lambda responses: whole(responses).norm(dim=-1, keepdim=True) + 0j, angles.flatten(), kind)
    title = "All power sent" if scenario.link == "downlink" else "All that the analog combiner passes"
    mesh = plane.draw(panels[0], title, angles.mean(1), gain.view(RINGS, *angles.shape).amax(-1), rows)
    panels[0].set(xlim=(-90, 90), xticks=range(-90, 91, 30), ylabel="range (m)")
    for place, (title, pattern, angle, spread) in enumerate(shown):
        panels.append(axes := figure.add_subplot(grid[1 + place // width, place % width]))
        plane.draw(axes, title, near := plane.around(angle, spread), plane.gains(pattern, near, kind).sum(-1), rows)
        axes.locator_params(axis="x", nbins=3)
        axes.tick_params(labelleft=not place % width)
        axes.set(ylabel="" if place % width else "range (m)", xlabel="angle (°)" if place + width >= len(shown) else "")
    for own, axes in enumerate(panels, -1 - len(targets)):
        for marks, look in ((places if own < 0 else places[own, None], _USER), (targets, _TARGET)):
            axes.plot(marks[:, 0].rad2deg().numpy(), marks[:, 1].numpy(), **look)
    figure.colorbar(
        mesh,
        ax=panels,
        location="bottom",
        aspect=35,
        ticks=range(FLOOR_DB, 1, 5),
        pad=0.01,
        label="array gain below each panel's peak (dB)",
    )
    label = "users" if draws.places is not None else "users' strongest paths, or grating lobes"
    handles = [Line2D([], [], label="target", **_TARGET), Line2D([], [], label=label, **_USER)]
    figure.legend(handles=handles[: 1 + bool(scenario.users)], loc="outside upper center", ncols=2)
    return Plot(figure, rows)
