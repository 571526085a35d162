"""The last, small moves after a descent, which spend what it has left unused.

A descent stops when the cost hardly falls any more. If power or a cap is cheap, a few percent may be left by then.
Two moves of one variable each take that up. Either is kept only where all constraints hold and the cost is no higher.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ispac.batch import Batch
from ispac.numerics.multipliers import are_met
from ispac.optimize.general.merit import GeneralMerit
from ispac.optimize.merit import DesignIterate

SECANT_STEPS = 6
# A step lowers the log of the sensing power. The first only measures the constraints' slopes.
FIRST_STEP, LONGEST_STEP = 1e-4, 3.0
LEAST_SLOPE = 0.01  # of a constraint that the sensing serves. One that it alone serves has about 1.
INSIDE = 2e-5  # the secant method aims at g = −INSIDE, so that rounding errors leave the constraint met
ROUNDING = 1e-12  # of the log of a cost, which counts as no rise


@dataclass(frozen=True)
class _Trial(Batch):
    variables: Tensor
    objective: Tensor
    constraints: Tensor

    @classmethod
    def at(cls, merit: GeneralMerit, near: DesignIterate, variables: Tensor) -> "_Trial":
        objective, _, constraints = merit.terms(merit.forward(near.changed(variables=variables)))
        return cls(variables, objective, constraints)

    def if_better_than(self, other: "_Trial") -> "_Trial":
        return self.where(are_met(self.constraints) & (self.objective <= other.objective + ROUNDING), other)


def _with_weakest_sensing(merit: GeneralMerit, iterate: DesignIterate, best: _Trial) -> _Trial:
    """The secant method finds the first constraint that a weaker sensing would break."""
    phases, digital = merit.unpack(best.variables)
    latest = best
    amount, step = torch.zeros_like(best.objective), torch.full_like(best.objective, FIRST_STEP)
    for _ in range(SECANT_STEPS):
        amount = (amount + step).clamp(min=0)
        weakened = merit.parametrisation.weakened(digital, amount.repeat_interleave(merit.system.subcarriers))
        before, latest = latest, _Trial.at(merit, iterate, merit.pack(phases, weakened))
        best = latest.if_better_than(best)

        slopes = (latest.constraints - before.constraints) / step[:, None]
        to_limits = ((-INSIDE - latest.constraints) / slopes).where(slopes > LEAST_SLOPE, math.inf)
        to_nearest = torch.nn.functional.pad(to_limits, (0, 1), value=math.inf).amin(1)
        step = to_nearest.nan_to_num(0, 0, 0).clamp(max=LONGEST_STEP)
        if not (step.abs() > INSIDE).any():
            break
    return best


def without_slack(merit: GeneralMerit, iterate: DesignIterate) -> DesignIterate:
    """First all the power is used. Then the sensing is weakened, until a constraint that it serves is just met."""
    phases, digital = merit.unpack(iterate.variables)
    at_full_power = _Trial.at(merit, iterate, merit.pack(phases, merit.parametrisation.at_full_power(digital)))
    best = at_full_power.if_better_than(_Trial(iterate.variables, iterate.objective, iterate.state.constraints))
    if merit.system.senses and not merit.system.problem.minimises_bound:
        best = _with_weakest_sensing(merit, iterate, best)
    return merit.at(best.variables, iterate)
