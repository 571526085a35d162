"""Both optimisers on 100 random scenarios, against the best of all runs: python benchmarks/robustness.py [DRAWS]

`direct` gets 8 draws of each scenario from three starts, and `pdd-ao` the first DRAWS of them, by default 2.
"""

import sys

import common  # noqa: F401  (one core)
import numpy as np

import ispac

SCENARIOS, DRAWS = 100, 8


def scenario(seed):
    pick = np.random.default_rng(seed)
    antennas, users = int(pick.choice([16, 32, 64, 128, 256])), int(pick.choice([1, 2, 3, 4, 6]))
    chains = int(pick.choice([count for count in (2, 4, 8, 16, 32) if users <= count <= antennas // 2]))
    carrier = float(pick.choice([3.5, 28, 28, 60]))
    return ispac.Scenario(
        link=("downlink", "uplink")[seed % 2],
        carrier_ghz=carrier,
        main_antennas=antennas,
        rf_chains=chains,
        users=users,
        aperture_m=float(pick.choice([0.5, (antennas - 1) * 0.15 / carrier])),
        assist_antennas=int(pick.choice([2, 8, 16])),
        min_sinr_db=round(pick.uniform(0, 20), 1),
        bs_power_dbm=float(pick.choice([20, 30, 40])),
        noise_dbm=float(pick.choice([-80, -90])),
        target_angle_deg=round(pick.uniform(-70, 70), 1),
        target_range_m=round(float(np.exp(pick.uniform(np.log(2), np.log(60)))), 1),
        objective=str(pick.choice(["trace", "position"])),
        target_wavefront=str(pick.choice(["fresnel", "spherical"])),
        min_target_share=float(pick.choice([0, 0, 0.1])),
    )


slow_draws, ratios = int(sys.argv[1]) if sys.argv[1:] else 2, {"direct": [], "pdd-ao": []}
for seed in range(SCENARIOS):
    settings = scenario(seed)
    own = ispac.design(settings, count=DRAWS, seed=seed)
    others = (ispac.design(settings, own.draws.channels, start=start, seed=seed + 1) for start in ("random", "focus"))
    costs = [result.cost.numpy() for result in (own, *others)]
    slow = ispac.design(settings, count=slow_draws, seed=seed, method="pdd-ao").cost.numpy()
    best = np.min(costs, 0)
    best[:slow_draws] = np.minimum(best[:slow_draws], slow)
    for name, found in (("direct", costs[0]), ("pdd-ao", slow)):
        ratios[name] += [cost / least for cost, least in zip(found, best, strict=False) if np.isfinite(least)]
for name, each in ratios.items():
    print(
        f"{name}: {np.mean(np.less_equal(each, 1.05)):.1%} of {len(each)} draws within 5%, median {np.median(each):.4f}"
    )
