"""The limits of HDF5 and of MATLAB."""

import errno
import subprocess
import sys

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from helpers import expects, save_mat73, small

import ispac
from ispac.formats.arrays import ArrayFile

CHANNELS = ispac.draw(small(), count=3).channels.numpy()


def test_the_entries_of_a_cell_are_never_searched_for_by_name(tmp_path, monkeypatch):
    """Each such search goes through the whole file."""
    save_mat73(tmp_path / "cell.mat", {"H": list(CHANNELS), "S": [{"h": each} for each in CHANNELS]})
    names, name_of = [], h5py.h5i.get_name
    monkeypatch.setattr(h5py.h5i, "get_name", lambda item: names.append(name_of(item)) or names[-1])
    file = ArrayFile(tmp_path / "cell.mat")
    assert np.array_equal(file["H"], CHANNELS) and np.array_equal(file["S.h"], CHANNELS)
    assert names and not any(b"#refs#" in name for name in names)


def test_a_locked_file_is_not_called_damaged(tmp_path):
    program = (
        "import h5py, sys; file = h5py.File('h.h5', 'w'); file['H'] = [1]; file.flush(); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program], cwd=tmp_path, **pipes) as writer:
        writer.stdout.readline()
        with pytest.raises(ispac.InputError, match="is locked by a program"):
            ispac.design(small(), tmp_path / "h.h5")
        writer.communicate(b"\n")


def test_a_file_is_read_where_the_file_system_has_no_locks(tmp_path, monkeypatch):
    def without_locks(path, mode, locking=None):
        if locking is not False:
            raise OSError(errno.ENOLCK, "unable to lock file")
        return honest(path, mode, locking=locking)

    save_mat73(tmp_path / "h.mat", {"H": CHANNELS})
    honest = h5py.File
    monkeypatch.setattr(h5py, "File", without_locks)
    assert np.array_equal(ArrayFile(tmp_path / "h.mat")["H"], CHANNELS)


def test_a_missing_filter_is_named(tmp_path):
    with h5py.File(tmp_path / "h.h5", "w") as file:
        stored = file.create_dataset("H", (2, 16), "c16", chunks=(2, 16), compression=32001, allow_unknown_filter=True)
        stored.id.write_direct_chunk((0, 0), b"compressed")
    with pytest.raises(ispac.InputError, match="needs the HDF5 filter 32001"):
        ispac.design(small(), tmp_path / "h.h5")


@expects("grating lobes", "barely lights")
def test_an_export_is_split_to_keep_matlabs_limit(tmp_path, monkeypatch):
    result = ispac.design(small(), count=5, refine=False, out=tmp_path)
    monkeypatch.setattr("ispac.files.export.MOST_VARIABLE_BYTES", 5000)
    paths = ispac.export(tmp_path, out=tmp_path / "parts")
    assert [path.name for path in paths] == ["design-001.mat", "design-002.mat", "design-003.mat"]
    assert max(scipy.io.loadmat(path)["analog"].nbytes for path in paths) <= 5000
    torch.testing.assert_close(torch.cat([ispac.score(None, path).objective for path in paths]), result.cost)
    monkeypatch.setattr("ispac.files.export.MOST_VARIABLE_BYTES", 2000)
    with pytest.raises(ispac.InputError, match=r"analog .* for a single draw, above MATLAB's limit"):
        ispac.export(tmp_path, out=tmp_path / "none")
