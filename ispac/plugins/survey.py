"""What can be seen of a user's callable without running it: the code and the values that it refers to.

The survey follows global names, closures, defaults and attributes through the user's own code, and stops at installed
packages. It sees a data file only if the code or a variable holds its whole path.
"""

import ast
import dis
import hashlib
import inspect
import random
import sys
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from enum import Enum
from functools import partial
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ispac.plugins.sources import is_installed, is_users_module, users_sources

DIGEST_LENGTH = 16  # hexadecimal digits, at which a chance match is out of the question
MOST_FILE_BYTES = 2**28  # of all data files together, which are read in about a second
_PLAIN = (type(None), type(...), int, float, complex, str, bytes, range, slice, PurePath, Enum, np.generic, torch.dtype)
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random, torch.Generator)
# Entries of a class or an object that do not change what it computes. ispac sets a network's mode itself.
_INCIDENTAL = {"__doc__", "__module__", "__firstlineno__", "__slotnames__", "__annotations__", "training"}


def _nested_code(code: CodeType) -> Iterator[CodeType]:
    """With that of the inner functions and comprehensions."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested_code(constant)


def _is_users_class(kind: type) -> bool:
    module = sys.modules.get(kind.__module__)
    return is_users_module(module) or kind.__module__ == "__main__"


def _bytes_of(values: Tensor) -> bytes:
    dense = values.detach().cpu().to_dense().resolve_conj().resolve_neg()
    return dense.flatten().contiguous().view(torch.uint8).numpy().tobytes()


class Survey:
    """Of one callable.

    Attributes:
        modules: The names of the user's modules that it reaches.
        late_imports: The names of the modules that its functions import only when they run.
        has_generator: Whether it reaches a generator of random numbers.
    """

    def __init__(self, function: Any) -> None:
        self.modules: set[str] = set()
        self.late_imports: set[str] = set()
        self.has_generator = False
        self._file_bytes_left = MOST_FILE_BYTES
        self._hashes: dict[str, Any] = {}
        self._seen: dict[tuple[str, int], Any] = {}  # keeps each object alive, so that no other gets its id
        self._waiting = deque([("", function)])
        while self._waiting:
            self._visit(*self._waiting.popleft())

    def digests(self) -> dict[str, str]:
        """One for each variable or function that is referred to, by name. The callable's own has the empty name.

        Comments and line numbers do not count.
        """
        hashes = dict(self._hashes)
        for name, source in users_sources(self.late_imports).items():
            hashes[f"{name}.py"] = hashlib.sha256(ast.dump(source.syntax()).encode())
        return {name: each.hexdigest()[:DIGEST_LENGTH] for name, each in hashes.items()}

    def _note(self, name: str, content: str | bytes) -> None:
        encoded = content.encode(errors="replace") if isinstance(content, str) else content
        self._hashes.setdefault(name, hashlib.sha256()).update(encoded + b"\0")

    def _follow(self, name: str, *values: Any) -> None:
        self._waiting.extend((name, value) for value in values)

    def _follow_attributes(self, name: str, owner: Any) -> None:
        attributes = getattr(owner, "__dict__", {})
        for key in sorted(attributes.keys() - _INCIDENTAL):
            self._follow(name, key, attributes[key])

    def _visit(self, name: str, value: Any) -> None:
        if isinstance(value, _PLAIN):
            self._note(name, repr(value))
            if isinstance(value, str | PurePath):
                self._visit_file(Path(value))
        elif isinstance(value, tuple):  # Python may share equal tuples, so their identity says nothing
            self._note(name, f"tuple of {len(value)}")
            self._follow(name, *value)
        elif (name, id(value)) not in self._seen:
            self._seen[name, id(value)] = value
            self._note(name, type(value).__name__)
            self._visit_object(name, value)

    def _visit_file(self, path: Path) -> None:
        """A text may be the name of a data file."""
        if path.suffix in ("", ".py") or str(path) in self._hashes:
            return
        with suppress(OSError, ValueError):
            if path.is_file() and path.stat().st_size <= self._file_bytes_left:
                self._file_bytes_left -= path.stat().st_size
                self._note(str(path), path.read_bytes())

    def _visit_object(self, name: str, value: Any) -> None:
        if isinstance(value, Tensor):
            with suppress(RuntimeError, TypeError, ValueError):  # such as a lazy layer's, which has no values yet
                self._note(name, _bytes_of(value))
        elif isinstance(value, np.ndarray):
            if value.dtype.hasobject:
                self._follow(name, *value.flat)
            elif not isinstance(value, np.memmap):  # which may be larger than the memory
                self._note(name, repr((value.shape, value.dtype)).encode() + value.tobytes())
        elif isinstance(value, _GENERATORS):
            self.has_generator = True
        elif isinstance(value, list):
            self._follow(name, tuple(value))
        elif isinstance(value, set | frozenset):
            self._note(name, repr(sorted(repr(item) for item in value if isinstance(item, _PLAIN))))
        elif isinstance(value, dict):
            self._follow(name, *value.items())
        elif isinstance(value, partial):
            self._follow(name, value.func, value.args, value.keywords)
        elif isinstance(value, MethodType):
            self._follow(name, value.__func__, value.__self__)
        elif isinstance(value, property):
            self._follow(name, value.fget)
        elif isinstance(value, classmethod):
            self._follow(name, value.__func__)
        elif isinstance(value, FunctionType):
            self._visit_function(name, value)
        elif isinstance(value, ModuleType):
            self._reach(value)
        elif isinstance(value, type):
            self._visit_class(name, value)
        elif isinstance(value, nn.Module | SimpleNamespace) or _is_users_class(type(value)):
            self._follow(name, type(value))
            self._follow_attributes(name, value)
        elif callable(value) and hasattr(value, "__wrapped__"):  # by a decorator, such as a cache
            self._follow(name, value.__wrapped__)

    def _reach(self, module: ModuleType | None) -> None:
        if module is not None and is_users_module(module):
            self.modules.add(module.__name__)

    def _visit_class(self, name: str, kind: type) -> None:
        self._note(name, kind.__name__)
        if _is_users_class(kind):
            self._reach(sys.modules.get(kind.__module__))
            self._follow(name, *kind.__bases__)
            self._follow_attributes(name, kind)

    def _visit_function(self, name: str, function: FunctionType) -> None:
        if is_installed(function.__globals__.get("__file__") or ""):
            self._note(name, function.__qualname__)
            self._follow(name, getattr(function, "__wrapped__", None))
            return

        self._reach(inspect.getmodule(function))
        self._follow(name, function.__defaults__, function.__kwdefaults__)
        used_names: set[str] = set()
        for code in _nested_code(function.__code__):
            used_names.update(code.co_names)
            constants = (each for each in code.co_consts if not isinstance(each, CodeType))
            self._note(name, code.co_code)
            self._follow(name, code.co_names, *(each for each in constants if each is not function.__doc__))
            steps = dis.get_instructions(code)
            self.late_imports.update(step.argval for step in steps if step.opname == "IMPORT_NAME" and step.argval)

        enclosed = {}
        for variable, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # the variable has no value yet
                enclosed[variable] = cell.cell_contents
        self._follow_names(function.__globals__ | enclosed, used_names | enclosed.keys())

    def _follow_names(self, namespace: Mapping[str, Any], names: set[str]) -> None:
        """Those of the ``names`` that are in the ``namespace``, or in a user's module that one of them leads to."""
        namespaces = [namespace]
        entered = set()
        while namespaces:
            current = namespaces.pop()
            for name in sorted(names & current.keys()):
                value = current[name]
                self._follow(name, value)
                if isinstance(value, ModuleType) and is_users_module(value) and value.__name__ not in entered:
                    entered.add(value.__name__)
                    namespaces.append(vars(value))
