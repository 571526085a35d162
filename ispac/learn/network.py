"""A fixed-point iteration on the phases, unrolled, whose weights, step and momentum a small network sets.

Each step moves the phases along the gradient of Σ dᵢ·log[(EEᴴ + ridge)⁻¹]ᵢᵢ. One recurrent cell, shared by
the rows of E and by the steps, sees only magnitudes. So the output does not depend on the users' order
or phases, and no weight depends on the number of antennas, chains or users.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ispac.batch import diagonal
from ispac.learn.geometry import TINY, Geometry
from ispac.learn.rows import UNHEARD, Rows
from ispac.optimize.analog import combine, spread
from ispac.optimize.problem import Problem
from ispac.optimize.starts import sensing_phases
from ispac.physics.arrays import phasor
from ispac.scenario import Link

FIRST_FIXED = 12  # of the rows' features, which come before the moving ones; the others come last
# The logs of what the controls are at zero. Combiners carry no probe, so the uplink's reuse is out of reach.
REUSE_THRESHOLD = {"downlink": -4.0, "uplink": 3.0}
STRIDE, MOMENTUM, FLOOR = -0.4, -0.5, -3.0
LEAST_SPARE = 0.05  # of the downlink's power, that the sensing rows are given however much the users need
FEW_CHAINS = 2  # a problem with fewer than this beside the users' is crowded
# How an antenna's log step changes when the whole array, or the antenna itself, swings back; and the part of
# that by which it recovers otherwise.
ARRAY_DAMPING, ANTENNA_DAMPING, RECOVERY = 0.4, 0.5, 0.3
# The iteration runs at the edge of stability, where its exact derivative is mostly noise. So training counts only
# this much of how the phases act on the next step.
FEEDBACK = 0.35


@dataclass(frozen=True)
class Shape:
    """The defaults are those of format 1, which reads the first features and leaves the last controls at zero."""

    link: Link
    steps: int
    hidden: int
    inputs: int = 24
    outputs: int = 6
    crowded_steps: int | None = None  # in place of ``steps``

    @classmethod
    def newest(cls, link: Link) -> "Shape":
        return cls(link, steps=16, hidden=48, inputs=33, outputs=len(Controls._fields), crowded_steps=48)


class Controls(NamedTuple):
    """What the network sets in each step, (B, R) each. Only the lead row's stride, momentum and floor count."""

    weight: Tensor
    ridge: Tensor
    reuse: Tensor  # a user's weight in the mixes, or a sensing row's threshold
    stride: Tensor
    momentum: Tensor
    floor: Tensor  # under which an antenna's field counts as weak
    share: Tensor  # the root of a factor on the power that the row must get
    borrowing: Tensor  # a sensing row's weight in the mixes, beside its power's; the lead row's is 1
    hush: Tensor  # by which the users hear less of an echo, so that its null may start wide


def _tamed(phases: Tensor, factor: float = 1.0) -> Tensor:
    """The same phases, with each draw's gradient clipped and scaled: on a few draws the iteration is chaotic."""

    def clip(gradient: Tensor) -> Tensor:
        size = gradient.norm(dim=-1, keepdim=True) * gradient.shape[-1] ** 0.5 * len(gradient)
        return factor * gradient / size.clamp(min=1)

    copy = phases.view_as(phases)
    if copy.requires_grad:
        copy.register_hook(clip)
    return copy


def _adapt(gain: Tensor, agreement: Tensor, newton: Tensor, before: Tensor) -> Tensor:
    """Each antenna's log step falls when it or the whole array swings back. Training is unstable without."""
    same_way = 2 * newton * before / (newton**2 + before**2 + TINY**2)
    for weight, sign in ((ARRAY_DAMPING, agreement), (ANTENNA_DAMPING, same_way)):
        gain = gain + weight * torch.where(sign < 0, sign, RECOVERY * sign)
    return gain.clamp(max=0.5)


def _geometry(rows: Rows, effective: Tensor, controls: Controls) -> Geometry:
    noise = (rows.noise * (4 * (1 - rows.is_user) * controls.hush).clamp(-4, 12).exp()).clamp(max=UNHEARD)
    ridge = rows.noise**rows.is_user * (rows.prior[..., 1] + 2 * controls.ridge).clamp(-8, 12).exp()
    return Geometry.of(rows, effective, noise, ridge.clamp(min=1e-5))


def _metric(link: Link, seen: Geometry, controls: Controls) -> Tensor:
    rows = seen.rows
    amounts = (rows.prior[..., 0] + 2 * controls.weight + seen.shortfall.clamp(-6, 1)).clamp(-14, 4).exp()
    if link == "downlink":
        amounts = amounts * torch.where(rows.is_user > 0, 1.0, (1 - seen.load()).clamp(min=LEAST_SPARE))
    amounts = amounts + rows.share * controls.share**2
    borrowed = controls.borrowing * (amounts / amounts[:, rows.lead, None]).clamp(max=1)
    borrowed = borrowed.index_fill(1, rows.kind.new_tensor(rows.lead), 1)
    threshold = (REUSE_THRESHOLD[link] + 2 * controls.reuse).exp()
    return seen.metric(amounts, controls.reuse.exp(), borrowed, threshold)


class WarmStartNetwork(nn.Module):
    """Maps a ``Problem`` to phases (B, N_a), in single precision. Untrained, it is a plain iteration."""

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.shape, hidden = shape, shape.hidden
        self.read = nn.Linear(shape.inputs, hidden, dtype=torch.float32)
        self.pool = nn.Linear(2 * hidden, hidden, dtype=torch.float32)
        self.cell = nn.GRUCell(hidden, hidden, dtype=torch.float32)
        self.write = nn.Linear(hidden, shape.outputs, dtype=torch.float32)
        nn.init.zeros_(self.write.weight)
        with torch.no_grad():
            first = [float(name in ("share", "borrowing")) for name in Controls._fields]
            self.write.bias.copy_(torch.tensor(first[: shape.outputs]))

    @torch.no_grad()
    def adopt(self, other: "WarmStartNetwork") -> None:
        """Take the weights of a network that may have fewer features and controls. The others start anew."""
        self.read.weight.zero_()
        for mine, theirs in zip(self.parameters(), other.parameters(), strict=True):
            mine[tuple(map(slice, theirs.shape))] = theirs

    def _controls(self, written: Tensor) -> Controls:
        return Controls(*nn.functional.pad(written, (0, len(Controls._fields) - written.shape[-1])).unbind(-1))

    def _update(self, state: Tensor, seen: Geometry, trend: list[Tensor]) -> Tensor:
        """Each row sees itself, the mean of the rows, and the lead row."""
        rows = seen.rows
        added = (rows.share * seen.cost).clamp(max=3), (diagonal(seen.gram) / rows.noise + 1).log() / 5
        moving, later = (
            torch.stack(torch.broadcast_tensors(*part), -1) for part in ([*seen.features(), *trend], added)
        )
        features = torch.cat([rows.features[..., :FIRST_FIXED], moving, rows.features[..., FIRST_FIXED:], later], -1)
        read = nn.functional.silu(self.read(features[..., : self.shape.inputs]))
        read = read + self.pool(torch.cat([read.mean(1), state[:, rows.lead]], -1))[:, None]
        return self.cell(read.flatten(0, 1), state.flatten(0, 1)).view_as(state)

    def forward(self, problem: Problem) -> Tensor:
        rows, phases, shape = Rows.of(problem), sensing_phases(problem).float(), self.shape
        steps = (problem.rf_chains - problem.users < FEW_CHAINS and shape.crowded_steps) or shape.steps
        turn = gain = before = torch.zeros_like(phases)
        state, trend = phases.new_zeros(*rows.noise.shape, shape.hidden), [phases.new_zeros(len(phases), 1)] * 2
        controls = self._controls(state[..., :0])
        for step in range(steps):
            weights = phasor(_tamed(phases, FEEDBACK))
            effective = combine(rows.unit, weights, problem.rf_chains)
            seen = _geometry(rows, effective, controls)
            state = self._update(state, seen, [*trend, torch.full_like(trend[0], 2 * step / steps - 1)])
            controls = self._controls(self.write(state))
            stride, momentum, floor = (
                part[:, rows.lead, None] for part in (controls.stride, controls.momentum, controls.floor)
            )

            field = spread(rows.unit, _metric(shape.link, seen, controls) @ effective) * weights.conj()
            strength = field.abs()
            newton = field.imag / (strength + (floor + FLOOR).exp() * strength.mean(-1, keepdim=True) + 1e-20)
            with torch.no_grad():
                agreement = nn.functional.cosine_similarity(newton * strength, turn)[:, None]
                trend = [agreement, (newton.square().mean(-1, keepdim=True) + 1e-8).log() / 4 + 1]
                gain, before = _adapt(gain, agreement, newton, before), newton.detach()
            turn = (stride + STRIDE + gain).clamp(max=1.5).exp() * newton + (momentum + MOMENTUM).sigmoid() * turn
            phases = _tamed(phases) + turn
        return phases.double()
