"""The estimators' errors against the bound, and the two-stage searches against a search in two dimensions."""

import math
from functools import partial

import torch
from common import LINKS, seconds

import ispac
from ispac.positioning.echo import Likelihood
from ispac.positioning.echoes import in_white_noise
from ispac.positioning.estimators import two_stage
from ispac.positioning.search import grid_over

OFF_CENTRE = {"true_angle_deg": 45.137, "true_range_m": 20.71, "sector_deg": (39, 57)}
TRIALS = 200


def grid_search(echo, region, points):
    """Maximum likelihood on a full grid, whose responses all trials share."""
    likelihood, like = Likelihood.of(echo), echo.received.real
    distances, angles = 1 / grid_over(region.nearness, points[1], like), grid_over(region.sines, points[0], like).asin()
    lines = (torch.stack([angle.expand_as(distances), distances], -1)[None] for angle in angles)
    return torch.stack([likelihood.explained(line).amax(-1) for line in lines]).argmax(0)


for link, share, estimator in (
    *(("uplink", 0, estimator) for estimator in ("two-stage", "joint")),
    *(("downlink", share, estimator) for share in (0.1, 0) for estimator in ("joint", "two-stage")),
):
    for name, where in (("off the design point", OFF_CENTRE), ("at it", {"sector_deg": OFF_CENTRE["sector_deg"]})):
        found = ispac.locate(ispac.Scenario(link=link, min_target_share=share), estimator=estimator, **where).summary
        angle, distance = (found[f"rmse_{axis}"] / found[f"rcrb_{axis}"] for axis in ("angle_rad", "range_m"))
        print(f"{link}, share {share}, {estimator}, {name}: {angle:.2f} × root CRB in angle, {distance:.2f} in range")

for link in LINKS:
    scenario = ispac.Scenario(link=link, min_target_share=0.1)
    result = ispac.design(scenario)
    echo, region = in_white_noise(echoes := ispac.simulate(None, result, trials=TRIALS))
    off_grid = seconds(lambda echoes=echoes: two_stage(echoes), 5)
    # The estimates are finer than the root CRB, so a grid of the same resolution is at least this large.
    angle, distance = result.score.crb[0].diag().sqrt().tolist()
    steps = angle * math.cos(math.radians(scenario.target_angle_deg)), distance / scenario.target_range_m**2
    fine = [
        round((high - low) / step) for (low, high), step in zip((region.sines, region.nearness), steps, strict=True)
    ]
    for points in (fine, region.points(scenario)):
        timed = [min(points[0], 128), points[1]]  # the time is the same for every angle
        full = seconds(partial(grid_search, echo, region, timed)) * points[0] / timed[0]
        print(
            f"{link}: {1e3 * off_grid / TRIALS:.2f} ms a trial; a {points} grid takes {full / off_grid:.1f} times that"
        )
