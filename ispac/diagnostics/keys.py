"""Scenario keys that are set, and have no effect on the work at hand."""

from collections.abc import Collection, Mapping
from typing import Literal

from ispac.errors import warn
from ispac.physics.channels import MEASURED_GHZ
from ispac.physics.goals import NO_WISHES, problem_of
from ispac.physics.problem import Problem
from ispac.scenario import AXES_KEYS, POSITION_KEYS, Scenario
from ispac.scenario.checks import SPANS

Source = Literal["drawn", "placed", "file", "array", "stored"]  # where the channels come from
# A change of these moves the target's response, while given channels stay as they were made.
ARRAY_KEYS = (
    "carrier_ghz",
    "aperture_m",
    "spacing_wavelengths",
    "origin",
    "main_rows",
    "main_positions_m",
    "main_axes",
    "bandwidth_mhz",
    "empty_subcarriers",
)
_DRAWING = ("user_wavefront", "scatterers", *SPANS)
_AT_REST = "the target is at rest without target_velocity_mps"
_ECHO_MODEL = (
    *("link", "carrier_ghz", "main_antennas", "rf_chains", "aperture_m", "assist_antennas", "snapshots"),
    *("target_wavefront", "target_angle_deg", "target_range_m", "target_spread_deg", "target_spread_m"),
    *("echo_receiver", "origin", "connection", "spacing_wavelengths", "main_rows", "assist_rows", "main_positions_m"),
    *("assist_positions_m", "target_elevation_deg", "target_spread_elevation_deg", "subcarriers", "bandwidth_mhz"),
    *("target_velocity_mps", "snapshot_us", "main_axes", "assist_axes", "empty_subcarriers"),
)


def _idle_axes(scenario: Scenario) -> dict[str, str]:
    return {
        axes: f"it names the axes of {positions}, which is not set"
        for axes, positions in zip(AXES_KEYS, POSITION_KEYS, strict=True)
        if getattr(scenario, positions) is None
    }


def idle_keys(scenario: Scenario, source: Source, frames: int = 1, own: Problem = NO_WISHES.problem) -> dict[str, str]:
    """Each key that changes nothing here, with the reason."""
    idle = _idle_axes(scenario)
    if source != "file":
        how = {
            "drawn": "are drawn",
            "placed": "are computed from positions",
            "array": "are an array, which is used as it is",
            "stored": "are a design's own",
        }
        idle["channel_gain_db"] = f"it is applied as a file of channels is read, and these channels {how[source]}"
    if source == "placed" and not scenario.scatterers:
        idle |= dict.fromkeys(SPANS, "the users' positions are given, and there are no scatterers")
    if scenario.carrier_ghz == MEASURED_GHZ:
        idle["path_loss"] = "the carrier is 28 GHz"
    elif scenario.sensing_snr_db is not None and (source not in ("drawn", "placed") or not scenario.users):
        idle["path_loss"] = "sensing_snr_db sets the echo, and no channel is drawn"
    if source not in ("drawn", "placed"):
        idle |= dict.fromkeys(
            _DRAWING,
            "it shapes drawn channels, and these are given; score others with --channels"
            if source == "stored"
            else "it shapes drawn channels, and these are given",
        )
    if scenario.link == "downlink":
        idle |= dict.fromkeys(("user_power_dbm", "cancel_echo"), "users send on the uplink only")
    if scenario.echo_receiver == "main":
        idle |= dict.fromkeys(
            ("assist_antennas", "assist_rows", "assist_positions_m", "assist_axes"),
            "a monostatic system has no assisting array",
        )
    if frames == 1:
        idle |= dict.fromkeys(("frame_ms", "target_acceleration_mps2"), "it is for `locate --frames`")
    if not scenario.moves:
        idle |= dict.fromkeys(("snapshot_us", "frame_ms", "target_acceleration_mps2"), _AT_REST)
    if scenario.subcarriers == 1:
        idle["bandwidth_mhz"] = "one subcarrier is the carrier alone"
    if own.objective:
        idle["goal"] = "your problem has an objective of its own"
    if problem_of(scenario, own).minimises_bound:
        idle["max_rcrb_m"] = 'it caps the CRB under another goal, such as goal = "sum-rate"'
    if scenario.targets == 1:
        idle["target_phase_deg"] = "one target's phase changes no bound"
    if scenario.fully_digital:
        idle["phase_bits"] = "a fully digital array has no phase shifters"
    if scenario.sensing_snr_db is not None:
        idle["echo_loss"] = "sensing_snr_db overrides it"
    if not scenario.users:
        idle |= dict.fromkeys(
            (*_DRAWING, "min_sinr_db", "user_power_dbm", "channel_gain_db", "cancel_echo"), "there are no users"
        )
    return idle


def idle_for_echo(scenario: Scenario, snapshots: int) -> dict[str, str]:
    reason = "an estimate from your own echo needs only the arrays' geometry and where to search"
    idle = {key: reason for key in Scenario.model_fields if key not in _ECHO_MODEL}
    idle |= _idle_axes(scenario)
    idle |= {} if scenario.moves else {"snapshot_us": _AT_REST}
    return idle if snapshots == scenario.snapshots else idle | {"snapshots": f"the echo has {snapshots} snapshots"}


def changed_keys(scenario: Scenario, base: Scenario | None = None) -> list[str]:
    """Those that were set, to another value than in ``base`` or by default."""
    base = base or Scenario()
    return [
        key
        for key in Scenario.model_fields
        if key in scenario.model_fields_set and getattr(scenario, key) != getattr(base, key)
    ]


def warn_of_idle(keys: Collection[str], idle: Mapping[str, str]) -> None:
    for reason in dict.fromkeys(idle[key] for key in keys if key in idle):
        named = [key for key in keys if idle.get(key) == reason]
        warn(f"{', '.join(named)} {'has' if len(named) == 1 else 'have'} no effect: {reason}")


def warn_of_idle_among(
    scenarios: Collection[Scenario],
    source: Source,
    varied: Collection[str] = (),
    frames: int = 1,
    own: Problem = NO_WISHES.problem,
) -> None:
    """Keys that are set or ``varied``, and change nothing in any of the ``scenarios``."""
    each = [idle_keys(scenario, source, frames, own) for scenario in scenarios]
    keys = dict.fromkeys([*varied, *(key for scenario in scenarios for key in changed_keys(scenario))])
    warn_of_idle(keys, {key: reason for key, reason in each[0].items() if all(key in idle for idle in each)})
