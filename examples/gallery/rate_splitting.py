"""The probe carries a common stream, which every user decodes and removes: python rate_splitting.py

    maximise  R_c/K + min_k log₂(1 + P_k/(I_k + σ²)),   R_c = min_k log₂(1 + C_k/(P_k + I_k + σ²)),   root CRB ≤ cap

That is the worst user's rate, when all get an equal part of the common rate R_c. User k hears the power C_k of the
common stream, P_k of its own, and I_k of the others'. The users stand close together, where this pays most.
"""

import torch

import ispac


def worst_rate(score):
    draws, users = score.draws, score.draws.scenario.users
    heard = (draws.channels @ score.beams).abs().square() / draws.scenario.noise_power
    own, private, common = heard.diagonal(dim1=1, dim2=2), heard[..., :users].sum(-1), heard[..., users:].sum(-1)
    common_rate = torch.log2(1 + common / (private + 1)).amin(-1)
    return common_rate / users + torch.log2(1 + own / (private - own + 1)).amin(-1)


def private_only(draws):
    """The design that knows of no common stream."""
    return ispac.design(draws, problem=ispac.Problem(maximize="min_rate"))


if __name__ == "__main__":
    ispac.sweep(
        {"min_sinr_db": -torch.inf, "user_angle_deg": [-2, 2], "scatterers": 0},
        problem=ispac.Problem(maximize=worst_rate),
        vary={"max_rcrb_m": [0.05, 0.07, 0.1, 0.2], "method": ["direct", private_only]},
        count=24,
        out="runs/rate-splitting",
    )
    print(ispac.redraw("runs/rate-splitting", panels=["worst_rate"]))
