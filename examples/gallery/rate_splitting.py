"""The probe carries a common stream, which every user decodes and removes: python rate_splitting.py [DRAWS]

    maximise  min_k log₂(1 + C_k/(P_k + I_k + σ²)) + Σ_k log₂(1 + P_k/(I_k + σ²))   subject to   root CRB ≤ cap

User k hears the power C_k of the common stream, P_k of its own, and I_k of the others'. The common stream may have
several beams, whose powers add up under a space-time code. The users stand close together, where this pays most.
"""

import sys

import torch

import ispac


def split_rate(score):
    draws, users = score.draws, score.draws.scenario.users
    heard = (draws.channels @ score.beams).abs().square() / draws.scenario.noise_power
    own, private, common = heard.diagonal(dim1=1, dim2=2), heard[..., :users].sum(-1), heard[..., users:].sum(-1)
    common_rate = torch.log2(1 + common / (private + 1)).amin(-1)
    return common_rate + torch.log2(1 + own / (private - own + 1)).sum(-1)


def private_only(draws):
    """The design for the ordinary sum rate."""
    return ispac.design(draws, problem=ispac.Problem(maximize="sum_rate"))


if __name__ == "__main__":
    ispac.sweep(
        {"min_sinr_db": -torch.inf, "user_angle_deg": [40, 50], "scatterers": 0},
        problem=ispac.Problem(maximize=split_rate),
        vary={"max_rcrb_m": [0.046, 0.05, 0.06, 0.1], "method": ["direct", private_only]},
        count=int(sys.argv[1]) if sys.argv[1:] else 16,
        out="runs/rate-splitting",
    )
    print(ispac.redraw("runs/rate-splitting", panels=["split_rate"]))
