"""Two classical downlink algorithms in NumPy, which share no code with the product."""

import numpy as np


def _in_their_span(channels):
    """The same channels in a basis of their own span, outside which no beam is of use."""
    return np.linalg.qr(channels.conj().T, mode="r").conj().T


def least_power(channels, min_sinr):
    """The uplink-downlink duality fixed point, for channels over the noise."""
    channels, powers = _in_their_span(channels), np.zeros(len(channels))
    for _ in range(3000):
        inverse = np.linalg.inv(np.eye(channels.shape[1]) + (channels.conj().T * powers) @ channels)
        powers = 1 / ((1 + 1 / min_sinr) * np.einsum("ki,ij,kj->k", channels, inverse, channels.conj()).real)
    return powers.sum()


def wmmse(channels):
    """The sum rate at unit power, from regularised zero forcing. The noise is folded into the power's scale."""
    channels = _in_their_span(channels)
    beams = channels.conj().T @ np.linalg.inv(channels @ channels.conj().T + len(channels) * np.eye(len(channels)))
    for _ in range(2000):
        beams /= np.linalg.norm(beams)
        heard = channels @ beams
        gains = heard.diagonal() / ((abs(heard) ** 2).sum(1) + 1)
        weights = 1 / (1 - (gains.conj() * heard.diagonal()).real)
        scales = weights * abs(gains) ** 2
        matrix = (channels.conj().T * scales) @ channels + scales.sum() * np.eye(len(beams))
        beams = np.linalg.solve(matrix, channels.conj().T * weights * gains)
    return np.log2(weights).sum()


def over_noise(result):
    return (result.draws.channels / result.draws.scenario.noise_power**0.5).numpy()
