"""More starts where a design may be poor, and what the user is told."""

import pytest
import torch
from helpers import HARD, INPUTS, assert_designs_hold, expects, sets, small, summary

import ispac
from ispac.optimize.direct.run import first_iterate, merit_of
from ispac.optimize.nulls import BEARABLE, nulled
from ispac.optimize.sensing import compose
from ispac.optimize.starts import random_phases
from ispac.optimize.system import ReducedSystem

pytestmark = expects("grating lobes", "barely lights", "far from the best")

RUGGED = {"link": "uplink", "rf_chains": 2, "target_angle_deg": [10, 40], "phase_bits": 2, "min_sinr_db": 0}


def test_a_draw_near_its_bound_gets_no_more_starts_unless_asked():
    default, none, more = (ispac.design(count=2, seed=3, restarts=count) for count in (None, 0, 3))
    assert torch.equal(default.iterations, none.iterations) and not default.unsure.any()
    assert (more.iterations > default.iterations).all() and (more.cost <= default.cost).all()


def test_a_poor_optimum_of_the_papers_system_is_left():
    results = [ispac.design(count=256, seed=seed, refine=False) for seed in (1, 2, 3)]
    draws = ispac.Draws.join([each.draws[(each.cost / each.bound).nan_to_num(0).topk(1).indices] for each in results])
    default, best = (ispac.design(draws, restarts=count) for count in (None, 12))
    assert (default.cost / best.cost)[best.feasible].max() < 1.05


def test_a_draw_whose_users_take_nearly_all_the_power():
    """A barrier that keeps the scale of its infeasible start ends at 9.4, and its dual values put off better starts."""
    result = ispac.design(ispac.draw({"min_sinr_db": 20}, count=39, seed=7600)[38:], seed=7600)
    assert result.cost < 8.6 * result.bound


def test_a_design_that_nothing_confirms_is_named(run):
    code, _, errors = run("design", *sets(**RUGGED), "--seed", 3, "--restarts", 0, "--out", "a")
    assert code == 0 and "may be far from the best" in errors and summary("a")["draws"]["unsure"] == [True]


@pytest.mark.parametrize(
    "options", [{"restarts": -1}, {"restarts": 2.5}, {"restarts": 2, "method": "alt-min"}], ids=str
)
def test_bad_restarts(options):
    with pytest.raises(ispac.InputError, match="restarts"):
        ispac.design(small(), **options)


@expects("path loss is still", "nulls the target")
def test_a_full_array_nulls_the_echo():
    """With a weak probe instead, these draws end over 1,000 times the bound."""
    result = ispac.design(ispac.load_scenario(INPUTS / "hard-uplink-full.toml"), count=6, seed=2003)
    assert (result.cost < 1.05 * result.bound).all()


@expects("Rayleigh distance", "path loss is still")
def test_a_full_array_is_not_content_with_a_small_gap():
    """The first run ends 18% above the bound."""
    array = {"carrier_ghz": 3.5, "main_antennas": 128, "rf_chains": 4, "connection": "full", "assist_antennas": 4}
    target = {"target_angle_deg": 59.4, "target_range_m": 11.4, "objective": "position"}
    result = ispac.design(array | target | {"users": 2, "min_sinr_db": 4.6, "noise_dbm": -80}, count=3, seed=5015)
    assert (result.cost < 1.02 * result.bound).all()


@expects("assist_antennas has no effect")
def test_a_monostatic_receiver_finds_the_beam_on_its_target():
    """First runs light the range derivative instead, and end 6% to 9% above the bound."""
    array = {"main_antennas": 128, "rf_chains": 2, "connection": "full", "echo_receiver": "main", "assist_antennas": 4}
    target = {"target_angle_deg": -61.4, "target_range_m": 23.8, "users": 1, "min_sinr_db": 6.5, "noise_dbm": -90}
    result = ispac.design(array | target, count=4, seed=9326)
    assert (result.cost < 1.01 * result.bound).all()


@expects("Rayleigh distance")
def test_a_small_gap_to_the_hybrid_bound_is_evidence():
    """One start is stationary, 11% above that bound."""
    array = {"link": "uplink", "main_antennas": 32, "aperture_m": 0.16607, "target_wavefront": "spherical"}
    target = {"target_angle_deg": -17.6, "target_range_m": 16.8, "users": 1, "min_sinr_db": 16.7, "noise_dbm": -80}
    result = ispac.design(array | target, count=4, seed=9217)
    assert (result.cost < 1.01 * result.hybrid_bound).all()


@expects("Rayleigh distance", "path loss is still")
def test_some_starts_do_not_null_the_echo():
    """All that do agree on twice this objective."""
    array = {"link": "uplink", "carrier_ghz": 60, "main_antennas": 32, "rf_chains": 2, "aperture_m": 0.0775, "users": 2}
    target = {"target_angle_deg": 33.9, "target_range_m": 3.2, "objective": "position", "target_wavefront": "spherical"}
    powers = {"min_sinr_db": -2.8, "bs_power_dbm": 40, "noise_dbm": -80}
    assert (ispac.design(array | target | powers, count=2, seed=6126).cost < 7.5e-7).all()


@expects("probe must be weak")
def test_a_further_start_is_not_given_up_on_a_plateau():
    """Starts that are judged by their first 20 evaluations leave this draw 14 times as high."""
    array = {"link": "uplink", "rf_chains": 2, "assist_antennas": 8, "bs_power_dbm": 20, "noise_dbm": -90}
    target = {"target_angle_deg": -17.2, "target_range_m": 14.5, "target_spread_deg": 1, "target_spread_m": 2.175}
    draws = ispac.draw(array | target | {"users": 1, "min_sinr_db": 16, "min_target_share": 0.03}, count=4, seed=9230)
    assert ispac.design(draws[:1], seed=9230).cost < 0.0042


@expects("probe must be weak")
def test_a_design_that_slips_between_the_nodes_goes_on_with_finer_ones(monkeypatch):
    """On these few nodes, the echo is so much louder between them that the model has to weaken the probe."""
    monkeypatch.setattr(compose, "WATCHED", compose.ECHO_NODES)
    array = {"link": "uplink", "rf_chains": 32, "assist_antennas": 8, "bs_power_dbm": 20, "noise_dbm": -90}
    target = {"target_angle_deg": -25.3, "target_range_m": 4.3, "target_spread_deg": 4, "target_spread_m": 0.645}
    keys = array | target | {"users": 2, "min_sinr_db": 16.1, "target_wavefront": "spherical"}
    assert ispac.design(ispac.draw(keys, count=4, seed=58)[2:3], restarts=0).cost < 1.6e-6  # 1.75e-6 without


def test_few_bits_for_three_targets():
    draws = ispac.draw(ispac.load_scenario(INPUTS / "hard-downlink-targets.toml"), count=2, seed=2000)
    result = ispac.design(draws, seed=2000)
    assert (result.cost / result.bound < torch.tensor([1.68, 1.6])).all()


def test_sub_arrays_null_an_echo_that_no_chain_can_cancel():
    """With a weak probe instead, these draws end near 200 times the bound."""
    with pytest.warns(ispac.IspacWarning, match="nulls the target in 3 of 3"):
        result = ispac.design(HARD["no chain for the echo"], count=3, seed=58)
    assert result.status == ["converged"] * 3 and (result.cost < 5.5 * result.bound).all()
    assert_designs_hold(result)


@pytest.mark.parametrize("connection", ["sub", "full"])
def test_steps_follow_the_null_of_an_echo_that_is_76_db_over_the_noise(connection):
    array = {"main_antennas": 256, "rf_chains": 4, "spacing_wavelengths": 0.5, "connection": connection}
    system = ReducedSystem.of(ispac.draw(array | {"link": "uplink", "noise_dbm": -90, "target_range_m": 3}, count=3))

    def echo(phases):
        return system.echo * system.effective(phases)[:, 4].norm(dim=1) ** 2

    merit = merit_of(system)
    point = first_iterate(merit, nulled(system, random_phases(system, 0)))
    step = torch.nn.functional.pad(0.01 * random_phases(system, 1), (0, 8))
    assert (echo(point.phases) < 1.5 * BEARABLE).all() and (echo(merit.after(point, step).phases) < 2 * BEARABLE).all()
    assert (echo(point.phases + step[:, :-8]) > 10 * BEARABLE).all()


@expects("blind spots", "trained range", "region is too wide")
@pytest.mark.parametrize("start", ["fixed-point", "learned"])
def test_a_guide_fits_an_array_with_another_number_of_beams(start):
    keys = {"users": 1, "rf_chains": 2, "target_spread_deg": 8, "target_spread_m": 5}
    assert ispac.design(keys, start=start, tolerance=0.05, restarts=0).feasible.all()
