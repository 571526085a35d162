"""From draws to a result: choose the start, then run the optimiser."""

import time
from dataclasses import replace
from functools import partial
from typing import Literal, get_args

import torch
from torch import Tensor

from ispac.batch import indices
from ispac.errors import InputError, Progress, require_choice, require_memory, warn
from ispac.files.output import PathLike
from ispac.learn.model import Model, load_model, require_learnable
from ispac.optimize.direct.digital import measure
from ispac.optimize.direct.solve import solve_direct
from ispac.optimize.direct.stages import TOLERANCE
from ispac.optimize.problem import Problem
from ispac.optimize.result import START_NAMES, Result
from ispac.optimize.sensing.region import TargetRegion, table_chunks
from ispac.optimize.starts import analog_gain, fixed_point_phases, focus_phases, random_phases
from ispac.physics.system import Draws, design_bytes
from ispac.scenario import Scenario

Method = Literal["direct", "pdd-ao"]
Start = Literal["auto", "random", "focus", "fixed-point", "learned"]
LABEL_STARTS = ("fixed-point", "focus")  # among which `auto` chooses without a model
# Enough rows for `direct` to batch well, and few enough that an interruption costs under a minute.
LARGEST_SHARD = {"direct": 128, "pdd-ao": 8}
SHARD_BYTES = 2**27
POOR_START = 1.2  # of an uplink start, over the best objective without users
LEAST_POOR, LEAST_POOR_SHARE = 8, 0.2  # of the starts; with fewer, the network costs more than it saves


def require_solvable(scenario: Scenario, count: int, method: Method, refine: bool = True, **steps: str) -> None:
    """Refuse what ``solve`` cannot do, before any memory is taken."""
    require_choice("method", method, get_args(Method))
    require_memory(
        f"{count:,} designs of this size",
        4 * count * design_bytes(scenario),
        "use fewer draws (`ispac generate` takes any number), rf_chains or main_antennas",
    )
    if method == "pdd-ao":
        from ispac.optimize.pdd.solve import require_supported

        require_supported(scenario, refine, **steps)
    elif steps:
        raise InputError(f"--{next(iter(steps)).replace('_', '-')} applies to --method pdd-ao only")


def require_tolerance(tolerance: float, method: Method, refine: bool = True) -> None:
    if isinstance(tolerance, str | list) or not 1e-6 <= tolerance <= 0.5:
        raise InputError(f"the tolerance must be between 1e-6 and 0.5, such as 0.01 for 1%, not {tolerance}")
    if method != "direct" or not refine:
        raise InputError("--tolerance stops direct's descent, so it goes with neither pdd-ao nor --no-refine")


def shard_size(method: Method, count: int, scenarios: list[Scenario], least_shards: int) -> int:
    for scenario in scenarios:
        require_solvable(scenario, 1, method)
    return max(1, min(LARGEST_SHARD[method], count // least_shards, SHARD_BYTES // max(map(design_bytes, scenarios))))


def start_model(scenario: Scenario, start: Start | Tensor, model: PathLike | None) -> Model | None:
    """``auto`` measures the learned start before it takes it, so only ``learned`` needs the range warning."""
    if isinstance(start, Tensor) or start not in ("auto", "learned"):
        if model is not None:
            raise InputError("--model applies to --start learned or auto only")
        return None
    if start == "learned" or model is not None:
        require_learnable(scenario)
    loaded = load_model(model, scenario.link)
    if start == "learned" and (outside := loaded.outside(scenario)):
        warn(f"outside the model's trained range: {'; '.join(outside)}")
    return loaded


def start_phases(name: str, problem: Problem, model: Model | None, seed: int) -> Tensor:
    if name == "learned":
        assert model is not None
        return model.predict(problem)
    if name == "random":
        return random_phases(problem, seed)
    return focus_phases(problem) if name == "focus" else fixed_point_phases(problem)


def _best_start(names: tuple[str, ...], problem: Problem, model: Model | None, seed: int) -> tuple[Tensor, Tensor]:
    """For each draw, the phases that measure best and their index in START_NAMES. Ties go to the first."""
    rows = torch.arange(len(problem), device=problem.unit.device)
    phases = torch.stack([start_phases(name, problem, model, seed) for name in names])
    choice = torch.zeros_like(rows)
    if len(names) > 1:
        choice = measure(problem[rows.repeat(len(names))], phases.flatten(0, 1)).view(len(names), -1).argmin(0)
    return phases[choice, rows], rows.new_tensor([START_NAMES.index(name) for name in names])[choice]


def _auto_start(problem: Problem, model: Model | None, seed: int, descends: bool) -> tuple[Tensor, Tensor]:
    """Before a descent, the network runs only where it saves more than it costs. Else the best start is measured."""
    region = isinstance(problem.sensing, TargetRegion)
    learned = ("learned",) if model and problem.has_subarrays and (problem.is_point or region) else ()
    if not descends:
        return _best_start(
            learned + LABEL_STARTS[: 1 + (problem.is_point and problem.has_subarrays)], problem, model, seed
        )
    # A region's descent is mostly for its digital part, unless the phases must keep its echo from the users.
    if not learned or (region and not problem.composite.echo_rows.numel()):
        return _best_start(("fixed-point",), problem, None, seed)
    if problem.link == "downlink" or region:
        return _best_start(learned, problem, model, seed)
    # An uplink descent is cheap, and half of its fixed-point starts are as good as done.
    phases, codes = _best_start(("fixed-point",), problem, None, seed)
    rows = indices(~(measure(problem, phases) * analog_gain(problem) < POOR_START * problem.unit))
    if len(rows) >= max(LEAST_POOR, LEAST_POOR_SHARE * len(problem)):
        phases[rows], codes[rows] = _best_start(("learned",), problem[rows], model, seed)
    return phases, codes


def choose_start(
    problem: Problem, start: Start | Tensor, model: Model | None, seed: int, refine: bool, method: Method = "direct"
) -> tuple[Tensor, Tensor]:
    """Phases and their index in START_NAMES. ``auto`` may take the learned start if there is a ``model``."""
    if isinstance(start, Tensor) or problem.subarray == 1:
        phases = start if isinstance(start, Tensor) else problem.zero_phases()
        return phases, torch.zeros_like(problem.unit, dtype=torch.long)
    if start == "auto":
        return _auto_start(problem, model, seed, descends=refine and method == "direct")
    phases, codes = _best_start((start,), problem, model, seed)
    if start == "learned" and refine:
        rows = indices(measure(problem, phases).isinf())
        if len(rows):
            warn(
                f"the learned start is infeasible on {len(rows)} of {len(problem)} draws; they fall back to "
                "the best unlearned start and the feasibility phase"
            )
            phases[rows], codes[rows] = _best_start(LABEL_STARTS, problem[rows], None, seed)
    return phases, codes


def _after(progress: Progress, before: int, total: int, done: int, _: int) -> None:
    progress(before + done, total)


def solve(
    draws: Draws,
    method: Method = "direct",
    start: Start | Tensor = "auto",
    model: Model | None = None,
    refine: bool = True,
    seed: int = 0,
    progress: Progress | None = None,
    tolerance: float | None = None,
    **steps: str,
) -> Result:
    """``steps`` choose among pdd-ao's inner steps. The result's ``seconds`` cover the start and the optimiser."""
    if method == "pdd-ao":
        from ispac.optimize.pdd.solve import solve_pdd_ao  # cvxpy takes a second to import

    if progress:
        progress(0, len(draws))
    parts = []
    with torch.inference_mode():
        for some in table_chunks(draws):
            began, problem = time.perf_counter(), Problem.of(draws[some])
            report = progress and partial(_after, progress, some.start, len(draws))
            phases, codes = choose_start(
                problem, start[some] if isinstance(start, Tensor) else start, model, seed, refine, method
            )
            if method == "pdd-ao":
                result = solve_pdd_ao(draws[some], phases, seed=seed, refine=refine, progress=report, **steps)
            else:
                result = solve_direct(
                    draws[some],
                    problem,
                    phases,
                    seed=seed,
                    refine=refine,
                    progress=report,
                    tolerance=tolerance or TOLERANCE,
                )
            shared = (time.perf_counter() - began - result.seconds.sum()) / len(result)
            parts.append(replace(result, seconds=result.seconds + shared, _starts=codes))
    # Copies are ordinary tensors again, which a caller may use with autograd.
    return Result.join(parts).merge(torch.clone)


def design_draws(scenario: Scenario, rows: range, seed: int, method: Method = "direct") -> Result:
    """As ``design`` would, without its advice."""
    return solve(Draws.drawn(scenario, rows, seed), method, model=load_model(None, scenario.link), seed=seed)
