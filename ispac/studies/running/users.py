"""Where the users of a long run come from: drawn, at given positions, or a user's own channels."""

import hashlib
import math
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from ispac.batch import chunks
from ispac.diagnostics import table
from ispac.diagnostics.channels import Channels
from ispac.diagnostics.keys import ARRAY_KEYS, Source
from ispac.diagnostics.report import report
from ispac.errors import InputError, require_count, tell, warn
from ispac.files.channels import fit_scenario, open_channels, tell_layout
from ispac.files.positions import given_positions
from ispac.files.rows import ChannelRows
from ispac.physics.system import Draws
from ispac.scenario import Scenario
from ispac.studies.designing.own import is_channel_model

SCAN_VALUES = 2**19  # channel entries in memory at a time, while a file is checked


@dataclass(frozen=True)
class ShardUsers:
    """What travels to a worker."""

    rows: range
    channels: Tensor | None = None
    places: Tensor | None = None

    def draws(self, scenario: Scenario, seed: int) -> Draws:
        """Before any channel model."""
        if self.channels is None:
            return Draws.drawn(scenario, self.rows, seed, self.places)
        return Draws.of(scenario, self.channels)


@dataclass(frozen=True)
class Users:
    count: int
    channels: ChannelRows | None = None
    places: Tensor | None = None  # (count or 1, K, 2)
    settings: dict[str, Any] = field(default_factory=dict)  # by which a resumed run knows them again

    @property
    def source(self) -> Source:
        if self.channels is None:
            return "drawn" if self.places is None else "placed"
        return "file" if self.channels.record else "array"

    @property
    def record(self) -> dict[str, Any]:
        return {"read": {"channels": self.channels.record}} if self.channels and self.channels.record else {}

    def of(self, rows: range, scenario: Scenario) -> ShardUsers:
        some = slice(rows.start, rows.stop)
        if self.channels:
            return ShardUsers(rows, self.channels.gained(some, scenario).detach().cpu().clone())
        places = self.places
        return ShardUsers(rows, None, places if places is None or len(places) == 1 else places[some].clone())

    def require_fit(self, scenarios: Collection[Scenario], varied: Collection[str]) -> None:
        """Given users cannot follow a key that is varied."""
        given = self.channels.shape if self.channels else None if self.places is None else self.places.shape[:2]
        for key, size in zip(("users", "main_antennas", "subcarriers"), (given or ())[1:], strict=False):
            if any(getattr(scenario, key) != size for scenario in scenarios):
                raise InputError(
                    f"the given {'channels' if self.channels else 'positions'} fix {key} = {size}, so it cannot vary"
                )
        if self.channels and (moved := [key for key in ARRAY_KEYS if key in varied]):
            warn(f"{', '.join(moved)} changes the target's response only: the users keep the given channels")


def _digest(rows: ChannelRows, count: int, scenario: Scenario) -> str:
    """Of the values. The pass also checks them all before any work begins, and advises on the most doubtful part."""
    digest, doubtful = hashlib.sha256(), dict[bool, tuple[Tensor, int]]()
    for some in chunks(count, max(1, SCAN_VALUES // max(1, math.prod(rows.shape[1:])))):
        channels = rows.gained(some, scenario).detach()
        digest.update(channels.numpy(force=True).tobytes())
        blocked = bool(Channels(Draws.of(scenario, channels)).hopeless.any())
        doubtful.setdefault(blocked, (channels, some.start))
    tell_layout(rows)
    channels, first = doubtful[max(doubtful)]
    rows.warn_if_real(channels)
    report(table.CHANNELS, Channels(Draws.of(scenario, channels), "file" if rows.record else "array", first))
    return digest.hexdigest()


def _count(count: int | None, available: int, what: str) -> int:
    count = available if count is None else count
    require_count("count", count)
    if count > available:
        raise InputError(f"the {what} hold {available} draws, but count is {count}")
    if count < available:
        tell(f"Using the first {count} of the {available} draws")
    return count


def given_users(
    scenario: Scenario, channels: Any, positions: Any, count: int | None, default: int | None
) -> tuple[Scenario, Users]:
    """The users, and the scenario with their number. ``default`` is the count where nothing else gives one."""
    channels = None if is_channel_model(channels) else channels
    if channels is not None and positions is not None:
        raise InputError("give --channels or --positions, not both")
    if channels is not None:
        rows = open_channels(channels, scenario)
        scenario = fit_scenario(scenario, rows.shape[1], "the channels")
        count = _count(count, rows.shape[0], "channels")
        return scenario, Users(count, rows, settings={"channels_sha256": _digest(rows, count, scenario)})
    if positions is not None:
        places = given_positions(positions)
        count = _count(count, len(places), "positions") if len(places) > 1 or count is None else count
        require_count("count", count)
        digest = hashlib.sha256(places[:count].contiguous().numpy().tobytes()).hexdigest()
        return fit_scenario(scenario, places.shape[1], "the positions"), Users(
            count, None, places, {"positions_sha256": digest}
        )
    if (count := default if count is None else count) is None:
        raise InputError("say how many rows with --count, or give --channels or --positions")
    require_count("count", count)
    return scenario, Users(count)
