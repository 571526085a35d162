"""The design problem in the K + L directions that matter, scaled so that nobody tunes a factor.

Power is in units of the budget, and user gains in units of the noise.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ispac.batch import Batch, abs2
from ispac.optimize.analog import Analog, FullyConnected, FullyDigital, SubArrays
from ispac.optimize.sensing.base import Sensing
from ispac.optimize.sensing.compose import compose
from ispac.optimize.sensing.composite import Composite
from ispac.optimize.sensing.point import SIZE, PointTarget, beyond_a_point
from ispac.physics.channels import echo_gain
from ispac.physics.links import LinkModel, link_of
from ispac.physics.system import Design, Draws, banded


def _sensing_side(draws: Draws, fineness: float) -> tuple[Tensor, Sensing]:
    """The draws say whether there is a region, since theirs may differ from the scenario's."""
    if draws.spread.any() or beyond_a_point(draws.scenario):
        return compose(draws, fineness)
    rows, point = PointTarget.of(draws)
    return link_of(draws.scenario).seen(rows)[:, None], point


@dataclass(frozen=True)
class ReducedSystem(Batch):
    """Minimise the objective of ``sensing`` under the users' SINRs, the power and the target's share.

    Under another ``goal`` that objective only has a ``cap``, or none.
    """

    link: LinkModel
    rf_chains: int
    analog: Analog
    min_share: float
    index: Tensor  # (B,) each draw's place in the batch that the problem was made from
    rows: Tensor  # (B, M·(K + L), N_a): for each subcarrier the users' channels, then the sensing rows
    snr: Tensor  # (B, M, K) each user's, behind a matched full array
    min_sinr: Tensor  # (B, K)
    sensing: Sensing
    echo: Tensor  # (B,) a point target's uplink echo over the noise, at full probe power and array gain
    echoes: Tensor | None = None  # (B, N_RF, R, ·) its strongest rows by chain, if no chains are left to cancel them
    # (B, M, K + L, r) downlink beams to start from: what users hear of them, and their X
    warm_beams: Tensor | None = None
    multipliers: Tensor | None = None  # (B, M, K) that were predicted with those, for the start's own phases
    held: Tensor | None = None  # (B, phases) those that a descent must leave as they are
    goal: str = "crb"
    cap: Tensor | None = None  # (B,) on the scaled objective

    @classmethod
    def of(cls, draws: Draws, fineness: float = 1) -> "ReducedSystem":
        """A region and a block are sampled at ``fineness`` times the usual number of nodes."""
        scenario = draws.scenario
        if not scenario.senses:  # there is no probe, and so no echo
            scenario = scenario.replace(cancel_echo=True)
        target, sensing = _sensing_side(replace(draws, scenario=scenario), fineness)
        link = link_of(scenario)
        users = link.seen(math.sqrt(link.user_snr(scenario)) * banded(draws.channels))
        probe = scenario.bs_power * scenario.other_antennas * (scenario.hears_echo or not link.combines)
        system = cls(
            link=link,
            rf_chains=scenario.rf_chains,
            analog=(SubArrays if scenario.connection == "sub" else FullyConnected)(scenario.rf_chains),
            min_share=scenario.min_target_share,
            index=torch.arange(len(draws), device=target.device),
            rows=torch.cat([users, target], 2).flatten(1, 2),
            snr=abs2(users).sum(-1),
            min_sinr=draws.min_sinr,
            sensing=sensing,
            echo=echo_gain(scenario, draws.targets[1][:, 0]) * probe * scenario.main_antennas / scenario.noise_power,
            goal=scenario.goal,
            cap=scenario.cap / sensing.unit if scenario.cap else None,
        )
        return replace(system, echoes=system._uncancelled()) if system.hears_echo else system

    def _uncancelled(self) -> Tensor | None:
        """As many as a chain can null, and still have phases to spare."""
        rows = self.echo_rows @ self.by_subcarrier(self.rows)[:, :, self.users :]
        if self.subarray == 1 or self.users + int((abs2(rows).sum(-1) > 1).sum(-1).max()) <= self.rf_chains:
            return None
        _, values, ways = torch.linalg.svd(rows.flatten(1, 2), full_matrices=False)
        count = min(int((values > 1).sum(-1).max()), max(1, self.subarray // 3))
        rows = (values[..., None] * ways)[:, :count] / math.sqrt(self.subarray)
        return rows.unflatten(-1, (-1, self.subarray)).transpose(1, 2).contiguous()

    @property
    def hears_echo(self) -> bool:
        return self.link.combines and bool(self.users and self.echo.any())

    @property
    def echo_rows(self) -> Tensor:
        """(B or 1, M, ·, L) on the sensing rows, whose Gram matrix is that of the echo over the noise."""
        return self.sensing.mean_echo(self.echo)

    @property
    def users(self) -> int:
        """K, which is also where the sensing rows begin."""
        return self.min_sinr.shape[1]

    @property
    def subcarriers(self) -> int:
        return self.snr.shape[1]

    @property
    def size(self) -> int:
        """L."""
        return self.rows.shape[1] // self.subcarriers - self.users

    def by_subcarrier(self, rows: Tensor) -> Tensor:
        """(B, M·R, ...) as (B, M, R, ...)."""
        return rows.view(len(rows), self.subcarriers, rows.shape[1] // self.subcarriers, *rows.shape[2:])

    @property
    def unit(self) -> Tensor:
        return self.sensing.unit

    @property
    def is_point(self) -> bool:
        return isinstance(self.sensing, PointTarget)

    @property
    def point(self) -> PointTarget:
        assert isinstance(self.sensing, PointTarget)
        return self.sensing

    @property
    def composite(self) -> Composite:
        assert isinstance(self.sensing, Composite)
        return self.sensing

    @property
    def has_subarrays(self) -> bool:
        return isinstance(self.analog, SubArrays)

    @property
    def subarray(self) -> int:
        """The antennas behind one RF chain."""
        return self.rows.shape[-1] // (self.rf_chains if self.has_subarrays else 1)

    @property
    def phase_count(self) -> int:
        return self.rows.shape[-1] * self.analog.phases_an_antenna

    def by_chain(self, phases: Tensor) -> Tensor:
        return self.analog.by_chain(phases)

    def effective(self, phases: Tensor) -> Tensor:
        """E, shape (B, M·(K + L), N_RF)."""
        return self.analog.effective(self.rows, phases)

    def design(self, phases: Tensor, digital: Tensor, probe: Tensor) -> Design:
        return self.analog.design(phases, banded(digital), banded(probe), not self.link.combines)

    def zero_phases(self) -> Tensor:
        return self.unit.new_zeros(len(self), self.phase_count)

    def holding(self) -> "ReducedSystem":
        """The digital problem alone."""
        return replace(self, held=torch.ones_like(self.zero_phases(), dtype=torch.bool), echoes=None)

    @property
    def holds_all(self) -> bool:
        return self.held is not None and bool(self.held.all())

    def fully_digital(self) -> "ReducedSystem":
        """The same problem with a chain for each antenna, in a basis of the rows' span."""
        basis, triangle = torch.linalg.qr(self.by_subcarrier(self.rows).mH)
        return replace(
            self,
            rows=triangle.mH.resolve_conj().flatten(1, 2),
            rf_chains=basis.shape[-1],
            analog=FullyDigital(basis),
            echoes=None,
            warm_beams=None,
            multipliers=None,
            held=None,
        )

    def without_users(self) -> "ReducedSystem":
        rows = self.by_subcarrier(self.rows)[:, :, self.users :].flatten(1, 2)
        alone = replace(self.cold(), rows=rows, echoes=None)
        return replace(alone, snr=self.snr[..., :0], min_sinr=self.min_sinr[:, :0])

    def cold(self) -> "ReducedSystem":
        return replace(self, warm_beams=None, multipliers=None)

    def users_only(self) -> "ReducedSystem":
        """Each subcarrier (B·M) as a problem of its own, whose point target asks for nothing."""
        unit, index, min_sinr = (
            part.repeat_interleave(self.subcarriers, 0) for part in (self.unit, self.index, self.min_sinr)
        )
        rows = self.by_subcarrier(self.rows)[:, :, : self.users + SIZE].flatten(0, 1)
        point = PointTarget.idle(unit, rows)
        analog = self.analog
        analog = FullyDigital(analog.basis.flatten(0, 1)[:, None]) if isinstance(analog, FullyDigital) else analog
        snr = self.snr.flatten(0, 1)[:, None]
        return ReducedSystem(self.link, self.rf_chains, analog, 0.0, index, rows, snr, min_sinr, point, 0 * unit)

    def for_the_users(self) -> "ReducedSystem":
        """The least power that meets the SINRs, to find out whether they can be met."""
        return replace(self.cold(), goal="power", cap=None, min_share=0.0, echoes=None)

    @property
    def senses(self) -> bool:
        return bool(self.goal == "crb" or self.cap is not None or self.min_share)
