"""Downlink beams that meet the SINRs and the power by construction, on each subcarrier, and where they start.

The r columns of V are the users' precoders and then the probe's. With G the users' rows of E, the variables are
the interference U, which is G·V off its diagonal, and N, of which V keeps the part that no user hears. The
diagonal and the scale follow from them.

One number x is left to spend the budget with. For the CRB it is the noise, against a V of any length. For a rate it
raises the SINRs above their targets, in proportions that are variables too. The least power needs none.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ispac.batch import abs2, diagonal, energy, identity, indices
from ispac.optimize.direct import downlink
from ispac.optimize.direct.descent import packed, unpacked
from ispac.optimize.problem import Problem
from ispac.optimize.starts import mixing

ROOMY = 0.9  # a zero-forcing power, of the budget, under which zero forcing makes the start
NEWTON_STEPS = 30
RIDGE = 1e-13  # of GGᴴ, for users with one channel
FIRST_SENSING = {"crb": 1.0, "power": 1.0, "sum-rate": 0.7, "min-rate": 0.7}  # of the power that the SINR targets leave
WORTH_A_USER = 0.3  # nats; a smaller gain is one that a descent finds by itself
LEAST_SINR = 1e-4  # that a start gives a user; from none, it could not grow
FIRST_INTERFERENCE = 0.1  # of its natural size; with none, a probe that only the users hear could not grow


def _columns(problem: Problem) -> int:
    """r. Optimal covariances have a low rank, and the users' streams carry most of it."""
    return max(problem.users + 1, min(problem.rf_chains, 3 + problem.size // 4))


def has_proportions(problem: Problem) -> bool:
    """On a single carrier the best worst rate has equal SINRs."""
    return problem.goal == "sum-rate" or (problem.goal == "min-rate" and problem.subcarriers > 1)


def shapes(problem: Problem) -> list[tuple[int, ...]]:
    """Of U, N and the roots of the proportions."""
    band, count, users = problem.subcarriers, _columns(problem), problem.users
    return [(band, users, count), (band, problem.rf_chains, count), (band, users * has_proportions(problem), 1)]


def _interference_unit(problem: Problem) -> Tensor:
    """(B, M, K, r): about the interference that costs the whole power, and zero on the diagonal."""
    size = (problem.snr / (1 + problem.min_sinr[:, None])).sqrt()
    size = size.clamp(max=1) if problem.goal.endswith("rate") else size
    return size[..., None] * (1 - torch.eye(problem.users, _columns(problem), dtype=size.dtype, device=size.device))


def _user_inverse(users: Tensor) -> Tensor:
    gram = users @ users.mH
    gram.diagonal(dim1=-2, dim2=-1).mul_(1 + RIDGE)
    return torch.linalg.inv_ex(gram).inverse


def _levels(problem: Problem, spent: Tensor, proportions: Tensor) -> tuple[Tensor, Tensor]:
    """For a rate and x (B, M, 1): the SINRs (B, M, K), and their derivative by x."""
    least = problem.min_sinr[:, None]
    if has_proportions(problem):
        return least + spent * proportions, proportions
    common = least.amin(-1, keepdim=True) + spent
    return torch.maximum(least, common), (common >= least).to(spent.dtype)


@dataclass(frozen=True)
class Beams:
    """Every tensor is (B, M, ...)."""

    effective: Tensor
    columns: Tensor  # V (N_RF, r)
    spent: Tensor  # x (1,); NaN if none fits
    noise: Tensor  # (1,) that the SINRs are met against, and which stands for the power budget
    sinr: Tensor  # (K,)
    rise: Tensor  # (K,) the derivative of the squared signals by x
    unit: Tensor  # of the interference
    interference: Tensor  # U (K, r)
    roots: Tensor  # (K or 0, 1) of the proportions, over each user's SNR
    signal: Tensor  # (K,) the diagonal of G·V
    inverse: Tensor  # A = (GGᴴ)⁻¹
    mix: Tensor  # (K, r) such that V = N + Gᴴ·mix

    @classmethod
    def of(cls, problem: Problem, variables: Tensor, spent: Tensor) -> "Beams":
        """``spent`` is a guess of x."""
        users, by_noise, unit = problem.users, problem.goal == "crb", _interference_unit(problem)
        phases, (interference, free, roots) = unpacked(problem, variables, shapes(problem))
        effective, interference = problem.by_subcarrier(problem.effective(phases)), interference * unit
        heard, inverse = effective[..., :users, :], _user_inverse(effective[..., :users, :])
        mix = inverse @ (interference - heard @ free)
        # With the signals z_k = √(SINR_k(‖U_k‖² + noise)), the power is rest + Σ z_k(A_kk·z_k + 2·cross_k).
        rest, cost = energy(free + heard.mH @ mix)[..., None], diagonal(inverse)
        cross, disturbed = (inverse * interference[..., :users].mT).real.sum(-1), abs2(interference).sum(-1)
        sinr = rise = problem.min_sinr[:, None]
        noise, slope, open_ = torch.ones_like(spent), -spent, spent.isnan()
        for _ in range(NEWTON_STEPS):
            if by_noise:
                noise = spent
            elif problem.goal != "power":
                sinr, by_spent = _levels(problem, spent, roots.real[..., 0] ** 2 * problem.snr[..., : roots.shape[2]])
                rise = by_spent * (disturbed + 1)
            signal = (sinr * (disturbed + noise)).sqrt()
            if problem.goal == "power":
                break
            pull = torch.addcmul(cross, cost, signal)
            slope = (rise * pull / signal).sum(-1, keepdim=True) - float(by_noise)
            excess = rest + (signal * (pull + cross)).sum(-1, keepdim=True) - noise
            if not (open_ := excess.abs() > 1e-11 * noise).any():
                break
            spent = torch.addcdiv(spent, excess, slope, value=-1)
            spent = spent.where((slope < 0) if by_noise else (spent > 0), math.nan)
        mix[..., :users] += inverse * signal[..., None, :]
        spent = spent.where(~open_ & (spent > 0) & (slope < 0 if by_noise else True), math.nan)
        columns, noise = free + heard.mH @ mix, noise + 0 * spent
        return cls(effective, columns, spent, noise, sinr, rise, unit, interference, roots.real, signal, inverse, mix)

    @property
    def scaled(self) -> Tensor:
        """V in units of the power budget."""
        return self.columns * self.noise.rsqrt()[..., None]


def plain_start(problem: Problem, phases: Tensor) -> Tensor:
    """Variables of zero forcing if that has room, and else of the dual's feasible design."""
    users, count, unit = problem.users, _columns(problem), _interference_unit(problem)
    heard, sensed = problem.by_subcarrier(problem.effective(phases)).tensor_split([users], 2)
    importance = problem.by_subcarrier(problem.sensing.importance).sqrt()[..., None]
    free = sensed.mH @ (importance * mixing(problem.size, count, sensed))
    free = free / energy(free).sqrt()[..., None, None]
    interference = FIRST_INTERFERENCE / math.sqrt(max(1, users * count)) * (unit > 0) * mixing(users, count, free)
    inverse, sinr = _user_inverse(heard), problem.min_sinr[:, None]
    room = 1 - (sinr * diagonal(inverse)).sum(-1)
    spent = energy(free - heard.mH @ inverse @ heard @ free)
    spent = spent + ((1 + sinr) * diagonal(inverse) * abs2(unit * interference).sum(-1)).sum(-1)
    scale = (room.clamp(min=0) / spent * FIRST_SENSING[problem.goal] * problem.senses).sqrt()[..., None, None]
    free, interference = (scale * free).flatten(0, 1), (scale * interference).flatten(0, 1)
    if problem.senses and len(rows := indices(~(room.flatten() > 1 - ROOMY))):
        beams, probe = downlink.best_beams(problem.users_only()[rows], phases[rows // problem.subcarriers])
        powers, ways = torch.linalg.eigh(probe.nan_to_num(0))
        extra = (ways * powers.clamp(min=0).sqrt()[:, None]).flip(-1)[..., : count - users]
        columns = torch.nn.functional.pad(torch.cat([beams, extra], -1), (0, count - users - extra.shape[-1]))
        free[rows], size = columns.nan_to_num(0), unit.flatten(0, 1)[rows]
        interference[rows] = (heard.flatten(0, 1)[rows] @ free[rows] / size).where(size > 0, 0)
    roots = (diagonal(inverse) * problem.snr * users).rsqrt()[..., : shapes(problem)[2][1], None]
    return packed(phases, [interference.view(unit.shape), free.unflatten(0, room.shape), roots.to(free.dtype)])


def guided_start(problem: Problem, guide: Tensor, phases: Tensor) -> Tensor:
    """Variables with the interference of the ``guide``, and its beams as the chains pass them."""
    guide, unit = guide[:, :, : _columns(problem)], _interference_unit(problem)
    interference = (problem.by_subcarrier(problem.rows)[:, :, : problem.users] @ guide.mH / unit).where(unit > 0, 0)
    return packed(
        phases, [interference, problem.by_subcarrier(problem.analog.effective(guide.flatten(1, 2), phases)).mH]
    )


def regularised_start(problem: Problem, phases: Tensor) -> Tensor:
    """Variables of regularised zero forcing, which is nearer to the best rates wherever the noise matters.

    The sum rate also has optima that all but drop some users, which no descent finds. So while that raises the rate,
    the user whose beam costs most is left out.
    """
    users, unit = problem.users, _interference_unit(problem)
    heard = problem.by_subcarrier(problem.effective(phases))[:, :, :users]
    gram, served = heard @ heard.mH, torch.ones_like(problem.snr)
    gains, best = gram, -served[..., 0]
    for _ in range(users if problem.goal == "sum-rate" else 1):
        inverse = torch.linalg.inv_ex(gram * served[..., None, :] * served[..., None] + users * identity(gram)).inverse
        beams = torch.nn.functional.normalize(heard.mH @ (inverse * served[..., None]), dim=2, eps=1e-300)
        tried = heard @ beams * served.sum(-1).rsqrt()[..., None, None]
        rate = -(1 - diagonal(tried) ** 2 / (abs2(tried).sum(-1) + 1)).log().sum(-1)
        if not (better := rate > best + WORTH_A_USER).any():
            break
        gains, best = tried.where(better[..., None, None], gains), rate.where(better, best)
        served = served.scatter(2, (diagonal(inverse) * served).argmax(2, keepdim=True), 0)
    interference = torch.nn.functional.pad(gains * (1 - identity(gains)), (0, unit.shape[-1] - users))
    sinr = diagonal(gains) ** 2 / (abs2(interference).sum(-1) + 1)
    roots = ((sinr + LEAST_SINR) / problem.snr).sqrt()[..., : shapes(problem)[2][1], None]
    free = beams.new_zeros(len(beams), *shapes(problem)[1])
    return packed(phases, [(interference / unit).where(unit > 0, 0), free, roots.to(free.dtype)])
