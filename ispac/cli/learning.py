"""The commands that generate datasets, train and evaluate."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import ispac
from ispac.cli import code
from ispac.cli import options as o
from ispac.cli.folders import in_resumable_folder
from ispac.errors import InfeasibleError


def generate(
    scenario: Annotated[Path | None, Argument(metavar="[SCENARIO]", help="A scenario or a recipe with ranges.")] = None,
    count: Annotated[int | None, Option(help="Rows to make. [default: all that are given]")] = None,
    problem: o.ProblemName = None,
    method: Annotated[
        str | None, Option(metavar="NAME", help=f"{o.METHOD_HELP} [default: pdd-ao, or direct for another problem]")
    ] = None,
    tolerance: o.Tolerance = None,
    restarts: o.Restarts = None,
    analog_step: o.AnalogStep = None,
    digital_step: o.DigitalStep = None,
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
    """Draw a dataset and label it. The same command resumes."""
    from ispac.files.settings import load_recipe, parse_overrides

    sets, parameters = code.split_sets(sets, problem, channels, method)
    recipe = load_recipe(scenario, parse_overrides(sets))
    file = o.channel_file(channels, variable, axes, convention, parts, group, antenna_order, subcarrier_order)
    given = [str(channels) if callable(file) else file, positions, tolerance, analog_step, digital_step, group]
    given += [restarts is not None and f"{restarts} restarts", problem, parameters]
    labeller, prefix = code.named("method", method), f"data/{recipe.scenario.link}"
    from ispac.cli.printing.learning import print_dataset
    from ispac.cli.progress import progress_bar

    chosen: dict[str, Any] = {"method": labeller, "tolerance": tolerance, **o.worker_options(workers, scheduler)}
    chosen |= {
        "restarts": restarts,
        "analog_step": analog_step,
        "digital_step": digital_step,
        "channels": file,
        "positions": o.positions(positions, coordinates),
    }
    chosen |= {"count": count, "seed": seed, "overwrite": overwrite} | code.problem_options(problem, None, parameters)

    def work(folder: Path) -> "ispac.Dataset":
        with progress_bar("shards", resumes=True, overwrite=overwrite) as progress:
            return ispac.generate(recipe, out=folder, progress=progress, **chosen)

    name = method or "pdd-ao"
    _, dataset = in_resumable_folder(work, out, prefix, recipe.table(), count, name, seed, *filter(None, given))
    if not print_dataset(dataset):
        raise InfeasibleError("no row has a feasible design; loosen a limit such as min_sinr_db, or see the warnings")


def train(
    dataset: o.DatasetFolder,
    epochs: Annotated[int, Option(help="Passes over the train rows.")] = 20,
    loss: Annotated[str, Option(metavar="NAME", help="crb, label, multipliers or both.")] = "crb",
    batch_size: Annotated[int, Option(help="Rows in a batch, at most.")] = 64,
    learning_rate: Annotated[float, Option(help="Adam's peak rate.")] = 3e-3,
    resume: Annotated[bool, Option("--resume", help="Train a finished run on, to --epochs.")] = False,
    init: Annotated[str | None, Option(metavar="MODEL|shipped", help="Begin from these weights.")] = None,
    network: o.Network = None,
    accelerator: Annotated[str, Option(help="Passed to Lightning.")] = "cpu",
    devices: Annotated[str, Option(help="Passed to Lightning.")] = "1",
    strategy: Annotated[str, Option(help="Passed to Lightning.")] = "auto",
    seed: o.Seed = 0,
    out: o.Out = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Train the warm-start network, or your own. The same command resumes."""
    chosen: dict[str, Any] = {"loss": loss, "batch_size": batch_size, "learning_rate": learning_rate, "seed": seed}
    chosen |= ({"init": init} if init else {}) | ({"network": network} if network else {})
    data = ispac.Dataset(dataset)
    named = data.settings, dict(chosen)
    from ispac.cli.printing.learning import print_training
    from ispac.cli.progress import progress_bar

    chosen |= {
        "accelerator": accelerator,
        "devices": int(devices) if devices.isdecimal() else devices,
        "strategy": strategy,
        "network": network and code.network(network, seed),
    }
    chosen |= {"epochs": epochs, "resume": resume, "overwrite": overwrite}

    def work(folder: Path) -> Path:
        watch = f"Watch with: tensorboard --logdir {o.quoted(folder)}"
        with progress_bar("epochs", resumes=True, first_words=watch, overwrite=overwrite) as progress:
            return ispac.train(data, out=folder, progress=progress, **chosen)

    _, model = in_resumable_folder(work, out, "runs/train", *named)
    print_training(model)


def evaluate(
    dataset: o.DatasetFolder,
    model: o.ModelPath = None,
    network: o.Network = None,
    method: o.MethodName = "direct",
    starts: Annotated[
        str | None, Option(metavar="A,B,...", help="The starts to compare, also as FILE.py:NAME. [default: all]")
    ] = None,
    limit: Annotated[int | None, Option(help="Use at most this many test rows.")] = None,
    outside: Annotated[int, Option(help="Draws to add from outside the trained range.")] = 32,
    library: Annotated[Path | None, Option(metavar="DATASET", help="Take the nearest label from here.")] = None,
    tolerance: o.Tolerance = None,
    repeats: Annotated[int | None, Option(help="Timings of each run. [default: 3, or 1 with pdd-ao]")] = None,
    seed: o.Seed = 0,
    out: o.Out = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Compare the network with the unlearned starts, on test rows. The same command resumes."""
    from ispac.cli.printing.evaluation import print_evaluation
    from ispac.cli.progress import progress_bar

    folder = o.fresh_folder(out, "evaluate")
    chosen: dict[str, Any] = {
        "method": code.named("method", method),
        "limit": limit,
        "outside": outside,
        "library": library,
        "seed": seed,
    }
    chosen |= {"tolerance": tolerance, "repeats": repeats}
    names = [code.named("start", name.strip()) for name in starts.split(",")] if starts else None
    if network:
        from ispac.studies.learning.evaluate import usual_starts

        names, model = (
            [*(names or usual_starts(ispac.Dataset(dataset))), code.trained_network(network, model, seed)],
            None,
        )
    chosen |= {"starts": names} if names else {}
    with progress_bar("runs", resumes=True) as progress:
        summary = ispac.evaluate(dataset, model, out=folder, overwrite=overwrite, progress=progress, **chosen)
    print_evaluation(summary)
    print(
        f"evaluation.csv and crb-against-time.png have the tails, the intervals and the times. Results are in {folder}"
    )
