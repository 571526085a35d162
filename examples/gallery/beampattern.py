"""Send the power over a sector, and still serve the users: python beampattern.py

    minimise  mean_θ (a(θ)ᵀ·Q·a(θ)* − d(θ))²   subject to   SINR_k ≥ γ

Q is the covariance of all that is sent. The wanted pattern d has the whole budget, evenly within ±20°.
"""

import torch

import ispac

ANGLES = torch.linspace(-90, 90, 181, dtype=torch.float64).deg2rad()
EDGE = torch.tensor(20.0).deg2rad()
FAR = 100.0  # metres
WANTED = (ANGLES.abs() <= EDGE) / EDGE.sin()  # in watts, for a budget of 1 W at half a wavelength


def mismatch(score):
    return (score.beampattern(ANGLES, FAR) - WANTED).square().mean(-1)


if __name__ == "__main__":
    ispac.sweep(
        {"main_antennas": 32, "spacing_wavelengths": 0.5, "users": 3},
        problem=ispac.Problem(minimize=mismatch),
        vary={"min_sinr_db": [5, 10, 15, 20], "rf_chains": [8, 16]},
        count=24,
        out="runs/beampattern",
    )
    print(ispac.redraw("runs/beampattern", panels=["mismatch"]))
