"""The downlink for a region or several targets, whose dual would be too large: descent on the beams themselves.

The r columns of V are the users' precoders and then the probe's. With G the users' rows of E, the variables are
the interference U, which is G·V off its diagonal, and N, of which V keeps the part that no user hears. The
diagonal and the scale follow from them, so every point meets the SINRs and the power exactly.

One number x is left to spend the budget with. For the CRB it is the noise, against a V of any length. For a rate it
raises the SINRs above their targets, in proportions that are variables too. The least power needs none.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ispac.batch import abs2, diagonal, energy, identity, indices, select
from ispac.optimize.direct import downlink
from ispac.optimize.direct.descent import Point, packed, unpacked
from ispac.optimize.direct.penalties import barrier, certified_bound
from ispac.optimize.problem import Problem
from ispac.optimize.starts import mixing
from ispac.physics.score import sensing_need
from ispac.physics.system import Design, Draws

STOP, EARLY_STOP = 0.05, 0.02
ROUGH = 0.0
ROOMY = 0.9  # a zero-forcing power, of the budget, under which zero forcing makes the start
NEWTON_STEPS = 30
CAUTIONS = (1.0, 0.98)  # factors on the users' prices in the certificate; too high a price costs far more than too low
RIDGE = 1e-13  # of GGᴴ, for users with one channel
FIRST_SENSING = {"crb": 1.0, "power": 1.0, "sum-rate": 0.7, "min-rate": 0.7}  # of the power that the SINR targets leave
CAP_SMOOTHING = (5e-3, 5e-4)
TIGHTENINGS = 8
WORTH_A_USER = 0.3  # nats; a smaller gain is one that a descent finds by itself
LEAST_SINR = 1e-4  # that a start gives a user; from none, it could not grow
FIRST_INTERFERENCE = 0.1  # of its natural size; with none, a probe that only the users hear could not grow


def smoothing(problem: Problem) -> tuple[float, ...]:
    return problem.composite.smoothing if problem.cap is None else CAP_SMOOTHING


def _columns(problem: Problem) -> int:
    """r. Optimal covariances have a low rank, and the users' streams carry most of it."""
    return max(problem.users + 1, min(problem.rf_chains, 3 + problem.composite.size // 4))


def _interference_unit(problem: Problem) -> Tensor:
    """(B, K, r): about the interference that costs the whole power, and zero on the diagonal."""
    size = (abs2(problem.rows[:, : problem.users]).sum(-1) / (1 + problem.min_sinr)).sqrt()
    size = size.clamp(max=1) if problem.goal.endswith("rate") else size
    return size[..., None] * (1 - torch.eye(problem.users, _columns(problem), dtype=size.dtype, device=size.device))


def _user_inverse(users: Tensor) -> Tensor:
    gram = users @ users.mH
    return torch.linalg.inv_ex(gram * (1 + RIDGE * identity(gram))).inverse


def _shapes(problem: Problem) -> list[tuple[int, int]]:
    """Of U, N and the roots of the sum rate's proportions."""
    count, users = _columns(problem), problem.users
    return [(users, count), (problem.rf_chains, count), (users * (problem.goal == "sum-rate"), 1)]


def _levels(problem: Problem, spent: Tensor, proportions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For x (B, 1): the SINRs (B, K), their derivative by x, and the noise (B, 1)."""
    least, zeros = problem.min_sinr, torch.zeros_like(problem.min_sinr)
    if problem.goal == "crb":
        return least, zeros, spent
    if problem.goal == "power":
        return least, zeros, torch.ones_like(spent)
    if problem.goal == "sum-rate":
        return least + spent * proportions, proportions, torch.ones_like(spent)
    common = least.amin(-1, keepdim=True) + spent
    return torch.maximum(least, common), zeros + (common >= least), torch.ones_like(spent)


@dataclass(frozen=True)
class _Beams:
    effective: Tensor
    columns: Tensor  # V (B, N_RF, r)
    spent: Tensor  # x (B,); NaN if none fits
    noise: Tensor  # (B,) that the SINRs are met against, and which stands for the power budget
    sinr: Tensor  # (B, K)
    rise: Tensor  # (B, K) the derivative of the squared signals by x
    interference: Tensor  # U (B, K, r)
    roots: Tensor  # (B, K or 0, 1) of the proportions, over each user's SNR
    signal: Tensor  # (B, K) the diagonal of G·V
    inverse: Tensor  # A = (GGᴴ)⁻¹
    mix: Tensor  # (B, K, r) such that V = N + Gᴴ·mix

    @classmethod
    def of(cls, problem: Problem, variables: Tensor, guess: Tensor) -> "_Beams":
        users, by_noise = problem.users, float(problem.goal == "crb")
        phases, (interference, free, roots) = unpacked(problem, variables, _shapes(problem))
        effective, interference = problem.effective(phases), interference * _interference_unit(problem)
        heard, inverse = effective[:, :users], _user_inverse(effective[:, :users])
        mix = inverse @ (interference - heard @ free)
        silent = torch.baddbmm(free, heard.mH, mix)
        # With the signals z_k = √(SINR_k(‖U_k‖² + noise)), the power is rest + Σ z_k(A_kk·z_k + 2·cross_k).
        rest, cost, cross = energy(silent), diagonal(inverse), (inverse * interference[..., :users].mT).real.sum(-1)
        disturbed, spent = abs2(interference).sum(-1), guess
        proportions = roots.real[..., 0] ** 2 * abs2(problem.rows[:, : roots.shape[1]]).sum(-1)
        for _ in range(NEWTON_STEPS):
            sinr, by_spent, noise = _levels(problem, spent[:, None], proportions)
            signal, rise = (sinr * (disturbed + noise)).sqrt(), by_spent * (disturbed + noise) + by_noise * sinr
            slope = (rise * (cost + cross / signal)).sum(-1) - by_noise
            excess = rest + (signal * (cost * signal + 2 * cross)).sum(-1) - noise[:, 0]
            open_ = (excess.abs() > 1e-11 * noise[:, 0]) & (problem.goal != "power")
            if not open_.any():
                break
            spent = spent - excess / slope
            spent = torch.where((slope < 0) if by_noise else (spent > 0), spent, math.nan)
        mix[..., :users] += inverse * signal[:, None]
        spent = torch.where(~open_ & (spent > 0) & (slope < 0 if by_noise else True), spent, math.nan)
        columns, noise = torch.baddbmm(free, heard.mH, mix), noise[:, 0] + 0 * spent
        return cls(effective, columns, spent, noise, sinr, rise, interference, roots.real, signal, inverse, mix)


def _goal(problem: Problem, beams: _Beams) -> tuple[Tensor, Tensor]:
    """The value of a goal other than the CRB, and its derivative (B, K) by the SINRs."""
    if problem.goal == "power":
        return energy(beams.columns).log(), torch.zeros_like(beams.sinr)
    least = torch.zeros_like(beams.sinr).scatter(1, problem.min_sinr.argmin(1, keepdim=True), 1)
    weights = least if problem.goal == "min-rate" else 1 / problem.users
    return -(weights * beams.sinr.log1p()).sum(-1), -weights / (1 + beams.sinr)


def _point(problem: Problem, variables: Tensor, state: Tensor) -> Point:
    """``state`` is the barrier's weight and penalty, and then the x and the prices of a point nearby."""
    users, beams = problem.users, _Beams.of(problem, variables, state[:, 2])
    columns, noise, heard = beams.columns, beams.noise, beams.effective[:, :users]
    lit = beams.effective[:, users:] @ columns
    gram, feasible, share_prices = lit @ lit.mH, noise.isfinite(), state[:, :0]
    if problem.goal == "crb" or problem.cap is not None:
        value, slope = problem.composite.smoothed(gram, state[:, 0])
        value, by_noise = value + noise.log(), 1 / noise
    else:
        value, slope, by_noise = 0 * noise, torch.zeros_like(gram), 0 * noise
    if problem.cap is not None:
        feasible, (value, weight) = (
            feasible & (value <= problem.cap.log()),
            barrier(value - problem.cap.log(), state[:, :2]),
        )
        slope = weight[:, None, None] * slope
    if problem.min_share:
        shares = problem.composite.shares(gram)
        shortfall = (problem.min_share * noise[:, None] / shares).log()
        terms, slopes = barrier(shortfall, state[:, :2])
        value, feasible, share_prices = value + terms.sum(-1), feasible & (shortfall <= 0).all(-1), slopes / shares
        slope, by_noise = slope + problem.composite.lit(share_prices), by_noise + slopes.sum(-1) / noise
    by_lit = slope @ lit
    pull = beams.effective[:, users:].mH @ by_lit

    # The power's price μ makes the value stationary in x, so that x may count as fixed.
    dual_beams, growth = beams.inverse @ heard, beams.rise / beams.signal
    disturbance = beams.signal**2 / beams.sinr
    own_pull, own = ((dual_beams * part[..., :users].mT).real.sum(-1) for part in (pull, columns))
    if problem.goal == "crb":
        price, by_sinr = (by_noise - (own_pull * growth).sum(-1)) / (1 - (own * growth).sum(-1)), 0 * own
        bend = torch.maximum(price, by_noise)[:, None, None]
    else:
        aim, by_sinr = _goal(problem, beams)
        price = ((own_pull * growth - by_sinr * beams.rise / disturbance).sum(-1)) / (own * growth).sum(-1)
        value, price = value + aim, (-aim).exp() if problem.goal == "power" else price
        feasible, bend = feasible & (energy(columns) <= 1 + 1e-9), price.clamp(min=1e-3)[:, None, None]
    by_columns = price[:, None, None] * columns - pull
    by_heard = dual_beams @ by_columns
    by_free = torch.baddbmm(by_columns, heard.mH, by_heard, alpha=-1)
    user_prices, unit = diagonal(by_heard) * beams.sinr / beams.signal, _interference_unit(problem)
    by_interference = (by_heard + user_prices[..., None] * beams.interference) * unit
    on_effective = torch.cat([by_heard, by_lit], 1) @ columns.mH
    on_effective[:, :users] -= beams.mix @ by_free.mH

    stiffness = bend * ((1 + beams.sinr) * diagonal(beams.inverse))[..., None] * unit.amax(-1, keepdim=True) ** 2
    digital = [(by_interference, stiffness), (by_free, bend)]
    if problem.goal == "sum-rate":
        reach = (beams.spent[:, None] * abs2(problem.rows[:, :users]).sum(-1))[..., None]
        by_level = (by_sinr + user_prices * disturbance / beams.sinr)[..., None]
        digital.append(
            ((by_level * reach * beams.roots).to(columns.dtype), (by_level - 2 * by_sinr[..., None]).abs() * reach)
        )
    state = torch.cat([state[:, :2], beams.spent[:, None], user_prices, share_prices], 1)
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
    scale = (room / spent * FIRST_SENSING[problem.goal] * problem.senses).sqrt()[:, None, None]
    free, interference = scale * free, scale * interference
    if len(rows := indices(~(room > 1 - ROOMY))):
        beams, probe = downlink.best_beams(problem[rows].users_only(), phases[rows])
        powers, ways = torch.linalg.eigh(probe.nan_to_num(0))
        extra = (ways * powers.clamp(min=0).sqrt()[:, None]).flip(-1)[..., : count - users]
        free[rows] = torch.nn.functional.pad(torch.cat([beams, extra], -1), (0, count - users - extra.shape[-1]))
        interference[rows] = select(
            free[rows].isfinite().all(-1).all(-1), (heard[rows] @ free[rows] / unit[rows]).where(unit[rows] > 0, 0), 0.0
        )
    roots = (diagonal(inverse) * abs2(problem.rows[:, :users]).sum(-1) * users).rsqrt()[:, : _shapes(problem)[2][0]]
    return packed(phases, [interference, free, roots[..., None].to(free.dtype)]), torch.ones_like(room)


def _guided(problem: Problem, guide: Tensor, phases: Tensor) -> Tensor:
    """Variables with the interference of the ``guide``, and its beams as the chains pass them."""
    guide, unit = guide[:, : _columns(problem)], _interference_unit(problem)
    interference = (problem.rows[:, : problem.users] @ guide.mH / unit).where(unit > 0, 0)
    return packed(phases, [interference, problem.analog.effective(guide, phases).mH])


def _regularised(problem: Problem, phases: Tensor) -> Tensor:
    """Variables of regularised zero forcing, which is nearer to the best rates wherever the noise matters.

    The sum rate also has optima that all but drop some users, which no descent finds. So while that raises the rate,
    the user whose beam costs most is left out.
    """
    users, unit = problem.users, _interference_unit(problem)
    heard = problem.effective(phases)[:, :users]
    gram, served = heard @ heard.mH, torch.ones_like(problem.min_sinr)
    gains, best = gram, torch.full_like(problem.unit, -1.0)
    for _ in range(users if problem.goal == "sum-rate" else 1):
        inverse = torch.linalg.inv_ex(gram * served[:, None] * served[..., None] + users * identity(gram)).inverse
        beams = torch.nn.functional.normalize(heard.mH @ (inverse * served[..., None]), dim=1, eps=1e-300)
        tried = heard @ beams * served.sum(-1).rsqrt()[:, None, None]
        rate = -(1 - diagonal(tried) ** 2 / (abs2(tried).sum(-1) + 1)).log().sum(-1)
        if not (better := rate > best + WORTH_A_USER).any():
            break
        gains, best = select(better, tried, gains), rate.where(better, best)
        served = served.scatter(1, (diagonal(inverse) * served).argmax(1, keepdim=True), 0)
    interference = torch.nn.functional.pad(gains * (1 - identity(gains)), (0, unit.shape[-1] - users))
    sinr = diagonal(gains) ** 2 / (abs2(interference).sum(-1) + 1)
    roots = ((sinr + LEAST_SINR) / abs2(problem.rows[:, :users]).sum(-1)).sqrt()[:, : _shapes(problem)[2][0], None]
    free = beams.new_zeros(len(beams), *_shapes(problem)[1])
    return packed(phases, [(interference / unit).where(unit > 0, 0), free, roots.to(free.dtype)])


def beams_at(problem: Problem, point: Point) -> Tensor:
    """V in units of the power budget."""
    beams = _Beams.of(problem, point.variables, point.state[:, 2])
    budget = beams.noise if problem.goal == "power" else energy(beams.columns)
    return beams.columns * budget.rsqrt()[:, None, None]


def settle(problem: Problem, phases: Tensor, smoothing: float, penalty: Tensor, near: Point | None = None) -> Point:
    """The point at ``phases``, with the digital variables of ``near`` where those still fit."""
    settings = torch.stack([torch.full_like(penalty, smoothing), penalty], 1)
    if near is None:
        variables, guess = _start(problem, phases)
        plain = _point(problem, variables, state := torch.cat([settings, guess[:, None]], 1))
        if problem.guide is not None:
            other = _point(problem, _guided(problem, problem.guide, phases), state)
        elif problem.goal.endswith("rate") and not problem.senses:
            other = _point(problem, _regularised(problem, phases), state)
        else:
            return plain
        return other.where(other.value < plain.value, plain)
    variables = torch.cat([phases, near.variables[:, problem.phase_count :]], 1)
    point = _point(problem, variables, torch.cat([settings, near.state[:, 2:3]], 1))
    rows = indices(point.value.isinf())
    return point.put(rows, settle(problem[rows], phases[rows], smoothing, penalty[rows])) if len(rows) else point


def move(problem: Problem, point: Point, variables: Tensor) -> Point:
    return _point(problem, variables, point.state)


def _design(draws: Draws, problem: Problem, point: Point) -> Design:
    columns = beams_at(problem, point) * math.sqrt(draws.scenario.bs_power)
    probe = columns[..., problem.users :]
    return problem.design(point.phases, columns[..., : problem.users], probe @ probe.mH)


def digital_design(draws: Draws, problem: Problem, point: Point) -> Design:
    """A barrier leaves a cap slack. So the secant method scales N, until the full model finds the cap just met."""
    design = _design(draws, problem, point)
    if problem.cap is None:
        return design
    phases, (interference, free, roots) = unpacked(problem, point.variables, _shapes(problem))
    scale, slope = torch.zeros_like(problem.unit), torch.full_like(problem.unit, -2.0)
    need = sensing_need(draws, design).log()
    best = need.where(need <= 0, -math.inf)
    for _ in range(TIGHTENINGS):
        if not (best < -1e-4).any():
            break
        step = (-(need + 1e-5) / slope).clamp(-1, 1).nan_to_num(0)
        variables = packed(phases, [interference, (scale + step).exp()[:, None, None] * free, roots])
        trial = _design(draws, problem, replace(point, variables=variables))
        found = sensing_need(draws, trial).log()
        design = trial.where(closer := (found <= 0) & (found > best), design)
        slope, best = ((found - need) / step).nan_to_num(-2, -2, -2).clamp(max=-0.01), found.where(closer, best)
        scale, need = scale + step, found
    return design


def objective(problem: Problem, point: Point) -> Tensor:
    """The scenario's objective (B,) on the design's own nodes; infinite if a constraint is unmet."""
    beams = _Beams.of(problem, point.variables, point.state[:, 2])
    lit = beams.effective[:, problem.users :] @ beams.columns
    scaled = problem.composite.evaluate(lit @ lit.mH)[0] * beams.noise
    return torch.where(point.feasible, problem.unit * scaled, math.inf)


def certificate(problem: Problem, point: Point) -> Tensor:
    """A proved bound (B,) on the objective of any digital design behind the phases; NaN if there provably is none.

    1/f is concave, so it lies under its tangent tr(S·C)/f². The most that any design gets of that is at most the
    value of a dual point, which the prices at ``point`` give once μ is raised until every block is semidefinite.
    """
    users, beams = problem.users, _Beams.of(problem, point.variables, point.state[:, 2])
    power = beams.noise[:, None]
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
