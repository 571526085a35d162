"""The settings of one system, validated once. Defaults are the paper's set-up."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from ispac.errors import InputError, suggestion

SPEED_OF_LIGHT = 299_792_458.0

Link = Literal["downlink", "uplink"]
Wavefront = Literal["fresnel", "spherical", "planar"]
Decibel = Annotated[float, Field(ge=-300, le=300)]
SinrDecibel = Annotated[float, Field(ge=-100, le=100)]


class Scenario(BaseModel):
    """An immutable set of scenario keys; docs/model.md describes each. Bad values raise ``InputError``."""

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
    target_angle_deg: float = Field(default=45.0, gt=-90, lt=90)
    target_range_m: float = Field(default=20.0, ge=1e-3, le=1e7)
    echo_loss: Literal["round-trip", "two-hop"] = "round-trip"
    sensing_snr_db: Decibel | None = None
    min_target_share: float = Field(default=0.0, ge=0, lt=1)
    objective: Literal["trace", "position"] = "trace"
    channel_gain_db: Decibel = 0.0

    def __init__(self, /, **settings: Any) -> None:
        try:
            super().__init__(**settings)
        except ValidationError as error:
            raise InputError(_explain(error)) from None

    @field_validator("*", mode="before")
    @classmethod
    def _plain_value(cls, value: Any) -> Any:
        if hasattr(value, "tolist"):
            value = value.tolist()
        if any(isinstance(item, bool) for item in (value if isinstance(value, list | tuple) else [value])):
            raise ValueError("true and false are not valid here")
        return value.strip().lower() if isinstance(value, str) else value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        antennas, chains = self.main_antennas, self.rf_chains
        if antennas % chains:
            divisors = ", ".join(str(n) for n in range(1, antennas + 1) if antennas % n == 0)
            raise ValueError(f"rf_chains = {chains} must divide main_antennas = {antennas}: use {divisors}")
        if self.users > chains:
            raise ValueError(f"users = {self.users} needs at least as many rf_chains, not {chains}")
        if isinstance(self.min_sinr_db, tuple) and len(self.min_sinr_db) != self.users:
            raise ValueError(f"min_sinr_db lists {len(self.min_sinr_db)} values for users = {self.users}")
        return self

    def replace(self, **changes: Any) -> "Scenario":
        """A validated copy with some keys changed."""
        return Scenario(**{**self.model_dump(exclude_unset=True), **changes})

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
    return f"{key} = {first['input']!r} is not valid: {reason}"
