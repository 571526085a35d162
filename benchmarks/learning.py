"""What the shipped weights buy, beside untrained ones: python benchmarks/learning.py PART [NAME,...]

PART is `whole REVISION`, `warm`, `systems` or `traced`. Training saw none of these seeds and target positions.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from common import LINKS
from revisions import ROOT, run, workers

import ispac
from ispac.learn.model import load_model, save_model

PLACES = [{"target_angle_deg": angle, "target_range_m": far} for angle, far in ((41, 19), (-24, 16), (13, 27))]
SEED, UPLINK, HARD = 8200, {"link": "uplink"}, {"min_sinr_db": 20}
REGION, BAND = {"target_spread_deg": 3, "target_spread_m": 4}, {"subcarriers": 8, "bandwidth_mhz": 400}
PANEL = {"main_antennas": 256, "main_rows": 8, "assist_rows": 4, "target_elevation_deg": -12, "objective": "position"}
SLOW = {"region": REGION, "panel": PANEL, "band": BAND}
SYSTEMS = {
    "point": {},
    "20-db": HARD,
    "share": {"min_target_share": 0.1},
    "256-antennas": {"main_antennas": 256, "spacing_wavelengths": 0.5},
    "4-chains": {"rf_chains": 4},
    **SLOW,
    "region-20-db": REGION | HARD,
    "moving": {"target_velocity_mps": [-5, 10]},
}
FOLDER = tempfile.TemporaryDirectory()


def untrained(link):
    model, path = load_model(None, link).untrained(), Path(FOLDER.name) / f"{link}.safetensors"
    save_model(path, model.network, {"ranges": model.ranges, "training": {}})
    return str(path)


def quality(costs, best):
    """Over the draws that some run solves."""
    ratios = np.asarray(costs)[np.isfinite(best)] / np.asarray(best)[np.isfinite(best)]
    levels = np.quantile(ratios, (0.5, 0.9), method="higher")
    worst = ratios[np.isfinite(ratios)].max(initial=1)
    return f"{levels[0]:.4f} / {levels[1]:.4f} / {worst:.2f}, {np.isfinite(ratios).mean():.1%} feasible"


def chosen(cases):
    return {name: keys for name, keys in cases.items() if not NAMES or name in NAMES.split(",")}


def whole(revision):
    """`learned` against a whole design by the revision, in batches of 256 and alone."""
    with workers(revision) as (before, now):
        for name, keys in chosen({"downlink-point": {}, "uplink-point": UPLINK, "downlink-region": REGION}).items():
            learned = {"method": "learned"}
            runs = [(before, {}), (now, learned), (now, learned | {"model": untrained(keys.get("link", "downlink"))})]

            def turns(count, seed, keys=keys, runs=runs):
                cases = [keys | place | {"count": count, "seed": seed + turn} for turn, place in enumerate(PLACES)]
                return np.array([[run(process, case | more) for process, more in runs] for case in cases])

            turns(1, 0)
            many, alone = turns(256, SEED), np.median(turns(1, SEED + 10)[..., 0], 0)
            best, times = many[..., 1:].min(1).ravel(), many[..., 0].mean(0) / 256
            print(f"{name}: {revision} takes {1e3 * times[0]:.2f} ms in a batch, and {1e3 * alone[0]:.0f} ms alone")
            for place, weights in ((1, "shipped"), (2, "untrained")):
                print(
                    f"  {weights}: {1e3 * times[place]:.2f} ms, {times[0] / times[place]:.1f} times as fast; "
                    f"{1e3 * alone[place]:.0f} ms alone; {quality(many[:, place, 1:].ravel(), best)}",
                    flush=True,
                )


def warm():
    """A whole design at a tolerance of 0.01 from each start, against the best of these runs and a default one."""
    cases = {"point": {}} | SLOW | {f"uplink-{name}": keys | UPLINK for name, keys in (("point", {}), ("band", BAND))}
    for name, keys in chosen(cases).items():
        starts = {"fixed-point": {"start": "fixed-point"}, "learned": {"start": "learned"}}
        starts["untrained"] = {"start": "learned", "model": untrained(keys.get("link", "downlink"))}
        starts |= {f"{start}, no restarts": starts[start] | {"restarts": 0} for start in ("fixed-point", "learned")}
        seconds, costs = dict.fromkeys(starts, 0.0), {start: [] for start in (*starts, "default")}
        for turn, place in enumerate(PLACES[: 1 if "link" in keys else 2]):
            draws = ispac.draw(keys | place, count=256, seed=SEED + turn)
            costs["default"].append(ispac.design(draws).cost)
            for start, options in starts.items():
                began = time.perf_counter()
                costs[start].append(ispac.design(draws, tolerance=0.01, **options).cost)
                seconds[start] += time.perf_counter() - began
        costs = {start: torch.cat(each).numpy() for start, each in costs.items()}
        best = np.min(list(costs.values()), 0)
        print(f"{name}:")
        for start in starts:
            near = (costs[start] <= 1.01 * best)[np.isfinite(best)].mean()
            over = seconds[start] / seconds["learned" + ", no restarts" * ("restarts" in start)]
            print(
                f"  {start}: {1e3 * seconds[start] / len(best):.1f} ms, {over:.2f} times the learned start's; "
                f"{near:.1%} within 1%; {quality(costs[start], best)}",
                flush=True,
            )


def _against_direct(name, draws):
    link = draws.scenario.link
    costs = [ispac.design(draws, method="learned", model=model).cost.numpy() for model in (None, untrained(link))]
    best = np.min([ispac.design(draws).cost.numpy(), *costs], 0)
    print(
        f"{name}, {np.isfinite(best).sum()} draws: {quality(costs[0], best)}; untrained {quality(costs[1], best)}",
        flush=True,
    )


def systems():
    """The median, 90th percentile and worst of `learned` over `direct`."""
    for name, keys in chosen(
        {f"{link}-{name}": SYSTEMS[name] | {"link": link} for link in LINKS for name in SYSTEMS}
    ).items():
        _against_direct(name, ispac.draw(keys | PLACES[0], count=32 if keys["link"] == "uplink" else 64, seed=SEED))


def traced():
    """The same on ray-traced channels, over their band and on each subcarrier alone."""
    for file in ("street", "free-space"):
        arrays = np.load(ROOT / "tests" / "traced" / f"{file}.npz")
        channels = arrays["cfr"].reshape(-1, len(arrays["user_positions_m"].T[0]), 128, 8).transpose(0, 3, 1, 2)
        panel = {"main_antennas": 128, "main_rows": 8, "spacing_wavelengths": 0.5, "origin": "centre"}
        panel |= {"target_angle_deg": 18, "target_range_m": 4, "target_wavefront": "spherical"}
        for link in LINKS:
            _against_direct(f"{file}, {link}, band", ispac.draw(panel | BAND | {"link": link}, channels))
            _against_direct(
                f"{file}, {link}, each", ispac.draw(panel | {"link": link}, channels.reshape(-1, *channels.shape[2:]))
            )


part, *arguments = sys.argv[1:]
NAMES = arguments.pop() if len(arguments) > (part == "whole") else None
with FOLDER:
    {"whole": whole, "warm": warm, "systems": systems, "traced": traced}[part](*arguments)
