"""The tables that make up the certificates of some hours. Their columns are declared in `tcr.model.tables`."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from tcr.model.tables import (
    actions,
    balances,
    constraints,
    decisions,
    forecast_shares,
    islanding,
    loadings,
    proofs,
    ratings,
    setpoints,
    unenforced,
    voltages,
)

_TABLES = (
    *(decisions, setpoints, constraints, balances, loadings, ratings),
    *(actions, voltages, islanding, forecast_shares, proofs, unenforced),
)
_TYPES = {"time": np.int64, "text": object, "number": float, "count": np.int64, "flag": bool}

# Each table's columns with their NumPy types; a time counts nanoseconds. Optional ones are added on publishing.
DTYPES: dict[str, dict[str, Any]] = {
    table.CONTRACT.name: {column.name: _TYPES[column.kind] for column in table.CONTRACT.columns if not column.optional}
    for table in _TABLES
}
COLUMNS: dict[str, tuple[str, ...]] = {name: tuple(columns) for name, columns in DTYPES.items()}

# Limits on a size, whatever its direction: `limit` is positive, and the bound on `value` is `side * limit`.
SYMMETRIC_KINDS = ("flow", "ramp", "ramp_ahead")


def empty_table(name: str) -> pd.DataFrame:
    return _empty_table(name).copy()


@cache
def _empty_table(name: str) -> pd.DataFrame:
    columns = {column: np.empty(0, dtype) for column, dtype in DTYPES[name].items()}
    return pd.DataFrame(columns | {"time": pd.DatetimeIndex([], dtype="datetime64[ns, UTC]")})


@dataclass(frozen=True, eq=False)
class Certificates:
    """What was decided for each hour and why, as flat tables with `time` in UTC.

    `warnings` need attention. `notes` say what the stated risk leaves out.
    """

    decisions: pd.DataFrame
    setpoints: pd.DataFrame
    constraints: pd.DataFrame
    balances: pd.DataFrame
    loadings: pd.DataFrame
    ratings: pd.DataFrame
    warnings: tuple[str, ...] = ()
    actions: pd.DataFrame = field(default_factory=partial(empty_table, "actions"))
    voltages: pd.DataFrame = field(default_factory=partial(empty_table, "voltages"))
    islanding: pd.DataFrame = field(default_factory=partial(empty_table, "islanding"))
    forecast_shares: pd.DataFrame = field(default_factory=partial(empty_table, "forecast_shares"))
    proofs: pd.DataFrame = field(default_factory=partial(empty_table, "proofs"))
    notes: tuple[str, ...] = ()
    unenforced: pd.DataFrame = field(default_factory=partial(empty_table, "unenforced"))

    @classmethod
    def concat(cls, parts: Iterable[Certificates]) -> Certificates:
        """Join the certificates of different hours, in the order given."""
        parts = list(parts)
        joined: dict[str, Any] = {}
        for name in COLUMNS:
            frames = [getattr(part, name) for part in parts]
            joined[name] = pd.concat([frame for frame in frames if len(frame)] or frames[:1], ignore_index=True)
        for name in ("warnings", "notes"):
            joined[name] = tuple(dict.fromkeys(text for part in parts for text in getattr(part, name)))
        return cls(**joined)

    def between(self, start: pd.Timestamp, end: pd.Timestamp) -> Certificates:
        """The hours from `start` up to, but not including, `end`."""
        tables = {}
        for name in COLUMNS:
            table = getattr(self, name)
            tables[name] = table[(table["time"] >= start) & (table["time"] < end)].reset_index(drop=True)
        return Certificates(**tables, warnings=self.warnings, notes=self.notes)
