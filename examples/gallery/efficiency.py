"""The most bits for each joule: python efficiency.py

    maximise  Σ_k log₂(1 + SINR_k) / (P/η + P_c)   subject to   root CRB ≤ cap

P is the power that is sent, η the amplifiers' efficiency, and P_c the power of all other circuits.
"""

import ispac

AMPLIFIERS = 0.3


def efficiency(score, *, circuits_w=1.0):
    return score.sum_rate / (score.power / AMPLIFIERS + circuits_w)


if __name__ == "__main__":
    ispac.sweep(
        {"min_sinr_db": 0, "min_target_share": 0.02},
        problem=ispac.Problem(maximize=efficiency),
        measures=["power"],
        vary={"max_rcrb_m": [0.05, 0.1, 0.2, 0.4], "circuits_w": [0.5, 2]},
        count=24,
        out="runs/efficiency",
    )
    print(ispac.redraw("runs/efficiency", panels=["efficiency", "power"]))
