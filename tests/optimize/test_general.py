"""The general descent: its figures against the check's, and cases on which it once ended poorly."""

import pytest
import torch
from helpers import INPUTS, expects, small

import ispac
from ispac.numerics.constrained import minimise
from ispac.optimize.general.merit import GeneralMerit
from ispac.optimize.starts import fixed_point_phases
from ispac.optimize.system import ReducedSystem
from ispac.physics.goals import Wishes
from ispac.physics.measures import NAMED
from ispac.physics.score import score_design

pytestmark = expects("grating lobes", "barely lights", "probe must be weak")

BAND = {"subcarriers": 2, "bandwidth_mhz": 100}


def first_iterate(draws):
    merit = GeneralMerit(ReducedSystem.of(draws))
    return merit, merit.start(fixed_point_phases(merit.system), merit.first_barrier())


@pytest.mark.parametrize(
    ("keys", "tolerance"),
    [
        (BAND, 1e-5),
        ({"target_angle_deg": [10, 40], "connection": "full"}, 1e-5),
        ({"target_velocity_mps": [3, 5]}, 5e-3),  # on 3 times of the block, and not on 8
        ({"target_spread_deg": 1, "target_spread_m": 2, "min_target_share": 0.2}, 0.03),
    ],
    ids=str,
)
def test_the_descent_and_the_check_give_the_same_figures(link, keys, tolerance):
    wishes = Wishes(ispac.Problem(subject_to=[ispac.at_most(name, 1e30) for name in NAMED]))
    draws = ispac.draw(small(link=link, cancel_echo=link == "uplink", **keys), count=2).with_wishes(wishes)
    merit, iterate = first_iterate(draws)
    iterate = minimise(merit, iterate, evaluations=20)[0]  # a start may have blind spots between the nodes
    sampled, checked = merit.forward(iterate).score.unsmoothed(), score_design(draws, merit.design(draws, iterate))
    for name in NAMED:
        own, true = getattr(sampled, name), getattr(checked, name)
        if name == "crb":  # whose entries beside the diagonal may be near zero
            roots = true.diagonal(dim1=1, dim2=2).sqrt()
            own, true = (2 + each / roots[:, None] / roots[..., None] for each in (own, true))
        torch.testing.assert_close(own, true, rtol=tolerance, atol=0, msg=name)
    torch.testing.assert_close(sampled.beams @ sampled.beams.mH, checked.beams @ checked.beams.mH)


@pytest.mark.parametrize("keys", [BAND, {"target_angle_deg": [10, 40]}, {"target_spread_deg": 2}], ids=str)
def test_the_slope_that_the_network_reads_is_autograds(keys):
    merit, iterate = first_iterate(ispac.draw(small(**keys), count=2))
    sensing, (gram,) = merit.system.sensing, merit.forward(iterate).score.grams
    own = sensing.slope(gram, torch.full_like(sensing.unit, 0.1))
    crb = sensing.crb(gram.requires_grad_())
    (expected,) = torch.autograd.grad(-(crb.value.log() + 0.1 * crb.darkness()).sum(), gram)
    torch.testing.assert_close(own, (expected + expected.mH) / 2, rtol=1e-6, atol=1e-8 * float(own.abs().max()))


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


@expects("far from the best")
def test_users_with_nearly_one_channel_are_dropped_where_that_gives_more_rate():
    keys = {"goal": "sum-rate", "min_sinr_db": -torch.inf, "user_angle_deg": [40, 50], "scatterers": 0}
    result = ispac.design(keys | {"max_rcrb_m": 0.06}, count=2)
    assert (result.score.sum_rate > torch.tensor([33.0, 18.0])).all()


def test_an_sinr_that_holds_by_construction_needs_no_higher_penalty():
    result = ispac.design({"link": "uplink", "subcarriers": 64, "bandwidth_mhz": 400}, seed=7100)
    assert result.iterations < 400 and result.cost < 1.07 * result.bound


def test_it_runs_inside_inference_mode(link):
    scenario = small(link=link, target_spread_deg=2)
    with torch.inference_mode():
        inside = ispac.design(scenario, restarts=0)
        assert inside.bound.isfinite().all() and ispac.loss(inside.draws, torch.zeros(16)).isfinite().all()
    assert inside.cost == ispac.design(scenario, restarts=0).cost
