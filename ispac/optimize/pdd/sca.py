"""The paper's successive convex approximation of the uplink's probe and combiner block."""

import cvxpy as cp
import numpy as np
import torch

from ispac.optimize.direct.uplink import Receiver, mmse_combiners
from ispac.optimize.pdd import conic
from ispac.optimize.pdd.conic import Array, StepFailed
from ispac.optimize.pdd.loop import DECREASE, Run

MAX_ROUNDS = 100
SAMPLES = 200


def _whitened(heard: Array, user: int, share: float) -> tuple[Array, Array]:
    """A change of the combiner's coordinates that whitens its disturbance, and the rows in them."""
    rows = heard * np.sqrt([1.0] * (len(heard) - 1) + [share])[:, None]
    others = np.delete(rows, user, 0)
    change = np.linalg.inv(np.linalg.qr(np.vstack([others, np.eye(rows.shape[1])]), mode="r"))
    return change, rows @ change


def _convex_round(run: Run, receiver: Receiver, heard: Array, share: float, combiners: Array) -> tuple[float, Array]:
    """One convex problem around the current point, in the share's growth and the lifted combiners W_k."""
    problem, size = run.problem, heard.shape[1]
    growth, margin = cp.Variable(), cp.Parameter()
    ends = receiver.information(torch.tensor([[0.0, share]], dtype=torch.float64))[0].numpy() / share
    level = float(receiver.objective(torch.tensor([[share]], dtype=torch.float64))) * share
    cost, inverse = conic.weighted_inverse(
        ends[0] + growth * (ends[1] - ends[0]), problem.point.weights[0].numpy() / level**0.5
    )
    constraints = [inverse, growth * share <= 1, growth * share >= problem.min_share]
    lifted = [cp.Variable(size**2) for _ in range(problem.users)]
    frames = [_whitened(heard, user, share) for user in range(problem.users)]
    for user, (change, rows) in enumerate(frames):
        now = np.linalg.solve(change, combiners[:, user])
        around = conic.coordinates(np.outer(now, now.conj()) / np.vdot(now, now).real)
        own, echo = (conic.coordinates(np.outer(row.conj(), row)) for row in rows[[user, -1]])
        # tr(WA) = ½(‖W + A‖² − ‖W‖² − ‖A‖²) with the last two linearised, regrouped around the current point.
        step, more = lifted[user] - around, (growth - 1) * echo
        disturbance = 1 + more @ around + cp.sum_squares(step + more) / 2
        constraints += [
            conic.semidefinite(lifted[user]),
            conic.coordinates(np.eye(size)) @ lifted[user] == 1,
            own @ lifted[user] / float(problem.min_sinr[0, user]) >= disturbance + (margin - 1) / 100,
        ]

    def read() -> tuple[float, Array] | None:
        new, chosen = float(np.clip(growth.value * share, problem.min_share, 1)), combiners.copy()
        for user, (change, rows) in enumerate(frames):
            factor = conic.psd_factor(conic.from_coordinates(lifted[user].value))
            samples = np.hstack([factor[:, -1:], factor @ conic.gaussian(run.stream, size, SAMPLES)])
            gains = np.abs(rows @ samples) ** 2
            sinr = gains[user] / ((np.abs(samples) ** 2).sum(0) + (new / share - 1) * gains[-1])
            if sinr.max() < float(problem.min_sinr[0, user]):
                return None
            chosen[:, user] = change @ samples[:, sinr.argmax()]
        return new, chosen

    return conic.solve_checked(cp.Problem(cp.Minimize(cost), constraints), read, margin)


def sca_step(run: Run) -> tuple[float, Array]:
    """From the strongest feasible probe among 1/2, 1/4, …, with MMSE combiners, until the CRB stops falling."""
    problem = run.problem
    receiver = Receiver.of(problem, run.torch_phases())
    ladder = (0.5 ** torch.arange(1.0, 50, dtype=torch.float64)).clamp(min=problem.min_share)[None]
    allowed = ladder[(receiver.shortfall(ladder) <= 0).all(-1)]
    if not len(allowed):
        raise StepFailed
    heard = run.effective()[: problem.users + 1]
    heard[-1] *= float(problem.echo) ** 0.5
    basis = np.linalg.qr(heard.conj().T)[0]
    share, combiners = (float(allowed[0]), basis.conj().T @ mmse_combiners(receiver, allowed[None, :1])[0].numpy())
    for _ in range(MAX_ROUNDS):
        try:
            new, combiners = _convex_round(run, receiver, heard @ basis, share, combiners)
        except StepFailed:
            break
        before, after = receiver.objective(torch.tensor([[share, new]], dtype=torch.float64))[0].tolist()
        share = new
        if before - after < DECREASE * after:
            break
    return share, basis @ (combiners / np.linalg.norm(combiners, axis=0))
