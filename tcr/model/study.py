"""A study in memory: the network, its tables and its settings."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from tcr.model.inputs import INPUTS, Use, used_by, with_table_fields
from tcr.model.settings import Model, Physics, Settings

if TYPE_CHECKING:
    from tcr.model.contingency import Contingency
    from tcr.model.network import Network
    from tcr.model.weather import Weather


@dataclass(frozen=True, eq=False)
@with_table_fields(name for name, table in INPUTS.items() if table.used_by)
class Study:
    """What `load_study` returns. Change a part with `dataclasses.replace`.

    Tables are in long form with the columns of docs/formats.md: `time` in UTC, ids as text or categoricals of text.
    An optional column is either absent or NaN where it has no value. `notes` say how the inputs were understood, and
    end with the `warnings`, each marked as one. Every other table of a study file's `[inputs]` that a stage uses is a
    field too, under its key there.
    """

    network: Network
    candidates: pd.DataFrame
    loads: pd.DataFrame | None = None
    measurements: pd.DataFrame | None = None
    weather: Weather | None = None
    lines: pd.DataFrame | None = None
    contingencies: tuple[str | Contingency, ...] = ()
    name: str = "study"
    model: Model = "dc"
    physics: Physics = "linear"
    timezone: str = "UTC"
    settings: Settings = field(default_factory=Settings)
    notes: tuple[str, ...] = ()
    switching: pd.DataFrame | None = None
    forecasts: pd.DataFrame | None = None
    shifters: pd.DataFrame | None = None
    links: pd.DataFrame | None = None
    supply: pd.DataFrame | None = None
    warnings: tuple[str, ...] = ()
    rated_times: pd.DatetimeIndex | None = None

    if TYPE_CHECKING:

        def __getattr__(self, table: str) -> pd.DataFrame | None: ...

    def tables_for(self, use: Use) -> dict[str, Any]:
        """The tables that are declared for this part of a run, by name."""
        return {name: getattr(self, name) for name in used_by(use)}

    @property
    def times(self) -> pd.DatetimeIndex:
        """The starts of the intervals to repair or, in a study without candidates, of those to rate."""
        if self.candidates.empty and self.rated_times is not None:
            return self.rated_times
        return pd.DatetimeIndex(self.candidates["time"].unique()).tz_convert("UTC").as_unit("ns").sort_values()
