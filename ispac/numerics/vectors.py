"""Real and complex tensors (B, ...) as one real vector for each row, and back."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class Slot(NamedTuple):
    """One tensor's place in the vector."""

    shape: tuple[int, ...]  # without the first axis
    is_complex: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape) * (1 + self.is_complex)


def packed(tensors: Sequence[Tensor]) -> Tensor:
    """(B, n). Autograd's gradient by a complex tensor packs to the gradient by its real and imaginary parts."""
    real = [torch.view_as_real(each.resolve_conj()) if each.is_complex() else each for each in tensors]
    return torch.cat([each.flatten(1) for each in real], 1)


def unpacked(vectors: Tensor, slots: Sequence[Slot]) -> list[Tensor]:
    """The inverse of ``packed``, as copies."""
    tensors = []
    for slot, part in zip(slots, vectors.split_with_sizes([slot.size for slot in slots], 1), strict=True):
        copy = part.clone(memory_format=torch.contiguous_format)
        if slot.is_complex:
            tensors.append(torch.view_as_complex(copy.view(len(copy), *slot.shape, 2)))
        else:
            tensors.append(copy.view(len(copy), *slot.shape))
    return tensors


def packed_diagonal(diagonals: Sequence[Tensor], slots: Sequence[Slot]) -> Tensor:
    """(B, n) from a real tensor that broadcasts to each slot. It counts for both parts of a complex entry."""
    parts = [
        each[..., None].expand(len(each), *slot.shape, 1 + slot.is_complex).flatten(1)
        for each, slot in zip(diagonals, slots, strict=True)
    ]
    return torch.cat(parts, 1)
