"""The uplink of a point target as a function of the phases alone: the digital part is solved for at every point.

By the envelope theorem the value's derivative by E is taken at the best share and combiners, as if those were fixed.
"""

import torch
from torch import Tensor

from ispac.numerics.barrier import Barrier
from ispac.optimize.direct.point import Point
from ispac.optimize.exact import uplink
from ispac.optimize.exact.uplink import Receiver
from ispac.optimize.system import ReducedSystem
from ispac.physics.system import Design, Draws

STOP, EARLY_STOP = 0.1, 0.05
FAR = 1.25
ROUGH, TURN, WINDOW = 0.01, 0.4, 10
PENALTY = 4.0  # on a shortfall in the log of an SINR, in ``exact_value``

lower_bound = uplink.lower_bound


def _point(system: ReducedSystem, phases: Tensor, barrier: Barrier) -> Point[None]:
    receiver = Receiver.of(system, phases)
    share = uplink.share_under_barrier(receiver, barrier)
    shortfall, mse = receiver.shortfall(share)[:, 0], receiver.mse(share)
    level = receiver.objective(share)[:, 0].log()
    terms, multipliers = barrier(shortfall)
    by_main, by_assist = uplink.objective_derivatives(receiver, share)
    by_errors = uplink.error_derivative(receiver, share, multipliers[:, None] / (mse * (1 - mse)))
    descent = (by_errors + by_assist + share[..., None] * (by_main - by_assist)) @ receiver.effective
    return Point.of(
        system,
        phases,
        level + terms.sum(1),
        descent,
        feasible=(shortfall <= 0).all(-1),
        barrier=barrier,
        state=None,
        level=level,
        duality_gap=barrier.duality_gap(multipliers),
        multipliers=multipliers[:, None],
        excess=shortfall.clamp(min=0).sum(-1) * barrier.penalty,
    )


def smoothing(system: ReducedSystem) -> tuple[float, ...]:
    return 1e-3, 5e-5


def settle(system: ReducedSystem, phases: Tensor, barrier: Barrier, near: Point[None] | None = None) -> Point[None]:
    return _point(system, phases, barrier)


def move(system: ReducedSystem, point: Point[None], variables: Tensor) -> Point[None]:
    return _point(system, variables, point.barrier)


def exact_value(system: ReducedSystem, phases: Tensor) -> tuple[Tensor, Tensor]:
    """The log of the scaled objective, and its gradient. SINRs that no probe meets cost a penalty."""
    with torch.enable_grad():
        phases = phases.clone().requires_grad_()
        receiver = Receiver.of(system, phases)
        high = receiver.largest_share().clamp(min=max(system.min_share, uplink.WEAKEST))
        best = uplink.best_share_up_to(receiver.merge(Tensor.detach), high.detach())
        share = torch.where(best < (1 - 1e-6) * high[:, None], best, high[:, None])  # a limit moves with the phases
        shortfall = receiver.shortfall(share)[:, 0]
        value = receiver.objective(share)[:, 0].log() + PENALTY * shortfall.where(shortfall > 1e-9, 0).sum(-1)
        return value.detach(), torch.autograd.grad(value.sum(), phases)[0]


def digital_design(draws: Draws, system: ReducedSystem, phases: Tensor, near: Point[None] | None = None) -> Design:
    """A closed form gains nothing from ``near``."""
    return uplink.best_design(draws, system, phases)
