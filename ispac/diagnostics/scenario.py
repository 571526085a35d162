"""Conditions on a scenario's geometry, and on values that look like numbers in another unit."""

import math
from collections.abc import Iterator

import numpy as np
import torch

from ispac.diagnostics.check import Facts
from ispac.physics.arrays import main_response
from ispac.physics.channels import MEASURED_GHZ
from ispac.physics.echo import velocity_period
from ispac.positioning.search import alias_periods
from ispac.scenario import POSITION_KEYS, Scenario

# The largest value of each key that could be an angle in radians.
RADIANS = dict.fromkeys(("target_angle_deg", "user_angle_deg", "target_elevation_deg", "user_elevation_deg"), 1.5708)
RADIANS["target_phase_deg"] = 6.2832
WATTS = {"bs_power_dbm": 10, "user_power_dbm": 2.5, "noise_dbm": 1}  # under which a power in dBm is unusually small
LEAST_DECIBELS = 0.02  # a positive gain under this is more likely a ratio
LEAST_NOISE_DBM = -160  # thermal noise over 25 Hz
MOST_WAVELENGTHS = 20  # between two antennas, on average
MOST_PHASE_ERROR = math.pi / 8  # the usual limit for an expansion of the wavefront


def _in_unit(scenario: Scenario, key: str, unit: str, meant: str, values: list[float]) -> Facts:
    converted = ", ".join(f"{value:.4g}" for value in values)
    return {"key": key, "value": getattr(scenario, key), "unit": unit, "meant": meant, "converted": converted}


def cap_on_the_angle(scenario: Scenario) -> Iterator[Facts]:
    if scenario.objective == "angle" and scenario.max_rcrb_m is not None:
        yield {"value": scenario.max_rcrb_m, "degrees": math.degrees(scenario.max_rcrb_m)}


def other_units(scenario: Scenario) -> Iterator[Facts]:
    for key, most in RADIANS.items():
        values = np.ravel(getattr(scenario, key) or 0)
        if np.abs(values).max() <= most and (values % 1).any():
            yield _in_unit(scenario, key, "degrees", "radians", np.degrees(values).tolist())
    for key, most in WATTS.items():
        value = getattr(scenario, key)
        if 0 < value < most:
            yield _in_unit(
                scenario, key, f"dBm, so {10 ** (value / 10):.3g} mW", "watts", [30 + 10 * math.log10(value)]
            )
    for key in ("channel_gain_db", "sensing_snr_db"):
        value = getattr(scenario, key) or 0
        if 0 < value < LEAST_DECIBELS:
            yield _in_unit(scenario, key, "dB", "a ratio of powers", [10 * math.log10(value)])
    # Terahertz studies exist, but they do not keep an aperture of half a metre.
    if scenario.carrier_ghz > 1000 or (scenario.carrier_ghz >= 600 and "aperture_m" not in scenario.model_fields_set):
        yield _in_unit(scenario, "carrier_ghz", "GHz", "MHz", [scenario.carrier_ghz / 1e3])
    if scenario.bandwidth_mhz is not None and scenario.bandwidth_mhz < 1:
        yield _in_unit(scenario, "bandwidth_mhz", "MHz", "GHz", [scenario.bandwidth_mhz * 1e3])
    if scenario.snapshot_us < 1e-2:
        yield _in_unit(scenario, "snapshot_us", "µs", "seconds", [scenario.snapshot_us * 1e6])


def loud_noise(scenario: Scenario) -> Iterator[Facts]:
    if scenario.noise_dbm >= WATTS["noise_dbm"]:
        yield {"value": scenario.noise_dbm}


def noise_density(scenario: Scenario) -> Iterator[Facts]:
    if scenario.noise_dbm < LEAST_NOISE_DBM:
        yield {"value": scenario.noise_dbm}


def sparse_positions(scenario: Scenario) -> Iterator[Facts]:
    for key, array in zip(POSITION_KEYS, (scenario.main_array, scenario.assist_array), strict=True):
        if getattr(scenario, key) and array.size > MOST_WAVELENGTHS * len(array) * scenario.wavelength:
            yield {"key": key, "size": array.size}


def grating_lobes(scenario: Scenario) -> Iterator[Facts]:
    """A lobe of the target's lies at its own elevation, or straight above or below it."""
    angle, elevation = math.radians(scenario.places[0][0]), math.radians(scenario.elevations[0])
    sines = math.sin(angle) * math.cos(elevation), math.sin(elevation)
    ways = " in azimuth" if scenario.main_array.extent[2] else "", " in elevation"
    cure = (
        "closer antennas remove" if scenario.main_positions_m else "more main_antennas or a smaller aperture_m removes"
    )
    for period, sine, scale, way in zip(alias_periods(scenario)[0], sines, (math.cos(elevation), 1), ways, strict=True):
        if period < 2 * (1 - 1e-3):
            lobe = (sine - math.copysign(period, sine)) / scale
            where = f", and the target has one at {math.degrees(math.asin(lobe)):.1f}°" if abs(lobe) < 1 else ""
            yield {"spacing": 1 / period, "way": way, "where": where, "cure": cure}


def loss_of_another_carrier(scenario: Scenario) -> Iterator[Facts]:
    loss = 20 * math.log10(scenario.carrier_ghz / MEASURED_GHZ)
    if abs(loss) > 0.1 and scenario.path_loss == "28ghz" and "path_loss" not in scenario.model_fields_set:
        yield {"carrier": scenario.carrier_ghz, "loss": abs(loss), "way": "better" if loss > 0 else "worse"}


def _diameter(scenario: Scenario) -> float:
    array, is_column = scenario.main_array, scenario.main_rows == scenario.main_antennas
    return array.size if is_column else math.hypot(array.size, array.extent[2])


def far_field(scenario: Scenario) -> Iterator[Facts]:
    """A band tells the range by its delay, wherever the target is."""
    rayleigh = 2 * _diameter(scenario) ** 2 / scenario.wavelength
    farthest = max(distance for _, distance in scenario.places) + scenario.target_spread_m
    if farthest > rayleigh and scenario.subcarriers == 1:
        yield {"distance": farthest, "rayleigh": rayleigh}


def too_close_for_fresnel(scenario: Scenario) -> Iterator[Facts]:
    """Inside the Fresnel distance, or where the expansion's phase is too far off."""
    if scenario.target_wavefront != "fresnel":
        return
    fresnel_distance = 0.62 * math.sqrt(_diameter(scenario) ** 3 / scenario.wavelength)
    for state in sorted(scenario.states, key=lambda state: state[1]):
        nearest = state[1] - scenario.target_spread_m
        place = torch.tensor([state[0], nearest, *state[2 : scenario.dimensions]], dtype=torch.float64)
        exact, expanded = (main_response(scenario, place, kind) for kind in ("spherical", "fresnel"))
        if nearest < fresnel_distance or (exact / expanded).angle().abs().max() > MOST_PHASE_ERROR:
            yield {"distance": nearest}
            return


def ambiguous_velocity(scenario: Scenario) -> Iterator[Facts]:
    radial = max(abs(velocity[0]) if velocity else 0 for velocity in scenario.velocities)
    if radial > velocity_period(scenario) / 2:
        yield {"radial": radial, "period": velocity_period(scenario)}


def more_beams_than_chains(scenario: Scenario) -> Iterator[Facts]:
    in_angle_and_elevation = scenario.lobes_around(scenario.states[0], scenario.spreads)[::2]
    beams = math.prod(max(1, lobes) for lobes in in_angle_and_elevation)
    if beams > scenario.rf_chains:
        yield {"beams": beams, "chains": scenario.rf_chains}
