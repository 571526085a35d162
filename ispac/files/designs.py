"""Designs that were made anywhere."""

import json
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ispac.batch import select
from ispac.errors import InputError, suggestion, tell
from ispac.files.axes import arrange_together, require_finite
from ispac.formats.arrays import ArrayFile
from ispac.formats.output import PathLike
from ispac.formats.parts import warn_if_real
from ispac.formats.tensors import as_complex
from ispac.physics.system import Design, Draws, design_shapes
from ispac.scenario import Scenario

DESIGN_FILE = "design.npz"
DESIGN_ARRAYS = ("analog", "digital", "probe_covariance")
_SYMBOLS = {
    "channels": ("H",),
    "analog": ("F",),
    "digital": ("W",),
    "probe_covariance": ("R", "Rd", "R_d", "Ru", "R_u"),
    "echo": ("Y",),
    "waveform": ("X", "S"),
}


def require_roles(variables: Mapping[str, str], used: Collection[str]) -> None:
    for key in variables.keys() - set(used):
        hint = f"only {', '.join(used)} are read here" if key in _SYMBOLS else suggestion(key, used)
        raise InputError(f"--variable has no role {key!r}; {hint}")


def name_for(file: ArrayFile, role: str, variables: Mapping[str, str]) -> str:
    """The array that ``variables`` names for ``role``, or that has the role's name or the paper's symbol."""
    if role in variables or role in file:
        return variables.get(role, role)
    found = [name for name in _SYMBOLS[role] if name in file]
    if len(found) != 1:
        problem = "several arrays that could be" if found else "no array named"
        listed = file.describe(found or None)
        raise InputError(f"{file.path} has {problem} {role!r}; choose among {listed} with --variable {role}=NAME")
    return found[0]


def read_role(file: ArrayFile, role: str, variables: Mapping[str, str], record: dict[str, Any]) -> Tensor:
    """``record`` gains where the array came from."""
    name = name_for(file, role, variables)
    values = torch.from_numpy(file.numbers(name))
    record[role] = {"path": file.path, "variable": ",".join(file.pairs.get(name, [name]))}
    return values


def tell_read(record: Mapping[str, Any]) -> None:
    """Only what was not under its role's own name. Channels with a layout have been told of."""
    renamed = {role: entry for role, entry in record.items() if entry["variable"] != role and "axes" not in entry}
    for path in dict.fromkeys(entry["path"] for entry in renamed.values()):
        named = [f"{entry['variable']} as {role}" for role, entry in renamed.items() if entry["path"] == path]
        tell(f"Read {', '.join(named)} from {path}")


def open_design(path: PathLike) -> ArrayFile:
    """A design file, the folder of a run that wrote one, or a folder of .npy files."""
    return ArrayFile(Path(path) / DESIGN_FILE if (Path(path) / DESIGN_FILE).is_file() else path)


def is_own(file: ArrayFile) -> bool:
    """Whether ispac wrote the design, also if MATLAB has saved it again."""
    return "scenario" in file and "format_version" in file


def stored_scenarios(file: ArrayFile, overrides: Mapping[str, Any]) -> list[Scenario]:
    """The scenario of each draw if ispac wrote the file, and else the default one; with ``overrides``."""
    if not is_own(file):
        return [Scenario(**overrides)]
    try:
        tables = [json.loads(text) for text in file["scenario"].ravel()]
        return [Scenario.over(table, overrides) for table in (tables[0], *tables[1:])]
    except (json.JSONDecodeError, TypeError, IndexError):
        what = file.variables["scenario"].kind
        problem = "is damaged" if what == "text" else f"is not plain text ({what})"
        raise InputError(f"the scenario stored in {file.path} {problem}; give a scenario file") from None


def arrange_design(scenario: Scenario, arrays: Mapping[str, Any]) -> tuple[Tensor, Design]:
    """Channels and design in their documented shapes. Without channels, they are zero.

    A draw that is NaN throughout has no design, and stays so.
    """
    shapes, given = (design_shapes(scenario), {name: as_complex(values, name) for name, values in arrays.items()})
    given.setdefault("channels", given["analog"].new_zeros(shapes["channels"]))
    if not scenario.users:
        given |= {
            name: given["analog"].new_zeros(shapes[name]) for name in ("channels", "digital") if not given[name].numel()
        }
    arranged = arrange_together(given, shapes)
    present = ~arranged["analog"].isnan().flatten(1).all(-1)
    for name, values in arranged.items():
        require_finite(values if name == "channels" else select(present, values, 0.0), name)
    return arranged["channels"], Design(*(arranged[name] for name in DESIGN_ARRAYS))


def load_design(
    file: ArrayFile,
    scenarios: list[Scenario],
    channels: Any,
    variables: Mapping[str, str],
    record: dict[str, Any],
    needs_channels: bool,
) -> tuple[Draws, Design]:
    """``channels`` replace the file's. ``channel_gain_db`` is not applied again to a file that ispac wrote."""
    arrays = {name: read_role(file, name, variables, record) for name in DESIGN_ARRAYS}
    placed = channels is None and "channels" not in variables and is_own(file) and "user_positions" in file
    if channels is None and (needs_channels or any(name in file for name in ("channels", *_SYMBOLS["channels"]))):
        gain = 1.0 if "format_version" in file else 10 ** (scenarios[0].channel_gain_db / 20)
        channels = gain * read_role(file, "channels", variables, record)
        warn_if_real(channels, f"the channel array in {file.path}")
    try:
        channels, design = arrange_design(scenarios[0], arrays | ({} if channels is None else {"channels": channels}))
    except InputError as error:
        raise InputError(f"{file.path}: {error}") from None
    draws = Draws.each(scenarios, channels) if len(scenarios) == len(design) else Draws.of(scenarios[0], channels)
    places = torch.from_numpy(file.numbers("user_positions").real.copy()) if placed else None
    fits = places is not None and draws.min_sinr.numel() and places.numel() / draws.min_sinr.numel() in (2, 3)
    return replace(
        draws, places=places.view(*draws.min_sinr.shape, -1) if places is not None and fits else None
    ), design
