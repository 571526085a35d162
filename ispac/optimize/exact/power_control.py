"""The least downlink power that meets the users' SINR targets. Channels are in units of the noise."""

import torch
from torch import Tensor

from ispac.batch import abs2, diagonal, mmse_errors


def virtual_uplink_powers(channels: Tensor, min_sinr: Tensor, most: Tensor | float, rounds: int) -> Tensor:
    """The powers q (..., K) of a virtual uplink with these ``channels`` (..., K, N), each at ``most`` so large.

    By uplink-downlink duality they are the multipliers of the downlink's SINR constraints, and their sum is its least
    power (Wiesel, Eldar and Shamai, 2006). Each round multiplies q_k by γ_k/SINR_k behind MMSE combiners. From the
    powers without interference that rises monotonically, so the sum is a lower bound after any number of rounds.
    """
    powers = (min_sinr / abs2(channels).sum(-1)).clamp(max=most)
    for _ in range(rounds):
        errors = diagonal(mmse_errors(powers.sqrt()[..., None] * channels))  # 1/(1 + SINR)
        powers = (powers * min_sinr * errors / (1 - errors).clamp(min=1e-12)).clamp(max=most)
    return powers


def beam_powers(gains: Tensor, min_sinr: Tensor) -> Tensor:
    """The powers p (..., K) of given beams that just meet the SINRs, where user k gets ``gains[..., k, i]`` of beam i.

    They solve the linear system  p_k·g_kk/γ_k − Σ_{i≠k} p_i·g_ki = 1.  Where some are negative, no powers will do.
    """
    system = torch.diag_embed(diagonal(gains) * (1 + 1 / min_sinr)) - gains
    return torch.linalg.solve_ex(system, torch.ones_like(diagonal(gains))).result
