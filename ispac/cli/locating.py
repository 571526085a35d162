"""The command that estimates positions."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import ispac
from ispac.cli import code
from ispac.cli import options as o


def locate(
    scenario: o.ScenarioFile = None,
    trials: Annotated[int | None, Option(help="Echoes to simulate. [default: 500]")] = None,
    estimator: o.EstimatorName = None,
    frames: Annotated[
        int | None, Option(help="Estimate, redesign, and go on. A moving target is tracked. [default: 1]")
    ] = None,
    sector: Annotated[str | None, Option(metavar="LOW,HIGH", help="Angles to search, in degrees.")] = None,
    range_: Annotated[str | None, Option("--range", metavar="LOW,HIGH", help="Ranges to search, in metres.")] = None,
    true_angle: Annotated[str | None, Option(metavar="A,B,...", help="Each target's true angle in degrees.")] = None,
    true_range: Annotated[str | None, Option(metavar="A,B,...", help="Each target's true range in metres.")] = None,
    elevation: Annotated[str | None, Option(metavar="LOW,HIGH", help="Elevations to search, in degrees.")] = None,
    true_elevation: Annotated[
        str | None, Option(metavar="A,B,...", help="Each one's true elevation in degrees.")
    ] = None,
    true_velocity: Annotated[str | None, Option(metavar="AWAY,ACROSS", help="The true velocity in m/s.")] = None,
    true_spread: Annotated[
        str | None, Option(metavar="DEG,M", help="Draw each trial's truth within these half-widths of the target.")
    ] = None,
    true_wavefront: Annotated[str | None, Option(metavar="fresnel|spherical", help="The true wavefront.")] = None,
    sic: Annotated[str | None, Option(metavar="perfect|decoded", help="How uplink users are cancelled.")] = None,
    method: Annotated[str | None, Option(metavar="NAME", help=o.METHOD_HELP)] = None,
    problem: o.ProblemName = None,
    design: Annotated[Path | None, Option(metavar="FILE", help="Use this design instead of making one.")] = None,
    echo: Annotated[Path | None, Option(metavar="FILE", help="Your own echo, instead of simulating.")] = None,
    waveform: Annotated[Path | None, Option(metavar="FILE", help="Its waveform, if not in the same file.")] = None,
    channels: o.Channels = None,
    variable: o.Roles = None,
    axes: o.Axes = None,
    convention: o.FullConvention = "transpose",
    group: o.Group = False,
    antenna_order: o.AntennaOrder = "columns",
    subcarrier_order: o.SubcarrierOrder = "rising",
    parts: o.Parts = None,
    sets: o.Sets = None,
    seed: o.Seed = 0,
    out: o.Out = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Estimate the target's position, and compare the error with the CRB."""
    sets, parameters = code.split_sets(sets, *() if echo else (problem, channels, method, estimator))
    settings = o.scenario_or_changes(scenario, sets) if design and not echo else o.scenario(scenario, sets)
    folder = o.fresh_folder(out, "locate")
    shared: dict[str, Any] = {"sector_deg": o.span("--sector", sector), "range_m": o.span("--range", range_)}
    shared |= {"estimator": code.named("estimator", estimator), "out": folder, "overwrite": overwrite}
    shared["elevation_deg"] = o.span("--elevation", elevation)
    true = {
        "true_angle": true_angle,
        "true_range": true_range,
        "true_elevation": true_elevation,
        "true_velocity": true_velocity,
    }
    simulated: dict[str, Any] = {
        "trials": trials,
        "frames": frames,
        "sic": sic,
        "method": code.named("method", method),
        "true_wavefront": true_wavefront,
        "true_spread": o.span("--true-spread", true_spread, "DEG,M"),
    }
    if echo or design:
        shared |= {"antenna_order": antenna_order, "subcarrier_order": subcarrier_order}
    from ispac.cli.printing.positions import print_positions
    from ispac.cli.progress import progress_bar
    from ispac.files.settings import parse_value
    from ispac.studies.running.workers import one_thread

    with one_thread(), progress_bar("trials", quick=True) as progress:
        if echo:
            o.refuse_unused("does not go with --echo", **simulated, **true, seed=seed or None, problem=problem)
            o.refuse_unused("does not go with --echo", channels=channels, axes=axes, group=group or None)
            shared |= {"variables": o.roles(variable), "parts": parts, "convention": convention}
            found = ispac.estimate(settings, echo, waveform, design, progress=progress, **shared)
        else:
            o.refuse_unused("needs --echo", waveform=waveform)
            if not channels:
                o.refuse_unused("needs --echo", variable=variable, parts=parts)
            if design and not (frames and frames > 1):
                o.refuse_unused("does not go with --design, which is used as it is", method=method)
            name = variable[-1].removeprefix("channels=") if variable else None
            orders = () if design else (antenna_order, subcarrier_order)
            shared["channels"] = o.channel_file(channels, name, axes, convention, parts, group, *orders)
            shared |= {name: value for name, value in simulated.items() if value is not None}
            shared |= code.problem_options(problem, None, parameters)
            found = ispac.locate(
                settings,
                design=design,
                true_angle_deg=o.numbers("--true-angle", true_angle),
                true_range_m=o.numbers("--true-range", true_range),
                true_elevation_deg=o.numbers("--true-elevation", true_elevation),
                true_velocity_mps=true_velocity
                and parse_value(true_velocity if "[" in true_velocity else f"[{true_velocity}]"),
                progress=progress,
                seed=seed,
                **shared,
            )
    print_positions(found)
    print(f"Results are in {folder}")
