import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import warnings
from contextlib import ExitStack

import numpy as np
import psutil
import pytest
from helpers import ROOT, SMALL, expects, heed_interrupts, sets, slow_check, small, summary, wait_for
from hypothesis import given
from hypothesis import strategies as st

import ispac
from ispac.files.settings import load_recipe
from ispac.files.store import claim
from ispac.recipe import Recipe

pytestmark = expects("grating lobes", "barely lights", "marked unsure", "far from the best")

JOB = {"recipe": small(), "count": 768, "method": "direct", "tolerance": 0.1}


def assert_same_data(one, other):
    for first, second in zip(ispac.Dataset(one), ispac.Dataset(other), strict=True):
        for name in first.keys() - {"seconds"}:
            np.testing.assert_array_equal(first[name], second[name], err_msg=name)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return ispac.generate(**JOB, out=tmp_path_factory.mktemp("plain")).path


def test_rows_keep_their_settings_and_hold_under_them(dataset):
    rows, users, targets = [], set(), set()
    for shard in dataset:
        for place, text in enumerate(shard["scenario"]):
            scenario = ispac.Scenario(**json.loads(text))
            sinr = slow_check(
                scenario, *(shard[name][place] for name in ("channels", "analog", "digital", "probe_covariance"))
            )
            assert (10 * np.log10(sinr) >= scenario.min_sinr_db - 1e-6).all() and 0 <= scenario.min_sinr_db <= 10
            users.add(scenario.users), targets.add(scenario.min_sinr_db)
        assert (shard["objective"] >= shard["fully_digital_bound"]).all() and (shard["seconds"] > 0).all()
        rows += shard["row"].tolist()
    assert rows == list(range(40)) and users == {2, 3} and len(targets) == 40
    assert summary(dataset.path)["split_counts"] == {"train": 24, "validation": 8, "test": 8}


def test_labels_are_by_pdd_ao_unless_asked(run):
    assert run("generate", "--count", 1, "--workers", 1, *sets(link="uplink"), "--out", "set")[0] == 0
    assert next(iter(ispac.Dataset("set")))["method"].tolist() == ["pdd-ao"]


def test_infeasible_rows_are_kept_and_counted(run):
    code, _, _ = run("generate", "--count", 4, "--workers", 1, *sets(min_sinr_db=70), "--out", "set")
    assert code == 3 and summary("set")["status_counts"] == {"infeasible": 4}


@given(st.integers(0, 10), st.integers(0, 10), st.integers(1, 300))
def test_any_run_of_rows_has_nearly_the_asked_shares(validation, test, count):
    recipe = Recipe(split=(1 - (validation + test) / 20, validation / 20, test / 20))
    splits = [recipe.row_split(row) for row in range(count)]
    for name, share in zip(("train", "validation", "test"), recipe.split, strict=True):
        assert abs(splits.count(name) - share * count) < 2


def test_shipped_recipes_load_and_an_override_fixes_a_range():
    assert len([load_recipe(path) for path in (ROOT / "data").glob("*.toml")]) >= 4
    assert load_recipe(ROOT / "data" / "uplink-range.toml", {"users": 3}).extent("users") == (3, 3)


def test_choices_are_drawn_for_each_shard_and_fit_together():
    choices = {"objective": ["trace", "position"], "rf_chains": [4, 8], "main_antennas": [12, 16]}
    recipe = Recipe.from_table(SMALL | {"choices": choices, "rf_chains": 4})
    drawn = {tuple(getattr(recipe.shard_scenario(shard, 0), key) for key in choices) for shard in range(60)}
    assert len(drawn) == 6 and all(antennas % chains == 0 for _, chains, antennas in drawn)
    assert Recipe.from_table(recipe.table()) == recipe and recipe.extent("rf_chains") == (4, 8)


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"objective": ["trace", "best"]}, "best"),
        ({"users": 2}, "list"),
        ({"user": [1]}, "users"),
        ({"link": ["uplink"]}, "one link"),
    ],
)
def test_bad_choices_are_refused(choices, message):
    with pytest.raises(ispac.InputError, match=message):
        Recipe(choices=choices)


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_two_workers_stopped_by_a_signal_leave_a_run_that_resumes_to_the_same_data(stop, plain, tmp_path):
    command = [sys.executable, "-m", "ispac", "generate", "--count", "768", "--method", "direct", *sets()]
    command += ["--tolerance", "0.1", "--workers", "2", "--out", str(tmp_path)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=heed_interrupts) as process:
        wait_for(lambda: len(psutil.Process(process.pid).children()) > 2)
        children = psutil.Process(process.pid).children()
        wait_for(lambda: any(tmp_path.glob("shard-*.npz")))
        process.send_signal(stop)
        errors = process.communicate()[1]
    assert process.returncode != 0 and "Traceback" not in errors
    wait_for(lambda: all(not child.is_running() or child.status() == "zombie" for child in children))
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("shard-*.npz")}
    with pytest.raises(ispac.InputError, match="is missing"):
        ispac.Dataset(tmp_path)
    ispac.generate(**JOB, out=tmp_path)
    assert all(path.stat().st_mtime_ns == time for path, time in kept.items())
    assert_same_data(tmp_path, plain)


def test_a_full_disk_loses_only_the_shard_in_flight(plain, tmp_path, monkeypatch):
    honest, writes = os.fsync, []

    def fsync(descriptor):
        writes.append(descriptor)
        if len(writes) > 3:
            raise OSError(errno.ENOSPC, "No space left on device")
        honest(descriptor)

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"No space.*shard-00002"):
        patch.setattr(os, "fsync", fsync)
        ispac.generate(**JOB, out=tmp_path)
    assert len(list(tmp_path.glob("*shard*"))) == 2
    ispac.generate(**JOB, out=tmp_path)
    assert_same_data(tmp_path, plain)


def test_a_damaged_shard_is_named_and_made_again(plain, tmp_path):
    shutil.copytree(plain, tmp_path, dirs_exist_ok=True)
    content = bytearray((tmp_path / "shard-00001.npz").read_bytes())
    content[500] ^= 0xFF
    (tmp_path / "shard-00001.npz").write_bytes(content)
    with pytest.raises(ispac.InputError, match=r"shard-00001\.npz is truncated or damaged"):
        list(ispac.Dataset(tmp_path))
    with pytest.warns(ispac.IspacWarning, match="shard-00001"):
        ispac.generate(**JOB, out=tmp_path)
    assert_same_data(tmp_path, plain)


def test_other_settings_other_files_and_a_second_writer_are_refused(plain, tmp_path, monkeypatch):
    monkeypatch.delattr("ispac.studies.designing.solve.Solver.__call__")
    with pytest.raises(ispac.InputError, match=r"min_sinr_db is 5.0 there and 6.0 here"):
        ispac.generate(**JOB | {"recipe": small(min_sinr_db=6)}, out=plain)
    with (
        claim(plain, "dataset", ispac.Dataset(plain).settings),
        pytest.raises(ispac.InputError, match="another process"),
    ):
        ispac.generate(**JOB, out=plain)
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(ispac.InputError, match=r"thesis\.tex"):
        ispac.generate(**JOB, out=tmp_path)


@pytest.fixture
def cluster(tmp_path):
    """A scheduler's address and process, and a function that starts workers in folders of their own."""
    from distributed import Client

    def start(name, *arguments):
        (tmp_path / name).mkdir(exist_ok=True)
        command = [sys.executable, "-m", "dask", *arguments, "--host", "127.0.0.1", "--no-dashboard"]
        command += ["--dashboard-address", "127.0.0.1:0"]
        process = stack.enter_context(subprocess.Popen(command, cwd=tmp_path / name, stderr=subprocess.DEVNULL))
        stack.callback(process.kill)
        return process

    def add_workers(*names):
        workers = [start(name, "worker", address, "--nthreads", "1", "--no-nanny") for name in names]
        with Client(address) as client:
            client.wait_for_workers(len(names), timeout=60)
        return workers

    with ExitStack() as stack:
        card = tmp_path / "scheduler.json"
        scheduler = start("scheduler", "scheduler", "--port", "0", "--scheduler-file", str(card))
        wait_for(lambda: card.exists() and card.read_text().strip().endswith("}"))
        address = json.loads(card.read_text())["address"]
        yield address, scheduler, add_workers


@pytest.mark.slow
def test_dask_survives_a_killed_worker_and_needs_no_shared_disk(plain, cluster, tmp_path, monkeypatch):
    address, _, add_workers = cluster
    workers = add_workers("one", "two")
    monkeypatch.chdir(tmp_path)
    ispac.generate(**JOB, out="set", scheduler=address, progress=lambda done, total: done == 1 and workers[0].kill())
    assert workers[0].wait() == -signal.SIGKILL and not list(tmp_path.glob("*/set"))
    assert_same_data(tmp_path / "set", plain)


NEIGHBOURS = {
    "travels.py": """import ispac
from first_neighbour import START

def method(draws):
    import late_neighbour

    return ispac.design(draws, start=late_neighbour.bent(START), refine=False)

def broken(draws):
    return draws.no_such_thing
""",
    "first_neighbour.py": "import numpy as np\nSTART = np.loadtxt('start.txt')\n",
    "late_neighbour.py": "def bent(phases):\n    return 2 * phases\n",
    "start.txt": "0.1 0.3 " * 8,
}


@pytest.mark.slow
def test_dask_gets_the_modules_beside_a_file_and_tells_of_faults_and_lost_workers(cluster, run, tmp_path):
    address, _, add_workers = cluster
    (worker,) = add_workers("one")
    for name, text in NEIGHBOURS.items():
        (tmp_path / name).write_text(text)
    command = ("generate", *sets(min_sinr_db=-10), "--count", 4, "--method", "travels.py:method")
    assert run(*command, "--scheduler", address, "--out", "there")[0] == 0
    assert run(*command, "--workers", 1, "--out", "here")[0] == 0
    assert_same_data("here", "there")

    errors = run(*command[:-1], "travels.py:broken", "--scheduler", address, "--out", "broken")[2]
    assert "AttributeError at travels.py, line 10" in errors
    (tmp_path / "late_neighbour.py").write_text("def bent(phases):\n    return 1 / 0\n")
    code, _, errors = run(*command, "--scheduler", address, "--out", "edited")
    assert code == 2 and "ZeroDivisionError at late_neighbour.py, line 2" in errors

    def kill_worker(done, total):
        if done:
            worker.kill()

    with warnings.catch_warnings(action="error"), pytest.raises(ispac.IspacWarning, match="lost all its workers"):
        warnings.filterwarnings("ignore", "(?!.*lost all)")
        ispac.generate(**JOB, out="lost", scheduler=address, progress=kill_worker)


@pytest.mark.slow
def test_a_lost_scheduler_gets_one_message(cluster, tmp_path):
    address, scheduler, add_workers = cluster
    add_workers("one")
    command = [sys.executable, "-m", "ispac", "generate", "--count", "9999", "--method", "direct", *sets()]
    with subprocess.Popen(
        [*command, "--scheduler", address, "--out", tmp_path / "set"], stderr=subprocess.PIPE, text=True
    ) as process:
        wait_for(lambda: any(tmp_path.glob("set/shard-*.npz")))
        scheduler.kill()
        errors = process.communicate(timeout=100)[1]
    assert process.returncode == 1 and "was lost" in errors and "Traceback" not in errors, errors


def test_a_worker_with_another_version_is_refused(cluster, tmp_path):
    (tmp_path / "old" / "ispac").mkdir(parents=True)
    (tmp_path / "old" / "ispac" / "__init__.py").write_text("__version__ = '0.0.1'")
    cluster[2]("old")
    with pytest.raises(ispac.InputError, match=r"worker has ispac version 0\.0\.1"):
        ispac.generate(**JOB, out=tmp_path / "set", scheduler=cluster[0])
    assert not list(tmp_path.glob("set/shard*"))
