"""Where a sensor, a survey, a better forecast or a switch would pay."""

from __future__ import annotations

from collections.abc import Iterator

from tcr.model.tables.constraints import GRID_KINDS
from tcr.names import counted
from tcr.reports.reading import tables, words
from tcr.reports.reading.content import Block, Field, Heading, Paragraph, label, table, titled
from tcr.reports.reading.openings import opening_blocks
from tcr.reports.reading.selection import Selection
from tcr.reports.reading.totals import Totals, add_up
from tcr.reports.reading.words import number
from tcr.store.manifest import Manifest

NO_MARGINS = "Nothing was paid for margins, so there is nothing to rank. That does not show that the model is right."
_FORECASTS = {"load_mw": "load at bus {}", "available_mw": "available output of unit {}"}


def rank(selection: Selection, most: int, switching_days: int = 0) -> Iterator[Block]:
    run, totals = selection.latest, add_up(selection)
    yield Heading(f"{run.study}, {counted(len(selection.days), 'day')}: {words.date_range(selection.days)}")
    yield Paragraph(tables.cost_split(totals.decisions))
    yield from what_to_fix(totals, run, most)
    yield from opening_blocks(selection, totals.decisions, most, switching_days)


def what_to_fix(totals: Totals, run: Manifest, most: int) -> Iterator[Block]:
    """Lines and buses by the model-error cost of their limits, forecasts by theirs, then the unchecked limits."""
    places, whole = totals.places, totals.decisions["model_error_cost"].sum()
    costly = places[places["kind"].isin(GRID_KINDS) & (places["model_error_cost"] > 1e-6)]
    place = label("Limit", lambda row: words.place_name(row.kind, row.id))
    cost = Field("All cost", lambda row: number(row.allocated_cost))
    ranking = table(
        costly.sort_values("model_error_cost", ascending=False, kind="stable"),
        place,
        Field("Model error", lambda row: number(row.model_error_cost)),
        Field("Share", lambda row: words.share(row.model_error_cost, whole)),
        cost,
        tables.hours_field(run),
        Field("Mean margin", lambda row: words.quantity(row.margin_sum / row.hours, row.kind, run)),
        label("Evidence", lambda row: row.evidence),
        most=most,
    )
    yield from (
        titled("Where better knowledge would save most", ranking) or [Paragraph(NO_MARGINS)] * totals.forecasts.empty
    )
    yield from _forecasts(totals, run, most)
    blind = table(tables.unchecked(totals), place, tables.hours_field(run), cost, most=most)
    yield from titled("Binding limits that no meter has checked", blind)
    if not blind.rows and places["kind"].isin(GRID_KINDS).any():
        yield Paragraph("A meter has checked every binding line and voltage limit.")


def _forecasts(totals: Totals, run: Manifest, most: int) -> Iterator[Block]:
    whole = totals.decisions["forecast_error_cost"].sum()
    ranking = table(
        totals.forecasts[totals.forecasts["cost"] > 1e-6],
        label("Forecast", lambda row: _FORECASTS[row.kind].format(row.id)),
        Field("Forecast error", lambda row: number(row.cost)),
        Field("Share", lambda row: words.share(row.cost, whole)),
        tables.hours_field(run),
        most=most,
    )
    yield from titled("Whose better forecast would save most", ranking)
