"""What a design sends toward given places, and how strong the echo from there is."""

from typing import Any

import torch
from torch import Tensor

from ispac.errors import InputError, warn
from ispac.formats.tensors import as_real
from ispac.physics import quadrature
from ispac.physics.arrays import steering, wavenumbers
from ispac.physics.channels import echo_gain
from ispac.physics.echo import Sides, responses
from ispac.physics.links import link_of
from ispac.physics.quadrature import Nodes
from ispac.physics.region import WORKING_VALUES
from ispac.physics.system import Design, Draws
from ispac.scenario import Scenario


def pattern(scenario: Scenario, design: Design, places: Tensor) -> Tensor:
    """(B, M, ...) at ``places`` (..., 3), as `ispac.beampattern` defines it."""
    numbers = wavenumbers(scenario, places)[:, None, None]
    rows = steering(scenario.main_array, places.reshape(-1, 3), scenario.target_wavefront, numbers)
    gains = link_of(scenario).main_gains(design, rows[None])
    return gains.reshape(*gains.shape[:2], *places.shape[:-1])


def echo_sides(scenario: Scenario, states: Tensor, block: tuple[Tensor, Tensor]) -> Sides:
    """Both sides' responses (G, M, T, S, n, N) at ``states`` (G, S, n, U), scaled for ``echo_snr_of``."""
    moments, weights = block
    a, b = responses(scenario, states, moments)
    scale = scenario.snapshots * weights[:, None, None] * echo_gain(scenario, states[..., 1])[:, None]
    return a * (scale / scenario.noise_power).sqrt()[:, None, ..., None], b


def echo_snr_of(main: Tensor, other: Tensor) -> Tensor:
    """‖μ‖²/σ² (B, S, n) over the block and the band, from the gains (B, M, T, S, n) that a design gives each side."""
    return (main * other).sum((1, 2))


def echo_snr(draws: Draws, design: Design, states: Tensor) -> Tensor:
    """(B, S, n), of each target alone at the ``states`` (B or 1, S, n, U)."""
    scenario, link, block = draws.scenario, link_of(draws.scenario), quadrature.block(draws, quadrature.SCORE)
    each = len(design) * scenario.subcarriers * len(block[0]) * scenario.targets * scenario.main_antennas
    found = []
    for some in states.split(max(1, WORKING_VALUES // each), 1):
        a, b = echo_sides(scenario, some, block)
        found.append(echo_snr_of(link.main_gains(design, a), link.other_gains(design, b)))
    return torch.cat(found, 1)


def worst_echo_snr(draws: Draws, design: Design) -> Tensor:
    """(B, n): the least wherever in its region each target is."""
    nodes = Nodes.of(draws, quadrature.SCORE, quadrature.lobatto)

    def weakness(states: Tensor) -> Tensor:
        return -echo_snr(draws, design, states)

    return -nodes.highest(weakness, weakness(nodes.states))


def places_of(scenario: Scenario, angle: Any, distance: Any, elevation: Any) -> Tensor:
    """(..., 3) from a user's numbers, which are checked."""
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
