"""Whether given channels plainly come from another array than the one that is assumed.

A user's strongest path is about one plane wave, so under the right shape one direction explains most of its channel.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ispac.batch import abs2
from ispac.diagnostics.channels import Channels
from ispac.diagnostics.check import Facts
from ispac.physics.arrays import main_response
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


def _remedy(rows: int, scenario: Scenario) -> str:
    """A panel that is numbered by rows gives the same channels as its transpose that is numbered by columns."""
    if rows == 1:
        return "set main_rows = 1, or give main_positions_m in the order of the channels"
    transposed = scenario.main_antennas // rows
    by_rows = (
        "pass --antenna-order rows if the top row comes first, or rows-up if the bottom one does (in Python, "
        "antenna_order of ChannelFile)"
    )
    if transposed == scenario.main_rows:
        return (
            f"if your panel has {transposed} rows, it is numbered row by row, so {by_rows}. Set main_rows = {rows} "
            f"only if the panel really has {rows} rows, and drop --antenna-order if it is numbered by columns"
        )
    listed = ", or list main_positions_m in the order of the channels" if scenario.main_positions_m else ""
    return (
        f"if they are numbered column by column, set main_rows = {rows}; if row by row, which the channels cannot "
        f"tell apart from that, set main_rows = {transposed} and {by_rows}{listed}"
    )


def other_shape(channels: Channels) -> Iterator[Facts]:
    scenario, first = channels.draws.scenario, channels.values[:MOST_USERS]
    antennas = scenario.main_antennas
    strongest = abs2(first).sum((0, 2, 3)).argmax()  # the middle subcarrier may be empty
    users = first[:, strongest].flatten(0, 1)[:MOST_USERS]
    if not channels.are_given or antennas < LEAST_ANTENNAS or users.numel() < LEAST_VALUES:
        return
    users = torch.nn.functional.normalize(users, dim=1, eps=1e-300)
    shares = {rows: _as_panel(users, rows) for rows in range(1, antennas // 2 + 1) if antennas % rows == 0}
    best = max(shares.values())
    if best < GOOD:
        return
    rows = next(rows for rows in shares if shares[rows] > 0.98 * best)
    own = _as_listed(users, scenario) if scenario.main_positions_m else shares.get(scenario.main_rows, shares[1])
    if not 1 - own > FACTOR * (1 - best) + MARGIN:
        return
    other = f"a panel whose antennas come in runs of {rows}" if rows > 1 else "a line"
    yield {"own": own, "best": best, "other": other, "cure": _remedy(rows, scenario)}
