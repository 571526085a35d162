"""Designs for a region, and locating over several frames."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import arrays, assert_designs_hold, expects, reference, sets, slow_check, small, summary, table
from hypothesis import given, settings
from hypothesis import strategies as st

import ispac
from ispac.optimize.direct.bound import fully_digital_bound
from ispac.physics.score import sinr
from ispac.physics.system import Draws
from ispac.studies.designing.solve import solve

pytestmark = expects("grating lobes", "default aperture", "far from the best")

WIDE = {"target_spread_deg": 10, "target_spread_m": 8}
SPREAD = {"target_spread_deg": 3, "target_spread_m": 4}


def moved(scenario, across, along):
    """The scenario of a point, at shares from −1 to 1 of the spreads."""
    return scenario.replace(
        target_angle_deg=scenario.target_angle_deg + across * scenario.target_spread_deg,
        target_range_m=scenario.target_range_m + along * scenario.target_spread_m,
        target_spread_deg=0,
        target_spread_m=0,
    )


@expects("probe must be weak")
@pytest.mark.parametrize("keys", [SPREAD, {"target_spread_deg": 3}, {"target_spread_m": 4, "objective": "position"}])
def test_the_objective_is_the_mean_over_points(link, keys):
    scenario = small(link=link, **keys)
    result, middles = ispac.design(scenario), (np.arange(24) + 0.5) / 12 - 1
    grid = [middles if f"target_spread_{unit}" in keys else [0] for unit in ("deg", "m")]
    each = [ispac.score(moved(scenario, across, along), result) for across in grid[0] for along in grid[1]]
    for name in ("objective", "target_share"):
        mean = torch.cat([getattr(score, name) for score in each]).mean()
        assert float(getattr(result.score, name)) == pytest.approx(float(mean), rel=0.005)
    roots = torch.cat([score.crb[:, 1, 1].sqrt() for score in each])
    assert float(result.score.mean_rcrb[0, 1]) == pytest.approx(float(roots.mean()), rel=0.005)
    assert 0.995 * roots.max() <= result.score.worst_rcrb[0, 1] <= 1.15 * roots.max()
    torch.testing.assert_close(result.score.crb, ispac.score(moved(scenario, 0, 0), result).crb)


def test_a_tiny_region_is_a_point(link):
    point, region = (ispac.design(small(link=link, min_target_share=0.1, target_spread_deg=s)) for s in (0, 1e-4))
    assert float(region.cost / point.cost) == pytest.approx(1, abs=0.01)
    assert float(region.bound / point.bound) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    "keys", [{"target_spread_deg": 0.01}, {"target_spread_m": 0.05, "min_target_share": 0.003}], ids=str
)
def test_the_bound_of_a_narrow_region_tends_to_the_points(keys):
    point = {"min_target_share": keys.get("min_target_share", 0)}
    narrow, exact = (fully_digital_bound(ispac.draw(each, count=4)) for each in (keys, point))
    assert exact.isfinite().sum() == 3  # the other draw is infeasible
    torch.testing.assert_close(narrow, exact, rtol=2e-3, atol=0, equal_nan=True)


@expects("too close for the Fresnel form", "probe must be weak")
def test_the_worst_sinr_is_found_between_the_nodes():
    """A close, loud target has peaks of its echo between any fixed nodes, in range too."""
    keys = {"link": "uplink", "target_spread_deg": 2, "target_spread_m": 2, "target_range_m": 6, "bs_power_dbm": 40}
    result = ispac.design(keys, count=2, seed=3, tolerance=0.02)
    places = torch.cartesian_prod(torch.linspace(43, 47, 201).deg2rad(), torch.linspace(4, 8, 61)).double()
    for row in range(2):
        each = replace(result.draws[[row] * len(places)], angle=places[:, 0], distance=places[:, 1], spread=0 * places)
        least = sinr(each, result.design[[row]]).amin((0, 1))
        assert (least >= 0.998 * result.score.worst_sinr[row]).all() and (least >= 9.98).all()


@pytest.fixture(scope="module")
def crowded():
    """The second draw has a user inside the region."""
    draws, _ = reference("uplink-region-2deg")
    with pytest.warns(ispac.IspacWarning, match="probe must be weak in 1 of 2 draws.*cancel_echo"):
        return ispac.design(draws.scenario, draws.channels[[1, 5]])


@settings(max_examples=60)
@given(across=st.floats(-1, 1), along=st.floats(-1, 1))
def test_uplink_users_keep_their_sinr_wherever_the_target_is(crowded, across, along):
    for row in range(2):
        parts = [tensor[row].numpy() for tensor in (crowded.draws.channels, *vars(crowded.design).values())]
        assert (slow_check(moved(crowded.draws.scenario, across, along), *parts) >= 0.99 * 10**1.6).all()


def test_a_point_design_fails_its_users_in_a_region():
    result = ispac.design(ispac.Scenario(link="uplink"))
    assert (
        ispac.score(SPREAD, result).unmet == [["sinr"]] and ispac.score(SPREAD | {"cancel_echo": True}, result).feasible
    )


@expects("probe must be weak", "no imaginary part", "no path loss", "same channel")
def test_the_mean_crb_is_differentiable(link):
    scenario = small(link=link, **SPREAD)
    design = ispac.design(scenario, refine=False).design

    def loss(phases):
        changed = ispac.Design.from_phases(phases, design.digital, design.probe_covariance)
        return ispac.crb(scenario, changed, mean=True)[0].trace().log()

    phases = design.analog.sum(-1).angle()
    assert float(loss(phases).exp()) == pytest.approx(float(ispac.score(scenario, design, torch.ones(2, 16)).objective))
    assert torch.autograd.gradcheck(loss, phases.requires_grad_())


@expects(
    "Rayleigh distance", "probe must be weak", "blind spots", "cancel_echo has no effect", "min_sinr_db has no effect"
)
@pytest.mark.parametrize(
    "keys",
    [
        {"users": 0},
        {"users": 4, "rf_chains": 4, "min_sinr_db": -5},
        {"rf_chains": 16},
        {"min_target_share": 0.5, "cancel_echo": True, "aperture_m": 0.08},
        {"assist_antennas": 1},
        {"target_range_m": 5, "target_wavefront": "spherical"},
        {"noise_dbm": -110, "min_sinr_db": 25, "cancel_echo": True},
    ],
    ids=str,
)
@pytest.mark.slow
def test_unusual_regions(link, keys):
    result = ispac.design(small(link=link, **SPREAD | keys), count=2, seed=3, restarts=0)
    assert result.feasible.all() and (result.cost.isfinite() & (result.cost >= result.bound * (1 - 1e-4))).all()
    assert_designs_hold(result)


@expects("blind spots", "cancel_echo has no effect")
def test_bad_draws_do_not_spoil_a_region(link):
    scenario = small(link=link, cancel_echo=True, **SPREAD)
    channels = Draws.drawn(scenario, range(4), 3).channels
    channels[1, 0], channels[2, 1], channels[3, 0, 0] = 0, 2j * channels[2, 0], math.nan
    assert solve(Draws.of(scenario, channels)).status == ["converged", "infeasible", "infeasible", "failed"]
    twins = ispac.design(scenario.replace(min_sinr_db=-5, scatterers=0), positions=[[0.3, 22], [0.3, 22]])
    assert twins.feasible.all()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"target_spread_deg": 45}, "reaches ±90°"),
        ({"target_spread_m": 20}, "reaches 0 m"),
        ({"target_angle_deg": 0, "target_spread_deg": 60}, "too wide for this array"),
        ({"target_angle_deg": [0, 5], "target_spread_m": 1}, "one target"),
    ],
)
def test_impossible_regions(keys, message):
    with pytest.raises(ispac.InputError, match=message):
        ispac.Scenario(**keys)


def test_three_frames_come_near_the_informed_bound(link):
    found = ispac.locate({"link": link, "cancel_echo": link == "uplink", **WIDE}, frames=3, trials=90).summary
    first, *_, last = found["frames"]
    # An estimator that is handed the truth would fail the lower limits.
    assert all(0.7 < row[f"ratio_{axis}"] < 1.3 for row in (first, last) for axis in ("range_m", "angle_rad"))
    assert (
        max(first["ratio_range_m"], first["ratio_angle_rad"]) < 1.25 and 0.8 < last["range_error_over_informed"] < 1.45
    )
    assert all(row["served_share"] == row["covered_share"] == 1 and not row["outlier_share"] for row in found["frames"])
    assert last["spread_m"] < 0.3 and last["spread_rad"] < 1e-3


@expects("range bound is larger")
def test_a_weak_echo_leaves_the_region_wide():
    frames = ispac.locate(small(sensing_snr_db=-50, **SPREAD), frames=2, trials=4).summary["frames"]
    assert frames[1]["spread_m"] > 3.9 and frames[1]["covered_share"] == 1 and frames[1]["rmse_range_m"] > 0.5


@expects("fall below min_sinr_db")
def test_cancel_echo_is_a_receiver():
    keys = {"link": "uplink", "user_power_dbm": 8, "min_sinr_db": 6, **WIDE}
    result = ispac.design(keys | {"cancel_echo": True})
    cancelled, heard = (
        ispac.locate({"cancel_echo": flag}, design=result, trials=100).summary for flag in (True, False)
    )
    assert 0 < cancelled["symbol_error_rate_without_echo"] < cancelled["symbol_error_rate"]
    assert (
        cancelled["symbol_error_rate"]
        < 2 * cancelled["symbol_error_rate_without_echo"]
        < heard["symbol_error_rate"] / 5
    )


def test_the_commands_take_a_region(run):
    options = sets(min_target_share=0.05, **SPREAD)
    code, output, _ = run("design", *options, "--out", "d")
    assert (
        code == 0
        and "mean worst" in output
        and table("d/region.csv")
        and arrays("d/design.npz")["worst_rcrb"].shape == (1, 2)
    )
    assert run("locate", "--design", "d", "--frames", 2, "--trials", 6, "--true-range", 22, "--out", "l")[0] == 0
    rows = table("l/estimates.csv")
    assert len({row["true_angle_rad"] for row in rows}) == 6 and {row["true_range_m"] for row in rows} == {"22.0"}
    assert len(table("l/frames.csv")) == 2 and summary("l")["true_angle_rad"] is None
