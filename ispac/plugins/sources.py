"""Which Python files are the user's own, and their text."""

import ast
import importlib.util
import os
import sysconfig
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

_ISPAC = Path(__file__).parents[1]
_INSTALLED = tuple(
    f"{folder}{os.sep}" for folder in (_ISPAC, *map(sysconfig.get_path, ("purelib", "platlib", "stdlib")))
)
# An environment may also see the packages of the system, or of the home folder.
_PACKAGE_FOLDERS = {"site-packages", "dist-packages"}


def is_installed(file: str) -> bool:
    """Whether the file is ispac's, Python's or a package's, and so not the user's own."""
    return file.startswith(_INSTALLED) or not _PACKAGE_FOLDERS.isdisjoint(Path(file).parts)


def is_users_module(module: object) -> bool:
    file = getattr(module, "__file__", None)
    return isinstance(file, str) and file.endswith(".py") and not is_installed(file)


@dataclass(frozen=True)
class Source:
    file: str
    text: bytes

    def syntax(self) -> ast.Module:
        """Empty if the file has a syntax error, which shows when the file is imported, if it ever is."""
        try:
            return ast.parse(self.text)
        except (SyntaxError, ValueError):
            return ast.Module([], [])

    def imports(self) -> Iterator[str]:
        for node in ast.walk(self.syntax()):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                yield node.module


def _files_of(name: str) -> dict[str, Path]:
    """The files of a user's top-level module or package, by module name. Nothing is imported."""
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):  # a script, or a module that was made in memory
        return {}
    if spec is None:
        return {}
    if spec.submodule_search_locations is None:
        is_users = spec.origin is not None and spec.origin.endswith(".py") and not is_installed(spec.origin)
        return {name: Path(str(spec.origin))} if is_users else {}

    files = {}
    for folder in spec.submodule_search_locations:
        if is_installed(folder + os.sep):
            continue
        for file in sorted(Path(folder).rglob("*.py")):
            parts = file.relative_to(folder).with_suffix("").parts
            if all(part.isidentifier() for part in parts):
                files[".".join((name, *parts)).removesuffix(".__init__")] = file
    return files


def users_sources(modules: Iterable[str]) -> dict[str, Source]:
    """Those of the named ``modules`` that are the user's own, with all such modules that they import."""
    sources: dict[str, Source] = {}
    waiting = list(modules)
    searched = set()
    while waiting:
        top_level = waiting.pop().partition(".")[0]
        if top_level in searched:
            continue
        searched.add(top_level)
        for name, file in _files_of(top_level).items():
            if file.is_file():
                sources[name] = Source(str(file), file.read_bytes())
                waiting.extend(sources[name].imports())
    return sources
