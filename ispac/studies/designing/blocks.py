"""Building blocks for a user's own method or network. Floats, NumPy and torch all work, and gradients flow."""

from typing import Any

import torch
from torch import Tensor

from ispac.errors import InputError, require_choice
from ispac.formats.tensors import as_real
from ispac.optimize.direct.loss import exact_loss
from ispac.physics.arrays import steering, wavenumbers
from ispac.physics.goals import further_limits, problem_of
from ispac.physics.patterns import pattern, places_of
from ispac.physics.system import Draws
from ispac.scenario import ScenarioLike, as_scenario
from ispac.studies.designing.given import DesignLike, given_design


def response(
    scenario: ScenarioLike | Draws,
    angle: Any,
    distance: Any,
    array: str = "main",
    *,
    elevation: Any = None,
    subcarrier: Any = None,
) -> Tensor:
    """The steering vector (..., N) toward positions of any shape (...), with the target's wavefront.

    Args:
        scenario: The system.
        angle: In radians from broadside.
        distance: In metres. It broadcasts against the angle.
        array: "main" for a, or "assist" for b, which does not depend on the distance.
        elevation: In radians above the horizon, by default 0. It broadcasts too.
        subcarrier: A subcarrier's number from 0, or numbers that broadcast. By default the response is the carrier's.
    """
    require_choice("array", array, ("main", "assist"))
    system = scenario.scenario if isinstance(scenario, Draws) else as_scenario(scenario)
    places = places_of(system, angle, distance, elevation)
    try:
        number = (
            system.wavenumber
            if subcarrier is None
            else wavenumbers(system, places)[torch.as_tensor(subcarrier)][..., None]
        )
        if array == "assist":
            return steering(system.assist_array, places, "planar", number)
        return steering(system.main_array, places, system.target_wavefront, number)
    except (IndexError, RuntimeError, TypeError):
        if subcarrier is None:
            raise
        raise InputError(
            f"subcarrier must be whole numbers under {system.subcarriers} that broadcast against the angle"
        ) from None


def beampattern(
    scenario: ScenarioLike | Draws, design: DesignLike, angle: Any, distance: Any, *, elevation: Any = None
) -> Tensor:
    """The pattern (B, ...) of each design at positions of any shape (...), without path loss. A band gives (B, M, ...).

    On the downlink it is aᵀQa* in watts, for the covariance Q of all that is sent. On the uplink it is the squared
    norm of the part of a that the analog combiner passes, which is at most N_a.
    """
    given = given_design(scenario, design)
    system = given.draws.scenario
    places = places_of(system, angle, distance, elevation).to(given.design.analog.device)
    return pattern(system, given.design, places).squeeze(1)


def loss(draws: Draws, phases: Any) -> Tensor:
    """The log (B,) of the objective behind the best digital design, with its true gradient by the phases.

    Where no digital design meets the constraints it is still finite, with a penalty that leads back to them.

    Args:
        draws: From `draw` or from `Dataset.loader`.
        phases: In radians, (B, N_a), or (B, N_a, N_RF) if the array is fully connected.
    """
    if not isinstance(draws, Draws):
        raise InputError(f"loss takes the draws that ispac.draw gives, not {draws!r:.60}")
    if draws.scenario.goal != "crb":
        raise InputError(f'loss is that of the CRB, and does not take goal = "{draws.scenario.goal}"')
    for limit in further_limits(problem_of(draws.scenario)):
        raise InputError(f"loss is that of the paper's problem, and does not take the limit on {limit.name}")
    phases, shape = as_real(phases, "phases").to(draws.channels.device), draws.scenario.phase_shape
    if phases.shape not in (shape, (1, *shape), (len(draws), *shape)) or not phases.isfinite().all():
        raise InputError(f"the phases must be finite and of shape {(len(draws), *shape)}, not {tuple(phases.shape)}")
    return exact_loss(draws.for_the_crb(), phases.expand(len(draws), *shape).flatten(1))
