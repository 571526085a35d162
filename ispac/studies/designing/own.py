"""A user's own problem, measures and channel model, and the parameters that their functions take."""

import inspect
import itertools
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
        self.named: dict[tuple[int, str], Measure] = {}  # by the function, and the name that it came with

    def _free(self, name: str) -> str:
        if name in {*FIGURES, *TAKEN_NAMES, *Scenario.model_fields, *self.parameters}:
            name = f"own_{name}"
        used = {each.name for each in self.named.values()}
        numbered = (f"{name}_{number}" for number in itertools.count(2))
        return next(each for each in itertools.chain([name], numbered) if each not in used)

    def __call__(self, measure: Measure) -> Measure:
        if measure.function is None:
            return measure
        key = id(measure.function.function), measure.name
        if key not in self.named:
            given = replace(measure, function=measure.function.given(self.parameters))
            self.named[key] = given.named(self._free(measure.name))
        return self.named[key]


def _required(plugin: Plugin, *kinds: Any) -> list[str]:
    """The parameters of these ``kinds`` that have no value."""
    try:
        parameters = inspect.signature(getattr(plugin.function, "forward", plugin.function)).parameters.values()
    except (TypeError, ValueError):  # compiled functions have no signature
        return []
    return [each.name for each in parameters if each.kind in kinds and each.default is each.empty]


def _require_values(plugin: Plugin, ours: Iterable[str] = ()) -> None:
    """Of its keyword-only parameters, other than those that ispac gives."""
    for name in set(_required(plugin, inspect.Parameter.KEYWORD_ONLY)) - {*plugin.parameters, *ours}:
        raise InputError(
            f"{plugin.title} has no value for {name}; give it a default, or a value by --set, --vary or parameters="
        )


def _made_by(maker: Plugin) -> Problem:
    if _required(maker, inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD):
        raise InputError(
            f"a function that gives a problem has only keyword-only parameters, and {maker.name} has others; if it "
            f"is a measure, the problem is ispac.Problem(maximize={maker.name}), or the same with minimize"
        )
    _require_values(maker)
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
            _require_values(plugin, ours=["seed"] if plugin is model else [])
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
    own_plugins = [each for each in plugins if each and each.is_users]
    known = sorted({name for each in own_plugins for name in each.options} - OURS)
    for name, value in parameters.items():
        try:
            json.dumps(plain(value))
        except TypeError:
            raise InputError(
                f"the parameter {name} is stored with the results, so it must be a number, a text or a list, and not "
                f"{value!r:.60}; functools.partial binds any other value"
            ) from None
        if name not in (*known, *map(str.lower, known)):
            also = f", and no function of yours has it free after a *, as in f(x, *, {name}=1)" if own_plugins else ""
            raise InputError(
                f"unknown scenario key {name!r}{also}; {suggestion(name, [*Scenario.model_fields, *known])}"
            )
