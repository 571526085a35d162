"""What ``locate`` and ``estimate`` return and write."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ispac.files.output import PathLike, result_folder, write_csv, write_summary
from ispac.plots.style import Plot, write_plot
from ispac.positioning.estimators import Estimate
from ispac.positioning.search import Region
from ispac.scenario import Scenario


@dataclass(frozen=True)
class Positions:
    """What `locate` and `estimate` return.

    Attributes:
        angle: The estimates in radians, (trials,) or for several targets (trials, n).
        distance: The same in metres.
        summary: What summary.json holds, such as `rmse_range_m`, `rcrb_range_m` and `ratio_range_m`.
    """

    angle: Tensor
    distance: Tensor
    summary: dict[str, Any]


def positions_of(scenario: Scenario, region: Region, found: Estimate, summary: dict[str, Any]) -> Positions:
    summary = summary | {
        "scenario": scenario.model_dump(),
        "trials": len(found.angle),
        "sector_rad": region.angles,
        "searched_range_m": region.ranges,
        "median_angle_rad": found.angle.nanmedian(0).values.tolist(),
        "median_range_m": found.distance.nanmedian(0).values.tolist(),
    }
    return Positions(found.angle, found.distance, summary)


def write_positions(
    positions: Positions, columns: Mapping[str, Tensor], plots: Mapping[str, Plot], out: PathLike, overwrite: bool
) -> None:
    """``columns`` go into estimates.csv beside the estimates. Several targets' are numbered from 1."""
    table: dict[str, Tensor] = {}
    for name, values in {"angle_rad": positions.angle, "range_m": positions.distance, **columns}.items():
        table |= {name: values} if values.ndim == 1 else {f"{name}_{n}": each for n, each in enumerate(values.T, 1)}
    rows = zip(*(values.tolist() for values in table.values()), strict=True)
    with result_folder(out, overwrite) as folder:
        write_csv(folder / "estimates.csv", [dict(zip(table, row, strict=True)) for row in rows])
        for name, plot in plots.items():
            write_plot(folder, name, plot)
        write_summary(folder, "locate", positions.summary)
