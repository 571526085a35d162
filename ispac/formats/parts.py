"""Complex numbers that are stored as real ones: in two variables, or along an axis."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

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


_MAGNITUDE = r"magnitude|mag|amplitude|ampl?|abs|modulus"
_PHASE = r"phase|phs|angle|ang|arg"
_UNIT = r"[\W_]*(?:(?<![a-z])|(?=[\W_]))(db|lin(?:ear)?|deg(?:rees?)?|rad(?:ians?)?|°)(?![a-z])\W*"


def _stem(name: str, mark: str) -> str | None:
    """What is left of a name without its ``mark`` and its unit; None if it has no such mark."""
    plain = re.sub(_UNIT, "", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", "_", name), flags=re.IGNORECASE)
    stem, count = re.subn(rf"(?i:{mark})(?![a-z])", "", plain, count=1)
    return stem.strip("._-() ") if count else None


def is_polar(first: str, second: str) -> bool:
    return _stem(first, _MAGNITUDE) is not None and _stem(second, _PHASE) is not None


def paired_names(names: Iterable[str]) -> dict[str, tuple[str, str]]:
    """Pairs such as H_real and H_imag, ReH and ImH, or H_mag and H_phase, by what is left of their names."""
    known, pairs = {name.lower(): name for name in names}, {}
    phases = {stem.lower(): name for name in known.values() if (stem := _stem(name, _PHASE)) is not None}
    for lower, name in known.items():
        if (stem := _stem(name, _MAGNITUDE)) is not None and stem.lower() in phases:
            pairs[stem or f"{name},{phases['']}"] = name, phases[stem.lower()]
        for pattern, others in _MARKS:
            for mark in re.finditer(pattern, lower):
                twins = (known.get(lower[: mark.start()] + other + lower[mark.end() :]) for other in others)
                if twin := next(filter(None, twins), None):
                    stem = (name[: mark.start()] + name[mark.end() :]).strip("._-() ")
                    pairs[stem or f"{name},{twin}"] = name, twin
    return pairs


def polar_names(names: Iterable[str]) -> list[str]:
    """Those that speak of a magnitude or a phase."""
    return [name for name in names if _stem(name, f"{_MAGNITUDE}|{_PHASE}") is not None]


def join_pair(names: tuple[str, str], first: Any, second: Any) -> Any:
    """From two NumPy arrays. Magnitudes are linear and phases in radians, unless named otherwise."""
    if not is_polar(*names):
        return first + 1j * second
    units = [(re.findall(_UNIT, name.lower()) or [""])[0][:3] for name in names]
    if units[0] != "db" and (first < 0).any():
        raise InputError(f"the magnitude {names[0]} is negative; if it is in decibels, add dB to its name")
    if not units[1] and (np.abs(second) > 2 * np.pi + 1e-3).any():
        raise InputError(f"the phase {names[1]} goes beyond 2π; add its unit to its name, as _deg or _rad")
    turn = np.radians(second) if units[1] in ("deg", "°") else second
    return (10 ** (first / 20) if units[0] == "db" else first) * np.exp(1j * turn)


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
