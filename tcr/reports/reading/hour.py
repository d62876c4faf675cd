"""One interval in plain words: what to do, and which limits ask for it. `tcr show` and the report say the same."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from tcr.model.certificates import SYMMETRIC_KINDS
from tcr.model.tables.constraints import GRID_KINDS
from tcr.names import counted
from tcr.reports.reading import tables, words
from tcr.reports.reading.content import EVERY_ROW, Alert, Block, Field, Heading, Paragraph, Table, label, table, titled
from tcr.reports.reading.selection import Selection
from tcr.reports.reading.sheet import CONTROLS, orders_of, steps, with_buses, with_returns
from tcr.reports.reading.tables import blank_if_zero
from tcr.reports.reading.totals import SMALLEST_MOVE, as_named, moved, outage_namer, with_forecast_cost
from tcr.reports.reading.words import limit_name, listing, number, percent, quantity
from tcr.store.manifest import Manifest

_BOUNDS = {"min": "at its minimum", "max": "at its maximum", "fixed": "fixed", "": ""}


@dataclass(frozen=True, eq=False)
class Interval:
    """One interval's rows of the certificates, as named tuples.

    Attributes:
        decision: its row of `decisions`.
        moves: the setpoints that differ from the candidate, dearest first, each with its `bus`.
        at_bounds: the setpoints whose wider range would lessen an overload, most helpful first.
        actions: its rows of `actions`, each with its `outage` in words and a unit's `bus`.
        limits: its rows of `constraints`, most overloaded and then dearest first.
    """

    decision: Any
    moves: list[Any]
    at_bounds: list[Any]
    actions: list[Any]
    limits: list[Any]


def intervals(selection: Selection, times: pd.DatetimeIndex) -> Iterator[Interval]:
    """The intervals that begin at `times`, in order of time."""
    with_outage = outage_namer(selection)
    for chunk in selection.at(times).chunks():
        read = chunk.read("decisions", "setpoints", "actions", "constraints", "ratings")
        read["actions"] = with_returns(read["actions"], read["decisions"], chunk)
        decisions, setpoints, actions, constraints, ratings = (rows[rows["time"].isin(times)] for rows in read.values())
        setpoints = setpoints.assign(bus=[selection.unit_buses.get(unit, "") for unit in setpoints["unit"]])
        constraints = _with_elements(with_outage(as_named(constraints)), ratings)

        moves = _by_time(moved(setpoints).sort_values("cost", ascending=False, kind="stable"))
        at_bounds = _by_time(_at_bounds(setpoints))
        orders = _by_time(with_buses(with_outage(actions), selection))
        limits = _by_time(constraints.sort_values(["overload", "allocated_cost"], ascending=False))
        for decision in with_forecast_cost(decisions).itertuples():
            time = decision.time
            yield Interval(decision, moves[time], at_bounds[time], orders[time], limits[time])


def _by_time(rows: pd.DataFrame) -> dict[pd.Timestamp, list[Any]]:
    grouped = defaultdict(list)
    for row in rows.itertuples():
        grouped[row.time].append(row)
    return grouped


def _with_elements(constraints: pd.DataFrame, ratings: pd.DataFrame) -> pd.DataFrame:
    """With the `element` in series that sets a line's continuous rating, and "" for any other limit."""
    named = ratings.dropna(subset="limited_by")
    element = dict(zip(zip(named["time"], named["line"], strict=True), named["limited_by"], strict=True))
    is_intact_flow = (constraints["kind"] == "flow") & (constraints["outage"] == "")
    cells = zip(constraints["time"], constraints["id"], strict=True)
    elements = pd.Series([element.get(cell, "") for cell in cells], constraints.index, object)
    return constraints.assign(element=elements.where(is_intact_flow, ""))


def _at_bounds(setpoints: pd.DataFrame) -> pd.DataFrame:
    would_help = (setpoints["at_bound"] != "") & (setpoints["relief"] > SMALLEST_MOVE)
    rows = setpoints[would_help]
    rows = rows.assign(rank=rows["relief"].round(6), moved_mw=rows["delta_p_mw"].abs())
    return rows.sort_values(["rank", "moved_mw", "p_max_mw"], ascending=False)


def verdict_blocks(interval: Interval, run: Manifest) -> Iterator[Block]:
    """Whether the interval is safe, and at what risk."""
    yield Paragraph(f"{_verdict(interval, run)} {words.rating_meaning(run)}".rstrip())
    if interval.decision.ac_check in ("failed", "diverged"):
        yield Alert("act", f"The AC power flow on these setpoints {interval.decision.ac_check}.")


def order_blocks(interval: Interval, run: Manifest, most: int = EVERY_ROW) -> Iterator[Block]:
    """What to do and why. `most` shortens the tables of limits, but never an order: half of one unbalances the grid."""
    decision = interval.decision
    if decision.status == "infeasible":
        yield from _conflict(interval, run, most)
    if interval.moves or decision.cost > 0 or decision.switching_saving != 0:
        yield Paragraph(tables.cost_split(decision))

    orders = orders_of(interval.actions)
    beforehand = orders.pop("", [])
    if beforehand or interval.moves:
        yield Heading("What to do")
    if beforehand:
        yield steps(beforehand)
    if interval.moves:
        yield _moves_table(interval.moves)
    for outage, actions in orders.items():
        yield Heading(f"If {words.trips(outage)}")
        yield steps(actions)

    # An overloaded limit that explains none of the cost is already among those in conflict.
    binding = [row for row in interval.limits if row.overload == 0 or row.shadow_price > 0]
    yield from titled("Limits that bind", _binding_table(binding, run, most))


def _verdict(interval: Interval, run: Manifest) -> str:
    cause, risk, moves = _cause(interval.limits, run), _risk(interval, run), _what_moved(interval)
    if interval.decision.status == "reduced_margin" and interval.decision.risk == 1:
        return f"Not certified. {cause}With {moves} moved, the model's limits hold, but the real ones may not."
    return {
        "unchanged": f"Unchanged: the candidate keeps the model's limits and margins. {risk}",
        "repaired": f"Repaired. {cause}With {moves} moved, the model's limits and margins hold. {risk}",
        "reduced_margin": f"Reduced margin. {cause}With {moves} moved, the limits hold, but not all margins. {risk}",
        "infeasible": f"Infeasible: no dispatch was found that keeps every limit. These setpoints, with {moves} moved, "
        "lessen the overload. They are not safe.",
    }[interval.decision.status]


def _cause(limits: list[Any], run: Manifest) -> str:
    broken = [row for row in limits if row.broken_by > SMALLEST_MOVE and row.kind != "ramp_ahead"]
    if broken:
        breaches = [f"{limit_name(row)} by {quantity(row.broken_by, row.kind, run)}" for row in broken]
        return f"The candidate overstepped {listing(breaches, 3, rest='other limit')}. "
    if any(row.kind in ("ramp", "ramp_ahead") for row in limits):
        return "Ramp limits tie it to the intervals around it. "
    if any(row.kind == "energy" for row in limits):
        return "Stored energy ties it to the other intervals of the day. "
    return ""


def _risk(interval: Interval, run: Manifest) -> str:
    risk = "No risk is stated."
    if pd.notna(interval.decision.risk):
        stated, asked = percent(interval.decision.risk), percent(run.settings["risk"])
        risk = f"The chance that a true limit breaks is {stated}, against {asked} asked for."
    if outages := {row.outage for row in interval.actions if row.outage}:
        return f"That rests on curative moves after {counted(len(outages), 'outage')}. {risk}"
    return risk


def _what_moved(interval: Interval) -> str:
    nouns = [CONTROLS[row.kind].noun for row in interval.actions if not row.outage]
    others = [counted(nouns.count(noun), noun) for noun in dict.fromkeys(nouns)]
    units = [counted(interval.decision.moves, "unit")] if interval.decision.moves or not others else []
    return listing(units + others)


def _conflict(interval: Interval, run: Manifest, most: int) -> Iterator[Block]:
    """Why no dispatch is safe: the limits that cannot all hold, and the units that have run out of range."""
    conflicting = pd.DataFrame([row for row in interval.limits if row.conflict_weight > 0 or row.overload > 0])
    if conflicting.empty:
        return
    if unmet := tables.unbalanced(conflicting):
        yield Paragraph(f"{unmet}.")
    limits = table(
        tables.worst_outages(conflicting),
        label("Limit", lambda row: limit_name(row) + f" (worst of {row.cases:,} cases)" * (row.cases > 1)),
        Field("Bound", lambda row: quantity(row.limit, row.kind, run)),
        Field("Reached", lambda row: quantity(_size(row.value, row.kind), row.kind, run)),
        Field("Misses by", lambda row: quantity(row.overload, row.kind, run) if row.overload > 0 else "just met"),
        most=most,
    )
    yield from titled("Limits in conflict", limits)
    if not interval.at_bounds:
        yield Paragraph("No unit's bound on MW is in the way: a wider range would not lessen the overload.")
        return

    # Other kinds of miss count with a weight, so that relief then gives an order but is not in MW.
    in_mw = (conflicting["kind"][conflicting["overload"] > 0] == "flow").all()
    units = table(
        interval.at_bounds,
        label("Unit", lambda row: row.unit),
        label("Bus", lambda row: row.bus),
        label("Now", lambda row: _BOUNDS[row.at_bound]),
        Field("Output, MW", lambda row: number(row.p_mw)),
        Field("Moved, MW", lambda row: blank_if_zero(number(row.delta_p_mw, signed=True), row.delta_p_mw)),
        Field("Relief", lambda row: number(row.relief) if in_mw else ""),
        most=most,
    )
    yield from titled("Units that would help, but are at their bounds", units)
    relief = "Relief is the overload that one more MW of the unit's range would remove."
    yield Paragraph(relief if in_mw else "The unit whose wider range would help most comes first.")


def _size(value: float, kind: str) -> float:
    """Flows and ramps are stored signed, and their limits are not."""
    return abs(value) if kind in SYMMETRIC_KINDS else value


def _binding_table(limits: list[Any], run: Manifest, most: int) -> Table:
    def nominal(row: Any) -> str:
        return quantity(row.nominal_limit, row.kind, run) if row.nominal_limit != row.limit else ""

    def bound(row: Any) -> str:
        """A store is also listed in an hour in which it moves only to stay within its range in another."""
        is_elsewhere = row.kind == "energy" and row.side * (row.limit - row.value) > SMALLEST_MOVE
        return f"in another {words.period(run.step_h)}" if is_elsewhere else quantity(row.limit, row.kind, run)

    return table(
        limits,
        label("Limit", lambda row: limit_name(row) + ", after switching" * bool(row.topology)),
        label("Set by", lambda row: row.element),
        Field("Before", lambda row: quantity(_size(row.value_before, row.kind), row.kind, run)),
        Field("After", lambda row: quantity(_size(row.value, row.kind), row.kind, run)),
        Field("Bound", bound),
        Field("Nominal", nominal),
        Field("Margin", lambda row: blank_if_zero(quantity(row.margin, row.kind, run), row.margin)),
        Field("Shadow price", lambda row: number(row.shadow_price)),
        Field("Cost", lambda row: number(row.allocated_cost)),
        label("Evidence", lambda row: row.evidence if row.kind in GRID_KINDS else ""),
        most=most,
    )


def _moves_table(moves: list[Any]) -> Table:
    return table(
        moves,
        label("Unit", lambda row: row.unit),
        label("Bus", lambda row: row.bus),
        Field("From, MW", lambda row: number(row.p_mw - row.delta_p_mw)),
        Field("To, MW", lambda row: number(row.p_mw)),
        Field("Move, MW", lambda row: number(row.delta_p_mw, signed=True)),
        Field("Move, Mvar", lambda row: blank_if_zero(number(row.delta_q_mvar, signed=True), row.delta_q_mvar)),
        Field("Left in store, MWh", lambda row: number(row.energy_mwh)),
        Field("Cost", lambda row: number(row.cost)),
        label("Now", lambda row: _BOUNDS[row.at_bound]),
        most=EVERY_ROW,
    )
