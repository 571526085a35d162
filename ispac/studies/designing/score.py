"""``score`` and ``crb``: what the model says of a design that was made anywhere."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from torch import Tensor

from ispac.diagnostics.designs import Scored
from ispac.diagnostics.report import design_flags, report_flags, report_scenarios
from ispac.diagnostics.system import tell_system
from ispac.errors import require_seed
from ispac.files.conventions import Convention
from ispac.files.orders import AntennaOrder, Orders, SubcarrierOrder
from ispac.files.results import design_arrays
from ispac.formats.output import PathLike, require_unused, result_folder
from ispac.optimize.result import Status
from ispac.physics.fisher import crb_and_reason
from ispac.physics.hardware import realise
from ispac.physics.precision import with_rounding_marked
from ispac.physics.problem import Problem
from ispac.physics.region import over_region
from ispac.physics.score import Score, score_design
from ispac.physics.system import Draws
from ispac.scenario import ScenarioLike
from ispac.studies.designing.given import DesignLike, given_design
from ispac.studies.designing.own import Measures, Own, is_channel_model, require_taken
from ispac.studies.designing.report import write_design


def score(
    scenario: ScenarioLike | Draws,
    design: DesignLike,
    channels: Any = None,
    *,
    variables: Mapping[str, str] | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    convention: Convention = "transpose",
    antenna_order: AntennaOrder = "columns",
    subcarrier_order: SubcarrierOrder = "rising",
    problem: Problem | Callable[..., Problem] | None = None,
    measures: Measures = (),
    parameters: Mapping[str, Any] = {},
    seed: int = 0,
) -> Score:
    """The CRB, the SINRs and the unmet constraints of a design. They are differentiable in it.

    Args:
        scenario: A scenario, or draws. None or a mapping changes the scenario that came with the design.
        design: A `Result`, a `Design`, or the path of a design file or folder.
        channels: An array (B, K, N_a), a file or your channel model, in place of those that came with the design.
        variables: The names of a file's arrays by role, such as `{"analog": "F_opt"}`.
        out: A folder to write the results to.
        overwrite: Whether to replace results that are already there.
        convention: "hermitian" if the design's source writes hᴴx, and "hermitian-all" if it writes aᴴx too.
        antenna_order: How the design and the channels number a panel's antennas, as for `load_channels`.
        subcarrier_order: The same for their subcarriers.
        problem: Your own problem, whose constraints are checked too. This and the next two are as for `design`.
        measures: Those that `Score.measures` gives.
        parameters: Of your functions.
        seed: For a channel model.
    """
    require_unused(out, overwrite)
    orders = Orders(antenna_order, subcarrier_order)
    require_seed(seed)
    own = Own.of(problem, measures, channels, parameters)
    require_taken(parameters, own.plugins)
    channels = None if is_channel_model(channels) else channels
    given = given_design(scenario, design, channels, variables, convention, needs_channels=True, orders=orders)
    draws = own.posed(own.with_channels(given.draws, seed), is_optimised=False)
    scored = with_rounding_marked(draws, given.design, score_design(draws, given.design))
    tell_system(draws.scenario, own=own.wishes.problem)
    given.advise(own=own.wishes.problem)
    report_scenarios([draws.scenario])
    report_flags(design_flags(Scored(draws, given.design, scored)), draws.scenario)
    if out is not None:
        status = np.where(scored.feasible.numpy(force=True), Status.CONVERGED.value, Status.NOT_FOUND.value)
        arrays = design_arrays(draws, given.design, scored) | {"status": status}
        settings = {"seed": seed if own.channel_model else None, "read": given.record} | own.settings
        with result_folder(out, overwrite) as folder:
            write_design(folder, "score", draws.scenario, scored, arrays, settings)
    return scored


def crb(scenario: ScenarioLike | Draws, design: DesignLike, *, mean: bool = False) -> Tensor:
    """The CRB (B, nU, nU), as `Score` has it. It is differentiable in the design, and needs no channels.

    The arguments are as for `score`. With a region it is the CRB at the centre, or with `mean` the mean.
    """
    given = given_design(scenario, design)
    draws, sent = given.draws, realise(given.draws.scenario, given.design).design
    return over_region(draws, sent).crb if mean and draws.spread.any() else crb_and_reason(draws, sent)[0]
