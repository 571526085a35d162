"""Row selection for dataclasses whose tensors all have the draws on their first axis."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

Values = TypeVar("Values", Tensor, np.ndarray)


@dataclass(frozen=True)
class Batch:
    """Tensors and nested batches have one row a draw. Any other field is shared by the draws."""

    def _fields(self) -> dict[str, Any]:
        """Without what a ``cached_property`` has stored beside them."""
        values = vars(self)
        if len(values) == len(self.__dataclass_fields__):
            return values
        return {name: values[name] for name in self.__dataclass_fields__}

    def _batched(self) -> dict[str, Any]:
        return {name: value for name, value in self._fields().items() if isinstance(value, (Tensor, Batch))}

    def _shared(self) -> Collection[str]:
        """The tensors whose one row stands for all draws."""
        return ()

    def __len__(self) -> int:
        first = next(value for value in vars(self).values() if isinstance(value, Tensor | Batch))
        return len(first)

    def __getitem__(self, rows: Tensor | slice | list[int]) -> Self:
        if isinstance(rows, Tensor) and rows.dtype == torch.long:
            return self._rows(lambda tensor: tensor.index_select(0, rows))
        return self._rows(lambda tensor: tensor[rows])

    def changed(self, **changes: Any) -> Self:
        copy = object.__new__(type(self))  # several times as fast as dataclasses.replace, in the optimisers' loops
        vars(copy).update(self._fields(), **changes)
        return copy

    def _rows(self, select: Callable[[Tensor], Tensor]) -> Self:
        shared = self._shared()
        return self.changed(
            **{
                name: value._rows(select) if isinstance(value, Batch) else select(value)
                for name, value in self._batched().items()
                if name not in shared
            }
        )

    def _whole(self) -> dict[str, Any]:
        fields = vars(self)
        return fields | {name: fields[name].expand(len(self), *fields[name].shape[1:]) for name in self._shared()}

    def merge(self, function: Callable[..., Tensor], *others: Self) -> Self:
        """Apply ``function`` to each tensor together with its counterparts in ``others``, which then have all rows."""
        merged, fields = dict[str, Any](), [each._whole() for each in (self, *others)] if others else [vars(self)]
        for name, value in self._batched().items():
            first, *rest = (each[name] for each in fields)
            if any(each is None for each in rest):  # an optional field is kept only if all have it
                merged[name] = None
            else:
                merged[name] = first.merge(function, *rest) if isinstance(value, Batch) else function(first, *rest)
        return self.changed(**merged)

    def put(self, rows: Tensor, other: Self) -> Self:
        """A copy whose ``rows`` (indices or a mask) are those of ``other``."""
        return self.merge(lambda mine, theirs: mine.index_put((rows,), theirs), other)

    def where(self, keep: Tensor, other: Self) -> Self:
        """These rows where ``keep`` holds, and those of ``other`` elsewhere."""
        return self.merge(lambda mine, theirs: mine if mine is theirs else select(keep, mine, theirs), other)

    def to(self, device: torch.device | str) -> Self:
        return self.merge(lambda tensor: tensor.to(device))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return parts[0] if len(parts) == 1 else parts[0].merge(lambda *all_: torch.cat(all_), *parts[1:])


def select(keep: Tensor, chosen: Tensor, otherwise: Tensor | float) -> Tensor:
    """``torch.where`` with a condition (B,) on the first axis."""
    return torch.where(keep.view(-1, *[1] * (chosen.ndim - 1)), chosen, otherwise)


def indices(mask: Tensor) -> Tensor:
    return mask.nonzero()[:, 0]


def chunks(count: int, size: int) -> list[slice]:
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def abs2(values: Tensor) -> Tensor:
    """|z|², differentiable at zero."""
    real, imag = values.real, values.imag
    return torch.addcmul(real * real, imag, imag)


def squared_norm(vectors: Tensor) -> Tensor:
    """Of complex ``vectors``, in fewer steps of autograd than a sum of ``abs2``."""
    return torch.view_as_real(vectors.resolve_conj()).square().sum((-2, -1))


def energy(matrices: Tensor) -> Tensor:
    """The squared Frobenius norm."""
    return squared_norm(matrices.flatten(-2))


def diagonal(matrix: Tensor) -> Tensor:
    """The real diagonal of Hermitian matrices."""
    return matrix.diagonal(dim1=-2, dim2=-1).real


def identity(like: Tensor) -> Tensor:
    """The identity matrix as wide as ``like``, with its type and device."""
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def coordinates(matrices: Values) -> Values:
    """Hermitian matrices as real ones, whose entries are orthonormal coordinates."""
    return matrices.real + matrices.imag


def hermitian(squares: Tensor, axes: tuple[int, int] = (-2, -1)) -> Tensor:
    """The inverse of ``coordinates``, for matrices along these ``axes``."""
    half = squares / 2
    turned = half.transpose(*axes)
    return torch.complex(half + turned, half - turned)


def times(rows: Tensor, matrices: Tensor) -> Tensor:
    """Rows (B or 1, ..., N) times ``matrices`` (B or 1, ..., N, C), whose axes are the rows' first ones."""
    lead = matrices.ndim - 2
    shared = matrices.shape[:lead].numel() == 1  # then torch makes one large product of it
    product = rows.flatten(lead, -2) @ (matrices.flatten(0, -2) if shared else matrices)
    return product.view(*product.shape[:lead], *rows.shape[lead:-1], product.shape[-1])


def mmse_errors(channels: Tensor) -> Tensor:
    """(I + HHᴴ)⁻¹ for the rows H of unit streams in unit noise. A stream's entry is its 1/(1 + SINR)."""
    if channels.ndim == 3:  # in one step of autograd
        return torch.linalg.inv_ex(identity(channels.mT).baddbmm(channels, channels.mH)).inverse
    return mmse_errors(channels.flatten(0, -3)).unflatten(0, channels.shape[:-2])
