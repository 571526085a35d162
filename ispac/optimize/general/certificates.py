"""Proved bounds on the CRB's objective f behind given phases, from the end of a descent on the digital part.

1/f is concave and homogeneous in the Gram matrix C of the side that sends, so it lies under its tangent at any design:

    1/f(C) ≤ tr(S·C)/f₀,   S = −∂ log f/∂C at that design, whose objective is f₀.

No feasible design gets more of tr(S·C) than the value d of a dual point. So f ≥ f₀/d, however rough the design is.
All this rests on the Fisher information being linear in C, as it is in white noise. Further limits are left out.
"""

import math

import torch
from torch import Tensor

from ispac.optimize.general.merit import GeneralMerit
from ispac.optimize.general.score import Inputs
from ispac.optimize.merit import DesignIterate
from ispac.optimize.sensing.base import Sensing
from ispac.physics.goals import SHARE

PROOF = 1e-6  # d is about 1 at the optimum, and a negative one smaller than this may be rounding


@torch.inference_mode(False)
def _tangent(sensing: Sensing, grams: tuple[Tensor, ...]) -> Tensor:
    """S (B, M, ·, ·), for the last of the ``grams``. Autograd takes no tensors of inference mode, hence the copies."""
    sensing = sensing.merge(torch.clone) if sensing.unit.is_inference() else sensing
    grams = tuple(each.clone().requires_grad_() for each in grams)
    with torch.enable_grad():
        (slope,) = torch.autograd.grad(-sensing.crb(*grams).value.log().sum(), grams[-1])
    return (slope + slope.mH) / 2


def _largest_eigenvalue(matrices: Tensor) -> Tensor:
    return torch.linalg.eigvalsh(matrices.nan_to_num(0, 0, 0))[..., -1]


def _downlink_dual(inputs: Inputs, slope: Tensor, multipliers: Tensor) -> Tensor:
    """μ − Σ_k λ_k (D,), for the least power multiplier μ that bounds the Lagrangian in the probe and each precoder:

    μI ⪰ Sᴴ·slope·S − Σ_i λ_i·g_iᴴg_i + λ_k(1 + 1/γ_k)·g_kᴴg_k   for each user's row g_k, and without that last term.
    """
    effective = torch.cat([inputs.user_rows, inputs.sensing_rows], 1)
    users, sensing = torch.linalg.qr(effective.mH, mode="r").R.mH.tensor_split([multipliers.shape[-1]], 1)
    gain, outer = sensing.mH @ slope @ sensing, users[..., None].conj() * users[..., None, :]
    multipliers = multipliers.clamp(min=0)
    common = (gain - (multipliers[..., None, None] * outer).sum(1))[:, None]
    own = (multipliers * (1 + 1 / inputs.min_sinr))[..., None, None] * outer
    power_multiplier = _largest_eigenvalue(torch.cat([common, common + own], 1)).amax(-1).clamp(min=0)
    return power_multiplier - multipliers.sum(-1)


def certificate(merit: GeneralMerit, iterate: DesignIterate) -> Tensor:
    """The bound (B,). It is NaN where d < 0 proves that there is no design, and 0 where f₀ is infinite.

    On the uplink it leaves out the users, who cost the target nothing but through its echo.
    """
    system, score = merit.system, merit.forward(iterate).score
    slope, dual = _tangent(system.sensing, score.grams), torch.zeros_like(system.unit)
    if system.min_share:
        multipliers = merit.multipliers_of(SHARE, iterate, score) / system.sensing.shares(score.grams[-1])
        slope = slope + (multipliers[:, None, :, None, None] * system.sensing.illumination).sum(2)
        dual = -system.min_share * multipliers.sum(-1)
    if system.link.combines:
        dual = dual + _largest_eigenvalue(slope).sum(1)
    else:
        dual = dual + _downlink_dual(score.inputs, slope.flatten(0, 1), iterate.multipliers.flatten(0, 1)).view(
            len(dual), -1
        ).sum(1)
    bound = torch.where(dual > 0, score.objective / dual, torch.where(dual < -PROOF, math.nan, 0.0))
    return bound.where(score.objective.isfinite(), 0.0)
