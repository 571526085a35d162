"""Scenario and recipe files, and KEY=VALUE overrides."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ispac.errors import InputError, warn
from ispac.formats.output import PathLike, require_format
from ispac.formats.text import read_text
from ispac.recipe import Recipe
from ispac.scenario import POSITION_KEYS, Scenario

_QUOTES = str.maketrans("“”‘’", "\"\"''")


def normal_key(key: str) -> str:
    return key.strip().lower().replace("-", "_")


def _beside(path: Path, value: Any) -> Any:
    """A file that a scenario names is looked for beside it first."""
    if isinstance(value, list):
        return [_beside(path, item) for item in value]
    return str(path.parent / value) if isinstance(value, str) and (path.parent / value).exists() else value


def _normal_keys(value: Any, path: Path) -> Any:
    if isinstance(value, list):
        return [_normal_keys(item, path) for item in value]
    if not isinstance(value, dict):
        return value
    keys = [normal_key(key) for key in value]
    for key in keys:
        if keys.count(key) > 1:
            raise InputError(f"{path} sets {key} twice")
    return {
        key: _normal_keys(_beside(path, item) if key in POSITION_KEYS else item, path)
        for key, item in zip(keys, value.values(), strict=True)
    }


def read_settings(path: PathLike | None) -> dict[str, Any]:
    """The keys of a TOML file, in lower case."""
    if path is None:
        return {}
    path = Path(path)
    text = read_text(path).translate(_QUOTES)
    try:
        table = _normal_keys(tomllib.loads(text), path)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1 if place else -1].strip()
        hint = "write one key = value a line, with text in quotes"
        hint = "write a decimal point, and lists in [brackets]" if re.search(r"=\s*-?\d+,", line) else hint
        raise InputError(f"{path} is not valid TOML: {error}: {line[:80]!r}; {hint}") from None
    if not table:
        warn(f"{path} sets no key, so the defaults apply")
    require_format(table.pop("format_version", 1), path)
    return dict(table)


def parse_value(text: str) -> Any:
    """A TOML value, or else the text itself, so that words need no quotes."""
    try:
        return tomllib.loads(f"value = {text.strip()}")["value"]
    except tomllib.TOMLDecodeError:
        return None if text.strip().lower() == "none" else text.strip()


def split_assignment(assignment: str) -> tuple[str, str]:
    key, equals, value = assignment.partition("=")
    if not (equals and key.strip() and value.strip()):
        raise InputError(f"expected KEY=VALUE, not {assignment!r}")
    return normal_key(key), value


def parse_overrides(assignments: Sequence[str]) -> dict[str, Any]:
    overrides: dict[str, Any] = {}
    for key, text in map(split_assignment, assignments):
        if overrides.setdefault(key, value := parse_value(text)) is not value and overrides[key] != value:
            warn(f"{key} is set twice; the last value, {value}, counts")
            overrides[key] = value
    return overrides


def _split_outside_brackets(text: str) -> list[str]:
    parts: list[str] = []
    for piece in text.split(","):
        inside = parts and parts[-1].count("[") > parts[-1].count("]")
        parts.append(f"{parts.pop()},{piece}" if inside else piece)
    return parts


def parse_variations(assignments: Sequence[str]) -> dict[str, list[Any]]:
    """From KEY=V1,V2,..., where a value may itself be a list in brackets."""
    varied: dict[str, list[Any]] = {}
    for key, values in map(split_assignment, assignments):
        if key in varied:
            raise InputError(f"{key} is varied twice")
        varied[key] = list(map(parse_value, _split_outside_brackets(values)))
    return varied


def load_scenario(path: PathLike | None = None, /, **overrides: Any) -> Scenario:
    """The scenario in a TOML file, with ``overrides`` on top."""
    table = read_settings(path)
    if table.keys() & {"ranges", "choices", "variants", "split"}:
        raise InputError(f"{path} is a dataset recipe, which only `ispac generate` takes")
    return Scenario(**table | overrides)


def load_recipe(path: PathLike | None, overrides: Mapping[str, Any] | None = None) -> Recipe:
    """The recipe or plain scenario in a TOML file. An override fixes its key, also where it had a range."""
    table, fixed = read_settings(path), dict(overrides or {})

    def without_fixed(keys: Any) -> Any:
        return {key: keys[key] for key in keys if key not in fixed} if isinstance(keys, dict) else keys

    table |= {name: without_fixed(table[name]) for name in ("ranges", "choices") if name in table}
    if isinstance(table.get("variants"), list):
        table["variants"] = [without_fixed(variant) for variant in table["variants"]]
    return Recipe.from_table(table | fixed)
