"""From draws to a result: make the start, run the method, and have the model check the design."""

import math
import time
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from typing import Any

import torch

from ispac.diagnostics.designs import Outcome
from ispac.errors import InputError, Progress, require_memory, tell, warn
from ispac.formats.output import PathLike
from ispac.learn.model import Model, load_model, require_learnable
from ispac.optimize.direct.solve import Watch, solve_direct
from ispac.optimize.result import START_NAMES, Result, Status
from ispac.optimize.sensing.compose import table_chunks
from ispac.optimize.system import ReducedSystem, without_gradients
from ispac.physics.goals import CAP, further_limits, is_papers, problem_of
from ispac.physics.problem import Problem
from ispac.physics.score import score_design
from ispac.physics.system import Draws, design_bytes
from ispac.plugins import Plugin
from ispac.scenario import Scenario
from ispac.studies.designing.methods import (
    LARGEST_SHARD,
    METHODS,
    USERS_SHARD,
    aims_for_any_problem,
    checked,
    require_supported,
)
from ispac.studies.designing.own import Own
from ispac.studies.designing.starts import STARTS, Chosen, run_start

SHARD_BYTES = 2**27
PHASE_BYTES = 512  # that a descent needs for each phase: its past steps, and the temporaries of a gradient
MOST_RESTARTS = 10_000


@dataclass(frozen=True)
class Solver:
    """A method with its start and its options, checked once."""

    method: Plugin
    start: Plugin
    refine: bool = True
    tolerance: float | None = None
    steps: dict[str, str] = field(default_factory=dict)  # those of pdd-ao's inner steps that were chosen
    model: Model | None = None
    restarts: int | None = None
    fallback: bool = False  # whether direct takes the draws that the method fails on
    own: Own = field(default_factory=Own)

    @classmethod
    def of(
        cls,
        method: Any = "direct",
        start: Any = "auto",
        refine: bool = True,
        tolerance: Any = None,
        restarts: Any = None,
        fallback: bool = False,
        **steps: str | None,
    ) -> "Solver":
        chosen = {name: step for name, step in steps.items() if step}
        solver = cls(
            Plugin.of("method", method, METHODS),
            Plugin.of("start", start, STARTS),
            refine,
            tolerance,
            chosen,
            None,
            restarts,
            fallback,
        )
        name, options = solver.method.name, solver.method.options
        if not isinstance(refine, bool):
            raise InputError(f"refine must be true or false, not {refine!r}")
        if tolerance is not None and not (isinstance(tolerance, Real) and 1e-6 <= float(tolerance) <= 0.5):
            raise InputError(f"the tolerance must be between 1e-6 and 0.5, such as 0.01 for 1%, not {tolerance}")
        if restarts is not None and (type(restarts) is not int or not 0 <= restarts <= MOST_RESTARTS):
            raise InputError(f"restarts must be a whole number from 0 to {MOST_RESTARTS:,}, not {restarts!r}")
        for option, effect in (("tolerance", "stops direct's"), ("restarts", "repeats an optimiser's")):
            if getattr(solver, option) is not None and not (option in options and refine):
                other = name if refine else "--no-refine"
                raise InputError(f"--{option} {effect} descent, so it does not go with {other}")
        if fallback and name != "learned":
            raise InputError("--fallback applies to --method learned only")
        for step in chosen.keys() - options:
            raise InputError(f"--{step.replace('_', '-')} applies to --method pdd-ao only")
        if solver.start.name != "auto" and "phases" not in options:
            warn(f"--start has no effect on {name}, which chooses its own phases")
        if not refine and "refine" not in options:
            warn(f"--no-refine has no effect on {name}, which refines no start")
        return solver

    def with_own(self, own: Own, parameters: Mapping[str, Any]) -> "Solver":
        """For a user's problem, and with the ``parameters`` of a user's method and start."""
        return replace(self, own=own, method=self.method.given(parameters), start=self.start.given(parameters))

    @property
    def plugins(self) -> list[Plugin]:
        return [self.method, self.start, *self.own.plugins]

    def problem(self, scenario: Scenario) -> Problem:
        return problem_of(scenario, self.own.wishes.problem)

    def require(self, scenario: Scenario, count: int = 1) -> None:
        """Refuse what cannot be done, before any memory is taken."""
        require_memory(
            f"{count:,} designs of this size",
            4 * count * design_bytes(scenario),
            "use fewer draws (`ispac generate` takes any number), rf_chains or main_antennas",
        )
        if self.refine and "refine" in self.method.options and not self.method.is_users:
            phases = math.prod(scenario.phase_shape)
            require_memory(
                f"a descent on {phases:,} phases", PHASE_BYTES * phases, "use fewer rf_chains or main_antennas"
            )
        require_supported(self.method, scenario, self.problem(scenario), self.refine, **self.steps)

    def shard_size(self, count: int, scenarios: Collection[Scenario], least_shards: int) -> int:
        for scenario in scenarios:
            self.require(scenario)
        most = LARGEST_SHARD.get(self.method.name, USERS_SHARD)
        return max(1, min(most, count // least_shards, SHARD_BYTES // max(map(design_bytes, scenarios))))

    @property
    def is_baseline(self) -> bool:
        """Whether the method is one of ours that adds its own digital part to the start's phases."""
        return "phases" in self.method.options and "refine" not in self.method.options and not self.method.is_users

    @property
    def takes_model(self) -> bool:
        taker = self.start if "phases" in self.method.options else self.method
        return "model" in taker.options and not taker.is_users

    def with_model(self, scenario: Scenario, path: PathLike | None = None) -> "Solver":
        """With the network at ``path``, or the shipped one, if the start or the method has a use for it.

        ``auto`` measures a learned start or descends from it, so only ``learned`` needs the range warning.
        """
        if not self.takes_model:
            if path is not None:
                raise InputError(
                    "--model applies to --method learned, and to a method that takes --start learned or auto"
                )
            return self
        if (forced := "learned" in (self.start.name, self.method.name)) or path is not None:
            require_learnable(scenario)
        model = load_model(path, scenario.link)
        if self.method.name == "learned" and not model.is_whole:
            raise InputError(f"{path} predicts the phases alone; use --start learned, or train on from it with --init")
        if forced and (outside := model.outside(scenario)):
            warn(f"outside the model's trained range: {'; '.join(outside)}")
        return replace(self, model=model)

    def tells_violations(self, problem: Problem) -> bool:
        """Whether a draw without a design is explained by the constraints that its attempt broke."""
        return self.method.is_users or any(each.name != CAP or each.is_own for each in further_limits(problem))

    def outcome(self, result: Result) -> Outcome:
        """For the checks. The network is too quick to wait for the bounds that could prove a draw infeasible."""
        status = result.status_so_far if self.method.name == "learned" else result.status
        problem = result.draws.problem
        violations = result.score.violations.numpy(force=True) if self.tells_violations(problem) else None
        return Outcome(self.method.name, status, violations, problem)

    def _begin(self, draws: Draws, system: ReducedSystem, rows: slice, seed: int) -> Chosen:
        if system.subarray == 1 or "phases" not in self.method.options:
            name = "learned" if self.method.name == "learned" else "given" if system.subarray == 1 else "none"
            code = START_NAMES.index(name)
            return Chosen(system.zero_phases(), torch.full_like(system.index, code))
        if self.start.name == "learned" and not is_papers(draws.problem):  # the network knows only the paper's
            draws = draws.for_the_crb()
            return replace(self._begin(draws, ReducedSystem.of(draws), rows, seed), prediction=None)
        descends = self.refine and "tolerance" in self.method.options
        ours: dict[str, Any] = {
            "system": system,
            "model": self.model,
            "rows": rows,
            "refine": self.refine,
            "descends": descends,
        }
        if self.is_baseline:

            def judge(phases: torch.Tensor) -> torch.Tensor:
                score = score_design(draws, self.method(draws, system=system, phases=phases))
                return score.objective.where(score.feasible, torch.inf)

            ours["judge"] = judge
        return run_start(self.start, draws, seed=seed, **({} if self.start.is_users else ours))

    def _run(self, draws: Draws, system: ReducedSystem, start: Chosen, seed: int, **ours: Any) -> Result:
        options = {"seed": seed, "refine": self.refine, "tolerance": self.tolerance, "restarts": self.restarts}
        if self.method.is_users:
            ours = {"phases": start.phases.view(-1, *draws.scenario.phase_shape)}
        else:
            warm_beams = start.prediction.warm_beams if start.prediction else None
            ours |= {"phases": start.phases, "warm_beams": warm_beams, "system": system, "model": self.model}
        return checked(self.method, self.method(draws, **options, **self.steps, **ours), draws)

    def _with_fallback(self, result: Result, seed: int) -> Result:
        missed = [row for row, status in enumerate(result.status_so_far) if status == Status.NOT_FOUND]
        if not missed:
            return result
        tell(f"direct takes the {len(missed)} of {len(result)} draws that the network has no design for")
        tried = result[missed]
        found = replace(Solver.of(), model=self.model)._solved(tried.draws, seed, None, None)
        found = replace(found, seconds=tried.seconds + found.seconds, _starts=tried._starts)
        return result.put(result.iterations.new_tensor(missed), found)

    def __call__(
        self, draws: Draws, seed: int = 0, progress: Progress | None = None, watch: Watch | None = None
    ) -> Result:
        """The result's ``seconds`` cover the start, the method and the model's check."""
        draws = self.own.posed(draws, is_optimised=self.method.function is solve_direct or self.fallback)
        if aims_for_any_problem(self.method) or is_papers(draws.problem):
            result = self._solved(draws, seed, progress, watch)
        else:
            with torch.no_grad():
                result = self._solved(draws.for_the_crb(), seed, progress, watch).under_problem_of(draws)
        return self._with_fallback(result, seed) if self.fallback else result

    def _solved(self, draws: Draws, seed: int, progress: Progress | None, watch: Watch | None) -> Result:
        if progress:
            progress(0, len(draws))
        parts, names = [], (*START_NAMES, self.start.name)
        with without_gradients(draws):
            for some in table_chunks(draws):
                began, system = time.perf_counter(), ReducedSystem.of(part := draws[some])
                start, report = (
                    self._begin(part, system, some, seed),
                    progress and partial(_after, progress, some.start, len(draws)),
                )
                result = self._run(part, system, start, seed, progress=report, watch=watch)
                shared = (time.perf_counter() - began - result.seconds.sum()) / len(result)
                parts.append(replace(result, seconds=result.seconds + shared, _starts=start.codes, _start_names=names))
                if progress and "progress" not in self.method.options:
                    progress(some.stop, len(draws))
        # Copies are ordinary tensors again, which a caller may use with autograd.
        return Result.join(parts).merge(torch.clone)


def tell_of_borrowed_phases(solvers: Iterable[Solver]) -> None:
    """A baseline that has no phases of its own is, by default, partly our network."""
    names = {
        solver.method.name: None
        for solver in solvers
        if solver.is_baseline and solver.model is not None and solver.start.name == "auto"
    }
    if names:
        tell(
            f"The analog phases for {' and '.join(names)} are the best of our network's and of the untrained starts; "
            "for a baseline without learning, pass --start fixed-point or --start focus"
        )


def warn_of_other_aims(points: Iterable[tuple[Solver, Scenario]]) -> None:
    """Our other methods solve the paper's problem, whatever is asked."""
    names = {
        solver.method.name: None
        for solver, scenario in points
        if not (aims_for_any_problem(solver.method) or is_papers(solver.problem(scenario)))
    }
    for name in names:
        warn(
            f"{name} only minimises the CRB under the SINRs, the power and the share. Its designs are only checked "
            "against all else that you ask for; --method direct aims for that too"
        )


def _after(progress: Progress, before: int, total: int, done: int, _: int) -> None:
    progress(before + done, total)


def solve(draws: Draws, seed: int = 0) -> Result:
    """By ``direct``, from a start that needs no training."""
    return Solver.of()._solved(draws, seed, None, None)


def design_draws(scenario: Scenario, rows: range, seed: int, method: Any = "direct") -> Result:
    """As ``design`` would, without its advice."""
    return Solver.of(method).with_model(scenario)(Draws.drawn(scenario, rows, seed), seed)
