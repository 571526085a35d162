"""Whether given channels plainly come from another array than the one that is assumed.

A user's strongest path is about one plane wave, so under the right shape one direction explains most of its channel.
"""

import math

import torch
from torch import Tensor

from ispac.batch import abs2
from ispac.errors import warn
from ispac.physics.arrays import main_response
from ispac.physics.system import banded
from ispac.scenario import Scenario

MOST_USERS, MOST_VALUES = 32, 2**25
LEAST_ANTENNAS, LEAST_VALUES = 16, 64  # under which chance makes any shape fit
GOOD = 0.6  # the share that another shape must explain
FACTOR, MARGIN = 1.5, 0.03  # on what that shape leaves, for ours to count as worse


def _as_panel(users: Tensor, rows: int) -> float:
    """Whatever the spacing."""
    grid = users.unflatten(1, (-1, rows))
    sizes = [8 * size if size > 1 else 1 for size in grid.shape[1:]]
    return float(abs2(torch.fft.fft2(grid, sizes)).amax((1, 2)).mean()) / users.shape[1]


def _as_listed(users: Tensor, scenario: Scenario) -> float:
    """NaN where the search would take too long."""
    (depth, width, height), steps = scenario.main_array.extent, 2 * math.pi / scenario.wavelength
    counts = [math.ceil(steps * size) + 1 for size in (max(depth, width), max(depth, height))]
    if math.prod(counts) * users.shape[1] > MOST_VALUES:
        return math.nan
    across, up = (torch.linspace(-math.pi / 2, math.pi / 2, count).to(users.real) * (count > 1) for count in counts)
    lines = (torch.stack([across, 1 + 0 * across, each + 0 * across], -1) for each in up)
    gains = [abs2(users @ main_response(scenario, line, "planar").mH).amax(1) for line in lines]
    return float(torch.stack(gains).amax(0).mean()) / users.shape[1]


def advise_on_shape(channels: Tensor, scenario: Scenario) -> None:
    users, antennas = (
        banded(channels)[:MOST_USERS, scenario.subcarriers // 2].flatten(0, 1)[:MOST_USERS],
        channels.shape[-1],
    )
    if antennas < LEAST_ANTENNAS or users.numel() < LEAST_VALUES:
        return
    users = torch.nn.functional.normalize(users.detach(), dim=1, eps=1e-300)
    shares = {rows: _as_panel(users, rows) for rows in range(1, antennas // 2 + 1) if antennas % rows == 0}
    if (best := max(shares.values())) < GOOD:
        return
    rows = next(rows for rows in shares if shares[rows] > 0.98 * best)
    own = _as_listed(users, scenario) if scenario.main_positions_m else shares.get(scenario.main_rows, shares[1])
    if 1 - own > FACTOR * (1 - best) + MARGIN:
        other = f"a panel with main_rows = {rows}" if rows > 1 else "a line"
        warn(
            f"the channels do not fit the array that is assumed, so the bound may be far off: one direction explains "
            f"{own:.0%} of a user's channel, but {best:.0%} if they are from {other}; set main_rows or main_positions_m"
        )
