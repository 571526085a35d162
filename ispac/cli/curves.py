"""The commands that draw curves."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import ispac
from ispac.cli import code
from ispac.cli import options as o
from ispac.cli.folders import in_resumable_folder
from ispac.errors import InfeasibleError, warn


def sweep(
    vary: Annotated[
        list[str],
        Option(metavar="KEY=V1,V2,...", help="A key, your parameter, or an option such as method. Repeatable."),
    ],
    scenario: o.ScenarioFile = None,
    together: Annotated[
        list[str] | None, Option(metavar="KEY,KEY", help="Varied keys that go in step. Repeatable.")
    ] = None,
    count: Annotated[int | None, Option(help="Draws at each point. [default: 100, or all that are given]")] = None,
    problem: o.ProblemName = None,
    measure: o.Measures = None,
    method: o.MethodName = "direct",
    start: o.StartName = "auto",
    model: o.ModelPath = None,
    network: o.Network = None,
    no_refine: o.NoRefine = False,
    tolerance: o.Tolerance = None,
    restarts: o.Restarts = None,
    estimator: o.EstimatorName = None,
    trials: Annotated[int | None, Option(help="Echoes for each draw's RMSE. [default: 50]")] = None,
    channels: o.Channels = None,
    variable: o.Variable = None,
    axes: o.Axes = None,
    convention: o.Convention = "transpose",
    parts: o.Parts = None,
    group: o.Group = False,
    antenna_order: o.AntennaOrder = "columns",
    subcarrier_order: o.SubcarrierOrder = "rising",
    positions: o.Positions = None,
    coordinates: o.Coordinates = None,
    workers: o.WorkerCount = None,
    scheduler: o.Scheduler = None,
    sets: o.Sets = None,
    seed: o.Seed = 0,
    out: o.Out = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Vary scenario keys over paired draws. The same command resumes."""
    from ispac.files.settings import normal_key, parse_overrides, parse_variations
    from ispac.studies.curves.sweep import COUNT, RUN_KEYS
    from ispac.studies.curves.tabulate import measures_of

    sets, parameters = code.split_sets(sets, problem, measure, channels, method, start, estimator, *vary)
    varied, changes = parse_variations(vary), parse_overrides(sets)
    for key in changes.keys() & varied.keys():
        warn(f"--set {key} has no effect: the key is varied")
    # The base need only be valid together with the varied keys.
    first = {key: values[0] for key, values in varied.items() if key in ispac.Scenario.model_fields}
    settings = ispac.load_scenario(scenario, **changes | first)
    groups = [[normal_key(key) for key in group.split(",")] for group in together or []]
    given: dict[str, Any] = {
        "together": groups or None,
        "model": model,
        "network": network,
        "estimator": estimator,
        "trials": trials,
        "tolerance": tolerance,
        "restarts": restarts,
        "start": None if start == "auto" else start,
    }
    file = o.channel_file(channels, variable, axes, convention, parts, group, antenna_order, subcarrier_order)
    given |= {"channels": str(channels) if callable(file) else file, "positions": positions}
    given |= {"problem": problem, "measures": measure or None, "parameters": parameters or None}
    chosen: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    chosen |= {"refine": False} if no_refine else {}
    named = settings, dict(varied), count or COUNT, method, seed, *chosen.items(), *["group"] * group
    chosen.pop("network", None)
    chosen |= code.problem_options(problem, measure, parameters) | {"channels": file}
    chosen |= code.start_options(start, network, model, seed)
    chosen |= {"method": code.named("method", method), "estimator": code.named("estimator", estimator)}
    varied |= {key: [code.named(key, value) for value in varied[key]] for key in varied.keys() & RUN_KEYS}
    if network and "start" in varied:
        varied["start"].append(chosen.pop("start"))
    from ispac.cli.printing.designs import print_sweep
    from ispac.cli.progress import progress_bar

    chosen |= {"positions": o.positions(positions, coordinates), **o.worker_options(workers, scheduler)}
    chosen |= {"vary": varied, "count": count, "seed": seed, "overwrite": overwrite}

    def work(folder: Path) -> list[dict[str, Any]]:
        with progress_bar("shards", resumes=True, overwrite=overwrite) as progress:
            return ispac.sweep(settings, out=folder, progress=progress, **chosen)

    folder, table = in_resumable_folder(work, out, "runs/sweep", *named)
    print_sweep(table, list(varied), measures_of(folder))
    print(f"Results are in {folder}")
    if not any(row["feasible_share"] for row in table):
        raise InfeasibleError("no draw has a feasible design at any point")


def redraw(
    sweep: Annotated[Path, Argument(help="The folder of a finished sweep.")],
    across: Annotated[str | None, Option(metavar="KEY", help="The varied key on the x axis.")] = None,
    panels: Annotated[
        str | None,
        Option(metavar="A,B,...", help="range, angle, elevation, velocity, rate, min-rate, power, feasible, measures."),
    ] = None,
) -> None:
    """Draw a sweep again, without solving."""
    print(
        ispac.redraw(
            sweep, across=across, panels=None if panels is None else [name.strip() for name in panels.split(",")]
        )
    )


def figures(
    quick: Annotated[bool, Option("--quick", help="Fewer points and draws.")] = False,
    only: Annotated[
        list[str] | None, Option(metavar="NAME", help="Just this figure, such as monostatic-range. Repeatable.")
    ] = None,
    count: Annotated[int | None, Option(help="Draws at each point. [default: 100, or 20 if quick]")] = None,
    workers: o.WorkerCount = None,
    scheduler: o.Scheduler = None,
    seed: o.Seed = 0,
    out: o.Out = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Redraw the paper's results figures. The same command resumes."""
    from ispac.cli.progress import progress_bar

    chosen: dict[str, Any] = {"quick": quick, "count": count, "seed": seed, "only": only, "overwrite": overwrite}

    def work(folder: Path) -> list[Path]:
        with progress_bar("points", resumes=True, overwrite=overwrite) as progress:
            return ispac.figures(out=folder, progress=progress, **chosen | o.worker_options(workers, scheduler))

    _, paths = in_resumable_folder(work, out, "runs/figures", quick, count, seed, *only or ())
    print(*paths, "Each has a PDF and a CSV beside it.", sep="\n")
