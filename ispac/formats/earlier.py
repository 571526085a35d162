"""Which files of a folder belong to an earlier run of ispac. Only those may be replaced."""

import json
import re
import zipfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from ispac.errors import InputError

SUMMARY = "summary.json"
MANIFEST = "manifest.json"
UNFINISHED = "unfinished"  # the folder of an evaluation's runs, until all are done
MARK = "format_version"  # which ispac writes into each table, archive and JSON file

_SHARD = r"shard-\d{5,}\.(npz|damaged)"
_PLOT = r"\.(png|pdf|csv)"
_FIGURE = r"((convergence|rmse|sinr|chains)-(down|up)link|planar-design|target-share|monostatic-range|range-bandwidth)"
_DESIGN = (r"design\.npz", rf"(beams|region){_PLOT}")
# What each command writes beside its summary, as patterns of paths within its folder.
_WRITES = {
    "design": _DESIGN,
    "score": _DESIGN,
    "locate": (r"estimates\.csv", rf"(positions|frames){_PLOT}"),
    "evaluate": (r"(evaluation|draws)\.csv", rf"crb-against-time{_PLOT}"),
    "export": (r"design\.mat", r"(design|dataset)-\d{3,}\.mat"),
    "generate": (_SHARD,),
    "sweep": (f"shards/{_SHARD}", r"draws\.csv", f"sweep{_PLOT}"),
    "figures": (f"shards/{_SHARD}", _FIGURE + _PLOT),
    "train": (r"model\.safetensors", r"resume\.state", r"tensorboard/(events\.out\.tfevents\..*|hparams\.yaml)"),
    "demo": (),
}
_OPTIONAL = rf"(beams|region|frames|{_FIGURE}){_PLOT}|.*\.mat"
SUBFOLDERS = ("shards", "tensorboard")
# The commands that resume, by the kind that their manifest names.
COMMAND_OF_KIND = {"dataset": "generate", "sweep": "sweep", "figures": "figures", "training": "train"}


def _marked_json(path: Path) -> dict[str, Any]:
    """Empty unless ispac wrote the file."""
    with suppress(OSError, ValueError):
        content = json.loads(path.read_bytes())
        if isinstance(content, dict) and MARK in content:
            return content
    return {}


def recorded_command(folder: Path) -> str | None:
    """The command whose run the folder holds, finished or not."""
    kind = str(_marked_json(folder / MANIFEST).get("kind"))
    command = COMMAND_OF_KIND.get(kind) or str(_marked_json(folder / SUMMARY).get("command"))
    return command if command in _WRITES else None


def is_marked(path: Path) -> bool:
    """Whether the file itself shows that ispac wrote it. A picture is known by the table of its numbers."""
    from scipy.io import matlab

    with suppress(OSError, ValueError, TypeError, NotImplementedError, zipfile.BadZipFile, matlab.MatReadError):
        if path.suffix in (".png", ".pdf", ".csv"):
            with path.with_suffix(".csv").open("rb") as table:
                return table.readline().rstrip().endswith(MARK.encode())
        if path.suffix == ".npz":
            with zipfile.ZipFile(path) as archive:
                return f"{MARK}.npy" in archive.namelist()
        if path.suffix == ".mat":
            return MARK in [name for name, _, _ in matlab.whosmat(path)]
        if path.suffix == ".json":
            return bool(_marked_json(path).keys() & {"command", "kind"})
    return False


def named_like(folder: Path, command: str) -> list[Path]:
    """The files in the folder that have a name which the command writes. The summary is first, the manifest last."""
    pattern = re.compile("|".join(_WRITES[command]))
    paths = [path for place in (folder, *(folder / name for name in SUBFOLDERS)) for path in sorted(place.glob("*"))]
    found = [path for path in paths if pattern.fullmatch(path.relative_to(folder).as_posix())]
    if command != "export":
        found.insert(0, folder / SUMMARY)
    if command in COMMAND_OF_KIND.values():
        found.append(folder / MANIFEST)
    return [path for path in found if path.is_file()]


def files_of_run(folder: Path, command: str | None) -> list[Path]:
    """What a run of the command has left in the folder.

    Not every run writes every plot or export, so a user may have a file of such a name. Those count only if marked.
    """
    if command is None:
        return []
    return [path for path in named_like(folder, command) if not re.fullmatch(_OPTIONAL, path.name) or is_marked(path)]


def same_files(command: str, other: str | None) -> bool:
    """Whether a run of the one command takes the place of a run of the other."""
    return other is not None and _WRITES[command] == _WRITES[other]


def require_ours(paths: Iterable[Path]) -> None:
    """Refuse to replace any of these files that is not marked."""
    for path in paths:
        if path.exists() and not is_marked(path):
            raise InputError(
                f"{path} is in the way, and --overwrite keeps it, since it is not known as a file that ispac wrote; "
                "move it, or choose another --out"
            )
