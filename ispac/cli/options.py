"""Options that several commands share, and their defaults."""

import os
import re
import shlex
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import ispac
from ispac.cli import code
from ispac.cli.folders import fresh_folder as fresh_folder
from ispac.errors import InputError

ScenarioFile = Annotated[
    Path | None, Argument(metavar="[SCENARIO]", help="A TOML file of scenario keys.", show_default=False)
]
DatasetFolder = Annotated[Path, Argument(metavar="DATASET", help="A folder that `generate` wrote.")]
Sets = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Set a scenario key, or a parameter of your function. Repeatable."),
]
Out = Annotated[Path | None, Option(metavar="DIR", help="The folder for the results.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an earlier run in --out. Other files there are kept.")]
Seed = Annotated[int, Option(help="Seed of all random draws.")]
METHOD_HELP = "direct, pdd-ao, learned, zero-forcing, matched-filter, alt-min, or your own as FILE.py:NAME."
MethodName = Annotated[str, Option(metavar="NAME", help=METHOD_HELP)]
EstimatorName = Annotated[str | None, Option(metavar="NAME", help="two-stage, joint, music-2d, or your FILE.py:NAME.")]
Network = Annotated[str | None, Option(metavar="FILE.py:NAME", help="A function or class that builds your network.")]
ModelPath = Annotated[Path | None, Option(help="A model file or training folder. [default: the shipped model]")]
WorkerCount = Annotated[int | None, Option(help="Local processes. [default: one for each core]")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler instead.")]
Channels = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        help="Your channels: NumPy, MATLAB, Octave, HDF5 or CSV; a folder or quoted pattern with one file a user; or a "
        "channel model as FILE.py:NAME.",
    ),
]
ProblemName = Annotated[
    str | None, Option(metavar="FILE.py:NAME", help="Your ispac.Problem, or a function that returns one.")
]
Measures = Annotated[
    list[str] | None,
    Option("--measure", metavar="NAME", help="Report a figure of the score, or your FILE.py:NAME. Repeatable."),
]
Positions = Annotated[Path | None, Option(metavar="CSV", help="Put the users at these positions.")]
Coordinates = Annotated[
    str | None,
    Option(
        metavar="polar|zenith|cartesian|AXES",
        help="How to read --positions. zenith is 3GPP's theta and phi. AXES, such as yxz, are broadside, along and up.",
    ),
]
AntennaOrder = Annotated[
    str, Option(metavar="columns|rows|columns-up|rows-up", help="How your data number a panel, from the top or up.")
]
SubcarrierOrder = Annotated[str, Option(metavar="rising|fft", help="fft if your data have the DC subcarrier first.")]
StartName = Annotated[
    str, Option(metavar="NAME", help="auto, random, focus, fixed-point, learned, or your FILE.py:NAME.")
]
Tolerance = Annotated[float | None, Option(help="Stop about this far above the optimum. [default: 0.001]")]
Restarts = Annotated[int | None, Option(help="More starts for every draw, for more certainty. [default: as needed]")]
NoRefine = Annotated[bool, Option("--no-refine", help="Keep the start's phases; solve the digital part.")]
Axes = Annotated[
    str | None, Option(help="The channel array's axes, such as draw,user,antenna,subcarrier. A sum is added up.")
]
Group = Annotated[bool, Option("--group", help="The channels are a pool of users; consecutive ones form the draws.")]
Convention = Annotated[str, Option(metavar="transpose|hermitian", help="Whether a user receives h^T x or h^H x.")]
FullConvention = Annotated[
    str, Option(metavar="transpose|hermitian|hermitian-all", help="The source writes h^T x, h^H x, or h^H x and a^H x.")
]
AnalogStep = Annotated[str | None, Option(metavar="local|sdr", help="pdd-ao's step for F. The paper's own is sdr.")]
DigitalStep = Annotated[str | None, Option(metavar="exact|sca", help="Its uplink digital step. The paper's is sca.")]
Variable = Annotated[str | None, Option(metavar="NAME", help="The channels' variable, or RE,IM to join two.")]
Parts = Annotated[
    str | None, Option(metavar="axis|stacked|paired|real", help="How a real array holds real and imaginary parts.")
]
Roles = Annotated[
    list[str] | None, Option(metavar="ROLE=NAME", help="Name a file's array, as in analog=F1. Repeatable.")
]


def worker_options(workers: int | None, scheduler: str | None) -> dict[str, Any]:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    from ispac.studies.running.workers import most_workers

    return {
        "workers": (1 if scheduler else min(cores, most_workers())) if workers is None else workers,
        "scheduler": scheduler,
    }


def span(option: str, text: str | None, form: str = "LOW,HIGH") -> tuple[float, float] | None:
    if text is None:
        return None
    try:
        low, high = map(float, text.split(","))
    except ValueError:
        raise InputError(f"{option} takes {form}, not {text!r}") from None
    return low, high


def numbers(option: str, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(number) for number in text.strip("[] ").split(",")]
    except ValueError:
        raise InputError(f"{option} takes a number for each target, as in 45,-10, not {text!r}") from None


def refuse_unused(reason: str, **options: Any) -> None:
    """An option that would be ignored is an error."""
    for name, value in options.items():
        if value is not None:
            raise InputError(f"--{name.replace('_', '-')} {reason}")


def channel_file(
    path: Path | None,
    variable: str | None,
    axes: str | None,
    convention: Any,
    parts: str | None,
    group: bool,
    antenna_order: Any = "columns",
    subcarrier_order: Any = "rising",
) -> Any:
    from ispac.files.channels import ChannelFile
    from ispac.files.orders import Orders

    is_model = path is not None and code.is_named(path)
    if path is None or is_model:
        given = None if convention == "transpose" else convention
        orders = Orders(antenna_order, subcarrier_order).unusual()
        refuse_unused(
            "needs a file of --channels" if is_model else "needs --channels",
            variable=variable,
            axes=axes,
            convention=given,
            parts=parts,
            group=group or None,
            **orders,
        )
        return code.named("channel model", str(path)) if is_model else None
    return ChannelFile(path, variable, axes, convention, parts, group, antenna_order, subcarrier_order)


def positions(path: Path | None, coordinates: Any) -> Any:
    if path is None:
        return refuse_unused("needs --positions", coordinates=coordinates)
    from ispac.files.positions import load_positions

    return load_positions(path, coordinates)


def quoted(path: Path) -> str:
    """For a command to paste. cmd.exe knows only double quotes, inside which other shells still expand a few signs."""
    if re.fullmatch(r"[\w./:-]+", text := path.as_posix()):
        return text
    return f'"{text}"' if os.name == "nt" or not re.search(r'[$`"!\\]', text) else shlex.quote(text)


def roles(assignments: list[str] | None) -> dict[str, str]:
    from ispac.files.settings import split_assignment

    return {role: name.strip() for role, name in map(split_assignment, assignments or [])}


def scenario_or_changes(path: Path | None, sets: list[str] | None) -> Any:
    """Without a scenario file, the keys change the scenario that is stored with a design."""
    from ispac.files.settings import parse_overrides

    changes = parse_overrides(sets or [])
    return changes if path is None else ispac.load_scenario(path, **changes)


def scenario(path: Path | None, sets: list[str] | None) -> "ispac.Scenario":
    from ispac.files.settings import parse_overrides

    return ispac.load_scenario(path, **parse_overrides(sets or []))
