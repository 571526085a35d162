"""A design method of your own, in one figure with ispac's: python own_method.py"""

import torch

import ispac


def gradient_descent(draws):
    """Analog phases by gradient descent on the CRB, with ispac's best digital part behind them."""
    toward_target = ispac.response(draws.scenario, draws.angle, draws.distance)
    phases = (-toward_target.angle() + 0.3 * torch.sin(torch.arange(toward_target.shape[-1]))).requires_grad_()
    optimiser = torch.optim.Adam([phases], lr=0.3)
    for _ in range(15):
        optimiser.zero_grad()
        ispac.loss(draws, phases).sum().backward()
        optimiser.step()
    return ispac.design(draws, start=phases.detach(), refine=False).design


if __name__ == "__main__":
    scenario = ispac.Scenario(
        main_antennas=32, rf_chains=8, spacing_wavelengths=0.5, target_range_m=2, min_target_share=0.1
    )
    vary = {"min_sinr_db": [0, 10], "method": [gradient_descent, "zero-forcing", "direct"]}
    for row in ispac.sweep(scenario, vary=vary, count=6, out="runs/own-method"):
        print(f"{row['method']:17} {row['min_sinr_db']:4.0f} dB: root CRB {1000 * row['rcrb_range_m']:.3f} mm")
    print("The figure is runs/own-method/sweep.png")
