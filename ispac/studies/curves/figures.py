"""``figures``: the paper's results figures, and some of our own."""

import itertools
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ispac.diagnostics.system import tell_system
from ispac.errors import Progress, require_choice, require_count, require_seed
from ispac.files.store import claim, read_shard
from ispac.formats.output import PathLike, write_summary
from ispac.formats.variable import Array
from ispac.plots.curves import Panel, curve_plot
from ispac.plots.labels import axis_title
from ispac.plots.style import write_plot
from ispac.scenario import Scenario
from ispac.studies.curves import experiments
from ispac.studies.curves.tabulate import PANELS, SHARDS, panel_for
from ispac.studies.running.shards import Plan, fill_shards
from ispac.studies.running.workers import Job, Workers

LINKS = ("downlink", "uplink")
SIZES = ((32, 8), (64, 16))  # main and assisting antennas
SUBARRAY = 4
BOUND_PANELS = tuple(map(panel_for, PANELS))
FIELDS = {"near": "near-field users", "far": "far-field users"}
_ERRORS = (Panel("range_m", "range error (m)", log=True), Panel("angle_deg", "angle error (°)", log=True))


@dataclass(frozen=True)
class _Point:
    """One measurement. ``curve`` may name columns of its rows in braces."""

    measure: Callable[[Scenario, int, int], list[experiments.Row]]
    scenario: Scenario
    curve: str
    facet: str = ""


@dataclass(frozen=True)
class _Figure:
    name: str
    title: str
    across: str  # the scenario key or column on the x axis
    label: str
    panels: tuple[Panel, ...]
    points: list[_Point]


def _sized(link: str, size: tuple[int, int], chains: int | None = None, **keys: Any) -> Scenario:
    chains = chains or size[0] // SUBARRAY
    return Scenario(link=link, main_antennas=size[0], assist_antennas=size[1], rf_chains=chains, **keys)


def _sinr_targets(quick: bool) -> range:
    return range(0, 26, 10 if quick else 5)


def _convergence(link: str, quick: bool) -> _Figure:
    panels = (
        Panel("objective", "CRB of angle + range\n(rad² + m²)", log=True),
        Panel("violation", "PDD's constraint\nviolation", log=True),
    )
    points = [_Point(experiments.convergence, _sized(link, size), "{}+{} antennas".format(*size)) for size in SIZES]
    label = "outer PDD round" if link == "downlink" else "AO iteration"
    return _Figure(f"convergence-{link}", f"Convergence of pdd-ao on the {link}", "round", label, panels, points)


def _errors(link: str, quick: bool) -> _Figure:
    shares = {"paper's design, {line}": 0, "share ≥ 0.1, {line}": 0.1} if link == "downlink" else {"{line}": 0}
    points = [
        _Point(experiments.errors, _sized(link, SIZES[1], sensing_snr_db=snr, min_target_share=share), curve)
        for (curve, share), snr in itertools.product(shares.items(), range(-10, 31, 20 if quick else 5))
    ]
    title = f"RMSE and root CRB on the {link}"
    return _Figure(f"rmse-{link}", title, "sensing_snr_db", "sensing SNR (dB)", _ERRORS, points)


def _against_sinr(link: str, quick: bool) -> _Figure:
    points = [
        _Point(
            experiments.bounds,
            _sized(link, size, chains, min_sinr_db=sinr),
            f"{name}, {{field}}",
            "{}+{} antennas".format(*size),
        )
        for size in SIZES
        for name, chains in (("hybrid", None), ("fully digital", size[0]))
        for sinr in _sinr_targets(quick)
    ]
    title = f"The {link}'s bounds. Far-field users are the same users with planar wavefronts."
    return _Figure(f"sinr-{link}", title, "min_sinr_db", "SINR target (dB)", BOUND_PANELS, points)


def _against_chains(link: str, quick: bool) -> _Figure:
    points = [
        _Point(experiments.bounds, _sized(link, size, chains), f"{size[0]}+{size[1]} antennas, {{field}}")
        for size, chains in itertools.product(SIZES, (8, 16, 32, 64) if quick else (4, 8, 16, 32, 64))
        if chains <= size[0]
    ]
    title = f"The {link}'s bounds; each last point is fully digital. Far-field users have planar wavefronts."
    return _Figure(f"chains-{link}", title, "rf_chains", "RF chains", BOUND_PANELS, points)


def _planar_design(quick: bool) -> _Figure:
    points = [
        _Point(experiments.mismatch, _sized(link, SIZES[1], min_sinr_db=sinr), link)
        for link, sinr in itertools.product(LINKS, _sinr_targets(quick))
    ]
    worst = Panel("worst_sinr_db", "worst user's true\nSINR (dB), median")
    panels = (worst, Panel("served_share", "users at\ntheir SINR"))
    title = "Designed on planar channels, with near-field users"
    return _Figure("planar-design", title, "min_sinr_db", "SINR target (dB)", panels, points)


def _target_share(quick: bool) -> _Figure:
    points = [
        _Point(experiments.errors, _sized("downlink", SIZES[1], min_target_share=share), "{line}")
        for share in ((0, 0.01, 0.1, 0.5) if quick else (0, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 0.9))
    ]
    title = "The downlink's error against the target's share of the power"
    return _Figure("target-share", title, "min_target_share", axis_title("min_target_share"), _ERRORS, points)


def _monostatic_range() -> _Figure:
    system = experiments.PUBLISHED_SYSTEM
    points = [
        _Point(experiments.range_against_distance, system.replace(target_range_m=r), "{line}") for r in range(5, 41, 5)
    ]
    panel = Panel("rcrb_range_m", "root CRB of range (m)", log=True)
    title = "Monostatic ranging, against Fig. 4 of Wang, Mu and Liu (arXiv 2302.01153)"
    return _Figure("monostatic-range", title, "target_range_m", axis_title("target_range_m"), (panel,), points)


def _range_bandwidth(quick: bool) -> _Figure:
    system = Scenario(
        link="uplink", users=0, subcarriers=16, bandwidth_mhz=1, sensing_snr_db=0, target_wavefront="spherical"
    )
    points = [
        _Point(
            experiments.range_in_a_band, system.replace(bandwidth_mhz=width, target_range_m=distance), f"{width} MHz"
        )
        for width in (1, 10, 100, 1000)[:: 1 + quick]
        for distance in (1, 2, 5, 10, 20, 50, 100)[:: 1 + quick]
    ]
    bound = Panel("rcrb_range_m", "root CRB of range (m)", True, (("curvature_rcrb_range_m", "curvature alone"),))
    panels = bound, Panel("delay_share", "the delay's\nshare")
    title = "Range from curvature and from delay, on the uplink with 16 subcarriers at a sensing SNR of 0 dB"
    return _Figure("range-bandwidth", title, "target_range_m", axis_title("target_range_m"), panels, points)


def _plan(quick: bool, only: Sequence[str] | None) -> list[_Figure]:
    papers = [make(link, quick) for link in LINKS for make in (_convergence, _errors, _against_sinr, _against_chains)]
    usual = [*papers, _planar_design(quick), _target_share(quick)]
    named = {figure.name: figure for figure in (*usual, _monostatic_range(), _range_bandwidth(quick))}
    for name in only or ():
        require_choice("only", name, named)
    return [named[name] for name in dict.fromkeys(only)] if only else usual


def _measure(point: _Point, count: int, seed: int) -> dict[str, Array]:
    return {"rows": np.array(json.dumps(point.measure(point.scenario, count, seed)))}


def figures(
    *,
    out: PathLike,
    quick: bool = False,
    count: int | None = None,
    seed: int = 0,
    workers: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
    only: Sequence[str] | None = None,
    overwrite: bool = False,
) -> list[Path]:
    """Write each figure as PNG and PDF with its CSV, and return the PNG files. The same call resumes.

    ``count`` draws stand behind each point: the paper's 100, or 20 with ``quick``, which also has fewer points.
    ``only`` names the figures to draw. "monostatic-range" and "range-bandwidth" are drawn only if named.
    ``overwrite`` replaces an earlier run in ``out``, and keeps any other files there.
    """
    count = (20 if quick else 100) if count is None else count
    require_count("count", count, 1, 10_000)
    require_seed(seed)
    plan, pool = _plan(quick, only), Workers(workers, scheduler)
    settings = {"quick": quick, "count": count, "seed": seed} | ({"only": only} if only else {})
    points, numbers = [point for figure in plan for point in figure.points], itertools.count()

    def job(shard: int, rows: range) -> Job:
        return partial(_measure, points[shard], len(rows), seed)

    with claim(out, "figures", settings, overwrite) as folder:
        tell_system(Scenario(), ["the link, and the keys on each figure's axes"])
        shards = folder / SHARDS
        fill_shards(folder, shards, Plan(len(points), lambda shard: range(count), job), pool, progress)
        for figure in plan:
            table = [
                {
                    "curve": point.curve.format(**row, field=FIELDS.get(row.get("users_field"))),
                    "facet": point.facet,
                    figure.across: getattr(point.scenario, figure.across, None),
                    **row,
                }
                for point in figure.points
                for row in json.loads(read_shard(shards, next(numbers))["rows"].item())
            ]
            write_plot(folder, figure.name, curve_plot(table, figure.across, figure.label, figure.panels, figure.title))
        write_summary(folder, "figures", settings | {"figures": [figure.name for figure in plan]})
    return [folder / f"{figure.name}.png" for figure in plan]
