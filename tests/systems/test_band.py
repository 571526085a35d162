"""OFDM subcarriers."""

import math

import numpy as np
import pytest
import torch
from helpers import ROOT, arrays, expects, reference, save_mat73, small, summary, table

import ispac

pytestmark = expects("grating lobes")

BAND = {"subcarriers": 3, "bandwidth_mhz": 60}
STREET = ROOT / "tests" / "traced" / "street.npz"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"subcarriers": 4}, "needs bandwidth_mhz"),
        ({"bandwidth_mhz": 100}, "needs subcarriers"),
        ({"subcarriers": 4096, "bandwidth_mhz": 100}, "1024"),
        ({"subcarriers": 4, "bandwidth_mhz": 4e8}, "the unit is MHz"),
    ],
)
def test_impossible_bands(keys, message):
    with pytest.raises(ispac.InputError, match=message):
        ispac.Scenario(**keys)


@expects("default aperture", "range is ambiguous", "range bound is larger")
def test_each_subcarrier_is_the_narrowband_system_at_its_frequency(link):
    result = ispac.design(small(link=link, assist_antennas=1, **BAND), seed=3)
    assert result.feasible and result.score.sinr.shape == (1, 3, 2)
    for m, ghz in enumerate((27.98, 28, 28.02)):
        own = ispac.Design(result.design.analog, result.design.digital[:, m], result.design.probe_covariance[:, m])
        alone = ispac.score(small(link=link, assist_antennas=1, carrier_ghz=ghz), own, result.draws.channels[:, m])
        assert alone.feasible and torch.allclose(alone.sinr, result.score.sinr[:, m], rtol=1e-6)


@expects("range is ambiguous")
def test_one_poor_subcarrier_makes_a_design_infeasible():
    result = ispac.design(small(**BAND), seed=3)
    for factor, name in ((0.8, "sinr"), (1.5, "power")):
        digital = result.design.digital * torch.tensor([1, 1, factor])[:, None, None]
        changed = ispac.Design(result.design.analog, digital, result.design.probe_covariance)
        assert name in ispac.score(result.draws, changed).unmet[0]


@expects("range is ambiguous")
@pytest.mark.parametrize("method", ["zero-forcing", "matched-filter", "alt-min"])
def test_baselines_take_a_band(link, method):
    scenario = small(link=link, min_sinr_db=-12, **BAND)
    theirs, ours = (ispac.design(scenario, seed=3, method=name) for name in (method, "direct"))
    assert theirs.feasible and theirs.cost > 0.995 * ours.cost


@expects("far from the best", "range is ambiguous")
@pytest.mark.parametrize("goal", ["sum-rate", "min-rate", "power"])
def test_goals_take_a_band(link, goal):
    lowest = ispac.design(small(link=link, **BAND), seed=3)
    cap = 1.5 * float(lowest.cost.sqrt())
    result = ispac.design(small(link=link, goal=goal, max_rcrb_m=cap, **BAND), seed=3, restarts=0)
    assert result.feasible and result.cost < ispac.Result.checked(result.draws, lowest.design, result.bound, 0).cost


def test_files_with_a_subcarrier_axis(tmp_path):
    scenario = small(**BAND)
    channels = ispac.draw(scenario, count=5).channels
    save_mat73(tmp_path / "a.mat", {"H": channels.permute(2, 3, 1, 0).numpy()})
    for axes in (None, "user,antenna,subcarrier,draw"):
        assert torch.equal(ispac.load_channels(tmp_path / "a.mat", scenario, axes=axes), channels)
    with pytest.raises(ispac.InputError, match="subcarriers"):
        ispac.load_channels(tmp_path / "a.mat", small())


def test_the_ray_tracers_file_goes_to_designs_and_a_plot(run):
    keys = {"main_antennas": 128, "main_rows": 8, "spacing_wavelengths": 0.5, "subcarriers": 8, "bandwidth_mhz": 400}
    options = [f"--set={key}={value}" for key, value in keys.items()]
    code, _, errors = run("design", "--channels", STREET, *options, "--tolerance", 0.05, "--out", "d")
    assert code == 0 and summary("d")["feasible"] == 8 and "range is ambiguous" in errors and "do not fit" not in errors
    assert np.array_equal(arrays("d/design.npz")["channels"], arrays(STREET)["cfr"].squeeze().transpose(0, 3, 1, 2))
    assert "SINR, as designed" in {row["panel"] for row in table("d/beams.csv")}


def test_joint_attains_the_bound(link):
    found = ispac.locate(reference(f"{link}-band")[0].scenario.replace(min_sinr_db=10), trials=120).summary
    assert all(0.8 < found[f"ratio_{axis}"] < 1.25 for axis in ("angle_rad", "range_m"))


def test_an_ambiguous_range_is_named_unless_the_search_is_narrow(recwarn):
    result = ispac.design(small(subcarriers=4, bandwidth_mhz=1000, sensing_snr_db=0), seed=3)
    assert any("range is ambiguous" in str(each.message) for each in recwarn)
    with pytest.warns(ispac.IspacWarning, match="delay repeats every 0.6 m"):
        ispac.locate(design=result, trials=5)
    recwarn.clear()
    found = ispac.locate(design=result, trials=20, range_m=(19.8, 20.2))
    assert not any("ambiguous" in str(each.message) for each in recwarn) and found.summary["ratio_range_m"] < 1.5


def test_two_targets_end_in_the_right_period():
    panel = {"main_rows": 4, "aperture_m": 0.3, "target_elevation_deg": 10, "assist_rows": 4, "target_range_m": 8}
    keys = panel | {"subcarriers": 4, "bandwidth_mhz": 100, "target_angle_deg": [10, 40]}
    assert (ispac.locate(keys, trials=3).distance - 8).abs().max() < 1e-3


@expects("have no effect")
def test_an_own_echo_in_a_band(link):
    result = ispac.design(small(link=link, sensing_snr_db=30, **BAND), seed=3)
    echoes = ispac.simulate(None, result, true_angle_deg=45.2, true_range_m=21.3)
    found = ispac.estimate(echoes.scenario, echoes.echo[0].numpy(), echoes.waveform[0].numpy(), echoes.analog)
    assert [math.degrees(found.angle), float(found.distance)] == pytest.approx([45.2, 21.3], abs=2e-3)
