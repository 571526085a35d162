"""The other goals, against the classical algorithms and in time: python benchmarks/goals.py quality|time"""

import sys
from pathlib import Path

import numpy as np
from common import LINKS, seconds

import ispac

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from classical import least_power, over_noise, wmmse

SEED = 77


def quality():
    for keys in ({}, {"users": 12}, {"users": 8, "bs_power_dbm": 0}):
        keys = keys | {"rf_chains": 64}
        result = ispac.design(keys | {"goal": "power", "bs_power_dbm": 50}, count=32, seed=SEED)
        power = result.score.power.numpy() / [least_power(each, 10) for each in over_noise(result)]
        result = ispac.design(keys | {"goal": "sum-rate", "min_sinr_db": -60}, count=32, seed=SEED)
        root = result.draws.scenario.bs_power**0.5
        rate = result.score.sum_rate.numpy() / [wmmse(root * each) for each in over_noise(result)]
        print(
            f"{keys}: power over the fixed point's {np.median(power):.5f}, at worst {power.max():.5f}; "
            f"sum rate over WMMSE's {np.median(rate):.5f}, at worst {rate.min():.5f}",
            flush=True,
        )


def times():
    for link, count in ((link, count) for link in LINKS for count in (1, 64)):
        runs = [{"count": count, "seed": SEED + run} for run in range(3 if count == 1 else 1)]
        lowest = ispac.design({"link": link}, **runs[0])
        plain = sum(seconds(lambda keys={"link": link}, run=run: ispac.design(keys, **run), 3) for run in runs)
        for goal in ("sum-rate", "min-rate", "power"):
            cells = []
            for factor in (None, 10, 2, 1.2)[(link, goal) == ("uplink", "power") :]:
                cap = factor and factor * float(lowest.score.objective.nanmedian().sqrt())
                results = [ispac.design({"link": link, "goal": goal, "max_rcrb_m": cap}, **run) for run in runs]
                roots = np.concatenate([each.score.objective[each.feasible].sqrt() for each in results]) / (
                    cap or np.nan
                )
                missed = sum(each.status.count("not-found") for each in results)
                spent = sum(float(each.seconds.sum()) for each in results)
                cells.append(f"cap {factor}: {spent / plain:.1f} times, {roots.min():.4f} of it, {missed} not found")
            print(f"{link}, {count} at a time, {goal}: {'; '.join(cells)}", flush=True)


{"quality": quality, "time": times}[sys.argv[1]]()
