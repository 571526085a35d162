import math

import numpy as np
import pytest
import torch
from helpers import HARD, assert_designs_hold, expects, reference, small
from hypothesis import given, settings
from hypothesis import strategies as st

import ispac
from ispac.numerics.barrier import Barrier
from ispac.optimize.bounds import Bounds
from ispac.optimize.direct.bound import fully_digital_bound
from ispac.optimize.direct.run import merit_of
from ispac.optimize.direct.solve import first_run
from ispac.optimize.exact import downlink_merit, interior_point
from ispac.optimize.exact.downlink import dual_at
from ispac.optimize.starts import fixed_point_phases, random_phases
from ispac.optimize.system import ReducedSystem
from ispac.physics.system import Draws
from ispac.studies.designing.solve import solve

pytestmark = expects("grating lobes", "barely lights", "default aperture")


@pytest.mark.parametrize("case", ["32-10db", "64-10db", "64-20db"])
def test_reference_cases(link, case):
    draws, known = reference(f"{link}-{case}")
    result, best = ispac.design(draws.scenario, draws.channels), known["best_known_crb_trace"]
    ratio = (result.cost / best)[best.isfinite()]
    assert ratio.median() <= 1.002 and ratio.max() <= 1.05
    assert_designs_hold(result)

    digital, best = (
        ispac.design(draws.scenario.replace(rf_chains=draws.scenario.main_antennas), draws.channels),
        known["fully_digital_crb_trace"],
    )
    assert (digital.cost / best)[best.isfinite()].max() <= 1.002
    torch.testing.assert_close(digital.score.objective, digital.bound, rtol=1e-3, atol=0, equal_nan=True)
    weak_probe = [10] if (link, case) == ("uplink", "64-10db") else []
    proved = [row for row in best.isnan().nonzero()[:, 0].tolist() if row not in weak_probe]
    assert [row for row, status in enumerate(result.status) if status == "infeasible"] == proved
    assert result.feasible[weak_probe].all()


@expects(
    "Rayleigh distance",
    "too close for the Fresnel form",
    "nulls the target",
    "range bound is larger",
    "min_sinr_db has no effect",
)
@pytest.mark.parametrize(
    "keys",
    [
        {"users": 0},
        {"users": 0, "rf_chains": 2},
        {"users": 1, "rf_chains": 2},
        {"users": 4, "rf_chains": 4, "min_sinr_db": -5},
        {"users": 8, "min_sinr_db": -10},
        {"rf_chains": 16},
        {"min_sinr_db": [-20, 5]},
        {"min_sinr_db": -100},
        {"assist_antennas": 1},
        {"assist_antennas": 256},
        {"min_target_share": 0.7},
        {"objective": "position", "target_range_m": 2},
        {"target_angle_deg": -85, "target_range_m": 300},
        {"noise_dbm": -140, "min_sinr_db": 40},
        {"main_antennas": 3, "rf_chains": 3, "min_sinr_db": -5},
    ],
    ids=str,
)
@expects("far from the best")
def test_unusual_scenarios(link, keys):
    result = ispac.design(small(link=link, **keys), count=2, seed=3)
    assert result.status == ["converged"] * 2
    assert (result.cost.isfinite() & (result.cost >= result.bound * (1 - 1e-6))).all()
    assert_designs_hold(result)


@expects("nulls the target", "min_sinr_db has no effect")
@pytest.mark.parametrize("users", [0, 1])
def test_one_chain_serves_its_user_but_cannot_range(link, users):
    with pytest.warns(ispac.IspacWarning, match="bound is infinite"):
        result = ispac.design(small(link=link, users=users, rf_chains=1, min_sinr_db=0), count=2)
    assert result.feasible.all() and result.score.crb.isposinf().all()


def test_bad_draws_do_not_spoil_the_batch(link):
    scenario = small(link=link)
    clean = Draws.drawn(scenario, range(5), 3)
    channels = clean.channels.clone()
    channels[1, 0], channels[2, 1], channels[3, 0, 0] = 0, 2j * channels[2, 0], math.nan
    result = solve(Draws.of(scenario, channels))
    assert result.status == ["converged", "infeasible", "infeasible", "failed", "converged"]
    torch.testing.assert_close(result.cost[[0, 4]], solve(clean[[0, 4]]).cost, rtol=1e-3, atol=0)


def test_parallel_rows(link):
    """Two users with one channel can both reach an SINR under 0 dB, and a user can stand at the target."""
    scenario = small(link=link, min_sinr_db=-5, scatterers=0)
    places = [[[0.3, 22], [0.3, 22]], [[math.pi / 4, 20], [-0.2, 25]]]
    result = ispac.design(scenario, positions=places)
    assert result.feasible.all() and result.cost.isfinite().all()
    assert_designs_hold(result)


def least_power(channels, min_sinr):
    """By the uplink-downlink duality fixed point, for channels in units of the noise."""
    powers = np.zeros(len(channels))
    for _ in range(200):
        for k, h in enumerate(channels):
            others = np.delete(channels * np.sqrt(powers)[:, None], k, 0)
            noise = np.eye(len(h)) + others.T @ others.conj()
            powers[k] = min(1e6, min_sinr / (h.conj() @ np.linalg.solve(noise, h)).real)
    return powers.sum()


@pytest.mark.parametrize("seed", range(3))
def test_infeasible_is_proved_right_at_the_least_power(seed):
    scenario = small(users=4, min_sinr_db=15, rf_chains=16)
    channels = Draws.drawn(scenario, [0], seed).channels
    dbm = 30 + 10 * np.log10(least_power(channels[0].numpy() / scenario.noise_power**0.5, 10**1.5))
    for step, status in ((-0.02, "infeasible"), (0.02, "converged")):
        assert ispac.design(scenario.replace(bs_power_dbm=dbm + step), channels).status == [status]


@settings(max_examples=10)
@given(seed=st.integers(0, 1000), share=st.sampled_from([0, 0.1]), chains=st.sampled_from([2, 4, 8]))
def test_gradient_of_the_smoothed_value(link, seed, share, chains):
    system = ReducedSystem.of(Draws.drawn(small(link=link, min_target_share=share, rf_chains=chains), [0], seed))
    merit, phases, way = merit_of(system), random_phases(system, 0), random_phases(system, 1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(downlink_merit, "CENTRED", 1e-5)
        point = merit.start(phases, Barrier.of(1e-2, 4, system.unit))
        lenient = point.merge(torch.clone)
        lenient.value.fill_(1e9)
        ahead, behind = (merit.at(phases + sign * 1e-5 * way, lenient).value for sign in (1, -1))
    assert float(ahead - behind) / 2e-5 == pytest.approx(float((point.phase_gradient * way).sum()), rel=0.01, abs=1e-3)


@pytest.mark.parametrize("start", ["random", "focus", "fixed-point", "learned"])
def test_any_start_reaches_the_best_known(link, start):
    draws, known = reference(f"{link}-64-20db")
    result = ispac.design(draws.scenario, draws.channels[1:3], start=start)
    assert (result.cost / known["best_known_crb_trace"][1:3]).max() <= 1.02


def test_no_refine_keeps_the_phases(link):
    phases = torch.linspace(-1, 1, 16, dtype=torch.float64)
    result = ispac.design(small(link=link, min_sinr_db=-10), start=phases, refine=False)
    torch.testing.assert_close(result.design.analog[0].sum(-1).angle(), phases)


def test_a_short_budget_is_reported_and_feasible(link):
    draws = Draws.drawn(small(link=link, min_sinr_db=-5), [0], 0)
    system = ReducedSystem.of(draws)
    bounds = Bounds.known(fully_digital_bound(draws))
    result = first_run(draws, merit_of(system), random_phases(system, 0), bounds, evaluations=1).result
    assert result.status == ["budget"]
    assert_designs_hold(result)


def test_each_objective_wins_on_its_own_measure():
    scenario = small(target_range_m=1.5, target_wavefront="spherical", rf_chains=16)
    trace, position = (
        ispac.design(scenario.replace(objective=name)).score.crb[0].diag() for name in ("trace", "position")
    )
    weights = torch.tensor([1.5**2, 1])
    assert trace.sum() < position.sum() and (position * weights).sum() < (trace * weights).sum()


def test_4096_antennas(link):
    result = ispac.design(ispac.Scenario(link=link, main_antennas=4096))
    assert result.status == ["converged"] and result.cost / result.bound < 10


@pytest.mark.parametrize("chains", [4, 16])
def test_the_tangent_predicts_the_next_centre(chains, monkeypatch):
    system = ReducedSystem.of(Draws.drawn(ispac.Scenario(rf_chains=chains, min_sinr_db=5), range(8), 0))
    monkeypatch.setattr(downlink_merit, "CENTRED", 1e-6)
    point = merit_of(system).start(fixed_point_phases(system), Barrier.of(1e-3, 4, system.unit))
    phases, x, tau = point.phases + 1e-3 * random_phases(system, 1), point.state.x, point.state.tau
    dual = dual_at(system, phases, 4.0)[0]
    centre = interior_point.follow_path(dual, interior_point.fit_power_multiplier(dual, x, tau), 1e-6, tau).x
    errors = [(guess - centre).norm(dim=1) for guess in (merit_of(system)._predicted(point, phases, dual), x)]
    assert (errors[0] / errors[1]).median() < 0.05


def test_a_loose_tolerance_keeps_its_promise():
    tight, loose = (
        ispac.design({"min_sinr_db": 20}, count=32, seed=2, start="fixed-point", tolerance=t) for t in (1e-3, 0.01)
    )
    assert ((loose.cost / tight.cost)[tight.feasible] <= 1.01).double().mean() >= 0.9
    assert loose.iterations.sum() < tight.iterations.sum()


@expects("far from the best", "Rayleigh distance", "path loss is still")
def test_two_chains_for_two_users_take_few_iterations():
    result = ispac.design(HARD["two chains, two users"], count=4, seed=34)
    assert "budget" not in result.status and result.iterations.max() < 1500


@expects("Rayleigh distance", "path loss is still")
def test_a_start_on_a_saddle_is_left():
    array = {"carrier_ghz": 60, "main_antennas": 16, "rf_chains": 8, "aperture_m": 0.0375, "assist_antennas": 8}
    target = {"target_angle_deg": -60.8, "target_range_m": 22.6, "objective": "position"}
    powers = {"min_sinr_db": 4.1, "bs_power_dbm": 20, "noise_dbm": -90}
    result = ispac.design({"link": "uplink"} | array | target | powers, count=3, seed=365)
    assert (result.cost < 1.03 * result.hybrid_bound).all()
