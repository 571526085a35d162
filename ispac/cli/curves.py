"""The commands that draw curves."""

from typing import Annotated, Any

from typer import Option

import ispac
from ispac.cli import options as o
from ispac.errors import InfeasibleError, warn


def sweep(
    vary: Annotated[list[str], Option(metavar="KEY=V1,V2,...", help="A key and its values. Repeatable.")],
    scenario: o.ScenarioFile = None,
    count: Annotated[int, Option(help="Draws at each point.")] = 100,
    method: o.MethodName = "direct",
    workers: o.WorkerCount = None,
    scheduler: o.Scheduler = None,
    sets: o.Sets = None,
    seed: o.Seed = 0,
    out: o.Out = None,
) -> None:
    """Vary scenario keys over paired draws. The same command resumes."""
    from ispac.files.settings import parse_overrides, parse_variations

    varied = parse_variations(vary)
    # The base need only be valid together with the varied keys.
    first = {key: values[0] for key, values in varied.items()}
    changes = parse_overrides(sets or [])
    for key in changes.keys() & varied.keys():
        warn(f"--set {key} has no effect: the key is varied")
    settings = ispac.load_scenario(scenario, **changes | first)
    folder = o.resumable_folder(out, "runs/sweep", settings, varied, count, method, seed)
    from ispac.cli.printing.designs import print_sweep
    from ispac.cli.progress import progress_bar

    chosen: dict[str, Any] = {"method": method, **o.worker_options(workers, scheduler)}
    with progress_bar("shards", resumes=True) as progress:
        table = ispac.sweep(settings, vary=varied, count=count, seed=seed, out=folder, progress=progress, **chosen)
    print_sweep(table, list(varied))
    print(f"Results are in {folder}")
    if not any(row["feasible_share"] for row in table):
        raise InfeasibleError("no draw has a feasible design at any point")


def figures(
    quick: Annotated[bool, Option("--quick", help="Fewer points and draws.")] = False,
    count: Annotated[int | None, Option(help="Draws at each point. [default: 100, or 20 if quick]")] = None,
    workers: o.WorkerCount = None,
    scheduler: o.Scheduler = None,
    seed: o.Seed = 0,
    out: o.Out = None,
) -> None:
    """Redraw the paper's results figures. The same command resumes."""
    from ispac.cli.progress import progress_bar

    folder = o.resumable_folder(out, "runs/figures", quick, count, seed)
    with progress_bar("points", resumes=True) as progress:
        pool = o.worker_options(workers, scheduler)
        paths = ispac.figures(out=folder, quick=quick, count=count, seed=seed, progress=progress, **pool)
    print(*paths, "Each has a PDF and a CSV beside it.", sep="\n")
