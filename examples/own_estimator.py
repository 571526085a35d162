"""An estimator of your own, against ispac's and the Cramér-Rao bound: python own_estimator.py"""

import torch

import ispac


def grid_search(echoes):
    """For the uplink: the point of a grid whose expected echo is most like the received one."""
    angles = torch.linspace(*echoes.sector, 200, dtype=torch.float64)
    ranges = torch.linspace(*echoes.ranges, 100, dtype=torch.float64)
    angle, distance = (values.flatten() for values in torch.meshgrid(angles, ranges, indexing="ij"))
    behind_chains = ispac.response(echoes.scenario, angle, distance) @ echoes.analog[0].conj()  # (grid, chains)
    expected = torch.nn.functional.normalize(behind_chains, dim=-1)
    strongest = torch.linalg.svd(echoes.echo, full_matrices=False).U[..., 0]  # (trials, chains)
    best = (strongest @ expected.mH).abs().argmax(-1)
    return angle[best], distance[best]


if __name__ == "__main__":
    scenario = ispac.Scenario(link="uplink", main_antennas=128)
    design = ispac.design(scenario)
    search = {"sector_deg": (44.9, 45.1), "range_m": (19.5, 20.5)}
    for estimator in (grid_search, "music-2d", "joint"):
        summary = ispac.locate(design=design, estimator=estimator, trials=100, **search).summary
        print(f"{summary['estimator']:12} range error {summary['ratio_range_m']:.2f} times the root CRB")
