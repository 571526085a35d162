"""The digital part that goes with predicted phases, in closed form."""

import torch
from torch import Tensor

from ispac.batch import energy
from ispac.numerics.multipliers import are_met
from ispac.optimize.general.downlink import Downlink
from ispac.optimize.general.downlink_variables import from_beams
from ispac.optimize.general.merit import GeneralMerit
from ispac.optimize.general.uplink import Uplink
from ispac.optimize.system import ReducedSystem

SHARE_STEPS = 8  # Newton steps on the target's share
SHARE_MARGIN = 1.001  # for a region, whose share is scored on other nodes


def predicted_beams(system: ReducedSystem, phases: Tensor, warm_beams: Tensor) -> Downlink:
    """The beams that meet the SINRs and the power with the interference and the sensing beams of ``warm_beams``.

    They get more light on a target whose share falls short.
    """
    merit, sensing = GeneralMerit(system), system.sensing
    inputs = merit.inputs(phases, merit.first_barrier().weight)
    beams = Downlink(system, inputs, from_beams(system, warm_beams), None)
    for _ in range(SHARE_STEPS if system.min_share else 0):
        shares = sensing.shares(beams.score.grams[0])
        is_short = shares < SHARE_MARGIN * system.min_share
        if not is_short.any():
            break
        # The step is taken as if the power that this light takes were all else that changed.
        rows, sent, noise = (
            each.unflatten(0, (len(system), -1)) for each in (inputs.sensing_rows, beams.score.sent, beams.noise)
        )
        light = sensing.illumination[:, :, 0] @ rows @ sent
        slope = 2 * energy(rows.mH @ light).sum(1, keepdim=True) * (1 - shares)
        more = ((SHARE_MARGIN**4 * system.min_share - shares) / slope).where(is_short, 0)
        more = more[..., None] * noise.sqrt()
        warm_beams = warm_beams + torch.nn.functional.pad(more[..., None] * light, (0, 0, system.users, 0))
        beams = Downlink(system, inputs, from_beams(system, warm_beams), None)
    return beams


def bearable_uplink(system: ReducedSystem, phases: Tensor) -> Uplink:
    """The best of the first combiners that a descent would try, with a probe as strong as the users bear."""
    merit = GeneralMerit(system)
    barrier = merit.first_barrier()
    variables = merit.unpack(merit.best_start(phases, barrier))[1]
    return Uplink(system, merit.inputs(phases, barrier.weight), Uplink.at_full_power(variables), None)


def cost_of(beams: Downlink) -> Tensor:
    """(B,), infinite where they miss a constraint."""
    is_feasible = are_met(GeneralMerit(beams.system).constraints(beams.score))
    return beams.score.objective.where(is_feasible, torch.inf).nan_to_num(torch.inf, torch.inf)
