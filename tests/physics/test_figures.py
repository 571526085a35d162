"""The figures that a user's measure may read, against their definitions."""

import math

import pytest
import torch
from helpers import expects, small

import ispac

pytestmark = expects("grating lobes", "barely lights", "default aperture", "range is ambiguous")
SYSTEMS = [{}, {"subcarriers": 2, "bandwidth_mhz": 200}, {"target_velocity_mps": [4, 9]}, {"connection": "full"}]


def made(link, **keys):
    return ispac.design(small(link=link, min_target_share=0.2, **keys), tolerance=0.05, restarts=0)


@pytest.mark.parametrize("keys", SYSTEMS, ids=str)
def test_the_echo_snr_is_that_of_simulated_echoes(link, keys):
    """With next to no noise, the echo is μ itself."""
    result = made(link, noise_dbm=-80, **keys)
    quiet = result.draws.scenario.replace(noise_dbm=-250)
    echoes = ispac.simulate(quiet, result.design, result.draws.channels)
    echo = echoes.echo[0]
    if link == "uplink":  # whose noise passes through F too
        echo = torch.linalg.solve(torch.linalg.qr(result.design.analog[0]).R.mH, echo)
    measured = echo.abs().square().sum() / result.draws.scenario.noise_power
    assert float(result.score.echo_snr) == pytest.approx(
        float(measured), rel=0.02 if "target_velocity_mps" in keys else 1e-6
    )


def test_the_beams_give_the_covariance_the_antennas_power_and_the_pattern():
    result = made("downlink", subcarriers=2, bandwidth_mhz=200)
    score, (analog, digital, probe) = result.score, vars(result.design).values()
    covariance = analog[:, None] @ (digital @ digital.mH + probe) @ analog.mH[:, None]
    torch.testing.assert_close(score.beams @ score.beams.mH, covariance)
    torch.testing.assert_close(score.beams[..., :2], analog[:, None] @ digital)
    torch.testing.assert_close(score.antenna_power, covariance.diagonal(dim1=2, dim2=3).real.mean(1))
    toward = ispac.response(result.draws, 0.3, 9.0, subcarrier=1)
    torch.testing.assert_close(score.beampattern(0.3, 9.0)[0, 1], (toward @ covariance[0, 1] @ toward.conj()).real)


def test_the_worst_echo_snr_is_the_least_in_the_region(link):
    result = made(link, target_spread_deg=3, target_spread_m=2, cancel_echo=link == "uplink")
    offsets = torch.cartesian_prod(torch.linspace(-3, 3, 121).deg2rad(), torch.linspace(-2, 2, 5)).double()
    points = result.draws[[0] * len(offsets)].replace(spread=0 * offsets)
    points = points.replace(angle=math.pi / 4 + offsets[:, 0], distance=20 + offsets[:, 1])
    each = ispac.score(points, result.design[[0] * len(offsets)]).echo_snr
    assert float(result.score.worst_echo_snr) == pytest.approx(float(each.min()), rel=2e-3)


@pytest.mark.parametrize("name", ["antenna_power", "echo_snr", "beams"])
def test_figures_are_differentiable_at_a_probe_of_low_rank(name):
    result = made("downlink")
    factor = torch.linalg.eigh(result.design.probe_covariance).eigenvectors[..., -1:].clone().requires_grad_()

    def figure(factor):
        score = ispac.score(result.draws, ispac.Design(result.design.analog, result.design.digital, factor @ factor.mH))
        values = getattr(score, name)
        return (values.abs().square().sum(-1) if name == "beams" else values).log()

    assert torch.autograd.gradcheck(figure, factor, atol=1e-4, fast_mode=True)
