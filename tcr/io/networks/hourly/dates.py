"""The time that a network file stands for: its case date, or else the time in its name."""

from __future__ import annotations

import re

import pandas as pd

_ISO_TIME = r"\d{4}-\d\d-\d\dT\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d:\d\d)?"
# As an attribute of XIIDM, or a key of JIIDM.
_CASE_DATE = re.compile(rf"""caseDate"?\s*[=:]\s*["']({_ISO_TIME})""")
_IN_NAME = re.compile(
    r"""
    (?<!\d) (?P<year>(?:19|20)\d\d) [-_./]? (?P<month>[01]\d) [-_./]? (?P<day>[0-3]\d)
    (?:
        [-_T ./]? H? (?P<hour>[0-2B]\d) (?: [-_:.h]? (?P<minute>[0-5]\d) (?: :? [0-5]\d )? )?
        (?P<zone> Z | \+[01]\d:?[03]0 )?
    )?
    (?!\d)
    """,
    re.VERBOSE,
)


def iidm_case_date(head: str, *, binary: bool) -> pd.Timestamp | None:
    """From the start of an IIDM file. The binary form names no field, and its first time is the case date."""
    found = re.search(f"({_ISO_TIME})", head) if binary else _CASE_DATE.search(head)
    return stated_time(found[1]) if found else None


def stated_time(text: str) -> pd.Timestamp | None:
    """An ISO time in a file, which is in UTC unless it says otherwise."""
    time = pd.to_datetime(text, utc=True, errors="coerce", format="ISO8601")
    return None if pd.isna(time) else time.as_unit("ns")


def time_in_name(name: str, timezone: str) -> pd.Timestamp | None:
    """Such as 20260601_1030 or 2026-06-01T10:30Z. The last in a path counts, and one with an hour goes first.

    A time with no zone is on the clock of `timezone`. Where that repeats an hour, UCTE-DEF writes the second as B230.
    """
    matches = list(_IN_NAME.finditer(name))[::-1]
    for found in sorted(matches, key=lambda match: match["hour"] is None):
        hour = found["hour"] or "00"
        clock = f"{found['year']}-{found['month']}-{found['day']}T{hour.replace('B', '0')}:{found['minute'] or '00'}"
        time = stated_time(clock + (found["zone"] or ""))
        if time is None:
            continue
        if found["zone"]:
            return time
        in_summer_time = not hour.startswith("B")
        local = time.tz_localize(None).tz_localize(timezone, ambiguous=in_summer_time, nonexistent="shift_forward")
        return local.tz_convert("UTC")
    return None
