"""``estimate``: the target's position from the caller's own echo."""

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ispac.batch import identity
from ispac.errors import InputError, warn
from ispac.files.arrays import ArrayFile
from ispac.files.axes import arrange_together, as_complex, require_finite
from ispac.files.designs import open_design, read_role, require_roles, tell_read
from ispac.files.echoes import arrange_echo
from ispac.files.output import PathLike, require_unused
from ispac.physics.system import design_shapes
from ispac.plots.positions import position_plot
from ispac.positioning.checks import warn_of_aliases, warn_of_edges, warn_of_fit
from ispac.positioning.echo import Echo
from ispac.positioning.estimators import ESTIMATORS, Estimator, estimator_for
from ispac.positioning.fit import FALSE_ALARM, Fit, judge
from ispac.positioning.search import Region, Span
from ispac.scenario import Scenario, ScenarioLike, as_scenario
from ispac.studies.designing.unused import changed_keys, idle_for_echo, warn_of_idle
from ispac.studies.locating.report import Positions, positions_of, write_positions
from ispac.studies.locating.trials import joined, trial_chunks


def _given(value: Any, role: str, variables: Mapping[str, str], record: dict[str, Any]) -> Any:
    """``value`` itself, or the array for ``role`` in the file that it names."""
    if not isinstance(value, str | os.PathLike):
        if role in variables:
            raise InputError(f"variables names {role}, which is given as an array")
        return value
    file = open_design(value) if role == "analog" else ArrayFile(value)
    only = {role: file.arrays[0]} if len(file.arrays) == 1 else {}
    return read_role(file, role, only | dict(variables), record)


def _mixing(scenario: Scenario, analog: Any) -> Tensor:
    mixing = arrange_together({"analog": as_complex(analog, "analog")}, design_shapes(scenario))["analog"]
    require_finite(mixing, "analog")
    if not (mixing == mixing[0]).all():
        raise InputError(f"analog holds {len(mixing)} different draws, but the echoes must be of one design")
    return mixing[:1]


@torch.no_grad()
def estimate(
    scenario: ScenarioLike,
    echo: Any,
    waveform: Any = None,
    analog: Any = None,
    *,
    estimator: Estimator | None = None,
    sector_deg: Span | None = None,
    range_m: Span | None = None,
    variables: Mapping[str, str] | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    parts: str | None = None,
) -> Positions:
    """The position from the caller's own samples, each an array or a file, with or without a trial axis.

    Downlink: ``echo`` (N_b, T) and ``waveform`` X (N_a, T). Uplink: ``echo`` (N_RF, T) after the users are
    cancelled, ``waveform`` S (N_b, T) and ``analog`` F. What is not given is read from the echo's file.
    ``parts`` is as in ``load_channels``. A trial that has no target in the search gives NaN, and a warning.
    """
    scenario, record = as_scenario(scenario), dict[str, Any]()
    estimator = estimator_for(scenario, estimator)
    require_unused(out, overwrite)
    region, given = Region.around(scenario, sector_deg, range_m), {"echo": echo, "waveform": waveform}
    if scenario.link == "uplink":
        given["analog"] = analog
    elif isinstance(analog, str | os.PathLike):
        raise InputError("--design does not go with a downlink --echo, whose waveform is that at the antennas")
    elif analog is not None:
        warn("analog has no effect on the downlink, whose waveform is that at the antennas")
    require_roles(variables or {}, given)
    for role, value in given.items():
        if value is None and not (isinstance(echo, str | os.PathLike) and len(ArrayFile(echo).arrays) > 1):
            raise InputError(f"the {role} is needed beside the echo; give it with --{role.replace('analog', 'design')}")
        given[role] = _given(echo if value is None else value, role, variables or {}, record)
    received, sent = arrange_echo(scenario, given["echo"], given["waveform"], parts)
    mixing = _mixing(scenario, given["analog"]).to(received.device) if "analog" in given else identity(sent.mT)[None]
    tell_read(record)
    warn_of_idle(changed_keys(scenario), idle_for_echo(scenario, received.shape[-1]))

    make_echo = Echo.uplink if scenario.link == "uplink" else Echo
    pieces = trial_chunks(scenario, region, len(received))
    echoes = [make_echo(scenario, mixing, received[piece], sent[piece]) for piece in pieces]
    found = joined(ESTIMATORS[estimator](each, region) for each in echoes)
    fit = Fit.join([judge(each, region, found.places[piece]) for each, piece in zip(echoes, pieces, strict=True)])
    there = fit.found.squeeze(1)
    found = replace(found, angle=found.angle.where(there, math.nan), distance=found.distance.where(there, math.nan))
    warn_of_fit(region, fit, estimator)
    warn_of_aliases(scenario, region, found)
    warn_of_edges(region, found)
    columns = {"explained_share": fit.explained, "target_found": there}
    summary: dict[str, Any] = {"seed": None, "estimator": estimator, "read": record, "false_alarm_rate": FALSE_ALARM}
    summary |= {"detection_threshold": float(fit.threshold[0])} | {
        name: each.tolist() for name, each in columns.items()
    }
    positions = positions_of(scenario, region, found, summary)
    if out is not None:
        write_positions(positions, columns, {"positions": position_plot(found, None)}, out, overwrite)
    return positions
