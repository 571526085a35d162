"""A user's own study: their channels, their set-up, and sweeps."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from helpers import INPUTS, ROOT, SMALL, expects, save_mat73, sets, small, summary, table

import ispac
from ispac.files.channels import open_channels
from ispac.formats import numpy_files
from ispac.formats.arrays import ArrayFile
from ispac.physics.system import Draws
from ispac.plots import labels
from ispac.plots.beams import beam_plot
from ispac.plots.curves import Panel, curve_plot
from ispac.recipe import NUMERIC_KEYS
from ispac.studies.curves.sweep import RUN_KEYS

pytestmark = expects("grating lobes", "barely lights")

CHANNELS = Draws.drawn(small(), range(10), 7).channels.numpy()


def stored(dataset, name):
    return np.concatenate([shard[name] for shard in dataset])


def save_hdf5(path, variables):
    with h5py.File(path, "w") as file:
        file.update(variables)


@pytest.mark.parametrize(
    ("name", "write", "options"),
    [
        ("a.npy", lambda path: np.save(path, CHANNELS), {}),
        ("f.npy", lambda path: np.save(path, CHANNELS.T), {}),
        ("a.npz", lambda path: np.savez(path, snr=[1], H=np.stack([CHANNELS.real, CHANNELS.imag])), {"parts": "axis"}),
        ("a.h5", lambda path: save_hdf5(path, {"H_re": CHANNELS.real, "H_im": CHANNELS.imag}), {}),
        (
            "b.h5",
            lambda path: save_hdf5(path, {"H": np.stack([0 * CHANNELS, CHANNELS])}),
            {"axes": "1,draw,user,antenna"},
        ),
        (
            "a.mat",
            lambda path: save_mat73(path, {"H": np.moveaxis(CHANNELS, 0, -1).conj()}),
            {"convention": "hermitian"},
        ),
    ],
)
def test_draws_are_read_in_parts(tmp_path, monkeypatch, name, write, options):
    write(tmp_path / name)
    monkeypatch.setattr(numpy_files, "WHOLE_BYTES", 0)
    monkeypatch.delattr(ArrayFile, "__getitem__")
    rows = open_channels(ispac.ChannelFile(tmp_path / name, **options), small())
    assert rows.shape == (10, 2, 16, 1) and np.array_equal(rows.gained(slice(3, 7), small()), CHANNELS[3:7])


@pytest.mark.slow
def test_own_channels_keep_their_order_and_a_change_is_noticed(run):
    scipy.io.savemat("h.mat", {"H": 100 * CHANNELS, "other": CHANNELS})
    command = ("generate", "--channels", "h.mat", "--variable", "H", *sets(channel_gain_db=-40), "--method", "direct")
    assert run(*command, "--workers", 2, "--out", "set")[0] == 0
    np.testing.assert_allclose(stored(ispac.Dataset("set"), "channels"), CHANNELS, rtol=1e-14)
    assert summary("set")["read"]["channels"]["variable"] == "H" and run(*command, "--out", "set")[0] == 0
    scipy.io.savemat("h.mat", {"H": 100 * CHANNELS[::-1]})
    code, _, errors = run(*command, "--out", "set")
    assert code == 2 and "the channels changed" in errors


def test_a_bad_row_is_named_before_any_work(tmp_path):
    with pytest.raises(ispac.InputError, match="first in draw 9"):
        ispac.generate(small(), channels=np.concatenate([CHANNELS[:9], np.nan * CHANNELS[9:]]), out=tmp_path / "set")
    assert not (tmp_path / "set").exists()


@expects("taking users")
def test_positions_label_as_they_design(tmp_path):
    path, keys = INPUTS / "positions_named_draws.csv", {"min_sinr_db": 0}
    dataset = ispac.generate(keys, positions=path, method="direct", out=tmp_path)
    assert np.array_equal(stored(dataset, "channels"), ispac.design(keys, positions=path, refine=False).draws.channels)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("generate", "--count"),
        ("generate --channels h.npy --count 11", "hold 10 draws"),
        ("sweep --channels h.npy --vary main_antennas=16,32", "fix main_antennas = 16"),
        ("sweep --vary noise_dbm=1,2 --vary snapshots=3 --together noise_dbm,snapshots", "as many values"),
        ("sweep --vary noise_dbm=1,2 --together noise_dbm,users", "must name varied keys"),
        ("sweep --vary start=focus,best", "start must be one of"),
        ("sweep --vary noise_dbm=1,2 --trials 5", "needs --estimator"),
        ("design --set spacing_wavelengths=0.5 --set aperture_m=0.5", "not both"),
        ("design --set user_range_m=[30,20]", "[lowest, highest]"),
    ],
)
def test_refusals(run, arguments, message):
    np.save("h.npy", CHANNELS)
    code, _, errors = run(*arguments.split(), *sets())
    assert code == 2 and message in errors and [path.name for path in Path().iterdir()] == ["h.npy"]


def test_spacing_follows_the_carrier_and_the_antennas():
    scenario = ispac.Scenario(spacing_wavelengths=0.5).replace(main_antennas=128, carrier_ghz=100)
    assert scenario.aperture_m == pytest.approx(127 * 0.5 * 2.99792458e-3)
    assert ispac.Scenario(**scenario.table()) == ispac.Scenario(**scenario.model_dump()) == scenario


def test_users_are_drawn_where_asked():
    places = Draws.drawn(small(user_range_m=[3, 5], user_angle_deg=[10, 20]), range(50), 0).places
    assert 3 <= places[..., 1].min() < places[..., 1].max() <= 5 and (places[..., 0].rad2deg() - 15).abs().max() <= 5


@expects("range bound is larger")
@pytest.mark.parametrize(("echo_loss", "power"), [("round-trip", 2), ("two-hop", 4)])
def test_the_path_loss_follows_the_carrier(echo_loss, power):
    keys = SMALL | {"carrier_ghz": 140, "echo_loss": echo_loss, "min_sinr_db": -20}
    with pytest.warns(ispac.IspacWarning, match="140 GHz look 14.0 dB better"):
        kept = ispac.design(keys, refine=False)
    moved = ispac.Scenario(**keys, path_loss="carrier")
    torch.testing.assert_close(5 * Draws.drawn(moved, [0], 0).channels, kept.draws.channels)
    torch.testing.assert_close(ispac.crb(moved, kept.design), 5**power * kept.score.crb)


@expects("path loss is still")
def test_a_recipe_ranges_over_any_numeric_key(tmp_path):
    ranges = {"bs_power_dbm": [25, 35], "rf_chains": [4, 16], "target_spread_deg": [0, 1], "carrier_ghz": [20, 30]}
    dataset = ispac.generate(SMALL | {"ranges": ranges}, count=6, method="direct", out=tmp_path)
    rows = [json.loads(text) for text in stored(dataset, "scenario")]
    for key, (low, high) in ranges.items():
        assert all(low <= row[key] <= high for row in rows) and len({row[key] for row in rows}) > 1
    for shard, path in zip(dataset, sorted(tmp_path.glob("shard-*")), strict=True):
        np.testing.assert_allclose(ispac.score(None, path).objective, shard["objective"], rtol=1e-6)
    numeric = {
        key
        for key, value in small(sensing_snr_db=0, phase_bits=1, spacing_wavelengths=1)
        if type(value) in (int, float)
    }
    assert numeric - set(NUMERIC_KEYS) == {"target_phase_deg", "frame_ms", "target_acceleration_mps2"}


def test_keys_vary_together_beside_the_fully_digital_curve(tmp_path, link):
    vary = {"main_antennas": [16, 32], "rf_chains": [4, 8]}
    rows = ispac.sweep(small(link=link), vary=vary, together=[list(vary)], count=1, out=tmp_path)
    assert [(row["main_antennas"], row["rf_chains"]) for row in rows] == [(16, 4), (32, 8)]
    digital = ispac.design(small(link=link, main_antennas=32, rf_chains=32)).score.crb[0, 1, 1].sqrt()
    assert rows[1]["fully_digital_rcrb_range_m"] == pytest.approx(float(digital), rel=1e-4)


def test_optimisers_and_starts_are_varied(tmp_path):
    vary = {"method": ["direct", "pdd-ao"], "start": ["focus", "fixed-point"]}
    rows = ispac.sweep(small(min_sinr_db=0), vary=vary, refine=False, count=1, out=tmp_path)
    focus, fixed, *by_pdd = (row["objective"] for row in rows)
    assert abs(fixed / focus - 1) > 0.01 and by_pdd == pytest.approx([focus, fixed], rel=1e-3)


def test_error_against_snr_and_redrawing(run, monkeypatch):
    options = ("--vary", "sensing_snr_db=20,40", "--vary", "estimator=two-stage,joint", "--count", 1, "--trials", 200)
    assert run("sweep", *options, "--set", "link=uplink", "--workers", 1, "--out", "a")[0] == 0
    rows = table("a/sweep.csv")
    for row in rows:
        low, rmse, high = (float(row[f"rmse_range_m{end}"]) for end in ("_low", "", "_high"))
        assert low < rmse < high and 0.8 < rmse / float(row["trial_rcrb_range_m"]) < 1.25
    Path("a/sweep.pdf").unlink()
    monkeypatch.delattr("ispac.studies.designing.solve.Solver.__call__")
    assert run("redraw", "a", "--across", "estimator", "--panels", "range")[0] == 0
    assert Path("a/sweep.pdf").exists() and table("a/sweep.csv") == rows


def test_format_1_runs_resume_and_redraw(tmp_path):
    for name in ("sweep", "dataset"):
        shutil.copytree(ROOT / "tests" / "stored" / "v1" / name, tmp_path / name)
    before = table(tmp_path / "sweep" / "sweep.csv")
    ispac.redraw(tmp_path / "sweep")
    assert [row["objective"] for row in table(tmp_path / "sweep" / "sweep.csv")] == [row["objective"] for row in before]
    (tmp_path / "sweep" / "shards" / "shard-00001.npz").unlink()
    rows = ispac.sweep(small(), vary={"min_sinr_db": [0, 5]}, count=3, out=tmp_path / "sweep")
    assert rows[1]["objective"] == pytest.approx(float(before[1]["objective"]), rel=0.01)
    settings = ispac.Dataset(tmp_path / "dataset").settings
    (tmp_path / "dataset" / "shard-00001.npz").unlink()
    again = ispac.generate(
        settings["recipe"], out=tmp_path / "dataset", **{k: settings[k] for k in ("count", "method", "seed")}
    )
    assert np.array_equal(
        stored(again, "channels"), stored(ispac.Dataset(ROOT / "tests/stored/v1/dataset"), "channels")
    )


def test_every_key_has_words():
    assert all("_" not in labels.axis_title(key) for key in (*ispac.Scenario.model_fields, *RUN_KEYS))


def test_flat_curves_and_open_intervals():
    rows = [{"curve": "", "x": x, "y": 0.0422 + 1e-9 * x, "y_low": 0.0422, "y_high": np.inf} for x in range(3)]
    figure = curve_plot(rows, "x", "x", [Panel("y", "y", log=True)]).figure
    ticks = [label.get_text() for label in figure.axes[0].get_yticklabels()]
    assert len(set(ticks)) == len(ticks) > 1 and "open upward" in [text.get_text() for text in figure.legends[0].texts]


def test_the_beam_picture_has_every_user_and_stays_inside_90_degrees():
    result = ispac.design({"users": 8, "min_sinr_db": -10, "target_angle_deg": 87}, refine=False)
    rows = beam_plot(result.draws, result.design).rows
    assert "User 8 alone" in {row["panel"] for row in rows} and max(abs(row["angle_deg"]) for row in rows) <= 90


@expects("default aperture")
@pytest.mark.parametrize("blocked", [1, 2, 3])
def test_the_median_bound_and_rate_agree_on_whether_there_is_a_design(tmp_path, blocked):
    channels = ispac.draw(small(), count=4).channels
    channels[:blocked] *= 1e-6
    (row,) = ispac.sweep(small(), vary={"min_sinr_db": [0]}, channels=channels, refine=False, out=tmp_path)
    assert row["feasible_share"] == 1 - blocked / 4
    for prefix in ("", "fully_digital_"):
        assert np.isfinite(row[f"{prefix}rcrb_range_m"]) == (row[f"{prefix}sum_rate"] > 0) == (blocked < 2)
