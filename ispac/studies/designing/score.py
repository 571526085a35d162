"""``score`` and ``crb``: what the model says of a design that was made anywhere."""

import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from torch import Tensor

from ispac.errors import InputError, warn
from ispac.files.arrays import ArrayFile
from ispac.files.channels import given_channels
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
from ispac.files.output import PathLike, require_unused, result_folder
from ispac.files.results import design_arrays
from ispac.optimize.result import Result, Status
from ispac.physics.fisher import crb_and_reason
from ispac.physics.score import Score, mean_crb, score_design
from ispac.physics.system import Design, Draws
from ispac.scenario import Scenario, ScenarioLike, as_scenario
from ispac.studies.designing.advice import (
    advise_on_channels,
    advise_on_draws,
    advise_on_scenarios,
    advise_on_structure,
    doubts_of,
)
from ispac.studies.designing.report import write_design
from ispac.studies.designing.unused import ARRAY_KEYS, Source, changed_keys, idle_keys, warn_of_idle


def _own_scenario(design: Result | Design | ArrayFile) -> Scenario | None:
    """The scenario that a design of ispac's was made for."""
    if isinstance(design, ArrayFile) and is_own(design):
        with suppress(InputError):
            return stored_scenarios(design, {})[0]
    return design.draws.scenario if isinstance(design, Result) else None


def _advise_on_keys(draws: Draws, own: Scenario | None, source: Source) -> None:
    scenario = draws.scenario
    changed = changed_keys(scenario, own)
    warn_of_idle(changed, idle_keys(scenario, source))
    if source == "stored" and scenario.users and (moved := [key for key in ARRAY_KEYS if key in changed]):
        warn(f"{', '.join(moved)} changes the target's response only: the users keep the design's own channels")
    advise_on_channels(draws.channels, scenario, source)


def resolve_design(
    scenario: ScenarioLike, design: Result | Design | PathLike, channels: Any, variables: Mapping[str, str] | None
) -> tuple[Draws, Design, dict[str, Any]]:
    """The draws, the design, and a record of what was read.

    A mapping, or None, overrides keys of the scenario that came with the design.
    """
    given = open_design(design) if isinstance(design, str | os.PathLike) else design
    require_roles(variables or {}, ("channels", *DESIGN_ARRAYS))
    if variables and not isinstance(given, ArrayFile):
        raise InputError("variables name the arrays of a design file, and this design is not one")
    own, record = _own_scenario(given), dict[str, Any]()
    if isinstance(given, ArrayFile) and isinstance(scenario, Mapping | None):
        scenarios = stored_scenarios(given, scenario or {})
    else:
        scenarios = [
            own.replace(**scenario or {}) if own and isinstance(scenario, Mapping | None) else as_scenario(scenario)
        ]
    source: Source = "stored" if own or (isinstance(given, ArrayFile) and "format_version" in given) else "file"
    if channels is not None:
        channels, read = given_channels(channels, scenarios[0])
        source, record = ("file", {"channels": read}) if read else ("array", {})
    if isinstance(given, ArrayFile):
        draws, arranged = load_design(given, scenarios, channels, variables or {}, record)
    else:
        if isinstance(given, Result):
            channels, given = given.draws.channels if channels is None else channels, given.design
        if channels is None:
            raise InputError("a Design holds no channels, so they must be given too")
        channels, arranged = arrange_design(scenarios[0], vars(given) | {"channels": channels})
        draws = Draws.of(scenarios[0], channels)
    tell_read(record)
    _advise_on_keys(draws, own, source)
    advise_on_structure(draws.scenario, arranged)
    return draws, arranged, record


def score(
    scenario: ScenarioLike,
    design: Result | Design | PathLike,
    channels: Any = None,
    *,
    variables: Mapping[str, str] | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> Score:
    """The CRB, SINRs and unmet constraints of a result, a ``Design`` with its channels, or a design file.

    With ``scenario`` None, or a mapping of changes, the scenario is the one stored with the design.
    ``variables`` names a file's arrays by role, such as {"analog": "F_opt"}.
    """
    require_unused(out, overwrite)
    draws, checked, record = resolve_design(scenario, design, channels, variables)
    scored = score_design(draws, checked)
    advise_on_scenarios([draws.scenario])
    advise_on_draws(doubts_of(draws, checked, scored))
    if out is not None:
        status = np.where(scored.feasible.numpy(force=True), Status.CONVERGED.value, Status.NOT_FOUND.value)
        arrays = design_arrays(draws, checked, scored) | {"status": status}
        with result_folder(out, overwrite) as folder:
            write_design(folder, "score", draws.scenario, scored, arrays, {"seed": None, "read": record})
    return scored


def crb(scenario: ScenarioLike, design: Design, *, mean: bool = False) -> Tensor:
    """The CRB (B, 2n, 2n) of θ₁, r₁, θ₂, … in rad² and m², differentiable in the design. It needs no channels.

    With a region it is that at the centre, or with ``mean`` its mean over the region.
    """
    scenario = as_scenario(scenario)
    channels, arranged = arrange_design(scenario, vars(design))
    draws = Draws.of(scenario, channels)
    return mean_crb(draws, arranged) if mean and scenario.has_region else crb_and_reason(draws, arranged)[0]
