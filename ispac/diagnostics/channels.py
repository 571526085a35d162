"""Conditions on the users' channels: their strength, and whether any power could serve them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ispac.batch import abs2, diagonal
from ispac.diagnostics.check import Facts
from ispac.diagnostics.keys import Source
from ispac.physics.system import Draws, banded

LOSSLESS_GAIN = 1e-4  # a mean |h|² above this has no plausible path loss in it
PARALLEL = 1e-11  # what single precision leaves between two copies of a unit channel, squared
EMPTY = 1e-8  # of the strongest subcarrier's power. No fade is that deep on all antennas and users at once.
_SIZES = {"aperture_m", "spacing_wavelengths", "main_positions_m"}


@dataclass(frozen=True)
class Channels:
    """The channels of some draws, and where they came from."""

    draws: Draws
    source: Source = "drawn"
    first_draw: int = 0  # the number of the first one in its file

    @property
    def are_given(self) -> bool:
        return self.source in ("file", "array")

    @property
    def values(self) -> Tensor:
        """(B, M, K, N_a)."""
        return banded(self.draws.channels.detach())

    @cached_property
    def empty(self) -> Tensor:
        """(M,): whether a subcarrier is empty for all users in all draws."""
        powers = abs2(self.values).mean((0, 2, 3))
        return powers < EMPTY * powers.max()

    @cached_property
    def _gram(self) -> Tensor:
        """(B, M, K, K) of the channels at unit length."""
        units = torch.nn.functional.normalize(self.values, dim=-1, eps=1e-300)
        return units @ units.mH

    @property
    def zero(self) -> Tensor:
        """(B, M, K)."""
        return diagonal(self._gram) == 0

    @property
    def _dimensions_needed(self) -> Tensor:
        """(B, K). Users whose channels span d dimensions can only reach targets with Σ γ/(1 + γ) < d."""
        return 1 / (1 + 1 / self.draws.min_sinr)

    @property
    def twins(self) -> Tensor:
        """(B, K, K): the pairs of users that share one channel, and need more than its one dimension."""
        needed = self._dimensions_needed
        return ((abs2(self._gram) > 1 - PARALLEL).any(1) & (needed[:, None] + needed[..., None] >= 1)).triu(1)

    @cached_property
    def ranks(self) -> Tensor:
        """(B,): the least over the band."""
        return (torch.linalg.eigvalsh(self._gram) > PARALLEL).sum(-1).amin(1)

    @property
    def hopeless(self) -> Tensor:
        """(B,): whether no power can meet a draw's SINR targets."""
        too_few = (self._dimensions_needed.sum(-1) >= self.ranks) & bool(self.draws.scenario.users)
        return self.zero.any((1, 2)) | self.twins.any((1, 2)) | too_few


def no_path_loss(channels: Channels) -> Iterator[Facts]:
    gain, scenario = abs2(channels.values).mean(), channels.draws.scenario
    if not gain > LOSSLESS_GAIN:
        return
    if channels.source == "file":
        cure = (
            f"lower channel_gain_db from {scenario.channel_gain_db:g}"
            if scenario.channel_gain_db
            else "set channel_gain_db"
        )
    else:
        cure = "move the users away" if channels.source in ("drawn", "placed") else "scale them"
    yield {"level": float(10 * gain.log10()), "cure": cure}


def default_aperture(channels: Channels) -> Iterator[Facts]:
    scenario = channels.draws.scenario
    if channels.are_given and scenario.users and not scenario.model_fields_set & _SIZES:
        carrier = "" if "carrier_ghz" in scenario.model_fields_set else f" and carrier of {scenario.carrier_ghz:g} GHz"
        yield {"aperture": scenario.aperture_m, "carrier": carrier}


def _first(channels: Channels, flags: Tensor) -> Iterator[Facts]:
    """Of the first of ``flags`` (B, ...), whose other axes are users."""
    places = flags.nonzero().tolist()
    if places:
        draw, *users = places[0]
        yield {
            "draw": channels.first_draw + draw,
            "users": " and ".join(str(user + 1) for user in users),
            "rank": int(channels.ranks[draw]),
            "more": f", and so do {len(places) - 1} more" if len(places) > 1 else "",
        }


def blocked_user(channels: Channels) -> Iterator[Facts]:
    return _first(channels, channels.zero.all(1))


def user_with_gaps(channels: Channels) -> Iterator[Facts]:
    """Subcarriers that are empty for all have a check of their own."""
    return _first(channels, channels.zero.any(1) & ~channels.zero.all(1) & ~channels.empty.any())


def twin_users(channels: Channels) -> Iterator[Facts]:
    return _first(channels, channels.twins)


def too_few_dimensions(channels: Channels) -> Iterator[Facts]:
    return _first(channels, channels.hopeless & ~channels.zero.any((1, 2)) & ~channels.twins.any((1, 2)))
