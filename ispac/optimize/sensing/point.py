"""One target at a known position: the smallest sensing side, with three rows and a closed form."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ispac.batch import abs2, identity
from ispac.optimize.sensing.base import RIDGE, Sensing, WeightedCrb
from ispac.physics.echo import echo_extras
from ispac.physics.fisher import TargetRows
from ispac.physics.goals import further_limits, problem_of
from ispac.physics.problem import Problem
from ispac.physics.system import Draws, objective_weights
from ispac.scenario import Scenario

# The rows: the response a, and the two mixes of its derivatives that weigh most and least in the objective.
TARGET, RANGE_BEAM, ANGLE_BEAM = range(3)
SIZE = 3


def beyond_a_point(scenario: Scenario, problem: Problem | None = None) -> list[str]:
    """What a scenario has that this form cannot take, apart from a region, which the draws may have of their own."""
    problem = problem or problem_of(scenario)
    beyond = {
        "a main array that is one column": not any(scenario.main_array.extent[:2]),
        f'goal = "{scenario.goal}"': not problem.minimises_bound,
        **{f"the limit {each.name!r}": True for each in further_limits(problem)},
    }
    return echo_extras(scenario) + [name for name, used in beyond.items() if used]


def _illumination(rows: Tensor) -> Tensor:
    illumination = rows.new_zeros(len(rows), 1, 1, SIZE, SIZE)
    illumination[..., TARGET, TARGET] = 1
    return illumination


@dataclass(frozen=True)
class PointTarget(Sensing):
    """With S the real Schur complement of C₀₀, the scaled objective is

        tr(diag(weights)²·J⁻¹),   J = p₁·S + p₂·C₀₀·κκᵀ.

    p₁ = p₂ = 1 on the downlink. On the uplink they are the probe's shares along b* and its derivative.
    """

    kappa: Tensor  # κ (B, 2, 1): what the assisting array tells of the angle. A monostatic receiver has κ = I.
    probe_rows: Tensor  # (B, 2, N_b) of unit length: b, and the part of its derivative that is orthogonal to it

    @classmethod
    def of(cls, draws: Draws) -> tuple[Tensor, "PointTarget"]:
        """The rows (B, 3, N_a) and their objective."""
        scenario, target = draws.scenario, TargetRows.of(draws)
        main, other, unmix = target.main[:, 0, 0, 0], target.other[:, 0, 0, 0], target.unmix[:, 0, 0]
        turn, weights, _ = torch.linalg.svd(unmix.mT * objective_weights(scenario, draws.states).sqrt())
        unit = weights.sum(-1) ** 2 / (target.snr[:, 0, 0] * scenario.bs_power)
        importance = torch.nn.functional.pad(weights / weights.sum(-1, keepdim=True), (RANGE_BEAM, 0))
        rows = torch.cat([main[:, :1], -1j * turn.mT @ main[:, 1:]], 1)
        probe_rows = torch.nn.functional.normalize(other[:, :2], dim=-1)
        if scenario.echo_receiver == "main":
            return rows, cls(unit, importance, _illumination(rows), turn.mT @ turn, probe_rows)
        spread = abs2(other[:, 1]).sum(-1, keepdim=True).sqrt() / unmix[:, 0, :1].abs()
        return rows, cls(unit, importance, _illumination(rows), (spread * (unmix @ turn)[:, 0])[..., None], probe_rows)

    @classmethod
    def with_objective(cls, weights: Tensor, kappa: Tensor) -> "PointTarget":
        """Only the objective, from its ``weights`` (B, 2) and κ."""
        importance = torch.nn.functional.pad(weights, (RANGE_BEAM, 0))
        return cls(torch.ones_like(weights[:, 0]), importance, _illumination(weights), kappa, weights[:, :0])

    @classmethod
    def idle(cls, unit: Tensor, rows: Tensor) -> "PointTarget":
        """For problems that are about their users alone."""
        ones = torch.ones_like(unit)[:, None]
        weights, kappa = ones * ones.new_tensor([0, 0.5, 0.5]), ones[..., None].expand(-1, 2, 1)
        return cls(unit, weights, _illumination(rows), kappa, rows[:, :0])

    def _by_receiver_on_rows(self) -> Tensor:
        return torch.nn.functional.pad(self.by_receiver, (RANGE_BEAM, 0) * 2)[:, None]

    def crb(self, gram: Tensor, probe: Tensor | None = None) -> WeightedCrb:
        """On the downlink alone. The uplink has its ``fraction``."""
        parts = gram + gram[..., :1, :1] * self._by_receiver_on_rows(), torch.diag_embed(self.weights)[:, None]
        product, weights = (part.permute(2, 3, 1, 0) for part in parts)
        return WeightedCrb(product, weights, torch.full_like(self.unit, RIDGE))

    def slope(self, gram: Tensor, barrier: Tensor | None = None) -> Tensor:
        slope = self.crb(gram).slope(barrier).permute(3, 2, 1, 0)
        return slope + (slope * self._by_receiver_on_rows()).sum((2, 3), keepdim=True) * self.illumination[:, 0]

    def mean_echo(self, echo: Tensor) -> Tensor:
        return torch.nn.functional.pad(echo.sqrt().view(-1, 1, 1, 1), (0, SIZE - 1)).to(self.probe_rows.dtype)

    @property
    def weights(self) -> Tensor:
        """(B, 2), summing to 1, the larger first."""
        return self.importance[:, RANGE_BEAM:]

    @property
    def monostatic(self) -> bool:
        """Then a beam on the target, which any sub-arrays pass whole, tells as much as one along a derivative."""
        return self.kappa.shape[-1] > 1

    @property
    def by_receiver(self) -> Tensor:
        """κκᵀ (B, 2, 2)."""
        return self.kappa @ self.kappa.mT

    def information(self, gram: Tensor, share: Tensor) -> Tensor:
        """The uplink's J (B, S, 2, 2), for C (B, 3, 3) and shares p₁ = 1 − p₂ (B, S)."""
        by_assist = gram[:, :1, :1].real * self.by_receiver
        schur = (gram[:, 1:, 1:] - gram[:, 1:, :1] * gram[:, :1, 1:] / gram[:, :1, :1].real).real
        return torch.lerp(by_assist[:, None], schur[:, None], share[..., None, None])

    def fraction(self, gram: Tensor) -> Tensor:
        """(B, 4): since κκᵀ has rank one, the uplink's scaled objective is (n₀ + n₁p₁)/(d₁p₁ + d₂p₁²)."""
        ends = self.information(gram, identity(self.weights)[:1]).flatten(2)
        ends = torch.stack([ends[:, 1], ends[:, 0] - ends[:, 1]], 1)
        first, mixed, _, second = ends.unbind(-1)
        major, minor = self.weights.square()[..., None].unbind(1)
        terms = (first[..., None] * second[:, None] - mixed[..., None] * mixed[:, None]).flatten(1)
        return torch.column_stack([major * second + minor * first, terms[:, 1] + terms[:, 2], terms[:, 3]])


def fraction_at(fraction: Tensor, share: Tensor) -> Tensor:
    n0, n1, d1, d2 = fraction.split(1, -1)
    return torch.addcmul(n0, n1, share) / (torch.addcmul(d1, d2, share) * share).clamp(min=1e-300)
