"""What differs by time in a network.

A study has one `Network`, with every bus, line, unit and link that it ever has. `Network.changes` has a row for each
span of time in which one cell of those tables has another value:

    start, end      when it holds, in UTC. NaT is "since ever" or "until further notice"
    table, column   the cell's table ("buses", "lines", "units" or "links") and column
    id              the cell's row
    value, text     the number or flag, or else the word (a bus's id or role)

A later row overrides an earlier one, so a schedule is laid over hourly files by appending it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tcr.arrays import Bools, Floats, Ints
from tcr.model.network import Network

EVER, NEVER = np.iinfo(np.int64).min, np.iinfo(np.int64).max

_TEXT_COLUMNS = ("from_bus", "to_bus", "bus", "role", "rated_in", "held_bus")
# Columns that bound a flow, a voltage or a move, and enter no power flow.
LIMIT_COLUMNS = (
    *("rating_mw", "emergency_ratio", "short_term_ratio", "emergency_mw", "short_term_mw", "terminal_mw"),
    *("emergency_minutes", "short_term_minutes", "from_end_ratio", "to_end_ratio"),
    *("shift_min_deg", "shift_max_deg", "shift_step_deg", "v_min_pu", "v_max_pu", "min_mw", "max_mw"),
)
# Columns that price a move. They make no network of their own.
PRICE_COLUMNS = ("marginal_cost",)
_CORRECTED_BY_DIFFERENCE = ("shift_deg", "shunt_mw", "shunt_mvar", "v_set_pu")
_ZERO_WHEN_OUT = {
    "units": ["p_mw", "q_mvar", "p_min_mw", "p_max_mw", "q_min_mvar", "q_max_mvar", "curative_mw"],
    "links": ["p_mw", "min_mw", "max_mw", "loss_mw"],
}


def spans(
    table: str, column: str, ids: ArrayLike, values: ArrayLike, start: object = pd.NaT, end: object = pd.NaT
) -> pd.DataFrame:
    """Rows for `Network.changes`. `values`, `start` and `end` are one for all the ids, or one for each."""
    rows = pd.DataFrame({"id": np.asarray(ids, object)})
    for name, moments in (("start", start), ("end", end)):
        stamps = pd.to_datetime(moments if np.ndim(moments) else [moments] * len(rows), utc=True)  # type: ignore[arg-type]
        rows[name] = pd.DatetimeIndex(stamps).as_unit("ns")
    is_text = column in _TEXT_COLUMNS
    rows["value"] = np.nan if is_text else np.broadcast_to(np.asarray(values, float), len(rows))
    rows["text"] = np.broadcast_to(np.asarray(values if is_text else "", object), len(rows))
    return rows.assign(table=table, column=column)[["start", "end", "table", "column", "id", "value", "text"]]


def with_changes(network: Network, *rows: pd.DataFrame) -> Network:
    """The network with these `spans` laid over those that it has."""
    parts = [part for part in (network.changes, *rows) if part is not None and len(part)]
    return replace(network, changes=pd.concat(parts, ignore_index=True)) if parts else network


def keeping(network: Network, kept: Bools | pd.Series) -> Network:
    """The network with only these rows of its changes."""
    assert network.changes is not None
    return replace(network, changes=network.changes[kept].reset_index(drop=True) if np.any(kept) else None)


def between(network: Network, start: pd.Timestamp | None, end: pd.Timestamp | None) -> Network:
    """The network with only the changes that hold at some time from `start` until `end`. None leaves a side open."""
    if network.changes is None:
        return network
    too_early = network.changes["end"] <= start if start is not None else False
    too_late = network.changes["start"] >= end if end is not None else False
    return keeping(network, ~np.broadcast_to(too_early | too_late, len(network.changes)))


def without_limit_changes(network: Network) -> Network:
    """The network with only the changes that enter a power flow."""
    return network if network.changes is None else keeping(network, ~network.changes["column"].isin(LIMIT_COLUMNS))


def corrected(network: Network, table: str, column: str, factor: ArrayLike = 1.0, offset: ArrayLike = 0.0) -> Network:
    """The network with `factor` times a column, plus `offset`, at every time. Each is one number, or one a row."""
    own = getattr(network, table)
    factors, offsets = (np.broadcast_to(np.asarray(values, float), len(own)) for values in (factor, offset))
    network = replace(network, **{table: own.assign(**{column: own[column] * factors + offsets})})
    if network.changes is None:
        return network
    changes = network.changes.copy()
    chosen = (changes["table"] == table) & (changes["column"] == column)
    row = own.index.get_indexer(changes.loc[chosen, "id"])
    changes.loc[chosen, "value"] = changes.loc[chosen, "value"] * factors[row] + offsets[row]
    return replace(network, changes=changes)


def with_correction(network: Network, table: str, column: str, nominal: pd.Series, calibrated: pd.Series) -> Network:
    """The network with a column corrected at every time as `nominal` was to `calibrated`. Both are by id.

    An angle or a shunt keeps the same difference, and any other value the same ratio. Other ids are left as they are.
    """
    ids = getattr(network, table).index
    before = nominal.reindex(ids).to_numpy(float)
    after = calibrated.reindex(ids).to_numpy(float)
    differs = np.isfinite(before) & np.isfinite(after) & (before != after)
    by_ratio = differs & (before != 0) & (column not in _CORRECTED_BY_DIFFERENCE)
    factor = np.divide(after, before, out=np.ones(len(ids)), where=by_ratio)
    offset = np.subtract(after, before, out=np.zeros(len(ids)), where=differs & ~by_ratio)
    return corrected(network, table, column, factor, offset) if differs.any() else network


def lowest_within(
    network: Network, table: str, column: str, times: pd.DatetimeIndex, step_h: float
) -> Annotated[np.ndarray, "n_time n_row"]:
    """A column's lowest value within each of the intervals that begin at the sorted `times`."""
    return _within(np.fmin, network, table, column, times, step_h)


def highest_within(
    network: Network, table: str, column: str, times: pd.DatetimeIndex, step_h: float
) -> Annotated[np.ndarray, "n_time n_row"]:
    """Likewise its highest."""
    return _within(np.fmax, network, table, column, times, step_h)


def _within(
    extreme: np.ufunc, network: Network, table: str, column: str, times: pd.DatetimeIndex, step_h: float
) -> np.ndarray:
    if network.changes is None or not len(times):
        return over_time(network, table, column, times)
    begins_ns = times.as_unit("ns").asi8
    changes = _rows_of(network.changes, table, column, "in_service")
    events_ns = np.r_[nanoseconds(changes["start"], EVER), nanoseconds(changes["end"], NEVER)]
    interval = np.searchsorted(begins_ns, events_ns, "right") - 1
    is_inside = (interval >= 0) & (events_ns < begins_ns[interval] + round(step_h * 3600e9))
    moments_ns = np.union1d(begins_ns, events_ns[is_inside])
    values = over_time(network, table, column, pd.to_datetime(moments_ns, utc=True))
    return extreme.reduceat(values, np.searchsorted(moments_ns, begins_ns), axis=0)


def over_time(
    network: Network, table: str, column: str, times: pd.DatetimeIndex
) -> Annotated[np.ndarray, "n_time n_row"]:
    """A column as it is at each of the sorted `times`, with zeros for a unit or a link that is then out of service."""
    own = getattr(network, table)[column].to_numpy()
    values = np.broadcast_to(own, (len(times), len(own)))
    if network.changes is None:
        return values
    rows = _rows_of(network.changes, table, column)
    if len(rows):
        (series,) = series_of(network, rows, times.as_unit("ns").asi8)
        values = values.copy()
        values[:, series.rows] = series.values
    if column in _ZERO_WHEN_OUT.get(table, ()):
        values = np.where(over_time(network, table, "in_service", times), values, 0.0)
    return values


def _rows_of(changes: pd.DataFrame, table: str, *columns: str) -> pd.DataFrame:
    rows = changes[changes["column"].isin(columns)]
    return rows[rows["table"].isin([table])]


@dataclass(frozen=True, eq=False)
class ColumnSeries:
    """The values that some `rows` of one column take at some moments."""

    table: str
    column: str
    rows: Annotated[Ints, "n_row"]
    values: Annotated[np.ndarray, "n_moment n_row"]

    def codes(self) -> Annotated[Floats, "n_moment n_row"]:
        """Numbers that are equal where the values are."""
        if self.values.dtype == object:
            return pd.factorize(self.values.ravel())[0].reshape(self.values.shape).astype(float)
        return self.values.astype(float) + 0.0


def series_of(network: Network, changes: pd.DataFrame, moments_ns: Ints) -> list[ColumnSeries]:
    """What `changes` make of each column that they touch, at the sorted moments."""
    found = []
    for (table, column), rows in changes.groupby(["table", "column"], sort=True):
        own = getattr(network, table)
        position = own.index.get_indexer(rows["id"])
        if (position < 0).any():
            raise KeyError(f"a change names {rows['id'].iloc[position.argmin()]!r}, which is not among the {table}")
        touched, place = np.unique(position, return_inverse=True)
        given = rows["text" if column in _TEXT_COLUMNS else "value"].to_numpy()
        own_values = own[column].to_numpy()[touched]
        values = np.tile(own_values.astype(float) if own_values.dtype.kind == "i" else own_values, (len(moments_ns), 1))
        first = np.searchsorted(moments_ns, nanoseconds(rows["start"], EVER))
        last = np.searchsorted(moments_ns, nanoseconds(rows["end"], NEVER))
        n_moment = np.maximum(last - first, 0)
        row = np.repeat(np.arange(len(rows)), n_moment)
        moment = first[row] + np.arange(len(row)) - (np.cumsum(n_moment) - n_moment)[row]
        latest_row = np.full(values.shape, -1)
        np.maximum.at(latest_row, (moment, place[row]), row)
        is_changed = latest_row >= 0
        values[is_changed] = given[latest_row[is_changed]]
        found.append(ColumnSeries(table, column, touched, values))
    return found


def variant(network: Network, series: list[ColumnSeries], moment: int) -> Network:
    """The network as it is at one of the series' moments. It has no changes of its own."""
    tables: dict[str, pd.DataFrame] = {}
    for each in series:
        own = getattr(network, each.table)
        values = own[each.column].to_numpy(each.values.dtype, copy=True)
        values[each.rows] = each.values[moment]
        if each.table not in tables:
            tables[each.table] = own.copy(deep=False)
        tables[each.table][each.column] = values
    for table, columns in _ZERO_WHEN_OUT.items():
        if table in tables and not (live := tables[table]["in_service"]).all():
            tables[table] = tables[table].assign(**{name: tables[table][name].where(live, 0.0) for name in columns})
    if "units" in tables:
        units = tables["units"]
        units["participation"] = units["participation"].mask(~units["in_service"] & units["participation"].notna(), 0.0)
        tables["buses"] = _without_idle_holders(tables.get("buses", network.buses), units, network.units)
    changed = replace(network, changes=None, **tables)
    if not any(each.column in _TEXT_COLUMNS for each in series):
        # Looking ids up again would take longer than a small grid's power flow.
        vars(changed).update(from_index=network.from_index, to_index=network.to_index, unit_index=network.unit_index)
    return changed


def _without_idle_holders(buses: pd.DataFrame, units: pd.DataFrame, usual: pd.DataFrame) -> pd.DataFrame:
    """A bus holds no voltage once every unit that held it is out of service or stopped."""
    holding = units["holds_voltage"] & units["in_service"]
    is_at_pv_bus = buses["role"].reindex(units["bus"]).to_numpy() == "pv"
    dropped = (usual["holds_voltage"] | (units["regulates"] & is_at_pv_bus)) & ~holding
    idle = buses.index.isin(units.loc[dropped, "bus"]) & ~buses.index.isin(units.loc[holding, "bus"])
    return buses.assign(role=buses["role"].mask(idle, "pq")) if idle.any() else buses


def nanoseconds(stamps: pd.Series, missing: int) -> Ints:
    return np.where(stamps.isna(), missing, stamps.to_numpy("datetime64[ns]").view(np.int64))
