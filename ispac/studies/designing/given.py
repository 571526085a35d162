"""A design as a user gives it: a Result, a Design or a file, with a scenario or with draws."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from ispac.diagnostics import conventions, table
from ispac.diagnostics.channels import Channels
from ispac.diagnostics.keys import ARRAY_KEYS, Source, changed_keys, idle_keys, warn_of_idle
from ispac.diagnostics.report import report
from ispac.errors import InputError, tell, warn
from ispac.files.channels import ChannelFile, given_channels
from ispac.files.conventions import require_convention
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
from ispac.files.orders import Orders
from ispac.files.renumber import renumbered
from ispac.formats.arrays import ArrayFile
from ispac.formats.output import PathLike
from ispac.optimize.result import Result
from ispac.physics.goals import NO_WISHES
from ispac.physics.problem import Problem
from ispac.physics.system import Design, Draws
from ispac.scenario import Scenario, ScenarioLike, as_scenario

DesignLike = Result | Design | PathLike


@dataclass(frozen=True)
class Given:
    draws: Draws  # whose channels are zero if there are none
    design: Design
    record: dict[str, Any]  # of what was read
    source: Source | None  # of the channels
    own: Scenario | None  # of the given draws, or that a design of ispac's was made for

    def advise(self, frames: int = 1, own: Problem = NO_WISHES.problem) -> None:
        scenario, changed = self.draws.scenario, changed_keys(self.draws.scenario, self.own)
        idle = idle_keys(scenario, self.source or "array", frames, own)
        if scenario.max_rcrb_m is None:
            idle["goal"] = "the design is given, and without max_rcrb_m every goal has the same constraints"
        warn_of_idle(changed, idle)
        moved = [key for key in ARRAY_KEYS if key in changed]
        if self.source == "stored" and scenario.users and moved:
            warn(f"{', '.join(moved)} changes the target's response only: the users keep the design's own channels")
        if self.source:
            report(table.CHANNELS, Channels(self.draws, self.source))
        report(table.STRUCTURE, (scenario, self.design))


def _own_scenario(design: Any, scenario: ScenarioLike | Draws) -> Scenario | None:
    """The scenario whose keys have had their effect already, in the given draws or in a design of ispac's."""
    if isinstance(scenario, Draws):
        return scenario.scenario
    if isinstance(design, ArrayFile) and is_own(design):
        with suppress(InputError):
            return stored_scenarios(design, {})[0]
    return design.draws.scenario if isinstance(design, Result) else None


def _in_convention(draws: Draws, design: Design, convention: str) -> tuple[Draws, Design]:
    readings = conventions.readings(draws, design)
    fitting = [index for index, reading in enumerate(readings) if reading[0] == convention]
    own = (
        fitting[0]
        if len(fitting) == 1
        else max(fitting, key=lambda index: conventions.merit_of(*readings[index][1:]).sum())
    )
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
    if is_doubtful:
        report(table.CONVENTION, conventions.AsGiven(draws, arranged, convention, orders, with_channels))
    if orders.unusual():
        listed = draws.scenario.main_positions_m
        draws, arranged = renumbered(draws, arranged, orders, with_channels)
        if draws.scenario.main_positions_m != listed:
            tell("The design's sub-arrays are runs in its own numbering, so its antennas keep their numbers")
            own = own and draws.scenario
    if is_doubtful or convention != "transpose":
        draws, arranged = _in_convention(draws, arranged, convention)
        record |= {"channels": record["channels"] | {"convention": convention}} if "channels" in record else {}
    return Given(draws.with_wishes(NO_WISHES), arranged, record, source, own)
