"""Inputs that could get a confident wrong answer, each with the right one."""

import math
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from helpers import INPUTS, arrays, expects, sets, small

import ispac
from ispac.files.positions import load_positions

pytestmark = expects("grating lobes")

TRUE = torch.from_numpy(np.load(INPUTS / "reference.npy")).view(1, 4, 64)


def said(caught):
    return " | ".join(str(each.message) for each in caught)


def assert_reads(path, expected=TRUE, scenario=None, **options):
    torch.testing.assert_close(ispac.load_channels(path, scenario, **options), expected, rtol=1e-6, atol=1e-12)


def test_paths_are_summed_and_the_draws_axis_is_named(caplog):
    assert_reads(INPUTS / "per_path.npy", axes="user,0,antenna,sum")
    with caplog.at_level("INFO"):
        ispac.load_channels(INPUTS / "per_path.npy")
    assert "axis 3" in caplog.text and "--axes user,0,antenna,sum" in caplog.text


@pytest.mark.parametrize("name", ["magnitude_phase.csv", "with_index.csv"])
def test_tables_of_channels(name):
    assert_reads(INPUTS / name)


@pytest.mark.parametrize(
    "names", [("H_mag", "H_phase"), ("absH", "angleH"), ("Amplitude (dB)", "Phase (deg)")], ids=str
)
def test_polar_parts_in_any_file(names, tmp_path):
    size, turn = TRUE[0].abs().numpy(), TRUE[0].angle().numpy()
    size, turn = (20 * np.log10(size), np.degrees(turn)) if "dB" in names[0] else (size, turn)
    np.savez(tmp_path / "h.npz", **dict(zip(names, (size, turn), strict=True)))
    assert_reads(tmp_path / "h.npz")
    np.savetxt(
        tmp_path / "h.csv", np.column_stack([size[0], turn[0]]), delimiter=",", header=",".join(names), comments=""
    )
    assert_reads(tmp_path / "h.csv", TRUE[:, :1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("mag,phase\n1,170\n1,20\n", "add its unit"),
        ("mag,phase\n-80,1\n-81,2\n", "decibels"),
        ("u_mag,x\n3,5\n3,6\n", "'u_mag' has no partner"),
    ],
)
def test_doubtful_polar_columns_are_refused(text, message, tmp_path):
    (tmp_path / "h.csv").write_text(text)
    with pytest.raises(ispac.InputError, match=message):
        ispac.load_channels(tmp_path / "h.csv")


def test_a_pool_of_users_is_grouped(run):
    pool = torch.from_numpy(np.load(INPUTS / "user_pool.npy")).view(40, 64).to(torch.complex128)
    assert "--group" in run("design", "--channels", INPUTS / "user_pool.npy", "--set", "users=4")[2]
    assert_reads(INPUTS / "user_pool.npy", pool.view(10, 4, 64), group=True)
    with pytest.warns(ispac.IspacWarning, match="left over: 37, 38, 39, 40"):
        assert_reads(INPUTS / "user_pool.npy", pool[:36].view(6, 6, 64), {"users": 6}, group=True)
    options = ("--group", "--method", "direct", "--tolerance", 0.1, "--workers", 1)
    assert run("generate", "--channels", INPUTS / "user_pool.npy", *options, "--out", "set")[0] == 0
    assert np.array_equal(np.concatenate([shard["channels"] for shard in ispac.Dataset("set")]), pool.view(10, 4, 64))


@pytest.mark.parametrize("suffix", ["npy", "mat"])
def test_one_file_a_user(suffix, tmp_path):
    pool = ispac.draw({"users": 11}).channels[0]
    for number, channel in enumerate(pool.numpy(), 1):
        path = tmp_path / f"user{number}.{suffix}"
        np.save(path, channel) if suffix == "npy" else scipy.io.savemat(path, {"h": channel, "index": number})
    assert_reads(tmp_path, pool[None])
    assert_reads(tmp_path / "user[1-4].*", pool[None, :4])
    with pytest.warns(ispac.IspacWarning, match=f"left over: user9.{suffix}, user10"):
        assert_reads(tmp_path, pool[:8].view(2, 4, 64), group=True)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("Drop A,10,20\ndrop a,20,25\n", "'Drop A' and 'drop a'"),
        ("a,10,20\nb,20,25\nTotal,30,45\n", "'Total'"),
        ("a,10,20\na,20,25\nb,1,22\nb,2,23\nrest,33,90\n", "'rest'"),
    ],
)
def test_odd_draws_are_refused_by_name(rows, message, tmp_path):
    (tmp_path / "users.csv").write_text("draw,angle_deg,range_m\n" + rows)
    with pytest.raises(ispac.InputError, match=message):
        load_positions(tmp_path / "users.csv")


def test_untitled_angles_that_look_like_radians(caplog, recwarn):
    assert load_positions(INPUTS / "users_radians_titled.csv")[0, 0, 0] == -0.7 and not recwarn.list
    with caplog.at_level("INFO"), pytest.warns(ispac.IspacWarning, match="within ±π/2.*angle_rad"):
        load_positions(INPUTS / "users_radians.csv")
    assert "theta in degrees and r in metres" in caplog.text


def test_given_channels_do_not_tell_the_aperture():
    for keys, bound, warned in (({}, 0.0442, True), ({"spacing_wavelengths": 0.5}, 0.09528, False)):
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = ispac.design(keys | {"min_target_share": 0.1}, INPUTS / "half_wave.npy", tolerance=1e-5)
        assert ("default aperture of 0.5 m and carrier" in said(caught)) == warned
        assert float(result.score.mean_rcrb[0, 1]) == pytest.approx(bound, rel=2e-3)


@expects("default aperture")
def test_a_design_for_conjugated_responses():
    with pytest.warns(ispac.IspacWarning, match="--convention hermitian-all"):
        ispac.score(None, INPUTS / "design_hermitian.mat", convention="hermitian")
    score = ispac.score(None, INPUTS / "design_hermitian.mat", convention="hermitian-all")
    assert score.feasible and score.mean_rcrb[0].tolist() == pytest.approx([math.radians(0.00482), 0.04414], rel=1e-3)
    with pytest.raises(ispac.InputError, match="for `score`"):
        ispac.load_channels(INPUTS / "reference.npy", convention="hermitian-all")


@pytest.mark.parametrize("conjugated", [("probe_covariance",), ("analog", "digital", "probe_covariance")], ids=len)
def test_both_ways_to_write_a_hermitian_uplink(conjugated):
    result = ispac.design(small(link="uplink"))
    design = ispac.Design(
        **{name: part.conj() if name in conjugated else part for name, part in vars(result.design).items()}
    )
    torch.testing.assert_close(ispac.score(result.draws, design, convention="hermitian-all").crb, result.score.crb)


def test_a_conjugated_echo_is_named():
    with pytest.warns(ispac.IspacWarning, match="conjugated.*hermitian-all") as caught:
        assert ispac.estimate(None, INPUTS / "echo_conjugate.npz").distance.isnan()
    found = ispac.estimate(None, INPUTS / "echo_conjugate.npz", convention="hermitian-all")
    assert "clutter" not in said(caught) and float(found.distance) == pytest.approx(18, abs=0.1)


@pytest.mark.parametrize("keys", [{"echo_receiver": "main"}, {"link": "uplink"}], ids=str)
def test_hermitian_echoes_of_the_other_receivers(keys):
    a, b = (ispac.response(keys, math.radians(44.8), 18, array) for array in ("main", "assist"))
    analog = ispac.design(keys).design.analog[0] if "link" in keys else None
    heard, sent = (a, a) if analog is None else (analog.mH @ a, b)
    waveform = torch.randn(len(sent), 32, dtype=a.dtype, generator=torch.Generator().manual_seed(0))
    found = ispac.estimate(
        keys, heard[:, None] * (sent.conj() @ waveform), waveform, analog, convention="hermitian-all", estimator="joint"
    )
    assert float(found.distance) == pytest.approx(18, abs=1e-3)


@pytest.mark.parametrize("estimator", ["two-stage", "joint"])
def test_one_beam_gives_an_angle_and_no_range(estimator):
    with pytest.warns(ispac.IspacWarning, match="no range can be given, because the waveform has rank one"):
        found = ispac.estimate(None, INPUTS / "echo_one_beam.npz", estimator=estimator)
    assert math.degrees(found.angle) == pytest.approx(44.8, abs=0.02) and found.distance.isnan()


def test_too_few_snapshots():
    design = ispac.design(small(min_target_share=0.1))
    with pytest.warns(ispac.IspacWarning, match="infinite.*snapshots = 1"):
        assert ispac.score({"snapshots": 1}, design).crb.isinf().all()
    with pytest.warns(ispac.IspacWarning, match="infinite.*snapshots = 1"):
        ispac.locate({"snapshots": 1}, design=design, trials=2)
    with pytest.warns(ispac.IspacWarning, match="more independent streams than there are snapshots"):
        ispac.score({"snapshots": 2}, ispac.design(small(users=4, target_spread_deg=5), refine=False))
    assert ispac.design(small(link="uplink", snapshots=1)).score.crb.isfinite().all()


@expects("default aperture")
def test_users_that_no_power_can_serve(run):
    code, _, errors = run("design", "--channels", INPUTS / "twin_users.npy")
    assert code == 3 and "users 1 and 3 have the same channel" in errors.splitlines()[-1] and "raise" not in errors
    mixed = TRUE.clone()
    mixed[0, 3] = mixed[0, 0] + 2j * mixed[0, 1]
    with pytest.warns(ispac.IspacWarning, match="span only 3 dimensions"):
        assert ispac.design({"bs_power_dbm": 60}, mixed).status == ["infeasible"]


def test_proved_draws_are_not_called_open(run):
    code, _, errors = run("design", *sets(users=8, min_sinr_db=15), "--count", 6, "--no-refine", "--start", "focus")
    assert code == 3 and "are proved infeasible" in errors and "none is ruled out" not in errors


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_phases_of_low_precision(dtype):
    phases, keys = torch.linspace(0, 40, 64).square().remainder(6.25)[None].to(dtype), {"link": "uplink", "users": 0}
    low, high = (
        ispac.Design.from_phases(each, torch.zeros(1, 16, 0), torch.eye(16)[None] / 16)
        for each in (phases, phases.double())
    )
    assert torch.equal(ispac.crb(keys, low), ispac.crb(keys, high))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"noise_power": 1e-11}, "did you mean 'noise_dbm'"),
        ({"frequency_ghz": 28}, "did you mean 'carrier_ghz'"),
        ({"target_angle_deg": 120}, "from broadside, not from the array's axis"),
        ({"user_angle_deg": [0, 180]}, "from broadside"),
        ({"carrier_ghz": 28e9}, "the unit is GHz"),
    ],
    ids=str,
)
def test_refusals_name_the_likely_mistake(keys, message):
    with pytest.raises(ispac.InputError, match=message):
        ispac.Scenario(**keys)


@expects("barely lights", "too close for the Fresnel form", "path loss is still")
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"target_angle_deg": 0.785}, "radians, write 44.98"),
        ({"bs_power_dbm": 1}, "watts, write 30"),
        ({"noise_dbm": 1e-11}, "watts, write -80"),
        ({"noise_dbm": -174}, "dBm/Hz"),
        ({"carrier_ghz": 3500}, "MHz, write 3.5"),
    ],
    ids=str,
)
def test_values_that_look_like_another_unit(keys, message):
    with pytest.warns(ispac.IspacWarning, match=message):
        ispac.design(small(**keys), refine=False, start="focus")


def test_output_opens_with_the_system(run):
    np.save("h.npy", ispac.draw(small(), count=10).channels.numpy())
    given = (*sets(min_sinr_db=0), "--channels", "h.npy")
    for command in (
        ("design", *given, "--out", "d"),
        ("score", "--design", "d"),
        ("locate", "--design", "d", "--trials", 2),
        ("sweep", *given, "--vary", "noise_dbm=-80", "--workers", 1),
        ("generate", *given, "--method", "direct", "--workers", 1, "--out", "set"),
        ("train", "set", "--epochs", 1),
        ("evaluate", "set", "--starts", "focus", "--repeats", 1),
    ):
        first = run(*command)[1].splitlines()[0]
        assert all(words in first for words in ("System: downlink", "16 antennas", "28 GHz", "45°, 20 m")), command


@pytest.mark.parametrize("users", [4, 1])
def test_a_dark_target_is_named_once_with_a_remedy_that_works(users):
    with pytest.warns(ispac.IspacWarning) as caught:
        ispac.locate({"users": users}, trials=60)
    assert said(caught).count("min_target_share") == 1 and "min_target_share=0.1 it was" in said(caught)
    assert "edge" not in said(caught) and "joint" not in said(caught)
    assert ispac.locate({"users": users, "min_target_share": 0.1}, trials=60).summary["ratio_range_m"] < 1.3


def test_a_sector_without_the_target():
    with pytest.warns(ispac.IspacWarning, match="at 45° and 20 m is outside the searched sector.*--sector"):
        ispac.locate(small(), sector_deg=(10, 30), trials=2)


@expects("times the root CRB")
def test_locate_reports_its_progress():
    seen = []
    ispac.locate(small(snapshots=20_000), trials=12, progress=lambda done, total: seen.append(done))
    assert seen[0] == 0 and seen[-1] == 12 and len(seen) > 2


def test_drawn_users_positions_are_stored(run, dataset):
    run("design", *sets(scatterers=0), "--count", 2, "--no-refine", "--out", "a")
    stored = arrays("a/design.npz")
    again = ispac.draw(small(scatterers=0), positions=stored["user_positions"])
    assert np.allclose(again.channels, stored["channels"]) and Path("a/beams.png").exists()
    shard = next(iter(dataset))
    assert shard["user_positions"].shape == (*shard["channels"].shape[:2], 2)
