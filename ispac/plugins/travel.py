"""How a user's callable gets to a worker that may have none of the user's files.

What the callable refers to travels as it is in memory, with any data that its modules read when they were imported. The
text of those modules goes along, for whatever the worker still has to import.
"""

import pickle
import sys
import uuid
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from importlib.abc import SourceLoader
from importlib.machinery import ModuleSpec
from importlib.util import spec_from_loader
from typing import Any

from ispac.plugins.sources import Source, users_sources
from ispac.plugins.survey import Survey

_THIS_PROCESS = uuid.uuid4().hex


class _SentModules(SourceLoader):
    """Lets a worker import the modules whose text was sent to it."""

    def __init__(self) -> None:
        self.sources: dict[str, Source] = {}
        self.sender = ""

    def receive(self, sources: dict[str, Source], sender: str) -> None:
        """A Dask worker outlives a run, so it forgets the modules of another run, and those that have been edited."""
        edited = any(self.sources.get(name, source) != source for name, source in sources.items())
        if edited or sender != self.sender:
            for name, module in list(sys.modules.items()):
                if getattr(module, "__dict__", {}).get("__loader__") is self or self._is_folder(name):
                    del sys.modules[name]
            self.sources = {}
        self.sources |= sources
        self.sender = sender
        if self not in sys.meta_path:
            sys.meta_path.insert(0, self)

    def _is_folder(self, name: str) -> bool:
        """Whether it is a package without an __init__.py."""
        return name not in self.sources and any(known.startswith(f"{name}.") for known in self.sources)

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name in self.sources:
            return spec_from_loader(name, self)
        return ModuleSpec(name, None, is_package=True) if self._is_folder(name) else None

    def get_filename(self, name: str) -> str:
        return self.sources[name].file

    def get_data(self, path: str) -> bytes:
        for source in self.sources.values():
            if source.file == path:
                return source.text
        raise FileNotFoundError(path)


_SENT_MODULES = _SentModules()


def _pickled(function: Any, whole_modules: Iterable[str]) -> bytes:
    """What comes from the ``whole_modules`` is pickled with its code, and all else by its name."""
    import cloudpickle

    with ExitStack() as registered:
        for name in set(whole_modules) - cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[name])
            registered.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        return bytes(cloudpickle.dumps(function))


@dataclass(frozen=True)
class Parcel:
    """Only between the processes of one run. No file that ispac reads leads here."""

    function: bytes
    sources: dict[str, Source]
    sender: str = _THIS_PROCESS

    @classmethod
    def of(cls, function: Any, home: str) -> "Parcel":
        """``home`` names the module that defines the function."""
        survey = Survey(function)
        modules = survey.modules & sys.modules.keys()
        sources = users_sources(modules | survey.late_imports)
        # A worker makes some things anew, by importing their module. One is a generator, whose copies would give every
        # shard the same numbers. Another is what cannot be pickled, such as an open file, which raises any exception.
        if not survey.has_generator:
            with suppress(Exception):
                return cls(_pickled(function, modules), sources)
        return cls(_pickled(function, modules & {home}), sources)

    def open(self) -> Any:
        if self.sender != _THIS_PROCESS:
            _SENT_MODULES.receive(self.sources, self.sender)
        return pickle.loads(self.function)
