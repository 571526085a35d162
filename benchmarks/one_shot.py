"""A start and one digital solve, over the best design that `direct` finds: python benchmarks/one_shot.py LINK"""

import sys
from dataclasses import replace

import common  # noqa: F401  (one core)
import torch

import ispac
from ispac.learn.model import load_model
from ispac.learn.network import WarmStartNetwork
from ispac.studies.designing.solve import Solver

HARD, NARROW = {"min_sinr_db": 20}, {"target_spread_deg": 2, "target_spread_m": 5}
WIDE, CANCELLED = NARROW | {"target_spread_deg": 6}, {"cancel_echo": True}
BOTH = [{}, HARD, {"min_target_share": 0.1}, {"min_target_share": 0.1} | HARD, {"objective": "position"}, NARROW, WIDE]
BOTH += [{"bs_power_dbm": 20}, {"main_antennas": 256, "spacing_wavelengths": 0.5}, {"rf_chains": 4}]
CASES = {
    "downlink": [*BOTH, WIDE | HARD, {"rf_chains": 4} | HARD, {"rf_chains": 8, "users": 8}, {"echo_receiver": "main"}],
    "uplink": [*BOTH, WIDE | CANCELLED, {"rf_chains": 4} | CANCELLED],
}

link = sys.argv[1]
learned = load_model(None, link)
untrained = replace(learned, network=WarmStartNetwork(learned.network.shape))
print("median / 90th percentile of: learned, untrained, fixed-point")
for keys in CASES[link]:
    slow = link == "uplink" and keys in (NARROW, WIDE, {"rf_chains": 4})
    first = ispac.design(keys | {"link": link}, count=32 if slow else 128, seed=11, start="fixed-point")
    best = first.cost if slow else first.cost.minimum(ispac.design(first.draws, start="learned").cost)
    draws, best, cells = first.draws[best.isfinite()], best[best.isfinite()], []
    for start, model in (("learned", learned), ("learned", untrained), ("fixed-point", None)):
        ratios = replace(Solver.of(start=start, refine=False), model=model)(draws).cost / best
        cells.append(
            "{:.3f} / {:.3f}".format(*ratios.quantile(torch.tensor([0.5, 0.9]).double(), interpolation="higher"))
        )
    print(f"{keys}, {len(draws)} draws: {', '.join(cells)}", flush=True)
