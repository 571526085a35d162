"""A user's measures are tried on a few made-up designs, before any work begins.

That shows their shapes and what they read, and the faults that would otherwise give a wrong design in silence.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ispac.batch import energy
from ispac.errors import InputError, warn
from ispac.optimize.starts import mixing
from ispac.physics.arrays import phasor
from ispac.physics.figures import Shown
from ispac.physics.front_ends import front_end_of
from ispac.physics.goals import Wishes
from ispac.physics.measures import Measure
from ispac.physics.problem import entries
from ispac.physics.score import Score, constraint_names, unchecked_score
from ispac.physics.system import Design, Draws, design_shapes

STEP = 1e-4
# The designs lie at these places on one path. The first three give a slope, and the last is for another draw.
PLACES = (0.0, STEP, -STEP, 1.0)
FAINT = (1e-13, 1e-14, 1e-15)  # shares of the budget, at which even an SINR goes with the power
ALIKE = 1e-5  # of the largest value: a difference that rounding explains, also in single precision
ALIKE_STEPS = 1e-3  # the share by which the steps of a logarithm may differ
WRONG_SLOPE = 0.1  # the share by which autograd's slope may differ from the finite difference


def _made_up(draws: Draws, places: Tensor, shares: Tensor) -> Score:
    """Of designs without any symmetry, whose streams and whose probe each have these ``shares`` of the budget."""
    scenario, shapes = draws.scenario, design_shapes(draws.scenario)
    stream = torch.Generator().manual_seed(0)

    def on_the_path(*shape: int) -> Tensor:
        start, direction = torch.randn(2, *shape, dtype=torch.complex128, generator=stream).to(places.device)
        return start + places.view(-1, *[1] * len(shape)) * direction

    def of_power(beams: Tensor) -> Tensor:
        power = scenario.bs_power * shares.view(-1, *[1] * (beams.ndim - 3))
        return beams * (power / energy(beams).clamp(min=1e-300)).sqrt()[..., None, None]

    analog = front_end_of(scenario).matrix(phasor(math.pi * on_the_path(math.prod(scenario.phase_shape)).real))
    *band, size, _ = shapes["probe_covariance"]
    probe = of_power(on_the_path(*band, size, min(size, 16)))
    design = Design(analog, of_power(on_the_path(*shapes["digital"])), probe @ probe.mH)
    return unchecked_score(draws, design)


def _are_alike(one: Tensor, other: Tensor) -> bool:
    largest = float(torch.nn.functional.pad(one.detach().flatten().nan_to_num(0, 0, 0).abs(), (0, 1)).max())
    return one.shape == other.shape and torch.allclose(one, other, 0, ALIKE * largest, equal_nan=True)


def _first_call(measure: Measure, shown: Shown) -> object:
    assert measure.function is not None
    try:
        return measure.function(shown)
    except InputError as error:
        raise InputError(
            f"{str(error).rstrip('.')}. It was tried on {len(PLACES)} made-up designs. A measure computes in torch, "
            "in double precision, and takes what differs between draws from score.draws"
        ) from error.__cause__


def _shape(measure: Measure, found: object, is_objective: bool) -> tuple[int, ...]:
    """Of one draw's entries."""
    assert measure.function is not None
    shape = tuple(getattr(found, "shape", ()))
    if shape[:1] != (len(PLACES),):
        what = f"values of shape {shape}" if hasattr(found, "shape") else f"a {type(found).__name__}"
        raise measure.function.refuse(
            f"{what} for {len(PLACES)} trial designs", "a tensor whose first axis is the draw"
        )
    return () if is_objective else shape[1:]


def _require_one_value(measure: Measure, values: object) -> None:
    shape = tuple(getattr(values, "shape", ()))
    if shape[:1] == (len(PLACES),) and math.prod(shape[1:]) != 1:
        raise InputError(
            f"an objective has one value a draw, and {measure.name} has the shape {shape[1:]} for each; take a sum, a "
            "mean or a least value, in a function of the score"
        )


def _require_own_draw(measure: Measure, score: Score, values: Tensor) -> None:
    in_parts = torch.cat([measure(score[:1]), measure(score[1:3]), measure(score[3:])])
    if not _are_alike(values, measure(score)):
        raise InputError(f"the measure {measure.name} gives other values each time; make its random numbers outside it")
    if not _are_alike(values, in_parts):
        raise InputError(
            f"the measure {measure.name} mixes draws: a draw's value changes with the others in its batch. Give each "
            "sum, mean, min or max an axis, and never the first"
        )


def _require_any_factor(measure: Measure, score: Score, values: Tensor) -> None:
    """The descent and the check factor the probe differently."""
    users, probe = score.beams.tensor_split([score.draws.scenario.users], -1)
    turn = torch.linalg.qr(mixing(probe.shape[-1] + 1, probe.shape[-1], probe)).Q.mT
    shown = Shown(score)
    vars(shown)["beams"] = torch.cat([users, probe @ turn], -1)
    assert measure.function is not None
    other = torch.as_tensor(measure.function(shown))
    if other.numel() != values.numel() or not _are_alike(values, other.to(values).reshape(values.shape)):
        raise InputError(
            f"the measure {measure.name} depends on how the probe is split into the last columns of score.beams, which "
            "is arbitrary; sum the power of all columns after the users'"
        )


def _require_gradient(measure: Measure, values: Tensor, places: Tensor) -> None:
    if not values.requires_grad:
        raise InputError(
            f"the measure {measure.name} has no gradient, so it cannot be optimised; compute it in torch from the "
            "score's figures, without NumPy, item, detach or a comparison's result"
        )
    weights = mixing(1, values[0].numel(), values).real.abs()
    totals = (entries(values) * weights).where(entries(values)[:3].isfinite().all(0), 0).sum(1)
    slope = float(torch.autograd.grad(totals[0], places, retain_graph=True, materialize_grads=True)[0][0])
    here, ahead, behind, _ = totals.tolist()
    difference, rounding = (ahead - behind) / (2 * STEP), 1e-6 * abs(here) / STEP
    if math.isnan(slope) and not values[0].isnan().any():
        raise InputError(
            f"the measure {measure.name} has a gradient of NaN; look for the root of zero, or for a torch.where whose "
            "other branch is NaN"
        )
    if abs(slope - difference) > WRONG_SLOPE * abs(difference) + rounding:
        warn(
            f"the gradient of the measure {measure.name} does not match its values, so the design may be far from the "
            "best; a part of it may go through NumPy, item or detach"
        )


def _log_unit(measure: Measure, score: Score) -> float | None:
    """A measure in decibels, or any other logarithm, changes by equal steps where the power does by equal factors."""
    shares = score.power.new_tensor(FAINT)
    try:
        steps = measure(_made_up(score.draws[[0] * len(FAINT)], 0 * shares, shares)).detach().diff(dim=0).abs()
    except InputError:  # it need not take such faint designs
        return None
    if not (steps.numel() and steps.isfinite().all() and steps.min() > (1 - ALIKE_STEPS) * steps.max()):
        return None
    return float(steps.mean()) / math.log(FAINT[0] / FAINT[1])


def _tried(measure: Measure, score: Score, places: Tensor, is_objective: bool, is_optimised: bool) -> Measure:
    """One of the problem's."""
    if measure.function is None:
        if is_objective:
            _require_one_value(measure, measure(score))
        return measure
    shown = Shown(score)
    found = _first_call(measure, shown)
    if is_objective:
        _require_one_value(measure, found)
    measure = replace(measure, reads=frozenset(shown.read), shape=_shape(measure, found, is_objective))
    values = measure.checked(found, len(PLACES))
    _require_own_draw(measure, score, values)
    if "beams" in measure.reads and score.draws.scenario.link == "downlink":
        _require_any_factor(measure, score, values)
    if not is_optimised:
        return measure
    _require_gradient(measure, values, places)
    return measure if is_objective else replace(measure, log_unit=_log_unit(measure, score))


def _tried_for_report(measure: Measure, score: Score) -> Measure:
    if measure.function is None:
        return measure
    shown = Shown(score, allowed=dir(score))
    shape = _shape(measure, _first_call(measure, shown), is_objective=False)
    measure = replace(measure, reads=frozenset(shown.read), shape=shape)
    _require_own_draw(measure, score, measure(score))
    return measure


@torch.inference_mode(False)
@torch.enable_grad()
def tried(wishes: Wishes, draws: Draws, is_optimised: bool) -> Wishes:
    """With what the trial shows of each function. A problem that ``is_optimised`` needs their gradients."""
    problem = wishes.problem
    if not (wishes.is_posed or any(each.function for each in wishes.reported)):
        return wishes
    places = torch.tensor(PLACES, dtype=torch.float64, device=draws.channels.device, requires_grad=is_optimised)
    cases = draws.with_wishes(Wishes())[[0, 0, 0, len(draws) - 1]].merge(Tensor.detach)
    score = _made_up(cases, places, 0.2 + 0.1 * places)
    known = {}
    for each in problem.measures:
        if each.name not in known:
            known[each.name] = _tried(each, score, places, each is problem.objective, is_optimised)
    for constraint in problem.subject_to:
        shape = tuple(known[constraint.measure.name](score).shape[1:])
        if not _broadcasts(constraint.limit.shape, shape):
            raise InputError(
                f"the limit on {constraint.measure.name} has the shape {constraint.limit.shape}, but each draw's "
                f"values have {shape}"
            )
    names = constraint_names(score.draws.problem)
    plain = score.merge(Tensor.detach).changed(violations=score.violations.new_zeros(len(PLACES), len(names)))
    reported = tuple(known.get(each.name) or _tried_for_report(each, plain) for each in wishes.reported)
    return Wishes(problem.with_measures(lambda each: known[each.name]), reported)


def _broadcasts(shape: tuple[int, ...], onto: tuple[int, ...]) -> bool:
    return len(shape) <= len(onto) and all(size in (1, to) for size, to in zip(shape[::-1], onto[::-1], strict=False))
