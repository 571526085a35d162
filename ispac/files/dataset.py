"""Datasets: a manifest and shards, of which only one at a time is in memory."""

import json
import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ispac.batch import Batch
from ispac.errors import InputError
from ispac.files.formats.variable import Array
from ispac.files.output import MANIFEST, PathLike
from ispac.files.store import read_shard, shard_path
from ispac.files.text import read_json
from ispac.physics.system import Draws
from ispac.recipe import Recipe
from ispac.scenario import Scenario

POOR = 2.0  # times the fully digital bound, above which a label is counted as looking poor
Members = list[tuple[int, list[int]]]  # shards, and places within each
_LABELLED = (
    *("scenario", "target_spread", "channels", "target_angle", "target_range", "min_sinr"),
    *("phases", "objective", "fully_digital_bound", "row"),
)


@dataclass(frozen=True)
class Labelled(Batch):
    """Rows of a dataset. A row without a feasible design has NaN labels."""

    draws: Draws
    phases: Tensor  # (B, N_a)
    objective: Tensor  # (B,)
    bound: Tensor  # (B,) the fully digital objective
    row: Tensor  # (B,) numbers within the dataset

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "Labelled":
        scenario = Scenario(**json.loads(arrays["scenario"][0]))
        tensors = [torch.from_numpy(arrays[name]) for name in _LABELLED[2:]]
        spread = torch.from_numpy(arrays.get("target_spread", np.zeros((len(arrays["row"]), 2))))
        channels, angle, distance, min_sinr, *label = tensors
        return cls(Draws(scenario, channels, angle, distance, min_sinr, spread), *label)


class Dataset:
    """A generated dataset. Iterating gives each shard's arrays by name."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).parent if Path(path).name == MANIFEST else Path(path)
        if not (self.path / MANIFEST).is_file():
            raise InputError(f"{path} is not a dataset: it has no {MANIFEST}; make one with `ispac generate`")
        manifest = read_json(self.path / MANIFEST)
        if manifest.get("kind") != "dataset":
            raise InputError(f"{path} is not a dataset: it holds a {manifest.get('kind')} run")
        try:
            self.settings = dict(manifest["settings"])
            self._recipe = Recipe.from_table(self.settings["recipe"])
            self._shards = math.ceil(self.settings["count"] / self.settings["shard_size"])
        except (KeyError, TypeError, ZeroDivisionError) as error:
            raise InputError(f"{self.path / MANIFEST} is damaged ({error!r})") from None
        for index in range(self._shards):
            if not shard_path(self.path, index).exists():
                raise InputError(
                    f"{shard_path(self.path, index)} is missing; run the same `ispac generate` again to finish"
                )

    def __len__(self) -> int:
        return int(self.settings["count"])

    def __iter__(self) -> Iterator[dict[str, Array]]:
        return (read_shard(self.path, index) for index in range(self._shards))


def recipe_of(dataset: Dataset) -> Recipe:
    return dataset._recipe


def tally(dataset: Dataset) -> dict[str, Any]:
    """Rows by status and by split, the seconds that their labels took, and how far those are from the bound."""
    status, split, seconds = Counter[str](), Counter[str](), 0.0
    ratios = []
    for shard in range(dataset._shards):
        arrays = read_shard(dataset.path, shard, ("status", "split", "seconds", "objective", "fully_digital_bound"))
        with np.errstate(invalid="ignore", divide="ignore"):
            ratios.append(arrays["objective"] / arrays["fully_digital_bound"])
        status.update(arrays["status"].tolist())
        split.update(arrays["split"].tolist())
        seconds += float(arrays["seconds"].sum())
    known = np.concatenate(ratios)
    known = known[np.isfinite(known)]
    levels = np.quantile(known, (0.5, 0.9, 1)).tolist() if len(known) else [math.nan] * 3
    quality = {
        "over_bound": dict(zip(("median", "p90", "worst"), levels, strict=True)),
        "poor_labels": int((known > POOR).sum()),
    }
    return {"status_counts": dict(status), "split_counts": dict(split), "label_seconds": seconds, **quality}


def load_rows(dataset: Dataset, members: Members) -> Labelled:
    """Rows of shards with one scenario."""
    parts = [Labelled.from_arrays(read_shard(dataset.path, shard, _LABELLED))[places] for shard, places in members]
    return Labelled.join(parts)


def plan_batches(
    dataset: Dataset, split: str, size: int, solved_only: bool, kind: Callable[[Scenario], Hashable] = lambda same: same
) -> list[Members]:
    """A split in batches of at most ``size`` rows, whose shards' scenarios are of one ``kind``."""
    waiting: dict[Hashable, list[tuple[int, int]]] = {}
    for shard in range(dataset._shards):
        arrays = read_shard(dataset.path, shard, ("split", "objective"))
        wanted = (arrays["split"] == split) & (np.isfinite(arrays["objective"]) | (not solved_only))
        shape = dataset._recipe.shard_scenario(shard, dataset.settings["seed"])
        waiting.setdefault(kind(shape), []).extend((shard, place) for place in np.flatnonzero(wanted).tolist())
    batches = []
    for rows in filter(None, waiting.values()):
        for part in np.array_split(np.array(rows), math.ceil(len(rows) / size)):
            batches.append([(int(shard), part[part[:, 0] == shard, 1].tolist()) for shard in np.unique(part[:, 0])])
    return batches
