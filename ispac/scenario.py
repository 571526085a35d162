"""The settings of one system, validated once. Defaults are the paper's set-up."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, ValidationInfo, field_validator, model_validator

from ispac.errors import InputError, suggestion

SPEED_OF_LIGHT = 299_792_458.0
MOST_TARGETS = 16
MOST_LOBES = (64, 12)  # that a region may span, in angle and in range
TARGET_KEYS = ("target_angle_deg", "target_range_m", "target_phase_deg")
_FIRST_KEYS = 22
_SPANS = ("user_range_m", "user_angle_deg")
_SIZES = {"aperture_m", "spacing_wavelengths"}  # of which one sets the other
_OUT_OF_RANGE = {  # by a key's name without its first word
    "angle_deg": "; angles are measured from broadside, not from the array's axis, so 120° from the axis is ±30°",
    "ghz": "; the unit is GHz, so 28e9 Hz is 28",
    "target_share": "; it is a fraction, so 10% is 0.1",
}

Link = Literal["downlink", "uplink"]
Wavefront = Literal["fresnel", "spherical", "planar"]
Decibel = Annotated[float, Field(ge=-300, le=300)]
Angle = Annotated[float, Field(gt=-90, lt=90)]
UserAngle = Annotated[float, Field(ge=-90, le=90)]
Range = Annotated[float, Field(ge=1e-3, le=1e7)]
SinrDecibel = Annotated[float, Field(ge=-100, le=100)]


class Scenario(BaseModel):
    """An immutable set of scenario keys; the page "Scenario keys" describes each. Bad values raise ``InputError``."""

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
    objective: Literal["trace", "position"] = "trace"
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
    goal: Literal["crb", "sum-rate", "min-rate", "power"] = "crb"
    max_rcrb_m: float | None = Field(default=None, gt=0)

    def __init__(self, /, **settings: Any) -> None:
        try:
            super().__init__(**settings)
        except ValidationError as error:
            raise InputError(_explain(error)) from None

    @field_validator("*", mode="before")
    @classmethod
    def _plain_value(cls, value: Any, info: ValidationInfo) -> Any:
        if hasattr(value, "tolist"):
            value = value.tolist()
        if info.field_name in TARGET_KEYS and isinstance(value, list | tuple) and len(value) == 1:
            value = value[0]
        if info.field_name in _SPANS and not (isinstance(value, list | tuple) and len(value) == 2):
            raise ValueError("it should be [lowest, highest]")
        if info.field_name != "cancel_echo" and any(
            isinstance(item, bool) for item in (value if isinstance(value, list | tuple) else [value])
        ):
            raise ValueError("true and false are not valid here")
        return value.strip().lower().replace("center", "centre") if isinstance(value, str) else value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        antennas, chains = self.main_antennas, self.rf_chains
        if self.spacing_wavelengths is not None:
            aperture = self.spacing_wavelengths * self.wavelength * (antennas - 1)
            # Only a dump of this very scenario has both.
            if "aperture_m" in self.model_fields_set and self.aperture_m != aperture:
                raise ValueError("give spacing_wavelengths or aperture_m, not both: each sets the other")
            vars(self)["aperture_m"] = aperture
            self.model_fields_set.discard("aperture_m")
        for key in (key for key in _SPANS if getattr(self, key)[0] > getattr(self, key)[1]):
            raise ValueError(f"{key} must be [lowest, highest], not {list(getattr(self, key))}")
        if chains > antennas:
            raise ValueError(f"rf_chains = {chains} must be at most main_antennas = {antennas}")
        if antennas % chains and self.connection == "sub":
            divisors = ", ".join(str(n) for n in range(1, antennas + 1) if antennas % n == 0)
            raise ValueError(f"rf_chains = {chains} must divide main_antennas = {antennas}: use {divisors}")
        if self.users > chains:
            raise ValueError(f"users = {self.users} needs at least as many rf_chains, not {chains}")
        if isinstance(self.min_sinr_db, tuple) and len(self.min_sinr_db) != self.users:
            raise ValueError(f"min_sinr_db lists {len(self.min_sinr_db)} values for users = {self.users}")
        if self.link == "uplink" and self.echo_receiver == "main":
            raise ValueError('echo_receiver = "main" is monostatic, which is for the downlink only')
        counts = {key: len(value) for key in TARGET_KEYS if isinstance(value := getattr(self, key), tuple)}
        if set(counts.values()) - {self.targets} or not 0 < self.targets <= MOST_TARGETS:
            listed = " and ".join(f"{key} lists {count}" for key, count in counts.items())
            raise ValueError(
                f"{listed} values, but each target needs one, and there may be 1 to {MOST_TARGETS} targets"
            )
        if self.goal.endswith("rate") and not self.users:
            raise ValueError(f'goal = "{self.goal}" needs users, and there are none')
        if self.goal == "power" and not self.senses and (self.link == "uplink" or not self.users):
            raise ValueError('goal = "power" needs max_rcrb_m here: the base station sends only its probe')
        if self.has_region:
            self._check_region()
        return self

    def _check_region(self) -> None:
        if self.targets > 1:
            raise ValueError("target_spread_deg and target_spread_m take one target, not several")
        (angle, distance), across, along = self.places[0], self.target_spread_deg, self.target_spread_m
        if abs(angle) + across >= 90:
            raise ValueError(
                f"target_spread_deg = {across:g} around {angle:g}° reaches ±90°; keep it under {90 - abs(angle):g}"
            )
        if along >= distance:
            raise ValueError(
                f"target_spread_m = {along:g} around {distance:g} m reaches 0 m; keep it under {distance:g}"
            )
        lobes = self.lobes(math.radians(angle), distance, math.radians(across), along)
        for key, count, most in zip(("target_spread_deg", "target_spread_m"), lobes, MOST_LOBES, strict=True):
            if count > most:
                raise ValueError(
                    f"the region is too wide for this array: it spans {count:.0f} beamwidths, and at most {most} "
                    f"can be designed for; lower {key}, or cover the region in parts"
                )

    def lobes(self, angle: float, distance: float, across: float, along: float) -> tuple[float, float]:
        """How many beamwidths a rectangle spans in angle and in range, from its centre and half-widths."""
        aperture = max(self.aperture_m / self.wavelength, self.assist_antennas / 2 * (self.echo_receiver == "assist"))
        bend = (self.aperture_m * math.cos(max(0, abs(angle) - across))) ** 2 / (2 * self.wavelength)
        sines = math.sin(angle + across) - math.sin(angle - across)
        return sines * aperture, bend * (1 / (distance - along) - 1 / (distance + along))

    def table(self) -> dict[str, Any]:
        """The keys as they are stored. A scenario that needs no newer key still opens in older releases."""
        fields = list(Scenario.model_fields.items())[_FIRST_KEYS:]
        unused = {key for key, field in fields if getattr(self, key) == field.default}
        return self.model_dump(
            mode="json", exclude=unused | (set() if "spacing_wavelengths" in unused else {"aperture_m"})
        )

    @classmethod
    def over(cls, table: Mapping[str, Any], changes: Mapping[str, Any]) -> "Scenario":
        """A stored ``table`` with ``changes``. A stored aperture gives way to a new spacing, and vice versa."""
        return cls(
            **{key: table[key] for key in table if key not in _SIZES or not _SIZES & changes.keys()} | dict(changes)
        )

    def __repr_args__(self) -> Any:
        return [(key, getattr(self, key)) for key in self.table()]

    def replace(self, **changes: Any) -> "Scenario":
        """A validated copy with some keys changed."""
        return Scenario(**{**self.model_dump(exclude_unset=True), **changes})

    @property
    def targets(self) -> int:
        lists = [value for value in (self.target_angle_deg, self.target_range_m) if isinstance(value, tuple)]
        return len(lists[0]) if lists else 1

    @property
    def places(self) -> list[tuple[float, float]]:
        """Each target's angle in degrees, and its range."""
        both = (
            v if isinstance(v, tuple) else (v,) * self.targets for v in (self.target_angle_deg, self.target_range_m)
        )
        return list(zip(*both, strict=True))

    @property
    def has_region(self) -> bool:
        return bool(self.target_spread_deg or self.target_spread_m)

    @property
    def cap(self) -> float | None:
        """On the objective, for a goal other than the CRB."""
        return None if self.goal == "crb" or self.max_rcrb_m is None else self.max_rcrb_m**2

    @property
    def senses(self) -> bool:
        """Whether anything is asked for the target."""
        return bool(self.goal == "crb" or self.cap or self.min_target_share)

    @property
    def hears_echo(self) -> bool:
        """Whether the echo disturbs the users."""
        return self.link == "uplink" and not self.cancel_echo

    @property
    def fully_digital(self) -> bool:
        return self.rf_chains == self.main_antennas and self.connection == "sub"

    @property
    def phase_shape(self) -> tuple[int, ...]:
        """Of one draw's analog phases."""
        return (self.main_antennas,) if self.connection == "sub" else (self.main_antennas, self.rf_chains)

    @property
    def other_antennas(self) -> int:
        """On the other side of the echo from the main array's RF chains."""
        return self.assist_antennas if self.echo_receiver == "assist" else self.main_antennas

    @property
    def wavelength(self) -> float:
        return SPEED_OF_LIGHT / (self.carrier_ghz * 1e9)

    @property
    def wavenumber(self) -> float:
        return 2 * math.pi / self.wavelength

    @property
    def spacing(self) -> float:
        """Between the main array's antennas, in metres."""
        return self.aperture_m / (self.main_antennas - 1)

    @property
    def bs_power(self) -> float:
        """P_d or P_s, in watts."""
        return _watts(self.bs_power_dbm)

    @property
    def user_power(self) -> float:
        """P_u, in watts."""
        return _watts(self.user_power_dbm)

    @property
    def noise_power(self) -> float:
        """σ² at every receiver, in watts."""
        return _watts(self.noise_dbm)


ScenarioLike = Scenario | Mapping[str, Any] | None


def as_scenario(scenario: ScenarioLike) -> Scenario:
    if isinstance(scenario, Scenario):
        return scenario
    if scenario is not None and not isinstance(scenario, Mapping):
        raise InputError(
            f"expected a Scenario or a mapping of its keys, not {scenario!r:.60}; load_scenario reads a file"
        )
    return Scenario(**scenario or {})


def _watts(dbm: float) -> float:
    return 10 ** ((dbm - 30) / 10)


def _explain(error: ValidationError) -> str:
    problems = error.errors()
    # A value for "one number or a list" fails both ways: report the way that it was written.
    first = next((p for p in problems if len(p["loc"]) > 2), problems[0])
    reason = first["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if not first["loc"]:
        return reason
    key = str(first["loc"][0])
    if first["type"] == "extra_forbidden":
        return f"unknown scenario key {key!r}; {suggestion(key, list(Scenario.model_fields))}"
    hint = _OUT_OF_RANGE.get(key.split("_", 1)[1], "") if "_" in key and "_than" in first["type"] else ""
    return f"{key} = {first['input']!r} is not valid: {reason}{hint}"
