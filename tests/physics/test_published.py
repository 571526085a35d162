"""Numbers that others have published. docs/published.md gives the sources in full."""

import math

import pytest
import torch
from helpers import ROOT, arrays, expects, reference
from hypothesis import given
from hypothesis import strategies as st

import ispac

pytestmark = expects("grating lobes")


def rate_to_db(rate):
    return 10 * math.log10(2**rate - 1)


@expects("default aperture")
@pytest.mark.parametrize("method", ["direct", "pdd-ao"])
@pytest.mark.parametrize(("rate", "metres"), [(1, 0.035792837), (5, 0.035866957)])
def test_mosek_optima(rate, metres, method):
    """By github.com/tuankhai1/NEAR-FIELD-ISAC, for the system of Wang, Mu and Liu (arXiv 2302.01153)."""
    draws, _ = reference("published-monostatic")
    result = ispac.design(draws.scenario.replace(min_sinr_db=rate_to_db(rate)), draws.channels, method=method)
    assert float(result.score.crb[0, 1, 1].sqrt()) == pytest.approx(metres, rel=1e-4)


@expects("barely lights", "default aperture")
def test_the_optimum_holds_up_to_the_feasibility_edge():
    draws, _ = reference("published-monostatic")
    rates = [10, 11, 12, 13, 13.1, 13.2, 13.3]
    results = [ispac.design(draws.scenario.replace(min_sinr_db=rate_to_db(rate)), draws.channels) for rate in rates]
    assert results.pop().status == ["infeasible"] and all(float(r.cost / r.bound) < 1 + 2e-4 for r in results)


@expects("min_sinr_db has no effect")
@pytest.mark.parametrize(
    ("distance", "metres"), [(5, 3.24473e-4), (10, 1.29925e-3), (20, 5.19857e-3), (40, 2.07953e-2)]
)
def test_range_against_distance(distance, metres):
    """Fig. 4 of Wang, Mu and Liu, as digitised in the same repository."""
    scenario = reference("published-monostatic")[0].scenario
    result = ispac.design(scenario.replace(users=0, sensing_snr_db=28.388812, target_range_m=distance))
    assert float(result.score.crb[0, 1, 1].sqrt()) == pytest.approx(metres, rel=1e-4)
    assert result.score.target_share > 0.9


GEOMETRY = {"antennas": st.integers(8, 80), "degrees": st.floats(-70, 70), "r": st.floats(3, 60)}


def digital(antennas, degrees, r, covariance, **keys):
    keys |= {"main_antennas": antennas, "rf_chains": antennas, "target_angle_deg": degrees, "target_range_m": r}
    scenario = ispac.Scenario(users=0, sensing_snr_db=10, **keys)
    design = ispac.Design(torch.eye(antennas), torch.zeros(antennas, 0), covariance(scenario))
    return scenario, ispac.crb(scenario, design)[0].diag().tolist()


@given(**GEOMETRY)
def test_monostatic_closed_form(antennas, degrees, r):
    """Wang, Xiao and Zeng (arXiv 2303.05736)."""
    n, sin, cos = antennas, math.sin(math.radians(degrees)), math.cos(math.radians(degrees))

    def focused(scenario):
        a = ispac.response(scenario, math.radians(degrees), r)
        return torch.outer(a.conj(), a) / n

    s, found = digital(antennas, degrees, r, focused, echo_receiver="main", origin="centre")
    d, common = s.spacing, 10 * s.snapshots * math.pi**2 * n**2 * (n**2 - 1) / s.wavelength**2
    in_range = 6 * r**2 * (15 * r**2 + d**2 * (n**2 - 4) * sin**2) / (common * d**4 * (n**2 - 4) * cos**4)
    assert found == pytest.approx([3 / (2 * common * d**2 * cos**2), in_range], rel=1e-8, abs=0)


@given(**GEOMETRY)
def test_passive_closed_form(antennas, degrees, r):
    """El Korso et al. (2010)."""
    n, sin, cos = antennas, math.sin(math.radians(degrees)), math.cos(math.radians(degrees))
    s, found = digital(antennas, degrees, r, lambda _: torch.eye(n, dtype=torch.float64) / n, assist_antennas=1)
    d, q, z = (
        s.spacing,
        (8 * n - 11) * (2 * n - 1),
        10 * s.snapshots * math.pi**2 * (n**2 - 1) * (n**2 - 4) / s.wavelength**2,
    )
    in_range = 6 * r**2 * (15 * r**2 + 30 * d * r * (n - 1) * sin + d**2 * q * sin**2) / (z * d**4 * cos**4)
    assert found == pytest.approx([3 * q / (2 * z * d**2 * cos**2), in_range], rel=1e-8, abs=0)


@expects("path loss is still")
def test_wideband_bounds():
    """Fig. 1 of Chen et al. (arXiv 2205.15417), from github.com/chenhui07c8/Radio_Localization."""
    array = {"assist_antennas": 1, "rf_chains": 64, "carrier_ghz": 140, "spacing_wavelengths": 0.5, "origin": "centre"}
    target = {"target_wavefront": "spherical", "target_range_m": 8**0.5, "sensing_snr_db": 23.43914}
    band = {"link": "uplink", "users": 0, "snapshots": 1, "subcarriers": 10, "bandwidth_mhz": 200}
    angle, distance = ispac.design(array | target | band).score.crb[0].diag().sqrt().tolist()
    assert [math.degrees(angle), distance] == pytest.approx([0.0026263994, 7.8271936e-4], rel=0.005)


@expects("taking users")
def test_the_ray_tracers_free_space_channel():
    """By Sionna RT 2.2.0, for a panel of 8 rows and 16 columns."""
    traced = arrays(ROOT / "tests" / "traced" / "free-space.npz")
    keys = {"main_antennas": 128, "main_rows": 8, "spacing_wavelengths": 0.5, "origin": "centre", "scatterers": 0}
    keys |= {"subcarriers": 8, "bandwidth_mhz": 400, "user_wavefront": "spherical"}
    x, y, z = torch.tensor(traced["user_positions_m"], dtype=torch.float64).T
    places = torch.stack([y.atan2(x), x.hypot(y).hypot(z), z.atan2(x.hypot(y))], -1)
    ratio = ispac.draw(keys, positions=places).channels[0].permute(1, 2, 0) / torch.tensor(traced["cfr"]).squeeze()
    assert ratio.angle().abs().max() < 2e-3 and (ratio.abs() - 1).abs().max() < 0.02
