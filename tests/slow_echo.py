"""The echo of every system as its formula stands, and its CRB by autograd. It shares no code with the product."""

import math

import numpy as np
import torch

LIGHT = 299_792_458.0


def antennas(listed, count, rows, spacing):
    return torch.tensor(listed or [[0, n // rows * spacing, -(n % rows) * spacing] for n in range(count)], dtype=float)


def arrays_of(s):
    columns = s.main_antennas // s.main_rows
    main = antennas(s.main_positions_m, s.main_antennas, s.main_rows, s.aperture_m / (columns - 1))
    assist = antennas(s.assist_positions_m, s.assist_antennas, s.assist_rows, s.wavelength / 2)
    return main - (main.mean(0) if s.origin == "centre" else main[0]), assist - assist[0]


def sensing_channel(s, states, gains):
    """G (M, T, N_a, N_b), summed over the targets' ``states`` (n, U). At rest T is 1."""
    size, (main, assist) = s.dimensions, arrays_of(s)
    steps = (2 * torch.arange(s.subcarriers, dtype=float) + 1 - s.subcarriers) / (2 * s.subcarriers)
    k = (2 * math.pi / LIGHT * (s.carrier_ghz * 1e9 + (s.bandwidth_mhz or 0) * 1e6 * steps))[:, None, None]
    count, total = s.snapshots if s.moves else 1, 0
    times = (torch.arange(count, dtype=float)[:, None] - (count - 1) / 2) * s.snapshot_us * 1e-6
    for state, gain in zip(states, gains, strict=True):
        angle, start, up, zero = state[0], state[1], state[2:size].sum(), 0 * state[0]
        ways = [
            torch.stack([up.cos() * angle.cos(), up.cos() * angle.sin(), up.sin()]),
            torch.stack([-angle.sin(), angle.cos(), zero]),
            torch.stack([-up.sin() * angle.cos(), -up.sin() * angle.sin(), up.cos()]),
        ]
        place = start * ways[0] + times * sum(speed * way for speed, way in zip(state[size:], ways, strict=False))
        r = place.norm(dim=1, keepdim=True)
        along = place / r @ main.T
        ahead = along - (main.square().sum(1) - along**2) / (2 * r)
        a = torch.exp(1j * k * (ahead if s.target_wavefront == "fresnel" else r - (place[:, None] - main).norm(dim=2)))
        b = a if s.echo_receiver == "main" else torch.exp(1j * k * (place / r @ assist.T))
        total = total + (gain * torch.exp(-2j * (k * r - s.wavenumber * start)) * a)[..., None] * b[..., None, :]
    return total


def true_gains(s):
    ranges = np.array([r for _, r in s.places])
    decibels = -61.4 - 20 * np.log10(2 * ranges)
    decibels = decibels if s.sensing_snr_db is None else 0 * ranges + s.sensing_snr_db + s.noise_dbm - s.bs_power_dbm
    return torch.from_numpy(10 ** (decibels / 20) * np.exp(1j * np.radians(s.target_phase_deg)))


def slow_crb(s, design):
    """Of the first design. Every snapshot has its covariance."""
    analog, digital, probe = (each[0] for each in vars(design).values())
    sent = probe + (digital @ digital.mH if s.link == "downlink" else 0)
    root = torch.linalg.cholesky(sent).view(s.subcarriers, 1, *sent.shape[-2:])
    states = torch.tensor(s.states, dtype=float)

    def signal(unknowns):
        gains = torch.complex(*unknowns[states.numel() :].view(2, -1))
        channel = sensing_channel(s, unknowns[: states.numel()].view_as(states), gains)
        heard = channel.mT @ analog if s.link == "downlink" else torch.linalg.qr(analog).Q.mH @ channel
        return torch.view_as_real(heard @ root).flatten()

    truth = torch.cat([states.flatten(), true_gains(s).real, true_gains(s).imag])
    jacobian = torch.autograd.functional.jacobian(signal, truth, vectorize=True, strategy="forward-mode")
    size = jacobian.norm(dim=0)
    root = torch.linalg.qr(jacobian / size).R.inverse() / size[:, None]
    return (root @ root.T)[: states.numel(), : states.numel()] * s.noise_power / 2 / (1 if s.moves else s.snapshots)
