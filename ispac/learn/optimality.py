"""How far the downlink's ``Streams`` are from optimal, and the network's step toward that.

Let Y be the sensing rows' responses, and S minus the derivative of the log of the objective by YYᴴ. Two conditions of
Karush, Kuhn and Tucker are left once `streams` has met the others:

    X = (S + ν·S_share)·Y / μ,   where ν and μ are the multipliers of the target's share and of the power;
    each ρ_k is the fixed point of uplink-downlink duality, at which user k has just its SINR.

A step moves X toward the right-hand side, and log ρ by a Newton step. The network sets how far they go. Stored weights
were trained with the numbers in this module, so they are part of the weights' format.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ispac.batch import abs2
from ispac.learn.geometry import TINY
from ispac.learn.streams import LEAST_SPARE, DigitalIterate, Streams
from ispac.optimize.system import ReducedSystem

DARK = 2e-3  # the weight of the barrier that keeps some power on a target at a known place
LOG_MULTIPLIERS = (-7.0, 9.0)  # the range of log ρ


class DigitalControls(NamedTuple):
    """What the network sets in each step, (B, R) each. The first three, and the last, count for the lead row alone."""

    stride: Tensor  # these three are for the phases
    momentum: Tensor
    floor: Tensor
    rate: Tensor  # the length of the step of a user's multiplier, or of a row of X
    growth: Tensor  # an added change of that multiplier, or of that row's length
    curvature: Tensor  # of a row of X
    inertia: Tensor  # its momentum
    correction: Tensor  # how firmly a row's responses are held while all else moves
    influence: Tensor  # of a row on the phases
    share_multiplier: Tensor  # the log of ν


@dataclass(frozen=True)
class Residuals:
    """What is left of the optimality conditions at some ``Streams``."""

    streams: Streams
    by_objective: Tensor  # (B, L, r) S·Y
    by_share: Tensor  # S_share·Y
    share_shortfall: Tensor  # (B, 1) log(least share/share)
    power_value: Tensor  # (B, 1) tr(YᴴSY): what this subcarrier's power is worth, over the band's mean
    multiplier_step: Tensor  # (B, K) the Newton step on log ρ

    @classmethod
    def of(cls, system: ReducedSystem, streams: Streams) -> "Residuals":
        sensing, band = system.sensing, system.subcarriers
        responses = streams.responses[:, streams.users :]
        exact = responses.to(torch.complex128).unflatten(0, (len(system), -1))  # the objective needs double precision
        gram = exact @ exact.mH
        derivative = sensing.slope(gram, barrier=torch.full_like(system.unit, DARK) if sensing.nodes == 1 else None)
        by_objective = band * derivative.flatten(0, 1).to(responses.dtype) @ responses
        by_share, shortfall = 0 * by_objective, 0 * streams.load
        if system.min_share:
            by_share = band * (sensing.illumination[:, :, 0] @ exact).flatten(0, 1).to(responses.dtype)
            shortfall = (system.min_share / sensing.shares(gram)).log().clamp(-3, 3).float().repeat_interleave(band, 0)
        power_value = (responses.conj() * by_objective).real.sum((1, 2))[:, None].clamp(min=TINY)
        return cls(streams, by_objective, by_share, shortfall, power_value, _multiplier_step(streams))

    def _stationary(self, share_multiplier: Tensor | float) -> tuple[Tensor, Tensor]:
        """The X that the first condition asks for, and μ (B, 1)."""
        streams = self.streams
        direction = self.by_objective + share_multiplier * self.by_share
        value = (streams.responses[:, streams.users :].conj() * direction).real.sum((1, 2))[:, None].clamp(min=TINY)
        power_multiplier = value / (1 - streams.load).clamp(min=LEAST_SPARE)
        return direction / power_multiplier[..., None], power_multiplier

    @torch.no_grad()
    def features(self) -> Tensor:
        """Magnitudes (B, R, 15) of about ±1: six for a user's row, six for a sensing row, and three for all."""
        streams, iterate = self.streams, self.streams.iterate
        coefficients, velocity = iterate.coefficients, iterate.velocity
        residual = self._stationary(1.0)[0] - coefficients
        power, distance, length, speed = (
            abs2(part).sum(-1) + TINY**2
            for part in (streams.responses[:, streams.users :], residual, coefficients, velocity)
        )
        of_sensing_rows = [
            power.log() / 6 + 1,
            distance.log() / 6 + 1,
            (length / power).log() / 2,
            (2 * (residual * coefficients.conj()).real.sum(-1) / length).tanh(),
            (residual * velocity.conj()).real.sum(-1) * (distance * speed).rsqrt(),
            speed.log() / 6 + 1,
        ]
        of_users = [
            iterate.log_multipliers / 3,
            (3 * self.multiplier_step).tanh(),
            self.multiplier_step,
            (2 * streams.margins).tanh(),
            (streams.disturbance / streams.rows.noise[:, : streams.users]).log() / 3,
            (iterate.log_multipliers.exp() * streams.disturbance).log() / 4 + 1,
        ]
        own = torch.cat([pad(torch.stack(of_users, -1), (0, 6)), pad(torch.stack(of_sensing_rows, -1), (6, 0))], 1)
        of_all = [streams.load.clamp(max=3), (5 * self.share_shortfall).tanh(), self.power_value.log() / 3]
        return torch.cat([own, torch.cat(of_all, -1)[:, None].expand(-1, own.shape[1], -1)], -1)

    def step(self, controls: DigitalControls) -> tuple[DigitalIterate, Tensor]:
        """The next iterate, and the Λ (B, R, r) with which minus the derivative of the objective by E* is Λ·Vᴴ."""
        streams, iterate, users = self.streams, self.streams.iterate, self.streams.users
        of_users = DigitalControls(*(control[:, :users] for control in controls))
        of_rows = DigitalControls(*(control[:, users:, None] for control in controls))
        log_share_multiplier = controls.share_multiplier[:, streams.rows.lead, None] + self.share_shortfall
        stationary, power_multiplier = self._stationary(log_share_multiplier.clamp(max=3).exp()[..., None])

        # X. A weak row has a high curvature along a strong beam, which it must stay orthogonal to.
        responses, residual = streams.responses[:, users:], stationary - iterate.coefficients
        beam_powers = (responses.conj() * stationary).real.sum(1, keepdim=True).abs()
        row_powers = abs2(responses).sum(-1, keepdim=True) + TINY
        curvature = 1 + (2 * of_rows.curvature + 1).clamp(max=8).exp() * beam_powers / row_powers
        step = residual * (of_rows.rate.clamp(max=2).exp() / curvature)
        velocity = step + (of_rows.inertia - 1).sigmoid() * iterate.velocity
        growth = (0.3 * of_rows.growth).clamp(-2, 2).exp()

        # ρ. The part of each amplitude that only makes up for leakage shrinks as its multiplier grows.
        change = 1.4 * of_users.rate.sigmoid() * self.multiplier_step + of_users.growth
        log_multipliers = (iterate.log_multipliers + change).clamp(*LOG_MULTIPLIERS)
        shrinkage = (iterate.log_multipliers - log_multipliers).exp().clamp(max=1)

        following = DigitalIterate(
            coefficients=(iterate.coefficients + velocity) * growth,
            log_multipliers=log_multipliers,
            amplitudes=streams.signal + (iterate.amplitudes - streams.signal) * shrinkage,
            velocity=velocity,
            wanted_responses=(responses + streams.sensing_gain * velocity) * growth,
            correction=((beam_powers / row_powers + TINY).log() + 2 * of_rows.correction - 3).sigmoid(),
            last_mix=streams.rotation[:, :users],
        )
        user_weights = streams.weights[:, :users] * of_users.influence.clamp(max=4).exp()[..., None]
        sensing_weights = iterate.coefficients + step + (2 * of_rows.influence).sigmoid() * (residual - step)
        return following, torch.cat([user_weights, sensing_weights], 1) * power_multiplier[..., None]


def _multiplier_step(streams: Streams) -> Tensor:
    """(B, K) on log ρ. At the fixed point, γ·(c/signal − 1) is 1, and no user has a margin."""
    min_sinr, noise = streams.rows.log_min_sinr[:, : streams.users].exp(), streams.rows.noise[:, : streams.users]
    factor = min_sinr * (streams.iterate.amplitudes / streams.signal - 1)
    damping = 1 + min_sinr * streams.leakage * (1 - noise / streams.disturbance)
    return ((factor - 1) / damping - streams.margins.clamp(min=0)).clamp(-0.8, 6).log1p()
