"""Unread columns that say when a row holds, or whether it does.

Every row that is read counts at all times. So a table that means otherwise is refused, and not read as something else.
"""

from __future__ import annotations

import re

import numpy as np

from tcr.arrays import Bools
from tcr.errors import Problem
from tcr.io.study.layout import Layout
from tcr.io.study.schemas import Schema
from tcr.io.tabular.flags import FLAGS
from tcr.io.tabular.raw import RawTable
from tcr.io.tabular.time_columns import holds_dates
from tcr.names import bare_name, counted, normal_name, quoted

_PERIOD_HEADER = re.compile(
    r"^(valid|effective|applies|active|date|time)?(start|begin|end|from|to|until|since|till)(date|time|datetime|utc)*$"
    r"|valid|effective|expir|^(date|time|datetime|timestamp|period)(utc)?$"
)
_SEASON_HEADER = re.compile(r"season|saison|^(months?|weekdays?|daytype|dayofweek|timeofday|daynight|hours?)$")
_SEASONS = ("summer", "winter", "spring", "autumn", "fall", "shoulder", "day", "night", "weekday", "weekend")
_ALWAYS = ("all", "any", "always", "annual", "all_year", "year_round")
_STATUS_HEADER = re.compile(r"status|state|active|enabled|available$|availability$|service|online|approved|^valid$")
_DENIAL_HEADER = re.compile(r"cancel|withdrawn|disabled|inactive|deleted|retired|offline|outofservice|unavailable")
# A09 and A13 are ENTSO-E's codes for a cancelled and a withdrawn notice.
_CALLED_OFF = re.compile(
    r"cancell?ed|withdrawn|recalled|rejected|denied|declined|dismissed|superseded|void|deleted|a09|a13|storniert|annulé"
)
_NOT_IN_USE = re.compile(r"inactive|disabled|unavailable|offline|retired|mothballed|decommissioned|maintenance")


def without_cancelled(table: RawTable, layout: Layout, schema: Schema) -> tuple[RawTable, list[str]]:
    """An outage list keeps the notices that were called off. Read as outages, they would open lines that are closed."""
    warnings = []
    for header in layout.unused if schema.name == "switching" else ():
        cancelled = _says(table, header, _CALLED_OFF) | _is_denied(table, header)
        if cancelled.any():
            warnings.append(f"{counted(int(cancelled.sum()), 'row')} left out as cancelled, by column {quoted(header)}")
            table = table.without(cancelled)
    return table, warnings


def conditions(table: RawTable, layout: Layout, schema: Schema) -> tuple[list[Problem], list[str]]:
    """Problems for the columns that plainly limit their rows, and warnings for other dates in a table without times."""
    problems, warnings = [], []
    is_timeless = not schema.timed and not schema.moments
    for header in layout.unused if not schema.contract.readings else ():
        if is_timeless and _limits_period(table, header):
            what = "it says when a row holds, but each row of this table holds at all times"
            cure = "Keep the rows that hold in the hours to repair, and delete the column."
            found = [Problem(table.file, f"column {quoted(header)}", what, cure)]
        elif not schema.moments:
            what = "says that this row is not in use, but the column is not read"
            cure = "Apply that, by deleting the row or by setting its bounds, and delete the column."
            found = table.problems(header, _is_out_of_use(table, header), what, cure)[:1]
        else:
            found = []
        if schema.name != "contingencies":
            problems += found
        elif found:  # To secure one outage too many is safe.
            warnings.append(f"column {quoted(header)} is not read: every outage is secured at all times")
        if is_timeless and not found and holds_dates(table, header):
            warnings.append(f"column {quoted(header)} is not read: every row holds at all times")
    return problems, warnings


def _limits_period(table: RawTable, header: str) -> bool:
    name = bare_name(header)
    words = {normal_name(text) for text in table.texts(header).categories} - {*_ALWAYS}
    if _SEASON_HEADER.search(name) or words <= {*_SEASONS}:
        return bool(words)
    return bool(_PERIOD_HEADER.search(name)) and holds_dates(table, header)


def _is_out_of_use(table: RawTable, header: str) -> Bools:
    if not _STATUS_HEADER.search(bare_name(header)):
        return _is_denied(table, header)
    denied = _is_denied(table, header) if _DENIAL_HEADER.search(bare_name(header)) else _flags(table, header) == 0
    return denied | _says(table, header, _CALLED_OFF) | _says(table, header, _NOT_IN_USE)


def _is_denied(table: RawTable, header: str) -> Bools:
    """The rows that say yes in a column such as `cancelled`."""
    if not _DENIAL_HEADER.search(bare_name(header)):
        return np.zeros(len(table.frame), bool)
    return _flags(table, header) == 1


def _flags(table: RawTable, header: str) -> np.ndarray:
    """1 for yes and 0 for no, or NaN throughout where the column holds other numbers, such as MW."""
    texts = table.texts(header)
    meanings = np.array([FLAGS.get(normal_name(text), np.nan) for text in texts.categories], float)
    is_number = np.array([text.lstrip("-")[:1].isdigit() for text in texts.categories], bool)
    if (is_number & np.isnan(meanings)).any():
        meanings[:] = np.nan
    return np.append(meanings, np.nan)[texts.codes]


def _says(table: RawTable, header: str, words: re.Pattern[str]) -> Bools:
    texts = table.texts(header)
    is_coded = not _STATUS_HEADER.search(bare_name(header))  # elsewhere, A09 may be a bay or a ticket
    said = [bool(words.fullmatch(text.casefold())) and (text.isalpha() or not is_coded) for text in texts.categories]
    return np.array([*said, False])[texts.codes]
