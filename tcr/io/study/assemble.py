"""All tables of a study in one pass, whether they come from files or from DataFrames."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from tcr.errors import InputError, Problem
from tcr.io.study.candidates import no_candidates
from tcr.io.study.cross_checks import cross_check, remarks_on
from tcr.io.study.gather import Source
from tcr.io.study.lines import NO_WEATHER
from tcr.io.study.networks import Naming
from tcr.io.study.own_series import with_own_changes
from tcr.io.study.rows import Table
from tcr.io.study.steps import distinct_times, step_h
from tcr.io.study.study_file import Description
from tcr.io.study.tables import TableReader, amended, as_held
from tcr.io.tabular.problems import Problems
from tcr.io.weather.formats.detect import read_record
from tcr.io.weather.read import read_weather
from tcr.model.inputs import INPUTS, InputTable, earlier_tables, used_by
from tcr.model.network import Network
from tcr.model.study import Study
from tcr.model.weather import Weather
from tcr.physics.ampacity.ratings import rate_lines

_RATED_HOURS = 240  # the ten days of FERC Order 881


@dataclass(eq=False)
class Assembly:
    """Reads what it can. A table whose network or units are at fault still has its own cells checked.

    `rated_times` are the hours of a study that has no candidates. Unless they are `stated`, they move to where the
    weather is.
    """

    reader: TableReader
    problems: Problems
    rated_times: pd.DatetimeIndex | None = None
    stated: bool = True

    def read(self, network: Network | None) -> tuple[Network | None, dict[str, Table]]:
        """The network as the study's tables amend it, and each table that is in order."""
        reader, tables = self.reader, {}
        if network is not None and network.switches is not None and network.changes is None:
            network = self.problems.attempt(Naming.of(reader).separated, network)
        network = network and self.problems.attempt(with_own_changes, network, reader.series, reader.study)
        for name, declared in INPUTS.items():
            table = self._table(declared, network)
            network = network and amended(network, name, table)
            if table is not None:
                tables[name], reader.frames[name] = table, table.frame
            elif name in reader.sources:
                reader.faulty.add(name)
            if table is not None and name == "candidates":
                reader.times = distinct_times(table.frame["time"])
        return network, tables

    def weather(
        self, network: Network | None, tables: Mapping[str, Table], *, forecast: bool = False
    ) -> Weather | None:
        """The weather of the history and of the candidates' intervals, which it must cover unless a forecast does."""
        source, study = self.reader.sources.get("weather"), self.reader.study
        if source is None:
            return None
        parts, reading = _parts(source), study.reading.options("weather")
        if self.rated_times is not None and not self.stated:
            self.rated_times = self._where_weather_is(parts, self.rated_times)
        times = distinct_times(tables["candidates"].frame["time"]) if "candidates" in tables else self.rated_times
        if times is None:
            for part in parts:
                self.problems.attempt(read_record, part, study.timezone, study.weather, reading)
            return None
        step = step_h(times)
        weather = self.problems.attempt(
            read_weather,
            parts,
            start=times[0] - pd.Timedelta(days=study.settings.history_days),
            end=max(times[-1] + pd.Timedelta(hours=step), times[0] + pd.Timedelta(hours=_RATED_HOURS)),
            timezone=study.timezone,
            site=study.site,
            options=study.weather,
            reading=reading,
            needed=None if forecast or "candidates" not in tables else times,
            step_h=step,
            past_forecasts=_parts(self.reader.sources.get("weather_forecasts")),
            forecast_reading=study.reading.options("weather_forecasts"),
        )
        if network is None or weather is None or "lines" not in tables:
            return weather
        return self._with_rating_remarks(network, weather)

    def _where_weather_is(self, parts: Sequence[Path | pd.DataFrame], hours: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """If the weather is all of another time, the hours that a run rates: after the last reading, or its first."""
        study, readings = self.reader.study, self.reader.frames.get("measurements")
        options = study.timezone, study.weather, study.reading.options("weather")
        records = [Problems().attempt(read_record, part, *options) for part in parts]
        stamps = [record.table["time"] for record in records if record and not record.typical]
        if study.weather.typical_year or len(stamps) < len(records):
            return hours
        first, last = min(each.min() for each in stamps), max(each.max() for each in stamps)
        if first <= hours[-1] and last >= hours[0]:
            return hours
        if readings is not None and len(readings):
            first = readings["time"].max().floor("h") + pd.Timedelta(hours=1)
        return hours + (first.ceil("h") - hours[0])

    def _with_rating_remarks(self, network: Network, weather: Weather) -> Weather:
        """What only the lines and the weather together can show, such as an unknown station or an assumed conductor."""
        found, source = Problems(), self.reader.sources["lines"]
        tables = {name: self.reader.frames.get(name) for name in used_by("ratings")}
        ratings = found.attempt(rate_lines, network, weather=weather, settings=self.reader.study.settings, **tables)
        file = "lines" if source is None or isinstance(source, pd.DataFrame) else str(source[0])
        self.problems.extend(replace(problem, file=file) if problem.file == "lines" else problem for problem in found)
        if ratings is None:
            return weather
        return replace(weather, notes=weather.notes + ratings.notes, warnings=weather.warnings + ratings.warnings)

    def _table(self, table: InputTable, network: Network | None) -> Table | None:
        # Ids are held only against what is known to be complete, lest one fault be reported as many.
        builds_on = {*table.ids_from, *earlier_tables(table)}
        if network is not None and not builds_on & self.reader.faulty:
            return self.problems.attempt(self.reader.read, table.name, network)
        rows = self.problems.attempt(self.reader.gather, table.name)
        self.problems.extend(rows.problems if rows else [])
        return None


def _parts(source: Source | None) -> Sequence[Path | pd.DataFrame]:
    return [source] if isinstance(source, pd.DataFrame) else source or []


def make_study(
    description: Description,
    network: Network,
    tables: Mapping[str, Table],
    weather: Weather | None,
    *,
    forecast: bool = False,
    rated_times: pd.DatetimeIndex | None = None,
) -> Study:
    """The study. Its notes end with the warnings, each marked as one."""
    frames = {name: table.frame for name, table in tables.items()}
    candidates = frames.get("candidates", no_candidates())
    loads, measurements = frames.get("loads"), frames.get("measurements")
    parts: list[Table | Weather] = [*tables.values(), *([weather] if weather else [])]
    notes, warnings = remarks_on(network)
    notes += [note for part in parts for note in part.notes]
    warnings += [warning for part in parts for warning in part.warnings]
    warnings += cross_check(
        description, network, candidates, loads, measurements, *map(frames.get, ("switching", "forecasts", "shifters"))
    )
    if weather is not None and "lines" not in tables:
        warnings.append("weather: it rates no line, since the study has no lines table to say which are overhead")
    elif weather is None and "lines" in tables and not forecast:
        warnings.append(NO_WEATHER)
    if forecast:
        warnings.append("forecast: only a run fetches it, so this study in memory has just the weather of its files")
    held = {name: as_held(name, frame) for name, frame in frames.items() if INPUTS[name].used_by}
    return Study(
        network,
        weather=weather,
        name=description.name,
        model=description.model,
        physics=description.physics,
        timezone=description.timezone,
        settings=description.settings,
        notes=(*notes, *(f"warning: {warning}" for warning in warnings)),
        warnings=tuple(warnings),
        rated_times=rated_times,
        **(held | {"candidates": candidates}),
    )


def hours_to_rate(times: Iterable[pd.Timestamp] | None, timezone: str) -> pd.DatetimeIndex:
    """`times` in UTC, or by default as many hours from the present one as ratings are exchanged for."""
    if times is None:
        return pd.date_range(pd.Timestamp.now("UTC").floor("h"), periods=_RATED_HOURS, freq="h", unit="ns")
    given = distinct_times(times)
    if given.empty or given.hasnans:
        raise InputError(Problem("study", "times", "there is no time, or one is missing", "Give the hours to rate."))
    return (given if given.tz else given.tz_localize(timezone)).tz_convert("UTC")
