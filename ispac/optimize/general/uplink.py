"""Uplink combiners that follow the phases with their nulls, and a probe that is as strong as the users bear.

On each subcarrier let G be the users' rows of E, and A the rows whose Gram matrix is the echo's covariance, as a mean
over the region and the block. Both are over the noise. With H = [G; e^t·A], the combiners and the probe are

    V = Hᴴ(HHᴴ + I)⁻¹·[I; Δ],      R = p·XXᴴ/‖X‖²,      p = min(exp(−u²), spare_1/echo_1, …, spare_K/echo_K).

    t   sets how deep the nulls of the echo are. With Δ = 0 these are the MMSE combiners against e^2t times its mean.
    Δ   is what each is asked to hear of the echo. The best combiners against the *loudest* echo are of this form.
    X   is the probe's shape.
    u   weakens the probe, if the problem wants that.

echo_k is the loudest that combiner k hears under a full probe, and spare_k the most that leaves the user its SINR. So
the probe grows by itself as a null deepens. Users who miss their SINR even without an echo are left to the penalty.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ispac.batch import abs2, diagonal, energy, identity, indices, mmse_errors, squared_norm
from ispac.numerics.barrier import soft_maximum
from ispac.numerics.iterate import Tuning
from ispac.numerics.vectors import Slot
from ispac.optimize.general.parametrisation import MEMORY, Parametrisation, Variables, elasticity, off_the_saddle
from ispac.optimize.general.score import Inputs, UplinkScore
from ispac.optimize.starts import mixing
from ispac.optimize.system import ReducedSystem
from ispac.physics.figures import echo_power, signal_and_interference
from ispac.physics.goals import POWER
from ispac.physics.score import with_bearable_probe
from ispac.physics.system import Design, Draws

WIDTH = 62.5  # times the smoothing, over which maxima are rounded off. A sharper corner costs many steps.
LEAST_SPARE = 2.0  # times that width and a user's disturbance: the echo that even a user who misses its SINR must bear
NEAR_LIMIT = 0.5  # of its spare, under which a user's echo cannot reach that between the nodes either
FIRST_DEPTHS = (0.0, -1.5, -3.0, -4.5)  # of t
FIRST_BACKOFFS = (0.03, 1.0)  # of u, for about a full probe and for a weak one. From zero it could never grow.
# The least elasticity that the preconditioner assumes by each figure, so that no step spoils a slack one.
LEAST_BY_SINR, LEAST_BY_ECHO, LEAST_BY_DEPTH = 1e-3, 0.03, 0.1
PROBE_CURVATURE = 0.3  # the CRB's by a row of X, over the elasticity by the probe; fitted on hard draws


class UplinkVariables(NamedTuple):
    probe: Tensor  # X (D, L′, rank)
    asked: Tensor  # Δ (D, ·, K)
    depth: Tensor  # t (D, 1, 1)
    backoff: Tensor  # u (D, 1)


def _at_nodes(table: Tensor, columns: Tensor) -> Tensor:
    """The rows of a ``table`` (B or 1, M, ·, L) times each subcarrier's ``columns`` (D, L, C), as (D, ·, C)."""
    if table.shape[:2].numel() == 1:  # then torch makes one large product of it
        return table[0, 0] @ columns
    return (table @ columns.unflatten(0, (-1, table.shape[1]))).flatten(0, 1)


class _Echo:
    """What the combiners hear under a full probe, from S places and moments and n targets."""

    def __init__(self, system: ReducedSystem, responses: Tensor, shape: Tensor) -> None:
        """The combiners' ``responses`` (D, L, K) are those on the sensing rows."""
        sensing = system.composite
        self.main, self.assist = sensing.echo_main.flatten(2, 3), sensing.echo_assist.flatten(2, 3)
        self.gains = _at_nodes(self.main, responses).unflatten(1, (-1, sensing.targets))
        sent = _at_nodes(self.assist, shape).unflatten(1, (-1, sensing.targets))
        self.sent = squared_norm(sent)[..., None] if sensing.targets == 1 else sent @ sent.mH
        self.powers = echo_power(self.gains, self.sent) + 1e-30  # (D, S, K)

    def curvature(self, weights: Tensor, added: Tensor) -> tuple[Tensor, Tensor]:
        """That of Σ weights·powers by each row of X, and by Δ, whose rows give the ``added`` responses (D, L, ·)."""
        on_gains = (weights[:, :, None] * diagonal(self.sent)[..., None]).flatten(1, 2)
        on_sent = (weights[:, :, None] * abs2(self.gains)).sum(-1).flatten(1)
        by_probe = _at_nodes(abs2(self.assist).mT, on_sent[..., None])
        return 2 * by_probe, 2 * abs2(_at_nodes(self.main, added)).mT.bmm(on_gains)


class Uplink(Parametrisation):
    holds = frozenset({POWER})
    tuning = Tuning(
        barrier_weights=(2e-3, 5e-4, 1e-4), memory=MEMORY, window=10, stop_ratio=0.05, loose_stop_ratio=0.02
    )
    longest_turn = 1.5

    def __init__(self, system: ReducedSystem, inputs: Inputs, variables: Variables, guess: Tensor | None) -> None:
        self.system, self.inputs, self.given = system, inputs, UplinkVariables(*variables)
        self.probe_power = energy(self.given.probe)[:, None, None]
        self.shape = self.given.probe * self.probe_power.rsqrt()
        self.combiners, self.steering = self._combiners()
        signal, interference = signal_and_interference(inputs.user_rows.bmm(self.combiners).mT)
        self.disturbance = interference + squared_norm(self.combiners.mT)
        self.allowed = (-self.given.backoff.square()).exp()

        self.echo, strength, with_echo = None, self.allowed, self.disturbance
        self.load = torch.zeros_like(strength)
        if system.hears_echo:
            self.echo = _Echo(system, inputs.sensing_rows.bmm(self.combiners), self.shape)
            self.width = WIDTH * inputs.smoothing.repeat_interleave(system.subcarriers)
            loudest = soft_maximum(self.echo.powers, self.width, 1)
            spare = signal / inputs.min_sinr - self.disturbance
            spare = spare.maximum(LEAST_SPARE * self.width[:, None] * self.disturbance)
            loads = loudest / spare  # each user's, under a full probe
            self.load = loads.detach() * self.allowed.detach()
            strength = 1 / soft_maximum(torch.cat([loads, 1 / self.allowed], 1), self.width, 1)[:, None]
            with_echo = torch.addcmul(self.disturbance, strength, loudest)
        probe = self.shape * strength.sqrt()[..., None]
        self.score = UplinkScore(system, inputs, probe, self.combiners, signal / with_echo)
        self.intermediates = [self.score.sent, self.score.least_sinr, self.disturbance, self.given.backoff]
        self.intermediates += [] if self.echo is None else [self.echo.powers]

    def _combiners(self) -> tuple[Tensor, Tensor]:
        """V (D, N_RF, K), and its derivative (D, N_RF, ·) by each of its columns of Δ."""
        rows = self.inputs.user_rows
        if not self.system.hears_echo:
            return rows.mH.bmm(mmse_errors(rows)), rows.mH[..., :0]
        echo_rows = _at_nodes(self.system.composite.echo_rows, self.inputs.sensing_rows)
        rows = torch.cat([rows, self.given.depth.exp() * echo_rows], 1)
        own, steering = rows.mH.bmm(mmse_errors(rows)).split([self.system.users, echo_rows.shape[1]], 2)
        return own.baddbmm(steering, self.given.asked), steering

    @staticmethod
    def slots(system: ReducedSystem) -> list[Slot]:
        """Optimal probes have a low rank."""
        sensing = system.composite
        size = sensing.assist_rows.shape[2]
        probe = Slot((size, min(size, 1 + sensing.targets + size // 4)), is_complex=True)
        return [probe, Slot((sensing.echo_rows.shape[2], system.users), is_complex=True), Slot((1, 1)), Slot((1,))]

    @staticmethod
    def starts(system: ReducedSystem, inputs: Inputs, warm_beams: Tensor | None) -> list[Variables]:
        """A probe on the targets, behind MMSE combiners with nulls of several depths."""
        probe_slot, asked_slot, _, _ = Uplink.slots(system)
        size, rank = probe_slot.shape
        illumination = system.subcarriers * system.composite.illumination.sum(2)
        probe = (illumination + 0.03 * identity(illumination)) @ mixing(size, rank, illumination)
        probe = probe.expand(len(system), -1, -1, -1).flatten(0, 1)
        probe = probe * energy(probe).rsqrt()[:, None, None]
        asked, ones = probe.new_zeros(len(probe), *asked_slot.shape), system.unit.new_ones(len(probe), 1)
        full, weak = FIRST_BACKOFFS
        pairs = [(depth, full) for depth in FIRST_DEPTHS[: None if system.hears_echo else 1]] + [(0.0, weak)]
        return [UplinkVariables(probe, asked, depth * ones[..., None], backoff * ones) for depth, backoff in pairs]

    @staticmethod
    def at_full_power(variables: Variables) -> Variables:
        given = UplinkVariables(*variables)
        return given._replace(backoff=0 * given.backoff)

    @staticmethod
    def weakened(variables: Variables, amount: Tensor) -> Variables:
        given = UplinkVariables(*variables)
        return given._replace(backoff=(given.backoff.square() + amount[:, None]).sqrt())

    def curvature(self, gradients: Sequence[Tensor]) -> Variables:
        """The Gauss-Newton diagonal: each power is a sum of squares of amplitudes, which are linear in X and in Δ.

        Each counts with the merit function's *elasticity* by it, which is the derivative by its log.
        """
        system, (by_sent, by_sinr, by_disturbance, by_backoff, *by_echo) = self.system, gradients
        by_log_probe = elasticity(self.score.sent, by_sent).sum(1).abs().view(len(system), -1)
        # A subcarrier that matters little takes a tenth of the band's mean, so that its steps stay moderate.
        by_log_probe = (by_log_probe.lerp(by_log_probe.mean(1, keepdim=True), 0.1) + 1e-9).view(-1, 1)
        brightness = diagonal(system.composite.illumination).expand(len(system), -1, -1, -1).flatten(0, 1)
        brightness = brightness / (brightness * squared_norm(self.shape)[:, None]).sum(-1, keepdim=True)
        probe = (PROBE_CURVATURE * by_log_probe * (1 + brightness.mean(1)))[..., None]
        asked = depth = torch.ones_like(self.given.depth)
        if self.echo is not None:
            weights = by_echo[0].abs() / self.width[:, None, None].sqrt()  # a p-norm is 1 to p times as curved as a sum
            least = LEAST_BY_ECHO / weights.shape[1] * self.allowed / self.disturbance
            by_probe, asked = self.echo.curvature(weights + least[:, None], self.inputs.sensing_rows.bmm(self.steering))
            disturbing = squared_norm(self.steering.mT) + squared_norm(self.inputs.user_rows.bmm(self.steering).mT)
            weights_of_users = by_disturbance.abs() + LEAST_BY_SINR / self.disturbance
            probe, asked = probe + by_probe, asked + 2 * disturbing[..., None] * weights_of_users[:, None] + 1e-12
            by_log_echo = (by_echo[0] * self.echo.powers).abs().sum((1, 2), keepdim=True)
            depth = 4 * by_log_echo + LEAST_BY_DEPTH  # the echo goes about as e^−2t

        backoff = self.given.backoff  # which moves log p by −u²
        by_strength = by_log_probe + 2 * (by_sinr * self.score.least_sinr).abs().sum(1, keepdim=True)
        by_strength = by_strength * (1 + 2 * backoff.square()) + (by_backoff / backoff).abs().nan_to_num(0)
        return UplinkVariables(probe / self.probe_power, asked, depth, off_the_saddle(by_strength, backoff, by_backoff))

    def multipliers(self, by_log_target: Tensor) -> Tensor:
        return by_log_target

    def design(self, draws: Draws) -> Design:
        """The probe's strength follows from the same minimum, now of the full model's echo and without rounding."""
        allowed = self.shape * self.allowed.sqrt()[..., None]
        design = UplinkScore(self.system, self.inputs, allowed, self.combiners, self.score.least_sinr).design
        rows = indices(self.load.view(len(draws), -1).amax(1) > NEAR_LIMIT)
        return design.put(rows, with_bearable_probe(draws[rows], design[rows])) if len(rows) else design
