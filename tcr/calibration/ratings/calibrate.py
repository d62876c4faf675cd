"""From the fit of the rating meters to a model that rates any hour, replayed against the readings before it is used."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tcr.arrays import Floats, Ints
from tcr.calibration.ratings import forecasts
from tcr.calibration.ratings.bands import WeatherSource, forecast_sources, replay_sources, unmetered_bands, weather_band
from tcr.calibration.ratings.constants import constant_ratings, constant_shortfalls
from tcr.calibration.ratings.departures import Sampling, sample_departures
from tcr.calibration.ratings.findings import findings_table, rating_warnings
from tcr.calibration.ratings.hourly import RatingModel
from tcr.calibration.ratings.records import Records
from tcr.calibration.ratings.roles import FULL_DAY_H, Roles, highest_ratings, varying_meters
from tcr.discovery.ratings.examine import RatingFit
from tcr.model.network import Network
from tcr.model.settings import Settings

if TYPE_CHECKING:
    from tcr.physics.ampacity.ratings import WeatherRatings


@dataclass(frozen=True, eq=False)
class CalibratedRatings:
    """`constant_mw` has every line's rating where weather does not set it. `findings` is indexed by line id.

    `empirical_hours` is the length of the history if the samples' tails rest on its readings, else infinite.
    """

    constant_mw: Floats
    model: RatingModel
    findings: pd.DataFrame | None
    unverified: Ints
    empirical_hours: float
    warnings: tuple[str, ...]


def calibrate_ratings(
    network: Network,
    fit: RatingFit | None,
    found: Ints,
    weather: WeatherRatings | None,
    settings: Settings,
    count: int,
    rng: np.random.Generator,
    last_reading: pd.Timestamp | None = None,
    ambient: Sequence[int] = (),
) -> CalibratedRatings:
    """Calibrate every line's rating, and draw `count` joint samples of its error.

    Args:
        network: the nominal grid.
        fit: what discovery made of the rating meters, None if there are none.
        found: the positions of the lines whose rating was discovered to be wrong.
        weather: the weather of the history and of the hours ahead, with any past forecasts.
        settings: of which `risk` and `min_effect` are read.
        count, rng: how many samples to draw, and their source.
        last_reading: where the history ends. Nothing later is learned from.
        ambient: the positions of the lines whose constant rating is scaled by the air and the sun instead.
    """
    fit, ids = fit or RatingFit.of_no_meters(), network.lines.index
    sampling = Sampling(settings.risk, count, rng)

    # How each line departs from its curve or level, and so what it is taken for.
    records, varying = Records.of(network, fit, weather), np.flatnonzero(varying_meters(fit))
    own_records = [records.record(meter) for meter in varying.tolist()]
    drawn = sample_departures(own_records, len(fit.times), sampling, or_level=True)
    departures = dict(zip(varying.tolist(), drawn, strict=True))
    roles = Roles.of(fit, departures, found, settings.min_effect)

    # The constant ratings.
    constant_mw, trust = constant_ratings(network, fit, roles)
    uncertain, shortfall_mw = constant_shortfalls(network, fit, roles, departures, constant_mw, count, rng)
    most_mw = highest_ratings(network, fit, roles, weather)
    most_mw[list(ambient)] = np.inf  # their caps apply once they are scaled
    no_derating = np.ones(len(ids))
    model = RatingModel(uncertain, shortfall_mw, (), most_mw, no_derating, last_reading, emergency_warmed=True)

    # The lines that follow the weather or may, for each lead time.
    overhead = np.zeros(0, int) if weather is None else ids.get_indexer(weather.line_ids)
    decided = fit.lines[roles.follows | fit.ignores_weather]
    guarded = np.setdiff1d(overhead, [*decided, *ambient])
    sources = [WeatherSource(np.nan, records, departures)]
    on_forecasts: tuple[str, ...] = ()
    if weather is not None and (len(guarded) or roles.follows.any()):
        sources += forecast_sources(sources[0], roles, weather, sampling)
        bands = [weather_band(source, roles, guarded, count, rng) for source in sources]
        if not roles.follows.any():
            bands += unmetered_bands(network, weather, guarded, last_reading, sampling)
        model = replace(model, weather=tuple(bands))
        on_forecasts = forecasts.forecast_warnings(weather, bands[-1].lead_h, last_reading, settings.risk)

    # The replay.
    calibrated = replace(network, lines=network.lines.assign(rating_mw=constant_mw))
    broken_share, derating = replay_sources(calibrated, model, sources, roles, settings.risk)
    by_line = np.ones(len(ids))
    by_line[fit.lines] = derating

    findings = findings_table(records, roles, departures, trust, np.isin(fit.lines, guarded))
    doubted = roles.stuck_low | roles.few | ((derating < 1) & ~roles.found)
    sampled_from_readings = varying[~roles.few[varying]]
    empirical_hours = roles.hours[sampled_from_readings].min(initial=np.inf)
    if 0 < fit.hours < FULL_DAY_H:
        empirical_hours = min(empirical_hours, fit.hours)
    return CalibratedRatings(
        constant_mw=constant_mw,
        model=replace(model, derating=by_line),
        findings=findings.set_axis(ids[fit.lines]) if len(findings) else None,
        unverified=np.union1d(guarded, fit.lines[doubted]),
        empirical_hours=float(empirical_hours),
        warnings=rating_warnings(ids, fit, roles, guarded, broken_share, derating, settings.risk) + on_forecasts,
    )
