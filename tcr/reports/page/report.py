"""The content of the report on one run."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from tcr.calibration.feedback.score import Score
from tcr.names import counted
from tcr.reports.page.quality import quality_blocks
from tcr.reports.page.stages import readings_before
from tcr.reports.page.track_record import earlier_days, score_alerts, score_blocks, score_earlier
from tcr.reports.reading import grid, tables, words
from tcr.reports.reading.content import (
    MOST_ROWS,
    Alert,
    Block,
    Field,
    Figures,
    Heading,
    Paragraph,
    Report,
    Section,
    bullets,
    label,
    table,
    titled,
)
from tcr.reports.reading.findings import (
    changed_names,
    compare_findings,
    earlier_findings,
    findings_table,
    in_words,
    misstated_now,
    split_now,
    state,
)
from tcr.reports.reading.rank import what_to_fix
from tcr.reports.reading.selection import Selection
from tcr.reports.reading.sheet import remedy_blocks
from tcr.reports.reading.totals import Totals, add_up, stacked
from tcr.reports.reading.words import number, percent
from tcr.store.files import DamagedStoreError
from tcr.store.manifest import Manifest
from tcr.store.model import StoredModel
from tcr.store.partial import partial_share
from tcr.store.store import Store
from tcr.store.uncertified import uncertified_dates, uncertified_in_words

MOST_WARNINGS, MOST_FINDINGS, MOST_REMEDIES = 6, 40, 60
# A run for tomorrow always lacks the readings of a day or two.
SILENT_DAYS = 3
# A rating this many times the weather's is well above it.
OVERRATED = 1.1
# How the warnings begin in which the inputs and the calibration each say that there is no history.
NO_HISTORY = ("measurements: there are none", "measurements: none lies in", "No usable readings come before")
# How the repair's warning begins, which an alert says better, with the buses and their voltages.
VOLTAGES_OUT = "Some bus voltages leave their band"


@dataclass(frozen=True, eq=False)
class _Past:
    """What the report takes from earlier runs. Damage to those costs the comparison, and not the report."""

    previous: Manifest | None = None
    findings: pd.DataFrame | None = None
    days: Selection | None = None
    score: Score | None = None
    damage: str = ""

    @classmethod
    def of(cls, store: Store, run: Manifest) -> _Past:
        try:
            before = [other for other in store.runs(run.study) if other.sequence < run.sequence and other.days]
            if not before:
                return cls()
            days = earlier_days(store, run)
            return cls(
                before[-1], earlier_findings(store, before[-1], run), days, score_earlier(days, run) if days else None
            )
        except (DamagedStoreError, FileNotFoundError) as error:
            return cls(damage=f"Earlier runs are neither scored nor compared, because the store is damaged: {error}.")


def build_report(store: Store, run: Manifest, twin: Report | None = None) -> Report:
    """`twin` is the report on an earlier run with the same stages, whose orders and plots need no drawing again."""
    selection = Selection.of_run(store, run)
    totals, past, tested = add_up(selection), _Past.of(store, run), store.findings(run)
    findings = _with_lowest_ratings(compare_findings(past.findings, tested), selection)
    meters = store.field(run, "calibration", "meters")
    alerts = tuple(sorted(_alerts(store, run, totals, findings, past), key=lambda alert: alert.level))
    fine = Alert("fine", "Nothing needs attention.")
    opening = Paragraph(f"{tables.outcome(totals.decisions, run)} {words.rating_meaning(run)}".rstrip())
    figures = _figures(run, totals, findings, past.score)
    scope = tables.risk_scope(store, run, totals.decisions)
    record = [Paragraph(past.damage)] if past.damage else score_blocks(past.score, past.days, run)
    drawn = {section.key: section.blocks for section in twin.sections} if twin else _draw(selection, totals, tested)
    sections = (
        Section("summary", "Summary", (*(alerts or [fine]), figures, opening, *scope)),
        Section("orders", "Orders, hour by hour", drawn.get("orders", ())),
        Section("grid", "The grid", drawn.get("grid", ())),
        Section("plots", "Plots", drawn.get("plots", ())),
        Section("moves", "Moves and binding limits", tuple(_moves(run, totals))),
        Section("findings", "Findings", (*_findings(run, tested, findings, past.previous), *_meters(meters))),
        Section("score", "Score of earlier certificates", tuple(record)),
        Section("data-quality", "Data quality", tuple(quality_blocks(store, run))),
    )
    subtitle = (
        f"{words.date_range(run.dates)} ({run.timezone}) · method {run.settings['method']} · "
        f"{run.model} model, {run.physics} physics · run {run.run_id}"
    )
    return Report(run.study, subtitle, alerts, tuple(section for section in sections if section.blocks))


def _draw(selection: Selection, totals: Totals, tested: pd.DataFrame) -> dict[str, tuple[Block, ...]]:
    # Matplotlib takes half a second to import, which a cached run need not wait for.
    from tcr.reports.page.charts import charts
    from tcr.reports.page.orders import map_of, order_section, times_shown
    from tcr.reports.page.where import grid_blocks

    store, run = selection.store, selection.latest
    times = times_shown(totals.decisions)
    grid_map = None
    on_the_grid: list[Block] = []
    if not store.is_pruned(run):
        model = StoredModel.of(store, run)
        grid_map = map_of(selection, model, times, tested)
        on_the_grid += grid_blocks(selection, totals, model, grid_map)
    on_the_grid += grid.voltage_blocks(totals, run, MOST_ROWS)
    on_the_grid += grid.unenforced_blocks(totals, run, MOST_ROWS)
    on_the_grid += grid.islanding_blocks(totals, run, MOST_ROWS)
    return {
        "orders": tuple(order_section(selection, totals.decisions, times, grid_map)),
        "grid": tuple(on_the_grid),
        "plots": tuple(charts(selection, totals)),
    }


def _with_lowest_ratings(findings: pd.DataFrame, selection: Selection) -> pd.DataFrame:
    """A rating that follows the weather can be above nominal on average, and far below it when that matters."""
    if not (is_rating := findings["kind"] == "rating").any():
        return findings
    parts = (chunk.read("ratings")["ratings"] for chunk in selection.chunks())
    lowest = pd.concat(part.groupby("line", observed=True)["calibrated_mw"].min() for part in parts)
    lowest_mw = findings["id"].map(lowest.groupby(level=0).min()).astype(float)
    return findings.assign(lowest_mw=lowest_mw.where(is_rating & (findings["change"] != "gone")))


def _alerts(store: Store, run: Manifest, totals: Totals, findings: pd.DataFrame, past: _Past) -> Iterator[Alert]:
    if uncertified := uncertified_in_words(run):
        yield Alert("act", uncertified, "uncertified")
    yield from _partial_days(store, run)
    yield from _overrated(Selection.of_run(store, run), run)
    warnings = [warning for warning in run.warnings if not warning.startswith(NO_HISTORY)]
    blind = len(warnings) < len(run.warnings)
    warnings = [warning for warning in warnings if not warning.startswith(VOLTAGES_OUT)]
    if not tables.states_a_risk(totals.decisions):
        # What a risk leaves out needs no attention where none is stated. Data quality still lists it.
        warnings = [warning for warning in warnings if "the stated risk" not in warning]
    yield from (alert for alert in tables.decision_alerts(totals, run) if not (blind and alert.topic == tables.NO_RISK))
    if blind:
        yield _no_history(run, totals.decisions)
    if past.score:
        yield from score_alerts(past.score, run)
    if past.damage:
        yield Alert("check", past.damage)
    recent = readings_before(store, run, pd.Timestamp(run.first_time) - pd.Timedelta(days=SILENT_DAYS))
    if recent is not None and recent.empty and not blind:
        yield Alert(
            "check", f"There is no reading from the {SILENT_DAYS} days before these hours. Has the feed stopped?"
        )
    if len(misstated := misstated_now(findings)):
        lines = (
            f"line {row.id} {state(row.calibrated)} since {words.clock(row.start, run.timezone)}"
            for row in misstated.itertuples()
        )
        cure = "These hours are certified for that state. Correct the log."
        yield Alert("check", f"Against the switching log, the readings show {words.listing(lines, 3)}. {cure}")
    if len(split := split_now(findings)):
        cure = "These hours are certified for that. Put the coupler into the network and the switching log."
        yield Alert("check", f"The readings show bus {words.listing(split['id'], 3)} split, off the log. {cure}")
    if new := changed_names(findings, "new"):
        yield Alert("check", f"Newly found wrong: {new}.")
    if gone := changed_names(findings, "gone"):
        yield Alert("check", f"No longer found wrong: {gone}.")
    yield from (Alert("check", warning, _topic(warning)) for warning in warnings[:MOST_WARNINGS])
    if len(warnings) > MOST_WARNINGS:
        rest = counted(len(warnings) - MOST_WARNINGS, "more warning")
        yield Alert("check", f"The report lists {rest} under Data quality.")


def _partial_days(store: Store, run: Manifest) -> Iterator[Alert]:
    dates = sorted(set(run.dates) - set(uncertified_dates(run)))
    shares = {date: share for date in dates if (share := partial_share(store, run, date))}
    if shares:
        days = words.listing((f"{share} of {date}" for date, share in shares.items()), 5)
        cure = "The rest have no orders. Complete the candidates and run again: such a day counts as missing."
        yield Alert("act", f"The candidates hold only {days}. {cure}", "partial day")


def _no_history(run: Manifest, decisions: pd.DataFrame) -> Alert:
    effect = "every limit is unverified" + ("" if tables.states_a_risk(decisions) else " and no risk is stated")
    if run.stage("measurements") is None:
        return Alert("check", f"The study has no measurements, so {effect}.", "no history")
    cause = f"No usable reading lies in the {run.settings['history_days']:g} days before these hours"
    return Alert("check", f"{cause}, so {effect}. Has the feed stopped?", "no history")


def _topic(warning: str) -> str:
    """A warning without the times, counts and amounts that change from day to day. Ids stay."""
    return re.sub(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d|[\d,.]+ (MW|intervals?|hours?|rows?)\b", "", warning)


def _overrated(selection: Selection, run: Manifest) -> Iterator[Alert]:
    """A baseline can pass over the weather. Where tcr itself rates a line above it, readings bear that out."""
    if (method := run.settings["method"]) == "tcr":
        return
    parts = (chunk.read("ratings")["ratings"] for chunk in selection.chunks())
    rows = stacked([part[part["calibrated_mw"] > OVERRATED * part["weather_rating_mw"]] for part in parts])
    if rows.empty:
        return
    rows = rows.assign(share=rows["weather_rating_mw"] / rows["calibrated_mw"])
    worst = rows.sort_values("share", kind="stable").drop_duplicates("line")
    lines = (
        f"line {row.line} at {words.quantity(row.calibrated_mw, 'flow', run)} where the weather gives "
        f"{words.quantity(row.weather_rating_mw, 'flow', run)} ({words.clock(row.time, run.timezone)})"
        for row in worst.itertuples()
    )
    yield Alert(
        "check",
        f"The baseline method {method} rates {counted(len(worst), 'line')} well above the weather: "
        f"{words.listing(lines, 3)}. Method tcr follows the weather.",
        "overrated",
    )


def _figures(run: Manifest, totals: Totals, findings: pd.DataFrame, score: Score | None) -> Figures:
    decisions, unit = totals.decisions, words.period(run.step_h)
    cost, model, forecast = decisions[["cost", "model_error_cost", "forecast_error_cost"]].sum()
    causes = f"{words.share(model, cost)} is model error"
    if forecast:
        causes += f", {words.share(forecast, cost)} forecast error"
    changes = findings["change"].value_counts()
    moved = f"{int(((decisions['moves'] > 0) | (decisions['cost'] > 0)).sum()):,} of {len(decisions):,}"
    items = [
        (f"{unit.capitalize()}s changed", moved, f"{counted(len(totals.units), 'unit')} moved"),
        ("Cost", number(cost), causes if cost > 0 else ""),
        (
            "Highest risk",
            percent(decisions["risk"].max()) or "not stated",
            f"{percent(run.settings['risk'])} asked for",
        ),
        (
            "Findings",
            f"{len(findings) - changes.get('gone', 0):,}",
            ", ".join(f"{changes[change]:,} {change}" for change in ("new", "gone") if change in changes)
            or "wrong parameters",
        ),
    ]
    if score:
        held = percent(1 - score.hours["broke"].mean())
        items.append(("Earlier certificates held", held, f"of {counted(len(score.hours), unit)} read"))
    return Figures(tuple(items))


def _moves(run: Manifest, totals: Totals) -> Iterator[Block]:
    changed = tables.changed_hours(totals)
    yield from remedy_blocks(totals, run, MOST_REMEDIES)
    if changed.empty:
        yield Paragraph("The candidates keep every limit and margin, so nothing was moved.")
        return
    yield from titled("Binding limits", tables.limits_table(totals, run))
    yield from titled("Units moved", tables.units_table(totals, run))
    gravity = changed["status"].map(list(words.STATUS_WORDS).index)
    gravest = changed.assign(gravity=gravity).sort_values(["gravity", "cost"], ascending=False)
    title = f"{words.period(run.step_h).capitalize()}s changed, worst first"
    yield from titled(title, tables.decisions_table(gravest, run, dated=True, most=10))
    yield from what_to_fix(totals, run, 5)


def _findings(run: Manifest, tested: pd.DataFrame, rows: pd.DataFrame, previous: Manifest | None) -> Iterator[Block]:
    since = "This is the study's first run."
    if previous:
        since = f"{'Changes are' if rows['change'].any() else 'None is new or gone'} since run {previous.run_id}."
    if len(tested):
        found = f"Of {counted(len(tested), 'parameter')} tested, {int(tested['discovered'].sum()):,} found wrong"
        yield Paragraph(f"{found}, at a false discovery rate of {percent(run.settings['fdr'])}. {since}")
    else:
        yield Paragraph("No parameter was tested: there are no readings to test one with, or the method tests none.")
    yield from titled("Where the model is wrong", findings_table(rows, run, MOST_FINDINGS))
    if said := list(in_words(rows, run)):
        yield bullets(said, MOST_FINDINGS)
    if "lowest_mw" in rows and rows["lowest_mw"].notna().any():
        yield Paragraph("Where a rating follows the weather, Calibrated is its mean, and Lowest its least in this run.")


def _meters(meters: pd.DataFrame | None) -> Iterator[Block]:
    if meters is None or meters.empty:
        return
    bad = meters[meters["verdict"] != "ok"].sort_values("dropped", ascending=False, kind="stable")
    yield Heading("Meters")
    yield Paragraph(
        f"{len(meters) - len(bad):,} of {counted(len(meters), 'meter')} judged sound. "
        f"{int(meters['dropped'].sum()):,} of {counted(int(meters['readings'].sum()), 'reading')} left out."
    )
    if len(bad):
        yield table(
            bad,
            label("Meter", lambda row: row.kind),
            label("At", lambda row: row.id),
            label("Verdict", lambda row: row.verdict),
            Field("Readings", lambda row: f"{row.readings:,}"),
            Field("Left out", lambda row: f"{row.dropped:,}"),
        )
