"""A user's numbers, from Python, NumPy or torch, as tensors in double precision."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ispac.errors import InputError


def as_complex(values: Any, name: str) -> Tensor:
    """NumPy or torch numbers in complex128. A tensor keeps its device and its gradient."""
    try:
        tensor = values if isinstance(values, Tensor) else torch.from_numpy(np.array(values, dtype=complex))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers") from None
    return tensor.to(torch.complex128)


def as_real(values: Any, name: str) -> Tensor:
    tensor = as_complex(values, name)
    if tensor.imag.any():
        raise InputError(f"{name} must be real, with angles in radians")
    return tensor.real
