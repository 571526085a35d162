"""The public building blocks."""

import math

import numpy as np
import pytest
import torch
from helpers import arrays, expects, small
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import DataLoader

import ispac

pytestmark = expects("grating lobes", "barely lights")


def test_draws_stand_for_the_scenario(link):
    scenario = small(link=link)
    draws, result = ispac.draw(scenario, count=2, seed=5), ispac.design(scenario, count=2, seed=5)
    assert torch.equal(ispac.design(draws, seed=5).cost, result.cost) and draws.places.shape == (2, 2, 2)
    assert torch.equal(ispac.score(draws, result.design).sinr, result.score.sinr)
    assert torch.equal(ispac.crb(draws[1], result.design[[1]]), ispac.crb(None, result[[1]]))
    with pytest.raises(ispac.InputError, match="draws are given"):
        ispac.design(draws, count=3)


@given(angle=st.floats(-1.5, 1.5), distance=st.floats(1, 100))
def test_the_response_is_the_documented_one(angle, distance):
    scenario, x = small(target_wavefront="spherical"), np.linspace(0, 0.5, 16)
    path = np.sqrt(distance**2 + x**2 - 2 * distance * x * math.sin(angle))
    assert np.allclose(ispac.response(scenario, angle, distance), np.exp(-1j * scenario.wavenumber * (path - distance)))
    b = ispac.response(scenario, np.array([angle]), torch.tensor([[1.0], [2.0]]), "assist")
    assert b.shape == (2, 1, 4) and np.allclose(b, np.exp(1j * np.pi * np.arange(4) * math.sin(angle)))


def test_the_beampattern_and_its_gradient(link):
    result = ispac.design(small(link=link, connection="full"), count=2, refine=False)
    analog, digital, probe = vars(result.design).values()
    angle = torch.tensor([[0.1], [0.8]], dtype=torch.float64, requires_grad=True)
    a = ispac.response(result.draws, angle, [5, 9, 20])
    beams = (
        analog @ (digital @ digital.mH + probe) @ analog.mH
        if link == "downlink"
        else (analog @ analog.pinverse()).conj()
    )
    torch.testing.assert_close(
        ispac.beampattern(None, result, angle, [5, 9, 20]), torch.einsum("ijm,bmn,ijn->bij", a, beams, a.conj()).real
    )
    assert torch.autograd.gradcheck(lambda angle: ispac.beampattern(None, result, angle, 7), angle)
    with pytest.raises(ispac.InputError, match="radians"):
        ispac.beampattern(None, result, 45, 20)


@expects("cancel_echo has no effect")
@pytest.mark.parametrize(
    ("keys", "step", "error"),
    [
        ({}, 1e-5, 1e-3),
        ({"min_target_share": 0.2, "connection": "full", "rf_chains": 4}, 1e-5, 1e-3),
        ({"rf_chains": 2, "min_sinr_db": -3}, 1e-5, 1e-3),
        ({"min_sinr_db": 40}, 1e-5, 1e-3),
        ({"target_spread_deg": 2, "cancel_echo": True}, 3e-3, 2e-2),
    ],
    ids=str,
)
def test_the_loss_has_its_true_gradient(link, keys, step, error):
    draws, stream = ispac.draw(small(link=link, **keys), count=3, seed=2), torch.Generator().manual_seed(0)
    phases, way = (torch.randn(3, *draws.scenario.phase_shape, dtype=torch.float64, generator=stream) for _ in range(2))
    value = ispac.loss(draws, phases.requires_grad_())
    gradient = torch.autograd.grad(value.sum(), phases)[0]
    ahead, behind = (ispac.loss(draws, phases.detach() + sign * step * way) for sign in (1, -1))
    slope, size = (gradient * way).flatten(1).sum(1), gradient.flatten(1).norm(dim=1)
    assert value.isfinite().all() and (((ahead - behind) / (2 * step) - slope).abs() < error * size).all()
    solved = ispac.design(draws, start=phases.detach(), refine=False)
    torch.testing.assert_close(value.detach()[solved.feasible], solved.cost.log()[solved.feasible], rtol=0, atol=5e-3)


def test_design_points_to_loss_for_a_gradient():
    with pytest.warns(ispac.IspacWarning, match=r"no gradient.*ispac\.loss"):
        ispac.design(small(), start=torch.zeros(16, requires_grad=True), refine=False)


@expects("does not count", "have no effect")
def test_simulated_echoes_are_those_of_locate(link):
    result = ispac.design(small(link=link, min_target_share=0.1, target_spread_deg=0.2), refine=False)
    echoes = ispac.simulate(None, result, trials=5, seed=3)
    assert echoes.echo.shape == (5, 4 if link == "downlink" else 8, 128) and (echoes.analog is None) == (
        link == "downlink"
    )
    found = ispac.estimate(echoes.scenario, echoes.echo, echoes.waveform, echoes.analog)
    torch.testing.assert_close(
        found.distance, ispac.locate(design=result, trials=5, seed=3).distance, rtol=1e-5, atol=0
    )


@expects("default aperture")
def test_a_design_a_result_and_a_file_are_alike(link, tmp_path):
    scenario = small(link=link, min_target_share=0.1)
    result = ispac.design(scenario, refine=False, out=tmp_path)
    np.savez(tmp_path / "bare.npz", **{name: arrays(tmp_path / "design.npz")[name] for name in vars(result.design)})
    expected = ispac.locate(design=result, trials=3).distance
    for system, design in (
        (None, result),
        (None, tmp_path),
        (scenario, result.design),
        (scenario, tmp_path / "bare.npz"),
    ):
        torch.testing.assert_close(ispac.crb(system, design), result.score.crb)
        torch.testing.assert_close(
            ispac.locate(system, design=design, channels=result.draws.channels, trials=3).distance, expected
        )
    assert len(ispac.plot(tmp_path).axes) == len(ispac.plot(result.draws, result.design).axes)
    with pytest.warns(ispac.IspacWarning, match=f"default {link}"):
        assert ispac.plot(result.design).axes
    assert math.isnan(ispac.locate(scenario, design=result.design, trials=2).summary["served_share"])


def test_rows_go_through_torchs_own_loader(tmp_path):
    data = ispac.generate(small(), count=20, method="direct", tolerance=0.1, out=tmp_path)
    assert next(iter(DataLoader(data, batch_size=20)))["row"].tolist() == list(range(20))
    train = torch.cat([batch["row"] for batch in DataLoader(data.split("train"), batch_size=3, shuffle=True)])
    assert sorted(train.tolist()) == [row for shard in data for row in shard["row"][shard["split"] == "train"]]


def test_the_loader_gives_draws_with_their_labels(dataset):
    loader, seen = dataset.loader("train", batch_size=5, shuffle=True), []
    for draws, labels in loader:
        score = ispac.score(draws, labels)
        assert score.feasible.all() and len(draws) <= 5
        seen.append(score.objective)
    stored = np.concatenate([shard["objective"][shard["split"] == "train"] for shard in dataset])
    assert len(seen) == len(loader) and np.allclose(torch.cat(seen).sort().values, np.sort(stored))
