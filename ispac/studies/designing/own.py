"""A user's own problem, measures and channel model, and the parameters that their functions take."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from ispac.errors import InputError, suggestion
from ispac.files.results import TAKEN_NAMES
from ispac.formats.output import plain
from ispac.physics.goals import Wishes
from ispac.physics.measures import FIGURES, Measure, MeasureLike
from ispac.physics.problem import Problem
from ispac.physics.system import Draws
from ispac.plugins import Plugin
from ispac.scenario import Scenario
from ispac.studies.designing.trial import tried

Measures = Iterable[MeasureLike] | Mapping[str, MeasureLike] | MeasureLike
OURS = {"seed", "phases", "refine", "tolerance", "restarts"}  # keyword-only parameters whose values ispac gives


def listed_measures(measures: Measures) -> list[Measure]:
    if isinstance(measures, Mapping):
        for name in measures:
            if not (isinstance(name, str) and name.isidentifier()):
                raise InputError(f"a measure's name may have only letters, digits and underscores, and not be {name!r}")
        return [Measure.of(each if callable(each) else _figure(each)).named(name) for name, each in measures.items()]
    single = isinstance(measures, str) or not isinstance(measures, Iterable)
    return list(map(Measure.of, [measures] if single else measures))  # type: ignore[arg-type]


def _figure(name: str) -> Any:
    """As a function, which may have any name."""
    return partial(Measure.__call__, Measure.of(name))


class _Names:
    """Gives each function a name of its own, under which it can be stored beside ispac's figures."""

    def __init__(self, parameters: Mapping[str, Any]) -> None:
        self.parameters = parameters
        self.by_function: dict[int, Measure] = {}

    def __call__(self, measure: Measure) -> Measure:
        if measure.function is None:
            return measure
        key = id(measure.function.function)
        if key not in self.by_function:
            is_taken = measure.name in {*FIGURES, *TAKEN_NAMES, *Scenario.model_fields, *self.parameters}
            name = stem = f"own_{measure.name}" if is_taken else measure.name
            used = {each.name for each in self.by_function.values()}
            for number in range(2, len(used) + 2):
                name = f"{stem}_{number}" if name in used else name
            self.by_function[key] = replace(measure, function=measure.function.given(self.parameters)).named(name)
        return self.by_function[key]


def _made_by(maker: Plugin) -> Problem:
    problem = maker()
    if not isinstance(problem, Problem):
        raise maker.refuse(f"a {type(problem).__name__}", "an ispac.Problem")
    return problem


def is_channel_model(channels: Any) -> bool:
    return callable(channels) and not isinstance(channels, type)


@dataclass(frozen=True)
class Own:
    """For one value of each parameter."""

    wishes: Wishes = field(default_factory=Wishes)
    channel_model: Plugin | None = None
    maker: Plugin | None = None  # the function that gave the problem

    @classmethod
    def of(
        cls, problem: Any = None, measures: Measures = (), channels: Any = None, parameters: Mapping[str, Any] = {}
    ) -> "Own":
        """``channels`` count only if they are a function."""
        maker = model = None
        if problem is not None and not isinstance(problem, Problem):
            if not callable(problem):
                raise InputError(f"problem must be an ispac.Problem, or a function that gives one, not {problem!r:.60}")
            maker = Plugin.of("problem", problem, {}).given(parameters)
            problem = _made_by(maker)
        if is_channel_model(channels):
            model = Plugin.of("channel model", channels, {}).given(parameters)
        names = _Names(parameters)
        wishes = Wishes((problem or Problem()).with_measures(names), tuple(map(names, listed_measures(measures))))
        own = cls(wishes, model, maker)
        for plugin in own.plugins:
            for name in plugin.options & Scenario.model_fields.keys():
                raise InputError(
                    f"{plugin.title} has the parameter {name}, which is also a scenario key; rename it, or read the "
                    "key from draws.scenario"
                )
        return own

    @property
    def plugins(self) -> list[Plugin]:
        functions = (each.function for each in self.wishes.measures)
        return [each for each in (self.maker, self.channel_model, *functions) if each]

    @property
    def settings(self) -> dict[str, Any]:
        """As far as they can be stored. A resumed run must have the same."""
        named = {
            "problem": self.wishes.is_posed and str(self.wishes.problem),
            "measures": [each.name for each in self.wishes.reported],
            "channel_model": self.channel_model and self.channel_model.name,
        }
        return {key: value for key, value in named.items() if value}

    def _modelled(self, model: Plugin, draws: Draws, seed: int) -> Draws:
        found = model(draws, seed=seed)
        changed = found if isinstance(found, Draws) else draws.replace(channels=found)
        if changed.scenario != draws.scenario:
            raise model.refuse("draws of another scenario", "the scenario that it was given")
        fields: dict[str, Any] = {}
        for name, given in vars(draws).items():
            values = getattr(changed, name)
            if isinstance(given, Tensor) and not (name == "places" and values is None):
                values = model.tensor(values, name, tuple(given.shape), given.dtype).detach().to(given.device)
                fields[name] = model.finite(values, name)
        # Users' places still stand only where the model has said so, by returning draws.
        fields["places"] = fields.get("places") if isinstance(found, Draws) else None
        return replace(draws, **fields)

    def with_channels(self, draws: Draws, seed: int, first_row: int = 0) -> Draws:
        """Each part of a long run has a seed of its own, which is the same at every point of a sweep."""
        if self.channel_model is None:
            return draws
        return self._modelled(self.channel_model, draws, int(np.random.default_rng([seed, first_row]).integers(2**31)))

    def posed(self, draws: Draws, is_optimised: bool) -> Draws:
        return draws.with_wishes(tried(self.wishes, draws, is_optimised))


NONE = Own()


def require_taken(parameters: Mapping[str, Any], plugins: Iterable[Plugin | None]) -> None:
    """Each must be a keyword-only parameter of one of the user's functions."""
    known = sorted({name for each in plugins if each and each.is_users for name in each.options} - OURS)
    for name, value in parameters.items():
        try:
            json.dumps(plain(value))
        except TypeError:
            raise InputError(
                f"the parameter {name} is stored with the results, so it must be a number, a text or a list, and not "
                f"{value!r:.60}; functools.partial binds any other value"
            ) from None
        if name not in (*known, *map(str.lower, known)):
            also = ", and no function of yours has it as a keyword-only parameter" * bool(known)
            raise InputError(
                f"unknown scenario key {name!r}{also}; {suggestion(name, [*Scenario.model_fields, *known])}"
            )
