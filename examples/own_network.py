"""A network of your own, trained with TensorBoard logs and compared with ispac's: python own_network.py"""

import torch

import ispac


class PerAntenna(torch.nn.Module):
    """Focuses on the target, and lets a small network correct the phase of each antenna."""

    def __init__(self):
        super().__init__()
        self.layers = torch.nn.Sequential(torch.nn.Linear(3, 32), torch.nn.Tanh(), torch.nn.Linear(32, 1))

    def forward(self, draws):
        target = ispac.response(draws.scenario, draws.angle, draws.distance)  # (draws, antennas)
        users = (draws.channels.sgn() * target.conj()[:, None]).mean(1)
        place = torch.linspace(-1, 1, target.shape[1], device=target.device).expand_as(target)
        features = torch.stack([users.real, users.imag, 4 * place**2], -1).float()
        return self.layers(features)[..., 0] - target.angle()


if __name__ == "__main__":
    torch.manual_seed(0)
    scenario = ispac.Scenario(main_antennas=32, rf_chains=4, users=2, spacing_wavelengths=0.5, target_range_m=2)
    dataset = ispac.generate(scenario, count=80, method="direct", out="runs/own-network/data")
    network = PerAntenna()
    ispac.train(dataset, network=network, epochs=4, batch_size=16, learning_rate=0.02, out="runs/own-network/model")
    report = ispac.evaluate(dataset, starts=["focus", "learned", network], repeats=1, out="runs/own-network/report")
    for name, row in report["sets"]["test"]["starts"].items():
        print(f"{name:10} {row['before_over_optimiser_median']:.3f} times the optimiser's CRB")
    print("See the training with: tensorboard --logdir runs/own-network/model")
