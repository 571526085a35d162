"""Whether a design of ``pdd-ao`` is near the best, and further starts for one that is not.

PDD/AO ends in a local optimum, and with few spare RF chains those lie far apart. A design is accepted if a proved bound
is near. Otherwise ``direct`` solves the same draw, as a second opinion. Only its objective is read, never its design:
PDD/AO runs again from further starts of its own, until it has reached that objective too.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ispac.batch import indices
from ispac.optimize.direct.digital import best_objective
from ispac.optimize.direct.further_starts import further_starts
from ispac.optimize.direct.run import find_feasible
from ispac.optimize.direct.solve import solve_direct
from ispac.optimize.pdd.loop import Run
from ispac.optimize.starts import fixed_point_phases
from ispac.optimize.system import ReducedSystem
from ispac.physics.system import Draws

PROVED = 1.1  # times a bound, under which a design needs no second opinion
REACHED = 1.02  # times the second opinion, under which no further start is tried. Two ends in one basin differ by 1%.
AGREED = 1.05  # the factor between the two objectives, within which they confirm each other
MOST_STARTS = 48  # as many as ``direct`` may take
# Inner iterations, after which a draw gets no further start. On the downlink each takes a second at eight users, so
# there the limit falls with the cube of the users beyond FEW_USERS.
MOST_ITERATIONS, FEW_USERS = 3000, 4
GROUP = 6  # starts that are made feasible in one batch


def second_opinion(draws: Draws, objective: Tensor, bound: Tensor, seed: int) -> Tensor:
    """(B,): the objective that ``direct`` reaches, infinite if it finds no design, and NaN where it is not asked."""
    opinion = torch.full_like(objective, math.nan)
    rows = indices(objective > PROVED * bound)
    if len(rows):
        system = ReducedSystem.of(draws[rows])
        opinion[rows] = solve_direct(draws[rows], system=system, phases=fixed_point_phases(system), seed=seed).cost
    return opinion


def is_unsure(objective: Tensor, bound: Tensor, opinion: Tensor) -> Tensor:
    """(B,): whether a design is neither near its bound nor near the second opinion, which it may also have beaten."""
    agreed = (objective / opinion).log().abs() < math.log(AGREED)
    return objective.isfinite() & (objective > PROVED * bound) & ~agreed


def starts_until_confirmed(run: Run, opinion: float, least: int, seed: int) -> Iterator[Tensor]:
    """Feasible phases to run PDD/AO from: those among ``least`` starts, and more while it is above the ``opinion``.

    Some starts null an uplink's echo and some do not, since the best design may have a full probe or a weak one.
    """
    work_per_iteration = 1 if run.system.link.combines else max(1, run.system.users / FEW_USERS) ** 3

    def is_done(tried: int) -> bool:
        is_above = run.best_objective > REACHED * opinion  # never, if the opinion is NaN because none was needed
        is_out_of_budget = work_per_iteration * len(run.history) > MOST_ITERATIONS
        return tried >= least and (not is_above or is_out_of_budget)

    for first in range(0, max(least, MOST_STARTS), GROUP):
        if is_done(first):
            return
        copies, numbers = run.system[[0] * GROUP], torch.arange(first, first + GROUP)
        best = run.best_phases().expand(GROUP, -1)
        starts = find_feasible(copies, further_starts(copies, best, seed, numbers)[0])
        objectives, order = best_objective(copies, starts).sort()
        for place in indices(objectives.isfinite()).tolist():
            if is_done(first + place):
                return
            yield starts[order[place]]
