"""How a moving target's state (..., U) changes from one frame to the next, under an acceleration that is constant."""

import torch
from torch import Tensor

from ispac.batch import identity
from ispac.physics.arrays import axes_at, polar
from ispac.physics.echo import STEP
from ispac.scenario import Scenario


def _cartesian(states: Tensor) -> Tensor:
    """The position, and then the velocity."""
    place, velocity = states.chunk(2, -1)
    axes = axes_at(place)[..., : place.shape[-1], : place.shape[-1]]
    return torch.cat([place[..., 1:2] * axes[..., 0, :], (velocity[..., None] * axes).sum(-2)], -1)


def _steps(scenario: Scenario, like: Tensor) -> tuple[Tensor, Tensor]:
    """What the Cartesian state, and the acceleration, add to the next one."""
    gap, each = scenario.frame_ms * 1e-3, identity(like[..., : scenario.dimensions])
    return torch.kron(like.new_tensor([[1, gap], [0, 1]]), each), torch.kron(
        like.new_tensor([[gap**2 / 2], [gap]]), each
    )


def moved(scenario: Scenario, states: Tensor, acceleration: Tensor | None = None) -> Tensor:
    size, (by_state, by_acceleration) = scenario.dimensions, _steps(scenario, states)
    after = _cartesian(states) @ by_state.mT + (0 if acceleration is None else acceleration @ by_acceleration.mT)
    place = polar(torch.nn.functional.pad(after[..., :size], (0, 3 - size)))[..., :size]
    return torch.cat([place, (axes_at(place)[..., :size, :size] * after[..., None, size:]).sum(-1)], -1)


def transition(scenario: Scenario, states: Tensor) -> tuple[Tensor, Tensor]:
    """The derivatives of ``moved`` by the state and by the acceleration."""
    before, after = (
        _cartesian(each[..., None, :] + 1j * STEP * identity(each)).imag.mT / STEP
        for each in (states, moved(scenario, states))
    )
    back, (by_state, by_acceleration) = torch.linalg.inv_ex(after).inverse, _steps(scenario, states)
    return back @ by_state @ before, back @ by_acceleration
