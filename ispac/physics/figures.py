"""The figures that a measure may read, and those that follow from them.

The check's ``Score`` has them under the full model. The descent's ``SampledScore`` has them on fewer nodes, and with
its corners rounded off. The first axis is the draw, and a band's axis M is left out on a single carrier.
"""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ispac.batch import abs2, diagonal, identity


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
    def rates(self) -> Tensor:
        """(B, K) in bit/s/Hz: each user's least in the region, averaged over the band."""
        rates = torch.log2(1 + self.worst_sinr)
        return rates.mean(1) if rates.ndim == 3 else rates

    @property
    def sum_rate(self) -> Tensor:
        return self.rates.sum(-1)

    def least(self, values: Tensor) -> Tensor:
        """The least of positive ``values`` along their last axis."""
        return values.amin(-1)
