"""``pdd-ao`` over a batch: the feasibility phase, retries, and one result."""

import itertools
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from ispac.batch import indices, select
from ispac.errors import InputError, Progress, require_choice
from ispac.optimize.direct.bound import fully_digital_bound
from ispac.optimize.direct.digital import measure, multipliers
from ispac.optimize.direct.engines import engine_for, working_chunks
from ispac.optimize.direct.restarts import other_starts
from ispac.optimize.direct.stages import find_feasible, first_point
from ispac.optimize.pdd import downlink, uplink
from ispac.optimize.pdd.conic import StepFailed
from ispac.optimize.pdd.local_downlink import downlink_step
from ispac.optimize.pdd.local_uplink import uplink_step
from ispac.optimize.pdd.loop import MAX_ITERATIONS, OutOfBudget, PhaseStep, Run
from ispac.optimize.pdd.sca import sca_step
from ispac.optimize.pdd.sdr import relaxed_step
from ispac.optimize.problem import Problem
from ispac.optimize.result import HISTORY_COLUMNS, Result, Status
from ispac.optimize.sensing.point import SIZE, beyond_a_point
from ispac.physics.system import Draws
from ispac.scenario import Scenario

LOCAL_STEPS: dict[str, PhaseStep] = {"downlink": downlink_step, "uplink": uplink_step}
DIGITAL_STEPS = {"exact": uplink.exact_step, "sca": sca_step}
MOST_ANTENNAS = {"local": 1024, "sdr": 128}
MOST_USERS = 16
CANDIDATES, RETRIES = 12, 2  # further starts that are measured for a poor draw, and the most that are run
PROMISING = 1.5  # how far above the best design such a start may be


def require_supported(
    scenario: Scenario, refine: bool, analog_step: str = "local", digital_step: str = "exact"
) -> None:
    """The steps' cost grows with the cube of the antennas and the sixth power of the users."""
    require_choice("analog step", analog_step, MOST_ANTENNAS)
    require_choice("digital step", digital_step, DIGITAL_STEPS)
    if scenario.link == "downlink" and digital_step != "exact":
        raise InputError(f"the digital step {digital_step!r} belongs to the uplink")
    beyond = {'connection = "full"': scenario.connection == "full", "phase_bits": scenario.phase_bits is not None}
    for name in (
        *["target_spread_deg or target_spread_m"] * scenario.has_region,
        *beyond_a_point(scenario),
        *filter(beyond.__getitem__, beyond),
    ):
        raise InputError(f"pdd-ao is the paper's algorithm, which does not take {name}; use --method direct")
    hybrid = refine and scenario.rf_chains < scenario.main_antennas
    if scenario.users > MOST_USERS or (hybrid and scenario.main_antennas > MOST_ANTENNAS[analog_step]):
        raise InputError(
            f"pdd-ao with the {analog_step} F step takes at most {MOST_ANTENNAS[analog_step]} main_antennas and "
            f"{MOST_USERS} users; use --method direct"
        )
    if scenario.rf_chains == 1:
        raise InputError("pdd-ao needs a finite CRB, which one RF chain cannot give; use --method direct")


def _feasible_starts(problem: Problem, phases: Tensor, refine: bool) -> Tensor:
    """``phases`` after the feasibility phase, and NaN where no digital design fits them."""
    phases = find_feasible(problem, phases) if refine else phases
    return select(measure(problem, phases).isfinite(), phases, math.nan)


def _other_starts(run: Run, bound: Tensor, seed: int) -> Iterator[Tensor]:
    """For a draw that is unsolved or looks poor: the best of several starts, while they promise to do better."""
    problem = run.problem
    if run.best_objective < engine_for(problem).FAR * float(bound):
        return
    tiled = problem[[0] * CANDIDATES]
    starts = find_feasible(tiled, other_starts(tiled, seed, torch.arange(CANDIDATES)))
    for objective, start in sorted(zip(measure(tiled, starts).tolist(), starts, strict=True), key=lambda pair: pair[0])[
        :RETRIES
    ]:
        if objective < PROMISING * run.best_objective:
            yield start


def _solve_draw(
    draws: Draws,
    phases: Tensor,
    bound: Tensor,
    optimise: Callable[[Run, float], None],
    step: PhaseStep,
    seed: int,
    refine: bool,
) -> Result:
    began, problem = time.perf_counter(), Problem.of(draws)
    run = Run(draws, problem, phases[0].numpy(), step, np.random.default_rng(seed), began)
    stop, given = Status.NOT_FOUND, [] if phases.isnan().any() else [phases[0]]
    for start in () if bound.isnan() else itertools.chain(given, _other_starts(run, bound, seed) if refine else ()):
        run.phases, before = start.numpy(), run.best_objective
        run.limit = len(run.history) + MAX_ITERATIONS
        try:
            optimise(run, float(bound))
            ended = Status.CONVERGED
        except (StepFailed, OutOfBudget, np.linalg.LinAlgError):
            ended = Status.FAILED  # which becomes `budget` if the run has a design
        stop = ended if run.best is None or run.best_objective < before or math.isinf(before) else stop
    if run.best is None:
        result = Result.unsolved(draws, bound, stop)
    else:
        result = Result.checked(draws, run.best, bound, stop, len(run.history) - 1)
    history = bound.new_tensor(run.history).view(1, -1, len(HISTORY_COLUMNS))
    return replace(result, history=history, seconds=bound.new_tensor([time.perf_counter() - began]))


def _prepare(draws: Draws, phases: Tensor, refine: bool) -> tuple[Tensor, Tensor, float]:
    """In batches: the feasible starts and the fully digital bounds. Also the seconds that took for each draw."""
    began, problem, phases = time.perf_counter(), Problem.of(draws), phases.clone()
    bound = fully_digital_bound(draws)
    possible = indices(~bound.isnan())
    for part in working_chunks(problem[possible]):
        phases[possible[part]] = _feasible_starts(problem[possible[part]], phases[possible[part]], refine)
    return phases, bound, (time.perf_counter() - began) / len(draws)


def _with_multipliers(result: Result) -> Result:
    if not len(rows := indices(result.feasible)):
        return result
    problem, phases = Problem.of(result.draws[rows]), result.design.analog[rows].sum(-1).angle()
    with torch.no_grad():
        found = multipliers(problem, first_point(problem, phases))
    return result.put(rows, result[rows].with_multipliers(found))


def solve_pdd_ao(
    draws: Draws,
    phases: Tensor,
    seed: int = 0,
    refine: bool = True,
    analog_step: str = "local",
    digital_step: str = "exact",
    progress: Progress | None = None,
) -> Result:
    """The paper's optimiser from ``phases`` (B, N_a). Without ``refine``, its digital step alone.

    cvxpy works on the CPU, and the result returns to the device of ``draws``.
    """
    scenario = draws.scenario
    require_supported(scenario, refine, analog_step, digital_step)
    refine = refine and scenario.rf_chains < scenario.main_antennas
    if scenario.link == "uplink":
        blocks = uplink.BlockProgram()

        def optimise(run: Run, bound: float) -> None:
            uplink.optimise(run, blocks, DIGITAL_STEPS[digital_step], refine)
    else:
        program = downlink.DigitalProgram(scenario.users, min(scenario.rf_chains, scenario.users + SIZE))

        def optimise(run: Run, bound: float) -> None:
            downlink.optimise(run, program, bound, refine)

    step = LOCAL_STEPS[scenario.link] if analog_step == "local" else relaxed_step
    solve = partial(_solve_draw, optimise=optimise, step=step, seed=seed, refine=refine)
    with threadpool_limits(1), torch.no_grad():
        starts, bound, shared = _prepare(draws, phases, refine)
        results = []
        for row in range(len(draws)):
            results.append(solve(draws[[row]].to("cpu"), starts[[row]].cpu(), bound[[row]].cpu()))
            if progress:
                progress(row + 1, len(draws))
    longest = max(result.history.shape[1] for result in results)

    def completed(result: Result) -> Result:
        history = torch.nn.functional.pad(result.history, (0, 0, 0, longest - result.history.shape[1]), value=math.nan)
        history[..., HISTORY_COLUMNS.index("seconds")] += shared
        return replace(result, history=history, seconds=result.seconds + shared)

    return _with_multipliers(Result.join([completed(result) for result in results]).to(phases.device))
