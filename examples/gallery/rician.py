"""The paper's problem on Rician channels, over their factor κ: python rician.py

    h = √(κ/(1 + κ))·h_los + √(1/(1 + κ))·w

h_los is the line of sight, and w is white and Gaussian, with the same mean power.
"""

import torch

import ispac


def rician(draws, *, factor_db=10.0, seed):
    factor, line_of_sight = 10 ** (factor_db / 10), draws.channels
    stream = torch.Generator().manual_seed(seed)
    scattered = line_of_sight.abs() * torch.randn(line_of_sight.shape, dtype=line_of_sight.dtype, generator=stream)
    return (factor**0.5 * line_of_sight + scattered) / (1 + factor) ** 0.5


if __name__ == "__main__":
    ispac.sweep(
        {"scatterers": 0, "min_sinr_db": 20, "min_target_share": 0.1},
        channels=rician,
        vary={"factor_db": [-10, 0, 10, 20], "method": ["direct", "zero-forcing"]},
        count=24,
        out="runs/rician",
    )
    print(ispac.redraw("runs/rician", panels=["range", "feasible"]))
