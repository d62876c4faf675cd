"""Certificates summed by unit and by limit, a few days at a time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tcr.model.certificates import SYMMETRIC_KINDS
from tcr.reports.reading.selection import Selection

LIMIT = ["kind", "id", "contingency", "after_moves", "side"]
# Smaller moves are the solver's rounding.
SMALLEST_MOVE = 1e-6
# The operator's sheet holds this many intervals: a day of quarter hours, even when the clocks go back.
SHEET_INTERVALS = 100

_TABLES = (
    "decisions",
    "setpoints",
    "constraints",
    "loadings",
    "actions",
    "voltages",
    "islanding",
    "forecast_shares",
    "unenforced",
)
_UNIT_SUMS = {"hours": "sum", "up_mwh": "sum", "down_mwh": "sum", "reactive_mvarh": "sum", "cost": "sum"}
_LIMIT_SUMS = {
    "hours": "sum",
    "allocated_cost": "sum",
    "model_error_cost": "sum",
    "forecast_error_cost": "sum",
    "margin_sum": "sum",
    "broken_by": "max",
    "overload": "max",
    "shadow_price": "max",
    "checked": "any",
    "evidence": "last",
}
_REMEDY_SUMS = {"hours": "sum", "lowest": "min", "highest": "max", "largest": "max", "cost": "sum"}
_ISLAND_SUMS = {"hours": "sum", "buses": "max", "load_mw": "max", "generation_mw": "max", "cut_off": "last"}
_FORECAST_SUMS = {"hours": "sum", "cost": "sum"}


@dataclass(frozen=True, eq=False)
class Totals:
    """What some days' certificates add up to. `hours` counts intervals, and `outage` is `contingency` in words.

    Attributes:
        decisions: the whole table.
        units: a row for each unit moved, dearest first.
        limits: a row for each limit, dearest first. `checked` says whether a meter ever covered it, and `evidence` is
            that of its last interval.
        places: `limits`, with both sides and all outages of a line or bus taken together.
        loadings: each limit's row from the interval in which the candidate broke it most, worst first.
        actions: the rows of the first intervals that have any.
        orders: the pairs of an interval and an outage, or none, that have actions.
        remedies: a row for each shifter, link, and unit with an outage that it answers.
        voltages: each bus's worst breach with no outage and its worst after one, worst first.
        islanding: a row for each outage that cuts off part of the grid, most load first.
        forecasts: a row for each forecast whose error cost something, dearest first.
        unenforced: each unmonitored line's worst overload with no outage and its worst after one, worst first.
    """

    decisions: pd.DataFrame
    units: pd.DataFrame
    limits: pd.DataFrame
    places: pd.DataFrame
    loadings: pd.DataFrame
    actions: pd.DataFrame
    orders: int
    remedies: pd.DataFrame
    voltages: pd.DataFrame
    islanding: pd.DataFrame
    forecasts: pd.DataFrame
    unenforced: pd.DataFrame


def add_up(selection: Selection) -> Totals:
    return _joined([_summarise(chunk.read(*_TABLES)) for chunk in selection.chunks()], selection)


def add_up_interval(day: Selection, time: pd.Timestamp) -> Totals:
    return _joined([_summarise({name: rows[rows["time"] == time] for name, rows in day.read(*_TABLES).items()})], day)


def _joined(chunks: list[dict[str, pd.DataFrame]], selection: Selection) -> Totals:
    rows = {name: stacked([chunk[name] for chunk in chunks]) for name in chunks[0]}
    named = outage_namer(selection)
    return Totals(
        rows["decisions"],
        _dearest_first(_summed(rows["units"], ["unit"], _UNIT_SUMS), "cost"),
        named(_dearest_first(_summed(rows["limits"], LIMIT, _LIMIT_SUMS), "allocated_cost")),
        _dearest_first(_summed(rows["places"], ["kind", "id"], _LIMIT_SUMS), "allocated_cost"),
        named(_worst_loadings(rows["loadings"])),
        named(_first_intervals(rows["actions"])),
        int(rows["orders"]["count"].sum()),
        named(_dearest_first(_summed(rows["remedies"], ["contingency", "kind", "id"], _REMEDY_SUMS), "cost")),
        named(_worst_voltages(rows["voltages"])),
        named(_dearest_first(_summed(rows["islanding"], ["contingency"], _ISLAND_SUMS), "load_mw")),
        _dearest_first(_summed(rows["forecasts"], ["kind", "id"], _FORECAST_SUMS), "cost"),
        named(_worst_unenforced(rows["unenforced"])),
    )


def _summarise(tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """A few days' tables, cut down to what `_joined` needs."""
    constraints, actions = as_named(tables["constraints"]), tables["actions"]
    constraints = constraints.assign(
        hours=1, margin_sum=constraints["margin"], checked=constraints["evidence"] != "unverified"
    )
    # An interval in which a line switches has a row for each of its topologies, and still counts once.
    once = _LIMIT_SUMS | {"hours": "max", "margin_sum": "max"}
    remedies = actions.assign(hours=1, lowest=actions["value"], highest=actions["value"], largest=abs(actions["delta"]))
    islanding = _summed(tables["islanding"].assign(hours=1), ["time", "contingency"], _ISLAND_SUMS | {"hours": "max"})
    voltages = tables["voltages"].rename(columns={"bus": "id"})
    voltages = voltages.assign(intact=voltages["contingency"].isna())
    unenforced = tables["unenforced"].assign(intact=tables["unenforced"]["contingency"].isna())
    return {
        "decisions": with_forecast_cost(tables["decisions"]),
        "units": _summed(_moves(tables["setpoints"], tables["decisions"]), ["unit"], _UNIT_SUMS),
        "limits": _summed(_summed(constraints, ["time", *LIMIT], once), LIMIT, _LIMIT_SUMS),
        "places": _summed(_summed(constraints, ["time", "kind", "id"], once), ["kind", "id"], _LIMIT_SUMS),
        "loadings": _worst_loadings(tables["loadings"].assign(after_moves=_after_moves)),
        "actions": _first_intervals(actions),
        "orders": pd.DataFrame({"count": [len(actions[["time", "contingency"]].drop_duplicates())]}),
        "remedies": _summed(remedies, ["contingency", "kind", "id"], _REMEDY_SUMS),
        "voltages": _worst_voltages(voltages.assign(hours=1 - voltages.duplicated(["time", "id", "side", "intact"]))),
        "islanding": _summed(islanding, ["contingency"], _ISLAND_SUMS),
        "forecasts": _summed(tables["forecast_shares"].assign(hours=1), ["kind", "id"], _FORECAST_SUMS),
        "unenforced": _worst_unenforced(unenforced.assign(hours=1 - unenforced.duplicated(["time", "id", "intact"]))),
    }


def moved(setpoints: pd.DataFrame) -> pd.DataFrame:
    """The rows of the units that were moved."""
    return setpoints[(setpoints[["delta_p_mw", "delta_q_mvar"]].abs() > SMALLEST_MOVE).any(axis=1)]


def with_forecast_cost(decisions: pd.DataFrame) -> pd.DataFrame:
    return decisions.assign(forecast_error_cost=_forecast_cost)


def as_named(constraints: pd.DataFrame) -> pd.DataFrame:
    """Both directions of a line as one limit, and in `broken_by` how far the candidate passed the bare limit."""
    # The mark of an AC flow that diverged is no limit. The decision's `ac_check` tells of it.
    constraints = constraints[constraints["kind"] != "ac_flow"]
    return constraints.assign(
        side=constraints["side"].where(constraints["kind"] != "flow", 1),
        broken_by=(constraints["violation_before"] - constraints["margin"]).clip(lower=0),
        after_moves=_after_moves,
        topology=constraints["topology"].astype(float).fillna(0),
        forecast_error_cost=_forecast_cost,
    )


def outage_namer(selection: Selection) -> Callable[[pd.DataFrame], pd.DataFrame]:
    """A function that adds `outage` to a table: "line 7" for a line's id, a contingency's own name, or "" for none."""

    def named(rows: pd.DataFrame) -> pd.DataFrame:
        names = {
            name: f"line {name}" if selection.names_a_line(name) else name
            for name in rows["contingency"].dropna().unique()
        }
        return rows.assign(outage=[names.get(name, "") for name in rows["contingency"]])

    return named


def stacked(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """One table from at least one, without letting an empty part decide a column's type."""
    return pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)


def _after_moves(rows: pd.DataFrame) -> pd.Series:
    """Version 1 has no curative moves, and leaves the column empty."""
    return rows["after_moves"].eq(True)


def _forecast_cost(rows: pd.DataFrame) -> pd.Series:
    """Version 1 has no forecast errors, and leaves the column empty."""
    return rows["forecast_error_cost"].astype(float).fillna(0.0)


def _moves(setpoints: pd.DataFrame, decisions: pd.DataFrame) -> pd.DataFrame:
    rows = moved(setpoints)
    step_h = decisions.set_index("time")["step_h"].reindex(rows["time"]).to_numpy()
    return rows.assign(
        hours=1,
        up_mwh=rows["delta_p_mw"].clip(lower=0) * step_h,
        down_mwh=-rows["delta_p_mw"].clip(upper=0) * step_h,
        reactive_mvarh=rows["delta_q_mvar"].abs() * step_h,
    )


def _summed(rows: pd.DataFrame, key: list[str], how: dict[str, str]) -> pd.DataFrame:
    return rows.groupby(key, dropna=False, observed=True, sort=False).agg(how).reset_index()


def _dearest_first(rows: pd.DataFrame, column: str) -> pd.DataFrame:
    return rows.sort_values([column, "hours"], ascending=False, ignore_index=True)


def _first_intervals(actions: pd.DataFrame) -> pd.DataFrame:
    return actions[actions["time"].isin(actions["time"].unique()[:SHEET_INTERVALS])]


def _worst_loadings(loadings: pd.DataFrame) -> pd.DataFrame:
    is_symmetric = loadings["kind"].isin(SYMMETRIC_KINDS)
    edge = np.where(is_symmetric, loadings["side"], 1) * loadings["limit"]
    beyond = loadings["side"] * (loadings["value_before"] - edge)
    ranked = loadings.assign(excess_before=beyond / loadings["limit"].abs().clip(lower=1e-9))
    ranked = ranked.sort_values("excess_before", ascending=False, kind="stable")
    return ranked[~ranked.assign(side=ranked["side"].mask(is_symmetric, 1)).duplicated(LIMIT)]


def _worst_unenforced(overloads: pd.DataFrame) -> pd.DataFrame:
    loading = overloads["value"].abs() / overloads["limit"].clip(lower=1e-9)
    return _worst_of_each(overloads.assign(loading=loading), ["id", "intact"], "loading")


def _worst_voltages(voltages: pd.DataFrame) -> pd.DataFrame:
    excess_pu = voltages["side"] * (voltages["value"] - voltages["limit"])
    return _worst_of_each(voltages.assign(excess_pu=excess_pu), ["id", "side", "intact"], "excess_pu")


def _worst_of_each(rows: pd.DataFrame, key: list[str], measure: str) -> pd.DataFrame:
    """The worst row of each key, worst first, with the `hours` of all that key's rows."""
    rows = rows.assign(hours=rows.groupby(key, observed=True)["hours"].transform("sum"))
    return rows.sort_values(measure, ascending=False, kind="stable").drop_duplicates(key)
