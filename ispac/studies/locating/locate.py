"""``locate``: the target's position from simulated echoes."""

import math
from typing import Any, get_args

import torch

from ispac.errors import InfeasibleError, InputError, require_choice, require_count, require_seed, tell, warn
from ispac.files.output import PathLike, require_unused
from ispac.optimize.result import Result
from ispac.physics.score import score_design
from ispac.physics.system import Design, Draws
from ispac.positioning.estimators import ESTIMATORS, Estimator
from ispac.positioning.search import Region, Span
from ispac.positioning.simulate import Cancellation
from ispac.scenario import Scenario, ScenarioLike, as_scenario
from ispac.studies.designing.advice import advise_on_draws, advise_on_scenarios, doubts_of
from ispac.studies.designing.score import resolve_design
from ispac.studies.designing.solve import Method, design_draws, require_solvable
from ispac.studies.designing.unused import warn_of_idle_among
from ispac.studies.locating.trials import Positions, accuracy, report_positions, run_trials, trial_chunks

DRAWS_TRIED = 20
INEFFICIENT = 1.5  # an RMSE over the root CRB that is worth a warning, beyond its own sampling error


def _first_feasible(scenario: Scenario, method: Method, seed: int) -> tuple[Draws, Design]:
    require_solvable(scenario, 1, method)
    for draw in range(DRAWS_TRIED):
        result = design_draws(scenario, range(draw, draw + 1), seed, method)
        if result.feasible:
            return result.draws, result.design
    remedy = "lower min_sinr_db" + (", or try --method direct" if method == "pdd-ao" else "")
    raise InfeasibleError(f"none of {DRAWS_TRIED} channel draws has a feasible design; {remedy}")


@torch.no_grad()
def locate(
    scenario: ScenarioLike = None,
    *,
    trials: int = 500,
    estimator: Estimator = "two-stage",
    design: Result | PathLike | None = None,
    method: Method = "direct",
    true_angle_deg: float | None = None,
    true_range_m: float | None = None,
    true_wavefront: str | None = None,
    sector_deg: Span | None = None,
    range_m: Span | None = None,
    sic: Cancellation = "perfect",
    seed: int = 0,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> Positions:
    """Simulate ``trials`` echoes of one design and estimate the position from each.

    The design is the first that ``design`` holds, or is made for the first feasible channel draw. The ``true_``
    arguments set the target apart from the scenario's, which is all that design and estimator know.
    """
    require_count("trials", trials)
    require_choice("estimator", estimator, ESTIMATORS)
    require_choice("sic", sic, get_args(Cancellation))
    require_seed(seed)
    require_unused(out, overwrite)
    if design is not None:
        if method != "direct":
            warn("method has no effect: the design is given")
        draws, chosen, _ = resolve_design(scenario, design, None, None)
        rows = chosen.analog.isfinite().flatten(1).all(-1).nonzero()[:1, 0]
        if not len(rows):
            raise InfeasibleError("no draw of the given design is feasible")
        if len(draws) > 1:
            tell(f"Using draw {int(rows)}, the first of the {len(draws)} that has a design")
        draws, chosen = draws[rows], chosen[rows]
        scenario = draws.scenario_of(0)
    scenario = as_scenario(scenario)
    changes = {"target_angle_deg": true_angle_deg, "target_range_m": true_range_m, "target_wavefront": true_wavefront}
    actual = scenario.replace(**{key: value for key, value in changes.items() if value is not None})
    if sic != "perfect" and scenario.link == "downlink":
        raise InputError("--sic applies to the uplink only")
    region = Region.around(scenario, sector_deg, range_m)
    trial_chunks(scenario, region, 1)
    if design is None:
        warn_of_idle_among([scenario], "drawn")
        draws, chosen = _first_feasible(scenario, method, seed)

    truth = Draws.of(actual, draws.channels)
    found, bound, error_rate = run_trials(scenario, truth, chosen, trials, estimator, region, sic, seed)
    advise_on_scenarios([scenario])
    advise_on_draws(doubts_of(truth, scored := score_design(truth, chosen)))
    if "sinr" in scored.unmet[0]:
        warn("with the target at its true position, some users fall below min_sinr_db")
    place = torch.cat([truth.angle, truth.distance])
    summary: dict[str, Any] = accuracy(
        torch.stack([found.angle, found.distance], -1) - place, bound.diagonal()[None]
    ) | {
        "seed": seed,
        "estimator": estimator,
        "true_angle_rad": math.radians(actual.target_angle_deg),
        "true_range_m": actual.target_range_m,
        "true_wavefront": actual.target_wavefront,
        "target_share": float(scored.target_share),
    }
    excess = max(summary[f"rmse_{axis}"] / summary[f"rcrb_{axis}"] for axis in ("angle_rad", "range_m"))
    if estimator == "two-stage" and excess > INEFFICIENT + 3 / math.sqrt(2 * trials):
        warn(f"two-stage is {excess:.3g} times the root CRB here; --estimator joint usually comes closer")
    if scenario.link == "uplink":
        summary |= {"sic": sic, "symbol_error_rate": error_rate}
    return report_positions(scenario, region, found, summary, (place, bound), out, overwrite)
