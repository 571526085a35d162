"""Transmitted, received and echoed signals, as (trials, M, ·, T). A batch of one design broadcasts."""

import math

import torch
from torch import Generator, Tensor

from ispac.batch import abs2, times
from ispac.physics.arrays import phasor
from ispac.physics.echo import responses, snapshot_times
from ispac.physics.links import link_of
from ispac.physics.system import Design, Draws, banded
from ispac.scenario import Scenario

CANCELLING_PASSES = 2  # after the first decisions
DRIFT_TERMS = 4  # of the polynomial in time that a moving target's echo is fitted with, beside its Doppler shift


def gaussian(shape: tuple[int, ...], power: float, stream: Generator) -> Tensor:
    """Circular complex Gaussian samples."""
    return math.sqrt(power) * torch.randn(shape, dtype=torch.complex128, generator=stream, device=stream.device)


def nearest_qpsk(values: Tensor) -> Tensor:
    return phasor(math.pi / 2 * ((values.angle() / (math.pi / 2)).floor() + 0.5))


def qpsk(shape: tuple[int, ...], stream: Generator) -> Tensor:
    """Random symbols of unit power."""
    return nearest_qpsk(gaussian(shape, 1.0, stream))


def whiten(streams: Tensor) -> Tensor:
    """The nearest streams (..., L, T) with sample covariance exactly I. With L > T none exist: unchanged."""
    count, snapshots = streams.shape[-2:]
    if not 0 < count <= snapshots:
        return streams
    left, _, right = torch.linalg.svd(streams, full_matrices=False)
    return math.sqrt(snapshots) * left @ right


def covariance_factor(covariance: Tensor) -> Tensor:
    """L with L·Lᴴ = ``covariance``, without the columns that carry no power in any draw."""
    powers, beams = torch.linalg.eigh(covariance)
    used = (powers > 1e-14 * powers[..., -1:]).flatten(0, -2).any(0)
    return (beams * powers.clamp(min=0).sqrt()[..., None, :])[..., used]


def in_slots(signal: Tensor, count: int) -> Tensor:
    """(trials, M, ``count``, ·, T/``count``), so that a moving target can have its own response in each."""
    return signal.unflatten(-1, (count, -1)).movedim(-2, 2)


def clean_echo(
    scenario: Scenario, states: Tensor, gains: Tensor, mixing: Tensor, waveform: Tensor, mirrored: bool = False
) -> Tensor:
    """Of targets (trials or 1, n, U) with β_s ``gains``. The main array is aᵀ·``mixing`` (·, M or 1, N_a, C)."""
    main, other = responses(scenario, states, snapshot_times(scenario, states, waveform.shape[-1]), mirrored)
    sender, receiver = link_of(scenario).roles(times(main, mixing), other)
    received = (receiver.mT * gains[:, None, None, None]) @ (sender @ in_slots(waveform, main.shape[2]))
    return received.movedim(2, -2).flatten(-2)


def shaped(beams: Tensor, trials: int, snapshots: int, stream: Generator) -> Tensor:
    """Gaussian streams for the columns of ``beams``, whose sample covariance is I."""
    return whiten(gaussian((trials, beams.shape[1], beams.shape[-1], snapshots), 1.0, stream))


def downlink_beams(design: Design) -> Tensor:
    """(B, M, N_a, L). X = F(W·c + s) is these times streams, of which the first K are the data c."""
    probe = covariance_factor(banded(design.probe_covariance))
    return design.analog[:, None] @ torch.cat([banded(design.digital), probe], -1)


def noisy(scenario: Scenario, clean: Tensor, stream: Generator) -> Tensor:
    return clean + gaussian(clean.shape, scenario.noise_power, stream)


def uplink_probe(design: Design, trials: int, snapshots: int, stream: Generator) -> Tensor:
    """S, shaped so that SSᴴ/T is the design's R_u."""
    beams = covariance_factor(banded(design.probe_covariance))
    return beams @ shaped(beams, trials, snapshots, stream)


def uplink_user_gains(draws: Draws, design: Design) -> Tensor:
    """√P_u·Fᴴh_k as columns (B, M, N_RF, K)."""
    return math.sqrt(draws.scenario.user_power) * times(banded(draws.channels), design.analog.conj()).mT


def uplink_received(draws: Draws, design: Design, echo: Tensor, symbols: Tensor, stream: Generator) -> Tensor:
    """The ``echo`` at the RF chains, with Fᴴ(√P_u·Σ h_k c_k + N). Only sub-arrays keep the noise white."""
    clean = echo + uplink_user_gains(draws, design) @ symbols
    if draws.scenario.connection == "sub":
        return noisy(draws.scenario, clean, stream)
    return clean + torch.linalg.qr(design.analog, mode="r").R.mH[:, None] @ noisy(draws.scenario, 0 * clean, stream)


def uplink_decode(draws: Draws, design: Design, received: Tensor) -> Tensor:
    """Hard QPSK decisions behind the design's combiners."""
    combiners = banded(design.digital)
    own_gain = (combiners.conj() * uplink_user_gains(draws, design)).sum(2)
    return nearest_qpsk(combiners.mH @ received * own_gain.conj()[..., None])


def row_space(signal: Tensor) -> Tensor:
    _, levels, rows = torch.linalg.svd(signal, full_matrices=False)
    rows = rows * (levels > 1e-6 * levels[..., :1])[..., None]
    return rows[:, :, rows.abs().amax((0, 1, 3)) > 0]


def _shifted_rows(scenario: Scenario, rows: Tensor, received: Tensor) -> Tensor:
    """The probe's ``rows`` at the Doppler shifts that explain the most of a block, and drifting slowly from there."""
    steps, found = torch.arange(rows.shape[-1]).to(rows.real), rows[:, :, :0]
    drifts = (steps / len(steps) - 0.5) ** torch.arange(DRIFT_TERMS).to(steps)[:, None]
    for _ in range(scenario.targets):
        rest = received - received @ found.mH @ found
        spectrum = sum(abs2(torch.fft.fft(rest * row.conj(), 4 * len(steps))).sum(2) for row in rows.split(1, 2))
        shift = phasor(math.pi / 2 * torch.as_tensor(spectrum).argmax(-1)[..., None, None] * steps / len(steps))
        found = row_space(torch.cat([found, (rows[:, :, None] * (shift * drifts)[..., None, :]).flatten(2, 3)], 2))
    return found


def decode_beside_probe(draws: Draws, design: Design, received: Tensor, probe: Tensor) -> Tensor:
    """The receiver behind ``cancel_echo``, which knows the probe that it sent and nothing of the targets.

    It projects the probe's rows out of the block and decodes. Then it subtracts its decisions, fits the echo to
    what is left, removes that, and decodes again. The fit has a low rank, and so takes little noise.
    """
    scenario, rows = draws.scenario, row_space(probe)
    rows, rank = (_shifted_rows(scenario, rows, received), DRIFT_TERMS) if scenario.moves else (rows, 1)
    gains, rest = uplink_user_gains(draws, design), received
    for _ in range(1 + CANCELLING_PASSES):
        fit = rest @ rows.mH
        ways = torch.linalg.svd(fit, full_matrices=False).U[..., : rank * scenario.targets]
        decided = uplink_decode(draws, design, received - ways @ (ways.mH @ fit) @ rows)
        rest = received - gains @ decided
    return decided
