"""The figures that a measure may read, and those that follow from them.

The check's ``Score`` has them under the full model. The descent's ``SampledScore`` has them on fewer nodes, and with
its corners rounded off. The first axis is the draw, and a band's axis M is left out on a single carrier.
"""

from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ispac.batch import Batch, abs2, diagonal, identity
from ispac.errors import suggestion
from ispac.physics.links import link_of
from ispac.physics.measures import FIGURES
from ispac.physics.patterns import pattern, places_of
from ispac.physics.system import Design, Draws


def signal_and_interference(amplitudes: Tensor) -> tuple[Tensor, Tensor]:
    """Each user's powers (..., K), where its receiver gets ``amplitudes[..., k, i]`` of the unit stream i.

    Stream k is user k's own. There may be further streams, such as those of a probe.
    """
    powers = abs2(amplitudes)
    others = 1 - identity(powers)[: powers.shape[-2]]
    return diagonal(powers), (powers * others).sum(-1)


def echo_power(gains: Tensor, sent: Tensor) -> Tensor:
    """The power (..., K) of n targets' echoes behind each of the uplink's combiners v_k.

    With the ``gains`` g_ik = β_i·v_kᴴa_i (..., n, K), and ``sent`` the probe's Gram matrix b_iᵀ·R·b_j* (..., n, n),
    it is Σ_ij g_ik·sent_ij·g_jk*.
    """
    if gains.shape[-2] == 1:  # the same sum in real numbers, which is several times as fast
        return (abs2(gains) * sent.real).squeeze(-2)
    return ((sent[..., None] * gains[..., None, :, :].conj()).sum(-2) * gains).real.sum(-2)


class Figures:
    if TYPE_CHECKING:  # each kind of score has these as its fields, or computes them when they are read
        draws: Draws
        design: Design
        objective: Tensor  # (B,) the weighted sum of the CRBs
        worst_sinr: Tensor  # (B, M, K) the least over the region and the block
        min_sinr: Tensor  # (B, M, K) the users' targets
        subcarrier_power: Tensor  # (B, M) in watts, also on a single carrier
        target_share: Tensor  # (B,), or (B, n) for several targets

    @property
    def power(self) -> Tensor:
        """(B,) in watts, the mean over the band."""
        return self.subcarrier_power.mean(1)

    @property
    def antenna_power(self) -> Tensor:
        """(B, N) in watts, of the array that sends, as a mean over the band."""
        return link_of(self.draws.scenario).antenna_power(self.design).mean(1)

    @property
    def sinr_margin(self) -> Tensor:
        """`worst_sinr` over the users' targets."""
        return self.worst_sinr / self.min_sinr

    @property
    def rates(self) -> Tensor:
        """(B, K) in bit/s/Hz: each user's least in the region, averaged over the band."""
        rates = torch.log2(1 + self.worst_sinr)
        return rates.mean(1) if rates.ndim == 3 else rates

    @property
    def sum_rate(self) -> Tensor:
        """(B,) in bit/s/Hz."""
        return self.rates.sum(-1)

    @property
    def min_rate(self) -> Tensor:
        """(B,) the worst user's rate."""
        return self.least(self.rates) if self.min_sinr.numel() else self.sum_rate

    @property
    def beams(self) -> Tensor:
        """On the downlink F·[W, S] (B, N_a, K + r), where S·Sᴴ is the probe's covariance. A band adds its axis.

        Column k is user k's stream. S is any such factor, so use its columns only together. On the uplink these are
        the combiners F·W.
        """
        return link_of(self.draws.scenario).beams(self.design).squeeze(1)

    def beampattern(self, angle: Any, distance: Any, elevation: Any = None) -> Tensor:
        """As `ispac.beampattern` gives it."""
        scenario, design = self.draws.scenario, self.design
        places = places_of(scenario, angle, distance, elevation).to(design.analog.device)
        return pattern(scenario, design, places).squeeze(1)

    def least(self, values: Tensor) -> Tensor:
        """The least of positive ``values`` along their last axis."""
        return values.amin(-1)


class Shown:
    """A score as the optimiser shows it to a user's measure: only the ``allowed`` figures, each as a ``copy``.

    It notes which have been read.
    """

    def __init__(
        self, score: Figures, copy: Callable[[Tensor], Tensor] = torch.clone, allowed: Collection[str] = FIGURES
    ) -> None:
        self._score, self._copy, self._allowed = score, copy, allowed
        self.read: set[str] = set()

    def __len__(self) -> int:
        return len(self._score.draws)

    def __getattr__(self, name: str) -> Any:
        if name not in self._allowed:
            raise AttributeError(f"this measure cannot read score.{name}; {suggestion(name, sorted(FIGURES))}")
        self.read.add(name)
        figure = getattr(self._score, name)
        if callable(figure):
            return lambda *places, **named: self._copy(figure(*places, **named))
        if isinstance(figure, Batch):
            return figure.merge(torch.clone if name == "draws" else self._copy)
        return self._copy(figure) if isinstance(figure, Tensor) else figure
