"""Reads just the part of a run's stage that a report needs."""

from __future__ import annotations

import pandas as pd

from tcr.store.manifest import Manifest
from tcr.store.store import Store


def stage_rows(store: Store, run: Manifest, stage: str, start: pd.Timestamp, end: pd.Timestamp) -> pd.DataFrame | None:
    """The rows of an input table from `start` up to `end`, or None if the study has no such table."""
    entry = store.entry(run, stage)
    return None if entry is None else entry.rows(start, end)


def readings_before(
    store: Store, run: Manifest, start: pd.Timestamp, end: pd.Timestamp | None = None
) -> pd.DataFrame | None:
    """The run's readings from `start` on, and never one from the hours it repairs or later."""
    first = pd.Timestamp(run.first_time)
    return stage_rows(store, run, "measurements", start, min(end or first, first))
