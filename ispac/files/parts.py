"""Complex numbers whose real and imaginary parts are stored apart: in two variables, or along an axis."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from ispac.errors import InputError, warn

Shape = tuple[int, ...]
FORMS = ("axis", "stacked", "paired", "real")
# What marks a real part in a name, and what then marks the imaginary part.
_MARKS = (
    (r"real", ("imag", "imaginary", "im")),
    (r"^re|re$|(?<=[\W_])re(?![a-z])", ("im",)),
    (r"r$", ("i",)),
    (r"(?<![a-z])i$", ("q",)),
)


def paired_names(names: Iterable[str]) -> dict[str, tuple[str, str]]:
    """Pairs such as H_real and H_imag, or ReH and ImH, by what is left of their names."""
    known, pairs = {name.lower(): name for name in names}, {}
    for lower, name in known.items():
        for pattern, others in _MARKS:
            for mark in re.finditer(pattern, lower):
                twins = (known.get(lower[: mark.start()] + other + lower[mark.end() :]) for other in others)
                if twin := next(filter(None, twins), None):
                    stem = (name[: mark.start()] + name[mark.end() :]).strip("._-() ")
                    pairs[stem or f"{name},{twin}"] = name, twin
    return pairs


@dataclass(frozen=True)
class Split:
    """Along ``axis``, all real parts come first, or they alternate with the imaginary ones."""

    axis: int
    paired: bool = False

    def halved(self, shape: Shape) -> Shape:
        return (*shape[: self.axis], shape[self.axis] // 2, *shape[self.axis + 1 :])

    def join(self, values: Any) -> Any:
        half, before = values.shape[self.axis] // 2, (slice(None),) * self.axis
        real, imaginary = (slice(0, None, 2), slice(1, None, 2)) if self.paired else (slice(half), slice(half, None))
        return values[(*before, real)] + 1j * values[(*before, imaginary)]


def _parse(parts: str) -> tuple[str, int | None]:
    form, _, axis = parts.strip().lower().partition(":")
    if form not in FORMS or (axis and (form == "real" or not axis.isdecimal())):
        raise InputError(f"parts must be one of {', '.join(FORMS)}, or name the axis as in stacked:1, not {parts!r}")
    return form, int(axis) if axis else None


def splits(shape: Shape, fits: Callable[[Shape], bool], parts: str = "stacked") -> list[Split]:
    """The splits of the form ``parts`` that leave a fitting shape. An axis of 2 goes before any other."""
    form, axis = _parse(parts)
    even = [Split(a, form == "paired") for a, size in enumerate(shape) if size and size % 2 == 0 and axis in (None, a)]
    found = [split for split in even if form != "real" and fits(split.halved(shape))]
    twos = [split for split in found if shape[split.axis] == 2]
    return twos if twos or form == "axis" else found


def choose_split(name: str, shape: Shape, parts: str | None, *fits: Callable[[Shape], bool]) -> Split | None:
    """How to join a real-valued array, or None to take it as it is.

    ``fits`` test a shape: first for what the scenario states, and then for what it allows. Without ``parts``, an
    array is joined only if nothing else fits, and refused if it may well be in parts.
    """
    if parts is not None:
        found = next(filter(None, (splits(shape, test, parts) for test in fits)), [])
        if len(found) == 1 or _parse(parts)[0] == "real":
            return found[0] if found else None
        choices = " or ".join(f"--parts {_parse(parts)[0]}:{split.axis}" for split in found)
        raise InputError(
            f"{name} has shape {shape}, "
            + (f"so choose {choices}" if found else f"and --parts {parts} does not fit it")
        )
    found = splits(shape, fits[0])
    two = bool(found) and shape[found[0].axis] == 2
    if two and len(found) == 1 and not fits[-1](shape):
        return found[0]
    if two or (found and not fits[0](shape)):
        forms = "--parts axis" if two else "--parts stacked (all real parts first) or --parts paired (re, im, re, …)"
        raise InputError(
            f"{name} is real, and its shape {shape} may hold real and imaginary parts apart; join them with {forms}, "
            "or pass --parts real if it has no imaginary part"
        )
    return None


def warn_if_real(values: Any, name: str) -> None:
    if values.real.any() and not values.imag.any():
        warn(
            f"{name} has no imaginary part; if a file stores that apart, join it with --parts, or name both "
            "variables as in --variable RE,IM"
        )
