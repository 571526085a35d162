"""A start that looks a draw up among a dataset's labels."""

import torch
from torch import Tensor

from ispac.batch import indices
from ispac.files.dataset import Dataset, load_rows, plan_batches
from ispac.optimize.sensing.point import RANGE_BEAM
from ispac.optimize.starts import focus_phases, unit_rows
from ispac.optimize.system import ReducedSystem
from ispac.physics.system import Draws


class NearestLabel:
    """The phases of the most similar train row with the same array, or the target's focus where there is none.

    Similarity sums, over a draw's users and range beam, the best squared overlap with a row of the label's.
    """

    def __init__(self, dataset: Dataset, most_bytes: int = 2**28) -> None:
        self.labels = []
        for members in plan_batches(dataset, "train", 256, solved_only=True):
            label = load_rows(dataset, members)
            system = ReducedSystem.of(label.draws)
            self.labels.append((system.rf_chains, self._signature(system), label.phases.flatten(1)))
            most_bytes -= self.labels[-1][1].nbytes + label.phases.nbytes
            if most_bytes < 0:
                break

    @staticmethod
    def _signature(system: ReducedSystem) -> Tensor:
        return unit_rows(system)[:, [*range(system.users), system.users + RANGE_BEAM]].to(torch.complex64)

    def __call__(self, draws: Draws, *, system: ReducedSystem) -> Tensor:
        phases, wanted = focus_phases(system).clone(), self._signature(system)
        best = torch.zeros_like(system.unit, dtype=torch.float32)
        for chains, rows, labels in self.labels:
            if (chains, rows.shape[-1], labels.shape[1]) == (system.rf_chains, wanted.shape[-1], phases.shape[1]):
                overlap = torch.einsum("bin,ljn->bilj", wanted, rows.conj()).abs().square()
                similarity, nearest = overlap.amax(-1).sum(1).max(-1)
                closer = indices(similarity > best)
                phases[closer], best[closer] = labels[nearest[closer]], similarity[closer]
        return phases
