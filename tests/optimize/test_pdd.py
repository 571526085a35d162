import time

import cvxpy as cp
import numpy as np
import pytest
import torch
from cvxpy.reductions.solvers.solving_chain import SolvingChain
from helpers import HARD, INPUTS, SPHERICAL, assert_designs_hold, expects, reference, sets, small
from hypothesis import given, settings
from hypothesis import strategies as st

import ispac
from ispac.numerics import constrained
from ispac.optimize.direct.digital import best_objective
from ispac.optimize.pdd import confirm, conic, downlink, local_uplink, loop, uplink
from ispac.optimize.pdd.sca import sca_step
from ispac.optimize.pdd.sdr import relaxed_step
from ispac.optimize.pdd.solve import LOCAL_STEPS
from ispac.optimize.result import HISTORY_COLUMNS
from ispac.optimize.starts import fixed_point_phases, focus_phases, random_phases
from ispac.optimize.system import ReducedSystem
from ispac.physics.system import Draws

pytestmark = expects("grating lobes", "barely lights", "far from the best", "path loss is still")

VIOLATION, BEST = HISTORY_COLUMNS.index("violation"), HISTORY_COLUMNS.index("best_objective")


def new_run(draws, phases, step=None):
    step = step or LOCAL_STEPS[draws.scenario.link]
    return loop.Run(
        draws, ReducedSystem.of(draws), phases[0].numpy(), step, np.random.default_rng(0), time.perf_counter()
    )


def first_phase_problem(run):
    """The F step's problem and its goal, after the first convex step."""
    if run.system.link.name == "downlink":
        blocks = downlink.DownlinkBlocks(run, downlink.DigitalProgram(2, 4))
        blocks.exact_step(loop.Duals())
        _, block, problem = blocks.convex_step(duals := blocks.renewed(loop.Duals()), 1.0)
        return problem, block + duals.multiplier
    share, combiners = uplink.exact_step(run)
    uplink.offer(run, share, combiners)
    blocks = uplink.UplinkBlocks(run, None, share, 1)
    _, block, problem = blocks.convex_step(duals := blocks.renewed(), 1.0)
    return problem, block + duals.multiplier


@expects("default aperture")
@pytest.mark.parametrize(("case", "limit"), [("64-10db", 1.02), ("64-20db", 1.05)])
def test_pdd_ao_descends_by_itself_once_it_is_feasible(link, case, limit, monkeypatch):
    """Of direct's descent it borrows only the feasibility phase, which stops at the first feasible point."""
    descend = constrained.descend

    def guarded(merit, start, stop, *others):
        assert stop.when_feasible
        return descend(merit, start, stop, *others)

    monkeypatch.setattr(constrained, "descend", guarded)
    with pytest.raises(AssertionError):
        ispac.design(small(link=link))
    draws, known = reference(f"{link}-{case}")
    result = ispac.design(draws.scenario, draws.channels[4], method="pdd-ao", start="random", restarts=0)
    history = result.history[0]
    assert result.status == ["converged"] and history[-1, VIOLATION] < 1e-4
    assert result.cost <= limit * known["best_known_crb_trace"][4] < history[0, BEST]
    assert result.cost == history[-1, BEST] and (history[1:, BEST] <= history[:-1, BEST]).all()
    assert_designs_hold(result)


@expects("min_sinr_db has no effect", "--start has no effect")
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"rf_chains": 16},
        {"rf_chains": 2},
        {"users": 0},
        {"min_target_share": 0.2},
        {"objective": "position"},
        {"min_sinr_db": [0, 15]},
    ],
    ids=str,
)
def test_convex_digital_step_agrees_with_the_interior_point_method(keys):
    """With 16 chains this is the fully digital bound."""
    pair = [
        ispac.design(small(**keys), count=2, seed=3, method=name, start="fixed-point", refine=False)
        for name in ("pdd-ao", "direct")
    ]
    assert pair[0].feasible.all()
    torch.testing.assert_close(pair[0].cost, pair[1].cost, rtol=5e-4, atol=0)


@expects("min_sinr_db has no effect")
@pytest.mark.parametrize(
    "keys",
    [
        {"users": 0},
        {"rf_chains": 4},
        {"min_target_share": 0.3},
        {"objective": "position", "target_wavefront": "spherical"},
    ],
    ids=str,
)
def test_other_scenarios(link, keys):
    ours, theirs = (ispac.design(small(link=link, **keys), seed=3, method=name) for name in ("pdd-ao", "direct"))
    assert ours.feasible.all() and ours.cost <= 1.1 * theirs.cost


@expects("Rayleigh distance")
@pytest.mark.parametrize(("name", "seed"), [("near and two chains", 239), ("weak probe", 211)])
def test_poor_optima_are_left(name, seed):
    ours = ispac.design(HARD[name], count=2, seed=seed, method="pdd-ao", start="fixed-point")
    assert (ours.cost <= 1.05 * ispac.design(HARD[name], count=2, seed=seed).cost).all()


def test_the_digital_step_stays_exact_at_a_high_snr():
    scenario = ispac.Scenario(noise_dbm=-110, user_angle_deg=[40, 50], users=2)
    slow, fast = (ispac.design(scenario, method=name, refine=False, start="focus") for name in ("pdd-ao", "direct"))
    assert slow.cost <= 1.005 * fast.cost


def test_the_local_phase_step_gains_at_least_as_much_as_the_relaxed_one(link):
    draws = Draws.drawn(small(link=link, main_antennas=8, rf_chains=4, min_sinr_db=-15), [0], 0)
    gains = []
    for step in (LOCAL_STEPS[link], relaxed_step):
        run = new_run(draws, random_phases(ReducedSystem.of(draws), 0), step)
        problem, goal = first_phase_problem(run)
        end = step(problem, goal, run.phases, run.stream)
        gains.append(problem.cost(goal, run.phases) - problem.cost(goal, end))
        assert best_objective(run.system, torch.from_numpy(end)[None]).isfinite()
    assert gains[0] >= 0.95 * gains[1] > 0.5 * gains[0] > 0


def test_gradient_of_the_downlinks_phase_step():
    draws = Draws.drawn(small(main_antennas=8, rf_chains=4, min_sinr_db=-15, min_target_share=0.1), [0], 0)
    problem, goal = first_phase_problem(new_run(draws, focus_phases(ReducedSystem.of(draws))))
    for seed in range(5):
        start, way = (random_phases(ReducedSystem.of(draws), each)[0].numpy() for each in (seed, seed + 1))
        gradient = problem.cost_and_gradient(goal, problem.at(start))[1]
        ahead, behind = (problem.cost(goal, start + sign * 1e-6 * way) for sign in (1, -1))
        assert (ahead - behind) / 2e-6 == pytest.approx(gradient @ way, rel=1e-4, abs=1e-6)


@settings(max_examples=5)
@given(seed=st.integers(0, 1000))
def test_derivatives_of_the_uplinks_phase_step(seed):
    draws = Draws.drawn(small(link="uplink", main_antennas=8, rf_chains=4, min_sinr_db=-15), [0], 0)
    run = new_run(draws, focus_phases(ReducedSystem.of(draws)))
    program = local_uplink._SmoothProgram(*first_phase_problem(run), run.phases)
    point, way = np.random.default_rng(seed).normal(0, 0.3, (2, program.size))
    point[8] = -1  # the log of the share, inside its limits
    here, ahead, behind = (program.at(point + sign * 1e-6 * way) for sign in (0, 1, -1))
    for values in (0, 2, 4):
        np.testing.assert_allclose((ahead[values] - behind[values]) / 2e-6, here[values + 1] @ way, 1e-4, 1e-6)


@expects("Rayleigh distance", "nulls the target")
def test_an_uplink_without_a_spare_chain_gets_good_labels():
    """The objective is the best of 30 restarts of direct. The combiner must null the echo by 50 dB."""
    draws = ispac.draw(ispac.load_scenario(INPUTS / "poor-labels-two.toml"), count=3, seed=5)[2]
    result = ispac.design(draws, method="pdd-ao", start="fixed-point", restarts=0)
    assert result.cost < 1.05 * 20.04 and result.status == ["converged"] and result.history[0, -1, VIOLATION] < 1e-4
    assert_designs_hold(result)


@expects("Rayleigh distance", "nulls the target")
def test_further_starts_are_pdd_aos_own_and_a_poor_label_is_marked(monkeypatch):
    draws = ispac.draw(ispac.load_scenario(INPUTS / "poor-labels-four.toml"), seed=5)
    label, other = (ispac.design(draws, method=name, start="fixed-point", seed=5) for name in ("pdd-ao", "direct"))
    assert label.cost < 1.03 * other.cost and not label.unsure and (label.history[0, :, 0] == 0).sum() > 1
    assert (label.design.analog - other.design.analog).abs().max() > 0.01
    monkeypatch.setattr(confirm, "MOST_STARTS", 0)
    with pytest.warns(ispac.IspacWarning, match="may be far from the best"):
        poor = ispac.design(draws, method="pdd-ao", start="fixed-point", seed=5)
    assert poor.cost > 1.1 * label.cost and poor.unsure


def test_some_further_starts_leave_the_echo_unnulled():
    """Every start that nulls this echo ends 1.7 times above the best design, which has a weak probe."""
    keys = {"link": "uplink", "carrier_ghz": 3.5, "main_antennas": 32, "rf_chains": 4, "spacing_wavelengths": 0.5}
    keys |= {"min_sinr_db": 5.1, "target_angle_deg": 39.5, "target_range_m": 16.9, "objective": "position", **SPHERICAL}
    label = ispac.design(keys, method="pdd-ao", start="fixed-point", seed=12004)
    assert label.score.target_share < 0.5 and label.cost < 1.05 * ispac.design(keys, seed=12004).cost


def test_a_downlink_step_that_overdraws_is_shortened_and_not_dropped():
    keys = {
        "carrier_ghz": 3.5,
        "main_antennas": 128,
        "rf_chains": 8,
        "aperture_m": 5.442857142857143,
        "assist_antennas": 8,
        "min_sinr_db": 18.6,
        "bs_power_dbm": 20.0,
        "target_angle_deg": -8.4,
        "target_range_m": 4.4,
        "objective": "position",
        "target_wavefront": "spherical",
    }
    result = ispac.design(ispac.draw(keys, count=2, seed=166)[1], method="pdd-ao", start="fixed-point", restarts=0)
    assert result.cost < 1.05 * 8.163e-08  # the best of 30 restarts of direct


@expects("default aperture")
@pytest.mark.parametrize(("case", "draw"), [("64-10db", 0), ("64-10db", 10)], ids=["full probe", "weak probe"])
def test_sca_and_exact_digital_steps_agree(case, draw):
    draws = reference(f"uplink-{case}")[0][[draw]]
    phases = ispac.design(draws.scenario, draws.channels).design.analog.sum(-1).angle()
    run = new_run(draws, phases)
    share, combiners = sca_step(run)
    uplink.offer(run, share, combiners)
    assert run.best_objective == pytest.approx(float(best_objective(run.system, phases)), rel=0.01)


def test_the_papers_own_steps_run_end_to_end(link):
    steps = {"analog_step": "sdr"} | ({"digital_step": "sca"} if link == "uplink" else {})
    scenario = small(link=link, main_antennas=6, rf_chains=3, users=1, min_sinr_db=-10)
    paper, default = (ispac.design(scenario, method="pdd-ao", start="random", **chosen) for chosen in (steps, {}))
    assert paper.cost < paper.history[0, 0, BEST] and paper.cost <= 1.1 * default.cost
    assert_designs_hold(paper)


@pytest.mark.parametrize("keys", [{"min_sinr_db": 8}, {"min_target_share": 0.1}], ids=str)
def test_the_relaxation_agrees_with_scs(link, keys):
    draws = Draws.drawn(small(link=link, main_antennas=12, rf_chains=4, **keys), [0], 1)
    run = new_run(draws, fixed_point_phases(ReducedSystem.of(draws)))
    problem, goal = first_phase_problem(run)
    relaxation = problem.relaxation(run.phases)
    lifted = cp.Variable((12, 12), hermitian=True)  # written from the definition, without Relaxation.terms

    def power(one, other):
        return cp.trace(one @ lifted @ other.conj().T)

    metric, block = relaxation.metric, []
    target = np.tensordot(metric.transform, relaxation.target, 1)
    for i, j in np.ndindex(3, 3):
        entry = power(target[i], target[j])
        block.append(goal[i, j].real - metric.real_weights[i, j] * cp.real(entry))
        block.append(goal[i, j].imag - metric.imaginary_weights[i, j] * cp.imag(entry))
    margins = [
        cp.real(power(signs[:, None] * rows, rows)) - 1
        for signs, rows in zip(relaxation.signs, relaxation.forms, strict=True)
    ]
    cost = cp.sum_squares(cp.hstack(block)) - relaxation.rewards @ cp.hstack(margins)
    reference = cp.Problem(cp.Minimize(cost), [lifted >> 0, cp.real(cp.diag(lifted)) == 1, cp.hstack(margins) >= 0])
    reference.solve(solver="SCS", eps=1e-7, max_iters=200_000)
    ours = relaxation.solve(goal, 1e-8)
    assert relaxation.value(goal, ours) == pytest.approx(reference.value, rel=1e-4, abs=1e-5)
    lifted.value = ours
    assert np.allclose(ours.diagonal(), 1, atol=1e-5) and min(margin.value for margin in margins) > -1e-4
    weights = np.exp(1j * run.phases)
    assert np.linalg.eigvalsh(ours)[0] > -1e-9 and reference.value < relaxation.value(
        goal, np.outer(weights, weights.conj())
    )


def test_the_papers_steps_leave_random_phases_at_a_high_sinr(link):
    steps = {"analog_step": "sdr"} | ({"digital_step": "sca"} if link == "uplink" else {})
    scenario = small(link=link, main_antennas=24, min_sinr_db=15)
    paper = ispac.design(scenario, method="pdd-ao", start="random", restarts=0, **steps)
    best = ispac.design(scenario).cost
    assert paper.history[0, 0, BEST] > 1.5 * best and paper.cost < 1.05 * best


def test_a_dataset_records_the_papers_steps(run):
    steps = ("--analog-step", "sdr", "--digital-step", "sca")
    code, output, _ = run(
        "generate", *sets(link="uplink", main_antennas=8, rf_chains=4), *steps, "--count", 1, "--out", "a"
    )
    assert (
        code == 0
        and "analog step sdr, digital step sca" in output
        and ispac.Dataset("a").settings["analog_step"] == "sdr"
    )
    assert (
        "different settings"
        in run("generate", *sets(link="uplink", main_antennas=8, rf_chains=4), "--count", 1, "--out", "a")[2]
    )
    assert "pdd-ao only" in run("generate", "--method", "direct", *steps, "--count", 1)[2]


def test_a_bug_of_ours_is_not_a_failed_draw(monkeypatch):
    monkeypatch.setattr(conic, "psd_factor", lambda matrix: matrix.misspelt)
    with pytest.raises(AttributeError, match="misspelt"):
        ispac.design(small(), method="pdd-ao")


@expects("found no feasible design")
def test_a_panic_of_the_solver_is_one(monkeypatch):
    def panic(*_):
        raise type("PanicException", (BaseException,), {})()

    monkeypatch.setattr(SolvingChain, "solve_via_data", panic)
    assert ispac.design(small(), method="pdd-ao", restarts=0).status == ["failed"]


def sabotage(monkeypatch, fault, when):
    honest, calls = conic._solve, []

    def solve(problem, solver, options):
        calls.append(solver)
        honest(problem, solver, options)
        if when(solver, len(calls)):
            if fault == "raises":
                raise cp.SolverError
            for variable in problem.variables():
                variable.save_value(variable.value * (np.nan if fault == "nan" else 0.5))

    monkeypatch.setattr(conic, "_solve", solve)
    return calls


@pytest.mark.parametrize("fault", ["raises", "nan", "lies"])
def test_scs_backs_clarabel_up(fault, monkeypatch):
    expected = ispac.design(small(), refine=False).cost
    calls = sabotage(monkeypatch, fault, lambda solver, count: solver == "CLARABEL")
    result = ispac.design(small(), method="pdd-ao", refine=False)
    assert calls[-1] == "SCS" and float(result.cost) == pytest.approx(float(expected), rel=0.01)
    assert_designs_hold(result)


@expects("found no feasible design")
def test_a_dead_solver_costs_a_status_and_keeps_the_best_design(monkeypatch):
    sabotage(monkeypatch, "nan", lambda solver, count: count > 1)
    result = ispac.design(small(), count=2, seed=3, method="pdd-ao", restarts=0)
    assert result.status == ["budget", "failed"]
    assert_designs_hold(result)


def test_infeasible_draws_are_proved_before_any_solver_runs(link):
    assert ispac.design(small(link=link, min_sinr_db=60), method="pdd-ao").status == ["infeasible"]
