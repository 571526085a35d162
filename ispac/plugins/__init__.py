"""The one door for methods, starts, networks, estimators, measures and channel models, ispac's or a user's.

Each is a callable of one subject, such as the draws. It is also given those of the caller's options that it names as
keyword-only parameters, and no others.
"""

import hashlib
import inspect
import pickle
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ispac.batch import Batch
from ispac.errors import InputError
from ispac.plugins.sources import is_installed
from ispac.plugins.survey import Survey
from ispac.plugins.travel import Parcel


@dataclass(frozen=True)
class Plugin:
    role: str
    name: str
    function: Callable[..., Any]
    is_users: bool = False
    parameters: Mapping[str, Any] = field(default_factory=dict)  # the user's values for its keyword-only parameters

    @classmethod
    def of(cls, role: str, value: Any, built_in: Mapping[str, Callable[..., Any]]) -> "Plugin":
        """From the name of a built-in one, or from a user's callable."""
        if isinstance(value, Plugin):
            return value
        if isinstance(value, str) and value in built_in:
            return cls(role, value, built_in[value])
        if not callable(value) or isinstance(value, type):
            wanted = f"one of {', '.join(built_in)}" if built_in else "callable"
            raise InputError(
                f"{role} must be {wanted}, not {value!r:.80}; your "
                "own is a function or a callable object in Python, and FILE.py:NAME on the command line"
            )
        name = str(getattr(value, "__name__", None) or _code_of(value).__name__)
        return cls(role, f"{name} (own)" if name in built_in else name, value, True)

    def __reduce__(self) -> tuple[Any, ...]:
        """A user's code travels to a worker whole, unless it is installed, since the worker may not have its files."""
        try:
            return _arrived, (self.role, self.name, self._parcel, self.is_users, self.parameters)
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(
                f"the {self.role} {self.name} cannot be sent to a worker ({error}); use --workers 1"
            ) from None

    @cached_property
    def _parcel(self) -> Parcel:
        """Packed once, so that all shards of a run get the same version."""
        return Parcel.of(self.function, getattr(_code_of(self.function), "__module__", ""))

    @property
    def title(self) -> str:
        return f"the {self.role} {self.name}"

    def fingerprint(self) -> dict[str, str]:
        """Digests of the code and the values that the function refers to, by name."""
        return Survey(self.function).digests()

    def source_digest(self) -> str:
        """Of the function's own source and weights. Folders without fingerprints know a function by this."""
        function, source = self.function, _code_of(self.function)
        bound = (function.args, function.keywords) if isinstance(function, partial) else ()
        digest = hashlib.sha256(repr(bound).encode())
        try:
            text = getattr(inspect.getmodule(source), "__source__", "") or inspect.getsource(source)
            digest.update(text.encode())
        except (OSError, TypeError):  # typed at a prompt
            digest.update(getattr(getattr(source, "__code__", None), "co_code", b""))
        for weights in function.state_dict().values() if isinstance(function, nn.Module) else ():
            digest.update(weights.detach().cpu().contiguous().view(-1).view(torch.uint8).numpy().tobytes())
        return digest.hexdigest()[:16]

    @cached_property
    def options(self) -> set[str]:
        try:
            parameters = inspect.signature(getattr(self.function, "forward", self.function)).parameters
        except (TypeError, ValueError):  # compiled functions have no signature
            return set()
        bound = self.function.keywords if isinstance(self.function, partial) else ()
        return {name for name, each in parameters.items() if each.kind == each.KEYWORD_ONLY and name not in bound}

    def given(self, parameters: Mapping[str, Any]) -> "Plugin":
        """With those of the ``parameters`` that a user's function names. The command line knows only lower case."""
        own = {name.lower(): name for name in self.options} | {name: name for name in self.options}
        taken = {own[name]: value for name, value in parameters.items() if self.is_users and name in own}
        return replace(self, parameters=taken) if taken else self

    def __call__(self, *subject: Any, **offered: Any) -> Any:
        """An option that is None is left at the function's own default."""
        taken = {name: value for name, value in offered.items() if name in self.options and value is not None}
        if not self.is_users:
            return self.function(*subject, **taken)
        taken |= self.parameters
        # A user's code may need gradients, and must not change what its result is checked against.
        with torch.inference_mode(False), torch.enable_grad(), self.blamed(), ExitStack() as modes:
            for module in self.function.modules() if isinstance(self.function, nn.Module) else ():
                modes.callback(setattr, module, "training", module.training)
                module.training = False
            return self.function(*map(_copy, subject), **{name: _copy(value) for name, value in taken.items()})

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """An exception in a user's code becomes an error that names the function and the line."""
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:
            # Code that came to a worker has lost its file's name, but its module's globals have kept it.
            places = [
                (frame.f_globals.get("__file__") or frame.f_code.co_filename, line)
                for frame, line in traceback.walk_tb(error.__traceback__)
            ]
            own = [(file, line) for file, line in places if not is_installed(file) and not file.startswith("<frozen")]
            file, line = (own or places)[-1]
            where = f"{Path(file).name}, line {line}"
            raise InputError(
                f"the {self.role} {self.name} raised {type(error).__name__} at {where}: {error}"
            ) from error

    def refuse(self, found: str, expected: str) -> InputError:
        return InputError(f"the {self.role} {self.name} returned {found}, but {expected} was expected")

    def tensor(self, values: Any, what: str, shape: tuple[int, ...], dtype: torch.dtype = torch.float64) -> Tensor:
        """``values`` that the function returned, if they are numbers of this ``shape``."""
        expected = f"{'a complex' if dtype.is_complex else 'a real'} array of shape {shape}"
        try:
            tensor = values if isinstance(values, Tensor) else torch.tensor(np.array(values))
        except (TypeError, ValueError, RuntimeError):
            raise self.refuse(f"{what} of type {type(values).__name__}", expected) from None
        if tensor.shape != shape or (tensor.is_complex() and not dtype.is_complex):
            kind = "complex " * tensor.is_complex()
            raise self.refuse(f"{kind}{what} of shape {tuple(tensor.shape)}", expected)
        return tensor.to(dtype)

    def finite(self, values: Tensor, what: str, row: str = "draw") -> Tensor:
        if not values.isfinite().all():
            first = int((~values.isfinite()).nonzero()[0, 0])
            raise self.refuse(f"NaN or infinity in the {what} of {row} {first} of its batch", "a finite number")
        return values


def _arrived(role: str, name: str, parcel: Parcel, is_users: bool, parameters: Mapping[str, Any]) -> Plugin:
    try:
        with Plugin(role, name, parcel.open).blamed():
            return Plugin(role, name, parcel.open(), is_users, parameters)
    except InputError as error:
        raise InputError(
            f"a worker could not load your code: {error}. The packages that it imports must be installed there"
        ) from None


def _code_of(function: Any) -> Any:
    """The function or class behind a callable."""
    while isinstance(function, partial):
        function = function.func
    return function if inspect.isroutine(function) else type(function)


def _copy(value: Any) -> Any:
    return (
        value.merge(torch.clone) if isinstance(value, Batch) else value.clone() if isinstance(value, Tensor) else value
    )


def distinct(plugins: Iterable[Plugin]) -> list[Plugin]:
    """With a number after the name of each that shares it with an earlier one, as two lambdas do."""
    found: list[Plugin] = []
    names: dict[str, list[int]] = {}
    for plugin in plugins:
        if id(plugin.function) not in (alike := names.setdefault(plugin.name, [])):
            alike.append(id(plugin.function))
        number = alike.index(id(plugin.function)) + 1
        found.append(replace(plugin, name=f"{plugin.name} {number}") if number > 1 else plugin)
    return found
