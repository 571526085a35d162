"""Fisher information and the Cramér-Rao bound of the targets' states.

The unknowns are every target's state and its complex β_s. The waveform is known, and every snapshot has the design's
covariance. Each side of the echo has one small Gram matrix for each subcarrier and time, and the information is the
sum of their ``product_rule``.
"""

import math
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

ROUNDING = 1e-14
SPAN_LOSS, MANY, TABLE_VALUES = 1e-8, 64, 2**22
FAINT = 1e-6  # the weight of the other side's slopes in ``unmix``, which counts only where the main array's fall short
UNTOLD = 1e-13  # the part of an unknown's slope that is its own, under which the arrays cannot tell it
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
    untold: Tensor  # (G, S) an index into REASONS, which is 0 if the geometry tells every unknown
    table: tuple[Tensor, Tensor] | None = None  # a basis of the main side's rows, and the table on it

    @classmethod
    def at(cls, scenario: Scenario, states: Tensor, block: tuple[Tensor, Tensor]) -> "TargetRows":
        moments, weights = block
        roots = weights.sqrt().view(-1, 1, 1, 1, 1)
        both = [
            (slope - (slope.detach().mean((1, -1), keepdim=True) * roots**2).sum(2, keepdim=True))
            for slope in slopes(scenario, states, moments)
        ]
        main, other = ((roots * part.detach()).movedim((1, 2), (-2, -1)).flatten(-3).mT for part in both)
        stacked = torch.cat([main, FAINT * other], -2) / math.sqrt(scenario.main_antennas * scenario.subcarriers)
        triangle = torch.linalg.qr(stacked, mode="r").R
        lost = diagonal(triangle).abs() <= UNTOLD * stacked.norm(dim=-2)
        unmix = torch.linalg.inv_ex(triangle.where(~(lost[..., None] | lost[..., None, :]), identity(triangle))).inverse
        first = lost.any(-2).long().argmax(-1)
        untold = lost.any((-2, -1)) * (GEOMETRY + first.where(first < scenario.dimensions, len(_UNKNOWNS) - 1))

        a, b = responses(scenario, states, moments)
        turns = states.new_tensor(scenario.target_phase_deg).deg2rad().view(-1, 1)
        a = a * (roots[..., 0] * phasor(turns - turns[0]))
        main, other = (
            as_rows(response / math.sqrt(response.shape[-1]), unmix[:, None, None].mT @ slope)
            for response, slope in zip((a, b), both, strict=True)
        )
        samples = scenario.snapshots * scenario.subcarriers * scenario.main_antennas * scenario.other_antennas
        return cls(main, other, unmix, 2 * samples * echo_gain(scenario, states[..., 1]) / scenario.noise_power, untold)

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


def bound_at(
    scenario: Scenario, design: Design, rows: TargetRows, grams: Sides, coherent: bool = True
) -> tuple[Tensor, Tensor]:
    """The CRB (B, S, nU, nU), infinite where the states cannot be identified, and an index into REASONS.

    Unless the band is ``coherent``, each subcarrier has a β_s of its own, so that the delay tells nothing.
    """
    link, targets = link_of(scenario), scenario.targets
    power = link.power(design).detach().mean(1).clamp(min=1e-300)
    sender, receiver = link.roles(*grams)
    sides = list(link.roles(sender * power.reciprocal().view(-1, 1, 1, 1, 1, 1), receiver))
    with torch.no_grad():
        known = (sides[0].sum((1, 2, 4, 5)) + sides[1].sum((1, 2, 4, 5))).isfinite()
        main, other = (_mean(_sum(diagonal(side)[..., :targets], 2), 1) > ROUNDING for side in sides)
        lit = known & (main & other).all(-1)
    if not lit.all():
        sides = [side.where(lit[:, None, None, :, None, None], identity(side)) for side in sides]
    gram = _sum(product_rule(small.front(sides[0]), small.front(sides[1]), targets), 4)
    information, along, _, pivots = eliminate_gains(_mean(gram, 3)[:, :, :, None] if coherent else gram, targets)
    information = _mean(information, 3)
    with torch.no_grad():
        inverse, levels = small.inverse(information)
        noise = (
            _mean(_sum(abs2(along), 0), 2) + 1 + abs2(rows.other[..., targets:, :]).sum(-1).mean((1, 2)).movedim(-1, 0)
        )
        doubt = (inverse.diagonal().movedim(-1, 0) * noise).sum(0)
        apart = (pivots > ROUNDING * pivots.amax(0)).all(0).all(1)
        resolved = lit & apart & (levels > 0).all(0) & (doubt < 1 / ROUNDING) & (rows.untold == 0)
        resolved &= not _sends_one_beam(scenario)
    if information.requires_grad:
        inverse = small.inverse(information.where(resolved, identity(small.back(information))[..., None, None]))[0]
    unmix = small.front(rows.scaled_unmix())
    bound = small.back(small.product(small.product(unmix, inverse), unmix.transpose(0, 1))) / power.view(-1, 1, 1, 1)
    bound = ((bound + bound.mT) / 2).where(resolved[..., None, None], math.inf).where(known[..., None, None], math.nan)
    cause = ONE_BEAM if scenario.dimensions == 2 else FEW_BEAMS
    cause = MERGED if targets > 1 and not _sends_one_beam(scenario) else cause
    return bound, torch.where(
        known, torch.where(rows.untold > 0, rows.untold, torch.where(lit, cause * ~resolved, DARK)), MISSING
    )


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
