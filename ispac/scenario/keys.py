"""A scenario's keys with their defaults, which are the paper's set-up, and the quantities that follow from them."""

import math
from collections.abc import Sequence
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from ispac.scenario.geometry import Array, Positions, make_array

SPEED_OF_LIGHT = 299_792_458.0
MOST_SUBCARRIERS = 1024

Link = Literal["downlink", "uplink"]
Wavefront = Literal["fresnel", "spherical", "planar"]
Decibel = Annotated[float, Field(ge=-300, le=300)]
Angle = Annotated[float, Field(gt=-90, lt=90)]
UserAngle = Annotated[float, Field(ge=-90, le=90)]
Range = Annotated[float, Field(ge=1e-3, le=1e7)]


def _sinr_level(level: float) -> float:
    if not (abs(level) <= 100 or level == -math.inf):
        raise ValueError("it should be from -100 to 100, or -inf for no target")
    return level


SinrDecibel = Annotated[float, Field(allow_inf_nan=True), AfterValidator(_sinr_level)]


class Keys(BaseModel):
    """Each key is valid on its own. ``Scenario`` also checks that they go together."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    link: Link = "downlink"
    carrier_ghz: float = Field(default=28.0, ge=1e-3, le=1e4)
    main_antennas: int = Field(default=64, ge=3, le=16_384)
    rf_chains: int = Field(default=16, ge=1, le=16_384)
    aperture_m: float = Field(default=0.5, ge=1e-4, le=1e3)
    assist_antennas: int = Field(default=16, ge=1, le=4096)
    users: int = Field(default=4, ge=0, le=128)
    scatterers: int = Field(default=2, ge=0, le=1000)
    snapshots: int = Field(default=128, ge=1, le=1_000_000)
    user_wavefront: Wavefront = "fresnel"
    target_wavefront: Literal["fresnel", "spherical"] = "fresnel"
    min_sinr_db: SinrDecibel | tuple[SinrDecibel, ...] = 10.0
    bs_power_dbm: Decibel = 30.0
    user_power_dbm: Decibel = 20.0
    noise_dbm: Decibel = -80.0
    target_angle_deg: Angle | tuple[Angle, ...] = 45.0
    target_range_m: Range | tuple[Range, ...] = 20.0
    echo_loss: Literal["round-trip", "two-hop"] = "round-trip"
    sensing_snr_db: Decibel | None = None
    min_target_share: float = Field(default=0.0, ge=0, lt=1)
    objective: Literal["trace", "position", "angle", "range"] = "trace"
    channel_gain_db: Decibel = 0.0
    # Format 1 began with the keys above. Those below are stored only when they are used.
    target_spread_deg: float = Field(default=0.0, ge=0)
    target_spread_m: float = Field(default=0.0, ge=0)
    cancel_echo: bool = False
    echo_receiver: Literal["assist", "main"] = "assist"
    origin: Literal["first", "centre"] = "first"
    connection: Literal["sub", "full"] = "sub"
    phase_bits: int | None = Field(default=None, ge=1, le=8)
    target_phase_deg: float | tuple[float, ...] = 0.0
    spacing_wavelengths: float | None = Field(default=None, ge=1e-3, le=1e3)
    user_range_m: tuple[Range, Range] = (20.0, 30.0)
    user_angle_deg: tuple[UserAngle, UserAngle] = (-90.0, 90.0)
    path_loss: Literal["28ghz", "carrier"] = "28ghz"
    goal: Literal["crb", "sum-rate", "min-rate", "power", "echo-snr"] = "crb"
    max_rcrb_m: float | None = Field(default=None, gt=0)
    main_rows: int = Field(default=1, ge=1)
    assist_rows: int = Field(default=1, ge=1)
    main_positions_m: Annotated[Positions, Field(min_length=3, max_length=16_384)] | None = None
    assist_positions_m: Annotated[Positions, Field(min_length=1, max_length=4096)] | None = None
    target_elevation_deg: Angle | tuple[Angle, ...] | None = None
    target_spread_elevation_deg: float = Field(default=0.0, ge=0)
    user_elevation_deg: tuple[UserAngle, UserAngle] = (0.0, 0.0)
    subcarriers: int = Field(default=1, ge=1, le=MOST_SUBCARRIERS)
    bandwidth_mhz: float | None = Field(default=None, gt=0)
    target_velocity_mps: tuple[float, ...] | tuple[tuple[float, ...], ...] | None = None
    snapshot_us: float = Field(default=125.0, gt=0)
    frame_ms: float = Field(default=100.0, gt=0)
    target_acceleration_mps2: float = Field(default=1.0, ge=0)
    main_axes: str | None = None
    assist_axes: str | None = None
    empty_subcarriers: tuple[Annotated[int, Field(ge=0)], ...] = ()
    min_echo_snr_db: Decibel | None = None
    max_antenna_power_dbm: Decibel | None = None

    def lobes_around(self, centre: Sequence[float], spread: Sequence[float]) -> tuple[float, ...]:
        """How many beamwidths a box spans in each coordinate, from its centre and half-widths (θ, r) or (θ, r, φ)."""
        middle, reach = (np.array([*part[: len(spread)], 0][:3]) for part in (centre, spread))
        main, other = (
            array.lobes(middle - reach, middle + reach, SPEED_OF_LIGHT / self.frequencies[-1])
            for array in (self.main_array, self.other_array)
        )
        return tuple(np.maximum(main, other * [1, 0, 1]).tolist()[: len(spread)])

    def lobes(self, angle: float, distance: float, across: float, along: float) -> tuple[float, ...]:
        return self.lobes_around((angle, distance), (across, along))

    @property
    def targets(self) -> int:
        values = self.target_angle_deg, self.target_range_m, self.target_elevation_deg
        return next((len(value) for value in values if isinstance(value, tuple)), 1)

    def _for_each_target(self, value: float | tuple[float, ...]) -> tuple[float, ...]:
        return value if isinstance(value, tuple) else (value,) * self.targets

    @property
    def places(self) -> list[tuple[float, float]]:
        """Each target's angle in degrees, and its range."""
        return list(zip(*map(self._for_each_target, (self.target_angle_deg, self.target_range_m)), strict=True))

    @property
    def elevations(self) -> tuple[float, ...]:
        """Each target's, in degrees."""
        return self._for_each_target(self.target_elevation_deg or 0.0)

    @property
    def velocities(self) -> list[Any]:
        """One for all targets, or one for each. At rest it is empty."""
        given = self.target_velocity_mps or ()
        return list(given) if given and isinstance(given[0], tuple) else [given]

    @property
    def dimensions(self) -> int:
        """Of a target's position: 3 if its elevation is unknown."""
        return 2 if self.target_elevation_deg is None else 3

    @property
    def moves(self) -> bool:
        return self.target_velocity_mps is not None

    @property
    def states(self) -> list[tuple[float, ...]]:
        """Each target's unknowns in SI units and radians: θ, r, and then any φ and velocity."""
        each = zip(self.places, self.elevations, self.velocities * self.targets, strict=False)
        return [(*(math.radians(a), r, math.radians(up))[: self.dimensions], *v) for (a, r), up, v in each]

    @property
    def spreads(self) -> tuple[float, ...]:
        """The region's half-width in each coordinate of the position."""
        across, up = map(math.radians, (self.target_spread_deg, self.target_spread_elevation_deg))
        return (across, self.target_spread_m, up)[: self.dimensions]

    @property
    def has_region(self) -> bool:
        return any(self.spreads)

    @property
    def duration(self) -> float:
        """From a block's first snapshot to its last, in seconds."""
        return (self.snapshots - 1) * self.snapshot_us * 1e-6

    @property
    def grid_size(self) -> int:
        """The number of evenly spaced subcarriers that fill the band, with the empty ones."""
        return self.subcarriers + len(self.empty_subcarriers)

    @property
    def used_subcarriers(self) -> np.ndarray:
        """The numbers on that grid of those that are not empty, from 0 at the lowest frequency."""
        return np.delete(np.arange(self.grid_size), list(self.empty_subcarriers))

    @property
    def frequencies(self) -> np.ndarray:
        """Of the subcarriers that are used, in Hz."""
        offsets = (self.used_subcarriers + 0.5) / self.grid_size - 0.5
        return self.carrier_ghz * 1e9 + (self.bandwidth_mhz or 0) * 1e6 * offsets

    @property
    def main_array(self) -> Array:
        centred = self.origin == "centre"
        return make_array(
            self.main_antennas, self.main_rows, self.spacing, self.main_positions_m, centred, self.main_axes
        )

    @property
    def assist_array(self) -> Array:
        listed, spacing = self.assist_positions_m, self.wavelength / 2
        return make_array(self.assist_antennas, self.assist_rows, spacing, listed, False, self.assist_axes)

    @property
    def other_array(self) -> Array:
        """On the other side of the echo from the main array's RF chains."""
        return self.assist_array if self.echo_receiver == "assist" else self.main_array

    @property
    def hears_echo(self) -> bool:
        """Whether the echo disturbs the users."""
        return self.link == "uplink" and not self.cancel_echo

    @property
    def hears_far_field(self) -> bool:
        """Whether the assisting array receives the echo, so that the receiver alone tells no range."""
        return (self.link, self.echo_receiver) == ("downlink", "assist")

    @property
    def fully_digital(self) -> bool:
        return self.rf_chains == self.main_antennas and self.connection == "sub"

    @property
    def phase_shape(self) -> tuple[int, ...]:
        """Of one draw's analog phases."""
        return (self.main_antennas,) if self.connection == "sub" else (self.main_antennas, self.rf_chains)

    @property
    def other_antennas(self) -> int:
        return len(self.other_array)

    @property
    def wavelength(self) -> float:
        return SPEED_OF_LIGHT / (self.carrier_ghz * 1e9)

    @property
    def wavenumber(self) -> float:
        return 2 * math.pi / self.wavelength

    @property
    def _gaps(self) -> int:
        """Across the aperture, which is a panel's width or a single column's height."""
        return max(self.main_antennas // self.main_rows - 1, 0) or self.main_antennas - 1

    @property
    def spacing(self) -> float:
        """Between the antennas of a main line or panel, in metres."""
        return self.aperture_m / self._gaps

    @property
    def bs_power(self) -> float:
        """P_d or P_s, in watts."""
        return watts(self.bs_power_dbm)

    @property
    def user_power(self) -> float:
        """P_u, in watts."""
        return watts(self.user_power_dbm)

    @property
    def noise_power(self) -> float:
        """σ² at every receiver, in watts."""
        return watts(self.noise_dbm)


def watts(dbm: float) -> float:
    return 10 ** ((dbm - 30) / 10)
