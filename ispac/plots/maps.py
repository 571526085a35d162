"""The root CRB of the range, wherever in the plane the target is, for several designs side by side."""

import math
from collections.abc import Mapping

import numpy as np
import torch
from matplotlib.colors import LogNorm
from matplotlib.patches import Rectangle
from torch import Tensor

from ispac.physics import quadrature
from ispac.physics.fisher import TargetRows, bound_at
from ispac.physics.system import Design, Draws
from ispac.plots.style import Plot, column_figure, plain_log_ticks, rows_of, styled

MARGIN = 1.7  # of the map, over the region
POINTS = (161, 25)
SPAN = 30  # of the colours, from the least root CRB in the region


def _axes_of(draws: Draws) -> tuple[Tensor, Tensor]:
    angle, distance, (across, along) = float(draws.angle), float(draws.distance), draws.spread[0, :2].tolist()
    across = max(MARGIN * across, 2 * draws.scenario.wavelength / draws.scenario.main_array.size)
    along, edge = max(MARGIN * along, distance / 4), math.radians(89.5)
    spans = (
        (max(angle - across, -edge), min(angle + across, edge)),
        (max(distance - along, (distance - float(draws.spread[0, 1])) / 2), distance + along),
    )
    angles, ranges = (
        torch.linspace(*span, count, dtype=torch.float64) for span, count in zip(spans, POINTS, strict=True)
    )
    return angles, ranges


@styled()
def crb_map(draws: Draws, designs: Mapping[str, Design]) -> Plot:
    """``draws`` is one draw with a region, and each of the ``designs`` is named by its panel's title.

    The map is at the region's middle elevation.
    """
    draws, maps, rows = draws.to("cpu"), {name: list[Tensor]() for name in designs}, []
    angles, ranges = _axes_of(draws)
    for distance in ranges:
        ring = draws.states.repeat(len(angles), 1, 1)
        ring[:, 0, 0], ring[:, 0, 1] = angles, distance
        target = TargetRows.at(draws.scenario, ring[None], quadrature.block(draws, quadrature.SCORE))
        for name, design in designs.items():
            grams = target.grams(draws.scenario, design := design.to("cpu"))
            maps[name].append(bound_at(draws.scenario, design, target, grams)[0][0, :, 1, 1].sqrt())
    roots = {name: torch.stack(rings).numpy() for name, rings in maps.items()}
    x, y, (across, along) = angles.rad2deg().numpy(), ranges.numpy(), draws.spread[0, :2].tolist()
    inside = np.abs(y - float(draws.distance)) <= max(along, y[1] - y[0])
    least = min(1e6, *(float(np.nanmin(values[inside])) for values in roots.values()))
    figure, norm = column_figure(2.5), LogNorm(least, SPAN * least)
    panels = figure.subplots(1, len(designs), sharey=True, squeeze=False)[0]
    for axes, (name, values) in zip(panels, roots.items(), strict=True):
        mesh = axes.pcolormesh(
            x, y, values.clip(max=2 * SPAN * least), norm=norm, cmap="viridis_r", shading="gouraud", rasterized=True
        )
        corner = math.degrees(float(draws.angle) - across), float(draws.distance) - along
        for colour, line in (("black", "-"), ("white", "--")):
            axes.add_patch(
                Rectangle(corner, 2 * math.degrees(across), 2 * along, fill=False, color=colour, linestyle=line)
            )
        axes.set(title=name, xlabel="target's angle (°)")
        rows += rows_of(design=name, angle_deg=x, range_m=y[:, None], rcrb_range_m=values)
    panels[0].set_ylabel("target's range (m)")
    bar = figure.colorbar(
        mesh,
        ax=panels,
        location="bottom",
        aspect=30,
        extend="both",
        label="root CRB of the range (m); the box is the region",
    )
    plain_log_ticks(bar.ax.xaxis, least, SPAN * least)
    return Plot(figure, rows)
