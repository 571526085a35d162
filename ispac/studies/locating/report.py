"""What ``locate`` and ``estimate`` return and write."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ispac.formats.output import PathLike, result_folder, write_csv, write_summary
from ispac.physics.system import named_parts
from ispac.physics.unknowns import by_unknown
from ispac.plots.style import Plot, write_plot
from ispac.positioning.search import Region
from ispac.scenario import Scenario


@dataclass(frozen=True)
class Positions:
    """What `locate` and `estimate` return.

    Attributes:
        angle: The estimates in radians, (trials,) or for several targets (trials, n).
        distance: The same in metres.
        summary: What summary.json holds, such as `rmse_range_m`, `rcrb_range_m` and `ratio_range_m`.
        elevation: As `angle`, or None if the elevation is known.
        velocity: With a last axis of 2 or 3 in m/s, or None if the target is at rest.
    """

    angle: Tensor
    distance: Tensor
    summary: dict[str, Any]
    elevation: Tensor | None = None
    velocity: Tensor | None = None


def positions_of(scenario: Scenario, region: Region, states: Tensor, summary: dict[str, Any]) -> Positions:
    searched = {"searched_elevation_rad": region.elevations, "searched_velocity_mps": region.velocities}
    summary = summary | {
        "scenario": scenario.model_dump(),
        "trials": len(states),
        "sector_rad": region.angles,
        "searched_range_m": region.ranges,
        **{name: span for name, span in searched.items() if span},
        **{
            name: each.nanmedian(0).values.tolist() for name, each in state_columns(scenario, states, "median_").items()
        },
    }
    return Positions(summary=summary, **named_parts(scenario, states))


def state_columns(scenario: Scenario, states: Tensor, prefix: str = "") -> dict[str, Tensor]:
    return {prefix + name: values for name, values in by_unknown(states.squeeze(1)).items()}


def _numbered(name: str, values: Tensor) -> dict[str, Tensor]:
    if values.ndim == 1:
        return {name: values}
    return {
        key: part for n, each in enumerate(values.unbind(1), 1) for key, part in _numbered(f"{name}_{n}", each).items()
    }


def write_positions(
    positions: Positions, columns: Mapping[str, Tensor], plots: Mapping[str, Plot], out: PathLike, overwrite: bool
) -> None:
    """``columns`` go into estimates.csv. Several targets', and then a velocity's components, are numbered from 1."""
    table = {key: part for name, values in columns.items() for key, part in _numbered(name, values).items()}
    rows = zip(*(values.tolist() for values in table.values()), strict=True)
    with result_folder(out, overwrite) as folder:
        write_csv(folder / "estimates.csv", [dict(zip(table, row, strict=True)) for row in rows])
        for name, plot in plots.items():
            write_plot(folder, name, plot)
        write_summary(folder, "locate", positions.summary)
