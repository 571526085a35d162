"""The estimators' errors against the bound, and the two-stage searches against a search in two dimensions."""

import math

from common import LINKS, seconds

import ispac
from ispac.batch import abs2
from ispac.physics.arrays import assist_response
from ispac.positioning.echo import Frame
from ispac.positioning.echoes import in_white_noise
from ispac.positioning.estimators import two_stage
from ispac.positioning.search import grid_over

OFF_CENTRE = {"true_angle_deg": 45.137, "true_range_m": 20.71, "sector_deg": (39, 57)}
TRIALS = 200


def grid_search(echo, region, points):
    """Maximum likelihood (downlink) or MUSIC (uplink) on a full grid, whose responses all trials share."""
    frame, signal = Frame.of(echo), echo.signal_vector()
    distances, best = 1 / grid_over(region.nearness, points[1], signal), signal.real.new_empty(points[0], len(echo))
    for row, angle in enumerate(grid_over(region.sines, points[0], signal).asin()):
        main = echo.main(angle.expand_as(distances), distances)
        if echo.scenario.link == "downlink":
            heard = frame.matched @ assist_response(echo.scenario, angle).conj()
            energy = (main @ frame.gram[0] * main.conj()).sum(-1).real
        else:
            heard, energy = signal, abs2(main).sum(-1)
        best[row] = (abs2(heard @ main.mH) / energy).amax(-1)
    return best.argmax(0)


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
        full = seconds(lambda echo=echo, region=region, points=points: grid_search(echo, region, points))
        print(
            f"{link}: {1e3 * off_grid / TRIALS:.2f} ms a trial; a {points} grid takes {full / off_grid:.1f} times that"
        )
