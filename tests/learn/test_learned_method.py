"""The network's whole design, the multipliers, and the bound that waits until it is asked for."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import ROOT, arrays, assert_designs_hold, expects, sets, small, summary
from hypothesis import given, settings
from hypothesis import strategies as st

import ispac
from ispac.learn import streams
from ispac.learn.losses import crb_loss
from ispac.learn.model import Model, load_model
from ispac.learn.optimality import DigitalControls
from ispac.numerics import constrained
from ispac.optimize.direct import bound
from ispac.optimize.exact import interior_point
from ispac.optimize.starts import focus_phases
from ispac.optimize.system import ReducedSystem

pytestmark = expects("grating lobes", "barely lights", "far from the best")

REGION, UPLINK = {"target_spread_deg": 3, "target_spread_m": 4}, {"link": "uplink"}


@expects("trained range")
@pytest.mark.parametrize(
    ("keys", "median"),
    [
        ({}, 1.02),
        (UPLINK, 1.02),
        (REGION, 1.02),
        (REGION | UPLINK | {"cancel_echo": True}, 1.06),
        ({"min_target_share": 0.2, "echo_receiver": "main", "objective": "position"}, 1.04),
        ({"main_rows": 4, "assist_rows": 4, "target_elevation_deg": -12}, 1.05),
        ({"subcarriers": 3, "bandwidth_mhz": 400}, 1.02),
        ({"rf_chains": 4}, 1.1),
        ({"users": 0}, 1.02),
        ({"noise_dbm": -125}, 1.02),
    ],
    ids=str,
)
def test_it_comes_close_with_no_descent_and_no_convex_solve(keys, median, monkeypatch):
    best = ispac.design(keys, count=5, seed=6, tolerance=0.003, restarts=0)
    for module, name in ((constrained, "descend"), (interior_point, "follow_path")):
        monkeypatch.delattr(module, name)
    found = ispac.design(best.draws, method="learned")
    assert (found.cost / best.cost).nanmedian() <= median and not found.iterations.any()
    assert ispac.score(found.draws, found.design).feasible.sum() >= best.feasible.sum() - 1


@expects("trained range")
@settings(max_examples=10)
@given(
    seed=st.integers(0, 1000), sinr=st.floats(-5, 15), share=st.sampled_from([0, 0.3]), bits=st.sampled_from([None, 3])
)
def test_the_constraints_hold_in_closed_form_whatever_the_weights(seed, sinr, share, bits):
    draws = ispac.draw(small(min_sinr_db=sinr, min_target_share=share, phase_bits=bits, bs_power_dbm=45), seed=seed)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ispac.studies.designing.solve.load_model", lambda *where: load_model(*where).untrained())
        result = ispac.design(draws, method="learned")
    assert result.feasible.all()
    assert_designs_hold(result)
    torch.testing.assert_close(result.score.sinr, draws.min_sinr)


def test_a_failed_draw_is_reported_and_can_go_to_direct(run, monkeypatch):
    predict = Model.predict
    monkeypatch.setattr(Model, "predict", lambda self, each: replace(predict(self, each), phases=focus_phases(each)))
    command = "design", "--method", "learned", "--set", "min_sinr_db=20", "--count", 4
    assert "--fallback" in run(*command, "--out", "a")[2] and "not-found" in summary("a")["status_counts"]
    assert "direct takes" in run(*command, "--fallback", "--out", "b")[1]
    before, after = arrays("a/design.npz"), arrays("b/design.npz")
    assert "not-found" not in after["status"] and ((after["iterations"] > 0) == (before["status"] == "not-found")).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--fallback", "--method learned only"),
        ("--method learned --set connection=full", "use --method direct"),
        ("--method learned --set goal=power", "use --method direct"),
        ("--method learned --tolerance 0.01", "does not go with learned"),
    ],
)
def test_refusals(run, arguments, message):
    code, _, errors = run("design", *sets(), *arguments.split())
    assert code == 2 and message in errors


@pytest.mark.parametrize("method", ["learned", "direct", "zero-forcing"])
def test_the_bound_is_computed_once_and_only_when_it_is_read(method, monkeypatch):
    calls, honest = [], bound.fully_digital_bound
    monkeypatch.setattr(bound, "fully_digital_bound", lambda draws, **options: calls.append(1) or honest(draws))
    result = ispac.design(count=3, seed=1, method=method)
    assert result.status == ["converged"] * 3 and not calls
    torch.testing.assert_close(result.bound, honest(result.draws))
    assert result[1:].bound.equal(result.hybrid_bound[1:]) and len(calls) == 1
    assert not result.bounds.is_final.any(), "reading the bound leaves the result's fields as they were"


@settings(max_examples=10)
@given(seed=st.integers(0, 1000), sinr=st.floats(15, 30))
def test_the_cheap_proof_rules_out_only_what_the_bound_does(link, seed, sinr):
    draws = ispac.draw(small(link=link, users=4, min_sinr_db=sinr), count=8, seed=seed)
    assert not (bound.cannot_serve(ReducedSystem.of(draws)) & ~bound.fully_digital_bound(draws).isnan()).any()


@expects("found no feasible design", "trained range")
def test_a_status_asks_for_the_bound_if_only_that_can_tell():
    result = ispac.design({"min_sinr_db": 20, "min_target_share": 0.999}, method="learned")
    assert result.status_so_far == ["not-found"] and result.status == ["infeasible"] and result.bound.isnan()


@pytest.mark.parametrize("keys", [{}, REGION, {"subcarriers": 2, "bandwidth_mhz": 50}, UPLINK], ids=str)
def test_multipliers_are_the_slopes_of_the_optimum(keys):
    """By the users' noise on the downlink, and by their SINR targets on the uplink."""
    draws, step = ispac.draw(keys | {"min_sinr_db": 20}, count=3, seed=5), 0.05
    result = ispac.design(draws, tolerance=1e-5, restarts=0)
    changes = (
        {"min_sinr": draws.min_sinr * math.exp(step)}
        if keys == UPLINK
        else {"channels": draws.channels * math.exp(-step / 2)}
    )
    other = ispac.design(
        replace(draws, **changes), start=result.design.analog.sum(-1).angle(), tolerance=1e-5, restarts=0
    )
    slopes = (result.multipliers + other.multipliers).flatten(1).sum(1) / 2
    assert result.multipliers.shape == result.score.sinr.shape
    torch.testing.assert_close((other.cost / result.cost).log() / step, slopes, rtol=0.15, atol=0.01)


def test_pdd_ao_labels_store_their_multipliers_and_train(link, tmp_path):
    keys = {"link": link, "main_antennas": 32, "rf_chains": 8, "users": 2, "min_sinr_db": 20, "split": [0.5, 0.5, 0]}
    data = ispac.generate(keys, count=4, out=tmp_path / "set")
    stored = torch.stack([data[row]["multipliers"] for row in range(4)])
    own = ispac.design(ispac.draw({key: keys[key] for key in list(keys)[:-1]}, count=4)).multipliers
    assert (stored - own).abs().sum(1).nanmedian() < 0.3 * own.sum(1).nanmedian()
    model = ispac.train(data, epochs=1, loss="multipliers", out=tmp_path / "model")
    assert summary(model.parent)["metrics"]["train/multipliers_loss"] > 0


def test_labels_without_multipliers_are_named(tmp_path):
    data = ROOT / "tests" / "stored" / "v1" / "dataset"
    with pytest.raises(ispac.InputError, match="holds no multipliers"):
        ispac.train(data, loss="multipliers", out=tmp_path)


def test_the_loss_reaches_the_digital_controls():
    system, network = ReducedSystem.of(ispac.draw(REGION, count=4)), load_model(None, "downlink").untrained().network
    bias, place = network.steer.bias, DigitalControls._fields.index("growth")

    def loss(shift):
        bias.data[place] = shift
        return crb_loss(system, network(system), system.unit).mean()

    loss(0).backward()
    assert 0.3 < bias.grad[place] / ((loss(0.01) - loss(-0.01)) / 0.02) < 1.5


@given(seed=st.integers(0, 1000), users=st.integers(1, 4))
def test_the_mix_is_the_polar_factor_with_its_derivative(seed, users):
    gains = torch.from_numpy(np.random.default_rng(seed).normal(size=(1, users, 5, 2)).view(complex)[..., 0])

    def polar(matrix):
        left, _, right = torch.linalg.svd(matrix, full_matrices=False)
        return left @ right

    slopes = [
        torch.autograd.functional.vjp(each, gains, gains.flip(-1))
        for each in (polar, lambda x: streams._polar_factor(x)[:, :users])
    ]
    torch.testing.assert_close(*slopes, atol=1e-6, rtol=1e-6)


def test_a_learned_start_leaves_a_region_fewer_steps():
    runs = [
        ispac.design(REGION, count=8, tolerance=0.01, restarts=0, start=start) for start in ("learned", "fixed-point")
    ]
    assert (
        runs[0].iterations.sum() < 0.6 * runs[1].iterations.sum() and (runs[0].cost / runs[1].cost).nanmedian() < 1.01
    )


def test_many_designs_score_as_each_does_alone(link):
    result = ispac.design(REGION | {"link": link, "cancel_echo": link == "uplink"}, count=64, method="learned")
    alone = ispac.score(result.draws[:3], result.design[:3])
    assert alone.feasible.any()
    for name in ("objective", "worst_rcrb", "target_share"):
        torch.testing.assert_close(
            getattr(result.score, name)[:3], getattr(alone, name), rtol=1e-7, atol=0, equal_nan=True
        )
