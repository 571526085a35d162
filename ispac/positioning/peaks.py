"""Maxima of a function of states: on a grid of places, and by Gauss-Newton from there."""

import math
from dataclasses import dataclass
from typing import Protocol, Self

import torch
from torch import Tensor

from ispac.batch import Batch, diagonal, indices
from ispac.positioning.echo import Echo
from ispac.positioning.search import Region, grid_over

SCORING_STEPS = 16  # for each unknown, at most. Where the target is nearly dark, an ascent follows a long ridge.
LENGTHS = (0.4, 0.1, 0.02)  # of a Gauss-Newton step, which are tried where the whole one does not help
SETTLED = 1e-10  # the promised gain over the unexplained share, at which an ascent ends
GRID_POINTS = (3, 2, 2)  # a lobe, in sinθ, 1/r and sinφ. An angle makes up for most of an error in the range.
RING_LOBES = 3  # in range, that one grid of directions serves when the elevation is unknown
GRID_VALUES = 2**21  # in memory at a time


@dataclass(frozen=True)
class Peak(Batch):
    states: Tensor  # (trials, n, U)
    explained: Tensor  # (trials,) the share of the echo's energy

    def higher(self, other: "Peak") -> "Peak":
        return self.where(~(other.explained > self.explained), other)


class Surface(Protocol):
    """A function of states whose peaks are the estimates. ``Likelihood`` describes the members."""

    @property
    def echo(self) -> Echo: ...

    @property
    def energy(self) -> Tensor: ...

    def __getitem__(self, trials: Tensor) -> Self: ...

    def explained(self, states: Tensor, beside: Tensor | None = None) -> Tensor: ...

    def explained_together(self, states: Tensor) -> Tensor: ...

    def normal_equations(self, states: Tensor) -> tuple[Tensor, Tensor]: ...


def explained_in_parts(surface: Surface, states: Tensor, beside: Tensor | None = None) -> Tensor:
    echo = surface.echo
    width = len(echo) * max(echo.mixing.shape[2:]) * echo.scenario.subcarriers * len(echo.moments)
    return torch.cat([surface.explained(part, beside) for part in states.split(max(1, GRID_VALUES // width), 1)], 1)


def on_grid(surface: Surface, region: Region, beside: Tensor | None = None, finer: int = 1) -> tuple[Tensor, Tensor]:
    """The places (S, 2 or 3) of a coarse grid, and the share (trials, S) that each explains.

    With an elevation it has only a few rings of directions, and an ascent then finds the range between them.
    """
    lobes, like = region.lobes(surface.echo.scenario), surface.energy
    counts = [math.ceil(finer * points * count) + 2 for points, count in zip(GRID_POINTS, lobes, strict=False)]
    axes = [grid_over(region.sines, counts[0], like).asin(), 1 / grid_over(region.nearness, counts[1], like)]
    if region.elevations:
        rings = grid_over(region.nearness, 2 * math.ceil(finer * lobes[1] / RING_LOBES) + 1, like)[1::2]
        low, high = map(math.sin, region.elevations)
        axes[1:] = 1 / rings, grid_over((low, high), counts[2], like).asin()
    places = torch.cartesian_prod(*axes)
    return places, explained_in_parts(surface, places[None], beside)


def _stepped(region: Region, states: Tensor, step: Tensor, lengths: Tensor) -> Tensor:
    """(trials, lengths, n, U). The range moves in 1/r, in which the response changes evenly."""
    moved, distance = states[:, None] + lengths[:, None, None] * step[:, None], states[:, None, :, 1]
    moved[..., 1] = 1 / ((2 * distance - moved[..., 1]) / distance**2).clamp(*region.nearness)
    return region.clamp(moved)


def ascend(surface: Surface, region: Region, states: Tensor) -> Peak:
    """The local maximum from ``states`` (trials, n, U). No step lowers the surface."""
    peak = Peak(states.clone(), surface.explained_together(states[:, None])[:, 0])
    rows = torch.arange(len(states), device=states.device)
    for _ in range(SCORING_STEPS * states[0].numel()):
        here, (matrix, side) = peak[rows], surface.normal_equations(peak.states[rows])
        # What the surface does not tell, or what presses against the edge of the search, stays as it is.
        free = (diagonal(matrix) > 0) & (
            region.clamp(here.states + side.sign().view_as(here.states) * 1e-9) != here.states
        ).flatten(1)
        matrix = matrix.where(free[..., None] & free[:, None], torch.diag_embed((~free).to(matrix.dtype)))
        step = torch.linalg.solve_ex(matrix, side * free).result.nan_to_num(0, 0, 0)
        going = (step * side).sum(-1).abs() > SETTLED * (1 - here.explained) * surface.energy
        moved = _stepped(region, here.states, step := step.view_as(here.states), states.new_ones(1))
        tried = Peak(moved[:, 0], surface.explained_together(moved)[:, 0])
        if len(short := indices(going & ~(tried.explained > here.explained))):
            moved = _stepped(region, here.states[short], step[short], states.new_tensor(LENGTHS))
            value, best = surface[short].explained_together(moved).max(1)
            tried = tried.put(short, Peak(moved[torch.arange(len(short), device=short.device), best], value))
        peak, kept = peak.put(rows, here.higher(tried)), indices(going & (tried.explained > here.explained))
        if not len(kept):
            break
        rows, surface = (rows, surface) if len(kept) == len(rows) else (rows[kept], surface[kept])
    return peak
