"""The system that a command assumes: one line that states it, and warnings where it is legal but doubtful."""

import math
from collections.abc import Collection

import numpy as np
import torch

from ispac.diagnostics.axes import doubts_of_axes
from ispac.errors import tell, warn
from ispac.physics.arrays import main_response
from ispac.physics.channels import MEASURED_GHZ
from ispac.physics.echo import velocity_period
from ispac.positioning.search import alias_periods
from ispac.scenario import POSITION_KEYS, Scenario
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


def tell_system(scenario: Scenario, varied: Collection[str] = (), users: bool = True) -> None:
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
        *[f"goal {scenario.goal}"] * (scenario.goal != "crb"),
        *[f"varied: {', '.join(varied)}"] * bool(varied),
    ]
    tell(f"System: {'; '.join(facts)}.", opening=True)


def _other_units(scenario: Scenario) -> dict[str, str]:
    """Legal values that look like numbers in another unit, by their keys."""
    hints = {}
    angles = dict.fromkeys(("target_angle_deg", "user_angle_deg", "target_elevation_deg", "user_elevation_deg"), 1.5708)
    for key, most in (angles | {"target_phase_deg": 6.2832}).items():
        if np.abs(values := np.ravel(getattr(scenario, key) or 0)).max() <= most and (values % 1).any():
            hints[key] = f"degrees; if you meant radians, write {', '.join(f'{v:.4g}' for v in np.degrees(values))}"
    for key, most in (("bs_power_dbm", 10), ("user_power_dbm", 2.5), ("noise_dbm", 1)):
        if 0 < (value := getattr(scenario, key)) < most:
            hints[key] = (
                f"dBm, so {10 ** (value / 10):.3g} mW; if you meant watts, write {30 + 10 * math.log10(value):.4g}"
            )
    for key in ("channel_gain_db", "sensing_snr_db"):
        if 0 < (value := getattr(scenario, key) or 0) < 0.02:
            hints[key] = f"dB; if you meant a ratio of powers, write {10 * math.log10(value):.4g}"
    if scenario.noise_dbm >= 1:
        hints["noise_dbm"] = "dBm, which is louder than any receiver; a minus sign may be missing"
    if scenario.noise_dbm < -160:
        hints["noise_dbm"] = "dBm over the whole band; if you meant dBm/Hz, add 10·log10 of the bandwidth in Hz"
    if scenario.carrier_ghz > 1000 or (scenario.carrier_ghz >= 600 and "aperture_m" not in scenario.model_fields_set):
        hints["carrier_ghz"] = f"GHz; if you meant MHz, write {scenario.carrier_ghz / 1e3:g}"
    if 0 < (scenario.bandwidth_mhz or 1) < 1 or scenario.snapshot_us < 1e-2:
        key, unit, other = (
            ("snapshot_us", "µs", "seconds") if scenario.snapshot_us < 1e-2 else ("bandwidth_mhz", "MHz", "GHz")
        )
        hints[key] = f"{unit}; if you meant {other}, write {getattr(scenario, key) * (1e6 if unit == 'µs' else 1e3):g}"
    hints = {key: f"{key} = {getattr(scenario, key)} is in {hint}" for key, hint in hints.items()}
    for key, array in zip(POSITION_KEYS, (scenario.main_array, scenario.assist_array), strict=True):
        if getattr(scenario, key) and array.size > 20 * len(array) * scenario.wavelength:
            hints[key] = f"{key} is in metres, and spans {array.size:.3g} m; it may be in millimetres or wavelengths"
    return hints


def _grating_lobes(scenario: Scenario) -> dict[str, str]:
    """A lobe of the target's lies at its own elevation, or straight above or below it."""
    (angle, _), level, doubts = scenario.places[0], math.radians(scenario.elevations[0]), {}
    sines = math.sin(math.radians(angle)) * math.cos(level), math.sin(level)
    ways = (" in azimuth" * bool(scenario.main_array.extent[2]), " in elevation")
    for period, sine, scale, way in zip(alias_periods(scenario)[0], sines, (math.cos(level), 1), ways, strict=True):
        if period < 2 * (1 - 1e-3):
            lobe = (sine - math.copysign(period, sine)) / scale
            where = f", and the target has one at {math.degrees(math.asin(lobe)):.1f}°" if abs(lobe) < 1 else ""
            doubts[f"lobes{way}"] = (
                f"the main array's spacing of {1 / period:.2f} wavelengths gives grating lobes{way}{where}; "
                + (
                    "closer antennas remove them"
                    if scenario.main_positions_m
                    else "more main_antennas or a smaller aperture_m removes them"
                )
            )
    return doubts


def _doubts(scenario: Scenario) -> dict[str, str]:
    """Messages by their kind."""
    doubts, distances = _other_units(scenario) | _grating_lobes(scenario), [distance for _, distance in scenario.places]
    doubts = {kind: str(finding) for kind, finding in doubts_of_axes(scenario).items()} | doubts
    size = math.hypot(
        scenario.main_array.size, scenario.main_array.extent[2] * (scenario.main_rows < scenario.main_antennas)
    )
    loss = 20 * math.log10(scenario.carrier_ghz / MEASURED_GHZ)
    if abs(loss) > 0.1 and scenario.path_loss == "28ghz" and "path_loss" not in scenario.model_fields_set:
        doubts["loss"] = (
            f"the path loss is still that of 28 GHz, which makes {scenario.carrier_ghz:g} GHz look {abs(loss):.1f} dB "
            f'{"better" if loss > 0 else "worse"} than it is; set path_loss = "carrier"'
        )
    rayleigh, farthest = 2 * size**2 / scenario.wavelength, max(distances) + scenario.target_spread_m
    if farthest > rayleigh and scenario.subcarriers == 1:
        doubts["far"] = (
            f"a target at {farthest:g} m is beyond the Rayleigh distance ({rayleigh:.3g} m): its range barely shows"
        )
    for state in scenario.states if scenario.target_wavefront == "fresnel" else ():
        place = torch.tensor(state[: scenario.dimensions], dtype=torch.float64)
        place[1] = nearest = state[1] - scenario.target_spread_m
        exact, expanded = (main_response(scenario, place, kind) for kind in ("spherical", "fresnel"))
        too_close = nearest < 0.62 * math.sqrt(size**3 / scenario.wavelength)
        if too_close or (exact / expanded).angle().abs().max() > math.pi / 8:
            doubts["close"] = (
                f'a target at {nearest:g} m is too close for the Fresnel form; set target_wavefront = "spherical"'
            )
    radial, period = (
        max(abs(velocity[0]) if velocity else 0 for velocity in scenario.velocities),
        velocity_period(scenario),
    )
    if radial > period / 2:
        doubts["fast"] = (
            f"the radial velocity is ambiguous: it repeats every {period:.3g} m/s, so {radial:g} m/s looks like a "
            "lower speed, and estimators take the one nearest to target_velocity_mps; lower snapshot_us"
        )
    beams = math.prod(max(1, lobes) for lobes in scenario.lobes_around(scenario.states[0], scenario.spreads)[::2])
    if beams > scenario.rf_chains:
        doubts["wide"] = (
            f"the region is too wide for this array: it spans {beams:.0f} beamwidths, and {scenario.rf_chains} RF "
            "chains cannot form that many beams, so parts of it get a poor bound; lower target_spread_deg"
        )
    return doubts


def advise_on_scenarios(scenarios: Collection[Scenario]) -> None:
    """Each kind of doubt once, for the first scenario that raises it."""
    each = [_doubts(scenario) for scenario in scenarios]
    for kind in dict.fromkeys(kind for doubts in each for kind in doubts):
        messages = [doubts[kind] for doubts in each if kind in doubts]
        warn(
            messages[0]
            if len(messages) == len(each) == 1
            else f"in {len(messages)} of {len(each)} settings, such as this one: {messages[0]}"
        )
