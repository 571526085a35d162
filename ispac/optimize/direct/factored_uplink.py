"""The uplink of any system: descent on the phases, and on each subcarrier's probe shape and combiners.

A probe is p·XXᴴ/‖X‖², whose strength p has a closed form at every point. A user's SINR holds if its combiner's
mean squared error is at most 1/(1 + γ) at every position. The combiners are the MMSE ones against the mean echo,
scaled by e^u, and are asked to hear δ of it: that family holds the optimum, and follows the phases with its nulls.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ispac.batch import Batch, abs2, diagonal, energy, identity, mmse_errors
from ispac.numerics.barrier import SOFT_MAXIMUM, Barrier
from ispac.optimize.direct.certificates import certified_bound
from ispac.optimize.direct.point import Point, packed, unpacked
from ispac.optimize.starts import mixing
from ispac.optimize.system import ReducedSystem
from ispac.physics.score import link_budget, loudest_echo, sensing_need
from ispac.physics.system import Design, Draws, banded

# The largest echo over the positions and the users is replaced by a norm, which is smooth and a little larger. Its
# order is this over the barrier's weight.
NORM = 0.016
STOP, EARLY_STOP = 0.03, 0.02
FAR = 1.25
ROUGH, TURN, WINDOW = 0.0, 1.5, 10
UNASKED = -50.0  # log p of a probe that nothing asks for
FIRST_SCALES = (0.0, -1.5, -3.0, -4.5)  # of u


@dataclass(frozen=True)
class State(Batch):
    level: Tensor  # (B,) the log of the scaled objective
    share_prices: Tensor  # (B, n), or (B, 0) if no share is asked for


def smoothing(system: ReducedSystem) -> tuple[float, ...]:
    return 2e-3, 5e-4, 1e-4


def _shapes(system: ReducedSystem) -> list[tuple[int, ...]]:
    """Of X, δ and u. Optimal probes have a low rank."""
    sensing, band = system.composite, system.subcarriers
    size, (paths, targets) = sensing.assist_rows.shape[2], sensing.echo_main.shape[2:4]
    rank = min(size, 1 + targets + size // 4)
    return [(band, size, rank), (band, sensing.echo_rows.shape[2], system.users), (band, min(1, paths), 1)]


@dataclass(frozen=True)
class _Receiver:
    """Every tensor is (B, M, ...)."""

    effective: Tensor
    probe: Tensor  # X/‖X‖
    length: Tensor  # ‖X‖, or for another goal than the CRB its mean over the band, so that strengths may differ
    echo_rows: Tensor  # (·, L) whose Gram matrix is the mean echo's covariance times e^2u
    heard: Tensor  # H: the users' rows of E, and then those
    inverse: Tensor  # (HHᴴ + I)⁻¹
    mix: Tensor  # that times [I; δ]
    combiners: Tensor  # Hᴴ·mix (N_RF, K)

    @classmethod
    def of(cls, system: ReducedSystem, variables: Tensor) -> "_Receiver":
        phases, (probe, asked, scale) = unpacked(system, variables, _shapes(system))
        users, effective = system.users, system.by_subcarrier(system.effective(phases))
        length = _shared(system, energy(probe)).sqrt()[..., None, None]
        echo_rows = scale.real.sum(2, keepdim=True).exp() * system.composite.echo_rows
        heard = torch.cat([effective[:, :, :users], echo_rows @ effective[:, :, users:]], 2)
        inverse = mmse_errors(heard)
        mix = inverse[..., :users] + inverse[..., users:] @ asked
        return cls(effective, probe / length, length, echo_rows, heard, inverse, mix, heard.mH @ mix)


def _shared(system: ReducedSystem, values: Tensor) -> Tensor:
    return values if system.goal == "crb" else values.mean(1, keepdim=True)


@dataclass(frozen=True)
class _Echo:
    """What the combiners hear of the targets under a probe of strength 1."""

    by_path: Tensor  # (B, M, S, n, K)
    sent: Tensor  # (B, M, S, n, rank)
    shares: Tensor  # (B, M, S, K, 1): the derivative of ``power`` by each place's
    amplitudes: Tensor  # (B, M, S, K, rank)
    power: Tensor  # (B, M, K) the norm over the places
    loudest: Tensor

    @classmethod
    def of(cls, system: ReducedSystem, responses: Tensor, probe: Tensor, order: Tensor) -> "_Echo":
        sensing = system.composite
        by_path = (sensing.echo_main.flatten(2, 3) @ responses).unflatten(2, sensing.echo_main.shape[2:4])
        sent = (sensing.echo_assist.flatten(2, 3) @ probe).unflatten(2, sensing.echo_main.shape[2:4])
        amplitudes = (by_path[..., None] * sent[..., None, :]).sum(3)
        powers = abs2(amplitudes).sum(-1) + 1e-30
        loudest = torch.nn.functional.pad(powers, (0, 0, 0, 1), value=1e-30).amax(2)
        weights = ((powers / loudest[:, :, None]).log() * order[..., None]).exp()
        total = weights.sum(2).clamp(min=1)
        power = loudest * total ** (1 / order)
        return cls(
            by_path, sent, ((power / total)[:, :, None] * weights / powers)[..., None], amplitudes, power, loudest
        )

    def back(self, system: ReducedSystem, by_power: Tensor) -> tuple[Tensor, Tensor]:
        """Derivatives by the conjugates of the responses and of the probe."""
        by_amplitudes = (by_power[:, :, None, :, None] * self.shares * self.amplitudes)[:, :, :, None]
        by_paths = (self.sent.conj()[..., None, :] * by_amplitudes).sum(5).flatten(2, 3)
        by_sent = (self.by_path.conj()[..., None] * by_amplitudes).sum(4).flatten(2, 3)
        sensing = system.composite
        return sensing.echo_main.flatten(2, 3).mH @ by_paths, sensing.echo_assist.flatten(2, 3).mH @ by_sent


@dataclass(frozen=True)
class _Priced:
    """The value at the probe's strength, and its derivatives by what decides that."""

    value: Tensor  # (B,)
    aim: Tensor  # the goal's part of that
    level: Tensor
    feasible: Tensor
    duality_gap: Tensor
    by_error: Tensor  # (B, M, K)
    by_echo: Tensor
    on_gram: Tensor  # minus the derivatives by C, and by the covariance of a probe of strength 1
    on_covariance: Tensor
    share_prices: Tensor
    power_price: Tensor | float = 0.0  # (B, M, 1, 1) of the covariance's trace, which ``on_covariance`` leaves out


def _users(system: ReducedSystem, errors: Tensor, barrier: Barrier) -> tuple[Tensor, Tensor, Tensor]:
    """The barrier on about log(γ/SINR) for mean squared errors (B, M, K), its derivative, and whether they are met."""
    sinr = system.min_sinr[:, None]
    shortfall = (1 + 1 / sinr) * (errors * (1 + sinr)).log()
    terms, slopes = barrier(shortfall)
    return terms.sum((1, 2)), slopes * (1 + 1 / sinr) / errors, (shortfall <= 1e-9).all((1, 2))


def _strongest(
    system: ReducedSystem, gram: Tensor, covariance: Tensor, error: Tensor, echo: Tensor, barrier: Barrier
) -> _Priced:
    """For the CRB each probe is as strong as its users bear. Beyond the barrier's penalty they are overruled."""
    sensing, sinr, order = system.composite, system.min_sinr[:, None], (NORM / barrier.weight)[:, None, None]
    spare, least = 1 / (1 + sinr) - error, sinr / (barrier.penalty[:, None, None] * (1 + sinr) ** 2)
    room = torch.maximum(spare, least)
    limits = torch.nn.functional.pad((echo / room).log(), (1, 0))
    logs, binding = -(order * limits).logsumexp(-1, keepdim=True) / order, (order * limits).softmax(-1)[..., 1:]
    strength, top = logs.exp(), logs.amax(1, keepdim=True)
    relative = (logs - top).exp()[..., None]
    level, on_gram, on_covariance = sensing.evaluate_both(gram, relative * covariance)
    terms, prices, feasible = _users(system, error + strength * echo, barrier)
    level, on_covariance, share_prices = level - top[:, 0, 0], relative * on_covariance, error[:, 0, :0]
    if system.min_share:
        shortfall = (system.min_share / (shares := sensing.shares(strength[..., None] * covariance))).log()
        unlit, slopes = barrier(shortfall)
        terms, feasible, share_prices = terms + unlit.sum(-1), feasible & (shortfall <= 0).all(-1), slopes / shares
        on_covariance = on_covariance + strength[..., None] * sensing.share_derivative(share_prices)
    worth = (on_covariance * covariance.mT).real.sum((2, 3))[..., None]
    by_limits = (worth - (prices * strength * echo).sum(-1, keepdim=True)) * binding
    by_error, by_echo = prices + by_limits * (spare > least) / room, prices * strength + by_limits / echo
    duality_gap = (worth * (-logs - limits.amax(-1, keepdim=True))).sum((1, 2))
    duality_gap = duality_gap + barrier.duality_gap(
        torch.cat([(prices * error).flatten(1), share_prices * system.min_share], 1)
    )
    return _Priced(
        level + terms, level, level, feasible, duality_gap, by_error, by_echo, on_gram, on_covariance, share_prices
    )


def _weakest(
    system: ReducedSystem, gram: Tensor, covariance: Tensor, error: Tensor, echo: Tensor, barrier: Barrier
) -> _Priced:
    """For the other goals the probe is as weak as the cap and the shares allow."""
    sensing, weight = system.composite, barrier.weight[:, None]
    level, on_gram, on_covariance = sensing.evaluate_both(gram, covariance)
    shares = sensing.shares(covariance) if system.min_share else error[:, 0, :0]
    cap = torch.full_like(level, UNASKED) if system.cap is None else level - system.cap.log()
    needs = torch.cat([cap[:, None], (system.min_share / shares).log()], 1) / weight
    logs, powers = weight * needs.logsumexp(-1, keepdim=True), diagonal(covariance).sum(-1)
    errors = error + (strength := logs.exp()[..., None]) * echo
    terms, prices, feasible = _users(system, errors, barrier)
    overdrawn, by_powers = barrier(excess := logs + powers.log())
    duality_gap = (
        barrier.duality_gap((prices * error).flatten(1)) + (system.goal == "min-rate") * SOFT_MAXIMUM * barrier.weight
    )
    if system.goal == "power":
        aim = logs[:, 0]
    else:
        losses = errors.log().mean(1)
        even = losses.mean(-1), torch.full_like(losses, 1 / system.users)
        aim, by_losses = even if system.goal == "sum-rate" else barrier.maximum(losses)
        prices = prices + by_losses[:, None] / (system.subcarriers * errors)
    by_logs = (prices * strength * echo).sum((1, 2)) + by_powers.sum(1) + (system.goal == "power")
    by_cap, by_shares = (by_logs[:, None] * needs.softmax(-1)).tensor_split([1], 1)
    on_covariance = by_cap[..., None, None] * on_covariance
    on_covariance = on_covariance + sensing.share_derivative(by_shares / shares) if system.min_share else on_covariance
    value, feasible, on_gram = (
        aim + terms + overdrawn.sum(1),
        feasible & (excess <= 0).all(1),
        by_cap[..., None, None] * on_gram,
    )
    return _Priced(
        value,
        aim,
        level - logs[:, 0],
        feasible,
        duality_gap,
        prices,
        prices * strength,
        on_gram,
        on_covariance,
        by_shares / shares,
        (by_powers / powers)[..., None, None],
    )


def _point(system: ReducedSystem, variables: Tensor, barrier: Barrier) -> Point[State]:
    users, receiver, order = system.users, _Receiver.of(system, variables), (NORM / barrier.weight)[:, None, None]
    effective, probe, combiners = receiver.effective, receiver.probe, receiver.combiners
    sensed, responses = effective[:, :, users:], effective @ combiners
    misses = responses[:, :, :users] - identity(responses)
    error, echo = abs2(misses).sum(2) + abs2(combiners).sum(2), _Echo.of(system, responses[:, :, users:], probe, order)
    choose = _strongest if system.goal == "crb" else _weakest
    priced = choose(system, sensed @ sensed.mH, probe @ probe.mH, error, echo.power, barrier)

    # Derivatives by the conjugates, from the echoes back to the variables.
    by_sensed, by_probe = echo.back(system, priced.by_echo)
    by_responses = torch.cat([misses * priced.by_error[:, :, None], by_sensed], 2)
    by_combiners = combiners * priced.by_error[:, :, None] + effective.mH @ by_responses
    by_asked = receiver.inverse @ (receiver.heard @ by_combiners)
    by_heard = receiver.mix @ (by_combiners - receiver.heard.mH @ by_asked).mH - by_asked @ combiners.mH
    by_effective, by_nulls = by_responses @ combiners.mH, by_heard[:, :, users:]
    by_effective[:, :, :users] += by_heard[:, :, :users]
    by_effective[:, :, users:] += receiver.echo_rows.mH @ by_nulls - priced.on_gram @ sensed
    by_scale = (receiver.heard[:, :, users:].conj() * by_nulls).real.sum((2, 3), keepdim=True)
    illumination = priced.on_covariance @ probe
    by_probe = by_probe - illumination + priced.power_price * probe
    by_probe = by_probe - probe * _shared(system, (probe.conj() * by_probe).real.sum((2, 3), keepdim=True))

    brightness = diagonal(system.composite.illumination)
    brightness = (brightness / (brightness * abs2(probe).sum(-1)[:, :, None]).sum(-1, keepdim=True)).mean(2)
    worth = (probe.conj() * illumination).real.sum((2, 3)).abs()[..., None]
    worth = 0.9 * worth + 0.1 * worth.mean(1, keepdim=True) + 1e-9
    pressure = (priced.by_echo * echo.power).abs().sum(-1)[..., None, None]
    digital = [
        (by_probe / receiver.length, (worth * (1 + brightness))[..., None] / receiver.length**2),
        (by_asked[:, :, users:], (order * priced.by_error.abs() / 2)[:, :, None] + 1e-6),
        (by_scale[:, :, : min(1, echo.sent.shape[2])].to(probe.dtype), 2 * pressure + 1e-4),
    ]
    duality_gap = priced.duality_gap + (priced.by_echo * (echo.power - echo.loudest)).sum((1, 2))
    state, pull = State(priced.level, priced.share_prices), -by_effective.flatten(1, 2)
    return Point.of(
        system,
        variables,
        priced.value,
        pull,
        digital,
        feasible=priced.feasible,
        barrier=barrier,
        state=state,
        level=priced.aim,
        duality_gap=duality_gap,
        multipliers=priced.by_error * (system.min_sinr / (1 + system.min_sinr) ** 2)[:, None],
    )


def settle(system: ReducedSystem, phases: Tensor, barrier: Barrier, near: Point[State] | None = None) -> Point[State]:
    """The point at ``phases``, with the digital variables of ``near``, or else with the best of a few first ones."""
    if near is not None:
        return _point(system, torch.cat([phases, near.variables[:, system.phase_count :]], 1), barrier)
    shape, asked, scale = _shapes(system)
    illumination = system.subcarriers * system.composite.illumination.sum(2)
    probe = (illumination + 0.03 * identity(illumination)) @ mixing(shape[1], shape[2], illumination)
    probe = probe.expand(len(phases), *shape)
    probe, best = probe / energy(probe).sqrt()[..., None, None], None
    for first in FIRST_SCALES[: None if scale[1] and system.users else 1]:
        parts = [probe, probe.new_zeros(len(phases), *asked), probe.new_full((len(phases), *scale), first)]
        point = _point(system, packed(phases, parts), barrier)
        best = point if best is None else point.where(point.value < best.value, best)
    assert best is not None
    return best


def move(system: ReducedSystem, point: Point[State], variables: Tensor) -> Point[State]:
    return _point(system, variables, point.barrier)


def digital_design(draws: Draws, system: ReducedSystem, point: Point[State]) -> Design:
    receiver = _Receiver.of(system, point.variables)
    beams = system.link.seen(system.composite.assist_rows.mH @ receiver.probe)
    combiners = torch.nn.functional.normalize(receiver.combiners, dim=2, eps=1e-300)
    design = system.design(point.phases, combiners, draws.scenario.bs_power * beams @ beams.mH)
    if system.goal == "crb":
        return with_bearable_probe(draws, design)
    return _with_probe_times(design, sensing_need(draws, design)[:, None])


def _with_probe_times(design: Design, strength: Tensor) -> Design:
    return replace(design, probe_covariance=(strength[..., None, None] * banded(design.probe_covariance)).squeeze(1))


def with_bearable_probe(draws: Draws, design: Design) -> Design:
    """With the probe weakened until every user has its SINR, under the full model; NaN where that is not enough."""
    if not (draws.scenario.hears_echo and draws.scenario.users):
        return design
    signal, disturbance = link_budget(draws, design)
    room = (signal / draws.min_sinr[:, None] - disturbance) / loudest_echo(draws, design)
    return _with_probe_times(design, torch.where(room > 0, room, math.nan).amin(-1).clamp(max=1))


def objective(system: ReducedSystem, point: Point[State]) -> Tensor:
    """The scenario's objective (B,) on the design's own nodes; infinite if a constraint is unmet."""
    return torch.where(point.feasible, system.unit * point.state.level.exp(), math.inf)


def certificate(system: ReducedSystem, point: Point[State]) -> Tensor:
    """A proved bound (B,) on the objective behind the phases, which leaves out that users hear the echo.

    1/f is concave in the probes, so it lies under its tangent, whose largest eigenvalues no probes can exceed.
    """
    receiver, share_prices = _Receiver.of(system, point.variables), point.state.share_prices
    sensed = receiver.effective[:, :, system.users :]
    level, _, slope = system.composite.evaluate_both(sensed @ sensed.mH, receiver.probe @ receiver.probe.mH)
    slope = slope + system.composite.share_derivative(share_prices) if system.min_share else slope
    most = torch.linalg.eigvalsh(slope.nan_to_num(0, 0, 0))[..., -1].sum(1) - system.min_share * share_prices.sum(-1)
    return certified_bound(system.unit * level.exp(), most)
