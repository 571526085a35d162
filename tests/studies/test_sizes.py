"""Large requests run with progress, or are refused before they take the memory."""

import subprocess
import sys

import pytest
import torch
from helpers import expects, random_design, small

import ispac
from ispac.physics import system

LIMITED = """
import resource
from ispac.cli import main
resource.setrlimit(resource.RLIMIT_AS, (8_000_000 * 1024,) * 2)
for line in ("--set scatterers=1000 --set users=16 --count 40000", "--set main_antennas=16384 --set rf_chains=1024 --set connection=full"):
    try:
        main(["design", *line.split()])
    except SystemExit as stop:
        print(stop.code)
"""  # noqa: E501


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_a_limit_on_the_address_space_is_respected(tmp_path):
    done = subprocess.run([sys.executable, "-c", LIMITED], cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.stdout.split() == ["2", "2"] and done.stderr.count("this process's memory limit") == 2


@expects("grating lobes", "barely lights")
def test_many_paths_are_drawn_in_parts_with_progress_and_the_same_draws(monkeypatch):
    scenario, told = small(scatterers=30), []
    whole = ispac.draw(scenario, count=5)
    monkeypatch.setattr(system, "DRAWN_VALUES", 130)
    result = ispac.design(scenario, count=5, progress=lambda done, total: told.append(done))
    assert told[:3] == [0, 2, 4] and torch.equal(result.draws.places, whole.places)
    torch.testing.assert_close(result.draws.channels, whole.channels, rtol=1e-9, atol=0)


@expects("grating lobes")
def test_streams_of_a_large_probe_are_counted_without_all_its_eigenvalues(monkeypatch):
    scenario, every = small(link="uplink", assist_antennas=64, snapshots=4), torch.linalg.eigvalsh

    def only_small(matrices):
        assert matrices.shape[-1] < 64
        return every(matrices)

    monkeypatch.setattr(torch.linalg, "eigvalsh", only_small)
    with pytest.warns(ispac.IspacWarning, match="more independent streams"):
        ispac.score(ispac.draw(scenario), random_design(scenario, 0))
