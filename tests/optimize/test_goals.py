"""Rates and power as the goal, against the classical algorithms."""

import numpy as np
import pytest
import torch
from classical import least_power, over_noise, wmmse
from helpers import assert_designs_hold, expects, sets, small, table
from hypothesis import given, settings
from hypothesis import strategies as st

import ispac
from ispac.numerics.barrier import Barrier
from ispac.optimize.direct.run import merit_of
from ispac.optimize.starts import fixed_point_phases
from ispac.optimize.system import ReducedSystem

pytestmark = expects("grating lobes", "barely lights", "far from the best")

DIGITAL = {"rf_chains": 16, "users": 6}


def test_the_least_power_is_the_duality_fixed_point():
    result = ispac.design(small(goal="power", bs_power_dbm=40, **DIGITAL), count=3)
    assert np.allclose(result.score.power, [least_power(each, 10**0.5) for each in over_noise(result)], rtol=1e-3)


@expects("if you meant watts")
@pytest.mark.parametrize("power", [30, 5])
def test_the_sum_rate_reaches_wmmse(power):
    result = ispac.design(small(goal="sum-rate", min_sinr_db=-60, bs_power_dbm=power, **DIGITAL), count=3)
    expected = [wmmse(each * result.draws.scenario.bs_power**0.5) for each in over_noise(result)]
    assert (result.score.sum_rate.numpy() >= (1 - 1e-4) * np.array(expected)).all()


def test_the_best_worst_rate_takes_the_whole_power():
    result = ispac.design(small(goal="min-rate", min_sinr_db=0, **DIGITAL), count=2)
    needed = [
        least_power(each, float(sinr.min())) for each, sinr in zip(over_noise(result), result.score.sinr, strict=True)
    ]
    assert np.allclose(needed, 1, rtol=2e-3)


@expects("probe must be weak")
@pytest.mark.parametrize("goal", ["sum-rate", "min-rate", "power"])
@pytest.mark.parametrize("keys", [{}, {"target_spread_deg": 2, "min_target_share": 0.02}], ids=str)
def test_a_cap_is_met_and_tight(link, goal, keys):
    lowest = ispac.design(small(link=link, **keys), seed=3)
    cap = 1.3 * float(lowest.cost.sqrt())
    result = ispac.design(small(link=link, goal=goal, max_rcrb_m=cap, **keys), seed=3)
    assert result.feasible and 0.998 * cap < result.score.objective.sqrt() <= cap * (1 + 1e-6)
    assert result.cost < ispac.Result.checked(result.draws, lowest.design, result.bound, 0).cost
    assert_designs_hold(result)


def test_power_under_a_cap_is_the_inverse_of_the_crb_design():
    lowest = ispac.design(small(bs_power_dbm=24), seed=3)
    result = ispac.design(small(goal="power", max_rcrb_m=float(lowest.cost.sqrt())), seed=3)
    assert float(result.score.power / lowest.score.power) == pytest.approx(1, abs=0.02)


@settings(max_examples=4)
@given(seed=st.integers(0, 100))
@pytest.mark.parametrize("goal", ["sum-rate", "min-rate", "power"])
def test_the_gradient_of_each_goal(link, goal, seed):
    system = ReducedSystem.of(
        ispac.draw(small(link=link, goal=goal, max_rcrb_m=0.2, min_target_share=0.01, min_sinr_db=-5), seed=seed)
    )
    merit = merit_of(system)
    point = merit.start(fixed_point_phases(system), Barrier.of(0.005, 4, system.unit))
    way = torch.randn(point.gradient.shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    ahead, behind = (merit.after(point, sign * 1e-6 * way).value for sign in (1, -1))
    assert float(ahead - behind) / 2e-6 == pytest.approx(float((point.gradient * way).sum()), rel=1e-3, abs=1e-4)


@pytest.mark.parametrize(
    "keys", [{"connection": "full", "rf_chains": 4}, {"phase_bits": 3}, {"target_angle_deg": [-20, 40]}], ids=str
)
def test_a_rate_on_the_other_systems(link, keys):
    lowest = ispac.design(small(link=link, **keys), seed=3, tolerance=0.02)
    result = ispac.design(
        small(link=link, goal="sum-rate", max_rcrb_m=2 * float(lowest.cost.sqrt()), **keys), seed=3, tolerance=0.02
    )
    assert result.feasible and result.score.sum_rate > lowest.score.sum_rate


def test_a_cap_under_the_bound_is_proved_infeasible(link):
    assert ispac.design(small(link=link, goal="min-rate", max_rcrb_m=1e-3)).status == ["infeasible"]


@pytest.mark.parametrize("keys", [{"link": "uplink", "goal": "power"}, {"users": 0, "goal": "sum-rate"}], ids=str)
def test_a_goal_without_meaning_is_refused(keys):
    with pytest.raises(ispac.InputError, match="needs"):
        ispac.Scenario(**keys)


def test_the_trade_off_is_one_command(run):
    code, output, _ = run(
        "sweep", *sets(goal="sum-rate"), "--vary", "max_rcrb_m=0.001,0.2,1", "--count", 3, "--workers", 1, "--out", "a"
    )
    rates = [float(row["sum_rate"]) for row in table("a/sweep.csv")]
    assert code == 0 and "sum rate" in output and 0 == rates[0] < rates[1] < rates[2]


@expects("path loss is still")
def test_a_capped_rate_on_an_uplink_with_a_cancelled_echo_leaves_its_start():
    keys = {"link": "uplink", "cancel_echo": True, "carrier_ghz": 3.5, "main_antennas": 128, "aperture_m": 5.44}
    keys |= {"rf_chains": 8, "users": 6, "min_sinr_db": -2.3, "target_angle_deg": [42, -59.2]}
    keys |= {"target_range_m": [16.9, 10.8], "target_wavefront": "spherical", "goal": "sum-rate", "max_rcrb_m": 0.0084}
    assert ispac.design(keys, seed=5025, restarts=0).score.sum_rate > 45  # the design with the lowest CRB has 28


@expects("range is ambiguous")
def test_a_rate_has_a_start_with_as_many_chains_as_users():
    keys = {"main_antennas": 32, "rf_chains": 2, "users": 2, "aperture_m": 0.166, "bs_power_dbm": 40, "noise_dbm": -90}
    keys |= {"min_sinr_db": -1.5, "target_angle_deg": 24, "subcarriers": 2, "bandwidth_mhz": 693}
    result = ispac.design(keys | {"goal": "min-rate", "max_rcrb_m": 3e-5}, count=4, seed=6088, restarts=0)
    assert (result.score.rates.amin(-1) > 12).all()
