"""``learned``: the network's whole design, with no descent and no convex solve."""

import torch

from ispac.batch import indices
from ispac.errors import Progress
from ispac.learn.model import Model
from ispac.learn.network import Prediction
from ispac.optimize.direct import factored_downlink
from ispac.optimize.direct.bound import cannot_serve, deferred
from ispac.optimize.direct.digital import digital_design
from ispac.optimize.direct.engines import engine_for, working_chunks
from ispac.optimize.direct.stages import first_barrier
from ispac.optimize.problem import Problem
from ispac.optimize.result import Result, Status
from ispac.physics.arrays import nearest_on_grid
from ispac.physics.system import Design, Draws


def whole_design(draws: Draws, problem: Problem, prediction: Prediction) -> Design:
    """On the uplink the combiners are the MMSE ones, and the probe is as strong as the users bear."""
    phases = nearest_on_grid(prediction.phases, draws.scenario.phase_bits)
    if prediction.warm_beams is not None:
        return factored_downlink.warm_design(draws, problem, phases, prediction.warm_beams)
    closed = problem.link.combines and not problem.is_point
    near = engine_for(problem).settle(problem, phases, first_barrier(problem)) if closed else None
    return digital_design(draws, problem, phases, near)


def learned(draws: Draws, *, problem: Problem, model: Model, progress: Progress | None = None) -> Result:
    parts = []
    for some in working_chunks(problem):
        prediction = model.predict(part := problem[some])
        design = whole_design(draws[some], part, prediction)
        result = Result.checked(
            draws[some], design, deferred(torch.zeros_like(part.unit, dtype=torch.bool)), Status.CONVERGED
        )
        if len(rows := indices(~result.feasible)):
            result = result.put(rows, result[rows].with_bounds(deferred(cannot_serve(part[rows]))))
        parts.append(result.with_multipliers(prediction.multipliers))
        if progress:
            progress(some.stop, len(draws))
    return Result.join(parts)
