"""Warnings about designs that are legal but doubtful, and what to try without a design."""

import math
from collections import Counter
from collections.abc import Collection, Iterable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ispac.batch import diagonal
from ispac.diagnostics.channels import hopeless_users
from ispac.errors import warn
from ispac.files.store import shard_path
from ispac.formats.arrays import ArrayFile
from ispac.formats.variable import Array
from ispac.optimize.result import Result, Status
from ispac.physics.arrays import main_response
from ispac.physics.echo import delay_period
from ispac.physics.fisher import GEOMETRY, REASONS, range_without_delay
from ispac.physics.links import link_of
from ispac.physics.score import CONSTRAINTS, Score
from ispac.physics.system import Design, Draws, banded
from ispac.positioning.checks import AMBIGUOUS, is_ambiguous
from ispac.scenario import Scenario

DIM_SHARE = 0.01
WEAK_PROBE = 0.5  # of what a full probe would put on the target
LEAST_STREAM = 1e-4  # of the strongest one's power
LEAST_IN_DB = 0.01  # a smaller shortfall reads better as a plain number
DARK = (
    f"the design barely lights the target{{among}} (a share under {DIM_SHARE}), so estimators may miss the bound; "
    "set min_target_share, for example to 0.1"
)
_DRAW_DOUBTS = (
    "the range bound is larger than the range itself{among}, so no range can be estimated",
    DARK,
    "the probe must be weak{among}, because a user stands in or near the region or its grating lobe, and must keep "
    "its SINR wherever the target is; the bound suffers, and cancel_echo = true removes the conflict",
    *(f"the bound is infinite{{among}}: {reason}" for reason in REASONS[:GEOMETRY]),
    "the analog combiner nulls the target{among}, so the bound holds only very near its position and estimators "
    "may miss it; where that is to spare the users its echo, add an RF chain or set cancel_echo = true",
    "the design sends more independent streams than there are snapshots{among}, so no waveform has its covariance "
    "and the bound is too low; raise snapshots",
    *(f"the bound is infinite{{among}}: {reason}" for reason in REASONS[GEOMETRY:]),
    AMBIGUOUS,
    "the design may be far from the best{among}: it is well above its bound, and no second run confirmed it; for more "
    "certainty pass --restarts, for example 100",
    "the region has blind spots{among}: narrow places where the bound is far above its mean, so that the mean and the "
    "worst bound may both be higher than reported; more rf_chains or a smaller region remove them",
    "the rounding of single precision explains why the design is infeasible{among}; compute it in complex128, or give "
    "its constraints a small margin",
)


def advise_on_structure(scenario: Scenario, design: Design) -> None:
    """Many write F with entries of modulus 1."""
    moduli = design.analog.detach().abs().amax(-1)
    size = scenario.main_antennas // (scenario.rf_chains if scenario.connection == "sub" else 1)
    moduli = moduli[moduli.isfinite()]
    if size > 1 and len(moduli) and (moduli - 1).abs().max() < 1e-3:
        rest = f", W by √{size} and R by {size}" if scenario.link == "downlink" else ""
        warn(f"the entries of F have modulus 1, but 1/√M is expected, with M = {size}: scale F by 1/√{size}{rest}")


def _widest_share(draws: Draws) -> Tensor:
    """About the share (B,) that a full probe puts on a target in the region."""
    low, high = (
        draws.states[:, 0, :3:2][:, : draws.spread.shape[1] - 1] + side * draws.spread[:, ::2] for side in (-1, 1)
    )
    lengths = low.new_tensor(draws.scenario.assist_array.extent[1:])[: low.shape[1]] / draws.scenario.wavelength + 0.5
    return (1 + (high.sin() - low.sin()) * lengths).prod(-1) ** -1


def _is_nulled(draws: Draws, design: Design) -> Tensor:
    """(B,): whether an uplink combiner passes next to nothing of one target's response."""
    scenario = draws.scenario
    if scenario.link == "downlink" or scenario.targets > 1 or draws.spread.any():
        return torch.zeros_like(draws.spread[:, 0], dtype=torch.bool)
    response = main_response(scenario, draws.states[:, None, :, : scenario.dimensions])
    return link_of(scenario).main_gram(design, response)[:, 0, 0, 0].real < DIM_SHARE * scenario.main_antennas


def _is_ambiguous(draws: Draws, design: Design) -> Tensor:
    """(B,): within the region, or else within one and a half times the range, as far as `locate` searches."""
    scenario, states = draws.scenario, draws.states
    if scenario.subcarriers == 1:
        return torch.zeros_like(draws.spread[:, 0], dtype=torch.bool)
    span = torch.where(draws.spread[:, 1:2] > 0, 2 * draws.spread[:, 1:2], 1.5 * states[..., 1])
    return is_ambiguous(scenario, range_without_delay(draws, design.merge(Tensor.detach)), span).any(-1)


def _strongest_powers(covariances: Tensor, count: int) -> Tensor:
    """At least the ``count`` largest eigenvalues, in rising order. All of a large matrix would take minutes.

    They are those on the span of a few random vectors after two products with it (Halko, Martinsson and Tropp, 2011).
    """
    size = covariances.shape[-1]
    if size > 4 * count:
        stream = torch.Generator(covariances.device).manual_seed(0)
        span = torch.randn(size, 2 * count, dtype=covariances.dtype, device=covariances.device, generator=stream)
        for _ in range(2):
            span = torch.linalg.qr(covariances @ span).Q
        covariances = span.mH @ covariances @ span
    return torch.linalg.eigvalsh(covariances)


def _has_too_many_streams(scenario: Scenario, design: Design) -> Tensor:
    sent = design.probe_covariance + (design.digital @ design.digital.mH if scenario.link == "downlink" else 0)
    if scenario.snapshots >= sent.shape[-1]:
        return sent.new_zeros(len(sent), dtype=torch.bool)
    powers = _strongest_powers(banded(sent).detach().nan_to_num(0), scenario.snapshots + 1)
    return (powers > LEAST_STREAM * powers[..., -1:]).sum(-1).amax(1) > scenario.snapshots


def doubts_of(draws: Draws, design: Design, score: Score, unsure: Tensor | None = None) -> Array:
    """For each draw, a bit for each of _DRAW_DOUBTS that applies. Shards store these, so new doubts go last."""
    reasons = score.objective.isinf()[:, None] & (score.reason[:, None] == score.reason.new_tensor(range(len(REASONS))))
    vague = score.objective.isfinite() & (
        diagonal(score.crb).view_as(draws.states)[..., 1] > draws.targets[1] ** 2
    ).any(-1)
    share = score.target_share.reshape(len(score), -1)
    weak = (
        share[:, 0] < WEAK_PROBE * _widest_share(draws)
        if draws.scenario.hears_echo and draws.scenario.users and draws.spread.any()
        else torch.zeros_like(vague)
    )
    dim = share.amin(-1) < min(DIM_SHARE, draws.scenario.min_target_share or 1) * (1 - 1e-3)
    streams = _has_too_many_streams(draws.scenario, design) & score.objective.isfinite()
    first = [vague, dim & ~weak, weak, reasons[:, :GEOMETRY], _is_nulled(draws, design), streams]
    flags = torch.column_stack(
        [*first, reasons[:, GEOMETRY:], _is_ambiguous(draws, design) & score.objective.isfinite()]
    )
    unsure = torch.zeros_like(vague) if unsure is None else unsure
    blind = score.has_blind_spots & draws.scenario.senses
    flags = torch.column_stack([flags & draws.scenario.senses, unsure, blind, score.missed_by_rounding])
    return flags.numpy(force=True) @ (1 << np.arange(flags.shape[1]))


def _among(count: int, total: int) -> str:
    return f" in {count} of {total} draws" if total > 1 else ""


def advise_on_draws(
    doubts: Array,
    status: Iterable[str] = (),
    method: str = "direct",
    told: Collection[str] = (),
    scenario: Scenario | None = None,
) -> None:
    """``doubts`` are from ``doubts_of``, for all draws of a run. Those that were ``told`` otherwise are left out."""
    period = f"every {delay_period(scenario):.3g} m" if scenario else "every 150 m · subcarriers / bandwidth_mhz"
    for bit, message in enumerate(_DRAW_DOUBTS):
        if (count := int((doubts >> bit & 1).sum())) and message not in told:
            warn(message.format(among=_among(count, len(doubts)), period=period))
    if method != "direct" and (missed := sum(name in (Status.NOT_FOUND, Status.FAILED) for name in status)):
        among = _among(missed, len(doubts))
        advice = "--method direct often finds one"
        advice += ", and `design --fallback` hands these draws to it" if method == "learned" else ""
        warn(f"{method} found no feasible design{among}, though one is not ruled out; {advice}")


def missed_by(constraint: str, shortfall: float) -> str:
    """How far a design is from keeping one of CONSTRAINTS, as in "sinr by 0.46 dB"."""
    if not math.isfinite(shortfall) or (constraint == "sinr" and shortfall >= 1):
        return f"{constraint} entirely"
    if constraint == "sinr" and shortfall > LEAST_IN_DB:
        return f"{constraint} by {-10 * math.log10(1 - shortfall):.3g} dB"
    if constraint == "phase grid":
        return f"{constraint} by {shortfall:.2g} rad"
    return (
        f"{constraint} by {shortfall:.1%}" if shortfall > LEAST_IN_DB else f"{constraint} by a share of {shortfall:.2g}"
    )


def advise_on_violations(violations: Array, method: str) -> None:
    """For a user's method: the constraints that its designs break, from ``Score.violations`` of all draws."""
    violations, named = violations[~np.isnan(violations).any(1)], []  # the others have no design
    for name, each in zip(CONSTRAINTS, violations.T, strict=True):
        if each.any():
            count = int((each > 0).sum())
            named.append(missed_by(name, each.max()) + (" at worst" if count > 1 else "") + _among(count, len(each)))
    if named:
        warn(
            f"the design by {method} is infeasible, and does not count; it breaks these constraints: {', '.join(named)}"
        )


def advise_on_breaches(result: Result, method: str) -> None:
    advise_on_violations(result.score.violations.numpy(force=True), method)


def shard_findings(result: Result, is_users: bool, unsure: Tensor | None = None) -> dict[str, Array]:
    """What a shard stores for ``advise_on_shards``. ``is_users`` says whether the method is a user's."""
    findings = {"doubts": doubts_of(result.draws, result.design, result.score, unsure)}
    return findings | ({"violations": result.score.violations.numpy(force=True)} if is_users else {})


def advise_on_shards(folder: Path, shards: int, method: str) -> None:
    """The same for a long run. Shards that an earlier release made may carry no findings."""
    doubts, violations, status = [], [], Counter[str]()
    for shard in range(shards):
        file = ArrayFile(shard_path(folder, shard))
        names = file["status"].tolist()
        doubts.append(file["doubts"] if "doubts" in file else np.zeros(len(names), int))
        if "violations" in file:
            violations.append(file["violations"])
        else:
            status.update(names)
    advise_on_draws(np.concatenate(doubts), status.elements(), method)
    if violations:
        advise_on_violations(np.concatenate(violations), "your method")


def remedy(result: Result, method: str, refine: bool) -> str:
    """What to try when no draw has a design."""
    hopeless, causes = hopeless_users(result.draws)
    if hopeless.all():
        return "; ".join(causes)
    scenario, proved = result.draws.scenario, result.status.count(Status.INFEASIBLE)
    limits = ["lower min_sinr_db", *["lower min_target_share"] * bool(scenario.min_target_share)]
    limits += ["raise max_rcrb_m"] * bool(scenario.cap)
    power = "user_power_dbm" if scenario.link == "uplink" else "bs_power_dbm"
    if proved == len(result):
        return f"not even a fully digital array has one, so {', '.join(limits)}, serve fewer users, or raise {power}"
    others = "none is ruled out"
    if proved:
        others = f"{proved} of the {len(result)} draws are proved infeasible, and for the others none was found"
    if method == "learned":
        return f"{others}, so add --fallback"
    if not refine:
        return f"{others}, so drop --no-refine or change --start"
    return f"{others}, so " + (
        "try --method direct" if method != "direct" else f"add rf_chains, or {' or '.join(limits)}"
    )
