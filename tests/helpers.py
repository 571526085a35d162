"""Cases, and a slow NumPy model that shares no code with the product."""

import csv
import json
import re
import signal
import time
import uuid
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

import ispac
from ispac.physics.system import Design, Draws

ROOT = Path(__file__).parents[1]
INPUTS = ROOT / "tests" / "inputs"
SMALL = {"main_antennas": 16, "rf_chains": 8, "assist_antennas": 4, "users": 2, "min_sinr_db": 5}

SPHERICAL = {"target_wavefront": "spherical"}
# Scenarios with poor local optima, or on which a descent crawls.
HARD = {
    "two chains, two users": {"carrier_ghz": 3.5, "main_antennas": 16, "rf_chains": 2, "users": 2, "assist_antennas": 2}
    | {"min_sinr_db": 8.1, "noise_dbm": -90, "target_angle_deg": 60.9, "target_range_m": 42.7, "objective": "position"},
    "no chain for the echo": {"link": "uplink", "rf_chains": 4, "min_sinr_db": 17.8, "bs_power_dbm": 20}
    | {"target_angle_deg": -31.1, "target_range_m": 3.2, **SPHERICAL},
    "near and two chains": {"main_antennas": 128, "rf_chains": 2, "users": 1, "aperture_m": 0.6803571428571429}
    | {"min_sinr_db": 19, "noise_dbm": -90, "target_angle_deg": -24, "target_range_m": 2.5, "min_target_share": 0.1}
    | SPHERICAL,
    "weak probe": {"link": "uplink", "carrier_ghz": 3.5, "main_antennas": 16, "rf_chains": 4, "users": 2, **SPHERICAL}
    | {"min_sinr_db": 3.8, "noise_dbm": -90, "target_angle_deg": 68.7, "target_range_m": 13.6, "objective": "position"},
}


def small(**keys):
    return ispac.Scenario(**SMALL | keys)


def sets(**keys):
    return [word for key, value in (SMALL | keys).items() for word in ("--set", f"{key}={value}")]


def expects(*phrases):
    """Marks a test, or a module as `pytestmark`, with the warnings that its cases give. Any other fails the test."""
    return pytest.mark.filterwarnings(*(f"ignore:.*{re.escape(each)}:ispac.errors.IspacWarning" for each in phrases))


def heard(function, *arguments, **options):
    """The result, and the text of all warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = function(*arguments, **options)
    return result, " | ".join(str(each.message) for each in caught)


def by_rows(values, axis, rows):
    """From our numbering to one row after the other, from the top."""
    return values.unflatten(axis, (-1, rows)).transpose(axis - 1, axis).flatten(axis - 1, axis)


def summary(folder):
    def refuse(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    return json.loads((Path(folder) / "summary.json").read_text(), parse_constant=refuse)


def table(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def heed_interrupts():
    """For a child process. A shell starts a background job with SIGINT ignored, which the job's children inherit."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def arrays(path):
    with np.load(path) as file:
        return dict(file)


def _store_mat73(file, group, name, values):
    """Lists become cells, dictionaries structs, and a dictionary of tuples a struct array."""
    if isinstance(values, dict):
        item, kind = group.create_group(name), "struct"
        for field, value in values.items():
            _store_mat73(file, item, field, value)
    elif isinstance(values, list | tuple):
        entries = file.require_group("#refs#")
        links = [[_store_mat73(file, entries, uuid.uuid4().hex, value).ref] for value in values]
        item = group.create_dataset(name, data=np.array(links, h5py.ref_dtype))
        kind = "cell" if isinstance(values, list) else None
    elif isinstance(values, str):
        item, kind = group.create_dataset(name, data=np.array([[ord(c)] for c in values], "u2")), "char"
    else:
        values = np.atleast_2d(values).T
        pairs = np.empty(values.shape, [("real", values.real.dtype), ("imag", values.real.dtype)])
        pairs["real"], pairs["imag"] = values.real, values.imag
        item, kind = group.create_dataset(name, data=pairs if np.iscomplexobj(values) else values), "double"
    if kind:
        item.attrs["MATLAB_class"] = np.bytes_(kind)
    return item


def save_mat73(path, variables):
    """As MATLAB does: a 512-byte text header, reversed axes, and complex numbers as pairs."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in (variables | {"note": "x" * 32}).items():
            _store_mat73(file, file, name, values)
    with Path(path).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def reference(name):
    path = ROOT / "tests" / "reference" / name
    stored = {key: torch.from_numpy(value) for key, value in arrays(path.with_suffix(".npz")).items()}
    return Draws.of(ispac.load_scenario(path.with_suffix(".toml")), stored["channels"]), stored


def random_design(scenario, seed):
    stream = torch.Generator().manual_seed(seed)
    size = scenario.rf_chains if scenario.link == "downlink" else scenario.assist_antennas
    phases = 6.3 * torch.rand(1, *scenario.phase_shape, dtype=torch.float64, generator=stream)
    digital, root = (
        0.1 * torch.randn(1, scenario.subcarriers, *shape, dtype=torch.complex128, generator=stream).squeeze(1)
        for shape in ((scenario.rf_chains, scenario.users), (size, size))
    )
    return Design.from_phases(phases, digital, root @ root.mH)


def slow_check(scenario, channels, analog, digital, probe):
    """The SINRs, by the paper's sums, after asserting the power and the structure."""
    size = scenario.main_antennas // scenario.rf_chains
    assert np.allclose(abs(analog), np.kron(np.eye(scenario.rf_chains), np.ones((size, 1))) / size**0.5, atol=1e-12)
    assert np.linalg.eigvalsh(probe).min() > -1e-10 * scenario.bs_power
    downlink, users = scenario.link == "downlink", range(len(channels))
    assert np.trace(probe).real + downlink * np.linalg.norm(digital) ** 2 <= scenario.bs_power * (1 + 1e-9)
    if downlink:
        gains = abs(channels @ analog @ digital) ** 2
        rest = [(h @ analog @ probe @ analog.conj().T @ h.conj()).real + scenario.noise_power for h in channels]
    else:
        theta, r = np.radians(scenario.target_angle_deg), scenario.target_range_m
        x = np.linspace(0, scenario.aperture_m, scenario.main_antennas)
        ahead = x * np.sin(theta) - x**2 * np.cos(theta) ** 2 / (2 * r)
        if scenario.target_wavefront == "spherical":
            ahead = r - np.sqrt(r**2 + x**2 - 2 * r * x * np.sin(theta))
        a = np.exp(1j * scenario.wavenumber * ahead)
        b = np.exp(1j * np.pi * np.arange(scenario.assist_antennas) * np.sin(theta))
        echo = 10 ** (-(61.4 + 20 * np.log10(2 * r)) / 20) * np.outer(a, b) * (not scenario.cancel_echo)
        combiners = (analog @ digital).conj().T
        gains = scenario.user_power * abs(combiners @ channels.T) ** 2
        noise = echo @ probe @ echo.conj().T + scenario.noise_power * np.eye(len(a))
        rest = [(w @ noise @ w.conj()).real for w in combiners]
    return np.array([gains[k, k] / (sum(gains[k, i] for i in users if i != k) + rest[k]) for k in users])


def assert_designs_hold(result):
    """Every design that claims to be feasible is so under the slow model, and every other row is NaN."""
    for row in range(len(result)):
        parts = [tensor[row].numpy() for tensor in (result.draws.channels, *vars(result.design).values())]
        if result.feasible[row]:
            sinr = slow_check(result.draws.scenario_of(row), *parts)
            assert (sinr >= result.draws.min_sinr[row].numpy() * (1 - 1e-6)).all()
        else:
            assert np.isnan(parts[1]).all() and result.score.crb[row].isnan().all()
