"""Where a design's beams focus: in angle and range, and for other systems also in elevation and across the band."""

import math
from dataclasses import replace

import torch
from matplotlib.cm import ScalarMappable
from matplotlib.figure import SubFigure
from matplotlib.lines import Line2D
from torch import Tensor

from ispac.errors import warn
from ispac.physics.score import sinr
from ispac.physics.system import Design, Draws, banded
from ispac.plots.patterns import FLOOR_DB, TARGET, USER, Canvas, Pattern, in_space, patterns, target_places
from ispac.plots.style import COLOURS, Plot, column_figure, plain_log_ticks, rows_of, styled

MOST_USERS = 32  # that get a panel of their own
MOST_FREQUENCIES = 48
PANELS_A_ROW = 3
RINGS, LEVELS = 48, 91  # ranges and elevations in a picture


def _ranges(draws: Draws) -> Tensor:
    """From well inside the ranges in which the array can focus, to beyond everybody."""
    scenario, size = draws.scenario, draws.scenario.main_array.size
    marked = draws.states[0, :, 1].tolist()
    marked += list(scenario.user_range_m) if draws.places is None else draws.places[0, :, 1].tolist()
    near = min(min(marked) / 3, max(2 * size, size**2 / scenario.wavelength / 40))
    return torch.logspace(math.log10(near), math.log10(3 * max(marked)), RINGS, dtype=torch.float64)


def _elevations() -> Tensor:
    return torch.linspace(-math.pi / 2, math.pi / 2, LEVELS, dtype=torch.float64)


def _best_matches(canvas: Canvas, beams: Tensor, ranges: Tensor, middle: int) -> Tensor:
    """The places (K, 3) at which each of the ``beams`` is strongest: first the elevation, and then the rest."""
    angles, levels = canvas.whole().flatten(), torch.zeros(beams.shape[1], dtype=torch.float64)
    if canvas.scenario.main_array.extent[2]:
        gains = canvas.gains(beams.__rmatmul__, middle, angles, ranges[RINGS * 2 // 3], _elevations()[:, None])
        levels = _elevations()[gains.amax(1).argmax(0)]
    places = levels[:, None].repeat(1, 3)
    for level in levels.unique():
        own = levels == level
        peaks = canvas.gains(beams[:, own].__rmatmul__, middle, angles, ranges[:, None], level).flatten(0, 1).argmax(0)
        places[own, 0], places[own, 1] = angles[peaks % len(angles)], ranges[peaks // len(angles)]
    return places


def _summed(pattern: Pattern) -> Pattern:
    return lambda responses: pattern(responses).norm(dim=-1, keepdim=True) + 0j


def _title(draws: Draws) -> str:
    return "All power sent" if draws.scenario.link == "downlink" else "All that the analog combiner passes"


def _in_range(figure: SubFigure, canvas: Canvas, draws: Draws, design: Design, users: Tensor) -> None:
    """The plane at the first target's elevation, and close-ups of every target and user at their own."""
    middle, ranges, targets, angles = (
        draws.scenario.subcarriers // 2,
        _ranges(draws),
        target_places(draws),
        canvas.whole(),
    )
    beams, whole = patterns(draws.scenario, design, middle)
    shown = [
        (f"At target {n}" if len(targets) > 1 else "At the target", whole, place, float(draws.spread[0, 0]))
        for n, place in enumerate(targets, 1)
    ]
    shown += [
        (f"User {k + 1} alone", beams[:, k, None].__rmatmul__, place, 0.0) for k, place in enumerate(users[:MOST_USERS])
    ]
    lines, width = math.ceil(len(shown) / PANELS_A_ROW), min(PANELS_A_ROW, len(shown))
    grid = figure.add_gridspec(1 + lines, width, height_ratios=[1.2] + [1] * lines)
    panels, level = [figure.add_subplot(grid[0, :])], float(targets[0, 2])
    gain = canvas.gains(_summed(whole), middle, angles.flatten(), ranges[:, None], level).view(RINGS, *angles.shape)
    title = _title(draws) + f", at {math.degrees(level):.3g}° elevation" * bool(level)
    canvas.draw(panels[0], title, angles.mean(1), gain.amax(-1), range_m=ranges)
    panels[0].set(xlim=(-90, 90), xticks=range(-90, 91, 30), ylabel="range (m)")
    for number, (title, pattern, place, spread) in enumerate(shown):
        panels.append(axes := figure.add_subplot(grid[1 + number // width, number % width]))
        near = canvas.around(float(place[0]), spread)
        canvas.draw(
            axes, title, near, canvas.gains(pattern, middle, near, ranges[:, None], place[2]).sum(-1), range_m=ranges
        )
        axes.locator_params(axis="x", nbins=3)
        axes.tick_params(labelleft=not number % width)
        axes.set(
            ylabel="" if number % width else "range (m)", xlabel="angle (°)" if number + width >= len(shown) else ""
        )
    for own, axes in enumerate(panels, -1 - len(targets)):
        axes.set_yscale("log")
        plain_log_ticks(axes.yaxis, float(ranges[0]), float(ranges[-1]))
        for marks, look in ((users if own < 0 else users[own, None], USER), (targets, TARGET)):
            axes.plot(marks[:, 0].rad2deg().numpy(), marks[:, 1].numpy(), **look)


def _in_space(figure: SubFigure, canvas: Canvas, draws: Draws, design: Design, users: Tensor) -> None:
    """All directions at the first target's range, a close-up of it, and the main array from its widest side."""
    scenario, middle, targets = draws.scenario, draws.scenario.subcarriers // 2, target_places(draws)
    grid, whole = figure.add_gridspec(2, 2, width_ratios=(1, 1.4)), _summed(patterns(scenario, design, middle)[1])
    (angle, distance, level), (across, _, up), angles = (
        targets[0].tolist(),
        in_space(draws.spread)[0].tolist(),
        canvas.whole(),
    )
    views = {
        f"{_title(draws)}, at {distance:.3g} m": (grid[0, :], angles, _elevations()),
        "At the target": (
            grid[1, 0],
            canvas.around(angle, across)[:, None],
            canvas.around(level, up, scenario.main_array.extent[2]),
        ),
    }
    for title, (where, columns, levels) in views.items():
        gain = canvas.gains(whole, middle, columns.flatten(), distance, levels[:, None]).view(-1, *columns.shape)
        canvas.draw(
            axes := figure.add_subplot(where), title, columns.mean(1), gain.amax(-1), elevation_deg=levels.rad2deg()
        )
        axes.set(xlabel="angle (°)", ylabel="elevation (°)")
        for marks, look in ((users, USER), (targets, TARGET)):
            axes.plot(*marks[:, ::2].rad2deg().T.numpy(), **look)
    points, axes = scenario.main_array.positions, figure.add_subplot(grid[1, 1])
    upward = 0 if scenario.main_array.extent[0] > scenario.main_array.extent[2] else 2
    chains = torch.arange(len(points)) * scenario.rf_chains // len(points) * (scenario.connection == "sub")
    axes.scatter(points[:, 1], points[:, upward], 2, [COLOURS[chain % 2] for chain in chains.tolist()], linewidths=0)
    axes.set(title="The array" + ", by RF chain" * bool(chains.any()), xlabel="y (m)", ylabel=f"{'xyz'[upward]} (m)")
    axes.set_aspect("equal", "datalim")
    canvas.rows += rows_of(panel="The array", **dict(zip(("x_m", "y_m", "z_m"), points.T, strict=True)))


def _in_band(figure: SubFigure, canvas: Canvas, draws: Draws, design: Design, users: Tensor) -> None:
    """The design, beside one that uses the middle subcarrier's digital part on all, and so squints."""
    scenario, count, grid = draws.scenario, draws.scenario.subcarriers, figure.add_gridspec(2, 2)
    squinting = Design(
        design.analog, *(part[:, [count // 2] * count] for part in (design.digital, design.probe_covariance))
    )
    designs, frequencies = (
        {"as designed": design, "one digital part": squinting},
        torch.tensor(scenario.frequencies / 1e9),
    )
    axes = figure.add_subplot(grid[0, :])
    for (name, each), line in zip(designs.items(), ("-", ":"), strict=True):
        levels = 10 * sinr(replace(draws, spread=0 * draws.spread), each)[0].T.clamp(min=1e-9).log10().numpy()
        for user, level in enumerate(levels if draws.channels.any() else []):
            axes.plot(frequencies, level, line, color=COLOURS[user % len(COLOURS)], label=None if user else name)
            canvas.rows += rows_of(
                panel=f"SINR, {name}", user=user + 1, frequency_ghz=frequencies.numpy(), sinr_db=level
            )
    axes.set(title="Each user's SINR", xlabel="frequency (GHz)", ylabel="SINR (dB)")
    axes.locator_params(axis="x", nbins=4)  # a narrow band's labels are long
    if axes.lines:
        axes.legend(loc="lower center", ncols=2)
        axes.margins(y=0.3)
    # The uplink's digital part shapes only the users' combiners.
    shown, of_user = range(0, count, math.ceil(count / MOST_FREQUENCIES)), scenario.link == "uplink" and len(users)
    (angle, distance, level), mark = (
        (users if of_user else target_places(draws))[0].tolist(),
        USER if of_user else TARGET,
    )
    near = canvas.around(angle, abs(math.tan(angle)) * float(frequencies[-1] / frequencies[0] - 1) / 2 % 1)
    for column, (name, each) in enumerate(designs.items()):
        both = (patterns(scenario, each, subcarrier) for subcarrier in shown)
        chosen = (beams[:, :1].__rmatmul__ if of_user else whole for beams, whole in both)
        gain = torch.cat(
            [canvas.gains(p, m, near[None], distance, level).sum(-1) for p, m in zip(chosen, shown, strict=True)]
        )
        title = f"{'User 1' if of_user else 'At the target'},\n{name}"
        canvas.draw(
            axes := figure.add_subplot(grid[1, column]), title, near, gain, frequency_ghz=frequencies[list(shown)]
        )
        axes.set(xlabel="angle (°)", ylabel="" if column else "frequency (GHz)")
        axes.tick_params(labelleft=not column)
        axes.plot(math.degrees(angle), scenario.carrier_ghz, **mark)


@styled()
def beam_plot(draws: Draws, design: Design) -> Plot:
    """The first draw's array gains, without path loss. In a band, all but the last rows are the middle subcarrier's.

    Users are marked at their places if those are known, and else where their channel matches best.
    """
    draws, design = draws[:1].merge(Tensor.detach).to("cpu"), design[:1].merge(Tensor.detach).to("cpu")
    scenario, canvas, middle = draws.scenario, Canvas(draws.scenario), draws.scenario.subcarriers // 2
    if draws.places is None:  # a design may also come without channels
        matched = (
            banded(draws.channels)[0, middle].mH if draws.channels.any() else patterns(scenario, design, middle)[0]
        )
        users = _best_matches(canvas, matched, _ranges(draws), middle)
    else:
        users = in_space(draws.places[0])
    if scenario.users > MOST_USERS:
        warn(f"the beam picture has close-ups of the first {MOST_USERS} of the {scenario.users} users")
    parts = {_in_range: 1.5 + 1.25 * math.ceil((scenario.targets + min(scenario.users, MOST_USERS)) / PANELS_A_ROW)}
    parts |= {_in_space: 3.2} if scenario.dimensions == 3 or any(scenario.main_array.extent[::2]) else {}
    parts |= {_in_band: 3.2} if scenario.subcarriers > 1 else {}
    figure = column_figure(0.8 + sum(parts.values()))
    *spaces, below = figure.subfigures(len(parts) + 1, squeeze=False, height_ratios=[*parts.values(), 0.55])[:, 0]
    for part, space in zip(parts, spaces, strict=True):
        part(space, canvas, draws, design, users)
    assert canvas.mesh is not None
    bar, label = below.add_axes((0.15, 0.75, 0.8, 0.16)), "array gain below each panel's peak (dB)"
    below.colorbar(
        ScalarMappable(canvas.mesh.norm, canvas.mesh.cmap),
        bar,
        orientation="horizontal",
        ticks=range(FLOOR_DB, 1, 5),
        label=label,
    )
    label = "users" if draws.places is not None else "users' strongest paths, or grating lobes"
    handles = [Line2D([], [], label="target", **TARGET), Line2D([], [], label=label, **USER)]
    figure.legend(handles=handles[: 1 + bool(scenario.users)], loc="outside upper center", ncols=2)
    return Plot(figure, canvas.rows)
