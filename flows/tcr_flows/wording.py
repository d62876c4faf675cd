"""An error in the words of whoever reads it: times on the study's clock, and in the UI the form's fields."""

from __future__ import annotations

import datetime as dt
import errno
import re
from dataclasses import replace
from zoneinfo import ZoneInfo

from tcr.errors import InputError
from tcr.progress import OutOfTime
from tcr.store.files import DamagedStoreError

# The errors that are no fault of tcr, and so need no traceback.
EXPECTED = (InputError, DamagedStoreError, OSError, OutOfTime)

_STAMP = r"\d{4}-\d\d-\d\d \d\d:\d\d(?::\d\d)?"
# One time or a span, as the readers write them. A quoted time is a cell as the user wrote it, and stays.
_IN_UTC = re.compile(rf"(?<!['\"])({_STAMP})(?: to ({_STAMP}))?(?: UTC|\+00:00)")
_FIELDS = {"--from": "first", "--to": "last", "--missing": "missing_only"} | {
    f"--{name.replace('_', '-')}": name
    for name in ("date", "next_day", "store", "out", "method", "risk", "workers", "scheduler", "refresh_forecast")
}
# A command in backticks is to be typed as it stands.
_FLAG = re.compile(r"`[^`]*`|(?<![\w/-])--[a-z-]+")


def reasons(error: BaseException) -> list[str]:
    """A line for each thing that went wrong."""
    if isinstance(error, InputError):
        return [str(problem) for problem in error.problems]
    if isinstance(error, DamagedStoreError):
        return [f"{error}. `tcr verify` lists all damage to a store."]
    if isinstance(error, OutOfTime):
        return [str(error)]
    if isinstance(error, OSError):
        what = ": ".join(str(part) for part in (error.filename, error.strerror or error) if part)
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            what += ". Make room for the store and the output; `tcr prune --keep 1` frees some."
        return [what]
    return [f"tcr has a fault of its own ({type(error).__name__}: {error}). Please report it, with the run's log."]


def put_on_clock(error: BaseException, timezone: str) -> None:
    """Give the times in an error's problems in the study's time zone."""
    if not isinstance(error, InputError) or timezone == "UTC":
        return

    def local(text: str) -> str:
        return _IN_UTC.sub(lambda found: _local_span(found, timezone), text)

    problems = tuple(replace(each, place=local(each.place), what=local(each.what)) for each in error.problems)
    error.args = error.problems = problems


def _local_span(found: re.Match[str], timezone: str) -> str:
    times = (_local_time(stamp, ZoneInfo(timezone)) for stamp in found.groups() if stamp)
    return f"{' to '.join(times)} ({timezone})"


def _local_time(stamp: str, zone: ZoneInfo) -> str:
    time = dt.datetime.fromisoformat(stamp).replace(tzinfo=dt.UTC).astimezone(zone)
    comes_twice = time.replace(fold=0).utcoffset() != time.replace(fold=1).utcoffset()
    shown = time if comes_twice else time.replace(tzinfo=None)
    return shown.isoformat(sep=" ", timespec="seconds" if time.second else "minutes")


def with_fields(text: str) -> str:
    """With the form's fields in place of the command's flags."""
    return _FLAG.sub(lambda found: f"the field {_FIELDS[found[0]]}" if found[0] in _FIELDS else found[0], text)
