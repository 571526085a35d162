"""The uplink for a region or several targets: descent on the probe's shape and on the combiners.

The probe is p·XXᴴ/‖X‖², and a search finds its strength p at every point. A user's SINR holds if its combiner's
mean squared error is at most 1/(1 + γ) at every position. The combiners are the MMSE ones against the mean echo,
scaled by e^u, and are asked to hear δ of it: that family holds the optimum, and follows the phases with its nulls.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ispac.batch import abs2, diagonal, energy, identity, indices
from ispac.optimize.direct import penalties
from ispac.optimize.direct.descent import Point, packed, unpacked
from ispac.optimize.problem import Problem
from ispac.optimize.sensing.composite import as_seen
from ispac.optimize.starts import mixing
from ispac.physics.score import link_budget, loudest_echo, sensing_need
from ispac.physics.system import Design, Draws

# The largest echo over the positions is replaced by a norm, which is smooth and a little larger. Its order is this
# over the barrier's weight.
NORM = 0.016
STOP, EARLY_STOP = 0.05, 0.02
ROUGH = 0.0
SOFT_MINIMUM = 10.0  # how far the worst rate is rounded off, over the barrier's weight
WEAKEST = -25.0  # log p
SEARCH_POINTS, SEARCH_ROUNDS = 16, 4
FIRST_SCALES = (0.0, -1.5, -3.0, -4.5)  # of u


def smoothing(problem: Problem) -> tuple[float, ...]:
    return 2e-3, 5e-4, 1e-4


def _shapes(problem: Problem) -> list[tuple[int, int]]:
    """Of X, δ and u. Optimal probes have a low rank."""
    sensing = problem.composite
    size, (paths, targets) = sensing.assist_rows.shape[1], sensing.echo_main.shape[1:3]
    return [(size, min(size, 1 + targets + size // 4)), (sensing.echo_rows.shape[1], problem.users), (min(1, paths), 1)]


@dataclass(frozen=True)
class _Receiver:
    effective: Tensor
    probe: Tensor  # X/‖X‖
    length: Tensor  # ‖X‖ (B, 1, 1)
    echo_rows: Tensor  # (B, ·, L) whose Gram matrix is the mean echo's covariance times e^2u
    heard: Tensor  # H: the users' rows of E, and then those
    inverse: Tensor  # (HHᴴ + I)⁻¹
    mix: Tensor  # that times [I; δ]
    combiners: Tensor  # Hᴴ·mix (B, N_RF, K)

    @classmethod
    def of(cls, problem: Problem, variables: Tensor) -> "_Receiver":
        phases, (probe, asked, scale) = unpacked(problem, variables, _shapes(problem))
        users, effective, length = problem.users, problem.effective(phases), energy(probe).sqrt()[:, None, None]
        echo_rows = scale.real.sum(1, keepdim=True).exp() * problem.composite.echo_rows
        heard = torch.cat([effective[:, :users], echo_rows @ effective[:, users:]], 1)
        inverse = torch.linalg.inv_ex(torch.baddbmm(identity(heard.mT), heard, heard.mH)).inverse
        mix = torch.baddbmm(inverse[..., :users], inverse[..., users:], asked)
        return cls(effective, probe / length, length, echo_rows, heard, inverse, mix, heard.mH @ mix)


def _shortfalls(problem: Problem, errors: Tensor, rows: Tensor | slice = slice(None)) -> tuple[Tensor, Tensor]:
    """About log(γ/SINR) for mean squared errors (B, S, K), and its derivative by them."""
    steepness = 1 + 1 / problem.min_sinr[rows, None]
    return steepness * (errors.log() + problem.min_sinr[rows, None].log1p()), steepness / errors


def _weakest(
    problem: Problem, objective: Tensor, error: Tensor, echo: Tensor, shares: Tensor, settings: Tensor
) -> list[Tensor]:
    """As ``_strength`` for the other goals, whose probe is as weak as the cap and the shares allow."""
    cap = objective.log() - problem.cap.log() if problem.cap is not None else torch.full_like(objective, 2 * WEAKEST)
    needs, weight = torch.cat([cap[:, None], (problem.min_share / shares).log()], 1), settings[:, :1]
    logs = weight * (needs / weight).logsumexp(-1, keepdim=True)
    errors = error + logs.exp() * echo
    shortfall, by_errors = (part[:, 0] for part in _shortfalls(problem, errors[:, None]))
    terms, slopes = penalties.barrier(shortfall := torch.cat([shortfall, logs], 1), settings)
    if problem.goal == "power":
        aim, by_logs = logs, torch.zeros_like(errors)
    elif problem.goal == "sum-rate":
        aim, by_logs = errors.log().mean(-1, keepdim=True), torch.full_like(errors, 1 / problem.users)
    else:
        soft = errors.log() / (SOFT_MINIMUM * weight)
        aim, by_logs = SOFT_MINIMUM * weight * soft.logsumexp(-1, keepdim=True), soft.softmax(-1)
    prices = slopes[:, :-1] * by_errors + by_logs / errors
    by_strength = (prices * logs.exp() * echo).sum(-1, keepdim=True) + slopes[:, -1:] + (problem.goal == "power")
    by_needs = by_strength * (needs / weight).softmax(-1)
    return [
        aim + terms.sum(-1, keepdim=True),
        logs.exp(),
        shortfall.amax(-1, keepdim=True),
        prices,
        by_needs[:, 1:],
        by_needs[:, :1],
    ]


def _strength(
    problem: Problem, objective: Tensor, error: Tensor, echo: Tensor, shares: Tensor, settings: Tensor
) -> list[Tensor]:
    """At the best p: the value, p, the largest shortfall, and the prices of errors, shares and log ``objective``.

    The terms are convex in log p. The prices mix those at both ends of the last bracket so that the slope is zero.
    """
    least = (problem.min_share / shares).log()

    def at(logs: Tensor, rows: Tensor | slice) -> tuple[Tensor, Tensor]:
        """For log p (B, S): the slope, and the results along a last axis."""
        echoed = logs.exp()[..., None] * echo[rows, None]
        shortfall, by_errors = _shortfalls(problem, error[rows, None] + echoed, rows)
        shortfall = torch.cat([shortfall, least[rows, None] - logs[..., None]], -1)
        terms, slopes = penalties.barrier(shortfall, settings[rows])
        prices = slopes[..., : problem.users] * by_errors
        share_prices = slopes[..., problem.users :]
        worst = torch.nn.functional.pad(shortfall, (0, 1), value=-1.0).amax(-1)
        results = torch.cat([torch.stack([terms.sum(-1) - logs, logs.exp(), worst], -1), prices, share_prices], -1)
        return (prices * echoed).sum(-1) - share_prices.sum(-1) - 1, results

    slope, results = at(torch.zeros_like(settings[:, :1]), slice(None))
    if len(rows := indices(slope[:, 0] > 0)):
        low, width = torch.full_like(slope[rows], WEAKEST), -WEAKEST
        steps, pair = torch.arange(SEARCH_POINTS + 1).to(slope) / SEARCH_POINTS, rows.new_tensor([0, 1])
        for _ in range(SEARCH_ROUNDS):
            slope, found = at(low + width * steps, rows)
            left = ((slope <= 0).sum(1, keepdim=True) - 1).clamp(0, SEARCH_POINTS - 1)
            low, width = low + width * steps[left], width / SEARCH_POINTS
        falling, rising = slope.gather(1, left + pair).unbind(1)
        ends = found.gather(1, (left + pair)[..., None].expand(-1, -1, found.shape[-1]))
        results[rows, 0] = torch.lerp(ends[:, 0], ends[:, 1], (falling / (falling - rising)).clamp(0, 1)[:, None])
    terms, *rest = results[:, 0].tensor_split([1, 2, 3, 3 + problem.users], -1)
    return [terms + objective.log()[:, None], *rest, torch.ones_like(terms)]


def _point(problem: Problem, variables: Tensor, state: Tensor) -> Point:
    """``state`` is the barrier's weight and penalty; the point adds the objective and the shares' prices."""
    users, sensing, receiver = problem.users, problem.composite, _Receiver.of(problem, variables)
    effective, probe, combiners = receiver.effective, receiver.probe, receiver.combiners
    sensed, covariance = effective[:, users:], probe @ probe.mH
    objective, by_gram, by_covariance = sensing.evaluate(sensed @ sensed.mH, covariance)
    responses = effective @ combiners
    misses = responses[:, :users] - identity(responses)
    error = abs2(misses).sum(1) + abs2(combiners).sum(1)
    paths = sensing.echo_main.shape[1:3]
    by_path = (sensing.echo_main.flatten(1, 2) @ responses[:, users:]).unflatten(1, paths)  # (B, S, n, K)
    sent = (sensing.echo_assist.flatten(1, 2) @ probe).unflatten(1, paths)  # (B, S, n, rank)
    echoes = (by_path[..., None] * sent[..., None, :]).sum(2)
    powers = abs2(echoes).sum(-1) + 1e-30
    order, loudest = NORM / state[:, :1], torch.nn.functional.pad(powers, (0, 0, 0, 1), value=1e-30).amax(1)
    weights = ((powers / loudest[:, None]).log() * order[..., None]).exp()
    total = weights.sum(1).clamp(min=1)
    echo = loudest * total ** (1 / order)
    shares = sensing.shares(covariance) if problem.min_share else error[:, :0]
    choose = _strength if problem.goal == "crb" else _weakest
    value, strength, worst, prices, share_prices, weight = choose(problem, objective, error, echo, shares, state[:, :2])
    by_objective = (weight / objective[:, None])[..., None]

    # Derivatives by the conjugates, from the echoes back to the variables.
    by_echoes = ((prices * strength * echo / total)[:, None] * weights / powers)[..., None] * echoes
    by_sent = (by_path.conj()[..., None] * by_echoes[:, :, None]).sum(3).flatten(1, 2)
    by_paths = (sent.conj()[..., None, :] * by_echoes[:, :, None]).sum(4).flatten(1, 2)
    by_responses = torch.cat([misses * prices[:, None], sensing.echo_main.flatten(1, 2).mH @ by_paths], 1)
    by_combiners = torch.baddbmm(combiners * prices[:, None], effective.mH, by_responses)
    by_asked = receiver.inverse @ (receiver.heard @ by_combiners)
    by_heard = receiver.mix @ (by_combiners - receiver.heard.mH @ by_asked).mH - by_asked @ combiners.mH
    by_effective = by_responses @ combiners.mH
    by_effective[:, :users] += by_heard[:, :users]
    by_effective[:, users:] += receiver.echo_rows.mH @ by_heard[:, users:] - by_gram @ sensed * by_objective
    by_scale = (receiver.heard[:, users:].conj() * by_heard[:, users:]).real.sum((1, 2), keepdim=True)
    by_covariance = by_covariance * by_objective + (sensing.lit(share_prices / shares) if problem.min_share else 0)
    by_probe = sensing.echo_assist.flatten(1, 2).mH @ by_sent - by_covariance @ probe
    by_probe = (by_probe - probe * (probe.conj() * by_probe).real.sum((1, 2), keepdim=True)) / receiver.length

    brightness = diagonal(sensing.lighting)
    brightness = (brightness / (brightness * abs2(probe).sum(-1)[:, None]).sum(-1, keepdim=True)).mean(1)
    pressure = (prices * strength * echo).sum(-1)[:, None, None]
    digital = [
        (
            by_probe,
            (weight * (1 + brightness) + share_prices.sum(-1, keepdim=True) + 1e-9)[..., None] / receiver.length**2,
        ),
        (by_asked[:, users:], (order * prices / 2)[:, None] + 1e-6),
        (by_scale[:, : min(1, paths[0])].to(probe.dtype), 2 * pressure + 1e-4),
    ]
    state = torch.cat([state[:, :2], objective[:, None] / strength, share_prices / shares], 1)
    blur = (prices * strength * (echo - loudest)).sum(-1) + penalties.blur(
        torch.cat([prices * error, share_prices], 1), state
    )
    blur = blur + (problem.goal == "min-rate") * SOFT_MINIMUM * state[:, 0]
    return Point.of(problem, variables, value[:, 0], -by_effective, worst[:, 0] <= 0, state, digital, blur)


def settle(problem: Problem, phases: Tensor, smoothing: float, penalty: Tensor, near: Point | None = None) -> Point:
    """The point at ``phases``, with the digital variables of ``near``, or else with the best of a few first ones."""
    settings = torch.stack([torch.full_like(penalty, smoothing), penalty], 1)
    if near is not None:
        return _point(problem, torch.cat([phases, near.variables[:, problem.phase_count :]], 1), settings)
    shape, asked, scale = _shapes(problem)
    lighting = problem.composite.lighting.sum(1)
    probe = ((lighting + 0.03 * identity(lighting)) @ mixing(*shape, lighting)).expand(len(phases), -1, -1)
    probe, best = probe / energy(probe).sqrt()[:, None, None], None
    for first in FIRST_SCALES[: None if scale[0] and problem.users else 1]:
        parts = [probe, probe.new_zeros(len(phases), *asked), probe.new_full((len(phases), *scale), first)]
        point = _point(problem, packed(phases, parts), settings)
        best = point if best is None else point.where(point.value < best.value, best)
    assert best is not None
    return best


def move(problem: Problem, point: Point, variables: Tensor) -> Point:
    return _point(problem, variables, point.state)


def digital_design(draws: Draws, problem: Problem, point: Point) -> Design:
    scenario, receiver = draws.scenario, _Receiver.of(problem, point.variables)
    beams = as_seen(scenario, problem.composite.assist_rows.mH @ receiver.probe)
    combiners = torch.nn.functional.normalize(receiver.combiners, dim=1, eps=1e-300)
    design = problem.design(point.phases, combiners, scenario.bs_power * beams @ beams.mH)
    if problem.goal == "crb":
        return with_bearable_probe(draws, design)
    return replace(design, probe_covariance=sensing_need(draws, design)[:, None, None] * design.probe_covariance)


def with_bearable_probe(draws: Draws, design: Design) -> Design:
    """With the probe weakened until every user has its SINR, under the full model; NaN where that is not enough."""
    if not (draws.scenario.hears_echo and draws.scenario.users):
        return design
    signal, disturbance = link_budget(draws, design)
    room = (signal / draws.min_sinr - disturbance) / loudest_echo(draws, design)
    strength = torch.where(room > 0, room, math.nan).amin(-1).clamp(max=1)
    return Design(design.analog, design.digital, strength[:, None, None] * design.probe_covariance)


def objective(problem: Problem, point: Point) -> Tensor:
    """The scenario's objective (B,) on the design's own nodes; infinite if a constraint is unmet."""
    return torch.where(point.feasible, problem.unit * point.state[:, 2], math.inf)


def certificate(problem: Problem, point: Point) -> Tensor:
    """A proved bound (B,) on the objective behind the phases, which leaves out that users hear the echo.

    1/f is concave in the probe, so it lies under its tangent, whose largest eigenvalue no probe can exceed.
    """
    receiver, share_prices = _Receiver.of(problem, point.variables), point.state[:, 3:]
    sensed = receiver.effective[:, problem.users :]
    value, _, slope = problem.composite.evaluate(sensed @ sensed.mH, receiver.probe @ receiver.probe.mH)
    slope = slope / value[:, None, None]
    if problem.min_share:
        slope = slope + problem.composite.lit(share_prices)
    most = torch.linalg.eigvalsh(slope.nan_to_num(0, 0, 0))[:, -1] - problem.min_share * share_prices.sum(-1)
    return penalties.certified_bound(problem, point, value, most)
