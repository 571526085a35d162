"""Every key and option has its effect, or is refused or warned of."""

import math
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import INPUTS, SMALL, expects, sets, small, table

import ispac
from ispac.cli.options import quoted
from ispac.studies import statistics

pytestmark = expects("grating lobes", "barely lights", "default aperture")

OTHER = {
    "link": "uplink",
    "carrier_ghz": 30,
    "main_antennas": 32,
    "rf_chains": 4,
    "aperture_m": 0.4,
    "assist_antennas": 8,
    "users": 1,
    "scatterers": 0,
    "snapshots": 64,
    "user_wavefront": "planar",
    "target_wavefront": "spherical",
    "min_sinr_db": 7,
    "bs_power_dbm": 29,
    "user_power_dbm": 23,
    "noise_dbm": -83,
    "target_angle_deg": 30,
    "target_range_m": 15,
    "echo_loss": "two-hop",
    "sensing_snr_db": 10,
    "min_target_share": 0.9,
    "objective": "position",
    "channel_gain_db": 3,
    "target_spread_deg": 2,
    "target_spread_m": 7,
    "cancel_echo": True,
    "echo_receiver": "main",
    "origin": "centre",
    "connection": "full",
    "phase_bits": 2,
    "target_phase_deg": 40,
    "spacing_wavelengths": 2,
    "user_range_m": [10, 15],
    "user_angle_deg": [-30, 30],
    "path_loss": "carrier",
    "goal": "sum-rate",
    "max_rcrb_m": 5,
    "main_rows": 2,
    "assist_rows": 2,
    "main_positions_m": [[0, n * 0.03, n % 3 * 0.02] for n in range(16)],
    "assist_positions_m": [[0, n * 0.004, 0] for n in range(4)],
    "target_elevation_deg": 10,
    "target_spread_elevation_deg": 2,
    "user_elevation_deg": [-20, 20],
    "subcarriers": 2,
    "bandwidth_mhz": 100,
    "target_velocity_mps": [1, 5],
    "snapshot_us": 50,
    "frame_ms": 50,
    "target_acceleration_mps2": 3,
    "main_axes": "yxz",
    "assist_axes": "yxz",
    "empty_subcarriers": [1],
    "min_echo_snr_db": 40,
    "max_antenna_power_dbm": 17,
}


def test_the_walk_covers_every_key():
    assert OTHER.keys() == ispac.Scenario.model_fields.keys()


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("made")
    return ispac.design(small(), refine=False, out=folder), folder / "design.npz"


@pytest.mark.parametrize("command", ["drawn", "file", "array", "score", pytest.param("echo", marks=pytest.mark.slow)])
def test_every_key_changes_the_result_or_is_named(command, made):
    def outcome(changes):
        if command == "echo":
            found = ispac.estimate({"target_angle_deg": 12} | changes, INPUTS / "echo_outside_sector.npz")
            return torch.cat([found.angle, found.distance])
        if command == "score":
            score = ispac.score(changes, made[1])
        else:
            channels = {"drawn": None, "file": made[1], "array": made[0].draws.channels}[command]
            score = ispac.design(SMALL | changes, channels, refine=False).score
        return torch.cat([score.objective, score.sinr.sum(-1), score.feasible])

    before, silent = outcome({}), []
    for key, value in OTHER.items():
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                changed = not torch.equal(outcome({key: value}), before)
            except ispac.InputError:
                continue
        if changed == any(key in str(each.message) and "no effect" in str(each.message) for each in caught):
            silent.append(key)
    assert silent == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("design --set rf_chains=16 --start random", "--start has no effect"),
        ("design --method pdd-ao --no-refine --analog-step sdr", "--analog-step has no effect"),
        ("design --set min_sinr_db=6", "min_sinr_db is set twice"),
        ("design --set sensing_snr_db=20 --set echo_loss=two-hop", "echo_loss has no effect"),
        ("sweep --count 1 --workers 1 --vary user_power_dbm=20,30", "user_power_dbm has no effect"),
        ("sweep --count 1 --workers 1 --vary users=1,2", "--set users has no effect"),
        ("sweep --count 1 --workers 1 --vary target_range_m=20,60", "in 1 of 2 settings"),
        ("sweep --count 1 --workers 1 --vary echo_loss=two-hop", "larger than the range itself"),
        ("generate --count 1 --workers 1 --method direct", "grating lobes"),
        ("generate --count 1 --workers 1 --method direct --set echo_loss=two-hop", "larger than the range itself"),
        ("generate --count 1 --workers 1 --method direct --set channel_gain_db=3", "channel_gain_db has no effect"),
        ("locate --trials 2 --set user_power_dbm=3", "user_power_dbm has no effect"),
    ],
)
def test_warnings(run, arguments, message):
    code, _, errors = run(*arguments.split()[:1], *sets(), *arguments.split()[1:])
    assert code == 0 and message in errors


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("locate --design DESIGN --method pdd-ao", "--method does not go with --design"),
        ("locate --echo ECHO --design DESIGN", "--design does not go with a downlink --echo"),
        ("locate --echo ECHO --seed 3", "--seed does not go with --echo"),
        ("locate --echo ECHO --variable digital=W", "only echo, waveform are read here"),
        ("score --design DESIGN --variable echo=Y", "no role 'echo'"),
        ("design --parts axis", "needs --channels"),
        ("design --channels DESIGN --parts axis", "complex already"),
    ],
)
def test_refusals(run, made, arguments, message):
    files = {"DESIGN": made[1], "ECHO": INPUTS / "echo_noise_only.npz"}
    code, _, errors = run(*(files.get(word, word) for word in arguments.split()))
    assert code == 2 and message in errors


def test_scoring_a_planar_design_as_fresnel_is_not_silent():
    result = ispac.design(small(user_wavefront="planar"), refine=False)
    with pytest.warns(ispac.IspacWarning, match="user_wavefront has no effect.*--channels"):
        ispac.score({"user_wavefront": "fresnel"}, result)


def test_lossless_arrays_are_not_told_to_set_the_gain(made):
    with pytest.warns(ispac.IspacWarning) as caught:
        ispac.design(small(channel_gain_db=-90), 1e5 * made[0].draws.channels, refine=False)
    text = " ".join(str(each.message) for each in caught)
    assert "scale them" in text and "set channel_gain_db" not in text


def test_varying_the_objective_keeps_label_and_value(run):
    run("sweep", "--vary", "objective=trace,position", "--count", 2, "--workers", 1, *sets(), "--out", "a")
    for name, copies in (("sweep", 1), ("draws", 2)):
        rows = table(f"a/{name}.csv")
        assert [row["objective"] for row in rows] == ["trace"] * copies + ["position"] * copies
        assert all(float(row["objective_value"]) > 0 for row in rows)


def test_few_draws_give_no_interval(run):
    assert math.isnan(statistics.quantile("q", [1, 2], 0.5)["q_low"])
    assert statistics.quantile("q", range(6), 0.5) == {"q": 2, "q_low": 0, "q_high": 5}
    assert statistics.quantile("q", range(20), 0.9)["q_high"] == math.inf
    assert math.isnan(statistics.ratio_of_quantiles("q", np.ones(2), np.ones(2), 0.5)["q_high"])
    output = run("sweep", "--vary", "min_sinr_db=0", "--count", 2, "--workers", 1, *sets())[1]
    assert "[" not in output and "95%" not in output


def test_pdd_ao_names_direct_when_it_finds_nothing(run, monkeypatch):
    from ispac.optimize.pdd import conic

    monkeypatch.setattr(conic, "ATTEMPTS", (("CLARABEL", {"max_iter": 0}, 0),))
    code, _, errors = run("design", "--method", "pdd-ao", *sets(min_sinr_db=12))
    assert code == 3 and "try --method direct" in errors


def test_printed_paths_suit_every_shell():
    assert [quoted(Path(text)) for text in ("runs/a-1", "my runs/[1]", "$x")] == ["runs/a-1", '"my runs/[1]"', "'$x'"]


def test_a_long_design_shows_progress(run, monkeypatch):
    monkeypatch.setattr("ispac.cli.progress.PATIENCE", 0.01)
    assert "8/8 draws" in run("design", "--count", 8)[2]
