"""A batched interior-point method for the dual problem of ``dual``. Each draw has its own barrier weight τ.

It minimises information − τ·barrier. By the determinant lemma, block k's log-determinant is log det M + log slack_k,
so one Cholesky factor serves all K + 1 blocks. With G = rows·M⁻¹·rowsᴴ, a term rowsᴴ·A·rows of M has the derivative
tr(AG), and two terms have the second derivative −tr(AGA′G). On the central path the primal blocks are τ times the
inverses of the dual ones: R = τM⁻¹ and W_k = τ(M⁻¹ + α_k·m_k·m_kᴴ).

This is the path-following method of Nesterov and Nemirovskii (1994). The barrier is self-concordant, so a Newton step
that is damped by 1/(1 + its decrement) never leaves the domain.
"""

import math
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from ispac.batch import Batch, abs2, diagonal, identity, indices, select
from ispac.optimize.exact.dual import COORDINATES, SHAPE_VARIABLES, Dual, as_real, hermitian_basis
from ispac.optimize.exact.power_control import virtual_uplink_powers
from ispac.optimize.sensing.point import SIZE

MAX_STEPS = 200  # of Newton's method, of which a cold start needs about 20
SHRINK = 0.1  # of τ, from one point of the central path to the next
NEAR = 3.0  # the Newton decrement under which τ may shrink
PATIENCE = 7  # steps without getting near the path, after which τ is raised again
BACK_OFF = 0.05  # τ to restart from, for each unit that a warm start may be off
# Steps to try: a multiple of the damped Newton step, which is always safe, and a rise of μ in units of τ.
# The rise keeps long steps off the curved boundary, and saves a quarter of the iterations.
CANDIDATES = ((1.0, 0.0), (2.0, 2.0), (4.0, 2.0))


@dataclass(frozen=True)
class Iterate(Batch):
    x: Tensor  # (B, K + 9)
    factor: Tensor  # Cholesky factor of M
    slack: Tensor  # (B, K) 1 − λ_k(1 + 1/γ_k)·b_k M⁻¹ b_kᴴ
    barrier: Tensor  # (B,) sum of the logs of all determinants and slacks
    tau: Tensor  # (B,) the barrier's weight


def _best_of(dual: Dual, x: Tensor, tau: Tensor) -> Iterate:
    """The candidate in x (B, S, ·) with the lowest barrier objective."""
    users = dual.users
    factor, failed = torch.linalg.cholesky_ex(dual.matrix(x))
    whitened = torch.linalg.solve_triangular(factor, dual.rows[:, None, :users].mH, upper=False)
    slack = 1 - x[..., 1 : users + 1] * dual.own_gain[:, None] * abs2(whitened).sum(-2)
    spent = dual.spent(x)
    scalars = torch.cat([slack, x[..., : users + 2], (dual.cap[:, None] - spent)[..., None]], -1)
    barrier = 2 * (users + 1) * diagonal(factor).log().sum(-1) + scalars.log().sum(-1)
    barrier = torch.where(failed == 0, barrier.nan_to_num(-math.inf, neginf=-math.inf), -math.inf)
    choice = (x[..., 0] - spent - tau[:, None] * barrier).argmin(-1)
    pick = torch.arange(len(x), device=x.device), choice
    return Iterate(x[pick], factor[pick], slack[pick], barrier[pick], tau)


def inverses(dual: Dual, iterate: Iterate) -> tuple[Tensor, Tensor, Tensor]:
    """M⁻¹, the beams m_k = M⁻¹b_kᴴ as columns, and α with (M − λ_k(1 + 1/γ_k)b_kᴴb_k)⁻¹ = M⁻¹ + α_k m_k m_kᴴ."""
    root = torch.linalg.solve_triangular(iterate.factor, identity(iterate.factor), upper=False)
    inverse = root.mH @ root
    alpha = iterate.x[:, 1 : dual.users + 1] * dual.own_gain / iterate.slack
    return inverse, inverse @ dual.rows[:, : dual.users].mH, alpha


@cache
def _tables(device: torch.device) -> tuple[Tensor, Tensor]:
    """Maps from a flat 3×3 P to Re tr(B_j P), and from flat P ⊗ Q to Re tr(B_i P B_j Q), for the basis B."""
    basis = hermitian_basis(SIZE, device)
    pairs = torch.einsum("iab,jcd->ijbcda", basis, basis).reshape(-1, COORDINATES, COORDINATES)
    return as_real(basis).mT.contiguous(), as_real(pairs.conj()).mT.contiguous()


def _by_terms(dual: Dual, iterate: Iterate) -> tuple[Tensor, Tensor]:
    """Gradient and minus the Hessian of the log determinants, by λ and the nine target coordinates."""
    users, multipliers, slack = dual.users, iterate.x[:, 1 : dual.users + 1], iterate.slack
    single, double = _tables(slack.device)
    whitened = torch.linalg.solve_triangular(iterate.factor, dual.rows.mH, upper=False)
    gram = whitened.mH @ whitened
    of_users, alpha = gram[:, :users], multipliers * dual.own_gain / slack
    twice = torch.baddbmm(gram, of_users.mH, of_users * alpha[..., None], beta=users + 1, alpha=2)

    # Row k: the terms between user k's beam and itself, and then between it and the weighted sum.
    others = torch.stack([of_users, twice[:, :users]], 1)
    mirrored = of_users[:, None].conj().resolve_conj()
    by_target = as_real(mirrored[..., users:, None] * others[..., None, users:]) @ single
    along, by_user = torch.cat([(mirrored * others)[..., :users].real, -by_target], -1).unbind(1)
    corner = gram[:, users:, users:].flatten(1)[..., None] * twice[:, users:, users:].flatten(1)[:, None]
    hessian = torch.cat(
        [
            by_user,
            torch.cat([by_user[..., users:].mT, (as_real(corner) @ double).view(-1, COORDINATES, COORDINATES)], 2),
        ],
        1,
    )
    gradient = torch.cat([diagonal(gram)[:, :users], -as_real(gram[:, users:, users:]) @ single], 1)

    cross = along * (dual.own_gain / slack)[..., None]
    by_slack = along * alpha[..., None]
    by_slack.diagonal(dim1=1, dim2=2).sub_((1 - slack) / (slack * multipliers))
    hessian[:, :users] -= cross
    hessian[:, :, :users] -= cross.mT
    return (users + 1) * gradient + by_slack.sum(1), torch.baddbmm(hessian, by_slack.mT, by_slack)


def _derivatives(dual: Dual, iterate: Iterate) -> tuple[Tensor, Tensor]:
    """Gradient of the barrier sum by x, and minus its Hessian."""
    users, x, power = dual.users, iterate.x, iterate.x[:, :1]
    by_terms, hessian = _by_terms(dual, iterate)
    coordinates, half = dual.coordinates(x[:, None])
    # The log determinants are homogeneous, so raising μ is like lowering every other coordinate.
    chain = torch.diag_embed(torch.ones_like(x[:, 1:]), offset=1)
    chain[:, :, 0] = -coordinates[:, 0, 1:] / power
    chain[:, -COORDINATES:, -SHAPE_VARIABLES:] = 2 * half[:, 0]
    gradient, hessian = (by_terms[..., None] * chain).sum(1), chain.mT @ hessian @ chain
    hessian[:, 0] += gradient / power
    hessian[:, :, 0] += gradient / power
    curvature = (by_terms[:, None, -COORDINATES:] @ dual.quadratic.flatten(2)).view(-1, *dual.quadratic.shape[2:])
    hessian[:, -SHAPE_VARIABLES:, -SHAPE_VARIABLES:] -= 2 * curvature[:, 1:, 1:]

    positive = x[:, : users + 2].reciprocal()
    counted = positive.clone()
    counted[:, 0] *= dual.degree + 1
    by_cap = dual.demand / (dual.cap[:, None] - dual.spent(x[:, None]))
    gradient[:, : users + 2] += counted
    gradient[:, 1 : users + 2] -= by_cap
    hessian.diagonal(dim1=1, dim2=2)[:, : users + 2] += counted * positive
    hessian[:, 1 : users + 2, 1 : users + 2] += by_cap[..., None] * by_cap[:, None]
    return gradient, hessian


def fit_power_multiplier(dual: Dual, x: Tensor, tau: Tensor, expected: Tensor | None = None) -> Iterate:
    """``x`` with the μ that spends the power budget. That is inside the domain, whatever the other variables.

    The further its value is above the ``expected`` information, the heavier is the barrier that it starts under.
    """
    users = dual.users
    own = (x[:, 1 : users + 1] * dual.own_gain)[..., None, None] * dual.terms[:, 1 : users + 1]
    matrix = dual.matrix(x[:, None])
    blocks = torch.cat([matrix, matrix - own], 1)
    blocks = select(as_real(blocks).sum((1, 2)).isfinite(), blocks, 0.0)
    levels = torch.cat([torch.linalg.eigvalsh(blocks).flatten(1), x[:, :1]], 1)
    if expected is not None:
        tau = torch.maximum(tau, BACK_OFF * (dual.information(x) - levels.amin(-1) - expected))
    shift = tau - levels.amin(-1)
    for _ in range(4):  # Newton's method on 1/(total power) = 1, where each eigenvalue's power is τ over it
        powers = tau[:, None] / (levels + shift[:, None])
        total = powers.sum(-1)
        shift = shift + tau * total * (total - 1) / powers.square().sum(-1)
    return _best_of(dual, torch.cat([x[:, :1] + shift[:, None], x[:, 1:]], 1)[:, None], tau)


def cold_start(dual: Dual) -> Iterate:
    """Multipliers from two rounds of the uplink-downlink duality fixed point, and a barrier as heavy as the power."""
    most = dual.cap[:, None] / (2 * dual.users + 2)
    multipliers = virtual_uplink_powers(dual.rows[:, : dual.users], 1 / (dual.own_gain - 1), most, 2)
    x = dual.cap.new_zeros(len(dual), dual.users + 2 + SHAPE_VARIABLES)
    x[:, 1 : dual.users + 1], x[:, dual.users + 1] = multipliers, 0.1
    return fit_power_multiplier(dual, x, torch.full_like(dual.cap, 1 / dual.degree))


def scale_of(dual: Dual, x: Tensor) -> Tensor:
    """The size against which the barrier counts as light: the value, unless that is a small difference."""
    return torch.maximum(dual.information(x), 0.05 * x[:, 0].abs()).clamp(min=1e-6)


def _solve(hessian: Tensor, sides: Tensor) -> Tensor:
    """Equilibrated, and with a ridge for the directions of z that one RF chain leaves free."""
    size = diagonal(hessian).clamp(min=1e-30).rsqrt()[..., None]
    scaled = hessian * size * size.mT
    scaled.diagonal(dim1=1, dim2=2).fill_(1 + 1e-14)
    return size * torch.linalg.solve_ex(scaled, sides * size).result


def predict(pair: Dual, x: Tensor, tau: Tensor, share: float) -> Tensor:
    """The centre ``x`` moved along its tangent, which keeps the slacks to first order.

    The first half of ``pair`` is the problem that ``x`` belongs to. The second is ``share`` of the way to the new one.
    """
    gradients, hessian = _derivatives(pair, _best_of(pair, x.repeat(2, 1)[:, None], tau.repeat(2)))
    before, after = gradients.chunk(2)
    step = _solve(hessian[: len(x)], (after - before)[..., None] / share)[..., 0].nan_to_num(0, 0, 0)
    moved, dual = x + step, pair[: len(x)]
    multipliers = slice(-SHAPE_VARIABLES)  # which must stay positive, and so move by a factor
    moved[:, multipliers] = x[:, multipliers] * (step / x)[:, multipliers].clamp(-1, 1).exp()
    most = (dual.spent(x[:, None]) + dual.cap[:, None]) / 2
    moved[:, 1:-SHAPE_VARIABLES] *= (most / dual.spent(moved[:, None])).clamp(max=1)
    return moved


def follow_path(
    dual: Dual, iterate: Iterate, tolerance: float, goal: float | Tensor, floor: Tensor | None = None
) -> Iterate:
    """Newton's method along the central path, until τ is at its goal and a step starts within ``tolerance``.

    ``goal`` is each draw's τ, or one number for τ relative to the value. A draw is abandoned where its value falls
    under its ``floor``: the barrier objective at the goal in the first case, and the plain one in the second.
    """
    result, row = iterate, torch.arange(len(dual), device=iterate.x.device)
    lengths, lift = iterate.x.new_tensor(CANDIDATES).unbind(1)
    waited, absolute = torch.zeros_like(row), isinstance(goal, Tensor)
    cost = torch.nn.functional.pad(-dual.demand, (1, SHAPE_VARIABLES))
    cost[:, 0] = 1
    for _ in range(MAX_STEPS):
        x, tau = iterate.x, iterate.tau
        by_barrier, hessian = _derivatives(dual, iterate)
        sides = torch.stack([by_barrier - cost / tau[:, None], cost], -1)
        step, by_cost = _solve(hessian, sides).unbind(-1)
        off_path = (step * sides[..., 0]).sum(-1).abs().sqrt()

        last = goal[row] if isinstance(goal, Tensor) else goal * scale_of(dual, x)
        above = tau > last * (1.0 if absolute else 1.5)
        new = torch.where(above & (off_path < NEAR), torch.maximum(SHRINK * tau, last), tau)
        step = (step + by_cost * (tau.reciprocal() - new.reciprocal())[:, None]).nan_to_num(0, 0, 0)
        decrement = (step * (by_barrier - cost / new[:, None])).sum(-1, keepdim=True).abs().sqrt()
        candidates = x[:, None] + (lengths / (1 + decrement)).clamp(max=1)[..., None] * step[:, None]
        candidates[..., 0] += lift * new[:, None] * decrement.clamp(max=1) ** 4
        iterate = _best_of(dual, candidates, new)

        going = ((off_path > tolerance) | above) & off_path.isfinite()
        if floor is not None:
            going &= dual.information(iterate.x) - (last * iterate.barrier if absolute else 0) > floor[row]
        # Far from the path Newton creeps along the curved boundary. A heavier barrier pushes it off.
        waited = torch.where((new < tau) | (off_path < 0.5), 0, waited + 1)
        stuck = indices(going & (waited >= PATIENCE))
        if len(stuck):
            heavier = torch.minimum(8 * new, torch.maximum(new, iterate.x[:, 0] / dual.degree))
            iterate = iterate.put(stuck, fit_power_multiplier(dual[stuck], iterate.x[stuck], heavier[stuck]))
            waited[stuck] = 0
        if not going.all():
            result, kept = result.put(row, iterate), indices(going)
            if not len(kept):
                return result
            dual, iterate, row, waited, cost = dual[kept], iterate[kept], row[kept], waited[kept], cost[kept]
    return result.put(row, iterate)
