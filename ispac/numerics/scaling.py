"""Quantities of any unit, sign and offset, on a scale on which a descent can compare them.

The descent's tests and penalties suit logarithms, for which a change of 1 is large and one of 0.001 is small. But a
logarithm takes no zero and no negative value, and it flattens a quantity that varies little beside its size. So a
value m becomes

    T(m) = gain·asinh(m/knee).

Far above the knee that is a logarithm, and under it a straight line. Both numbers are fitted to *samples*, which are
the values at some other points, about as far away as a descent may go.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ispac.batch import Batch

UNFITTED_KNEE = 1e-100
LOG_RANGE = 100.0  # the factor by which a quantity of one sign may shrink before it comes to the knee
SIGNED_KNEE = 0.3  # of the spread, for a quantity that passes through zero
OFFSET = 2.0  # times its spread, beyond which a quantity's size counts as an offset
MOST_GAIN = 1e8  # at which a quantity's changes still stand out from its rounding
STALE = 6.0  # the factor between two slopes of T, beyond which the older scale should give way


@dataclass(frozen=True)
class Scale(Batch):
    """For m quantities in each row. Every field is (B, m)."""

    knee: Tensor
    gain: Tensor
    lowest: Tensor  # of all values so far
    highest: Tensor

    @classmethod
    def unfitted(cls, like: Tensor) -> "Scale":
        """A signed logarithm, which is enough to rank some first points."""
        return cls(*(torch.full_like(like, value) for value in (UNFITTED_KNEE, 1, math.inf, -math.inf)))

    def __call__(self, values: Tensor) -> Tensor:
        return self.gain * (values / self.knee).asinh()

    def slope(self, values: Tensor) -> Tensor:
        return self.gain / values.hypot(self.knee)

    def fitted(self, values: Tensor, centre: Tensor, samples: Tensor, spread: Tensor) -> "Scale":
        """For quantities with these ``values``, which matter most near a ``centre``, such as their limit.

        The ``samples`` (B, ·, m) may hold NaN. The ``spread`` is how far they typically lie from the values.
        """
        seen = torch.cat([samples, values[:, None], centre[:, None]], 1)
        lowest = self.lowest.minimum(seen.nan_to_num(math.inf).amin(1))
        highest = self.highest.maximum(seen.nan_to_num(-math.inf).amax(1))
        has_one_sign = (lowest > 0) | (highest < 0)
        # Where a clamp holds a quantity still, its size or its former scale must stand in.
        stand_in = values.abs().maximum(centre.abs()).nan_to_num(0, 0)
        stand_in = stand_in.where(stand_in > 0, self.knee.masked_fill(self.knee == UNFITTED_KNEE, 1))
        spread = spread.where(spread > 0, stand_in).fmax((values - centre).abs() / 2)  # it must go that far anyway
        knee = torch.where(has_one_sign, centre.abs().nan_to_num(1, 1) / LOG_RANGE, SIGNED_KNEE * spread)
        gain = (values.abs() / (OFFSET * spread)).nan_to_num(1, 1).clamp(1, MOST_GAIN)
        return Scale(knee, gain, lowest, highest)

    def differs(self, other: "Scale", values: Tensor) -> Tensor:
        """(B, m): whether the two are so far apart at these ``values`` that a descent would end elsewhere."""
        return (self.slope(values) / other.slope(values)).log().abs() > math.log(STALE)
