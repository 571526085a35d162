"""What is said of an estimate from a user's echo."""

import math

import pytest
import torch
from helpers import INPUTS, expects, summary
from slow_echo import sensing_channel

import ispac
from ispac.physics import signals
from ispac.positioning.echo import Echo, Likelihood
from ispac.positioning.fit import detection_threshold
from ispac.positioning.likeliest import search
from ispac.positioning.search import Region

pytestmark = expects("grating lobes")


def test_an_echo_from_outside_the_sector_says_where_it_is(run):
    _, output, errors = run("locate", "--echo", INPUTS / "echo_outside_sector.npz", "--out", "a")
    assert "no target was found in the sector" in errors and "10.00° and 18 m" in errors
    assert "sector 32.58° to 61.13°" in output and summary("a")["median_range_m"] is None


def test_noise_gives_no_position(run):
    _, output, errors = run("locate", "--echo", INPUTS / "echo_noise_only.npz", "--out", "a")
    assert "no target was found" in errors and "no target" in output and summary("a")["target_found"] == [False]


@expects("barely lights")
def test_the_threshold_keeps_its_false_alarm_rate(link):
    scenario, stream = ispac.Scenario(link=link), torch.Generator().manual_seed(0)
    analog = ispac.design(scenario).design.analog
    mixing = analog if link == "downlink" else analog.conj()
    noise, sent = (signals.gaussian((2000, 1, 16, 32), 1.0, stream) for _ in range(2))
    likelihood, region = Likelihood.of(Echo(scenario, mixing[None], noise, sent)), Region.around(scenario, None, None)
    best = search(likelihood, region, 1).explained
    for rate in (0.1, 0.01):
        assert rate / 10 < (best > detection_threshold(scenario, region, 16 * 32, rate)).double().mean() < 1.2 * rate


def echo_of(places, snr_db, trials):
    """A downlink echo of white waveforms. ``snr_db`` is over the whole block."""
    scenario, stream = ispac.Scenario(), torch.Generator().manual_seed(1)
    states = torch.tensor([[math.radians(angle), distance] for angle, distance in places], dtype=torch.float64)
    channel = sensing_channel(scenario, states, [1] * len(places))[0, 0]
    sent = signals.gaussian((trials, 64, 128), 1 / (16 * 64 * 128), stream)
    return channel.mT @ sent + signals.gaussian((trials, 16, 128), 10 ** (-snr_db / 10), stream), sent


def test_a_weak_target_is_found_and_a_clear_one_raises_no_doubt(recwarn):
    assert all(ispac.estimate(None, *echo_of([[44, 18]], 18, 20), estimator="joint").summary["target_found"])
    recwarn.clear()
    found = ispac.estimate(None, *echo_of([[44, 18]], 45, 20), estimator="joint")
    assert not recwarn.list and min(found.summary["explained_share"]) > 0.9


def test_a_second_target_is_noticed():
    with pytest.warns(ispac.IspacWarning, match="does not fit the whole echo"):
        ispac.estimate(None, *echo_of([[44, 18], [55, 12]], 45, 1), estimator="joint")


@expects("barely lights")
def test_two_stage_names_joint_where_it_falls_short():
    with pytest.warns(ispac.IspacWarning, match="--estimator joint"):
        ispac.estimate(ispac.simulate(None, ispac.design(), trials=20))
    with pytest.warns(ispac.IspacWarning, match="--estimator joint"):
        ispac.locate({"min_target_share": 0.1}, trials=50, true_angle_deg=45.137, true_range_m=20.71)


@pytest.mark.parametrize(("angle", "distance"), [(45, 2), (-20, 1.5), (60, 3)])
def test_uplink_two_stage_is_unbiased_for_a_close_spherical_target(angle, distance):
    keys = {"link": "uplink", "target_wavefront": "spherical", "target_angle_deg": angle, "target_range_m": distance}
    found = ispac.locate(keys, trials=200).summary
    assert all(0.8 < found[f"rmse_{axis}"] / found[f"rcrb_{axis}"] < 1.25 for axis in ("angle_rad", "range_m"))


def test_no_ratio_against_an_infinite_bound(run):
    code, output, _ = run("locate", "--set", "rf_chains=1", "--set", "users=0", "--trials", 3, "--out", "a")
    assert code == 0 and "0.00 " not in output and summary("a")["outlier_share"] is None
    assert math.isfinite(summary("a")["rmse_range_m"])
