"""Time a start through a method, exactly as ``design`` runs them, and record each draw's CRB against its wall time."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ispac.batch import Batch
from ispac.optimize.direct.digital import best_objective
from ispac.optimize.merit import DesignIterate
from ispac.optimize.result import HISTORY_COLUMNS, Result
from ispac.optimize.system import ReducedSystem
from ispac.physics.system import Draws
from ispac.studies.designing.solve import Solver

# Iterations after which a run is measured.
CHECKPOINTS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48, 64, 96, 128)


@dataclass(frozen=True)
class Curves(Batch):
    """Points (B, S) of each draw's run: the first is the start after one digital solve, the last the result."""

    seconds: Tensor
    iterations: Tensor
    objective: Tensor  # infinite where there is no feasible design at that point

    def first_within(self, limit: Tensor) -> tuple[Tensor, Tensor]:
        """Seconds and iterations until the objective is at most ``limit``; infinite if it never is."""
        reached = self.objective <= limit[:, None]
        seconds, iterations = (torch.where(reached, cost, math.inf).amin(1) for cost in (self.seconds, self.iterations))
        return seconds, iterations

    def best_at(self, moments: Tensor) -> Tensor:
        """The best objective (B, len(moments)) so far."""
        return torch.where(self.seconds[..., None] <= moments, self.objective[..., None], math.inf).amin(1)


class _Stopwatch:
    """Watches a descent, and divides the wall time of each batched iteration among the draws that are still in it.

    Slot s holds a draw after its checkpoint s, or at the end of its descent if that came sooner.
    """

    def __init__(self, draws: Draws) -> None:
        self.spent = draws.spread.new_zeros(len(draws))
        self.last, self.count = self.spent.clone(), torch.full_like(self.spent, -1)
        self.seconds = self.spent.new_full((len(draws), len(CHECKPOINTS)), math.inf)
        self.iterations, self.objective = self.seconds.clone(), self.seconds.clone()
        self.solves = False
        self.phases = self.spent.new_zeros(*self.seconds.shape, math.prod(draws.scenario.phase_shape))
        self.since = time.perf_counter()

    def __call__(self, system: ReducedSystem, phases: Tensor, iterate: DesignIterate | None) -> None:
        rows = system.index
        self.last[rows] = (time.perf_counter() - self.since) / len(rows)
        self.spent[rows] += self.last[rows]
        self.count[rows] += 1
        slot = torch.searchsorted(self.count.new_tensor(CHECKPOINTS), self.count[rows]).clamp(max=len(CHECKPOINTS) - 1)
        self.seconds[rows, slot], self.iterations[rows, slot] = self.spent[rows], self.count[rows]
        self.phases[rows, slot], self.solves = phases, system.is_point
        if iterate is not None:
            self.objective[rows, slot] = iterate.cost
        self.since = time.perf_counter()

    def curves(self, result: Result, scored: bool) -> Curves:
        """Each checkpoint is charged the final check too. Phases off their grid count for nothing.

        A point's descent leaves its digital part rough, so that is solved. Any other stands as it is.
        """
        objective, (rows, slots) = self.objective.clone(), self.seconds.isfinite().nonzero().unbind(1)
        if result.draws.scenario.phase_bits is not None:
            objective.fill_(math.inf)
        elif scored and self.solves:
            objective[rows, slots] = best_objective(ReducedSystem.of(result.draws)[rows], self.phases[rows, slots])
        return Curves(torch.minimum(self.seconds + self.last[:, None], self.spent[:, None]), self.iterations, objective)

    def totals(self, result: Result) -> Tensor:
        """Each draw's seconds. What was not watched, such as the restarts, is divided by its iterations."""
        if not self.spent.any():
            return result.seconds
        extra = (result.iterations - self.count + 1).clamp(min=0) + 1e-9
        return self.spent + (result.seconds.sum() - self.spent.sum()).clamp(min=0) * extra / extra.sum()


def _from_history(result: Result) -> Curves:
    history = torch.nn.functional.pad(result.history, (0, 0, 0, CHECKPOINTS[-1]), value=math.inf)
    history = history[:, [count - 1 for count in CHECKPOINTS]].nan_to_num(math.inf, math.inf)
    seconds, best = (history[..., HISTORY_COLUMNS.index(name)] for name in ("seconds", "best_objective"))
    return Curves(seconds, best.new_tensor(CHECKPOINTS).expand_as(best) - 1, best)


def _one_shot(solver: Solver) -> Solver:
    """The start with one digital solve. A method that takes no start has only itself."""
    if "phases" not in solver.method.options:
        return solver
    return replace(Solver.of("direct", solver.start, refine=False), model=solver.model)


@torch.no_grad()
def race(draws: Draws, solver: Solver, seed: int, scored: bool = True) -> Curves:
    """The draws must not be proved infeasible. Without ``scored``, the run is for its times alone."""
    shot, watch = _one_shot(solver)(draws, seed), _Stopwatch(draws)
    result = solver(draws, seed, watch=watch) if "phases" in solver.method.options else shot
    middle = _from_history(result) if result.history.numel() else watch.curves(result, scored)
    return Curves(
        torch.column_stack([shot.seconds, middle.seconds, watch.totals(result)]),
        torch.column_stack([shot.iterations, middle.iterations, result.iterations]),
        torch.column_stack([shot.cost, middle.objective, result.cost]),
    )


Keeper = Callable[[str, Callable[[], Curves]], Curves]  # gives the curves of a named run, from a store or by running it


def race_in_turns(
    draws: Draws, solvers: Mapping[str, Solver], seed: int, repeats: int, keep: Keeper = lambda _, run: run()
) -> dict[str, tuple[Curves, Tensor]]:
    """Each start's curves at its median times, and the times (B, repeats, S) of every repeat.

    All starts are warmed up first. Then they take turns, in an order that is reversed for each repeat.
    """
    for solver in solvers.values():
        _one_shot(solver)(draws[:1], seed)
    next(iter(solvers.values()))(draws[:1], seed)
    runs: dict[str, list[Curves]] = {name: [] for name in solvers}
    for repeat in range(repeats):
        for name in list(solvers)[:: (-1) ** repeat]:
            runs[name].append(keep(f"{repeat} {name}", partial(race, draws, solvers[name], seed, scored=not repeat)))
    times = {name: torch.stack([run.seconds for run in each], 1) for name, each in runs.items()}
    return {name: (replace(runs[name][0], seconds=each.median(1).values), each) for name, each in times.items()}
