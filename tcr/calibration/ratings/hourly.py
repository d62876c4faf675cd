"""Calibrated ratings for any hour, with samples of how far the true ones fall short of them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats, Ints
from tcr.calibration.ratings.emergency import emergency_ratios
from tcr.calibration.ratings.ladder import USUAL_RUNG, climb, weather_ladder
from tcr.calibration.ratings.leads import lead_hours
from tcr.discovery.ratings.curve import CEILING, LEAST_MW, ceiling_mw, log_slopes
from tcr.discovery.ratings.history import weather_columns
from tcr.model.belief import HourlyRatings
from tcr.model.network import Network

if TYPE_CHECKING:
    from tcr.physics.ampacity.exposure import Exposure
    from tcr.physics.ampacity.ratings import WeatherRatings

# Keeps a quotient finite where a line has no rating left, or no uncertainty.
TINY = 1e-30


@dataclass(frozen=True, eq=False)
class WeatherLines:
    """Lines whose rating follows the weather or, if `guarded`, may: those are held to their constant rating as well.

    By line: the curve's `theta`, the numbers of its `Path`, and its `median` place on the ladder. By line and sample:
    its `places`, the `shifts` of θ (on the middle axis), and whether in that world it `follows` the weather at all.
    `shown_variance` is the variance of the curve's own error, in units of departure, that is already in the places.
    It is calibrated on forecasts up to `lead_h` hours ahead, or for NaN on the weather as the study gives it.
    """

    lead_h: float
    lines: Ints
    guarded: Bools
    theta: Floats
    paths: Floats
    median: Floats
    places: Floats
    shifts: Floats
    follows: Bools
    shown_variance: Floats

    @cached_property
    def covariance(self) -> Floats:
        """Lines by parameters by parameters, of the shifts that move the free rating."""
        shifts = self.shifts[:, :CEILING]
        return shifts @ shifts.swapaxes(1, 2) / shifts.shape[2]

    @cached_property
    def extremes(self) -> tuple[Floats, Floats, Floats]:
        """Over the samples: each line's lowest place, and its lowest and highest shifts."""
        return self.places.min(axis=1), self.shifts.min(axis=2), self.shifts.max(axis=2)


@dataclass(frozen=True, eq=False)
class RatingModel:
    """All that it takes to rate an hour.

    `shortfall_mw` has a row of samples for each of the `uncertain` lines' constant ratings. `weather` holds the same
    lines for each lead time, shortest first. By line of the network, no rating exceeds `most_mw`, and every sample is
    multiplied by `derating`. Where forecasts state no lead time, it counts from `last_reading`.
    `emergency_warmed` is false for a model of format version 2, whose certificates are verified by its own ratios.
    """

    uncertain: Ints
    shortfall_mw: Floats
    weather: tuple[WeatherLines, ...]
    most_mw: Floats
    derating: Floats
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
            band = np.where(np.isnan(lead_h), 0, 1 + np.searchsorted(longest_h, lead_h))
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
        rating_mw, lowest_mw = np.tile(constant_mw, (len(band), 1)), np.tile(lowest_mw, (len(band), 1))
        uncapped_mw = lowest_mw.copy()
        self.without_weather = np.zeros(rating_mw.shape, bool)
        self._ladders: dict[int, Ladders] = {}
        for index in np.unique(band) if model.weather and exposure is not None else ():
            lines, hours = model.weather[index], np.flatnonzero(band == index)
            columns = _lookup(self._exposed, len(constant_mw))[weather_lines]
            assert exposure is not None
            ladders = self._ladders[index] = Ladders(lines, exposure.take(hours, slice(None)), columns, hours)
            cells = np.ix_(hours, weather_lines)
            self.without_weather[cells] = ladders.missing
            for array, by_weather_mw in zip((rating_mw, lowest_mw, uncapped_mw), ladders.summary(), strict=True):
                array[cells] = np.fmin(by_weather_mw, np.where(ladders.held, array[cells], np.inf))

        self.rating_mw = np.minimum(rating_mw, model.most_mw)
        lowest_mw = np.minimum(lowest_mw * model.derating, self.rating_mw)
        limited = np.isfinite(self.rating_mw)
        # In the samples' own precision, so that rounding takes none beyond it.
        self.reach_mw = np.subtract(self.rating_mw, lowest_mw, out=np.zeros(limited.shape, np.float32), where=limited)
        self._uncapped_mw = np.minimum(uncapped_mw * model.derating, model.most_mw)

    def shortfalls(self, hours: Ints, lines: Ints) -> Floats:
        """Pairs by samples of the calibrated rating less the true one."""
        model, rating_mw = self._model, self.rating_mw[hours, lines, None]
        # An unlimited line falls short of nothing, and zero stands in for its rating.
        limited = np.isfinite(rating_mw)
        true_mw = np.where(limited, self._constant_mw[lines, None], 0) + np.zeros(model.shortfall_mw.shape[1])
        listed = self._row[lines] >= 0
        true_mw[listed] -= model.shortfall_mw[self._row[lines[listed]]]
        for index, ladders in self._ladders.items():
            pairs = np.flatnonzero((self._column[lines] >= 0) & (self._band[hours] == index))
            true_mw[pairs] = ladders.samples(hours[pairs], self._column[lines[pairs]], true_mw[pairs])
        true_mw = np.minimum(true_mw * model.derating[lines, None], model.most_mw[lines, None])
        shortfall_mw = np.where(limited, rating_mw, 0) - true_mw
        return np.minimum(shortfall_mw, self.reach_mw[hours, lines, None]).astype(np.float32)

    def hourly(self) -> HourlyRatings:
        exposure, emergency = self._exposure, None
        if exposure is not None and exposure.has_emergency.any():
            theta = np.zeros((*self.rating_mw.shape, 4))
            for ladders in self._ladders.values():
                theta[np.ix_(ladders.hours, ladders.lines.lines)] = ladders.lines.theta
            columns = np.flatnonzero(exposure.has_emergency)
            lines = self._exposed[columns]
            known = theta[:, lines], self.rating_mw[:, lines], self._uncapped_mw[:, lines]
            own_exposure = exposure.take(slice(None), columns)
            emergency = partial(emergency_ratios, own_exposure, lines, *known, warmed=self._model.emergency_warmed)
        return HourlyRatings(self.rating_mw, None, self.reach_mw, self.shortfalls, emergency, self._column >= 0)


class Ladders:
    """The weather lines' ladders in some `hours`. In a sample, with the shift δ of θ and the place p,

        true = min(ladder(p) · exp(novelty · δ · ∂ ln free / ∂θ), ceiling · exp(δ₃), max_mw)

    The places come from held-out readings, so they already hold the curve's usual error. The shifts add the rest,
    which is large in weather unlike the history's:

        novelty² = max(1 − shown variance / this hour's variance, 0)
    """

    def __init__(self, lines: WeatherLines, exposure: Exposure, columns: Ints, hours: Ints) -> None:
        exposure = exposure.take(slice(None), columns)
        self.lines, self.hours = lines, hours
        self.missing = np.isnan(exposure.temp_air_c)
        self.held = lines.guarded | self.missing
        self._ladder_mw = np.moveaxis(weather_ladder(exposure, lines.theta, lines.paths), 0, -1)
        self._ceiling_mw, self._max_mw = ceiling_mw(exposure, lines.theta), exposure.max_mw
        # A derating's ladder stands on the capped rating, which at the ceiling answers to no other parameter.
        usual_mw = np.maximum(self._ladder_mw[..., USUAL_RUNG], LEAST_MW)
        derated_ceiling = (lines.paths[:, -1] > 0) & (usual_mw >= self._ceiling_mw)
        slopes = np.where(derated_ceiling[..., None], 0, log_slopes(exposure, lines.theta, usual_mw))

        # Hours by lines: the variance of the curve's error in units of departure, and where readings can show it.
        rung_step = np.log(usual_mw / np.maximum(self._ladder_mw[..., USUAL_RUNG - 1], LEAST_MW))
        log_variance = np.einsum("hli,lij,hlj->hl", slopes, lines.covariance, slopes)
        self.variance = np.maximum(log_variance, TINY) / np.maximum(rung_step**2, TINY)
        self.free = self._ladder_mw[..., USUAL_RUNG - 1] < self._ceiling_mw
        novelty = np.sqrt(np.maximum(1 - lines.shown_variance / self.variance, 0))
        self._slopes = slopes * novelty[..., None]

    def summary(self) -> tuple[Floats, Floats, Floats]:
        """Hours by lines: the median rating, a bound under every sample, and that bound without the ceiling."""
        lines = self.lines
        lowest_place, low, high = lines.extremes
        places = np.stack([lines.median, lowest_place], axis=-1)
        median_mw, lowest_mw = np.moveaxis(climb(self._ladder_mw, places[None]), -1, 0)
        worst_shift = np.minimum(self._slopes * low[:, :CEILING], self._slopes * high[:, :CEILING]).sum(axis=-1)
        lowest_mw = lowest_mw * np.exp(worst_shift)
        lowest_ceiling_mw = np.minimum(self._ceiling_mw * np.exp(low[:, CEILING]), self._max_mw)
        return np.minimum(median_mw, self._ceiling_mw), np.minimum(lowest_mw, lowest_ceiling_mw), lowest_mw

    def samples(self, hours: Ints, columns: Ints, constant_mw: Floats) -> Floats:
        """Pairs by samples of the true rating, given those of the constant one."""
        lines, rows = self.lines, np.searchsorted(self.hours, hours)
        shifts, slopes = lines.shifts[columns], self._slopes[rows, columns].astype(np.float32)
        free_mw = climb(self._ladder_mw[rows, columns], lines.places[columns])
        free_mw *= np.exp(np.einsum("pk,pks->ps", slopes, shifts[:, :CEILING]))
        ceiling = np.minimum(self._ceiling_mw[columns, None] * np.exp(shifts[:, CEILING]), self._max_mw[columns, None])
        by_weather_mw = np.where(lines.follows[columns], np.minimum(free_mw, ceiling), np.inf)
        return np.fmin(by_weather_mw, np.where(self.held[rows, columns, None], constant_mw, np.inf))
