"""What echoes leave uncertain of a position."""

import torch
from torch import Tensor

from ispac.batch import diagonal
from ispac.positioning.echo import Likelihood
from ispac.positioning.peaks import Peak, on_grid
from ispac.positioning.search import Region

SIGMAS = 4.0  # the truth is this far out in about one of 8,000 trials


def confidence_box(likelihood: Likelihood, region: Region, peak: Peak) -> Tensor:
    """The lowest and highest (θ, r), shape (trials, 2, 2), that a target may have within ``region``.

    The box holds the peak with SIGMAS of its observed information, and every point of the grid that is as likely
    as that edge. So a weak echo, or one with a rival peak, leaves the box wide.
    """
    noise = likelihood.echo.scenario.noise_power
    covariance = torch.linalg.inv_ex(likelihood.normal_equations(peak.angle, peak.distance)[0]).inverse * noise / 2
    centre = torch.cat([peak.angle, peak.distance], 1)
    reach = SIGMAS * diagonal(covariance).sqrt().nan_to_num(torch.inf)
    angles, distances, values = on_grid(likelihood, region)
    likely = ((peak.explained[:, None] - values) * likelihood.energy[:, None] < SIGMAS**2 / 2 * noise)[..., None]
    places = torch.where(likely, torch.stack([angles, distances], -1), centre[:, None])
    low, high = torch.minimum(places.amin(1), centre - reach), torch.maximum(places.amax(1), centre + reach)
    return torch.stack([low, high], 1).clamp(*centre.new_tensor([region.angles, region.ranges]).T)
