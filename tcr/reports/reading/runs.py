"""The runs of a store, as a list."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd

from tcr.reports.reading.content import Block, Field, label, table, titled
from tcr.reports.reading.selection import published
from tcr.reports.reading.words import date_range, number
from tcr.store.failures import failures
from tcr.store.manifest import Manifest
from tcr.store.store import Store
from tcr.store.uncertified import uncertified_count


def list_runs(store: Store, study: str | None, most: int) -> Iterator[Block]:
    """Newest first, and then the runs that failed."""
    failed = failures(store, study)
    if not failed or store.runs(study):
        yield _published_runs(store, published(store, study), most)
    reasons = table(
        failed[::-1],
        label("Run", lambda run: run.run_id),
        label("Study", lambda run: run.study),
        label("Days", lambda run: date_range(run.days) if run.dates else "all"),
        label("State", lambda run: "failed"),
        label("Why", lambda run: run.reasons[0] + (f" And {len(run.reasons) - 1} more." if run.reasons[1:] else "")),
        most=most,
    )
    yield from titled("Failed runs", reasons)


def _published_runs(store: Store, runs: list[Manifest], most: int) -> Block:
    current = {(run.study, date): run.run_id for run in runs for date in run.days}

    def state(run: Manifest) -> str:
        kept = sum(current[run.study, date] == run.run_id for date in run.days)
        text = {0: "superseded", len(run.days): "current"}.get(kept, f"current for {kept} of {len(run.days)} days")
        text = text if run.days else "ratings only"
        if uncertified := uncertified_count(run):
            text += f", {uncertified:,} uncertified"
        return f"{text}, pruned" if store.is_pruned(run) else text

    return table(
        pd.DataFrame({"run": runs[::-1]}),
        label("Run", lambda row: row.run.run_id),
        label("Study", lambda row: row.run.study),
        label("Days", lambda row: date_range(row.run.dates) if row.run.days else ""),
        label("Method", lambda row: row.run.settings["method"]),
        Field("Intervals", lambda row: f"{sum(row.run.statuses.values()):,}"),
        Field("Infeasible", lambda row: f"{row.run.statuses.get('infeasible', 0):,}"),
        Field("Cost", lambda row: number(row.run.costs["cost"]) if row.run.days else ""),
        label("State", lambda row: state(row.run)),
        most=most,
    )
