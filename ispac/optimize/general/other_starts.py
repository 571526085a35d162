"""Descents from the downlink's other digital starts, for the draws on which the first may have ended poorly.

Two kinds of draw get them.

1. Where users have nearly the same channel, a problem that wants rates has an optimum for each set of users that it
   all but drops. A start's own value says little about where it leads.
2. From poor beams, the phases can gain by making the users' beams dearer, which drowns those beams. That ends at a
   wall with negative multipliers, which is no minimum.
"""

import math

import torch
from torch import Tensor

from ispac.batch import indices, squared_norm
from ispac.numerics.constrained import minimise
from ispac.numerics.multistart import lowest_of_each
from ispac.numerics.stopping import Race
from ispac.optimize.general.downlink_variables import zero_forcing_beams
from ispac.optimize.general.merit import GeneralMerit
from ispac.optimize.merit import DesignIterate
from ispac.optimize.system import ReducedSystem
from ispac.physics.goals import may_want_more_sinr

CROWDED = 3.0  # the factor by which zero forcing raises some user's power, with a fully digital array
STALLED = 0.1  # how far under zero the users' multipliers must sum, to be more than a rough descent's error
EFFORT = 100  # evaluations within which a start must be on course to win, about those of a usual descent


def _is_crowded(system: ReducedSystem) -> Tensor:
    channels = system.by_subcarrier(system.rows)[:, system.subcarriers // 2, : system.users]
    beams = zero_forcing_beams(channels, torch.ones_like(system.min_sinr))
    return (squared_norm(beams.mT) * squared_norm(channels) > CROWDED).any(1)


def after_other_starts(
    merit: GeneralMerit, phases: Tensor, end: DesignIterate, left: Tensor, tolerance: float
) -> tuple[DesignIterate, Tensor]:
    """The best of a first descent's ``end`` and theirs from the same ``phases``, and the evaluations then ``left``."""
    system = merit.system
    if system.link.combines:
        return end, left
    is_wanted = (end.multipliers.sum(-1) < -STALLED).any(1)
    if may_want_more_sinr(system.problem):
        is_wanted |= _is_crowded(system)
    rows = indices(is_wanted & (left > 0))
    if not len(rows):
        return end, left

    starts = merit[rows].starts(phases[rows], merit[rows].first_barrier())
    draw = torch.arange(len(rows), device=rows.device).repeat_interleave(len(starts))
    tiled, budget = merit[rows[draw]], left[rows[draw]]
    start = tiled.evaluate(torch.stack(starts, 1).flatten(0, 1), tiled.first_barrier())
    race = Race(draw, end.attained[rows[draw]], torch.full_like(budget, EFFORT))
    ends, still_left = minimise(tiled, start, tolerance, budget, race=race)
    best = lowest_of_each(ends.attained.nan_to_num(math.inf), draw)
    is_better = ends.attained[best] < end.attained[rows]
    rows, best = rows[is_better], best[is_better]
    return end.put(rows, ends[best]), left.index_put((rows,), still_left[best])
