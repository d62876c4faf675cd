"""From files or a DataFrame to rows in long form, with every cell checked on its own."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from tcr.arrays import Ints
from tcr.errors import InputError, Missing, Problem
from tcr.io.study.conditions import conditions, without_cancelled
from tcr.io.study.layout import Group, Layout, expected_names, find_layout
from tcr.io.study.rows import Origin, Rows, stack, stamp
from tcr.io.study.schemas import LARGEST, Schema
from tcr.io.study.stand_ins import stand_ins
from tcr.io.study.tags import form_of
from tcr.io.study.unread import doubtful_dashes, foreign_units, unused_codes, without_units_row
from tcr.io.tabular import limits
from tcr.io.tabular.excerpt import read_excerpt
from tcr.io.tabular.flags import parse_flags
from tcr.io.tabular.header import title_doubts
from tcr.io.tabular.moments import parse_moments
from tcr.io.tabular.numbers import parse_numbers
from tcr.io.tabular.options import ReadOptions
from tcr.io.tabular.problems import Problems, refuse
from tcr.io.tabular.quality import doubtful_rows, quality_columns
from tcr.io.tabular.raw import UNNAMED, RawTable, from_frame, recoded
from tcr.io.tabular.read import read_table
from tcr.io.tabular.text import GUESSED
from tcr.io.tabular.time_columns import find_time_columns, holds_stamps
from tcr.io.tabular.times import parse_times
from tcr.io.tabular.totals import without_totals
from tcr.io.tabular.window import Window
from tcr.model.declaration import Column
from tcr.names import counted

Source: TypeAlias = Sequence[Path] | pd.DataFrame

_MOST_PROBLEMS = 40
_MISSING_CODES = (-9999, -9999.9, -99999, -999999)
# These could be true, but a reading left out does no harm.
_MISSING_READINGS = (*_MISSING_CODES, -999, -999.9, 9999, 9999.9, 99999, 999999)


def gather(
    source: Source | Sequence[Path | pd.DataFrame],
    schema: Schema,
    timezone: str,
    options: ReadOptions,
    window: Window | None = None,
) -> Rows:
    """The rows of all files. Faulty cells go into `problems`, so that the checks which follow can add to them."""
    problems, parts, count = Problems(), [], 0
    for item in [source] if isinstance(source, pd.DataFrame) else source:
        part = problems.attempt(_read_one, item, schema, timezone, options, window)
        if part is not None:
            problems += part.problems
            parts.append(part)
            count += len(part.frame)
            limits.check_size(part.file, count, limits.MAX_ROWS, f"rows of {schema.name}")
        if len(problems) > _MOST_PROBLEMS:
            refuse(problems)
    if not count and window and not problems and schema.contract.readings:
        return _no_rows(schema, "none lies in the period that is asked for")
    if not count and not (parts and schema.contract.log):
        refuse(problems)
        if window:
            what = f"the table has no rows from {stamp(window.start)} to {stamp(window.end)}"
            raise InputError(Missing(parts[0].file if parts else schema.name, "", what, "Add them."))
        if flagged := [note for part in parts for note in part.notes if "quality" in note]:
            cure = "If these are good, state them as good_quality under [reading]."
            raise InputError(Problem(parts[0].file, "", f"no reading is left: {flagged[0]}", cure))
        cure = "Fill it." if schema.name == "candidates" else "Fill it, or leave it out of the study."
        raise InputError(Missing(parts[0].file if parts else schema.name, "", "the table has no data rows", cure))
    origins: list[Origin] = []
    for part in parts:
        if origins:
            part.frame["origin"] += len(origins)
        origins += part.origins
    file = parts[0].file + f" and {counted(len(parts) - 1, 'more file')}" * (len(parts) > 1)
    how = list(dict.fromkeys(note for part in parts for note in part.notes))
    warnings = [warning for part in parts for warning in part.warnings]
    note = f"{Path(file).name}: {'; '.join(how[:20])}"
    frames = [part.frame for part in parts if len(part.frame)] or [parts[0].frame]
    is_excerpt = any(part.is_excerpt for part in parts)
    return Rows(schema, file, stack(frames), origins, [note], warnings, problems, is_excerpt=is_excerpt)


def _no_rows(schema: Schema, note: str) -> Rows:
    nothing = np.zeros(0, np.int32)
    columns = {"origin": nothing, "row": nothing, "time": pd.DatetimeIndex([], tz="UTC")}
    columns |= {name: recoded(nothing, []) if name in schema.labels else np.zeros(0) for name in schema.required}
    return Rows(schema, schema.name, pd.DataFrame(columns), [], [note])


def _read_one(
    item: Path | pd.DataFrame, schema: Schema, timezone: str, options: ReadOptions, window: Window | None
) -> Rows | None:
    """None for a file that has nothing near the window."""
    if isinstance(item, pd.DataFrame):
        table = from_frame(item, item.attrs.get("file", schema.name), item.attrs.get("form", "DataFrame"))
    elif window is None:
        table = read_table(item, expected_names(schema), options, schema.name)
    elif (excerpt := read_excerpt(item, expected_names(schema), options, schema.name, window)) is not None:
        table = excerpt
    else:
        return None
    flags = quality_columns(table, schema.tags or ()) if schema.name == "measurements" else {}
    unflagged = replace(table, frame=table.frame.drop(columns=list(flags))) if flags else table
    schema = form_of(unflagged, schema)
    may_lack_times = schema.timed and schema.contract.column("time").optional
    if may_lack_times and not _has_times(table):
        schema = replace(schema, timed=False)
    layout = find_layout(unflagged, schema)
    table = without_units_row(table, layout, schema)
    if first := next(iter((*layout.time, *layout.labels.values())), None):
        table = without_totals(table, first, holds_times=schema.timed)
    table, cancelled = without_cancelled(table, layout, schema)
    limits.check_size(table.file, len(table.frame) * len(layout.groups), limits.MAX_ROWS, "rows in long form")
    found, unit_warnings = foreign_units(table, layout, schema)
    origins = [_origin(table.file, layout, group) for group in layout.groups]
    rows = Rows(schema, table.file, pd.DataFrame(), origins, [*table.notes, *layout.notes], [], Problems(found))
    misnamed, doubts = stand_ins(table, layout, schema)
    conditional, dated = conditions(table, layout, schema)
    rows.problems += [*misnamed, *conditional]
    rows.warnings += [*cancelled, *layout.warnings, *unit_warnings, *doubts, *dated]
    labels = {name: table.texts(header) for name, header in layout.labels.items() if name in schema.labels}
    numbers = _read_numbers(rows, table, layout, options)
    if flags and numbers is not None:
        _blank_doubtful(rows, table, layout, flags, numbers, options)
    rows.frame = _long_form(table, layout, schema, labels, numbers)
    if schema.timed and not schema.contract.readings:
        rows.problems += [] if numbers is None else doubtful_dashes(table, layout, schema, numbers)
        rows.frame["unused"] = unused_codes(table, layout) if len(layout.groups) == 1 else rows.frame["origin"]
    for name in (name for name in schema.flags if name in layout.labels):
        rows.frame[name] = rows.problems.attempt(parse_flags, table, layout.labels[name])
    if may_lack_times:
        _add_optional_times(rows, table, layout, timezone, options, labels)
    elif schema.timed and len(rows.frame):
        keys = [labels[key] for key in schema.keys if key in labels]
        _add_times(rows, table, layout, timezone, options, lambda: _series(keys, len(table.frame)))
    elif schema.timed:
        rows.frame["time"] = pd.DatetimeIndex([], tz="UTC")
    if layout.moments:
        _add_moments(rows, table, layout, timezone, options)
    rows.warnings += title_doubts(table, rows.notes)
    if GUESSED in table.notes[0]:
        rows.warnings.append("the encoding is a guess: if names look wrong, state it under [reading]")
    if window and len(rows.frame) and not rows.problems:
        rows.is_excerpt = bool((rows.frame["time"] < window.start).any())
        rows.keep(window.holds(rows.frame["time"]))
    if numbers is not None and len(rows.frame) and schema.name in ("candidates", "schedules"):
        _drop_blank_series(rows, layout)
    if numbers is not None and len(rows.frame):
        _check_cells(rows)
    return rows


def _read_numbers(rows: Rows, table: RawTable, layout: Layout, options: ReadOptions) -> pd.DataFrame | None:
    quantities = {header: name for group in layout.groups for name, header in group.headers.items()}
    prices = [header for header, name in quantities.items() if name.startswith("cost")]
    states = rows.schema.contract.readings
    parsed = rows.problems.attempt(parse_numbers, table, list(quantities), options, prices=prices, states=states)
    rows.notes += parsed[1] if parsed else ()
    return parsed[0] if parsed else None


def _blank_doubtful(
    rows: Rows,
    table: RawTable,
    layout: Layout,
    flags: Mapping[str, str | None],
    numbers: pd.DataFrame,
    options: ReadOptions,
) -> None:
    """A reading of bad or suspect quality is a gap."""
    doubtful, notes, warnings = doubtful_rows(table, list(flags), options.good_quality)
    every_series = [group.headers["value"] for group in layout.groups if "value" in group.headers]
    count = 0
    for flag, series in flags.items():
        for header in every_series if series is None else numbers.columns.intersection([series]):
            count += int(numbers[header].notna().to_numpy()[doubtful[flag]].sum())
            numbers.loc[doubtful[flag], header] = np.nan
    rows.notes += [f"{counted(count, 'reading')} taken as empty for {note}" for note in notes]
    rows.warnings += warnings


def _drop_blank_series(rows: Rows, layout: Layout) -> None:
    """In wide form, a unit that has gone keeps its column. A schedule leaves a cell blank where nothing changes."""
    if len(layout.groups) == 1 and not layout.groups[0].keys:
        return
    filled = rows.frame.filter([number.name for number in rows.schema.numbers]).notna().any(axis=1).to_numpy()
    origin = rows.frame["origin"].to_numpy()
    is_used = np.bincount(origin[filled], minlength=len(layout.groups)) > 0
    rows.keep(filled if rows.schema.contract.log else is_used[origin])


def _add_times(
    rows: Rows, table: RawTable, layout: Layout, timezone: str, options: ReadOptions, series: Callable[[], Ints]
) -> None:
    gaps = rows.schema.contract.readings
    parsed = rows.problems.attempt(parse_times, table, layout.time, timezone, options, series, allow_gaps=gaps)
    times, notes, warnings = parsed or (pd.DatetimeIndex(np.zeros(len(table.frame), "M8[ns]"), tz="UTC"), (), ())
    rows.frame["time"] = times if len(layout.groups) == 1 else times.repeat(len(layout.groups))
    rows.notes += notes
    rows.warnings += warnings


def _has_times(table: RawTable) -> bool:
    """A column of row numbers, as pandas writes one without a name, is no time."""
    columns = find_time_columns(table)
    return bool(columns) and (not columns[0].startswith(UNNAMED) or holds_stamps(table, columns[0]))


def _add_optional_times(
    rows: Rows, table: RawTable, layout: Layout, timezone: str, options: ReadOptions, labels: dict[str, pd.Categorical]
) -> None:
    """A row with no time holds at all times. Rows that follow each other with the same labels are told apart."""
    times = pd.Series(pd.NaT, range(len(table.frame)), "datetime64[ns, UTC]")
    stamps = [table.texts(header) for header in layout.time]
    is_timed = ~stamps[0].isna() if stamps else np.zeros(len(times), bool)
    if is_timed.any():
        timed = replace(table, frame=table.frame[is_timed].reset_index(drop=True), rows=table.rows[is_timed])
        series = partial(
            _series_of_steps, [text[is_timed] for text in labels.values()], [each[is_timed] for each in stamps]
        )
        if parsed := rows.problems.attempt(parse_times, timed, layout.time, timezone, options, series):
            times[is_timed] = parsed[0]
            rows.notes += parsed[1]
            rows.warnings += parsed[2]
    rows.frame["time"] = times.array.repeat(len(layout.groups))


def _series_of_steps(labels: list[pd.Categorical], stamps: list[pd.Categorical]) -> Ints:
    """A series is one place within each run of rows that have the same labels and stamp."""
    n_row = len(stamps[0])
    starts_run = np.diff(_series([*labels, *stamps], n_row), prepend=-2) != 0
    place = np.arange(n_row) - np.flatnonzero(starts_run)[np.cumsum(starts_run) - 1]
    return _series(labels, n_row) * (place.max() + 1) + place


def _add_moments(rows: Rows, table: RawTable, layout: Layout, timezone: str, options: ReadOptions) -> None:
    moments = rows.problems.attempt(parse_moments, table, layout.moments, timezone, options)
    if moments is None:
        raise InputError(*rows.problems)
    rows.frame = rows.frame.assign(**moments.times)
    rows.notes += moments.notes
    rows.warnings += moments.warnings


def _origin(file: str, layout: Layout, group: Group) -> Origin:
    spelling_keys = dict.fromkeys(group.keys, next(iter(group.headers.values()), ""))
    times = {"time": layout.time[0]} if layout.time else {}
    times |= {name: headers[0] for name, headers in layout.moments.items()}
    return Origin(file, times | spelling_keys | layout.labels | group.headers, tuple(group.keys))


def _series(keys: list[pd.Categorical], count: int) -> Ints:
    series = np.zeros(count, np.int64)
    for key in keys:
        series = series * (len(key.categories) + 1) + key.codes
    return series


def _long_form(
    table: RawTable, layout: Layout, schema: Schema, labels: dict[str, pd.Categorical], numbers: pd.DataFrame | None
) -> pd.DataFrame:
    """A row for each row of the file and each group of its columns."""
    groups = layout.groups
    origin = np.tile(np.arange(len(groups), dtype=np.int32), len(table.frame))
    columns = {"origin": origin, "row": table.rows.astype(np.int32).repeat(len(groups))}
    columns |= {name: texts.repeat(len(groups)) if len(groups) > 1 else texts for name, texts in labels.items()}
    for key in dict.fromkeys(key for group in groups for key in group.keys):
        columns[key] = recoded(origin, [group.keys.get(key) for group in groups])
    for number in schema.numbers:
        headers = [group.headers.get(number.name) for group in groups]
        if any(headers) or number.name in schema.required:
            if numbers is None:
                columns[number.name] = np.full(len(origin), np.nan)
            elif len(headers) == 1 and headers[0] in numbers:
                columns[number.name] = numbers[headers[0]].to_numpy(float)
            else:
                columns[number.name] = numbers.reindex(columns=headers, copy=False).to_numpy(float).ravel()
    return pd.DataFrame(columns, copy=False)


def _check_cells(rows: Rows) -> None:
    schema = rows.schema
    numbers = [number for number in schema.numbers if number.name in rows.frame]
    if schema.contract.readings:
        values = rows.frame[numbers[0].name].to_numpy()
        blank, coded = np.isnan(values), abs(values) >= 999
        coded[coded] = np.isin(values[coded], _MISSING_READINGS)
        rows.notes += [f"{counted(int(coded.sum()), 'reading')} like -9999 left out as missing"] * bool(coded.any())
        rows.notes += [f"{counted(int(blank.sum()), 'empty reading')} left out"] * bool(blank.any())
        rows.keep(~blank & ~coded & rows.frame["time"].notna().to_numpy())
    elif schema.timed:
        name = next(number.name for number in numbers if number.name in schema.required)
        coded = rows.frame[name].isin(_MISSING_CODES).to_numpy()
        rows.flag(coded, name, "is a code for a missing value", "Write the true value.")
    for name in schema.required:
        rows.flag(rows.frame[name].isna(), name, f"stands where {name} is needed", "Fill it in.")
    for number in numbers:
        _check_range(rows, number)


def _check_range(rows: Rows, number: Column) -> None:
    values = rows.frame[number.name].to_numpy()
    open_end = -np.inf if "min" in number.name.split("_") else np.inf
    huge = (abs(values) > LARGEST) & ~(number.unlimited & (values == open_end))
    rows.flag(huge, number.name, f"is too large to be a real {number.name}", "Write the true, finite value.")
    if number.low is not None and number.high is not None:
        outside = (values < number.low) | (values > number.high)
        what, cure = f"is outside {number.low:g} to {number.high:g}", "Give it in the unit that the column names."
    elif number.above is not None:
        outside, what, cure = values <= number.above, "is not above zero", "Correct it, or leave the cell empty."
    elif number.low is not None:
        outside, what, cure = values < number.low, "is negative", f"Give {number.name} as zero or more."
    else:
        return
    rows.flag(outside & ~huge, number.name, what, cure)
