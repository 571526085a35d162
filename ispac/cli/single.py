"""The commands that work on one scenario or one design."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import ispac
from ispac.cli import options as o
from ispac.errors import InfeasibleError


def _roles(assignments: list[str] | None) -> dict[str, str]:
    from ispac.files.settings import split_assignment

    return {role: name.strip() for role, name in map(split_assignment, assignments or [])}


def _scenario_or_changes(scenario: Path | None, sets: list[str] | None) -> Any:
    """Without a scenario file, the keys change the scenario that is stored with a design."""
    from ispac.files.settings import parse_overrides

    changes = parse_overrides(sets or [])
    return changes if scenario is None else ispac.load_scenario(scenario, **changes)


def _scenario(scenario: Path | None, sets: list[str] | None) -> "ispac.Scenario":
    from ispac.files.settings import parse_overrides

    return ispac.load_scenario(scenario, **parse_overrides(sets or []))


def design(
    scenario: o.ScenarioFile = None,
    channels: o.Channels = None,
    count: Annotated[int | None, Option(help="Channel draws to make. [default: 1]")] = None,
    positions: Annotated[Path | None, Option(metavar="CSV", help="Put the users at these positions.")] = None,
    method: o.MethodName = "direct",
    start: Annotated[str, Option(metavar="NAME", help="auto, random, focus, fixed-point or learned.")] = "auto",
    model: o.ModelPath = None,
    no_refine: Annotated[bool, Option("--no-refine", help="Keep the start's phases; solve the digital part.")] = False,
    analog_step: Annotated[str | None, Option(metavar="local|sdr", help="pdd-ao's F step.")] = None,
    digital_step: Annotated[str | None, Option(metavar="exact|sca", help="pdd-ao's uplink digital step.")] = None,
    variable: o.Variable = None,
    axes: o.Axes = None,
    convention: o.Convention = "transpose",
    parts: o.Parts = None,
    coordinates: Annotated[str | None, Option(metavar="polar|cartesian", help="Of positions without a header.")] = None,
    sets: o.Sets = None,
    seed: o.Seed = 0,
    out: o.Out = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Find the design with the lowest CRB."""
    settings, folder = _scenario(scenario, sets), o.fresh_folder(out, "design")
    from ispac.cli.printing import print_result
    from ispac.cli.progress import progress_bar
    from ispac.files.positions import load_positions
    from ispac.studies.designing.advice import remedy
    from ispac.studies.running.workers import one_thread

    if positions is None:
        o.refuse_unused("needs --positions", coordinates=coordinates)
    names: dict[str, Any] = {"method": method, "start": start, "analog_step": analog_step, "digital_step": digital_step}
    kind: Any = coordinates
    with one_thread(), progress_bar("draws", quick=True) as progress:
        result = ispac.design(
            settings,
            o.channel_file(channels, variable, axes, convention, parts),
            count=count,
            positions=None if positions is None else load_positions(positions, kind),
            model=model,
            refine=not no_refine,
            seed=seed,
            out=folder,
            overwrite=overwrite,
            progress=progress,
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
    variable: o.Roles = None,
    axes: o.Axes = None,
    convention: o.Convention = "transpose",
    parts: o.Parts = None,
    sets: o.Sets = None,
    out: o.Out = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Give the CRB and SINRs of a design made anywhere.

    Without SCENARIO, a design that ispac wrote is scored under its own scenario.
    """
    settings, roles, folder = (_scenario_or_changes(scenario, sets), _roles(variable), o.fresh_folder(out, "score"))
    from ispac.cli.printing import print_score
    from ispac.files.designs import name_for, open_design

    given = None
    if channels or axes or parts or convention != "transpose":
        name = roles.get("channels") if channels else name_for(open_design(design), "channels", roles)
        given = o.channel_file(channels or open_design(design).path, name, axes, convention, parts)
    print_score(ispac.score(settings, design, given, variables=roles, out=folder, overwrite=overwrite))
    print(f"Results are in {folder}")


def locate(
    scenario: o.ScenarioFile = None,
    trials: Annotated[int | None, Option(help="Echoes to simulate. [default: 500]")] = None,
    estimator: Annotated[str, Option(metavar="two-stage|joint", help="joint adds maximum likelihood.")] = "two-stage",
    sector: Annotated[str | None, Option(metavar="LOW,HIGH", help="Angles to search, in degrees.")] = None,
    range_: Annotated[str | None, Option("--range", metavar="LOW,HIGH", help="Ranges to search, in metres.")] = None,
    true_angle: Annotated[float | None, Option(help="The true angle in degrees, if not the scenario's.")] = None,
    true_range: Annotated[float | None, Option(help="The true range in metres, if not the scenario's.")] = None,
    true_wavefront: Annotated[str | None, Option(metavar="fresnel|spherical", help="The true wavefront.")] = None,
    sic: Annotated[str | None, Option(metavar="perfect|decoded", help="How uplink users are cancelled.")] = None,
    method: Annotated[str | None, Option(metavar="direct|pdd-ao", help="The optimiser.")] = None,
    design: Annotated[Path | None, Option(metavar="FILE", help="Use this design instead of making one.")] = None,
    echo: Annotated[Path | None, Option(metavar="FILE", help="Your own echo, instead of simulating.")] = None,
    waveform: Annotated[Path | None, Option(metavar="FILE", help="Its waveform, if not in the same file.")] = None,
    variable: o.Roles = None,
    parts: o.Parts = None,
    sets: o.Sets = None,
    seed: o.Seed = 0,
    out: o.Out = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Estimate the target's position, and compare the error with the CRB."""
    settings = _scenario_or_changes(scenario, sets) if design and not echo else _scenario(scenario, sets)
    folder = o.fresh_folder(out, "locate")
    shared: dict[str, Any] = {"sector_deg": o.span("--sector", sector), "range_m": o.span("--range", range_)}
    shared |= {"estimator": estimator, "out": folder, "overwrite": overwrite}
    simulated: dict[str, Any] = {"trials": trials, "sic": sic, "method": method, "true_wavefront": true_wavefront}
    from ispac.cli.printing import print_positions
    from ispac.studies.running.workers import one_thread

    with one_thread():
        if echo:
            o.refuse_unused(
                "does not go with --echo", **simulated, true_angle=true_angle, true_range=true_range, seed=seed or None
            )
            found = ispac.estimate(settings, echo, waveform, design, variables=_roles(variable), parts=parts, **shared)
        else:
            o.refuse_unused("needs --echo", waveform=waveform, variable=variable, parts=parts)
            if design:
                o.refuse_unused("does not go with --design, which is used as it is", method=method)
            shared |= {name: value for name, value in simulated.items() if value is not None}
            found = ispac.locate(
                settings, design=design, true_angle_deg=true_angle, true_range_m=true_range, seed=seed, **shared
            )
    print_positions(found)
    print(f"Results are in {folder}")


def export(
    source: Annotated[Path, Argument(help="A design file, the folder of a design, or a dataset.")],
    out: o.Out = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Write a design or a dataset as MATLAB files."""
    for path in ispac.export(source, out=o.fresh_folder(out, "export"), overwrite=overwrite):
        print(path)
