"""The line that states which system a command assumes."""

from collections.abc import Collection

from ispac.errors import tell
from ispac.physics.goals import NO_WISHES
from ispac.physics.problem import Problem
from ispac.scenario import Scenario
from ispac.scenario.checks import SPREAD_KEYS


def _antennas(count: int, rows: int) -> str:
    return f"{rows} × {count // rows}" if rows > 1 else str(count)


def _targets(scenario: Scenario) -> list[str]:
    across, along, up = (f" ± {getattr(scenario, key):g}" * bool(getattr(scenario, key)) for key in SPREAD_KEYS)
    each = zip(scenario.places, scenario.elevations, scenario.velocities * scenario.targets, strict=False)
    return [
        f"{angle:g}{across}°, {distance:g}{along} m"
        + f", elevation {level:g}{up}°" * (scenario.dimensions == 3)
        + f", moving at ({', '.join(f'{speed:g}' for speed in velocity)}) m/s" * scenario.moves
        for (angle, distance), level, velocity in each
    ]


def tell_system(
    scenario: Scenario, varied: Collection[str] = (), users: bool = True, own: Problem = NO_WISHES.problem
) -> None:
    chains = "fully digital" if scenario.fully_digital else f"{scenario.rf_chains} RF chains"
    chains += ", fully connected" * (scenario.connection == "full")
    main = f"{_antennas(scenario.main_antennas, scenario.main_rows)} antennas" + " at given positions" * bool(
        scenario.main_positions_m
    )
    other, places = (
        f"{_antennas(scenario.assist_antennas, scenario.assist_rows)} assisting antennas",
        _targets(scenario),
    )
    band = f", {scenario.subcarriers} subcarriers over {scenario.bandwidth_mhz or 0:g} MHz" * (scenario.subcarriers > 1)
    if scenario.empty_subcarriers:
        band += f" beside {len(scenario.empty_subcarriers)} empty"
    facts = [
        scenario.link,
        f"{main} over {scenario.aperture_m:.3g} m, {chains}, "
        f"{other if scenario.echo_receiver == 'assist' else 'monostatic'}",
        f"{scenario.carrier_ghz:g} GHz{band}",
        *[f"{scenario.users} user{'s' * (scenario.users != 1)}"] * users,
        f"target{'s' * (len(places) > 1)} at {' and '.join(places)}",
        *[f"goal {scenario.goal}"] * (scenario.goal != "crb" and not own.objective),
        *[f"{own!s:.200}"] * bool(own.measures),
        *[f"varied: {', '.join(varied)}"] * bool(varied),
    ]
    tell(f"System: {'; '.join(facts)}.", opening=True)
