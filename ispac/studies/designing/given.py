"""A design as a user gives it: a Result, a Design or a file, with a scenario or with draws."""

import itertools
import math
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, get_args

import torch

from ispac.diagnostics.channels import advise_on_channels
from ispac.diagnostics.designs import advise_on_structure
from ispac.diagnostics.keys import ARRAY_KEYS, Source, changed_keys, idle_keys, warn_of_idle
from ispac.errors import Finding, InputError, tell, warn
from ispac.files.channels import ChannelFile, given_channels
from ispac.files.conventions import MEANINGS, require_convention
from ispac.files.designs import (
    DESIGN_ARRAYS,
    arrange_design,
    is_own,
    load_design,
    open_design,
    require_roles,
    stored_scenarios,
    tell_read,
)
from ispac.files.orders import MEANINGS as ORDER_MEANINGS
from ispac.files.orders import AntennaOrder, Orders, SubcarrierOrder
from ispac.files.renumber import renumbered
from ispac.formats.arrays import ArrayFile
from ispac.formats.output import PathLike
from ispac.optimize.result import Result
from ispac.physics.score import score_design
from ispac.physics.system import Design, Draws
from ispac.scenario import Scenario, ScenarioLike, as_scenario

DesignLike = Result | Design | PathLike
COMPARED = 8  # draws on which the conventions are compared
CLEARLY = math.log(2)
TIE = 0.01  # in the log of an SINR or of the objective


@dataclass(frozen=True)
class Given:
    draws: Draws  # whose channels are zero if there are none
    design: Design
    record: dict[str, Any]  # of what was read
    source: Source | None  # of the channels
    own: Scenario | None  # of the given draws, or that a design of ispac's was made for

    def advise(self, frames: int = 1) -> None:
        scenario, changed = self.draws.scenario, changed_keys(self.draws.scenario, self.own)
        idle = idle_keys(scenario, self.source or "array", frames)
        if scenario.max_rcrb_m is None:
            idle["goal"] = "the design is given, and without max_rcrb_m every goal has the same constraints"
        warn_of_idle(changed, idle)
        moved = [key for key in ARRAY_KEYS if key in changed]
        if self.source == "stored" and scenario.users and moved:
            warn(f"{', '.join(moved)} changes the target's response only: the users keep the design's own channels")
        if self.source:
            advise_on_channels(self.draws.channels, scenario, self.source)
        advise_on_structure(scenario, self.design)


def _own_scenario(design: Any, scenario: ScenarioLike | Draws) -> Scenario | None:
    """The scenario whose keys have had their effect already, in the given draws or in a design of ispac's."""
    if isinstance(scenario, Draws):
        return scenario.scenario
    if isinstance(design, ArrayFile) and is_own(design):
        with suppress(InputError):
            return stored_scenarios(design, {})[0]
    return design.draws.scenario if isinstance(design, Result) else None


def _readings(draws: Draws, design: Design) -> list[tuple[str, Draws, Design]]:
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
def _merit(draws: Draws, design: Design) -> torch.Tensor:
    """The mean logs of the SINRs and of 1/objective."""
    score = score_design(draws[:COMPARED], design[:COMPARED])
    return torch.stack([score.sinr.log().nanmean(), -score.objective.log().nanmean()]).nan_to_num(0, 1e3, -1e3)


def _other_orders(scenario: Scenario, orders: Orders) -> list[Orders]:
    """These ``orders`` first, and then the others that the scenario allows."""
    has_panel = scenario.main_rows > 1 or (scenario.link == "uplink" and scenario.assist_rows > 1)
    antennas = get_args(AntennaOrder) if has_panel else ("columns",)
    subcarriers = get_args(SubcarrierOrder) if scenario.subcarriers > 1 else ("rising",)
    return list(dict.fromkeys([orders, *itertools.starmap(Orders, itertools.product(antennas, subcarriers))]))


def misread_design(
    draws: Draws, design: Design, convention: str, orders: Orders, with_channels: bool
) -> Finding | None:
    """Whether the arrays, as the source has them, give a far better design under another convention or numbering."""
    merits: dict[tuple[str, Orders], torch.Tensor] = {}
    for numbering in _other_orders(draws.scenario, orders):
        for name, *reading in _readings(*renumbered(draws[:COMPARED], design[:COMPARED], numbering, with_channels)):
            merit = _merit(*reading)  # type: ignore[arg-type]
            merits[name, numbering] = max(
                merits.get((name, numbering), merit), merit, key=lambda each: float(each.sum())
            )
    gains = {key: merit - merits[convention, orders] for key, merit in merits.items()}
    totals = {key: float(gain.sum()) for key, gain in gains.items() if gain.min() > -TIE}
    if max(totals.values()) <= CLEARLY:
        return None
    advice = []
    for name, numbering in (key for key, total in totals.items() if total > max(totals.values()) - TIE):
        options = {MEANINGS[name]: f"--convention {name}"} if name != convention else {}
        for option, order in vars(numbering).items():
            if order != getattr(orders, option):
                options[ORDER_MEANINGS[order]] = f"--{option.replace('_', '-')} {order}"
        advice.append(options)
    simplest = min(advice, key=len)
    return Finding(
        f"the design fits {' and '.join(simplest)} far better than the way that it is read",
        f"if its source has that, pass {' '.join(simplest.values())}",
    )


def _in_convention(draws: Draws, design: Design, convention: str) -> tuple[Draws, Design]:
    readings = _readings(draws, design)
    fitting = [index for index, reading in enumerate(readings) if reading[0] == convention]
    own = fitting[0] if len(fitting) == 1 else max(fitting, key=lambda index: _merit(*readings[index][1:]).sum())
    if convention == "hermitian-all" and draws.scenario.link == "uplink":
        tell(f"Read the uplink as bᴴs, with h and a {'conjugated' if own == 2 else 'as they are'}, which fits better")
    if convention == "hermitian-all" and draws.scenario.targets > 1:
        warn("the bound of several targets depends on target_phase_deg, which is taken as ispac defines it")
    return readings[own][1:]


def _scenarios(scenario: ScenarioLike | Draws, given: Any, own: Scenario | None) -> list[Scenario]:
    if isinstance(scenario, Draws):
        return [scenario.scenario]
    if isinstance(given, ArrayFile) and isinstance(scenario, Mapping | None):
        return stored_scenarios(given, scenario or {})
    return [own.replace(**scenario or {}) if own and isinstance(scenario, Mapping | None) else as_scenario(scenario)]


def given_design(
    scenario: ScenarioLike | Draws,
    design: DesignLike,
    channels: Any = None,
    variables: Mapping[str, str] | None = None,
    convention: str = "transpose",
    needs_channels: bool = False,
    orders: Orders | None = None,
) -> Given:
    """A mapping, or None, overrides keys of the scenario that came with the design.

    The ``orders`` describe the arrays that are the user's, and not those of draws or of a design that ispac made.
    """
    given = open_design(design) if isinstance(design, str | os.PathLike) else design
    if not isinstance(given, Result | Design | ArrayFile):
        raise InputError(f"expected a Result, a Design or the path of a design, not {given!r:.60}")
    require_roles(variables or {}, ("channels", *DESIGN_ARRAYS))
    if variables and not isinstance(given, ArrayFile):
        raise InputError("variables name the arrays of a design file, and this design is not one")
    if isinstance(channels, ChannelFile) and convention in ("transpose", channels.convention):
        convention, channels = channels.convention, replace(channels, convention="transpose")
    orders = orders or Orders()
    if isinstance(channels, ChannelFile) and channels.orders.unusual():
        if orders.unusual() and orders != channels.orders:
            raise InputError("the ChannelFile and the arguments give different orders; give them once")
        orders = channels.orders
    require_convention(convention)
    own, record = _own_scenario(given, scenario), dict[str, Any]()
    scenarios, cases = _scenarios(scenario, given, own), scenario if isinstance(scenario, Draws) else None
    if cases is not None and channels is not None:
        raise InputError("the draws hold their channels, so no others can be given beside them")
    foreign = isinstance(given, ArrayFile) and "format_version" not in given
    source: Source | None = "file" if foreign else "stored"
    is_ours = isinstance(given, Result) or (isinstance(given, ArrayFile) and not foreign)
    orders.require_effect(scenarios[0], with_assist=scenarios[0].link == "uplink" and not is_ours)
    if is_ours and channels is None and orders.unusual():
        raise InputError(f"{' and '.join(orders.unusual())} cannot apply: ispac made this design and its channels")
    if channels is not None:
        # Empty subcarriers can be left out only in our order. The design's order is restored, to judge both together.
        channels, read = given_channels(channels, scenarios[0], orders)
        channels = channels if is_ours else orders.undone(channels, scenarios[0])
        source, record = ("file", {"channels": read}) if read else ("array", {})
    elif cases is not None or isinstance(given, Result):
        cases = given.draws if cases is None and isinstance(given, Result) else cases
        channels, source = cases and cases.channels, "stored"
    elif needs_channels and isinstance(given, Design) and scenarios[0].users:
        raise InputError("a Design holds no channels, so they must be given too")

    if isinstance(given, ArrayFile):
        draws, arranged = load_design(given, scenarios, channels, variables or {}, record, needs_channels)
    else:
        arrays = vars(given.design if isinstance(given, Result) else given)
        values, arranged = arrange_design(scenarios[0], arrays | ({} if channels is None else {"channels": channels}))
        draws = Draws.of(scenarios[0], values)
    if cases is not None:  # which may differ in their targets, unless the scenario is a new one
        cases = cases[[0] * len(draws)] if len(cases) == 1 else cases
        draws = cases if cases.scenario == draws.scenario else replace(draws, places=cases.places)
    source = source if channels is not None or "channels" in record else None
    tell_read(record)
    orders = Orders() if is_ours else orders
    with_channels = source in ("file", "array") and cases is None and not is_ours
    is_doubtful = needs_channels and (foreign or convention != "transpose" or orders.unusual())
    if is_doubtful and (finding := misread_design(draws, arranged, convention, orders, with_channels)):
        warn(str(finding))
    if orders.unusual():
        listed = draws.scenario.main_positions_m
        draws, arranged = renumbered(draws, arranged, orders, with_channels)
        if draws.scenario.main_positions_m != listed:
            tell("The design's sub-arrays are runs in its own numbering, so its antennas keep their numbers")
            own = own and draws.scenario
    if is_doubtful or convention != "transpose":
        draws, arranged = _in_convention(draws, arranged, convention)
        record |= {"channels": record["channels"] | {"convention": convention}} if "channels" in record else {}
    return Given(draws, arranged, record, source, own)
