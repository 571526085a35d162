"""What ``design`` and ``score`` write."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from matplotlib.figure import Figure

from ispac.batch import diagonal, indices
from ispac.errors import InfeasibleError, InputError, require_count, warn
from ispac.files.designs import DESIGN_FILE
from ispac.formats.output import write_arrays, write_summary
from ispac.formats.variable import Array
from ispac.optimize.result import Result
from ispac.physics.score import Score
from ispac.physics.system import Design, Draws
from ispac.physics.unknowns import by_unknown
from ispac.plots.beams import beam_plot
from ispac.plots.maps import crb_map
from ispac.plots.style import write_plot
from ispac.scenario import Scenario, ScenarioLike
from ispac.studies.designing.given import DesignLike, given_design
from ispac.studies.designing.solve import solve


def _sizes_of(design: Design) -> Scenario:
    """The default scenario with the design's own sizes."""
    if design.digital.ndim > design.analog.ndim:
        raise InputError("a Design holds no scenario, and so no bandwidth; pass scenario=")
    (antennas, chains), users, probe = (
        design.analog.shape[-2:],
        design.digital.shape[-1],
        design.probe_covariance.shape[-1],
    )
    keys: dict[str, Any] = {"main_antennas": antennas, "rf_chains": chains, "users": users}
    keys |= {} if probe == chains else {"link": "uplink", "assist_antennas": probe}
    scenario = Scenario(**keys, connection="full" if chains > 1 and (design.analog != 0).all() else "sub")
    warn(f"a Design holds no scenario, so it is drawn for the default {scenario.link}; pass scenario= for another")
    return scenario


def plot(
    result: DesignLike, draw: Any = None, *, scenario: ScenarioLike | Draws = None, channels: Any = None
) -> Figure:
    """Where the beams of one design focus, as a matplotlib figure.

    Args:
        result: A `Result`, a `Design` or a file. `plot(scenario, design)` works too, as for `score`.
        draw: Which draw. By default it is the first that has a design.
        scenario: The system or the draws, which a `Design` does not hold.
        channels: The users' channels, by which they are marked.
    """
    if isinstance(draw, Result | Design | str | os.PathLike):
        scenario, result, draw = cast(ScenarioLike, result), draw, None
    given = given_design(
        _sizes_of(result) if scenario is None and isinstance(result, Design) else scenario, result, channels
    )
    solved = given.design.analog.isfinite().flatten(1).all(-1)
    require_count("draw", draw := int(solved.long().argmax()) if draw is None else draw, 0, len(solved) - 1)
    if not solved[draw]:
        raise InfeasibleError(f"draw {draw} has no feasible design to plot")
    return beam_plot(given.draws[[draw]], given.design[[draw]]).figure


def write_pictures(folder: Path, result: Result, seed: int) -> None:
    """Of the first feasible draw. A design for a region is set beside one for its centre."""
    first = result[indices(result.feasible)[:1]]
    if not len(first):
        return
    write_plot(folder, "beams", beam_plot(first.draws, first.design))
    if first.draws.spread.any():
        point = solve(replace(first.draws, spread=0 * first.draws.spread), seed=seed)
        designs = {"Design for a point": point.design} if point.feasible else {}
        write_plot(folder, "region", crb_map(first.draws, designs | {"Design for the region": first.design}))


def write_design(
    folder: Path, command: str, scenario: Scenario, score: Score, arrays: Mapping[str, Array], extra: Mapping[str, Any]
) -> None:
    roots = diagonal(score.crb).sqrt().unflatten(1, (scenario.targets, -1)).squeeze(1)
    each = {
        "status": arrays["status"],
        **{f"rcrb_{axis}": values for axis, values in by_unknown(roots).items()},
        "objective": score.objective,
        "sinr_db": 10 * score.sinr.log10(),
        "rate_bit_per_s_hz": (1 + score.sinr).log2(),
        "sum_rate": score.sum_rate,
        "power_w": score.power,
        "target_share": score.target_share,
        "unmet": score.unmet,
        "shortfall": score.shortfall,
        "unidentifiable": score.unidentifiable,
    }
    each |= score.measures
    if scenario.has_region:
        for name, values in (("mean", score.mean_rcrb), ("worst", score.worst_rcrb)):
            each |= {f"{name}_rcrb_{axis}": part for axis, part in by_unknown(values).items()}
        each["worst_sinr_db"] = 10 * score.worst_sinr.log10()
    each |= {
        name: arrays[name]
        for name in ("fully_digital_bound", "hybrid_bound", "unsure", "start", "iterations")
        if name in arrays
    }
    counts = {"count": len(score), "feasible": int(score.feasible.sum())}
    write_arrays(folder / DESIGN_FILE, arrays)
    write_summary(folder, command, {"scenario": scenario.model_dump(), **extra, **counts, "draws": each})
