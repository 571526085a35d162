"""Quadrature over the box in which a target is known to be, and over the block through which it moves."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ispac.physics.system import Draws

# Nodes in angle, range, elevation and time: a fixed number, and more for each lobe that is spanned. An optimiser
# exploits the gaps between its nodes, so designs are scored on a far denser rule than they are made on.
Density = tuple[tuple[float, float], ...]
DESIGN: Density = ((6, 3.5), (3, 3.5), (4, 3.5), (3, 2.5))
SCORE: Density = ((12, 10), (7, 10), (7, 8), (8, 2.5))
WATCH: Density = ((24, 20), (14, 20), (5, 8), (5, 16))  # on which the peaks of an uplink's echo are looked for
PEAKS, ZOOMS = 4, 4  # how many of them are followed between the nodes, and in how many steps
UPSAMPLING = 4  # of an interpolation on each axis, after which a peak is missed by under 0.1%
GRID_VALUES = 2**24  # in one interpolated grid
Rule = Callable[[int], tuple[np.ndarray, np.ndarray]]  # nodes on [−1, 1] and their weights


def finer(draws: Draws, density: Density, factor: float) -> Density:
    """With about ``factor`` times the nodes in all."""
    each = factor ** (1 / max(2, int(draws.spread.any(0).sum()) + draws.scenario.moves))
    return tuple((each * least, each * more) for least, more in density)


@cache
def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.legendre.leggauss(count)


@cache
def lobatto(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss rule that includes both ends, where the worst cases tend to be."""
    order = np.arange(1.0, count - 2)
    beside = np.sqrt(order * (order + 2) / ((2 * order + 1) * (2 * order + 3)))
    nodes = np.concatenate([[-1], np.linalg.eigvalsh(np.diag(beside, -1))[: count - 2], [1]])
    return nodes, 2 / (count * (count - 1) * np.polynomial.Legendre.basis(count - 1)(nodes) ** 2)


@cache
def _discrete_gauss(count: int, points: int) -> tuple[np.ndarray, np.ndarray]:
    """For the mean over ``points`` unit steps around zero, by Golub and Welsch. At as many nodes it is that mean."""
    order = np.arange(1.0, count)
    beside = np.sqrt(order**2 * (points**2 - order**2) / (16 * order**2 - 4))
    nodes, vectors = np.linalg.eigh(np.diag(beside, -1))
    return nodes, vectors[0] ** 2


def _time_count(draws: Draws, density: Density) -> int:
    """Lobes in time are turns of the phase between two antennas' echoes, or between two targets'."""
    scenario, states = draws.scenario, draws.states.detach()
    if not scenario.moves:
        return 1
    moved = states[..., scenario.dimensions :] * scenario.duration
    swept = (moved.norm(dim=-1) / (states[..., 1] - draws.spread[:, 1:2])).max()
    beats = 2 * (moved[..., 0].amax(1) - moved[..., 0].amin(1)).max() + swept * moved.abs().max() * (moved.shape[1] > 1)
    turns = (swept * (scenario.main_array.size + scenario.other_array.size) + beats) / scenario.wavelength
    return min(scenario.snapshots, math.floor(density[-1][0] + density[-1][1] * float(turns + 4 * swept)))


def block(draws: Draws, density: Density) -> tuple[Tensor, Tensor]:
    """Times in seconds, and their weights in the mean over the snapshots."""
    steps, weights = _discrete_gauss(_time_count(draws, density), draws.scenario.snapshots)
    return draws.spread.new_tensor(steps * draws.scenario.snapshot_us * 1e-6), draws.spread.new_tensor(weights)


def moments(draws: Draws, density: Density) -> Tensor:
    """Times that are spread evenly from the first snapshot to the last."""
    half = draws.scenario.duration / 2 * draws.scenario.moves
    return torch.linspace(-half, half, _time_count(draws, density), dtype=torch.float64, device=draws.spread.device)


@cache
def _legendre(count: int) -> np.ndarray:
    """The matrix from a polynomial's values at ``count`` Lobatto nodes to its Legendre coefficients."""
    return np.linalg.inv(np.polynomial.legendre.legvander(lobatto(count)[0], count - 1))


@cache
def _interpolation(count: int) -> np.ndarray:
    """The matrix from those values to the polynomial's at UPSAMPLING times as many places, the ends among them."""
    places = -np.cos(np.linspace(0, np.pi, UPSAMPLING * count))
    return np.polynomial.legendre.legvander(places, count - 1) @ _legendre(count)


@dataclass(frozen=True)
class Nodes:
    """A grid over each draw's region. Without a region there is one node."""

    states: Tensor  # (G, S, n, U), where G is 1 if all draws have the same targets, and else B
    weight: Tensor  # (S,), summing to 1
    counts: tuple[int, ...]  # in each coordinate of the position; their product is S

    @classmethod
    def of(cls, draws: Draws, density: Density, rule: Rule) -> "Nodes":
        """With as many nodes as the ``density`` gives for the lobes of the widest region."""
        is_spread = draws.spread.any(0).tolist()
        lobes = np.zeros(len(is_spread))
        if any(is_spread):
            regions = torch.cat([draws.states[:, 0].detach(), draws.spread], 1).unique(dim=0).tolist()
            size = len(is_spread)
            lobes = np.max([draws.scenario.lobes_around(each[:-size], each[-size:]) for each in regions], 0)
        counts = [
            math.floor(least + each * count) if spread else 1
            for (least, each), count, spread in zip(density, lobes, is_spread, strict=False)
        ]
        return cls.with_counts(draws, counts, rule)

    @classmethod
    def with_counts(cls, draws: Draws, counts: Sequence[int], rule: Rule) -> "Nodes":
        centres, spreads = draws.states, draws.spread
        if not centres.requires_grad and (centres == centres[:1]).all() and (spreads == spreads[:1]).all():
            centres, spreads = centres[:1], spreads[:1]
        if math.prod(counts) == 1:
            return cls(centres[:, None], spreads.new_ones(1), tuple(counts))
        rules = [rule(count) if count > 1 else gauss(1) for count in counts]
        offsets = torch.cartesian_prod(*(centres.new_tensor(nodes) for nodes, _ in rules))
        weights = torch.cartesian_prod(*(centres.new_tensor(weights / 2) for _, weights in rules))
        offsets = torch.nn.functional.pad(spreads[:, None] * offsets, (0, centres.shape[-1] - len(counts)))
        return cls(centres[:, None] + offsets[:, :, None], weights.prod(-1), tuple(counts))

    def of_draws(self, rows: slice | Tensor) -> "Nodes":
        return self if len(self.states) == 1 else replace(self, states=self.states[rows])

    def mean(self, values: Tensor) -> Tensor:
        """Over the region, of ``values`` (B, S, ...)."""
        return (values * self.weight.view(-1, *[1] * (values.ndim - 2))).sum(1)

    def _along(self, axis: int, matrix: np.ndarray, grid: Tensor) -> Tensor:
        """A linear map on one coordinate of a ``grid`` (B, K, *counts)."""
        return (grid.movedim(2 + axis, -1) @ grid.new_tensor(matrix).mT).movedim(-1, 2 + axis)

    def roughness(self, values: Tensor) -> Tensor:
        """(B, coordinates): how well Lobatto nodes resolve K positive functions with these ``values`` (B, S, K).

        It is the largest of the last two Legendre coefficients along each coordinate, over the function's mean.
        """
        grid = (values / self.mean(values)[:, None]).mT.unflatten(-1, self.counts)
        tails = [
            self._along(axis, _legendre(count)[-2:], grid).abs().flatten(1).amax(1)
            if count > 1
            else values.new_zeros(len(values))
            for axis, count in enumerate(self.counts)
        ]
        return torch.stack(tails, 1)

    def highest_interpolated(self, values: Tensor) -> Tensor:
        """The maxima (B, K) over the whole region of functions that Lobatto nodes resolve, from their ``values``."""
        at_nodes = values.amax(1)
        if len(self.weight) == 1:
            return at_nodes
        found = []
        for some in values.nan_to_num(0, 0).split(max(1, GRID_VALUES // (UPSAMPLING**3 * values[0].numel()))):
            grid = some.mT.unflatten(-1, self.counts)
            for axis in (axis for axis, count in enumerate(self.counts) if count > 1):
                grid = self._along(axis, _interpolation(self.counts[axis]), grid)
            found.append(grid.flatten(2).amax(2))
        return torch.maximum(at_nodes, torch.cat(found))

    def highest(
        self, value: Callable[[Tensor], Tensor], at_nodes: Tensor, peaks: int = PEAKS, zooms: int = ZOOMS
    ) -> Tensor:
        """The maxima (B, K) over the whole region of K smooth functions, which map states to values (B, S, K).

        An optimiser levels the peaks at its own nodes, so the highest ones lie between any fixed nodes. From each of
        the highest peaks ``at_nodes``, a search moves to the best of its neighbours, at half the distance each time.
        """
        if len(self.weight) == 1:
            return at_nodes[:, 0]
        grid = at_nodes.detach().mT.unflatten(-1, (*self.counts, 1)[:3])
        nearby = torch.nn.functional.max_pool3d(torch.nn.functional.pad(grid, (1, 1) * 3, value=-math.inf), 3, 1)
        heights = grid.where(grid >= nearby, -math.inf).flatten(2)
        chosen = heights.topk(min(peaks, heights.shape[-1])).indices  # (B, K, peaks)
        states = self.states[:, :, 0].expand(len(grid), -1, -1)
        low, high = states.amin(1)[:, None, None, None], states.amax(1)[:, None, None, None]
        best = states.take_along_dim(chosen.flatten(1)[..., None], 1).view(*chosen.shape, 1, -1)
        counts = (*self.counts, *[1] * (states.shape[-1] - len(self.counts)))
        ways = (states.new_tensor([-1, 0, 1] if count > 1 else [0]) for count in counts)
        steps = torch.cartesian_prod(*ways) * (high - low) / states.new_tensor(counts)
        for _ in range(zooms):
            steps = steps / 2
            near = (best + steps).clamp(low, high)
            own = value(near.flatten(1, 3)[:, :, None]).unflatten(1, near.shape[1:4]).diagonal(0, 1, 4).movedim(-1, 1)
            best = near.take_along_dim(own.argmax(-1)[..., None, None], 3)
        return torch.maximum(at_nodes.amax(1), own.amax((2, 3)))
