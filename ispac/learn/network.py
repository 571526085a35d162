"""A fixed-point iteration on the phases, unrolled, whose weights, step and momentum a small network sets.

Each step moves the phases along the gradient of Σ dᵢ·log[(EEᴴ + ridge)⁻¹]ᵢᵢ. One recurrent cell, shared by
the K + L rows of E and by the steps, sees only magnitudes. So the output does not depend on the users' order
or phases, and no weight depends on the number of antennas, chains or users.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ispac.batch import abs2, diagonal
from ispac.optimize.analog import combine, spread
from ispac.optimize.problem import Problem
from ispac.optimize.sensing.point import ANGLE_BEAM, RANGE_BEAM, SIZE, TARGET
from ispac.optimize.starts import sensing_phases, unit_rows
from ispac.physics.arrays import phasor
from ispac.scenario import Link

# The sensing rows come last.
_TARGET_ROW, _RANGE_ROW, _ANGLE_ROW = (row - SIZE for row in (TARGET, RANGE_BEAM, ANGLE_BEAM))
_FIXED, _MOVING = 12, 12  # features that stay and that change from step to step
_FAR = 1e3  # a ridge that takes its row out of the inverse
# Where learning starts, for a user, the target, the range beam and the angle beam: the log of the row's weight,
# and of its ridge in the sensing beam's inverse (for a user, relative to the noise).
_PRIOR = {"downlink": ((0, -1), (-7, -2), (0, -8), (-7, 0)), "uplink": ((-1, 9), (-5, -2), (0, -4), (-6, 0))}
_REUSE_THRESHOLD = {"downlink": -4.0, "uplink": 3.0}  # combiners carry no probe, so the uplink's is out of reach


def _by_row(problem: Problem, users: Tensor | float, target: tuple[float, float, float]) -> Tensor:
    """Values (B, K + L) from those of the users and of the three target rows."""
    rest = problem.unit.new_tensor(target).expand(len(problem), SIZE)
    return torch.cat([users + torch.zeros_like(problem.min_sinr), rest], 1)


def _fixed_features(problem: Problem, snr: Tensor) -> Tensor:
    kinds = [_by_row(problem, 0, (1, 0, 0)), _by_row(problem, 0, (0, 1, 0)), _by_row(problem, 0, (0, 0, 1))]
    levels = [problem.min_sinr.log() / 3 - 1, snr.log().clamp(-5, 15) / 2 - 4]
    shared: list[Tensor | float] = [
        problem.point.weights[:, 1].log() / 3 + 2,
        *problem.point.kappa.norm(dim=-1).clamp(max=3).unbind(-1),
        problem.echo.log().clamp(-5, 20) / 3 - 3,
        math.log(problem.subarray) - 1.5,
        math.log(problem.rf_chains / (problem.users + 1)) - 1,
        problem.min_share,
    ]
    columns = [*kinds, *(_by_row(problem, level, (0, 0, 0)) for level in levels)]
    columns += [(torch.zeros_like(problem.unit) + value)[:, None].expand_as(kinds[0]) for value in shared]
    return torch.stack(columns, -1).float()


def _tamed(phases: Tensor) -> Tensor:
    """The same phases, with each draw's gradient clipped: on a few draws the iteration is chaotic."""

    def clip(gradient: Tensor) -> Tensor:
        size = gradient.norm(dim=-1, keepdim=True) * gradient.shape[-1] ** 0.5 * len(gradient)
        return gradient / size.clamp(min=1)

    copy = phases.view_as(phases)
    if copy.requires_grad:
        copy.register_hook(clip)
    return copy


@dataclass(frozen=True)
class _Geometry:
    """What one step sees of G = EEᴴ."""

    gram: Tensor
    users: Tensor  # (G + noise)⁻¹, whose columns are the users' MMSE beams
    sensing: Tensor  # (G + ridge)⁻¹, with the ridge that the network chose
    error: Tensor  # the diagonals of those two
    cost: Tensor
    shortfall: Tensor  # log(γ/SINR) of each user at full power, and zero in the target's rows
    is_user: Tensor

    @classmethod
    def of(cls, gram: Tensor, noise: Tensor, ridge: Tensor, log_min_sinr: Tensor, is_user: Tensor) -> "_Geometry":
        inverses = torch.linalg.inv_ex(gram + torch.diag_embed(torch.stack([noise, ridge]))).inverse
        error, cost = diagonal(inverses).clamp(min=1e-6)
        shortfall = is_user * (log_min_sinr + torch.logit(error * noise, eps=1e-6)).clamp(-8, 8)
        return cls(gram, inverses[0], inverses[1], error, cost, shortfall, is_user)

    def load(self) -> Tensor:
        """(B, 1): on the downlink, the share of the power that the users need."""
        return (self.is_user * self.shortfall.exp()).sum(1, keepdim=True)

    def features(self) -> list[Tensor]:
        power = diagonal(self.gram) + 1e-6
        return [
            self.shortfall / 2,
            (8 * self.shortfall).tanh(),
            self.is_user * self.shortfall.clamp(max=1).exp(),
            power.log() / 2,
            self.cost.log() / 3,
            3 * self.sensing[:, _RANGE_ROW].abs() * (self.cost * self.cost[:, _RANGE_ROW, None]).rsqrt(),
            *(3 * self.gram[:, row].abs() * (power * power[:, row, None]).rsqrt() for row in (_RANGE_ROW, _TARGET_ROW)),
            self.load().clamp(max=3),
        ]

    def metric(self, amounts: Tensor, reuse: Tensor, threshold: Tensor) -> Tensor:
        """Σ ΛΛᴴ over the beams EᴴΛ, which takes E to the direction in which it should grow.

        At the optimum the range beam reuses a mix of the users' streams, each in the phase that costs least.
        That mix leaves the users' own beams, and joins the sensing beam.
        """
        root = self.is_user * (amounts / self.error).sqrt()
        beams = self.sensing * (amounts / self.cost).sqrt()[:, None]
        alignment = -reuse.exp() * root * self.sensing[:, _RANGE_ROW].conj() * self.cost[:, _RANGE_ROW, None].rsqrt()
        mix = (root * alignment * (abs2(alignment).sum(-1, keepdim=True) + threshold**2).rsqrt())[..., None]
        carried, spared, others = (
            self.sensing @ mix + beams[..., _RANGE_ROW, None],
            self.users @ mix,
            beams[..., [_TARGET_ROW, _ANGLE_ROW]],
        )
        own = (self.users * root[:, None] ** 2) @ self.users
        return own - spared @ spared.mH + carried @ carried.mH + others @ others.mH


def _adapt(gain: Tensor, agreement: Tensor, newton: Tensor, before: Tensor) -> Tensor:
    """Each antenna's log step falls when it or the whole array swings back. Training is unstable without."""
    same_way = 2 * newton * before / (newton**2 + before**2 + 1e-12)
    for weight, sign in ((0.4, agreement), (0.5, same_way)):
        gain = gain + weight * torch.where(sign < 0, sign, 0.3 * sign)
    return gain.clamp(max=0.5)


class WarmStartNetwork(nn.Module):
    """Maps a ``Problem`` to phases (B, N_a), in single precision. Untrained, it is a plain iteration."""

    def __init__(self, link: Link, steps: int, hidden: int) -> None:
        super().__init__()
        self.link, self.steps, self.hidden = link, steps, hidden
        self.read = nn.Linear(_FIXED + _MOVING, hidden, dtype=torch.float32)
        self.pool = nn.Linear(2 * hidden, hidden, dtype=torch.float32)
        self.cell = nn.GRUCell(hidden, hidden, dtype=torch.float32)
        self.write = nn.Linear(hidden, 6, dtype=torch.float32)
        nn.init.zeros_(self.write.weight)
        nn.init.zeros_(self.write.bias)

    def _update(self, state: Tensor, fixed: Tensor, moving: list[Tensor]) -> Tensor:
        """Each row sees itself, the mean of the rows, and the range beam's row."""
        features = torch.cat([fixed, torch.stack(torch.broadcast_tensors(*moving), -1)], -1)
        seen = nn.functional.silu(self.read(features))
        seen = seen + self.pool(torch.cat([seen.mean(1), state[:, _RANGE_ROW]], -1))[:, None]
        return self.cell(seen.flatten(0, 1), state.flatten(0, 1)).view_as(state)

    def forward(self, problem: Problem) -> Tensor:
        rows, snr = unit_rows(problem)
        rows, fixed = rows.to(torch.complex64), _fixed_features(problem, snr)
        is_user = _by_row(problem, 1, (0, 0, 0)).float()
        log_min_sinr = _by_row(problem, problem.min_sinr.log(), (0, 0, 0)).float()
        prior = fixed.new_tensor(_PRIOR[self.link])[[0] * problem.users + [1, 2, 3]]
        noise = _by_row(problem, 1 / snr, (_FAR, _FAR, _FAR))
        if self.link == "uplink":
            noise[:, _TARGET_ROW] = 1 / problem.echo
        noise = noise.clamp(1e-5, _FAR).float()

        phases = sensing_phases(problem).float()
        turn = gain = before = torch.zeros_like(phases)
        state, trend = fixed.new_zeros(*is_user.shape, self.hidden), [fixed.new_zeros(len(rows), 1)] * 2
        out = fixed.new_zeros(*is_user.shape, self.write.out_features)
        for step in range(self.steps):
            weights = phasor(_tamed(phases))
            effective = combine(rows, weights, problem.rf_chains)
            ridge = noise**is_user * (prior[:, 1] + 2 * out[..., 1]).clamp(-8, 12).exp()
            seen = _Geometry.of(effective @ effective.mH, noise, ridge.clamp(min=1e-5), log_min_sinr, is_user)
            clock = torch.full_like(is_user, 2 * step / self.steps - 1)
            state = self._update(state, fixed, [*seen.features(), *trend, clock])
            out = self.write(state)

            amounts = (prior[:, 0] + 2 * out[..., 0] + seen.shortfall.clamp(-6, 1)).clamp(-14, 4).exp()
            if self.link == "downlink":
                amounts = amounts * torch.where(is_user > 0, 1.0, (1 - seen.load()).clamp(min=0.05))
            reuse, stride, momentum, floor = out[:, _RANGE_ROW, 2:, None].unbind(1)
            metric = seen.metric(amounts, out[..., 2], (_REUSE_THRESHOLD[self.link] + 2 * reuse).exp())
            field = spread(rows, metric @ effective) * weights.conj()
            strength = field.abs()
            newton = field.imag / (strength + (floor - 3).exp() * strength.mean(-1, keepdim=True) + 1e-20)
            with torch.no_grad():
                agreement = nn.functional.cosine_similarity(newton * strength, turn)[:, None]
                trend = [agreement, (newton.square().mean(-1, keepdim=True) + 1e-8).log() / 4 + 1]
                gain, before = _adapt(gain, agreement, newton, before), newton.detach()
            turn = (stride - 0.4 + gain).clamp(max=1.5).exp() * newton + (momentum - 0.5).sigmoid() * turn
            phases = _tamed(phases) + turn
        return phases.double()
