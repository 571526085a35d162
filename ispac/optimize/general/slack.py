"""The last, small moves after a descent, which spend what it has left unused.

A descent stops when the cost hardly falls any more. If power or a cap is cheap, a few percent may be left by then.
Two moves of one variable each take that up. Either is kept only where all constraints hold and the cost is no higher.
"""

import torch
from torch import Tensor

from ispac.batch import select
from ispac.optimize.general.merit import GeneralMerit
from ispac.optimize.merit import DesignIterate

SECANT_STEPS = 6
INSIDE = 2e-5  # the secant method aims at g = −INSIDE, so that rounding errors leave the constraint met
ROUNDING = 1e-12  # of the log of a cost, which counts as no rise


def _figures(merit: GeneralMerit, iterate: DesignIterate, variables: Tensor) -> tuple[Tensor, Tensor]:
    """The log of the cost (B,) and the constraints (B, m) at other ``variables``."""
    objective, _, constraints = merit.terms(merit.forward(iterate.changed(variables=variables)))
    return objective, constraints


def without_slack(merit: GeneralMerit, iterate: DesignIterate) -> DesignIterate:
    """First all the power is used. Then the sensing is weakened, until a constraint that it serves is just met."""
    parametrisation, count = merit.parametrisation, merit.system.subcarriers
    best, lowest, at_best = iterate.variables, iterate.objective, iterate.state.constraints

    def offer(variables: Tensor) -> Tensor:
        nonlocal best, lowest, at_best
        objective, constraints = _figures(merit, iterate, variables)
        is_kept = (constraints <= 0).all(1) & (objective <= lowest + ROUNDING)
        best, lowest = select(is_kept, variables, best), objective.where(is_kept, lowest)
        at_best = select(is_kept, constraints, at_best)
        return constraints

    phases, digital = merit.unpack(best)
    offer(merit.pack(phases, parametrisation.at_full_power(digital)))
    if merit.system.senses and not merit.system.problem.minimises_bound:
        digital, amount = merit.unpack(best)[1], torch.zeros_like(lowest)
        constraints, step = at_best, torch.full_like(lowest, 1e-4)
        for _ in range(SECANT_STEPS):
            amount, before = (amount + step).clamp(min=0), constraints
            constraints = offer(merit.pack(phases, parametrisation.weakened(digital, amount.repeat_interleave(count))))
            slopes = (constraints - before) / step[:, None]
            to_limits = ((-INSIDE - constraints) / slopes).where(slopes > 0.01, torch.inf)
            step = torch.nn.functional.pad(to_limits, (0, 1), value=torch.inf).amin(1).nan_to_num(0, 0, 0).clamp(max=3)
            if not (step.abs() > INSIDE).any():
                break
    return merit.at(best, iterate)
