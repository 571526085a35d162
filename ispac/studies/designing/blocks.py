"""Building blocks for a user's own method or network. Floats, NumPy and torch all work, and gradients flow."""

from typing import Any

import torch
from torch import Tensor

from ispac.errors import InputError, require_choice
from ispac.files.axes import as_real
from ispac.optimize.direct.loss import exact_loss
from ispac.physics.arrays import assist_response, main_response
from ispac.physics.fisher import main_gram
from ispac.physics.system import Draws
from ispac.scenario import ScenarioLike, as_scenario
from ispac.studies.designing.given import DesignLike, given_design


def _places(angle: Any, distance: Any) -> tuple[Tensor, Tensor]:
    angle, distance = as_real(angle, "angle"), as_real(distance, "distance")
    if not ((angle.abs() <= torch.pi / 2 + 1e-6).all() and (distance > 0).all()):
        raise InputError("angles must be in radians from broadside, within ±π/2, and distances positive")
    device = distance.device if angle.device.type == "cpu" else angle.device
    try:
        angle, distance = torch.broadcast_tensors(angle.to(device), distance.to(device))
    except RuntimeError:
        raise InputError(f"angle {tuple(angle.shape)} and distance {tuple(distance.shape)} do not broadcast") from None
    return angle, distance


def response(scenario: ScenarioLike | Draws, angle: Any, distance: Any, array: str = "main") -> Tensor:
    """The steering vector (..., N) toward positions of any shape (...), with the target's wavefront.

    Args:
        scenario: The system.
        angle: In radians from broadside.
        distance: In metres. It broadcasts against the angle.
        array: "main" for a, or "assist" for b, which does not depend on the distance.
    """
    require_choice("array", array, ("main", "assist"))
    system = scenario.scenario if isinstance(scenario, Draws) else as_scenario(scenario)
    angle, distance = _places(angle, distance)
    if array == "assist":
        return assist_response(system, angle)
    return main_response(system, angle, distance, system.target_wavefront)


def beampattern(scenario: ScenarioLike | Draws, design: DesignLike, angle: Any, distance: Any) -> Tensor:
    """The pattern (B, ...) of each design at positions of any shape (...), without path loss.

    On the downlink it is aᵀQa* in watts, for the covariance Q of all that is sent. On the uplink it is the squared
    norm of the part of a that the analog combiner passes, which is at most N_a.
    """
    given = given_design(scenario, design)
    rows = response(given.draws, angle, distance).to(given.design.analog.device)
    pattern = main_gram(given.draws.scenario, given.design, rows.reshape(1, -1, 1, rows.shape[-1]))
    return pattern.real.reshape(len(pattern), *rows.shape[:-1])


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
    phases, shape = as_real(phases, "phases").to(draws.channels.device), draws.scenario.phase_shape
    if phases.shape not in (shape, (1, *shape), (len(draws), *shape)) or not phases.isfinite().all():
        raise InputError(f"the phases must be finite and of shape {(len(draws), *shape)}, not {tuple(phases.shape)}")
    return exact_loss(draws, phases.expand(len(draws), *shape).flatten(1))
