"""A user's code, named on the command line as FILE.py:NAME or MODULE:NAME. No stored file leads here."""

import importlib
import importlib.util
import re
import sys
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from ispac.errors import InputError, suggestion, warn


@cache
def _run_file(path: Path, source: str) -> ModuleType:
    """Under its own name where that is free, so that it may import its neighbours and they may import it."""
    sys.path.append(str(path.parent))
    found = path.stem.isidentifier() and path.stem not in sys.modules and importlib.util.find_spec(path.stem)
    name = path.stem if found and found.origin == str(path) else f"ispac_user_{len(sys.modules)}"
    module = sys.modules[name] = ModuleType(name)
    vars(module).update(__file__=str(path), __source__=source)
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module


def _module(where: str) -> ModuleType:
    if where.endswith(".py"):
        return _run_file(Path(where).resolve(), Path(where).read_text(errors="replace"))
    sys.path.append(str(Path.cwd()))
    return importlib.import_module(where)


def named(role: str, text: Any) -> Any:
    """The object that ``text`` names. Anything without a colon is one of ispac's own names, and stays as it is."""
    if not isinstance(text, str) or ":" not in text:
        return text
    from ispac.plugins import Plugin

    where, _, name = text.strip().rpartition(":")
    if where.endswith(".py") and not Path(where).is_file():
        raise InputError(f"{where}: no such file")
    with Plugin(role, text, _module).blamed():
        module = _module(where)
    if not hasattr(module, name):
        usable = (key for key, value in vars(module).items() if callable(value) or type(value).__name__ == "Problem")
        known = [key for key in usable if not key.startswith("_")]
        raise InputError(f"{where} has no {name!r}; {suggestion(name, known) if known else 'it defines no function'}")
    if not isinstance(found := getattr(module, name), type):
        return found
    with Plugin(role, name, found).blamed():
        return found()


def is_named(path: Path) -> bool:
    """Whether an option that takes a file names code instead."""
    return not path.exists() and bool(re.fullmatch(r"(.+\.py|[A-Za-z_][\w.]+):[A-Za-z_]\w*", str(path)))


def split_sets(sets: list[str] | None, *own: Any) -> tuple[list[str], dict[str, Any]]:
    """The assignments to scenario keys, and the values of all other keys if any of the ``own`` options names code."""
    from ispac.files.settings import parse_overrides, split_assignment
    from ispac.scenario import Scenario

    has_code = any(":" in str(each) for each in own if each)
    others = [each for each in sets or [] if has_code and split_assignment(each)[0] not in Scenario.model_fields]
    return [each for each in sets or [] if each not in others], parse_overrides(others)


def problem_options(problem: str | None, measures: list[str] | None, parameters: dict[str, Any]) -> dict[str, Any]:
    """The arguments for those that are given."""
    if problem is not None and ":" not in problem:
        raise InputError(f"--problem takes FILE.py:NAME or MODULE:NAME, not {problem!r}")
    given = {
        "problem": named("problem", problem),
        "measures": [named("measure", each) for each in measures or []],
        "parameters": parameters,
    }
    return {name: value for name, value in given.items() if value}


def network(text: str, seed: int) -> Any:
    """The module that the function or class ``text`` builds."""
    import torch

    from ispac.plugins import Plugin

    if ":" not in text:
        raise InputError(f"--network takes FILE.py:NAME or MODULE:NAME, not {text!r}")
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        built = named("network", text)
        if callable(built) and not isinstance(built, torch.nn.Module):
            with Plugin("network", text, built).blamed():
                built = built()
    if not isinstance(built, torch.nn.Module):
        raise InputError(f"--network {text} gives a {type(built).__name__}, but a torch.nn.Module was expected")
    return built


def trained_network(text: str, model: Path | None, seed: int) -> Any:
    """The same with the weights that `ispac train --network` stored."""
    from ispac.learn.model import load_weights

    if model is None:
        warn("--network comes without --model, so it keeps the weights that it was built with")
    return network(text, seed) if model is None else load_weights(network(text, seed), model)


def start_options(start: str, text: str | None, model: Path | None, seed: int) -> dict[str, Any]:
    """``start`` and ``model`` for ``design`` and ``sweep``. A user's network takes the place of ours."""
    if text is None:
        return {"start": named("start", start), "model": model}
    if start not in ("auto", "learned"):
        raise InputError("--network is the start, so it goes with no other --start")
    return {"start": trained_network(text, model, seed), "model": None}
