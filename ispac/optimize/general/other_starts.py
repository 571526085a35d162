"""Descents from other downlink beams, for the draws on which one descent may end poorly.

Two kinds of draw get them.

1. Where users have nearly the same channel, a problem that wants rates has an optimum for each set of users that it
   all but drops. A start's own value says little about where it leads, so all the starts race.
2. From poor beams, the phases can gain by making the users' beams dearer, which drowns those beams. That ends at a
   wall with negative multipliers, which is no minimum. Such a draw begins again from the best beams for its phases.
"""

import math

import torch
from torch import Tensor

from ispac.batch import indices, squared_norm
from ispac.numerics.constrained import minimise
from ispac.numerics.descent import Observer
from ispac.numerics.multistart import lowest_of_each
from ispac.numerics.stopping import Race
from ispac.optimize.general.downlink_variables import zero_forcing_beams
from ispac.optimize.general.merit import GeneralMerit
from ispac.optimize.merit import DesignIterate
from ispac.optimize.system import ReducedSystem
from ispac.physics.goals import may_want_more_sinr

CROWDED = 5.0  # the factor by which zero forcing raises some user's power, with a fully digital array
STALLED = 0.1  # how far under zero the users' multipliers must sum, to be more than a rough descent's error
EFFORT = 50  # evaluations within which a start must be on course to win. Twice as many found no better design.


def _is_crowded(system: ReducedSystem) -> Tensor:
    channels = system.by_subcarrier(system.rows)[:, system.subcarriers // 2, : system.users]
    beams = zero_forcing_beams(channels, torch.ones_like(system.min_sinr))
    return (squared_norm(beams.mT) * squared_norm(channels) > CROWDED).any(1)


def _beside_other_starts(
    merit: GeneralMerit, start: DesignIterate, rows: Tensor, tolerance: float, budget: Tensor
) -> tuple[DesignIterate, Tensor]:
    """Each draw's best end, and the evaluations that it has left. The ``rows`` also begin from the other beams.

    All descents share one batch, in which the other starts race each draw's best.
    """
    starts = merit[rows].starts(start.phases[rows], merit[rows].first_barrier())
    tiled = merit[rows.repeat(len(starts))]
    others = tiled.evaluate(torch.cat(starts), tiled.first_barrier())
    draw, order = torch.cat([torch.arange(len(merit), device=rows.device), rows.repeat(len(starts))]).sort(stable=True)
    effort = torch.where(order < len(merit), 100 * budget[draw], EFFORT)  # the first start is never given up
    race = Race(draw, torch.full_like(effort, math.inf, dtype=start.value.dtype), effort)
    ends, left = minimise(merit[draw], DesignIterate.join([start, others])[order], tolerance, budget[draw], race=race)
    best = lowest_of_each(ends.attained, draw)
    return ends[best], left[best]


def _again_if_stalled(
    merit: GeneralMerit, start: DesignIterate, end: DesignIterate, left: Tensor, tolerance: float
) -> tuple[DesignIterate, Tensor]:
    rows = indices((end.multipliers.sum(-1) < -STALLED).any(1) & (left > 0))
    if not len(rows):
        return end, left
    digital, barrier = merit[rows].digital_only(), start.barrier[rows]
    solved, still_left = minimise(digital, digital.under(start[rows], barrier), tolerance, left[rows])
    again, still_left = minimise(merit[rows], merit[rows].under(solved, barrier), tolerance, still_left)
    better = again.where(again.attained < end.attained[rows], end[rows])
    return end.put(rows, better), left.index_put((rows,), still_left)


def minimise_from_beams(
    merit: GeneralMerit, start: DesignIterate, tolerance: float, evaluations: int, observer: Observer | None
) -> tuple[DesignIterate, Tensor]:
    """As ``minimise``, for the downlink."""
    budget = torch.full_like(merit.system.index, evaluations)
    crowded = indices(_is_crowded(merit.system)) if may_want_more_sinr(merit.system.problem) else budget[:0]
    if len(crowded):
        end, left = _beside_other_starts(merit, start, crowded, tolerance, budget)
    else:
        end, left = minimise(merit, start, tolerance, budget, observer)

    return _again_if_stalled(merit, start, end, left, tolerance)
