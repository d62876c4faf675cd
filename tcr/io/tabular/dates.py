"""Calendar dates, and the order of day and month that a column uses."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import date

FIRST_YEAR, LAST_YEAR = 1900, 2200

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:n]: i + 1 for i, name in enumerate(_MONTH_NAMES.split()) for n in (3, 4, None)}
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s*")
_PARTS = re.compile(r"([0-9]{1,4}|[a-z]+)[-/.,\s年]+([0-9]{1,2}|[a-z]+)[-/.,\s月]+([0-9]{1,4})[.,日]?")
_ORDINAL = re.compile(r"(?<=[0-9])(st|nd|rd|th)\b")
_MONTH_WITHIN = re.compile(r"^([0-9]{1,2})([a-z]{3})([0-9]{2,4})$")
_YEAR_IN = re.compile(
    r"(\d{4})(?:[-/.年]\d|[01]\d[0-3]\d(?:\D|$))"  # 2999-12-31 and 29991231
    r"|\d{1,2}[-/. ]+\d{1,2}[-/. ]+(\d{4})(?!\d)"  # 31.12.2999
    r"|\d{1,2}[-/. ]*[a-z]+[-/., ]*(\d{4})(?!\d)"  # 31 Dec 2999
    r"|[a-z]+\.? \d{1,2},? (\d{4})(?!\d)"  # Dec 31, 2999
)


def written_year(text: str) -> int | None:
    """The year of four digits in the date with which a text begins, however far off it is."""
    match = _YEAR_IN.match(_WEEKDAY.sub("", text.casefold()))
    return int(match[match.lastindex or 0]) if match else None


def read_date(text: str, order: str) -> date | None:
    """A lower-case date, or None. `order` counts only where the text leaves it open."""
    text = _MONTH_WITHIN.sub(r"\1 \2 \3", _ORDINAL.sub("", _WEEKDAY.sub("", text)))
    match = _PARTS.fullmatch(text)
    if match is None:
        return None
    first, second, last = match.groups()
    if first.isalpha():
        order = "mdy"
    elif len(first) == 4:
        order = "ymd"
    elif second.isalpha() and (order == "mdy" or len(last) == 4):
        order = "dmy"
    year, month, day = (match[order.index(part) + 1] for part in "ymd")
    if not (year.isdigit() and day.isdigit() and len(year) in (2, 4) and len(day) <= 2):
        return None
    full_year = int(year) if len(year) == 4 else int(year) + (2000 if int(year) < 70 else 1900)
    try:
        found = date(full_year, int(month) if month.isdigit() else _MONTHS.get(month, 0), int(day))
    except ValueError:
        return None
    return found if FIRST_YEAR <= full_year <= LAST_YEAR else None


def possible_readings(texts: Sequence[str], stated: str | None) -> dict[str, list[date | None]]:
    """The distinct ways to read a column's dates that fit most of them, by order. More than one is a doubt."""
    readings = {
        order: [read_date(text, order) for text in texts] for order in ([stated] if stated else ["dmy", "mdy", "ymd"])
    }
    fewest = min(dates.count(None) for dates in readings.values())
    readings = {order: dates for order, dates in readings.items() if dates.count(None) == fewest}
    if "dmy" in readings and all("." in text for text, a, b in _pairs(texts, readings) if a != b):
        readings.pop("mdy", None)  # dates with dots put the day first wherever they are in use
    if "ymd" in readings and any(
        _span(readings["ymd"]) >= _span(readings[order]) for order in readings if order != "ymd"
    ):
        del readings["ymd"]  # a two-digit year comes last, unless the days then lie further apart
    distinct: dict[str, list[date | None]] = {}
    for order, dates in readings.items():
        if dates not in distinct.values():
            distinct[order] = dates
    return distinct


def _pairs(texts: Sequence[str], readings: dict[str, list[date | None]]) -> zip[tuple[str, date | None, date | None]]:
    return zip(texts, readings["dmy"], readings.get("mdy", readings["dmy"]), strict=True)


def _span(dates: list[date | None]) -> int:
    days = [day.toordinal() for day in dates if day]
    return max(days, default=0) - min(days, default=0)
