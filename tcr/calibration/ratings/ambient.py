"""Ambient-adjusted ratings, as FERC Order 881 asks: from air temperature and sun, at the reference wind."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Floats, Ints
from tcr.calibration.ratings.air_errors import AirErrors, HourlyAir
from tcr.calibration.ratings.emergency import emergency_ratios, stated_ratios
from tcr.model.belief import HourlyRatings
from tcr.model.network import Network

if TYPE_CHECKING:
    from tcr.physics.ampacity.exposure import Exposure
    from tcr.physics.ampacity.ratings import WeatherRatings

# The least steps over which the rating's slopes are taken.
LEAST_WARMING_C, LEAST_SUN_W_M2 = 1.0, 100.0


class AmbientRatings:
    """Scales some lines' `constant` ratings, with their margins and samples, by what the air and the sun allow.

    The heat balance makes the squared rating straight in the sun and nearly so in the air's temperature:

        rating² = forecast rating² − warming · loss a °C − extra sun · loss a W/m²

    Each loss is a secant out to the worst sample. The true curve bends above it, so no sample is rated too high.
    In an interval without weather the constant rating stands.
    """

    def __init__(
        self,
        constant: HourlyRatings,
        network: Network,
        lines: pd.Index,
        weather: WeatherRatings,
        errors: AirErrors | None,
        times: pd.DatetimeIndex,
        step_h: float,
    ) -> None:
        self._constant, self._lines = constant, network.lines.index.get_indexer(lines)
        self._column = lines.get_indexer(network.lines.index)
        self._exposure = exposure = weather.at_reference_wind(lines).exposure(times, step_h)
        self._air = HourlyAir(weather, errors, lines, times, step_h)
        self._stated_ratios = stated_ratios(network, self._lines, times, step_h)

        warming_c, sun_w_m2 = self._air.worst_errors()
        warming_step_c = np.maximum(warming_c, LEAST_WARMING_C)
        sun_step_w_m2 = np.maximum(sun_w_m2, LEAST_SUN_W_M2)
        sunnier = replace(exposure, irradiance_w_m2=exposure.irradiance_w_m2 + sun_step_w_m2)
        squared = _squared_share(exposure)
        self._loss_per_c = np.nan_to_num(squared - _squared_share(exposure, warming_step_c)) / warming_step_c
        self._loss_per_w_m2 = np.nan_to_num(squared - _squared_share(sunnier)) / sun_step_w_m2
        self._squared: Annotated[Floats, "n_time n_ambient"] = np.nan_to_num(squared, nan=1.0)

        worst_squared = self._squared - self._loss_per_c * warming_c - self._loss_per_w_m2 * sun_w_m2
        constant_mw = constant.rating_mw[:, self._lines]
        lowest_constant_mw = constant_mw - (
            0 if constant.largest_shortfall_mw is None else constant.largest_shortfall_mw[:, self._lines]
        )
        self._rating_mw = np.minimum(constant_mw * np.sqrt(self._squared), exposure.max_mw)
        self._lowest_uncapped_mw = lowest_constant_mw * np.sqrt(np.maximum(worst_squared, 0))
        self._largest_mw = np.maximum(self._rating_mw - self._lowest_uncapped_mw, 0).astype(np.float32)

    def hourly(self) -> HourlyRatings:
        constant, lines = self._constant, self._lines
        rating_mw = np.array(constant.rating_mw)
        rating_mw[:, lines] = self._rating_mw
        by_weather = self._column >= 0
        if constant.by_weather is not None:
            by_weather |= constant.by_weather
        ratings = replace(constant, rating_mw=rating_mw, emergency=self._emergency, by_weather=by_weather)
        if constant.margin_mw is not None:
            margin_mw = np.array(constant.margin_mw)
            margin_mw[:, lines] *= self._rating_mw / self._exposure.static_mw
            ratings = replace(ratings, margin_mw=margin_mw)
        if constant.largest_shortfall_mw is not None:
            largest_shortfall_mw = constant.largest_shortfall_mw.copy()
            largest_shortfall_mw[:, lines] = self._largest_mw
            ratings = replace(ratings, largest_shortfall_mw=largest_shortfall_mw, shortfalls=self._shortfalls)
        return ratings

    def _shortfalls(self, hours: Ints, lines: Ints) -> Floats:
        assert self._constant.shortfalls is not None
        shortfall_mw = self._constant.shortfalls(hours, lines)
        pairs = np.flatnonzero(self._column[lines] >= 0)
        hours, lines = hours[pairs], lines[pairs]
        columns = self._column[lines]
        cells = hours[:, None], columns[:, None]

        warming_c, sun_w_m2 = self._air.errors(hours, columns)
        loss = self._loss_per_c[cells] * warming_c
        loss += self._loss_per_w_m2[cells] * sun_w_m2
        share = np.sqrt(np.maximum(self._squared[cells] - loss, 0))
        constant_mw = self._constant.rating_mw[hours, lines, None] - shortfall_mw[pairs]
        true_mw = np.minimum(constant_mw * share, self._exposure.max_mw[columns, None])
        shortfall_mw[pairs] = np.minimum(self._rating_mw[cells] - true_mw, self._largest_mw[cells])
        return shortfall_mw

    def _emergency(self, before_mw: Annotated[Floats, "n_time n_line"]) -> tuple[Floats, Floats]:
        """A line with an emergency temperature gets its transient rating, and any other its rates B and C.

        Those allow a fixed rise of the conductor's temperature, and so of the squared current. On a cold night that is
        a smaller share of the rating than in the reference weather.
        """
        exposure, unknown = self._exposure, np.full(before_mw.shape, np.nan)
        ratios = (unknown, unknown) if self._constant.emergency is None else self._constant.emergency(before_mw)
        theta = np.zeros((*self._rating_mw.shape, 4))
        known = theta, self._rating_mw, self._lowest_uncapped_mw
        transient = emergency_ratios(exposure, self._lines, *known, before_mw)[0][:, self._lines]

        static_share = exposure.static_mw / np.maximum(self._rating_mw, exposure.static_mw)
        emergency, short_term = (ratio.copy() for ratio in ratios)
        for ratio, stated in zip((emergency, short_term), self._stated_ratios, strict=True):
            same_rise = np.sqrt(1 + (stated**2 - 1) * static_share**2)
            by_rate = np.minimum(same_rise, stated)
            ratio[:, self._lines] = np.where(np.isnan(transient), by_rate, transient)
        return emergency, short_term


def _squared_share(exposure: Exposure, warming_c: Floats | float = 0.0) -> Annotated[Floats, "n_time n_ambient"]:
    """The square of the ampacity over that in the reference weather."""
    return (exposure.ampacity_a(temp_offset_c=warming_c) / exposure.reference_a) ** 2
