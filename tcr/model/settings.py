"""The `[settings]` and `[site]` tables of a study."""

from __future__ import annotations

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

from tcr.errors import InputError, Problem

Model = Literal["dc", "lindistflow"]
Physics = Literal["linear", "ac"]
Limit = Literal["current", "mva", "mw"]
Method = Literal["tcr", "paper", "tcr0", "naive", "robust", "chance-quantile"]
Objective = Literal["l1", "quadratic", "fewest-moves"]


class _Frozen(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Site(_Frozen):
    """Where the grid is, for the sun's position and the density of the air.

    Attributes:
        latitude: degrees north.
        longitude: degrees east.
        altitude_m: height above the sea.
    """

    latitude: float = Field(ge=-90, le=90)
    longitude: float = Field(ge=-180, le=180)
    altitude_m: float = Field(default=0.0, ge=-500, le=6000)


class Settings(_Frozen):
    """Everything that steers a run. Each stage names the fields it reads, so a change recomputes no more."""

    fdr: float = Field(default=0.1, gt=0, lt=1, description="False discovery rate of the findings.")
    risk: float = Field(default=0.02, ge=0.001, le=0.5, description="Chance that an hour breaks any true limit.")
    history_days: float = Field(default=60, gt=0, le=3660, description="Days of readings to calibrate on.")
    method: Method = Field(default="tcr", description="How the model is calibrated and margins are set.")
    objective: Objective = Field(default="l1", description="What the repair minimises.")
    prices: Literal["flat", "cost_curves"] = Field(
        default="flat",
        description="What a unit without bids costs to move. On its cost curve, one that goes down pays back its fuel.",
    )
    balance: Literal["load", "keep"] = Field(
        default="load", description="Meet the load, or keep the candidate's total."
    )
    losses: Literal["either", "participation", "reference"] = Field(
        default="either",
        description="Who takes an AC flow's losses: the units by `participation`, or the reference bus. "
        "`either` shares them, with a margin for the other. With no `participation` given, the reference bus does.",
    )
    limit: Limit | None = Field(
        default=None, description="What a rating limits. By default `current` under AC physics, else `mw`."
    )
    reactive_limits: bool = Field(default=False, description="A generator at its Mvar limit stops holding its voltage.")
    accept_unmodelled: tuple[str, ...] = Field(
        default=(),
        description="Ids or kinds of the network's unmodelled devices that you know to be blocked or harmless.",
    )
    max_switched: int = Field(default=3, ge=0, description="Most `switches` out of their scheduled state in one hour.")
    feedback: bool = Field(
        default=True, description="Widen margins while earlier certificates break more often than their risk."
    )
    time_limit_s: float | None = Field(
        default=None,
        gt=0,
        le=1e7,
        description="Seconds after which a run publishes the hours that are done, and leaves the rest uncertified.",
    )

    min_effect: float = Field(default=0.05, ge=0, lt=1, description="Smallest relative error worth a finding.")
    seed: int = Field(default=0, ge=0, description="Seed of the error samples.")
    robust_margin: float = Field(default=0.15, ge=0, lt=1, description="Share of each limit that `robust` holds back.")
    regime_bins: int = Field(default=4, ge=1, le=20, description="Weather regimes an axis, for `paper` and `tcr0`.")

    ambient_ratings: bool = Field(
        default=False,
        description="Trust a rating from air temperature and sun, at the reference wind, where `lines` has no meter.",
    )
    reference_temp_c: float = Field(default=25.0, ge=-40, le=60, description="Air temperature behind static ratings.")
    reference_wind_m_s: float = Field(default=0.61, ge=0, le=20, description="Cross wind behind static ratings.")
    reference_irradiance_w_m2: float = Field(default=1000.0, ge=0, le=1500, description="Sun behind static ratings.")
    unknown_wind_angle_deg: float = Field(
        default=0.0, ge=0, le=90, description="Angle between wind and line where either direction is unknown."
    )
    cautious_sun: bool = Field(
        default=False,
        description="Where only `ghi` is given, take it as beam from the sun, as far as a clear sky allows.",
    )

    @field_validator("accept_unmodelled", mode="before")
    @classmethod
    def _as_names(cls, names: object) -> object:
        """One name needs no list, and an id that is a number no quotes."""
        listed = names if isinstance(names, list | tuple) else [names]
        return [str(name) if type(name) is int else name for name in listed]

    def limited(self, physics: Physics) -> Limit:
        """What a rating limits under `physics`. Linear physics knows no currents, so there only MW can be limited."""
        if physics != "ac" and self.limit in ("current", "mva"):
            what = f'limit = "{self.limit}" needs the Mvar and voltages that only the AC flow has'
            raise InputError(Problem("study", "key settings.limit", what, 'Set physics = "ac", or limit = "mw".'))
        return self.limit or ("current" if physics == "ac" else "mw")
