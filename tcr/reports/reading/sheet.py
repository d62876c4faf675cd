"""The operator's sheet: what to turn and set beforehand, and what to do if something trips.

An order is all the steps that belong together. It is never shortened, because part of one unbalances the grid.
"""

from __future__ import annotations

import datetime as dt
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from tcr.reports.reading import words
from tcr.reports.reading.content import Block, Bullets, Field, Paragraph, Table, label, table, titled
from tcr.reports.reading.selection import Selection
from tcr.reports.reading.totals import Totals, stacked
from tcr.reports.reading.words import number
from tcr.store.manifest import Manifest

# The day's sheet lists at least this many orders: one for each hour, even when the clocks go back.
FEWEST_ORDERS = 25


@dataclass(frozen=True)
class Wording:
    """How a kind of action reads. `name` takes the id, `amount` a value, and `step` a row of `actions`."""

    noun: str
    name: str
    amount: Callable[[float], str]
    step: Callable[[Any], str]


def _megawatts(value: float) -> str:
    return f"{number(value)} MW"


def _move_unit(row: Any) -> str:
    verb = "raise" if row.delta > 0 else "lower"
    at_bus = f" at bus {row.bus}" if row.bus else ""
    return f"{verb} unit {row.id}{at_bus} by {_megawatts(abs(row.delta))} (to {_megawatts(row.value)})"


def _turn_shifter(row: Any) -> str:
    normal = words.angle(row.value - row.delta)
    return f"turn the phase shifter on line {row.id} to {words.angle(row.value)} (normally {normal})"


def _set_link(row: Any) -> str:
    return f"set link {row.id} to {_megawatts(row.value)} (normally {_megawatts(row.value - row.delta)})"


def _state(value: float) -> str:
    return "closed" if value else "open"


def _switch(row: Any) -> str:
    return f"{'close' if row.value else 'open'} line {row.id} (scheduled {_state(not row.value)})"


def _switch_back(row: Any) -> str:
    return f"{'close' if row.value else 'open'} line {row.id} again, as scheduled"


CONTROLS = {
    "p_mw": Wording("unit", "unit {}", _megawatts, _move_unit),
    "shift_deg": Wording("shifter", "phase shifter on line {}", words.angle, _turn_shifter),
    "link_mw": Wording("link", "link {}", _megawatts, _set_link),
    "in_service": Wording("line", "switch on line {}", _state, _switch),
    "switched_back": Wording("line", "switch on line {}", _state, _switch_back),
}


def with_returns(actions: pd.DataFrame, decisions: pd.DataFrame, days: Selection) -> pd.DataFrame:
    """`actions` with a row of the kind "switched_back" where a switch returns to its scheduled state."""
    if all(run.stage("switches") is None for run in days.days.values()):
        return actions
    switched = actions[actions["kind"] == "in_service"]
    next_time = decisions["time"].shift(-1).set_axis(decisions["time"])
    carried = switched.assign(time=next_time.reindex(switched["time"]).array).dropna(subset="time")
    back = stacked([carried, _switched_before(days, decisions["time"].iloc[0])])
    stays = pd.MultiIndex.from_frame(back[["time", "id"]]).isin(pd.MultiIndex.from_frame(switched[["time", "id"]]))
    back = back.assign(kind="switched_back", value=1 - back["value"], delta=1 - 2 * back["value"], outage="")
    return stacked([actions, back[~stays]])


def _switched_before(days: Selection, first: pd.Timestamp) -> pd.DataFrame:
    """The actions on switches in the interval before the `first` of these days, as if they were taken in that."""
    date, run = next(iter(days.days.items()))
    earlier = date - dt.timedelta(days=1)
    before = run if earlier in run.dates else days.store.days(run.study).get(earlier)
    if before is None:
        return pd.DataFrame()
    actions = days.store.read_days({earlier: before}, ["actions"])["actions"]
    is_last = actions["time"] == first - pd.Timedelta(hours=before.step_h)
    return actions[is_last & (actions["kind"] == "in_service")].assign(time=first)


def with_buses(actions: pd.DataFrame, selection: Selection) -> pd.DataFrame:
    """`actions` with the `bus` of each unit, and "" for any other control."""
    controls = zip(actions["kind"], actions["id"], strict=True)
    return actions.assign(bus=[selection.unit_buses.get(name, "") if kind == "p_mw" else "" for kind, name in controls])


def orders_of(actions: Iterable[Any]) -> dict[str, list[Any]]:
    """One interval's actions by their outage, largest step first.

    What is done beforehand stands first, under "". The outage with most to move follows. Of two switches, one that
    closes comes before one that opens.
    """
    orders = defaultdict(list)
    for row in sorted(actions, key=lambda row: (-abs(row.delta), -row.delta * (CONTROLS[row.kind].noun == "line"))):
        orders[row.outage].append(row)

    def rank(outage: str) -> tuple[bool, float]:
        return bool(outage), -sum(abs(row.delta) for row in orders[outage])

    return {outage: orders[outage] for outage in sorted(orders, key=rank)}


def steps(order: list[Any]) -> Bullets:
    said = (CONTROLS[row.kind].step(row) for row in order)
    return Bullets(tuple(f"{step[0].upper()}{step[1:]}." for step in said))


def day_sheet(totals: Totals, day: Selection, most: int) -> Iterator[Block]:
    """The day's first orders, a step to a row, and each remedy over all its intervals."""
    run = day.latest
    orders = [
        (words.clock(time, run.timezone, dated=False), outage, order)
        for time, actions in with_buses(with_returns(totals.actions, totals.decisions, day), day).groupby("time")
        for outage, order in orders_of(actions.itertuples()).items()
    ]
    shown = orders[: max(most, FEWEST_ORDERS)]
    rows = []
    for clock, outage, order in shown:
        first, *others = (CONTROLS[row.kind].step(row) for row in order)
        rows.append((clock, _when(outage), first))
        rows.extend(("", "", step) for step in others)
    yield from titled("Operator's sheet", Table(("Time", "When", "Do"), (False,) * 3, tuple(rows)))
    if rows:
        period = words.period(run.step_h)
        yield Paragraph(
            f"An order holds for its {period} alone: a shifter, link or switch with none is at its normal setting. "
            f"The units' moves beforehand are not on this sheet: name the {period} to see them."
        )
    if len(shown) < totals.orders:
        yield Paragraph(f"These are the first {len(shown):,} of {totals.orders:,} orders. Add --rows 0 to see all.")
    yield from remedy_blocks(totals, run, most)


def _when(outage: str) -> str:
    return f"if {words.trips(outage)}" if outage else "beforehand"


def remedy_blocks(totals: Totals, run: Manifest, most: int) -> list[Block]:
    """Each switch, shifter, link and curative move, summed over the intervals."""
    remedies = table(
        totals.remedies,
        label("Control", lambda row: CONTROLS[row.kind].name.format(row.id)),
        label("When", lambda row: _when(row.outage)),
        Field(f"{words.period(run.step_h).capitalize()}s", lambda row: f"{row.hours:,}"),
        Field("Lowest", lambda row: CONTROLS[row.kind].amount(row.lowest)),
        Field("Highest", lambda row: CONTROLS[row.kind].amount(row.highest)),
        Field("Largest move", lambda row: CONTROLS[row.kind].amount(row.largest) * (row.kind != "in_service")),
        Field("Cost", lambda row: "" if row.outage else number(row.cost)),
        most=most,
    )
    has_switches = (totals.remedies["kind"] == "in_service").any()
    return titled(f"{'Switches, shifters' if has_switches else 'Shifters'}, links and curative moves", remedies)
