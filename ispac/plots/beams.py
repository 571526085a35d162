"""Where a design's beams focus in the plane."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from torch import Tensor

from ispac.batch import abs2
from ispac.optimize.problem import combine
from ispac.physics.arrays import analog_phases, main_response, phasor
from ispac.physics.channels import USER_RANGE_M
from ispac.physics.signals import covariance_factor
from ispac.physics.system import Design, Draws

MOST_USERS = 6  # that get a panel of their own
MOST_PROBES = 64
_COLOURS: dict[str, Any] = {"vmin": -30, "vmax": 0, "cmap": "magma", "rasterized": True}
_TARGET: dict[str, Any] = {"marker": "*", "markersize": 13, "color": "red", "markeredgecolor": "white", "linestyle": ""}
_USER: dict[str, Any] = {"marker": "o", "color": "none", "markeredgecolor": "cyan", "linestyle": ""}


Pattern = Callable[[Tensor], Tensor]  # from responses (S, N_a) to amplitudes (S, ·) whose powers add up


def _beams(draws: Draws, design: Design) -> tuple[Tensor, Pattern]:
    """Each user's beam as a column that aᵀ multiplies, and the whole design's pattern."""
    analog, digital, probe = design.analog[0], design.digital[0], design.probe_covariance[0]
    if draws.scenario.link == "uplink":
        weights = phasor(-analog_phases(design.analog))
        return (analog @ digital).conj(), lambda rows: combine(rows[None], weights, len(digital))[0]
    # A sketch of the probe's range avoids a large eigenproblem. The optimisers' probes have a low rank.
    width = min(len(probe), draws.scenario.users + MOST_PROBES)
    sketch = torch.randn(len(probe), width, dtype=probe.dtype, generator=torch.Generator().manual_seed(0))
    basis = torch.linalg.qr(probe @ sketch).Q
    beams = analog @ torch.cat([digital, basis @ covariance_factor((basis.mH @ probe @ basis)[None])[0]], 1)
    return analog @ digital, lambda rows: rows @ beams


def _gains(draws: Draws, angles: Tensor, ranges: Tensor, whole: Pattern, beams: Tensor) -> Tensor:
    """Array gains (ranges, angles, ·) of the ``whole`` pattern, and then of each of the ``beams``."""
    scenario, rings = draws.scenario, []
    for distance in ranges:
        response = main_response(scenario, angles, distance.expand_as(angles), scenario.target_wavefront)
        rings.append(torch.cat([abs2(whole(response)).sum(-1, keepdim=True), abs2(response @ beams)], -1))
    return torch.stack(rings)


def _decibels(gain: Tensor) -> np.ndarray:
    return 10 * (gain / gain.max().clamp(min=1e-300)).clamp(min=1e-9).log10().numpy()


def _plane(axes: Axes, angles: Tensor, ranges: Tensor, gain: Tensor) -> QuadMesh:
    """The array lies along y at the origin, and x is its broadside."""
    corners = (ranges[:, None] * phasor(angles)).numpy()
    axes.set(aspect="equal", facecolor="0.85", xlabel="x (m)", ylabel="y (m)")
    return axes.pcolormesh(corners.real, corners.imag, _decibels(gain), shading="gouraud", **_COLOURS)


def _mark(axes: Axes, draws: Draws, places: Tensor, own: int) -> None:
    """The user whose panel it is has a larger mark."""
    for user, place in enumerate((places[:, 1] * phasor(places[:, 0])).tolist(), 1):
        axes.plot(place.real, place.imag, markersize=11 if user == own else 6, **_USER)
        axes.annotate(str(user), (place.real, place.imag), (-4, 7), textcoords="offset points", color="cyan")
    target = complex(draws.distance * phasor(draws.angle))
    axes.plot(target.real, target.imag, **_TARGET)


def _close_up(axes: Axes, draws: Draws, whole: Pattern) -> None:
    scenario = draws.scenario
    reach = min(0.3, 4 * scenario.wavelength / (scenario.aperture_m * math.cos(draws.angle)))
    angles = draws.angle + torch.linspace(-reach, reach, 161, dtype=torch.float64)
    ranges = draws.distance * torch.linspace(0.25, 2, 57, dtype=torch.float64)
    gain = _gains(draws, angles, ranges, whole, draws.channels[0, :0].mT)[..., 0]
    axes.pcolormesh(angles.rad2deg().numpy(), ranges.numpy(), _decibels(gain), **_COLOURS)
    axes.plot(math.degrees(draws.angle), float(draws.distance), **_TARGET)
    axes.set(title="The same, close up", xlabel="angle (°)", ylabel="range (m)")


def beam_figure(draws: Draws, design: Design) -> Figure:
    """The first draw's array gains, without path loss.

    Users are marked at their places if those are known, and else where their channel matches best.
    """
    draws, design = draws[:1].to("cpu"), design[:1].merge(Tensor.detach).to("cpu")
    scenario, places = draws.scenario, None if draws.places is None else draws.places[0]
    far = 1.15 * max([float(draws.distance), *([USER_RANGE_M[1]] if places is None else places[:, 1].tolist())])
    angles = torch.linspace(-math.pi / 2, math.pi / 2, 541, dtype=torch.float64)
    ranges = torch.linspace(far / 32, far, 32, dtype=torch.float64)
    (users, whole), shown, label = _beams(draws, design), min(scenario.users, MOST_USERS), "user"
    gains = _gains(draws, angles, ranges, whole, torch.cat([users[:, :shown], draws.channels[0].mH], 1))
    if places is None:
        peaks = gains[..., 1 + shown :].flatten(0, 1).argmax(0)
        places = torch.stack([angles[peaks % len(angles)], ranges[peaks // len(angles)]], -1)
        label = "user's strongest path, or a grating lobe of it"

    figure = Figure((2.45 * (shown + 2) + 1, 4.7), layout="constrained")
    panels = figure.subplots(1, shown + 2)
    first, kind = ("All power sent", "beam") if scenario.link == "downlink" else ("Analog combiner", "combiner")
    for user, axes in enumerate([panels[0], *panels[2:]]):
        mesh = _plane(axes, angles, ranges, gains[..., user])
        _mark(axes, draws, places, user)
        axes.set_title(f"User {user}'s {kind}" if user else first)
    _close_up(panels[1], draws, whole)
    figure.colorbar(mesh, ax=panels, shrink=0.8, pad=0.01, label="array gain below the panel's peak (dB)")
    marks = [Line2D([], [], label="target", **_TARGET), Line2D([], [], label=label, **_USER)]
    figure.legend(handles=marks[: 1 + bool(scenario.users)], loc="outside lower center", ncols=2, facecolor="0.6")
    return figure
