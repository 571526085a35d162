"""The downlink's beams in the network's last steps, from a few numbers: X, and a multiplier for each user's SINR.

Optimal beams lie in the span of the effective rows, so they are V = EᴴΛ. Let G = EEᴴ, with the index u for the users'
rows and s for the sensing rows, and let X be Λ on the sensing rows. Given the SINRs' multipliers ρ, in units of the
power's, the Karush-Kuhn-Tucker conditions give the rest of Λ in closed form:

    Λ_u = A·(diag(c)·mix − G_us·X),   A = (G_uu + diag(1/ρ))⁻¹.

The rows of ``mix`` say which of X's columns each user's stream carries, and the amplitude c gives that stream its SINR.
`optimality` moves X and ρ. Every tensor has the subcarriers among its draws, and r is the number of beams.

Stored weights were trained with the numbers in this module, so they are part of the weights' format.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ispac.batch import Batch, abs2, diagonal
from ispac.learn.geometry import TINY
from ispac.learn.rows import Rows

LEAST_SPARE = 0.05  # of the power, that the sensing rows are given however much the users need


@dataclass(frozen=True)
class DigitalIterate(Batch):
    """The numbers that fix the digital part, and what the next step remembers of them."""

    coefficients: Tensor  # X (B, L, r)
    log_multipliers: Tensor  # log ρ (B, K)
    amplitudes: Tensor  # c (B, K)
    velocity: Tensor  # of X
    wanted_responses: Tensor  # (B, L, r) the Y = G_s·Λ that X is meant to give
    correction: Tensor  # the part of a miss in those responses that is made up for, once the phases have moved
    last_mix: Tensor  # (B, K, r), which counts as much as the new gains, so that the mix does not oscillate


def _polar_factor(gains: Tensor) -> Tensor:
    """The unitary matrix (B, r, r) whose first rows are nearest to ``gains`` (B, K, r).

    For gains = U·Σ·Vᴴ it is diag(U, I)·Vᴴ. The SVD's own derivative divides by differences of singular values, but
    that of the polar factor needs only their sums. So it is added here, as a term whose value is zero.
    """
    users, spare = gains.shape[1], gains.shape[2] - gains.shape[1]
    left, values, right = torch.linalg.svd(gains.detach().nan_to_num(0, 0, 0))
    unitary = torch.cat([left @ right[:, :users], right[:, users:]], 1)
    if not gains.requires_grad:
        return unitary
    change = pad(left.mH @ (gains - gains.detach()) @ right.mH, (0, 0, 0, spare))
    values = pad(values, (0, spare))
    change = (change - change.mH) / (values[..., None] + values[:, None] + TINY**2) @ right
    return unitary + torch.cat([left @ change[:, :users], change[:, users:]], 1)


@dataclass(frozen=True)
class Streams:
    """The beams of a ``DigitalIterate``, at unit power."""

    rows: Rows
    iterate: DigitalIterate  # scaled to that power
    rotation: Tensor  # (B, r, r) unitary, whose first rows are the mix
    weights: Tensor  # Λ (B, R, r)
    responses: Tensor  # GΛ: what each row receives of each beam
    signal: Tensor  # (B, K) the amplitude of each user's own stream
    disturbance: Tensor  # (B, K) its interference and noise
    leakage: Tensor  # (B, K) A_kk/ρ_k: how much of a beam toward user k still reaches it
    sensing_gain: Tensor  # (B, L, 1) of each sensing row, once the users are spared

    @classmethod
    def of(cls, rows: Rows, effective: Tensor, iterate: DigitalIterate) -> "Streams":
        users, gram = iterate.amplitudes.shape[1], effective @ effective.mH
        noise, min_sinr = rows.noise[:, :users], rows.log_min_sinr[:, :users].exp()
        ridge = (-iterate.log_multipliers).exp()
        inverse = torch.linalg.inv_ex(gram[:, :users, :users] + torch.diag_embed(ridge)).inverse
        leakage = diagonal(inverse) * ridge
        crossed = inverse @ gram[:, :users, users:]

        # The responses are this Schur complement times X, plus the streams' part. X makes up for what they miss.
        spared = gram[:, users:, users:] - gram[:, users:, :users] @ crossed
        sensing_gain = diagonal(spared)[..., None]
        correction = iterate.correction * sensing_gain / (sensing_gain**2 + 0.01)
        coefficients = iterate.coefficients + correction * (iterate.wanted_responses - spared @ iterate.coefficients)

        # Each stream carries the mix of sensing beams that already reaches its user.
        gains = iterate.amplitudes[..., None] * (crossed @ coefficients)
        rotation = _polar_factor(gains + iterate.last_mix * (abs2(gains).sum(-1, keepdim=True) + TINY**4).sqrt())
        mix = rotation[:, :users]

        def with_amplitudes(amplitudes: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
            """Λ_u, X, and each user's signal amplitude and interference."""
            sent = amplitudes[..., None] * mix
            of_sensing = coefficients - correction * (crossed.mH @ sent)
            of_users = inverse @ sent - crossed @ of_sensing
            along = (of_users * mix.conj()).real.sum(-1)
            interference = abs2(of_users - along[..., None] * mix).sum(-1) * ridge**2
            return of_users, of_sensing, amplitudes - ridge * along, interference

        # One Newton step on c brings each signal to its SINR target.
        *_, signal, interference = with_amplitudes(iterate.amplitudes)
        missing = ((min_sinr * (interference + noise)).sqrt() - signal) / (1 - leakage).clamp(min=1e-4)
        amplitudes = torch.maximum(iterate.amplitudes + missing, signal.abs())
        of_users, of_sensing, signal, interference = with_amplitudes(amplitudes)

        weights = torch.cat([of_users, of_sensing], 1)
        responses = gram @ weights
        scale = (weights.conj() * responses).real.sum((1, 2)).clamp(min=TINY).rsqrt()[:, None]
        weights = weights * scale[..., None]
        return cls(
            rows=rows,
            iterate=replace(iterate, coefficients=weights[:, users:], amplitudes=amplitudes * scale),
            rotation=rotation,
            weights=weights,
            responses=responses * scale[..., None],
            signal=signal.abs() * scale + TINY,
            disturbance=interference * scale**2 + noise,
            leakage=leakage,
            sensing_gain=sensing_gain,
        )

    @property
    def users(self) -> int:
        return self.signal.shape[1]

    @property
    def margins(self) -> Tensor:
        """log(SINR/γ)."""
        return 2 * self.signal.log() - self.disturbance.log() - self.rows.log_min_sinr[:, : self.users]

    @property
    def _user_powers(self) -> Tensor:
        """(B, K): by duality, the share of the power that each user costs the target."""
        return self.iterate.log_multipliers.exp() * self.rows.noise[:, : self.users]

    @property
    def load(self) -> Tensor:
        """(B, 1): the same for all users."""
        return self._user_powers.sum(1, keepdim=True)

    @property
    def multipliers(self) -> Tensor:
        """As a ``Result`` has them."""
        return self._user_powers / (1 - self.load).clamp(min=LEAST_SPARE)

    def warm_start(self, snr: Tensor) -> Tensor:
        """``Prediction.warm_beams``, at the users' real ``snr``, which the rows' noise follows only within limits.

        A stream with more than its SINR hands the rest to the probe, by a Givens rotation with the last beam. That
        leaves the covariance as it is.
        """
        users, min_sinr = self.users, self.rows.log_min_sinr.exp()
        received = self.responses[:, :users] * snr.sqrt()[..., None]
        beams = torch.cat([received, self.iterate.coefficients], 1) @ self.rotation.mH
        for user in range(users):
            powers = abs2(beams[:, user])
            needed = (powers.sum(-1) + 1) / (1 + 1 / min_sinr[:, user])
            handed = (powers[:, user] - needed) / (powers[:, user] - powers[:, -1]).clamp(min=TINY)
            handed = handed.clamp(TINY, 1 - TINY)
            cos, sin = (1 - handed).sqrt()[:, None], handed.sqrt()[:, None]
            own, probe = beams[..., user], beams[..., -1]
            probe = 1j * probe * torch.sgn(probe[:, user] + TINY).conj()[:, None]  # in quadrature at this user
            own, probe = cos * own + sin * probe, cos * probe - sin * own
            own = own * torch.sgn(own[:, user]).conj()[:, None]
            beams = torch.cat([beams[..., :user], own[..., None], beams[..., user + 1 : -1], probe[..., None]], -1)
        return beams
