"""The log of the objective behind the best digital design, as a differentiable function of the phases.

By the envelope theorem its gradient is the Lagrangian's, at the digital optimum. So nothing differentiates a solver.
"""

import torch
from torch import Tensor

from ispac.batch import indices
from ispac.optimize.direct.engines import factored_engine, point_engine, working_parts
from ispac.optimize.direct.stages import refine
from ispac.optimize.system import ReducedSystem
from ispac.physics.system import Draws

TOLERANCE = 1e-6  # of a descent on the digital part
UNSERVED = 30.0  # added where the users' SINRs alone rule out every design, and there is no objective to speak of


def with_gradient(phases: Tensor, value: Tensor, gradient: Tensor) -> Tensor:
    return value + (gradient.nan_to_num(0, 0, 0) * (phases - phases.detach())).sum(-1)


def _solved(system: ReducedSystem, phases: Tensor) -> tuple[Tensor, Tensor]:
    if system.is_point:
        return point_engine(system).exact_value(system, phases)
    point = refine(system.holding(), phases, tolerance=TOLERANCE)[0]
    point = factored_engine(system).move(system, point, point.variables)
    value, gradient = point.value, point.gradient[:, : system.phase_count]
    if system.senses and len(rows := indices(value.isinf())):
        value[rows], gradient[rows] = _solved(system[rows].for_the_users(), phases[rows])
        value[rows] += UNSERVED
    return value, gradient


def exact_loss(draws: Draws, phases: Tensor) -> Tensor:
    """(B,), for flat ``phases``."""
    parts, done = [], 0
    with torch.no_grad():
        for _, system in working_parts(draws):
            value, gradient = _solved(system, phases[done : (done := done + len(system))].detach())
            parts.append((value + system.unit.log(), gradient))
    return with_gradient(phases, *(torch.cat(each) for each in zip(*parts, strict=True)))
