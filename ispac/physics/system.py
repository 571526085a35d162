"""What is given (``Draws``) and what is chosen (``Design``)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ispac.batch import Batch
from ispac.physics.arrays import analog_matrix
from ispac.physics.channels import draw_paths, user_channels
from ispac.scenario import Scenario


@dataclass(frozen=True)
class Draws(Batch):
    """Cases that share a scenario. The target and the SINR targets may differ from draw to draw."""

    scenario: Scenario
    channels: Tensor  # (B, K, N_a)
    angle: Tensor  # (B,) of the target in radians, or (B, n) of several
    distance: Tensor  # the same, in metres
    min_sinr: Tensor  # (B, K) linear
    spread: Tensor  # (B, 2) half-widths of the region in which the target is, in radians and metres
    places: Tensor | None = None  # (B, K, 2) the users' angles and ranges, where they are known

    @classmethod
    def drawn(cls, scenario: Scenario, numbers: Sequence[int], seed: int, places: Tensor | None = None) -> "Draws":
        """Random draws. ``places`` (B, K, 2) fix the users, and leave only their scatterers to chance."""
        paths = draw_paths(scenario, numbers, seed)
        if places is not None:
            paths[:, :, 0] = places
        return replace(cls.of(scenario, user_channels(scenario, paths)), places=paths[:, :, 0])

    @classmethod
    def each(cls, scenarios: Sequence[Scenario], channels: Tensor) -> "Draws":
        """Draws whose scenarios differ only in the target and the SINR targets."""
        return cls.join([cls.of(scenario, channels[row : row + 1]) for row, scenario in enumerate(scenarios)])

    @classmethod
    def of(cls, scenario: Scenario, channels: Tensor) -> "Draws":
        ones = torch.ones(len(channels), dtype=torch.float64, device=channels.device)
        min_sinr = 10 ** (ones.new_tensor(scenario.min_sinr_db) / 10) * ones.new_ones(channels.shape[:2])
        places = ones.new_tensor([(math.radians(angle), distance) for angle, distance in scenario.places])
        angle, distance = ((ones[:, None] * values).squeeze(1) for values in places.T)
        spread = ones[:, None] * ones.new_tensor([math.radians(scenario.target_spread_deg), scenario.target_spread_m])
        return cls(scenario, channels, angle, distance, min_sinr, spread)

    def scenario_of(self, row: int) -> Scenario:
        """The scenario with this draw's own target and SINR targets."""
        levels = [round(level, 12) for level in (10 * self.min_sinr[row].log10()).tolist()]
        return self.scenario.replace(
            target_angle_deg=[round(math.degrees(angle), 13) for angle in self.angle[row].view(-1).tolist()],
            target_range_m=self.distance[row].tolist(),
            target_spread_deg=round(math.degrees(self.spread[row, 0]), 13),
            target_spread_m=float(self.spread[row, 1]),
            min_sinr_db=levels[0] if len(set(levels)) == 1 else levels or self.scenario.min_sinr_db,
        )

    @property
    def targets(self) -> tuple[Tensor, Tensor]:
        """Angles and ranges, each (B, n) also for one target."""
        shape = len(self.angle), self.scenario.targets
        return self.angle.reshape(shape), self.distance.reshape(shape)


def objective_weights(scenario: Scenario, distance: Tensor) -> Tensor:
    """(..., 2): a target at ``distance`` adds weights[0]·CRB_θ + weights[1]·CRB_r to the objective."""
    ones = torch.ones_like(distance)
    return torch.stack([distance**2 if scenario.objective == "position" else ones, ones], -1)


def objective_of(scenario: Scenario, variances: Tensor, distance: Tensor) -> Tensor:
    return (variances * objective_weights(scenario, distance)).sum(-1)


@dataclass(frozen=True)
class Design(Batch):
    """A batch of designs. ``score`` and ``crb`` also take NumPy arrays here, and a single design."""

    analog: Tensor  # F (B, N_a, N_RF), with columns of unit length
    digital: Tensor  # precoders or combiners as columns (B, N_RF, K)
    probe_covariance: Tensor  # R_d (B, N_RF, N_RF) or R_u (B, N_b, N_b), in watts

    @classmethod
    def from_phases(cls, phases: Tensor, digital: Tensor, probe_covariance: Tensor) -> "Design":
        return cls(analog_matrix(phases, digital.shape[1]), digital, probe_covariance)


def design_shapes(scenario: Scenario) -> dict[str, tuple[int, int]]:
    """The shape of each array of one draw."""
    probe = scenario.rf_chains if scenario.link == "downlink" else scenario.assist_antennas
    return {
        "channels": (scenario.users, scenario.main_antennas),
        "analog": (scenario.main_antennas, scenario.rf_chains),
        "digital": (scenario.rf_chains, scenario.users),
        "probe_covariance": (probe, probe),
    }


def design_bytes(scenario: Scenario) -> int:
    """Memory that the channels and the design of one draw take."""
    return 16 * sum(math.prod(shape) for shape in design_shapes(scenario).values())
