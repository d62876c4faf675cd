"""The weather of the history, of the hours to repair, and of those beyond them for which ratings are handed on."""

from __future__ import annotations

import datetime as dt
from dataclasses import replace

from tcr.store.entry import Entry, Output
from tcr.store.hours import Hours
from tcr_tasks.forecast import REPLY_FILE
from tcr_tasks.stage import Job, stage

# A proposal of ratings may begin at any hour up to this long after the run does.
LATEST_PROPOSAL = dt.timedelta(days=2)


@stage(files=["weather", "weather_forecasts"], study=["site", "weather"], settings=["history_days"])
def weather(job: Job, hours: Hours, forecast: Entry | None, earlier: list[Entry], needed: bool) -> Output:
    """`earlier` are the service's replies before `forecast`. If `needed`, the weather must cover all the `hours`."""
    from tcr.io.weather.read import read_weather
    from tcr_contracts import guards

    study = job.study
    weather = read_weather(
        study.inputs.weather,
        start=hours.history(study.settings.history_days)[0],
        end=max(hours.end, Hours.rated(hours.first + LATEST_PROPOSAL).end),
        timezone=study.timezone,
        site=study.site,
        options=study.weather,
        reading=study.reading.options("weather"),
        needed=hours.times if needed else None,
        step_h=hours.step_h,
        replies=[entry.folder / REPLY_FILE for entry in (*earlier, forecast) if entry],
        past_forecasts=study.inputs.weather_forecasts,
        forecast_reading=study.reading.options("weather_forecasts"),
    )
    checks = guards.weather(weather, job.source("weather"))
    # Remarks name files by their full path, which must not reach the stored value and so the keys after it.
    return Output(replace(weather, notes=(), warnings=()), {}, checks, weather.notes, weather.warnings)


@stage(files=["weather"], study=["weather"])
def weather_span(job: Job) -> Output:
    """Its facts are the first and last time in the weather files, unless one is a typical year."""
    from tcr.io.weather.formats.detect import read_record

    study, reading = job.study, job.study.reading.options("weather")
    records = [read_record(path, study.timezone, study.weather, reading) for path in study.inputs.weather]
    if study.weather.typical_year or any(record.typical for record in records):
        return Output(None)
    times = [time for record in records for time in record.table["time"].agg(["min", "max"])]
    return Output(None, {"first": min(times).isoformat(), "last": max(times).isoformat()})
