"""The figures of a design during a descent: from the check's formulas, but on few rows and few nodes.

Each is computed when a measure first reads it, and autograd follows them all. Inside, power is in units of the budget
and amplitudes at a user are over the noise's. The first axis D holds each subcarrier of each draw, so that ``bmm``
applies: in autograd's graph it is one step, where ``@`` is six.
"""

from abc import ABC, abstractmethod
from copy import copy
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ispac.batch import diagonal, energy, squared_norm
from ispac.numerics.barrier import soft_maximum
from ispac.numerics.smoothing import Smooth, smoothed_by
from ispac.optimize.sensing.base import WeightedCrb
from ispac.optimize.system import ReducedSystem
from ispac.physics.figures import Figures, Shown, signal_and_interference
from ispac.physics.measures import Measure
from ispac.physics.score import central_sinr
from ispac.physics.system import Design, Draws, banded

LEAST_WIDTH = 3.0  # times the smoothing, over which a least or a largest value is rounded off
NO_SMOOTHING = 1e-14


class Inputs(NamedTuple):
    """What a design is scored with, apart from its digital part. The merit function has a gradient by each."""

    user_rows: Tensor  # G (D, K, N_RF) the users' effective channels
    sensing_rows: Tensor  # S (D, L, N_RF) the rest of E
    weights: Tensor  # (B, phases) of the phase shifters, for the figures that E does not give
    min_sinr: Tensor  # γ (D, K)
    smoothing: Tensor  # (B,) the barrier's weight, in proportion to which corners are rounded off


def _smooth(values: Tensor) -> Tensor:
    return values.clone().as_subclass(Smooth)


class SampledScore(Figures, ABC):
    def __init__(self, system: ReducedSystem, inputs: Inputs, sent: Tensor) -> None:
        """All that is ``sent`` (D, ·, ·) is a factor of its covariance, in an orthonormal basis."""
        self.system, self.inputs, self.sent = system, inputs, sent
        self.radiated = sent.view_as(sent)  # the same where the antennas' figures read it, with a gradient of its own
        self._measured: dict[str, Tensor] = {}

    @property
    @abstractmethod
    def least_sinr(self) -> Tensor:
        """(D, K) the least over the nodes."""

    @property
    @abstractmethod
    def grams(self) -> tuple[Tensor, ...]:
        """Those (B, M, ·, ·) through which the design reaches the CRB. The last is that of the side that sends."""

    @abstractmethod
    def _design(self) -> Design: ...

    def _by_draw(self, values: Tensor) -> Tensor:
        return values.view(len(self.system), self.system.subcarriers, *values.shape[1:])

    def _gram(self, rows: Tensor) -> Tensor:
        return self._by_draw(rows.bmm(rows.mH))

    def _as_in_score(self, values: Tensor) -> Tensor:
        return values if self.system.subcarriers == 1 else self._by_draw(values)

    @property
    def _in_root_watts(self) -> Tensor:
        """All that is sent (B, M, ·, ·)."""
        return self._by_draw(self.radiated) * self.system.budget.sqrt().view(-1, 1, 1, 1)

    @property
    def draws(self) -> Draws:  # type: ignore[override]
        assert self.system.draws is not None
        return self.system.draws

    @cached_property
    def design(self) -> Design:  # type: ignore[override]
        return self._design()

    @cached_property
    def _crb(self) -> WeightedCrb:
        return self.system.sensing.crb(*self.grams)

    @property
    def objective(self) -> Tensor:  # type: ignore[override]
        return self.system.unit * self._crb.value

    @cached_property
    def _crb_at_nodes(self) -> Tensor:
        return self.system.composite.bounds(self._crb)

    @property
    def _roots(self) -> Tensor:
        """(B, S, n, U)."""
        return diagonal(self._crb_at_nodes).sqrt().unflatten(-1, (self.system.sensing.targets, -1))

    @property
    def crb(self) -> Tensor:
        return self._crb_at_nodes[:, 0]

    @property
    def mean_rcrb(self) -> Tensor:
        return (self._roots.mean(2) * self.system.composite.node_weights[..., None]).sum(1)

    @property
    def worst_rcrb(self) -> Tensor:
        return 1 / self.least(1 / self._roots.flatten(1, 2).mT)

    @cached_property
    def _echo_snrs(self) -> Tensor:
        """(B, S, n), at the region's centre and then at its nodes."""
        return self.system.composite.echo_snrs(*self.grams)

    @property
    def echo_snr(self) -> Tensor:
        return self._echo_snrs[:, 0].squeeze(1)

    @property
    def worst_echo_snr(self) -> Tensor:
        return self.least(self._echo_snrs.flatten(1))

    @property
    def worst_sinr(self) -> Tensor:  # type: ignore[override]
        return self._as_in_score(self.least_sinr)

    @property
    def sinr(self) -> Tensor:
        """The nodes lack a region's centre, so where that matters the full model is asked."""
        if self.system.hears_echo and self.system.sensing.nodes > 1:
            return central_sinr(self.draws, self.design).squeeze(1)
        return self.worst_sinr

    @property
    def min_sinr(self) -> Tensor:  # type: ignore[override]
        return self._as_in_score(self.inputs.min_sinr)

    @property
    def subcarrier_power(self) -> Tensor:  # type: ignore[override]
        return self.system.budget[:, None] * self._by_draw(energy(self.sent))

    @property
    def target_share(self) -> Tensor:  # type: ignore[override]
        return self.system.sensing.shares(self.grams[-1]).squeeze(1)

    def unsmoothed(self) -> Self:
        """Before any figure has been read: the same design, with nothing rounded off."""
        exact = copy(self)
        exact.inputs = self.inputs._replace(smoothing=torch.full_like(self.inputs.smoothing, NO_SMOOTHING))
        return exact

    def least(self, values: Tensor) -> Tensor:
        """A little under the least, and smooth."""
        return 1 / soft_maximum(1 / values, LEAST_WIDTH * self.inputs.smoothing, -1)

    def measured(self, measure: Measure) -> Tensor:
        """Of a user's function, whose own corners are rounded off too."""
        assert measure.function is not None
        if measure.name not in self._measured:
            with smoothed_by(LEAST_WIDTH * self.inputs.smoothing):
                found = measure.function(Shown(self, _smooth))
            self._measured[measure.name] = measure.checked(found, len(self.system)).as_subclass(Tensor)
        return self._measured[measure.name]

    def domain_barrier(self) -> Tensor | None:
        """(B,) a term that keeps the figures that have been read differentiable, if they need one."""
        return None


class DownlinkScore(SampledScore):
    """What is sent are the beams V (D, N_RF, r): the users' precoders, and then the probe's."""

    @cached_property
    def least_sinr(self) -> Tensor:
        signal, interference = signal_and_interference(self.inputs.user_rows.bmm(self.sent))
        return signal / (interference + 1)

    @cached_property
    def grams(self) -> tuple[Tensor, ...]:
        return (self._gram(self.inputs.sensing_rows.bmm(self.sent)),)

    def _design(self) -> Design:
        precoders, probe = self._in_root_watts.tensor_split([self.system.users], -1)
        return self.system.design_behind(self.inputs.weights, precoders, probe @ probe.mH)

    @cached_property
    def beams(self) -> Tensor:
        """Here a factor of the probe is at hand."""
        analog, turn = self.system.front_end.realised(self.inputs.weights)
        return (analog[:, None] @ (self._in_root_watts if turn is None else turn @ self._in_root_watts)).squeeze(1)

    @property
    def antenna_power(self) -> Tensor:
        """From those beams, which spares the covariance."""
        return squared_norm(banded(self.beams)).mean(1)

    def domain_barrier(self) -> Tensor | None:
        """The CRB has a kink where some mix of the targets gets no power, which in a region never happens."""
        was_read = "_crb" in vars(self)
        return self._crb.darkness() if was_read and self.system.sensing.nodes == 1 else None


class UplinkScore(SampledScore):
    """What is sent is the probe (D, L′, ·), on the assisting array's rows. Its strength was set by the ``sinr``."""

    def __init__(self, system: ReducedSystem, inputs: Inputs, sent: Tensor, combiners: Tensor, sinr: Tensor) -> None:
        super().__init__(system, inputs, sent)
        self._combiners, self._sinr = combiners, sinr

    @property
    def least_sinr(self) -> Tensor:
        return self._sinr

    @cached_property
    def grams(self) -> tuple[Tensor, ...]:
        return self._gram(self.inputs.sensing_rows), self._gram(self.sent)

    def _design(self) -> Design:
        system = self.system
        probe = system.senses * system.link.seen(system.composite.assist_rows.mH @ self._in_root_watts)
        combiners = torch.nn.functional.normalize(self._by_draw(self._combiners), dim=2, eps=1e-300)
        return system.design_behind(self.inputs.weights, combiners, probe @ probe.mH)
