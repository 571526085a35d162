"""A descent on a user's measures, whose scales it finds itself.

They are fitted at the start, and checked at the end. A measure may have moved far by then, or have changed its sign. If
that has put its scale out of date, the descent goes on under the new one.
"""

import math

import torch
from torch import Tensor

from ispac.batch import indices
from ispac.errors import InputError
from ispac.numerics.constrained import minimise
from ispac.numerics.descent import Observer
from ispac.numerics.scaling import Scale
from ispac.optimize.general.merit import GeneralMerit
from ispac.optimize.merit import DesignIterate
from ispac.optimize.starts import mixing
from ispac.physics.problem import entries

DISTURBANCES, DISTURBANCE = 4, 0.3  # designs near a given one, and how far they are: in radians, or as a share
STARTS_AT_THE_END = 0.03  # the weight of the starts' values in a spread, once a descent has left them behind
REFITS = 3
ACTIVE = 1e-4  # the multiplier, under which a constraint's scale does not matter


def _disturbed(merit: GeneralMerit, iterate: DesignIterate) -> list[Tensor]:
    """Variables near the iterate's. The real ones hold power back or hand it to users, and must move also from zero."""
    variables, real_size = iterate.variables, merit.forward(iterate).real_size
    phases, digital = merit.unpack(variables)
    sizes = [each.abs() * (1 + 1j) if each.is_complex() else each.abs() + real_size for each in digital]
    noise = DISTURBANCE * math.sqrt(2) * mixing(DISTURBANCES, variables.shape[1], variables).real
    return list(variables + noise[:, None] * merit.pack(torch.ones_like(phases), sizes))


def _sampled(merit: GeneralMerit, iterate: DesignIterate, variables: list[Tensor]) -> tuple[Tensor, Tensor]:
    """What ``unscaled`` gives for each of the ``variables``, along a second axis, or NaN where they give no design."""
    tiled = torch.arange(len(merit), device=iterate.value.device).repeat(len(variables))
    score = merit[tiled].forward(iterate[tiled].changed(variables=torch.cat(variables))).score
    score = score.unsmoothed()  # so that a clamp shows its exact zero
    has_design = score.power.isfinite()
    values, centres = merit[tiled].unscaled(score)
    values = values.where(has_design[:, None] & values.isfinite(), math.nan)
    return values.unflatten(0, (len(variables), -1)).movedim(0, 1), centres[: len(merit)]


def _fitted(merit: GeneralMerit, iterate: DesignIterate) -> tuple[Scale, Tensor]:
    """The scale for the neighbourhood of this ``iterate``, and the values (B, m) that it is centred on."""
    starts = merit.starts(iterate.phases, iterate.barrier)
    sampled, centres = _sampled(merit, iterate, [iterate.variables, *_disturbed(merit, iterate), *starts])
    values, samples = sampled[:, 0], sampled[:, 1:]
    nearby, at_starts = (samples - values[:, None]).abs().tensor_split([DISTURBANCES], 1)
    weight = 1 if merit.scale is None else STARTS_AT_THE_END
    spread = nearby.nan_to_num(0).amax(1).fmax(weight * at_starts.nanmedian(1).values)
    return (merit.scale or Scale.unfitted(values)).fitted(values, centres, samples, spread), centres


def _require_numbers(merit: GeneralMerit, iterate: DesignIterate) -> None:
    """A descent cannot begin where a user's function fails at the best of its starts, though that is a design."""
    rows = indices(iterate.value.isinf())
    if not len(rows):
        return
    score = merit[rows].forward(iterate[rows]).score
    for measure in merit.system.problem.measures:
        is_nan = entries(measure(score)).isnan().any(1) & score.power.isfinite()
        if measure.function and is_nan.any():
            raise InputError(
                f"the measure {measure.name} is NaN at every design that the optimiser could start from; look for a "
                "0/0, or for the root or the log of a negative number"
            )


def with_scale(merit: GeneralMerit, iterate: DesignIterate) -> GeneralMerit:
    """Fitted around a first ``iterate``, which has no use afterwards."""
    _require_numbers(merit, iterate)
    return merit.changed(scale=_fitted(merit, iterate)[0])


def with_fresh_scale(
    merit: GeneralMerit, end: DesignIterate, left: Tensor, tolerance: float, observer: Observer | None = None
) -> tuple[GeneralMerit, DesignIterate, Tensor]:
    """From the ``end`` of a descent, with so many evaluations ``left``: the same under a scale that fits there."""
    rows = torch.arange(len(merit), device=left.device)
    for _ in range(REFITS if merit.scale else 0):
        assert merit.scale is not None
        scale, centres = _fitted(merit[rows], end[rows])
        matters = torch.nn.functional.pad(end.state.multipliers[rows], (1, 0), value=1) > ACTIVE
        is_stale = (scale.differs(merit.scale[rows], centres) & matters).any(1)
        stale = indices(is_stale & end.value[rows].isfinite() & (left[rows] > 0))
        if not len(stale):
            break
        rows = rows[stale]
        merit = merit.changed(scale=merit.scale.put(rows, scale[stale]))
        start = merit[rows].evaluate(end.variables[rows], merit[rows].first_barrier(), end[rows].state.guess)
        again, still_left = minimise(merit[rows], start, tolerance, left[rows], observer)
        end, left = end.put(rows, again), left.index_put((rows,), still_left)
    return merit, end, left
