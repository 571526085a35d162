"""The downlink's digital SDP alone, by cvxpy and by the batched solver moreau, against a whole design by `direct`.

It needs `pip install moreau`. moreau is timed without cvxpy's work, and counts where it is within 1% of the optimum.
"""

import os
import warnings
from contextlib import suppress
from functools import partial

os.environ["RAYON_NUM_THREADS"] = "1"

import cvxpy as cp
import moreau
import numpy as np
import scipy.sparse
from common import seconds
from cvxpy_forms import compact_digital, reduced_digital

import ispac
from ispac.optimize.direct.digital import best_objective
from ispac.optimize.starts import fixed_point_phases
from ispac.optimize.system import ReducedSystem

BATCH, SOLVED = 256, 48
warnings.filterwarnings("ignore", "Solution may be inaccurate")


def by_cvxpy(program):
    with suppress(cp.SolverError):
        program.solve(solver="CLARABEL", warm_start=False)


def by_moreau(data):
    """Seconds for each of the programs, which are in Clarabel's form, and their values."""
    rows, columns = (pattern := scipy.sparse.csr_array(sum(abs(each["A"]) for each in data))).nonzero()
    (constraints, variables), sizes = pattern.shape, data[0]["dims"]
    cones = moreau.Cones(num_zero_cones=sizes.zero, num_nonneg_cones=sizes.nonneg, psd_dims=sizes.psd)
    settings = moreau.Settings(batch_size=len(data), device="cpu")
    structure = [0] * (variables + 1), [], pattern.indptr, pattern.indices
    solver = moreau.CompiledSolver(variables, constraints, *structure, cones, settings)
    entries = np.array([each["A"].toarray()[rows, columns] for each in data])
    costs, sides = (np.array([each[name] for each in data]) for name in "cb")
    found = []

    def solve():
        solver.setup(np.zeros((len(data), 0)), entries)
        found.append(solver.solve(costs, sides).x)

    return seconds(solve, 3) / len(data), (found[-1] * costs).sum(-1)


for sinr in (10, 20):
    scenario = ispac.Scenario(min_sinr_db=sinr)
    draws = (result := ispac.design(scenario, count=BATCH)).draws[result.feasible][:SOLVED]
    whole = seconds(partial(ispac.design, scenario, count=BATCH), 3) / BATCH
    print(f"{sinr} dB: a whole design by direct takes {1e3 * whole:.1f} ms in a batch of {BATCH}")
    system = ReducedSystem.of(draws)
    optimum = (best_objective(system, phases := fixed_point_phases(system)) / system.unit).numpy()
    for name, form in (("reduced", reduced_digital), ("compact", compact_digital)):
        loaded, single, data = form(draws, phases), [], []
        for row in range(len(draws)):
            program = loaded(row)
            data.append(program.get_problem_data("CLARABEL")[0])
            single.append(seconds(partial(by_cvxpy, program)))
        batched, values = by_moreau(data)
        right = np.mean(abs(values / optimum - 1) < 0.01)
        for solver, each in (("cvxpy", np.median(single)), (f"moreau, right on {right:.0%}", batched)):
            print(f"  {name} SDP by {solver}: {1e3 * each:.1f} ms, of which direct takes {whole / each:.2f}")
