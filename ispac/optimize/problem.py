"""The design problem in the K + L directions that matter, scaled so that nobody tunes a factor.

Power is in units of the budget, and user gains in units of the noise.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ispac.batch import Batch
from ispac.optimize.sensing.base import Sensing
from ispac.optimize.sensing.point import PointTarget
from ispac.physics.arrays import phasor
from ispac.physics.channels import echo_gain
from ispac.physics.system import Draws
from ispac.scenario import Link


@dataclass(frozen=True)
class Problem(Batch):
    """Minimise the objective of ``sensing`` under the users' SINRs, the power and the target's share."""

    link: Link
    rf_chains: int
    min_share: float
    index: Tensor  # (B,) each draw's place in the batch that the problem was made from
    rows: Tensor  # (B, K + L, N_a): the users' channels, then the sensing rows
    min_sinr: Tensor  # (B, K)
    sensing: Sensing
    echo: Tensor  # (B,) the uplink echo over the noise, at full probe power and array gain

    @classmethod
    def of(cls, draws: Draws) -> "Problem":
        scenario = draws.scenario
        downlink = scenario.link == "downlink"
        gain = math.sqrt((scenario.bs_power if downlink else scenario.user_power) / scenario.noise_power)
        target, sensing = PointTarget.of(draws)
        rows = torch.cat([gain * draws.channels, target], 1)
        probe = scenario.bs_power * scenario.assist_antennas
        return cls(
            link=scenario.link,
            rf_chains=scenario.rf_chains,
            min_share=scenario.min_target_share,
            index=torch.arange(len(rows), device=rows.device),
            # With conjugate rows, rows·F is the conjugate of Fᴴh, and both links read alike.
            rows=rows if downlink else rows.conj().resolve_conj(),
            min_sinr=draws.min_sinr,
            sensing=sensing,
            echo=echo_gain(scenario, draws.distance) * probe * scenario.main_antennas / scenario.noise_power,
        )

    @property
    def users(self) -> int:
        """K, which is also where the sensing rows begin."""
        return self.min_sinr.shape[1]

    @property
    def unit(self) -> Tensor:
        return self.sensing.unit

    @property
    def point(self) -> PointTarget:
        """For the steps that take one known target only."""
        assert isinstance(self.sensing, PointTarget)
        return self.sensing

    @property
    def subarray(self) -> int:
        """M, the antennas behind one RF chain."""
        return self.rows.shape[-1] // self.rf_chains

    def effective(self, phases: Tensor) -> Tensor:
        """E = rows·F, shape (B, K + L, N_RF)."""
        return combine(self.rows, phasor(phases), self.rf_chains)

    def fully_digital(self) -> "Problem":
        """The same problem with a chain for each antenna, in a basis of the rows' span."""
        rows = torch.linalg.qr(self.rows.mH, mode="r").R.mH.resolve_conj()
        return replace(self, rows=rows, rf_chains=rows.shape[-1])

    def zero_phases(self) -> Tensor:
        return torch.zeros_like(self.rows[:, 0].real)


def combine(rows: Tensor, weights: Tensor, rf_chains: int) -> Tensor:
    """rows·F for unit-modulus ``weights`` (B, N_a), without forming F."""
    terms = (rows * weights[:, None]).unflatten(-1, (rf_chains, -1))
    return terms.sum(-1) / math.sqrt(terms.shape[-1])


def spread(rows: Tensor, by_effective: Tensor) -> Tensor:
    """The adjoint of ``combine``: carries a derivative by E* (B, K + L, N_RF) to the antennas (B, N_a)."""
    blocks = rows.unflatten(-1, (by_effective.shape[-1], -1))
    return (blocks * by_effective.conj()[..., None]).sum(1).flatten(1).conj() / math.sqrt(blocks.shape[-1])
