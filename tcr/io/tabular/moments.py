"""Columns of instants, such as the start and the end of an outage, which mark no interval."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tcr.arrays import Bools
from tcr.errors import Problem
from tcr.io.tabular.dates import LAST_YEAR, written_year
from tcr.io.tabular.numbers import BLANKS
from tcr.io.tabular.options import ReadOptions
from tcr.io.tabular.problems import refuse
from tcr.io.tabular.raw import RawTable, cell_text
from tcr.io.tabular.time_columns import joined
from tcr.io.tabular.times import parse_times
from tcr.names import bare_name, listed, quoted

# What planning tools write for an outage with no end in sight.
_OPEN_ENDED = ("nat", "ufn", "until further notice", "tbd")
# Excel's numbers for 1 January 2201 and for its last day, 31 December 9999.
_FAR_EXCEL_DAYS = (109_940, 2_958_466)


@dataclass(frozen=True)
class Moments:
    times: dict[str, pd.DatetimeIndex]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class _Stacked(RawTable):
    """The filled cells of several columns as one, which still blames each cell's own column."""

    parts: tuple[tuple[RawTable, str], ...] = ()

    def problems(self, column: str, wrong: Bools, what: str, cure: str) -> list[Problem]:
        shares = np.split(wrong, np.cumsum([len(part.frame) for part, _ in self.parts])[:-1])
        return [
            problem
            for (part, header), share in zip(self.parts, shares, strict=True)
            for problem in part.problems(header if column == self.frame.columns[0] else column, share, what, cure)
        ]


def parse_moments(
    table: RawTable, headers: Mapping[str, tuple[str, ...]], timezone: str, options: ReadOptions
) -> Moments:
    """Each column in UTC, NaT where blank. They are read together, since they share an order of day and month."""
    in_utc = {found[0]: any(bare_name(header).endswith("utc") for header in found) for found in headers.values()}
    if len(set(in_utc.values())) > 1:
        what = f"only some of the columns {listed(in_utc)} are marked as UTC"
        refuse([Problem(table.file, "header", what, "Mark all of them, or none.")])
    filled = {name: _filled(table, found[0], may_be_open=name == "end") for name, found in headers.items()}
    parts = [(_one_column(table.without(~filled[name]), found), found[0]) for name, found in headers.items()]
    times = {name: np.full(len(table.frame), np.datetime64("NaT", "ns")) for name in headers}
    notes: tuple[str, ...] = ()
    if any(rows.any() for rows in filled.values()):
        column = parts[0][1]
        cells = pd.concat(
            part.frame.astype(object).assign(**{column: part.frame[header].astype(object)}) for part, header in parts
        )
        cells = cells[[column, *cells.columns.drop(column)]].reset_index(drop=True)
        stacked = _Stacked(table.file, cells, np.concatenate([part.rows for part, _ in parts]), parts=tuple(parts))
        as_written = {"stamps": "start"} | ({"timezone": "UTC"} if all(in_utc.values()) else {})
        # Each cell is a series of its own: the order of a log's rows cannot place a repeated hour.
        series = np.arange(len(cells))
        parsed, notes, _ = parse_times(
            stacked, [column], timezone, options.model_copy(update=as_written), series, exact=True
        )
        shares = np.split(parsed.tz_convert(None).to_numpy(), np.cumsum([rows.sum() for rows in filled.values()])[:-1])
        for name, share in zip(headers, shares, strict=True):
            times[name][filled[name]] = share
    warnings = tuple(
        f"column {quoted(header)} has dates with no time of day. Each is the midnight that begins its day, "
        "so that day is not included: write 24:00 to include it"
        for name, (part, header) in zip(headers, parts, strict=True)
        if name == "end" and _has_bare_dates(part, header)
    )
    return Moments({name: pd.DatetimeIndex(values, tz="UTC") for name, values in times.items()}, notes, warnings)


def _filled(table: RawTable, header: str, *, may_be_open: bool) -> Bools:
    texts = table.texts(header)
    blank = [text.casefold() in (*BLANKS, *_OPEN_ENDED) or (may_be_open and _is_far(text)) for text in texts.categories]
    return ~np.append(np.array(blank, bool), True)[texts.codes]


def _is_far(text: str) -> bool:
    """A planning tool that needs a date writes one such as 31 December 2999 for no end."""
    if text.replace(".", "", 1).isdecimal() and _FAR_EXCEL_DAYS[0] <= float(text) <= _FAR_EXCEL_DAYS[1]:
        return True
    return (written_year(text) or 0) > LAST_YEAR


def _one_column(table: RawTable, headers: tuple[str, ...]) -> RawTable:
    if len(headers) == 1:
        return table
    return replace(table, frame=table.frame.assign(**{headers[0]: joined(table, *headers).frame[headers[0]]}))


def _has_bare_dates(table: RawTable, header: str) -> bool:
    """Text without a clock, or a spreadsheet's dates that all lie at midnight."""
    texts = [cell_text(cell) for cell in table.distinct(header)[1]]
    at_midnight = bool(texts) and all(text.endswith(" 00:00:00") for text in texts)
    return at_midnight or any(len(text) <= 11 and ":" not in text and not text.isdigit() for text in texts)
