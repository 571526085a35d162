"""A dataset's rows for torch's own DataLoader. Shards are read when they are due, and a few are kept."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, Sampler

from ispac.files.results import stored_draws
from ispac.files.store import read_shard
from ispac.formats.variable import Array
from ispac.physics.system import Design, Draws

KEPT_BYTES = 2**28
WINDOW = 8  # shards whose rows are shuffled among each other
Place = tuple[int, int]  # a shard, and a row within it


class Shards:
    def __init__(self, folder: Path) -> None:
        self.folder, self.kept = folder, dict[int, dict[str, Array]]()

    def __getitem__(self, shard: int) -> dict[str, Array]:
        arrays = self.kept.pop(shard, None) or read_shard(self.folder, shard)
        most = max(1, KEPT_BYTES // sum(values.nbytes for values in arrays.values()))
        while len(self.kept) >= most:
            del self.kept[next(iter(self.kept))]
        return self.kept.setdefault(shard, arrays)

    def row(self, place: Place) -> dict[str, Tensor]:
        numeric = {name: values for name, values in self[place[0]].items() if values.ndim and values.dtype.kind != "U"}
        row = {name: torch.tensor(values[place[1]]) for name, values in numeric.items()}
        row.setdefault("unsure", torch.tensor(False))  # which the shards of early releases lack
        return row


class Rows(Dataset[dict[str, Tensor]]):
    def __init__(self, shards: Shards, places: list[Place]) -> None:
        self.shards, self.places = shards, places

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        return self.shards.row(self.places[index])


class LabelledBatches(Dataset[tuple[Draws, Design]]):
    """Indexed by the places of a batch."""

    def __init__(self, shards: Shards) -> None:
        self.shards = shards

    def __getitem__(self, places: list[Place]) -> tuple[Draws, Design]:
        shards = {shard: self.shards[shard] for shard in dict(places)}
        names = [name for name, values in shards[places[0][0]].items() if values.ndim]
        names = [name for name in names if all(name in arrays for arrays in shards.values())]
        arrays = {name: np.stack([shards[shard][name][row] for shard, row in places]) for name in names}
        return stored_draws(arrays), Design(*(torch.from_numpy(arrays[name]) for name in Design.__annotations__))


def as_it_is(batch: Any) -> Any:
    return batch


class BatchesOfOneKind(Sampler[list[Place]]):
    """Each of the ``groups`` has the rows of one scenario. Shuffling follows torch's global seed."""

    def __init__(self, groups: list[list[Place]], size: int, shuffle: bool) -> None:
        self.groups, self.size, self.shuffle = groups, size, shuffle

    def __len__(self) -> int:
        return sum(math.ceil(len(group) / self.size) for group in self.groups)

    def _mixed(self, items: list[Any]) -> list[Any]:
        return [items[index] for index in torch.randperm(len(items)).tolist()] if self.shuffle else items

    def _batches(self, group: list[Place]) -> Iterator[list[Place]]:
        window = {shard: turn // WINDOW for turn, shard in enumerate(self._mixed(list(dict(group))))}
        rows = sorted(self._mixed(group), key=lambda place: window[place[0]])
        return (rows[first : first + self.size] for first in range(0, len(rows), self.size))

    def __iter__(self) -> Iterator[list[Place]]:
        streams = [self._batches(group) for group in self.groups]
        turns = [
            stream for stream, group in zip(streams, self.groups, strict=True) for _ in range(0, len(group), self.size)
        ]
        return (next(stream) for stream in self._mixed(turns))
