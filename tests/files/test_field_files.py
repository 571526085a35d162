"""Files as MATLAB, Octave, Julia, Mathematica, h5py and spreadsheets write them, each with its right result."""

import logging
import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from helpers import INPUTS, arrays, expects, save_mat73, small, summary

import ispac
from ispac.files.positions import load_positions
from ispac.formats.arrays import ArrayFile

pytestmark = expects("grating lobes", "default aperture")

TRUTH = scipy.io.loadmat(INPUTS / "truth.mat")["H"]
COUNTING = 1e-6 * (np.arange(1, 97) + 1j * np.arange(96, 0, -1)).reshape(3, 2, 16, order="F")


def assert_channels(found, expected):
    np.testing.assert_allclose(found, expected.reshape(-1, *expected.shape[-2:]), rtol=2e-7)


@pytest.mark.parametrize(
    "arguments",
    [
        *("workspace_with_string.mat", "julia.txt", "mathematica.csv", "spaced.txt", "octave_default.mat"),
        *("octave_v4.mat", "split_two_vars.mat", "cell_per_user.mat", "cell_plus_vector.mat"),
        *("split_last_axis.mat --parts axis", "split_stacked.csv --parts stacked"),
        "split_two_vars.mat --variable H_real,H_imag",
    ],
)
def test_each_file_gives_the_true_channels_and_names_the_variable(run, arguments):
    name, *options = arguments.split()
    _, output, _ = run("design", "--channels", INPUTS / name, *options, "--set", "min_sinr_db=70", "--out", "a")
    assert_channels(arrays("a/design.npz")["channels"], TRUTH)
    assert f"Read {summary('a')['read']['channels']['variable'].split(',')[0]} " in output


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ("--channels split_last_axis.mat", 2, "--parts axis"),
        ("--channels split_stacked.csv", 2, "--parts stacked"),
        ("--channels workspace_two_users.mat", 2, "A (64, 4), H (64, 2); choose with --variable"),
        ("--channels workspace_with_string.mat", 0, "label (string object)"),
        ("--channels blocked_user.npy", 3, "error: no draw has a feasible design; user 2 has no channel"),
        ("--positions positions_error_cell.csv", 2, "line 3, column 1"),
    ],
)
def test_doubtful_files_are_asked_about(run, arguments, code, message):
    option, name = arguments.split()
    found, _, errors = run("design", option, INPUTS / name)
    assert found == code and message in errors


def test_named_draws_and_a_row_of_units(tmp_path):
    places = load_positions(INPUTS / "positions_named_draws.csv")
    assert np.allclose(places[..., 0].rad2deg(), [[10, -30], [20, -50]])
    assert np.allclose(load_positions(INPUTS / "positions_units_row.csv")[..., 1], [[12.5, 24, 8.75, 21.5]])
    (tmp_path / "p.csv").write_text("angle,range\n[rad],[cm]\n0.5,2000\n")
    assert np.allclose(load_positions(tmp_path / "p.csv"), [[[0.5, 20]]])


def test_passed_over_lines_are_named(tmp_path, caplog):
    (tmp_path / "p.csv").write_text("Site A\nangle,range\n5,20\n#6,21\n")
    with caplog.at_level(logging.INFO, "ispac"), pytest.warns(ispac.IspacWarning, match="line 4"):
        assert load_positions(tmp_path / "p.csv").shape == (1, 1, 2)
    assert "line 1" in caplog.text


def test_plain_hdf5_keeps_its_axes():
    found = ispac.load_channels(INPUTS / "h5py_sionna.h5", axes="draw,user,0,0,antenna,0,0")
    with h5py.File(INPUTS / "h5py_sionna.h5") as file:
        assert np.array_equal(found, file["h_freq"][()].reshape(3, 4, 64))


@expects("cannot be read as arrays")
@pytest.mark.parametrize("fields", [("r", "i"), ("Re", "Im"), ("imag", "real"), ("I", "Q")])
def test_hdf5_compounds(tmp_path, fields):
    real, imaginary = fields[::-1] if fields[0] == "imag" else fields
    values = np.empty(COUNTING.shape, [(name, "f8") for name in fields])
    values[real], values[imaginary] = COUNTING.real, COUNTING.imag
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file["run/H"], file["run/title"], file["run/loop"] = values, "measured", h5py.SoftLink("/run")
    assert_channels(ispac.load_channels(tmp_path / "h.h5", small()), COUNTING)


@pytest.mark.parametrize(
    ("name", "link", "bound"),
    [
        *((name, "uplink", 0.04227) for name in ("uplink_design.npz", "uplink_design.h5")),
        ("uplink_design_all_transposed.npz", "uplink", 0.04227),
        ("design_saved_as_v73.mat", None, 0.04227),
        *((name, None, 0.04444) for name in ("design_ok.mat", "design_sparse_F.mat")),
    ],
)
def test_designs_from_elsewhere(name, link, bound):
    score = ispac.score({"link": link} if link else None, INPUTS / name)
    assert score.feasible[0] and float(score.crb[0, 1, 1].sqrt()) == pytest.approx(bound, abs=1e-5)


def test_a_unit_modulus_design_shows_its_radiated_power():
    with pytest.warns(ispac.IspacWarning, match="scale F by 1/√4"):
        assert float(ispac.score(None, INPUTS / "design_unit_modulus.mat").power) == pytest.approx(1)


@pytest.mark.parametrize("name", ["octave_workspace.txt", "octave_workspace.mat", "v73.mat"])
def test_cells_and_struct_arrays(name, tmp_path):
    """Octave wrote the first two."""
    containers = {
        "by_draw": list(COUNTING),
        "by_user": list(COUNTING.swapaxes(0, 1)),
        "grid": [list(draw) for draw in COUNTING],
        "drops": {"H": tuple(COUNTING.swapaxes(1, 2)), "id": (1.0, 2.0, 3.0)},
        "sim": {"inner": {"B": COUNTING}, "note": "# name: trap"},
        "mixed": [COUNTING[0], "text"],
    }
    save_mat73(tmp_path / "v73.mat", containers | {"thin": COUNTING[0], "last": COUNTING[2]})
    path = (tmp_path if name == "v73.mat" else INPUTS) / name
    expected = dict.fromkeys(("by_draw", "by_user", "grid", "drops.H", "sim.inner.B"), COUNTING)
    for variable, values in (expected | {"mixed.1": COUNTING[0], "thin": COUNTING[0], "last": COUNTING[2]}).items():
        assert_channels(ispac.load_channels(path, small(), variable=variable), values)
    assert "mixed" in ArrayFile(path).skipped and ArrayFile(path)["sim.note"].tolist() == ["# name: trap"]


def test_a_cell_as_long_as_its_entries_asks(tmp_path):
    save_mat73(tmp_path / "h.mat", {"H": list(COUNTING[:2])})
    with pytest.raises(ispac.InputError, match="--axes draw,user,antenna or --axes user,draw,antenna"):
        ispac.load_channels(tmp_path / "h.mat", small())


def test_a_sparse_matrix_and_an_object_in_v73(tmp_path):
    save_mat73(tmp_path / "f.mat", {})
    with h5py.File(tmp_path / "f.mat", "r+") as file:
        group = file.create_group("F")
        group.attrs.update({"MATLAB_class": np.bytes_("double"), "MATLAB_sparse": 3})
        group["data"], group["ir"], group["jc"] = [5.0, 7.0], [2, 0], [0, 1, 2]
        file.create_dataset("T", data=np.ones((6, 1), "u4")).attrs["MATLAB_class"] = np.bytes_("table")
    file = ArrayFile(tmp_path / "f.mat")
    assert file["F"].tolist() == [[0, 7], [0, 0], [5, 0]] and file.describe(file.skipped) == "T (table object)"


def test_a_huge_cell_is_not_loaded(tmp_path):
    import zlib

    head = struct.pack("<12I4s", 14, 2**31, 6, 8, 1, 0, 5, 8, 1, 1, 0x10001, 0x43, b"")
    packed = zlib.compress(head)
    (tmp_path / "c.mat").write_bytes(b"MATLAB".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed)) + packed)
    with pytest.raises(ispac.InputError, match=r"C \(too large"):
        ispac.load_channels(tmp_path / "c.mat")


PRINTED = {
    "eigen": lambda rows: "\n".join("  ".join(f"({z.real!r},{z.imag!r})" for z in row) for row in rows),
    "eigen csv": lambda rows: "\n".join(", ".join(f"({z.real!r},{z.imag!r})" for z in row) for row in rows),
    "numpy": lambda rows: np.array2string(np.array(rows), precision=12),
    "julia": lambda rows: "ComplexF32[{}]".format(
        "; ".join(" ".join(f"{z.real:.9e} + {z.imag:.9e}im".replace("e", "f") for z in row) for row in rows)
    ),
    "mathematica": lambda rows: "{{{{{}}}}}".format(
        "},\n {".join(", ".join(f"{z.real:.9e} + {z.imag:.9e} I".replace("e", "*^") for z in row) for row in rows)
    ),
    "titled pairs": lambda rows: (
        "h1_re,h1_im,h2_re,h2_im\n"
        + "\n".join(",".join(f"{z.real!r},{z.imag!r}" for z in row) for row in zip(*rows, strict=True))
    ),
}


@pytest.mark.parametrize("language", PRINTED)
def test_printed_matrices(tmp_path, language):
    (tmp_path / "h.txt").write_text(PRINTED[language](COUNTING[0].tolist()))
    assert_channels(ispac.load_channels(tmp_path / "h.txt", small()), COUNTING[0])


@pytest.mark.parametrize(
    ("text", "message"), [("1.0e-04 *\n\n1+2i 3+4i\n", "display of a matrix"), ("1\t2q\t3\t4q\n", "'2q' is not a")]
)
def test_text_that_would_lose_a_factor_or_a_part_is_refused(tmp_path, text, message):
    (tmp_path / "h.txt").write_text(text)
    with pytest.raises(ispac.InputError, match=message):
        ispac.load_channels(tmp_path / "h.txt")


def apart(values, parts, axis):
    pair = values.real, values.imag
    if parts == "paired":
        return np.stack(pair, axis + 1).reshape(*values.shape[:axis], -1, *values.shape[axis + 1 :])
    return np.stack(pair, axis) if parts == "axis" else np.concatenate(pair, axis)


@pytest.mark.parametrize("parts", ["axis", "stacked", "paired"])
@pytest.mark.parametrize("axis", [0, 1])
def test_parts_are_joined_or_asked_for(tmp_path, parts, axis):
    np.save(tmp_path / "h.npy", apart(TRUTH, parts, axis))
    assert_channels(ispac.load_channels(tmp_path / "h.npy", parts=parts), TRUTH)
    if (parts, axis) != ("axis", 1):
        with pytest.raises(ispac.InputError, match=f"--parts {parts}"):
            ispac.load_channels(tmp_path / "h.npy")


def test_an_axis_of_two_that_fits_no_other_way_is_joined(tmp_path):
    np.save(tmp_path / "h.npy", apart(np.stack([TRUTH] * 3), "axis", 3))
    assert_channels(ispac.load_channels(tmp_path / "h.npy"), np.stack([TRUTH] * 3))


def test_real_channels_get_a_warning(tmp_path):
    np.save(tmp_path / "h.npy", TRUTH.real)
    for channels in (tmp_path / "h.npy", TRUTH.real):
        with pytest.warns(ispac.IspacWarning, match="no imaginary part"):
            ispac.design({"min_sinr_db": 70}, channels)


@pytest.mark.parametrize(("parts", "axis"), [("axis", 2), ("stacked", 0), ("paired", 1), ("names", 0)])
def test_echoes_in_parts(run, parts, axis):
    stored = arrays(INPUTS / "echo_outside_sector.npz")
    echo, waveform = stored["echo"], stored["waveform"] * (1 + 1j)
    if parts == "names":
        np.savez("e.npz", Y_re=echo.real, Y_im=echo.imag, X_re=waveform.real, X_im=waveform.imag)
    else:
        np.savez("e.npz", Y=apart(echo, parts, axis), X=apart(waveform, parts, axis))
    options = () if parts == "names" else ("--parts", parts)
    assert run("locate", "--echo", "e.npz", *options, "--sector", "0,20", "--estimator", "joint", "--out", "a")[0] == 0
    assert summary("a")["median_range_m"] == pytest.approx(18, abs=0.1)
    assert Path("a/estimates.csv").read_text().splitlines()[1].split(",")[3] == "True"


def test_a_square_matrix_beside_mixed_layouts_gets_a_warning():
    stored = {name: torch.from_numpy(values) for name, values in arrays(INPUTS / "uplink_design.npz").items()}
    with pytest.warns(ispac.IspacWarning, match="square probe_covariance is taken as it is stored"):
        score = ispac.score({"link": "uplink"}, ispac.Design(stored["F"].T, stored["W"], stored["R"]), stored["H"])
    assert score.feasible.all()
