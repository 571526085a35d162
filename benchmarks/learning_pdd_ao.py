"""How much sooner pdd-ao is within 5% of its own result from the learned start: ... DATASET ROWS

`ispac evaluate --method pdd-ao` needs three full runs a draw, and this needs one. The run from the fixed-point
start sets the result. The learned run is cut short, and counts as a failure if it is not there by then.
"""

import math
import sys
from unittest import mock

import common  # noqa: F401  (one core)
import numpy as np
import torch

import ispac
from ispac.files.dataset import load_rows, plan_batches
from ispac.learn.model import load_model
from ispac.optimize.pdd import solve
from ispac.optimize.starts import fixed_point_phases
from ispac.studies import statistics
from ispac.studies.learning.race import race

LEARNED_ITERATIONS = 6

dataset, wanted, times = ispac.Dataset(sys.argv[1]), int(sys.argv[2]), []
plan = plan_batches(dataset, "test", 256, solved_only=True)
for members in plan:
    rows = load_rows(dataset, members)[: math.ceil(wanted / len(plan))]
    cold = race(rows.draws, rows.bound, fixed_point_phases, "pdd-ao", 0)
    with mock.patch.object(solve, "MAX_ITERATIONS", LEARNED_ITERATIONS):
        warm = race(rows.draws, rows.bound, load_model(None, rows.draws.scenario.link).predict, "pdd-ao", 0)
    own = cold.objective[:, -1]
    times.append(torch.stack([curves.first_within(1.05 * own)[0] for curves in (cold, warm)])[:, own.isfinite()])
    fixed_point, learned = torch.cat(times, 1).numpy()
    medians = [f"{1e3 * statistics.median(each):.0f} ms" for each in (fixed_point, learned)]
    ratios = [statistics.ratio_of_quantiles("", fixed_point, learned, level).values() for level in (0.5, 0.9)]
    print(f"{len(learned)} draws: {medians}, {np.isfinite(learned).mean():.1%} reached; speed-up", end=" ")
    print(*("{:.2f} [{:.2f}, {:.2f}]".format(*ratio) for ratio in ratios), sep=", at the 90th percentile ", flush=True)
