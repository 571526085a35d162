"""This checkout against a git revision, in turns on one core: python benchmarks/against.py REVISION [direct|pdd-ao]"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
UPLINK = {"link": "uplink", "users": 8, "min_sinr_db": 18}
CASES = {
    "direct": [{"min_sinr_db": 20}, {"users": 8}, {"rf_chains": 4}, {"bs_power_dbm": 20}, UPLINK],
    "pdd-ao": [{}, {"min_sinr_db": 20}],
}
TURNS = 3
# In each turn, direct makes four batches of 32 designs, and pdd-ao one dataset of 8 labels.
WORK = """
import json, sys, tempfile, common, ispac
method, scenario, turn = sys.argv[1], ispac.Scenario(**json.loads(sys.argv[2])), int(sys.argv[3])
ispac.design(scenario, method=method, refine=False)
if method == "direct":
    runs = [ispac.design(scenario, count=32, seed=4 * turn + batch) for batch in range(4)]
    rows = [pair for run in runs for pair in zip(run.seconds.tolist(), run.cost.tolist())]
else:
    with tempfile.TemporaryDirectory() as folder:
        shards = ispac.generate(scenario, count=8, seed=turn, out=folder)
        rows = [pair for shard in shards for pair in zip(shard["seconds"].tolist(), shard["objective"].tolist())]
print(json.dumps(rows))
"""


def run(tree, method, keys, turn):
    """Each draw's seconds and objective."""
    paths = {"PYTHONPATH": os.pathsep.join([str(tree), str(ROOT / "benchmarks")])}
    line = [sys.executable, "-c", WORK, method, json.dumps(keys), str(turn)]
    printed = subprocess.run(line, cwd=tree, env=os.environ | paths, capture_output=True, check=True).stdout
    return np.nan_to_num(np.array(json.loads(printed)).T, nan=np.inf, posinf=np.inf)


with tempfile.TemporaryDirectory() as other:
    archive = subprocess.run(["git", "archive", sys.argv[1]], cwd=ROOT, capture_output=True, check=True).stdout
    subprocess.run(["tar", "-x", "-C", other], input=archive, check=True)
    for method in sys.argv[2:] or CASES:
        speed_ups = []
        for keys in CASES[method]:
            turns = [[run(tree, method, keys, turn) for tree in (other, ROOT)] for turn in range(TURNS)]
            (before, theirs), (now, ours) = np.concatenate(turns, -1)
            ratios = ours[np.isfinite(theirs)] / theirs[np.isfinite(theirs)]
            median, tail = np.quantile(ratios, (0.5, 0.95), method="higher")
            speed_ups.append(before.sum() / now.sum())
            print(
                f"{method} {keys}: {speed_ups[-1]:.2f} times as fast; ratio {median:.4f} (median), {tail:.4f} (95%); "
                f"{np.isfinite(ours).sum()} solved against {len(ratios)}",
                flush=True,
            )
        print(f"{method}: {np.exp(np.log(speed_ups).mean()):.2f} times in the geometric mean")
