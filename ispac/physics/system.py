"""What is given (``Draws``) and what is chosen (``Design``)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ispac.batch import Batch, chunks
from ispac.errors import InputError, Progress, suggestion
from ispac.physics.channels import draw_paths, user_channels
from ispac.physics.front_ends import analog_matrix
from ispac.physics.goals import NO_WISHES, Wishes, is_papers, problem_of
from ispac.physics.problem import Problem
from ispac.scenario import Scenario

DRAWN_VALUES = 2**20  # paths or channel entries that are made at a time


@dataclass(frozen=True)
class Draws(Batch):
    """B cases to design for, which share a scenario. `draws[rows]` selects some, and `draws.to(device)` moves them.

    Attributes:
        scenario: The system.
        channels: (B, K, N_a) with path loss, or (B, M, K, N_a) in a band. User k receives `channels[..., k, :] @ x`.
        angle: (B,) of the target in radians, or (B, n) of several. It may differ from draw to draw.
        distance: The same in metres.
        min_sinr: (B, K) the SINR targets, linear.
        spread: (B, 2) the half-widths of the region that the target is in, or (B, 3) with an elevation.
        places: (B, K, 2) the users' angles and ranges, or 3 with elevations. None if only their channels are known.
        elevation: As `angle`, or None if the elevation is 0 and known.
        velocity: With a last axis of 2 or 3 in m/s, or None if the target is at rest.
    """

    scenario: Scenario
    channels: Tensor
    angle: Tensor
    distance: Tensor
    min_sinr: Tensor
    spread: Tensor
    places: Tensor | None = None
    elevation: Tensor | None = None
    velocity: Tensor | None = None
    _wishes: Wishes = field(default=NO_WISHES, repr=False, compare=False)

    def __getitem__(self, rows: Tensor | slice | list[int] | int) -> "Draws":
        return super().__getitem__([rows] if isinstance(rows, int) else rows)

    @classmethod
    def drawn(
        cls,
        scenario: Scenario,
        numbers: Sequence[int],
        seed: int,
        places: Tensor | None = None,
        progress: Progress | None = None,
    ) -> "Draws":
        """Random draws. ``places`` (B or 1, K, 2 or 3) fix the users, and leave only their scatterers to chance.

        Many draws are made in parts, of which ``progress`` is told.
        """
        each = max(1, scenario.users) * max(1 + scenario.scatterers, scenario.subcarriers * scenario.main_antennas)
        parts, found = chunks(len(numbers), max(1, DRAWN_VALUES // each)) or [slice(0, 0)], []
        for some in parts:
            if progress and len(parts) > 1:
                progress(some.start, len(numbers))
            paths = draw_paths(scenario, numbers[some], seed)
            if places is not None:
                paths = _with_users_at(paths, places if len(places) == 1 else places[some])
            found.append(replace(cls.of(scenario, user_channels(scenario, paths)), places=paths[:, :, 0].clone()))
        return cls.join(found)

    @classmethod
    def each(cls, scenarios: Sequence[Scenario], channels: Tensor, places: Tensor | None = None) -> "Draws":
        """Draws whose scenarios differ only in the target and the SINR targets."""
        rows = [cls.of(scenario, channels[row : row + 1]) for row, scenario in enumerate(scenarios)]
        return replace(cls.join(rows), places=places)

    @classmethod
    def of(cls, scenario: Scenario, channels: Tensor) -> "Draws":
        ones = torch.ones(len(channels), dtype=torch.float64, device=channels.device)
        min_sinr = 10 ** (ones.new_tensor(scenario.min_sinr_db) / 10) * ones.new_ones(len(ones), channels.shape[-2])
        draws = cls(scenario, channels, ones, ones, min_sinr, ones[:, None] * ones.new_tensor(scenario.spreads))
        return draws.at(ones[:, None, None] * ones.new_tensor(scenario.states))

    def at(self, states: Tensor) -> "Draws":
        """With the targets at these ``states``."""
        return replace(self, **named_parts(self.scenario, states))

    def replace(self, **changes: Any) -> "Draws":
        """A copy with other fields, such as `channels`."""
        known = [name for name in self.__dataclass_fields__ if not name.startswith("_")]
        for name in changes.keys() - set(known):
            raise InputError(f"draws have no field {name!r}; {suggestion(name, known)}")
        return replace(self, **changes)

    @property
    def wishes(self) -> Wishes:
        return self._wishes

    def with_wishes(self, wishes: Wishes) -> "Draws":
        return replace(self, _wishes=wishes)

    @property
    def problem(self) -> Problem:
        """The scenario's goal and limits, with a user's own."""
        return problem_of(self.scenario, self._wishes.problem)

    def for_the_crb(self) -> "Draws":
        """With the paper's problem: the lowest CRB, under the SINRs, the power and the share."""
        if is_papers(problem_of(self.scenario)):
            return self.with_wishes(NO_WISHES)
        scenario = self.scenario.replace(goal="crb", min_echo_snr_db=None, max_antenna_power_dbm=None)
        return replace(self, scenario=scenario, _wishes=NO_WISHES)

    def without_users(self) -> "Draws":
        draws = self.for_the_crb()
        scenario = draws.scenario.replace(users=0, min_sinr_db=0)
        return replace(
            draws, scenario=scenario, channels=self.channels[..., :0, :], min_sinr=self.min_sinr[:, :0], places=None
        )

    def scenario_of(self, row: int) -> Scenario:
        """The scenario with this draw's own target and SINR targets."""
        levels = [round(level, 12) for level in (10 * self.min_sinr[row].log10()).tolist()]
        keys: dict[str, Any] = {
            "target_angle_deg": _degrees(self.angle[row]),
            "target_range_m": self.distance[row].tolist(),
            "target_spread_deg": _degrees(self.spread[row])[0],
            "target_spread_m": float(self.spread[row, 1]),
            "min_sinr_db": levels[0] if len(set(levels)) == 1 else levels or self.scenario.min_sinr_db,
        }
        if self.elevation is not None:
            keys["target_elevation_deg"] = _degrees(self.elevation[row])
            keys["target_spread_elevation_deg"] = _degrees(self.spread[row])[2]
        moving = {} if self.velocity is None else {"target_velocity_mps": self.velocity[row].tolist()}
        return self.scenario.replace(**keys | moving)

    @property
    def states(self) -> Tensor:
        """Each target's unknowns (B, n, U): θ, r, and then any φ and velocity."""
        place = torch.stack([part for part in (self.angle, self.distance, self.elevation) if part is not None], -1)
        states = place if self.velocity is None else torch.cat([place, self.velocity], -1)
        return states if states.ndim == 3 else states[:, None]

    @property
    def targets(self) -> tuple[Tensor, Tensor]:
        """Angles and ranges, each (B, n) also for one target."""
        shape = len(self.angle), self.scenario.targets
        return self.angle.reshape(shape), self.distance.reshape(shape)


def _with_users_at(paths: Tensor, places: Tensor) -> Tensor:
    """Either may lack the elevation, which is then zero."""
    size = max(paths.shape[-1], places.shape[-1])
    paths, places = (torch.nn.functional.pad(part, (0, size - part.shape[-1])) for part in (paths, places))
    paths[:, :, 0] = places
    return paths


def _degrees(angles: Tensor) -> list[float]:
    return [round(math.degrees(angle), 13) for angle in angles.view(-1).tolist()]


def named_parts(scenario: Scenario, states: Tensor) -> dict[str, Any]:
    """``states`` (B, n, U) as the public fields have them, which for one target leave its axis out."""
    states, size = states.squeeze(1), scenario.dimensions
    return {
        "angle": states[..., 0],
        "distance": states[..., 1],
        "elevation": states[..., 2] if size == 3 else None,
        "velocity": states[..., size:] if scenario.moves else None,
    }


def objective_weights(scenario: Scenario, states: Tensor) -> Tensor:
    """(..., U): of each unknown's CRB in the objective. A velocity has none."""
    square = states[..., 1] ** 2
    level = states[..., 2].cos() ** 2 if scenario.dimensions == 3 else 1
    one, zero = torch.ones_like(square), torch.zeros_like(square)
    of_angle_range_elevation = {
        "trace": (one, one, one),
        "position": (square * level, one, square),
        "angle": (one, zero, one),
        "range": (zero, one, zero),
    }
    weights = torch.stack(of_angle_range_elevation[scenario.objective][: scenario.dimensions], -1)
    return torch.nn.functional.pad(weights, (0, states.shape[-1] - scenario.dimensions))


def objective_of(scenario: Scenario, variances: Tensor, states: Tensor) -> Tensor:
    weights = objective_weights(scenario, states)
    return (variances.where(weights > 0, 0) * weights).sum(-1)


def banded(matrices: Tensor) -> Tensor:
    """Channels or digital parts (B, M, ·, ·), also for a single carrier. ``squeeze(1)`` is the inverse."""
    return matrices if matrices.ndim == 4 else matrices[:, None]


@dataclass(frozen=True)
class Design(Batch):
    """B designs. `score` and `crb` also take NumPy arrays here, and a single design without its first axis.

    In a band, `digital` and `probe_covariance` have the M subcarriers as their second axis.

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
        return cls(analog_matrix(phases, digital.shape[-2]), digital, probe_covariance)


def design_shapes(scenario: Scenario) -> dict[str, tuple[int, ...]]:
    """The shape of each array of one draw."""
    probe = scenario.rf_chains if scenario.link == "downlink" else scenario.assist_antennas
    band = (scenario.subcarriers,) * (scenario.subcarriers > 1)
    return {
        "channels": (*band, scenario.users, scenario.main_antennas),
        "analog": (scenario.main_antennas, scenario.rf_chains),
        "digital": (*band, scenario.rf_chains, scenario.users),
        "probe_covariance": (*band, probe, probe),
    }


def design_bytes(scenario: Scenario) -> int:
    """Memory that the channels and the design of one draw take."""
    return 16 * sum(math.prod(shape) for shape in design_shapes(scenario).values())
