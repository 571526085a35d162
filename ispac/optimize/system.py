"""The design problem in the K + L directions that matter, scaled so that nobody tunes a factor.

Power is in units of the budget, and user gains in units of the noise.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ispac.batch import Batch, abs2
from ispac.optimize.sensing.base import Sensing
from ispac.optimize.sensing.compose import compose
from ispac.optimize.sensing.composite import Composite
from ispac.optimize.sensing.point import SIZE, PointTarget, beyond_a_point
from ispac.physics.arrays import phasor
from ispac.physics.channels import echo_gain
from ispac.physics.front_ends import front_end_of
from ispac.physics.front_ends.base import FrontEnd
from ispac.physics.front_ends.fully_digital import FullyDigital
from ispac.physics.front_ends.subarrays import SubArrays
from ispac.physics.goals import LEAST_SINR, POWER, SINR, further_limits, limit_named
from ispac.physics.links import LinkModel, link_of
from ispac.physics.problem import Problem
from ispac.physics.system import Design, Draws, banded

HEADROOM = 1e8  # times the budget, within which almost any phases can serve the users


def _is_point(draws: Draws) -> bool:
    """The draws say whether there is a region, since theirs may differ from the scenario's."""
    return not (draws.spread.any() or beyond_a_point(draws.scenario, draws.problem))


@contextmanager
def without_gradients(draws: Draws) -> Iterator[None]:
    """The fastest mode of torch in which these draws can be solved. The general descent needs autograd for itself."""
    with torch.inference_mode(_is_point(draws)), torch.no_grad():
        yield


def _sensing_side(draws: Draws, fineness: float) -> tuple[Tensor, Sensing]:
    if not _is_point(draws):
        return compose(draws, fineness)
    rows, point = PointTarget.of(draws)
    return link_of(draws.scenario).seen(rows)[:, None], point


@dataclass(frozen=True)
class ReducedSystem(Batch):
    """B draws of a ``problem``, with all that an optimiser needs of them. It holds nothing of a solver."""

    link: LinkModel
    rf_chains: int
    front_end: FrontEnd
    problem: Problem
    senses: bool  # whether the problem asks anything of the echo, and so whether there is a probe
    min_share: float  # the problem's limit, which the exact solvers and the starts read
    index: Tensor  # (B,) each draw's place in the batch that the problem was made from
    rows: Tensor  # (B, M·(K + L), N_a): for each subcarrier the users' channels, then the sensing rows
    snr: Tensor  # (B, M, K) each user's, behind a matched full array
    min_sinr: Tensor  # (B, K)
    sensing: Sensing
    budget: Tensor  # (B,) the unit of power, in watts
    echo: Tensor  # (B,) a point target's uplink echo over the noise, at full probe power and array gain
    draws: Draws | None  # for the measures that read them. The exact solvers have no such measures.
    echoes: Tensor | None = None  # (B, N_RF, R, ·) its strongest rows by chain, if no chains are left to cancel them

    @classmethod
    def of(cls, draws: Draws, fineness: float = 1) -> "ReducedSystem":
        """A region and a block are sampled at ``fineness`` times the usual number of nodes."""
        scenario, problem = draws.scenario, draws.problem
        if not problem.senses:  # there is no probe, and so no echo
            scenario = scenario.replace(cancel_echo=True)
        target, sensing = _sensing_side(replace(draws, scenario=scenario), fineness)
        link = link_of(scenario)
        users = link.seen(math.sqrt(link.user_snr(scenario)) * banded(draws.channels))
        probe = scenario.bs_power * scenario.other_antennas * (scenario.hears_echo or not link.combines)
        system = cls(
            link=link,
            rf_chains=scenario.rf_chains,
            front_end=front_end_of(scenario),
            min_share=scenario.min_target_share,
            index=torch.arange(len(draws), device=target.device),
            rows=torch.cat([users, target], 2).flatten(1, 2),
            snr=abs2(users).sum(-1),
            min_sinr=draws.min_sinr.clamp(min=LEAST_SINR),
            sensing=sensing,
            echo=echo_gain(scenario, draws.targets[1][:, 0]) * probe * scenario.main_antennas / scenario.noise_power,
            problem=problem,
            senses=problem.senses,
            draws=None if isinstance(sensing, PointTarget) else draws,
            budget=torch.full_like(sensing.unit, scenario.bs_power),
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

    @cached_property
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
        """(B,) the CRB's objective over the scaled one of ``sensing``."""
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
        """The sensing side of any system but a point target."""
        assert isinstance(self.sensing, Composite)
        return self.sensing

    @property
    def has_subarrays(self) -> bool:
        return isinstance(self.front_end, SubArrays)

    @property
    def subarray(self) -> int:
        """The antennas behind one RF chain."""
        return self.rows.shape[-1] // (self.rf_chains if self.has_subarrays else 1)

    @property
    def phase_count(self) -> int:
        return self.rows.shape[-1] * self.front_end.phases_an_antenna

    def by_chain(self, phases: Tensor) -> Tensor:
        return self.front_end.by_chain(phases)

    def effective(self, phases: Tensor) -> Tensor:
        """E, shape (B, M·(K + L), N_RF)."""
        return self.front_end.effective(self.rows, phases)

    def design(self, phases: Tensor, digital: Tensor, probe: Tensor) -> Design:
        """From each subcarrier's beams or combiners, and its probe, which were made for E."""
        return self.design_behind(phasor(phases), digital, probe)

    def design_behind(self, weights: Tensor, digital: Tensor, probe: Tensor) -> Design:
        """The same from the phase shifters' ``weights``."""
        (analog, turn), digital, probe = self.front_end.realised(weights), banded(digital), banded(probe)
        if turn is not None:
            digital, probe = turn @ digital, probe if self.link.combines else turn @ probe @ turn.mH
        return Design(analog, digital.squeeze(1), probe.squeeze(1))

    def zero_phases(self) -> Tensor:
        return self.unit.new_zeros(len(self), self.phase_count)

    def fully_digital(self) -> "ReducedSystem":
        """The same problem with a chain for each antenna, in a basis of the rows' span."""
        basis, triangle = torch.linalg.qr(self.by_subcarrier(self.rows).mH)
        return replace(
            self,
            rows=triangle.mH.resolve_conj().flatten(1, 2),
            rf_chains=basis.shape[-1],
            front_end=FullyDigital(basis),
            echoes=None,
        )

    def for_the_crb(self) -> "ReducedSystem":
        """Of a problem that minimises the CRB: without its further limits, which can only raise that."""
        kept = [each for each in self.problem.subject_to if each not in further_limits(self.problem)]
        return replace(self, problem=Problem("objective", subject_to=kept))

    def without_users(self) -> "ReducedSystem":
        rows = self.by_subcarrier(self.rows)[:, :, self.users :].flatten(1, 2)
        alone = replace(self, rows=rows, echoes=None)
        return replace(alone, snr=self.snr[..., :0], min_sinr=self.min_sinr[:, :0])

    def users_only(self) -> "ReducedSystem":
        """Each subcarrier (B·M) as a problem of its own, whose point target asks for nothing."""
        unit, budget, index, min_sinr = (
            part.repeat_interleave(self.subcarriers, 0) for part in (self.unit, self.budget, self.index, self.min_sinr)
        )
        rows, front_end = self.by_subcarrier(self.rows)[:, :, : self.users + SIZE].flatten(0, 1), self.front_end
        if isinstance(front_end, FullyDigital):
            front_end = FullyDigital(front_end.basis.flatten(0, 1)[:, None])
        return replace(
            self,
            front_end=front_end,
            min_share=0.0,
            index=index,
            rows=rows,
            snr=self.snr.flatten(0, 1)[:, None],
            min_sinr=min_sinr,
            sensing=PointTarget.idle(unit, rows),
            budget=budget,
            echo=0 * unit,
            draws=None,
            echoes=None,
        )

    def for_the_users(self) -> "ReducedSystem":
        """A problem without a probe, whose descent finds out whether the users' SINRs can be met.

        On the downlink that is the least power. Its beams get a far larger budget, and keep the true one as a limit.
        """
        sinr, power = (limit_named(self.problem, name) for name in (SINR, POWER))
        assert sinr and power
        alone = replace(self, senses=False, min_share=0.0, echoes=None)
        if self.link.combines:
            return replace(alone, problem=Problem(maximize="sum_rate", subject_to=sinr))
        problem = Problem(minimize="power", subject_to=replace(power, name="true budget"))
        rows, snr = self.rows * math.sqrt(HEADROOM), self.snr * HEADROOM
        return replace(alone, problem=problem, rows=rows, snr=snr, budget=self.budget * HEADROOM)
