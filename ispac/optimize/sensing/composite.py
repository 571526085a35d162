"""What a region and several targets share: many rows, and an objective without a closed-form optimum."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from ispac.batch import identity
from ispac.optimize.sensing.base import Sensing
from ispac.physics.arrays import assist_response, main_response
from ispac.physics.channels import reflections
from ispac.scenario import Scenario

ECHO_LOSS = 0.02  # the amplitude of the uplink's echo, over the noise, that may fall outside the rows
PROBE_LOSS = 0.1  # of the main array's loss, on the assisting array: weak directions matter once a probe spares users
RIDGE = 1e-13  # keeps the objective finite where a position cannot be identified


def as_seen(scenario: Scenario, values: Tensor) -> Tensor:
    """The uplink works with conjugates: rows·F is then the conjugate of Fᴴh, and both links read alike."""
    return values if scenario.link == "downlink" else values.conj().resolve_conj()


@dataclass(frozen=True)
class Composite(Sensing, ABC):
    """Tensors with a first axis G have one entry if all draws share them, and else one a draw.

    On the uplink the objective also depends on the probe's Gram matrix P, on L′ rows of the assisting array.
    Users hear the echoes of n targets, at each of S positions that the targets may take; S = 0 if they hear none.
    """

    lighting: Tensor  # (G, n, ·, ·) on the side that sends: target i's share is tr(lighting[i]·Gram matrix)
    assist_rows: Tensor  # (G, L′, N_b) orthonormal
    echo_main: Tensor  # (G, S, n, L) β_s·a on the rows, in units of the noise at full probe power and array gain
    echo_assist: Tensor  # (G, S, n, L′) b, of unit length, on the assisting array's rows
    echo_rows: Tensor  # (G, ·, L) whose Gram matrix is that of ``echo_main``, averaged over the positions

    def _shared(self) -> set[str]:
        return {name for name, value in vars(self).items() if len(value) == 1} - {"unit", "importance"}

    @property
    def targets(self) -> int:
        return self.lighting.shape[1]

    @abstractmethod
    def evaluate(self, gram: Tensor, probe: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """The scaled objective f (B,) of C and P, and −∂f/∂C and −∂f/∂P: df = −tr(slope·dC)."""

    @property
    def smoothing(self) -> tuple[float, ...]:
        """The weights for ``smoothed``, one for each stage of a descent."""
        return (3e-4,)

    def smoothed(self, gram: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """For the downlink: log f with any kinks rounded off, and minus its derivative by C."""
        value, slope, _ = self.evaluate(gram)
        return value.log(), slope / value[:, None, None]

    def shares(self, gram: Tensor) -> Tensor:
        """(B, n), from the Gram matrix of the side that sends."""
        return (self.lighting * gram.mT[:, None]).real.sum((2, 3))

    def lit(self, prices: Tensor) -> Tensor:
        """The derivative of the shares' sum under ``prices`` (B, n)."""
        return (prices[..., None, None] * self.lighting).sum(1)


C = TypeVar("C", bound=Composite)


def _span(rows: Tensor, loss: Tensor | float, least: int = 1) -> Tensor:
    """Orthonormal rows (G, ·, N) for ``rows`` (G, R, N), down to a share ``loss`` of the largest singular value."""
    _, values, basis = torch.linalg.svd(rows, full_matrices=False)
    return basis[:, : max(least, int((values > loss * values[:, :1]).sum(-1).max()))]


def _main_basis(rows: Tensor, echoes: Tensor, loss: float) -> Tensor:
    if not echoes.numel():
        return _span(rows, loss, 3)
    least = loss * torch.linalg.matrix_norm(rows, 2)[:, None, None]
    rows = torch.cat([rows, echoes.flatten(1, 2) * least / (ECHO_LOSS * echoes.shape[1] ** 0.5)], 1)
    return _span(rows, least[:, 0] / torch.linalg.matrix_norm(rows, 2)[:, None], 3)


def _assist_basis(rows: Tensor, loss: float) -> Tensor:
    """Ordered by how much they light the targets, which sets the scale of a probe that must be weak there."""
    basis = _span(rows.flatten(1, 2), loss * PROBE_LOSS)
    lit = rows[:, :, 0] @ basis.mH
    return torch.linalg.eigh(lit.mH @ lit).eigenvectors.flip(-1).mH @ basis


def compose(
    scenario: Scenario,
    count: int,
    rows: tuple[Tensor, Tensor],
    shares: Tensor,
    watched: tuple[Tensor, Tensor],
    loss: float,
    make: Callable[[tuple[Tensor, ...], Tensor, Tensor, Tensor], C],
) -> tuple[Tensor, C]:
    """The sensing rows (B, L, N_a) for ``count`` draws, the most important first, and their objective.

    ``rows`` are both sides of TargetRows (G, S, 3, N), of which ``shares`` (n, S) weighs those of each target.
    Users must bear the echoes from the angles and ranges ``watched`` (G, ·, n). ``make`` gets the fields of a
    Composite, both sides on their bases, and a number (G,) to divide the objective by.
    """
    uplink = scenario.link == "uplink"
    angle, distance = (part[:, : None if scenario.hears_echo else 0] for part in watched)
    main, other = as_seen(scenario, rows[0]), as_seen(scenario, rows[1]) / scenario.other_antennas**0.5
    gain = (
        reflections(scenario, distance) * (scenario.bs_power * scenario.assist_antennas / scenario.noise_power) ** 0.5
    )
    echoes = as_seen(scenario, gain[..., None] * main_response(scenario, angle, distance, scenario.target_wavefront))
    assist = _assist_basis(other, loss) if uplink else other.new_ones(1, 1, scenario.assist_antennas)
    other = other @ assist.mH[:, None] if uplink else other
    echo_assist = (
        as_seen(scenario, assist_response(scenario, angle)) @ assist.mH[:, None] / scenario.assist_antennas**0.5
    )

    def on(basis: Tensor, scale: Tensor, importance: Tensor) -> C:
        seen, heard = main @ basis.mH[:, None], echoes @ basis.mH[:, None]
        lit = (other if uplink else seen)[:, None, :, 0]
        _, values, ways = torch.linalg.svd(heard.flatten(1, 2) / max(1, heard.shape[1]) ** 0.5, full_matrices=False)
        mean_echo = (values[..., None] * ways)[:, : int((values > ECHO_LOSS).sum(-1).max())]
        unit = scale / (scenario.bs_power * scenario.other_antennas)
        return make(
            (unit, importance, (lit.mH * shares[:, None]) @ lit, assist, heard, echo_assist, mean_echo),
            seen,
            other,
            scale,
        )

    # A first pass, at a design that treats all directions alike, finds the scale and which directions matter.
    basis, ones = _main_basis(main.flatten(1, 2), echoes, loss), torch.ones_like(angle.sum((1, 2)))
    even, probe = (identity(part.mT).expand(len(basis), -1, -1) for part in (basis, assist))
    value, slope, _ = on(basis, ones, ones[:, None]).evaluate(even, probe / probe.shape[1] if uplink else None)
    levels, turn = (part.flip(-1) for part in torch.linalg.eigh(slope))
    sensing = on(turn.mH @ basis, value, levels.clamp(min=0) / levels.clamp(min=0).sum(-1, keepdim=True))
    each = {"unit": sensing.unit.expand(count).clone(), "importance": sensing.importance.expand(count, -1).clone()}
    return (turn.mH @ basis).expand(count, -1, -1), replace(sensing, **each)
