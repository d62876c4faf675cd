"""Which day a scheduled run repairs, and how long it may wait. Both count from when it was due, and not from now."""

from __future__ import annotations

import datetime as dt
from zoneinfo import ZoneInfo

DAY = dt.timedelta(days=1)
# A later `wait_until` is meant for another run of the day: 08:00 for that of 06:00, and not for that of 15:00.
LONGEST_WAIT = dt.timedelta(hours=12)


def day_after(instant: dt.datetime, timezone: str) -> dt.date:
    return instant.astimezone(ZoneInfo(timezone)).date() + DAY


def deadline_of(due: dt.datetime, wait_until: dt.time | None, timezone: str) -> dt.datetime:
    """When the study's clock next shows `wait_until`, which may be past midnight. Without a wait, it is `due`."""
    zone = ZoneInfo(timezone)
    # Prefect's own kind of datetime loses its zone in `astimezone`.
    due = dt.datetime.fromtimestamp(due.timestamp(), dt.UTC)
    today = due.astimezone(zone).date()
    for date in (today, today + DAY) if wait_until is not None else ():
        # In UTC, since a difference of local times would miss a change of the clocks.
        deadline = dt.datetime.combine(date, wait_until, zone).astimezone(dt.UTC)  # type: ignore[arg-type]
        if due <= deadline <= due + LONGEST_WAIT:
            return deadline.astimezone(zone)
    return due.astimezone(zone)
