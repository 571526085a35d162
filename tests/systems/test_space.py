"""Panels and arrays of any shape, with elevation."""

import math

import numpy as np
import pytest
import scipy.io
import torch
from helpers import INPUTS, ROOT, arrays, expects, reference, sets, small, summary, table
from hypothesis import given
from hypothesis import strategies as st

import ispac
from ispac.files.positions import load_positions

pytestmark = expects("grating lobes")

STREET = ROOT / "tests" / "traced" / "street.npz"
PANEL = {"main_antennas": 32, "main_rows": 4, "assist_rows": 2, "aperture_m": 0.2, "target_elevation_deg": 15}
PANEL |= {"target_range_m": 4}


@given(st.floats(-1.4, 1.4), st.floats(-1.4, 1.4), st.floats(2, 30))
def test_a_panel_is_its_list_of_positions(angle, elevation, distance):
    listed = [[0, n // 4 * 0.2 / 7, -(n % 4) * 0.2 / 7] for n in range(32)]
    panel, by_hand = (
        ispac.response(keys, angle, distance, elevation=elevation) for keys in (PANEL, {"main_positions_m": listed})
    )
    torch.testing.assert_close(panel, by_hand)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"target_elevation_deg": 0}, "cannot tell the target's elevation"),
        ({"target_elevation_deg": 30}, "cannot tell the target's elevation"),
        ({"main_rows": 3}, "must divide main_antennas"),
        ({"target_spread_elevation_deg": 2}, "needs target_elevation_deg"),
        ({"main_positions_m": [[0, 1]] * 16}, r"\[x, y, z\]"),
        ({"main_positions_m": [[0, n / 99, 0] for n in range(8)]}, "main_positions_m or main_antennas"),
    ],
)
def test_impossible_arrays(keys, message):
    with pytest.raises(ispac.InputError, match=message):
        ispac.design(small(**keys))


def test_grating_lobes_in_both_directions():
    with pytest.warns(ispac.IspacWarning) as caught:
        ispac.design(small(**PANEL), refine=False)
    assert all(
        any(f"grating lobes in {way}" in str(each.message) for each in caught) for way in ("azimuth", "elevation")
    )


def test_a_panels_channels_are_not_taken_for_a_line(recwarn):
    channels, keys = arrays(STREET)["cfr"][:, :, 0, 0, :, 0, 3], {"main_antennas": 128, "spacing_wavelengths": 0.5}
    ispac.draw(keys | {"main_rows": 8}, channels)
    for near in ([2, 5], [20, 30]):
        ispac.draw(keys, ispac.draw(keys | {"user_range_m": near}, count=2).channels)
    assert not [each for each in recwarn if "do not fit" in str(each.message)]
    with pytest.warns(ispac.IspacWarning, match="do not fit the array.*main_rows = 8"):
        ispac.draw(keys, channels)


@expects("barely lights", "Rayleigh distance")
@pytest.mark.parametrize("name", ["a.csv", "a.npy", "a.mat"])
def test_antennas_from_a_file_are_stored_as_numbers(run, tmp_path, name):
    listed = np.array([[0, n * 0.02, n * 3 % 5 * 0.02] for n in range(16)])
    np.savetxt("a.csv", listed, delimiter=",", header="x,y,z", comments="")
    np.save("a.npy", listed)
    scipy.io.savemat("a.mat", {"positions": listed.T})
    assert run("design", "--set", f"main_positions_m={name}", "--set", "users=1", "--out", "d")[0] == 0
    (tmp_path / name).unlink()
    assert np.allclose(summary("d")["scenario"]["main_positions_m"], listed) and ispac.score(None, "d").feasible


def test_positions_use_their_height():
    x, y, z = 5, -3, 10
    expected = [math.atan2(y, x), math.hypot(x, y, z), math.atan2(z, math.hypot(x, y))]
    assert np.allclose(load_positions(INPUTS / "positions_with_height.csv")[0, 0], expected)


@expects("barely lights")
def test_the_position_objective():
    result = ispac.design(small(objective="position", **PANEL))
    weights = torch.tensor([(4 * math.cos(math.radians(15))) ** 2, 1, 16], dtype=torch.float64)
    torch.testing.assert_close(result.score.objective[0], result.score.crb[0].diag() @ weights)


def test_joint_attains_the_bound(link):
    scenario = reference(f"{link}-panel")[0].scenario.replace(min_target_share=0.05, min_sinr_db=10)
    found = ispac.locate(scenario, trials=150).summary
    assert all(0.8 < found[f"ratio_{axis}"] < 1.25 for axis in ("angle_rad", "range_m", "elevation_rad"))


@expects("blind spots")
def test_a_region_in_space_shrinks_over_frames(run):
    options = sets(target_spread_deg=2, target_spread_m=0.5, target_spread_elevation_deg=2, **PANEL)
    assert run("design", *options, "--out", "d")[0] == 0
    assert {"The array", "At the target"} <= {row["panel"] for row in table("d/beams.csv")}
    first, last = ispac.locate(design="d", frames=2, trials=4).summary["frames"]
    assert last["spread_elevation_rad"] < first["spread_elevation_rad"] / 10 and last["covered_share"] == 1


@expects("seems to know the truth", "times the root CRB")
def test_an_own_estimator_may_give_the_elevation():
    def guess(echoes):
        return [torch.full((len(echoes),), value) for value in (math.pi / 4, 4.0, math.radians(15) + 0.01)]

    found = ispac.locate(small(**PANEL), estimator=guess, trials=3).summary
    assert found["rmse_elevation_rad"] == pytest.approx(0.01, rel=1e-4)
