"""Version 1's ratings for any hour, with their fixed margins or their samples."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats, Ints
from tcr.model.belief import HourlyRatings
from tcr.model.network import Network

if TYPE_CHECKING:
    from tcr.physics.ampacity.exposure import Exposure
    from tcr.physics.ampacity.ratings import WeatherRatings

# Steps in `WeatherLines.theta` that version 1 took: for its slopes, and for weather much worse than thought.
CALMER, WARMER, MUCH_WORSE = np.array([[0, -0.2, 0, 0], [0, 0, 1.0, 0], [0, np.log(0.5), 2.0, 0]])
ASKEW_DEG, LEAST_MW = 20.0, 1e-6


@dataclass(frozen=True, eq=False)
class Regimes:
    """Ratings and margins by line and weather regime. The edges, lines by cuts, split air temperature and wind."""

    lines: Ints
    temp_edges_c: Floats
    wind_edges_m_s: Floats
    rating_mw: Floats
    margin_mw: Floats


@dataclass(frozen=True, eq=False)
class FixedMargins:
    """A margin for every line and every bus. Lines with `regimes` take their rating and a further margin from there."""

    margin_mw: Floats
    margin_pu: Floats
    regimes: Regimes | None

    def rate(
        self, network: Network, weather: WeatherRatings | None, times: pd.DatetimeIndex, step_h: float
    ) -> HourlyRatings:
        rating_mw = np.tile(network.lines["rating_mw"].to_numpy(float), (len(times), 1))
        margin_mw = np.tile(self.margin_mw, (len(times), 1))
        if (regimes := self.regimes) is not None:
            exposure = _exposure(network, weather, regimes.lines, times, step_h)
            warmth = (exposure.temp_air_c[..., None] > regimes.temp_edges_c).sum(axis=-1)
            wind = (exposure.wind_speed_m_s[..., None] > regimes.wind_edges_m_s).sum(axis=-1)
            cell = np.arange(len(regimes.lines)), warmth * (regimes.wind_edges_m_s.shape[1] + 1) + wind
            rating_mw[:, regimes.lines] = regimes.rating_mw[cell]
            margin_mw[:, regimes.lines] += regimes.margin_mw[cell]
        return HourlyRatings(rating_mw, np.minimum(margin_mw, rating_mw))


@dataclass(frozen=True, eq=False)
class LocalErrors:
    """Quantiles of true / predicted - 1, cells by samples. The edges cut hours below and at the ceiling into cells."""

    free_edges: Floats
    capped_edges: Floats
    quantiles: Floats


@dataclass(frozen=True, eq=False)
class WeatherLines:
    """Lines whose rating follows the weather or, if `guarded`, may.

    `theta` holds the logarithms of a line's scale and of its share of the wind, its air's warmth in °C, and the
    logarithm of its ceiling over `max_mw`. `shifts` are samples of those, `ranks` places among the local errors, and
    `follows` says whether in a sample the line follows the weather at all.
    """

    lines: Ints
    guarded: Bools
    theta: Floats
    trust: Floats
    width: Floats
    shifts: Floats
    ranks: Ints
    follows: Bools
    local: LocalErrors


@dataclass(frozen=True, eq=False)
class RatingModel:
    """`shortfall_mw` has a row of samples for each of the `uncertain` lines' constant ratings."""

    uncertain: Ints
    shortfall_mw: Floats
    weather: WeatherLines | None

    def rate(
        self, network: Network, weather: WeatherRatings | None, times: pd.DatetimeIndex, step_h: float
    ) -> HourlyRatings:
        constant_mw = network.lines["rating_mw"].to_numpy(float)
        rating_mw, largest_shortfall_mw = (
            np.tile(constant_mw, (len(times), 1)),
            np.zeros((len(times), len(constant_mw))),
        )
        largest_shortfall_mw[:, self.uncertain] = self.shortfall_mw.max(axis=1, initial=0)
        followers, hourly = np.zeros(0, int), None
        if self.weather is not None:
            followers = self.weather.lines
            exposure = _exposure(network, weather, followers, times, step_h)
            hourly = _Hourly(self.weather, exposure, constant_mw[followers])
            rating_mw[:, followers] = hourly.rating_mw
            largest_shortfall_mw[:, followers] = np.maximum(
                largest_shortfall_mw[:, followers], hourly.largest_shortfall_mw()
            )

        def shortfalls(hours: Ints, lines: Ints) -> Floats:
            row, column = (pd.Index(among).get_indexer(lines) for among in (self.uncertain, followers))
            short_mw = np.zeros((len(lines), self.shortfall_mw.shape[1]), np.float32)
            short_mw[row >= 0] = self.shortfall_mw[row[row >= 0]]
            if hourly is not None and (rated := column >= 0).any():
                short_mw[rated] = hourly.shortfalls(hours[rated], column[rated], short_mw[rated])
            return np.minimum(short_mw, largest_shortfall_mw[hours, lines, None])

        return HourlyRatings(rating_mw, None, largest_shortfall_mw, shortfalls)


class _Hourly:
    """The weather lines in some hours. Arrays are hours by those lines."""

    def __init__(self, model: WeatherLines, exposure: Exposure, constant_mw: Floats) -> None:
        self._model, self._max_mw, self._constant_mw = model, exposure.max_mw, constant_mw
        self._free_mw = _uncapped_mw(exposure, model.theta)
        self._ceiling_mw = exposure.max_mw * np.exp(np.minimum(model.theta[:, 3], 0))
        fitted_mw = np.minimum(self._free_mw, self._ceiling_mw)
        blended_mw = constant_mw + model.trust * (fitted_mw - constant_mw)
        self.rating_mw = np.minimum(np.where(model.guarded, constant_mw, blended_mw), fitted_mw)

        by_wind, by_warmth = (
            np.log(_uncapped_mw(exposure, model.theta + step) / self._free_mw) / step.sum() for step in (CALMER, WARMER)
        )
        self._slopes = np.stack([np.ones(by_wind.shape), by_wind, by_warmth], axis=-1).astype(np.float32)

        askew = replace(exposure, attack_deg=np.maximum(exposure.attack_deg - ASKEW_DEG, 0.0))
        kept = np.log(_uncapped_mw(askew, model.theta + MUCH_WORSE) / fitted_mw)
        below = np.searchsorted(model.local.free_edges, kept)
        at_ceiling = len(model.local.free_edges) + 1 + np.searchsorted(model.local.capped_edges, kept)
        self._cell = np.where(self._free_mw >= self._ceiling_mw, at_ceiling, below)

    def largest_shortfall_mw(self) -> Floats:
        model = self._model
        low, high = model.shifts.min(axis=2), model.shifts.max(axis=2)
        worst = np.minimum(self._slopes * low[:, :3], self._slopes * high[:, :3]).sum(axis=-1)
        least_mw = np.minimum(self._free_mw * np.exp(worst), self._ceiling_mw * np.exp(low[:, 3]))
        least_mw *= np.maximum(1 + model.width * model.local.quantiles[self._cell, 0], 0)
        return np.maximum(self.rating_mw - least_mw, 0)

    def shortfalls(self, hours: Ints, lines: Ints, constant_short_mw: Floats) -> Floats:
        model = self._model
        shifts, slopes = model.shifts[lines], self._slopes[hours, lines]
        change = shifts[:, 0] + slopes[:, [1]] * shifts[:, 1] + slopes[:, [2]] * shifts[:, 2]
        ceiling_mw = self._ceiling_mw[lines, None] * np.exp(shifts[:, 3])
        true_mw = np.minimum(self._free_mw[hours, lines, None] * np.exp(change), ceiling_mw)
        local = model.local.quantiles[self._cell[hours, lines][:, None], model.ranks[lines]]
        true_mw = np.clip(true_mw * (1 + model.width[lines, None] * local), 0, self._max_mw[lines, None])
        true_mw = np.where(model.follows[lines], true_mw, self._constant_mw[lines, None] - constant_short_mw)
        return self.rating_mw[hours, lines, None] - true_mw


def _uncapped_mw(exposure: Exposure, theta: Floats) -> Floats:
    rating_mw = exposure.rating_mw(np.exp(theta[:, 0]), np.exp(theta[:, 1]), theta[:, 2], capped=False)
    return np.maximum(rating_mw, LEAST_MW)


def _exposure(
    network: Network, weather: WeatherRatings | None, lines: Ints, times: pd.DatetimeIndex, step_h: float
) -> Exposure:
    if weather is None:
        raise ValueError("This calibration rates lines from the weather: pass the weather ratings it was made with.")
    columns = pd.Index(weather.line_ids).get_indexer(network.lines.index[lines])
    exposure = weather.exposure(times, step_h).take(slice(None), columns)
    if np.isnan(exposure.temp_air_c).any():
        raise ValueError("The weather does not cover every interval to be rated.")
    return exposure
