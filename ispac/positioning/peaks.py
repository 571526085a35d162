"""Maxima of the likelihood: on a grid in two dimensions, and by Gauss-Newton from there."""

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ispac.batch import Batch, chunks
from ispac.positioning.echo import Echo, Likelihood
from ispac.positioning.search import Region, grid_over

SCORING_STEPS = 12  # for each target
LENGTHS = (0, 1, 0.4, 0.1, 0.02)  # of a Gauss-Newton step, which are all tried
GRID_POINTS = (3, 2)  # a lobe, in sinθ and in 1/r. An angle makes up for most of an error in the range.
GRID_VALUES = 2**21  # in memory at a time
RESEEDINGS = 2  # rounds in which each of several targets is searched for again, beside the others


@dataclass(frozen=True)
class Peak(Batch):
    angle: Tensor  # (trials, n)
    distance: Tensor
    explained: Tensor  # (trials,) the share of the echo's energy

    def higher(self, other: "Peak") -> "Peak":
        return self.where(~(other.explained > self.explained), other)


class Surface(Protocol):
    """A function of positions whose peaks are the estimates. ``Likelihood`` describes the members."""

    @property
    def echo(self) -> Echo: ...

    @property
    def energy(self) -> Tensor: ...

    def explained(self, angle: Tensor, distance: Tensor, beside: tuple[Tensor, Tensor] | None = None) -> Tensor: ...

    def explained_together(self, angle: Tensor, distance: Tensor) -> Tensor: ...

    def normal_equations(self, angle: Tensor, distance: Tensor) -> tuple[Tensor, Tensor]: ...


def on_grid(
    likelihood: Surface, region: Region, beside: tuple[Tensor, Tensor] | None = None, finer: int = 1
) -> tuple[Tensor, Tensor, Tensor]:
    """Angles and ranges (S,) of a coarse grid, and the share (trials, S) that each explains."""
    lobes, like = region.lobes(likelihood.echo.scenario), likelihood.energy
    sines = grid_over(region.sines, math.ceil(finer * GRID_POINTS[0] * lobes[0]) + 2, like)
    nearness = grid_over(region.nearness, math.ceil(finer * GRID_POINTS[1] * lobes[1]) + 2, like)
    angles, distances = (grid.flatten() for grid in torch.meshgrid(sines.asin(), 1 / nearness, indexing="ij"))
    parts = chunks(len(angles), max(1, GRID_VALUES // (len(like) * max(likelihood.echo.mixing.shape[1:]))))
    return (
        angles,
        distances,
        torch.cat([likelihood.explained(angles[None, p], distances[None, p], beside) for p in parts], 1),
    )


def ascend(likelihood: Surface, region: Region, angle: Tensor, distance: Tensor) -> Peak:
    """The local maximum from positions (trials, n). No step lowers the likelihood."""
    lengths, trial = angle.new_tensor(LENGTHS)[:, None], torch.arange(len(angle), device=angle.device)
    for _ in range(SCORING_STEPS * angle.shape[1]):
        step = torch.linalg.solve_ex(*likelihood.normal_equations(angle, distance)).result.nan_to_num(0, 0, 0)[:, None]
        angles = (angle[:, None] + lengths * step[..., ::2]).clamp(*region.angles)
        distances = 1 / (1 / distance[:, None] - lengths * step[..., 1::2] / distance[:, None] ** 2).clamp(
            *region.nearness
        )
        value, best = likelihood.explained_together(angles, distances).max(1)
        angle, distance = angles[trial, best], distances[trial, best]
        if not (best.bool() & (step[:, 0, 1::2].abs() > 1e-8 * distance).any(-1)).any():
            break
    return Peak(angle, distance, value)


def add_target(likelihood: Likelihood, region: Region, beside: tuple[Tensor, Tensor] | None = None) -> Peak:
    """The best position on the grid joins those ``beside`` it, and all climb together."""
    angles, distances, values = on_grid(likelihood, region, beside)
    best = values.argmax(1, keepdim=True)
    if beside is None:
        return ascend(likelihood, region, angles[best], distances[best])
    return ascend(
        likelihood, region, torch.cat([beside[0], angles[best]], 1), torch.cat([beside[1], distances[best]], 1)
    )


def search(likelihood: Likelihood, region: Region, targets: int) -> Peak:
    """Alternating projection, which copes with coherent echoes: targets are added one by one, and then reseeded."""
    peak = add_target(likelihood, region)
    for _ in range(targets - 1):
        peak = add_target(likelihood, region, (peak.angle, peak.distance))
    for _ in range(RESEEDINGS * (targets > 1)):
        before = peak.explained
        for _ in range(targets):
            rolled = Peak(peak.angle.roll(-1, 1), peak.distance.roll(-1, 1), peak.explained)
            peak = rolled.higher(add_target(likelihood, region, (peak.angle[:, 1:], peak.distance[:, 1:])))
        if (peak.explained - before < 1e-6 * (1 - before)).all():
            break
    return peak
