"""The textbook methods and estimator, against plain versions of them."""

import pytest
import torch
from helpers import assert_designs_hold, expects, sets, small

import ispac

pytestmark = expects("grating lobes", "barely lights")

KEYS = {"main_antennas": 32, "min_sinr_db": 0}


def test_zero_forcing_nulls_and_beats_a_plain_beam_on_the_target():
    result = ispac.design(small(**KEYS), count=4, method="zero-forcing", start="fixed-point")
    (analog, digital, probe), draws = vars(result.design).values(), result.draws
    users = draws.channels @ analog
    heard = (users @ digital).abs()
    assert result.feasible.all() and (heard[:, 0, 1] < 1e-8 * heard[:, 0, 0]).all()
    assert (users @ probe).abs().max() < 1e-10 * users.abs().max()
    torch.testing.assert_close((result.score.sinr, result.score.power), (draws.min_sinr, torch.ones(4).double()))
    beam = (torch.eye(8) - users.pinverse() @ users) @ (ispac.response(draws, draws.angle, 20)[:, None] @ analog).mH
    plain = beam @ beam.mH * (probe.diagonal(0, 1, 2).sum(-1) / beam.abs().square().sum((1, 2)))[:, None, None]
    assert (result.cost < ispac.score(draws, ispac.Design(analog, digital, plain)).objective / 2).all()
    assert (result.cost / ispac.design(draws, start="fixed-point", refine=False).cost).median() < 1.1


def test_uplink_zero_forcing_nulls_the_echo():
    result = ispac.design(small(link="uplink", **KEYS), count=4, method="zero-forcing")
    heard = (
        ispac.response(result.draws, result.draws.angle, 20)[:, None].conj()
        @ result.design.analog
        @ result.design.digital
    )
    assert (
        result.feasible.all()
        and heard.abs().max() < 1e-8
        and torch.allclose(result.score.power, torch.ones(4).double())
    )


def test_the_matched_filter_is_matched(link):
    result = ispac.design(small(link=link, **KEYS), count=4, method="matched-filter")
    matched = (
        result.draws.channels @ result.design.analog
        if link == "downlink"
        else result.draws.channels.conj() @ result.design.analog
    )
    overlap = (
        (matched * result.design.digital.mT).sum(-1).abs() / matched.norm(dim=-1) / result.design.digital.norm(dim=1)
    )
    assert result.feasible.sum() >= 3 and torch.allclose(overlap[result.feasible], torch.tensor(1.0).double())
    assert_designs_hold(result)


@expects("have no effect", "cancel_echo has no effect")
@pytest.mark.parametrize("method", ["zero-forcing", "matched-filter", "alt-min"])
@pytest.mark.parametrize(
    "keys",
    [
        {"min_target_share": 0.1},
        {"target_spread_deg": 2},
        {"target_angle_deg": [-20, 40]},
        {"connection": "full"},
        {"phase_bits": 3},
        {"users": 0},
        {"rf_chains": 16},
    ],
    ids=str,
)
def test_the_baselines_take_every_system(link, method, keys):
    result = ispac.design(small(link=link, cancel_echo=True, min_sinr_db=-3, **keys), seed=3, method=method)
    assert result.feasible.all() and result.bound * (1 - 1e-4) <= result.cost < 8 * result.bound


def test_alt_min_comes_near_the_optimum(link):
    draws = ispac.draw(small(link=link, main_antennas=32, min_sinr_db=10), count=5)
    assert (ispac.design(draws, method="alt-min").cost / ispac.design(draws).cost).median() < 1.15


@pytest.mark.parametrize("keys", [{"link": "uplink"}, {"echo_receiver": "main"}], ids=str)
def test_music_2d_reaches_the_bound(keys):
    found = ispac.locate(keys | {"min_target_share": 0.2}, estimator="music-2d", trials=60).summary
    ratios = torch.tensor([found["ratio_range_m"], found["ratio_angle_rad"]])
    assert ((ratios > 0.75) & (ratios < 1.25)).all(), ratios


def test_music_2d_finds_several_targets_whose_echoes_are_not_coherent():
    keys = {"echo_receiver": "main", "target_angle_deg": [10, 40], "target_range_m": [2, 3], "spacing_wavelengths": 0.5}
    angles, ranges = torch.tensor([11.0, 38.0]).double().deg2rad(), torch.tensor([2.2, 2.7]).double()
    a, stream = ispac.response(keys, angles, ranges), torch.Generator().manual_seed(0)
    waveform, noise = torch.randn(2, 64, 100, dtype=a.dtype, generator=stream)
    found = ispac.estimate(keys, a.mT @ a @ waveform + 1e-3 * noise, waveform, estimator="music-2d")
    torch.testing.assert_close((found.angle[0], found.distance[0]), (angles, ranges), rtol=1e-3, atol=0)


def test_what_a_baseline_cannot_do_is_refused():
    with pytest.raises(ispac.InputError, match="curvature"):
        ispac.locate(estimator="music-2d")
    for method in ("zero-forcing", "pdd-ao"):
        with pytest.raises(ispac.InputError, match='goal = "power"; use --method direct'):
            ispac.design({"goal": "power"}, method=method)


def test_a_baseline_says_when_its_phases_may_be_the_networks(run):
    assert "our network" in run("design", *sets(), "--method", "zero-forcing")[1]
    assert "our network" not in run("design", *sets(), "--method", "zero-forcing", "--start", "focus")[1]


@expects("found no feasible design")
def test_alt_min_balances_the_users_of_a_demanding_uplink():
    """Five fixed weights serve 8 of these draws."""
    assert ispac.design({"link": "uplink", "min_sinr_db": 20}, count=24, method="alt-min").feasible.sum() >= 12
