"""A lower bound for *hybrid* uplink designs of a point target, with sub-arrays.

For a fixed probe, the objective and the users' mean squared errors are convex in X = FFᴴ. So the Lagrangian lies
over its tangent at any design, and that is linear in X. Over blocks X_b ⪰ 0 with the diagonal 1/M, which all
sub-arrays' phases give, the tangent's least value is bounded by one eigenvalue for each block.
"""

import torch
from torch import Tensor

from ispac.batch import identity
from ispac.numerics.barrier import Barrier
from ispac.optimize.exact import uplink
from ispac.optimize.sensing.point import fraction_at
from ispac.optimize.system import ReducedSystem
from ispac.physics.arrays import phasor

LARGEST_SUBARRAY = 64  # above which the eigenvalues cost more than they save
BARRIER_WEIGHT, PENALTY = 5e-5, 1e3  # any multipliers give a bound, and those at a descent's end give the best
WEAKER = 2 ** -torch.arange(0.0, 12, 0.125, dtype=torch.float64)  # probe shares, from which the least useful is chosen


def _most(system: ReducedSystem, phases: Tensor, weight: Tensor) -> Tensor:
    """At least the largest tr(weight·EEᴴ) (B,) of any phases. The multipliers are those at ``phases``."""
    blocks = (system.rows * phasor(phases)[:, None]).unflatten(-1, (system.rf_chains, -1)).transpose(1, 2)
    gains = blocks.mH @ weight[:, None] @ blocks
    multipliers = gains.sum(-1).real
    rest = torch.linalg.eigvalsh((gains - torch.diag_embed(multipliers)).nan_to_num(0, 0, 0))[..., -1]
    return (multipliers.mean(-1) + rest).sum(-1)


def _least_share(system: ReducedSystem, scaled: Tensor) -> Tensor:
    """(B, 1): with a weaker probe than this, not even a fully digital array without users gets under ``scaled``."""
    shares = WEAKER.to(scaled).expand(len(scaled), -1)
    passed = identity(system.rows.mT[..., system.users :]).expand(len(scaled), -1, -1)
    ideal = fraction_at(system.point.fraction(passed), shares)
    # The ideal is convex in the share, so it stays above from the first weak share at which it is above and rising.
    useless = (ideal[:, 1:] >= scaled[:, None]) & (ideal[:, 1:] >= ideal[:, :-1])
    return (shares[:, 1:] * useless).amax(-1, keepdim=True).clamp(min=system.min_share)


def hybrid_bound(system: ReducedSystem, phases: Tensor, objective: Tensor) -> Tensor:
    """A proved bound (B,), from the design at ``phases`` with its ``objective``. It is 0 where it says nothing."""
    if not system.link.combines or not (system.is_point and system.has_subarrays) or system.subarray > LARGEST_SUBARRAY:
        return torch.zeros_like(objective)
    scaled = objective / system.unit
    receiver, barrier = uplink.Receiver.of(system, phases), Barrier.of(BARRIER_WEIGHT, PENALTY, system.unit)
    share = uplink.share_under_barrier(receiver, barrier)
    mse = receiver.mse(share)
    multipliers = barrier(receiver.shortfall(share))[1] / (mse * (1 - mse))  # of the errors
    least, gram = _least_share(system, scaled), receiver.effective @ receiver.effective.mH
    # Every useful probe makes at least the errors of the weakest, whose tangent therefore serves for all.
    by_errors = uplink.error_derivative(receiver, least, multipliers)
    slack = (multipliers * (receiver.mse(least) - 1 / (1 + system.min_sinr[:, None]))).sum((1, 2))
    constant = slack + (by_errors * gram.mT).real.sum((1, 2))
    by_main, by_assist = uplink.objective_derivatives(receiver, share)
    # The tangent of f/f₀ is 2 − tr(slope·J). J is linear in the share too, so its extremes are at the two ends.
    ends = [
        _most(system, phases, by_errors + p[..., None] * by_main + (1 - p[..., None]) * by_assist)
        for p in (least, torch.ones_like(least))
    ]
    ratio = 2 + constant - torch.maximum(*ends)
    return (
        torch.minimum(system.unit * receiver.objective(share)[:, 0] * ratio, objective).nan_to_num(0, 0, 0).clamp(min=0)
    )
