"""The best precoders and probe behind given phases, from the multipliers that solve the ``Dual``."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ispac.batch import abs2, diagonal, energy, identity, indices
from ispac.optimize.exact import interior_point
from ispac.optimize.exact.dual import Dual
from ispac.optimize.system import ReducedSystem
from ispac.physics.system import Design, Draws

ACCURACY = 1e-6  # the barrier's last weight, over the information
HARD_PENALTY = 1e3  # the cap on the multipliers. A design that needs more has a bound a thousand times the best.
# A monostatic receiver ranges as well from a beam on the target as from its derivative. This factor on κ breaks
# the tie in favour of the beam, whose echo an estimator can find.
BEAM_PREFERENCE = 1 + 2e-5
ROUNDING = 1e-3  # a relative shortfall of an SINR that is no sign of infeasibility

WarmStart = tuple[Tensor, Tensor]  # the dual variables and the barrier's weight, from a solve at these phases


def dual_at(
    system: ReducedSystem, phases: Tensor, penalty: Tensor | float = HARD_PENALTY, quadratic: Tensor | None = None
) -> tuple[Dual, Tensor]:
    """The dual problem, and the orthonormal basis (B, N_RF, d) of E's rows that it is written in.

    Its ``quadratic`` does not depend on the phases, so an earlier one may be given.
    """
    basis, triangle = torch.linalg.qr(system.effective(phases).mH)
    cap = penalty * (1 + system.point.kappa.square().sum((1, 2)))
    return Dual.of(system, triangle.mH.resolve_conj(), cap, quadratic), basis


def lower_bound(system: ReducedSystem, phases: Tensor, accuracy: float = ACCURACY) -> Tensor:
    """A proved bound (B,) on the objective of any digital design; NaN where there provably is none."""
    dual, _ = dual_at(system, phases)
    start, floor = interior_point.cold_start(dual), torch.zeros_like(system.unit)
    iterate = interior_point.follow_path(dual, start, 1.0, accuracy, floor)
    information = torch.where(iterate.barrier.isfinite(), dual.information(iterate.x), math.inf)
    return torch.where(information < 0, math.nan, system.unit / information)


def _topped_up(channels: Tensor, beams: Tensor, probe: Tensor, min_sinr: Tensor) -> Tensor:
    """At high SINRs rounding can leave a user just short. One Newton step along the zero-forcing beams mends that.

    The design is not yet scaled to unit power, so its own power stands for the noise.
    """
    gains = channels @ beams
    noise = energy(beams) + diagonal(probe).sum(-1)
    signal = diagonal(gains)
    interference = (abs2(gains) * (1 - identity(gains.real))).sum(-1) + (channels @ probe * channels.conj()).real.sum(
        -1
    )
    shortfall = min_sinr * (interference + noise[:, None]) - signal**2
    rows = indices((shortfall > 0).any(-1) & (shortfall < ROUNDING * signal**2).all(-1))
    if not len(rows):
        return beams
    zero_forcing = torch.linalg.pinv(channels[rows])
    by_power = (zero_forcing.conj() * beams[rows]).real.sum(1)
    jacobian = torch.diag_embed(signal[rows]) - min_sinr[rows, :, None] * by_power[:, None]
    amounts = torch.linalg.solve_ex(2 * jacobian, shortfall[rows]).result
    return beams.index_put((rows,), beams[rows] + zero_forcing * amounts[:, None])


def best_beams(system: ReducedSystem, phases: Tensor, near: WarmStart | None = None) -> tuple[Tensor, Tensor]:
    """The best precoders (B, N_RF, K) and probe covariance (B, N_RF, N_RF) for E, at unit power.

    On the central path, user k's block of the relaxation is W_k = τ(M⁻¹ + α_k·m_k·m_kᴴ). It splits into the one beam
    W_k·b_kᴴ/√(b_k·W_k·b_kᴴ) and a rest that this user does not receive, which joins the probe. So the relaxation is
    tight. The barrier leaves every constraint a little slack.
    """
    if system.point.monostatic:
        system = replace(system, sensing=replace(system.point, kappa=BEAM_PREFERENCE * system.point.kappa))
    dual, basis = dual_at(system, phases)
    start = interior_point.cold_start(dual) if near is None else interior_point.fit_power_multiplier(dual, *near)
    iterate = interior_point.follow_path(dual, start, 1e-3, ACCURACY)
    inverse, beams, _ = interior_point.inverses(dual, iterate)
    channels = dual.rows[:, : dual.users]
    beams = beams * (channels.mT * beams).sum(1, keepdim=True).real.rsqrt()
    probe = (dual.users + 1) * inverse - beams @ beams.mH
    beams = _topped_up(channels, beams * iterate.slack.rsqrt()[:, None], probe, system.min_sinr)
    gain = (1 / (abs2(beams).sum((1, 2)) + diagonal(probe).sum(-1)))[:, None, None]
    return basis @ beams * gain.sqrt(), basis @ (probe * gain) @ basis.mH


def best_design(draws: Draws, system: ReducedSystem, phases: Tensor, near: WarmStart | None = None) -> Design:
    beams, probe = best_beams(system, phases, near)
    power = draws.scenario.bs_power
    return system.design(phases, beams * math.sqrt(power), probe * power)
