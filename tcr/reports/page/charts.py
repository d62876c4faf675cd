"""Which plots a run gets, and the data behind them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from tcr.reports.page import plots
from tcr.reports.page.stages import readings_before
from tcr.reports.reading.content import Chart
from tcr.reports.reading.selection import Selection
from tcr.reports.reading.totals import Totals

RATED_LINES = 3
DAYS_SHOWN = 7
MOST_POINTS = 600


def charts(selection: Selection, totals: Totals) -> list[Chart]:
    with plots.styled():
        return list(_charts(selection, totals))


def _charts(selection: Selection, totals: Totals) -> Iterator[Chart]:
    if totals.decisions["cost"].any():
        yield plots.cost_by_time(totals.decisions, selection.latest)
    if len(costly := totals.limits[totals.limits["allocated_cost"] > 0]):
        yield plots.cost_by_limit(costly)
    for kind, loadings in totals.loadings.groupby("kind"):
        yield plots.loading(loadings, str(kind), selection.latest)
    yield from _ratings(selection, totals)


def _ratings(selection: Selection, totals: Totals) -> Iterator[Chart]:
    """The last week of readings and the first week of repaired hours."""
    store, run = selection.store, selection.latest
    week = selection.between(None, run.dates[0] + pd.Timedelta(days=DAYS_SHOWN - 1))
    certified = next(week.chunks()).read("ratings")["ratings"]
    certified = certified[certified["weather_rating_mw"].notna()]
    if certified.empty:
        return
    first, step = pd.Timestamp(run.first_time), pd.Timedelta(hours=run.step_h)
    lines = _telling_lines(certified, totals)
    readings = readings_before(store, run, first - pd.Timedelta(days=min(DAYS_SHOWN, run.settings["history_days"])))
    if readings is None:
        readings = pd.DataFrame(columns=["time", "kind", "id", "value"])
    readings = readings[(readings["kind"] == "rating_mw") & readings["id"].isin(lines) & (readings["value"] > 0)]
    earlier = (first - readings["time"].min()) // step if len(readings) else 0
    times = pd.date_range(first - earlier * step, certified["time"].max(), freq=step)
    times = times[:: len(times) // MOST_POINTS + 1]

    ratings = store.load(run, "ampacity")
    ratings = replace(ratings, lines=ratings.lines.set_index("line").loc[lines].reset_index())
    exposure, series = ratings.exposure(times, run.step_h), {}
    weather_mw = exposure.rating_mw()
    for column, line in enumerate(lines):
        read = readings[readings["id"] == line].set_index("time")["value"].sort_index()
        series[line] = pd.DataFrame(
            {
                "static_mw": ratings.lines["static_mw"].iloc[column],
                "weather_rating_mw": weather_mw[:, column],
                "calibrated_mw": certified[certified["line"] == line].set_index("time")["calibrated_mw"].reindex(times),
                "reading_mw": read.reindex(times, method="nearest", tolerance=step / 2) if len(read) else np.nan,
            },
            times,
        )
    weather = pd.DataFrame({"temp_air": exposure.temp_air_c[:, 0], "wind_speed": exposure.wind_speed_m_s[:, 0]}, times)
    yield plots.ratings(series, weather, run)


def _telling_lines(certified: pd.DataFrame, totals: Totals) -> list[str]:
    lowest = (certified["calibrated_mw"] / certified["static_mw"]).groupby(certified["line"], observed=True).min()
    costly = totals.places["id"][(totals.places["kind"] == "flow") & totals.places["id"].isin(lowest.index)]
    return list(dict.fromkeys([*costly, *lowest.sort_values(kind="stable").index]))[:RATED_LINES]
