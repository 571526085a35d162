"""The settings of one system, validated once."""

import math
import os
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from pydantic import ValidationError, ValidationInfo, field_validator, model_validator

from ispac.errors import InputError
from ispac.formats.antennas import load_antennas
from ispac.scenario.checks import SPANS, TARGET_KEYS, check, explain
from ispac.scenario.geometry import Array, names_axes
from ispac.scenario.keys import Keys

POSITION_KEYS = ("main_positions_m", "assist_positions_m")
AXES_KEYS = ("main_axes", "assist_axes")
_FIRST_KEYS = 22
# Keys that are given in place of others.
_IN_PLACE_OF = {
    "spacing_wavelengths": ("aperture_m",),
    "aperture_m": ("spacing_wavelengths",),
    "main_positions_m": ("main_antennas", "aperture_m", "spacing_wavelengths", "main_rows"),
    "assist_positions_m": ("assist_antennas", "assist_rows"),
}


def _level(value: Any) -> Any:
    return -math.inf if value is None else value


class Scenario(Keys):
    """An immutable set of scenario keys; the page "Scenario keys" describes each. Bad values raise ``InputError``."""

    def __init__(self, /, **settings: Any) -> None:
        try:
            super().__init__(**settings)
        except ValidationError as error:
            raise InputError(explain(error, list(Scenario.model_fields))) from None

    @field_validator("*", mode="before")
    @classmethod
    def _plain_value(cls, value: Any, info: ValidationInfo) -> Any:
        if info.field_name in POSITION_KEYS and value is not None:
            return read_positions(value)
        if hasattr(value, "tolist"):
            value = value.tolist()
        if info.field_name == "target_velocity_mps" and not isinstance(value, list | tuple | None):
            raise ValueError("it should be a list, such as [-6, 14] for away and toward a greater angle")
        if info.field_name in TARGET_KEYS and isinstance(value, list | tuple) and len(value) == 1:
            value = value[0]
        if info.field_name == "min_sinr_db":  # JSON has null in place of -inf
            value = [_level(each) for each in value] if isinstance(value, list | tuple) else _level(value)
        if info.field_name == "empty_subcarriers" and isinstance(value, int):
            value = [value]
        if info.field_name in SPANS and not (isinstance(value, list | tuple) and len(value) == 2):
            raise ValueError("it should be [lowest, highest]")
        if info.field_name != "cancel_echo" and any(
            isinstance(item, bool) for item in (value if isinstance(value, list | tuple) else [value])
        ):
            raise ValueError("true and false are not valid here")
        return value.strip().lower().replace("center", "centre") if isinstance(value, str) else value

    @field_validator(*AXES_KEYS)
    @classmethod
    def _three_axes(cls, axes: str | None) -> str | None:
        if axes is not None and not names_axes(axes):
            raise ValueError('it should name the axes to broadside, along the array and up, such as "yxz" or "y-xz"')
        return axes

    def _derive(self, key: str, value: Any, source: str) -> None:
        if key in self.model_fields_set and getattr(self, key) != value:  # only a dump of this very scenario has both
            raise ValueError(f"give {source} or {key}, not both: the first sets the second")
        vars(self)[key] = value
        self.model_fields_set.discard(key)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if listed := self.main_positions_m:
            if not (size := Array(np.array(listed)).size):
                raise ValueError("main_positions_m puts all antennas in one place")
            for key, value in zip(_IN_PLACE_OF["main_positions_m"], (len(listed), size, None, 1), strict=True):
                self._derive(key, value, "main_positions_m")
        if listed := self.assist_positions_m:
            for key, value in zip(_IN_PLACE_OF["assist_positions_m"], (len(listed), 1), strict=True):
                self._derive(key, value, "assist_positions_m")
        if self.spacing_wavelengths is not None:
            self._derive("aperture_m", self.spacing_wavelengths * self.wavelength * self._gaps, "spacing_wavelengths")
        check(self)
        return self

    def table(self) -> dict[str, Any]:
        """The keys as they are stored. A scenario that needs no newer key still opens in older releases."""
        fields = list(Scenario.model_fields.items())[_FIRST_KEYS:]
        unused = {key for key, field in fields if getattr(self, key) == field.default}
        derived = {key for source in _IN_PLACE_OF.keys() - unused - {"aperture_m"} for key in _IN_PLACE_OF[source]}
        return self.model_dump(
            mode="json", exclude=unused - ({"subcarriers"} if self.bandwidth_mhz else set()) | derived
        )

    @classmethod
    def over(cls, table: Mapping[str, Any], changes: Mapping[str, Any]) -> "Scenario":
        """A stored ``table`` with ``changes``. A stored key gives way to a new one that is given in its place."""
        gone = {key for source, keys in _IN_PLACE_OF.items() if changes.get(source) is not None for key in keys}
        return cls(**{key: table[key] for key in table if key not in gone} | dict(changes))

    def __repr_args__(self) -> Any:
        return [(key, getattr(self, key)) for key in self.table()]

    def with_whole_grid(self) -> "Scenario":
        """The same band with no subcarrier left empty."""
        return self.replace(subcarriers=self.grid_size, empty_subcarriers=())

    def replace(self, **changes: Any) -> "Scenario":
        """A validated copy with some keys changed."""
        return Scenario(**{**self.model_dump(exclude_unset=True), **changes})


ScenarioLike = Scenario | Mapping[str, Any] | None


def as_scenario(scenario: ScenarioLike) -> Scenario:
    if isinstance(scenario, Scenario):
        return scenario
    if scenario is not None and not isinstance(scenario, Mapping):
        raise InputError(
            f"expected a Scenario or a mapping of its keys, not {scenario!r:.60}; load_scenario reads a file"
        )
    return Scenario(**scenario or {})


def read_positions(value: Any) -> Any:
    if isinstance(value, str | os.PathLike):
        return load_antennas(value)
    rows = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(rows, list | tuple) or any(np.shape(row) != (3,) for row in rows):
        raise InputError("it should list [x, y, z] for each antenna, or name a file of them")
    return [row.tolist() if hasattr(row, "tolist") else row for row in rows]
