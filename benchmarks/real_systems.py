"""Panels, bands and motion: python benchmarks/real_systems.py panel|band|motion|errors|tracking [LINK]"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import LINKS, command

import ispac

REFERENCE, SEED = Path(__file__).parents[1] / "tests" / "reference", 7100
PANEL = {"main_antennas": 256, "main_rows": 16, "assist_rows": 4, "target_elevation_deg": -12, "objective": "position"}


def slower(base, keys, count, turns):
    """The median and the worst ratio of the times of two scenarios, which take turns."""
    pairs = [
        [ispac.design(each, count=count, seed=SEED + turn) for each in (base, base | keys)] for turn in range(turns)
    ]
    ratios = [
        float(new.seconds.sum() / old.seconds.sum()) for old, new in pairs if new.feasible.any() and old.feasible.any()
    ]
    return f"{np.median(ratios):.1f} (worst {max(ratios):.1f})"


def memory(keys):
    """Megabytes that `ispac design` takes at its peak."""
    with tempfile.TemporaryDirectory() as folder:
        options = (f"--set={key}={json.dumps(value)}" for key, value in keys.items() if value is not None)
        return f"{command('design', '--seed', SEED, '--out', folder, *options)[1]:.0f} MB"


def panel(link):
    for name, size in (("0.5 m wide", {}), ("at half a wavelength", {"spacing_wavelengths": 0.5, "target_range_m": 3})):
        alone, batch = (slower({"link": link}, PANEL | size, *each) for each in ((1, 12), (32, 3)))
        print(f"{link}, 16 × 16, {name}: {alone} times alone, {batch} in a batch of 32", flush=True)


def band(link):
    print(f"{link}, narrowband: {memory({'link': link})}")
    for count in (4, 16, 64, 256):
        keys = {"subcarriers": count, "bandwidth_mhz": 400}
        print(
            f"{link}, {count}: {slower({'link': link}, keys, 1, 7)} times, {memory({'link': link} | keys)}", flush=True
        )


def motion(link):
    moving = ispac.load_scenario(REFERENCE / f"{link}-moving.toml").table() | {"cancel_echo": False}
    velocity = {"target_velocity_mps": moving.pop("target_velocity_mps")}
    alone, batch = (slower(moving, velocity, *each) for each in ((1, 12), (32, 3)))
    print(f"{link}: {alone} times alone, {batch} in a batch of 32", flush=True)
    for snapshots in (512, 2048):
        longer = slower(moving | velocity, {"snapshots": snapshots}, 1, 12)
        print(f"{link}, {snapshots} snapshots: {longer} times, {memory(moving | velocity | {'snapshots': snapshots})}")


def errors(link):
    for case in ("panel", "band", "moving"):
        scenario = ispac.load_scenario(REFERENCE / f"{link}-{case}.toml")
        found = ispac.locate(scenario, trials=400, seed=SEED).summary
        print(
            link,
            case,
            {name: np.round(value, 2).tolist() for name, value in found.items() if name.startswith("ratio")},
            flush=True,
        )


def tracking(link):
    keys = {"link": link, "target_velocity_mps": [0, 6], "target_spread_deg": 3, "target_spread_m": 3}
    rows = ispac.locate(keys, frames=12, trials=40, seed=SEED).summary["frames"]
    at_first = ispac.design({"link": link, "users": 0, "rf_chains": 64}).score.crb[0, 1, 1].sqrt()
    ratios = np.array([[row["ratio_angle_rad"], row["ratio_range_m"], *row["ratio_velocity_mps"]] for row in rows])
    print(
        f"{link}: the range error is {rows[-1]['range_error_over_one_informed_frame']:.2f} of one informed frame's "
        f"there, and {rows[-1]['rmse_range_m'] / at_first:.2f} of one's at the start; errors over the filter's "
        f"deviations {ratios[-1].round(2)} at last, {np.sqrt(np.square(ratios).mean(0)).round(2)} over all frames; "
        f"lost {max(row['lost_share'] for row in rows):.0%}, served {min(row['served_share'] for row in rows):.0%}"
    )


for link in sys.argv[2:] or LINKS:
    {"panel": panel, "band": band, "motion": motion, "errors": errors, "tracking": tracking}[sys.argv[1]](link)
