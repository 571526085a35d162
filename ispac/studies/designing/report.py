"""What ``design`` and ``score`` write."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ispac.batch import diagonal, indices
from ispac.errors import InfeasibleError, require_count
from ispac.files.designs import DESIGN_FILE
from ispac.files.formats.variable import Array
from ispac.files.output import write_arrays, write_summary
from ispac.optimize.result import Result
from ispac.physics.score import Score
from ispac.plots.beams import beam_plot
from ispac.plots.maps import crb_map
from ispac.plots.style import write_plot
from ispac.scenario import Scenario
from ispac.studies.designing.solve import solve


def plot(result: Result, draw: int | None = None) -> Figure:
    """Where the beams of a draw focus in the plane; by default those of the first feasible draw."""
    draw = int(result.feasible.long().argmax()) if draw is None else draw
    require_count("draw", draw, 0, len(result) - 1)
    if not result.feasible[draw]:
        raise InfeasibleError(f"draw {draw} has no feasible design to plot")
    return beam_plot(result.draws[[draw]], result.design[[draw]]).figure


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
    each = {
        "status": arrays["status"],
        "rcrb_angle_rad": diagonal(score.crb)[:, ::2].sqrt().squeeze(1),
        "rcrb_range_m": diagonal(score.crb)[:, 1::2].sqrt().squeeze(1),
        "objective": score.objective,
        "sinr_db": 10 * score.sinr.log10(),
        "rate_bit_per_s_hz": (1 + score.sinr).log2(),
        "power_w": score.power,
        "target_share": score.target_share,
        "unmet": score.unmet,
        "unidentifiable": score.unidentifiable,
    }
    if scenario.has_region:
        roots = {"mean": score.mean_rcrb, "worst": score.worst_rcrb}
        each |= {
            f"{name}_rcrb_{axis}": roots[name][:, i]
            for name in roots
            for i, axis in enumerate(("angle_rad", "range_m"))
        }
        each["worst_sinr_db"] = 10 * score.worst_sinr.log10()
    each |= {
        name: arrays[name] for name in ("fully_digital_bound", "hybrid_bound", "start", "iterations") if name in arrays
    }
    counts = {"count": len(score), "feasible": int(score.feasible.sum())}
    write_arrays(folder / DESIGN_FILE, arrays)
    write_summary(folder, command, {"scenario": scenario.model_dump(), **extra, **counts, "draws": each})
