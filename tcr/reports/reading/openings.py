"""The lines that would be worth listing as switches. It repairs stored days again, and stores nothing."""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from tcr.names import counted
from tcr.reports.reading import words
from tcr.reports.reading.content import Block, Field, Paragraph, label, table, titled
from tcr.reports.reading.selection import Selection
from tcr.reports.reading.words import number
from tcr.store.manifest import Manifest

MOST_LINES = 10


def opening_blocks(selection: Selection, decisions: pd.DataFrame, most: int, most_days: int) -> Iterator[Block]:
    """For a mesh with no table of switches. It tries the days with most infeasible hours, and then the dearest."""
    run = selection.latest
    if run.stage("switches") is not None or run.model != "dc":
        return
    dates = decisions["time"].dt.tz_convert(run.timezone).dt.date
    by_day = decisions.assign(infeasible=decisions["status"] == "infeasible").groupby(dates)
    by_day = by_day[["infeasible", "congestion_cost", "model_error_cost", "forecast_error_cost"]].sum()
    need = pd.DataFrame({"infeasible": by_day.pop("infeasible"), "cost": by_day.sum(axis=1)})
    need = need[(need > 0).any(axis=1)].sort_values(["infeasible", "cost"], ascending=False)
    days = [date for date in need.index if not selection.store.is_pruned(selection.days[date])][:most_days]
    if not days:
        return

    found = _best_openings(selection, decisions["time"].groupby(dates).agg(list).loc[days], min(most, MOST_LINES))
    tried = words.listing(map(str, sorted(days)), 5)
    if len(days) < len(need):
        tried += f" (the dearest of {counted(len(need), 'day')})"
    if found.empty:
        yield Paragraph(f"No single line was found whose opening would have saved anything on {tried}.")
        return
    period, whole = words.period(run.step_h), need.loc[days, "cost"].sum()
    ranking = table(
        found,
        label("Open", lambda row: f"line {row.line}"),
        Field("Would have saved", lambda row: number(row.saving)),
        Field("Share", lambda row: words.share(row.saving, whole)),
        Field(f"{period.capitalize()}s open", lambda row: f"{row.hours:,}"),
        Field("Made feasible", lambda row: f"{row.mended:,}" * bool(row.mended)),
        most=most,
    )
    yield from titled("Lines worth listing as switches", ranking)
    yield Paragraph(
        f"Each line is opened by itself on {tried}, in the {period}s in which that helps, with every contingency "
        "secured and no charge for the operations. The savings do not add up. List the lines under `switches`."
    )


def _best_openings(selection: Selection, times: pd.Series, count: int) -> pd.DataFrame:
    """`times` holds each day's. Days of different runs have different models, and are tried apart."""
    from tcr.certificate.openings import best_openings
    from tcr.certificate.repairs import SpanRepairs
    from tcr.model.schedule import tabulate
    from tcr.store.model import StoredModel

    by_run: dict[str, tuple[Manifest, list[dt.date]]] = {}
    for date in sorted(times.index):
        run = selection.days[date]
        by_run.setdefault(run.run_id, (run, []))[1].append(date)

    parts = []
    for run, dates in by_run.values():
        model = StoredModel.of(selection.store, run)
        case = replace(model.case, early_balance=False).with_buses_of(model.belief.network)
        spans = [(times[date][0], times[date][-1] + pd.Timedelta(hours=run.step_h)) for date in dates]
        days = [tabulate(case, model.candidates(*span), model.loads(*span), model.previous) for span in spans]
        parts.append(best_openings(SpanRepairs(case, model.belief), days, count))
    found = pd.concat([part for part in parts if len(part)] or parts[:1]).groupby("line", as_index=False).sum()
    return found.sort_values(["mended", "saving"], ascending=False).head(count)
