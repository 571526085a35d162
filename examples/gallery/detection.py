"""The most rate at which a faint target is still detected: python detection.py

    maximise  Σ_k log₂(1 + SINR_k)   subject to   P_d = Q₁(√(2·SNR), √(−2·ln P_fa)) ≥ least

SNR is that of a steady target's echo behind the matched filter, and P_fa the probability of a false alarm. Marcum's Q₁
is a Poisson mixture of incomplete gamma functions, which torch can differentiate.
"""

import torch

import ispac

TERMS = torch.arange(200, dtype=torch.float64)
FALSE_ALARM = torch.tensor(1e-8, dtype=torch.float64)
ABOVE_THRESHOLD = torch.special.gammaincc(TERMS + 1, -FALSE_ALARM.log())


def detection_probability(score):
    snr = score.echo_snr[:, None]
    poisson = (TERMS * snr.log() - snr - torch.lgamma(TERMS + 1)).exp()
    return 1 - (poisson * (1 - ABOVE_THRESHOLD)).sum(-1)


def problem(*, least_probability=0.9):
    return ispac.Problem(maximize="sum_rate", subject_to=[ispac.at_least(detection_probability, least_probability)])


if __name__ == "__main__":
    ispac.sweep(
        {"min_sinr_db": 0, "sensing_snr_db": -34},
        problem=problem,
        vary={"least_probability": [0.1, 0.5, 0.9, 0.999]},
        count=24,
        out="runs/detection",
    )
    print(ispac.redraw("runs/detection", panels=["rate"]))
