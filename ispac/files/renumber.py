"""A design and its channels from a source that numbers the antennas or the subcarriers in another order."""

from dataclasses import replace

import torch
from torch import Tensor

from ispac.files.orders import Orders
from ispac.physics.system import Design, Draws
from ispac.scenario import Scenario


def _feeds_consecutive_antennas(analog: Tensor) -> bool:
    """Whether F (B, N_a, N_RF) is block-diagonal, as that of sub-arrays must be."""
    antennas, chains = analog.shape[1:]
    own_chain = torch.arange(antennas, device=analog.device) // (antennas // chains)
    others = own_chain[:, None] != torch.arange(chains, device=analog.device)
    return not analog.nan_to_num(0)[:, others].any()


def renumbered(draws: Draws, design: Design, orders: Orders, with_channels: bool) -> tuple[Draws, Design]:
    """In our order. The channels are in the source's order too if ``with_channels``, and else in ours already.

    Each of our sub-arrays is a run of consecutive antennas. If the source's are runs in its own numbering, such as a
    panel's rows, then no renumbering can describe them. The antennas then keep their numbers, and the scenario lists
    their positions instead.
    """
    scenario = draws.scenario
    channels = orders.channels(draws.channels, scenario) if with_channels else draws.channels
    analog = orders.antennas(design.analog, -2, scenario.main_rows)
    digital = orders.subcarriers(design.digital, scenario)
    probe = orders.subcarriers(design.probe_covariance, scenario)
    if scenario.link == "uplink":
        probe = orders.antennas(orders.antennas(probe, -1, scenario.assist_rows), -2, scenario.assist_rows)
    has_own_subarrays = scenario.connection == "sub" and _feeds_consecutive_antennas(design.analog)
    if has_own_subarrays and not _feeds_consecutive_antennas(analog):
        ours = torch.tensor(orders.antenna_places(scenario.main_antennas, scenario.main_rows)).argsort().tolist()
        listed = {"main_positions_m": scenario.main_array.positions[ours], "main_axes": "xyz"}
        scenario = Scenario.over(scenario.model_dump(exclude_unset=True), listed)
        channels, analog = channels[..., ours], design.analog
    return replace(draws, scenario=scenario, channels=channels), Design(analog, digital, probe)
