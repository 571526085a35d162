"""Fisher information and the Cramér-Rao bound of the targets' angles and ranges.

The unknowns are θ, r, Re β_s and Im β_s of every target. The waveform is known, and its sample covariance over
the T snapshots equals the design's. A target's noiseless echo is β_s times a Kronecker product of a factor on the
main array and one on the other side, so everything follows from one small Gram matrix for each side. The other
side is the assisting array, or a monostatic receiver.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ispac.batch import abs2, diagonal, identity
from ispac.physics.arrays import assist_response, assist_slope, main_response, main_slopes, other_response, other_slopes
from ispac.physics.channels import echo_gain, reflections
from ispac.physics.system import Design, Draws
from ispac.scenario import Scenario

ROUNDING = 1e-14
REASONS = (
    "",
    "the echo does not tell range from angle and reflection gain: the main array must send or receive at "
    "least two independent beams around the target (a rank-one covariance, one RF chain or, on the downlink, "
    "snapshots = 1 gives only one)",
    "no power reaches the target, so there is no echo",
    "the design is missing or holds NaN",
    "the targets cannot be told apart: they coincide, or the design has too few independent beams for so many",
)
ONE_BEAM, DARK, MISSING, MERGED = range(1, len(REASONS))


@dataclass(frozen=True)
class TargetRows:
    """A target's response and its two derivatives on each side, for positions of any shape (...).

    Range information is six orders of magnitude below angle information, and would drown in rounding. So the
    derivatives lose their part along the response, and are by the coordinates unmix⁻¹·(θ, r), in which the
    main array's rows are orthonormal. Up to a factor j, the echo's derivative by coordinate m is
    β_s·(main[m] ⊗ other[0] + main[0] ⊗ other[m]).
    """

    main: Tensor  # (..., 3, N_a)
    other: Tensor  # (..., 3, N_b), or N_a if monostatic
    unmix: Tensor  # (..., 2, 2)

    @classmethod
    def at(cls, scenario: Scenario, angle: Tensor, distance: Tensor) -> "TargetRows":
        slopes, others = main_slopes(scenario, angle, distance), other_slopes(scenario, angle, distance)
        shapes, triangle = torch.linalg.qr(slopes - slopes.mean(-2, keepdim=True))
        unmix, root = torch.linalg.inv_ex(triangle).inverse, math.sqrt(scenario.main_antennas)
        main = torch.nn.functional.pad(shapes, (1, 0), value=1 / root).mT
        other = torch.nn.functional.pad(root * (others - others.mean(-2, keepdim=True)) @ unmix, (1, 0), value=1.0).mT
        return cls(
            main * main_response(scenario, angle, distance, scenario.target_wavefront)[..., None, :],
            other * other_response(scenario, angle, distance)[..., None, :],
            unmix,
        )


def plain_rows(scenario: Scenario, angle: Tensor, distance: Tensor) -> tuple[Tensor, Tensor]:
    """Each side's response and its derivatives by θ and r as they are, (..., 3, N)."""
    a = main_response(scenario, angle, distance, scenario.target_wavefront)
    b = other_response(scenario, angle, distance)
    slopes = main_slopes(scenario, angle, distance), other_slopes(scenario, angle, distance)
    main, other = (torch.nn.functional.pad(1j * slope, (1, 0), value=1.0).mT for slope in slopes)
    return main * a[..., None, :], other * b[..., None, :]


def assist_basis(draws: Draws) -> Tensor:
    """Rows (B, 2, N_b): b, and the part of ∂b/∂θ orthogonal to it (without its factor j)."""
    slope = assist_slope(draws.scenario, draws.angle)
    shapes = torch.stack([torch.ones_like(slope), slope - slope.mean(-1, keepdim=True)], 1)
    return shapes * assist_response(draws.scenario, draws.angle)[:, None]


def _has_subarrays(analog: Tensor) -> bool:
    """Then FᴴF is diagonal."""
    return bool(((analog != 0) & analog.isfinite()).sum(-1).le(1).all())


def _times(rows: Tensor, matrix: Tensor) -> Tensor:
    """Groups of rows (B or 1, S, R, N) times one matrix a draw."""
    return (rows.flatten(1, 2) @ matrix).unflatten(1, rows.shape[1:3])


def main_gram(scenario: Scenario, design: Design, rows: Tensor) -> Tensor:
    """Inner products (B, S, R, R) of ``rows`` (B or 1, S, R, N_a) as the design passes them.

    They are linear in the first index. The uplink's noise passes through F too, so only the span of F counts.
    """
    analog = design.analog
    if scenario.link == "downlink":
        through = _times(rows, analog)
        return _times(through, design.digital @ design.digital.mH + design.probe_covariance) @ through.mH
    through = _times(rows, analog.conj())
    if _has_subarrays(analog):
        return (through / abs2(analog).sum(1).clamp(min=1e-300)[:, None, None]) @ through.mH
    return through @ _times(rows, torch.linalg.pinv(analog.nan_to_num(0), rtol=1e-12).mT).mH


def other_gram(scenario: Scenario, design: Design, rows: Tensor) -> Tensor:
    """The same on the other side, which sends the uplink's probe and hears all of the downlink's echo."""
    return (rows if scenario.link == "downlink" else _times(rows, design.probe_covariance)) @ rows.mH


def transmit_power(draws: Draws, design: Design) -> Tensor:
    """The power (B,) that the base station radiates, in watts: tr(F(WWᴴ + R_d)Fᴴ) or tr R_u."""
    analog, probe = design.analog, design.probe_covariance
    if draws.scenario.link == "uplink":
        return diagonal(probe).sum(-1)
    if _has_subarrays(analog):
        return (abs2(analog).sum(1) * (diagonal(probe) + abs2(design.digital).sum(-1))).sum(-1)
    return abs2(analog @ design.digital).sum((1, 2)) + (analog @ probe * analog.conj()).real.sum((1, 2))


def snr_factor(scenario: Scenario, distance: Tensor) -> Tensor:
    """2·|β_s|²·T/σ²."""
    return 2 * scenario.snapshots * echo_gain(scenario, distance) / scenario.noise_power


def product_terms(targets: int, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The product rule for rows that come in threes: a response, and its two derivatives.

    An echo and its derivatives are sums of five products of a main row and another row. Returns the index (5n,)
    of each, and the matrix (3n, 5n) that adds the products up.
    """
    first = 3 * torch.arange(targets, device=like.device)[:, None]
    main, other = ((first + first.new_tensor(rows)).flatten() for rows in ((0, 1, 2, 0, 0), (0, 0, 0, 1, 2)))
    adds = like.new_tensor([[1, 0, 0, 0, 0], [0, 1, 0, 1, 0], [0, 0, 1, 0, 1]])
    return main, other, torch.block_diag(*[adds] * targets)


def product_gram(main: Tensor, other: Tensor) -> Tensor:
    """Inner products (..., 3n, 3n) of the targets' echoes and their derivatives, from those on each side."""
    by_main, by_other, adds = product_terms(main.shape[-1] // 3, main)
    return adds @ (main[..., by_main[:, None], by_main] * other[..., by_other[:, None], by_other]) @ adds.mT


def unknowns(reflection: Tensor) -> Tensor:
    """The echo's derivatives (B, 4n, 3n) in terms of the rows of ``product_gram``, at the β_s (B, n).

    They are by θ₁, r₁, θ₂, r₂, …, and then by Re β₁, Im β₁, …
    """
    each = identity(reflection)
    by_place = (
        torch.kron(each, each.new_tensor([[0, 1, 0], [0, 0, 1]])) * reflection.repeat_interleave(2, -1)[..., None]
    )
    by_gain = torch.kron(each, each.new_tensor([[1, 0, 0], [1j, 0, 0]]))
    return torch.cat([by_place, by_gain.expand_as(by_place)], -2)


def fisher_matrix(draws: Draws, design: Design, reflection: Tensor) -> Tensor:
    """The paper's J (B, 4n, 4n), in the order of ``unknowns``, at the complex β_s (B,) or (B, n)."""
    scenario = draws.scenario
    main, other = (rows.flatten(1, 2)[:, None] for rows in plain_rows(scenario, *draws.targets))
    gram = product_gram(main_gram(scenario, design, main), other_gram(scenario, design, other))[:, 0]
    jacobian = unknowns(reflection.view(len(gram), -1))
    return 2 * scenario.snapshots / scenario.noise_power * (jacobian @ gram @ jacobian.mH).real


def schur(gram: Tensor) -> Tensor:
    """Real part of the Schur complement of entry (0, 0): what the unknown β_s leaves of the information."""
    return (gram[..., 1:, 1:] - gram[..., 1:, :1] * gram[..., :1, 1:] / gram[..., :1, :1].real).real


def _where(keep: Tensor, matrices: Tensor, otherwise: Tensor | float) -> Tensor:
    return torch.where(keep[..., None, None], matrices, otherwise)


def _grams(draws: Draws, design: Design, main: Tensor, other: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Both sides' Gram matrices, whether they are finite, whether all targets are lit, and the main side's scale."""
    scenario, power = draws.scenario, transmit_power(draws, design).detach()[:, None]
    scale, other_scale = (power, 1.0) if scenario.link == "downlink" else (torch.ones_like(power), power[..., None])
    antennas = other.shape[-1]
    main, other = torch.broadcast_tensors(main_gram(scenario, design, main), other_gram(scenario, design, other))
    known = (main + other).sum((-2, -1)).isfinite()
    lit = (diagonal(main)[..., ::3] > ROUNDING * scale[..., None]) & (
        diagonal(other)[..., ::3] > ROUNDING * antennas * other_scale
    )
    lit = known & lit.all(-1)
    return _where(lit, main, identity(main)), _where(lit, other, identity(other)), known, lit, scale


def _sends_one_beam(scenario: Scenario) -> bool:
    """One snapshot is one beam, whatever the design's covariance, and the assisting array alone tells no range."""
    return scenario.snapshots == 1 and (scenario.link, scenario.echo_receiver) == ("downlink", "assist")


def single_crb(draws: Draws, design: Design, rows: TargetRows, distance: Tensor) -> tuple[Tensor, Tensor]:
    """The CRB (B, S, 2, 2) of one target at each position (B or 1, S), and an index into REASONS."""
    main, other, known, lit, scale = _grams(draws, design, rows.main, rows.other)
    by_other = main[..., :1, :1].real * schur(other)
    information = other[..., :1, :1].real * schur(main) + by_other
    first, mixed, _, second = information.flatten(-2).unbind(-1)
    determinant = first * second - mixed**2
    with torch.no_grad():
        leverage = abs2(main[..., 0, :]).sum(-1) / diagonal(main)[..., 0] ** 2
        noise = diagonal(other)[..., 0] * scale * leverage + diagonal(by_other).sum(-1)
        least = (first + second) / 2 - torch.hypot((first - second) / 2, mixed)
        resolved = lit & (least > ROUNDING * noise) & (not _sends_one_beam(draws.scenario))
    adjugate = torch.stack([second, -mixed, -mixed, first], -1).unflatten(-1, (2, 2))
    size = torch.where(resolved, determinant, 1.0) * snr_factor(draws.scenario, distance)
    bound = rows.unmix @ adjugate @ rows.unmix.mT / size[..., None, None]
    bound = _where(known, _where(resolved, (bound + bound.mT) / 2, math.inf), math.nan)
    return bound, MISSING - known.long() - lit.long() - resolved.long()


def _joint_crb(draws: Draws, design: Design, rows: TargetRows) -> tuple[Tensor, Tensor]:
    scenario, places = draws.scenario, 2 * draws.scenario.targets
    main, other, known, lit, _ = _grams(
        draws, design, rows.main.flatten(1, 2)[:, None], rows.other.flatten(1, 2)[:, None]
    )
    known, lit, jacobian = known[:, 0], lit[:, 0], unknowns(torch.sgn(reflections(scenario, draws.distance)))
    information = (jacobian @ product_gram(main, other)[:, 0] @ jacobian.mH).real
    with torch.no_grad():
        levels = torch.linalg.eigvalsh(information)
        resolved = lit & (levels[:, 0] > ROUNDING * levels[:, -1]) & (not _sends_one_beam(scenario))
    inverse = torch.linalg.inv(_where(resolved, information, identity(information)))[:, :places, :places]
    unmix = block_diagonal(rows.unmix * snr_factor(scenario, draws.distance).rsqrt()[..., None, None])
    bound = unmix @ inverse @ unmix.mT
    bound = _where(known, _where(resolved, (bound + bound.mT) / 2, math.inf), math.nan)
    return bound, torch.where(
        lit, (ONE_BEAM if _sends_one_beam(scenario) else MERGED) * ~resolved, torch.where(known, DARK, MISSING)
    )


def block_diagonal(blocks: Tensor) -> Tensor:
    """(B, 2n, 2n) from (B, n, 2, 2)."""
    return torch.diag_embed(blocks.movedim(1, -1), dim1=1, dim2=3).flatten(3).flatten(1, 2)


def crb_and_reason(draws: Draws, design: Design) -> tuple[Tensor, Tensor]:
    """The CRB (B, 2n, 2n) of θ₁, r₁, θ₂, …, infinite where they cannot be identified, and an index into REASONS."""
    angle, distance = draws.targets
    rows = TargetRows.at(draws.scenario, angle, distance)
    if draws.scenario.targets > 1:
        return _joint_crb(draws, design, rows)
    bound, reason = single_crb(draws, design, rows, distance)
    return bound[:, 0], reason[:, 0]
