"""Quadrature over the box in which a target is known to be, and over the block through which it moves."""

import math
from collections.abc import Callable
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


@dataclass(frozen=True)
class Nodes:
    """Without a region there is one node."""

    states: Tensor  # (G, S, n, U), where G is 1 if all draws have the same targets, and else B
    weight: Tensor  # (S,), summing to 1
    counts: tuple[int, ...]  # in each coordinate of the position; their product is S

    @classmethod
    def of(cls, draws: Draws, density: Density, rule: Rule) -> "Nodes":
        centres, spreads = draws.states, draws.spread
        if not centres.requires_grad and (centres == centres[:1]).all() and (spreads == spreads[:1]).all():
            centres, spreads = centres[:1], spreads[:1]
        if not spreads.any():
            return cls(centres[:, None], spreads.new_ones(1), (1,) * spreads.shape[1])
        pairs = zip(centres[:, 0].tolist(), spreads.tolist(), strict=True)
        axes, lobes = [], np.max([draws.scenario.lobes_around(*pair) for pair in pairs], 0)
        for (least, each), count, spread in zip(density, lobes, spreads.unbind(-1), strict=False):
            nodes, weights = rule(math.floor(least + each * count)) if spread.any() else gauss(1)
            axes.append(centres.new_tensor(np.stack([nodes, weights / 2])))
        offsets, products = (torch.cartesian_prod(*parts) for parts in zip(*axes, strict=True))
        offsets = torch.nn.functional.pad(spreads[:, None] * offsets, (0, centres.shape[-1] - len(axes)))
        return cls(centres[:, None] + offsets[:, :, None], products.prod(-1), tuple(axis.shape[1] for axis in axes))

    def of_draws(self, rows: slice) -> "Nodes":
        return self if len(self.states) == 1 else replace(self, states=self.states[rows])

    def highest(self, value: Callable[[Tensor], Tensor]) -> Tensor:
        """The maxima (B, K) over the whole region of K smooth functions, which map states to values (B, S, K).

        An optimiser levels the peaks at its own nodes, so the highest ones lie between any fixed nodes.
        """
        coarse = value(self.states)
        if len(self.weight) == 1:
            return coarse[:, 0]
        grid = coarse.detach().mT.unflatten(-1, (*self.counts, 1)[:3])
        nearby = torch.nn.functional.max_pool3d(torch.nn.functional.pad(grid, (1, 1) * 3, value=-math.inf), 3, 1)
        peaks = grid.where(grid >= nearby, -math.inf).flatten(2)
        chosen = peaks.topk(min(PEAKS, peaks.shape[-1])).indices  # (B, K, PEAKS)
        states = self.states[:, :, 0].expand(len(grid), -1, -1)
        low, high = states.amin(1)[:, None, None, None], states.amax(1)[:, None, None, None]
        best = states.take_along_dim(chosen.flatten(1)[..., None], 1).view(*chosen.shape, 1, -1)
        counts = (*self.counts, *[1] * (states.shape[-1] - len(self.counts)))
        ways = (states.new_tensor([-1, 0, 1] if count > 1 else [0]) for count in counts)
        steps = torch.cartesian_prod(*ways) * (high - low) / states.new_tensor(counts)
        for _ in range(ZOOMS):
            steps = steps / 2
            near = (best + steps).clamp(low, high)
            own = value(near.flatten(1, 3)[:, :, None]).unflatten(1, near.shape[1:4]).diagonal(0, 1, 4).movedim(-1, 1)
            best = near.take_along_dim(own.argmax(-1)[..., None, None], 3)
        return torch.maximum(coarse.amax(1), own.amax((2, 3)))
