"""The built-in starts, and the check of a user's. A start gives the analog phases that a method begins from."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ispac.batch import Batch, indices
from ispac.diagnostics import table
from ispac.diagnostics.report import report
from ispac.diagnostics.starts import Start
from ispac.errors import InputError, warn
from ispac.formats.tensors import as_real
from ispac.learn.digital import cost_of, predicted_beams
from ispac.learn.model import Model, unlearnable
from ispac.learn.network import Prediction
from ispac.learn.own import phases_of
from ispac.optimize.direct.bound import cannot_serve
from ispac.optimize.direct.digital import best_objective
from ispac.optimize.result import START_NAMES
from ispac.optimize.starts import analog_gain, fixed_point_phases, focus_phases, random_phases
from ispac.optimize.system import ReducedSystem
from ispac.physics.goals import is_papers
from ispac.physics.system import Draws
from ispac.plugins import Plugin

LABEL_STARTS = ("fixed-point", "focus")  # among which `auto` chooses without a model
POOR_START = 1.2  # of an uplink start, over the best objective without users
LEAST_POOR, LEAST_POOR_SHARE = 8, 0.2  # of the starts; with fewer, the network costs more than it saves
Judge = Callable[[Tensor], Tensor]  # the objective (B,) that a method makes of phases


@dataclass(frozen=True)
class Chosen(Batch):
    """What a start returns that chooses among others, draw by draw."""

    phases: Tensor
    codes: Tensor  # index into START_NAMES
    prediction: Prediction | None = None  # whose digital part a descent starts from too


def _random(draws: Draws, *, system: ReducedSystem, seed: int = 0) -> Tensor:
    return random_phases(system, seed)


def _focus(draws: Draws, *, system: ReducedSystem) -> Tensor:
    return focus_phases(system)


def _fixed_point(draws: Draws, *, system: ReducedSystem) -> Tensor:
    return fixed_point_phases(system)


def _best_of(
    names: tuple[str, ...], system: ReducedSystem, model: Model | None = None, judge: Judge | None = None
) -> Chosen:
    """For each draw, the best phases under the ``judge``, or else behind a digital solve. Ties go to the first."""
    makers = {"fixed-point": fixed_point_phases, "focus": focus_phases}
    makers |= {"learned": lambda system: model.predict(system).phases} if model else {}
    rows = torch.arange(len(system), device=system.unit.device)
    phases, choice = torch.stack([makers[name](system) for name in names]), torch.zeros_like(rows)
    if judge:
        choice = torch.stack([judge(each) for each in phases]).argmin(0)
    elif len(names) > 1:
        choice = best_objective(system[rows.repeat(len(names))], phases.flatten(0, 1)).view(len(names), -1).argmin(0)
    return Chosen(phases[choice, rows], rows.new_tensor([START_NAMES.index(name) for name in names])[choice])


def _predicted(system: ReducedSystem, prediction: Prediction) -> Chosen:
    return Chosen(prediction.phases, torch.full_like(system.index, START_NAMES.index("learned")), prediction)


def _unserved(system: ReducedSystem, prediction: Prediction) -> Tensor:
    """The rows whose phases admit no design, though others might. Predicted beams that work spare the digital solve."""
    rows = torch.arange(len(system), device=system.unit.device)
    if prediction.warm_beams is not None:
        rows = indices(cost_of(predicted_beams(system, prediction.phases, prediction.warm_beams)).isinf())
    rows = rows[~cannot_serve(system[rows])] if len(rows) else rows
    return rows[best_objective(system[rows], prediction.phases[rows]).isinf()] if len(rows) else rows


def _learned(draws: Draws, *, system: ReducedSystem, model: Model, refine: bool) -> Chosen:
    chosen = _predicted(system, prediction := model.predict(system))
    if not (refine and len(rows := _unserved(system, prediction))):
        return chosen
    warn(
        f"the learned start is infeasible on {len(rows)} of {len(system)} draws; they fall back to "
        "the best unlearned start and the feasibility phase"
    )
    prediction = prediction.put(rows, prediction[rows].merge(lambda part: math.nan * part))
    return replace(chosen.put(rows, _best_of(LABEL_STARTS, system[rows])), prediction=prediction)


def _auto(
    draws: Draws, *, system: ReducedSystem, descends: bool, model: Model | None = None, judge: Judge | None = None
) -> Chosen:
    """Before a descent, the network runs only where it saves more than it costs. Else the best start is measured."""
    if unlearnable(draws.scenario) or not is_papers(draws.problem):
        model = None
    if not descends and is_papers(draws.problem):
        unlearned = LABEL_STARTS[: 1 + (system.is_point and system.has_subarrays)]
        return _best_of(("learned",) * bool(model) + unlearned, system, model, judge)
    # Beyond a point, it helps the uplink only by keeping the echo from the users. On the downlink it may choose a
    # poorer local optimum where it was not trained.
    if model is None or not (
        system.is_point or (system.hears_echo if system.link.combines else not model.outside(draws.scenario))
    ):
        return _best_of(("fixed-point",), system)
    if not (system.link.combines and system.is_point):
        return _predicted(system, model.predict(system))
    # An uplink descent is cheap, and half of its fixed-point starts are as good as done.
    chosen = _best_of(("fixed-point",), system)
    rows = indices(~(best_objective(system, chosen.phases) * analog_gain(system) < POOR_START * system.unit))
    if len(rows) >= max(LEAST_POOR, LEAST_POOR_SHARE * len(system)):
        chosen = chosen.put(rows, _best_of(("learned",), system[rows], model))
    return chosen


STARTS: dict[str, Callable[..., Tensor | Chosen]] = {
    "auto": _auto,
    "random": _random,
    "focus": _focus,
    "fixed-point": _fixed_point,
    "learned": _learned,
}


def given_start(values: Any, draws: Draws) -> Plugin:
    """Phases for all ``draws``, or one set for them all."""
    phases, shape = as_real(values, "start").to(draws.channels.device), draws.scenario.phase_shape
    if phases.shape not in (shape, (1, *shape), (len(draws), *shape)) or not phases.isfinite().all():
        raise InputError(f"start must be a name, a function, or finite phases of shape {(len(draws), *shape)}")
    if phases.requires_grad and torch.is_grad_enabled():
        warn("no gradient flows through design to the start's phases; to train them, use ispac.loss(draws, phases)")

    def given(part: Draws, *, rows: slice) -> Tensor:
        return phases.detach().expand(len(draws), *shape)[rows]

    return Plugin("start", "given", given)


def run_start(start: Plugin, draws: Draws, **options: Any) -> Chosen:
    """A start that is not in START_NAMES gets the code after theirs."""
    found = start(draws, **options)
    if isinstance(found, Chosen):
        return found
    phases = phases_of(start, found, draws).detach() if start.is_users else found.flatten(1)
    if start.is_users or start.name == "given":
        report(table.START, Start(draws, phases))
    code = (*START_NAMES, start.name).index(start.name)
    return Chosen(phases, torch.full_like(phases[:, 0], code, dtype=torch.long))
