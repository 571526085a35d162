"""The time of a design by `direct`, and its growth with the batch and the array."""

import json
import tempfile
from pathlib import Path

import numpy as np
from common import LINKS, command

import ispac

BATCH = 256

for link in LINKS:
    for sinr in (10, 20):
        scenario = ispac.Scenario(link=link, min_sinr_db=sinr)
        single = np.median([float(ispac.design(scenario, seed=seed).seconds) for seed in range(9)])
        each = {count: float(ispac.design(scenario, count=count).seconds.mean()) for count in (32, BATCH)}
        batches = ", ".join(f"{1e3 * t:.1f} ms in {count}" for count, t in each.items())
        print(f"{link}, {sinr} dB: {1e3 * single:.0f} ms alone, {batches}", flush=True)
        turns = {"auto": [], "fixed-point": []}
        for start in [*turns] * 3:
            turns[start].append(ispac.design(scenario, count=BATCH, start=start, tolerance=0.01).seconds.sum())
        lead = np.median(np.divide(turns["fixed-point"], turns["auto"]))
        print(f"  at a tolerance of 0.01, auto is {lead:.2f} times as fast as fixed-point", flush=True)

for link in LINKS:
    first = None
    for count, antennas, chains in ((BATCH, 64, 16), (10 * BATCH, 64, 16), (BATCH, 640, 16), (BATCH, 640, 160)):
        with tempfile.TemporaryDirectory() as folder:
            keys = (f"link={link}", f"main_antennas={antennas}", f"rf_chains={chains}")
            memory = command("design", "--count", count, "--out", folder, *(f"--set={key}" for key in keys))[1]
            spent = json.loads(Path(folder, "summary.json").read_text())["solve_seconds"]
        first = first or spent
        size = f"{count} draws, {antennas} antennas, {chains} chains"
        print(f"{link}, {size}: {spent:.1f} s ({spent / first:.1f} times), {memory:.0f} MB", flush=True)
