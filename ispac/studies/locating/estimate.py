"""``estimate``: the target's position from the caller's own echo."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ispac.batch import chunks, indices
from ispac.diagnostics import table
from ispac.diagnostics.echoes import OwnEcho, Reading
from ispac.diagnostics.keys import changed_keys, idle_for_echo, warn_of_idle
from ispac.diagnostics.report import report
from ispac.diagnostics.searches import Fitted, Search
from ispac.diagnostics.system import tell_system
from ispac.errors import InputError, Progress, tell, warn
from ispac.files.axes import arrange_together, require_finite
from ispac.files.conventions import Convention, require_convention
from ispac.files.designs import is_own, open_design, read_role, require_roles, tell_read
from ispac.files.echoes import Recording, arrange_echo
from ispac.files.orders import AntennaOrder, Orders, SubcarrierOrder
from ispac.formats.arrays import ArrayFile
from ispac.formats.output import PathLike, require_unused
from ispac.formats.tensors import as_complex
from ispac.physics.echo import velocity_period
from ispac.physics.system import design_shapes
from ispac.plots.positions import position_plot
from ispac.positioning.echoes import Echoes, in_white_noise, readings
from ispac.positioning.estimators import completed, estimator_for, run_estimator
from ispac.positioning.fit import Fit, best_reading, judge
from ispac.positioning.likeliest import FALSE_ALARM
from ispac.positioning.search import Region, Span
from ispac.scenario import Scenario, ScenarioLike, as_scenario
from ispac.studies.locating.report import Positions, positions_of, state_columns, write_positions
from ispac.studies.locating.trials import Estimates, trial_chunks

COMPARED = 4  # trials on which the conventions are compared
COMPARED_SNAPSHOTS = 1024  # of each, since the search for motion grows with their square


def _given(value: Any, role: str, variables: Mapping[str, str], record: dict[str, Any]) -> Any:
    """``value`` itself, or the array for ``role`` in the file that it names."""
    if not isinstance(value, str | os.PathLike):
        if role in variables:
            raise InputError(f"variables names {role}, which is given as an array")
        return value
    file = open_design(value) if role == "analog" else ArrayFile(value)
    only = {role: file.arrays[0]} if len(file.arrays) == 1 else {}
    return read_role(file, role, only | dict(variables), record)


def _in_degrees(span: Span) -> Span:
    return math.degrees(span[0]), math.degrees(span[1])


def _mixing(scenario: Scenario, analog: Any, trials: int) -> Tensor:
    """One F for all trials, or one for each."""
    mixing = arrange_together({"analog": as_complex(analog, "analog")}, design_shapes(scenario))["analog"]
    require_finite(mixing, "analog")
    if (mixing == mixing[0]).all():
        return mixing[:1]
    if len(mixing) != trials:
        raise InputError(
            f"analog holds {len(mixing)} different draws, but the echoes must be of one design, or of one each"
        )
    return mixing


def _in_convention(echoes: Echoes, convention: str) -> Echoes:
    """A source that writes aᴴx may conjugate what it receives too, so the reading that fits better is taken."""
    if convention == "transpose":
        return echoes
    name = best_reading({name: each for name, each in readings(echoes[:COMPARED]).items() if name != "transpose"})[0]
    if name == "conjugate":
        tell("Read the echo with the receiving array's response conjugated too, which fits better")
    return readings(echoes)[name]


def _sample(recording: Recording, region: Region, fit: Fit, orders: Orders, convention: str) -> OwnEcho:
    """A few of the trials that fit poorly, or the first ones if all fit."""
    scenario, poor = recording.scenario, indices(fit.rest | ~fit.found.any(1))
    trials = poor if len(poor) else torch.arange(len(fit), device=poor.device)
    # Fewer snapshots would move the middle of the block, which the search for a moving target is centred on.
    snapshots = recording.echo.shape[-1] if scenario.moves else COMPARED_SNAPSHOTS
    reading = Reading(orders, convention, scenario.moves, scenario.target_wavefront)
    return OwnEcho(recording.part(trials[:COMPARED], snapshots), region, reading, fits=not len(poor))


@torch.no_grad()
def estimate(
    scenario: ScenarioLike | Echoes,
    echo: Any = None,
    waveform: Any = None,
    analog: Any = None,
    *,
    estimator: str | Callable[..., Any] | None = None,
    sector_deg: Span | None = None,
    range_m: Span | None = None,
    variables: Mapping[str, str] | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    parts: str | None = None,
    convention: Convention = "transpose",
    progress: Progress | None = None,
    elevation_deg: Span | None = None,
    antenna_order: AntennaOrder = "columns",
    subcarrier_order: SubcarrierOrder = "rising",
) -> Positions:
    """The position from your own samples. What the samples do not tell is NaN, and a warning says why.

    Each array may be a file, and may have a trial axis and a subcarrier axis. What is not given is read from the
    echo's file. The other arguments are as for `locate`, and `parts` and the two orders as for
    `load_channels`.

    Args:
        scenario: The system, or `Echoes`, which hold the three arrays too.
        echo: (N_b, T) on the downlink, or (N_RF, T) on the uplink after the users are cancelled.
        waveform: X (N_a, T) at the downlink's antennas, or the uplink's S (N_b, T).
        analog: The uplink's F.
        variables: The names of a file's arrays by role, such as `{"echo": "Y1"}`.
        convention: "hermitian-all" if the source writes aᴴx.
    """
    simulated = isinstance(scenario, Echoes)
    if isinstance(scenario, Echoes):
        sector_deg = sector_deg or _in_degrees(scenario.sector)
        echo, waveform, analog, range_m = scenario.echo, scenario.waveform, scenario.analog, range_m or scenario.ranges
        elevation_deg = elevation_deg or (scenario.elevations and _in_degrees(scenario.elevations))
        scenario = scenario.scenario
    if echo is None:
        raise InputError("estimate needs an echo; ispac.simulate makes one")
    require_convention(
        convention, "transpose", "hermitian-all", otherwise="concerns channels; for aᴴx use hermitian-all"
    )
    scenario, record = as_scenario(scenario), dict[str, Any]()
    orders = Orders(antenna_order, subcarrier_order)
    orders.require_effect(scenario, with_assist=scenario.echo_receiver == "assist")
    finder = estimator_for(scenario, estimator)
    require_unused(out, overwrite)
    region, given = Region.around(scenario, sector_deg, range_m, elevation_deg), {"echo": echo, "waveform": waveform}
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
    mixing = _mixing(scenario, given["analog"], len(received)).to(received.device) if "analog" in given else None
    tell_system(scenario, users=False)
    tell_read(record)
    warn_of_idle([] if simulated else changed_keys(scenario), idle_for_echo(scenario, received.shape[-1]))
    if not simulated:
        report(table.AXES, scenario)

    if scenario.moves:
        scenario = scenario.replace(snapshots=received.shape[-1])
        tell(
            f"The radial velocity is ambiguous by multiples of {velocity_period(scenario):.3g} m/s, so the one "
            "nearest to target_velocity_mps is given"
        )
    analog_is_ours = isinstance(analog, str | os.PathLike) and is_own(open_design(analog))
    recording = Recording(scenario, received, sent, mixing, analog_is_ours)
    echoes = _in_convention(recording.read(orders, region), convention)
    estimates, fits = Estimates(), []
    shared = mixing is None or len(mixing) == 1
    for piece in trial_chunks(scenario, region, len(received)) if shared else chunks(len(received), 1):
        if progress:
            progress(piece.start, len(received))
        found = run_estimator(finder, echoes[piece])
        estimates.add(found)
        fits.append(judge(*in_white_noise(echoes[piece]), completed(scenario, found.states)))
    found, fit = estimates.joined(), Fit.join(fits)
    is_sound = simulated and not (fit.rest | ~fit.found.any(1)).any()  # our own echoes are in our own order
    misreadings = [] if is_sound else report(table.READING, _sample(recording, region, fit, orders, convention))
    if any(facts["spoils_position"] for facts in misreadings):
        fit = replace(fit, found=torch.zeros_like(fit.found))
    else:
        report(table.FIT, Fitted(echoes, region, fit, finder.name, found.misread))
    found = replace(found, states=found.states.where(fit.told & fit.found[..., None], math.nan))
    search = Search(scenario, region, found.states, fit.curvature[fit.found])
    report((*table.ALIASES, *table.PERIODS, *table.EDGES), search)
    columns = {"explained_share": fit.explained, "target_found": fit.found.squeeze(1)}
    summary: dict[str, Any] = {"seed": None, "estimator": finder.name, "read": record, "false_alarm_rate": FALSE_ALARM}
    summary |= {"detection_threshold": float(fit.threshold[0])} | {
        name: each.tolist() for name, each in columns.items()
    }
    positions = positions_of(scenario, region, found.states, summary)
    if out is not None:
        plots = {"positions": position_plot(scenario, found, None)}
        write_positions(positions, state_columns(scenario, found.states) | columns, plots, out, overwrite)
    return positions
