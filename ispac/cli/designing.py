"""The commands that make, score and export designs."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import ispac
from ispac.cli import code
from ispac.cli import options as o
from ispac.errors import InfeasibleError


def design(
    scenario: o.ScenarioFile = None,
    channels: o.Channels = None,
    count: Annotated[int | None, Option(help="Channel draws to make. [default: 1]")] = None,
    positions: o.Positions = None,
    problem: o.ProblemName = None,
    measure: o.Measures = None,
    method: o.MethodName = "direct",
    start: o.StartName = "auto",
    model: o.ModelPath = None,
    network: o.Network = None,
    no_refine: o.NoRefine = False,
    tolerance: o.Tolerance = None,
    restarts: o.Restarts = None,
    fallback: Annotated[bool, Option("--fallback", help="Hand the draws that learned fails on to direct.")] = False,
    analog_step: o.AnalogStep = None,
    digital_step: o.DigitalStep = None,
    variable: o.Variable = None,
    axes: o.Axes = None,
    convention: o.Convention = "transpose",
    parts: o.Parts = None,
    group: o.Group = False,
    antenna_order: o.AntennaOrder = "columns",
    subcarrier_order: o.SubcarrierOrder = "rising",
    coordinates: o.Coordinates = None,
    sets: o.Sets = None,
    seed: o.Seed = 0,
    out: o.Out = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Find the design with the lowest CRB, or the best one for another goal or for your own problem."""
    sets, parameters = code.split_sets(sets, problem, measure, channels, method, start)
    settings, folder = o.scenario(scenario, sets), o.fresh_folder(out, "design")
    from ispac.cli.printing.designs import print_result
    from ispac.cli.progress import progress_bar
    from ispac.diagnostics.report import remedy
    from ispac.studies.running.workers import one_thread

    names = {"method": code.named("method", method), "analog_step": analog_step, "digital_step": digital_step}
    names |= code.start_options(start, network, model, seed)
    names |= code.problem_options(problem, measure, parameters)
    with one_thread(), progress_bar("draws", quick=True) as progress:
        result = ispac.design(
            settings,
            o.channel_file(channels, variable, axes, convention, parts, group, antenna_order, subcarrier_order),
            count=count,
            positions=o.positions(positions, coordinates),
            refine=not no_refine,
            seed=seed,
            out=folder,
            overwrite=overwrite,
            progress=progress,
            tolerance=tolerance,
            restarts=restarts,
            fallback=fallback,
            **names,
        )
    print_result(result)
    print(f"Results are in {folder}")
    if not result.feasible.any():
        raise InfeasibleError(f"no draw has a feasible design; {remedy(result, method, not no_refine)}")


def score(
    design: Annotated[Path, Option(metavar="FILE", help="A file of arrays, or the folder of a design.")],
    scenario: o.ScenarioFile = None,
    channels: o.Channels = None,
    problem: o.ProblemName = None,
    measure: o.Measures = None,
    variable: o.Roles = None,
    axes: o.Axes = None,
    convention: o.FullConvention = "transpose",
    parts: o.Parts = None,
    group: o.Group = False,
    antenna_order: o.AntennaOrder = "columns",
    subcarrier_order: o.SubcarrierOrder = "rising",
    sets: o.Sets = None,
    seed: Annotated[int, Option(help="Seed of a channel model.")] = 0,
    out: o.Out = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Give the CRB and SINRs of a design made anywhere.

    Without SCENARIO, a design that ispac wrote is scored under its own scenario.
    """
    sets, parameters = code.split_sets(sets, problem, measure, channels)
    settings, roles, folder = (o.scenario_or_changes(scenario, sets), o.roles(variable), o.fresh_folder(out, "score"))
    from ispac.cli.printing.designs import print_score
    from ispac.files.designs import name_for, open_design

    given = None
    if channels or axes or parts or group:
        name = roles.get("channels") if channels else name_for(open_design(design), "channels", roles)
        given = o.channel_file(channels or open_design(design).path, name, axes, "transpose", parts, group)
    read: dict[str, Any] = {"variables": roles, "convention": convention}
    read |= {"antenna_order": antenna_order, "subcarrier_order": subcarrier_order}
    read |= code.problem_options(problem, measure, parameters) | {"seed": seed}
    print_score(ispac.score(settings, design, given, out=folder, overwrite=overwrite, **read))
    print(f"Results are in {folder}")


def export(
    source: Annotated[Path, Argument(help="A design file, the folder of a design, or a dataset.")],
    out: o.Out = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Write a design or a dataset as MATLAB files."""
    for path in ispac.export(source, out=o.fresh_folder(out, "export"), overwrite=overwrite):
        print(path)
