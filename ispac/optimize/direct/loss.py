"""The log of the objective behind the best digital design, as a differentiable function of the phases.

By the envelope theorem its gradient is the Lagrangian's, at the digital optimum. So nothing differentiates a solver.
"""

import torch
from torch import Tensor

from ispac.batch import indices
from ispac.optimize.chunks import working_parts
from ispac.optimize.direct.digital import digital_minimum
from ispac.optimize.exact import downlink_merit, uplink_merit
from ispac.optimize.general.merit import GeneralMerit
from ispac.optimize.system import ReducedSystem
from ispac.physics.system import Draws

TOLERANCE = 1e-6  # of a descent on the digital part, since the gradient's error goes as its root
UNSERVED = 30.0  # added where the users' SINRs alone rule out every design, and there is no objective to speak of


def with_gradient(variables: Tensor, value: Tensor, gradient: Tensor) -> Tensor:
    """The ``value`` (B,), which autograd takes to have this ``gradient`` by the ``variables`` (B, n)."""
    return value + (gradient.nan_to_num(0, 0, 0) * (variables - variables.detach())).sum(-1)


def _general_value(system: ReducedSystem, phases: Tensor) -> tuple[Tensor, Tensor]:
    merit = GeneralMerit(system)
    end = digital_minimum(merit.digital_only(), phases, TOLERANCE)
    iterate = merit.at(end.variables, end)
    return iterate.value, iterate.phase_gradient


def _value(system: ReducedSystem, phases: Tensor) -> tuple[Tensor, Tensor]:
    if system.is_point:
        return (uplink_merit if system.link.combines else downlink_merit).exact_value(system, phases)
    value, gradient = _general_value(system, phases)
    rows = indices(value.isinf())
    if len(rows):
        value[rows], gradient[rows] = _general_value(system[rows].for_the_users(), phases[rows])
        value[rows] += UNSERVED + system.unit[rows].log()
    return value, gradient


def exact_loss(draws: Draws, phases: Tensor) -> Tensor:
    """(B,), for flat ``phases``."""
    parts, done = [], 0
    with torch.no_grad():
        for _, system in working_parts(draws):
            parts.append(_value(system, phases[done : done + len(system)].detach()))
            done += len(system)
    return with_gradient(phases, *(torch.cat(each) for each in zip(*parts, strict=True)))
