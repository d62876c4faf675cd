"""Calibrating on past weather forecasts, so that a forecast's own error is in the samples."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tcr.arrays import Ints
from tcr.calibration.ratings import leads
from tcr.calibration.ratings.departures import Departures, Sampling, sample_departures
from tcr.calibration.ratings.shapes import Record
from tcr.discovery.ratings.history import blocks_of, has_weather

if TYPE_CHECKING:
    from tcr.physics.ampacity.ratings import WeatherRatings

# A lead time is calibrated once its forecasts are long enough for the limit at the risk to have failed this often.
FEWEST_FAILURES = 2
# An observed weather rating has no meter noise. This share of the static rating only keeps the likelihood finite.
OBSERVED_NOISE = 1e-3

NO_FORECASTS = (
    "The hours ahead are rated on forecast weather, but there are too few past forecasts to show its errors: "
    "{hours:.0f} hours are needed for a lead time, with readings or observed weather for them. The stated risk leaves "
    "those errors out. Give weather_forecasts, or keep running daily so that the store builds them up."
)
UNSTATED = (
    "With no past weather forecasts, the stated risk takes the weather ahead to be as sure as the history's. If it is "
    "a forecast, its errors are left out: give weather_forecasts."
)
TOO_FAR_AHEAD = (
    "The weather is forecast up to {ahead:.0f} hours ahead, but past forecasts show the errors of only {known:.0f}. "
    "Later hours take those errors, which are likely too small."
)


def fewest_hours(risk: float) -> float:
    return FEWEST_FAILURES / risk


def forecast_departures(records: list[Record], hours: int, step_h: float, sampling: Sampling) -> list[Departures]:
    """Each record's departures from its forecast weather, or none at all if the records are too short to show them.

    The usual line needs `fewest_hours`. One with a shorter record leans on the others.
    """
    readings = [len(record.rows) for record in records]
    if np.median(readings) * step_h < fewest_hours(sampling.risk) or min(readings) == 0:
        return []
    return sample_departures(records, hours, sampling, or_level=False)


def unmetered_records(
    weather: WeatherRatings, forecast: WeatherRatings, columns: Ints, until: pd.Timestamp | None
) -> tuple[list[Record], int]:
    """Records for lines with no meter, whose rating in the observed weather stands in for readings, and their hours."""
    times = pd.DatetimeIndex(forecast.weather["time"].unique()).sort_values()
    times = times if until is None else times[times <= until]
    times = times[~times.floor("h").duplicated()]
    seen = leads.observed(weather).exposure(times)
    expected = forecast.exposure(times)
    value_mw, known = seen.rating_mw(), has_weather(seen) & has_weather(expected)
    records = []
    for column in columns:
        rows, static_mw = np.flatnonzero(known[:, column]), seen.static_mw[column]
        readings = rows, blocks_of(known[:, column])[rows], value_mw[rows, column]
        exposure = expected.take(rows, slice(column, column + 1))
        curve = exposure, np.zeros(4), np.zeros((len(rows), 4))
        records.append(Record(*readings, OBSERVED_NOISE * static_mw, static_mw, *curve))
    return records, len(times)


def forecast_warnings(
    weather: WeatherRatings, known_h: float, last_reading: pd.Timestamp | None, risk: float
) -> tuple[str, ...]:
    """A word on forecast weather that lies beyond `known_h`, the longest lead calibrated (NaN for none)."""
    times = pd.DatetimeIndex(weather.weather["time"].unique())
    times = times if last_reading is None else times[times > last_reading]
    lead_h = leads.lead_hours(weather, times, 1 / 3600, last_reading)
    if np.isnan(lead_h).all():
        return (UNSTATED,) if len(times) else ()
    if np.isnan(known_h):
        return (NO_FORECASTS.format(hours=fewest_hours(risk)),)
    ahead_h = np.nanmax(lead_h)
    return (TOO_FAR_AHEAD.format(ahead=ahead_h, known=known_h),) if ahead_h > known_h else ()
