"""The analog networks between the RF chains and the antennas, by the scenario's ``connection``."""

from collections.abc import Callable

from torch import Tensor

from ispac.physics.arrays import phasor
from ispac.physics.front_ends.base import FrontEnd
from ispac.physics.front_ends.fully_connected import FullyConnected
from ispac.physics.front_ends.subarrays import SubArrays
from ispac.scenario import Scenario

FRONT_ENDS: dict[str, Callable[[int], FrontEnd]] = {"sub": SubArrays, "full": FullyConnected}


def front_end_of(scenario: Scenario) -> FrontEnd:
    return FRONT_ENDS[scenario.connection](scenario.rf_chains)


def analog_matrix(phases: Tensor, rf_chains: int) -> Tensor:
    """F from phases as users give them: (B, N_a) for sub-arrays, and (B, N_a, N_RF) if it is fully connected."""
    front_end = FullyConnected(phases.shape[-1]) if phases.ndim == 3 else SubArrays(rf_chains)
    return front_end.matrix(phasor(phases.flatten(1)))


def analog_phases(analog: Tensor, scenario: Scenario) -> Tensor:
    """The inverse of ``analog_matrix``."""
    return front_end_of(scenario).phases(analog).view(len(analog), *scenario.phase_shape)
