"""Which lines take an ambient rating, and what the forecasts of the air add to a calibration."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tcr.calibration.ratings.air_errors import air_errors
from tcr.calibration.ratings.forecasts import forecast_warnings
from tcr.calibration.result import NO_READINGS, ONLY_FORECASTS, Calibration, sample_count
from tcr.calibration.uncertainty import Uncertainty
from tcr.discovery.results import Discovery
from tcr.model.settings import Settings
from tcr.physics.ampacity.lines import name_lines

if TYPE_CHECKING:
    from tcr.physics.ampacity.ratings import WeatherRatings

NO_WEATHER = "ambient_ratings has no effect: the study needs weather, and a lines table that lists the overhead lines."
TRUSTED = (
    "The rating of {} follows the air and the sun, at a wind of {:g} m/s across the line. "
    "The stated risk takes that wind as given."
)


def with_ambient_lines(
    calibration: Calibration, discovery: Discovery, weather: WeatherRatings | None, settings: Settings
) -> Calibration:
    """With `ambient_ratings`, they are the weather's lines that no rating meter reads. A meter knows better."""
    if not settings.ambient_ratings:
        return calibration
    if weather is None or not len(weather.line_ids):
        return replace(calibration, warnings=(*calibration.warnings, NO_WEATHER))
    metered = discovery.tests["id"][discovery.tests["kind"] == "rating"]
    lines = pd.Index(weather.line_ids).difference(metered.astype(str), sort=False)
    notes = [TRUSTED.format(name_lines(lines), settings.reference_wind_m_s)] if len(lines) else []
    return replace(calibration, ambient_lines=tuple(lines), notes=(*calibration.notes, *notes))


def with_air_errors(calibration: Calibration, weather: WeatherRatings | None, settings: Settings) -> Calibration:
    """With samples of the forecasts' errors in air and sun. For ambient lines they give margins even with no meter."""
    if weather is None:
        return calibration
    count = sample_count(settings.risk)
    rng = np.random.default_rng([settings.seed, 3])
    errors = air_errors(weather, calibration.last_reading, settings.risk, count, rng)
    calibration = replace(calibration, air_errors=errors)
    if not calibration.ambient_lines:
        return calibration

    known_h = np.nan if errors is None else errors.longest_lead_h[-1]
    warnings = (*calibration.warnings, *forecast_warnings(weather, known_h, calibration.last_reading, settings.risk))
    if errors is None:
        return replace(calibration, warnings=tuple(dict.fromkeys(warnings)))
    return replace(
        calibration,
        uncertainty=calibration.uncertainty or Uncertainty(count),
        risk_floor=max(calibration.risk_floor, 1 / (errors.hours + 1)),
        warnings=tuple(dict.fromkeys(ONLY_FORECASTS if text == NO_READINGS else text for text in warnings)),
    )
