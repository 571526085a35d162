"""This checkout against a git revision, in turns on one core: python benchmarks/against.py REVISION GROUP [SEED]

The groups are the keys of CASES, or one case's name. The group `mixes` has MIXES random systems.
"""

import os
import sys

import numpy as np
from common import LINKS, THREE
from revisions import run, workers
from robustness import DRAWS, mix

UPLINK = {"link": "uplink"}
CASES = {
    "paper": {f"{link}-{db}db": {"link": link, "min_sinr_db": db, "count": 256} for link in LINKS for db in (10, 20)},
    "systems": {
        "downlink-region": {"target_spread_deg": 3, "target_spread_m": 4},
        "uplink-region": UPLINK | {"target_spread_deg": 1.5},
        **{f"{link}-targets": {"link": link} | THREE for link in LINKS},
        "uplink-4-chains": UPLINK | {"rf_chains": 4},
        **{f"{link}-3-bits": {"link": link, "phase_bits": 3} for link in LINKS},
    },
    "more-systems": {
        f"{link}-{name}": {"link": link} | keys
        for link in LINKS
        for name, keys in {
            "band": {"subcarriers": 16, "bandwidth_mhz": 400},
            "moving": {"target_velocity_mps": [5, 8]},
            "panel": {"main_rows": 8, "assist_rows": 4, "target_elevation_deg": 10, "user_elevation_deg": [-20, 20]},
            "full-region": {"connection": "full", "rf_chains": 8, "target_spread_deg": 1},
        }.items()
    },
    "goals": {
        f"{link}-{goal}": {"link": link, "goal": goal, "max_rcrb_m": 0.1}
        for link in LINKS
        for goal in ("sum-rate", "min-rate", "power")
    },
    "pdd-ao": {
        f"pdd-ao-{link}-{db}db": {"link": link, "min_sinr_db": db, "method": "pdd-ao", "count": 8}
        for link in LINKS
        for db in (10, 20)
    },
}
TURNS = int(os.environ.get("TURNS", 4))
MIXES = int(os.environ.get("MIXES", 60))


def mixes(before, now, first):
    """Each objective is divided by the better of the two."""
    runs = []
    for seed in range(first, first + MIXES):
        keys = {key: np.asarray(value).tolist() for key, value in mix(np.random.default_rng(seed)).items()}
        runs.append([run(each, keys | {"count": DRAWS, "seed": seed}) for each in (before, now)])
        print(f"seed {seed}: {runs[-1][1][0]:.1f} s against {runs[-1][0][0]:.1f} s", flush=True)
    theirs, ours = np.array(runs).swapaxes(0, 1)
    best = np.minimum(theirs[:, 1:], ours[:, 1:])
    for name, each in ((revision, theirs), ("this checkout", ours)):
        ratio = each[:, 1:][np.isfinite(best)] / best[np.isfinite(best)]
        print(
            f"{name}: {each[:, 0].sum():.0f} s; of {len(ratio)} draws {(ratio > 1.05).sum()} are above 1.05, "
            f"{np.isinf(ratio).sum()} have no design, and the worst other is at {ratio[np.isfinite(ratio)].max():.3f}"
        )
    slower = ours[:, 0] / theirs[:, 0]
    print(f"time over theirs: {np.exp(np.log(slower).mean()):.2f} in the geometric mean, {slower.max():.1f} at worst")


revision, wanted, seed = sys.argv[1], sys.argv[2].split(","), int(sys.argv[3]) if sys.argv[3:] else 7100
chosen = {name: keys for group, each in CASES.items() for name, keys in each.items() if {group, name} & {*wanted}}
with workers(revision) as (before, now):
    speed_ups = []
    for name, keys in chosen.items():
        turns = [keys | {"count": 1, "seed": 0}, *(keys | {"seed": seed + turn} for turn in range(TURNS))]
        theirs, ours = np.array([[run(each, turn) for each in (before, now)] for turn in turns][1:]).swapaxes(0, 1)
        solved = np.isfinite(theirs[:, 1:])
        ratios = np.quantile(ours[:, 1:][solved] / theirs[:, 1:][solved], (0.5, 0.95, 1), method="higher")
        lost = (solved & ~np.isfinite(ours[:, 1:])).sum()
        speed_ups.append(theirs[:, 0].sum() / ours[:, 0].sum())
        print(
            f"{name}: {ours[:, 0].mean():.2f} s a batch, {speed_ups[-1]:.2f} times as fast; objective "
            "{:.4f} (median), {:.4f} (95%), {:.3f} (worst); ".format(*ratios)
            + f"{np.isfinite(ours[:, 1:]).sum()} solved against {solved.sum()}, {lost} lost",
            flush=True,
        )
    if speed_ups:
        print(f"{np.exp(np.log(speed_ups).mean()):.2f} times in the geometric mean")
    if "mixes" in wanted:
        for each in (before, now):  # so that no mix pays for the imports
            run(each, {"count": 1, "seed": 0, "target_spread_deg": 1})
        mixes(before, now, seed)
