"""Run one start through an optimiser, and record each draw's CRB against its wall time."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ispac.batch import Batch, indices
from ispac.files.dataset import Dataset, load_rows, plan_batches
from ispac.optimize.direct.digital import bounded, measure
from ispac.optimize.direct.restarts import restart
from ispac.optimize.direct.solve import from_start
from ispac.optimize.direct.stages import TOLERANCE
from ispac.optimize.problem import Problem
from ispac.optimize.result import HISTORY_COLUMNS
from ispac.optimize.sensing.point import RANGE_BEAM
from ispac.optimize.starts import fixed_point_phases, unit_rows
from ispac.physics.system import Draws
from ispac.studies.designing.solve import Method

# Iterations after which `direct` is measured. Only a design that has had its digital solve counts.
CHECKPOINTS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48, 64, 96, 128)
WARM_UP_TOLERANCE = 0.1

Maker = Callable[[Problem], Tensor]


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
    """Divides the wall time of each batched iteration among the draws that are still in it."""

    def __init__(self, phases: Tensor) -> None:
        self.spent, self.count = (torch.zeros_like(phases[:, 0]), torch.zeros_like(phases[:, 0], dtype=torch.long))
        self.seconds = phases.new_full((len(phases), len(CHECKPOINTS)), math.inf)
        self.phases = phases[:, None].repeat(1, len(CHECKPOINTS), 1)
        self.since = time.perf_counter()

    def __call__(self, rows: Tensor, phases: Tensor) -> None:
        self.spent[rows] += (time.perf_counter() - self.since) / len(rows)
        self.count[rows] += 1
        among, slot = (self.count[rows, None] == rows.new_tensor(CHECKPOINTS)).nonzero().unbind(1)
        self.seconds[rows[among], slot], self.phases[rows[among], slot] = (self.spent[rows[among]], phases[among])
        self.since = time.perf_counter()


def _race_direct(draws: Draws, problem: Problem, phases: Tensor, seed: int, tolerance: float, scored: bool) -> Curves:
    began = time.perf_counter()
    bound, problem = bounded(problem, tolerance)
    bound_seconds, began = (time.perf_counter() - began) / len(draws), time.perf_counter()
    before = from_start(draws, problem, phases, bound, budget=0)
    solve_seconds = torch.full_like(bound, (time.perf_counter() - began) / len(draws))
    watch = _Stopwatch(phases)
    first = from_start(draws, problem, phases, bound, watch=watch, tolerance=tolerance)
    ended = time.perf_counter()
    last_solve = (ended - watch.since) / len(draws)
    final = restart(first, problem, seed, tolerance)
    extra = final.iterations - first.iterations
    restart_seconds = (time.perf_counter() - ended) * (extra + 1e-9) / (extra + 1e-9).sum()

    between = torch.full_like(watch.seconds, math.inf)
    rows, slots = watch.seconds.isfinite().nonzero().unbind(1)
    if scored and len(rows):
        between[rows, slots] = measure(problem[rows], watch.phases[rows, slots])
    done = watch.spent + last_solve
    counts = bound.new_tensor(CHECKPOINTS).expand_as(between)
    return Curves(
        torch.column_stack([solve_seconds, watch.seconds + last_solve, done, done + restart_seconds + bound_seconds]),
        torch.column_stack([torch.zeros_like(bound), counts, first.iterations, final.iterations]),
        torch.column_stack([before.cost, between, first.cost, final.cost]),
    )


def _race_pdd_ao(draws: Draws, problem: Problem, phases: Tensor, seed: int) -> Curves:
    from ispac.optimize.pdd.loop import MAX_ITERATIONS
    from ispac.optimize.pdd.solve import solve_pdd_ao

    result = solve_pdd_ao(draws, phases, seed=seed)
    history = result.history[:, :MAX_ITERATIONS].nan_to_num(math.inf, math.inf)
    history = torch.nn.functional.pad(history, (0, 0, 0, MAX_ITERATIONS - history.shape[1]), value=math.inf)
    seconds, best = (history[..., HISTORY_COLUMNS.index(name)] for name in ("seconds", "best_objective"))
    # The history begins after the feasibility phase, so the start itself is measured apart, and has no time.
    never, counts = torch.full_like(result.cost, math.inf), torch.arange(MAX_ITERATIONS).to(best).expand_as(best)
    return Curves(
        torch.column_stack([never, seconds, result.seconds]),
        torch.column_stack([never, counts, result.iterations]),
        torch.column_stack([measure(problem, phases), best, result.cost]),
    )


@torch.inference_mode()
def race(
    draws: Draws, make_start: Maker, method: Method, seed: int, tolerance: float = TOLERANCE, scored: bool = True
) -> Curves:
    """The time to set the problem up and to make the start is included. The draws must not be proved infeasible.

    Without ``scored``, the run is for its times alone.
    """
    began, problem = time.perf_counter(), Problem.of(draws)
    phases = make_start(problem)
    start_seconds = (time.perf_counter() - began) / len(draws)
    if method == "direct":
        curves = _race_direct(draws, problem, phases, seed, tolerance, scored)
    else:
        curves = _race_pdd_ao(draws, problem, phases, seed)
    return replace(curves, seconds=curves.seconds + start_seconds)


def race_in_turns(
    draws: Draws,
    makers: Mapping[str, Maker],
    method: Method,
    seed: int,
    tolerance: float,
    repeats: int,
    tick: Callable[[], None],
) -> dict[str, tuple[Curves, Tensor]]:
    """Each start's curves at its median times, and the times (B, repeats, S) of every repeat.

    All starts are warmed up first. Then they take turns, in an order that is reversed for each repeat.
    """
    for make in makers.values():
        make(Problem.of(draws[:1]))
    race(draws[:1], fixed_point_phases, method, seed, WARM_UP_TOLERANCE)
    runs: dict[str, list[Curves]] = {name: [] for name in makers}
    for repeat in range(repeats):
        for name in list(makers)[:: (-1) ** repeat]:
            runs[name].append(race(draws, makers[name], method, seed, tolerance, scored=not repeat))
            tick()
    times = {name: torch.stack([run.seconds for run in each], 1) for name, each in runs.items()}
    return {name: (replace(runs[name][0], seconds=each.median(1).values), each) for name, each in times.items()}


class NearestLabel:
    """The phases of the most similar train row with the same array, or the fallback where there is none.

    Similarity sums, over a draw's users and range beam, the best squared overlap with a row of the label's.
    """

    def __init__(self, dataset: Dataset, fallback: Maker, most_bytes: int = 2**28) -> None:
        self.fallback, self.labels = fallback, []
        for members in plan_batches(dataset, "train", 256, solved_only=True):
            label = load_rows(dataset, members)
            problem = Problem.of(label.draws)
            self.labels.append((problem.rf_chains, self._signature(problem), label.phases))
            most_bytes -= self.labels[-1][1].nbytes + label.phases.nbytes
            if most_bytes < 0:
                break

    @staticmethod
    def _signature(problem: Problem) -> Tensor:
        return unit_rows(problem)[0][:, [*range(problem.users), problem.users + RANGE_BEAM]].to(torch.complex64)

    def __call__(self, problem: Problem) -> Tensor:
        phases, wanted = self.fallback(problem).clone(), self._signature(problem)
        best = torch.zeros_like(problem.unit, dtype=torch.float32)
        for chains, rows, labels in self.labels:
            if (chains, rows.shape[-1]) == (problem.rf_chains, wanted.shape[-1]):
                overlap = torch.einsum("bin,ljn->bilj", wanted, rows.conj()).abs().square()
                similarity, nearest = overlap.amax(-1).sum(1).max(-1)
                closer = indices(similarity > best)
                phases[closer], best[closer] = labels[nearest[closer]], similarity[closer]
        return phases
