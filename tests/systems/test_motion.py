"""Moving targets, and tracking them."""

import math

import pytest
import torch
from helpers import expects, reference, sets, small, summary, table
from hypothesis import given
from hypothesis import strategies as st
from slow_echo import sensing_channel, true_gains

import ispac
from ispac.physics.motion import moved, transition
from ispac.studies.locating import frames

pytestmark = expects("grating lobes")

MOVING = {"target_velocity_mps": [0, 6], "snapshots": 32, "snapshot_us": 500}
TRACKED = MOVING | {"target_spread_deg": 1, "target_spread_m": 2, "aperture_m": 0.25, "target_range_m": 10}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"target_velocity_mps": 5}, "should be a list"),
        ({"target_velocity_mps": [1, 2, 3]}, "if and only if target_elevation_deg"),
        ({"target_velocity_mps": [1, 2], "snapshots": 1}, "at least 2 snapshots"),
        ({"target_velocity_mps": [-9000, 0]}, "as far as the array"),
    ],
)
def test_impossible_motion(keys, message):
    with pytest.raises(ispac.InputError, match=message):
        ispac.Scenario(**keys)


@expects("default aperture")
def test_uplink_users_keep_their_sinr_at_every_snapshot():
    known = reference("uplink-moving")[0]
    draws = ispac.draw(known.scenario.replace(cancel_echo=False), known.channels[:1])
    scenario, result = draws.scenario, ispac.design(draws)
    combiners = (result.design.analog @ result.design.digital)[0].mH
    echo = combiners @ sensing_channel(scenario, result.draws.states[0], true_gains(scenario))[0]
    heard = (echo @ result.design.probe_covariance * echo.conj()).sum(-1).real
    gains = scenario.user_power * (combiners @ result.draws.channels[0].T).abs() ** 2
    rest = gains.sum(1) - gains.diag() + scenario.noise_power * combiners.norm(dim=1) ** 2
    least = (gains.diag() / (rest + heard)).amin(0)
    assert torch.allclose(least, result.score.sinr[0], rtol=1e-6) and (least > 0.99 * result.draws.min_sinr).all()
    still = ispac.design(scenario.replace(target_velocity_mps=None), draws.channels)
    assert ispac.score(result.draws, still.design).unmet == [["sinr"]]


def test_joint_attains_the_bound(link):
    scenario = reference(f"{link}-moving")[0].scenario.replace(min_sinr_db=10, min_target_share=0.1)
    found = ispac.locate(scenario.replace(snapshots=48, snapshot_us=250), trials=120).summary
    ratios = [found["ratio_angle_rad"], found["ratio_range_m"], *found["ratio_velocity_mps"]]
    assert all(0.8 < ratio < 1.25 for ratio in ratios), ratios


@pytest.mark.filterwarnings("ignore::ispac.IspacWarning")
def test_joint_leaves_a_wrong_sideways_velocity_under_a_dark_beam():
    """One of these trials has a local maximum at -7.4 m/s, for 14 m/s."""
    found = ispac.locate(reference("downlink-moving")[0].scenario, trials=16, seed=48).summary
    assert max(found["ratio_velocity_mps"]) < 1.5


@expects("barely lights")
def test_an_ambiguous_velocity_is_named():
    with pytest.warns(ispac.IspacWarning, match="velocity is ambiguous: 8 m/s"):
        ispac.locate(small(link="uplink", **MOVING), trials=2, true_velocity_mps=[8, 6])
    with pytest.warns(ispac.IspacWarning, match="radial velocity is ambiguous"):
        ispac.design(small(**MOVING | {"target_velocity_mps": [8, 0]}), refine=False)


@given(st.floats(-1, 1), st.floats(5, 30), st.floats(-20, 20), st.floats(-20, 20))
def test_a_frame_moves_the_target_in_a_straight_line(angle, distance, away, across):
    scenario, state = small(**MOVING), torch.tensor([angle, distance, away, across], dtype=torch.float64)
    after = moved(scenario, state)
    assert float(after[1]) == pytest.approx(math.hypot(distance + away / 10, across / 10))
    assert float(after[2:].norm()) == pytest.approx(math.hypot(away, across), abs=1e-9)
    slopes = torch.autograd.functional.jacobian(lambda state: moved(scenario, state), state)
    torch.testing.assert_close(transition(scenario, state)[0], slopes)


def test_the_tracker_gains_from_each_frame_and_knows_its_error(run):
    assert run("locate", *sets(**TRACKED), "--frames", 5, "--trials", 24, "--out", "a")[0] == 0
    first, *_, last = summary("a")["frames"]
    assert last["rmse_range_m"] < 0.6 * first["rmse_range_m"] and last["covered_share"] == 1 and not last["lost_share"]
    assert all(0.6 < ratio < 1.45 for ratio in (last["ratio_range_m"], *last["ratio_velocity_mps"]))
    assert all(float(row["true_angle_rad"]) > math.radians(55) for row in table("a/estimates.csv"))


@expects("Rayleigh distance")
def test_a_lost_track_is_reported_and_found_again(monkeypatch):
    calls = []

    def swerving(scenario, states, acceleration=None):
        calls.append(acceleration is not None)
        return moved(scenario, states, acceleration) + states.new_tensor([0.02, 0, 0, 0]) * (sum(calls) == 2)

    monkeypatch.setattr(frames, "moved", swerving)
    with pytest.warns(ispac.IspacWarning, match="track was lost in 2 of 2 trials, first in frame 3"):
        rows = ispac.locate(small(**TRACKED), frames=5, trials=2).summary["frames"]
    assert not rows[-1]["lost_share"] and rows[-1]["rmse_angle_rad"] < 1e-3


def test_tracking_takes_an_own_method_and_estimator_in_a_band():
    def method(draws):
        return ispac.design(draws, tolerance=0.1).design

    def estimator(echoes):
        found = ispac.estimate(echoes)
        return found.angle, found.distance, found.velocity

    scenario = small(link="uplink", cancel_echo=True, subcarriers=2, bandwidth_mhz=10, **TRACKED)
    found = ispac.locate(scenario, frames=3, trials=2, method=method, estimator=estimator, seed=3).summary
    assert found["estimator"] == "estimator" and found["rmse_range_m"] < 4 * found["rcrb_range_m"] < 0.1
