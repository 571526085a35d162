"""A user's problem, measures, channel model and parameters, through every command."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import arrays, expects, heard, sets, small, summary, table

import ispac
from ispac import Problem, at_least, at_most

pytestmark = expects("grating lobes", "barely lights")
CAPPED = small(max_rcrb_m=0.5)
MINE = """
import torch
import ispac

def efficiency(score, *, circuits_w=1.0):
    return score.sum_rate / (score.power / 0.3 + circuits_w)

def problem(*, peak_w=0.05):
    return ispac.Problem(maximize=efficiency, subject_to=[ispac.at_most("antenna_power", peak_w)])

def noisy(draws, *, Share=0.5, seed):
    noise = torch.randn(draws.channels.shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(seed))
    return draws.channels + Share * draws.channels.abs() * noise

def weakest(score):
    return score.sinr.amin(1).numpy()
"""


def efficiency(score, *, circuits_w=1.0):
    return score.sum_rate / (score.power / 0.3 + circuits_w)


@pytest.fixture(scope="module")
def plain():
    return heard(ispac.design, small(), count=2)[0]


@pytest.mark.parametrize(
    ("measure", "message"),
    [
        (lambda score: score.sum_rate.mean(), "first axis is the draw"),
        (lambda score: score.rates, "one value a draw"),
        (lambda score: 3.0, "returned a float"),
        (lambda score: score.beams[:, 0, 0], "complex"),
        (lambda score: score.sum_rate.detach(), "has no gradient"),
        (lambda score: (score.sum_rate > 3).double(), "has no gradient"),
        (lambda score: score.sum_rate / score.power.max(), "mixes draws"),
        (lambda score: score.sum_rate + torch.rand(len(score)), "other values each time"),
        (lambda score: (-score.power).log(), "is NaN"),
        (lambda score: score.sum_rate + (0 * score.power).sqrt(), "gradient of NaN"),
        (lambda score: score.beams[..., -1].abs().sum(-1), "how the probe is split"),
        (lambda score: score.sumrate, "did you mean 'sum_rate'"),
    ],
)
def test_a_faulty_measure_is_refused_by_name(measure, message):
    measure.__name__ = "faulty"
    with pytest.raises(ispac.InputError, match=f"faulty.*{message}|{message}.*faulty"):
        ispac.design(CAPPED, problem=Problem(maximize=measure))


def test_a_gradient_that_misses_a_part_is_warned_of():
    with pytest.warns(ispac.IspacWarning, match="gradient of the measure lambda does not match"):
        ispac.design(CAPPED, problem=Problem(maximize=lambda score: score.sum_rate - 100 * score.power.detach()))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Problem(minimize="power", maximize="sum_rate"), "not both"),
        (lambda: Problem(minimize="powr"), "did you mean 'power'"),
        (lambda: Problem(subject_to=[efficiency]), "at_most and at_least"),
        (lambda: at_most("power", math.nan), "finite number"),
        (lambda: ispac.design(small(), problem=Problem(subject_to=at_least("rates", [1, 2, 3]))), r"shape \(3,\)"),
        (lambda: ispac.design(small(), problem=lambda: 3), "an ispac.Problem was expected"),
        (
            lambda: ispac.design(small(), measures=[efficiency], parameters={"circuit_w": 2}),
            "did you mean 'circuits_w'",
        ),
        (lambda: ispac.design(small(), lambda draws: draws.channels[:, :1]), "channel model <lambda> returned"),
        (lambda: ispac.design(small(), lambda draws, *, users=2: draws), "also a scenario key"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ispac.InputError, match=message):
        make()


def test_the_model_checks_any_methods_design(plain):
    problem = Problem(subject_to=[at_most("antenna_power", 0.01), at_least(lambda score: score.rates - 20, 0, "rates")])
    score = ispac.score(None, plain, problem=problem)
    assert score.unmet == [["antenna_power", "rates"]] * 2
    assert score.shortfall[0]["antenna_power"] == pytest.approx(float(plain.score.antenna_power[0].max()) / 0.01 - 1)
    assert score.shortfall[0]["rates"] == pytest.approx(20 - float(plain.score.rates[0].min()))
    for method in ("zero-forcing", "learned", lambda draws: plain.design):
        result, told = heard(ispac.design, plain.draws, method=method, problem=problem)
        assert result.status == ["not-found"] * 2 and "antenna_power by" in told and "rates by" in told
        assert ("only minimises the CRB" in told) == isinstance(method, str)


def test_a_large_entry_does_not_excuse_a_small_one_under_a_limit_of_zero(plain):
    both = at_least(lambda score: torch.stack([score.sinr[:, 0], 1e-9 - score.crb[:, 0, 0]], 1), 0)
    assert not ispac.score(None, plain, problem=Problem(subject_to=both)).feasible.any()


@expects("only minimises the CRB")
def test_the_fallback_takes_the_draws_that_break_a_users_limit(plain):
    problem = Problem(subject_to=at_least("sinr", [10, 100]))
    assert ispac.design(plain.draws[0], method="learned", fallback=True, problem=problem).feasible


def test_a_sweep_reports_the_entry_that_is_nearest_to_its_own_limit(tmp_path):
    problem = Problem(subject_to=at_least("sinr", [2, 100]))
    (row,) = ispac.sweep(small(), vary={"users": [2]}, count=1, problem=problem, out=tmp_path)
    assert row["sinr"] == pytest.approx(100, rel=0.01)


def test_draws_do_not_carry_a_problem_into_another_call(plain):
    limited = ispac.design(plain.draws, problem=Problem(subject_to=[at_most("power", 0.5)]))
    assert (limited.score.power < 0.500001).all() and torch.equal(ispac.design(limited.draws).cost, plain.cost)


def test_keys_that_a_problem_overrides_are_named():
    told = heard(ispac.design, small(goal="sum-rate", max_rcrb_m=1), problem=Problem(minimize="objective"))[1]
    assert "goal has no effect" in told and "max_rcrb_m has no effect" in told


def test_measures_are_stored_under_their_names(tmp_path):
    def power(score):
        return 2 * score.power

    measures = [efficiency, power, "echo_snr", lambda score: score.rates, lambda score: score.feasible]
    result = ispac.design(small(), count=2, measures=measures, parameters={"circuits_w": 3}, out=tmp_path)
    assert list(result.score.measures) == ["efficiency", "own_power", "echo_snr", "lambda", "lambda_2"]
    expected = efficiency(result.score, circuits_w=3).numpy()
    np.testing.assert_allclose(arrays(tmp_path / "design.npz")["efficiency"], expected)
    np.testing.assert_allclose(summary(tmp_path)["draws"]["efficiency"], expected)


def test_no_sinr_target_is_stored_and_read_back(tmp_path):
    result = ispac.design(small(min_sinr_db=[-math.inf, 5]), out=tmp_path / "one")
    assert ispac.score(None, tmp_path / "one").feasible and result.draws.min_sinr[0, 0] == 0
    rows = ispac.sweep(small(), vary={"min_sinr_db": [-math.inf, 20]}, count=1, out=tmp_path / "curve")
    assert rows[0]["min_sinr_db"] == -math.inf and rows[0]["objective"] < rows[1]["objective"]


def test_a_channel_model_is_repeatable_and_paired_across_a_sweep(tmp_path):
    def faded(draws, *, gain=1.0, seed):
        seen.append(seed)
        return draws.replace(channels=gain * draws.channels)

    def strength(score):
        return score.draws.channels.abs().sum((1, 2))

    seen = []
    rows = ispac.sweep(small(), channels=faded, vary={"gain": [1, 2]}, measures=[strength], count=1, out=tmp_path)
    assert rows[1]["strength"] == pytest.approx(2 * rows[0]["strength"]) and seen[0] == seen[1]
    assert torch.equal(ispac.draw(small(), faded, parameters={"gain": 3}).channels, 3 * ispac.draw(small()).channels)


def test_every_command_takes_the_problem(run):
    Path("mine.py").write_text(MINE)
    own = *sets(max_rcrb_m=0.5), "--problem", "mine.py:problem", "--set", "peak_w=0.02"
    model = "--channels", "mine.py:noisy", "--set", "share=0.2"
    code, printed, _ = run("design", *own, *model, "--measure", "mine.py:weakest", "--out", "one")
    assert code == 0 and "efficiency" in printed and "weakest" in printed
    assert arrays("one/design.npz")["antenna_power"].max() <= 0.02 * (1 + 1e-6)

    code, printed, _ = run("score", "--design", "one", "--problem", "mine.py:problem", "--set", "peak_w=1e-4")
    assert code == 0 and "antenna_power by" in printed
    assert run("locate", *own, *model, "--trials", 2)[0] == 0
    assert run("generate", *own, *model, "--count", 1, "--workers", 1, "--out", "set")[0] == 0
    assert ispac.Dataset("set")[0]["efficiency"] > 0
    code, _, errors = run("train", "set")
    assert code == 2 and "labelled for another problem" in errors


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_sweep_varies_a_parameter_resumes_and_notices_an_edit(run, workers):
    Path("mine.py").write_text(MINE.replace("peak_w)]", "peak_w)][:0]"))
    command = "sweep", *sets(max_rcrb_m=0.5), "--problem", "mine.py:problem", "--vary", "circuits_w=0.1,10"
    command += "--channels", "mine.py:noisy", "--count", 1, "--workers", workers, "--out", "curve"
    assert run(*command)[0] == 0
    low, high = table("curve/sweep.csv")
    assert float(high["efficiency"]) < float(low["efficiency"]) <= float(low["fully_digital_efficiency"])
    assert float(low["power_dbm"]) < float(high["power_dbm"])
    assert run("redraw", "curve", "--panels", "efficiency")[0] == 0

    code, printed, errors = run(*command)
    assert code == 0 and "gave the same results" in printed + errors
    Path("mine.py").write_text(Path("mine.py").read_text().replace("0.3", "0.4"))
    code, _, errors = run(*command)
    assert code == 2 and "another version of" in errors and "Changed since then: efficiency;" in errors
