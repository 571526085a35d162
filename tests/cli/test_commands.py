import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, arrays, sets, summary, table

import ispac
from ispac.formats.output import write_csv
from ispac.studies.curves import figures as figures_module


@pytest.mark.renders
def test_design_then_score(run, link):
    code, output, _ = run("design", "--count", 3, *sets(link=link), "--out", "a")
    assert code == 0 and all(words in output for words in ("range (m)", "angle (°)", "rate", "digital bound"))
    stored, size = arrays("a/design.npz"), 8 if link == "downlink" else 4
    shapes = {"channels": (2, 16), "analog": (16, 8), "digital": (8, 2), "probe_covariance": (size, size)}
    for name, shape in (shapes | {"crb": (2, 2), "sinr": (2,), "status": ()}).items():
        assert stored[name].shape == (3, *shape)
    assert summary("a")["solve_seconds"] > 0 and summary("a")["format_version"] == 1 and Path("a/beams.png").exists()
    assert run("score", "--design", "a/design.npz", "--out", "b")[0] == 0
    np.testing.assert_allclose(arrays("b/design.npz")["crb"], stored["crb"], rtol=1e-9)
    code, output, _ = run("score", "--design", "a", "--set", "min_sinr_db=50")
    assert code == 0 and "0 of 3 draws meet" in output


def test_score_of_an_unidentifiable_design_says_why(run):
    stored = arrays(ROOT / "tests/reference/downlink-model.npz")
    stored["digital"][..., 1:] = stored["probe_covariance"][:] = 0
    np.savez("d.npz", **stored)
    code, output, _ = run("score", ROOT / "tests/reference/downlink-model.toml", "--design", "d.npz", "--out", "a")
    assert code == 0 and "rank-one" in output and np.isinf(arrays("a/design.npz")["crb"]).all()
    assert summary("a")["draws"]["rcrb_range_m"] == [None] * 4


def test_no_feasible_draw_exits_3_and_keeps_the_rows(run):
    assert run("design", *sets(min_sinr_db=70), "--out", "a")[0] == 3
    assert arrays("a/design.npz")["status"].tolist() == ["infeasible"]
    assert run("locate", *sets(min_sinr_db=70))[0] == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("design --set min_snr_db=3", "did you mean 'min_sinr_db'"),
        ("design --set rf_chains=12", "must divide"),
        ("design --set noise_dbm=nan", "noise_dbm"),
        ("design --set target_range_m=-3", "target_range_m"),
        ("design --set users=true", "users"),
        ("design --set users=20", "at least as many rf_chains"),
        ("design --set min_sinr_db=[1,2]", "2 values for users = 4"),
        ("design --set users", "KEY=VALUE"),
        ("design --set main_antennas=1000000", "16384"),
        ("design --set main_antennas=16384 --set rf_chains=16384", "GiB"),
        ("design --count 9000000", "GiB"),
        ("design --count 0", "count"),
        ("design --seed -1", "seed"),
        ("design --method sdr", "direct, pdd-ao"),
        ("design --analog-step sdr", "pdd-ao only"),
        ("design --method pdd-ao --set main_antennas=4096", "--method direct"),
        ("design --variable H", "needs --channels"),
        ("design --start random --model m", "--model applies"),
        ("design missing.toml", "no such file"),
        ("design comma.toml", "decimal point"),
        ("design --channels nan.npy", "NaN"),
        ("design --channels nan.npy --set main_antennas=32", "main_antennas = 32"),
        ("design --channels newer.npz", "format version 2"),
        ("design --out comma.toml/x", "is a file"),
        ("score --design nan.npy", "no array named 'analog'"),
        ("locate --sector 50,40", "sector"),
        ("locate --range 5", "LOW,HIGH"),
        ("locate --sic decoded", "uplink"),
        ("locate --true-range -1", "range"),
        ("generate --count 2 --workers 2 --scheduler tcp://127.0.0.1:1", "not both"),
        ("train .", "not a dataset"),
        ("evaluate .", "not a dataset"),
        ("sweep --vary rf_chains=16,12", "must divide"),
        ("sweep --vary userz=1,2", "did you mean 'users'"),
        ("export nan.npy", "neither a design nor a dataset"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(run, arguments, message):
    Path("comma.toml").write_text("aperture_m = 0,5\n")
    np.save("nan.npy", np.full((4, 64), np.nan + 1j))
    np.savez("newer.npz", channels=np.ones((4, 64)), format_version=2)
    before = set(Path().rglob("*"))
    code, output, errors = run(*arguments.split())
    assert (code, output) == (2, "") and message in errors and len(errors.splitlines()) == 1
    assert set(Path().rglob("*")) == before


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("main_antennas=64", "grating lobes, and the target has one at -39.9°"),
        ("main_antennas=64", "min_target_share"),
        ("target_range_m=60", "Rayleigh"),
        ("target_range_m=1.5", "too close for the Fresnel form"),
        ("echo_loss=two-hop", "larger than the range itself"),
    ],
)
def test_doubtful_physics_gets_a_warning(run, setting, message):
    code, output, errors = run("design", "--set", setting)
    assert code == 0 and message in errors and "warning" not in output


def test_sound_physics_gets_none(run, monkeypatch):
    monkeypatch.setattr("ispac.cli.progress.PATIENCE", 600)  # or a slow machine would add a line of progress
    assert run("design", "--set", "main_antennas=128", "--set", "min_target_share=0.1")[::2] == (0, "")


def test_results_are_not_overwritten_unasked(run):
    run("design", *sets(), "--out", "a")
    before = Path("a/design.npz").read_bytes()
    assert run("design", *sets(), "--seed", 1, "--out", "a")[0] == 2 and Path("a/design.npz").read_bytes() == before
    assert run("design", *sets(), "--seed", 1, "--out", "a", "--overwrite")[0] == 0 and summary("a")["seed"] == 1
    Path("a/summary.json").unlink()
    assert run("design", *sets(), "--out", "a")[0] == 2
    assert sorted(path.name for path in Path("a").iterdir()) == ["beams.csv", "beams.pdf", "beams.png", "design.npz"]


def test_sweep_pairs_draws_and_counts_the_infeasible(run):
    command = ("sweep", "--vary", "min_sinr_db=0,10,70", "--vary", "rf_chains=8,16", "--count", 5, "--workers", 1)
    assert run(*command, *sets(), "--out", "a")[0] == 0
    points = table("a/sweep.csv")
    assert [(row["feasible_share"], row["rcrb_range_m"]) for row in points[-2:]] == [("0.0", "inf")] * 2
    each = np.array([float(row["objective"]) for row in table("a/draws.csv")]).reshape(3, 2, 5)
    assert not (each[0] > each[1]).any() and not (each[:, 1] > each[:, 0]).any()
    Path("a/shards/shard-00002.npz").unlink()
    assert "5/6 shards" in run(*command, *sets(), "--out", "a")[2] and table("a/sweep.csv") == points


def test_sweep_over_words_and_lists(run):
    varied = ("--vary", "link=downlink,uplink", "--vary", "min_sinr_db=[0,3],[3,0]")
    assert run("sweep", *varied, "--count", 1, "--workers", 1, *sets(), "--out", "a")[0] == 0
    assert len(table("a/sweep.csv")) == 4


@pytest.mark.renders
@pytest.mark.slow
def test_every_figure_is_drawn_with_its_data(tmp_path, monkeypatch):
    monkeypatch.setattr(figures_module, "SIZES", ((8, 4), (16, 4)))
    monkeypatch.setattr(figures_module, "SUBARRAY", 1)
    paths = ispac.figures(out=tmp_path, quick=True, count=2)
    assert len(paths) == 10
    for path in paths:
        assert path.read_bytes().startswith(b"\x89PNG") and path.with_suffix(".pdf").read_bytes().startswith(b"%PDF")
        assert table(path.with_suffix(".csv"))


def test_text_in_a_csv_stays_text(tmp_path):
    write_csv(tmp_path / "a.csv", [{"name": "=1+1", "value": -1.5}])
    assert table(tmp_path / "a.csv") == [{"name": "'=1+1", "value": "-1.5", "format_version": "1"}]


@pytest.mark.parametrize(
    ("arguments", "absent"), [(["--help"], ["torch", "numpy"]), (["design"], ["lightning", "cvxpy"])]
)
def test_commands_import_only_what_they_need(arguments, absent, tmp_path):
    program = (
        f"import sys, ispac.cli\ntry: ispac.cli.main({arguments})\nfinally: assert not sys.modules.keys() & {absent}"
    )
    assert subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True).returncode == 0
