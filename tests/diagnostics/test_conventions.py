"""Arrays, positions, channels and designs in the conventions that people bring: read right, or named and mended."""

import math

import numpy as np
import pytest
import torch
from helpers import INPUTS, by_rows, expects, heard, sets, small, summary

import ispac

HALF_WAVE = 299_792_458 / 28e9 / 2
PANEL = {"main_antennas": 32, "main_rows": 4, "rf_chains": 8, "users": 2, "spacing_wavelengths": 0.5, "assist_rows": 4}
PANEL |= {"target_elevation_deg": 10, "target_angle_deg": 20, "target_range_m": 0.3, "target_wavefront": "spherical"}
PANEL |= {"origin": "centre", "min_target_share": 0.1, "min_sinr_db": 25}
BAND = {"main_antennas": 16, "rf_chains": 4, "users": 2, "spacing_wavelengths": 0.5, "target_range_m": 0.5}
BAND |= {"subcarriers": 8, "bandwidth_mhz": 100}


def quick_design(scenario, *channels, **options):
    return heard(ispac.design, scenario, *channels, method="zero-forcing", start="focus", **options)


@pytest.mark.parametrize("name", ["main", "assist"])
@pytest.mark.parametrize(
    ("rows", "stored", "lies", "axes"),
    [
        (1, [1, 0, 2], "along x", "yxz"),
        (1, [0, 2, 1], "along z", "xzy"),
        (4, [1, 0, 2], "in the x-z plane", "yxz"),
        (4, [1, 2, 0], "in the x-y plane", "zxy"),
    ],
)
def test_an_array_in_other_axes_is_named_and_turned(name, rows, stored, lies, axes):
    ours = np.array([[0, n // rows, -(n % rows)] for n in range(16)]) * HALF_WAVE
    key, base = f"{name}_positions_m", {"users": 1, "rf_chains": 4, "target_range_m": 1}
    right, said = quick_design(base | {key: ours})
    assert "broadside" not in said
    said = quick_design(base | {key: ours[:, stored]})[1]
    assert f"{key} lies {lies}" in said and f"{name}_axes={axes}" in said
    turned, said = quick_design(base | {key: ours[:, stored], f"{name}_axes": axes})
    assert "broadside" not in said and torch.equal(turned.score.crb, right.score.crb)


def test_rings_and_arrays_with_named_axes_raise_no_doubt():
    turns = np.arange(16) * math.pi / 8
    ring = 0.1 * np.column_stack([np.cos(turns), np.sin(turns), 0 * turns])
    for keys in ({"main_positions_m": ring}, {"main_positions_m": ring * [1, 0, 0], "main_axes": "xyz"}):
        assert "broadside" not in quick_design(keys | {"users": 1, "rf_chains": 4})[1]
    mirrored = ispac.Scenario(main_positions_m=ring, main_axes="x-yz", origin="centre")
    assert np.allclose(mirrored.main_array.positions, ring * [1, -1, 1])
    with pytest.raises(ispac.InputError, match=r"main_axes.*such as"):
        ispac.Scenario(main_axes="xxy")


@pytest.mark.parametrize(
    ("text", "coordinates"),
    [
        ("theta_deg,phi_deg,range_m\n80,-30,20\n95,20,25\n", "zenith"),
        ("theta_deg,phi_deg,range_m\n80,330,20\n95,20,25\n", "zenith"),
        ("azimuth_deg,elevation_deg,range_m\n-30,80,20\n20,95,25\n", "zenith"),
        ("Zenith angle (deg),Azimuth (deg),r (m)\n80,-30,20\n95,20,25\n", None),
        ("theta_deg,phi_deg,range_m\n-30,10,20\n20,-5,25\n", None),
        ("angle,elevation,range\n-30°,10 deg,20 m\n20°,-5 deg,2500cm\n", None),
        ("angle;elevation;range_m\n-30,0 °;10°;20\n20°;-5°;0,025 km\n", None),
        ("-30 ° 20 m 10 °\n20 ° 25 m -5 °\n", "polar"),
    ],
)
def test_the_same_users_in_many_spellings(text, coordinates, tmp_path):
    (tmp_path / "users.csv").write_text(text, encoding="utf-8")
    places, said = heard(ispac.load_positions, tmp_path / "users.csv", coordinates)
    expected = [[math.radians(-30), 20, math.radians(10)], [math.radians(20), 25, math.radians(-5)]]
    assert np.allclose(places[0], expected) and not said


def test_zenith_angles_are_asked_about(tmp_path):
    path = tmp_path / "users.csv"
    for titles, row in (("theta_deg,phi_deg", "80,-30"), ("azimuth_deg,elevation_deg", "-30,80")):
        path.write_text(f"{titles},range_m\n{row},20\n")
        assert "--coordinates zenith" in heard(ispac.load_positions, path)[1]
        path.write_text(f"{titles},range_m\n{row.replace('80', '100')},20\n")
        with pytest.raises(ispac.InputError, match="--coordinates zenith"):
            ispac.load_positions(path)
    assert "zenith angle" in quick_design(PANEL | {"target_elevation_deg": 80})[1]


def test_users_in_other_axes(tmp_path):
    (tmp_path / "users.csv").write_text("x_m,y_m\n-3,4\n")
    with pytest.raises(ispac.InputError, match="--coordinates yxz"):
        ispac.load_positions(tmp_path / "users.csv")
    assert np.allclose(ispac.load_positions(tmp_path / "users.csv", "yxz"), [math.atan2(-3, 4), 5])


@pytest.mark.parametrize(
    "text",
    [
        "x_m,y_m,z_m\n0.0 m,0.0,0.0\n0.0 m,0.005,0.0\n0.0 m,0.01,0.0\n",
        "x,y,z\n0,0,0\n0,5 mm,0\n0,1cm,0\n",
        "0 mm,0 mm,0 mm\n0 mm,5 mm,0 mm\n0 mm,10 mm,0 mm\n",
    ],
)
def test_antennas_with_units_in_their_cells(text, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    scenario = ispac.Scenario(main_positions_m=tmp_path / "a.csv", rf_chains=3, users=1)
    assert np.allclose(scenario.main_positions_m, [[0, 0, 0], [0, 0.005, 0], [0, 0.01, 0]])


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (("5 mm", "10"), "line 3: the cell '10' has no unit"),
        (("5 mm", "10°"), "line 3: the cell '10 °'"),
        (("5 inch", "10 inch"), "line 2: the cell '5 inch' under 'y'"),
    ],
)
def test_a_cell_that_cannot_be_read_is_named(cells, message, tmp_path):
    (tmp_path / "a.csv").write_text("x,y,z\n" + "".join(f"0,{cell},0\n" for cell in cells), encoding="utf-8")
    with pytest.raises(ispac.InputError, match=message):
        ispac.Scenario(main_positions_m=tmp_path / "a.csv")


def test_channels_of_a_panel_numbered_by_rows():
    path = INPUTS / "row_by_row.npy"
    said = heard(ispac.draw, PANEL, path)[1]
    assert "row by row" in said and "--antenna-order rows" in said
    result, said = heard(ispac.design, PANEL, ispac.ChannelFile(path, antenna_order="rows-up"))
    assert "do not fit" not in said and float(result.score.mean_rcrb[0, 1]) == pytest.approx(1.84e-5, rel=0.02)
    with pytest.raises(ispac.InputError, match="needs main_rows"):
        ispac.load_channels(path, {"main_antennas": 32}, antenna_order="rows")


@pytest.mark.parametrize("subcarriers", [5, 8])
def test_channels_in_fft_order(subcarriers, tmp_path):
    keys = BAND | {"subcarriers": subcarriers}
    channels = ispac.draw(keys, count=4).channels
    assert "FFT" not in heard(ispac.draw, keys, channels)[1]
    np.save(tmp_path / "h.npy", np.fft.ifftshift(channels.numpy(), 1))
    assert "--subcarrier-order fft" in heard(ispac.draw, keys, tmp_path / "h.npy")[1]
    read = ispac.load_channels(tmp_path / "h.npy", keys, axes="draw,subcarrier,user,antenna", subcarrier_order="fft")
    assert torch.equal(read, channels)


@pytest.mark.parametrize("order", ["rising", "fft"])
def test_the_advice_on_empty_subcarriers_works(order, run):
    channels = ispac.draw(BAND).channels.numpy()
    channels[:, [0, 4, 7]] = 0
    np.save("h.npy", np.fft.ifftshift(channels, 1) if order == "fft" else channels)
    command = ["design", "--channels", "h.npy", "--method", "zero-forcing", "--start", "focus"]
    code, _, errors = run(*command, *sets(**BAND))
    advice = '--set subcarriers=5 --set "empty_subcarriers=[0,4,7]"' + (
        " --subcarrier-order fft" if order == "fft" else ""
    )
    assert code == 3 and errors.strip().endswith(advice) and "all zeros" not in errors
    mended = sets(**BAND | {"subcarriers": 5, "empty_subcarriers": "[0,4,7]"})
    assert run(*command, *mended, "--subcarrier-order", order, "--out", "d")[0] == 0
    assert np.array_equal(np.load("d/design.npz")["channels"], channels[:, [1, 2, 3, 5, 6]])
    assert summary("d")["scenario"]["empty_subcarriers"] == [0, 4, 7]


def test_empty_subcarriers_leave_the_others_at_their_frequencies():
    keys = BAND | {"subcarriers": 6, "empty_subcarriers": [0, 4]}
    used = ispac.draw(BAND).channels[:, [1, 2, 3, 5, 6, 7]]
    torch.testing.assert_close(ispac.draw(keys).channels, used)
    assert torch.equal(ispac.draw(keys, used).channels, used)
    with pytest.raises(ispac.InputError, match="from 0 to 6"):
        ispac.Scenario(**keys | {"empty_subcarriers": [7]})


@pytest.mark.parametrize("keys", [{}, {"link": "uplink"}, {"connection": "full"}], ids=str)
def test_a_design_numbered_by_rows(keys, tmp_path):
    keys = PANEL | {"min_sinr_db": 5, "assist_antennas": 8} | keys
    result = ispac.design(keys, refine=False, start="focus")
    probe = result.design.probe_covariance
    probe = by_rows(by_rows(probe, -1, 4), -2, 4) if "link" in keys else probe
    arrays = {"H": by_rows(result.draws.channels, -1, 4), "F": by_rows(result.design.analog, -2, 4), "R": probe}
    np.savez(tmp_path / "d.npz", W=result.design.digital, **arrays)
    assert "--antenna-order rows" in heard(ispac.score, keys, tmp_path / "d.npz")[1]
    score, said = heard(ispac.score, keys, tmp_path / "d.npz", antenna_order="rows")
    torch.testing.assert_close(score.objective, result.score.objective, rtol=1e-6, atol=0)
    assert score.feasible and "far better" not in said


def test_a_design_whose_subarrays_follow_its_rows():
    listed = [[0, (n % 8) * HALF_WAVE, -(n // 8) * HALF_WAVE] for n in range(32)]
    keys = {
        key: value for key, value in PANEL.items() if key not in ("main_antennas", "main_rows", "spacing_wavelengths")
    }
    result = ispac.design(keys | {"main_positions_m": listed, "min_sinr_db": 5}, refine=False)
    score = ispac.score(PANEL | {"min_sinr_db": 5}, result.design, result.draws.channels, antenna_order="rows")
    torch.testing.assert_close(score.objective, result.score.objective, rtol=1e-6, atol=0)
    assert score.feasible


def test_scoring_a_design_on_its_own_draws_warns_of_no_key():
    result = quick_design(BAND | {"scatterers": 1})[0]
    for design in (result, result.design):
        said = heard(ispac.score, result.draws, design)[1]
        assert "changes the target's response" not in said and "no effect" not in said
    assert "carrier_ghz changes the target's response" in heard(ispac.score, {"carrier_ghz": 29}, result)[1]


def test_a_start_in_degrees():
    draws = ispac.draw(small(main_antennas=32, target_angle_deg=30, min_sinr_db=0), count=2)
    wrapped = -ispac.response(draws.scenario, draws.angle, draws.distance).angle()
    for phases in (wrapped, wrapped + 40 * math.pi):
        assert "degrees" not in heard(ispac.design, draws, start=phases, refine=False)[1]
    for start in (wrapped.rad2deg(), lambda draws: wrapped.rad2deg() % 360):
        assert "seem to be in degrees" in heard(ispac.design, draws, start=start, refine=False)[1]


class Quantised(torch.nn.Module):
    def __init__(self, step):
        super().__init__()
        self.first, self.last, self.step = torch.nn.Linear(32, 8), torch.nn.Linear(8, 32), step

    def forward(self, draws):
        return self.step(self, self.first(draws.channels[:, 0].angle().float()))


@expects("grating lobes", "barely lights")
@pytest.mark.parametrize(
    ("step", "stuck"),
    [
        (lambda net, hidden: net.last(hidden).round(), "all its weights"),
        (lambda net, hidden: net.last(hidden.round()), "first.weight, first.bias"),
        (lambda net, hidden: net.last(hidden + (hidden.round() - hidden).detach()), None),
    ],
)
def test_a_network_without_a_gradient(step, stuck, dataset, tmp_path):
    said = heard(ispac.train, dataset, network=Quantised(step), epochs=1, batch_size=4, out=tmp_path / "model")[1]
    assert f"the gradient is zero for {stuck}," in said if stuck else "gradient" not in said
