import csv
import math
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from helpers import SMALL, expects, reference, small, summary
from hypothesis import given, settings
from hypothesis import strategies as st
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import ispac
from ispac.cli.printing.evaluation import print_evaluation
from ispac.learn.losses import label_loss
from ispac.learn.model import Model, load_model, read_tensors, shipped_path, write_tensors
from ispac.learn.network import Prediction, Shape
from ispac.optimize.starts import focus_phases, random_phases
from ispac.optimize.system import ReducedSystem
from ispac.physics.system import Draws
from ispac.studies import statistics
from ispac.studies.designing import starts
from ispac.studies.designing.solve import Solver
from ispac.studies.learning import race
from ispac.studies.learning.evaluate import references
from ispac.studies.learning.race import Curves, race_in_turns

pytestmark = expects("grating lobes", "barely lights")


def weights(path):
    return read_tensors(path)[0]


@pytest.fixture(scope="module")
def trained(dataset, tmp_path_factory):
    return ispac.train(dataset, epochs=4, out=tmp_path_factory.mktemp("train"))


@settings(max_examples=10)
@given(seed=st.integers(0, 1000), order=st.permutations(range(4)), spread=st.sampled_from([0, 1]))
def test_prediction_ignores_the_users_order_and_phases(link, seed, order, spread):
    draws = Draws.drawn(ispac.Scenario(link=link, min_sinr_db=[0, 5, 10, 12], target_spread_deg=spread), [0], seed)
    turns = torch.exp(1j * torch.tensor(order, dtype=torch.float64))[:, None]
    changed = replace(draws, channels=draws.channels[:, order] * turns, min_sinr=draws.min_sinr[:, order])
    model = load_model(None, link)
    assert (
        label_loss(
            ReducedSystem.of(draws), *(model.predict(ReducedSystem.of(each)).phases for each in (draws, changed))
        )
        < 1e-4
    )


def test_label_loss_ignores_each_sub_arrays_phase():
    system = ReducedSystem.of(Draws.drawn(small(), [0], 0))
    phases = random_phases(system, 0)
    assert label_loss(system, phases, phases + torch.arange(8).repeat_interleave(2)) < 1e-12
    assert label_loss(system, phases, random_phases(system, 1)) > 0.1


@expects("default aperture")
def test_shipped_weights_come_close_with_one_digital_solve(link):
    draws, known = reference(f"{link}-64-20db")
    best = known["best_known_crb_trace"]
    ratio = (ispac.design(draws.scenario, draws.channels, start="learned", refine=False).cost / best)[best.isfinite()]
    assert ratio.median() <= 1.05 and ratio.quantile(0.9, interpolation="lower") <= 1.2
    assert shipped_path(link).stat().st_size < 2e6


@expects("default aperture", "too close for the Fresnel form")
def test_learned_start_warns_refuses_and_falls_back(monkeypatch):
    with pytest.warns(ispac.IspacWarning, match=r"target_range_m = 2.0 \(trained on 3 to 60\)"):
        ispac.design(ispac.Scenario(target_range_m=2), start="learned", refine=False)
    with pytest.raises(ispac.InputError, match="model for the uplink"):
        ispac.design(model=shipped_path("uplink"), start="learned")
    monkeypatch.setattr(Model, "predict", lambda self, system: Prediction(focus_phases(system), system.snr, None))
    draws, _ = reference("downlink-64-20db")
    with pytest.warns(ispac.IspacWarning, match="infeasible on . of 4 draws"):
        result = ispac.design(draws.scenario, draws.channels[:4], start="learned")
    assert result.feasible.all() and "fixed-point" in result.start


def test_auto_takes_the_start_that_measures_best(link):
    scenario = ispac.Scenario(link=link, min_sinr_db=15)
    costs = {
        start: ispac.design(scenario, count=8, start=start, refine=False).cost
        for start in ("auto", "focus", "fixed-point", "learned")
    }
    assert (costs.pop("auto") <= 1.003 * torch.stack(list(costs.values())).amin(0)).all()


def test_auto_runs_the_network_only_where_it_pays():
    region = {"target_spread_deg": 1, "users": 1}
    cases = [
        ({}, "learned"),
        ({"link": "uplink"}, "fixed-point"),
        (region, "learned"),
        (region | {"target_spread_deg": 8}, "fixed-point"),
        (region | {"link": "uplink", "cancel_echo": True}, "fixed-point"),
        (region | {"link": "uplink"}, "learned"),
    ]
    assert [ispac.design(keys, tolerance=0.1).start for keys, _ in cases] == [[start] for _, start in cases]
    few, many = ({"link": "uplink", "users": users} for users in (4, 8))
    assert "learned" not in ispac.design(few, count=128, tolerance=0.1).start
    assert "learned" in ispac.design(many, count=32, tolerance=0.1).start


def test_models_that_do_not_fit_are_refused(tmp_path):
    tensors, content = read_tensors(shipped_path("downlink"))
    cases = {
        "does not fit": (tensors | {"read.bias": torch.zeros(3)}, content),
        "NaN": (tensors | {"read.bias": math.nan * tensors["read.bias"]}, content),
        "upgrade ispac": (tensors, content | {"format_version": 4}),
    }
    for message, parts in cases.items():
        write_tensors(tmp_path / "model.safetensors", *parts)
        with pytest.raises(ispac.InputError, match=message):
            load_model(tmp_path, "downlink")


def test_training_logs_and_keeps_the_best_epoch(trained):
    events = EventAccumulator(str(trained.parent / "tensorboard")).Reload()
    wanted = {"train/crb_loss", "train/label_loss", "validation/crb_over_label_median", "validation/feasible_share"}
    assert wanted <= set(events.Tags()["scalars"]) and events.Tags()["images"] == ["beams/learned"]
    assert events.PluginTagToContent("hparams")
    monitored = [event.value for event in events.Scalars("validation/mean_log_ratio")]
    assert summary(trained.parent)["best_epoch"] == 1 + monitored.index(min(monitored))
    assert weights(trained)["write.weight"].any() and weights(trained)["steer.weight"].any()


def test_an_interrupted_run_resumes_to_the_same_weights(dataset, trained, tmp_path):
    def interrupt(done, total):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ispac.train(dataset, epochs=4, out=tmp_path, progress=interrupt)
    seen = []
    resumed = ispac.train(dataset, epochs=4, out=tmp_path, progress=lambda done, total: seen.append(done))
    assert seen == [2, 3, 4]
    torch.testing.assert_close(weights(resumed), weights(trained), rtol=0, atol=0)
    with pytest.raises(ispac.InputError, match="--resume"):
        ispac.train(dataset, epochs=5, out=tmp_path)
    ispac.train(dataset, epochs=5, out=tmp_path, resume=True)
    assert summary(tmp_path)["epochs"] == 5


def test_a_format_1_network_resumes_and_can_be_widened(dataset, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Shape, "newest", lambda link: Shape(link, 16, 48))
        ispac.train(dataset, epochs=1, out=tmp_path / "narrow")
    narrow = ispac.train(dataset, epochs=2, out=tmp_path / "narrow", resume=True)
    wide = ispac.train(dataset, epochs=1, out=tmp_path / "wide", init=narrow, learning_rate=1e-12, loss="both")
    models = [load_model(path, "downlink") for path in (narrow, wide)]
    assert [model.network.shape.inputs for model in models] == [24, 36]
    kept, widened = (weights(path)["read.weight"] for path in (narrow, wide))
    torch.testing.assert_close(widened, torch.nn.functional.pad(kept, (0, 12)))
    with pytest.raises(ispac.InputError, match="predicts the phases alone"):
        ispac.design(method="learned", model=narrow)
    assert models[1].invested_seconds > models[0].invested_seconds


@expects("probe must be weak")
@pytest.mark.slow
def test_all_systems_train_and_evaluate_together(link, tmp_path):
    variants = [{"target_spread_deg": 3, "target_spread_m": 2}, {"min_target_share": 0.1}]
    variants += [{"subcarriers": 2, "bandwidth_mhz": 50}, {"main_rows": 2, "assist_rows": 2, "target_elevation_deg": 9}]
    recipe = SMALL | {"link": link, "variants": variants, "split": [0.5, 0.25, 0.25]}
    data = ispac.generate(recipe, count=16, method="direct", tolerance=0.05, out=tmp_path / "set")
    model = ispac.train(data, epochs=1, init="shipped", out=tmp_path / "model")
    report = ispac.evaluate(data, model, starts=["fixed-point", "learned"], outside=1, repeats=1, tolerance=0.05)
    test = report["sets"]["test"]
    assert test["starts"]["learned"]["before_over_optimiser_median"] < 1.1
    assert test["methods"]["method learned"]["after_over_optimiser_median"] < 1.2


def test_what_the_network_cannot_take_is_refused_before_any_work(tmp_path):
    data = ispac.generate(small(connection="full"), count=10, method="direct", tolerance=0.1, out=tmp_path / "set")
    for call in (ispac.train, ispac.evaluate):
        with pytest.raises(ispac.InputError, match='does not take connection = "full"'):
            call(data, out=tmp_path / "out")


def test_no_start_is_measured_against_its_own_run():
    label = torch.tensor([1.0, 1.0])
    results = {"fixed-point": label, "untrained": torch.tensor([0.9, math.inf]), "learned": torch.tensor([0.5, 0.5])}
    found = references(label, results, ["fixed-point"])
    expected = {"fixed-point": [0.9, 1], "untrained": [1, 1], "learned": [0.9, 1]}
    torch.testing.assert_close(found, {name: torch.tensor(each).float() for name, each in expected.items()})


def test_labels_of_the_other_method_are_not_solved_again(dataset, monkeypatch):
    monkeypatch.delattr(sys.modules[references.__module__], "_solved_apart")
    report = ispac.evaluate(dataset, method="pdd-ao", limit=1, outside=0, starts=["fixed-point"])
    assert 0 < abs(report["sets"]["test"]["starts"]["fixed-point"]["after_over_optimiser_median"] - 1) < 0.05


def test_evaluation_uses_test_rows_only(dataset, trained, run):
    code, table, _ = run(
        "evaluate", dataset.path, "--model", trained, "--outside", 1, "--repeats", 2, "--out", "report"
    )
    assert code == 0 and "nearest-label" in table
    with open("report/draws.csv") as file:  # noqa: PTH123
        used = {int(row["row"]) for row in csv.DictReader(file) if row["set"] == "test"}
    assert used == {row for shard in dataset for row in shard["row"][shard["split"] == "test"]}
    rows = summary("report")["sets"]["test"]["starts"]
    assert rows["random"]["before_over_optimiser_median"] > 2 > rows["learned"]["before_over_optimiser_median"]
    assert all(row["after_over_optimiser_median"] < 1.01 and row["draws"] == 8 for row in rows.values())
    assert "outside" in summary("report")["sets"]
    total, times = (
        summary("report")["sets"]["test"]["total"],
        {name: row["total_seconds"] for name, row in rows.items()},
    )
    assert times[total["best_unlearned"]] == min(seconds for name, seconds in times.items() if name != "learned")
    assert total["speed_up_low"] < total["speed_up"] < total["speed_up_high"]
    assert "too small a sample" in table and "as fast" not in table and len(table.splitlines()) < 19
    assert "--method learned gives" in table and "method learned" in Path("report/crb-against-time.csv").read_text()


def test_timings_take_turns_after_a_warm_up():
    result, calls = ispac.design(count=2, seed=3, refine=False), []

    def solver(name):
        return Solver.of(
            start=lambda draws: calls.append((name, len(draws))) or torch.zeros(len(draws), 64), tolerance=0.1
        )

    raced = race_in_turns(result.draws, {name: solver(name) for name in "ab"}, 0, 3)
    assert {name for name, size in calls[:-12] if size == 1} == {"a", "b"}
    assert calls[-12::2] == [(name, 2) for name in "abbaab"]
    curves, times = raced["a"]
    assert times.shape[:2] == (2, 3) and torch.equal(curves.seconds, times.median(1).values)


def test_evaluation_by_pdd_ao(dataset):
    report = ispac.evaluate(dataset, method="pdd-ao", limit=1, outside=0, starts=["learned"])
    row = report["sets"]["test"]["starts"]["learned"]
    assert row["draws"] == 1 and 0 < row["seconds_to_5pct_median"] < row["seconds_median"]


def test_a_verdict_on_speed_needs_a_sample_that_carries_it(dataset, capsys):
    report = ispac.evaluate(dataset, limit=2, outside=0, repeats=1, starts=["fixed-point", "learned"])
    total = report["sets"]["test"]["contenders"]["learned"]["total"]
    for low, draws, words in (
        (1.2, 2, "too small a sample"),
        (0.9, 50, "within the timing noise"),
        (1.2, 50, "as fast"),
    ):
        total |= {"speed_up": 1.3, "speed_up_low": low, "speed_up_high": 1.4}
        report["sets"]["test"]["starts"]["fixed-point"]["draws"] = draws
        print_evaluation(report | {"repeats": 3})
        assert words in capsys.readouterr().out


def test_evaluate_times_the_calls_that_design_makes(dataset, monkeypatch):
    calls, check = [], starts._unserved
    monkeypatch.setattr(starts, "_unserved", lambda *arguments: calls.append(len(arguments[0])) or check(*arguments))
    ispac.evaluate(dataset, limit=4, outside=0, repeats=1, starts=["learned"])
    assert sum(size for size in calls if size > 1) == 4  # the check that decides on the fallback


def test_a_stopped_evaluation_resumes(dataset, tmp_path, monkeypatch):
    def stop(done, total):
        if done > total / 2:
            raise KeyboardInterrupt

    options = {"limit": 2, "outside": 0, "repeats": 2, "starts": ["focus", "learned"], "out": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        ispac.evaluate(dataset, progress=stop, **options)
    kept, raced, honest = len(list(tmp_path.rglob("*.npz"))), [], race.race
    monkeypatch.setattr(race, "race", lambda *arguments, **keys: raced.append(1) or honest(*arguments, **keys))
    ispac.evaluate(dataset, **options)
    assert len(raced) < kept and not (tmp_path / "unfinished").exists() and summary(tmp_path)["repeats"] == 2


def test_few_bit_labels_train_and_evaluate(tmp_path):
    data = ispac.generate(small(phase_bits=3), count=10, method="direct", tolerance=0.05, out=tmp_path / "set")
    model = ispac.train(data, epochs=1, init="shipped", out=tmp_path / "model")
    row = ispac.evaluate(data, model, starts=["learned"], outside=0, repeats=1)["sets"]["test"]["starts"]["learned"]
    assert 0.9 < row["after_over_optimiser_median"] < 1.1


def test_failures_count_against_a_start():
    seconds = torch.tensor([[1.0, 2.0]] * 3)
    curves = Curves(seconds, seconds, torch.tensor([[3.0, 1.0], [math.inf, math.inf], [3.0, 2.0]]))
    times = curves.first_within(torch.ones(3))[0]
    assert times.tolist() == [2, math.inf, math.inf] and statistics.median(times.numpy()) == math.inf


def test_quantile_intervals_cover_the_truth():
    samples = torch.rand(400, 60, generator=torch.Generator().manual_seed(0)).numpy()
    rows = [statistics.quantile("q", sample, 0.5) for sample in samples]
    assert 0.93 <= sum(row["q_low"] <= 0.5 <= row["q_high"] for row in rows) / 400 < 0.995
