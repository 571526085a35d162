"""Whether a user's design is in another convention or numbering than the one that it is read in."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, get_args

import torch

from ispac.diagnostics.check import Facts
from ispac.files.conventions import MEANINGS
from ispac.files.orders import MEANINGS as ORDER_MEANINGS
from ispac.files.orders import AntennaOrder, Orders, SubcarrierOrder
from ispac.files.renumber import renumbered
from ispac.physics.score import score_design
from ispac.physics.system import Design, Draws
from ispac.scenario import Scenario

COMPARED = 8  # draws on which the conventions are compared
CLEARLY = math.log(2)
TIE = 0.01  # in the log of an SINR or of the objective


class AsGiven(NamedTuple):
    """The arrays as their source has them, and how the user asked for them to be read."""

    draws: Draws
    design: Design
    convention: str
    orders: Orders
    with_channels: bool  # whether the channels are in the design's numbering too


def readings(draws: Draws, design: Design) -> list[tuple[str, Draws, Design]]:
    """The arrays as ispac would write them, for each convention that they may be in.

    An uplink's source writes bᴴs for the probe. It may also conjugate h and a, as reciprocity would have it.
    """
    conjugate = design.merge(lambda values: values.conj().resolve_conj())
    found = [
        ("transpose", draws, design),
        ("hermitian", replace(draws, channels=draws.channels.conj().resolve_conj()), design),
        ("hermitian-all", draws, conjugate),
    ]
    probe_alone = replace(design, probe_covariance=conjugate.probe_covariance)
    return found + [("hermitian-all", draws, probe_alone)] * (draws.scenario.link == "uplink")


@torch.no_grad()
def merit_of(draws: Draws, design: Design) -> torch.Tensor:
    """The mean logs of the SINRs and of 1/objective."""
    score = score_design(draws[:COMPARED], design[:COMPARED])
    return torch.stack([score.sinr.log().nanmean(), -score.objective.log().nanmean()]).nan_to_num(0, 1e3, -1e3)


def _other_orders(scenario: Scenario, orders: Orders) -> list[Orders]:
    """These ``orders`` first, and then the others that the scenario allows."""
    has_panel = scenario.main_rows > 1 or (scenario.link == "uplink" and scenario.assist_rows > 1)
    antennas = get_args(AntennaOrder) if has_panel else ("columns",)
    subcarriers = get_args(SubcarrierOrder) if scenario.subcarriers > 1 else ("rising",)
    return list(dict.fromkeys([orders, *itertools.starmap(Orders, itertools.product(antennas, subcarriers))]))


def fits_another_reading(given: AsGiven) -> Iterator[Facts]:
    """Whether the arrays, as the source has them, give a far better design under another convention or numbering."""
    draws, design, convention, orders, with_channels = given
    merits: dict[tuple[str, Orders], torch.Tensor] = {}
    for numbering in _other_orders(draws.scenario, orders):
        for name, *reading in readings(*renumbered(draws[:COMPARED], design[:COMPARED], numbering, with_channels)):
            merit = merit_of(*reading)  # type: ignore[arg-type]
            merits[name, numbering] = max(
                merits.get((name, numbering), merit), merit, key=lambda each: float(each.sum())
            )
    gains = {key: merit - merits[convention, orders] for key, merit in merits.items()}
    totals = {key: float(gain.sum()) for key, gain in gains.items() if gain.min() > -TIE}
    if max(totals.values()) <= CLEARLY:
        return
    advice = []
    for name, numbering in (key for key, total in totals.items() if total > max(totals.values()) - TIE):
        options = {MEANINGS[name]: f"--convention {name}"} if name != convention else {}
        for option, order in vars(numbering).items():
            if order != getattr(orders, option):
                options[ORDER_MEANINGS[order]] = f"--{option.replace('_', '-')} {order}"
        advice.append(options)
    simplest = min(advice, key=len)
    yield {"meanings": " and ".join(simplest), "options": " ".join(simplest.values())}
