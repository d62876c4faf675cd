"""Past forecasts beside what was then read."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats, Ints
from tcr.model.schedule import positions

HOUR = pd.Timedelta(hours=1)
# A reading stamped up to this share of a step early belongs to the interval it was meant for: 30 s of an hour.
EARLY = 1 / 120
# A value this many times both the largest forecast and the meter's usual reading is a code such as 9999, not MW.
SPIKE_FACTOR = 5.0
# A load that reads exactly zero more often than this is really switched off at times, and no dropout.
RARE_ZEROS = 0.02


@dataclass(frozen=True, eq=False)
class Pairs:
    """One kind of forecast. Both arrays are intervals by `ids`, in MW, and NaN where there is no value.

    `given` marks the ids that the user's own table names, and `screened` counts the readings that were left out.
    """

    ids: pd.Index
    forecast_mw: Annotated[Floats, "n_past n_id"]
    actual_mw: Annotated[Floats, "n_past n_id"]
    given: Annotated[Bools, "n_id"]
    screened: int = 0

    @property
    def error_mw(self) -> Floats:
        return self.actual_mw - self.forecast_mw

    @property
    def matched(self) -> Bools:
        """Intervals by ids: where there is both a forecast and a reading."""
        return np.isfinite(self.error_mw)

    @property
    def complete_forecast_mw(self) -> Floats:
        """The forecasts, with an id's mean where it has none."""
        mean_mw = np.nanmean(self.forecast_mw, axis=0)
        return np.where(np.isnan(self.forecast_mw), mean_mw, self.forecast_mw)

    def take(self, intervals: Bools, ids: Bools) -> Pairs:
        cells = np.ix_(intervals, ids)
        return Pairs(self.ids[ids], self.forecast_mw[cells], self.actual_mw[cells], self.given[ids], self.screened)


def step_of(times: pd.DatetimeIndex) -> pd.Timedelta:
    """How long the intervals that begin at the sorted `times` last: their usual distance, and at most an hour."""
    return min(times.to_series().diff().median(), HOUR) if len(times) > 1 else HOUR


def pair(kind: str, ids: pd.Index, times: pd.DatetimeIndex, forecasts: pd.DataFrame, readings: pd.DataFrame) -> Pairs:
    """Lay out the rows of one `kind`, for those of the network's `ids` that either table names.

    The actual value of an interval is the mean of the readings within it.
    """
    forecasts, readings = (_rows_of(kind, ids, table) for table in (forecasts, readings))
    named = np.union1d(forecasts["place"], readings["place"])

    forecast_mw = np.full((len(times), len(named)), np.nan)
    place = np.searchsorted(named, forecasts["place"])
    forecast_mw[times.get_indexer(forecasts["time"]), place] = forecasts["value"]
    by_user = ~forecasts["kept"].to_numpy(bool) if "kept" in forecasts else np.ones(len(place), bool)
    given = np.bincount(place[by_user], minlength=len(named)) > 0

    readings = readings.assign(place=np.searchsorted(named, readings["place"]))
    actual_mw, screened = _interval_means(kind, readings, times, step_of(times), forecast_mw)
    return Pairs(ids[named], forecast_mw, actual_mw, given, screened)


def actuals(
    kind: str, ids: pd.Index, times: pd.DatetimeIndex, step: pd.Timedelta, readings: pd.DataFrame, expected_mw: Floats
) -> Floats:
    """Intervals by `ids`: what was read of one `kind`, or NaN. `expected_mw` is alike, and shows what is absurd."""
    return _interval_means(kind, _rows_of(kind, ids, readings), times, step, expected_mw)[0]


def _interval_means(
    kind: str, readings: pd.DataFrame, times: pd.DatetimeIndex, step: pd.Timedelta, expected_mw: Floats
) -> tuple[Floats, int]:
    place, value = readings["place"].to_numpy(int), readings["value"].to_numpy(float)
    largest_mw = np.fmax.reduce(abs(expected_mw), axis=0, initial=0.0)
    false = _false_readings(kind, place, value, largest_mw)
    interval = _interval_of(pd.DatetimeIndex(readings["time"]), times, step)
    used = (interval >= 0) & ~false
    cell, size = (interval * expected_mw.shape[1] + place)[used], expected_mw.size
    counts = np.bincount(cell, minlength=size)
    totals = np.bincount(cell, value[used], size)
    mean_mw = np.divide(totals, counts, out=np.full(size, np.nan), where=counts > 0)
    return mean_mw.reshape(expected_mw.shape), int(false.sum())


def _rows_of(kind: str, ids: pd.Index, table: pd.DataFrame) -> pd.DataFrame:
    """The rows of one kind that have a value and one of `ids`, with its position as `place`."""
    rows = table[table["kind"] == kind]
    rows = rows.assign(place=positions(rows["id"], ids))
    has_value = np.isfinite(rows["value"].to_numpy(float))
    return rows[(rows["place"] >= 0) & has_value]


def _interval_of(stamps: pd.DatetimeIndex, times: pd.DatetimeIndex, step: pd.Timedelta) -> Ints:
    """For each stamp, the position in the sorted `times` of the interval that it falls in, or -1."""
    if not len(times):
        return np.full(len(stamps), -1)
    starts_ns = times.as_unit("ns").asi8
    stamps_ns = stamps.as_unit("ns").asi8 + round(EARLY * step.value)
    interval = np.searchsorted(starts_ns, stamps_ns, "right") - 1
    return np.where(stamps_ns < starts_ns[interval] + step.value, interval, -1)


def _false_readings(kind: str, place: Ints, value: Floats, largest_mw: Floats) -> Bools:
    """Spikes, and a load meter's dropouts to zero. A unit's zero stays, for it may be a trip.

    `largest_mw` is each place's largest forecast.
    """
    size_mw = pd.Series(np.where(value == 0, np.nan, abs(value)))
    usual_mw = size_mw.groupby(place).median()
    usual_mw = usual_mw.reindex(range(len(largest_mw))).to_numpy()
    spike = abs(value) > SPIKE_FACTOR * np.fmax(usual_mw, largest_mw)[place]
    if kind != "load_mw":
        return spike
    zeros = np.bincount(place, value == 0)[place]
    count = np.bincount(place)[place]
    return spike | ((value == 0) & (zeros <= np.ceil(RARE_ZEROS * count)))


def filled(values: Floats, rng: np.random.Generator) -> Floats:
    """Intervals by series, with each NaN replaced by the series' value in another interval, drawn at random.

    The series that lack one interval mostly borrow from the same other one, so they still move together.
    """
    order = rng.permutation(len(values))
    result = np.empty_like(values)
    result[order] = pd.DataFrame(values[order]).ffill().bfill().to_numpy()
    return result
