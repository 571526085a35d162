import math

import numpy as np
import pytest
import scipy.io
import torch
from helpers import expects, summary
from hypothesis import given
from hypothesis import strategies as st
from slow_echo import sensing_channel

import ispac
from ispac.physics import signals
from ispac.positioning.search import climb

pytestmark = expects("grating lobes")

OFF_CENTRE = {"true_angle_deg": 45.137, "true_range_m": 20.71, "sector_deg": (39, 57)}


def ratios(found):
    return [found.summary[f"rmse_{axis}"] / found.summary[f"rcrb_{axis}"] for axis in ("angle_rad", "range_m")]


@expects("fall below min_sinr_db")
@pytest.mark.parametrize("wavefront", ["fresnel", "spherical"])
@pytest.mark.parametrize(("link", "estimator"), [("uplink", "two-stage"), ("uplink", "joint"), ("downlink", "joint")])
def test_estimators_attain_the_bound(link, estimator, wavefront):
    scenario = ispac.Scenario(link=link, target_wavefront=wavefront, min_target_share=0.1)
    found = ispac.locate(scenario, estimator=estimator, **OFF_CENTRE)
    assert all(0.85 <= ratio <= 1.25 for ratio in ratios(found)), ratios(found)


def clean_echo(scenario, design, angle, distance):
    channel = sensing_channel(scenario, torch.tensor([[angle, distance]], dtype=torch.float64), [1e-5j])[0, 0]
    stream = torch.Generator().manual_seed(0)
    if scenario.link == "downlink":
        sent = ((beams := signals.downlink_beams(design)) @ signals.shaped(beams, 1, 40, stream))[0, 0]
        return (channel.mT @ sent).numpy(), sent.numpy()
    sent = signals.uplink_probe(design, 1, 40, stream)[0, 0]
    return (design.analog[0].mH @ channel @ sent).numpy(), sent.numpy()


@pytest.fixture(scope="module")
def result(link):
    return ispac.design(ispac.Scenario(link=link, min_target_share=0.1))


@expects("min_target_share has no effect", "analog has no effect")
@given(angle=st.floats(43, 47), distance=st.floats(10, 45), estimator=st.sampled_from(["two-stage", "joint"]))
def test_noiseless_echoes_give_the_position_off_any_grid(result, angle, distance, estimator):
    scenario = result.draws.scenario
    echo, waveform = clean_echo(scenario, result.design, math.radians(angle), distance)
    found = ispac.estimate(scenario, echo, waveform, result.design.analog, estimator=estimator)
    assert float(found.angle.rad2deg()) == pytest.approx(angle, abs=1e-4)
    assert float(found.distance) == pytest.approx(distance, abs=2e-3)


def test_own_echo_from_files(result, run):
    link = result.draws.scenario.link
    echo, waveform = clean_echo(result.draws.scenario, result.design, math.radians(44.5), 17.3)
    scipy.io.savemat("lab.mat", {"Y": echo.T, "waveform": waveform.T, "F": result.design.analog[0].numpy(), "fs": 1})
    assert run("locate", "--echo", "lab.mat", "--set", f"link={link}", "--out", "a")[0] == 0
    assert summary("a")["median_range_m"] == pytest.approx(17.3, abs=1e-3)
    np.save("y.npy", echo)
    code, _, errors = run("locate", "--echo", "y.npy", "--set", f"link={link}")
    assert code == 2 and "--waveform" in errors


@expects("times the root CRB")
def test_warnings_say_where():
    scenario = ispac.Scenario(link="uplink")
    with pytest.warns(ispac.IspacWarning, match=r"aliases.*(\(-39\.9°, 23\.\d m\)|\(45\.0°, (19\.9|20\.0) m\))"):
        ispac.locate(scenario, trials=5, sector_deg=(-60, 60))
    with pytest.warns(ispac.IspacWarning, match="outside the searched sector .*10 to 18 m.* --range"):
        ispac.locate(scenario, trials=5, range_m=(10, 18))
    with pytest.warns(ispac.IspacWarning, match=r"edge of the search, at 20 m, in \d+ of 20"):
        ispac.locate(scenario, trials=20, range_m=(10, 20.0001))
    with pytest.warns(ispac.IspacWarning, match="edge of the search, at 45°"):
        ispac.locate(scenario, trials=20, sector_deg=(35, 45.00001))


@expects("times the root CRB")
def test_a_fresnel_estimator_is_biased_by_a_spherical_truth():
    found = ispac.locate(ispac.Scenario(link="uplink"), trials=50, true_wavefront="spherical").summary
    assert found["bias_range_m"] < -5 * found["rcrb_range_m"]


def test_decoded_cancellation_matches_perfect_only_while_symbols_are_right():
    def pair(**keys):
        scenario = ispac.Scenario(link="uplink", **keys)
        return [ispac.locate(scenario, trials=20, sic=sic) for sic in ("perfect", "decoded")]

    perfect, decoded = pair(user_power_dbm=35, min_sinr_db=20)
    assert decoded.summary["symbol_error_rate"] == 0 and torch.allclose(perfect.distance, decoded.distance)
    perfect, decoded = pair(user_power_dbm=5, min_sinr_db=-10)
    assert decoded.summary["symbol_error_rate"] > 0.05 and not torch.allclose(perfect.distance, decoded.distance)


@expects("more independent streams")
def test_too_few_snapshots_use_the_bound_of_the_sent_waveform():
    scenario = ispac.Scenario(snapshots=3, min_target_share=0.1, sensing_snr_db=40)
    found = ispac.locate(scenario, estimator="joint")
    assert found.summary["rcrb_range_m"] > 1.1 * float(ispac.design(scenario).score.crb[0, 1, 1].sqrt())
    assert 0.8 < ratios(found)[1] < 1.25


@given(st.floats(0.01, 0.99))
def test_climb_finds_a_peak_between_grid_points(peak):
    grid = torch.linspace(0, 1, 50, dtype=torch.float64)

    def value(x):
        return torch.sinc(8 * (x - peak)) ** 2

    assert float(climb(value, grid, value(grid[None]))) == pytest.approx(peak, abs=1e-7)
