"""Constraints as terms of the value."""

import torch
from torch import Tensor

TIGHT = 10  # a slope of this many barrier weights marks a constraint that holds the design back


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
