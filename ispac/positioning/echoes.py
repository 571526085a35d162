"""What an estimator is given."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ispac.batch import identity
from ispac.physics.system import banded
from ispac.positioning.echo import RIDGE, Echo
from ispac.positioning.search import Region, Span
from ispac.scenario import Scenario


@dataclass(frozen=True)
class Echoes:
    """Received echoes, with all that the base station knows of them. Your estimator gets a copy.

    They do not hold the true position. But in a simulation the scenario's target is the true one, unless the scenario
    has a region or `locate` is given another truth.

    In a band, `echo` and `waveform` have the subcarriers as their second axis.

    Attributes:
        scenario: The system, and where the target is expected.
        echo: (trials, N_b, T) on the downlink, or (trials, N_a, T) if it is monostatic. On the uplink it is
            (trials, N_RF, T), after the users have been cancelled.
        analog: The uplink's F (1 or trials, N_a, N_RF), and None on the downlink.
        waveform (Tensor): What was sent: X (trials, N_a, T) on the downlink, or S (trials, N_b, T) on the uplink.
        sector (tuple[float, float]): The lowest and highest angle to search, in radians.
        ranges (tuple[float, float]): The lowest and highest range to search, in metres.
        elevations (tuple[float, float] | None): The same for the elevation, if that is unknown.
    """

    scenario: Scenario
    echo: Tensor
    analog: Tensor | None
    _search: Region
    _streams: Tensor  # (trials, M, ·, T) the waveform, or what the downlink's ``_beams`` (·, M, N_a, ·) turn into it
    _beams: Tensor | None = None
    _hermitian: bool = False  # the echo is that of aᴴx on the downlink, and of bᴴs on the uplink

    def __len__(self) -> int:
        return len(self.echo)

    def __getitem__(self, trials: slice | Tensor) -> "Echoes":
        analog, beams = (
            each if each is None or len(each) == 1 else each[trials] for each in (self.analog, self._beams)
        )
        return replace(self, echo=self.echo[trials], _streams=self._streams[trials], analog=analog, _beams=beams)

    def _copy(self) -> "Echoes":
        """With tensors of its own, so that writing to them changes neither the design nor later results."""
        tensors = {field.name: getattr(self, field.name) for field in fields(self)}
        copies: dict[str, Any] = {name: value.clone() for name, value in tensors.items() if isinstance(value, Tensor)}
        return replace(self, **copies)

    @cached_property
    def waveform(self) -> Tensor:
        """What was sent: X (trials, N_a, T) at the downlink's antennas, or the uplink's S (trials, N_b, T)."""
        return (self._streams if self._beams is None else self._beams @ self._streams).squeeze(1)

    @property
    def sector(self) -> Span:
        """The lowest and highest angle to search, in radians."""
        return self._search.angles

    @property
    def ranges(self) -> Span:
        """The lowest and highest range to search, in metres."""
        return self._search.ranges

    @property
    def elevations(self) -> Span | None:
        return self._search.elevations


def in_white_noise(echoes: Echoes) -> tuple[Echo, Region]:
    """As ispac's own estimators take them. An uplink's full F colours the noise, so its chains are whitened."""
    received, mixing = banded(echoes.echo), echoes._beams
    if echoes.analog is not None:
        analog = echoes.analog[:, None]
        if echoes.scenario.connection == "full":
            levels, ways = torch.linalg.eigh(analog.mH @ analog)
            whiten = ways * torch.where(levels > RIDGE * levels[..., -1:], levels.rsqrt(), 0)[..., None, :]
            analog, received = analog @ whiten, whiten.mH @ received
        mixing = analog.conj().resolve_conj()
    mixing = identity(echoes._streams.mT)[None, None] if mixing is None else mixing
    return Echo(echoes.scenario, mixing, received, echoes._streams, echoes._hermitian), echoes._search


def readings(echoes: Echoes) -> dict[str, Echoes]:
    """The same samples as each convention reads them, and as those of a source that conjugates every response."""
    plain = replace(echoes, _hermitian=False)
    arrays: dict[str, Any] = {
        name: value.conj().resolve_conj() for name, value in vars(plain).items() if isinstance(value, torch.Tensor)
    }
    return {
        "transpose": plain,
        "hermitian-all": replace(echoes, _hermitian=True),
        "conjugate": replace(plain, **arrays),
    }
