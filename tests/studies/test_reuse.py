"""Stored work is reused only while the user's functions still give it."""

import json
import logging
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import expects, table

import ispac

SYSTEM = {
    "main_antennas": 16,
    "rf_chains": 4,
    "users": 1,
    "assist_antennas": 8,
    "spacing_wavelengths": 0.5,
    "target_range_m": 0.5,
    "target_angle_deg": 20,
}
CURVED = """
import numpy as np
import torch
import ispac
{imports}

def curved(draws):
    {inside}
    aim = -ispac.response(draws.scenario, draws.angle, draws.distance).angle()
    return ispac.design(draws, start=aim + {bend} * torch.linspace(-1, 1, 16) ** 2, refine=False).design
"""


def bent_phases(draws, bend):
    aim = -ispac.response(draws.scenario, draws.angle, draws.distance).angle()
    return aim + bend * torch.linspace(-1, 1, 16) ** 2


def bent(draws, bend):
    return ispac.design(draws, start=bent_phases(draws, bend), refine=False).design


def unseen():
    """A value that no survey of the code can see."""
    return float(os.environ["BEND"])


@pytest.fixture(autouse=True)
def notes(monkeypatch, caplog):
    monkeypatch.setenv("BEND", "0")
    caplog.set_level(logging.INFO, "ispac")
    return caplog


def sweep(method, out, sinrs=(5,), count=2, **options):
    return ispac.sweep(SYSTEM, vary={"min_sinr_db": sinrs}, method=method, count=count, out=out, **options)


@pytest.mark.parametrize(
    ("parts", "file", "text"),
    [
        ({"imports": "from tweak import bend", "inside": "", "bend": "bend()"}, "tweak.py", "def bend(): return {}"),
        ({"imports": "", "inside": "import tweak", "bend": "tweak.BEND"}, "tweak.py", "BEND = {}"),
        ({"imports": "BEND = float(np.loadtxt('bend.txt'))", "inside": "", "bend": "BEND"}, "bend.txt", "{}"),
    ],
    ids=["imported function", "late import", "data file"],
)
def test_an_edit_beside_the_file_is_noticed(run, monkeypatch, parts, file, text):
    def command(*options):
        """As a new process would."""
        for module in ("uses", "tweak"):
            sys.modules.pop(module, None)
        ispac.cli.code._run_file.cache_clear()
        keys = [f"--set={key}={value}" for key, value in (SYSTEM | {"min_target_share": 0.1}).items()]
        return run("sweep", *keys, "--vary=min_sinr_db=5", "--method=uses.py:curved", "--count=2", *options)

    def bound(folder):
        return float(table(Path(folder) / "sweep.csv")[0]["rcrb_range_m"])

    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("uses.py").write_text(CURVED.format(**parts))
    Path(file).write_text(text.format(0.0))
    assert command()[0] == 0
    (first,) = Path("runs").iterdir()
    Path("uses.py").write_text("# A comment is no edit.\n" + CURVED.format(**parts))
    assert "Run again on 1 of 2 stored draws, the method curved gave the same results" in command()[1]

    Path(file).write_text(text.format(6.25))
    code, _, errors = command("--out", first)
    assert code == 2 and "another version of curved" in errors and "--overwrite" in errors
    assert command()[0] == 0
    assert bound(first) == pytest.approx(2.906e-5, rel=1e-3) and bound(f"{first}-2") == pytest.approx(
        6.018e-5, rel=1e-3
    )
    assert command("--out", first, "--overwrite")[0] == 0 and bound(first) == bound(f"{first}-2")


def test_an_unseen_edit_of_one_point_is_noticed_and_never_mixed(tmp_path, monkeypatch):
    def method(draws):
        return bent(draws, unseen() if draws.scenario.min_sinr_db == 3 else 0)

    sweep(method, tmp_path, (0, 3, 5, 7))
    (tmp_path / "summary.json").unlink()
    (tmp_path / "shards" / "shard-00003.npz").unlink()
    monkeypatch.setenv("BEND", "0.1")
    with pytest.raises(ispac.InputError, match=r"another version of method.*at min_sinr_db = 3"):
        sweep(method, tmp_path, (0, 3, 5, 7))
    assert not (tmp_path / "shards" / "shard-00003.npz").exists()


def test_new_weights_that_change_only_the_last_draw_are_noticed(tmp_path):
    network = torch.nn.Linear(1, 1)
    last = ispac.draw(SYSTEM, count=4).channels[-1]

    def method(draws):
        is_last = (draws.channels == last).all(-1)
        return bent(draws, network.bias.detach() * is_last)

    ispac.generate(SYSTEM, count=4, method=method, out=tmp_path / "set")
    sweep(method, tmp_path / "sweep", count=4)
    network.bias.data += 1
    with pytest.raises(ispac.InputError, match="Changed since then: network"):
        sweep(method, tmp_path / "sweep", count=4)
    with pytest.raises(ispac.InputError, match="another version"):
        ispac.generate(SYSTEM, count=4, method=method, out=tmp_path / "set")


def test_a_method_that_depends_on_its_batch_and_counts_its_calls_is_reused(tmp_path, notes):
    calls = []

    def method(draws):
        calls.append(len(draws))
        return bent(draws, len(draws) / 16)

    rows = sweep(method, tmp_path, count=32)
    assert sweep(method, tmp_path, count=32) == rows
    assert "Reused 2 of 2 shards" in notes.text and "edited" not in notes.text


@pytest.mark.parametrize("uniform", [lambda: float(torch.rand(())), np.random.rand], ids=["torch", "numpy"])
def test_a_method_that_draws_from_a_global_generator_is_checked_exactly(tmp_path, monkeypatch, notes, uniform):
    def method(draws):
        return bent(draws, uniform() + unseen())

    sweep(method, tmp_path)
    sweep(method, tmp_path)
    assert "gave the same results" in notes.text
    monkeypatch.setenv("BEND", "0.05")
    with pytest.raises(ispac.InputError, match="another version"):
        sweep(method, tmp_path)


def test_a_random_method_is_reused_with_a_warning_until_it_changes(tmp_path, monkeypatch):
    generator, width = np.random.default_rng(0), 0.1

    def method(draws):
        return bent(draws, width * generator.random() + unseen())

    sweep(method, tmp_path)
    with pytest.warns(ispac.IspacWarning, match="method is random.*--overwrite"):
        sweep(method, tmp_path)
    monkeypatch.setenv("BEND", "6.25")
    with pytest.raises(ispac.InputError, match="another version"):
        sweep(method, tmp_path)
    monkeypatch.setenv("BEND", "0")
    width = 0.11
    with pytest.raises(ispac.InputError, match="Changed since then: width"):
        sweep(method, tmp_path)


def test_a_file_that_is_edited_during_the_run_is_noticed(tmp_path):
    file = tmp_path / "bend.txt"

    def method(draws):
        return bent(draws, float(file.read_text()))

    file.write_text("0")
    with pytest.raises(ispac.InputError, match=r"Changed during the run: .*bend\.txt"):
        sweep(method, tmp_path / "out", (0, 5), progress=lambda done, total: file.write_text(str(done)))


def test_a_folder_without_fingerprints_resumes_unless_it_holds_two_versions(tmp_path, monkeypatch):
    def method(draws):
        return bent(draws, unseen())

    def without_fingerprints():
        manifest = json.loads((tmp_path / "a" / "manifest.json").read_text())
        del manifest["fingerprints"]
        (tmp_path / "a" / "manifest.json").write_text(json.dumps(manifest))

    for name, bend in (("b", "1"), ("a", "0")):
        monkeypatch.setenv("BEND", bend)
        ispac.generate(SYSTEM, count=4, method=method, out=tmp_path / name)
    without_fingerprints()
    assert len(ispac.generate(SYSTEM, count=4, method=method, out=tmp_path / "a")) == 4
    without_fingerprints()
    shutil.copy(tmp_path / "b" / "shard-00002.npz", tmp_path / "a")
    with pytest.raises(ispac.InputError, match="another version"):
        ispac.generate(SYSTEM, count=4, method=method, out=tmp_path / "a")


@expects("seems to know the truth")
def test_starts_and_estimators_are_checked_and_our_methods_are_named(tmp_path, monkeypatch, notes):
    def start(draws):
        return bent_phases(draws, unseen())

    def estimator(echoes):
        return [0.3] * len(echoes), [0.5 + unseen()] * len(echoes)

    options = {"start": {"start": start}, "estimator": {"estimator": estimator, "trials": 2}, "ours": {}}
    for name, own in options.items():
        sweep("direct", tmp_path / name, refine=False, **own)
    monkeypatch.setenv("BEND", "0.1")
    for name in ("start", "estimator"):
        with pytest.raises(ispac.InputError, match=f"another version of {name}"):
            sweep("direct", tmp_path / name, refine=False, **options[name])
    sweep("direct", tmp_path / "ours", refine=False)
    assert "Reused 1 of 1 shards" in notes.text and "ispac's own methods were not checked" in notes.text


class Network(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.bend = torch.nn.Parameter(torch.ones(()))

    def forward(self, draws):
        return bent_phases(draws, self.bend + unseen())


@pytest.fixture(scope="module")
def labels(tmp_path_factory):
    return ispac.generate(SYSTEM, count=20, method="direct", tolerance=0.1, out=tmp_path_factory.mktemp("labels"))


def test_training_goes_on_only_with_the_same_network_and_labels(labels, tmp_path, monkeypatch, notes):
    ispac.train(labels, network=Network(), epochs=1, out=tmp_path / "model")
    ispac.train(labels, network=Network(), epochs=2, resume=True, out=tmp_path / "model")
    assert "the network Network validates as it did" in notes.text
    monkeypatch.setenv("BEND", "0.5")
    with pytest.raises(ispac.InputError, match="another version of Network"):
        ispac.train(labels, network=Network(), epochs=3, resume=True, out=tmp_path / "model")

    def method(draws):
        return bent(draws, unseen())

    data = ispac.generate(SYSTEM, count=10, method=method, out=tmp_path / "set")
    ispac.train(data, network=Network(), epochs=1, overwrite=True, out=tmp_path / "model")
    monkeypatch.setenv("BEND", "0")
    data = ispac.generate(SYSTEM, count=10, method=method, overwrite=True, out=tmp_path / "set")
    with pytest.raises(ispac.InputError, match="other labels"):
        ispac.train(data, network=Network(), epochs=2, resume=True, out=tmp_path / "model")


@pytest.mark.parametrize(("bend", "note"), [("0", "start gave the same results"), ("6.25", "are made anew")])
def test_a_stopped_evaluation_keeps_only_what_a_start_still_gives(labels, tmp_path, monkeypatch, notes, bend, note):
    def start(draws):
        return bent_phases(draws, unseen())

    def stop(done, total):
        if done == total:
            raise KeyboardInterrupt

    def quality(summary):
        return summary["sets"]["test"]["starts"]["start"]["before_over_bound_median"]

    options = {"starts": [start], "repeats": 1, "tolerance": 0.1}
    with pytest.raises(KeyboardInterrupt):
        ispac.evaluate(labels, out=tmp_path, progress=stop, **options)
    monkeypatch.setenv("BEND", bend)
    assert quality(ispac.evaluate(labels, out=tmp_path, **options)) == quality(ispac.evaluate(labels, **options))
    assert note in notes.text
