"""One run of ``direct`` from given phases: its first iterate, its descent, and the model's check of its end."""

from dataclasses import replace

import torch
from torch import Tensor

from ispac.batch import indices
from ispac.numerics.barrier import Barrier
from ispac.numerics.constrained import PENALTIES, far_barrier, minimise, until_feasible
from ispac.numerics.descent import Observer
from ispac.optimize.bounds import Bounds
from ispac.optimize.exact.downlink_merit import ExactDownlink
from ispac.optimize.exact.uplink_merit import ExactUplink
from ispac.optimize.general.correction import corrected_score
from ispac.optimize.general.merit import GeneralMerit
from ispac.optimize.general.other_starts import minimise_from_beams
from ispac.optimize.general.scales import with_fresh_scale, with_scale
from ispac.optimize.merit import DesignIterate, DesignMerit
from ispac.optimize.nulls import nulled
from ispac.optimize.result import Result, Status
from ispac.optimize.starts import ROOM
from ispac.optimize.system import ReducedSystem
from ispac.physics.score import Score, score_design
from ispac.physics.system import Draws

EXACT: dict[str, type[ExactDownlink | ExactUplink]] = {"downlink": ExactDownlink, "uplink": ExactUplink}


def merit_of(system: ReducedSystem, warm_beams: Tensor | None = None) -> DesignMerit:
    return EXACT[system.link.name](system) if system.is_point else GeneralMerit(system, warm_beams=warm_beams)


def _first_feasible(merit: DesignMerit, phases: Tensor, penalty: float) -> DesignIterate:
    barrier = far_barrier(merit.tuning, torch.full_like(merit.system.unit, penalty))
    return until_feasible(merit, merit.start(phases, barrier))


def serve_users(system: ReducedSystem, phases: Tensor, held: Tensor | None = None) -> Tensor:
    """Phases moved just until the users have their SINRs, with some ROOM."""
    users = replace(system.for_the_users(), min_sinr=ROOM * system.min_sinr)
    return _first_feasible(GeneralMerit(users, held), phases, PENALTIES[0]).phases


def find_feasible(system: ReducedSystem, phases: Tensor) -> Tensor:
    """The feasibility phase alone: phases moved just until some digital design meets the constraints."""
    for penalty in PENALTIES[1:]:
        iterate = _first_feasible(merit_of(system), phases, penalty)
        phases = iterate.phases
        if iterate.feasible.all():
            break
    return phases


def toward_full_probe(system: ReducedSystem, phases: Tensor) -> Tensor:
    """Phases behind which users who hear the echo bear a full probe, or nearly. A descent seldom leaves a weak one."""
    if system.echoes is not None:
        return nulled(system, phases)
    if system.hears_echo and system.is_point:
        return _first_feasible(merit_of(replace(system, min_share=1.0)), phases, PENALTIES[0]).phases
    return phases


def first_iterate(
    merit: DesignMerit, phases: Tensor, barrier: Barrier | None = None, near: DesignIterate | None = None
) -> DesignIterate:
    """At the ``phases``. Where no beams serve the users there, and so the value is infinite, it is at nearby ones."""
    barrier = barrier or merit.first_barrier()
    iterate = merit.start(phases, barrier, near)
    rows = indices(iterate.value.isinf())
    if len(rows) and not (merit.held is not None and merit.held.all()):
        part = merit[rows]
        iterate = iterate.put(rows, part.start(serve_users(part.system, phases[rows], part.held), barrier[rows]))
    rows = indices(~iterate.feasible & (barrier.weight < merit.tuning.far_weight))
    if len(rows):
        iterate = iterate.put(rows, merit[rows].under(iterate[rows], far_barrier(merit.tuning, barrier.penalty[rows])))
    return iterate


def _first_of_run(merit: DesignMerit, phases: Tensor) -> DesignIterate:
    """The ``first_iterate``, or that behind nulls of the echo where it is better."""
    iterate = first_iterate(merit, phases)
    if merit.system.echoes is None:
        return iterate
    behind_nulls = first_iterate(merit, nulled(merit.system, phases))
    return behind_nulls.where(behind_nulls.value < iterate.value, iterate)


def descended(
    merit: DesignMerit, phases: Tensor, tolerance: float, evaluations: int, observer: Observer | None = None
) -> tuple[DesignMerit, DesignIterate, Tensor]:
    """The merit function with any scale that it has found, the end of its descent, and the ``evaluations`` left."""
    if isinstance(merit, GeneralMerit) and merit.system.problem.needs_scale:
        merit = with_scale(merit, _first_of_run(merit, phases))
    start = _first_of_run(merit, phases)
    if not isinstance(merit, GeneralMerit):
        return merit, *minimise(merit, start, tolerance, evaluations, observer)
    descent = minimise if merit.system.link.combines else minimise_from_beams
    end, left = descent(merit, start, tolerance, evaluations, observer)
    return with_fresh_scale(merit, end, left, tolerance, observer)


def final_score(draws: Draws, merit: DesignMerit, iterate: DesignIterate, tolerance: float) -> Score:
    """The full model's, of the design at the end of a descent. An exact one needs no correction."""
    if isinstance(merit, GeneralMerit):
        return corrected_score(draws, merit, iterate, tolerance)
    return score_design(draws, merit.design(draws, iterate))


def checked_end(
    draws: Draws, merit: DesignMerit, iterate: DesignIterate, bounds: Bounds, has_converged: Tensor, tolerance: float
) -> Result:
    stop = torch.where(has_converged, Status.CONVERGED.code, Status.BUDGET.code)
    result = Result.of(final_score(draws, merit, iterate, tolerance), bounds, stop)
    return result.with_multipliers(merit.stationary_multipliers(iterate))
