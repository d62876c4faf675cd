"""The first tasks of a run: read and guard every input."""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from tcr.errors import InputError, Missing
from tcr.io.study.paths import OWN_SERIES, is_plain
from tcr.io.tabular.problems import Problems, refuse
from tcr.model.inputs import INPUTS, InputTable, Use, earlier_tables, used_by
from tcr.store.continuity import date_ranges
from tcr.store.hours import Hours, Window, midnight
from tcr_tasks.ampacity import ampacity
from tcr_tasks.forecast import replies_for
from tcr_tasks.inputs import inputs
from tcr_tasks.network import grid, network, network_files, network_originals
from tcr_tasks.tables import TABLE_TASKS
from tcr_tasks.weather import weather, weather_span

if TYPE_CHECKING:
    from tcr.io.networks.hourly.plan import Plan
    from tcr.io.study.networks import Naming
    from tcr.io.study.study_file import StudyFile
    from tcr.store.entry import Entry
    from tcr_tasks.stage import Run


@dataclass(frozen=True)
class Inputs:
    """The results of reading a study. `tables` has those that it names. Without candidates it only rates lines."""

    hours: Hours
    network: Entry
    grid: Entry
    ratings: Entry | None
    tables: dict[str, Entry]

    @property
    def candidates(self) -> Entry | None:
        return self.tables.get("candidates")

    @property
    def measurements(self) -> Entry | None:
        return self.tables.get("measurements")

    def tables_for(self, use: Use) -> dict[str, Entry | None]:
        return {name: self.tables.get(name) for name in used_by(use)}


def read_inputs(run: Run, dates: Sequence[dt.date], *, fetch: bool, refresh_forecast: bool = False) -> Inputs:
    """Read for the hours of `dates`, or for all. The error lists every file's problems."""
    days = _span(dates, run.study.timezone)
    priced, unpriced, tables = _read_network_and_candidates(run, dates, days)
    study, problems = run.study, Problems()
    candidates = tables.get("candidates")
    offered = Hours.from_json(candidates.facts) if candidates else None
    hours = problems.attempt(_select, study, offered, dates)
    window = known.reading_window(study.settings.history_days) if (known := hours or offered) else None

    faulty: set[str] = set()
    for table in _tables_to_read(study):
        if table.name in tables:
            continue
        builds_on_fault = faulty.intersection(earlier_tables(table))
        if not builds_on_fault and (
            entry := problems.attempt(_read, run, table, unpriced, tables, offered, window, days)
        ):
            tables[table.name] = entry
        else:
            faulty.add(table.name)
    if not (candidates or hours or problems):
        hours = problems.attempt(_hours_to_rate, run, tables.get("measurements"))
    repairs, fetch = candidates is not None, fetch and not problems
    climate = problems.attempt(_read_weather, run, hours, repairs, fetch, refresh_forecast) if hours else None
    refuse(problems)
    assert hours is not None

    rated = {name: tables.get(name) for name in used_by("ratings")}
    ratings = climate and ampacity(run, unpriced, climate, **rated)
    if candidates:
        compared = {name: tables.get(name) for name in ("loads", "measurements", "switching", "forecasts", "shifters")}
        inputs(run, priced, candidates, hours=hours, **compared)
    return Inputs(hours, priced, unpriced, ratings, tables)


def check_days(run: Run, dates: Sequence[dt.date]) -> None:
    """Read and guard all that the daily runs of `dates` will read."""
    study, given = run.study, read_inputs(run, dates, fetch=False)
    starts = (Hours.rated(midnight(date, study.timezone)) for date in dates)
    days = given.hours.days(study.timezone) if given.candidates else starts
    readings = [INPUTS[name] for name in given.tables if INPUTS[name].past]
    for window in list(dict.fromkeys(day.reading_window(study.settings.history_days) for day in days))[1:]:
        for table in readings:
            _read(run, table, given.grid, given.tables, None, window)


def _tables_to_read(study: StudyFile) -> list[InputTable]:
    """Those that the study names and a stage takes. The `network` task reads those that only amend the network."""
    needed = {name for table in INPUTS.values() for name in earlier_tables(table)}
    tables = []
    for name, table in INPUTS.items():
        named = getattr(study.inputs, name) or (name == "contingencies" and study.all_contingencies)
        lacks_hours = not study.inputs.candidates and ("times" in table.needs or name == "forecasts")
        if named and (table.used_by or name in needed) and not lacks_hours:
            tables.append(table)
    return tables


def _read(
    run: Run,
    table: InputTable,
    grid: Entry,
    read: dict[str, Entry],
    hours: Hours | None,
    window: Window | None,
    days: Window | None = None,
) -> Entry:
    """Run a table's task. It is handed only what it declares, so that nothing else enters its key.

    A table of the hours to repair is read whole, so that every day shares it. If that fails, only the `days` of this
    run are read: another day's rows may name a unit that has since gone.
    """
    earlier = {name: read[name] for name in earlier_tables(table) if name in read}
    task = TABLE_TASKS[table.name]
    hours = hours if "times" in table.needs else None
    if table.name in OWN_SERIES and "network_files" in run.entries:
        # The network holds only for this run's days.
        return task(run, grid, hours, days, network_files=run.entries["network_files"], **earlier)
    try:
        return task(run, grid, hours, window if table.past else None, **earlier)
    except InputError as error:
        if days is None or not (hours or table.name == "candidates"):
            raise
        fault = error.problems[0]
        if hours:
            hours = Hours(hours.times[(hours.times >= days[0]) & (hours.times < days[1])], hours.step_h)
            if hours.times.empty:
                raise
    entry = task(run, grid, hours, days, **earlier)
    run.warnings.append(f"{table.name}: only this run's days are read, since another day's rows are at fault. {fault}")
    return entry


def _span(dates: Sequence[dt.date], timezone: str) -> Window | None:
    if not dates:
        return None
    return midnight(min(dates), timezone), midnight(max(dates) + dt.timedelta(days=1), timezone)


def _plan_networks(run: Run, dates: Sequence[dt.date]) -> tuple[Plan | None, Naming | None]:
    """Neither is there for a plain network. Of files by the hour, the run's study keeps only those that it needs."""
    if is_plain(run.study.inputs):
        return None, None
    from tcr.io.study.networks import Naming, files_reader, narrowed, plan_networks

    if plan := plan_networks(run.study, dates):
        run.study = narrowed(run.study, plan)
    return plan, Naming.of(files_reader(run.study))


def _read_network_and_candidates(
    run: Run, dates: Sequence[dt.date], days: Window | None
) -> tuple[Entry, Entry, dict[str, Entry]]:
    """The network with and without its prices, and the tables up to the candidates, which say what the hours are."""
    plan, naming = _plan_networks(run, dates)
    files = network_files(run, plan, naming) if plan and naming else None
    order = list(INPUTS)
    first = [table for table in _tables_to_read(run.study) if order.index(table.name) <= order.index("candidates")]
    try:
        priced = network(run, files, None if plan else naming)
        if naming is not None:
            network_originals(run, plan)
        unpriced = grid(run, priced)
        tables: dict[str, Entry] = {}
        for table in first:
            tables[table.name] = _read(run, table, unpriced, tables, None, None, days)
        return priced, unpriced, tables
    except InputError as error:
        from tcr.io.study.load import load_study

        if files is not None:  # the library would read every day's
            raise
        # No later stage can run without these, but the other tables' own cells can still be checked.
        problems = list(error.problems)
        try:
            load_study(run.study.path)
        except InputError as others:
            problems += others.problems
        raise InputError(*dict.fromkeys(problems)) from None


def _select(study: StudyFile, offered: Hours | None, dates: Sequence[dt.date]) -> Hours | None:
    """None where only the readings or the weather can tell: in a study without candidates, and without a date."""
    if not dates:
        return offered
    if offered is None:
        return Hours.rated(midnight(dates[0], study.timezone))
    covered = offered.dates(study.timezone)
    if lacking := sorted(set(dates) - set(covered)):
        what = f"there is no candidate on {date_ranges(lacking)} ({study.timezone})"
        cure = f"Add the candidates, or choose among the days they cover: {date_ranges(covered)}."
        raise InputError(Missing(str(study.inputs.candidates[-1]), "column time", what, cure))
    return offered.on(list(dates), study.timezone)


def _hours_to_rate(run: Run, measurements: Entry | None) -> Hours:
    """From the hour after the last reading. With none, from now, or from the start of weather that lacks this hour."""
    if measurements and measurements.facts["last"]:
        return Hours.rated(pd.Timestamp(measurements.facts["last"]).floor("h") + pd.Timedelta(hours=1))
    now = pd.Timestamp.now("UTC").floor("h")
    if run.study.inputs.weather and not run.study.forecast and (span := weather_span(run).facts):
        first, last = pd.Timestamp(span["first"]), pd.Timestamp(span["last"])
        return Hours.rated(now if first <= now <= last else first.ceil("h"))
    return Hours.rated(now)


def _read_weather(run: Run, hours: Hours, repairs: bool, fetch: bool, refresh: bool) -> Entry | None:
    study = run.study
    if study.forecast and fetch:
        *earlier, latest = replies_for(run, hours, refresh=refresh)
        return weather(run, hours, latest, earlier, needed=repairs)
    return weather(run, hours, None, [], needed=repairs and not study.forecast) if study.inputs.weather else None
