"""How many starts a problem with many local minima gets: as many as it takes to confirm the best one found.

A *confirmation* is evidence that no much better minimum exists. The first run is one. So is every independent run that
ends near the best, and so are some starts in a row that find nothing better. The caller says how many it needs.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ispac.batch import Batch

NEAR = 0.03  # within which two runs' objectives agree. Ends in one basin differ by up to about 0.01.
FRUITLESS = 4  # starts in a row that find nothing better, which make one confirmation
MOST_CONFIRMATIONS = 4
MOST_STARTS = 48  # after which no more are made, so that the hardest problem's time stays bounded


@dataclass(frozen=True)
class Tally(Batch):
    """Each field is (B,)."""

    best: Tensor  # the lowest objective, infinite without a feasible end
    agreeing: Tensor  # independent runs that ended near it
    fruitless: Tensor  # starts since it was found
    tried: Tensor  # starts after the first

    @classmethod
    def of_first_run(cls, objective: Tensor) -> "Tally":
        none = torch.zeros_like(objective, dtype=torch.long)
        return cls(objective, objective.isfinite().long(), none, none)

    def next_starts(self, needed: Tensor, affordable: Tensor, least: int) -> Tensor:
        """(B,): enough for the ``needed`` confirmations if all are fruitless, as far as they are ``affordable``.

        Each problem gets at ``least`` so many in all. They come at once, since a batch takes little longer.
        """
        confirmed = self.agreeing.clamp(min=1) + self.fruitless // FRUITLESS
        wanted = FRUITLESS * (needed - confirmed).ceil().long() * (self.tried < MOST_STARTS)
        return wanted.minimum(affordable).maximum(least - self.tried).clamp(0, FRUITLESS * (MOST_CONFIRMATIONS - 1))

    def after(self, problem: Tensor, objective: Tensor, gap: Tensor, is_independent: Tensor) -> "Tally":
        """With more runs, each of which was for a ``problem`` and ended at an ``objective``.

        A run that was given up early may still have been the ``gap`` above its own minimum.
        """
        best = self.best.scatter_reduce(0, problem, objective, "amin")
        still_stands = self.best <= best + NEAR
        agrees = is_independent & (objective - gap < best[problem] + NEAR)
        agreeing = (self.agreeing * still_stands).index_add(0, problem, agrees.long())
        starts = problem.bincount(minlength=len(best))
        return Tally(
            best=best,
            agreeing=agreeing.maximum(best.isfinite().long()),
            fruitless=(self.fruitless + starts) * still_stands,
            tried=self.tried + starts,
        )

    def is_unconfirmed(self, needed: Tensor) -> Tensor:
        """(B,): whether the best needs a second run's support, and has none."""
        return self.agreeing < needed.clamp(max=2)


def lowest_of_each(objective: Tensor, problem: Tensor) -> Tensor:
    """The place of each problem's lowest ``objective``, where ``problem`` is sorted."""
    by_objective = objective.argsort(stable=True)
    by_problem = by_objective[problem[by_objective].argsort(stable=True)]
    counts = problem.unique(return_counts=True)[1]
    return by_problem[counts.cumsum(0) - counts]
