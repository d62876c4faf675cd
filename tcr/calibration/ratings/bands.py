"""The samples and their replay under each source of the history's weather: as given, and as forecast."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tcr.arrays import Floats, Ints
from tcr.calibration.ratings import forecasts, leads, weather_lines
from tcr.calibration.ratings.departures import Departures, Sampling
from tcr.calibration.ratings.hourly import RatedHours, RatingModel
from tcr.calibration.ratings.records import Records
from tcr.calibration.ratings.replay import replay
from tcr.calibration.ratings.roles import Roles
from tcr.calibration.ratings.tables import WeatherLines
from tcr.discovery.ratings.history import weather_columns
from tcr.model.network import Network

if TYPE_CHECKING:
    from tcr.physics.ampacity.ratings import WeatherRatings


@dataclass(frozen=True, eq=False)
class WeatherSource:
    """The history's weather, as given or as forecast up to `lead_h` ahead, and by meter the departures from it."""

    lead_h: float
    records: Records
    departures: dict[int, Departures]


def forecast_sources(
    given: WeatherSource, roles: Roles, weather: WeatherRatings, sampling: Sampling
) -> list[WeatherSource]:
    """The readings against each band of past forecasts that is long enough for every line on a curve."""
    fit = given.records.fit
    following = np.flatnonzero(roles.follows).tolist()
    sources = []
    for lead_h, forecast in leads.past_forecasts(weather) if following else ():
        records = replace(given.records, exposure=forecast.exposure(fit.times, fit.step_h))
        own = [records.record(meter) for meter in following]
        if drawn := forecasts.forecast_departures(own, len(fit.times), fit.step_h, sampling):
            on_forecast = dict(zip(following, drawn, strict=True))
            sources.append(WeatherSource(lead_h, records, given.departures | on_forecast))
    return sources


def weather_band(
    source: WeatherSource, roles: Roles, guarded: Ints, count: int, rng: np.random.Generator
) -> WeatherLines:
    fit, following = source.records.fit, np.flatnonzero(roles.follows)
    curves = roles.follows[fit.curved]
    departures = [source.departures.get(meter) for meter in following.tolist()]
    curve = fit.curves.theta[curves], fit.curves.covariance[curves]
    known = weather_lines.followers(source.lead_h, fit.lines[following], *curve, departures, count, rng)
    if len(following) and source.records.exposure is not None:
        history = source.records.exposure.take(slice(None), source.records.columns[curves])
        shown_variance = weather_lines.shown_variance(known, history, fit.value_mw[:, following])
        known = replace(known, shown_variance=shown_variance)
    # As if one more line had been seen to follow: with no evidence either way, every guarded line does.
    is_decided = roles.follows | fit.ignores_weather | fit.stays_flat
    share = (len(following) + 1) / (is_decided.sum() + 1)
    # One that failed to rise in good weather is unlike those that follow it, and is only held to its station's.
    stays_flat = np.isin(guarded, fit.lines[fit.stays_flat])
    chance = np.where(stays_flat, 0.0, share)
    return weather_lines.joined(known, weather_lines.guarded_like(known, guarded, chance, rng))


def unmetered_bands(
    network: Network,
    weather: WeatherRatings,
    guarded: Ints,
    until: pd.Timestamp | None,
    sampling: Sampling,
) -> list[WeatherLines]:
    """Where no meter shows a forecast's errors, the `guarded` lines take them from the observed weather."""
    columns, size, bands = weather_columns(network, weather, guarded), len(guarded), []
    for lead_h, forecast in leads.past_forecasts(weather):
        records, hours = forecasts.unmetered_records(weather, forecast, columns, until)
        if drawn := forecasts.forecast_departures(records, hours, 1.0, sampling):
            lines = weather_lines.followers(
                lead_h, guarded, np.zeros((size, 4)), None, drawn, sampling.count, sampling.rng
            )
            bands.append(replace(lines, guarded=np.ones(size, bool)))
    return bands


def replay_sources(
    network: Network, model: RatingModel, sources: list[WeatherSource], roles: Roles, risk: float
) -> tuple[Floats, Floats]:
    """By meter, over all sources of the weather: the worst share of broken limits, and the derating that they need."""
    fit = sources[0].records.fit
    worst_share = np.zeros(len(fit.lines))
    derating = np.ones(len(fit.lines))
    for band, source in enumerate(sources if len(fit.lines) else ()):
        band_of_hour = np.full(len(fit.times), band)
        rated = RatedHours(model, network, source.records.exposure, band_of_hour)
        lacks_weather = rated.without_weather[:, fit.lines] & roles.follows
        judged = np.isfinite(fit.value_mw) & ~lacks_weather
        optimism_mw = source.records.optimism_mw()
        for meter, departures in source.departures.items():
            optimism_mw[departures.rows, meter] = departures.optimism_mw
        share, factor = replay(fit, rated.hourly(), judged, optimism_mw, risk)
        worst_share, derating = np.maximum(worst_share, share), np.minimum(derating, factor)
    return worst_share, derating
