"""Keys in words and units, for axes and legends."""

from typing import Any

_WORDS = {
    "link": "link",
    "carrier_ghz": "carrier (GHz)",
    "main_antennas": "main antennas",
    "rf_chains": "RF chains",
    "aperture_m": "aperture (m)",
    "assist_antennas": "assisting antennas",
    "users": "users",
    "scatterers": "scatterers",
    "snapshots": "snapshots",
    "user_wavefront": "users' wavefront",
    "target_wavefront": "target's wavefront",
    "min_sinr_db": "SINR target (dB)",
    "bs_power_dbm": "base station's power (dBm)",
    "user_power_dbm": "users' power (dBm)",
    "noise_dbm": "noise power (dBm)",
    "target_angle_deg": "target's angle (°)",
    "target_range_m": "target's range (m)",
    "echo_loss": "echo's path loss",
    "sensing_snr_db": "sensing SNR (dB)",
    "min_target_share": "target's least share of the power",
    "objective": "objective",
    "channel_gain_db": "channel gain (dB)",
    "target_spread_deg": "region's half-width in angle (°)",
    "target_spread_m": "region's half-width in range (m)",
    "cancel_echo": "echo cancelled",
    "echo_receiver": "echo's receiver",
    "origin": "origin",
    "connection": "connection",
    "phase_bits": "phase shifters' bits",
    "target_phase_deg": "targets' phases (°)",
    "spacing_wavelengths": "antenna spacing (wavelengths)",
    "user_range_m": "users' ranges (m)",
    "user_angle_deg": "users' angles (°)",
    "path_loss": "path loss",
    "goal": "goal",
    "max_rcrb_m": "cap on the root CRB (m)",
    "main_rows": "main array's rows",
    "assist_rows": "assisting array's rows",
    "main_positions_m": "main array",
    "assist_positions_m": "assisting array",
    "target_elevation_deg": "target's elevation (°)",
    "target_spread_elevation_deg": "region's half-width in elevation (°)",
    "user_elevation_deg": "users' elevations (°)",
    "subcarriers": "subcarriers",
    "bandwidth_mhz": "bandwidth (MHz)",
    "target_velocity_mps": "target's velocity (m/s)",
    "snapshot_us": "time between snapshots (µs)",
    "frame_ms": "time between frames (ms)",
    "target_acceleration_mps2": "target's acceleration (m/s²)",
    "main_axes": "main array's axes",
    "assist_axes": "assisting array's axes",
    "empty_subcarriers": "empty subcarriers",
    "min_echo_snr_db": "least echo SNR (dB)",
    "max_antenna_power_dbm": "limit on each antenna (dBm)",
    "echo_snr": "echo SNR",
    "worst_echo_snr": "least echo SNR",
    "antenna_power": "antenna power (W)",
    "power": "power sent (W)",
    "method": "method",
    "start": "start",
    "refine": "refined",
    "estimator": "estimator",
    "tolerance": "tolerance",
    "restarts": "restarts",
}
_UNITS = {"db": "dB", "dbm": "dBm", "deg": "°", "m": "m", "w": "W", "mhz": "MHz", "ghz": "GHz"}
_SELF_EXPLAINING = ("link", "method", "estimator")


def axis_title(key: str) -> str:
    """A user's parameter or measure has only its name, which may end in a unit."""
    words, _, last = key.rpartition("_")
    if key not in _WORDS and words and last in _UNITS:
        return f"{words.replace('_', ' ')} ({_UNITS[last]})"
    return _WORDS.get(key, key.replace("_", " "))


def value_text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return "/".join(map(value_text, value))
    if value is None or isinstance(value, bool):
        return {None: "unset", True: "yes", False: "no"}[value]
    return value if isinstance(value, str) else f"{value:g}"


def legend_text(key: str, value: Any) -> str:
    words, _, unit = axis_title(key).removesuffix(")").partition(" (")
    unit = "" if value is None else f" {unit}".rstrip().replace(" °", "°")
    return value_text(value) if key in _SELF_EXPLAINING else f"{words}: {value_text(value)}{unit}"
