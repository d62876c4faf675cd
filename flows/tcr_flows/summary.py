"""The few lines that end a run in the terminal."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from tcr.reports.reading.day_by_day import day_by_day
from tcr.reports.reading.tables import INFEASIBLE
from tcr.reports.reading.text import as_text
from tcr.reports.reading.words import STATUS_WORDS, one_line, period
from tcr.store.continuity import date_ranges
from tcr.store.store import Store
from tcr.store.uncertified import uncertified_count

if TYPE_CHECKING:
    from tcr_flows.daily import Published

MOST_WARNINGS = 10
RATINGS_ONLY = "The study has no candidates. `tcr export --format trolie --out FILE.json` writes its ratings."


def summarise(published: Sequence[Published], store: Store, out: Path | None) -> list[str]:
    runs = [each.run for each in published]
    last, findings = runs[-1], store.findings(runs[-1])
    statuses = sum((Counter(run.statuses) for run in runs), Counter[str]())
    uncertified = sum(map(uncertified_count, runs))
    costs = {name: sum(run.costs[name] for run in runs) for name in last.costs}
    found = Counter(findings["kind"][findings["discovered"]])
    forecasts = store.entry(last, "forecast_errors")
    rows = {
        f"{period(last.step_h).capitalize()}s": f"{statuses.total() + uncertified}: "
        + ", ".join(f"{statuses[status]} {text}" for status, text in STATUS_WORDS.items() if statuses[status])
        + f", {uncertified} uncertified" * bool(uncertified),
        "Cost": _cost(costs),
        "Risk": forecasts and forecasts.facts["risk"],
        "Findings": f"{found.total()} of {len(findings)} parameters tested"
        + "".join(f"; {kind}: {count}" for kind, count in found.items()),
        "Run": last.run_id if len(runs) == 1 else f"{len(runs)} runs, the last {last.run_id}",
        "Report": _nearby(store.report_path(last.run_id)),
        "Tables": _nearby(out or store.root / "certificates"),
    }
    days = date_ranges(date for run in runs for date in run.dates)
    if not days:
        days = f"ratings from {pd.Timestamp(last.first_time).tz_convert(last.timezone):%Y-%m-%d %H:%M}"
        rows = {label: rows[label] for label in ("Findings", "Run")} | {"Ratings": RATINGS_ONLY}
    lines = ["", f"Published {last.study}, {days}"]
    lines += [f"  {label:<10}{text}" for label, text in rows.items() if text]
    if len(runs) > 1 and last.days:
        lines += ["", as_text(day_by_day(store, runs, [each.attention for each in published]))]
    if attention := _attention(published):
        lines += ["", "Needs attention", *(f"  - {line}" for line in attention[:MOST_WARNINGS])]
        if len(attention) > MOST_WARNINGS:
            lines.append(f"  - {len(attention) - MOST_WARNINGS} more, in the report{'s' * (len(runs) > 1)}")
    return lines


def _cost(costs: dict[str, float]) -> str:
    parts = [f"{costs['congestion_cost']:,.2f} congestion", f"{costs['model_error_cost']:,.2f} model error"]
    if costs["forecast_error_cost"]:
        parts.append(f"{costs['forecast_error_cost']:,.2f} forecast error")
    crossing_gain = costs["congestion_cost"] + costs["model_error_cost"] + costs["forecast_error_cost"] - costs["cost"]
    if round(crossing_gain, 2):
        parts[-1] += f" - {crossing_gain:,.2f} earned on crossing bids"
    return f"{costs['cost']:,.2f} = {' + '.join(parts)} (the nominal model says {costs['nominal_cost']:,.2f})"


def _attention(published: Sequence[Published]) -> list[str]:
    """Each thing once, gravest first: in the words of its first run, and with the days on which it came again."""
    said: dict[tuple[str, str], list[tuple[str, Published]]] = {}
    for each in published:
        for alert in each.attention:
            said.setdefault((alert.level, alert.topic or alert.text), []).append((alert.text, each))
    lines: list[str] = []
    for level, topic in sorted(said, key=lambda key: (key[0], key[1] != INFEASIBLE)):
        (text, first), *others = said[level, topic]
        # Within one run, two alerts are two things.
        texts = dict.fromkeys([text, *(other for other, each in others if each is first)])
        again = {date for other, each in others if other not in texts for date in each.run.dates}
        lines += texts
        if again:
            lines[-1] = f"{lines[-1].removesuffix('.')}. Also on {date_ranges(sorted(again))}: see each day's report."
    return list(map(one_line, lines))


def _nearby(path: Path) -> str:
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)
