"""Folders of results: what `overwrite` replaces, and which one a command takes without --out."""

from pathlib import Path

import pytest
from helpers import expects, sets, small, summary

import ispac
from ispac.cli import folders

pytestmark = expects("grating lobes", "barely lights")

QUICK = {"method": "zero-forcing"}
RUNS = {
    "generate": lambda data, **options: ispac.generate(small(), count=5, **QUICK, **options),
    "sweep": lambda data, **options: ispac.sweep(small(), vary={"min_sinr_db": [0, 1]}, count=1, **QUICK, **options),
    "figures": lambda data, **options: ispac.figures(only=["range-bandwidth"], quick=True, **options),
    "train": lambda data, **options: ispac.train(data, epochs=1, **options),
    "design": lambda data, **options: ispac.design(small(), refine=False, **options),
}
OWN_FILES = ["notes.txt", "shards/mine.npz", "tensorboard/mine.txt", "region.png", "sweep-old.csv", ".a.partial"]


def contents(folder):
    paths = (path for path in Path(folder).rglob("*") if path.is_file() and path.name != ".lock")
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def add_own_files(folder):
    for name in OWN_FILES:
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text("mine")


@pytest.mark.parametrize("earlier", RUNS)
def test_overwrite_replaces_any_earlier_run_and_nothing_else(dataset, tmp_path, earlier):
    RUNS[earlier](dataset, out=tmp_path, **{} if earlier == "design" else {"overwrite": True})
    add_own_files(tmp_path)
    ispac.generate(small(), count=1, out=tmp_path, overwrite=True, **QUICK)
    left = contents(tmp_path)
    assert left.keys() == {"manifest.json", "summary.json", "shard-00000.npz", *OWN_FILES}
    assert {left[name] for name in OWN_FILES} == {b"mine"} and summary(tmp_path)["count"] == 1


def test_bad_input_loses_nothing_even_if_it_shows_late(tmp_path):
    def faulty(draws):
        assert draws.scenario.min_sinr_db == 0
        return ispac.design(draws, refine=False)

    RUNS["sweep"](None, out=tmp_path)
    add_own_files(tmp_path)
    before = contents(tmp_path)
    for bad in ({"count": -1}, {"count": 1, "method": faulty}):
        with pytest.raises(ispac.InputError):
            ispac.sweep(small(), vary={"min_sinr_db": [0, 1]}, out=tmp_path, overwrite=True, **bad)
        assert contents(tmp_path) == before


def test_a_stopped_overwrite_resumes(tmp_path):
    def stop(done, total):
        if done:
            raise KeyboardInterrupt

    RUNS["sweep"](None, out=tmp_path)
    with pytest.raises(KeyboardInterrupt):
        RUNS["generate"](None, out=tmp_path, overwrite=True, progress=stop)
    assert len(RUNS["generate"](None, out=tmp_path)) == 5
    assert not any("sweep" in name for name in contents(tmp_path))


@pytest.mark.parametrize(
    ("command", "name"), [("sweep", "draws.csv"), ("generate", "manifest.json"), ("design", "summary.json")]
)
def test_a_users_file_with_one_of_our_names_is_kept(tmp_path, command, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(ispac.InputError, match=f"{name} is in the way"):
        RUNS[command](None, out=tmp_path, overwrite=True)
    assert contents(tmp_path) == {name: b"{}"}


def test_a_run_does_not_replace_its_own_input(dataset):
    with pytest.raises(ispac.InputError, match="this run reads"):
        ispac.train(dataset, out=dataset.path, overwrite=True)
    assert len(ispac.Dataset(dataset.path)) == 40


def test_overwrite_leaves_no_part_of_an_earlier_design_or_export(dataset, tmp_path):
    ispac.design(small(), refine=False, out=tmp_path)
    assert len(ispac.export(dataset.path, out=tmp_path)) == 2
    ispac.export(tmp_path / "design.npz", out=tmp_path, overwrite=True)
    ispac.design(small(min_sinr_db=70), refine=False, out=tmp_path, overwrite=True)
    assert contents(tmp_path).keys() == {"design.npz", "summary.json", "design.mat"}


def test_two_commands_never_take_the_same_folder(run):
    with folders.reservations:
        taken = folders.fresh_folder(None, "design")
        assert run("design", *sets(), "--no-refine")[0] == 0
    assert taken.name == "design-1" and [path.name for path in Path("runs").iterdir()] == ["design-2"]


def test_commands_that_differ_only_in_their_data_get_a_folder_each(run):
    for angle in (10, 20, 10):
        Path("users.csv").write_text(f"angle_deg,range_m\n{angle},5\n-30,8\n")
        assert run("generate", *sets(), "--positions", "users.csv", "--method", "zero-forcing")[0] == 0
    assert len(list(Path("data").iterdir())) == 2
