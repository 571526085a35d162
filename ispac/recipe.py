"""What a dataset is drawn from: a scenario, ranges around it, and the split of its rows."""

import itertools
import math
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ispac.errors import InputError, suggestion, warn
from ispac.scenario import POSITION_KEYS, Scenario, read_positions

SPLITS = ("train", "validation", "test")
ROW_KEYS = (
    *("min_sinr_db", "target_angle_deg", "target_range_m", "target_spread_deg", "target_spread_m"),
    *("target_elevation_deg", "target_spread_elevation_deg"),
)
WHOLE_KEYS = (
    *("main_antennas", "rf_chains", "assist_antennas", "users", "scatterers", "snapshots", "phase_bits"),
    *("main_rows", "assist_rows", "subcarriers"),
)
NUMERIC_KEYS = (
    *(*ROW_KEYS, *WHOLE_KEYS, "carrier_ghz", "aperture_m", "spacing_wavelengths", "min_target_share"),
    *(
        "bs_power_dbm",
        "user_power_dbm",
        "noise_dbm",
        "sensing_snr_db",
        "channel_gain_db",
        "bandwidth_mhz",
        "snapshot_us",
    ),
)
MOST_TRIES = 1000  # for drawn values that fit each other
ONE_LINK = "a dataset has one link"
_SHAPE_STREAM, _ROW_STREAM, _SHARD_STREAM = 2**40, 2**41, 2**43  # apart from the users' streams


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


@dataclass(frozen=True)
class Recipe:
    """``ranges`` are uniform and inclusive, and ``choices`` list values. Each of ``variants`` overrides scenario keys.

    The ranges of ROW_KEYS are drawn for each row. A shard is solved as one batch, so all else is drawn for each shard.
    Users and variants go through all their combinations before any comes again.
    """

    scenario: Scenario = field(default_factory=Scenario)
    ranges: dict[str, Any] = field(default_factory=dict)
    variants: list[dict[str, Any]] = field(default_factory=list)
    split: tuple[float, ...] = (0.8, 0.1, 0.1)
    choices: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for key, ends in self.ranges.items():
            if key not in NUMERIC_KEYS:
                raise InputError(f"no range can be given for {key!r}; {suggestion(key, NUMERIC_KEYS)}")
            if key.startswith("target") and isinstance(getattr(self.scenario, key), tuple):
                raise InputError(f"{key} lists several targets, so it cannot have a range")
            pair = isinstance(ends, list | tuple) and len(ends) == 2 and all(map(_is_number, ends))
            if not pair or ends[0] > ends[1]:
                raise InputError(f"the range of {key} must be [lowest, highest], not {ends!r}")
        for key, values in self.choices.items():
            if not (isinstance(values, list | tuple) and values):
                raise InputError(f"the choices of {key} must be a list of values, not {values!r}")
            if key in self.ranges or key == "link":
                raise InputError(f"{key} cannot have choices: {'it has a range' if key != 'link' else ONE_LINK}")
        for key in (key for key in (*self.ranges, *self.choices) if any(key in variant for variant in self.variants)):
            warn(f"a variant's {key} has no effect: the key has {'a range' if key in self.ranges else 'choices'}")
        self.corners()
        shares = len(self.split) == 3 and all(_is_number(share) and share >= 0 for share in self.split)
        if not shares or abs(sum(self.split) - 1) > 1e-9:
            raise InputError(f"split must be three shares {SPLITS} that sum to 1, not {list(self.split)}")
        if any(shape.link != self.scenario.link for shape in self.shapes()):
            raise InputError(f"{ONE_LINK}, so a variant cannot change it")

    def _lowest(self) -> dict[str, Any]:
        return {key: ends[0] for key, ends in self.ranges.items()}

    @classmethod
    def from_table(cls, table: dict[str, Any]) -> "Recipe":
        """From scenario keys, beside the optional ``ranges``, ``choices``, ``variants`` and ``split``."""
        keys = dict(table)
        ranges, variants, split = (keys.pop("ranges", {}), keys.pop("variants", []), keys.pop("split", cls.split))
        tables = [ranges, choices := keys.pop("choices", {}), *(variants if isinstance(variants, list) else [None])]
        if not (all(isinstance(each, dict) for each in tables) and isinstance(split, list | tuple)):
            raise InputError("a recipe takes tables [ranges], [choices] and [[variants]], and a list split")
        for key in (key for key in ranges if key not in ROW_KEYS[:5] and key in NUMERIC_KEYS):
            keys |= {key: ranges[key][0]} if isinstance(ranges[key], list) and ranges[key] else {}
        # Antenna positions are stored as numbers, and not as the names of their files.
        variants = [
            each | {key: read_positions(each[key]) for key in POSITION_KEYS if key in each} for each in variants
        ]
        choices = choices | {key: list(map(read_positions, choices[key])) for key in POSITION_KEYS if key in choices}
        return cls(Scenario(**keys), ranges, variants, tuple(split), choices)

    def table(self) -> dict[str, Any]:
        extras = {"ranges": self.ranges, "variants": self.variants, "split": list(self.split)}
        return self.scenario.table() | extras | ({"choices": self.choices} if self.choices else {})

    def shapes(self) -> list[Scenario]:
        """Every combination of a variant and a number of users."""
        ends = self.ranges.get("users")
        counts = [{"users": users} for users in range(int(ends[0]), int(ends[1]) + 1)] if ends else [{}]
        pairs = itertools.product(self.variants or [{}], counts)
        return [self.scenario.replace(**variant | self._lowest() | users) for variant, users in pairs]

    @property
    def shard_keys(self) -> list[str]:
        return [key for key in self.ranges if key not in (*ROW_KEYS, "users")]

    @property
    def varied(self) -> set[str]:
        return set(self.ranges).union(self.choices, *self.variants)

    def _with_choice(self, key: str, value: Any) -> list[Scenario]:
        """The shapes that can take ``value``, of which there must be one."""
        fitting, shapes = [], self.shapes()
        for shape in shapes:
            with suppress(InputError):
                fitting.append(shape.replace(**{key: value}))
        return fitting or [shapes[0].replace(**{key: value})]

    def corners(self) -> list[Scenario]:
        """Each shape at both ends of every range, at all combinations of the target's, and with every choice."""
        placing = [[{key: end} for end in self.ranges[key]] for key in ROW_KEYS[1:] if key in self.ranges]
        ends = [{key: end for part in parts for key, end in part.items()} for parts in itertools.product(*placing)]
        ends += [{key: self.ranges[key][1]} for key in ("min_sinr_db", *self.shard_keys) if key in self.ranges]
        corners = [shape.replace(**end) for shape in self.shapes() for end in ends]
        corners += [
            each for key in self.choices for value in self.choices[key] for each in self._with_choice(key, value)
        ]
        return list(dict.fromkeys(corners))

    def shard_scenario(self, shard: int, seed: int) -> Scenario:
        shapes = self.shapes()
        lap, place = divmod(shard, len(shapes))
        shape = shapes[np.random.default_rng([seed, lap, _SHAPE_STREAM]).permutation(len(shapes))[place]]
        stream = np.random.default_rng([seed, shard, _SHARD_STREAM])
        for _ in range(MOST_TRIES if self.shard_keys or self.choices else 0):
            whole = {
                key: int(stream.integers(self.ranges[key][0], self.ranges[key][1] + 1))
                for key in self.shard_keys
                if key in WHOLE_KEYS
            }
            drawn = {key: stream.uniform(*self.ranges[key]) for key in self.shard_keys} | whole
            drawn |= {key: values[stream.integers(len(values))] for key, values in self.choices.items()}
            with suppress(InputError):  # such as RF chains that do not divide the array
                return shape.replace(**drawn)
        return shape

    def row_scenario(self, shard_scenario: Scenario, row: int, seed: int) -> Scenario:
        stream = np.random.default_rng([seed, row, _ROW_STREAM])
        drawn = {key: stream.uniform(*self.ranges[key]) for key in ROW_KEYS if key in self.ranges}
        return shard_scenario.replace(**drawn)

    def row_split(self, row: int) -> str:
        """Fixed by the row's number alone, and even: any run of rows has close to the right shares."""
        held = self.split[1] + self.split[2]
        turn = math.floor(row * held + 1e-9)
        if math.floor((row + 1) * held + 1e-9) == turn:
            return "train"
        share = self.split[2] / held
        return "test" if math.floor((turn + 1) * share + 1e-9) > math.floor(turn * share + 1e-9) else "validation"

    def extent(self, key: str) -> tuple[float, float]:
        """The lowest and highest value of a numeric scenario key."""
        values = self.ranges.get(key) or self.choices.get(key) or [getattr(shape, key) for shape in self.shapes()]
        values = np.concatenate([np.ravel(value) for value in values])
        return float(min(values, default=0)), float(max(values, default=0))
