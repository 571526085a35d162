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
    """B cases to design for, which share a scenario. `draws[rows]` selects some, and `draws.to(device)` moves them.

    Attributes:
        scenario: The system.
        channels: (B, K, N_a), with path loss. User k receives `channels[:, k] @ x`.
        angle: (B,) of the target in radians, or (B, n) of several. It may differ from draw to draw.
        distance: The same in metres.
        min_sinr: (B, K) the SINR targets, linear.
        spread: (B, 2) the half-widths of the region that the target is in, in radians and metres.
        places: (B, K, 2) the users' angles and ranges, or None if only their channels are known.
    """

    scenario: Scenario
    channels: Tensor
    angle: Tensor
    distance: Tensor
    min_sinr: Tensor
    spread: Tensor
    places: Tensor | None = None

    def __getitem__(self, rows: Tensor | slice | list[int] | int) -> "Draws":
        return super().__getitem__([rows] if isinstance(rows, int) else rows)

    @classmethod
    def drawn(cls, scenario: Scenario, numbers: Sequence[int], seed: int, places: Tensor | None = None) -> "Draws":
        """Random draws. ``places`` (B, K, 2) fix the users, and leave only their scatterers to chance."""
        paths = draw_paths(scenario, numbers, seed)
        if places is not None:
            paths[:, :, 0] = places
        return replace(cls.of(scenario, user_channels(scenario, paths)), places=paths[:, :, 0])

    @classmethod
    def each(cls, scenarios: Sequence[Scenario], channels: Tensor, places: Tensor | None = None) -> "Draws":
        """Draws whose scenarios differ only in the target and the SINR targets."""
        rows = [cls.of(scenario, channels[row : row + 1]) for row, scenario in enumerate(scenarios)]
        return replace(cls.join(rows), places=places)

    @classmethod
    def of(cls, scenario: Scenario, channels: Tensor) -> "Draws":
        ones = torch.ones(len(channels), dtype=torch.float64, device=channels.device)
        min_sinr = 10 ** (ones.new_tensor(scenario.min_sinr_db) / 10) * ones.new_ones(channels.shape[:2])
        places = ones.new_tensor([(math.radians(angle), distance) for angle, distance in scenario.places])
        angle, distance = ((ones[:, None] * values).squeeze(1) for values in places.T)
        spread = ones[:, None] * ones.new_tensor([math.radians(scenario.target_spread_deg), scenario.target_spread_m])
        return cls(scenario, channels, angle, distance, min_sinr, spread)

    def for_sensing(self) -> "Draws":
        """With the CRB as the goal."""
        return self if self.scenario.goal == "crb" else replace(self, scenario=self.scenario.replace(goal="crb"))

    def without_users(self) -> "Draws":
        scenario = self.scenario.replace(users=0, min_sinr_db=0, goal="crb")
        return replace(
            self, scenario=scenario, channels=self.channels[:, :0], min_sinr=self.min_sinr[:, :0], places=None
        )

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
    """B designs. `score` and `crb` also take NumPy arrays here, and a single design without its first axis.

    Attributes:
        analog: F (B, N_a, N_RF), with columns of unit length.
        digital: W (B, N_RF, K), the precoders or combiners as columns.
        probe_covariance: R_d (B, N_RF, N_RF) on the downlink, or R_u (B, N_b, N_b) on the uplink, in watts.
    """

    analog: Tensor
    digital: Tensor
    probe_covariance: Tensor

    @classmethod
    def from_phases(cls, phases: Tensor, digital: Tensor, probe_covariance: Tensor) -> "Design":
        """The design whose F has these ``phases`` (B, N_a) in radians, or (B, N_a, N_RF) if it is fully connected."""
        phases = torch.as_tensor(phases)
        phases = phases if phases.dtype == torch.float32 else phases.double()  # torch has no complex bfloat16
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
