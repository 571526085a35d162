"""Whether given channels have subcarriers that are empty, or that are in another order than ours."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ispac.batch import abs2
from ispac.diagnostics.channels import Channels
from ispac.diagnostics.check import Facts
from ispac.files.orders import Orders
from ispac.scenario import Scenario

MOST_USERS, MOST_ANTENNAS = 32, 64  # that are looked at, which bounds the time
LEAST_SUBCARRIERS = 3  # one delay fits any two, in either order
OVERSAMPLING = 16  # of the delay. A path between two points then loses at most 0.3% of its power.
LEAST_GAIN = 0.01  # in the explained share, which is well above that loss
CHANCE = 4.0  # standard deviations of that share


def _delay_share(users: Tensor, scenario: Scenario) -> float:
    """The mean share of a user's channel h (M, N) of unit norm that one path explains: max_τ ‖Σ_m h_m·e^(jmτ)‖²/M."""
    grid = users.new_zeros(len(users), scenario.grid_size, users.shape[-1])
    grid[:, scenario.used_subcarriers] = users
    peaks = [abs2(torch.fft.ifft(user, OVERSAMPLING * len(user), 0, "forward")).sum(1).max() for user in grid]
    return float(torch.stack(peaks).mean()) / scenario.subcarriers


def _fft_places(scenario: Scenario) -> list[int]:
    return Orders(subcarrier_order="fft").subcarrier_places(scenario, scenario.subcarriers)


def _has_guards_in_the_middle(empty: np.ndarray) -> bool:
    """Whether the empty subcarriers lie as in FFT order: DC at the ends, and the wider guard band in the middle."""
    used = np.flatnonzero(~empty)
    in_the_middle = int(empty[used[0] : used[-1]].sum())
    at_the_ends = int(empty.sum()) - in_the_middle
    only_dc = bool(empty[0]) and empty.sum() == 1
    return only_dc or in_the_middle > max(at_the_ends, 1)


def fft_order(channels: Channels) -> Iterator[Facts]:
    """A path turns the phase evenly from one subcarrier to the next. In FFT order it jumps in the middle.

    Where the delays hide that jump, the empty subcarriers may still tell.
    """
    scenario = channels.draws.scenario
    if not channels.are_given or scenario.subcarriers < LEAST_SUBCARRIERS or not scenario.users:
        return
    users = channels.values[:MOST_USERS, :, :, :MOST_ANTENNAS].transpose(1, 2).flatten(0, 1)[:MOST_USERS]
    users = users / torch.linalg.matrix_norm(users, keepdim=True).clamp(min=1e-300)
    as_read = _delay_share(users, scenario)
    shifted = _delay_share(users[:, _fft_places(scenario)], scenario)
    # What the path leaves unexplained acts as noise on both shares.
    unexplained = max(1 - max(as_read, shifted), 0)
    margin = LEAST_GAIN + CHANCE * math.sqrt(unexplained * max(as_read, shifted) / users.numel())
    if shifted > as_read + margin:
        as_it_is = f"one delay explains {as_read:.0%} of a user's channel as it is read"
        yield {"evidence": f"{as_it_is}, but {shifted:.0%} after fftshift"}
    elif shifted > as_read - margin and _has_guards_in_the_middle(channels.empty.numpy(force=True)):
        yield {"evidence": "the empty ones lie where DC and the guards then do"}


def _leaving_out(channels: Channels, empty: np.ndarray) -> str:
    scenario, order = channels.draws.scenario, ""
    if scenario.empty_subcarriers:
        return "check empty_subcarriers, which counts from the lowest frequency, and --subcarrier-order"
    if (~empty).sum() < 2:
        return "set subcarriers=1, and pick the other one with --axes"
    if any(fft_order(replace(channels, source="array"))):
        empty, order = empty[_fft_places(scenario)], " --subcarrier-order fft"
    numbers = ",".join(map(str, np.flatnonzero(empty)))
    return f'leave them out with --set subcarriers={(~empty).sum()} --set "empty_subcarriers=[{numbers}]"{order}'


def empty_subcarriers(channels: Channels) -> Iterator[Facts]:
    """An OFDM band often leaves DC and its edges empty."""
    empty = channels.empty.numpy(force=True)
    if empty.any():
        yield {"empty": np.flatnonzero(empty).tolist(), "cure": _leaving_out(channels, empty)}
