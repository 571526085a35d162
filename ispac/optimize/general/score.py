"""The figures of a design during a descent: from the check's formulas, but on few rows and few nodes.

Each is computed when a measure first reads it, and autograd follows them all. Inside, power is in units of the budget
and amplitudes at a user are over the noise's. The first axis D holds each subcarrier of each draw, so that ``bmm``
applies: in autograd's graph it is one step, where ``@`` is six.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from ispac.batch import energy
from ispac.numerics.barrier import soft_maximum
from ispac.optimize.sensing.base import WeightedCrb
from ispac.optimize.system import ReducedSystem
from ispac.physics.figures import Figures, signal_and_interference

LEAST_WIDTH = 3.0  # times the smoothing, over which ``least`` is rounded off


class Inputs(NamedTuple):
    """What a design is scored with, apart from its digital part. The merit function has a gradient by each."""

    user_rows: Tensor  # G (D, K, N_RF) the users' effective channels
    sensing_rows: Tensor  # S (D, L, N_RF) the rest of E
    min_sinr: Tensor  # γ (D, K)
    smoothing: Tensor  # (B,) the barrier's weight, in proportion to which corners are rounded off


class SampledScore(Figures, ABC):
    def __init__(self, system: ReducedSystem, inputs: Inputs, sent: Tensor) -> None:
        """All that is ``sent`` (D, ·, ·) is a factor of its covariance, in an orthonormal basis."""
        self.system, self.inputs, self.sent = system, inputs, sent

    @property
    @abstractmethod
    def sinr(self) -> Tensor:
        """(D, K) the least over the nodes."""

    @property
    @abstractmethod
    def grams(self) -> tuple[Tensor, ...]:
        """Those (B, M, ·, ·) through which the design reaches the CRB. The last is that of the side that sends."""

    def _by_draw(self, values: Tensor) -> Tensor:
        return values.view(len(self.system), self.system.subcarriers, *values.shape[1:])

    def _gram(self, rows: Tensor) -> Tensor:
        return self._by_draw(rows.bmm(rows.mH))

    def _as_in_score(self, values: Tensor) -> Tensor:
        return values if self.system.subcarriers == 1 else self._by_draw(values)

    @cached_property
    def _crb(self) -> WeightedCrb:
        return self.system.sensing.crb(*self.grams)

    @property
    def objective(self) -> Tensor:  # type: ignore[override]
        return self.system.unit * self._crb.value

    @property
    def worst_sinr(self) -> Tensor:  # type: ignore[override]
        return self._as_in_score(self.sinr)

    @property
    def min_sinr(self) -> Tensor:  # type: ignore[override]
        return self._as_in_score(self.inputs.min_sinr)

    @property
    def subcarrier_power(self) -> Tensor:  # type: ignore[override]
        return self.system.budget[:, None] * self._by_draw(energy(self.sent))

    @property
    def target_share(self) -> Tensor:  # type: ignore[override]
        return self.system.sensing.shares(self.grams[-1]).squeeze(1)

    def least(self, values: Tensor) -> Tensor:
        """A little under the least, and smooth."""
        return 1 / soft_maximum(1 / values, LEAST_WIDTH * self.inputs.smoothing, -1)

    def domain_barrier(self) -> Tensor | None:
        """(B,) a term that keeps the figures that have been read differentiable, if they need one."""
        return None


class DownlinkScore(SampledScore):
    """What is sent are the beams V (D, N_RF, r): the users' precoders, and then the probe's."""

    @cached_property
    def sinr(self) -> Tensor:
        signal, interference = signal_and_interference(self.inputs.user_rows.bmm(self.sent))
        return signal / (interference + 1)

    @cached_property
    def grams(self) -> tuple[Tensor, ...]:
        return (self._gram(self.inputs.sensing_rows.bmm(self.sent)),)

    def domain_barrier(self) -> Tensor | None:
        """The CRB has a kink where some mix of the targets gets no power, which in a region never happens."""
        was_read = "_crb" in vars(self)
        return self._crb.darkness() if was_read and self.system.sensing.nodes == 1 else None


class UplinkScore(SampledScore):
    """What is sent is the probe (D, L′, ·), on the assisting array's rows. Its strength was set by the ``sinr``."""

    def __init__(self, system: ReducedSystem, inputs: Inputs, sent: Tensor, sinr: Tensor) -> None:
        super().__init__(system, inputs, sent)
        self._sinr = sinr

    @property
    def sinr(self) -> Tensor:
        return self._sinr

    @cached_property
    def grams(self) -> tuple[Tensor, ...]:
        return self._gram(self.inputs.sensing_rows), self._gram(self.sent)
