"""The measurements behind the figures. Each takes a scenario, a number of draws and a seed, and gives columns."""

import numpy as np
import torch

from ispac.batch import indices
from ispac.formats.variable import Array
from ispac.optimize.result import HISTORY_COLUMNS
from ispac.physics.fisher import crb_and_reason
from ispac.physics.hardware import TOLERANCE
from ispac.physics.score import score_design
from ispac.physics.system import Draws
from ispac.positioning.estimators import estimator_for
from ispac.positioning.search import Region
from ispac.scenario import Scenario
from ispac.studies import statistics
from ispac.studies.curves.measures import bound_columns, point_statistics
from ispac.studies.designing.solve import Solver, design_draws
from ispac.studies.locating.trials import Experiment, Trials, accuracy, run_trials

TRIALS_A_DRAW = 5
# Fig. 4 of Wang, Mu and Liu (arXiv 2302.01153), as digitised in github.com/tuankhai1/NEAR-FIELD-ISAC: the root
# CRB of the range against the range, in metres. The sensing SNR is fitted to them, once.
PUBLISHED_RANGES = {5.0: 3.24473e-4, 10.0: 1.29925e-3, 20.0: 5.19857e-3, 40.0: 2.07953e-2}
PUBLISHED_SYSTEM = Scenario(
    carrier_ghz=28 * 0.299792458 / 0.3,  # the authors take c = 3e8 m/s
    main_antennas=65,
    rf_chains=65,
    users=0,
    sensing_snr_db=28.388812,
    echo_receiver="main",
    origin="centre",
    target_wavefront="spherical",
)
Row = dict[str, float | str]


def convergence(scenario: Scenario, count: int, seed: int) -> list[Row]:
    """pdd-ao from random phases on the first feasible draw: the last iterate of each outer round."""
    feasible = design_draws(scenario, range(count), seed)
    first = feasible[indices(feasible.feasible)[:1]]
    history = Solver.of("pdd-ao", "random", restarts=0)(first.draws, seed).history[0].tolist() if len(first) else []
    rounds = {values[0]: dict(zip(HISTORY_COLUMNS, values, strict=True)) for values in history}
    return [row | {"over_direct": row["objective"] / float(first.cost)} for row in rounds.values()]


def bounds(scenario: Scenario, count: int, seed: int) -> list[Row]:
    """The bounds with near-field users, and with the far-field baseline on the same draws."""
    near, far = (
        bound_columns(design_draws(scenario.replace(user_wavefront=kind), range(count), seed))
        for kind in ("fresnel", "planar")
    )
    both = near["feasible"] & far["feasible"]
    ratio = far["objective"][both] / near["objective"][both]
    paired = statistics.quantile("far_over_near", ratio, 0.5) | {
        "far_worse_share": float(np.mean(ratio > 1)) if both.any() else np.nan
    }
    return [
        {"users_field": "near", **point_statistics(near)},
        {"users_field": "far", **point_statistics(far), **paired},
    ]


def errors(scenario: Scenario, count: int, seed: int) -> list[Row]:
    """Each estimator's RMSE, and the root CRB, pooled over the draws.

    A few draws have a bound thousands of times the others', and would be all that a pooled figure shows. So
    only those within four times the median objective are pooled, and ``draws`` says how many they are.
    """
    result, region = design_draws(scenario, range(count), seed), Region.around(scenario)
    typical = indices(result.feasible & (result.cost <= 4 * result.cost.median())).tolist()
    if not typical:
        return []
    rows: list[Row] = []
    for estimator in ("two-stage", "joint"):
        outcomes = []
        for draw in typical:
            stream = torch.Generator().manual_seed(seed * count + draw)
            experiment = Experiment(scenario, result.draws[[draw]], TRIALS_A_DRAW, region, "perfect", stream)
            outcomes.append(run_trials(experiment, result.design[[draw]], estimator_for(scenario, estimator))[1])
        figures = accuracy(scenario, Trials.join(outcomes))
        rows.append({"line": estimator, "draws": len(typical), **figures, **_plotted(figures, "rmse")})
    return [*rows, {"line": "root CRB", "draws": len(typical), **_plotted(figures, "rcrb")}]


def _plotted(figures: dict[str, float], kind: str) -> Row:
    ends = ("", "_low", "_high") if kind == "rmse" else ("",)
    angles: Row = {f"angle_deg{end}": float(np.degrees(figures[f"{kind}_angle_rad{end}"])) for end in ends}
    return angles | {f"range_m{end}": figures[f"{kind}_range_m{end}"] for end in ends}


def mismatch(scenario: Scenario, count: int, seed: int) -> list[Row]:
    """Designs made for planar channels, scored on the near-field channels of the same users."""
    result = design_draws(scenario.replace(user_wavefront="planar"), range(count), seed)
    rows = indices(result.feasible)
    truth = Draws.drawn(scenario, range(count), seed)
    truth, scored = truth[rows], score_design(truth, result.design)[rows]
    worst: Array = (10 * scored.sinr.amin(-1).log10()).numpy()
    return [
        {
            "draws": len(rows),
            **statistics.quantile("worst_sinr_db", worst, 0.5),
            **statistics.share("served_share", (scored.sinr >= truth.min_sinr * (1 - TOLERANCE)).flatten()),
        }
    ]


def range_against_distance(scenario: Scenario, count: int, seed: int) -> list[Row]:
    """The optimum without users, and the published value if there is one at this range."""
    distance, found = scenario.places[0][1], float(design_draws(scenario, range(1), seed).score.mean_rcrb[0, 1])
    published: list[Row] = (
        [{"line": "published", "rcrb_range_m": PUBLISHED_RANGES[distance]}] if distance in PUBLISHED_RANGES else []
    )
    return [{"line": "ispac", "rcrb_range_m": found}, *published]


def range_in_a_band(scenario: Scenario, count: int, seed: int) -> list[Row]:
    """The optimum without users, and what the wavefront's curvature alone tells behind the same design."""
    result = design_draws(scenario, range(1), seed)
    both, curved = (
        float(crb_and_reason(result.draws, result.design, each)[0][0, 1, 1].sqrt()) for each in (True, False)
    )
    return [{"rcrb_range_m": both, "curvature_rcrb_range_m": curved, "delay_share": 1 - (both / curved) ** 2}]
