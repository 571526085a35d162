"""Losses (B,) of predicted phases."""

import torch
from torch import Tensor

from ispac.optimize.direct.links import steps_for
from ispac.optimize.problem import Problem
from ispac.physics.arrays import phasor

# A heavier barrier than the optimiser's is cheaper to solve, and teaches the network to keep a margin.
SMOOTHING = {"downlink": 5e-4, "uplink": 4e-3}
PENALTY = 4.0
# Gradients are cut to this length. A short one weighs the draws alike, and a long one stresses the infeasible.
STEEPEST = {"downlink": 0.2, "uplink": 2.0}


def crb_loss(problem: Problem, phases: Tensor, label_objective: Tensor) -> Tensor:
    """About log(objective / label's) behind the best digital design, with a penalty for unmet constraints.

    The gradient comes from the envelope theorem.
    """
    with torch.no_grad():
        point = steps_for(problem).settle(
            problem, phases, SMOOTHING[problem.link], torch.full_like(problem.unit, PENALTY)
        )
        steepness = point.gradient.norm(dim=-1, keepdim=True) * phases.shape[-1] ** 0.5
        gradient = (point.gradient / (steepness / STEEPEST[problem.link]).clamp(min=1)).nan_to_num(0, 0, 0)
        value = (point.value + (problem.unit / label_objective).log()).nan_to_num(10, 10).clamp(max=10)
    return value + (gradient * (phases - phases.detach())).sum(-1)


def label_loss(problem: Problem, phases: Tensor, label_phases: Tensor) -> Tensor:
    """One minus the squared overlap with the label, for each sub-array, whose common phase is free."""
    overlap = phasor(phases - label_phases).unflatten(-1, (problem.rf_chains, -1)).mean(-1)
    return 1 - overlap.abs().square().mean(-1)
