"""A *measure* is the name of a figure of a score, such as "sum_rate", or a function of the score in plain torch.

Its first axis is the draw. What it reads of the score tells the optimiser which freedoms the problem can use.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from ispac.errors import InputError, suggestion
from ispac.plugins import Plugin

# All that a measure may read, by what it depends on.
OF_USERS = frozenset({"sinr", "worst_sinr", "sinr_margin", "rates", "sum_rate", "min_rate"})
OF_POWER = frozenset({"power", "subcarrier_power"})
OF_ECHO_SNR = frozenset({"echo_snr", "worst_echo_snr"})
OF_ECHO = frozenset({"objective", "crb", "mean_rcrb", "worst_rcrb", "target_share"}) | OF_ECHO_SNR
OF_ANTENNAS = frozenset({"antenna_power", "beampattern", "beams", "design"})
GIVEN = frozenset({"draws", "min_sinr"})
FIGURES = OF_USERS | OF_POWER | OF_ECHO | OF_ANTENNAS | GIVEN
NAMED = FIGURES - GIVEN - {"beampattern", "beams", "design"}  # the real tensors, which are measures as they stand


def _long_axes(shape: Sequence[int]) -> list[int]:
    return [size for size in shape if size != 1]


@dataclass(frozen=True)
class Measure:
    name: str
    function: Plugin | None = None  # a user's. Without one, the name is that of a figure.
    # These three are known of a function only once it has been tried on a design.
    reads: frozenset[str] = frozenset()
    shape: tuple[int, ...] = ()  # of one draw's entries
    log_unit: float | None = None  # if it is limited and is a logarithm, its change for a factor of e: 4.34 in dB

    @classmethod
    def of(cls, given: "MeasureLike") -> "Measure":
        if isinstance(given, Measure):
            return given
        if isinstance(given, str):
            if given not in NAMED:
                raise InputError(f"a score has no figure {given!r} to measure; {suggestion(given, sorted(NAMED))}")
            return cls(given, reads=frozenset({given}))
        if not callable(given) or isinstance(given, type):
            raise InputError(f"a measure is the name of a figure, or a function of the score, and not {given!r:.60}")
        function = Plugin.of("measure", given, {})
        return cls(function.name, function).named(function.name.strip("<>"))  # "<lambda>" would be no column's name

    def named(self, name: str) -> "Measure":
        return replace(self, name=name, function=self.function and replace(self.function, name=name))

    @property
    def figure(self) -> str | None:
        return None if self.function else self.name

    @property
    def is_positive(self) -> bool:
        """Whether it is known to be, so that a descent can take its logarithm."""
        return self.figure not in (None, "crb")

    def checked(self, found: Any, count: int) -> Tensor:
        """What the function has returned for so many draws. Axes of length 1 may be missing or added."""
        assert self.function is not None
        shape = count, *self.shape
        if isinstance(found, Tensor | np.ndarray) and _long_axes(found.shape) == _long_axes(shape):
            found = found.reshape(shape)
        return self.function.tensor(found, "values", shape)

    def __call__(self, score: Any) -> Tensor:
        values: Tensor = score.measured(self) if self.function else getattr(score, self.name)
        return values


MeasureLike = str | Callable[[Any], Tensor] | Measure
