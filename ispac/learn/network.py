"""A fixed-point iteration on the design, unrolled, whose weights, steps and momentum a small network sets.

The first steps move the phases along the gradient of Σ dᵢ·log[(EEᴴ + ridge)⁻¹]ᵢᵢ. On the downlink the last ones carry
the digital part too, and follow the objective itself. One recurrent cell, shared by the rows of E, the subcarriers and
the steps, sees only magnitudes. So the output does not depend on the users' order or phases, and no weight depends on
the array's shape or on the number of antennas, chains, users or subcarriers.

    rows         what the network is given, which no step changes
    geometry     what one of the first steps reads of E, and the direction in which it moves E
    phases       the step on the phases, for such a direction
    streams      the downlink's beams in the last steps
    optimality   what one of those steps reads, and how it moves the beams

This is deep unfolding (Monga, Li and Eldar, 2021). Untrained, all controls are at zero and it is a plain iteration.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ispac.batch import Batch, diagonal
from ispac.learn.geometry import Geometry
from ispac.learn.optimality import DARK, LOG_MULTIPLIERS, DigitalControls, Residuals
from ispac.learn.phases import PhaseIterate, with_clipped_gradient
from ispac.learn.rows import LARGEST_RIDGE, Rows
from ispac.learn.streams import LEAST_SPARE, DigitalIterate, Streams
from ispac.optimize.general.downlink_variables import column_count
from ispac.optimize.starts import sensing_phases
from ispac.optimize.system import ReducedSystem
from ispac.scenario.keys import Link

FIRST_FIXED = 12  # of the rows' features, which come before the moving ones; the others come last
# The log of what this control is at zero. Combiners carry no probe, so the uplink's reuse is out of reach.
REUSE_THRESHOLD = {"downlink": -4.0, "uplink": 3.0}
FEW_CHAINS = 2  # a problem with fewer than this beside the users' is crowded
STEPS = {"downlink": (5, 7), "uplink": (16, 0)}  # of a new network: for the phases alone, and then for both parts
DIGITAL_INPUTS = 40  # the features of the last steps


@dataclass(frozen=True)
class Shape:
    """The defaults are those of format 1, which reads the first features and leaves the last controls at zero."""

    link: Link
    steps: int
    hidden: int
    inputs: int = 24
    outputs: int = 6
    crowded_steps: int | None = None  # in place of ``steps``, where the phases have far to go
    digital_steps: int = 0  # that follow them on the downlink

    @classmethod
    def newest(cls, link: Link) -> "Shape":
        steps, digital = STEPS[link]
        return cls(link, steps, 48, 36, len(Controls._fields), 3 * steps, digital)

    def steps_for(self, system: ReducedSystem) -> tuple[int, int]:
        """Of both kinds. The phases have far to go with few spare chains, or with more unknowns than θ and r."""
        slow = system.rf_chains - system.users < FEW_CHAINS or system.sensing.unknowns > 2
        steps = (slow and self.crowded_steps) or self.steps
        return steps, self.digital_steps * steps // self.steps


class Controls(NamedTuple):
    """What the network sets in each step, (B, R) each. Only the lead row's stride, momentum and floor count."""

    weight: Tensor  # the log of the row's d
    ridge: Tensor  # the log of its ridge in the sensing beams' inverse
    reuse: Tensor  # a user's weight in the mixes, or a sensing row's threshold
    stride: Tensor  # these three are for `phases`
    momentum: Tensor
    floor: Tensor
    share: Tensor  # the root of a factor on the power that the row must get
    borrowing: Tensor  # a sensing row's weight in the mixes, beside its power's; the lead row's is 1
    attenuation: Tensor  # of the echo that the users receive, so that its null may start wide


def _geometry(rows: Rows, effective: Tensor, controls: Controls) -> Geometry:
    noise = (rows.noise * (4 * (1 - rows.is_user) * controls.attenuation).clamp(-4, 12).exp()).clamp(max=LARGEST_RIDGE)
    ridge = rows.noise**rows.is_user * (rows.prior[..., 1] + 2 * controls.ridge).clamp(-8, 12).exp()
    return Geometry.of(rows, effective, noise, ridge.clamp(min=1e-5))


def _row_weights(link: Link, geometry: Geometry, controls: Controls) -> Tensor:
    """d (B, R). A user's grows with its shortfall, and the downlink's sensing rows share the power that is left."""
    rows = geometry.rows
    weights = (rows.prior[..., 0] + 2 * controls.weight + geometry.shortfall.clamp(-6, 1)).clamp(-14, 4).exp()
    if link == "downlink":
        weights = weights * torch.where(rows.is_user > 0, 1.0, (1 - geometry.load()).clamp(min=LEAST_SPARE))
    return weights + rows.share * controls.share**2


def _metric(link: Link, geometry: Geometry, controls: Controls) -> Tensor:
    rows, weights = geometry.rows, _row_weights(link, geometry, controls)
    borrowed = controls.borrowing * (weights / weights[:, rows.lead, None]).clamp(max=1)
    borrowed = borrowed.index_fill(1, rows.kind.new_tensor(rows.lead), 1)
    threshold = (REUSE_THRESHOLD[link] + 2 * controls.reuse).exp()
    return geometry.metric(weights, controls.reuse.exp(), borrowed, threshold)


def _first_digital(system: ReducedSystem, geometry: Geometry, controls: Controls) -> DigitalIterate:
    """From the most important of the zero-forcing sensing beams whose power the first steps lowered."""
    users, count, rows = system.users, column_count(system), geometry.rows
    powers = _row_weights("downlink", geometry, controls)[:, users:] + DARK
    powers = powers / powers.sum(1, keepdim=True) * (1 - geometry.load()).clamp(min=LEAST_SPARE)
    beams = (geometry.sensing[:, users:, users:] * (powers / geometry.cost[:, users:]).sqrt()[:, None])[..., :count]
    beams = nn.functional.pad(beams, (0, count - beams.shape[-1]))
    log_sinr = rows.log_min_sinr[:, :users]
    log_multipliers = log_sinr + geometry.error[:, :users].log() + controls.attenuation[:, :users] - 1
    return DigitalIterate(
        coefficients=beams,
        log_multipliers=log_multipliers.clamp(*LOG_MULTIPLIERS),
        amplitudes=(log_sinr.exp() * rows.noise[:, :users]).sqrt(),
        velocity=0 * beams,
        wanted_responses=0 * beams,
        correction=0 * beams.real,
        last_mix=0 * beams[:, :1],
    )


@dataclass(frozen=True)
class Prediction(Batch):
    phases: Tensor
    multipliers: Tensor  # (B, M, K) as a ``Result`` has them
    warm_beams: Tensor | None  # (B, M, K + L, r) on the downlink: what the users hear of each beam, and then its X

    @classmethod
    def of(cls, phases: Tensor, multipliers: Tensor, beams: Tensor | None) -> "Prediction":
        """From each subcarrier's own multipliers and beams."""
        draws, band = len(phases), len(multipliers) // len(phases)
        beams = None if beams is None else beams.unflatten(0, (draws, band))
        return cls(phases.double(), multipliers.double().unflatten(0, (draws, band)) / band, beams)


class WarmStartNetwork(nn.Module):
    """Maps a ``ReducedSystem`` to a ``Prediction``, in single precision. Untrained, it is a plain iteration."""

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.shape, hidden = shape, shape.hidden
        self.read = nn.Linear(shape.inputs, hidden, dtype=torch.float32)
        self.pool = nn.Linear(2 * hidden, hidden, dtype=torch.float32)
        self.cell = nn.GRUCell(hidden, hidden, dtype=torch.float32)
        self.write = nn.Linear(hidden, shape.outputs, dtype=torch.float32)
        nn.init.zeros_(self.write.weight)
        if shape.digital_steps:
            self.read_digital = nn.Linear(DIGITAL_INPUTS, hidden, dtype=torch.float32)
            self.steer = nn.Linear(hidden, len(DigitalControls._fields), dtype=torch.float32)
            for weights in self.steer.parameters():
                nn.init.zeros_(weights)
        with torch.no_grad():
            first = [float(name in ("share", "borrowing")) for name in Controls._fields]
            self.write.bias.copy_(torch.tensor(first[: shape.outputs]))

    @torch.no_grad()
    def adopt(self, other: "WarmStartNetwork") -> None:
        """Take the weights of a network that may have fewer features and controls. The others start anew."""
        self.read.weight.zero_()
        mine = self.state_dict()
        for name, theirs in other.state_dict().items():
            mine[name][tuple(map(slice, theirs.shape))] = theirs

    def _controls(self, written: Tensor) -> Controls:
        return Controls(*nn.functional.pad(written, (0, len(Controls._fields) - written.shape[-1])).unbind(-1))

    def _update(self, state: Tensor, read: Tensor, lead: int) -> Tensor:
        """Each row sees itself, the mean of the rows, and the lead row."""
        read = nn.functional.silu(read)
        read = read + self.pool(torch.cat([read.mean(1), state[:, lead]], -1))[:, None]
        return self.cell(read.flatten(0, 1), state.flatten(0, 1)).view_as(state)

    def _read(self, geometry: Geometry, trend: Tensor) -> Tensor:
        rows = geometry.rows
        added = (rows.share * geometry.cost).clamp(max=3), (diagonal(geometry.gram) / rows.noise + 1).log() / 5
        moving, later = (torch.stack(torch.broadcast_tensors(*part), -1) for part in (geometry.features(), added))
        # Later formats have added their features at the end, so older weights read only the first ones.
        first, second = rows.features.tensor_split([FIRST_FIXED], -1)
        return self.read(torch.cat([first, moving, trend, second, later, rows.settings], -1)[..., : self.shape.inputs])

    def _both_parts(
        self, system: ReducedSystem, analog: PhaseIterate, state: Tensor, digital: DigitalIterate, steps: int
    ) -> Prediction:
        """The downlink's last steps, which move the digital part too."""
        rows, effective = analog.rows, analog.effective()
        streams = Streams.of(rows, effective, digital)
        for step in range(steps):
            residuals = Residuals.of(system, streams)
            features = torch.cat(
                [residuals.features(), analog.features(step / steps), rows.features, rows.settings], -1
            )
            state = self._update(state, self.read_digital(features), rows.lead)
            controls = DigitalControls(*self.steer(state).unbind(-1))
            digital, weights = residuals.step(controls)
            analog = analog.after(weights @ (streams.weights.mH @ effective), controls, last=step == steps - 1)
            effective = analog.effective()
            streams = Streams.of(rows, effective, digital.merge(partial(with_clipped_gradient, size=1)))
        beams = streams.warm_start(system.snr.flatten(0, 1).float())
        return Prediction.of(analog.phases, streams.multipliers, beams.to(system.rows.dtype))

    def forward(self, system: ReducedSystem) -> Prediction:
        rows, link = Rows.of(system), self.shape.link
        steps, digital_steps = self.shape.steps_for(system)
        analog = PhaseIterate.at(rows, system.rf_chains, sensing_phases(system).float())
        state = analog.phases.new_zeros(*rows.noise.shape, self.shape.hidden)
        controls = self._controls(state[..., :0])
        for step in range(steps):
            effective = analog.effective()
            geometry = _geometry(rows, effective, controls)
            state = self._update(state, self._read(geometry, analog.features(step / steps)), rows.lead)
            controls = self._controls(self.write(state))
            analog = analog.after(_metric(link, geometry, controls) @ effective, controls)
        if digital_steps:
            digital = _first_digital(system, _geometry(rows, analog.effective(), controls), controls)
            return self._both_parts(system, analog, state, digital, digital_steps)
        of_users, of_others = _row_weights(link, geometry, controls).tensor_split([system.users], 1)
        return Prediction.of(analog.phases, of_users / of_others.sum(1, keepdim=True), None)
