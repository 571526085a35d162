"""Warnings about physics that is legal but doubtful."""

import math
from collections import Counter
from collections.abc import Collection, Iterable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ispac.batch import abs2, diagonal
from ispac.errors import warn
from ispac.files.arrays import ArrayFile
from ispac.files.formats.variable import Array
from ispac.files.store import shard_path
from ispac.optimize.result import Result, Status
from ispac.physics.arrays import main_response
from ispac.physics.channels import MEASURED_GHZ
from ispac.physics.fisher import REASONS, main_gram
from ispac.physics.score import Score
from ispac.physics.system import Design, Draws
from ispac.positioning.search import alias_period
from ispac.scenario import Scenario
from ispac.studies.designing.unused import Source

DIM_SHARE = 0.01
WEAK_PROBE = 0.5  # of what a full probe would put on the target
LOSSLESS_GAIN = 1e-4  # a mean |h|² above this has no plausible path loss in it
_DRAW_DOUBTS = (
    "the range bound is larger than the range itself{}, so no range can be estimated",
    f"the design barely lights the target{{}} (a share under {DIM_SHARE}), so estimators may miss the bound; "
    "set min_target_share, for example to 0.1",
    "the probe must be weak{}, because a user stands in or near the region or its grating lobe, and must keep its SINR "
    "wherever the target is; the bound suffers, and cancel_echo = true removes the conflict",
    *(f"the bound is infinite{{}}: {reason}" for reason in REASONS),
    "the analog combiner nulls the target{}, so the bound holds only very near its position and estimators may miss "
    "it; where that is to spare the users its echo, add an RF chain or set cancel_echo = true",
)


def _doubts(scenario: Scenario) -> dict[str, str]:
    """Messages by their kind."""
    period, doubts = alias_period(scenario)[0], {}
    angle, distances = math.radians(scenario.places[0][0]), [distance for _, distance in scenario.places]
    if period < 2 * (1 - 1e-3):
        lobe = math.sin(angle) - math.copysign(period, angle)
        where = f", and the target has one at {math.degrees(math.asin(lobe)):.1f}°" if abs(lobe) < 1 else ""
        doubts["lobes"] = (
            f"the main array's spacing of {1 / period:.2f} wavelengths gives grating lobes{where}; "
            "more main_antennas or a smaller aperture_m removes them"
        )
    loss = 20 * math.log10(scenario.carrier_ghz / MEASURED_GHZ)
    if abs(loss) > 0.1 and scenario.path_loss == "28ghz" and "path_loss" not in scenario.model_fields_set:
        doubts["loss"] = (
            f"the path loss is still that of 28 GHz, which makes {scenario.carrier_ghz:g} GHz look {abs(loss):.1f} dB "
            f'{"better" if loss > 0 else "worse"} than it is; set path_loss = "carrier"'
        )
    rayleigh, farthest = 2 * scenario.aperture_m**2 / scenario.wavelength, max(distances) + scenario.target_spread_m
    if farthest > rayleigh:
        doubts["far"] = (
            f"a target at {farthest:g} m is beyond the Rayleigh distance ({rayleigh:.3g} m): its range barely shows"
        )
    for degrees, distance in scenario.places if scenario.target_wavefront == "fresnel" else ():
        place = torch.tensor(
            [math.radians(degrees), nearest := distance - scenario.target_spread_m], dtype=torch.float64
        )
        exact, expanded = (main_response(scenario, place[0], place[1], kind) for kind in ("spherical", "fresnel"))
        too_close = nearest < 0.62 * math.sqrt(scenario.aperture_m**3 / scenario.wavelength)
        if too_close or (exact / expanded).angle().abs().max() > math.pi / 8:
            doubts["close"] = (
                f'a target at {nearest:g} m is too close for the Fresnel form; set target_wavefront = "spherical"'
            )
    beams = scenario.lobes(angle, distances[0], math.radians(scenario.target_spread_deg), 0)[0]
    if beams > scenario.rf_chains:
        doubts["wide"] = (
            f"the region is too wide for this array: it spans {beams:.0f} beamwidths, and {scenario.rf_chains} RF "
            "chains cannot form that many beams, so parts of it get a poor bound; lower target_spread_deg"
        )
    return doubts


def advise_on_scenarios(scenarios: Collection[Scenario]) -> None:
    """Each kind of doubt once, for the first scenario that raises it."""
    each = [_doubts(scenario) for scenario in scenarios]
    for kind in dict.fromkeys(kind for doubts in each for kind in doubts):
        messages = [doubts[kind] for doubts in each if kind in doubts]
        warn(
            messages[0]
            if len(messages) == len(each) == 1
            else f"in {len(messages)} of {len(each)} settings, such as this one: {messages[0]}"
        )


def advise_on_channels(channels: Tensor, scenario: Scenario, source: Source, first_draw: int = 0) -> None:
    gains = abs2(channels.detach())
    if gains.mean() > LOSSLESS_GAIN:
        level = float(10 * gains.mean().log10())
        remedy = {
            "file": f"lower channel_gain_db from {scenario.channel_gain_db:g}"
            if scenario.channel_gain_db
            else "set channel_gain_db",
            **dict.fromkeys(("drawn", "placed"), "move the users away"),
        }.get(source, "scale them")
        warn(
            f"the channels seem to have no path loss (mean gain {level:.1f} dB, where users at 25 m and "
            f"28 GHz have -89 dB); {remedy}"
        )
    if blocked := blocked_users(channels, first_draw):
        warn(blocked)


def blocked_users(channels: Tensor, first_draw: int = 0) -> str:
    """A sentence on the users whose channel is zero; empty without any."""
    places = (channels == 0).all(-1).nonzero().tolist()
    if not places:
        return ""
    more = f", and so do {len(places) - 1} more" if len(places) > 1 else ""
    draw, user = places[0]
    return f"user {user + 1} has no channel in draw {first_draw + draw} (all zeros){more}; no power helps"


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
    sines = (draws.angle + draws.spread[:, 0]).sin() - (draws.angle - draws.spread[:, 0]).sin()
    return 1 / (1 + sines * draws.scenario.assist_antennas / 2)


def _is_nulled(draws: Draws, design: Design) -> Tensor:
    """(B,): whether an uplink combiner passes next to nothing of one target's response."""
    scenario, (angle, distance) = draws.scenario, draws.targets
    if scenario.link == "downlink" or scenario.targets > 1 or draws.spread.any():
        return torch.zeros_like(angle[:, 0], dtype=torch.bool)
    response = main_response(scenario, angle, distance, scenario.target_wavefront)
    return main_gram(scenario, design, response[:, None])[:, 0, 0, 0].real < DIM_SHARE * scenario.main_antennas


def doubts_of(draws: Draws, design: Design, score: Score) -> Array:
    """For each draw, a bit for each of _DRAW_DOUBTS that applies. Shards store these, so new doubts go last."""
    reasons = score.objective.isinf()[:, None] & (score.reason[:, None] == score.reason.new_tensor(range(len(REASONS))))
    vague = score.objective.isfinite() & (diagonal(score.crb)[:, 1::2] > draws.targets[1] ** 2).any(-1)
    share = score.target_share.reshape(len(score), -1)
    weak = (
        share[:, 0] < WEAK_PROBE * _widest_share(draws)
        if draws.scenario.hears_echo and draws.scenario.users and draws.spread.any()
        else torch.zeros_like(vague)
    )
    dim = share.amin(-1) < min(DIM_SHARE, draws.scenario.min_target_share or 1) * (1 - 1e-3)
    flags = torch.column_stack([vague, dim & ~weak, weak, reasons, _is_nulled(draws, design)]).numpy(force=True)
    return flags @ (1 << np.arange(flags.shape[1]))


def advise_on_draws(doubts: Array, status: Iterable[str] = (), method: str = "direct") -> None:
    """``doubts`` are from ``doubts_of``, for all draws of a run."""

    def among(count: int) -> str:
        return f" in {count} of {len(doubts)} draws" if len(doubts) > 1 else ""

    for bit, message in enumerate(_DRAW_DOUBTS):
        if count := int((doubts >> bit & 1).sum()):
            warn(message.format(among(count)))
    if method == "pdd-ao" and (missed := sum(name in (Status.NOT_FOUND, Status.FAILED) for name in status)):
        warn(f"pdd-ao found no design{among(missed)}, though none is ruled out; --method direct often finds one")


def advise_on_shards(folder: Path, shards: int, method: str) -> None:
    """The same for a long run. Shards that an earlier release made carry no doubts."""
    doubts, status = [], Counter[str]()
    for shard in range(shards):
        file = ArrayFile(shard_path(folder, shard))
        status.update(names := file["status"].tolist())
        doubts.append(file["doubts"] if "doubts" in file else np.zeros(len(names), int))
    advise_on_draws(np.concatenate(doubts), status.elements(), method)


def remedy(result: Result, method: str, refine: bool) -> str:
    """What to try when no draw has a design."""
    if (result.draws.channels == 0).all(-1).any(-1).all():
        return blocked_users(result.draws.channels)
    if set(result.status) == {Status.INFEASIBLE}:
        return "lower min_sinr_db or min_target_share, or raise the power"
    if not refine:
        return "drop --no-refine or change --start"
    return "none is ruled out, so try " + (
        "--method direct" if method == "pdd-ao" else "more rf_chains, or a lower min_sinr_db or min_target_share"
    )
