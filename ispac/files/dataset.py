"""Datasets: a manifest and shards, of which only one at a time is in memory."""

import hashlib
import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from ispac.batch import Batch
from ispac.errors import InputError, require_choice, require_count, tell
from ispac.files.loaders import BatchesOfOneKind, LabelledBatches, Place, Rows, Shards, as_it_is
from ispac.files.results import stored_draws
from ispac.files.store import FINGERPRINTS, OPTIONAL, read_shard, shard_path
from ispac.formats.output import MANIFEST, PathLike
from ispac.formats.text import read_json
from ispac.formats.variable import Array
from ispac.optimize.result import Status
from ispac.physics.goals import CAP, further_limits, problem_of
from ispac.physics.system import Design, Draws
from ispac.recipe import SPLITS, Recipe
from ispac.scenario import Scenario

POOR = 2.0  # times the fully digital bound, above which a label is counted as looking poor
Members = list[tuple[int, list[int]]]  # shards, and places within each
_LABELS = ("phases", "objective", "fully_digital_bound", "row")
_TALLIED = ("status", "split", "seconds", "phases", "objective", "fully_digital_bound", "unsure")
_LABELLED = ("scenario", "channels", "target_angle", "target_range", "min_sinr", *OPTIONAL, *_LABELS)


@dataclass(frozen=True)
class Labelled(Batch):
    """Rows of a dataset. A row without a feasible design has NaN labels."""

    draws: Draws
    phases: Tensor  # (B, N_a)
    objective: Tensor  # (B,)
    bound: Tensor  # (B,) the fully digital objective
    row: Tensor  # (B,) numbers within the dataset
    multipliers: Tensor  # (B, M, K); NaN where a label has none

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "Labelled":
        draws, (phases, objective, bound, row) = (
            stored_draws(arrays),
            (torch.from_numpy(arrays[name]) for name in _LABELS),
        )
        shape = len(draws), draws.scenario.subcarriers, draws.scenario.users
        multipliers = torch.from_numpy(arrays.get("multipliers", np.full(shape, np.nan))).view(shape)
        return cls(draws, phases, objective, bound, row, multipliers)


class Dataset:
    """A folder that `generate` wrote. Its length is its number of rows, and `dataset[row]` is a dict of tensors.

    A row's `unsure` is true if its label may be far from the best design.

    Iterating gives each shard's NumPy arrays by name. A shard is one file, with some of the rows.

    Attributes:
        path: The folder.
        settings: What it was generated with.
    """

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
        # The releases whose manifests had no fingerprints did not mark pdd-ao's labels.
        self._marking_methods = ("direct", "pdd-ao") if FINGERPRINTS in manifest else ("direct",)
        self._read = Shards(self.path)
        for index in range(self._shards):
            if not shard_path(self.path, index).exists():
                raise InputError(
                    f"{shard_path(self.path, index)} is missing; run the same `ispac generate` again to finish"
                )

    def __len__(self) -> int:
        return int(self.settings["count"])

    def __iter__(self) -> Iterator[dict[str, Array]]:
        return (read_shard(self.path, index) for index in range(self._shards))

    def __getitem__(self, row: int) -> dict[str, Tensor]:
        return self._read.row(divmod(range(len(self))[row], self.settings["shard_size"]))

    def split(self, name: str) -> torch.utils.data.Dataset[dict[str, Tensor]]:
        """The "train", "validation" or "test" rows, each a dict of tensors, for torch's own `DataLoader`.

        A row whose `feasible` is false has NaN for its design.
        """
        require_choice("split", name, SPLITS)
        rows = (row for row in range(len(self)) if self._recipe.row_split(row) == name)
        return Rows(self._read, [divmod(row, self.settings["shard_size"]) for row in rows])

    def loader(self, name: str, *, batch_size: int = 64, shuffle: bool = False) -> DataLoader[tuple[Draws, Design]]:
        """A `DataLoader` of `(draws, labels)`, where the labels are a `Design`. It reads shards as it goes.

        Rows without a design are left out. Each batch has one scenario, so some may be smaller than `batch_size`.
        """
        require_choice("split", name, SPLITS)
        require_count("batch size", batch_size)
        groups = _groups(self, name, True, lambda same: same)
        if missing := sum(map(len, _groups(self, name, False, type))) - sum(map(len, groups)):
            tell(f"{missing} {name} rows have no feasible design, and are left out")
        sampler = BatchesOfOneKind(groups, batch_size, shuffle)
        return DataLoader(LabelledBatches(self._read), batch_size=None, sampler=sampler, collate_fn=as_it_is)


def recipe_of(dataset: Dataset) -> Recipe:
    return dataset._recipe


def require_papers_labels(dataset: Dataset, consequence: str) -> None:
    """Training and evaluation measure the CRB under the paper's constraints, which other labels did not aim for."""
    others = [dataset.settings["problem"]] if "problem" in dataset.settings else []
    for scenario in dataset._recipe.corners():
        others += [f"the limit on {each.name}" for each in further_limits(problem_of(scenario)) if each.name != CAP]
    if others:
        raise InputError(
            f"{dataset.path} was labelled for another problem than the paper's ({others[0]}), {consequence}; "
            "Dataset.loader gives its rows to a training loop of your own"
        )


def tally(dataset: Dataset) -> dict[str, Any]:
    """Rows by status and by split, the seconds that their labels took, and how far those can be trusted."""
    status, split, unsure = Counter[str](), Counter[str](), Counter[str]()
    seconds, labels, unassessed, poor_unmarked = 0.0, 0, 0, 0
    ratios = []
    digest = hashlib.sha256()
    for shard in range(dataset._shards):
        arrays = read_shard(dataset.path, shard, _TALLIED)
        status.update(arrays["status"].tolist())
        split.update(arrays["split"].tolist())
        seconds += float(arrays["seconds"].sum())
        digest.update(arrays["phases"].tobytes() + arrays["objective"].tobytes())
        with np.errstate(invalid="ignore", divide="ignore"):
            ratio = arrays["objective"] / arrays["fully_digital_bound"]
        ratios.append(ratio)

        has_label = np.isin(arrays["status"], (Status.CONVERGED.value, Status.BUDGET.value))
        is_marked = has_label & arrays.get("unsure", False)
        labels += int(has_label.sum())
        unsure.update(arrays["split"][is_marked].tolist())
        poor_unmarked += int((np.isfinite(ratio) & (ratio > POOR) & ~is_marked).sum())
        if "unsure" not in arrays or dataset.settings["method"] not in dataset._marking_methods:
            unassessed += int((has_label & ~is_marked).sum())

    known = np.concatenate(ratios)
    known = known[np.isfinite(known)]
    levels = np.quantile(known, (0.5, 0.9, 1)).tolist() if len(known) else [math.nan] * 3
    return {
        "status_counts": dict(status),
        "split_counts": dict(split),
        "label_seconds": seconds,
        "over_bound": dict(zip(("median", "p90", "worst"), levels, strict=True)),
        "labels": labels,
        "labels_sha256": digest.hexdigest(),
        "unsure_labels": unsure.total(),
        "unsure_by_split": {name: unsure[name] for name in SPLITS if unsure[name]},
        "unassessed_labels": unassessed,
        "poor_labels": int((known > POOR).sum()),
        "poor_unmarked_labels": poor_unmarked,
    }


def has_multipliers(dataset: Dataset) -> bool:
    shards = (read_shard(dataset.path, shard, ("multipliers",)) for shard in range(dataset._shards))
    return any(np.isfinite(arrays.get("multipliers", np.nan)).any() for arrays in shards)


def load_rows(dataset: Dataset, members: Members) -> Labelled:
    """Rows of shards with one scenario."""
    parts = [Labelled.from_arrays(read_shard(dataset.path, shard, _LABELLED))[places] for shard, places in members]
    return Labelled.join(parts)


def _groups(dataset: Dataset, split: str, solved_only: bool, kind: Callable[[Scenario], Hashable]) -> list[list[Place]]:
    waiting: dict[Hashable, list[Place]] = {}
    for shard in range(dataset._shards):
        arrays = read_shard(dataset.path, shard, ("split", "objective"))
        wanted = (arrays["split"] == split) & (np.isfinite(arrays["objective"]) | (not solved_only))
        shape = dataset._recipe.shard_scenario(shard, dataset.settings["seed"])
        waiting.setdefault(kind(shape), []).extend((shard, place) for place in np.flatnonzero(wanted).tolist())
    return list(filter(None, waiting.values()))


def plan_batches(
    dataset: Dataset, split: str, size: int, solved_only: bool, kind: Callable[[Scenario], Hashable] = lambda same: same
) -> list[Members]:
    """A split in batches of at most ``size`` rows, whose shards' scenarios are of one ``kind``."""
    batches = []
    for rows in _groups(dataset, split, solved_only, kind):
        for part in np.array_split(np.array(rows), math.ceil(len(rows) / size)):
            batches.append([(int(shard), part[part[:, 0] == shard, 1].tolist()) for shard in np.unique(part[:, 0])])
    return batches
