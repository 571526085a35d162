"""What pdd-ao's labels buy: one small model for each loss, on the same rows. python benchmarks/labels.py LINK"""

import sys
import tempfile
from pathlib import Path

import common  # noqa: F401  (one core)
import numpy as np

import ispac

keys = {"link": sys.argv[1], "min_sinr_db": 20}
best = ispac.design(keys, count=512, seed=2, start="fixed-point")
best = best[best.feasible]
with tempfile.TemporaryDirectory() as folder:
    data = ispac.generate(keys | {"split": [0.9, 0.1, 0]}, count=160, seed=4, out=Path(folder, "labels"))
    runs = {"none": {"epochs": 1, "learning_rate": 1e-12}} | {
        loss: {"loss": loss} for loss in ("crb", "multipliers", "label", "both")
    }
    for name, options in runs.items():
        model = ispac.train(data, **{"epochs": 30, "batch_size": 32} | options, out=Path(folder, name))
        found = ispac.design(best.draws, method="learned", model=model)
        ratios, error = (found.cost / best.cost).numpy(), (found.multipliers - best.multipliers).abs().sum(1)
        off = (error / best.multipliers.sum(1)).nanmedian()
        print(
            "{}: {:.3f} / {:.3f}".format(name, *np.quantile(ratios, (0.5, 0.9), method="higher"))
            + f" / {np.isfinite(ratios).mean():.1%}; multipliers off by {off:.0%}",
            flush=True,
        )
