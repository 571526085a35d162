"""Echoes in other conventions, and estimators that are careless or too good."""

import math

import pytest
import torch
from helpers import by_rows, expects, heard, small

import ispac

pytestmark = expects("grating lobes")

NEAR = {"main_antennas": 32, "rf_chains": 8, "assist_antennas": 8, "spacing_wavelengths": 0.5}
NEAR |= {"target_range_m": 3, "target_angle_deg": 20, "target_wavefront": "spherical", "snapshots": 32}
BAND = NEAR | {"subcarriers": 8, "bandwidth_mhz": 100}
LIT = {"min_target_share": 0.2, "target_range_m": 5}


def echo_of(keys, distance=3.6, elevation=None, speed=0.0):
    """A downlink echo of a white waveform from 21°, as (subcarriers, antennas, snapshots), and that waveform."""
    scenario, stream = ispac.Scenario(**keys), torch.Generator().manual_seed(0)
    shape = scenario.subcarriers, scenario.main_antennas, scenario.snapshots
    waveform, echo = torch.randn(shape, dtype=torch.complex128, generator=stream), []
    up = elevation or 0.0
    angle = math.radians(21)
    direction = torch.tensor([math.cos(up) * math.cos(angle), math.cos(up) * math.sin(angle), math.sin(up)]).double()
    main, assist = (torch.tensor(array.positions) for array in (scenario.main_array, scenario.assist_array))
    ranges = distance + speed * 125e-6 * (torch.arange(scenario.snapshots) - (scenario.snapshots - 1) / 2).double()
    for frequency, sent in zip(scenario.frequencies, waveform, strict=True):
        k = 2 * math.pi * frequency / 299_792_458
        a = torch.exp(1j * k * (distance - (distance * direction - main).norm(dim=1)))
        echo.append(torch.exp(1j * k * (assist @ direction))[:, None] * (a @ sent) * torch.exp(-2j * k * ranges))
    echo = torch.stack(echo)
    return echo + 0.3 * torch.randn(echo.shape, dtype=echo.dtype, generator=stream), waveform


@pytest.mark.parametrize("distance", [3.6, 3.05])
def test_subcarriers_in_fft_order(distance):
    arrays = echo_of(BAND, distance)
    assert not heard(ispac.estimate, BAND, *arrays)[1]
    shifted = [torch.fft.ifftshift(values, 0) for values in arrays]
    said = heard(ispac.estimate, BAND, *shifted)[1]
    assert "pass --subcarrier-order fft" in said and "clutter" not in said
    found, said = heard(ispac.estimate, BAND, *shifted, subcarrier_order="fft")
    assert float(found.distance) == pytest.approx(distance, abs=0.005) and not said


def test_two_mistakes_at_once():
    arrays = [torch.fft.ifftshift(values, 0).conj() for values in echo_of(BAND)]
    found, said = heard(ispac.estimate, BAND, *arrays)
    assert "--subcarrier-order fft --convention hermitian-all" in said and found.distance.isnan()


@pytest.mark.parametrize("blanked", [(0,), (0, 1)], ids=["echo", "both"])
def test_empty_subcarriers_in_an_echo(blanked):
    arrays = echo_of(BAND)
    for index in blanked:
        arrays[index][[0, 4]] = 0
    used = BAND | {"subcarriers": 6, "empty_subcarriers": [0, 4]}
    for keys, given in ((BAND, arrays), (used, arrays), (used, [each[[1, 2, 3, 5, 6, 7]] for each in arrays])):
        found, said = heard(ispac.estimate, keys, *given)
        assert float(found.distance) == pytest.approx(3.6, abs=0.005) and not said


def test_a_panels_echo_numbered_by_rows():
    keys = NEAR | {"main_rows": 4, "assist_rows": 2, "target_elevation_deg": 10, "target_range_m": 0.3}
    echo, waveform = echo_of(keys, 0.32, math.radians(11))
    arrays = by_rows(echo, -2, 2), by_rows(waveform, -2, 4)
    assert "pass --antenna-order rows" in heard(ispac.estimate, keys, *arrays)[1]
    found, said = heard(ispac.estimate, keys, *arrays, antenna_order="rows")
    assert math.degrees(found.elevation) == pytest.approx(11, abs=0.2) and not said


@expects("users has no effect")
def test_an_uplinks_echo_numbered_by_rows_with_either_analog(tmp_path):
    keys = NEAR | {"link": "uplink", "users": 0, "main_rows": 4, "assist_rows": 2, "target_range_m": 0.3}
    echoes = ispac.simulate(None, ispac.design(keys, refine=False, out=tmp_path / "ours"))
    for analog in (tmp_path / "ours", by_rows(echoes.analog, -2, 4)):
        found = ispac.estimate(keys, echoes.echo, by_rows(echoes.waveform, -2, 2), analog, antenna_order="rows")
        assert float(found.distance) == pytest.approx(0.3, abs=1e-3)


@pytest.mark.parametrize("speed", [-8, 0.7])
def test_an_unexpected_doppler_shift(speed):
    arrays = echo_of(NEAR, 2.5, speed=speed)
    said = heard(ispac.estimate, NEAR, *arrays)[1]
    assert f"target_velocity_mps=[{speed},0]" in said and "hermitian" not in said
    found = ispac.estimate(NEAR | {"target_velocity_mps": [speed, 0]}, *arrays)
    assert float(found.distance) == pytest.approx(2.5, abs=0.2)


def test_no_convention_is_advised_that_fits_only_a_little_better():
    echo, waveform = echo_of(NEAR)
    scrambled = waveform[:, torch.randperm(32, generator=torch.Generator().manual_seed(1))]
    said = heard(ispac.estimate, NEAR, echo, scrambled)[1]
    assert said and "the echo fits" not in said


@pytest.fixture(scope="module")
def lit():
    return ispac.design(small(main_antennas=32, **LIT))


def joint_then(change):
    def mine(echoes):
        found = heard(ispac.estimate, echoes, estimator="joint")[0]
        return change(found.angle, found.distance)

    return mine


@expects("too close for the Fresnel form")
def test_swapped_outputs_and_degrees(lit):
    said = heard(ispac.locate, design=lit, trials=4, estimator=joint_then(lambda angle, distance: (distance, angle)))[1]
    assert "angle and distance seem swapped" in said and "all that the echo tells" not in said
    said = heard(ispac.locate, design=lit, trials=4, estimator=joint_then(lambda angle, distance: (-angle, distance)))[
        1
    ]
    assert "opposite sign" in said
    with pytest.raises(ispac.InputError, match="seem swapped, and its angles seem to be in degrees"):
        ispac.locate(
            {"target_range_m": 5},
            design=lit,
            trials=4,
            true_range_m=7,
            estimator=joint_then(lambda angle, distance: (distance, angle.rad2deg())),
        )
    said = heard(ispac.locate, design=lit, trials=30, estimator=joint_then(lambda *place: place))[1]
    assert "seem" not in said


@expects("times the root CRB", "misses the likelihood's peak")
@pytest.mark.parametrize("frames", [1, 2])
def test_an_estimator_cannot_change_the_experiment(link, frames):
    def careful(echoes):
        ones = torch.ones(len(echoes), dtype=torch.float64)
        return 0.786 * ones, 20.1 * ones

    def careless(echoes):
        for values in (echoes.echo, echoes.waveform, echoes.analog):
            if values is not None:
                values.zero_()
        with pytest.raises(ValueError, match="read-only"):
            echoes.scenario.main_array.positions[:] = 0
        return careful(echoes)

    design = ispac.design(small(link=link, min_target_share=0.2), refine=False)
    options = {"design": design, "trials": 2, "frames": frames}
    first, second = (ispac.locate(estimator=each, **options).summary for each in (careful, careless))
    assert repr(first | {"estimator": ""}) == repr(second | {"estimator": ""})
    echoes = ispac.simulate(None, design)
    kept = echoes.echo.clone()
    ispac.estimate(echoes, estimator=careless)
    assert torch.equal(echoes.echo, kept)


def peeks(echoes):
    ones = torch.ones(len(echoes), dtype=torch.float64)
    return ones * math.radians(echoes.scenario.target_angle_deg), ones * echoes.scenario.target_range_m


def test_an_estimator_that_knows_the_truth_is_named(lit, tmp_path):
    for frames in (1, 2):
        assert "too far below the bound" in heard(ispac.locate, design=lit, estimator=peeks, trials=3, frames=frames)[1]
    options = {"vary": {"min_sinr_db": [0]}, "count": 1, "method": "zero-forcing", "out": tmp_path / "sweep"}
    assert "too far below the bound" in heard(ispac.sweep, small(**LIT), estimator=peeks, trials=5, **options)[1]


@expects("too close for the Fresnel form")
def test_a_truth_that_is_drawn_for_each_trial(lit):
    options = {"design": lit, "trials": 100, "true_spread": (0.02, 0.3)}
    found, said = heard(ispac.locate, estimator=peeks, **options)
    assert found.summary["rmse_range_m"] == pytest.approx(0.3 / math.sqrt(3), rel=0.15) and "honest" not in said
    honest = ispac.locate(estimator="joint", **options).summary
    assert 0.8 < honest["ratio_range_m"] < 1.25 and honest["sector_rad"] == found.summary["sector_rad"]
    with pytest.raises(ispac.InputError, match="above 0 m"):
        ispac.locate(design=lit, true_spread=(0, 5))


@pytest.mark.parametrize(
    ("keys", "options"),
    [
        ({"target_spread_deg": 2}, {"frames": 100, "trials": 10_000_000}),
        ({"target_velocity_mps": [0, 0], "snapshots": 20_000}, {"trials": 1}),
    ],
)
def test_requests_that_cannot_fit_are_refused(keys, options):
    with pytest.raises(ispac.InputError, match="GiB"):
        ispac.locate(keys, **options)


@expects("too close for the Fresnel form")
def test_progress_moves_with_every_frame(lit):
    seen = []
    ispac.locate(design=lit, trials=1, frames=4, progress=lambda done, total: seen.append((done, total)))
    assert list(dict.fromkeys(seen)) == [(0, 1), (0.25, 1), (0.5, 1), (0.75, 1), (1, 1)]
