"""pdd-ao with the paper's SDR and SCA steps, against its default ones: python benchmarks/papers_steps.py [LINK]"""

import sys

from common import LINKS

import ispac

SEED, DRAWS, FROM_RANDOM = 2718, 8, 4
for link, sinr in ((link, sinr) for link in sys.argv[1:] or LINKS for sinr in (10, 20)):
    steps = {"analog_step": "sdr"} | ({"digital_step": "sca"} if link == "uplink" else {})
    best = ispac.design({"link": link, "min_sinr_db": sinr}, count=2 * DRAWS, seed=SEED)
    best = best[best.feasible][:DRAWS]
    ispac.design(best.draws[:1], method="pdd-ao", refine=False)  # so that no run is charged cvxpy's import
    default, paper = (ispac.design(best.draws, method="pdd-ao", start="fixed-point", **each) for each in ({}, steps))
    ratio, time = paper.cost / best.cost, paper.seconds.mean()
    print(
        f"{link}, {sinr} dB: {ratio.quantile(0.5):.4f} times direct's, at worst {ratio.max():.4f}; {time:.1f} s, "
        f"{time / default.seconds.mean():.1f} times the default steps",
        flush=True,
    )
    # Without further starts, all progress is the steps' own.
    paper = ispac.design(best.draws[:FROM_RANDOM], method="pdd-ao", start="random", restarts=0, **steps)
    first, last = (objective / best.cost[:FROM_RANDOM] for objective in (paper.history[:, 0, 2], paper.cost))
    print(f"    from random phases: {first.quantile(0.5):.3g} to {last.quantile(0.5):.4f}, at worst {last.max():.4f}")
