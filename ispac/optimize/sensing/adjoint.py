"""The CRB as one step of autograd's graph, with its derivative in closed form.

Autograd finds the same gradient through ``Sensing.crb``, but by a hundred small steps, which double the time of an
evaluation. The closed form exists anyway, since the network reads it.
"""

from typing import Any

import torch
from torch import Tensor

from ispac.optimize.sensing.base import Sensing


class _ScaledCrb(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, sensing: Sensing, *grams: Tensor) -> tuple[Tensor, Tensor]:
        context.crb, context.pull_back = sensing.crb_with_adjoint(*grams)
        return context.crb.value.clone(), context.crb.darkness()

    @staticmethod
    def backward(context: Any, by_value: Tensor, by_darkness: Tensor) -> tuple[Tensor | None, ...]:
        return None, *context.pull_back(context.crb.slope(-by_value * context.crb.value, -by_darkness))


def scaled_crb(sensing: Sensing, *grams: Tensor) -> tuple[Tensor, Tensor]:
    """The ``value`` and the ``darkness`` of ``sensing.crb(*grams)``."""
    value, darkness = _ScaledCrb.apply(sensing, *grams)
    return value, darkness
