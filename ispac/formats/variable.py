"""What every reader lists, and how structs and cells become flat, named arrays."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Index = tuple[slice, ...]
READABLE = ("real", "complex", "text")
MOST_LISTED = 16  # entries of an uneven cell that get a name each


@dataclass(frozen=True)
class Variable:
    shape: tuple[int, ...]
    kind: str  # one of READABLE, or else a few words on what it is
    load: Callable[[], Array] = lambda: np.empty(0)
    stacked: bool = False  # its first axes count the entries of a cell or a struct array
    part: Callable[[Index], Array] | None = None  # reads just these slices, where the format allows that

    @classmethod
    def of(cls, values: Array) -> "Variable":
        return cls(values.shape, kind_of(values.dtype), values.copy)

    @property
    def numeric(self) -> bool:
        return self.kind in ("real", "complex")


Variables = dict[str, Variable]  # within a struct or cell, the name "" stands for the entry itself


def kind_of(dtype: np.dtype[Any]) -> str:
    kinds = {"c": "complex", "U": "text", "S": "text", "b": "logical"}
    return "real" if dtype.kind in "iuf" else kinds.get(dtype.kind, f"records of type {dtype}"[:60])


def unreadable(what: str) -> Variables:
    return {"": Variable((), what)}


def nested(members: Iterable[tuple[str, Variables]]) -> Variables:
    """The members of a file or a struct, under dotted names."""
    return {f"{name}.{inner}" if inner else name: item for name, found in members for inner, item in found.items()}


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def _stack(shape: tuple[int, ...], items: Sequence[Variable]) -> Variable | None:
    sizes, kinds = {_squeezed(item.shape) for item in items}, {item.kind for item in items}
    if len(sizes) > 1 or not (kinds <= {"real", "complex"} or kinds == {"text"}):
        return None
    whole = _squeezed(shape) + sizes.pop() or (1,)

    def load() -> Array:
        return np.stack([item.load().squeeze() for item in items]).reshape(whole)

    return Variable(whole, min(kinds), load, stacked=True)


def gathered(shape: tuple[int, ...], entries: Sequence[Variables]) -> Variables:
    """A cell or a struct array, whose ``entries`` come in row-major order.

    What all entries have in one size is stacked along new first axes. The rest is numbered from 1.
    """
    if len(entries) <= 1:
        return entries[0] if entries else unreadable("empty cell or struct")
    found: Variables = {}
    for name in dict.fromkeys(name for entry in entries for name in entry):
        items = [entry[name] for entry in entries if name in entry]
        if len(items) == len(entries) and (whole := _stack(shape, items)):
            found[name] = whole
            continue
        found[name] = Variable(shape, "entries that differ in size or are not numbers")
        if len(entries) <= MOST_LISTED:
            found |= nested((str(n), {name: entry[name]}) for n, entry in enumerate(entries, 1) if name in entry)
    return found
