"""The downlink for a region or several targets, whose dual would be too large: descent on the beams themselves.

The r columns of V are the users' precoders and then the probe's. With G the users' rows of E, the variables are
the interference U, which is G·V off its diagonal, and N, of which V keeps the part that no user hears. The
diagonal and the scale follow from them, so every point meets the SINRs and the power exactly.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ispac.batch import abs2, diagonal, energy, identity, indices, select
from ispac.optimize.direct import downlink
from ispac.optimize.direct.descent import Point, packed, unpacked
from ispac.optimize.direct.penalties import barrier, certified_bound
from ispac.optimize.problem import Problem
from ispac.optimize.starts import mixing
from ispac.physics.system import Design, Draws

STOP, EARLY_STOP = 0.05, 0.02
ROUGH = 0.0
ROOMY = 0.9  # a zero-forcing power, of the budget, under which zero forcing makes the start
NEWTON_STEPS = 30
CAUTIONS = (1.0, 0.98)  # factors on the users' prices in the certificate; too high a price costs far more than too low
RIDGE = 1e-13  # of GGᴴ, for users with one channel
FIRST_INTERFERENCE = 0.1  # of its natural size; with none, a probe that only the users hear could not grow


def smoothing(problem: Problem) -> tuple[float, ...]:
    return problem.composite.smoothing


def _columns(problem: Problem) -> int:
    """r. Optimal covariances have a low rank, and the users' streams carry most of it."""
    return max(problem.users + 1, min(problem.rf_chains, 3 + problem.composite.size // 4))


def _interference_unit(problem: Problem) -> Tensor:
    """(B, K, r): about the interference that costs the whole power, and zero on the diagonal."""
    size = (abs2(problem.rows[:, : problem.users]).sum(-1) / (1 + problem.min_sinr)).sqrt()
    return size[..., None] * (1 - torch.eye(problem.users, _columns(problem), dtype=size.dtype, device=size.device))


def _user_inverse(users: Tensor) -> Tensor:
    gram = users @ users.mH
    return torch.linalg.inv_ex(gram * (1 + RIDGE * identity(gram))).inverse


@dataclass(frozen=True)
class _Beams:
    effective: Tensor
    columns: Tensor  # V (B, N_RF, r)
    power: Tensor  # (B,) ‖V‖², which is also the noise that the SINRs are met against; NaN if none fits
    interference: Tensor  # U (B, K, r)
    signal: Tensor  # (B, K) the diagonal of G·V
    inverse: Tensor  # A = (GGᴴ)⁻¹
    mix: Tensor  # (B, K, r) such that V = N + Gᴴ·mix

    @classmethod
    def of(cls, problem: Problem, variables: Tensor, guess: Tensor) -> "_Beams":
        users, shapes = problem.users, [(problem.users, _columns(problem)), (problem.rf_chains, _columns(problem))]
        phases, (interference, free) = unpacked(problem, variables, shapes)
        effective, interference = problem.effective(phases), interference * _interference_unit(problem)
        heard, inverse = effective[:, :users], _user_inverse(effective[:, :users])
        mix = inverse @ (interference - heard @ free)
        silent = torch.baddbmm(free, heard.mH, mix)
        # With the signals z_k = √(γ_k(‖U_k‖² + y)), the power is rest + Σ z_k(A_kk·z_k + 2·cross_k). Solve it = y.
        rest, cost, cross = energy(silent), diagonal(inverse), (inverse * interference[..., :users].mT).real.sum(-1)
        floor, power = problem.min_sinr * abs2(interference).sum(-1), guess
        for _ in range(NEWTON_STEPS):
            signal = torch.addcmul(floor, problem.min_sinr, power[:, None]).sqrt()
            margin = 1 - (problem.min_sinr * (cost + cross / signal)).sum(-1)
            excess = rest + (signal * (cost * signal + 2 * cross)).sum(-1) - power
            open_ = excess.abs() > 1e-11 * power
            if not open_.any():
                break
            power = torch.where(margin > 0, power + excess / margin, math.nan)
        mix[..., :users] += inverse * signal[:, None]
        power = torch.where(~open_ & (margin > 0) & (power > 0), power, math.nan)
        return cls(effective, torch.baddbmm(free, heard.mH, mix), power, interference, signal, inverse, mix)


def _point(problem: Problem, variables: Tensor, state: Tensor) -> Point:
    """``state`` is the barrier's weight and penalty, and then the power and the prices of a point nearby."""
    users, beams = problem.users, _Beams.of(problem, variables, state[:, 2])
    columns, power, heard = beams.columns, beams.power, beams.effective[:, :users]
    lit = beams.effective[:, users:] @ columns
    value, slope = problem.composite.smoothed(gram := lit @ lit.mH, state[:, 0])
    value, feasible, by_power, share_prices = value + power.log(), power.isfinite(), 1 / power, state[:, :0]
    if problem.min_share:
        shares = problem.composite.shares(gram)
        shortfall = (problem.min_share * power[:, None] / shares).log()
        terms, slopes = barrier(shortfall, state[:, :2])
        value, feasible, share_prices = value + terms.sum(-1), (shortfall <= 0).all(-1), slopes / shares
        slope, by_power = slope + problem.composite.lit(share_prices), (1 + slopes.sum(-1)) / power
    by_lit = slope @ lit
    pull = beams.effective[:, users:].mH @ by_lit

    # The power's price μ makes the value stationary in y, so that y may count as fixed.
    dual_beams, growth = beams.inverse @ heard, problem.min_sinr / beams.signal
    own_pull, own = ((dual_beams * part[..., :users].mT).real.sum(-1) for part in (pull, columns))
    price = (by_power - (own_pull * growth).sum(-1)) / (1 - (own * growth).sum(-1))
    by_columns = price[:, None, None] * columns - pull
    by_heard = dual_beams @ by_columns
    by_free = torch.baddbmm(by_columns, heard.mH, by_heard, alpha=-1)
    user_prices, unit = diagonal(by_heard) * growth, _interference_unit(problem)
    by_interference = (by_heard + user_prices[..., None] * beams.interference) * unit
    on_effective = torch.cat([by_heard, by_lit], 1) @ columns.mH
    on_effective[:, :users] -= beams.mix @ by_free.mH

    bend = torch.maximum(price, by_power)[:, None, None]
    stiffness = bend * ((1 + problem.min_sinr) * diagonal(beams.inverse))[..., None] * unit.amax(-1, keepdim=True) ** 2
    digital = [(by_interference, stiffness), (by_free, bend)]
    state = torch.cat([state[:, :2], power[:, None], user_prices, share_prices], 1)
    return Point.of(problem, variables, value, on_effective, feasible, state, digital)


def _start(problem: Problem, phases: Tensor) -> tuple[Tensor, Tensor]:
    """Variables, and a guess of their power: zero forcing if that has room, and else the dual's feasible design."""
    users, count, unit = problem.users, _columns(problem), _interference_unit(problem)
    effective = problem.effective(phases)
    heard, sensed = effective[:, :users], effective[:, users:]
    free = sensed.mH @ (problem.composite.importance.sqrt()[..., None] * mixing(sensed.shape[1], count, sensed))
    free = free / energy(free).sqrt()[:, None, None]
    interference = FIRST_INTERFERENCE / math.sqrt(max(1, users * count)) * (unit > 0) * mixing(users, count, free)
    inverse = _user_inverse(heard)
    room = 1 - (problem.min_sinr * diagonal(inverse)).sum(-1)
    spent = energy(free - heard.mH @ inverse @ heard @ free) + (
        (1 + problem.min_sinr) * diagonal(inverse) * abs2(unit * interference).sum(-1)
    ).sum(-1)
    scale = (room / spent).sqrt()[:, None, None]
    free, interference = scale * free, scale * interference
    if len(rows := indices(~(room > 1 - ROOMY))):
        beams, probe = downlink.best_beams(problem[rows].users_only(), phases[rows])
        powers, ways = torch.linalg.eigh(probe.nan_to_num(0))
        extra = (ways * powers.clamp(min=0).sqrt()[:, None]).flip(-1)[..., : count - users]
        free[rows] = torch.nn.functional.pad(torch.cat([beams, extra], -1), (0, count - users - extra.shape[-1]))
        interference[rows] = select(
            free[rows].isfinite().all(-1).all(-1), (heard[rows] @ free[rows] / unit[rows]).where(unit[rows] > 0, 0), 0.0
        )
    return packed(phases, [interference, free]), torch.ones_like(room)


def _guided(problem: Problem, guide: Tensor, phases: Tensor) -> Tensor:
    """Variables with the interference of the ``guide``, and its beams as the chains pass them."""
    guide, unit = guide[:, : _columns(problem)], _interference_unit(problem)
    interference = (problem.rows[:, : problem.users] @ guide.mH / unit).where(unit > 0, 0)
    return packed(phases, [interference, problem.analog.effective(guide, phases).mH])


def beams_at(problem: Problem, point: Point) -> Tensor:
    """V at unit power."""
    columns = _Beams.of(problem, point.variables, point.state[:, 2]).columns
    return columns * energy(columns).rsqrt()[:, None, None]


def settle(problem: Problem, phases: Tensor, smoothing: float, penalty: Tensor, near: Point | None = None) -> Point:
    """The point at ``phases``, with the digital variables of ``near`` where those still fit."""
    settings = torch.stack([torch.full_like(penalty, smoothing), penalty], 1)
    if near is None:
        variables, guess = _start(problem, phases)
        plain = _point(problem, variables, state := torch.cat([settings, guess[:, None]], 1))
        if problem.guide is None:
            return plain
        guided = _point(problem, _guided(problem, problem.guide, phases), state)
        return guided.where(guided.value < plain.value, plain)
    variables = torch.cat([phases, near.variables[:, problem.phase_count :]], 1)
    point = _point(problem, variables, torch.cat([settings, near.state[:, 2:3]], 1))
    rows = indices(point.value.isinf())
    return point.put(rows, settle(problem[rows], phases[rows], smoothing, penalty[rows])) if len(rows) else point


def move(problem: Problem, point: Point, variables: Tensor) -> Point:
    return _point(problem, variables, point.state)


def digital_design(draws: Draws, problem: Problem, point: Point) -> Design:
    columns = beams_at(problem, point) * math.sqrt(draws.scenario.bs_power)
    probe = columns[..., problem.users :]
    return problem.design(point.phases, columns[..., : problem.users], probe @ probe.mH)


def objective(problem: Problem, point: Point) -> Tensor:
    """The scenario's objective (B,) on the design's own nodes; infinite if a constraint is unmet."""
    beams = _Beams.of(problem, point.variables, point.state[:, 2])
    lit = beams.effective[:, problem.users :] @ beams.columns
    scaled = problem.composite.evaluate(lit @ lit.mH)[0] * beams.power
    return torch.where(point.feasible, problem.unit * scaled, math.inf)


def certificate(problem: Problem, point: Point) -> Tensor:
    """A proved bound (B,) on the objective of any digital design behind the phases; NaN if there provably is none.

    1/f is concave, so it lies under its tangent tr(S·C)/f². The most that any design gets of that is at most the
    value of a dual point, which the prices at ``point`` give once μ is raised until every block is semidefinite.
    """
    users, beams = problem.users, _Beams.of(problem, point.variables, point.state[:, 2])
    power = beams.power[:, None]
    rows = torch.linalg.qr(beams.effective.mH, mode="r").R.mH
    lit = beams.effective[:, users:] @ beams.columns * power.rsqrt()[..., None]
    value, slope, _ = problem.composite.evaluate(lit @ lit.mH)
    user_prices, share_prices = (point.state[:, 3:] * power).clamp(min=0).tensor_split([users], 1)
    slope = slope / value[:, None, None]
    if problem.min_share:
        slope = slope + problem.composite.lit(share_prices)
    gain = rows[:, users:].mH @ slope @ rows[:, users:]
    heard = rows[:, :users, :, None].conj() * rows[:, :users, None]
    best = torch.full_like(value, math.inf)
    for caution in CAUTIONS:
        prices = caution * user_prices
        common = (gain - (prices[..., None, None] * heard).sum(1))[:, None]
        blocks = torch.cat([common, common + (prices * (1 + 1 / problem.min_sinr))[..., None, None] * heard], 1)
        price = torch.linalg.eigvalsh(blocks.nan_to_num(0, 0, 0))[..., -1].amax(-1).clamp(min=0)
        best = torch.minimum(best, price - prices.sum(-1) - problem.min_share * share_prices.sum(-1))
    return certified_bound(problem, point, value, best)
