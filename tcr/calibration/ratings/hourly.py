"""Calibrated ratings for any hour, with samples of how far the true ones fall short of them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Floats, Ints
from tcr.calibration.ratings.emergency import emergency_ratios
from tcr.calibration.ratings.leads import lead_hours
from tcr.calibration.ratings.tables import RatingTables, WeatherLines
from tcr.discovery.ratings.history import weather_columns
from tcr.model.belief import HourlyRatings
from tcr.model.network import Network

if TYPE_CHECKING:
    from tcr.physics.ampacity.exposure import Exposure
    from tcr.physics.ampacity.ratings import WeatherRatings


@dataclass(frozen=True, eq=False)
class RatingModel:
    """All that it takes to rate an hour.

    `shortfall_mw` has a row of samples for each of the `uncertain` lines' constant ratings. `weather` holds the same
    lines for each lead time, shortest first. By line of the network, no rating exceeds `most_mw`, and every sample is
    multiplied by `derating`. Where forecasts state no lead time, it counts from `last_reading`.
    `emergency_warmed` is false for a model of format version 2, whose certificates are verified by its own ratios.
    """

    uncertain: Annotated[Ints, "n_uncertain"]
    shortfall_mw: Annotated[Floats, "n_uncertain n_sample"]
    weather: tuple[WeatherLines, ...]
    most_mw: Annotated[Floats, "n_line"]
    derating: Annotated[Floats, "n_line"]
    last_reading: pd.Timestamp | None = None
    emergency_warmed: bool = False

    @cached_property
    def worst_shortfall_mw(self) -> Floats:
        return self.shortfall_mw.max(axis=1, initial=0)

    def rate(
        self, network: Network, weather: WeatherRatings | None, times: pd.DatetimeIndex, step_h: float
    ) -> HourlyRatings:
        """Rate the intervals of `step_h` hours that begin at `times`. `network` is the calibrated one."""
        rated = self.rated(network, weather, times, step_h)
        if rated.without_weather.any():
            raise ValueError("The weather does not cover every interval to be rated.")
        return rated.hourly()

    def rated(
        self, network: Network, weather: WeatherRatings | None, times: pd.DatetimeIndex, step_h: float
    ) -> RatedHours:
        """The same, but a line falls back to its constant rating in an hour without weather."""
        band = np.zeros(len(times), int)
        if len(self.weather) > 1 and weather is not None:
            lead_h = lead_hours(weather, times, step_h, self.last_reading)
            longest_h = [lines.lead_h for lines in self.weather[1:-1]]
            forecast_band = 1 + np.searchsorted(longest_h, lead_h)
            band = np.where(np.isnan(lead_h), 0, forecast_band)
        if self.weather:
            _columns(network, weather, self.weather[0].lines)
        exposure = None if weather is None else weather.exposure(times, step_h)
        return RatedHours(self, network, exposure, band)


def exposure_of(
    network: Network, weather: WeatherRatings | None, lines: Ints, times: pd.DatetimeIndex, step_h: float
) -> Exposure:
    """The weather on lines given by their position in the network."""
    columns = _columns(network, weather, lines)
    assert weather is not None
    return weather.exposure(times, step_h).take(slice(None), columns)


def _columns(network: Network, weather: WeatherRatings | None, lines: Ints) -> Ints:
    columns = weather_columns(network, weather, lines)
    if weather is None or (columns < 0).any():
        raise ValueError("This calibration rates lines from the weather: pass the weather ratings it was made with.")
    return columns


def _lookup(positions: Ints, size: int) -> Ints:
    """For each of `size` things, its place among `positions`, or -1."""
    index = np.full(size, -1)
    index[positions] = np.arange(len(positions))
    return index


class RatedHours:
    """A model's ratings in some hours, as arrays of hours by lines. Each depends on its own hour and line alone.

    `band` says which of the model's sets of weather lines rates each hour.
    """

    def __init__(self, model: RatingModel, network: Network, exposure: Exposure | None, band: Ints) -> None:
        self._model, self._exposure, self._band = model, exposure, band
        self._constant_mw = constant_mw = network.lines["rating_mw"].to_numpy(float)
        self._row = _lookup(model.uncertain, len(constant_mw))
        self._exposed = np.zeros(0, int) if exposure is None else network.lines.index.get_indexer(exposure.line_ids)
        weather_lines = model.weather[0].lines if model.weather else np.zeros(0, int)
        self._column = _lookup(weather_lines, len(constant_mw))

        lowest_mw = constant_mw.copy()
        lowest_mw[model.uncertain] -= model.worst_shortfall_mw
        rating_mw = constant_mw[None].repeat(len(band), axis=0)
        lowest_mw = lowest_mw[None].repeat(len(band), axis=0)
        uncapped_mw = lowest_mw.copy()
        self.without_weather = np.zeros(rating_mw.shape, bool)
        self._tables: dict[int, RatingTables] = {}
        for index in np.unique(band) if model.weather and exposure is not None else ():
            lines, hours = model.weather[index], np.flatnonzero(band == index)
            columns = _lookup(self._exposed, len(constant_mw))[weather_lines]
            assert exposure is not None
            in_band = exposure.take(hours, slice(None))
            tables = self._tables[index] = RatingTables(lines, in_band, columns, hours)
            cells = np.ix_(hours, weather_lines)
            self.without_weather[cells] = tables.missing
            for array, by_weather_mw in zip((rating_mw, lowest_mw, uncapped_mw), tables.summary(), strict=True):
                constant_bound_mw = np.where(tables.held, array[cells], np.inf)
                array[cells] = np.fmin(by_weather_mw, constant_bound_mw)

        self.rating_mw = np.minimum(rating_mw, model.most_mw)
        lowest_mw = np.minimum(lowest_mw * model.derating, self.rating_mw)
        limited = np.isfinite(self.rating_mw)
        # In the samples' own precision, so that rounding takes none beyond it.
        self.largest_shortfall_mw = np.zeros(limited.shape, np.float32)
        np.subtract(self.rating_mw, lowest_mw, out=self.largest_shortfall_mw, where=limited)
        self._uncapped_mw = np.minimum(uncapped_mw * model.derating, model.most_mw)

    def shortfalls(self, hours: Ints, lines: Ints) -> Floats:
        """Pairs by samples of the calibrated rating less the true one."""
        model, rating_mw = self._model, self.rating_mw[hours, lines, None]
        # An unlimited line falls short of nothing, and zero stands in for its rating.
        limited = np.isfinite(rating_mw)
        constant_mw = np.where(limited, self._constant_mw[lines, None], 0)
        true_mw = constant_mw + np.zeros(model.shortfall_mw.shape[1])
        listed = self._row[lines] >= 0
        true_mw[listed] -= model.shortfall_mw[self._row[lines[listed]]]
        columns = self._column[lines]
        for index, tables in self._tables.items():
            in_band = self._band[hours] == index
            pairs = np.flatnonzero(in_band & (columns >= 0))
            true_mw[pairs] = tables.samples(hours[pairs], columns[pairs], true_mw[pairs])
        true_mw *= model.derating[lines, None]
        true_mw = np.minimum(true_mw, model.most_mw[lines, None])
        shortfall_mw = np.where(limited, rating_mw, 0) - true_mw
        return np.minimum(shortfall_mw, self.largest_shortfall_mw[hours, lines, None]).astype(np.float32)

    def hourly(self) -> HourlyRatings:
        exposure, emergency = self._exposure, None
        if exposure is not None and exposure.has_emergency.any():
            theta = np.zeros((*self.rating_mw.shape, 4))
            for tables in self._tables.values():
                theta[np.ix_(tables.hours, tables.lines.lines)] = tables.lines.theta
            columns = np.flatnonzero(exposure.has_emergency)
            lines = self._exposed[columns]
            known = theta[:, lines], self.rating_mw[:, lines], self._uncapped_mw[:, lines]
            own_exposure = exposure.take(slice(None), columns)
            emergency = partial(emergency_ratios, own_exposure, lines, *known, warmed=self._model.emergency_warmed)
        return HourlyRatings(
            self.rating_mw,
            largest_shortfall_mw=self.largest_shortfall_mw,
            shortfalls=self.shortfalls,
            emergency=emergency,
            by_weather=self._column >= 0,
        )
