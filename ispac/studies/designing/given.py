"""A design as a user gives it: a Result, a Design or a file, with a scenario or with draws."""

import math
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import torch

from ispac.diagnostics.channels import advise_on_channels
from ispac.diagnostics.designs import advise_on_structure
from ispac.diagnostics.keys import ARRAY_KEYS, Source, changed_keys, idle_keys, warn_of_idle
from ispac.errors import InputError, tell, warn
from ispac.files.arrays import ArrayFile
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
from ispac.files.output import PathLike
from ispac.optimize.result import Result
from ispac.physics.score import score_design
from ispac.physics.system import Design, Draws
from ispac.scenario import Scenario, ScenarioLike, as_scenario

DesignLike = Result | Design | PathLike
COMPARED = 8  # draws on which the conventions are compared
CLEARLY = math.log(2)


@dataclass(frozen=True)
class Given:
    draws: Draws  # whose channels are zero if there are none
    design: Design
    record: dict[str, Any]  # of what was read
    source: Source | None  # of the channels
    own: Scenario | None  # that a design of ispac's was made for

    def advise(self, frames: int = 1) -> None:
        scenario, changed = self.draws.scenario, changed_keys(self.draws.scenario, self.own)
        idle = idle_keys(scenario, self.source or "array", frames)
        if scenario.max_rcrb_m is None:
            idle["goal"] = "the design is given, and without max_rcrb_m every goal has the same constraints"
        warn_of_idle(changed, idle)
        if self.source == "stored" and scenario.users and (moved := [key for key in ARRAY_KEYS if key in changed]):
            warn(f"{', '.join(moved)} changes the target's response only: the users keep the design's own channels")
        if self.source:
            advise_on_channels(self.draws.channels, scenario, self.source)
        advise_on_structure(scenario, self.design)


def _own_scenario(design: Any) -> Scenario | None:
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


def _in_convention(draws: Draws, design: Design, convention: str) -> tuple[Draws, Design]:
    readings = _readings(draws, design)
    merits = [_merit(*reading[1:]) for reading in readings]
    own = max((i for i, reading in enumerate(readings) if reading[0] == convention), key=lambda i: merits[i].sum())
    best = max(range(len(readings)), key=lambda i: merits[i].sum())
    if (gain := merits[best] - merits[own]).sum() > CLEARLY and gain.min() > -0.01:
        name = readings[best][0]
        warn(
            f"the design fits {MEANINGS[name]} far better than the {MEANINGS[convention]} that it is scored under; "
            f"if its source writes that, pass --convention {name}"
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
) -> Given:
    """A mapping, or None, overrides keys of the scenario that came with the design."""
    given = open_design(design) if isinstance(design, str | os.PathLike) else design
    if not isinstance(given, Result | Design | ArrayFile):
        raise InputError(f"expected a Result, a Design or the path of a design, not {given!r:.60}")
    require_roles(variables or {}, ("channels", *DESIGN_ARRAYS))
    if variables and not isinstance(given, ArrayFile):
        raise InputError("variables name the arrays of a design file, and this design is not one")
    if isinstance(channels, ChannelFile) and convention in ("transpose", channels.convention):
        convention, channels = channels.convention, replace(channels, convention="transpose")
    require_convention(convention)
    own, record = _own_scenario(given), dict[str, Any]()
    scenarios, cases = _scenarios(scenario, given, own), scenario if isinstance(scenario, Draws) else None
    if cases is not None and channels is not None:
        raise InputError("the draws hold their channels, so no others can be given beside them")
    foreign = isinstance(given, ArrayFile) and "format_version" not in given
    source: Source | None = "file" if foreign else "stored"
    if channels is not None:
        channels, read = given_channels(channels, scenarios[0])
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
    if needs_channels and (foreign or convention != "transpose"):
        draws, arranged = _in_convention(draws, arranged, convention)
        record |= {"channels": record["channels"] | {"convention": convention}} if "channels" in record else {}
    return Given(draws, arranged, record, source, own)
