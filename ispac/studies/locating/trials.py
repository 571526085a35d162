"""Estimates over many trials: running them in bounded memory, and reporting them."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ispac.batch import chunks
from ispac.errors import require_memory
from ispac.files.output import PathLike, result_folder, write_csv, write_summary
from ispac.physics.system import Design, Draws
from ispac.plots.positions import position_figure
from ispac.positioning.checks import warn_of_aliases, warn_of_edges
from ispac.positioning.echo import Echo
from ispac.positioning.estimators import ESTIMATORS, Estimate, Estimator
from ispac.positioning.search import Region
from ispac.positioning.simulate import Cancellation, bound_for_waveform, simulate_echo
from ispac.scenario import Scenario

OUTLIER_SIGMAS = 4
WORKING_BYTES = 2**27


@dataclass(frozen=True)
class Positions:
    """Estimates (trials,) in radians and metres, and the figures that the run's summary holds."""

    angle: Tensor
    distance: Tensor
    summary: dict[str, Any]


def trial_chunks(scenario: Scenario, region: Region, trials: int) -> list[slice]:
    antennas, assist = scenario.main_antennas, scenario.assist_antennas
    samples = (assist + scenario.rf_chains) * scenario.snapshots
    each = 64 * (samples + antennas * (assist + region.points(scenario)[1]) + scenario.rf_chains**2)
    require_memory("one trial", each, "use fewer snapshots or antennas")
    return chunks(trials, max(1, WORKING_BYTES // each))


def estimate_all(echoes: Iterable[Echo], estimator: Estimator, region: Region) -> Estimate:
    """All estimates, with the spectra of the first trials."""
    first, angles, distances = None, [], []
    for echo in echoes:
        found = ESTIMATORS[estimator](echo, region)
        first = first or found
        angles.append(found.angle)
        distances.append(found.distance)
    assert first is not None
    return replace(first, angle=torch.cat(angles), distance=torch.cat(distances))


def run_trials(
    assumed: Scenario,
    truth: Draws,
    design: Design,
    trials: int,
    estimator: Estimator,
    region: Region,
    sic: Cancellation,
    seed: int,
) -> tuple[Estimate, Tensor, float]:
    """For one draw: the estimates, the CRB at the true position, and the uplink's symbol error rate."""
    stream = torch.Generator(design.analog.device).manual_seed(seed)
    bounds, errors = [], []

    def echoes() -> Iterator[Echo]:
        for part in trial_chunks(assumed, region, trials):
            echo, rate = simulate_echo(truth, design, assumed, part.stop - part.start, sic, stream)
            bounds.append(bound_for_waveform(truth, design, echo) * len(echo))
            errors.append(rate * len(echo))
            yield echo

    found = estimate_all(echoes(), estimator, region)
    return found, torch.stack(bounds).sum(0) / trials, sum(errors) / trials


def accuracy(errors: Tensor, variances: Tensor) -> dict[str, float]:
    """From errors (trials, 2) in (θ, r), and the CRB's diagonal (trials or 1, 2)."""
    values = {"rmse": errors.square().mean(0).sqrt(), "bias": errors.mean(0), "rcrb": variances.mean(0).sqrt()}
    named = {
        f"{name}_{axis}": float(pair[i])
        for name, pair in values.items()
        for i, axis in enumerate(("angle_rad", "range_m"))
    }
    outliers = float((errors.square() > OUTLIER_SIGMAS**2 * variances).any(-1).double().mean())
    return named | {"outlier_share": outliers if variances.isfinite().all() else math.nan}


def report_positions(
    scenario: Scenario,
    region: Region,
    found: Estimate,
    summary: dict[str, Any],
    truth: tuple[Tensor, Tensor] | None,
    out: PathLike | None,
    overwrite: bool,
    columns: Mapping[str, Tensor] | None = None,
) -> Positions:
    """``columns`` go into estimates.csv, beside the estimates."""
    warn_of_aliases(scenario, region, found)
    warn_of_edges(region, found)
    summary = summary | {
        "scenario": scenario.model_dump(),
        "trials": len(found.angle),
        "sector_rad": region.angles,
        "searched_range_m": region.ranges,
        "median_angle_rad": float(found.angle.nanmedian()),
        "median_range_m": float(found.distance.nanmedian()),
    }
    if out is not None:
        table = {"angle_rad": found.angle, "range_m": found.distance, **(columns or {})}
        rows = zip(*(values.tolist() for values in table.values()), strict=True)
        with result_folder(out, overwrite) as folder:
            write_csv(folder / "estimates.csv", [dict(zip(table, row, strict=True)) for row in rows])
            position_figure(found, truth, scenario.link).savefig(folder / "positions.png", dpi=120)
            write_summary(folder, "locate", summary)
    return Positions(found.angle, found.distance, summary)
