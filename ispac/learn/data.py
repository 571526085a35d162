"""The Lightning data module. It reads a batch's shards when the batch is due, and keeps none."""

from collections.abc import Hashable
from dataclasses import dataclass

import lightning
import torch.utils.data
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler

from ispac.batch import Batch
from ispac.errors import InputError
from ispac.files.dataset import Dataset, Labelled, load_rows, plan_batches, recipe_of
from ispac.learn.model import REGION_KEYS
from ispac.optimize.sensing.point import beyond_a_point
from ispac.optimize.system import ReducedSystem
from ispac.physics.system import Draws
from ispac.scenario import Scenario


@dataclass(frozen=True)
class Examples(Batch):
    system: ReducedSystem
    phases: Tensor  # the labels'
    multipliers: Tensor
    objective: Tensor
    draws: Draws
    alike: int  # how many of the first draws are sure to have that scenario in every key


def _kind(scenario: Scenario) -> Hashable:
    """What rows must share to be one ``ReducedSystem``. A point target's other settings are all in its tensors."""
    shared = ("main_antennas", "rf_chains", "users", "min_target_share", "echo_receiver", "assist_antennas")
    return (
        scenario if scenario.has_region or beyond_a_point(scenario) else tuple(getattr(scenario, key) for key in shared)
    )


class Batches(torch.utils.data.Dataset[Examples]):
    """The solved rows of a split, in batches of one shape."""

    def __init__(self, dataset: Dataset, split: str, size: int, one_scenario: bool = False) -> None:
        """Our network takes rows of one ``_kind`` together. A user's may need ``one_scenario``."""
        recipe = recipe_of(dataset)
        spreads = any(recipe.extent(key)[1] for key in REGION_KEYS if key in recipe.ranges)
        self.dataset, self.plan = (
            dataset,
            plan_batches(dataset, split, size, True, *([] if spreads or one_scenario else [_kind])),
        )
        if not self.plan:
            raise InputError(f"{dataset.path} has no {split} row with a feasible design; generate more rows")

    def __len__(self) -> int:
        return len(self.plan)

    def __getitem__(self, index: int) -> Examples:
        labels = [load_rows(self.dataset, [member]) for member in self.plan[index]]
        joined = Labelled.join(labels)
        regions = joined.draws.spread.any() or beyond_a_point(joined.draws.scenario)
        system = (
            ReducedSystem.of(joined.draws)
            if regions
            else ReducedSystem.join([ReducedSystem.of(label.draws) for label in labels])
        )
        return Examples(system, joined.phases, joined.multipliers, joined.objective, joined.draws, len(labels[0]))


class LabelData(lightning.LightningDataModule):
    def __init__(self, training: Batches, validation: Batches, seed: int) -> None:
        super().__init__()
        self.training, self.validation, self.seed = training, validation, seed

    def train_dataloader(self) -> DataLoader[Examples]:
        """The order depends on the seed and the epoch alone, so a resumed run sees what an unbroken one does."""
        assert self.trainer is not None
        sampler: DistributedSampler[int] = DistributedSampler(
            self.training, self.trainer.world_size, self.trainer.global_rank, seed=self.seed
        )
        return DataLoader(self.training, batch_size=None, sampler=sampler)

    def val_dataloader(self) -> DataLoader[Examples]:
        """Every process validates on all rows, since medians cannot be averaged."""
        return DataLoader(self.validation, batch_size=None)
