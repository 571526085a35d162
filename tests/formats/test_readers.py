import pickle
import zipfile
from contextlib import suppress

import numpy as np
import pytest
import scipy.io
import torch
from helpers import arrays, expects, save_mat73, small
from hypothesis import given, settings
from hypothesis import strategies as st

import ispac
from ispac.files.positions import load_positions
from ispac.formats.tables import parse_number

pytestmark = expects("grating lobes", "barely lights", "default aperture")


def channels(draws=5, users=2):
    stream = np.random.default_rng(0)
    return 1e-5 * (stream.normal(size=(draws, users, 16)) + 1j * stream.normal(size=(draws, users, 16)))


WRITERS = {
    "a.npy": lambda path, values: np.save(path, values),
    "a.npz": lambda path, values: np.savez(path, H=values, snr=np.arange(3)),
    "v5.mat": lambda path, values: scipy.io.savemat(
        path, {"H": values, "title": "x", "cells": np.array([1, "a"], object)}
    ),
    "struct.mat": lambda path, values: scipy.io.savemat(path, {"sim": {"H": values, "K": 2}}, do_compression=True),
    "v73.mat": lambda path, values: save_mat73(path, {"H": values, "snr": np.arange(3.0)}),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("readers")


@expects("cannot be read as arrays")
@settings(max_examples=150)
@given(
    name=st.sampled_from(list(WRITERS)),
    draws=st.sampled_from([1, 5]),
    users=st.sampled_from([1, 2, 3]),
    order=st.sampled_from([(0, 1, 2), (0, 2, 1), (1, 2, 0), (2, 1, 0)]),
    singletons=st.lists(st.integers(0, 1), max_size=2),
    squeeze=st.booleans(),
    dtype=st.sampled_from([np.complex64, np.complex128]),
)
def test_every_layout_gives_the_same_channels(folder, name, draws, users, order, singletons, squeeze, dtype):
    expected = channels(draws, users).astype(dtype)
    values = expected.transpose(order).squeeze() if squeeze else expected.transpose(order)
    for place in singletons:
        values = np.expand_dims(values, place)
    WRITERS[name](folder / name, values)
    assert np.array_equal(ispac.load_channels(folder / name, small(users=users)), expected)


@settings(max_examples=100)
@given(
    dialect=st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", "."), ("\t", ",")]),
    unit=st.sampled_from("ijJ"),
    spaced=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "Kanäle 2026", "# measured"]),
    gaps=st.booleans(),
    transposed=st.booleans(),
)
def test_every_csv_dialect_gives_the_same_channels(
    folder, dialect, unit, spaced, encoding, end, title, gaps, transposed
):
    (delimiter, point), expected, space = dialect, channels(1), " " * spaced
    lines = [
        delimiter.join(
            f"{z.real!r}{space}{'+-'[z.imag < 0]}{space}{abs(z.imag)!r}{unit}".replace(".", point) for z in row
        )
        for row in (expected[0].T if transposed else expected[0]).tolist()
    ]
    text = (end + (delimiter + end) * gaps).join([title, *lines]) + end
    (folder / "h.csv").write_bytes(text.encode(encoding))
    assert np.array_equal(ispac.load_channels(folder / "h.csv", small()), expected)


@expects("holds no numbers")
@settings(max_examples=150)
@given(name=st.sampled_from(list(WRITERS)), keep=st.floats(0, 1))
def test_a_truncated_file_is_refused_or_read_right(folder, name, keep):
    WRITERS[name](folder / name, channels())
    content = (folder / name).read_bytes()
    (folder / name).write_bytes(content[: int(keep * len(content))])
    with suppress(ispac.InputError):
        assert np.array_equal(ispac.load_channels(folder / name, small()), channels())


@expects("sets no key", "holds no numbers")
@settings(max_examples=200)
@given(st.binary(max_size=200) | st.text('0123456789,;.+-ij \n"=xy', max_size=60).map(str.encode))
def test_any_text_gives_a_result_or_an_input_error(folder, content):
    (folder / "any.csv").write_bytes(content)
    for reader, kind in (
        (ispac.load_channels, torch.Tensor),
        (load_positions, torch.Tensor),
        (ispac.load_scenario, ispac.Scenario),
    ):
        with suppress(ispac.InputError):
            assert isinstance(reader(folder / "any.csv"), kind)


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("1 - 2i", 1 - 2j),
        ("(1e-3+2j)", 1e-3 + 2j),
        ("1+-2i", 1 - 2j),
        ("3,5", 3.5),
        ("2*I", 2j),
        ("i", None),
        ("1_0", None),
    ],
)
def test_numbers(cell, value):
    assert parse_number(cell) == value


def test_ambiguity_lists_the_candidates_and_the_option(tmp_path):
    np.savez(tmp_path / "two.npz", train=channels(), test=channels(3))
    with pytest.raises(ispac.InputError, match=r"train \(5, 2, 16\), test \(3, 2, 16\).*--variable"):
        ispac.load_channels(tmp_path / "two.npz", small())
    assert len(ispac.load_channels(tmp_path / "two.npz", small(), variable="test")) == 3
    np.save(tmp_path / "h.npy", channels(2).transpose(1, 2, 0))
    with pytest.raises(ispac.InputError, match="--axes user,antenna,draw or --axes draw,antenna,user"):
        ispac.load_channels(tmp_path / "h.npy", small())
    assert np.array_equal(ispac.load_channels(tmp_path / "h.npy", small(), axes="user,antenna,draw"), channels(2))


def test_convention_gain_and_the_path_loss_warning(tmp_path):
    np.save(tmp_path / "h.npy", 1e5 * channels(1))
    loaded = ispac.load_channels(tmp_path / "h.npy", small(channel_gain_db=-100), convention="hermitian")
    assert np.allclose(loaded, channels(1).conj(), rtol=1e-12, atol=0)
    with pytest.warns(ispac.IspacWarning, match="channel_gain_db"):
        assert ispac.design(small(), tmp_path / "h.npy").feasible.all()


def test_the_gain_is_not_applied_again_to_a_stored_design(tmp_path):
    np.save(tmp_path / "h.npy", 1e5 * channels(1))
    scenario = small(channel_gain_db=-90)
    result = ispac.design(scenario, tmp_path / "h.npy", out=tmp_path / "run")
    torch.testing.assert_close(ispac.score(scenario, tmp_path / "run").sinr, result.score.sinr)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_pickles_are_refused_and_never_run(tmp_path):
    trap = Trap(tmp_path / "ran")
    np.savez(tmp_path / "a.npz", channels=np.array([trap]))
    np.save(tmp_path / "b.npy", np.array([trap]))
    (tmp_path / "c.npz").write_bytes(pickle.dumps(trap))
    torch.save(trap, tmp_path / "d.pt")
    for name in ("a.npz", "b.npy", "c.npz", "d.pt"):
        with pytest.raises(ispac.InputError, match="pickled"):
            ispac.load_channels(tmp_path / name)
        with pytest.raises(ispac.InputError, match="pickled"):
            ispac.design(small(), model=tmp_path / name)
    assert not trap.path.exists()


def test_a_huge_header_is_refused_before_memory_is_taken(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("channels.npy", "w") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<c16", "fortran_order": False, "shape": (10**9, 4, 64)})
    with pytest.raises(ispac.InputError, match="GiB"):
        ispac.load_channels(tmp_path / "a.npz")


@expects("columns are not used")
@pytest.mark.parametrize(
    "text",
    [
        "angle_deg,range_m\n30,20\n-45,10\n",
        "Site A\n\nUser;Range (m);Angle [°]\nann;20,0;30\n;;\nbob;10;-45\n",
        "theta_rad,r_km\n0.5235987755983,0.02\n-0.7853981633974,0.01\n",
        "id,X,Y\n1,17.3205080757,10\n2,7.07106781187,-7.07106781187\n",
    ],
)
def test_positions(tmp_path, text):
    (tmp_path / "p.csv").write_text(text)
    assert np.allclose(load_positions(tmp_path / "p.csv"), [[[np.pi / 6, 20], [-np.pi / 4, 10]]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("30,20\n", "--coordinates"),
        ("angle,range\n30,-20\n", "must be positive"),
        ("angle,range\n30,20\n(45),20\n", "line 3, column 1"),
        ("id,angle,range\n1,30,20 yd\n", "the cell '20 yd' under 'range'"),
        ("x,y\n-1,2\n", "within ±90"),
        ("x_ft,y_ft\n1,2\n", "unknown unit"),
        ("angle,range\n30,2O\n10,20\n", "line 2, column 2.*2O"),
        ("angle,range\n30,20\n10\n", "line 3, column 2"),
        ("angle_deg,range_m\nrad,m\n0.5,20\n", "two units"),
        ("angle,range\n#N/A,#N/A\n5,20\n", "line 2"),
        ("angle;range\n5;20\n#WERT!;3\n", "line 3"),
        ("draw,angle,range\nA,5,20\n,6,20\n", "line 3: the draw has no name"),
    ],
)
def test_bad_positions(tmp_path, text, message):
    (tmp_path / "p.csv").write_text(text)
    with pytest.raises(ispac.InputError, match=message):
        load_positions(tmp_path / "p.csv")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_scenarios_as_editors_save_them(tmp_path, encoding):
    (tmp_path / "s.toml").write_bytes("# 45°\r\nLink = “Uplink”\r\n\r\nMIN_SINR_DB = 7.5\r\n".encode(encoding))
    assert ispac.load_scenario(tmp_path / "s.toml") == ispac.Scenario(link="uplink", min_sinr_db=7.5)


@expects("min_sinr_db has no effect")
@pytest.mark.parametrize("users", [0, 1, 2])
@pytest.mark.parametrize("count", [1, 8])
def test_designs_score_alike_in_every_format(tmp_path, link, users, count):
    """With 8 draws of 8 chains, only the other arrays tell where the probe's draw axis is."""
    scenario = small(link=link, users=users, min_sinr_db=-5)
    result = ispac.design(scenario, count=count, refine=False, out=tmp_path / "run")
    stored = arrays(tmp_path / "run" / "design.npz")
    names = {"H": "channels", "F": "analog", "W": "digital", "R": "probe_covariance"}
    matlab = {symbol: np.moveaxis(stored[name], 0, -1) for symbol, name in names.items()}
    scipy.io.savemat(tmp_path / "v5.mat", matlab)
    save_mat73(tmp_path / "v73.mat", matlab)
    (tmp_path / "folder").mkdir()
    for name in names.values():
        np.save(tmp_path / "folder" / name, stored[name])
    (exported,) = ispac.export(tmp_path / "run", out=tmp_path / "export")
    for given_scenario, path in ((scenario, "v5.mat"), (scenario, "v73.mat"), (scenario, "folder"), (None, exported)):
        score = ispac.score(given_scenario, tmp_path / path)
        torch.testing.assert_close((score.crb, score.sinr), (result.score.crb, result.score.sinr), equal_nan=True)


def test_datasets_export_whole(dataset, tmp_path):
    files = [scipy.io.loadmat(path) for path in ispac.export(dataset.path, out=tmp_path)]
    assert sorted(np.concatenate([file["row"].ravel() for file in files])) == list(range(40))
    assert np.array_equal(files[0]["channels"][0], next(iter(dataset))["channels"][0])
