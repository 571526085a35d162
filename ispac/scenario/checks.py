"""Whether a scenario's keys go together, and what to say when one is not valid."""

import math
from collections.abc import Collection

from pydantic import ValidationError

from ispac.errors import suggestion
from ispac.scenario.keys import MOST_SUBCARRIERS, Keys

MOST_TARGETS = 16
MOST_LOBES = (64, 12, 64)  # that a region may span, in angle, in range and in elevation
TARGET_KEYS = ("target_angle_deg", "target_range_m", "target_phase_deg", "target_elevation_deg")
SPREAD_KEYS = ("target_spread_deg", "target_spread_m", "target_spread_elevation_deg")
SPANS = ("user_range_m", "user_angle_deg", "user_elevation_deg")
_OUT_OF_RANGE = {  # by the end of a key's name
    "angle_deg": "; angles are measured from broadside, not from the array's axis, so 120° from the axis is ±30°",
    "elevation_deg": "; elevations are measured from the horizon, so a zenith angle of 100° is −10°",
    "ghz": "; the unit is GHz, so 28e9 Hz is 28",
    "target_share": "; it is a fraction, so 10% is 0.1",
    "subcarriers": "; each may stand for a sub-band, so fewer of them can cover the same bandwidth_mhz",
}


def _arrays(scenario: Keys) -> None:
    antennas, chains = scenario.main_antennas, scenario.rf_chains
    if chains > antennas:
        raise ValueError(f"rf_chains = {chains} must be at most main_antennas = {antennas}")
    parts = {"main_rows": "main_antennas", "assist_rows": "assist_antennas"}
    for key, whole in (parts | ({"rf_chains": "main_antennas"} if scenario.connection == "sub" else {})).items():
        if (count := getattr(scenario, whole)) % getattr(scenario, key):
            divisors = ", ".join(str(n) for n in range(1, count + 1) if count % n == 0)
            raise ValueError(f"{key} = {getattr(scenario, key)} must divide {whole} = {count}: use {divisors}")
    if scenario.main_rows == antennas and scenario.spacing_wavelengths is None:
        raise ValueError(f"main_rows = {antennas} makes one column, which has no width; give spacing_wavelengths")
    if scenario.link == "uplink" and scenario.echo_receiver == "main":
        raise ValueError('echo_receiver = "main" is monostatic, which is for the downlink only')


def _users(scenario: Keys) -> None:
    for key in (key for key in SPANS if getattr(scenario, key)[0] > getattr(scenario, key)[1]):
        raise ValueError(f"{key} must be [lowest, highest], not {list(getattr(scenario, key))}")
    if scenario.users > scenario.rf_chains:
        raise ValueError(f"users = {scenario.users} needs at least as many rf_chains, not {scenario.rf_chains}")
    if isinstance(scenario.min_sinr_db, tuple) and len(scenario.min_sinr_db) != scenario.users:
        raise ValueError(f"min_sinr_db lists {len(scenario.min_sinr_db)} values for users = {scenario.users}")
    if scenario.goal in ("sum-rate", "min-rate") and not scenario.users:
        raise ValueError(f'goal = "{scenario.goal}" needs users, and there are none')
    senses = scenario.max_rcrb_m or scenario.min_target_share or scenario.min_echo_snr_db is not None
    if scenario.goal == "power" and not senses and (scenario.link == "uplink" or not scenario.users):
        raise ValueError('goal = "power" needs max_rcrb_m here: the base station sends only its probe')


def _band(scenario: Keys) -> None:
    if scenario.bandwidth_mhz is None:
        if scenario.subcarriers > 1:
            raise ValueError(f"subcarriers = {scenario.subcarriers} needs bandwidth_mhz, the width of the whole band")
    elif "subcarriers" not in scenario.model_fields_set:
        raise ValueError("bandwidth_mhz needs subcarriers, the number of frequencies that stand for the band")
    elif scenario.bandwidth_mhz >= 2e3 * scenario.carrier_ghz:
        raise ValueError(
            f"bandwidth_mhz = {scenario.bandwidth_mhz:g} around {scenario.carrier_ghz:g} GHz reaches 0 Hz; the unit is "
            "MHz, so 400e6 Hz is 400"
        )


def _empty_subcarriers(scenario: Keys) -> None:
    empty = scenario.empty_subcarriers
    if not empty:
        return
    if scenario.subcarriers < 2:
        raise ValueError("empty_subcarriers needs a band, so set subcarriers to the number that are used, 2 or more")
    if len(set(empty)) < len(empty) or max(empty) >= scenario.grid_size:
        raise ValueError(
            f"empty_subcarriers must list different numbers from 0 to {scenario.grid_size - 1}, since the band has "
            f"{scenario.subcarriers} subcarriers that are used and {len(empty)} that are empty"
        )
    if scenario.grid_size > MOST_SUBCARRIERS:
        raise ValueError(f"subcarriers and empty_subcarriers may be at most {MOST_SUBCARRIERS:,} together")


def _targets(scenario: Keys) -> None:
    counts = {key: len(value) for key in TARGET_KEYS if isinstance(value := getattr(scenario, key), tuple)}
    counts |= {"target_velocity_mps": len(scenario.velocities)} if len(scenario.velocities) > 1 else {}
    if set(counts.values()) - {scenario.targets} or not 0 < scenario.targets <= MOST_TARGETS:
        listed = " and ".join(f"{key} lists {count}" for key, count in counts.items())
        raise ValueError(f"{listed} values, but each target needs one, and there may be 1 to {MOST_TARGETS} targets")
    if scenario.target_spread_elevation_deg and scenario.dimensions == 2:
        raise ValueError("target_spread_elevation_deg needs target_elevation_deg, the middle of the region")
    if scenario.target_velocity_mps is None:
        return
    if {len(velocity) for velocity in scenario.velocities} != {scenario.dimensions}:
        raise ValueError(
            "target_velocity_mps must be [away, toward a greater angle], and has a third value, toward a greater "
            "elevation, if and only if target_elevation_deg is set"
        )
    if scenario.snapshots < 2:
        raise ValueError("target_velocity_mps needs at least 2 snapshots, since one shows no motion")
    travelled = max(math.hypot(*velocity) for velocity in scenario.velocities) * scenario.duration / 2
    if travelled >= min(distance for _, distance in scenario.places) - scenario.target_spread_m:
        raise ValueError(
            f"the target moves {travelled:.3g} m in half a block, which is as far as the array; lower "
            "target_velocity_mps, snapshots or snapshot_us"
        )


def _region(scenario: Keys) -> None:
    if scenario.targets > 1:
        raise ValueError("a region, such as target_spread_deg and target_spread_m, takes one target, not several")
    (angle, distance), along = scenario.places[0], scenario.target_spread_m
    for key, middle in zip(SPREAD_KEYS[::2], (angle, scenario.elevations[0]), strict=True):
        if abs(middle) + (spread := getattr(scenario, key)) >= 90:
            raise ValueError(f"{key} = {spread:g} around {middle:g}° reaches ±90°; keep it under {90 - abs(middle):g}")
    if along >= distance:
        raise ValueError(f"target_spread_m = {along:g} around {distance:g} m reaches 0 m; keep it under {distance:g}")
    lobes = scenario.lobes_around(scenario.states[0], scenario.spreads)
    for key, count, most in zip(SPREAD_KEYS, lobes, MOST_LOBES, strict=False):
        if count > most:
            raise ValueError(
                f"the region is too wide for this array: it spans {count:.0f} beamwidths, and at most {most} "
                f"can be designed for; lower {key}, or cover the region in parts"
            )


def check(scenario: Keys) -> None:
    for part in (_arrays, _users, _band, _empty_subcarriers, _targets, *[_region] * scenario.has_region):
        part(scenario)


def explain(error: ValidationError, known: Collection[str]) -> str:
    problems = error.errors()
    # A value for "one number or a list" fails both ways: report the way that it was written.
    first = next((p for p in problems if len(p["loc"]) > 2), problems[0])
    reason = first["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if not first["loc"]:
        return reason
    key = str(first["loc"][0])
    if first["type"] == "extra_forbidden":
        return f"unknown scenario key {key!r}; {suggestion(key, known)}"
    hints = (hint for end, hint in _OUT_OF_RANGE.items() if key.endswith(end) and "_than" in first["type"])
    return f"{key} = {first['input']!r:.200} is not valid: {reason}{next(hints, '')}"
