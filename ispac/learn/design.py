"""``learned``: the network's whole design, with no descent and no convex solve."""

import torch

from ispac.batch import indices
from ispac.errors import Progress
from ispac.learn.digital import bearable_uplink, predicted_beams
from ispac.learn.model import Model
from ispac.learn.network import Prediction
from ispac.optimize.chunks import working_chunks
from ispac.optimize.direct.bound import cannot_serve, deferred
from ispac.optimize.direct.digital import digital_design
from ispac.optimize.result import Result, Status
from ispac.optimize.system import ReducedSystem
from ispac.physics.arrays import nearest_on_grid
from ispac.physics.system import Design, Draws


def whole_design(draws: Draws, system: ReducedSystem, prediction: Prediction) -> Design:
    """On the uplink the combiners are the MMSE ones, and the probe is as strong as the users bear."""
    phases = nearest_on_grid(prediction.phases, draws.scenario.phase_bits)
    if prediction.warm_beams is not None:
        return predicted_beams(system, phases, prediction.warm_beams).design(draws)
    if system.is_point or not system.link.combines:
        return digital_design(draws, system, phases)
    return bearable_uplink(system, phases).design(draws)


def learned(draws: Draws, *, system: ReducedSystem, model: Model, progress: Progress | None = None) -> Result:
    parts = []
    for some in working_chunks(system):
        prediction = model.predict(part := system[some])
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
