"""What differs between two runs."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from tcr.names import counted
from tcr.reports.reading import words
from tcr.reports.reading.causes import causes
from tcr.reports.reading.content import Block, Field, Heading, Paragraph, Table, label, table, titled
from tcr.reports.reading.findings import compare_findings, earlier_findings, findings_table
from tcr.reports.reading.selection import Selection, published, refuse
from tcr.reports.reading.totals import LIMIT, SMALLEST_MOVE, as_named, outage_namer, stacked
from tcr.reports.reading.words import number
from tcr.store.manifest import Manifest
from tcr.store.store import Store

_SIDES = ("_before", "_after")
_COMPARED = ("decisions", "setpoints", "constraints", "actions", "voltages", "islanding")
_ACTIONS = {"shift_deg": "shifter {}", "link_mw": "link {}", "p_mw": "unit {}", "in_service": "switch {}"}
_FIGURES = {
    "Cost": lambda rows: number(rows["cost"].sum()),
    "Congestion": lambda rows: number(rows["congestion_cost"].sum()),
    "Model error": lambda rows: number(rows["model_error_cost"].sum()),
    "Forecast error": lambda rows: number(rows["forecast_error_cost"].astype(float).sum()),
    "Moves": lambda rows: f"{rows['moves'].sum():,}",
    "Infeasible": lambda rows: f"{(rows['status'] == 'infeasible').sum():,}",
    "Highest risk": lambda rows: words.percent(rows["risk"].max()),
}


def choose_pair(store: Store, first: str | None, second: str | None, study: str | None) -> tuple[Manifest, Manifest]:
    """Two named runs; else the named or the latest run, after the one it superseded or, failing that, followed."""
    if first is not None and second is not None:
        return store.run(first), store.run(second)
    after = published(store, study)[-1] if first is None else store.run(first)
    earlier = [run for run in store.runs(after.study) if run.sequence < after.sequence]
    if not earlier:
        refuse(store.root, f"{after.run_id} is the first run of {after.study!r}", "Name two runs to compare.")
    return ([run for run in earlier if run.days.keys() & after.days.keys()] or earlier)[-1], after


def diff(store: Store, before: Manifest, after: Manifest, most: int) -> Iterator[Block]:
    yield Heading(f"From run {before.run_id} to run {after.run_id}")
    yield from causes(store, before, after)
    findings = compare_findings(earlier_findings(store, before, after), store.findings(after))
    yield from titled("Findings, new or gone", findings_table(findings[findings["change"] != ""], after, most))
    if dates := sorted(set(before.dates) & set(after.dates)):
        yield from _certificates(Selection(store, dict.fromkeys(dates, before)), after, most)
    else:
        yield Paragraph("The runs have no day in common, so their certificates are not compared.")


def _certificates(shared: Selection, after: Manifest, most: int) -> Iterator[Block]:
    unit, olds, news, units, limits, changed, cautions = words.period(after.step_h), [], [], [], [], [], []
    named = outage_namer(Selection(shared.store, dict.fromkeys(shared.days, after)))
    for chunk in shared.chunks():
        old, new = _common_hours(chunk, after)
        setpoints = _changed_setpoints(_settings(old), _settings(new))
        olds.append(old["decisions"])
        news.append(new["decisions"])
        changed.append(setpoints[["time"]].drop_duplicates())
        units.append(setpoints.groupby("unit").agg(hours=("time", "size"), largest=("gap", "max")).reset_index())
        for side, tables in zip(_SIDES, (old, new), strict=True):
            costs = as_named(tables["constraints"]).groupby(LIMIT, dropna=False, observed=True)["allocated_cost"].sum()
            limits.append(costs.rename(f"cost{side}").reset_index())
            cautions.append(_cautions(tables["voltages"], named(tables["islanding"])).assign(side=side))
    old_hours, new_hours = stacked(olds), stacked(news)
    status = int((old_hours["status"] != new_hours["status"]).sum())
    yield Heading(f"Certificates for {words.date_range(shared.days)}")
    common, moved = counted(len(new_hours), unit), len(stacked(changed))
    if not moved and not status:
        yield Paragraph(f"The setpoints and statuses are the same in all {common} that the runs share.")
    else:
        yield Paragraph(f"Of {common} in common, {moved:,} differ in their setpoints and {status:,} in their status.")
    figures = tuple((name, figure(old_hours), figure(new_hours)) for name, figure in _FIGURES.items())
    figures = tuple(row for row in figures if row != ("Forecast error", "0", "0"))
    if any(old_text != new_text for _, old_text, new_text in figures):
        yield Table(("", "Before", "After"), (False, True, True), figures)
    yield from titled("Limits whose cost changed", _limits_table(named(stacked(limits)), most))
    yield from titled(f"Voltages and parts cut off, in {unit}s", _cautions_table(stacked(cautions), most))
    by_unit = stacked(units).groupby("unit").agg(hours=("hours", "sum"), largest=("largest", "max"))
    fields = (
        label("Unit or control", lambda row: row.Index),
        Field(f"{unit.capitalize()}s", lambda row: f"{row.hours:,}"),
        Field(
            "By at most, MW, Mvar or degrees",
            lambda row: "in one run only" if np.isinf(row.largest) else number(row.largest),
        ),
    )
    yield from titled(
        "Setpoints that differ", table(by_unit.sort_values("largest", ascending=False), *fields, most=most)
    )


def _common_hours(chunk: Selection, after: Manifest) -> list[dict[str, pd.DataFrame]]:
    twin = Selection(chunk.store, dict.fromkeys(chunk.days, after))
    both = [selection.read(*_COMPARED) for selection in (chunk, twin)]
    times = pd.Index(both[0]["decisions"]["time"]).intersection(pd.Index(both[1]["decisions"]["time"]))
    return [{name: rows[rows["time"].isin(times)] for name, rows in tables.items()} for tables in both]


def _settings(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """The units' setpoints, and the actions as if they were units. An action has a row only where it is taken."""
    actions = tables["actions"]
    names = [
        _ACTIONS[row.kind].format(row.id) + (f" after {row.contingency}" if pd.notna(row.contingency) else "")
        for row in actions.itertuples()
    ]
    acted = pd.DataFrame({"time": actions["time"], "unit": names, "p_mw": actions["delta"], "q_mvar": 0.0})
    units = tables["setpoints"][["time", "unit", "p_mw", "q_mvar"]].astype({"unit": object})
    return stacked([units.assign(action=False), acted.assign(action=True)])


def _changed_setpoints(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """`gap` is the larger of the differences in MW and in Mvar, and infinite for a unit that one run lacks."""
    both = old.merge(new, "outer", ["time", "unit", "action"], suffixes=_SIDES)
    for column in ("p_mw_before", "p_mw_after"):
        both[column] = both[column].mask(both["action"] & both[column].isna(), 0.0)
    gap_mw, gap_mvar = ((both[f"{name}_after"] - both[f"{name}_before"]).abs() for name in ("p_mw", "q_mvar"))
    both["gap"] = np.fmax(gap_mw.fillna(np.inf), gap_mvar)
    return both[both["gap"] > SMALLEST_MOVE]


def _cautions(voltages: pd.DataFrame, islanding: pd.DataFrame) -> pd.DataFrame:
    """A row for each interval and each thing that the certificate reports but does not mend."""
    what = [f"the voltage at bus {bus} is out of bounds" for bus in voltages["bus"]]
    what += [f"the outage of {outage} cuts off part of the grid" for outage in islanding["outage"]]
    return pd.DataFrame({"time": [*voltages["time"], *islanding["time"]], "what": what}).drop_duplicates()


def _cautions_table(cautions: pd.DataFrame, most: int) -> Table:
    sides = {f"hours{side}": cautions["side"] == side for side in _SIDES}
    counts = pd.DataFrame(sides).groupby(cautions["what"]).sum()
    return table(
        counts[counts["hours_before"] != counts["hours_after"]],
        label("What", lambda row: row.Index),
        Field("Before", lambda row: f"{row.hours_before:,}"),
        Field("After", lambda row: f"{row.hours_after:,}"),
        most=most,
    )


def _limits_table(costs: pd.DataFrame, most: int) -> Table:
    costs = costs.reindex(columns=[*LIMIT, "outage", "cost_before", "cost_after"])
    sums = costs.groupby([*LIMIT, "outage"], dropna=False, observed=True).sum(min_count=1).reset_index()
    sums["extent"] = (sums["cost_after"].fillna(0.0) - sums["cost_before"].fillna(0.0)).abs()
    return table(
        sums[sums["extent"] > 1e-6].sort_values("extent", ascending=False),
        label("Limit", words.limit_name),
        Field("Before", lambda row: number(row.cost_before) or "not binding"),
        Field("After", lambda row: number(row.cost_after) or "not binding"),
        most=most,
    )
