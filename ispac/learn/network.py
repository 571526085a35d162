"""A fixed-point iteration on the design, unrolled, whose weights, steps and momentum a small network sets.

The first steps move the phases along the gradient of Σ dᵢ·log[(EEᴴ + ridge)⁻¹]ᵢᵢ. On the downlink the last ones carry
the digital part too, and follow the objective itself. One recurrent cell, shared by the rows of E, the subcarriers and
the steps, sees only magnitudes. So the output does not depend on the users' order or phases, and no weight depends on
the array's shape or on the number of antennas, chains, users or subcarriers.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ispac.batch import Batch, diagonal
from ispac.learn.geometry import Geometry
from ispac.learn.rows import UNHEARD, Rows
from ispac.learn.streams import DARK, LEAST_SPARE, PRICES, Choice, Conditions, Steering, Streams
from ispac.learn.walk import Walk, tamed
from ispac.optimize.direct.beams import column_count
from ispac.optimize.problem import Problem
from ispac.optimize.starts import sensing_phases
from ispac.scenario.keys import Link

FIRST_FIXED = 12  # of the rows' features, which come before the moving ones; the others come last
# The log of what this control is at zero. Combiners carry no probe, so the uplink's reuse is out of reach.
REUSE_THRESHOLD = {"downlink": -4.0, "uplink": 3.0}
FEW_CHAINS = 2  # a problem with fewer than this beside the users' is crowded
STEPS = {"downlink": (5, 7), "uplink": (16, 0)}  # of a new network: for the phases alone, and then for both parts
DIGITAL_INPUTS = 40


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

    def steps_for(self, problem: Problem) -> tuple[int, int]:
        """Of both kinds. The phases have far to go with few spare chains, or with more unknowns than θ and r."""
        slow = problem.rf_chains - problem.users < FEW_CHAINS or problem.sensing.unknowns > 2
        steps = (slow and self.crowded_steps) or self.steps
        return steps, self.digital_steps * steps // self.steps


class Controls(NamedTuple):
    """What the network sets in each step, (B, R) each. Only the lead row's stride, momentum and floor count."""

    weight: Tensor
    ridge: Tensor
    reuse: Tensor  # a user's weight in the mixes, or a sensing row's threshold
    stride: Tensor
    momentum: Tensor
    floor: Tensor
    share: Tensor  # the root of a factor on the power that the row must get
    borrowing: Tensor  # a sensing row's weight in the mixes, beside its power's; the lead row's is 1
    hush: Tensor  # by which the users hear less of an echo, so that its null may start wide


def _geometry(rows: Rows, effective: Tensor, controls: Controls) -> Geometry:
    noise = (rows.noise * (4 * (1 - rows.is_user) * controls.hush).clamp(-4, 12).exp()).clamp(max=UNHEARD)
    ridge = rows.noise**rows.is_user * (rows.prior[..., 1] + 2 * controls.ridge).clamp(-8, 12).exp()
    return Geometry.of(rows, effective, noise, ridge.clamp(min=1e-5))


def _amounts(link: Link, seen: Geometry, controls: Controls) -> Tensor:
    rows = seen.rows
    amounts = (rows.prior[..., 0] + 2 * controls.weight + seen.shortfall.clamp(-6, 1)).clamp(-14, 4).exp()
    if link == "downlink":
        amounts = amounts * torch.where(rows.is_user > 0, 1.0, (1 - seen.load()).clamp(min=LEAST_SPARE))
    return amounts + rows.share * controls.share**2


def _metric(link: Link, seen: Geometry, controls: Controls) -> Tensor:
    rows, amounts = seen.rows, _amounts(link, seen, controls)
    borrowed = controls.borrowing * (amounts / amounts[:, rows.lead, None]).clamp(max=1)
    borrowed = borrowed.index_fill(1, rows.kind.new_tensor(rows.lead), 1)
    threshold = (REUSE_THRESHOLD[link] + 2 * controls.reuse).exp()
    return seen.metric(amounts, controls.reuse.exp(), borrowed, threshold)


def _first_choice(problem: Problem, seen: Geometry, controls: Controls) -> Choice:
    """The most important of the sensing beams that the first steps had in mind."""
    users, count, rows = problem.users, column_count(problem), seen.rows
    amounts = _amounts("downlink", seen, controls)[:, users:] + DARK
    amounts = amounts / amounts.sum(1, keepdim=True) * (1 - seen.load()).clamp(min=LEAST_SPARE)
    beams = (seen.sensing[:, users:, users:] * (amounts / seen.cost[:, users:]).sqrt()[:, None])[..., :count]
    beams, sinr = nn.functional.pad(beams, (0, count - beams.shape[-1])), rows.log_min_sinr[:, :users]
    prices = (sinr + seen.error[:, :users].log() + controls.hush[:, :users] - 1).clamp(*PRICES)
    own = (sinr.exp() * rows.noise[:, :users]).sqrt()
    return Choice(beams, prices, own, 0 * beams, 0 * beams, 0 * beams.real, 0 * beams[:, :1])


@dataclass(frozen=True)
class Prediction(Batch):
    phases: Tensor
    multipliers: Tensor  # (B, M, K) as a ``Result`` has them
    guide: Tensor | None  # on the downlink

    @classmethod
    def of(cls, walk: Walk, multipliers: Tensor, guide: Tensor | None) -> "Prediction":
        """From each subcarrier's own."""
        shape = len(walk.phases), len(multipliers) // len(walk.phases)
        banded = None if guide is None else guide.unflatten(0, shape)
        return cls(walk.phases.double(), multipliers.double().unflatten(0, shape) / shape[1], banded)

    def guiding(self, problem: Problem) -> Problem:
        return problem if self.guide is None else replace(problem, guide=self.guide, multipliers=self.multipliers)


class WarmStartNetwork(nn.Module):
    """Maps a ``Problem`` to a ``Prediction``, in single precision. Untrained, it is a plain iteration."""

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
            self.steer = nn.Linear(hidden, len(Steering._fields), dtype=torch.float32)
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

    def _read(self, seen: Geometry, trend: Tensor) -> Tensor:
        rows = seen.rows
        added = (rows.share * seen.cost).clamp(max=3), (diagonal(seen.gram) / rows.noise + 1).log() / 5
        moving, later = (torch.stack(torch.broadcast_tensors(*part), -1) for part in (seen.features(), added))
        first, second = rows.features.tensor_split([FIRST_FIXED], -1)
        return self.read(torch.cat([first, moving, trend, second, later, rows.system], -1)[..., : self.shape.inputs])

    def _both_parts(self, problem: Problem, walk: Walk, state: Tensor, choice: Choice, steps: int) -> Prediction:
        rows, effective = walk.rows, walk.effective()
        streams = Streams.of(rows, effective, choice)
        for step in range(steps):
            left = Conditions.of(problem, streams)
            features = torch.cat([left.features(), walk.features(step / steps), rows.features, rows.system], -1)
            state = self._update(state, self.read_digital(features), rows.lead)
            choice, pull = left.step(steering := Steering(*self.steer(state).unbind(-1)))
            walk = walk.after(pull @ (streams.weights.mH @ effective), steering, last=step == steps - 1)
            streams = Streams.of(rows, effective := walk.effective(), choice.merge(partial(tamed, size=1)))
        guide = streams.guide(problem.snr.flatten(0, 1).float())
        return Prediction.of(walk, streams.multipliers, guide.to(problem.rows.dtype))

    def forward(self, problem: Problem) -> Prediction:
        rows, link, (steps, digital_steps) = Rows.of(problem), self.shape.link, self.shape.steps_for(problem)
        walk = Walk.at(rows, problem.rf_chains, sensing_phases(problem).float())
        state = walk.phases.new_zeros(*rows.noise.shape, self.shape.hidden)
        controls = self._controls(state[..., :0])
        for step in range(steps):
            seen = _geometry(rows, effective := walk.effective(), controls)
            state = self._update(state, self._read(seen, walk.features(step / steps)), rows.lead)
            controls = self._controls(self.write(state))
            walk = walk.after(_metric(link, seen, controls) @ effective, controls)
        if digital_steps:
            choice = _first_choice(problem, _geometry(rows, walk.effective(), controls), controls)
            return self._both_parts(problem, walk, state, choice, digital_steps)
        users, others = _amounts(link, seen, controls).tensor_split([problem.users], 1)
        return Prediction.of(walk, users / others.sum(1, keepdim=True), None)
