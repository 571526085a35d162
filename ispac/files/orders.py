"""How a source numbers its antennas and its subcarriers, and the way from there to our numbering.

We number a panel column by column from the top, and the subcarriers from the lowest frequency to the highest.
"""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from torch import Tensor

from ispac.errors import InputError, require_choice
from ispac.scenario import Scenario

AntennaOrder = Literal["columns", "rows", "columns-up", "rows-up"]
SubcarrierOrder = Literal["rising", "fft"]
MEANINGS = {
    "columns": "antennas numbered column by column from the top",
    "rows": "antennas numbered row by row from the top",
    "columns-up": "antennas numbered column by column from the bottom",
    "rows-up": "antennas numbered row by row from the bottom",
    "rising": "subcarriers from the lowest frequency to the highest",
    "fft": "subcarriers in FFT order (DC first, without fftshift)",
}


@dataclass(frozen=True)
class Orders:
    antenna_order: AntennaOrder = "columns"
    subcarrier_order: SubcarrierOrder = "rising"

    def __post_init__(self) -> None:
        require_choice("antenna_order", self.antenna_order, get_args(AntennaOrder))
        require_choice("subcarrier_order", self.subcarrier_order, get_args(SubcarrierOrder))

    def unusual(self) -> dict[str, str]:
        """Those that differ from ours, by their arguments' names."""
        return {name: order for name, order in vars(self).items() if order != getattr(Orders, name)}

    def require_effect(self, scenario: Scenario, with_assist: bool) -> None:
        """``with_assist`` says whether the data have an axis for the assisting array."""
        has_panel = scenario.main_rows > 1 or (with_assist and scenario.assist_rows > 1)
        if self.antenna_order != "columns" and not has_panel:
            raise InputError(
                f"--antenna-order {self.antenna_order} renumbers a panel, so it needs main_rows; listed positions "
                "must be in the order of your data"
            )
        if self.subcarrier_order != "rising" and scenario.subcarriers == 1:
            raise InputError(f"--subcarrier-order {self.subcarrier_order} needs subcarriers and bandwidth_mhz")

    def antenna_places(self, count: int, rows: int) -> list[int]:
        """For each of our antennas of a panel with so many ``rows``, its number in the source."""
        numbers = np.arange(count)
        panel = numbers.reshape(rows, -1) if self.antenna_order.startswith("rows") else numbers.reshape(-1, rows).T
        if self.antenna_order.endswith("up"):
            panel = panel[::-1]
        return list(panel.T.flatten().tolist())

    def subcarrier_places(self, scenario: Scenario, count: int) -> list[int]:
        """For each subcarrier that is used, its place among the source's ``count``, which may hold the empty ones."""
        stored = np.arange(scenario.grid_size)
        if self.subcarrier_order == "fft":
            stored = np.fft.ifftshift(stored)
        if count < scenario.grid_size:
            stored = stored[np.isin(stored, scenario.used_subcarriers)]
        places = {number: place for place, number in enumerate(stored.tolist())}
        return [places[number] for number in scenario.used_subcarriers.tolist()]

    def antennas(self, values: Tensor, axis: int, rows: int) -> Tensor:
        """``values`` with the panel along ``axis`` in our order."""
        if self.antenna_order == "columns":
            return values
        places = self.antenna_places(values.shape[axis], rows)
        return values.movedim(axis, 0)[places].movedim(0, axis).contiguous()

    def subcarriers(self, values: Tensor, scenario: Scenario) -> Tensor:
        """``values`` (B, M, ·, ·) in our order, and without the empty subcarriers."""
        if scenario.subcarriers == 1 or (self.subcarrier_order == "rising" and not scenario.empty_subcarriers):
            return values
        return values[:, self.subcarrier_places(scenario, values.shape[1])]

    def channels(self, values: Tensor, scenario: Scenario) -> Tensor:
        return self.subcarriers(self.antennas(values, -1, scenario.main_rows), scenario)

    def undone(self, channels: Tensor, scenario: Scenario) -> Tensor:
        """The inverse of ``channels``, but without the empty subcarriers."""
        if not self.unusual():
            return channels
        channels = channels[..., np.argsort(self.antenna_places(scenario.main_antennas, scenario.main_rows))]
        if scenario.subcarriers == 1:
            return channels
        return channels[:, np.argsort(self.subcarrier_places(scenario, scenario.subcarriers))]
