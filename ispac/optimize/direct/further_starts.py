"""The phases from which a draw's further runs begin. They are numbered from 0, and take the KINDS in turn."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ispac.batch import indices
from ispac.optimize.direct.run import toward_full_probe
from ispac.optimize.starts import JITTER, fixed_point_phases, focus_phases, random_phases
from ispac.optimize.system import ReducedSystem


class Kind(NamedTuple):
    """What is done to random phases."""

    iterated: bool  # they go through the fixed-point iteration
    nulled: bool  # they are moved until an uplink's users bear a full probe
    partial: bool  # they replace only some chains of the best design


# The first two steps make a start better, but can lead every start into one basin. So some kinds go without.
KINDS = (
    Kind(iterated=False, nulled=False, partial=False),
    Kind(iterated=True, nulled=True, partial=False),
    Kind(iterated=True, nulled=True, partial=True),
    Kind(iterated=True, nulled=True, partial=True),
    Kind(iterated=False, nulled=False, partial=False),
    Kind(iterated=True, nulled=False, partial=False),
    Kind(iterated=False, nulled=True, partial=True),
    Kind(iterated=True, nulled=True, partial=True),
)
WHOLE = 4  # the first starts are never partial, since only an independent run can confirm the best design
REPLACED = 0.25  # of the chains, in a partial start


def _kept_chains(system: ReducedSystem, numbers: Tensor) -> Tensor:
    """Whether each phase (B, phases) is the best design's. The run of replaced chains moves on from start to start."""
    chains, first = torch.arange(system.rf_chains, device=numbers.device), (numbers[:, None] + 1) // 2
    kept = (chains - first) % system.rf_chains >= math.ceil(REPLACED * system.rf_chains)
    return system.front_end.flat(kept[..., None].expand_as(system.by_chain(system.zero_phases())))


def further_starts(system: ReducedSystem, best: Tensor, seed: int, numbers: Tensor) -> tuple[Tensor, Tensor]:
    """One for each row, and which of its phases are kept from the ``best`` so far, which are NaN without a design.

    Number 0 is the focus on the target, in place of its kind.
    """
    iterated, nulled, partial = torch.tensor(KINDS, device=numbers.device)[numbers % len(KINDS)].unbind(1)
    starts, is_focus = random_phases(system, seed, 1 + numbers), numbers == 0
    if is_focus.any():
        rows = indices(is_focus)
        starts[rows] = focus_phases(system[rows]) + JITTER / math.pi * starts[rows]
    if iterated.any():
        rows = indices(iterated)
        starts[rows] = fixed_point_phases(system[rows], starts[rows])
    if (nulled | is_focus).any():
        rows = indices(nulled | is_focus)
        starts[rows] = toward_full_probe(system[rows], starts[rows])
    partial = partial & (numbers >= WHOLE) & best.isfinite().all(-1)
    kept = _kept_chains(system, numbers) & partial[:, None]
    return best.where(kept, starts), kept
