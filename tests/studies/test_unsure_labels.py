"""Labels that may be poor are counted wherever they are used."""

import shutil

import numpy as np
import pytest
from helpers import arrays, expects, small, summary

import ispac

pytestmark = expects("grating lobes", "barely lights")


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    return ispac.generate(small(), count=40, method="direct", out=tmp_path_factory.mktemp("labels"))


def rewritten(dataset, folder, change):
    shutil.copytree(dataset.path, folder)
    (folder / "summary.json").unlink()
    for path in folder.glob("shard-*.npz"):
        shard = arrays(path)
        change(shard)
        np.savez(path, **shard)
    return ispac.Dataset(folder)


def test_generate_train_and_evaluate_count_the_unsure(dataset, run, tmp_path):
    data = rewritten(dataset, tmp_path / "set", lambda shard: shard.update(unsure=shard["row"] < 3))
    assert [bool(data[row]["unsure"]) for row in range(5)] == [True, True, True, False, False]
    statement = "3 of 40 labels are marked unsure .*--restarts"
    with pytest.warns(ispac.IspacWarning, match=statement):
        ispac.generate(small(), count=40, method="direct", out="set")
    with pytest.warns(ispac.IspacWarning, match=statement):
        ispac.evaluate(data, starts=["focus"], limit=1, outside=0, repeats=1, out="report")
    assert "warning: 3 of 40 labels are marked unsure" in run("train", "set", "--epochs", 1, "--out", "model")[2]
    assert [summary(folder)["unsure_labels"] for folder in ("set", "model", "report")] == [3, 3, 3]


def test_shards_without_the_mark_are_not_passed_as_sure(dataset, tmp_path):
    data = rewritten(dataset, tmp_path / "set", lambda shard: shard.pop("unsure"))
    report = ispac.evaluate(data, starts=["focus"], limit=1, outside=0, repeats=1)
    assert not data[0]["unsure"] and (report["unsure_labels"], report["unassessed_labels"]) == (0, 40)
