"""The `[weather]` and `[forecast]` tables of a study."""

from __future__ import annotations

from typing import Literal
from urllib.parse import urlsplit

from pydantic import BaseModel, ConfigDict, Field, field_validator

from tcr.model.settings import Site

TempUnit = Literal["C", "F", "K"]
WindUnit = Literal["m/s", "km/h", "mph", "knots", "ft/s"]


class WeatherOptions(BaseModel):
    """What a weather file may leave unsaid."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    temp_unit: TempUnit | None = Field(default=None, description="Unit of `temp_air` in a plain table.")
    wind_unit: WindUnit | None = Field(default=None, description="Unit of `wind_speed` in a plain table.")
    wind_m_s: float | None = Field(
        default=None,
        ge=0,
        le=20,
        description="The wind of a plain table that has none. With `ambient_ratings` it is the reference wind.",
    )
    max_gap_h: float = Field(default=3.0, ge=0, le=24, description="Longest gap that is filled.")
    typical_year: bool | None = Field(default=None, description="Ignore the file's years; by default its format says.")
    both_ends: bool = Field(default=False, description="Rate each row by the worse air and wind of its two ends.")
    check_sensors: bool = Field(default=True, description="Replace what a stuck sensor gives, on the safe side.")


class ForecastOptions(BaseModel):
    """Where to fetch a forecast. Without this table nothing contacts the network."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    source: Literal["open-meteo"] = Field(default="open-meteo", description="The service.")
    url: str = Field(
        default="https://api.open-meteo.com/v1/forecast",
        description="The forecast endpoint. With a key, Open-Meteo's customer host takes its place.",
    )
    model: str | None = Field(default=None, description="A weather model's name; by default the service chooses.")
    api_key_env: str | None = Field(default=None, description="Environment variable that holds a subscriber's key.")
    timeout_s: float = Field(default=30.0, gt=0, le=600, description="Time allowed for one attempt.")
    retries: int = Field(default=3, ge=0, le=10, description="Further attempts after a passing failure.")
    stations: dict[str, Site] = Field(default={}, max_length=200, description="Places by name; by default the site.")

    @field_validator("url")
    @classmethod
    def _plain_http(cls, url: str) -> str:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.query or parts.username:
            raise ValueError("must be an http or https address, without a query or a password")
        return url
