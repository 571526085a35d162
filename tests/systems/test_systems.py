"""Monostatic sensing, several targets, fully connected arrays and few bits, and how they combine."""

import math
import re

import numpy as np
import pytest
import torch
from helpers import INPUTS, ROOT, SMALL, arrays, expects, reference, small, summary

import ispac
from ispac.numerics.barrier import Barrier
from ispac.optimize.direct.run import merit_of
from ispac.optimize.exact import downlink_merit
from ispac.optimize.starts import fixed_point_phases
from ispac.optimize.system import ReducedSystem
from ispac.physics.system import Draws

pytestmark = expects("grating lobes", "barely lights")

TWO = {"target_angle_deg": [45, -10], "target_range_m": [10, 15], "target_phase_deg": [70, 160]}
SYSTEMS = {
    "monostatic": {"echo_receiver": "main", "origin": "centre"},
    "several targets": TWO,
    "fully connected": {"connection": "full", "rf_chains": 5},
    "few bits": {"phase_bits": 3},
    "region": {"target_spread_deg": 2, "target_spread_m": 3},
    "cancel_echo": {"cancel_echo": True, "link": "uplink"},
    "panel": {"main_rows": 2, "assist_rows": 2, "target_elevation_deg": 10, "aperture_m": 0.3},
    "band": {"subcarriers": 2, "bandwidth_mhz": 20},
    "motion": {"target_velocity_mps": [-3, 8], "snapshots": 32},
}
CASES = [
    "monostatic",
    *(
        f"{link}-{case}"
        for link in ("downlink", "uplink")
        for case in ("targets", "full", "region-2deg", "region-10deg", "panel", "band", "moving")
    ),
    "downlink-ring",
    "downlink-squint",
]


@expects("default aperture", "far from the best", "probe must be weak", "range is ambiguous")
@pytest.mark.parametrize("case", CASES)
def test_reference_cases(case):
    draws, known = reference(case)
    score = ispac.score(draws.scenario, ROOT / "tests" / "reference" / f"{case}.npz")
    size = known["crb"].diagonal(dim1=1, dim2=2).sqrt()
    assert score.feasible.all() and ((score.crb - known["crb"]) / size[:, None] / size[..., None]).abs().max() < 1e-6
    torch.testing.assert_close(score.sinr, known["sinr"], rtol=1e-6, atol=0)
    torch.testing.assert_close(score.objective, known["objective"], rtol=1e-5, atol=0)
    result = ispac.design(draws.scenario, draws.channels)
    ratio = result.cost / known["objective"]
    assert (
        ratio.quantile(0.5) <= 1.01
        and ratio.max() <= 1.1
        and (result.bound <= known["objective"].minimum(result.cost)).all()
    )


@pytest.mark.parametrize("connection", ["sub", "full"])
@pytest.mark.parametrize("name", ["monostatic", "several targets", "region", "panel", "band", "motion"])
def test_gradients(link, name, connection, monkeypatch):
    keys = SYSTEMS[name] | ({"echo_receiver": "assist"} if link == "uplink" else {})
    system = ReducedSystem.of(
        Draws.drawn(small(link=link, connection=connection, min_target_share=0.1, **keys), [0], 1)
    )
    monkeypatch.setattr(downlink_merit, "CENTRED", 1e-5)
    merit = merit_of(system)
    point = merit.start(fixed_point_phases(system), Barrier.of(3e-3, 4, system.unit))
    way = torch.randn(point.gradient.shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    lenient = point.merge(torch.clone)
    lenient.value.fill_(1e9)
    ahead, behind = (merit.after(lenient, sign * 1e-5 * way).value for sign in (1, -1))
    assert float(ahead - behind) / 2e-5 == pytest.approx(float((point.gradient * way).sum()), rel=0.02, abs=1e-3)


def documented_combinations():
    rows = re.findall(
        r"^\| `?([\w ]+)`? \| (yes|no) \| (yes|no) \| (yes|no) \| (.*) \|$",
        (ROOT / "docs" / "systems.md").read_text(),
        re.M,
    )
    return {name: (works, refused) for name, *works, refused in rows}


@expects("Rayleigh distance", "probe must be weak", "assist_antennas has no effect")
@pytest.mark.parametrize("name", SYSTEMS)
def test_the_table_of_methods_is_true(link, name):
    keys = SMALL | {"link": link} | SYSTEMS[name]
    if (name, link) == ("monostatic", "uplink"):
        with pytest.raises(ispac.InputError, match="downlink only"):
            ispac.Scenario(**keys)
        return
    calls = ({}, {"method": "pdd-ao"}, {"start": "learned"})
    for works, options in zip(documented_combinations()[name][0], calls, strict=True):
        if works == "yes":
            assert ispac.design(keys, seed=3, **options).feasible.all()
        else:
            with pytest.raises(ispac.InputError, match="does not take"):
                ispac.design(keys, **options)


@expects(
    "Rayleigh distance",
    "far from the best",
    "times the root CRB",
    "edge of the search",
    "holds aliases",
    "assist_antennas has no effect",
    "have no effect",
)
@pytest.mark.parametrize(
    "pair", [(one, other) for place, one in enumerate(SYSTEMS) for other in list(SYSTEMS)[:place]], ids=str
)
@pytest.mark.slow
def test_the_table_of_pairs_is_true(pair, tmp_path):
    keys = SMALL | {"min_target_share": 0.03, "sensing_snr_db": 25} | SYSTEMS[pair[0]] | SYSTEMS[pair[1]]
    keys |= {"target_velocity_mps": [-3, 8, 1]} if pair == ("motion", "panel") else {}
    if pair[1] in documented_combinations()[pair[0]][1]:
        with pytest.raises(ispac.InputError):
            ispac.Scenario(**keys)
        return
    result = ispac.design(keys, seed=3, restarts=0, tolerance=0.03, out=tmp_path)
    assert result.feasible.all() and result.bound <= result.cost < math.inf
    (exported,) = ispac.export(tmp_path, out=tmp_path / "matlab")
    torch.testing.assert_close(ispac.score(None, exported).objective, result.cost)
    assert ispac.locate(design=tmp_path, trials=3).angle.shape == (3, 2)[: 1 + ("several targets" in pair)]


@expects("Rayleigh distance", "assist_antennas has no effect")
@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.slow
def test_long_runs_take_each_system(name, tmp_path):
    scenario = small(**SYSTEMS[name])
    shard = next(iter(ispac.generate(scenario, count=1, method="direct", seed=3, out=tmp_path / "set")))
    np.testing.assert_allclose(ispac.score(None, tmp_path / "set" / "shard-00000.npz").objective, shard["objective"])
    (row,) = ispac.sweep(scenario, vary={"min_sinr_db": [5]}, count=1, seed=3, out=tmp_path / "sweep")
    assert row["objective"] == pytest.approx(shard["objective"][0], rel=0.02)


@pytest.mark.parametrize("case", ["monostatic", "downlink-targets", "uplink-targets", "uplink-full"])
def test_joint_attains_the_bound(case):
    keys = {
        "monostatic": {"min_target_share": 0.1},
        "downlink-targets": {"min_target_share": 0.03, "sensing_snr_db": 25},
    }
    found = ispac.locate(
        reference(case)[0].scenario.replace(**keys.get(case, {})), trials=300, seed=2, estimator="joint"
    ).summary
    ratios = np.ravel([np.divide(found[f"rmse_{axis}"], found[f"rcrb_{axis}"]) for axis in ("angle_rad", "range_m")])
    assert ((ratios > 0.85) & (ratios < 1.25)).all(), ratios


def test_moved_targets_are_found_from_the_echo(run):
    options = ("--set", "target_angle_deg=45", "--set", "target_range_m=[20,10]", "--set", "min_target_share=0.1")
    assert (
        run("locate", *options, "--true-angle", "45.2,44.9", "--true-range", "23,9", "--trials", 5, "--out", "a")[0]
        == 0
    )
    assert summary("a")["median_range_m"] == pytest.approx([23, 9], abs=0.6)


def test_an_echo_with_fewer_targets_than_listed():
    with pytest.warns(ispac.IspacWarning, match="fewer targets"):
        found = ispac.estimate({"target_angle_deg": [10, 30]}, INPUTS / "echo_outside_sector.npz")
    assert float(found.distance[0, 0]) == pytest.approx(18, abs=0.1) and found.distance[0, 1].isnan()


def test_eight_targets(link):
    result = ispac.design({"link": link, "target_angle_deg": list(range(-35, 40, 10)), "target_range_m": [10, 15] * 4})
    assert result.score.crb.shape == (1, 16, 16) and result.bound < result.cost < math.inf


def test_targets_that_coincide_have_no_bound(link):
    with pytest.warns(ispac.IspacWarning, match="cannot be told apart"):
        result = ispac.design(small(link=link, target_angle_deg=[20, 20]), count=3, seed=3)
    assert result.feasible.all() and result.score.crb.isposinf().all()


def test_enough_chains_make_a_full_array_digital(link):
    result = ispac.design({"link": link, "connection": "full", "rf_chains": 14}, count=2, seed=3)
    assert (result.cost / result.bound).max() < 1.001 and np.allclose(result.design.analog.abs(), 1 / 8)


@pytest.mark.parametrize(("link", "bits", "most"), [("downlink", 3, 1.04), ("uplink", 4, 1.03)])
def test_few_bits_cost_little(link, bits, most, tmp_path):
    keys = {"link": link, "min_sinr_db": 20}
    free, coarse = ispac.design(keys, count=8), ispac.design(keys | {"phase_bits": bits}, count=8, out=tmp_path)
    assert torch.equal(coarse.feasible, free.feasible) and (coarse.cost / free.cost).nanmedian() <= most
    steps = arrays(tmp_path / "design.npz")["phases"][coarse.feasible] * 2**bits / (2 * np.pi)
    assert np.allclose(steps, steps.round(), atol=1e-9) and ispac.score({"phase_bits": bits}, free).unmet[0] == [
        "phase grid"
    ]


def test_scenarios_without_new_keys_are_stored_as_in_format_1():
    assert len(small().table()) == 22 and small(origin="center").table()["origin"] == "centre"
