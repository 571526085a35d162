"""A lower bound on a convex objective, from its tangent at any design."""

import math

import torch
from torch import Tensor

PROOF = 1e-6  # a dual value is about 1 at the optimum, and a negative one smaller than this may be rounding


def certified_bound(objective: Tensor, dual: Tensor) -> Tensor:
    """The bound (B,) from a tangent at a design's ``objective``, of which no design gets more than ``dual``.

    A negative ``dual`` proves that there is no design, which gives NaN. A singular Fisher matrix proves nothing: 0.
    """
    bound = torch.where(dual > 0, objective / dual, torch.where(dual < -PROOF, math.nan, 0.0))
    return torch.where(objective.isfinite(), bound, 0.0)
