"""``pdd-ao`` over a batch: the feasibility phase, further starts, and one result."""

import math
import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from ispac.batch import indices, select
from ispac.errors import InputError, Progress, require_choice
from ispac.optimize.chunks import working_chunks
from ispac.optimize.direct.bound import fully_digital_bound
from ispac.optimize.direct.digital import best_objective
from ispac.optimize.direct.run import find_feasible, first_iterate, merit_of, toward_full_probe
from ispac.optimize.exact.hybrid_bound import hybrid_bound
from ispac.optimize.pdd import downlink, uplink
from ispac.optimize.pdd.confirm import is_unsure, second_opinion, starts_until_confirmed
from ispac.optimize.pdd.conic import StepFailed
from ispac.optimize.pdd.local_downlink import downlink_step
from ispac.optimize.pdd.local_uplink import uplink_step
from ispac.optimize.pdd.loop import MAX_ITERATIONS, OutOfBudget, PhaseStep, Run
from ispac.optimize.pdd.sca import sca_step
from ispac.optimize.pdd.sdr import relaxed_step
from ispac.optimize.result import HISTORY_COLUMNS, Result, Status
from ispac.optimize.sensing.point import SIZE, beyond_a_point
from ispac.optimize.system import ReducedSystem
from ispac.physics.system import Draws
from ispac.scenario import Scenario

LOCAL_STEPS: dict[str, PhaseStep] = {"downlink": downlink_step, "uplink": uplink_step}
DIGITAL_STEPS = {"exact": uplink.exact_step, "sca": sca_step}
MOST_ANTENNAS = {"local": 1024, "sdr": 128}
MOST_USERS = 16

Optimise = Callable[[Run, float], None]  # one run from the run's phases, given the fully digital bound


def require_supported(
    scenario: Scenario, refine: bool, analog_step: str = "local", digital_step: str = "exact"
) -> None:
    """The steps' cost grows with the cube of the antennas and the sixth power of the users."""
    require_choice("analog step", analog_step, MOST_ANTENNAS)
    require_choice("digital step", digital_step, DIGITAL_STEPS)
    if scenario.link == "downlink" and digital_step != "exact":
        raise InputError(f"the digital step {digital_step!r} belongs to the uplink")
    others = {
        "target_spread_deg or target_spread_m": scenario.has_region,
        **dict.fromkeys(beyond_a_point(scenario), True),
        'connection = "full"': scenario.connection == "full",
        "phase_bits": scenario.phase_bits is not None,
    }
    used = [name for name, is_used in others.items() if is_used]
    if used:
        raise InputError(f"pdd-ao is the paper's algorithm, which does not take {used[0]}; use --method direct")
    hybrid = refine and scenario.rf_chains < scenario.main_antennas
    if scenario.users > MOST_USERS or (hybrid and scenario.main_antennas > MOST_ANTENNAS[analog_step]):
        raise InputError(
            f"pdd-ao with the {analog_step} F step takes at most {MOST_ANTENNAS[analog_step]} main_antennas and "
            f"{MOST_USERS} users; use --method direct"
        )
    if scenario.rf_chains == 1:
        raise InputError("pdd-ao needs a finite CRB, which one RF chain cannot give; use --method direct")


def _feasible_starts(system: ReducedSystem, phases: Tensor, refine: bool) -> Tensor:
    """``phases`` after the feasibility phase, and NaN where no digital design fits them."""
    phases = find_feasible(system, toward_full_probe(system, phases)) if refine else phases
    return select(best_objective(system, phases).isfinite(), phases, math.nan)


class _Draw:
    """One draw's runs of PDD/AO. Its clock stands still between them, while other draws are solved."""

    def __init__(self, draws: Draws, bound: Tensor, optimise: Optimise, step: PhaseStep, seed: int, seconds: float):
        phases = np.zeros(draws.scenario.main_antennas)
        self.run = Run(draws, ReducedSystem.of(draws), phases, step, np.random.default_rng(seed), began=0.0)
        self.bound, self.optimise, self.seconds = bound, optimise, seconds
        self.stop = Status.NOT_FOUND  # why the run behind the best design ended

    def run_from(self, starts: Iterable[Tensor]) -> None:
        run = self.run
        run.began = time.perf_counter() - self.seconds
        for start in starts:
            before = run.best_objective
            run.phases, run.limit = start.numpy(), len(run.history) + MAX_ITERATIONS
            try:
                self.optimise(run, float(self.bound))
                stop = Status.CONVERGED
            except (StepFailed, OutOfBudget, np.linalg.LinAlgError):
                stop = Status.FAILED  # which becomes `budget` if the run has a design
            if run.best_objective < before or math.isinf(before):
                self.stop = stop
        self.seconds = time.perf_counter() - run.began

    def result(self, steps: int) -> Result:
        """With its history padded to so many ``steps``."""
        run = self.run
        if run.best is None:
            result = Result.unsolved(run.draws, self.bound, self.stop)
        else:
            result = Result.checked(run.draws, run.best, self.bound, self.stop, len(run.history) - 1)
        history = self.bound.new_tensor(run.history).view(1, -1, len(HISTORY_COLUMNS))
        history = torch.nn.functional.pad(history, (0, 0, 0, steps - len(run.history)), value=math.nan)
        return replace(result, history=history, seconds=self.bound.new_tensor([self.seconds]))


def _best_so_far(each: list[_Draw], system: ReducedSystem) -> tuple[Tensor, Tensor]:
    """The draws' objectives (B,), and the bounds that their designs prove for any hybrid array."""
    objective = system.unit.new_tensor([draw.run.best_objective for draw in each])
    phases = torch.cat([draw.run.best_phases() for draw in each]).nan_to_num(0)
    return objective, hybrid_bound(system, phases, objective).where(objective.isfinite(), 0)


@cache
def _downlink_program(users: int, size: int, thread: int) -> downlink.DigitalProgram:
    """Compiling takes as long as a draw. A program holds its data, so each ``thread`` has its own."""
    return downlink.DigitalProgram(users, size)


def _algorithm(scenario: Scenario, digital_step: str, refine: bool) -> Optimise:
    if scenario.link == "uplink":
        blocks = uplink.BlockProgram()
        return lambda run, bound: uplink.optimise(run, blocks, DIGITAL_STEPS[digital_step], refine)
    size = min(scenario.rf_chains, scenario.users + SIZE)
    program = _downlink_program(scenario.users, size, threading.get_ident())
    return lambda run, bound: downlink.optimise(run, program, bound, refine)


def _prepare(draws: Draws, system: ReducedSystem, phases: Tensor, refine: bool) -> tuple[Tensor, Tensor, float]:
    """In batches: the feasible starts and the fully digital bounds. Also the seconds that took for each draw."""
    began, phases = time.perf_counter(), phases.clone()
    bound = fully_digital_bound(draws)
    possible = indices(~bound.isnan())
    for part in working_chunks(system[possible]):
        phases[possible[part]] = _feasible_starts(system[possible[part]], phases[possible[part]], refine)
    return phases, bound, (time.perf_counter() - began) / len(draws)


def _with_multipliers(result: Result) -> Result:
    if not len(rows := indices(result.feasible)):
        return result
    system, phases = ReducedSystem.of(result.draws[rows]), result.design.analog[rows].sum(-1).angle()
    with torch.no_grad():
        merit = merit_of(system)
        found = merit.stationary_multipliers(first_iterate(merit, phases))
    return result.put(rows, result[rows].with_multipliers(found))


def solve_pdd_ao(
    draws: Draws,
    phases: Tensor,
    seed: int = 0,
    refine: bool = True,
    analog_step: str = "local",
    digital_step: str = "exact",
    progress: Progress | None = None,
    restarts: int | None = None,
) -> Result:
    """The paper's optimiser from ``phases`` (B, N_a). Without ``refine``, its digital step alone.

    Each draw gets at least ``restarts`` further starts. With 0 it gets none, and no second opinion is asked for.
    cvxpy works on the CPU, and the result returns to the device of ``draws``.
    """
    scenario, device = draws.scenario, phases.device
    require_supported(scenario, refine, analog_step, digital_step)
    refine = refine and scenario.rf_chains < scenario.main_antennas
    optimise = _algorithm(scenario, digital_step, refine)
    step = LOCAL_STEPS[scenario.link] if analog_step == "local" else relaxed_step
    report = progress or (lambda done, total: None)
    with threadpool_limits(1), torch.no_grad():
        draws = draws.to("cpu")
        system = ReducedSystem.of(draws)
        starts, bound, seconds = _prepare(draws, system, phases.cpu(), refine)
        each = [_Draw(draws[[row]], bound[[row]], optimise, step, seed, seconds) for row in range(len(draws))]
        for row, draw in enumerate(each):
            draw.run_from([] if bound[row].isnan() or starts[row].isnan().any() else [starts[row]])
            report((row + 1) // 2, len(draws))  # the first runs count as half of the work

        objective, proved = _best_so_far(each, system)
        opinion = torch.full_like(objective, math.nan)
        if refine and restarts != 0:
            opinion = second_opinion(draws, objective, bound.maximum(proved), seed)
            for row in indices(~bound.isnan()).tolist():
                each[row].run_from(starts_until_confirmed(each[row].run, float(opinion[row]), restarts or 0, seed))
                report((len(draws) + row) // 2, len(draws))
            objective, again = _best_so_far(each, system)
            proved = proved.maximum(again)
        report(len(draws), len(draws))

        steps = max(len(draw.run.history) for draw in each)
        result = _with_multipliers(Result.join([draw.result(steps) for draw in each]))
        unsure = is_unsure(objective, bound.maximum(proved), opinion) & refine
        return replace(result, unsure=unsure, bounds=result.bounds.with_hybrid(proved)).to(device)
