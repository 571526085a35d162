"""Whole commands, which need both cores free: python benchmarks/commands.py help workers memory own figures"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from common import command


def in_scratch(*arguments):
    with tempfile.TemporaryDirectory() as folder:
        return command(*arguments, "--out", Path(folder) / "out")


if "help" in sys.argv:
    print(f"ispac --help: {min(command('--help')[0] for _ in range(5)):.2f} s")
if "workers" in sys.argv:
    for count in (32, 128):
        one, two = (in_scratch("generate", "--count", count, "--workers", workers)[0] for workers in (1, 2))
        print(f"{count} labels by pdd-ao: {one:.0f} s on one worker, {two:.0f} s on two, ratio {one / two:.2f}")
if "memory" in sys.argv:
    few, many = (in_scratch("generate", "--count", n, "--method", "direct", "--workers", 1) for n in (1000, 10_000))
    print(f"1,000 rows: {few[1]:.0f} MB, {few[0]:.0f} s; 10,000 rows: {many[1]:.0f} MB, {many[0]:.0f} s")
if "own" in sys.argv:
    for rows in (10_000, 100_000):
        with tempfile.TemporaryDirectory() as folder:
            path, parts = Path(folder) / "channels.npy", np.random.default_rng(0)
            with path.open("wb") as file:  # in pieces, since a child's peak memory starts at its parent's
                np.lib.format.write_array_header_1_0(
                    file, {"descr": "<c16", "fortran_order": False, "shape": (rows, 4, 64)}
                )
                for _ in range(rows // 1000):
                    file.write(parts.normal(0, 1e-4, (1000, 4, 128)).tobytes())
            keys = ("--set", "link=uplink", "--set", "min_sinr_db=0", "--method", "direct", "--workers", 1)
            spent, memory = in_scratch("generate", "--channels", path, *keys)
        print(f"{rows:,} rows of own channels: {memory:.0f} MB, {spent:.0f} s", flush=True)
if "figures" in sys.argv:
    print(f"quick figures: {in_scratch('figures', '--quick', '--workers', 2)[0]:.0f} s", flush=True)
    print(f"all figures: {in_scratch('figures', '--workers', 2)[0]:.0f} s")
