"""A user's method, start, network and estimator go wherever ours do."""

import math
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from helpers import SMALL, expects, sets, small, summary, table
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import ispac
from ispac.learn.model import read_tensors

pytestmark = expects("grating lobes", "barely lights")

MINE = """
import torch, ispac

def focused(draws):
    sign = -1 if draws.scenario.link == "downlink" else 1
    return sign * ispac.response(draws.scenario, draws.angle, draws.distance).angle()

def method(draws):
    return ispac.design(draws, start=focused, refine=False).design

def centre(echoes):
    return [0.78] * len(echoes), torch.full((len(echoes),), 20.5)

class Net(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weights = torch.nn.Parameter(torch.polar(torch.ones(32).double(), 6.3 * torch.rand(32).double()))

    def forward(self, draws):
        return self.weights.angle().expand(len(draws), -1)
"""
exec(MINE, mine := {})


def changed(**changes):
    def cheat(draws):
        design = mine["method"](draws)
        return replace(design, **{name: change(getattr(design, name)) for name, change in changes.items()})

    return cheat


def test_a_method_gets_what_ours_get(link):
    ours = ispac.design(small(link=link, min_sinr_db=0), count=2, start="focus", refine=False)
    own = ispac.design(ours.draws, method=mine["method"])
    assert own.status == ["converged"] * 2 and own.start == ["none"] * 2
    torch.testing.assert_close((own.cost, own.bound), (ours.cost, ours.bound), rtol=1e-5, atol=0)
    assert ispac.design(ours.draws, start=mine["focused"]).start == ["focused"] * 2


@pytest.mark.parametrize(
    ("changes", "unmet"),
    [
        ({"digital": lambda w: 2 * w}, "power"),
        ({"digital": lambda w: w.flip(-1)}, "sinr"),
        ({"analog": lambda f: f + 0.01}, "unit-modulus"),
    ],
)
def test_a_method_that_cheats_is_infeasible(changes, unmet):
    with pytest.warns(ispac.IspacWarning, match=f"design by cheat is infeasible.*{unmet}"):
        result = ispac.design(small(), method=changed(**changes))
    assert not result.feasible and result.score.crb.isnan().all()


@expects("does not count")
def test_a_method_cannot_ease_its_own_check():
    def easier(draws):
        draws.min_sinr.div_(10)
        return ispac.design(draws)

    assert ispac.design(small(), method=easier).score.unmet == [["sinr"]]


def broken(draws):
    return draws.no_such_thing


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": broken}, r"method broken raised AttributeError at test_own_ideas.py, line \d+"),
        ({"method": lambda draws: None}, "returned a NoneType, but an ispac.Design was expected"),
        (
            {"method": changed(digital=lambda w: w.mT)},
            r"cheat returned complex digital of shape \(1, 2, 8\).*\(1, 8, 2\)",
        ),
        ({"method": changed(digital=lambda w: w * math.nan)}, "cheat returned NaN or infinity in the digital"),
        ({"start": lambda draws: torch.zeros(3)}, r"start <lambda> returned phases of shape \(3,\).*\(1, 16\)"),
        ({"start": lambda draws: draws.channels[:, 0]}, "complex phases.*a real array"),
        ({"method": "mine.py:method"}, "on the command line"),
        ({"method": broken, "tolerance": 0.1}, "does not go with broken"),
    ],
)
def test_faults_name_the_function(options, message):
    with pytest.raises(ispac.InputError, match=message):
        ispac.design(small(), **options)


@pytest.mark.parametrize(
    ("found", "message"),
    [
        ((1, 2, 3), "a pair"),
        (([0.7], [20]), r"shape \(1,\).*\(2,\)"),
        (([45, 45], [20, 20]), "radians"),
        (([0, math.nan], [1, 1]), "trial 1"),
    ],
)
def test_faults_of_an_estimator(found, message):
    with pytest.raises(ispac.InputError, match=f"estimator <lambda> returned.*{message}"):
        ispac.locate(small(), estimator=lambda echoes: found, trials=2)


@pytest.mark.slow
def test_a_method_may_use_gradients_wherever_it_runs(tmp_path):
    def descent(draws):
        phases = mine["focused"](draws).requires_grad_()
        gradient = torch.autograd.grad(
            ispac.loss(draws, phases).sum() + ispac.beampattern(draws, mine["method"](draws), 0, 9).sum(), phases
        )[0]
        return ispac.design(draws, start=(phases - gradient).detach(), refine=False)

    found = ispac.locate(small(target_spread_deg=0.5, min_target_share=0.1), method=descent, frames=2, trials=2)
    assert found.summary["frames"][1]["spread_rad"] < found.summary["frames"][0]["spread_rad"]


def test_a_fault_loses_no_finished_work(tmp_path):
    calls = []

    def method(draws):
        calls.append(len(draws))
        assert len(calls) != 3
        return mine["method"](draws)

    with pytest.raises(ispac.InputError, match="method method raised AssertionError"):
        ispac.generate(small(), count=8, method=method, out=tmp_path)
    data = ispac.generate(small(), count=8, method=method, out=tmp_path)
    assert calls[3:] == [1, 1, 2, 2]  # a draw of each kept shard to check it, and then the two missing shards
    assert {name for shard in data for name in shard["method"]} == {"method"}


@pytest.mark.slow
def test_closures_travel_to_workers_and_keep_their_names(tmp_path):
    methods = [
        lambda draws, share=share: ispac.design(replace(draws, scenario=draws.scenario.replace(min_target_share=share)))
        for share in (0, 0.5)
    ]
    rows = ispac.sweep(small(), vary={"method": [*methods, "direct"]}, count=2, workers=2, out=tmp_path)
    assert [row["method"] for row in rows] == ["<lambda>", "<lambda> 2", "direct"]
    assert rows[1]["objective"] > rows[0]["objective"] == pytest.approx(rows[2]["objective"], rel=1e-2)
    assert ispac.redraw(tmp_path).exists()


def test_the_command_line_names_code(run):
    Path("mine.py").write_text(MINE)
    assert (
        run("design", *sets(), "--method", "mine.py:method", "--out", "d")[0] == 0
        and summary("d")["method"] == "method"
    )
    assert "centre, 3 trials" in run("locate", "--design", "d", "--estimator", "mine.py:centre", "--trials", 3)[1]
    assert "did you mean 'focused'" in run("design", "--start", "mine.py:focus")[2]
    sweep = ("sweep", *sets(), "--vary", "start=mine.py:focused,random", "--no-refine", "--count", 2, "--workers", 1)
    assert run(*sweep)[0] == 0 and [row["start"] for row in table(next(Path("runs").glob("sweep-*/sweep.csv")))] == [
        "focused",
        "random",
    ]
    (first,) = Path("runs").glob("sweep-*")
    Path("mine.py").write_text(MINE.replace("return sign", "return -sign"))
    assert "another version of focused" in run(*sweep, "--out", first)[2]
    assert run(*sweep)[0] == 0 and len(list(Path("runs").glob("sweep-*"))) == 2


@pytest.mark.slow
def test_a_network_trains_and_is_evaluated_beside_ours(dataset, tmp_path):
    torch.manual_seed(0)
    network = mine["Net"]()
    model = ispac.train(dataset, network=network, epochs=5, batch_size=4, learning_rate=0.3, out=tmp_path)
    losses = [
        event.value for event in EventAccumulator(str(tmp_path / "tensorboard")).Reload().Scalars("train/crb_loss")
    ]
    assert losses[-1] < losses[0] - 0.5 and torch.equal(read_tensors(model)[0]["weights"], network.weights)
    report = ispac.evaluate(dataset, starts=[network, "random", "learned"], repeats=1, limit=4)["sets"]["test"]
    before = {name: row["before_over_optimiser_median"] for name, row in report["starts"].items()}
    assert list(report["contenders"]) == ["learned", "Net"] and before["Net"] < before["random"] / 1.5
    with pytest.raises(ispac.InputError, match="your network Net, but not its code"):
        ispac.design(SMALL, model=model)


@pytest.mark.slow
def test_a_network_on_the_command_line(dataset, run):
    Path("net.py").write_text(MINE)
    assert run("train", dataset.path, "--network", "net.py:Net", "--epochs", 1, "--devices", 2, "--out", "m")[0] == 0
    trained = ("--network", "net.py:Net", "--model", "m")
    assert run("design", *sets(main_antennas=32, min_sinr_db=-5), *trained, "--no-refine", "--out", "d")[0] == 0
    weights = read_tensors(Path("m/model.safetensors"))[0]["weights"]
    assert torch.allclose(
        ispac.score(None, "d").crb,
        ispac.design(small(main_antennas=32, min_sinr_db=-5), start=weights.angle(), refine=False).score.crb,
    )
    assert (
        "With one digital solve, Net"
        in run("evaluate", dataset.path, *trained, "--starts", "focus", "--limit", 2, "--repeats", 1)[1]
    )
