"""Quadrature over the rectangle in (θ, r) in which a target is known to be."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ispac.physics.system import Draws

# Nodes in angle and in range: a fixed number, and more for each lobe that the region spans. An optimiser exploits
# the gaps between its nodes, so designs are scored on a far denser rule than they are made on.
Density = tuple[tuple[float, float], tuple[float, float]]
DESIGN: Density = ((6, 3.5), (3, 3.5))
SCORE: Density = ((12, 10), (7, 10))
WATCH: Density = ((24, 20), (14, 20))  # on which the peaks of an uplink's echo are looked for
PEAKS, ZOOMS = 4, 4  # how many of them are followed between the nodes, and in how many steps
Rule = Callable[[int], tuple[np.ndarray, np.ndarray]]  # nodes on [−1, 1] and their weights


@cache
def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.legendre.leggauss(count)


@cache
def lobatto(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss rule that includes both ends, where the worst cases tend to be."""
    from scipy.special import eval_legendre, roots_jacobi

    nodes = np.concatenate([[-1], roots_jacobi(count - 2, 1, 1)[0] if count > 2 else [], [1]])
    return nodes, 2 / (count * (count - 1) * eval_legendre(count - 1, nodes) ** 2)


@dataclass(frozen=True)
class Nodes:
    """Positions (G, S), where G is 1 if all draws have the same region, and else B."""

    angle: Tensor
    distance: Tensor
    weight: Tensor  # (S,), summing to 1
    counts: tuple[int, ...]  # in angle and in range, whose product is S

    @classmethod
    def of(cls, draws: Draws, density: Density, rule: Rule) -> "Nodes":
        centres, spreads = torch.stack([draws.angle, draws.distance], -1), draws.spread
        if (centres == centres[:1]).all() and (spreads == spreads[:1]).all():
            centres, spreads = centres[:1], spreads[:1]
        pairs = zip(centres.tolist(), spreads.tolist(), strict=True)
        lobes = np.max([draws.scenario.lobes(*centre, *spread) for centre, spread in pairs], 0)
        axes = []
        for (least, each), count, spread in zip(density, lobes, spreads.unbind(-1), strict=True):
            nodes, weights = rule(math.floor(least + each * count)) if spread.any() else gauss(1)
            axes.append(centres.new_tensor(np.stack([nodes, weights / 2])))
        offsets, products = (torch.cartesian_prod(*parts) for parts in zip(*axes, strict=True))
        places = centres[:, None] + spreads[:, None] * offsets
        return cls(places[..., 0], places[..., 1], products.prod(-1), tuple(axis.shape[1] for axis in axes))

    def of_draws(self, rows: slice) -> "Nodes":
        return self if len(self.angle) == 1 else replace(self, angle=self.angle[rows], distance=self.distance[rows])

    def highest(self, value: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """The maxima (B, K) over the whole region of K smooth functions, which map positions to values (B, S, K).

        An optimiser levels the peaks at its own nodes, so the highest ones lie between any fixed nodes.
        """
        coarse = value(self.angle, self.distance)
        grid = coarse.detach().mT.unflatten(-1, self.counts)
        peaks = grid.where(grid >= torch.nn.functional.max_pool2d(grid, 3, 1, 1), -math.inf).flatten(2)
        chosen = peaks.topk(min(PEAKS, peaks.shape[-1])).indices  # (B, K, PEAKS)
        places = torch.stack([self.angle, self.distance], -1).expand(len(grid), -1, -1)
        low, high = places.amin(1)[:, None, None, None], places.amax(1)[:, None, None, None]
        best = places.gather(1, chosen.flatten(1)[..., None].expand(-1, -1, 2)).view(*chosen.shape, 1, 2)
        ways = (places.new_tensor([-1, 0, 1] if count > 1 else [0]) for count in self.counts)
        steps = torch.cartesian_prod(*ways) * (high - low) / places.new_tensor(self.counts)
        for _ in range(ZOOMS):
            steps = steps / 2
            near = (best + steps).clamp(low, high)
            own = value(*near.flatten(1, 3).unbind(-1)).unflatten(1, near.shape[1:4]).diagonal(0, 1, 4).movedim(-1, 1)
            best = near.take_along_dim(own.argmax(-1)[..., None, None], 3)
        return torch.maximum(coarse.amax(1), own.amax((2, 3)))
