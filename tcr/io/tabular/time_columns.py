"""Which of a table's columns hold its times."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, time, timedelta

import numpy as np
import pandas as pd

from tcr.errors import InputError, Problem
from tcr.io.tabular.dates import written_year
from tcr.io.tabular.raw import UNNAMED, RawTable, cell_text, recoded
from tcr.names import bare_name, listed, quoted

_DATE_NAMES = ("date", "delivery_date", "operating_date", "trade_date", "opr_dt")
_NAMES = ("time", "timestamp", "datetime", "snapshot", "interval_start", "start_time", *_DATE_NAMES)
TIME_NAMES = (*_NAMES, *(f"{name}_utc" for name in _NAMES))
# Columns that number the hours of a date, and the end of the hour that each names.
HOUR_NAMES = {
    "hour": None,
    "hourbeginning": "start",
    "hourending": "end",
    "he": "end",
    "hourend": "end",
    "oprhr": "end",
}
_FINER_NAMES = ("minute", "period", "interval", "settlementperiod", "halfhour", "deliveryinterval")
_START = re.compile(r"(interval|period|valid)?(start|begin|beginning|from)(time|date|datetime)?")
_END = re.compile(r"(interval|period|valid)?(end|ending|until|to)(time|date|datetime)?")
_ISSUED = re.compile(r"(forecast)?(publish(ed)?|publication|issued?|created|updated?|run)(at|on|time|date|datetime)")
_SHORT_STAMP = re.compile(r"\d{1,2}:\d\d|\d{1,2}([-/.])\w{1,3}\1\d\d(?!\d)")


def find_time_columns(table: RawTable) -> tuple[str, ...]:
    """The column of stamps, or the columns of dates and of times or hours of the day. Empty if there is none.

    A column with no name serves as a last resort, since that is how pandas writes an index of times.
    """
    by_name = {bare_name(column): column for column in reversed(table.frame.columns)}
    found = [by_name[bare_name(name)] for name in TIME_NAMES if bare_name(name) in by_name]
    days = [column for column in found if bare_name(column).removesuffix("utc") in map(bare_name, _DATE_NAMES)]
    rivals = [column for column in found if column not in days]
    if not all(_same(table, rivals[0], column) for column in rivals[1:]):
        what = f"the columns {listed(rivals)} could each be the time"
        raise InputError(Problem(table.file, "header", what, "Keep the one with each interval's start."))
    if days and rivals and ":" in clock_text(table.first_cell(rivals[0]))[1:3]:
        return days[0], rivals[0]
    hours = [by_name[name] for name in HOUR_NAMES if name in by_name]
    finer = [by_name[name] for name in _FINER_NAMES if name in by_name]
    if (hours or finer) and found and _holds_only_dates(table, found[0], is_named_so=found[0] in days):
        if finer:
            what, cure = (
                "it is not read as part of the time",
                "Put each interval's start in one column, as in 2026-06-01 13:15.",
            )
            raise InputError(Problem(table.file, f"column {quoted(finer[0])}", what, cure))
        return found[0], hours[0]
    return tuple(found or [column for column in table.frame.columns if column.startswith(UNNAMED)])[:1]


def likely_date_column(headers: Sequence[str]) -> int | None:
    """From the headers alone, the position of a column that has each row's date. None unless that is plain."""
    wanted = {bare_name(name) for name in TIME_NAMES}
    found = [i for i, header in enumerate(headers) if bare_name(header) in wanted]
    unnamed = [i for i, header in enumerate(headers) if not header or header.startswith("__index_level_")]
    if len(found) > 1:
        return None
    return next(iter(found or unnamed), None)


def holds_stamps(table: RawTable, column: str) -> bool:
    return len(re.findall("[0-9]", cell_text(table.first_cell(column)))) >= 4


def holds_dates(table: RawTable, column: str) -> bool:
    """Whether the column's first cell is a date or a time of day, and cannot be a number."""
    text = clock_text(table.first_cell(column))
    return not text.replace(".", "", 1).isdecimal() and (
        written_year(text) is not None or bool(_SHORT_STAMP.match(text))
    )


def tells_time(table: RawTable, column: str) -> bool:
    """Whether a column beside a wide table's series says when an interval ends, or when its row was made."""
    name = bare_name(column).removesuffix("utc")
    is_named_so = any(pattern.fullmatch(name) for pattern in (_START, _END, _ISSUED))
    return holds_dates(table, column) or (is_named_so and holds_stamps(table, column))


def end_doubts(table: RawTable, column: str) -> list[str]:
    """A warning if a column of starts or ends suggests that the stamps of `column` are not the starts."""
    for other in table.frame.columns.drop(column):
        is_start, is_end = (bool(pattern.fullmatch(bare_name(other))) for pattern in (_START, _END))
        if (is_start or is_end) and holds_stamps(table, other) and _same(table, column, other) == is_end:
            relation = "the same as" if is_end else "not"
            return [
                f"{quoted(column)} is taken as each interval's start, but is {relation} {quoted(other)}. "
                'If it marks the end, set stamps = "end" under [reading]'
            ]
    return []


def joined(table: RawTable, date_column: str, clock_column: str) -> RawTable:
    """A table of one column, with each row's date and time of day as one text."""
    (date_codes, dates), (clock_codes, clocks) = table.distinct(date_column), table.distinct(clock_column)
    days = [date_text(day) for day in dates]
    hours = [re.sub(r"^([0-9]{1,2})(\.0)?$", r"\1:00", clock_text(clock)) for clock in clocks]
    if bare_name(clock_column) in HOUR_NAMES:  # an hour of 0.25 is not 0:25
        hours = [hour if ":" in hour else f"hour {hour}" for hour in hours]
    blank = (date_codes < 0) | (clock_codes < 0)
    codes, pairs = pd.factorize(np.where(blank, np.nan, date_codes.astype(np.int64) * len(clocks) + clock_codes))
    stamps = [f"{days[int(pair // len(clocks))]} {hours[int(pair % len(clocks))]}" for pair in pairs]
    return replace(table, frame=pd.DataFrame({date_column: recoded(codes, stamps)}))


def clock_text(cell: object) -> str:
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return cell_text(cell)


def date_text(cell: object) -> str:
    if isinstance(cell, datetime) and cell.time() == time():
        return str(cell.date())
    return re.sub(r"[ T](00?:00(:00)?|12:00(:00)? AM)$", "", cell_text(cell))


def _holds_only_dates(table: RawTable, column: str, *, is_named_so: bool) -> bool:
    texts = map(date_text, table.distinct(column)[1])
    return all(":" not in text and (is_named_so or not text.replace(".", "", 1).isdigit()) for text in texts)


def _same(table: RawTable, column: str, other: str) -> bool:
    (codes, values), (other_codes, other_values) = table.distinct(column), table.distinct(other)
    positions = pd.Index(map(cell_text, values), dtype=object).drop_duplicates()
    own, others = (positions.get_indexer(list(map(cell_text, cells))) for cells in (values, other_values))
    return np.array_equal(np.append(own, -2)[codes], np.append(others, -2)[other_codes])
