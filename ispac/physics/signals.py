"""Transmitted, received and echoed signals. Time is the last axis, and a batch of one design broadcasts."""

import math

import torch
from torch import Generator, Tensor

from ispac.physics.arrays import phasor
from ispac.physics.system import Design, Draws

CANCELLING_PASSES = 2  # after the first decisions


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
    used = (powers > 1e-14 * powers[..., -1:]).any(0)
    return (beams * powers.clamp(min=0).sqrt()[:, None])[..., used]


def downlink_transmit(design: Design, trials: int, snapshots: int, stream: Generator) -> tuple[Tensor, Tensor]:
    """X = F(W·c + s) as beams (B, N_a, L) times streams (trials, L, T), of which the first K are the data c.

    The streams are shaped so that XXᴴ/T is the design's Q.
    """
    beams = design.analog @ torch.cat([design.digital, covariance_factor(design.probe_covariance)], -1)
    return beams, whiten(gaussian((trials, beams.shape[-1], snapshots), 1.0, stream))


def _noisy(draws: Draws, clean: Tensor, stream: Generator) -> Tensor:
    return clean + gaussian(clean.shape, draws.scenario.noise_power, stream)


def downlink_received(draws: Draws, beams: Tensor, streams: Tensor, stream: Generator) -> Tensor:
    """What the users receive, hᵀx + n, shape (trials, K, T)."""
    return _noisy(draws, draws.channels @ beams @ streams, stream)


def downlink_echo(draws: Draws, sensing: Tensor, beams: Tensor, streams: Tensor, stream: Generator) -> Tensor:
    """GᵀX + N at the receiving antennas, shape (trials, ·, T)."""
    return _noisy(draws, sensing.mT @ beams @ streams, stream)


def uplink_probe(design: Design, trials: int, snapshots: int, stream: Generator) -> Tensor:
    """S (trials, N_b, T), shaped so that SSᴴ/T is the design's R_u."""
    beams = covariance_factor(design.probe_covariance)
    return beams @ whiten(gaussian((trials, beams.shape[-1], snapshots), 1.0, stream))


def uplink_user_gains(draws: Draws, design: Design) -> Tensor:
    """√P_u·Fᴴh_k as columns (B, N_RF, K)."""
    return math.sqrt(draws.scenario.user_power) * design.analog.mH @ draws.channels.mT


def uplink_received(
    draws: Draws, design: Design, sensing: Tensor, probe: Tensor, symbols: Tensor, stream: Generator
) -> Tensor:
    """Fᴴ(G·S + √P_u·Σ h_k c_k + N) at the RF chains, shape (trials, N_RF, T). Only sub-arrays keep the noise white."""
    clean = design.analog.mH @ sensing @ probe + uplink_user_gains(draws, design) @ symbols
    if draws.scenario.connection == "sub":
        return _noisy(draws, clean, stream)
    return clean + torch.linalg.qr(design.analog, mode="r").R.mH @ _noisy(draws, 0 * clean, stream)


def uplink_decode(draws: Draws, design: Design, received: Tensor) -> Tensor:
    """Hard QPSK decisions (trials, K, T) behind the design's combiners."""
    own_gain = (design.digital.conj() * uplink_user_gains(draws, design)).sum(1)
    return nearest_qpsk(design.digital.mH @ received * own_gain.conj()[..., None])


def decode_beside_probe(draws: Draws, design: Design, received: Tensor, probe: Tensor) -> Tensor:
    """The receiver behind ``cancel_echo``, which knows the probe that it sent and nothing of the targets.

    It projects the probe's rows out of the block and decodes. Then it subtracts its decisions, fits the echo to
    what is left, removes that, and decodes again. The fit has one rank for each target, and so takes little noise.
    """
    _, levels, rows = torch.linalg.svd(probe, full_matrices=False)
    rows = rows * (levels > 1e-6 * levels[:, :1])[..., None]
    gains, rest = uplink_user_gains(draws, design), received
    for _ in range(1 + CANCELLING_PASSES):
        fit = rest @ rows.mH
        ways = torch.linalg.svd(fit, full_matrices=False).U[..., : draws.scenario.targets]
        decided = uplink_decode(draws, design, received - ways @ (ways.mH @ fit) @ rows)
        rest = received - gains @ decided
    return decided
