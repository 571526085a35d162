"""When the delay across a band leaves a target's range in doubt."""

from torch import Tensor

from ispac.physics.echo import delay_period
from ispac.scenario import Scenario

PERIOD_SIGMAS = 3  # of the range from the wavefront's curvature, that must fit into half the delay's period


def is_ambiguous(scenario: Scenario, curvature: Tensor, span: Tensor | float) -> Tensor:
    """Whether ranges within a ``span`` may be taken for each other, given their deviation without the delay."""
    return ~(2 * PERIOD_SIGMAS * curvature < delay_period(scenario)) & (span > delay_period(scenario))
