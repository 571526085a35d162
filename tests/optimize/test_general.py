"""The general descent: its figures against the check's, and problems that no goal names."""

from dataclasses import replace

import pytest
import torch
from helpers import INPUTS, expects, small

import ispac
from ispac.numerics.constrained import minimise
from ispac.optimize.direct.run import final_score
from ispac.optimize.general.merit import GeneralMerit
from ispac.optimize.starts import fixed_point_phases
from ispac.optimize.system import ReducedSystem
from ispac.physics.goals import problem_of
from ispac.physics.problem import Problem, at_least
from ispac.physics.score import score_design

pytestmark = expects("grating lobes", "barely lights", "probe must be weak")

BAND = {"subcarriers": 2, "bandwidth_mhz": 100}


def first_iterate(draws, problem=None):
    system = ReducedSystem.of(draws)
    merit = GeneralMerit(replace(system, problem=problem or system.problem))
    return merit, merit.start(fixed_point_phases(system), merit.first_barrier())


def solved(draws, problem):
    merit, start = first_iterate(draws, problem)
    return final_score(draws, merit, minimise(merit, start)[0], 1e-3)


@pytest.mark.parametrize("keys", [BAND, {"target_angle_deg": [10, 40]}], ids=str)
def test_the_descent_and_the_check_give_the_same_figures(link, keys):
    draws = ispac.draw(small(link=link, cancel_echo=link == "uplink", **keys), count=2)
    merit, iterate = first_iterate(draws)
    sampled, checked = merit.forward(iterate).score, score_design(draws, merit.design(draws, iterate))
    for name in ("objective", "worst_sinr", "min_sinr", "rates", "sum_rate", "power", "target_share"):
        torch.testing.assert_close(getattr(sampled, name), getattr(checked, name), rtol=1e-5, atol=0, msg=name)


@pytest.mark.parametrize("keys", [BAND, {"target_angle_deg": [10, 40]}, {"target_spread_deg": 2}], ids=str)
def test_the_slope_that_the_network_reads_is_autograds(keys):
    merit, iterate = first_iterate(ispac.draw(small(**keys), count=2))
    sensing, (gram,) = merit.system.sensing, merit.forward(iterate).score.grams
    own = sensing.slope(gram, torch.full_like(sensing.unit, 0.1))
    crb = sensing.crb(gram.requires_grad_())
    (expected,) = torch.autograd.grad(-(crb.value.log() + 0.1 * crb.darkness()).sum(), gram)
    torch.testing.assert_close(own, (expected + expected.mH) / 2, rtol=1e-6, atol=1e-8 * float(own.abs().max()))


def test_a_new_objective_and_a_new_limit_need_only_their_formulas(link):
    """The most even rates for the sum that they are held to."""

    def fair_rate(score):
        return score.rates.log().mean(-1).exp()

    draws = ispac.draw(small(link=link, goal="sum-rate", min_sinr_db=-10, max_rcrb_m=0.5), count=2)
    limits = problem_of(draws.scenario).subject_to
    most, fair = (solved(draws, Problem(maximize=each, subject_to=limits)) for each in ("sum_rate", fair_rate))
    assert fair.feasible.all() and (fair_rate(fair) > 0.999 * fair_rate(most)).all()

    floor = 0.9 * float(most.sum_rate.min())
    sensing = solved(draws, Problem(minimize="objective", subject_to=(*limits, at_least("sum_rate", floor))))
    assert (sensing.sum_rate >= floor).all() and (sensing.objective < 0.9 * most.objective).all()


def test_a_further_limit_takes_a_point_target_to_the_general_descent_and_keeps_its_bound(monkeypatch):
    def with_limit(scenario):
        problem = problem_of(scenario)
        return replace(problem, subject_to=(*problem.subject_to, at_least("sum_rate", 12, "CRB cap")))

    draws = ispac.draw(small(min_target_share=0.3), count=2)
    plain = ispac.design(draws)
    assert (plain.bound > 0).all() and (plain.score.sum_rate < 12).all()
    for module in ("optimize.system", "optimize.sensing.point", "physics.score"):
        monkeypatch.setattr(f"ispac.{module}.problem_of", with_limit)
    limited = ispac.design(draws, start="fixed-point")
    assert (limited.score.sum_rate >= 12).all()
    torch.testing.assert_close(limited.bound, plain.bound, rtol=0.03, atol=0)


@expects("far from the best", "there are no users")
def test_a_start_that_hardly_lights_some_rows_still_descends():
    scenario = ispac.load_scenario(INPUTS / "hard-downlink-targets.toml", users=0, phase_bits=None)
    result = ispac.design(scenario, restarts=0)
    assert result.cost < 1.5 * result.bound


def test_the_sum_rate_does_not_fall_as_the_cap_loosens():
    keys = {"goal": "sum-rate", "rf_chains": 64, "min_sinr_db": -40}
    rates = torch.stack(
        [ispac.design(keys | {"max_rcrb_m": cap}, count=2).score.sum_rate for cap in (0.0538, 0.054412)]
    )
    assert (rates[1] >= rates[0]).all() and rates[1, 1] > 29.06


def test_it_runs_inside_inference_mode(link):
    scenario = small(link=link, target_spread_deg=2)
    with torch.inference_mode():
        inside = ispac.design(scenario, restarts=0)
        assert inside.bound.isfinite().all() and ispac.loss(inside.draws, torch.zeros(16)).isfinite().all()
    assert inside.cost == ispac.design(scenario, restarts=0).cost
