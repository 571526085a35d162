"""Regions and other systems: python benchmarks/systems.py time|quality|bits|errors|echo [LINK]"""

import sys
from pathlib import Path

import numpy as np
from common import LINKS, THREE

import ispac

REFERENCE = Path(__file__).parents[1] / "tests" / "reference"
BATCH = 128
NARROW, WIDE = {"target_spread_deg": 2, "target_spread_m": 5}, {"target_spread_deg": 10, "target_spread_m": 8}


def time(link):
    uplink = {"cancel_echo": True} if link == "uplink" else {}
    systems = {"the paper's": {}, "±2°, ±5 m": NARROW | uplink, "±10°, ±8 m": WIDE | uplink, "three targets": THREE}
    systems |= {"±2°, ±5 m, echo heard": NARROW} if uplink else {"monostatic": {"echo_receiver": "main"}}
    systems |= {f"fully connected, {n} chains": {"connection": "full", "rf_chains": n} for n in (16, 5)}

    def timed(keys):
        return float(ispac.design({"link": link} | keys, count=BATCH, seed=7100).seconds.mean())

    base = np.median([timed({}) for _ in range(3)])
    for name, keys in (systems | {"4 bits": {"phase_bits": 4}}).items():
        each = timed(keys) if keys else base
        print(f"{link}, {name}: {1e3 * each:.1f} ms, {each / base:.1f} times", flush=True)


def quality(link):
    cases = [f"{link}-{case}" for case in ("region-2deg", "region-10deg", "targets", "full", "panel", "band", "moving")]
    for case in cases + ["monostatic", "downlink-ring", "downlink-squint"] * (link == "downlink"):
        known = np.load(REFERENCE / f"{case}.npz")
        result = ispac.design(ispac.load_scenario(REFERENCE / f"{case}.toml"), known["channels"])
        ratio = result.cost.numpy() / known["objective"]
        print(f"{case}: median {np.median(ratio):.4f}, worst {ratio.max():.4f}", flush=True)


def echo(link):
    """Uplink regions whose users hear the echo, against their points: the paper's, and crowded ones at close range."""

    def ratio(keys, region, **options):
        point, spread = (ispac.design({"link": "uplink"} | each, **options) for each in (keys, keys | region))
        return float(spread.seconds.sum() / point.seconds.sum())

    def crowded(seed):
        pick = np.random.default_rng(seed)
        distance = round(pick.uniform(2, 8), 1)
        keys = {
            "carrier_ghz": float(pick.choice([28, 60])),
            "main_antennas": int(pick.choice([64, 128])),
            "rf_chains": int(pick.choice([8, 16, 16, 32])),
            "users": int(pick.choice([4, 6, 8])),
            "min_sinr_db": round(pick.uniform(0, 12), 1),
            "target_angle_deg": round(pick.uniform(-65, 65), 1),
            "target_range_m": distance,
        }
        region = {"target_spread_deg": round(pick.uniform(1, 3), 2), "target_spread_m": distance / 10}
        found = ratio(keys, region, count=8, seed=seed)
        print(f"{keys['users']} users, {keys['rf_chains']} chains, {distance} m: {found:.0f} times", flush=True)
        return found

    if link == "uplink":
        ratio({}, NARROW)  # so that no run pays for the imports
        for name, ratios in {
            "the paper's": lambda: [ratio({}, NARROW, count=BATCH, seed=19000 + turn) for turn in range(5)],
            "crowded": lambda: [crowded(seed) for seed in range(19000, 19012)],
        }.items():
            found = ratios()
            print(f"{name}: median {np.median(found):.1f}, worst {max(found):.1f} times", flush=True)


def bits(link):
    for angle in (45, 0, -25):
        keys, count = {"link": link, "min_sinr_db": 20, "target_angle_deg": angle}, 3 if link == "downlink" else 4
        free, coarse = (ispac.design(keys | more, count=64) for more in ({}, {"phase_bits": count}))
        ratio = (coarse.cost / free.cost)[free.feasible]
        print(
            f"{link}, {count} bits, {angle}°: median {ratio.median():.3f}, {ratio.isfinite().sum()}/{len(ratio)} solved"
        )


def errors(link):
    keys = {"link": link, "cancel_echo": link == "uplink"} | WIDE
    for row in ispac.locate(keys, frames=3, trials=300).summary["frames"]:
        print(link, {name: round(value, 4) for name, value in row.items() if not name.startswith(("bias", "rcrb"))})
    if link == "uplink":
        found = ispac.locate(keys | {"user_power_dbm": 12}, trials=2000).summary
        print(
            f"symbol errors: {found['symbol_error_rate']:.2e}; no echo: {found['symbol_error_rate_without_echo']:.2e}"
        )
        return
    cases = {
        "monostatic": {"min_target_share": 0.1},
        "downlink-targets": {"min_target_share": 0.03, "sensing_snr_db": 25},
    }
    for case, changes in cases.items():
        found = ispac.locate(ispac.load_scenario(REFERENCE / f"{case}.toml", **changes), trials=300).summary
        print(
            case,
            *(np.divide(found[f"rmse_{axis}"], found[f"rcrb_{axis}"]).round(2) for axis in ("angle_rad", "range_m")),
        )


for link in sys.argv[2:] or LINKS:
    {"time": time, "quality": quality, "bits": bits, "errors": errors, "echo": echo}[sys.argv[1]](link)
