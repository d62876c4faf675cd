"""The few lines that end a run in the terminal."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from tcr_tasks.continuity import date_ranges
from tcr_tasks.reading.words import STATUS_WORDS, period
from tcr_tasks.store.store import Store

if TYPE_CHECKING:
    from tcr_flows.daily import Published

MOST_WARNINGS = 10


def summarise(published: Sequence[Published], store: Store, out: Path | None) -> list[str]:
    runs = [each.run for each in published]
    last, findings = runs[-1], store.findings(runs[-1])
    statuses = sum((Counter(run.statuses) for run in runs), Counter[str]())
    costs = {name: sum(run.costs[name] for run in runs) for name in last.costs}
    found = Counter(findings["kind"][findings["discovered"]])
    rows = {
        f"{period(last.step_h).capitalize()}s": f"{statuses.total()}: "
        + ", ".join(f"{statuses[status]} {text}" for status, text in STATUS_WORDS.items() if statuses[status]),
        "Cost": f"{costs['cost']:,.2f} = {costs['congestion_cost']:,.2f} congestion + {costs['model_error_cost']:,.2f} "
        f"model error (the nominal model says {costs['nominal_cost']:,.2f})",
        "Findings": f"{found.total()} of {len(findings)} parameters tested"
        + "".join(f"; {kind}: {count}" for kind, count in found.items()),
        "Run": last.run_id if len(runs) == 1 else f"{len(runs)} runs, the last {last.run_id}",
        "Report": _nearby(store.report_path(last.run_id)),
        "Tables": _nearby(out or store.root / "certificates"),
    }
    lines = ["", f"Published {last.study}, {date_ranges(date for run in runs for date in run.dates)}"]
    lines += [f"  {label:<10}{text}" for label, text in rows.items()]
    if attention := list(dict.fromkeys(line for each in published for line in each.attention)):
        lines += ["", "Needs attention", *(f"  - {line}" for line in attention[:MOST_WARNINGS])]
        if len(attention) > MOST_WARNINGS:
            lines.append(f"  - {len(attention) - MOST_WARNINGS} more, in the report")
    return lines


def _nearby(path: Path) -> str:
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)
