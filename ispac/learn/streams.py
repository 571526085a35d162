"""The network's last steps on the downlink, which carry the digital part: X, and a price for each user's SINR.

The beams are V = EᴴΛ, and X is Λ on the sensing rows. With the prices ρ, in units of the power's, the optimality
conditions give the rest of Λ in closed form: A·(diag(c)·mix − G_ut·X), for A = (G_uu + 1/ρ)⁻¹. The rows of ``mix``
say which of X's columns each user's stream carries, and c gives that stream its SINR. What is left of the conditions
says how X and ρ should change, and the network sets how far they go. Every tensor has the subcarriers among its draws.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ispac.batch import Batch, abs2, diagonal
from ispac.learn.geometry import TINY
from ispac.learn.rows import Rows
from ispac.optimize.problem import Problem

DARK = 2e-3  # the weight of the barrier that keeps some light on a target at a known place
LEAST_SPARE = 0.05  # of the power, that the sensing rows are given however much the users need
PRICES = (-7.0, 9.0)  # the range of log ρ


class Steering(NamedTuple):
    """What the network sets in each step, (B, R) each. The first three count for the lead row alone."""

    stride: Tensor
    momentum: Tensor
    floor: Tensor
    pace: Tensor  # of a user's price, or of a row of X
    push: Tensor  # on that price, or on the length of that row
    stiffness: Tensor  # of a row of X
    inertia: Tensor
    hold: Tensor  # how firmly a row's responses are held while all else moves
    eagerness: Tensor  # of a row in pulling on the phases
    light: Tensor  # the lead row's sets the price of the target's share


@dataclass(frozen=True)
class Choice(Batch):
    """The few numbers that fix the digital part."""

    shape: Tensor  # X (B, L, r)
    prices: Tensor  # log ρ (B, K)
    own: Tensor  # c (B, K)
    velocity: Tensor  # of X
    aim: Tensor  # the responses Y that X is meant to give
    hold: Tensor  # the part of a miss in them that is made up for
    habit: Tensor  # (B, K, r) the last mix, which counts as much as the new gains, so that it does not swing


def _turn(gains: Tensor) -> Tensor:
    """The unitary matrix whose first rows are nearest to ``gains`` (B, K, r)."""
    users, spare = gains.shape[1], gains.shape[2] - gains.shape[1]
    left, values, right = torch.linalg.svd(gains.detach().nan_to_num(0, 0, 0))
    turn = torch.cat([left @ right[:, :users], right[:, users:]], 1)
    if not gains.requires_grad:
        return turn
    # The SVD's own derivative divides by differences of singular values. The polar factor's needs only their sums.
    change, values = pad(left.mH @ (gains - gains.detach()) @ right.mH, (0, 0, 0, spare)), pad(values, (0, spare))
    change = (change - change.mH) / (values[..., None] + values[:, None] + TINY**2) @ right
    return turn + torch.cat([left @ change[:, :users], change[:, users:]], 1)


@dataclass(frozen=True)
class Streams:
    """The beams of a ``Choice``, at unit power."""

    rows: Rows
    choice: Choice
    turn: Tensor  # (B, r, r) whose first rows are the mix
    weights: Tensor  # Λ (B, R, r)
    heard: Tensor  # GΛ
    signal: Tensor  # (B, K)
    disturbance: Tensor  # with the noise
    slack: Tensor  # A_kk/ρ_k: how much of a leak into user k is left to it
    passed: Tensor  # (B, L) of each sensing row, once the users are spared

    @classmethod
    def of(cls, rows: Rows, effective: Tensor, choice: Choice) -> "Streams":
        users, gram = choice.own.shape[1], effective @ effective.mH
        noise, target, ridge = rows.noise[:, :users], rows.log_min_sinr[:, :users].exp(), (-choice.prices).exp()
        inverse = torch.linalg.inv_ex(gram[:, :users, :users] + torch.diag_embed(ridge)).inverse
        crossed, slack = inverse @ gram[:, :users, users:], diagonal(inverse) * ridge
        spared = gram[:, users:, users:] - gram[:, users:, :users] @ crossed  # Y is this times X, and the streams' part
        passed = diagonal(spared)[..., None]
        hold = choice.hold * passed / (passed**2 + 0.01)
        shape = choice.shape + hold * (choice.aim - spared @ choice.shape)
        gains = choice.own[..., None] * (crossed @ shape)
        turn = _turn(gains + choice.habit * (abs2(gains).sum(-1, keepdim=True) + TINY**4).sqrt())
        mix, own = turn[:, :users], choice.own
        for last in (False, True):  # the first pass corrects c
            sent = own[..., None] * mix
            held = shape - hold * (crossed.mH @ sent)
            weights = inverse @ sent - crossed @ held
            along = (weights * mix.conj()).real.sum(-1)
            signal, stray = own - ridge * along, abs2(weights - along[..., None] * mix).sum(-1) * ridge**2
            if not last:
                missing = ((target * (stray + noise)).sqrt() - signal) / (1 - slack).clamp(min=1e-4)
                own = torch.maximum(own + missing, signal.abs())
        weights = torch.cat([weights, held], 1)
        heard = gram @ weights
        scale = (weights.conj() * heard).real.sum((1, 2)).clamp(min=TINY).rsqrt()[:, None]
        weights, heard = weights * scale[..., None], heard * scale[..., None]
        choice = replace(choice, shape=weights[:, users:], own=own * scale)
        signal, disturbance = signal.abs() * scale + TINY, stray * scale**2 + noise
        return cls(rows, choice, turn, weights, heard, signal, disturbance, slack, passed)

    @property
    def users(self) -> int:
        return self.signal.shape[1]

    @property
    def excess(self) -> Tensor:
        """log(SINR/γ)."""
        return 2 * self.signal.log() - self.disturbance.log() - self.rows.log_min_sinr[:, : self.users]

    @property
    def load(self) -> Tensor:
        """(B, 1): the share of the power that the users cost the target."""
        return (self.choice.prices.exp() * self.rows.noise[:, : self.users]).sum(1, keepdim=True)

    @property
    def multipliers(self) -> Tensor:
        return self.choice.prices.exp() * self.rows.noise[:, : self.users] / (1 - self.load).clamp(min=LEAST_SPARE)

    def guide(self, snr: Tensor) -> Tensor:
        """``Problem.guide``, at the users' real ``snr``, which the rows' noise follows only within limits.

        A stream with more than its SINR hands the rest to the probe, which no user minds.
        """
        users = self.users
        guide = torch.cat([self.heard[:, :users] * snr.sqrt()[..., None], self.choice.shape], 1) @ self.turn.mH
        targets = self.rows.log_min_sinr.exp()
        for user in range(users):
            powers, own, last = abs2(guide[:, user]), guide[..., user], guide[..., -1]
            wanted = (powers.sum(-1) + 1) / (1 + 1 / targets[:, user])
            handed = (powers[:, user] - wanted) / (powers[:, user] - powers[:, -1]).clamp(min=TINY)
            handed = handed.clamp(TINY, 1 - TINY)
            last = 1j * last * torch.sgn(last[:, user] + TINY).conj()[:, None]
            cos, sin = (1 - handed).sqrt()[:, None], handed.sqrt()[:, None]
            own, last = cos * own + sin * last, cos * last - sin * own
            own = own * torch.sgn(own[:, user]).conj()[:, None]
            guide = torch.cat([guide[..., :user], own[..., None], guide[..., user + 1 : -1], last[..., None]], -1)
        return guide


@dataclass(frozen=True)
class Conditions:
    """What is left of the optimality conditions at some ``Streams``."""

    streams: Streams
    pull: Tensor  # (B, L, r) S·Y
    light: Tensor  # the same for the target's share
    unlit: Tensor  # (B, 1) log(least share/share)
    worth: Tensor  # (B, 1) of this subcarrier's power, over the band's mean
    repricing: Tensor  # (B, K) a Newton step on log ρ

    @classmethod
    def of(cls, problem: Problem, streams: Streams) -> "Conditions":
        users, sensing, choice = streams.users, problem.sensing, streams.choice
        lit = streams.heard[:, users:]
        exact = lit.to(torch.complex128).unflatten(0, (len(problem), -1))
        gram, band = exact @ exact.mH, problem.subcarriers
        slope = sensing.evaluate(gram, torch.full_like(problem.unit, DARK) if sensing.nodes == 1 else None)[2]
        pull = band * slope.flatten(0, 1).to(lit.dtype) @ lit
        light, unlit = 0 * pull, 0 * streams.load
        if problem.min_share:
            light = band * (sensing.lighting[:, :, 0] @ exact).flatten(0, 1).to(lit.dtype)
            unlit = (problem.min_share / sensing.shares(gram)).log().clamp(-3, 3).float().repeat_interleave(band, 0)
        target, slack = streams.rows.log_min_sinr[:, :users].exp(), streams.slack
        asked = target * (choice.own / streams.signal - 1)
        damping = 1 + target * slack * (1 - streams.rows.noise[:, :users] / streams.disturbance)
        repricing = ((asked - 1) / damping - streams.excess.clamp(min=0)).clamp(-0.8, 6).log1p()
        worth = (lit.conj() * pull).real.sum((1, 2))[:, None].clamp(min=TINY)
        return cls(streams, pull, light, unlit, worth, repricing)

    def _residual(self, share_price: Tensor | float) -> tuple[Tensor, Tensor]:
        """The X that the conditions ask for, and the power's price (B, 1)."""
        streams = self.streams
        pull = self.pull + share_price * self.light
        worth = (streams.heard[:, streams.users :].conj() * pull).real.sum((1, 2))[:, None].clamp(min=TINY)
        price = worth / (1 - streams.load).clamp(min=LEAST_SPARE)
        return pull / price[..., None], price

    @torch.no_grad()
    def features(self) -> Tensor:
        """Magnitudes (B, R, ·) of about ±1."""
        streams, choice = self.streams, self.streams.choice
        lit, shape = streams.heard[:, streams.users :], choice.shape
        wanted = self._residual(1.0)[0]
        power, residual, length = (abs2(part).sum(-1) + TINY**2 for part in (lit, wanted - shape, shape))
        moving = abs2(choice.velocity).sum(-1) + TINY**2
        of_rows = [
            power.log() / 6 + 1,
            residual.log() / 6 + 1,
            (length / power).log() / 2,
            (2 * ((wanted - shape) * shape.conj()).real.sum(-1) / length).tanh(),
            ((wanted - shape) * choice.velocity.conj()).real.sum(-1) * (residual * moving).rsqrt(),
            moving.log() / 6 + 1,
        ]
        of_users = [
            choice.prices / 3,
            (3 * self.repricing).tanh(),
            self.repricing,
            (2 * streams.excess).tanh(),
            (streams.disturbance / streams.rows.noise[:, : streams.users]).log() / 3,
            (choice.prices.exp() * streams.disturbance).log() / 4 + 1,
        ]
        own = torch.cat([pad(torch.stack(of_users, -1), (0, 6)), pad(torch.stack(of_rows, -1), (6, 0))], 1)
        common = torch.cat([streams.load.clamp(max=3), (5 * self.unlit).tanh(), self.worth.log() / 3], -1)
        return torch.cat([own, common[:, None].expand(-1, own.shape[1], -1)], -1)

    def step(self, steering: Steering) -> tuple[Choice, Tensor]:
        """The next choice, and the Λ (B, R, r) with which minus the derivative of the objective by E* is Λ·Vᴴ."""
        streams, choice, users = self.streams, self.streams.choice, self.streams.users
        of_users, of_rows = (
            Steering(*(part[:, rows] for part in steering)) for rows in (slice(users), slice(users, None))
        )
        share_price = (steering.light[:, streams.rows.lead, None] + self.unlit).clamp(max=3).exp()[..., None]
        (wanted, price), lit = self._residual(share_price), streams.heard[:, users:]
        # A weak row is stiff along a strong beam, which it must stay orthogonal to.
        columns = (lit.conj() * wanted).real.sum(1, keepdim=True).abs()
        power = abs2(lit).sum(-1, keepdim=True) + TINY
        bend = 1 + (2 * of_rows.stiffness + 1).clamp(max=8).exp()[..., None] * columns / power
        step = (wanted - choice.shape) * (of_rows.pace.clamp(max=2).exp()[..., None] / bend)
        velocity = step + (of_rows.inertia - 1).sigmoid()[..., None] * choice.velocity
        push = (0.3 * of_rows.push).clamp(-2, 2).exp()[..., None]
        shape, aim = (choice.shape + velocity) * push, (lit + streams.passed * velocity) * push
        hold = ((columns / power + TINY).log() + 2 * of_rows.hold[..., None] - 3).sigmoid()
        change = 1.4 * of_users.pace.sigmoid() * self.repricing + of_users.push
        prices = (choice.prices + change).clamp(*PRICES)
        own = streams.signal + (choice.own - streams.signal) * (choice.prices - prices).exp().clamp(max=1)
        toward = choice.shape + step + (2 * of_rows.eagerness[..., None]).sigmoid() * (wanted - choice.shape - step)
        weights = torch.cat([streams.weights[:, :users] * of_users.eagerness.clamp(max=4).exp()[..., None], toward], 1)
        return Choice(shape, prices, own, velocity, aim, hold, streams.turn[:, :users]), weights * price[..., None]
