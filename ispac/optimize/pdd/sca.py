"""The paper's successive convex approximation of the uplink's probe and combiners: Algorithm 4, on (60)."""

from functools import cache

import cvxpy as cp
import numpy as np
import torch

from ispac.optimize.exact.uplink import Receiver, mmse_combiners
from ispac.optimize.pdd import conic
from ispac.optimize.pdd.conic import Array, StepFailed
from ispac.optimize.pdd.loop import DECREASE, Run

MAX_ROUNDS = 100
SAMPLES = 200


def _whitened(received: Array, user: int, share: float) -> tuple[Array, Array]:
    """A change of the combiner's coordinates that whitens its disturbance, and the rows in them."""
    rows = received * np.sqrt([1.0] * (len(received) - 1) + [share])[:, None]
    others = np.delete(rows, user, 0)
    change = np.linalg.inv(np.linalg.qr(np.vstack([others, np.eye(rows.shape[1])]), mode="r"))
    return change, rows @ change


@cache
class _Program:
    """One convex problem around a point, in the share's growth and the lifted combiners W_k. It is compiled once."""

    def __init__(self, users: int, size: int) -> None:
        self.growth, self.margin = cp.Variable(), cp.Parameter()
        self.lifted = [cp.Variable(size**2) for _ in range(users)]
        self.without, self.by_growth, self.weights = cp.Parameter((2, 2)), cp.Parameter((2, 2)), cp.Parameter(2)
        self.limits, self.received = cp.Parameter(2), cp.Parameter(users + 1)
        self.around, self.own, self.echo = ([cp.Parameter(size**2) for _ in range(users)] for _ in range(3))
        cost, inverse = conic.weighted_inverse(self.without + self.growth * self.by_growth, self.weights)
        constraints = [inverse, self.growth >= self.limits[0], self.growth <= self.limits[1]]
        for user, lifted in enumerate(self.lifted):
            # tr(WA) = ½(‖W + A‖² − ‖W‖² − ‖A‖²) with the last two linearised, regrouped around the current point.
            moved = lifted - self.around[user] + (self.growth - 1) * self.echo[user]
            disturbance = 1 + (self.growth - 1) * self.received[user] + cp.sum_squares(moved) / 2
            constraints += [
                conic.semidefinite(lifted),
                conic.coordinates(np.eye(size)) @ lifted == 1,
                self.own[user] @ lifted >= disturbance + (self.margin - 1) / 100,
            ]
        self.problem = cp.Problem(cp.Minimize(cost), constraints)


def _convex_round(run: Run, receiver: Receiver, received: Array, share: float, combiners: Array) -> tuple[float, Array]:
    system, size = run.system, received.shape[1]
    program, frames = _Program(system.users, size), [_whitened(received, user, share) for user in range(system.users)]
    ends = receiver.information(torch.tensor([[0.0, share]], dtype=torch.float64))[0].numpy() / share
    level = float(receiver.objective(torch.tensor([[share]], dtype=torch.float64))) * share
    program.without.value, program.by_growth.value = ends[0], ends[1] - ends[0]
    program.weights.value = system.point.weights[0].numpy() / level**0.5
    program.limits.value, echoes = np.array([system.min_share, 1]) / share, np.zeros(system.users + 1)
    for user, (change, rows) in enumerate(frames):
        now = np.linalg.solve(change, combiners[:, user])
        around = conic.coordinates(np.outer(now, now.conj()) / np.vdot(now, now).real)
        own, echo = (conic.coordinates(np.outer(row.conj(), row)) for row in rows[[user, -1]])
        program.around[user].value, program.echo[user].value, echoes[user] = around, echo, echo @ around
        program.own[user].value = own / float(system.min_sinr[0, user])
    program.received.value = echoes

    def read() -> tuple[float, Array] | None:
        new, chosen = float(np.clip(program.growth.value * share, system.min_share, 1)), combiners.copy()
        for user, (change, rows) in enumerate(frames):
            factor = conic.psd_factor(conic.from_coordinates(program.lifted[user].value))
            samples = np.hstack([factor[:, -1:], factor @ conic.gaussian(run.stream, size, SAMPLES)])
            gains = np.abs(rows @ samples) ** 2
            sinr = gains[user] / ((np.abs(samples) ** 2).sum(0) + (new / share - 1) * gains[-1])
            if sinr.max() < float(system.min_sinr[0, user]):
                return None
            chosen[:, user] = change @ samples[:, sinr.argmax()]
        return new, chosen

    return conic.solve_checked(program.problem, read, program.margin)


def sca_step(run: Run, before: float = 0.5) -> tuple[float, Array]:
    """Repeat until the CRB stops falling, from MMSE combiners and the share ``before``, halved until feasible."""
    system = run.system
    receiver = Receiver.of(system, run.torch_phases())
    ladder = (before * 0.5 ** torch.arange(0.0, 50, dtype=torch.float64)).clamp(min=system.min_share)[None]
    allowed = ladder[(receiver.shortfall(ladder) <= 0).all(-1)]
    if not len(allowed):
        raise StepFailed
    received = run.effective()[: system.users + 1]
    received[-1] *= float(system.echo) ** 0.5
    basis = np.linalg.qr(received.conj().T)[0]
    share, combiners = (float(allowed[0]), basis.conj().T @ mmse_combiners(receiver, allowed[None, :1])[0].numpy())
    for _ in range(MAX_ROUNDS):
        try:
            new, combiners = _convex_round(run, receiver, received @ basis, share, combiners)
        except StepFailed:
            break
        was, after = receiver.objective(torch.tensor([[share, new]], dtype=torch.float64))[0].tolist()
        share = new
        if was - after < DECREASE * after:
            break
    return share, basis @ (combiners / np.linalg.norm(combiners, axis=0))
