"""The system that a command assumes: one line that states it, and warnings where it is legal but doubtful."""

import math
from collections.abc import Collection

import numpy as np
import torch

from ispac.errors import tell, warn
from ispac.physics.arrays import main_response
from ispac.physics.channels import MEASURED_GHZ
from ispac.positioning.search import alias_period
from ispac.scenario import Scenario


def tell_system(scenario: Scenario, varied: Collection[str] = (), users: bool = True) -> None:
    chains = "fully digital" if scenario.fully_digital else f"{scenario.rf_chains} RF chains"
    chains += ", fully connected" * (scenario.connection == "full")
    other = f"{scenario.assist_antennas} assisting antennas" if scenario.echo_receiver == "assist" else "monostatic"
    across, along = (f" ± {size:g}" if size else "" for size in (scenario.target_spread_deg, scenario.target_spread_m))
    places = [f"{angle:g}{across}°, {distance:g}{along} m" for angle, distance in scenario.places]
    facts = [
        scenario.link,
        f"{scenario.main_antennas} antennas over {scenario.aperture_m:.3g} m, {chains}, {other}",
        f"{scenario.carrier_ghz:g} GHz",
        *[f"{scenario.users} user{'s' * (scenario.users != 1)}"] * users,
        f"target{'s' * (len(places) > 1)} at {' and '.join(places)}",
        *[f"goal {scenario.goal}"] * (scenario.goal != "crb"),
        *[f"varied: {', '.join(varied)}"] * bool(varied),
    ]
    tell(f"System: {'; '.join(facts)}.", opening=True)


def _other_units(scenario: Scenario) -> dict[str, str]:
    """Legal values that look like numbers in another unit, by their keys."""
    hints = {}
    for key, most in (("target_angle_deg", 1.5708), ("user_angle_deg", 1.5708), ("target_phase_deg", 6.2832)):
        if np.abs(values := np.ravel(getattr(scenario, key))).max() <= most and (values % 1).any():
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
    return {key: f"{key} = {getattr(scenario, key)} is in {hint}" for key, hint in hints.items()}


def _doubts(scenario: Scenario) -> dict[str, str]:
    """Messages by their kind."""
    period, doubts = alias_period(scenario)[0], _other_units(scenario)
    angle, distances = math.radians(scenario.places[0][0]), [distance for _, distance in scenario.places]
    if period < 2 * (1 - 1e-3):
        lobe = math.sin(angle) - math.copysign(period, angle)
        where = f", and the target has one at {math.degrees(math.asin(lobe)):.1f}°" if abs(lobe) < 1 else ""
        doubts["lobes"] = (
            f"the main array's spacing of {1 / period:.2f} wavelengths gives grating lobes{where}; "
            "more main_antennas or a smaller aperture_m removes them"
        )
    loss = 20 * math.log10(scenario.carrier_ghz / MEASURED_GHZ)
    if abs(loss) > 0.1 and scenario.path_loss == "28ghz" and "path_loss" not in scenario.model_fields_set:
        doubts["loss"] = (
            f"the path loss is still that of 28 GHz, which makes {scenario.carrier_ghz:g} GHz look {abs(loss):.1f} dB "
            f'{"better" if loss > 0 else "worse"} than it is; set path_loss = "carrier"'
        )
    rayleigh, farthest = 2 * scenario.aperture_m**2 / scenario.wavelength, max(distances) + scenario.target_spread_m
    if farthest > rayleigh:
        doubts["far"] = (
            f"a target at {farthest:g} m is beyond the Rayleigh distance ({rayleigh:.3g} m): its range barely shows"
        )
    for degrees, distance in scenario.places if scenario.target_wavefront == "fresnel" else ():
        place = torch.tensor(
            [math.radians(degrees), nearest := distance - scenario.target_spread_m], dtype=torch.float64
        )
        exact, expanded = (main_response(scenario, place[0], place[1], kind) for kind in ("spherical", "fresnel"))
        too_close = nearest < 0.62 * math.sqrt(scenario.aperture_m**3 / scenario.wavelength)
        if too_close or (exact / expanded).angle().abs().max() > math.pi / 8:
            doubts["close"] = (
                f'a target at {nearest:g} m is too close for the Fresnel form; set target_wavefront = "spherical"'
            )
    beams = scenario.lobes(angle, distances[0], math.radians(scenario.target_spread_deg), 0)[0]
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
