"""What one step of the network sees of G = EEᴴ, and the direction in which it moves E.

A zero-forcing beam for row i costs [(EEᴴ + ridge)⁻¹]_ii. Minus the derivative of Σ weights_i·log cost_i by E* is
Σ ΛᵢΛᵢᴴ·E, where Λᵢ is column i of that inverse times √(weights_i/cost_i). With A the gains of reusing users' streams
(users × sensing rows), the sensing beams' mixes of them are A·L⁻ᴴ, for LLᴴ = AᴴA + threshold².
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ispac.batch import diagonal
from ispac.learn.rows import Rows

TINY = 1e-6  # about what single precision resolves beside 1


@dataclass(frozen=True)
class Geometry:
    rows: Rows
    gram: Tensor
    users: Tensor  # (G + noise)⁻¹, whose columns are the users' MMSE beams
    sensing: Tensor  # (G + ridge)⁻¹, with the ridge that the network chose
    error: Tensor  # the diagonals of those two
    cost: Tensor
    shortfall: Tensor  # log(γ/SINR) of each user at full power, and zero in the other rows

    @classmethod
    def of(cls, rows: Rows, effective: Tensor, noise: Tensor, ridge: Tensor) -> "Geometry":
        gram = effective @ effective.mH
        inverses = torch.linalg.inv_ex(gram + torch.diag_embed(torch.stack([noise, ridge]))).inverse
        error, cost = diagonal(inverses).clamp(min=TINY)
        shortfall = rows.is_user * (rows.log_min_sinr + torch.logit(error * noise, eps=TINY)).clamp(-8, 8)
        return cls(rows, gram, inverses[0], inverses[1], error, cost, shortfall)

    def load(self) -> Tensor:
        """(B, 1): on the downlink, the share of the power that the users need."""
        return (self.rows.is_user * self.shortfall.exp()).sum(1, keepdim=True)

    def features(self) -> list[Tensor]:
        """Magnitudes of about ±1: each row's shortfall, gain and cost, its overlaps with two rows, and the load."""
        power, lead = diagonal(self.gram) + TINY, self.rows.lead
        return [
            self.shortfall / 2,
            (8 * self.shortfall).tanh(),
            self.rows.is_user * self.shortfall.clamp(max=1).exp(),
            power.log() / 2,
            self.cost.log() / 3,
            3 * self.sensing[:, lead].abs() * (self.cost * self.cost[:, lead, None]).rsqrt(),
            *(
                3 * self.gram[:, row].abs() * (power * power[:, row, None]).rsqrt()
                for row in (lead, self.rows.reference)
            ),
            self.load().clamp(max=3),
        ]

    def metric(self, weights: Tensor, lent: Tensor, borrowed: Tensor, threshold: Tensor) -> Tensor:
        """Σ ΛΛᴴ over the beams EᴴΛ with these ``weights``, which takes E to the direction in which it should grow.

        At the optimum a sensing beam reuses a mix of the users' streams, in the phases that cost least. That mix
        leaves the users' own beams, and joins the sensing beam. ``lent`` weighs the users in the mixes, and
        ``borrowed`` the sensing rows. Mixes are orthonormal, but fade where their gain is under the ``threshold``.
        """
        count = int(self.rows.is_user.sum())
        users, rest = slice(count), slice(count, None)
        root = (weights / self.error)[:, users, None].sqrt()
        beams = (self.sensing * (weights / self.cost).sqrt()[:, None])[..., rest]
        gains = (
            -(lent[:, users, None] * root)
            * self.sensing[:, users, rest]
            * (borrowed * self.cost.rsqrt())[:, None, rest]
        )
        factor = torch.linalg.cholesky_ex(gains.mH @ gains + torch.diag_embed(threshold[:, rest] ** 2)).L
        mix = root * torch.linalg.solve_triangular(factor.mH, gains, upper=True, left=False)
        own, spared = self.users[..., users] * root.mT, self.users[..., users] @ mix
        carried = torch.baddbmm(beams, self.sensing[..., users], mix)
        return torch.cat([own, carried, -spared], -1) @ torch.cat([own, carried, spared], -1).mH
