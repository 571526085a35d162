"""The paper's downlink steps written plainly in cvxpy, to measure the product against."""

import cvxpy as cp
import numpy as np

from ispac.optimize.pdd import conic
from ispac.optimize.pdd.downlink import DigitalProgram, DownlinkBlocks
from ispac.optimize.pdd.loop import Duals, Run
from ispac.optimize.system import ReducedSystem


def _cone(system):
    cone = conic.CrbCone()
    cone.weights.value, cone.assist.value = system.point.weights[0].numpy(), system.point.by_receiver[0].numpy()
    return cone


def compact_digital(draws, phases):
    """pdd-ao's SDP, with K blocks of size K. Returns a function that gives it with one row's data."""
    program = DigitalProgram(draws.scenario.users, draws.scenario.users + 3)
    program.margin.value = 1.0

    def loaded(row):
        run = Run(draws[[row]], ReducedSystem.of(draws[[row]]), phases[row].numpy(), None, None, 0.0)
        DownlinkBlocks(run, program).load(Duals())
        return program.exact

    return loaded


def reduced_digital(draws, phases):
    """The same for the SDP with K + 1 blocks of size K + 3."""
    system = ReducedSystem.of(draws)
    users, size = system.users, system.rows.shape[1]
    blocks, cone = [cp.Variable(size**2) for _ in range(users + 1)], _cone(system)
    heard, to_block, total = cp.Parameter((users, size**2)), cp.Parameter((9, size**2)), sum(blocks)
    constraints = [*map(conic.semidefinite, blocks), *cone.constraints, cone.block == to_block @ total]
    constraints.append(conic.coordinates(np.eye(size)) @ total <= 1)
    for user, sinr in enumerate(system.min_sinr[0].tolist()):
        constraints.append(heard[user] @ ((1 + 1 / sinr) * blocks[user] - total) >= 1)
    program = cp.Problem(cp.Minimize(cone.objective), constraints)

    def loaded(row):
        rows = np.linalg.qr(system.effective(phases)[row].numpy().conj().T)[1].conj().T
        heard.value = conic.coordinates(rows[:users].conj()[:, :, None] * rows[:users, None])
        to_block.value = conic.congruence(rows[users:])
        return program

    return loaded


def full_size_iteration(system, phases):
    """One inner iteration with an N_a×N_a auxiliary Q: the digital SDP, then the SDR of F with randomisation."""
    rows, users, chains = system.rows[0].numpy(), system.users, system.rf_chains
    size, min_sinr, cone = rows.shape[1], system.min_sinr[0].tolist(), _cone(system)
    spread = np.kron(np.eye(chains), np.ones((system.subarray, 1))) / system.subarray**0.5
    analog = np.exp(1j * phases)[:, None] * spread
    blocks = [cp.Variable((chains, chains), hermitian=True) for _ in range(users + 1)]
    auxiliary, total = cp.Variable((size, size), hermitian=True), sum(blocks)
    block = rows[users:] @ auxiliary @ rows[users:].conj().T
    constraints = [*(part >> 0 for part in blocks), auxiliary >> 0, cp.real(cp.trace(total)) <= 1, *cone.constraints]
    constraints.append(cone.block == cp.vec(cp.real(block) + cp.imag(block), order="C"))
    for row, own, sinr in zip(rows[:users] @ analog, blocks, min_sinr, strict=False):
        constraints.append(cp.real(row @ ((1 + 1 / sinr) * own - total) @ row.conj()) >= 1)
    coupling = cp.sum_squares(auxiliary - analog @ total @ analog.conj().T) / 2
    cp.Problem(cp.Minimize(cone.objective + coupling), constraints).solve(solver="SCS")

    lifted = cp.Variable((size, size), hermitian=True)
    constraints = [lifted >> 0, cp.real(cp.diag(lifted)) == 1]
    for row, own, sinr in zip(rows[:users], blocks, min_sinr, strict=False):
        form = spread @ ((1 + 1 / sinr) * own.value - total.value) @ spread.T * np.outer(row, row.conj())
        constraints.append(cp.real(cp.sum(cp.multiply(form, lifted))) >= 1)
    distance = cp.sum_squares(auxiliary.value - cp.multiply(spread @ total.value @ spread.T, lifted))
    cp.Problem(cp.Minimize(distance), constraints).solve(solver="SCS")
    return np.angle(conic.gaussian(np.random.default_rng(0), 1000, size) @ conic.psd_factor(lifted.value).T)
