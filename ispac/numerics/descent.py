"""The one loop of the optimiser: L-BFGS on a merit function, under ever lighter barriers, for a batch of problems.

Each row has its own step, memory, barrier and stop, and leaves the batch when it ends.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ispac.batch import indices
from ispac.numerics.iterate import IterateT, Merit
from ispac.numerics.line_search import SolverState
from ispac.numerics.stopping import Race, Stop

Observer = Callable[[Any, Any], None]  # is shown the merit function and the iterate of the rows in each pass


def descend(
    merit: Merit[IterateT],
    start: IterateT,
    stop: Stop,
    budget: Tensor,
    observer: Observer | None = None,
    race: Race | None = None,
) -> tuple[IterateT, Tensor]:
    """The lowest iterate reached from ``start``, and what is left of each row's ``budget`` (B,) of evaluations."""
    state, ends, left = SolverState.at(merit, start), start, budget
    while len(state):
        needs_round = stop.needs_another_round(state.iterate)
        has_converged, small_steps = stop.convergence(state, needs_round)
        state = state.changed(small_steps=small_steps)
        gives_up = (budget[state.row] <= state.passes) | stop.is_pointless(state)
        if race is not None:
            race = race.updated(state.iterate)
            gives_up |= race.is_lost(state)

        begins_round = has_converged & needs_round & ~gives_up
        if begins_round.any():
            state = state.in_next_round(merit, begins_round)

        has_ended = gives_up | (has_converged & ~needs_round)
        if has_ended.any():
            ended, going = indices(has_ended), indices(~has_ended)
            rows = state.row[ended]
            ends = ends.put(rows, state.iterate[ended])
            left = left.index_put((rows,), budget[rows] - state.passes)
            if not len(going):
                break
            state, merit = state[going], merit[going]
            race = None if race is None else race[going]

        state = state.advanced(merit)
        if observer:
            observer(merit, state.iterate)
    return ends, left
