"""`direct` on a user's problems, against independent optima and against the same problem in other words."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import ROOT, expects, heard, small

import ispac
from ispac import Problem, at_least, at_most

pytestmark = expects("grating lobes", "barely lights", "default aperture", "range is ambiguous")
REFERENCE = ROOT / "tests" / "reference"


@pytest.fixture(scope="module")
def plain(link):
    return heard(ispac.design, small(link=link, min_target_share=0.1), count=2, seed=1)[0]


@pytest.mark.parametrize(
    "problem",
    [
        Problem(minimize="objective"),
        Problem(minimize=lambda score: 1e-9 * score.crb.diagonal(dim1=1, dim2=2).sum(1)),
        Problem(maximize=lambda score: -10 * score.objective.log10()),
        Problem(minimize=lambda score: score.objective - 1e3),
    ],
    ids=["named", "tiny", "decibels", "offset"],
)
def test_the_papers_problem_in_any_unit_has_the_papers_design(plain, problem):
    result = ispac.design(plain.draws, problem=problem)
    assert (result.score.objective < 1.01 * plain.cost).all()


@pytest.mark.parametrize(
    "limit",
    [at_least("rates", 4), at_most(lambda score: (4 - score.rates).amax(1), 0), at_least("sinr", [15, 15])],
    ids=["named", "zero with a max", "one for each"],
)
def test_a_rate_limit_in_place_of_the_sinr_target_has_the_same_design(link, limit):
    keys = {"link": link, "min_target_share": 0.1}
    known = ispac.design(small(min_sinr_db=10 * math.log10(15), **keys), seed=1)
    result = ispac.design(small(min_sinr_db=-math.inf, **keys), seed=1, problem=Problem(subject_to=[limit]))
    assert (result.score.rates > 4 - 1e-5).all() and result.cost < 1.02 * known.cost


def test_a_users_own_min_is_as_good_as_ours(link):
    scenario = small(link=link, goal="min-rate", max_rcrb_m=0.5)
    known = ispac.design(scenario, seed=1)
    own = ispac.design(scenario.replace(goal="crb"), seed=1, problem=Problem(maximize=lambda s: s.rates.min(1).values))
    assert own.score.min_rate > 0.995 * known.score.min_rate and own.cost == -own.score.min_rate
    assert own.score.objective <= 0.25


def toward_two_places(score):
    return score.beampattern([0.2, -0.5], [10.0, 15.0])


@pytest.mark.parametrize(
    "nulls", [at_most(toward_two_places, 1e-8), at_most(lambda score: 10 * toward_two_places(score).log10(), -80)]
)
def test_two_deep_nulls_cost_next_to_nothing_in_watts_and_in_decibels(nulls):
    draws = ispac.draw({"min_target_share": 0.1}, count=2, seed=3)[1]
    result = ispac.design(draws, problem=Problem(subject_to=[nulls]))
    assert result.feasible and result.cost < 1.03 * ispac.design(draws).cost


def relaxed_optimum(draws, objective, limits):
    """Of a fully digital downlink at 1 W, whose further terms are functions of the covariance."""
    channels = draws.channels[0].numpy() / draws.scenario.noise_power**0.5
    parts = [cp.Variable((channels.shape[1],) * 2, hermitian=True) for _ in range(len(channels) + 1)]
    total = sum(parts)
    limits = limits(total) + [part >> 0 for part in parts] + [cp.real(cp.trace(total)) <= 1]
    for channel, own, target in zip(channels, parts, draws.min_sinr[0].tolist(), strict=False):
        size = np.linalg.norm(channel)
        limits.append((1 + 1 / target) * gain(channel / size, own) >= gain(channel / size, total) + size**-2)
    return cp.Problem(objective(total), limits).solve("CLARABEL")


def gain(rows, covariance):
    return cp.real(cp.sum(cp.multiply(np.asarray(rows) @ covariance, np.asarray(rows).conj()), axis=-1))


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@expects("Rayleigh distance", "larger than the range itself")
@pytest.mark.parametrize("kind", ["pattern", "echo", "peak"])
def test_fully_digital_designs_reach_the_relaxations_optimum(kind):
    keys = {"main_antennas": 8, "spacing_wavelengths": 0.5, "min_target_share": 0.3 * (kind == "peak")}
    scenario, angles = small(**keys), torch.linspace(-1.2, 1.2, 25).double()
    wanted, toward = 3.0 * (angles.abs() < 0.3), ispac.response(scenario, math.pi / 4, 20.0)
    if kind == "pattern":
        problem = Problem(minimize=lambda score: (score.beampattern(angles, 20.0) - wanted).square().sum(-1))
        result = ispac.design(scenario, seed=1, problem=problem)
        rows = ispac.response(scenario, angles, 20.0)
        ours, objective = result.cost, lambda q: cp.Minimize(cp.sum_squares(gain(rows, q) - wanted.numpy()))
        best = relaxed_optimum(result.draws, objective, lambda q: [])
    elif kind == "echo":
        result = ispac.design(scenario.replace(goal="echo-snr", max_antenna_power_dbm=20), seed=1)
        ours, objective = 8 * result.score.target_share, lambda q: cp.Maximize(gain(toward, q))
        best = relaxed_optimum(result.draws, objective, lambda q: [cp.real(cp.diag(q)) <= 0.1])
    else:
        result = ispac.design(scenario, seed=1, problem=Problem(minimize=lambda score: score.antenna_power.amax(1)))
        ours, objective = result.cost, lambda q: cp.Minimize(cp.max(cp.real(cp.diag(q))))
        best = relaxed_optimum(result.draws, objective, lambda q: [gain(toward, q) >= 8 * 0.3])
    assert float(ours) == pytest.approx(best, rel=5e-3)


@pytest.mark.parametrize(("name", "figure", "sign"), [("echo-snr", "echo_snr", -1), ("antenna-power", "objective", 1)])
def test_the_built_in_problems_reach_the_best_known_designs(name, figure, sign):
    known = np.load(REFERENCE / f"problem-{name}.npz")
    score = ispac.design(ispac.load_scenario(REFERENCE / f"problem-{name}.toml"), known["channels"]).score
    ratios = (getattr(score, figure).numpy() / known["value"]) ** sign
    assert np.median(ratios) < 1.02 and ratios.max() < 1.15


@expects("min_sinr_db has no effect")
def test_the_echo_snr_leaves_a_start_that_is_a_saddle():
    """Alone, the uplink's target can have the full gain of both arrays."""
    result = ispac.design(small(link="uplink", users=0, spacing_wavelengths=4, goal="echo-snr"))
    assert result.score.beampattern(math.pi / 4, 20.0) > 0.995 * 16


def test_the_angle_and_the_range_alone_each_win_their_own_bound(link):
    angle, distance = (ispac.design(small(link=link, objective=name), seed=1) for name in ("angle", "range"))
    assert angle.cost == angle.score.crb[:, 0, 0] and distance.cost == distance.score.crb[:, 1, 1]
    assert angle.bound <= angle.cost < distance.score.crb[:, 0, 0] and distance.cost < angle.score.crb[:, 1, 1]


@expects("far from the best")
@pytest.mark.parametrize(
    "keys",
    [
        {"target_spread_deg": 1, "phase_bits": 3},
        {"target_angle_deg": [10, 40], "connection": "full", "rf_chains": 4},
        {"subcarriers": 2, "bandwidth_mhz": 100, "target_velocity_mps": [2, 4]},
        pytest.param({"main_rows": 2, "assist_rows": 2, "target_elevation_deg": 10}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_further_limits_hold_on_every_system(link, keys):
    rough = {"seed": 1, "tolerance": 0.02, "restarts": 0}
    scenario = small(link=link, cancel_echo=link == "uplink", min_target_share=0.05, **keys)
    free = ispac.design(scenario, **rough).score
    peak, snr = 0.8 * float(free.antenna_power.max()), 1.1 * float(free.worst_echo_snr)
    limits = {"max_antenna_power_dbm": 30 + 10 * math.log10(peak), "min_echo_snr_db": 10 * math.log10(snr / 1.5)}
    own = Problem(subject_to=at_least(lambda score: score.crb[:, 0, 0].log(), -99))
    result = ispac.design(scenario.replace(**limits), problem=own, **rough)
    score = ispac.score(scenario, result.design, result.draws.channels)
    assert score.antenna_power.max() <= peak * (1 + 1e-6) and score.worst_echo_snr >= snr / 1.5 * (1 - 1e-6)
    assert result.bound <= result.cost and result.multipliers.isnan().all()


def test_a_limit_that_cannot_be_met_ends_as_not_found_and_is_named(plain):
    result, told = heard(ispac.design, plain.draws, problem=Problem(subject_to=[at_least("sum_rate", 200)]))
    assert result.status == ["not-found"] * 2 and all("sum_rate" in each for each in result.score.unmet)
    assert "sum_rate by" in told and (result.iterations < 2000).all()
