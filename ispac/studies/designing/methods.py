"""The built-in methods, and the model's check of what any method returns."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ispac.batch import select
from ispac.errors import InputError, Progress, tell
from ispac.learn.design import learned
from ispac.learn.model import require_learnable
from ispac.optimize import baselines
from ispac.optimize.direct.bound import deferred, fully_digital_bound
from ispac.optimize.direct.solve import solve_direct
from ispac.optimize.result import Result, Status
from ispac.physics import quadrature
from ispac.physics.fisher import REASONS, TargetRows
from ispac.physics.measures import OF_ECHO, OF_ECHO_SNR
from ispac.physics.precision import repaired, with_rounding_marked
from ispac.physics.problem import Problem
from ispac.physics.system import Design, Draws, design_shapes
from ispac.plugins import Plugin
from ispac.scenario import Scenario


def _pdd_ao(
    draws: Draws,
    *,
    phases: Tensor,
    seed: int,
    refine: bool,
    analog_step: str = "local",
    digital_step: str = "exact",
    progress: Progress | None = None,
    restarts: int | None = None,
) -> Result:
    from ispac.optimize.pdd.solve import solve_pdd_ao  # cvxpy takes a second to import

    return solve_pdd_ao(draws, phases, seed, refine, analog_step, digital_step, progress, restarts)


def _require_papers_system(scenario: Scenario, refine: bool, **steps: str) -> None:
    from ispac.optimize.pdd.solve import require_supported

    require_supported(scenario, refine, **steps)


METHODS: dict[str, Callable[..., Result | Design]] = {
    "direct": solve_direct,
    "pdd-ao": _pdd_ao,
    "learned": learned,
    "zero-forcing": baselines.zero_forcing,
    "matched-filter": baselines.matched_filter,
    "alt-min": baselines.alternating_minimisation,
}
# The draws in a shard of a long run: enough to batch well, and so few that an interruption costs under a minute.
LARGEST_SHARD, USERS_SHARD = dict.fromkeys(METHODS, 128) | {"pdd-ao": 8}, 16
LIMITS: dict[str, Callable[..., None]] = {
    "pdd-ao": _require_papers_system,
    "learned": lambda scenario, _: require_learnable(scenario, "use --method direct"),
}


def aims_for_any_problem(method: Plugin) -> bool:
    return method.is_users or method.function is solve_direct


def require_supported(method: Plugin, scenario: Scenario, problem: Problem, refine: bool, **steps: str) -> None:
    if scenario.goal != "crb" and not aims_for_any_problem(method):
        raise InputError(
            f'{method.name} minimises the CRB, and does not take goal = "{scenario.goal}"; use --method direct'
        )
    target = Draws.of(scenario, torch.zeros(1, scenario.users, 0))
    reads_bound = not problem.reads.isdisjoint(OF_ECHO - OF_ECHO_SNR)
    reason = int(TargetRows.of(target, quadrature.DESIGN).unidentifiable) if reads_bound else 0
    if reason:
        raise InputError(REASONS[reason])
    if method.name in LIMITS:
        LIMITS[method.name](target.for_the_crb().scenario, refine, **steps)


def _users_design(method: Plugin, found: Any, draws: Draws, possible: Tensor) -> Design:
    """A draw may be NaN throughout, as one without a design is in a Result."""
    design = found.design if isinstance(found, Result) else found
    if not isinstance(design, Design):
        raise method.refuse(f"a {type(found).__name__}", "an ispac.Design")
    shapes = design_shapes(draws.scenario)
    arrays = {
        name: method.tensor(values, name, (len(draws), *shapes[name]), torch.complex128).detach().to(possible.device)
        for name, values in vars(design).items()
    }
    blank = torch.stack([values.isnan().flatten(1).all(-1) for values in arrays.values()]).all(0)
    blank &= isinstance(found, Result) or not (blank.all() and possible.any())
    for name, values in arrays.items():
        method.finite(select(~blank, values, 0.0), name)
    return Design(**arrays)


def _users_result(method: Plugin, found: Any, draws: Draws) -> Result:
    """It holds each design as it was scored, which is as the hardware would realise it."""
    bound = fully_digital_bound(draws)
    design, mended = repaired(draws, _users_design(method, found, draws, ~bound.isnan()))
    if mended.any():
        tell(
            f"{int(mended.sum())} of {len(draws)} designs by {method.name} missed a constraint only by the rounding of "
            "single precision, and were given the small margin that mends it"
        )
    result = Result.checked(draws, design, bound, Status.CONVERGED)
    return result.changed(score=with_rounding_marked(draws, design, result.score))


def checked(method: Plugin, found: Any, draws: Draws) -> Result:
    """Only ispac's own optimisers, which have had the model check their designs, are taken at their word."""
    if isinstance(found, Result) and not method.is_users:
        return found
    if method.is_users:
        return _users_result(method, found, draws)
    return Result.checked(
        draws, found, deferred(torch.zeros_like(draws.spread[:, 0], dtype=torch.bool)), Status.CONVERGED
    )
