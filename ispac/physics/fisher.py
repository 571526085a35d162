"""Fisher information and the Cramér-Rao bound of the target's angle and range.

The unknowns are (θ, r, Re β_s, Im β_s). The waveform is known, and its sample covariance over the T
snapshots equals the design's. The noiseless echo is β_s times a Kronecker product of a main-array factor
and an assisting-array factor, so everything follows from one small Gram matrix for each array.
"""

import math

import torch
from torch import Tensor

from ispac.batch import abs2, diagonal, identity, select
from ispac.physics.arrays import assist_response, assist_slope, main_response, main_slopes
from ispac.physics.channels import echo_gain
from ispac.physics.system import Design, Draws

ROUNDING = 1e-14
REASONS = (
    "",
    "the echo does not tell range from angle and reflection gain: the main array must send or receive at "
    "least two independent beams around the target (a rank-one covariance or one RF chain gives only one)",
    "no power reaches the target, so there is no echo",
    "the design is missing or holds NaN",
)


def target_basis(draws: Draws) -> tuple[Tensor, Tensor]:
    """Orthonormal rows (B, 3, N_a) that span a, ∂a/∂θ and ∂a/∂r, the first along a, and a triangular T.

    The parts of the two derivatives orthogonal to a are j·rows[1:]ᵀ·T. Range information is six orders of
    magnitude below angle information, and would drown in rounding without this change of basis.
    """
    scenario = draws.scenario
    slopes = main_slopes(scenario, draws.angle, draws.distance)
    shapes, triangle = torch.linalg.qr(slopes - slopes.mean(1, keepdim=True))
    flat = torch.full_like(shapes[..., :1], scenario.main_antennas**-0.5)
    response = main_response(scenario, draws.angle, draws.distance, scenario.target_wavefront)
    return torch.cat([flat, shapes], -1).mT * response[:, None], triangle


def assist_basis(draws: Draws) -> Tensor:
    """Rows (B, 2, N_b): b, and the part of ∂b/∂θ orthogonal to it (without its factor j)."""
    slope = assist_slope(draws.scenario, draws.angle)
    shapes = torch.stack([torch.ones_like(slope), slope - slope.mean(-1, keepdim=True)], 1)
    return shapes * assist_response(draws.scenario, draws.angle)[:, None]


def grams(draws: Draws, design: Design, main: Tensor, assist: Tensor) -> tuple[Tensor, Tensor]:
    """Inner products ⟨row i, row j⟩ (linear in i) of rows on each array, as the design lets them through."""
    if draws.scenario.link == "downlink":
        through = main @ design.analog
        beams = through @ design.digital
        return beams @ beams.mH + through @ design.probe_covariance @ through.mH, assist @ assist.mH
    through = main @ design.analog.conj()
    return through @ through.mH, assist @ design.probe_covariance @ assist.mH


def transmit_power(draws: Draws, design: Design) -> Tensor:
    """The power (B,) that the base station radiates, in watts: tr(F(WWᴴ + R_d)Fᴴ) or tr R_u."""
    analog, probe = design.analog, design.probe_covariance
    if draws.scenario.link == "uplink":
        return diagonal(probe).sum(-1)
    if ((analog != 0) & analog.isfinite()).sum(-1).le(1).all():  # sub-arrays make FᴴF diagonal
        return (abs2(analog).sum(1) * (diagonal(probe) + abs2(design.digital).sum(-1))).sum(-1)
    return abs2(analog @ design.digital).sum((1, 2)) + (analog @ probe * analog.conj()).real.sum((1, 2))


def snr_factor(draws: Draws) -> Tensor:
    """2·|β_s|²·T/σ², shape (B,)."""
    scenario = draws.scenario
    return 2 * scenario.snapshots * echo_gain(scenario, draws.distance) / scenario.noise_power


def fisher_matrix(draws: Draws, design: Design, reflection: Tensor) -> Tensor:
    """The paper's J (B, 4, 4) for (θ, r, Re β_s, Im β_s), at the complex β_s in ``reflection`` (B,)."""
    scenario = draws.scenario
    a = main_response(scenario, draws.angle, draws.distance, scenario.target_wavefront)[:, None]
    b = assist_response(scenario, draws.angle)[:, None]
    main = torch.cat([a, 1j * main_slopes(scenario, draws.angle, draws.distance).mT * a], 1)
    assist = torch.cat([b, 1j * assist_slope(scenario, draws.angle)[:, None] * b], 1)
    gram = torch.einsum("bij,bkl->bikjl", *grams(draws, design, main, assist)).reshape(-1, 6, 6)
    # The echo's derivatives in terms of a⊗b, a⊗b′, a_θ⊗b, a_θ⊗b′, a_r⊗b and a_r⊗b′.
    jacobian = gram.new_zeros(len(gram), 4, 6)
    jacobian[:, 0, 1] = jacobian[:, 0, 2] = jacobian[:, 1, 4] = reflection
    jacobian[:, 2:, 0] = gram.new_tensor([1, 1j])
    return 2 * scenario.snapshots / scenario.noise_power * (jacobian @ gram @ jacobian.mH).real


def schur(gram: Tensor) -> Tensor:
    """Real part of the Schur complement of entry (0, 0): what the unknown β_s leaves of the information."""
    return (gram[:, 1:, 1:] - gram[:, 1:, :1] * gram[:, :1, 1:] / gram[:, :1, :1].real).real


def crb_and_reason(draws: Draws, design: Design) -> tuple[Tensor, Tensor]:
    """The CRB (B, 2, 2) of (θ, r), infinite where they cannot be identified, and an index into REASONS."""
    rows, triangle = target_basis(draws)
    main, assist = grams(draws, design, rows, assist_basis(draws))
    antennas, power = draws.scenario.main_antennas, transmit_power(draws, design).detach()
    downlink = draws.scenario.link == "downlink"
    main_scale = power if downlink else torch.ones_like(power)
    assist_scale = draws.scenario.assist_antennas * (1.0 if downlink else power)
    known = (main.sum((1, 2)) + assist.sum((1, 2))).isfinite()
    lit = known & (diagonal(main)[:, 0] > ROUNDING * main_scale)
    lit = lit & (diagonal(assist)[:, 0] > ROUNDING * assist_scale)
    main, assist = select(lit, main, identity(main)), select(lit, assist, identity(assist))

    unmix = torch.linalg.inv_ex(triangle).inverse
    by_assist = unmix[:, 0, :, None] * unmix[:, 0, None, :] * antennas * main[:, :1, :1].real * schur(assist)
    information = assist[:, :1, :1].real * schur(main) + by_assist
    with torch.no_grad():
        leverage = abs2(main[:, 0]).sum(-1) / diagonal(main)[:, 0] ** 2
        noise = diagonal(assist)[:, 0] * main_scale * leverage + diagonal(by_assist).sum(-1)
        resolved = lit & (torch.linalg.eigvalsh(information.nan_to_num(0, 0, 0))[:, 0] > ROUNDING * noise)
    inverse = torch.linalg.inv(select(resolved, information, identity(information)))
    bound = unmix @ inverse @ unmix.mT / snr_factor(draws)[:, None, None]
    bound = select(known, select(resolved, (bound + bound.mT) / 2, math.inf), math.nan)
    return bound, 3 - known.long() - lit.long() - resolved.long()
