"""Signals, batch systems and other people's machines."""

import errno
import os
import signal
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import pytest
import torch
from helpers import ROOT, heed_interrupts, sets, small, summary, wait_for
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import ispac
from ispac.batch import Batch
from ispac.files.store import claim
from ispac.learn.model import read_tensors, shipped_path
from ispac.optimize.system import ReducedSystem
from ispac.studies.learning.train import _hardware
from ispac.studies.running.workers import Workers


def train_command(dataset, out, *options):
    return [sys.executable, "-m", "ispac", "train", dataset.path, "--out", out, *options]


@pytest.mark.parametrize("devices", ["1", pytest.param("2", marks=pytest.mark.slow)])
def test_sigterm_ends_training_with_its_code(dataset, tmp_path, devices):
    command = train_command(dataset, tmp_path, "--epochs", "500", "--devices", devices)
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        wait_for((tmp_path / "resume.state").exists)
        process.terminate()
        errors = process.communicate(timeout=60)[1]
    assert process.returncode == 143 and "same command resumes" in errors and "Traceback" not in errors
    assert not (tmp_path / "summary.json").exists()


@pytest.mark.slow
def test_two_processes_learn_the_labels_inside_a_slurm_job(dataset, tmp_path):
    job = {"SLURM_NTASKS": "4", "SLURM_JOB_NAME": "job", "SLURM_JOB_ID": "7"}
    options = "--epochs", "3", "--loss", "label", "--devices", "2", "--strategy", "ddp"
    command = [sys.executable, ROOT / "train.py", dataset.path, "--out", tmp_path, *options]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | job)
    assert done.returncode == 0 and summary(tmp_path)["epochs"] == 3, done.stderr
    losses = EventAccumulator(str(tmp_path / "tensorboard")).Reload().Scalars("train/label_loss")
    assert len(losses) == 3 and losses[-1].value < losses[0].value


@pytest.mark.slow
def test_a_single_task_of_a_slurm_job_logs(dataset, tmp_path):
    job = {"SLURM_NTASKS": "4", "SLURM_PROCID": "1", "SLURM_JOB_NAME": "job"}
    subprocess.run(
        train_command(dataset, tmp_path, "--epochs", "1"), capture_output=True, env=os.environ | job, check=True
    )
    assert EventAccumulator(str(tmp_path / "tensorboard")).Reload().Scalars("train/crb_loss")


@pytest.mark.parametrize("answer", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_flock_still_locks(tmp_path, monkeypatch, answer):
    def refuse(*_):
        raise OSError(answer, "no flock")

    monkeypatch.setattr("fcntl.flock", refuse)
    with warnings.catch_warnings(action="ignore"):
        with claim(tmp_path, "dataset", {}), pytest.raises(ispac.InputError, match="another process"):
            ispac.generate(small(), count=1, out=tmp_path)
        with claim(tmp_path, "dataset", {}) as folder:
            assert (folder / "manifest.json").exists()


def tensors_in(batch):
    for value in vars(batch).values():
        yield from tensors_in(value) if isinstance(value, Batch) else [value] * isinstance(value, torch.Tensor)


@pytest.mark.parametrize("keys", [{"target_spread_deg": 2}, {"target_angle_deg": [10, 40]}], ids=str)
def test_tensors_that_draws_share_move_and_join(link, keys):
    one, other = (
        ReducedSystem.of(ispac.draw(small(link=link, sensing_snr_db=snr, **keys), count=2)) for snr in (10, 10.1)
    )
    assert {tensor.device.type for tensor in tensors_in(one.to("meta"))} == {"meta"}
    for joined, own in zip(tensors_in(ReducedSystem.join([one, other])[2:]), tensors_in(other), strict=True):
        torch.testing.assert_close(joined, own.expand_as(joined))


@pytest.mark.slow
def test_a_float64_default_changes_nothing(dataset, tmp_path):
    usual = read_tensors(ispac.train(dataset, epochs=1, out=tmp_path / "a"))[0]
    torch.set_default_dtype(torch.float64)
    try:
        model = ispac.train(dataset, epochs=1, out=tmp_path / "b")
        assert ispac.evaluate(dataset, model, limit=1, outside=0)["sets"]["test"]["starts"]["untrained"]["solved"]
    finally:
        torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(read_tensors(model)[0], usual, atol=1e-4, rtol=0)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_loaded_weights_do_not_map_their_file(tmp_path):
    (path := tmp_path / "weights").write_bytes(shipped_path("uplink").read_bytes())
    assert read_tensors(path)[0] and str(path) not in Path("/proc/self/maps").read_text()


def test_mps_is_never_chosen(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert _hardware("auto", 1, "auto")["accelerator"] == "cpu"
    for name in ("mps", "gpu"):
        with pytest.raises(ispac.InputError, match="float64"):
            _hardware(name, 1, "auto")


def test_windows_takes_61_workers(monkeypatch):
    from ispac.cli.options import worker_options

    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        patch.setattr(os, "sched_getaffinity", lambda _: range(128), raising=False)
        assert worker_options(None, None)["workers"] == 61
        with pytest.raises(ispac.InputError, match="61"):
            Workers(62)


def test_ctrl_c_inside_scs_stops_the_run(tmp_path):
    program = (
        "import scs, sys, ispac.cli; solve = scs.SCS.solve\n"
        "from ispac.optimize.pdd import conic; conic.ATTEMPTS = [('SCS', {'eps': 1e-30, 'max_iters': 10**9}, 0)]\n"
        "scs.SCS.solve = lambda *a, **k: print('inside', flush=True) or solve(*a, **k)\nispac.cli.main(sys.argv[1:])"
    )
    command = [sys.executable, "-c", program, "design", "--method", "pdd-ao", "--out", "a"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, cwd=tmp_path, text=True, preexec_fn=heed_interrupts
    ) as process:
        assert process.stdout.readline().startswith("System:") and process.stdout.readline() == "inside\n"
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(0.2)
        process.send_signal(signal.SIGINT)
        errors = process.communicate(timeout=60)[1]
    assert process.returncode == 130 and "Traceback" not in errors and not (tmp_path / "a").exists()


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("DefaultCPUAllocator: can't allocate memory")])
def test_running_out_of_memory_gets_one_message(run, monkeypatch, error):
    def fail(*arguments, **options):
        raise error

    monkeypatch.setattr("ispac.studies.designing.solve.Solver.__call__", fail)
    code, _, errors = run("design", *sets())
    assert code == 1 and "error: out of memory" in errors


def test_a_killed_worker_gets_one_message():
    with pytest.raises(ChildProcessError, match="fewer --workers"):
        list(Workers(2).run(lambda code: partial(os._exit, code), [1, 1]))


def test_a_held_lock_names_its_file(tmp_path):
    with claim(tmp_path, "dataset", {}), pytest.raises(ispac.InputError, match=r"\.lock"):
        ispac.generate(small(), count=1, out=tmp_path)
