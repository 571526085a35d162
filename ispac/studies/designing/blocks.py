"""Building blocks for a user's own method or network. Floats, NumPy and torch all work, and gradients flow."""

from typing import Any

import torch
from torch import Tensor

from ispac.errors import InputError, require_choice, warn
from ispac.files.axes import as_real
from ispac.optimize.direct.loss import exact_loss
from ispac.physics.arrays import steering, wavenumbers
from ispac.physics.links import link_of
from ispac.physics.system import Draws
from ispac.scenario import Scenario, ScenarioLike, as_scenario
from ispac.studies.designing.given import DesignLike, given_design


def _places(scenario: Scenario, angle: Any, distance: Any, elevation: Any) -> Tensor:
    if elevation is None and any(scenario.elevations):
        warn("no elevation is given, so it is 0, which the scenario's target is not at; pass elevation=")
    parts = {"angle": angle, "distance": distance, "elevation": 0.0 if elevation is None else elevation}
    parts = {name: as_real(values, name) for name, values in parts.items()}
    if not (
        all((parts[name].abs() <= torch.pi / 2 + 1e-6).all() for name in ("angle", "elevation"))
        and (parts["distance"] > 0).all()
    ):
        raise InputError("angles must be in radians from broadside, within ±π/2, and distances positive")
    device = next((part.device for part in parts.values() if part.device.type != "cpu"), "cpu")
    try:
        return torch.stack(torch.broadcast_tensors(*(part.to(device) for part in parts.values())), -1)
    except RuntimeError:
        shapes = " and ".join(f"{name} {tuple(part.shape)}" for name, part in parts.items() if part.ndim)
        raise InputError(f"{shapes} do not broadcast") from None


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
    places = _places(system, angle, distance, elevation)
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
    places = _places(system, angle, distance, elevation).to(given.design.analog.device)
    numbers = wavenumbers(system, places)[:, None, None, None]
    rows = steering(system.main_array, places.view(-1, 1, 3), system.target_wavefront, numbers)
    pattern = link_of(system).main_gram(given.design, rows[None]).real
    return pattern.reshape(*pattern.shape[:2], *places.shape[:-1]).squeeze(1)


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
