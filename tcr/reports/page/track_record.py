"""The score of a study's earlier certificates, from the readings that have arrived since."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd

from tcr.calibration.feedback.score import FALSE_DOUBT, NOISE_SIGMAS, Score
from tcr.names import counted
from tcr.reports.page.stages import readings_before
from tcr.reports.reading import words
from tcr.reports.reading.content import Alert, Block, Chart, Field, Paragraph, label, table, titled
from tcr.reports.reading.selection import Selection
from tcr.reports.reading.words import listing, percent
from tcr.store import feedback
from tcr.store.manifest import Manifest
from tcr.store.store import Store

# The days over which the plot's recent rate is taken.
RECENT_DAYS = 14


def earlier_days(store: Store, run: Manifest) -> Selection | None:
    """The latest days certified before `run` and before its first hour, in the version that was then current."""
    days = feedback.earlier_days(store, run.study, pd.Timestamp(run.first_time), run.dates[0], before=run.sequence)
    return Selection(store, days) if days else None


def score_earlier(earlier: Selection, run: Manifest) -> Score | None:
    """Score `earlier` on the readings that `run` may see. None if there are none for those hours."""
    store = earlier.store
    if run.stage(feedback.STAGE):
        return store.field(run, feedback.STAGE, "score")
    readings, meters = partial(readings_before, store, run), store.field(run, "calibration", "meters")
    switching, network = store.load(run, "switching"), store.load(run, "network")
    return feedback.score_days(store, earlier.days, readings, meters, pd.Timestamp(run.first_time), switching, network)


def score_alerts(result: Score, run: Manifest) -> Iterator[Alert]:
    names = listing((_place(row) for row in result.limits[result.limits["broke"] > 0].itertuples()), 3)
    if result.broke_too_often:
        yield Alert("act", f"Earlier certificates did not hold. {_tally(result, run)} Broken: {names}.")
    elif result.surprise < FALSE_DOUBT:
        yield Alert("check", f"Earlier certificates broke unusually often. {_tally(result, run)} Broken: {names}.")
    if len(rows := result.gross[result.gross["broke"]]) and not result.broke_too_often:
        yield Alert("check", f"An earlier certificate broke by far more than meter noise: {_worst(rows, run)}.")
    if len(rows := result.gross[~result.gross["broke"]]):
        doubt = "No other reading bears that out, so the score takes it for a meter's spike."
        yield Alert("check", f"A lone reading was far over a certified limit: {_worst(rows, run)}. {doubt}")
    already_named = (result.limits["broke"] > 0) & result.broke_too_often
    if len(leaning := result.limits[result.limits["leans"] & ~already_named]):
        names = listing((f"{_place(row)} in {row.over} of {row.bound}" for row in leaning.itertuples()), 3)
        unit = words.period(run.step_h)
        yield Alert("act", f"Earlier certificates did not hold where they bound. Read over the limit: {names} {unit}s.")


def score_blocks(result: Score | None, earlier: Selection | None, run: Manifest) -> Iterator[Block]:
    if earlier is None:
        yield Paragraph("No earlier run has certified hours before these, so there is nothing to score yet.")
        return
    if result is None:
        yield Paragraph(f"No usable reading has arrived for the hours certified for {words.date_range(earlier.days)}.")
        return
    unit = words.period(run.step_h)
    verdict = "That is more than the risk and meter noise explain." if result.broke_too_often else ""
    if result.gross["broke"].any() and not verdict:
        verdict = "Chance can explain that many, but meter noise does not explain by how much a limit broke."
    if result.hours["broke"].mean() > result.hours["risk"].mean() and not verdict:
        verdict = "Chance and meter noise can explain the difference."
    yield Paragraph(f"{_tally(result, run)} {verdict}".strip())
    spikes = f" {counted(result.spikes, 'lone spike')} left out." if result.spikes else ""
    binding = f", and a binding limit in {result.binding_read:,} of {counted(result.binding, 'case')}"
    yield Paragraph(
        f"Readings cover {len(result.hours):,} of {counted(result.certified, f'certified {unit}')}"
        f"{binding if result.binding else ''}; what was not read is not vouched for. "
        "The risk allowed is the one asked for, or the one stated where that is higher. "
        f"A limit counts as broken if a reading passes it by {NOISE_SIGMAS:g} standard deviations of its noise.{spikes}"
    )
    ledger = earlier.store.field(run, feedback.STAGE, "hours") if run.stage(feedback.STAGE) else None
    if chart := risk_chart(result.hours if ledger is None else ledger, run.timezone):
        yield chart
    dates = result.hours["time"].dt.tz_convert(run.timezone).dt.date.rename("date")
    days = result.hours.groupby(dates).agg(read=("broke", "size"), broke=("broke", "sum"), risk=("risk", "mean"))
    by_day = table(
        days.sort_index(ascending=False),
        label("Day", lambda row: str(row.Index)),
        Field(f"{unit.capitalize()}s read", lambda row: f"{row.read:,}"),
        Field("Held", lambda row: f"{row.read - row.broke:,}"),
        Field("Broke", lambda row: f"{row.broke:,}"),
        Field("Risk allowed", lambda row: percent(row.risk)),
        most=7,
    )
    yield from titled("By day", by_day)
    by_limit = table(
        result.limits,
        label("Limit", _place),
        Field(f"{unit.capitalize()}s broken", lambda row: f"{row.broke:,}"),
        Field("By at most", lambda row: words.quantity(row.worst, row.kind, run)),
        Field("Read over while binding", lambda row: f"{row.over:,} of {row.bound:,}" if row.bound else ""),
    )
    yield from titled("Limits that broke", by_limit)


def risk_chart(hours: pd.DataFrame, timezone: str) -> Chart | None:
    """Promised against realised risk, from the `hours` of a score or a ledger. None for less than two days."""
    day = hours["time"].dt.tz_convert(timezone).dt.tz_localize(None).dt.floor("D")
    counts = hours.assign(read=1, stated=hours["stated"].fillna(hours["risk"]))
    counts = counts.groupby(day)[["read", "broke", "risk", "stated"]].sum()
    if len(counts) < 2:
        return None
    so_far, recent = counts.cumsum(), counts.rolling(f"{RECENT_DAYS}D").sum()

    from tcr.reports.page import plots

    with plots.styled():
        figure, (axes,) = plots.new_figure(2.8)
        lines: tuple[tuple[pd.DataFrame, str, str, dict[str, Any]], ...] = (
            (recent, "broke", f"Realised, last {RECENT_DAYS} days", {"color": plots.AMBER}),
            (so_far, "broke", "Realised so far", {"color": plots.RED, "lw": 2}),
            (so_far, "risk", "Allowed", {"color": plots.INK, "ls": "--"}),
            (so_far, "stated", "Stated", {"color": plots.BLUE}),
        )
        for sums, column, name, style in lines:
            axes.plot(sums.index, 100 * sums[column] / sums["read"], label=name, **style)
        axes.set(ylabel="Intervals that break a limit, %", ylim=(0, None))
        plots.time_axis(axes)
        caption = "Each is a share of the certified intervals that have readings, up to that day."
        return plots.as_chart(figure, "promised-risk", "Promised and realised risk", caption)


def _tally(result: Score, run: Manifest) -> str:
    hours = result.hours
    held = int((~hours["broke"]).sum())
    return (
        f"They held in {held:,} of {counted(len(hours), words.period(run.step_h))} with readings "
        f"({percent(held / len(hours))}), against {percent(1 - hours['risk'].mean())} at the risk allowed."
    )


def _worst(gross: pd.DataFrame, run: Manifest) -> str:
    rows = gross.drop_duplicates(["kind", "id"]).itertuples()
    return listing(
        (
            f"{_place(row)} by {words.quantity(row.excess, row.kind, run)} at {words.clock(row.time, run.timezone)}"
            for row in rows
        ),
        3,
    )


def _place(row: Any) -> str:
    return words.place_name(row.kind, row.id)
