"""What ``design`` and ``score`` write."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ispac.errors import InfeasibleError, require_count
from ispac.files.designs import DESIGN_FILE
from ispac.files.formats.variable import Array
from ispac.files.output import write_arrays, write_summary
from ispac.optimize.result import Result
from ispac.physics.score import Score
from ispac.plots.beams import beam_figure
from ispac.scenario import Scenario


def plot(result: Result, draw: int | None = None) -> Figure:
    """Where the beams of a draw focus in the plane; by default those of the first feasible draw."""
    draw = int(result.feasible.long().argmax()) if draw is None else draw
    require_count("draw", draw, 0, len(result) - 1)
    if not result.feasible[draw]:
        raise InfeasibleError(f"draw {draw} has no feasible design to plot")
    return beam_figure(result.draws[[draw]], result.design[[draw]])


def write_design(
    folder: Path, command: str, scenario: Scenario, score: Score, arrays: Mapping[str, Array], extra: Mapping[str, Any]
) -> None:
    each = {
        "status": arrays["status"],
        "rcrb_angle_rad": score.crb[:, 0, 0].sqrt(),
        "rcrb_range_m": score.crb[:, 1, 1].sqrt(),
        "objective": score.objective,
        "sinr_db": 10 * score.sinr.log10(),
        "rate_bit_per_s_hz": (1 + score.sinr).log2(),
        "power_w": score.power,
        "target_share": score.target_share,
        "unmet": score.unmet,
        "unidentifiable": score.unidentifiable,
    }
    each |= {name: arrays[name] for name in ("fully_digital_bound", "start", "iterations") if name in arrays}
    counts = {"count": len(score), "feasible": int(score.feasible.sum())}
    write_arrays(folder / DESIGN_FILE, arrays)
    write_summary(folder, command, {"scenario": scenario.model_dump(), **extra, **counts, "draws": each})
