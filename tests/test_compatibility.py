import inspect
import json

import numpy as np
import pytest
import torch
from helpers import ROOT, arrays, expects, small

import ispac
from ispac.learn.losses import label_loss
from ispac.learn.model import load_model
from ispac.optimize.system import ReducedSystem
from ispac.physics.system import Draws

pytestmark = expects("grating lobes", "barely lights")

STORED = ROOT / "tests" / "stored" / "v1"
LATER = ["ChannelFile", "redraw", "Draws", "Echoes", "beampattern", "draw", "loss", "response", "simulate"]
LATER += ["load_positions", "Positions", "Problem", "Score", "at_least", "at_most"]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_public_names_and_arguments_are_pinned():
    """Programs rely on these. Additions go at the end of a list, and nothing is removed."""
    pinned = json.loads((STORED / "interface.json").read_text())
    assert sorted(ispac.__all__) == sorted([*pinned, *LATER])
    for name, arguments in pinned.items():
        item = getattr(ispac, name)
        assert arguments == (
            list(inspect.signature(item).parameters)[: len(arguments)] if inspect.isfunction(item) else None
        )


@expects("default aperture")
def test_numpy_and_torch_inputs_agree():
    scenario = small()
    channels = ispac.design(scenario, refine=False).draws.channels[0].to(torch.complex64)
    result = ispac.design(scenario, channels)
    assert torch.equal(result.cost, ispac.design(scenario, channels.numpy().T).cost)
    design = ispac.Design(*(part[0].numpy() for part in vars(result.design).values()))
    assert torch.equal(ispac.score(scenario, design, channels.numpy()).sinr, result.score.sinr)


def test_format_1_design_opens():
    stored = arrays(STORED / "design.npz")
    score = ispac.score(ispac.load_scenario(STORED / "scenario.toml"), STORED / "design.npz")
    np.testing.assert_allclose(score.crb.numpy(), stored["crb"], rtol=1e-9)
    np.testing.assert_allclose(ispac.score(None, STORED / "design.npz").sinr.numpy(), stored["sinr"], rtol=1e-9)


def test_format_1_dataset_opens_and_trains(tmp_path):
    dataset = ispac.Dataset(STORED / "dataset")
    assert [row for shard in dataset for row in shard["row"]] == list(range(12))
    for shard, path in zip(dataset, sorted(dataset.path.glob("shard-*.npz")), strict=True):
        np.testing.assert_allclose(ispac.score(None, path).objective.numpy(), shard["objective"], rtol=1e-9)
    assert ispac.train(dataset, epochs=1, out=tmp_path).exists()


@expects("default aperture")
def test_format_1_model_predicts_as_it_did():
    draws = ispac.design(ispac.load_scenario(STORED / "scenario.toml"), STORED / "design.npz", refine=False).draws
    phases = load_model(STORED / "model.safetensors", "downlink").predict(ReducedSystem.of(draws)).phases.numpy()
    turned = np.exp(1j * (phases - np.load(STORED / "predicted-phases.npy")))
    np.testing.assert_allclose(turned / turned[:, :1], 1, atol=1e-2)


@pytest.mark.parametrize("name", ["point", "region"])
def test_format_2_model_predicts_as_it_did(link, name):
    keys = {"min_target_share": 0.1} | ({"target_spread_deg": 3, "target_spread_m": 4} if name == "region" else {})
    system, stored = ReducedSystem.of(Draws.drawn(small(link=link, **keys), range(2), 3)), STORED.with_name("v2")
    phases = load_model(stored / f"{link}.safetensors", link).predict(system).phases
    assert label_loss(system, phases, torch.from_numpy(np.load(stored / f"{link}-{name}.npy"))).max() < 1e-4


@pytest.mark.parametrize(
    ("name", "keys"),
    [("point", {"min_target_share": 0.1}), ("band", {"subcarriers": 2, "bandwidth_mhz": 100, "target_spread_deg": 3})],
)
def test_format_3_model_designs_as_it_did(name, keys):
    stored = STORED.with_name("v3")
    result = ispac.design(small(**keys), count=2, seed=3, method="learned", model=stored / "downlink.safetensors")
    np.testing.assert_allclose(result.cost, np.load(stored / "objectives.npz")[name], rtol=1e-3)
