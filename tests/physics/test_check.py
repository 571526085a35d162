"""The model's check has no holes: tolerances buy nothing, misses are told, and a region's figures are the true ones."""

import dataclasses
import logging
import warnings

import numpy as np
import pytest
import torch
from helpers import INPUTS, expects, random_design, sets, small
from hypothesis import given
from hypothesis import strategies as st

import ispac

pytestmark = expects("grating lobes", "barely lights")


def test_an_almost_semidefinite_probe_cancels_no_noise():
    scenario = ispac.Scenario(bs_power_dbm=46, noise_dbm=-100, user_range_m=(5, 10))
    result = ispac.design(scenario)
    design, noise = result.design, scenario.noise_power
    effective = result.draws.channels @ design.analog
    inverse = torch.linalg.pinv(effective)
    unheard = torch.eye(16) - inverse @ effective
    probe = 0.9 * unheard @ design.probe_covariance @ unheard.mH - 0.99 * noise * inverse @ inverse.mH
    score = ispac.score(result.draws, ispac.Design(design.analog, inverse * (0.11 * noise) ** 0.5, probe))
    assert score.unmet == [["sinr"]]
    np.testing.assert_allclose(10 * score.sinr.log10(), -9.586, atol=0.01)


@expects("bound is infinite", "single precision")
def test_phases_within_the_tolerance_of_their_grid_form_no_finer_beams():
    """Two columns that differ by 1e-7, and a precoder of 1e7, would make any beam of one-bit phases."""
    draws = ispac.draw(small(connection="full", phase_bits=1, rf_chains=2, users=1))
    wanted = -draws.channels[0, 0].imag / draws.channels.abs().max()
    phases = torch.stack([1e-7 * wanted, 0 * wanted], 1)[None]
    digital = torch.tensor([[[1e7], [-1e7]]], dtype=torch.complex128)
    design = ispac.Design.from_phases(phases, digital, torch.zeros(1, 2, 2, dtype=torch.complex128))
    score = ispac.score(draws, design)
    assert score.sinr < 1e-12 and score.unmet == [["sinr"]]


@given(seed=st.integers(0, 1000))
def test_the_gradient_passes_through_the_nearest_semidefinite_probe(link, seed):
    draws, design = ispac.draw(small(link=link)), random_design(small(link=link), seed)
    way = random_design(small(link=link), seed + 1).probe_covariance
    probe = design.probe_covariance - 0.3 * way

    def objective(step):
        return ispac.crb(draws, ispac.Design(design.analog, design.digital, probe + step * way)).sum().log()

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    slope = torch.autograd.grad(objective(step), step)[0]
    assert float(slope) == pytest.approx(float(objective(1e-7) - objective(-1e-7)) / 2e-7, rel=1e-3, abs=1e-5)


def scaled(draws, digital=1.0, probe=1.0, dtype=torch.complex128):
    design = ispac.design(draws, method="zero-forcing", start="fixed-point").design
    arrays = design.analog, digital**0.5 * design.digital, probe * design.probe_covariance
    return ispac.Design(*(each.to(dtype) for each in arrays))


def test_a_miss_is_told_with_its_size(run, tmp_path):
    def weak(draws):
        return scaled(draws, digital=0.5, probe=1.2)

    with pytest.warns(ispac.IspacWarning, match=r"sinr by 3.01 dB \(50%\) at worst in 2 of 2 draws, power by \d\d"):
        result = ispac.design(small(), count=2, method=weak)
    assert result.score.shortfall[0]["sinr"] == pytest.approx(0.5)
    with pytest.warns(ispac.IspacWarning, match="the design by weak .* sinr by 3.01 dB"):
        ispac.sweep(small(), vary={"min_sinr_db": [0]}, count=2, method=weak, out=tmp_path / "sweep")
    run("design", *sets(), "--out", "made")
    assert "sinr by 2 dB" in run("score", "--design", "made", "--set", "min_sinr_db=7")[1]


def test_single_precision_is_repaired_and_a_real_miss_is_not(caplog):
    draws = ispac.draw(small(noise_dbm=-100), count=10)
    single, exact = scaled(draws, dtype=torch.complex64), ispac.score(draws, scaled(draws))
    with pytest.warns(ispac.IspacWarning, match="the rounding of single precision explains"):
        assert not ispac.score(draws, single).feasible.all()
    with caplog.at_level(logging.INFO, "ispac"):
        result = ispac.design(draws, method=lambda draws: single)
    assert "only by the rounding of single precision" in caplog.text
    assert result.feasible.all() and ispac.score(draws, result.design).feasible.all()
    torch.testing.assert_close(result.cost, exact.objective, rtol=0.011, atol=0)
    with warnings.catch_warnings(record=True, action="always") as told:
        result = ispac.design(draws, method=lambda draws: scaled(draws, digital=0.95, dtype=torch.complex64))
    assert not result.feasible.any() and not any("single precision" in str(each.message) for each in told)


def on_a_grid(result, angles, distances):
    """The trapezoid weights, and the CRBs of the first design at single points all over its region."""
    draws = result.draws
    offsets = torch.cartesian_prod(
        *(torch.linspace(-1, 1, count, dtype=torch.float64) for count in (angles, distances))
    )
    points = draws[[0] * len(offsets)].at(draws.states[:1] + (offsets * draws.spread[0])[:, None])
    weights = 0.5 ** (offsets.abs() == 1).sum(1).double()
    return weights / weights.sum(), ispac.crb(points, result.design[[0] * len(offsets)]).diagonal(dim1=1, dim2=2)


@expects("too close for the Fresnel form", "blind spots", "min_sinr_db has no effect")
def test_the_mean_and_the_worst_over_a_rough_region_are_the_true_ones():
    scenario = small(target_range_m=3, target_spread_deg=1, target_spread_m=0.5, rf_chains=4, users=0)
    point = ispac.design(scenario.replace(target_spread_deg=0, target_spread_m=0, min_target_share=0.05))
    score = ispac.score(scenario, point.design)
    region = dataclasses.replace(point, draws=ispac.draw(scenario))
    weights, variances = on_a_grid(region, 301, 31)
    torch.testing.assert_close(score.objective[0], weights @ variances.sum(1), rtol=3e-3, atol=0)
    torch.testing.assert_close(score.worst_rcrb[0], variances.amax(0).sqrt(), rtol=5e-3, atol=0)


@expects("far from the best", "path loss is still")
def test_blind_spots_are_found_and_named():
    scenario = ispac.load_scenario(INPUTS / "blind-spots.toml")
    with pytest.warns(ispac.IspacWarning, match="blind spots.*more rf_chains"):
        result = ispac.design(scenario, seed=4001, restarts=0)
    assert (result.score.worst_rcrb[0] > 0.9 * on_a_grid(result, 801, 9)[1].amax(0).sqrt()).all()


def test_an_ordinary_region_has_no_blind_spots():
    with warnings.catch_warnings(record=True, action="always") as told:
        ispac.design(small(target_spread_deg=2, target_spread_m=10), count=2)
    assert told and not any("blind spots" in str(each.message) for each in told)
