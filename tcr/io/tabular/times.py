"""From a column of stamps to instants in UTC."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from tcr.arrays import Bools, Floats, Ints
from tcr.io.tabular.clock_change import as_index, instants, resolve_repeated, starts_of_ends
from tcr.io.tabular.clock_columns import flag_column, flagged_passes, stated_offsets, zone_column
from tcr.io.tabular.dates import FIRST_YEAR, LAST_YEAR, written_year
from tcr.io.tabular.hours import place_hours, read_hours, stamped_end
from tcr.io.tabular.options import ReadOptions
from tcr.io.tabular.problems import refuse
from tcr.io.tabular.raw import RawTable, cell_text
from tcr.io.tabular.stamps import HOUR_S, Stamps, from_datetimes, from_texts
from tcr.io.tabular.time_columns import date_text, end_doubts, joined
from tcr.names import bare_name, counted

_GRIDS_S = (3600, 1800, 900, 600, 300, 60)
# A logger's stamp may miss its step by a tenth of it, and by this much at most.
_MOST_JITTER_S = 90


class Times(NamedTuple):
    starts: pd.DatetimeIndex
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


@dataclass(eq=False)
class _Clock:
    """A table's stamps while they are placed. Row `i` has the stamp `codes[i]`, and `blamed` shows it in messages.

    `step_s` is how far a stamp lies after its interval's start. `which_pass` is by row, where some are marked.
    """

    blamed: RawTable
    column: str
    codes: Ints
    stamps: Stamps
    series: Callable[[], Ints]
    step_s: float = 0.0
    which_pass: Floats | None = None
    warnings: list[str] = field(default_factory=list)

    def refuse(self, wrong_rows: Bools, what: str, cure: str) -> None:
        refuse(self.blamed.problems(self.column, wrong_rows, what, cure))

    def by_row(self) -> None:
        """Give each row a stamp of its own, for what differs between rows of one stamp."""
        self.stamps.clock_s, self.stamps.offset_s = self.stamps.clock_s[self.codes], self.stamps.offset_s[self.codes]
        self.codes = np.arange(len(self.codes))


def parse_times(
    table: RawTable,
    columns: Sequence[str],
    timezone: str,
    options: ReadOptions | None = None,
    series: Ints | Callable[[], Ints] | None = None,
    *,
    allow_gaps: bool = False,
    exact: bool = False,
) -> Times:
    """The start of each row's interval in UTC, to the second.

    `series` numbers the unit, meter or station of each row, or gives that when asked. The order of a series' rows tells
    the two passes of a repeated local hour apart. With `allow_gaps`, a series that holds only one pass gets NaT there,
    not a refusal. Stamps a few seconds off a regular step are moved to it, unless they are `exact`.
    """
    options = options or ReadOptions()
    in_utc = any(bare_name(column).endswith("utc") for column in columns)
    timezone = "UTC" if in_utc else options.timezone or timezone
    series_of = cache(
        series if callable(series) else lambda: np.zeros(len(table.frame), int) if series is None else series
    )
    if len(columns) > 1:
        options = options.model_copy(update={"stamps": stamped_end(table, columns[1], options.stamps)})
    clock = _read_clock(table, columns, timezone, options, series_of)
    stamps = clock.stamps
    if not exact:
        _snap(clock, options.stamps, allow_gaps=allow_gaps)
    if options.stamps == "end":
        clock.step_s = clock.step_s or _usual_step_s(stamps)
        stamps.notes.append(f"stamps mark the end of their {clock.step_s / 60:g} minutes")
    elif options.stamps is None:
        clock.warnings += end_doubts(table, columns[0])
    is_local = bool(np.isnan(stamps.offset_s).any())
    if is_local and not in_utc:
        stamps.notes.append(f"stamps without an offset are in {timezone}")
        _heed_zones(clock, table, timezone, overruled=bool(options.timezone))
    early_s, late_s = _starts(clock, timezone)
    if np.isnan(early_s).any():
        cure = 'If the file ignores summer time, give its fixed zone under [reading], such as timezone = "Etc/GMT-1".'
        clock.refuse(np.isnan(early_s)[clock.codes], f"is skipped by the clocks in {timezone}", cure)
    if is_local and not in_utc and (column := flag_column(table)):
        clock.which_pass, warnings = flagged_passes(table, column, early_s[clock.codes], late_s[clock.codes], timezone)
        clock.warnings += warnings
    if (early_s == late_s).all():
        starts = as_index(early_s).tz_localize("UTC").take(clock.codes)
    else:
        starts_s = _choose_passes(clock, early_s[clock.codes], late_s[clock.codes], timezone, allow_gaps=allow_gaps)
        starts = as_index(starts_s).tz_localize("UTC")
    return Times(starts, tuple(dict.fromkeys(stamps.notes)), tuple(clock.warnings))


def read_stamps(values: pd.Index, timezone: str, options: ReadOptions) -> Stamps:
    if isinstance(values, pd.DatetimeIndex):
        return from_datetimes(values)
    if values.dtype == pd.ArrowDtype(pa.string()):
        return from_texts(pa.chunked_array(pa.array(values)).combine_chunks(), timezone, options)
    texts = pa.array([cell_text(value) for value in values], pa.string())
    return from_texts(texts, timezone, options, beside_date_cells=any(isinstance(value, date) for value in values))


def _read_clock(
    table: RawTable, columns: Sequence[str], timezone: str, options: ReadOptions, series: Callable[[], Ints]
) -> _Clock:
    column = columns[0]
    blamed = joined(table, *columns) if len(columns) > 1 else table
    hours = read_hours(table, columns[1]) if len(columns) > 1 else None
    codes, values = (table if hours else blamed).distinct(column)
    if hours:
        values = pd.Index([date_text(value) for value in values], dtype=object)
    stamps = read_stamps(values, timezone, options)
    clock = _Clock(blamed, column, codes, stamps, series)
    _refuse_unreadable(clock, options)
    if hours:
        hour, marked_pass = hours
        clock.step_s = HOUR_S if options.stamps == "end" else 0.0
        clock.by_row()
        first_hour = clock.step_s / HOUR_S
        placed = place_hours(
            table, columns[1], stamps.clock_s, hour - first_hour, series(), timezone, options.hour_numbers
        )
        # Hour ending 0, and 24 among starts, are midnight, as on a clock.
        midnight = np.isnan(placed.start_s) & np.isnan(placed.offset_s) & ((hour == 0) | (hour == 24))
        stamps.clock_s = np.where(midnight, stamps.clock_s + hour * HOUR_S, placed.start_s + clock.step_s)
        stamps.offset_s = placed.offset_s
        cure = "Correct it. Only the day when the clocks go back has 25 hours, so check the timezone too."
        clock.refuse(np.isnan(stamps.clock_s), f"is not a date and time in {timezone}", cure)
        clock.which_pass = _with_unmarked_first(np.fmax(marked_pass, placed.which_pass), stamps.clock_s)
        stamps.notes += placed.notes
        clock.warnings += placed.warnings
    return clock


def _with_unmarked_first(which_pass: Floats, clock_s: Floats) -> Floats:
    """Beside `2X`, a plain `2` is the first pass."""
    return np.where(np.isnan(which_pass) & np.isin(clock_s, clock_s[which_pass == 1]), 0.0, which_pass)


def _refuse_unreadable(clock: _Clock, options: ReadOptions) -> None:
    stamps, codes = clock.stamps, clock.codes
    faults = [fault for fault in stamps.faults if fault[0].any()]
    if not faults and not np.isnan(stamps.clock_s).any() and codes.min(initial=0) >= 0:
        return
    example = f"in the order {options.date_order}" if options.date_order else "like the others"
    unreadable = np.append(np.isnan(stamps.clock_s), True)[codes]
    far = unreadable & _in_far_years(clock.blamed, clock.column)
    cure = f"Write it {example}, or as 2026-06-01 13:00."
    found = clock.blamed.problems(clock.column, unreadable & ~far, "is not a date and time", cure)
    what = f"lies outside the years {FIRST_YEAR} to {LAST_YEAR}"
    found += clock.blamed.problems(clock.column, far, what, "Correct the year, or delete the row.")
    for wrong, what, cure in faults:
        found += clock.blamed.problems(clock.column, wrong[codes] & ~unreadable, what, cure)
    refuse(found)


def _in_far_years(table: RawTable, column: str) -> Bools:
    texts = table.texts(column)
    far = [not FIRST_YEAR <= (written_year(text) or FIRST_YEAR) <= LAST_YEAR for text in texts.categories]
    return np.array([*far, False])[texts.codes]


def _snap(clock: _Clock, stated: str | None, *, allow_gaps: bool) -> None:
    """Move a logger's stamps, such as 00:00:03 and 00:59:58, to the step that they all lie near."""
    stamps = clock.stamps
    if not (stamps.clock_s % 60).any():
        return
    if stated is None and (stamps.clock_s % 60 == 59).all() and len(stamps.clock_s) > 1:
        if not allow_gaps:
            what = "suggests, like all the others, that the stamps mark the end of each interval"
            clock.refuse(clock.codes == 0, what, 'Say which under [reading]: stamps = "end" or stamps = "start".')
        return
    for grid_s in _GRIDS_S:
        nearest_s = np.round(stamps.clock_s / grid_s) * grid_s
        farthest_s = abs(nearest_s - stamps.clock_s).max()
        if farthest_s <= min(grid_s / 10, _MOST_JITTER_S):
            rows = pd.DataFrame({"series": clock.series(), "step": nearest_s[clock.codes], "stamp": clock.codes})
            steps = rows.drop_duplicates()[["series", "step"]]
            # Readings a second apart are no jitter. Only the repeated hour may put two rows on one step.
            if steps.groupby(["series", "step"]).size().max() <= 2 and steps.duplicated().mean() < 0.25:
                stamps.clock_s = nearest_s
                stamps.notes.append(f"stamps up to {farthest_s:g} s off their step are moved to it")
            return


def _usual_step_s(stamps: Stamps) -> float:
    gaps_s, counts = np.unique(np.diff(np.unique(stamps.clock_s - np.nan_to_num(stamps.offset_s))), return_counts=True)
    return float(min(gaps_s[counts.argmax()], HOUR_S)) if len(gaps_s) else HOUR_S


def _heed_zones(clock: _Clock, table: RawTable, timezone: str, *, overruled: bool) -> None:
    stamps = clock.stamps
    local_s = np.where(np.isnan(stamps.offset_s), stamps.clock_s, np.nan)
    if column := zone_column(table, local_s, timezone):
        offset_s = stated_offsets(table, column, local_s[clock.codes], clock.step_s, timezone, overruled=overruled)
        clock.by_row()
        stamps.offset_s = np.where(np.isnan(stamps.offset_s), offset_s, stamps.offset_s)


def _starts(clock: _Clock, timezone: str) -> tuple[Floats, Floats]:
    """The earlier and the later start that each stamp can mean. They differ only in a repeated hour."""
    stamps = clock.stamps
    local = np.isnan(stamps.offset_s)
    early_s = stamps.clock_s - stamps.offset_s - clock.step_s
    late_s = early_s.copy()
    if not clock.step_s:
        early_s[local], late_s[local] = instants(stamps.clock_s[local], timezone)
    elif local.any():
        doubled = _doubled(clock, timezone)[local]
        early_s[local], late_s[local] = starts_of_ends(stamps.clock_s[local], clock.step_s, timezone, doubled)
    return early_s, late_s


def _doubled(clock: _Clock, timezone: str) -> Bools:
    """Which stamps, in or at the end of a repeated hour, some series has twice."""
    clock_s = clock.stamps.clock_s
    near = np.any([np.subtract(*instants(clock_s - back_s, timezone)) < 0 for back_s in (0, clock.step_s)], axis=0)
    if not near.any():
        return near
    rows = np.flatnonzero(near[clock.codes])
    pairs = pd.DataFrame({"series": clock.series()[rows], "clock_s": clock_s[clock.codes[rows]]})
    return np.isin(clock_s, pairs["clock_s"][pairs.duplicated()])


def _choose_passes(clock: _Clock, early_s: Floats, late_s: Floats, timezone: str, *, allow_gaps: bool) -> Floats:
    notes = clock.stamps.notes
    if clock.which_pass is not None and not np.isnan(clock.which_pass[early_s != late_s]).all():
        early_s, late_s = (
            np.where(clock.which_pass == 1, late_s, early_s),
            np.where(clock.which_pass == 0, early_s, late_s),
        )
        notes.append("the repeated hour of a clock change is placed by its marks")
    if (early_s == late_s).all():
        return early_s
    starts_s, disordered = resolve_repeated(early_s, late_s, clock.series())
    unplaced = np.isnan(starts_s)
    what = f"occurs twice in {timezone}, and the order of the rows does not show which is meant"
    cure = "Write the stamps in UTC or with their offsets, or list both passes of the hour in time order."
    clock.refuse(disordered if allow_gaps else unplaced, what, cure)
    notes.append("the repeated hour of a clock change is placed by the order of the rows")
    if unplaced.any():
        notes.append(f"{counted(int(unplaced.sum()), 'row')} left out, which could lie in either pass of it")
    return starts_s
