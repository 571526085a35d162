"""The bound that a fully digital array sets, and cheaper ones for when nobody asks for it."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ispac.batch import indices
from ispac.numerics.constrained import TOLERANCE, least_decrease
from ispac.numerics.descent import descend
from ispac.numerics.stopping import Stop
from ispac.optimize.bounds import Bounds
from ispac.optimize.chunks import working_parts
from ispac.optimize.direct.digital import digital_minimum, exact_objective
from ispac.optimize.exact.power_control import virtual_uplink_powers
from ispac.optimize.general.certificates import certificate
from ispac.optimize.general.merit import GeneralMerit
from ispac.optimize.merit import DesignMerit
from ispac.optimize.sensing.point import beyond_a_point
from ispac.optimize.system import ReducedSystem
from ispac.physics import quadrature
from ispac.physics.arrays import main_response
from ispac.physics.quadrature import Nodes
from ispac.physics.system import Draws

DUALITY_ROUNDS = 40  # any number gives a proof, and so many find nearly all draws that have no design
ROUGH_TOLERANCE = 0.03  # of a bound that only decides on further starts, and of a design that is only a start
CERTIFYING_EVALUATIONS, DAMPING_EVALUATIONS = 400, (15, 30, 60)
ACCURACY = 3e-3  # the weight of the barrier behind a point target's bound, over the tolerance
GAP = 0.005  # between a certificate and the design that it comes from, at which it is good enough
NARROW = 0.5  # beamwidths in angle, under which a region's certificate may be worse than its points' own bounds
POINTS: quadrature.Density = ((2, 3.5), (3, 3.5))  # at which those are taken


def _mean_of_points(draws: Draws, tolerance: float) -> Tensor:
    """The mean (B,) over a region of each point's own bound, which tends to the centre's as the region shrinks.

    A certificate is poor there: the best design leaves the target nearly dark, where the objective has a kink.
    """
    scenario, nodes = draws.scenario, Nodes.of(draws, POINTS, quadrature.gauss)
    # The root of a share changes by no more than the unit response does, so this much of it holds at every point.
    corners = Nodes.of(draws, ((2, 0), (2, 0)), quadrature.lobatto).states[:, :, 0]
    responses = main_response(scenario, corners)
    change = (2 - 2 * (responses @ responses.mH).abs().min() / scenario.main_antennas).clamp(min=0).sqrt()
    share = max(math.sqrt(scenario.min_target_share) - float(change), 0) ** 2
    states = nodes.states.expand(len(draws), -1, -1, -1).flatten(0, 1)
    each = draws[torch.arange(len(states), device=states.device) // len(nodes.weight)].at(states)
    points = replace(each, scenario=scenario.replace(min_target_share=share), spread=0 * each.spread)
    return fully_digital_bound(points, tolerance).view(len(draws), -1).nan_to_num(0, 0) @ nodes.weight


def _is_narrow(draws: Draws) -> bool:
    """Whether the region is so small that the exact solver's bounds at its points may be the better ones."""
    if not draws.spread.any() or beyond_a_point(draws.scenario):
        return False
    regions = zip(draws.states[:, 0].tolist(), draws.spread.tolist(), strict=True)
    return all(draws.scenario.lobes_around(*each)[0] < NARROW for each in regions)


def _certified(merit: GeneralMerit, tolerance: float, bound: Tensor) -> Tensor:
    """The best of ``bound`` and the certificates at the ends of a descent and of short ones after it.

    A certificate suffers from what is left of the gradient. That is mostly in stiff directions, which the first steps
    of a new descent damp. Only draws whose gap is still wide go on.
    """
    gap, rows = max(GAP, tolerance), torch.arange(len(merit), device=bound.device)
    stop = Stop(1e-3 * least_decrease(merit.tuning, tolerance))
    iterate = digital_minimum(merit, merit.system.zero_phases(), tolerance, CERTIFYING_EVALUATIONS, gap)
    bound = bound.maximum(certificate(merit, iterate))
    for budget in DAMPING_EVALUATIONS:
        wide = indices(iterate.cost > (1 + gap) * bound[rows])
        if not len(wide):
            break
        rows = rows[wide]
        iterate = descend(merit[rows], iterate[wide], stop, torch.full_like(wide, budget))[0]
        bound = bound.index_put((rows,), bound[rows].maximum(certificate(merit[rows], iterate)))
    return bound


def _alone(system: ReducedSystem) -> ReducedSystem:
    """Fully digital and without users, with one row if all draws then are the same."""
    return system[: 1 if len(system.sensing.illumination) == 1 else None].without_users().fully_digital()


def _served(system: ReducedSystem) -> Tensor:
    """(B,): NaN where not even a fully digital array can serve the users."""
    each = system.fully_digital().users_only()
    return exact_objective(each, each.zero_phases(), 0.1).view(len(system), -1).sum(1)


def _bound(draws: Draws, system: ReducedSystem, tolerance: float) -> Tensor:
    if system.is_point:
        digital = system.fully_digital()
        return exact_objective(digital, digital.zero_phases(), min(ACCURACY * tolerance, 1e-4))
    bound = _served(system)
    rows = indices(~bound.isnan())
    if len(rows):
        # On the uplink the users cost a fully digital array nothing but through the echo.
        has_users = system.users and not system.link.combines
        digital = system[rows].fully_digital() if has_users else _alone(system[rows])
        is_narrow = not system.link.combines and _is_narrow(draws)
        least = _mean_of_points(draws[rows[: len(digital)]], tolerance) if is_narrow else 0 * digital.unit
        bound[rows] = _certified(GeneralMerit(digital), tolerance, least)
    return bound


def fully_digital_bound(draws: Draws, tolerance: float = TOLERANCE) -> Tensor:
    """The objective (B,) that no design can beat; NaN where no design exists, which is then proved.

    Under a looser ``tolerance`` it is still a bound, but a lower one.
    """
    return torch.cat([_bound(*part, tolerance) for part in working_parts(draws.for_the_crb())])


def deferred(impossible: Tensor, tolerance: float = TOLERANCE) -> Bounds:
    """Bounds that are computed when they are read, for draws of which some are known to be ``impossible``."""
    return Bounds.deferred(impossible, partial(fully_digital_bound, tolerance=tolerance))


def cannot_serve(system: ReducedSystem) -> Tensor:
    """(B,): whether a cheap test proves that not even a fully digital array can serve the users.

    On the downlink that is the duality fixed point, which rises toward the least power from below.
    """
    if system.link.combines:
        return _served(system).isnan()
    users = system.by_subcarrier(system.rows)[:, :, : system.users]
    needed = virtual_uplink_powers(
        torch.linalg.qr(users.mH, mode="r").R.mH, system.min_sinr[:, None], 2.0, DUALITY_ROUNDS
    )
    return ~(needed.sum(-1) <= 1).all(1)


def rough_digital_beams(system: ReducedSystem) -> Tensor:
    """A nearly optimal fully digital downlink design, as the ``warm_beams`` of a hybrid one."""
    digital = system.for_the_crb().fully_digital()
    merit = GeneralMerit(digital)
    beams = merit.forward(digital_minimum(merit, digital.zero_phases(), ROUGH_TOLERANCE)).score.sent
    return digital.by_subcarrier(digital.rows) @ beams.unflatten(0, (len(system), -1))


def rough_bound(merit: DesignMerit, with_users: bool) -> Tensor:
    """About the downlink's bound (B,). Without the users, draws with the same targets share the work."""
    system = merit.system.for_the_crb()
    if system.is_point and not with_users:  # where only the unknown that weighs most counts
        return system.unit * system.point.weights[:, 0] ** 2 / system.point.by_receiver[:, 0, 0].clamp(min=1)
    digital = system.fully_digital() if with_users else _alone(system)
    if system.is_point:
        return exact_objective(digital, digital.zero_phases(), ROUGH_TOLERANCE / 3)
    assert isinstance(merit, GeneralMerit)
    merit = merit.changed(system=digital, scale=None) if with_users else GeneralMerit(digital)
    cost = digital_minimum(merit, digital.zero_phases(), ROUGH_TOLERANCE).cost
    return (cost / (1 + ROUGH_TOLERANCE)).nan_to_num(0, 0).expand(len(system))
