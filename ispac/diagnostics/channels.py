"""Warnings about channels that are legal, but may be a mistake."""

import torch
from torch import Tensor

from ispac.batch import abs2, diagonal
from ispac.diagnostics.keys import Source
from ispac.diagnostics.shapes import other_shape
from ispac.diagnostics.subcarriers import empty_subcarriers, fft_order
from ispac.errors import warn
from ispac.physics.system import Draws, banded
from ispac.scenario import Scenario

LOSSLESS_GAIN = 1e-4  # a mean |h|² above this has no plausible path loss in it
PARALLEL = 1e-11  # what single precision leaves between two copies of a unit channel, squared
_SIZES = {"aperture_m", "spacing_wavelengths", "main_positions_m"}


def advise_on_channels(channels: Tensor, scenario: Scenario, source: Source, first_draw: int = 0) -> None:
    gains = abs2(channels.detach())
    if gains.mean() > LOSSLESS_GAIN:
        level = float(10 * gains.mean().log10())
        remedy = {
            "file": f"lower channel_gain_db from {scenario.channel_gain_db:g}"
            if scenario.channel_gain_db
            else "set channel_gain_db",
            **dict.fromkeys(("drawn", "placed"), "move the users away"),
        }.get(source, "scale them")
        warn(
            f"the channels seem to have no path loss (mean gain {level:.1f} dB, where users at 25 m and "
            f"28 GHz have -89 dB); {remedy}"
        )
    if source in ("file", "array") and scenario.users and not scenario.model_fields_set & _SIZES:
        carrier = "" if "carrier_ghz" in scenario.model_fields_set else f" and carrier of {scenario.carrier_ghz:g} GHz"
        warn(
            f"the bound uses the default aperture of {scenario.aperture_m:g} m{carrier}, which the channels do not "
            "tell; for your array set aperture_m or spacing_wavelengths, and carrier_ghz"
        )
    if source in ("file", "array"):
        for check in (other_shape, fft_order):
            if finding := check(channels.detach(), scenario):
                warn(str(finding))
    for cause in hopeless_users(Draws.of(scenario, channels.detach()), first_draw)[1]:
        warn(cause)


def hopeless_users(draws: Draws, first_draw: int = 0) -> tuple[Tensor, list[str]]:
    """The draws (B,) whose SINR targets no power can meet, and a sentence on each cause.

    Users whose channels span d dimensions can only reach targets with Σ γ/(1 + γ) < d.
    """
    unit, needs = (
        torch.nn.functional.normalize(banded(draws.channels), dim=-1, eps=1e-300),
        1 / (1 + 1 / draws.min_sinr),
    )
    gram = unit @ unit.mH
    blocked = (diagonal(gram) == 0).any(1)
    twins = ((abs2(gram) > 1 - PARALLEL).any(1) & (needs[:, None] + needs[..., None] >= 1)).triu(1)
    ranks = (torch.linalg.eigvalsh(gram) > PARALLEL).sum(-1).amin(1)
    crowded = (needs.sum(-1) >= ranks) & ~blocked.any(-1) & ~twins.flatten(1).any(-1) & bool(draws.scenario.users)
    causes = []
    if empty := empty_subcarriers(draws.channels, draws.scenario):
        causes.append(str(empty))
    silent = (diagonal(gram) == 0).all(1)
    for flags, words in (
        (silent, "user {} has no channel in draw {draw} (all zeros)"),
        (blocked & ~silent & (empty is None), "user {} has no channel on some subcarriers in draw {draw}"),
        (twins, "users {} and {} have the same channel in draw {draw}, up to a factor"),
        (crowded, "the users' channels span only {rank} dimensions in draw {draw}, too few for their SINR targets"),
    ):
        for draw, *users in (places := flags.nonzero().tolist())[:1]:
            cause = words.format(*(user + 1 for user in users), draw=first_draw + draw, rank=int(ranks[draw]))
            causes.append(cause + f", and so do {len(places) - 1} more" * (len(places) > 1) + "; no power helps")
    return blocked.any(-1) | twins.flatten(1).any(-1) | crowded, causes
