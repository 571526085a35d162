"""Losses (B,) of a prediction."""

import torch
from torch import Tensor

from ispac.batch import indices
from ispac.learn.digital import cost_of, predicted_beams
from ispac.learn.network import Prediction
from ispac.numerics.barrier import Barrier
from ispac.numerics.descent import descend
from ispac.numerics.stopping import Stop
from ispac.optimize.direct.digital import best_objective
from ispac.optimize.direct.loss import with_gradient
from ispac.optimize.direct.run import merit_of
from ispac.optimize.general.downlink_variables import from_beams
from ispac.optimize.general.merit import GeneralMerit
from ispac.optimize.merit import DesignIterate
from ispac.optimize.system import ReducedSystem
from ispac.physics.arrays import phasor

# A heavier barrier than the optimiser's is cheaper to solve, and teaches the network to keep a margin.
SMOOTHING = {"downlink": 5e-4, "uplink": 4e-3}
PENALTY = 4.0
WORST = 10.0  # loss
DIGITAL_STEPS, DIGITAL_STOP = 30, 2e-4
# Gradients are cut to this length. A short one weighs the draws alike, and a long one stresses the infeasible.
STEEPEST = {"downlink": 0.2, "uplink": 2.0}
STEEPEST_WHOLE = 0.25  # the same for a whole design, in the metric of its curvature
SLIGHT = 1e-3  # a multiplier that is as good as none


def _barrier(system: ReducedSystem) -> Barrier:
    return Barrier.of(SMOOTHING[system.link.name], PENALTY, system.unit)


def _behind(system: ReducedSystem, phases: Tensor) -> DesignIterate:
    """The digital design behind ``phases``. A region's short descent comes near enough to learn from."""
    merit = merit_of(system)
    if system.is_point:
        return merit.start(phases, _barrier(system))
    digital, budget = merit.digital_only(), torch.full_like(system.index, DIGITAL_STEPS)
    end = descend(digital, digital.start(phases, _barrier(system)), Stop(DIGITAL_STOP), budget)[0]
    return merit.at(end.variables, end)


def _phases_loss(system: ReducedSystem, phases: Tensor, label_objective: Tensor) -> Tensor:
    """About log(objective / label's) behind the best digital design, with a penalty for unmet constraints.

    It is `ispac.loss` made for training: cheaper to solve, with a margin, and with each draw's gradient clipped.
    """
    with torch.no_grad():
        iterate = _behind(system, phases.detach())
        value, gradient = iterate.value - label_objective.log(), iterate.phase_gradient
        # A region's beams meet the SINRs by construction, and so have no value where that is impossible.
        rows = indices(value.isinf())
        if len(rows) and not system.is_point:
            gradient[rows] = _behind(system[rows].for_the_users(), phases[rows]).phase_gradient
        steepness = gradient.norm(dim=-1, keepdim=True) * phases.shape[-1] ** 0.5
        gradient = gradient / (steepness / STEEPEST[system.link.name]).clamp(min=1)
    return with_gradient(phases, value.nan_to_num(WORST, WORST).clamp(max=WORST), gradient)


def crb_loss(system: ReducedSystem, prediction: Prediction, label_objective: Tensor) -> Tensor:
    """The same for the predicted digital part, where there is one that can serve the users."""
    if prediction.warm_beams is None:
        return _phases_loss(system, prediction.phases, label_objective)
    merit = GeneralMerit(system)
    variables = merit.pack(prediction.phases, from_beams(system, prediction.warm_beams))
    with torch.no_grad():
        iterate = merit.evaluate(variables.detach(), _barrier(system))
        steepness = (iterate.gradient.square() / iterate.curvature).sum(-1, keepdim=True).sqrt()
        gradient = iterate.gradient / (steepness / STEEPEST_WHOLE).clamp(min=1)
    losses = with_gradient(variables, (iterate.value - label_objective.log()).clamp(max=WORST), gradient)
    rows = indices(iterate.value.isinf())
    if not len(rows):
        return losses
    return losses.index_put((rows,), _phases_loss(system[rows], prediction.phases[rows], label_objective[rows]))


def predicted_objective(system: ReducedSystem, prediction: Prediction) -> Tensor:
    """(B,), infinite without a design. Where the phases come alone, that is after a digital solve."""
    if prediction.warm_beams is None:
        return best_objective(system, prediction.phases)
    return cost_of(predicted_beams(system, prediction.phases, prediction.warm_beams))


def multiplier_loss(multipliers: Tensor, labels: Tensor) -> Tensor:
    """The distance between their logarithms, where both are known. Tiny ones count as equal."""
    known = multipliers.isfinite() & labels.isfinite()
    own, wanted = ((part.where(known, 0).clamp(min=0) + SLIGHT).log() for part in (multipliers, labels))
    return torch.nn.functional.huber_loss(own, wanted, reduction="none").sum((1, 2)) / max(1, labels[0].numel())


def label_loss(system: ReducedSystem, phases: Tensor, label_phases: Tensor) -> Tensor:
    """One minus the squared overlap with the label, for each sub-array, whose common phase is free."""
    overlap = system.by_chain(phasor(phases - label_phases.flatten(1))).mean(-1)
    return 1 - overlap.abs().square().mean(-1)
