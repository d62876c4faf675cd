"""The rating meters' readings, beside the weather on their lines."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats, Ints
from tcr.discovery import statistics
from tcr.discovery.history import Readings
from tcr.model.network import Network

if TYPE_CHECKING:
    from tcr.physics.ampacity.exposure import Exposure
    from tcr.physics.ampacity.ratings import WeatherRatings

# Noise repeats one value this often only on a very coarse meter.
FROZEN_READINGS = 6
# A block of the usual 60 days is a week long, and so outlasts a spell of weather. Seven eighths remain to fit on.
BLOCKS = 8


@dataclass(frozen=True, eq=False)
class RatingHistory:
    """The usable readings as `value`, intervals by meters.

    By meter: `base_mw` is the static rating, or for a line without one its median reading; `frozen` marks a meter
    that never moved and is ignored; `rated` marks the lines that the weather rates, which are the columns of
    `exposure`. `weathered` marks the readings that have real weather.
    """

    value: Annotated[Floats, "n_time n_meter"]
    base_mw: Annotated[Floats, "n_meter"]
    frozen: Annotated[Bools, "n_meter"]
    rated: Annotated[Bools, "n_meter"]
    exposure: Exposure | None
    weathered: Annotated[Bools, "n_time n_meter"]

    @classmethod
    def of(
        cls, network: Network, readings: Readings, weather: WeatherRatings | None, min_effect: float
    ) -> RatingHistory:
        static_mw = network.lines["rating_mw"].to_numpy(float)[readings.positions]
        median_mw = statistics.median(readings.value)
        base_mw = np.where(np.isfinite(static_mw), static_mw, np.nan_to_num(median_mw, nan=1.0))

        # A value that never moves is stuck, unless it is the static rating itself or too low to be ignored.
        never_moves = statistics.mean(abs(readings.value - median_mw)) <= 1e-12 * median_mw
        is_static = np.isclose(median_mw, static_mw, rtol=1e-9)
        harmless = ~is_static & (median_mw > (1 - min_effect) * static_mw)
        frozen = never_moves & harmless & (statistics.count(readings.value) >= FROZEN_READINGS)
        value = np.where(frozen, np.nan, readings.value)

        column = weather_columns(network, weather, readings.positions)
        rated, exposure, weathered = column >= 0, None, np.zeros(value.shape, bool)
        if weather is not None and rated.any():
            on_every_line = weather.exposure(readings.times, readings.step_h)
            exposure = on_every_line.take(slice(None), column[rated])
            weathered[:, rated] = has_weather(exposure) & np.isfinite(value[:, rated])
        return cls(value, base_mw, frozen, rated, exposure, weathered)

    def exposure_of(self, meters: Ints) -> Exposure:
        """The weather on some rated meters' lines."""
        assert self.exposure is not None
        column = np.cumsum(self.rated) - 1
        return self.exposure.take(slice(None), column[meters])

    def station_mw(self, wind_factor: float = 1.0, temp_offset_c: float = 0.0) -> Floats:
        """The rating in the station's weather behind each reading, NaN where it has none."""
        rating_mw = np.full(self.value.shape, np.nan)
        if self.exposure is not None:
            rating_mw[:, self.rated] = self.exposure.rating_mw(1.0, wind_factor, temp_offset_c)
        return np.where(self.weathered, rating_mw, np.nan)


def weather_columns(network: Network, weather: WeatherRatings | None, lines: Ints) -> Ints:
    """Where `lines`, positions in the network, stand among those that the weather rates; -1 for the others."""
    rated = pd.Index([] if weather is None else weather.line_ids)
    return rated.get_indexer(network.lines.index[lines])


def has_weather(exposure: Exposure) -> Bools:
    """Where the weather is neither missing nor a stand-in for a gap."""
    return np.isfinite(exposure.temp_air_c) & ~exposure.filled


def blocks_of(used: Bools) -> Ints:
    """Cut each column's `used` rows into `BLOCKS` equal runs, to be held out in turn. Returns each row's block."""
    earlier: Ints = np.cumsum(used, axis=0) - used
    total = np.maximum(used.sum(axis=0), 1)
    return np.minimum(BLOCKS * earlier // total, BLOCKS - 1)


def nominal_residuals(network: Network, readings: Readings) -> Floats:
    """Readings minus the static rating, intervals by meters."""
    return readings.value - RatingHistory.of(network, readings, None, 0.0).base_mw
