"""The state of the grid in words: lines switched, parts that outages cut off, and what is left out of bounds."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pandas as pd

from tcr.model.changes import between
from tcr.names import counted
from tcr.reports.reading import words
from tcr.reports.reading.content import Alert, Block, Field, Paragraph, label, table, titled
from tcr.reports.reading.totals import Totals
from tcr.reports.reading.words import listing, number, quantity
from tcr.store.manifest import Manifest
from tcr.store.store import Store

_ELEMENTS = {"lines": "line", "units": "unit", "links": "link", "buses": "bus"}
# What an operator is told of the network's changes, by table and column.
_SETTINGS = {
    ("lines", "rating_mw"): "rating, MW",
    ("lines", "shift_deg"): "angle, degrees",
    ("lines", "tap"): "ratio",
    ("links", "p_mw"): "flow, MW",
    ("buses", "shunt_mvar"): "shunt, Mvar",
    ("buses", "v_set_pu"): "voltage set-point, pu",
}


def switching_blocks(store: Store, run: Manifest, times: pd.Series, most: int) -> Iterator[Block]:
    """What is switched or scheduled in the intervals from the first of `times` to the last."""
    start, end = times.min(), times.max() + pd.Timedelta(hours=run.step_h)
    span = (
        label("From", lambda row: "before" if pd.isna(row.start) else words.clock(row.start, run.timezone)),
        label("Until", lambda row: "further notice" if pd.isna(row.end) else words.clock(row.end, run.timezone)),
    )
    if (log := store.load(run, "switching")) is not None:
        rows = table(
            log[(log["start"] < end) & ~(log["end"] <= start)].sort_values("start", kind="stable"),
            label("Line", lambda row: row.line),
            label("State", lambda row: "closed" if row.in_service else "out"),
            *span,
            most=most,
        )
        yield from titled("Lines switched", rows)

    network = store.load(run, "network")
    if network is None or (changes := between(network, start, end).changes) is None:
        return
    order = {(name, "in_service"): "state" for name in ("lines", "units", "links")} | _SETTINGS
    rank = pd.MultiIndex.from_tuples(order).get_indexer(pd.MultiIndex.from_frame(changes[["table", "column"]]))
    rows = table(
        changes.assign(place=rank)[rank >= 0].sort_values(["place", "start"], kind="stable", na_position="first"),
        label("Element", lambda row: f"{_ELEMENTS[row.table]} {row.id}"),
        label("What", lambda row: order[row.table, row.column]),
        Field(
            "Value",
            lambda row: ("out", "in service")[row.value > 0] if row.column == "in_service" else f"{row.value:.5g}",
        ),
        *span,
        most=most,
    )
    yield from titled("What changes by the hour", rows)


def islanding_blocks(totals: Totals, run: Manifest, most: int) -> Iterator[Block]:
    rows = table(
        totals.islanding,
        label("Outage of", lambda row: row.outage),
        Field(f"{words.period(run.step_h).capitalize()}s", lambda row: f"{row.hours:,}"),
        Field("Buses", lambda row: f"{row.buses:,}"),
        Field("Load, MW", lambda row: number(row.load_mw)),
        Field("Generation, MW", lambda row: number(row.generation_mw)),
        label("Cut off", lambda row: row.cut_off),
        most=most,
    )
    if rows.rows:
        yield from titled("Outages that cut off part of the grid", rows)
        yield Paragraph("The rest of the grid is secured against these, but not the part cut off. MW are the highest.")


def voltage_blocks(totals: Totals, run: Manifest, most: int) -> Iterator[Block]:
    rows = table(
        totals.voltages,
        label("Bus", lambda row: row.id),
        label("When", lambda row: f"after an outage, at worst of {row.outage}" if row.outage else "with no outage"),
        Field(f"{words.period(run.step_h).capitalize()}s", lambda row: f"{row.hours:,}"),
        Field("Worst", lambda row: quantity(row.value, "voltage")),
        Field("Bound", lambda row: quantity(row.limit, "voltage")),
        most=most,
    )
    yield from titled("Voltages out of bounds, which the repair does not mend", rows)


def unenforced_blocks(totals: Totals, run: Manifest, most: int) -> Iterator[Block]:
    rows = table(
        totals.unenforced,
        label("Line", lambda row: row.id),
        label("When", lambda row: f"after an outage, at worst of {row.outage}" if row.outage else "with no outage"),
        Field(f"{words.period(run.step_h).capitalize()}s", lambda row: f"{row.hours:,}"),
        Field("Worst", lambda row: quantity(abs(row.value), "flow", run)),
        Field("Limit", lambda row: quantity(row.limit, "flow", run)),
        most=most,
    )
    yield from titled("Unmonitored lines that are overloaded, which the repair does not mend", rows)


def unenforced_alerts(totals: Totals, run: Manifest) -> Iterator[Alert]:
    def overload(row: Any) -> str:
        after = f" after the outage of {row.outage}" if row.outage else ""
        return f"{row.id} at {row.loading:.0%}{after} ({words.clock(row.time, run.timezone)})"

    if len(rows := totals.unenforced):
        where = f"{counted(rows['id'].nunique(), 'unmonitored line')}: {listing(map(overload, rows.itertuples()), 2)}"
        yield Alert("check", f"The setpoints overload {where}.", "unmonitored lines")


def voltage_alerts(totals: Totals, run: Manifest) -> Iterator[Alert]:
    """A voltage that is out of bounds with no outage needs action; one that would be after an outage, a look."""

    def breach(row: Any) -> str:
        after = f" after the outage of {row.outage}" if row.outage else ""
        bound = f"{'over' if row.side > 0 else 'under'} {row.limit:g}"
        return f"bus {row.id} at {row.value:.4f} pu, {bound}{after} ({words.clock(row.time, run.timezone)})"

    intact = totals.voltages["outage"] == ""
    if len(rows := totals.voltages[intact]):
        where = f"{counted(rows['id'].nunique(), 'bus')}: {listing(map(breach, rows.itertuples()), 2)}"
        yield Alert("act", f"The repair does not mend voltages, which are out of bounds at {where}.", "voltages")
    if len(rows := totals.voltages[~intact]):
        where = f"{counted(rows['id'].nunique(), 'bus')}: {listing(map(breach, rows.itertuples()), 2)}"
        yield Alert("check", f"An outage would put voltages out of bounds at {where}.", "voltages after outages")
