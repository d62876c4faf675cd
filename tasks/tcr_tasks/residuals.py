"""The history before the first hour to repair, held against the nominal model."""

from __future__ import annotations

from typing import TYPE_CHECKING

from tcr.store.entry import Entry, Output
from tcr_tasks.stage import Job, stage

if TYPE_CHECKING:
    import pandas as pd


@stage(study=["model", "physics"], settings=["tcr.discovery.residuals"])
def residuals(
    job: Job,
    grid: Entry,
    measurements: Entry | None,
    start: pd.Timestamp,
    first: pd.Timestamp,
    **tables: Entry | None,
) -> Output:
    """`tables` are the inputs that are declared for the history."""
    from tcr.discovery.residuals import compute_residuals
    from tcr_contracts import guards

    study, network = job.study, grid.load()
    found = compute_residuals(
        network,
        measurements and measurements.rows(start, first),
        study.model,
        study.physics,
        study.settings,
        workers=job.engine.workers,
        **{name: entry and _before(entry.load(), first) for name, entry in tables.items()},
    )
    return Output(found, {}, guards.residuals(found, network), found.notes, found.warnings)


def _before(table: pd.DataFrame, first: pd.Timestamp) -> pd.DataFrame:
    """A table as far as the history goes, so that planning an outage does not repeat discovery."""
    if "time" in table:
        return table[table["time"] < first].reset_index(drop=True)
    if "start" not in table:
        return table
    past = table[table["start"] < first].reset_index(drop=True)
    return past.assign(end=past["end"].where(past["end"] < first))
