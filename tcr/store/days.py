"""Certificates as one table: a row for each interval, with its other tables nested in list columns.

One rename can then publish a whole day, and every file of one format version has the same schema.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import groupby

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tcr.model.catalogue import CONTRACTS
from tcr.model.certificates import COLUMNS

TABLES = tuple(COLUMNS)
NESTED = tuple(name for name in TABLES if name != "decisions")
# What an earlier release meant by a column that it lacks. The others are unknown, and read as null.
IMPLIED = {"crossing_gain": 0.0, "forecast_error_cost": 0.0, "topology": 0, "after_moves": False}
IMPLIED |= dict.fromkeys(["switching_cost", "switching_saving", "switching_gap"], 0.0)


def to_arrow(name: str, frame: pd.DataFrame) -> pa.Table:
    """A table with the column types of its contract, even where a column holds no value."""
    types = _types(name)
    columns = {}
    for column, values in frame.items():
        array = pa.array(values, from_pandas=True)
        if column in types:
            array = pa.nulls(len(array), types[column]) if array.null_count == len(array) else array.cast(types[column])
        columns[column] = array
    return pa.table(columns)


def nest(tables: Mapping[str, pa.Table]) -> pa.Table:
    """Fold each table's rows into the decision of their time."""
    nested = _by_time(tables["decisions"]).replace_schema_metadata()
    times = nested["time"].to_numpy()
    for name in NESTED:
        rows = _by_time(tables[name])
        row_times = rows["time"].to_numpy()
        begins, ends = (np.searchsorted(row_times, times, side) for side in ("left", "right"))
        if (ends - begins).sum() != len(rows):
            raise ValueError(f"{name} has rows at a time with no decision")
        rows = rows.drop_columns("time")
        items = pa.StructArray.from_arrays([column.combine_chunks() for column in rows.columns], rows.column_names)
        offsets = pa.array(np.r_[begins, len(rows)], pa.int32())
        nested = nested.append_column(name, pa.ListArray.from_arrays(offsets, items))
    return nested


def flatten(nested: pa.Table, name: str) -> pa.Table:
    """Take one flat table out of nested certificates. It has today's columns, whichever version wrote them."""
    if name == "decisions":
        flat = nested.drop_columns([column for column in NESTED if column in nested.column_names])
    elif name in nested.column_names:
        lists = nested[name].combine_chunks()
        times = nested["time"].take(pc.list_parent_indices(lists))
        items = lists.flatten()
        flat = pa.table([times, *items.flatten()], names=["time", *(field.name for field in items.type)])
    else:
        flat = pa.table({})
    return _completed(flat, name)


def flatten_days(days: Sequence[pa.Table], name: str) -> pa.Table:
    """One flat table of any number of days, of any format versions."""
    alike = [pa.concat_tables(group) for _, group in groupby(days, key=lambda day: day.schema)]
    return pa.concat_tables([flatten(nested, name) for nested in alike or [pa.table({})]], promote_options="default")


def _completed(flat: pa.Table, name: str) -> pa.Table:
    if not (lacking := [column for column in COLUMNS[name] if column not in flat.column_names]):
        return flat
    types = _types(name)
    added = {column: pa.repeat(pa.scalar(IMPLIED.get(column), types[column]), len(flat)) for column in lacking}
    columns = dict(zip(flat.column_names, flat.columns, strict=True)) | added
    return pa.table({column: columns[column] for column in (*COLUMNS[name], *flat.column_names)})


def _types(name: str) -> dict[str, pa.DataType]:
    return {field.name: field.type for field in CONTRACTS[name].schema}


def _by_time(table: pa.Table) -> pa.Table:
    times = table["time"].to_numpy()
    return table if (times[1:] >= times[:-1]).all() else table.sort_by("time")
