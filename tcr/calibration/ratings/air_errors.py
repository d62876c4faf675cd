"""How much warmer and sunnier it came than was forecast, for ambient and equipment ratings."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Floats, Ints
from tcr.calibration.ratings import leads
from tcr.calibration.ratings.forecasts import fewest_hours
from tcr.physics.ampacity.air import Air, with_worst

if TYPE_CHECKING:
    from tcr.physics.ampacity.ratings import WeatherRatings


@dataclass(frozen=True, eq=False)
class AirErrors:
    """Samples of observed less forecast weather. Each is one past hour, so that the stations err together as they did.

    Attributes:
        longest_lead_h: where each band of lead time ends.
        warmer_c, sunnier_w_m2: by band, by night and by day, and by the columns of `Air`.
        hours: the fewest past hours that any of those samples are drawn from.
        until: where the history ends. Weather that states no lead is a forecast from then on.
    """

    longest_lead_h: Annotated[Floats, "n_band"]
    warmer_c: Annotated[Floats, "n_band 2 n_station+1 n_sample"]
    sunnier_w_m2: Annotated[Floats, "n_band 2 n_station+1 n_sample"]
    hours: float
    until: pd.Timestamp | None = None

    @property
    def count(self) -> int:
        return self.warmer_c.shape[-1]


def air_errors(
    weather: WeatherRatings, until: pd.Timestamp | None, risk: float, count: int, rng: np.random.Generator
) -> AirErrors | None:
    """From the past forecasts up to `until`. None if no band of lead time has enough of them."""
    observed = leads.observed(weather)
    observed_rows = observed.weather[~observed.weather["filled"]]
    longest_lead_h, warmer_c, sunnier_w_m2 = [], [], []
    hours: list[int] = []
    for lead_h, forecast in leads.past_forecasts(weather):
        whole_hours = forecast.weather["time"].dt.floor("h")
        times = pd.DatetimeIndex(whole_hours.unique()).sort_values()
        times = times if until is None else times[times <= until]
        came = Air.of(observed_rows, weather.stations, times, 1.0)
        expected = Air.of(forecast.weather, weather.stations, times, 1.0)
        temp_error_c = (came.temp_c - expected.temp_c)[:, :-1]
        sun_error_w_m2 = (came.sun_w_m2 - expected.sun_w_m2)[:, :-1]
        known = np.isfinite(temp_error_c).all(axis=1)
        if known.sum() < fewest_hours(risk):
            continue

        by_day = expected.sun_w_m2[:, -1] > 0
        pools = [np.flatnonzero(known & (by_day == daytime)) for daytime in (False, True)]
        # A history with no night, or no day, lends its hours to both.
        pools = [pool if len(pool) else np.flatnonzero(known) for pool in pools]
        drawn: Annotated[Ints, "2 n_sample"] = np.array([rng.choice(pool, count) for pool in pools])
        longest_lead_h.append(lead_h)
        warmer_c.append(with_worst(temp_error_c)[drawn].swapaxes(1, 2))
        sunnier_w_m2.append(with_worst(sun_error_w_m2)[drawn].swapaxes(1, 2))
        hours += map(len, pools)
    if not hours:
        return None
    samples = np.array(warmer_c, np.float32), np.array(sunnier_w_m2, np.float32)
    return AirErrors(np.array(longest_lead_h), *samples, float(min(hours)), until)


class HourlyAir:
    """The air of some intervals at some lines, with samples of its forecast's error."""

    def __init__(
        self,
        weather: WeatherRatings | None,
        errors: AirErrors | None,
        lines: pd.Index,
        times: pd.DatetimeIndex,
        step_h: float,
    ) -> None:
        air = Air.unknown(len(times))
        self._station: Annotated[Ints, "n_line"] = np.full(len(lines), -1)
        if weather is not None:
            air = Air.of(weather.weather, weather.stations, times, step_h)
            own_station = weather.lines.set_index("line")["station"].reindex(lines)
            self._station = pd.Index(weather.stations).get_indexer(own_station)
        self.temp_c: Annotated[Floats, "n_time n_line"] = air.temp_c[:, self._station]
        self.by_day = air.sun_w_m2[:, self._station] != 0

        # A last band, of no error, serves the hours whose weather was observed.
        self._band = np.full(len(times), -1)
        self._warmer_c = self._sunnier_w_m2 = np.zeros((1, 2, air.temp_c.shape[1], 1), np.float32)
        if weather is not None and errors is not None:
            lead_h = leads.lead_hours(weather, times, step_h, errors.until)
            band = np.searchsorted(errors.longest_lead_h[:-1], lead_h)
            self._band = np.where(np.isnan(lead_h), -1, band)
            no_error = np.zeros_like(errors.warmer_c[:1])
            self._warmer_c = np.concatenate([errors.warmer_c, no_error])
            self._sunnier_w_m2 = np.concatenate([errors.sunnier_w_m2, no_error])

    def errors(self, hours: Ints, lines: Ints) -> tuple[Floats, Floats]:
        """Pairs by samples of how much warmer and how much sunnier it is. With no samples there is one, of zero."""
        cells = self._band[hours], self.by_day[hours, lines].astype(int), self._station[lines]
        return self._warmer_c[cells], self._sunnier_w_m2[cells]

    def worst_errors(self) -> tuple[Annotated[Floats, "n_time n_line"], Annotated[Floats, "n_time n_line"]]:
        """Bounds on `errors`, of zero at least."""
        cells = self._band[:, None], self.by_day.astype(int), self._station
        warmest_c = self._warmer_c.max(axis=-1, initial=0)
        sunniest_w_m2 = self._sunnier_w_m2.max(axis=-1, initial=0)
        return warmest_c[cells], sunniest_w_m2[cells]
