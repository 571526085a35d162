"""The target listens in. Keep the users' data from it, and still locate it: python secrecy.py

    maximise  Σ_k max(0, log₂(1 + SINR_k) − log₂(1 + SINR′_k))   subject to   root CRB ≤ cap

SINR′_k is that of user k's stream at the target, which hears all other beams as interference.
"""

import torch

import ispac


def secrecy_rate(score):
    draws, users = score.draws, score.draws.scenario.users
    channel = 10**-3.07 / draws.distance[:, None] * ispac.response(draws, draws.angle, draws.distance)
    heard = (channel[:, None] @ score.beams)[:, 0].abs().square()  # the power of each beam at the target
    streams = heard[:, :users]
    interference = heard.sum(-1, keepdim=True) - streams + draws.scenario.noise_power
    return (score.rates - torch.log2(1 + streams / interference)).clamp(min=0).sum(-1)


def sum_rate_only(draws):
    """The design that does not know of the listener."""
    return ispac.design(draws, problem=ispac.Problem(maximize="sum_rate"))


if __name__ == "__main__":
    ispac.sweep(
        {"min_sinr_db": 0, "min_target_share": 0.3},
        problem=ispac.Problem(maximize=secrecy_rate),
        vary={"max_rcrb_m": [0.055, 0.07, 0.1, 0.2], "method": ["direct", sum_rate_only]},
        count=24,
        out="runs/secrecy",
    )
    print(ispac.redraw("runs/secrecy", panels=["secrecy_rate", "rate"]))
