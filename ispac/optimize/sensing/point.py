"""One target at a known position: the smallest sensing side, with three rows and a closed form."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ispac.batch import abs2, identity
from ispac.optimize.sensing.base import Sensing
from ispac.physics.fisher import TargetRows, assist_basis, schur, snr_factor
from ispac.physics.system import Draws, objective_weights

# The rows: the response a, and the two mixes of its derivatives that weigh most and least in the objective.
TARGET, RANGE_BEAM, ANGLE_BEAM = range(3)
SIZE = 3


@dataclass(frozen=True)
class PointTarget(Sensing):
    """With S the real Schur complement of C₀₀, the scaled objective is

        tr(diag(weights)²·J⁻¹),   J = p₁·S + p₂·C₀₀·κκᵀ.

    p₁ = p₂ = 1 on the downlink. On the uplink they are the probe's shares along b* and its derivative.
    """

    kappa: Tensor  # κ (B, 2, 1): what the assisting array tells of the angle. A monostatic receiver has κ = I.

    @classmethod
    def of(cls, draws: Draws) -> tuple[Tensor, "PointTarget"]:
        """The rows (B, 3, N_a) and their objective."""
        scenario = draws.scenario
        target = TargetRows.at(scenario, draws.angle, draws.distance)
        turn, weights, _ = torch.linalg.svd(
            target.unmix.mT * objective_weights(scenario, draws.distance).sqrt()[:, None]
        )
        unit = weights.sum(-1) ** 2 / (
            snr_factor(scenario, draws.distance) * (scenario.bs_power * scenario.other_antennas)
        )
        importance = torch.nn.functional.pad(weights / weights.sum(-1, keepdim=True), (RANGE_BEAM, 0))
        rows = torch.cat([target.main[:, :1], turn.mT.to(target.main.dtype) @ target.main[:, 1:]], 1)
        if scenario.echo_receiver == "main":
            return rows, cls(unit, importance, identity(turn).expand_as(turn))
        spread = abs2(assist_basis(draws)[:, 1]).mean(-1, keepdim=True) * scenario.main_antennas
        return rows, cls(unit, importance, (spread.sqrt() * (target.unmix @ turn)[:, 0])[..., None])

    @property
    def weights(self) -> Tensor:
        """(B, 2), summing to 1, the larger first."""
        return self.importance[:, RANGE_BEAM:]

    @property
    def by_receiver(self) -> Tensor:
        """κκᵀ (B, 2, 2)."""
        return self.kappa @ self.kappa.mT

    def information(self, gram: Tensor, share: Tensor) -> Tensor:
        """The uplink's J (B, S, 2, 2), for C (B, 3, 3) and shares p₁ = 1 − p₂ (B, S)."""
        by_assist = gram[:, :1, :1].real * self.by_receiver
        return torch.lerp(by_assist[:, None], schur(gram)[:, None], share[..., None, None])

    def objective(self, information: Tensor) -> Tensor:
        """The scaled objective (B, S) of J (B, S, 2, 2)."""
        first, mixed, _, second = information.flatten(-2).unbind(-1)
        major, minor = self.weights.square()[..., None].unbind(1)
        return (major * second + minor * first) / (first * second - mixed**2).clamp(min=1e-300)
