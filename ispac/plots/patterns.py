"""A design's array gains, and how a picture of them is drawn."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from torch import Tensor

from ispac.batch import abs2
from ispac.physics.arrays import phasor, steering, wavenumbers
from ispac.physics.front_ends import analog_phases
from ispac.physics.front_ends.subarrays import combine
from ispac.physics.signals import covariance_factor
from ispac.physics.system import Design, Draws, banded
from ispac.plots.style import rows_of
from ispac.scenario import Scenario

MOST_PROBES = 64  # beams of a probe that are drawn; the optimisers' probes have a far lower rank
COLUMNS, CLOSE_COLUMNS = 360, 72  # of a picture
SAMPLES_A_LOBE, MOST_SAMPLES = 3, 4  # behind the columns of the whole plane, each of which shows its largest
CLOSE_LOBES = 4  # to each side, in a close-up
FLOOR_DB = -20
_MARK: dict[str, Any] = {"markeredgecolor": "black", "markeredgewidth": 0.5, "linestyle": ""}
TARGET: dict[str, Any] = _MARK | {"marker": "*", "markersize": 7, "color": "white"}
USER: dict[str, Any] = _MARK | {"marker": "o", "color": "#56B4E9"}

Pattern = Callable[[Tensor], Tensor]  # from responses (S, N_a) to amplitudes (S, ·) whose powers add up


def patterns(scenario: Scenario, design: Design, subcarrier: int) -> tuple[Tensor, Pattern]:
    """Of the first draw: each user's beam as a column that aᵀ multiplies, and the whole design's pattern."""
    analog, (digital, probe) = (
        design.analog[0],
        (banded(part)[0, subcarrier] for part in (design.digital, design.probe_covariance)),
    )
    if scenario.link == "uplink" and scenario.connection == "sub":
        weights = phasor(-analog_phases(design.analog, scenario))
        return (analog @ digital).conj(), lambda rows: combine(rows[None], weights, len(digital))[0]
    if scenario.link == "uplink":
        return (analog @ digital).conj(), torch.linalg.qr(analog).Q.conj().__rmatmul__
    # A sketch of the probe's range avoids a large eigenproblem.
    width = min(len(probe), scenario.users + MOST_PROBES)
    basis = torch.linalg.qr(
        probe @ torch.randn(len(probe), width, dtype=probe.dtype, generator=torch.Generator().manual_seed(0))
    ).Q
    beams = analog @ torch.cat([digital, basis @ covariance_factor((basis.mH @ probe @ basis)[None])[0]], 1)
    return analog @ digital, beams.__rmatmul__


def in_space(places: Tensor) -> Tensor:
    return torch.nn.functional.pad(places, (0, 3 - places.shape[-1]))


def target_places(draws: Draws) -> Tensor:
    """(n, 3) of the first draw."""
    return in_space(draws.states[0, :, : draws.scenario.dimensions])


@dataclass
class Canvas:
    """Draws gains over a grid, and keeps their numbers."""

    scenario: Scenario
    rows: list[dict[str, Any]] = field(default_factory=list)
    mesh: QuadMesh | None = None

    def gains(self, pattern: Pattern, subcarrier: int, angle: Any, distance: Any, elevation: Any) -> Tensor:
        """(Y, X, beams) at coordinates that broadcast to (Y, X)."""
        places = torch.stack(
            torch.broadcast_tensors(*(torch.as_tensor(each).double() for each in (angle, distance, elevation))), -1
        )
        scenario, number = self.scenario, wavenumbers(self.scenario, places)[subcarrier]
        lines = (steering(scenario.main_array, line, scenario.target_wavefront, number) for line in places)
        return torch.stack([abs2(pattern(responses)) for responses in lines])

    def whole(self) -> Tensor:
        """Angles (COLUMNS, samples) from −90° to 90°."""
        lobes = math.pi * self.scenario.main_array.size / self.scenario.wavelength
        samples = min(MOST_SAMPLES, math.ceil(SAMPLES_A_LOBE * lobes / COLUMNS))
        return torch.linspace(-math.pi / 2, math.pi / 2, COLUMNS * samples, dtype=torch.float64).view(COLUMNS, -1)

    def around(self, angle: float, spread: float = 0.0, length: float | None = None) -> Tensor:
        reach = CLOSE_LOBES * self.scenario.wavelength / max(length or self.scenario.main_array.size, 1e-9)
        low, high = (math.asin(min(1, max(-1, math.sin(angle + side * spread) + side * reach))) for side in (-1, 1))
        return torch.linspace(low, high, CLOSE_COLUMNS * (1 + bool(spread)), dtype=torch.float64)

    def draw(self, axes: Axes, title: str, angles: Tensor, gain: Tensor, **upward: Tensor) -> None:
        """``upward`` is the y axis, by its column's name."""
        x, ((name, y),) = angles.rad2deg().numpy(), ((name, values.numpy()) for name, values in upward.items())
        level = 10 * (gain / gain.max().clamp(min=1e-300)).clamp(min=1e-9).log10().numpy()
        self.rows += rows_of(panel=title, angle_deg=x.round(4), **{name: y[:, None].round(4)}, gain_db=level.round(2))
        axes.set(title=title, xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
        self.mesh = axes.pcolormesh(
            x, y, level.clip(min=FLOOR_DB), vmin=FLOOR_DB, vmax=0, cmap="magma", shading="gouraud", rasterized=True
        )
