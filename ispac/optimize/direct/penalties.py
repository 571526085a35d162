"""Constraints as terms of the value, and the bound that their prices prove."""

import math

import torch
from torch import Tensor

from ispac.optimize.direct.descent import Point
from ispac.optimize.problem import Problem

TIGHT = 10  # a slope of this many barrier weights marks a constraint that holds the design back
PROOF = 1e-6  # a dual value is about 1 at the optimum, and a negative one smaller than this may be rounding


def barrier(shortfall: Tensor, settings: Tensor) -> tuple[Tensor, Tensor]:
    """A log barrier that turns into a line past the constraint ``shortfall`` ≤ 0, and its slope.

    ``settings`` (B, 2) are the barrier's weight and the line's slope, the penalty.
    """
    smoothing, penalty = settings.view(-1, *[1] * (shortfall.ndim - 1), 2).unbind(-1)
    turn = torch.asinh(shortfall * penalty / (2 * smoothing))
    return smoothing * (turn.exp() - torch.log1p(turn.cosh())), penalty * turn.sigmoid()


def blur(slopes: Tensor, settings: Tensor) -> Tensor:
    """About what barriers with these ``slopes`` (B, ·) cost: their weight, for each that holds the design back."""
    return torch.minimum(slopes / TIGHT, settings[:, :1]).sum(-1)


def certified_bound(problem: Problem, point: Point, value: Tensor, dual: Tensor) -> Tensor:
    """The bound (B,) from a tangent at the scaled objective ``value``, of which no design gets more than ``dual``.

    A negative ``dual`` proves that there is no design, which gives NaN. A singular Fisher matrix proves nothing: 0.
    """
    bound = torch.where(dual > 0, problem.unit * value / dual, torch.where(dual < -PROOF, math.nan, 0.0))
    return torch.where(point.value.isfinite() & value.isfinite(), bound, 0.0)
