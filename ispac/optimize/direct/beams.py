"""Downlink beams that meet the SINRs and the power by construction, on each subcarrier, and where they start.

The r columns of V are the users' precoders and then the probe's. With G the users' rows of E, the variables are
the interference U, which is G·V off its diagonal, and N = Sᴴ·X·T on the sensing rows S, of which V keeps the part
that no user hears. The diagonal and the scale follow from them.

T is unitary, the Cayley transform of Z − Zᴴ. It adds no freedom. But the value hardly changes with it, and a descent
that had to turn X that way by itself would crawl.

One number x is left to spend the budget with. For the CRB it is the noise, against a V of any length. For a rate it
raises the SINRs above their targets, in proportions that are variables too. The least power needs none.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ispac.batch import abs2, diagonal, energy, identity, mmse_errors
from ispac.optimize.direct.point import packed, unpacked
from ispac.optimize.exact.power_control import beam_powers, virtual_uplink_powers
from ispac.optimize.starts import mixing
from ispac.optimize.system import ReducedSystem

ROOMY = 0.9  # a zero-forcing power, of the budget, under which zero forcing makes the start
SLIGHT = 0.1  # of the sensing beams' amplitude, where it has no room
NEWTON_STEPS, DUALITY_ROUNDS = 30, 20
RELIGHTINGS, SHARE_MARGIN = 8, 1.001  # the margin is for a region, whose share is scored on other nodes
RIDGE = 1e-13  # of GGᴴ, for users with one channel
FIRST_SENSING = {"crb": 1.0, "power": 1.0, "sum-rate": 0.7, "min-rate": 0.7}  # of the power that the SINR targets leave
WORTH_A_USER = 0.3  # nats; a smaller gain is one that a descent finds by itself
LEAST_SINR = 1e-4  # that a start gives a user; from none, it could not grow
FIRST_INTERFERENCE = 0.1  # of its natural size; with none, a probe that only the users hear could not grow


def column_count(system: ReducedSystem) -> int:
    """r. Optimal covariances have a low rank, and the users' streams carry most of it."""
    return max(system.users + 1, min(system.rf_chains, 3 + system.size // 4))


def has_proportions(system: ReducedSystem) -> bool:
    """On a single carrier the best worst rate has equal SINRs."""
    return system.goal == "sum-rate" or (system.goal == "min-rate" and system.subcarriers > 1)


def shapes(system: ReducedSystem) -> list[tuple[int, ...]]:
    """Of U, X, Z and the roots of the proportions."""
    band, count, users = system.subcarriers, column_count(system), system.users
    return [
        (band, users, count),
        (band, system.size, count),
        (band, count, count),
        (band, users * has_proportions(system), 1),
    ]


def interference_unit(system: ReducedSystem) -> Tensor:
    """(B, M, K, r): about the interference that costs the whole power, and zero on the diagonal."""
    size = (system.snr / (1 + system.min_sinr[:, None])).sqrt()
    size = size.clamp(max=1) if system.goal.endswith("rate") else size
    return size[..., None] * (1 - torch.eye(system.users, column_count(system), dtype=size.dtype, device=size.device))


def _user_inverse(users: Tensor) -> Tensor:
    gram = users @ users.mH
    gram.diagonal(dim1=-2, dim2=-1).mul_(1 + RIDGE)
    return torch.linalg.inv_ex(gram).inverse


def _levels(system: ReducedSystem, spent: Tensor, proportions: Tensor) -> tuple[Tensor, Tensor]:
    """For a rate and x (B, M, 1): the SINRs (B, M, K), and their derivative by x."""
    least = system.min_sinr[:, None]
    if has_proportions(system):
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
    shape: Tensor  # X
    half: Tensor  # (T + I)/2
    turned: Tensor  # X·T
    load: Tensor  # (K,) the power of each user's zero-forcing beam

    @classmethod
    def of(cls, system: ReducedSystem, variables: Tensor, spent: Tensor, unit: Tensor) -> "Beams":
        """``spent`` is a guess of x."""
        users, by_noise = system.users, system.goal == "crb"
        phases, (interference, shape, turn, roots) = unpacked(system, variables, shapes(system))
        effective, interference = system.by_subcarrier(system.effective(phases)), interference * unit
        heard, inverse = effective[..., :users, :], _user_inverse(effective[..., :users, :])
        (turn := turn - turn.mH).diagonal(dim1=-2, dim2=-1).add_(1)
        turned = torch.add(-shape, shape @ (half := torch.linalg.inv_ex(turn).inverse), alpha=2)
        free = effective[..., users:, :].mH @ turned
        mix = inverse @ (interference - heard @ free)
        # With the signals z_k = √(SINR_k(‖U_k‖² + noise)), the power is rest + Σ z_k(A_kk·z_k + 2·cross_k).
        rest, cost = energy(free + heard.mH @ mix)[..., None], diagonal(inverse)
        cross, disturbed = (inverse * interference[..., :users].mT).real.sum(-1), abs2(interference).sum(-1)
        sinr = rise = system.min_sinr[:, None]
        noise, slope, open_ = torch.ones_like(spent), -spent, spent.isnan()
        for _ in range(NEWTON_STEPS):
            if by_noise:
                noise = spent
            elif system.goal != "power":
                sinr, by_spent = _levels(system, spent, roots.real[..., 0] ** 2 * system.snr[..., : roots.shape[2]])
                rise = by_spent * (disturbed + 1)
            signal = (sinr * (disturbed + noise)).sqrt()
            if system.goal == "power":
                break
            pull = torch.addcmul(cross, cost, signal)
            slope = (rise * pull / signal).sum(-1, keepdim=True) - float(by_noise)
            excess = rest + (signal * (pull + cross)).sum(-1, keepdim=True) - noise
            if not (open_ := excess.abs() > 1e-10 * noise).any():
                break
            shrunk, spent = spent / 10, torch.addcdiv(spent, excess, slope, value=-1)
            spent = spent.maximum(shrunk).where(slope < 0, math.nan) if by_noise else spent.where(spent > 0, math.nan)
        mix[..., :users] += inverse * signal[..., None, :]
        spent = spent.where(~open_ & (spent > 0) & (slope < 0 if by_noise else True), math.nan)
        columns, noise = free + heard.mH @ mix, noise + 0 * spent
        return cls(
            effective,
            columns,
            spent,
            noise,
            sinr,
            rise,
            unit,
            interference,
            roots.real,
            signal,
            inverse,
            mix,
            shape,
            half,
            turned,
            cost * signal**2,
        )

    @property
    def scaled(self) -> Tensor:
        """V in units of the power budget."""
        return self.columns * self.noise.rsqrt()[..., None]


def _minimum_power_interference(system: ReducedSystem, heard: Tensor) -> Tensor:
    """U (B, M, K, K) of the beams that meet the SINRs with the least power."""
    sinr = system.min_sinr[:, None]
    roots = virtual_uplink_powers(heard, sinr, 2.0, DUALITY_ROUNDS).sqrt()[..., None]
    gains = heard @ (roots * heard).mH @ mmse_errors(roots * heard)
    powers = beam_powers(abs2(gains), sinr)
    return gains * powers.sqrt()[..., None, :] * (1 - identity(gains))


def zero_forcing_start(system: ReducedSystem, phases: Tensor, strength: float = 1.0) -> Tensor:
    """Variables of zero forcing if that has room, and else of the least power, with the rest on the sensing rows."""
    users, count, unit = system.users, column_count(system), interference_unit(system)
    heard, sensed = system.by_subcarrier(system.effective(phases)).tensor_split([users], 2)
    shape = system.by_subcarrier(system.sensing.importance).sqrt()[..., None] * mixing(system.size, count, sensed)
    free, inverse, sinr = sensed.mH @ shape, _user_inverse(heard), system.min_sinr[:, None]
    stray = FIRST_INTERFERENCE / math.sqrt(max(1, users * count)) * (unit > 0) * mixing(users, count, free)
    stray, room = stray * energy(free).sqrt()[..., None, None], 1 - (sinr * diagonal(inverse)).sum(-1)
    spent = energy(free - heard.mH @ inverse @ heard @ free)
    spent = spent + ((1 + sinr) * diagonal(inverse) * abs2(unit * stray).sum(-1)).sum(-1)
    scale = (room.clamp(min=1 - ROOMY) / spent * FIRST_SENSING[system.goal] * system.senses).sqrt()[..., None, None]
    shape, interference = strength * scale * shape, strength * scale * stray
    if (tight := ~(room > 1 - ROOMY)[..., None, None]).any():
        minimum_power = torch.nn.functional.pad(_minimum_power_interference(system, heard), (0, count - users))
        interference = (minimum_power / unit + SLIGHT * interference).where(unit > 0, 0).where(tight, interference)
        shape = (SLIGHT * shape).where(tight, shape)
    roots = (diagonal(inverse) * system.snr * users).rsqrt()[..., : shapes(system)[3][1], None]
    return packed(phases, [interference, shape, free.new_zeros(len(free), *shapes(system)[2]), roots.to(free.dtype)])


def warm_start(system: ReducedSystem, warm_beams: Tensor, phases: Tensor) -> Tensor:
    """Variables with the interference and the X of the ``warm_beams``, which may have more or fewer columns."""
    warm_beams = torch.nn.functional.pad(warm_beams, (0, column_count(system) - warm_beams.shape[-1]))
    (heard, shape), unit = warm_beams.tensor_split([system.users], 2), interference_unit(system)
    interference = heard * (unit > 0) / unit.where(unit > 0, 1)
    return packed(phases, [interference, shape, warm_beams.new_zeros(len(warm_beams), *shapes(system)[2])])


def with_share_met(system: ReducedSystem, phases: Tensor, warm_beams: Tensor) -> tuple[Tensor, Beams]:
    """The ``warm_beams`` with more light on a target whose share falls short, and its beams."""
    guess = phases.new_ones(len(phases), system.subcarriers, 1)
    unit, sensing = interference_unit(system), system.sensing
    for left in range(RELIGHTINGS, -1, -1):
        beams = Beams.of(system, warm_start(system, warm_beams, phases), guess, unit)
        lit = (sensed := beams.effective[:, :, system.users :]) @ beams.scaled
        shares = sensing.shares(lit @ lit.mH)
        if not (left and (short := shares < SHARE_MARGIN * system.min_share).any()):
            break
        # A Newton step on the share, as if the power that this light takes were all else that changed.
        light = sensing.illumination[:, :, 0] @ lit
        slope = 2 * energy(sensed.mH @ light).sum(1, keepdim=True) * (1 - shares)
        more = ((SHARE_MARGIN**4 * system.min_share - shares) / slope).where(short, 0)[..., None] * beams.noise.sqrt()
        warm_beams = warm_beams + torch.nn.functional.pad(more[..., None] * light, (0, 0, system.users, 0))
    return warm_beams, beams


def regularised_start(system: ReducedSystem, phases: Tensor) -> Tensor:
    """Variables of regularised zero forcing, which is nearer to the best rates wherever the noise matters.

    The sum rate also has optima that all but drop some users, which no descent finds. So while that raises the rate,
    the user whose beam costs most is left out.
    """
    users, unit = system.users, interference_unit(system)
    heard = system.by_subcarrier(system.effective(phases))[:, :, :users]
    gram, served = heard @ heard.mH, torch.ones_like(system.snr)
    gains, best = gram, -served[..., 0]
    for _ in range(users if system.goal == "sum-rate" else 1):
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
    roots = ((sinr + LEAST_SINR) / system.snr).sqrt()[..., : shapes(system)[3][1], None]
    free = beams.new_zeros(len(beams), *shapes(system)[1])
    return packed(
        phases,
        [
            (interference / unit).where(unit > 0, 0),
            free,
            free.new_zeros(len(free), *shapes(system)[2]),
            roots.to(free.dtype),
        ],
    )
