"""Channels that are read some draws at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ispac.batch import abs2
from ispac.errors import InputError
from ispac.files.axes import require_finite
from ispac.formats.parts import warn_if_real
from ispac.scenario import Scenario

MOST_GAIN = 1e20


@dataclass(frozen=True)
class ChannelRows:
    name: str
    shape: tuple[int, ...]  # (B, K, N_a, M)
    read: Callable[[slice], Tensor]  # as ``Draws`` has them, without channel_gain_db
    record: dict[str, Any] | None = None  # what was read from a file

    def gained(self, rows: slice, scenario: Scenario) -> Tensor:
        """Checked, and for a file with the scenario's gain."""
        channels = self.read(rows) * 10 ** (scenario.channel_gain_db / 20) if self.record else self.read(rows)
        require_finite(channels, self.name, rows.start or 0)
        if channels.numel() and abs2(channels).max() > MOST_GAIN:
            raise InputError(f"{self.name} has gains above {MOST_GAIN:g}; scale it, or set channel_gain_db")
        return channels

    def warn_if_real(self, channels: Tensor) -> None:
        if not (self.record and self.record["parts"]):
            warn_if_real(channels, self.name)
