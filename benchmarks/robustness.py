"""A default design against the best of all runs: python benchmarks/robustness.py paper|mixes|pdd-ao [SEED [COUNT]]

The other runs begin from random phases with another seed, and each of their draws gets further starts.
"""

import sys

import numpy as np
from common import LINKS

import ispac

DRAWS = 4


def papers_kind(pick):
    antennas, users = int(pick.choice([16, 32, 64, 128])), int(pick.choice([1, 2, 3, 4, 6]))
    carrier = float(pick.choice([3.5, 28, 28, 60]))
    return {
        "link": str(pick.choice(LINKS)),
        "carrier_ghz": carrier,
        "main_antennas": antennas,
        "rf_chains": int(pick.choice([count for count in (2, 4, 8, 16, 32) if users <= count <= antennas // 2])),
        "users": users,
        "aperture_m": float(pick.choice([0.5, (antennas - 1) * 0.15 / carrier])),
        "assist_antennas": int(pick.choice([4, 8, 16])),
        "min_sinr_db": round(pick.uniform(-5, 20), 1),
        "bs_power_dbm": float(pick.choice([20, 30, 40])),
        "noise_dbm": float(pick.choice([-80, -90])),
        "target_angle_deg": round(pick.uniform(-65, 65), 1),
        "target_range_m": round(float(np.exp(pick.uniform(np.log(3), np.log(40)))), 1),
        "objective": str(pick.choice(["trace", "position"])),
        "target_wavefront": str(pick.choice(["fresnel", "spherical"])),
        "min_target_share": float(pick.choice([0, 0, 0.03])),
    }


def labelled_kind(pick):
    """Half of these have as many RF chains as users, which leaves none to spare."""
    keys = papers_kind(pick)
    if pick.random() < 0.5:
        keys["users"] = keys["rf_chains"] = int(pick.choice([2, 2, 4, 4, 8]))
    return keys


def mix(pick):
    keys = papers_kind(pick)
    count, uplink = int(pick.choice([2, 3])), keys["link"] == "uplink"
    targets = {
        "target_angle_deg": pick.uniform(-65, 65, count).round(1),
        "target_range_m": pick.uniform(4, 20, count).round(1),
        "target_phase_deg": pick.uniform(0, 360, count).round(),
    }
    region = {"target_spread_deg": float(pick.choice([1, 2, 4])), "target_spread_m": 0.15 * keys["target_range_m"]}
    panel = {"main_rows": int(pick.choice([2, 4])), "assist_rows": 2, "target_elevation_deg": pick.uniform(-25, 25)}
    features = [
        (0.5, region if pick.random() < 0.5 else targets),
        (0.25, {"connection": "full"}),
        (0.25, {"phase_bits": int(pick.choice([2, 3, 4]))}),
        (0.3, {"cancel_echo": True} if uplink else {"echo_receiver": "main"}),
        (0.25, panel | {"user_elevation_deg": [-20, 20], "aperture_m": keys["aperture_m"] / 2}),
        (0.25, {"subcarriers": int(pick.choice([2, 4])), "bandwidth_mhz": keys["carrier_ghz"] * pick.uniform(2, 25)}),
        (0.12, {"goal": str(pick.choice(["sum-rate", "min-rate", "power"]))}),
    ]
    for chance, more in features:
        keys |= more if pick.random() < chance else {}
    if pick.random() < 0.12:
        keys["target_velocity_mps"] = pick.uniform(-10, 10, 2 + ("main_rows" in keys))
    if "goal" in keys:
        lowest = ispac.design(keys | {"goal": "crb", "users": 0, "phase_bits": None}, tolerance=0.05).cost
        keys["max_rcrb_m"] = pick.uniform(1.5, 4) * float(lowest.sqrt().clamp(max=1e6))
    return keys


def ratios(keys, seed, count, **options):
    """Of the draws that any run solves, and whether each was marked as unsure."""
    own = ispac.design(keys, count=count, seed=seed, **options)
    other = ispac.design(own.draws, start="random", seed=seed + 10**6, restarts=8)
    best = np.minimum(own.cost.numpy(), other.cost.numpy())
    return np.array([own.cost.numpy()[np.isfinite(best)] / best[np.isfinite(best)], own.unsure[np.isfinite(best)]])


def report(name, ratio, unsure):
    print(
        f"{name}: {len(ratio)} draws, median {np.median(ratio):.4f}, worst {ratio.max():.3f}; {(ratio > 1.05).sum()} "
        f"above 1.05, of which {unsure[ratio > 1.05].sum():.0f} are among the {unsure.sum():.0f} with a warning; "
        f"{((ratio > 1.1) & (unsure == 0)).sum()} above 1.1 without one",
        flush=True,
    )


if __name__ == "__main__":
    kind, (first, count) = sys.argv[1], [*map(int, sys.argv[2:]), *(5000, 100)[len(sys.argv) - 2 :]]
    if kind == "paper":
        for link, db in ((link, db) for link in LINKS for db in (10, 20)):
            report(f"{link}, {db} dB", *ratios({"link": link, "min_sinr_db": db}, first, 256))
        sys.exit()
    found = []
    for seed in range(first, first + count):
        pick = np.random.default_rng(seed)
        found.append(
            ratios(mix(pick), seed, DRAWS)
            if kind == "mixes"
            else ratios(labelled_kind(pick), seed, 2, method=kind, start="fixed-point")
        )
        if (found[-1][0] > 1.05).any():
            print(f"seed {seed}: {found[-1][0].round(3)}, unsure {found[-1][1]}", flush=True)
    report(kind, *np.concatenate(found, 1))
