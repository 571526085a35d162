"""Whether given channels have subcarriers that are empty, or that are in another order than ours."""

import math

import numpy as np
import torch
from torch import Tensor

from ispac.batch import abs2
from ispac.errors import Finding
from ispac.files.orders import Orders
from ispac.scenario import Scenario

EMPTY = 1e-8  # of the strongest subcarrier's power. No fade is that deep on all antennas and users at once.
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


def _empty(channels: Tensor) -> np.ndarray:
    """Whether each subcarrier (M,) is empty for all users in all draws."""
    powers = abs2(channels).mean((0, 2, 3))
    return (powers < EMPTY * powers.max()).numpy(force=True)


def _fft_places(scenario: Scenario) -> list[int]:
    return Orders(subcarrier_order="fft").subcarrier_places(scenario, scenario.subcarriers)


def _has_guards_in_the_middle(empty: np.ndarray) -> bool:
    """Whether the empty subcarriers lie as in FFT order: DC at the ends, and the wider guard band in the middle."""
    used = np.flatnonzero(~empty)
    in_the_middle = int(empty[used[0] : used[-1]].sum())
    at_the_ends = int(empty.sum()) - in_the_middle
    only_dc = bool(empty[0]) and empty.sum() == 1
    return only_dc or in_the_middle > max(at_the_ends, 1)


def fft_order(channels: Tensor, scenario: Scenario) -> Finding | None:
    """A path turns the phase evenly from one subcarrier to the next. In FFT order it jumps in the middle.

    Where the delays hide that jump, the empty subcarriers may still tell.
    """
    if scenario.subcarriers < LEAST_SUBCARRIERS or not channels.numel():
        return None
    users = channels[:MOST_USERS, :, :, :MOST_ANTENNAS].transpose(1, 2).flatten(0, 1)[:MOST_USERS]
    users = users / torch.linalg.matrix_norm(users, keepdim=True).clamp(min=1e-300)
    as_read = _delay_share(users, scenario)
    shifted = _delay_share(users[:, _fft_places(scenario)], scenario)
    # What the path leaves unexplained acts as noise on both shares.
    unexplained = max(1 - max(as_read, shifted), 0)
    margin = LEAST_GAIN + CHANCE * math.sqrt(unexplained * max(as_read, shifted) / users.numel())
    if shifted > as_read + margin:
        evidence = (
            f"one delay explains {as_read:.0%} of a user's channel as it is read, but {shifted:.0%} after fftshift"
        )
    elif shifted > as_read - margin and _has_guards_in_the_middle(_empty(channels)):
        evidence = "the empty ones lie where DC and the guards then do"
    else:
        return None
    return Finding(
        f"the subcarriers seem to be in FFT order, with DC first: {evidence}",
        "pass --subcarrier-order fft (in Python, subcarrier_order of ChannelFile), or drop it if you gave it",
    )


def empty_subcarriers(channels: Tensor, scenario: Scenario) -> Finding | None:
    """An OFDM band often leaves DC and its edges empty. No user can be served there."""
    if scenario.subcarriers == 1 or not channels.numel():
        return None
    empty = _empty(channels)
    if not empty.any():
        return None
    found = f"the channels are empty on subcarrier(s) {np.flatnonzero(empty).tolist()} (from 0) and on no other"
    cause = f"{found}, as DC and guard subcarriers are, so no user can be served there"
    if scenario.empty_subcarriers:
        return Finding(cause, "check empty_subcarriers, which counts from the lowest frequency, and --subcarrier-order")
    if (~empty).sum() < 2:
        return Finding(cause, "set subcarriers=1, and pick the other one with --axes")
    order = ""
    if fft_order(channels, scenario):
        empty, order = empty[_fft_places(scenario)], " --subcarrier-order fft"
    numbers = ",".join(map(str, np.flatnonzero(empty)))
    keys = f'--set subcarriers={(~empty).sum()} --set "empty_subcarriers=[{numbers}]"'
    return Finding(cause, f"leave them out with {keys}{order}")
