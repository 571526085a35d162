"""Rounded corners for code that was written without a descent in mind.

An optimum of a minimum over users lies where several of them tie, and there the gradient jumps. A quasi-Newton descent
stalls at such a corner. So the code is handed ``Smooth`` tensors, on which torch's functions with corners become

    max(x) ≈ w·log Σ_i exp(x_i/w)

(Nesterov, 2005). The width w is a share of the values' own size, so that their unit does not matter, and a positive
value stays so. The descent lowers that share from round to round.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import torch
from torch import Tensor

OTHERS = 0.1  # of the mean size of a row's entries, which a corner at zero takes for its own
_SHARE: ContextVar[Tensor | None] = ContextVar("share", default=None)


@contextmanager
def smoothed_by(share: Tensor) -> Iterator[None]:
    """For a while, ``Smooth`` tensors with the first axis of this ``share`` (B,) have their corners rounded."""
    token = _SHARE.set(share)
    try:
        yield
    finally:
        _SHARE.reset(token)


def _width(size: Tensor, share: Tensor) -> Tensor:
    return share.view(-1, *[1] * (size.ndim - 1)) * size + 1e-150


def _reduced(
    sign: int, share: Tensor, values: Tensor, dim: int | Sequence[int] = (), keepdim: bool = False, **names: Any
) -> Tensor | None:
    """The largest along some axes, or with the ``sign`` −1 the least."""
    dim = names.get("axis", dim)
    axes = [axis % values.ndim for axis in ([dim] if isinstance(dim, int) else dim)]
    if not axes or 0 in axes:
        return None
    signed = sign * values
    largest = signed.amax(axes, keepdim=True)
    width = _width(largest.abs(), share)
    excess = (signed - largest).nan_to_num(neginf=-1e100)  # entries that are masked out may be infinite
    smooth = sign * (largest + width * (excess / width).logsumexp(axes, keepdim=True))
    return smooth if keepdim else smooth.squeeze(axes)


def _of_two(sign: int, share: Tensor, values: Tensor, other: Tensor | float) -> Tensor | None:
    """Entry by entry."""
    one, two = torch.broadcast_tensors(sign * values, sign * torch.as_tensor(other).to(values))
    if len(one) != len(share) or not (one.isfinite().all() and two.isfinite().all()):
        return None
    size = one.maximum(two).abs()
    if not two.any():
        size = size + OTHERS * one.abs().reshape(len(one), -1).mean(1).view(-1, *[1] * (one.ndim - 1))
    width = _width(size, share)
    return sign * width * (one / width).logaddexp(two / width)


def _extreme(sign: int, share: Tensor, values: Tensor, *rest: Any, **names: Any) -> Any:
    """``torch.max`` and ``torch.min``, which take an axis or a second tensor."""
    other = rest[0] if rest else names.get("other")
    if isinstance(other, Tensor):
        return _of_two(sign, share, values, other)
    smooth = _reduced(sign, share, values, *rest, **names)
    if smooth is None:
        return None
    exact = (torch.max if sign > 0 else torch.min)(values, *rest, **names)
    return type(exact)((smooth.as_subclass(Smooth), exact.indices))


def _clamped(share: Tensor, values: Tensor, min: Any = None, max: Any = None) -> Tensor | None:
    above = values if min is None else _of_two(1, share, values, min)
    return above if above is None or max is None else _of_two(-1, share, above, max)


def _absolute(share: Tensor, values: Tensor) -> Tensor | None:
    positive = _of_two(1, share, values, 0.0)
    return None if positive is None else 2 * positive - values


_ROUNDED: dict[str, Callable[..., Any]] = {
    "amax": partial(_reduced, 1),
    "amin": partial(_reduced, -1),
    "max": partial(_extreme, 1),
    "min": partial(_extreme, -1),
    "maximum": partial(_of_two, 1),
    "minimum": partial(_of_two, -1),
    "clamp": _clamped,
    "clip": _clamped,
    "clamp_min": _clamped,
    "clamp_max": lambda share, values, max: _clamped(share, values, max=max),
    "relu": lambda share, values, inplace=False: _of_two(1, share, values, 0.0),
    "abs": _absolute,
}


def _plain(value: Any) -> Any:
    return value.as_subclass(Tensor) if isinstance(value, Smooth) else value


class Smooth(Tensor):
    """All that is computed from such a tensor is one too."""

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        rounded, share = _ROUNDED.get(getattr(func, "__name__", "")), _SHARE.get()
        if rounded and share is not None and args:
            values, *rest = map(_plain, args)
            if values.is_floating_point() and values.shape[:1] == share.shape:
                found = rounded(share, values, *rest, **{name: _plain(each) for name, each in (kwargs or {}).items()})
                if found is not None:
                    return found.as_subclass(cls) if isinstance(found, Tensor) else found
        return super().__torch_function__(func, types, args, kwargs)
