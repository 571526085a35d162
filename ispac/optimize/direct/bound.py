"""The bound that a fully digital array sets, and cheaper ones for when nobody asks for it."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ispac.batch import indices
from ispac.optimize.bounds import Bounds
from ispac.optimize.direct import factored_downlink
from ispac.optimize.direct.beams import column_count
from ispac.optimize.direct.descent import Stop, descend
from ispac.optimize.direct.engines import factored_engine, point_engine, working_parts
from ispac.optimize.direct.point import Point
from ispac.optimize.direct.stages import TOLERANCE, refine
from ispac.optimize.exact.power_control import virtual_uplink_powers
from ispac.optimize.sensing.point import beyond_a_point
from ispac.optimize.system import ReducedSystem
from ispac.physics import quadrature
from ispac.physics.arrays import main_response
from ispac.physics.quadrature import Nodes
from ispac.physics.system import Draws

DUALITY_ROUNDS = 40
ROUGH_TOLERANCE = 0.03
CERTIFYING_ITERATIONS, DAMPING = 400, (15, 30)
ACCURACY = 3e-3  # the weight of the barrier behind a point target's bound, over the tolerance
GAP = 0.005  # between a certificate and the design that it comes from, at which it is good enough
NARROW = 0.5  # beamwidths in angle, under which a region's certificate may be worse than its points' own bounds
POINTS: quadrature.Density = ((2, 3.5), (3, 3.5))


def _told_position(draws: Draws, tolerance: float) -> Tensor:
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
    """Only a point's own engine gives a better bound there."""
    if not draws.spread.any() or beyond_a_point(draws.scenario):
        return False
    regions = zip(draws.states[:, 0].tolist(), draws.spread.tolist(), strict=True)
    return all(draws.scenario.lobes_around(*each)[0] < NARROW for each in regions)


def _certified(system: ReducedSystem, wanted: float, bound: Tensor) -> tuple[Tensor, Point[Any]]:
    """The best of ``bound`` and the certificates at the ends of a descent and of short ones after it, and the last end.

    A certificate suffers from what is left of the gradient. That is mostly in stiff directions, which the first steps
    of a new descent damp. Only draws whose gap is still wide go on.
    """
    engine, system, gap = factored_engine(system), system.holding(), max(GAP, wanted)
    rows, least = torch.arange(len(system), device=bound.device), engine.STOP * wanted
    point = ends = refine(system, system.zero_phases(), CERTIFYING_ITERATIONS, tolerance=wanted, gap=gap)[0]
    for budget in (*DAMPING, 0):
        bound = bound.index_put((rows,), torch.maximum(bound[rows], engine.certificate(part := system[rows], point)))
        if not (budget and len(wide := indices(engine.objective(part, point) > (1 + gap) * bound[rows]))):
            return bound, ends
        rows, stop = rows[wide], Stop(1e-3 * least)
        point = descend(engine, part[wide], point[wide], stop, torch.full_like(wide, budget))[0]
        ends = ends.put(rows, point)
    return bound, ends


def _alone(system: ReducedSystem) -> ReducedSystem:
    """Fully digital and without users, with one row if all draws then are the same."""
    return system[: 1 if len(system.sensing.illumination) == 1 else None].without_users().fully_digital()


def _served(system: ReducedSystem) -> Tensor:
    """(B,): NaN where not even a fully digital array can serve the users."""
    each = system.fully_digital().users_only()
    return point_engine(system).lower_bound(each, each.zero_phases(), 0.1).view(len(system), -1).sum(1)


def bounded(draws: Draws, system: ReducedSystem, tolerance: float = TOLERANCE) -> tuple[Tensor, Tensor | None]:
    """The ``fully_digital_bound``, and the design behind it as a ``ReducedSystem.warm_beams``, where one is of use."""
    if system.goal != "crb":
        return fully_digital_bound(draws, tolerance), None
    if system.is_point:
        digital, accuracy = system.fully_digital(), min(ACCURACY * tolerance, 1e-4)
        return point_engine(system).lower_bound(digital, digital.zero_phases(), accuracy), None
    rows = indices(~(bound := _served(system)).isnan())
    warm_beams = system.rows.new_zeros(
        *system.by_subcarrier(system.rows).shape[:3], column_count(system.fully_digital())
    )
    if len(rows):
        # On the uplink the users cost a fully digital array nothing but through the echo.
        heard = system.users and not system.link.combines
        digital = system[rows].fully_digital() if heard else _alone(system[rows])
        narrow = not system.link.combines and _is_narrow(draws)
        least = _told_position(draws[rows[: len(digital)]], tolerance) if narrow else 0 * digital.unit
        bound[rows], point = _certified(digital, tolerance, least)
        if not system.link.combines:
            beams = factored_downlink.beams_at(digital, point)
            warm_beams[rows] = (beams.effective @ beams.scaled).expand(len(rows), -1, -1, -1)
    return bound, None if system.link.combines else warm_beams


def fully_digital_bound(draws: Draws, tolerance: float = TOLERANCE) -> Tensor:
    """The objective (B,) that no design can beat; NaN where no design exists, which is then proved.

    Under a looser ``tolerance`` it is still a bound, but a lower one.
    """
    return torch.cat([bounded(*part, tolerance)[0] for part in working_parts(draws.for_sensing())])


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


def rough_bound(system: ReducedSystem, users: bool) -> Tensor:
    """About the downlink's bound (B,). Without the ``users``, draws with the same targets share the work."""
    if system.is_point and not users:  # where only the unknown that weighs most counts
        return system.unit * system.point.weights[:, 0] ** 2 / system.point.by_receiver[:, 0, 0].clamp(min=1)
    digital = replace(system.fully_digital(), warm_beams=system.warm_beams) if users else _alone(system)
    if system.is_point:
        return point_engine(system).lower_bound(digital, digital.zero_phases(), ROUGH_TOLERANCE / 3)
    point = refine(digital.holding(), digital.zero_phases(), tolerance=ROUGH_TOLERANCE)[0]
    return (digital.unit * point.level.exp() / (1 + ROUGH_TOLERANCE)).where(point.feasible, 0).expand(len(system))
