import time

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import assert_designs_hold, reference, small

import ispac
from ispac.optimize.direct import stages
from ispac.optimize.direct.digital import measure
from ispac.optimize.pdd import conic, downlink, loop, uplink
from ispac.optimize.pdd.phase_step import local_step, relaxed_step
from ispac.optimize.pdd.sca import sca_step
from ispac.optimize.problem import Problem
from ispac.optimize.result import HISTORY_COLUMNS
from ispac.optimize.starts import random_phases
from ispac.physics.system import Draws

VIOLATION, BEST = HISTORY_COLUMNS.index("violation"), HISTORY_COLUMNS.index("best_objective")


def new_run(draws, phases):
    return loop.Run(
        draws, Problem.of(draws), phases[0].numpy(), local_step, np.random.default_rng(0), time.perf_counter()
    )


@pytest.mark.parametrize(("case", "limit"), [("64-10db", 1.05), ("64-20db", 1.15)])
def test_reference_draw_without_help_from_direct(link, case, limit, monkeypatch):
    monkeypatch.delattr(stages, "refine")
    draws, known = reference(f"{link}-{case}")
    result = ispac.design(draws.scenario, draws.channels[4], method="pdd-ao", start="random")
    history = result.history[0]
    assert result.status == ["converged"] and history[-1, VIOLATION] < 1e-4
    assert result.cost <= limit * known["best_known_crb_trace"][4] < history[0, BEST]
    assert result.cost == history[-1, BEST] and (history[1:, BEST] <= history[:-1, BEST]).all()
    assert_designs_hold(result)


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


def test_relaxed_and_local_phase_steps_agree(link):
    draws = Draws.drawn(small(link=link, main_antennas=8, rf_chains=4, min_sinr_db=-15), [0], 0)
    run = new_run(draws, random_phases(Problem.of(draws), 0))
    if link == "downlink":
        _, goal, problem = downlink.DownlinkBlocks(run, downlink.DigitalProgram(2, 4), 1.0).convex_step(
            np.zeros((3, 3)), 1.0
        )
    else:
        problem, goal = uplink.UplinkBlocks(run, None, *uplink.exact_step(run), 1).phase_problem, np.eye(3)
    ends = [step(problem, goal, run.phases, run.stream) for step in (local_step, relaxed_step)]
    before, local, relaxed = (np.linalg.norm(goal - problem.block(phases)) for phases in (run.phases, *ends))
    assert all((problem.margins(phases) > -1e-6).all() for phases in ends)
    assert (
        relaxed < before and before - local >= 0.95 * (before - relaxed) and before - relaxed >= 0.7 * (before - local)
    )


@pytest.mark.parametrize(("case", "draw"), [("64-10db", 0), ("64-10db", 10)], ids=["full probe", "weak probe"])
def test_sca_and_exact_digital_steps_agree(case, draw):
    draws = reference(f"uplink-{case}")[0][[draw]]
    phases = ispac.design(draws.scenario, draws.channels).design.analog.sum(-1).angle()
    run = new_run(draws, phases)
    share, combiners = sca_step(run)
    assert uplink.UplinkBlocks(run, None, share, combiners, 1).offer()
    assert run.best_objective == pytest.approx(float(measure(run.problem, phases)), rel=0.01)


def test_the_papers_own_steps_run_end_to_end(link):
    steps = {"analog_step": "sdr"} | ({"digital_step": "sca"} if link == "uplink" else {})
    scenario = small(link=link, main_antennas=6, rf_chains=3, users=1, min_sinr_db=-10)
    paper, default = (ispac.design(scenario, method="pdd-ao", start="random", **chosen) for chosen in (steps, {}))
    assert paper.cost < paper.history[0, 0, BEST] and paper.cost <= 1.1 * default.cost
    assert_designs_hold(paper)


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


def test_a_dead_solver_costs_a_status_and_keeps_the_best_design(monkeypatch):
    sabotage(monkeypatch, "nan", lambda solver, count: count > 3)
    result = ispac.design(small(), count=2, seed=3, method="pdd-ao")
    assert result.status == ["budget", "failed"]
    assert_designs_hold(result)


def test_infeasible_draws_are_proved_before_any_solver_runs(link):
    assert ispac.design(small(link=link, min_sinr_db=60), method="pdd-ao").status == ["infeasible"]
