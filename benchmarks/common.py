"""Timing and memory, on one core."""

import os
import subprocess
import sys
import time
import warnings

import torch
from threadpoolctl import threadpool_limits

import ispac

torch.set_num_threads(1)
threadpool_limits(1)
warnings.simplefilter("ignore", ispac.IspacWarning)
LINKS = ("downlink", "uplink")
THREE = {"target_angle_deg": [45, 45, -10], "target_range_m": [20, 10, 15], "target_phase_deg": [0, 70, 160]}


def seconds(work, repeats=1):
    """The median wall time of ``work``."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return sorted(times)[repeats // 2]


def command(*arguments):
    """Wall seconds and peak resident megabytes of one ispac command."""
    began = time.perf_counter()
    line = [sys.executable, "-m", "ispac", *map(str, arguments)]
    process = subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"{line} ended with {process.returncode}")
    return time.perf_counter() - began, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
