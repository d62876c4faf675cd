"""The sentences and tables that `tcr show` and the report have in common."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from tcr.model.tables.constraints import GRID_KINDS
from tcr.names import counted
from tcr.reports.reading import words
from tcr.reports.reading.content import MOST_ROWS, Alert, Field, Paragraph, Table, label, table
from tcr.reports.reading.grid import unenforced_alerts, voltage_alerts
from tcr.reports.reading.totals import Totals
from tcr.reports.reading.words import limit_name, listing, number, percent, quantity
from tcr.store.manifest import Manifest
from tcr.store.store import Store

INFEASIBLE, NO_RISK = "infeasible", "no risk"
COST_WORDS = {
    "congestion_cost": "Congestion",
    "model_error_cost": "Model error",
    "forecast_error_cost": "Forecast error",
}


def outcome(decisions: pd.DataFrame, run: Manifest) -> str:
    """How many intervals have each status, and what their moves cost."""
    counts = decisions["status"].value_counts()
    statuses = (f"{counts[status]:,} {text}" for status, text in words.STATUS_WORDS.items() if status in counts)
    tally = f"{counted(len(decisions), words.period(run.step_h))}: {listing(statuses)}."
    return (
        f"{tally} {cost_split(decisions)}" if decisions[["moves", "cost", "switching_saving"]].any(axis=None) else tally
    )


def cost_split(decisions: Any) -> str:
    """The cost and its causes, of the `decisions` table or of one of its rows."""
    cost, congestion, model, forecast, nominal, tap_gap, crossing_gain = (
        np.sum(np.asarray(getattr(decisions, column), float))
        for column in ("cost", *COST_WORDS, "nominal_cost", "tap_gap", "crossing_gain")
    )
    parts = [f"{number(congestion)} for congestion"]
    if abs(model) >= words.ROUNDS_TO_ZERO:
        parts.append(f"{number(model)} for model error, which better knowledge of the grid would save")
    if abs(forecast) >= words.ROUNDS_TO_ZERO:
        parts[-1] += "," * (len(parts) > 1)
        parts.append(f"{number(forecast)} for forecast error, which exact forecasts would save")
    text = f"The moves cost {number(cost)}" + (f": {listing(parts)}." if len(parts) > 1 else ", all for congestion.")
    if crossing_gain >= words.ROUNDS_TO_ZERO:
        text = f"The moves cost {number(cost)}: {listing(parts)}, less {number(crossing_gain)} that crossing bids earn."
    if tap_gap >= words.ROUNDS_TO_ZERO:
        text += f" Shifters that could stop between their taps would save {number(tap_gap)}."
    text += _switching(decisions)
    return text if pd.isna(nominal) else f"{text} Trusting the nominal model would have reported {number(nominal)}."


def _switching(decisions: Any) -> str:
    """What the operations cost and saved, as sentences that each begin with a space."""
    cost, saving, gap = (
        np.atleast_1d(np.asarray(getattr(decisions, f"switching_{name}"), float)) for name in ("cost", "saving", "gap")
    )
    is_mended = np.isnan(saving) & (np.atleast_1d(decisions.status) != "infeasible")
    saved, text = np.nansum(saving), ""
    if cost.sum() >= words.ROUNDS_TO_ZERO:
        text += f" Operating switches is {number(cost.sum())} of the congestion."
    if saved >= words.ROUNDS_TO_ZERO:
        text += f" Switching saved {number(saved)}"
        if len(gap) > 1 and gap.sum() >= words.ROUNDS_TO_ZERO:
            text += f", and no allowed plan could save over {number(gap.sum())} more"
        elif len(gap) > 1 and not np.isnan(gap).any():
            text += ", and no allowed plan could save more"
        text += "."
    if is_mended.any():
        which = "it" if len(saving) == 1 else f"{is_mended.sum():,} of them"
        text += f" Without switching, {which} would be infeasible."
    return text


def states_a_risk(decisions: pd.DataFrame) -> bool:
    return bool((decisions["risk"] < 1).any())


def risk_scope(store: Store, run: Manifest, decisions: pd.DataFrame) -> Iterator[Paragraph]:
    """Whether a stated risk covers the errors of the forecasts. Of a pruned run that is no longer known."""
    if not states_a_risk(decisions):
        return
    if run.stage("forecast_errors") is None:
        yield Paragraph("The stated risk leaves forecasts out: format version 1 took loads and availability as exact.")
    elif entry := store.entry(run, "forecast_errors"):
        yield Paragraph(entry.facts["risk"])


def forecast_field(rows: pd.DataFrame) -> Field:
    """The column of forecast-error cost, which is left out where there is none."""
    shown = bool(rows["forecast_error_cost"].any())
    return Field("Forecast error", lambda row: number(row.forecast_error_cost) * shown)


def decision_alerts(totals: Totals, run: Manifest) -> Iterator[Alert]:
    """What is wrong with the certificates themselves, gravest first."""
    decisions, limits = totals.decisions, totals.limits

    def hours(rows: pd.DataFrame) -> str:
        first = words.clock(rows["time"].iloc[0], run.timezone)
        return f"{counted(len(rows), words.period(run.step_h))} ({first if len(rows) == 1 else f'first {first}'})"

    if len(rows := decisions[decisions["status"] == "infeasible"]):
        broken = worst_outages(limits[limits["overload"] > 0])
        others = broken[broken["kind"] != "balance"].itertuples()
        misses = [f"{limit_name(row)} by up to {quantity(row.overload, row.kind, run)}" for row in others]
        still = f" Still broken: {listing(misses, 3)}." if misses else ""
        gaps = f" At worst, {unmet}." if (unmet := unbalanced(broken)) else ""
        yield Alert("act", f"No safe dispatch was found for {hours(rows)}.{gaps}{still}", INFEASIBLE)
    for outcome, what in (("failed", "breaks a limit"), ("diverged", "does not converge")):
        if len(rows := decisions[decisions["ac_check"] == outcome]):
            yield Alert("act", f"The AC power flow on the setpoints {what} in {hours(rows)}.", f"AC {outcome}")
    yield from voltage_alerts(totals, run)
    yield from unenforced_alerts(totals, run)
    reduced = decisions[decisions["status"] == "reduced_margin"]
    if len(rows := reduced[reduced["risk"] == 1]):
        yield Alert("act", f"Nothing is certified for {hours(rows)}. The warnings say why.", "not certified")
    if len(rows := reduced[reduced["risk"] != 1]):
        reached = f": the risk reaches {percent(rows['risk'].max())}" if rows["risk"].notna().any() else ""
        yield Alert("check", f"The full margins do not fit in {hours(rows)}{reached}.", "margins")
    if len(rows := decisions[decisions["risk"].isna() & (decisions["status"] != "infeasible")]):
        reason = "there are no readings to state one from, or the method gives none"
        yield Alert("check", f"No risk is stated for {hours(rows)}: {reason}.", NO_RISK)
    if len(blind := unchecked(totals)):
        names = listing((words.place_name(row.kind, row.id) for row in blind.itertuples()), 3)
        yield Alert("check", f"No meter has checked {counted(len(blind), 'binding limit')}: {names}.")


def unbalanced(limits: pd.DataFrame) -> str:
    """The missed power balances among `limits`, in words."""
    rows = limits[(limits["kind"] == "balance") & (limits["overload"] > 0)]
    short, spare = (
        "{} of load in the island of bus {} has no supply",
        "{} of output in the island of bus {} has no load",
    )
    gaps = (
        (short if row.side < 0 else spare).format(quantity(row.overload, row.kind), row.id) for row in rows.itertuples()
    )
    return listing(gaps, 3)


def worst_outages(limits: pd.DataFrame) -> pd.DataFrame:
    """Most overloaded first, and each line once. `cases` counts the rows it stands for: intact, and after outages."""
    rows, key = limits.sort_values("overload", ascending=False, kind="stable"), ["kind", "id", "side"]
    return rows.assign(cases=rows.groupby(key, observed=True)["overload"].transform("size")).drop_duplicates(key)


def unchecked(totals: Totals) -> pd.DataFrame:
    """The lines and buses whose limits bound, and were unverified every time."""
    places = totals.places
    return places[places["kind"].isin(GRID_KINDS) & ~places["checked"]]


def blank_if_zero(text: str, value: float) -> str:
    return text if abs(value) >= words.ROUNDS_TO_ZERO else ""


def hours_field(run: Manifest) -> Field:
    return Field(f"{words.period(run.step_h).capitalize()}s", lambda row: f"{row.hours:,}")


def changed_hours(totals: Totals) -> pd.DataFrame:
    return totals.decisions[totals.decisions["status"] != "unchanged"]


def decisions_table(decisions: pd.DataFrame, run: Manifest, *, dated: bool, most: int = MOST_ROWS) -> Table:
    return table(
        decisions,
        label("Time", lambda row: words.clock(row.time, run.timezone, dated=dated)),
        label("Status", lambda row: words.STATUS_WORDS[row.status]),
        Field("Moves", lambda row: f"{row.moves:,}"),
        Field("Cost", lambda row: number(row.cost)),
        Field("Congestion", lambda row: number(row.congestion_cost)),
        Field("Model error", lambda row: number(row.model_error_cost)),
        forecast_field(decisions),
        Field("Crossing gain", lambda row: blank_if_zero(number(row.crossing_gain), row.crossing_gain)),
        Field("Risk", lambda row: percent(row.risk)),
        label("AC check", lambda row: "" if row.ac_check == "not_run" else row.ac_check),
        most=most,
    )


def units_table(totals: Totals, run: Manifest, most: int = MOST_ROWS) -> Table:
    return table(
        totals.units,
        label("Unit", lambda row: row.unit),
        hours_field(run),
        Field("Up, MWh", lambda row: blank_if_zero(number(row.up_mwh), row.up_mwh)),
        Field("Down, MWh", lambda row: blank_if_zero(number(row.down_mwh), row.down_mwh)),
        Field("Moved, Mvarh", lambda row: blank_if_zero(number(row.reactive_mvarh), row.reactive_mvarh)),
        Field("Cost", lambda row: number(row.cost)),
        most=most,
    )


def limits_table(totals: Totals, run: Manifest, most: int = MOST_ROWS) -> Table:
    return table(
        totals.limits,
        label("Limit", limit_name),
        hours_field(run),
        Field("Candidate over by", lambda row: quantity(row.broken_by, row.kind, run)),
        Field("Still over", lambda row: blank_if_zero(quantity(row.overload, row.kind, run), row.overload)),
        Field("Mean margin", lambda row: quantity(row.margin_sum / row.hours, row.kind, run)),
        Field("Cost", lambda row: number(row.allocated_cost)),
        Field("Model error", lambda row: number(row.model_error_cost)),
        forecast_field(totals.limits),
        label("Evidence", lambda row: row.evidence if row.kind in GRID_KINDS else ""),
        most=most,
    )
