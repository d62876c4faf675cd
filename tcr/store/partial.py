"""Days that were published with only some of their intervals, as from a half-written file. They count as missing."""

from __future__ import annotations

import datetime as dt
from typing import TYPE_CHECKING

import pandas as pd

from tcr.store.hours import midnight

if TYPE_CHECKING:
    from tcr.store.manifest import Manifest
    from tcr.store.store import Store


def intervals_in(date: dt.date, timezone: str, step_h: float) -> int:
    """How many a whole day has: 23 or 25 hours where the clocks change."""
    length = midnight(date + dt.timedelta(days=1), timezone) - midnight(date, timezone)
    return length // pd.Timedelta(seconds=round(step_h * 3600))


def share_in_words(count: int, whole: int, step_h: float) -> str:
    return f"{count} of {whole} {'hours' if step_h == 1 else 'intervals'}"


def partial_share(store: Store, run: Manifest, date: dt.date) -> str:
    """Such as "9 of 24 hours". It is empty for a whole day, and for a damaged one, which `tcr verify` reports."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        count = pq.read_metadata(store.version_path(run.run_id, date)).num_rows
    except (OSError, pa.ArrowException):
        return ""
    whole = intervals_in(date, run.timezone, run.step_h)
    return share_in_words(count, whole, run.step_h) if count < whole else ""


def whole_days(store: Store, study: str, since: dt.date) -> list[dt.date]:
    """The published days, without those from `since` on that are partial."""
    days = store.days(study)
    return [date for date, run in days.items() if date < since or not partial_share(store, run, date)]
