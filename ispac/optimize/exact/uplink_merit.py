"""The uplink of a point target as a function of the phases alone: the digital part is solved for at every point.

By the envelope theorem the value's derivative by E is taken at the best share and combiners, as if those were fixed.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ispac.numerics.barrier import Barrier
from ispac.numerics.iterate import Tuning
from ispac.optimize.exact import uplink
from ispac.optimize.exact.uplink import Receiver
from ispac.optimize.merit import DesignIterate, DesignMerit
from ispac.optimize.system import ReducedSystem
from ispac.physics.system import Design, Draws

PENALTY = 4.0  # on a shortfall in the log of an SINR, in ``exact_value``


@dataclass(frozen=True)
class ExactUplink(DesignMerit):
    tuning = Tuning(barrier_weights=(1e-3, 5e-5), far_weight=0.01, window=10, stop_ratio=0.1, loose_stop_ratio=0.05)
    longest_turn = 0.4

    def start(self, phases: Tensor, barrier: Barrier, near: DesignIterate | None = None) -> DesignIterate:
        """A closed form gains nothing from ``near``."""
        receiver = Receiver.of(self.system, phases)
        share = uplink.share_under_barrier(receiver, barrier)
        shortfall, mse = receiver.shortfall(share)[:, 0], receiver.mse(share)
        objective = (self.system.unit * receiver.objective(share)[:, 0]).log()
        terms, multipliers = barrier(shortfall)
        by_main, by_assist = uplink.objective_derivatives(receiver, share)
        by_errors = uplink.error_derivative(receiver, share, multipliers[:, None] / (mse * (1 - mse)))
        gain = by_errors + by_assist + share[..., None] * (by_main - by_assist)  # minus the derivative by EEᴴ
        value, feasible = objective + terms.sum(1), (shortfall <= 0).all(-1)
        return self.iterate(
            phases,
            value,
            -gain @ receiver.effective,
            feasible=feasible,
            can_tighten=feasible & (barrier.weight > self.tuning.barrier_weights[-1]),
            barrier=barrier,
            objective=objective.where(feasible, value),
            duality_gap=barrier.duality_gap(multipliers),
            multipliers=multipliers[:, None],
            infeasibility=shortfall.clamp(min=0).sum(-1) * barrier.penalty,
        )

    def at(self, variables: Tensor, near: DesignIterate) -> DesignIterate:
        return self.start(variables, near.barrier)

    def design(self, draws: Draws, iterate: DesignIterate) -> Design:
        return uplink.best_design(draws, self.system, iterate.phases)

    def stationary_multipliers(self, iterate: DesignIterate) -> Tensor:
        return uplink.stationary_multipliers(self.system, iterate.phases)


def exact_value(system: ReducedSystem, phases: Tensor) -> tuple[Tensor, Tensor]:
    """The log of the objective, and its gradient. SINRs that no probe meets cost a penalty."""
    with torch.enable_grad():
        phases = phases.clone().requires_grad_()
        receiver = Receiver.of(system, phases)
        high = receiver.largest_share().clamp(min=max(system.min_share, uplink.WEAKEST))
        best = uplink.best_share_up_to(receiver.merge(Tensor.detach), high.detach())
        share = torch.where(best < (1 - 1e-6) * high[:, None], best, high[:, None])  # a limit moves with the phases
        shortfall = receiver.shortfall(share)[:, 0]
        value = (system.unit * receiver.objective(share)[:, 0]).log()
        value = value + PENALTY * shortfall.where(shortfall > 1e-9, 0).sum(-1)
        return value.detach(), torch.autograd.grad(value.sum(), phases)[0]
