"""Downlink beams that meet the SINRs and the power by construction, whatever the variables.

On each subcarrier the r columns of V are the users' precoders and then the probe's. With G the users' rows of E and S
the sensing rows, the variables say what the users and the target receive, and V follows:

    V = N + G⁺·(U + diag z − G·N),   N = (Sᴴ·X + X′)·T,   G⁺ = Gᴴ(GGᴴ)⁻¹,   so that   G·V = U + diag z.

    U   is the interference, with zeros on its diagonal. So a null is as easy to move as a beam.
    X   are the sensing beams, of which V keeps the part that no user hears.
    X′  are beams in any direction, which only a problem that reads the antennas has. They are stored under X.
    s   gives each user more than its target γ, if the problem wants that.
    u   is the root of the power that is left unused.

The signals z meet the SINRs against a noise x, and x is the number at which V uses the rest of the budget:

    z_k² = SINR_k·(‖U_k‖² + x),   SINR_k = γ_k + s_k²/x,   ‖V‖² + u² = x.

The beams are V/√x. Where the phases leave no such x, they are NaN.

T = (I − Y)(I + Y)⁻¹ is the Cayley transform of Y = Z − Zᴴ. It is unitary, and so adds no freedom. But it hands sensing
power from one stream to another at no cost, along a curve that a descent on X alone would crawl along.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ispac.batch import energy, identity, squared_norm
from ispac.numerics.iterate import Tuning
from ispac.numerics.vectors import Slot
from ispac.optimize.general.downlink_variables import (
    SEED,
    DownlinkVariables,
    column_count,
    free_rows,
    from_beams,
    textbook_starts,
    zero_forcing_beams,
)
from ispac.optimize.general.parametrisation import MEMORY, Parametrisation, Variables, elasticity, off_the_saddle
from ispac.optimize.general.score import DownlinkScore, Inputs
from ispac.optimize.system import ReducedSystem
from ispac.physics.goals import POWER, SINR
from ispac.physics.system import Design, Draws

NEWTON_STEPS, NEWTON_ACCURACY = 30, 1e-10
ROUNDING = 1e-14  # of the terms in x's equation, which nearly cancel where users have nearly one channel
DARK = 0.005  # the CRB's curvature by a row of X, times the power along that row. A row with little is stiff.
TURNING = 0.6  # the curvature by Z, over the root of the users' power; fitted to the Hessians at some minima
LEAST_ELASTICITY = 1e-3  # by the power, which keeps the curvature positive


def _noise(
    terms: tuple[Tensor, Tensor, Tensor], rest: Tensor, cross: Tensor, own: Tensor, guess: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """x (D, 1) by Newton's method, ∂z/∂x, and the slope of the equation that it solves, which is ‖V‖² + u² = x:

        rest + Σ_k z_k·(own_k·z_k + 2·cross_k) − x = 0,   z² = a·x + b + c/x   for the ``terms`` (a, b, c).

    It is the root at which the left side falls, and NaN if there is none.
    """
    (linear, constant, inverse), noise = terms, guess
    for _ in range(NEWTON_STEPS):
        rising, falling = linear * noise, inverse / noise
        signal = (rising + constant + falling).sqrt()
        by_noise = (rising - falling) / (noise * signal)  # twice ∂z/∂x
        half_slope = torch.addcmul(cross, own, signal)
        excess = rest + (signal * (half_slope + cross)).sum(-1, keepdim=True) - noise
        slope = (by_noise * half_slope).sum(-1, keepdim=True) - 1
        is_open = excess.abs() > NEWTON_ACCURACY * noise + ROUNDING * rest
        if not is_open.any():
            break
        noise = (noise - excess / slope).maximum(noise / 10).where(slope < 0, math.nan)
    return noise.where(~is_open & (slope < 0), math.nan), by_noise / 2, slope


class Downlink(Parametrisation):
    holds = frozenset({SINR, POWER})
    tuning = Tuning(
        barrier_weights=(1e-2, 1e-3, 2e-4, 2e-5), memory=MEMORY, window=10, stop_ratio=0.05, loose_stop_ratio=0.02
    )
    longest_turn = 0.7

    def __init__(self, system: ReducedSystem, inputs: Inputs, variables: Variables, guess: Tensor | None) -> None:
        given, user_rows = DownlinkVariables(*variables), inputs.user_rows
        eye = identity(given.rotation)
        own_stream = eye[: system.users]
        interference = given.interference * (1 - own_stream)

        # V without the signals z.
        half = torch.linalg.inv_ex(eye + given.rotation - given.rotation.mH).inverse  # (T + I)/2
        turned = given.sensing.baddbmm(given.sensing, half, beta=-1, alpha=2)
        if free_rows(system):
            along_rows, anywhere = turned.tensor_split([system.size], 1)
            free = anywhere.baddbmm(inputs.sensing_rows.mH, along_rows)
        else:
            free = inputs.sensing_rows.mH.bmm(turned)
        zero_forcing = zero_forcing_beams(user_rows, inputs.min_sinr)
        columns = free.baddbmm(zero_forcing, interference.baddbmm(user_rows, free, alpha=-1))

        leaked, surplus, unused = squared_norm(interference), given.surplus.square(), given.unused.square()
        with torch.no_grad():
            cross = torch.linalg.vecdot(zero_forcing, columns[..., : system.users], dim=1).real
            beam_cost = squared_norm(zero_forcing.mT)
            rest = energy(columns)[:, None] + unused
            terms = inputs.min_sinr, inputs.min_sinr * leaked + surplus, surplus * leaked
            first = torch.ones_like(rest) if guess is None else guess.view_as(rest)
            noise, signal_slope, slope = _noise(terms, rest, cross, beam_cost, first)
        sinr = torch.addcdiv(inputs.min_sinr, surplus, noise)
        columns = columns.baddbmm(zero_forcing, (sinr * (leaked + noise)).sqrt()[..., None] * own_stream)

        # One more Newton step moves nothing, but through it autograd finds how x depends on the variables. With the
        # equation e(x, ·) = 0, that is the implicit function theorem: dx = −de/(∂e/∂x).
        step = ((noise - energy(columns)[:, None] - unused) / slope)[..., None]
        columns = columns + step * zero_forcing.detach().bmm(signal_slope[..., None] * own_stream)
        self.score = DownlinkScore(system, inputs, columns * (noise[..., None] + step).rsqrt())

        self.system, self.inputs = system, inputs
        self.intermediates = [user_rows, inputs.sensing_rows, given.surplus, given.unused]
        self.intermediates += [self.score.radiated] if system.problem.reads_antennas else []
        self.noise, self.sinr, self.beam_cost = noise, sinr.detach(), beam_cost
        self.disturbance = 1 + leaked.detach() / noise
        self.guess = noise.view(len(system), -1)

    @property
    def real_size(self) -> Tensor:  # type: ignore[override]
        return self.noise.sqrt()

    @staticmethod
    def slots(system: ReducedSystem) -> list[Slot]:
        users, count = system.users, column_count(system)
        matrices = [Slot((rows, count), is_complex=True) for rows in (users, system.size + free_rows(system), count)]
        return [*matrices, Slot((users,)), Slot((1,))]

    @staticmethod
    def starts(system: ReducedSystem, inputs: Inputs, warm_beams: Tensor | None) -> list[Variables]:
        given = [] if warm_beams is None else [from_beams(system, warm_beams, SEED)]
        return [*given, *textbook_starts(system, inputs)]

    @staticmethod
    def at_full_power(variables: Variables) -> Variables:
        given = DownlinkVariables(*variables)
        return given._replace(unused=0 * given.unused)

    @staticmethod
    def weakened(variables: Variables, amount: Tensor) -> Variables:
        given = DownlinkVariables(*variables)
        return given._replace(sensing=(-amount / 2).exp()[:, None, None] * given.sensing)

    def curvature(self, gradients: Sequence[Tensor]) -> Variables:
        """Mostly μ·∂²‖V‖², for the power's multiplier μ.

        Stronger channels are as good as more power. So μ follows from the merit function's *elasticity* by
        their gains, which is its derivative by their log.
        """
        user_rows, sensing_rows, surplus, unused, *_ = self.intermediates
        by_user_rows, by_sensing_rows, by_surplus, by_unused, *by_radiated = gradients
        beams = self.score.sent
        by_users, by_sensing = elasticity(user_rows, by_user_rows), elasticity(sensing_rows, by_sensing_rows)
        by_log_power = by_users.abs().sum(1, keepdim=True) + by_sensing.sum(1, keepdim=True).abs()
        if self.system.problem.reads_antennas:  # whose figures may also hang on the beams' shape alone
            by_log_power = by_log_power + (energy(by_radiated[0]) * energy(beams)).sqrt()[:, None]
        by_log_power = by_log_power.clamp(min=LEAST_ELASTICITY / self.system.subcarriers) / self.noise
        by_power = by_log_power / energy(beams)[:, None]
        illumination = squared_norm(sensing_rows.bmm(beams))
        by_row = squared_norm(sensing_rows) + DARK / (illumination + DARK / 1e3)
        by_row = torch.nn.functional.pad(by_row, (0, free_rows(self.system)), value=1)
        signal_cost = self.beam_cost * self.disturbance
        users_power = (signal_cost * self.sinr).sum(1, keepdim=True)
        return DownlinkVariables(
            interference=(by_power * (1 + self.sinr) * self.beam_cost)[..., None],
            sensing=(by_power * by_row)[..., None],
            rotation=(by_power * self.noise * (TURNING * users_power.sqrt() + LEAST_ELASTICITY))[..., None],
            surplus=off_the_saddle(by_power * signal_cost, surplus, by_surplus),
            unused=off_the_saddle(by_log_power, unused, by_unused),
        )

    def multipliers(self, by_log_target: Tensor) -> Tensor:
        """They are by the log of each user's noise, which is only a part of what disturbs it."""
        return by_log_target / self.disturbance

    def design(self, draws: Draws) -> Design:
        return self.score.design
