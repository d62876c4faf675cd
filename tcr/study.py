"""A study in memory: the network, its tables and its settings."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from tcr.settings import Model, Physics, Settings

if TYPE_CHECKING:
    import pandas as pd

    from tcr.grid.network import Network
    from tcr.weather.series import Weather


@dataclass(frozen=True, eq=False)
class Study:
    """What `load_study` returns. Change a part with `dataclasses.replace`.

    Tables are in long form with the columns of docs/formats.md: `time` in UTC, ids as text or categoricals of text.
    An optional column is either absent or NaN where it has no value.
    """

    network: Network
    candidates: pd.DataFrame
    loads: pd.DataFrame | None = None
    measurements: pd.DataFrame | None = None
    weather: Weather | None = None
    lines: pd.DataFrame | None = None
    contingencies: tuple[str, ...] = ()
    name: str = "study"
    model: Model = "dc"
    physics: Physics = "linear"
    timezone: str = "UTC"
    settings: Settings = field(default_factory=Settings)
    notes: tuple[str, ...] = ()
