"""The schedules table: taps, angles, shunts, set-points, link flows and ratings, past and planned."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats
from tcr.io.networks.limits import rate_columns
from tcr.io.study.ids import Ids, bus_ids, line_ids
from tcr.io.study.remedies import with_own_flow
from tcr.io.study.rows import Rows, Table, stamp
from tcr.io.tabular.raw import recoded
from tcr.model.changes import over_time, spans, with_changes
from tcr.model.network import Network
from tcr.model.tables.schedules import KINDS_BY_ELEMENT, RATE_KINDS
from tcr.names import counted, listed, quoted

_SYNONYMS = {"ratea": "rate_a_mw", "rateb": "rate_b_mw", "ratec": "rate_c_mw", "shift": "shift_deg"}
# The kinds that are one column of the network.
_COLUMNS = {"tap": ("lines", "tap"), "shift_deg": ("lines", "shift_deg"), "link_mw": ("links", "p_mw")}
_RANGES = {"tap": (0.01, 100.0), "shift_deg": (-360.0, 360.0), "voltage_setpoint_pu": (0.5, 2.0)}
_LIMITS = ("rating_mw", "emergency_ratio", "short_term_ratio", "emergency_mw", "short_term_mw")


def check_schedules(rows: Rows, network: Network) -> Table:
    """The rows sorted by time, with MATPOWER's zeros spelt out: a tap of 0 is 1, and a rating of 0 is unlimited."""
    rows.choose("kind", "a kind of schedule", _SYNONYMS)
    _match_ids(rows, network)
    _check_values(rows)
    rows.sort_and_merge_duplicates()
    frame = rows.frame
    _check_setpoints(rows, network)
    if len(frame):
        counts = frame.groupby("kind", observed=True)["id"].nunique()
        rows.notes.append(
            f"{counted(len(frame), 'row')}, {stamp(frame['time'].iloc[0])} to {stamp(frame['time'].iloc[-1])}; "
            f"series: {', '.join(f'{count:,} {kind}' for kind, count in counts.items())}"
        )
    return rows.finish()


def with_schedules(network: Network, schedules: Table | None) -> Network:
    """The network with the schedules as changes. Before an element's first row, its own value holds."""
    if schedules is None or schedules.frame.empty:
        return network
    frame = schedules.frame.astype({"kind": str, "id": str})
    of_kind = {kind: frame[frame["kind"] == kind] for kinds in KINDS_BY_ELEMENT.values() for kind in kinds}
    network = with_own_flow(network, of_kind["link_mw"]["id"])

    changes = list(_along_taps(network, of_kind["shift_deg"]))
    changes += [_held(table, column, of_kind[kind]) for kind, (table, column) in _COLUMNS.items()]
    shunts = of_kind["shunt_mvar"]
    changes.append(_held("buses", "shunt_mvar", shunts.assign(id=shunts["id"].replace(network.bus_aliases))))
    setpoints = of_kind["voltage_setpoint_pu"]
    changes.append(_held("buses", "v_set_pu", setpoints.assign(id=_unit_buses(network, setpoints))))
    changes += _ratings(network, frame[frame["kind"].isin(RATE_KINDS)])
    return with_changes(network, *changes)


def _match_ids(rows: Rows, network: Network) -> None:
    in_service = "the study that is in service"
    units, links = Ids("unit", network.units.index, in_service), Ids("link", network.links.index, in_service)
    positions = np.full(len(rows.frame), -1, np.int32)
    known: list[str] = []
    for ids in (line_ids(network), bus_ids(network), units, links):
        among = rows.frame["kind"].isin(KINDS_BY_ELEMENT[ids.noun]).to_numpy()
        if among.any():
            found = ids.match(rows, "id", among)
            np.copyto(positions, found + len(known), where=among & (found >= 0))
        known += list(ids.known)
    rows.frame["id"] = recoded(positions, known).remove_unused_categories()


def _check_values(rows: Rows) -> None:
    frame = rows.frame
    is_rating = frame["kind"].isin(RATE_KINDS)
    frame.loc[(frame["kind"] == "tap") & (frame["value"] == 0), "value"] = 1.0
    frame.loc[is_rating & (frame["value"] == 0), "value"] = np.inf
    value = frame["value"]
    for kind, (low, high) in _RANGES.items():
        outside = (frame["kind"] == kind) & ((value < low) | (value > high))
        cure = "Give the ratio in per unit, and not the tap's number." if kind == "tap" else "Give it in that unit."
        rows.flag(outside.to_numpy(), "value", f"is outside {low:g} to {high:g}, as a {kind}", cure)
    rows.flag((is_rating & (value < 0)).to_numpy(), "value", "is a negative rating", "Give its size.")
    rows.flag((~is_rating & np.isinf(value)).to_numpy(), "value", "is infinite", "Write the true, finite value.")
    if (unlimited := is_rating & (frame["kind"] == "rate_a_mw") & np.isinf(value)).any():
        names = listed(frame["id"][unlimited].unique())
        rows.warnings.append(f"a rating of 0 is unlimited, on line {names}. To open a line, use a switching table")


def _check_setpoints(rows: Rows, network: Network) -> None:
    """A bus has one voltage, which the latest row of any of its units sets."""
    setpoints = rows.frame[rows.frame["kind"] == "voltage_setpoint_pu"].astype({"id": str})
    setpoints = setpoints.assign(bus=_unit_buses(network, setpoints))
    first = setpoints.groupby(["time", "bus"])["value"].transform("first")

    def what(row: int) -> str:
        return f"differs from the set-point of another unit at bus {quoted(setpoints['bus'][row])}, {first[row]:g}"

    rows.flag(setpoints.index[setpoints["value"] != first].to_numpy(), "value", what, "Give them one voltage.")
    idle = (setpoints["bus"].map(network.buses["role"]) == "pq") & (network.changes is None)
    if idle.any():
        rows.warnings.append(f"no effect, as their bus holds no voltage: unit {listed(setpoints['id'][idle].unique())}")


def _unit_buses(network: Network, rows: pd.DataFrame) -> np.ndarray:
    """The bus of each row's unit at the row's time."""
    moment, times = pd.factorize(rows["time"], sort=True)
    buses = over_time(network, "units", "bus", pd.DatetimeIndex(times))
    return buses[moment, network.units.index.get_indexer(rows["id"])]


def _held(table: str, column: str, rows: pd.DataFrame) -> pd.DataFrame:
    """Rows of `time`, `id` and `value` as spans, each until the id's next other value."""
    rows = rows.sort_values(["id", "time"], kind="stable")
    repeats = (rows["id"] == rows["id"].shift()) & (rows["value"] == rows["value"].shift())
    rows = rows[~repeats]
    until = rows.groupby("id")["time"].shift(-1)
    return spans(table, column, rows["id"], rows["value"], rows["time"], until)


def _along_taps(network: Network, shifts: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Where the network file says so, a phase shifter's reactance and ratio move with its angle."""
    if network.taps is None:
        return
    for line, rows in shifts[shifts["id"].isin(network.taps["line"])].groupby("id"):
        taps, own = network.taps[network.taps["line"] == line], network.lines.loc[line]
        for column, factor in (("x_pu", "x_factor"), ("tap", "tap_factor")):
            if taps[factor].nunique() > 1:
                scheduled = np.interp(rows["value"], taps["shift_deg"], taps[factor])
                saved = np.interp(own["shift_deg"], taps["shift_deg"], taps[factor])
                yield _held("lines", column, rows.assign(value=own[column] * scheduled / saved))


def _ratings(network: Network, rows: pd.DataFrame) -> list[pd.DataFrame]:
    """The limits of the lines whose rates are scheduled. The network holds rates B and C as ratios to rate A."""
    if rows.empty:
        return []
    lines = pd.Index(rows["id"].unique())
    times = _moments(network, rows)
    position = network.lines.index.get_indexer(lines)
    own = {name: over_time(network, "lines", name, times)[:, position] for name in (*_LIMITS, "terminal_mw")}
    scheduled = [
        rows[rows["kind"] == kind]
        .pivot(index="time", columns="id", values="value")
        .reindex(times, columns=lines)
        .ffill()
        for kind in RATE_KINDS
    ]
    given_mw = [rates.to_numpy(float) for rates in scheduled]
    rate_a, rate_b, rate_c = _rates_mw(own, *given_mw)
    limits = rate_columns(rate_a, rate_b, rate_c, own["terminal_mw"])
    time, line = np.nonzero(~np.isnan(given_mw).all(axis=0))
    keys = pd.DataFrame({"time": times[time], "id": lines[line]})
    changed = {name: values[time, line] for name, values in limits.items() if (values != own[name]).any()}
    return [_held("lines", name, keys.assign(value=values)) for name, values in changed.items()]


def _moments(network: Network, rows: pd.DataFrame) -> pd.DatetimeIndex:
    """When a limit of these rows' lines changes, by the schedule or by the network's own files."""
    moments = [rows["time"]]
    if (changes := network.changes) is not None:
        own = changes[(changes["table"] == "lines") & changes["column"].isin(_LIMITS) & changes["id"].isin(rows["id"])]
        moments += [own["start"], own["end"]]
    return pd.DatetimeIndex(sorted({moment for column in moments for moment in column.dropna()}))


def _rates_mw(own: dict[str, Floats], given_a: Floats, given_b: Floats, given_c: Floats) -> list[Floats]:
    """Rates A, B and C, each times by lines. The given ones are NaN where nothing is scheduled.

    A rate that is not scheduled keeps its MW, unless the network has none apart from the rate before it.
    """
    own_a = own["rating_mw"]
    own_b = np.minimum(own_a * own["emergency_ratio"], own["emergency_mw"])
    own_c = np.minimum(own_a * own["short_term_ratio"], own["short_term_mw"])
    rate_a = np.where(np.isnan(given_a), own_a, given_a)
    rate_b = _next_rate(given_b, own_b, own_b == own_a, rate_a)
    rate_c = _next_rate(given_c, own_c, own_c == own_b, rate_b)
    return [rate_a, np.where(np.isinf(rate_b), rate_c, rate_b), rate_c]


def _next_rate(given_mw: Floats, own_mw: Floats, follows: Bools, before_mw: Floats) -> Floats:
    rate_mw = np.where(np.isnan(given_mw), np.where(follows, np.inf, own_mw), given_mw)
    return np.where(np.isinf(rate_mw), before_mw, rate_mw)
