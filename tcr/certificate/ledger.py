"""Gathers rows span by span as arrays, since a DataFrame for each day would cost more than its repair."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tcr.model.certificates import DTYPES, empty_table

# Rows by column. `time` is an array, and a single value stands for its whole column.
Columns = dict[str, Any]


def take(rows: Columns, which: np.ndarray) -> Columns:
    """Some of the rows, by a mask or by their positions."""
    return {name: values[which] if isinstance(values, np.ndarray) else values for name, values in rows.items()}


def stack(parts: list[Columns], dtypes: Mapping[str, Any]) -> Columns:
    """Join groups of rows, keeping the columns of `dtypes`."""
    edges = np.cumsum([0] + [len(part["time"]) for part in parts]).tolist()
    columns: Columns = {name: np.empty(edges[-1], dtype) for name, dtype in dtypes.items()}
    for part, start, stop in zip(parts, edges, edges[1:], strict=False):
        for name, column in columns.items():
            column[start:stop] = part[name]
    return columns


def frame(table: str, parts: list[Columns]) -> pd.DataFrame:
    """One of the certificate tables, in order of time. The parts' times are in nanoseconds."""
    if not parts:
        return empty_table(table)
    columns = stack(parts, DTYPES[table])
    if (np.diff(columns["time"]) < 0).any():
        columns = take(columns, np.argsort(columns["time"], kind="stable"))
    columns["time"] = pd.DatetimeIndex(columns["time"].view("datetime64[ns]"), tz="UTC")
    return pd.DataFrame(columns, copy=False)
