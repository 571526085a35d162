"""Fisher information and the Cramér-Rao bound of the targets' states.

The unknowns are every target's state and its complex gain β. The waveform is known, and every snapshot has the design's
covariance. For the noiseless echo μ in white noise, the Slepian-Bangs formula gives

    J_ij = (2/σ²)·Re Σ_m Σ_t (∂μ/∂i)ᴴ·(∂μ/∂j).

Each term is an entry of the Gram matrix of the echoes and their derivatives. An echo is the product of two sides, so
that matrix is the ``product_rule`` of two small ones, one for each array. The gains are eliminated by a Schur
complement, and the CRB is the inverse of what is left.

Axes: G designs' targets (1 if all share them), M subcarriers, T times, S places in a region, n targets, U unknowns of
each, and R = n·(1 + U) rows.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ispac.batch import abs2, diagonal, identity, times
from ispac.numerics import small
from ispac.physics import quadrature, spans
from ispac.physics.arrays import phasor
from ispac.physics.channels import echo_gain
from ispac.physics.echo import Sides, as_rows, product_rule, responses, slopes
from ispac.physics.links import link_of
from ispac.physics.system import Design, Draws
from ispac.scenario import Scenario

ROUNDING = 1e-14  # of a Gram matrix's entries, beside 1
SPAN_LOSS = 1e-8  # the share of the rows' amplitude that a table may leave out
MANY, TABLE_VALUES = 64, 2**22  # designs and rows, from which a table saves time; and the most numbers in one
FAINT = 1e-6  # the weight of the other side's slopes in ``unmix``, which counts only where the main array's fall short
DEPENDENT = 1e-13  # the part of an unknown's derivative that the others lack, under which it is unidentifiable
_UNKNOWNS = {
    "angle": "the arrays need antennas side by side",
    "range": "the main array needs antennas beside the line to the target",
    "elevation": "an array needs rows, so set main_rows or assist_rows, or leave target_elevation_deg unset",
    "velocity": "a line array shows no motion in elevation, so set main_rows, or leave target_elevation_deg unset",
}
REASONS = (
    "",
    "the echo does not tell range from angle and reflection gain: the main array must send or receive at "
    "least two independent beams around the target (a rank-one covariance, one RF chain or, on the downlink, "
    "snapshots = 1 gives only one)",
    "no power reaches the target, so there is no echo",
    "the design is missing or holds NaN",
    "the targets cannot be told apart: they coincide, or the design has too few independent beams for so many",
    *(f"the arrays' geometry cannot tell the target's {name}: {remedy}" for name, remedy in _UNKNOWNS.items()),
    "the echo does not tell the elevation from the angle, the range and the reflection gain: the design needs more "
    "independent beams around the target, or the assisting array needs assist_rows",
)
ONE_BEAM, DARK, MISSING, MERGED, GEOMETRY, FEW_BEAMS = *range(1, 6), len(REASONS) - 1


def _unmixing(scenario: Scenario, main: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse triangle of a QR factorisation of both sides' phase derivatives, and an index into REASONS.

    An unknown whose derivative depends on the earlier ones is unidentifiable for any design. It keeps its own scale.
    """
    main, other = (side.movedim((1, 2), (-2, -1)).flatten(-3).mT for side in (main, other))
    stacked = torch.cat([main, FAINT * other], -2) / math.sqrt(scenario.main_antennas * scenario.subcarriers)
    triangle = torch.linalg.qr(stacked, mode="r").R
    dependent = diagonal(triangle).abs() <= DEPENDENT * stacked.norm(dim=-2)
    triangle = triangle.where(~(dependent[..., None] | dependent[..., None, :]), identity(triangle))
    first = dependent.any(-2).long().argmax(-1)
    unknown = first.where(first < scenario.dimensions, len(_UNKNOWNS) - 1)  # all parts of the velocity count as one
    return torch.linalg.inv_ex(triangle).inverse, dependent.any((-2, -1)) * (GEOMETRY + unknown)


@dataclass(frozen=True)
class TargetRows:
    """Each side's ``as_rows``, for states (G, S, n, U). The main side has β_s's phase and the times' weights.

    Range information is six orders of magnitude below angle information, and would drown in rounding. So the
    derivatives lose their part along the response, with one coefficient for the whole band and block. They are by the
    coordinates unmix⁻¹·state, in which a target's rows on the main array are orthonormal in the mean.
    """

    main: Tensor  # (G, M, T, S, R, N_a)
    other: Tensor  # (G, M, T, S, R, N_b or N_a), whose responses have unit length
    unmix: Tensor  # (G, S, n, U, U)
    snr: Tensor  # (G, S, n) the information's factor for each watt on a subcarrier
    unidentifiable: Tensor  # (G, S) an index into REASONS, which is 0 if the geometry tells every unknown
    table: tuple[Tensor, Tensor] | None = None  # a basis of the main side's rows, and the table on it

    @classmethod
    def at(cls, scenario: Scenario, states: Tensor, block: tuple[Tensor, Tensor]) -> "TargetRows":
        """``block`` has the times of the snapshots' quadrature, and their weights."""
        moments, weights = block
        roots = weights.sqrt().view(-1, 1, 1, 1, 1)
        centred = [
            slope - (slope.detach().mean((1, -1), keepdim=True) * roots**2).sum(2, keepdim=True)
            for slope in slopes(scenario, states, moments)
        ]
        unmix, reason = _unmixing(scenario, *(roots * slope.detach() for slope in centred))

        a, b = responses(scenario, states, moments)
        gain_phases = states.new_tensor(scenario.target_phase_deg).deg2rad().view(-1, 1)
        a = a * (roots[..., 0] * phasor(gain_phases - gain_phases[0]))
        main, other = (
            as_rows(response / math.sqrt(response.shape[-1]), unmix[:, None, None].mT @ slope)
            for response, slope in zip((a, b), centred, strict=True)
        )
        samples = scenario.snapshots * scenario.subcarriers * scenario.main_antennas * scenario.other_antennas
        snr = 2 * samples * echo_gain(scenario, states[..., 1]) / scenario.noise_power
        return cls(main, other, unmix, snr, reason)

    @classmethod
    def of(cls, draws: Draws, density: quadrature.Density = quadrature.SCORE) -> "TargetRows":
        """At each draw's own targets."""
        return cls.at(draws.scenario, draws.states[:, None], quadrature.block(draws, density))

    def tabulated(self, scenario: Scenario, designs: int) -> "TargetRows":
        """With a table for the main side, if that saves time on so many designs. It is exact to SPAN_LOSS."""
        rows, width = self.main, scenario.main_antennas * scenario.rf_chains
        if len(rows) > 1 or rows.requires_grad or designs < MANY or rows[0, 0, ..., 0].numel() < MANY:
            return self
        basis = spans.span(rows.flatten(2, 4), SPAN_LOSS)
        each = rows.shape[-2] * basis.shape[2] ** 2
        if each > 4 * width or each * rows[..., 0].numel() > TABLE_VALUES:
            return self
        return replace(self, table=(basis, spans.table_of(spans.outer(times(rows, basis.mH)))))

    def grams(self, scenario: Scenario, design: Design) -> tuple[Tensor, Tensor]:
        """Of both sides (B, M, T, S, R, R), as the design passes them."""
        link = link_of(scenario)
        if self.table is None:
            return link.main_gram(design, self.main), link.other_gram(design, self.other)
        main = spans.through(self.table[1], link.main_gram(design, self.table[0]))
        return small.back(main).movedim(3, 0), link.other_gram(design, self.other)

    def scaled_unmix(self) -> Tensor:
        """(G, S, nU, nU): from the rows' derivatives to θ₁, r₁, …, θ₂, …, over the root of ``snr``."""
        blocks = self.unmix * self.snr.rsqrt()[..., None, None]
        return torch.diag_embed(blocks.movedim(2, -1), dim1=2, dim2=5).flatten(4).flatten(2, 3)


def eliminate_gains(gram: Tensor, targets: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Of a ``product_rule``: the information that the unknown β_s leave, which is a real Schur complement.

    With it come the derivatives' coefficients on the echoes, and the ``small.inverse`` of the echoes' own block.
    """
    inverse, pivots = small.inverse(gram[:targets, :targets])
    along = small.product(inverse, gram[:targets, targets:])
    return (gram[targets:, targets:] - small.product(gram[targets:, :targets], along)).real, along, inverse, pivots


def _sends_one_beam(scenario: Scenario) -> bool:
    """One snapshot is one beam, whatever the design's covariance, and the assisting array alone tells no range."""
    return scenario.snapshots == scenario.subcarriers == 1 and scenario.hears_far_field


def _sum(values: Tensor, axis: int) -> Tensor:
    """Without a copy where the band or the block has one entry."""
    return values.sum(axis) if values.shape[axis] > 1 else values.squeeze(axis)


def _mean(values: Tensor, axis: int) -> Tensor:
    return values.mean(axis) if values.shape[axis] > 1 else values.squeeze(axis)


@torch.no_grad()
def _has_echo(sides: Sequence[Tensor], targets: int) -> tuple[Tensor, Tensor]:
    """(B, S) each: whether the Gram matrices are finite, and whether every target then has an echo on both sides."""
    is_finite = (sides[0].sum((1, 2, 4, 5)) + sides[1].sum((1, 2, 4, 5))).isfinite()
    main, other = (_mean(_sum(diagonal(side)[..., :targets], 2), 1) > ROUNDING for side in sides)
    return is_finite, is_finite & (main & other).all(-1)


@torch.no_grad()
def _rounding_gain(rows: TargetRows, along: Tensor, inverse: Tensor) -> Tensor:
    """(B, S): the factor by which rounding in the Gram matrix shows in the information's ``inverse``.

    Each diagonal entry of the information is a difference of terms whose size is summed here.
    """
    targets = len(along)
    of_other_side = abs2(rows.other[..., targets:, :]).sum(-1).mean((1, 2)).movedim(-1, 0)
    sizes = _mean(_sum(abs2(along), 0), 2) + 1 + of_other_side
    return (inverse.diagonal().movedim(-1, 0) * sizes).sum(0)


def _reason(scenario: Scenario, rows: TargetRows, is_finite: Tensor, has_echo: Tensor, resolved: Tensor) -> Tensor:
    """(B, S) an index into REASONS. Where several apply, the last one here is given."""
    if scenario.targets > 1 and not _sends_one_beam(scenario):
        singular = MERGED
    else:
        singular = ONE_BEAM if scenario.dimensions == 2 else FEW_BEAMS
    reason = torch.where(has_echo, singular * ~resolved, DARK)
    reason = torch.where(rows.unidentifiable > 0, rows.unidentifiable, reason)
    return torch.where(is_finite, reason, MISSING)


def bound_at(
    scenario: Scenario, design: Design, rows: TargetRows, grams: Sides, coherent: bool = True
) -> tuple[Tensor, Tensor]:
    """The CRB (B, S, nU, nU), infinite where the states cannot be identified, and an index into REASONS.

    The information is formed at unit power, so that one threshold for rounding serves all designs. Singular matrices
    are replaced by the identity on the way, which keeps NaN out of the other draws' gradients.

    Unless the band is ``coherent``, each subcarrier has a β_s of its own, so that the delay tells nothing.
    """
    link, targets = link_of(scenario), scenario.targets
    power = link.power(design).detach().mean(1).clamp(min=1e-300)
    sender, receiver = link.roles(*grams)
    sides = list(link.roles(sender * power.reciprocal().view(-1, 1, 1, 1, 1, 1), receiver))
    is_finite, has_echo = _has_echo(sides, targets)
    if not has_echo.all():
        sides = [side.where(has_echo[:, None, None, :, None, None], identity(side)) for side in sides]

    gram = _sum(product_rule(small.front(sides[0]), small.front(sides[1]), targets), 4)
    if coherent:
        gram = _mean(gram, 3)[:, :, :, None]
    information, along, _, echo_pivots = eliminate_gains(gram, targets)
    information = _mean(information, 3)

    inverse, pivots = small.inverse(information.detach())
    targets_differ = (echo_pivots > ROUNDING * echo_pivots.amax(0)).all(0).all(1)
    is_definite = (pivots > 0).all(0) & (_rounding_gain(rows, along, inverse) < 1 / ROUNDING)
    resolved = has_echo & targets_differ & is_definite & (rows.unidentifiable == 0) & (not _sends_one_beam(scenario))
    if information.requires_grad:
        inverse = small.inverse(information.where(resolved, identity(small.back(information))[..., None, None]))[0]

    unmix = small.front(rows.scaled_unmix())
    bound = small.back(small.product(small.product(unmix, inverse), unmix.transpose(0, 1))) / power.view(-1, 1, 1, 1)
    bound = ((bound + bound.mT) / 2).where(resolved[..., None, None], math.inf)
    return bound.where(is_finite[..., None, None], math.nan), _reason(scenario, rows, is_finite, has_echo, resolved)


def crb_and_reason(draws: Draws, design: Design, coherent: bool = True) -> tuple[Tensor, Tensor]:
    """``bound_at`` the draws' own targets: (B, nU, nU) of θ₁, r₁, …, θ₂, …, and (B,)."""
    states = draws.states
    shared = not states.requires_grad and bool((states == states[:1]).all())
    rows = TargetRows.of(draws[:1] if shared else draws)
    bound, reason = bound_at(draws.scenario, design, rows, rows.grams(draws.scenario, design), coherent)
    return bound[:, 0], reason[:, 0]


def range_without_delay(draws: Draws, design: Design) -> Tensor:
    """The root CRB (B, n) of each target's range, from the wavefront's curvature alone."""
    return diagonal(crb_and_reason(draws, design, coherent=False)[0]).view_as(draws.states)[..., 1].sqrt()
