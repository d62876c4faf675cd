"""Each line's own limit, for those who hand ratings on: its calibrated rating less its margin."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats
from tcr.calibration.ratings.hourly import RatingModel
from tcr.calibration.ratings.replay import CONFIDENCE_Z, margins_mw
from tcr.model.belief import HourlyRatings
from tcr.model.case import Case
from tcr.model.changes import lowest_within
from tcr.physics.ampacity.air import Air

if TYPE_CHECKING:
    from tcr.calibration.result import Calibration
    from tcr.physics.ampacity.ratings import WeatherRatings


def certified_ratings(
    calibration: Calibration,
    weather_ratings: WeatherRatings | None,
    times: pd.DatetimeIndex,
    step_h: float = 1.0,
    *,
    risk: float,
    widening: float = 1.0,
    case: Case | None = None,
) -> pd.DataFrame:
    """The limits of every rated line in the intervals of `step_h` hours that begin at `times`.

    Each limit is on its own at `risk`, with the confidence that a repair demands of its samples. The chance that some
    line of many is over its true rating is higher. Methods that fix their margins in advance keep those. `widening`
    multiplies a sampled margin, as in `Belief`. The scheduled ratings and the equipment of `case` hold too.

    Returns:
        A row for each time and line: `rating_mw` as calibrated, and less its margin `continuous_mw`, `emergency_mw`
        and `short_term_mw`, the last two from a loading at the continuous limit. `static` marks a line that the
        weather rates in an hour without weather, which falls back to its static rating. `by_weather` marks a rating
        that the weather was asked for and gave, and `limited_by` names the equipment that sets one.
    """
    network = calibration.network if case is None else case.network
    ids = network.lines.index
    has_weather = np.zeros((len(times), len(ids)), bool)
    listed = np.zeros(len(ids), bool)
    if weather_ratings is not None:
        overhead = ids.get_indexer(weather_ratings.line_ids)
        listed[overhead] = True
        has_weather[:, overhead] = np.isfinite(weather_ratings.ampacity_a(times, step_h))

    complete = np.asarray(has_weather[:, listed].all(axis=1))
    ratings = _own_ratings(calibration, weather_ratings, times, step_h, risk, complete)
    # A calibration of format version 1 has no such lines.
    if getattr(calibration, "ambient_lines", ()):
        ratings = calibration.with_ambient(ratings, weather_ratings, times, step_h)
    follows_weather = False if ratings.by_weather is None else ratings.by_weather
    if case is not None:
        ratings = calibration.belief(weather_ratings).within_case(ratings, case, times, step_h)
    continuous_mw = np.maximum(ratings.rating_mw - _margins_mw(ratings, risk, widening), 0)

    unknown = np.full(continuous_mw.shape, np.nan)
    ratios = (unknown, unknown) if ratings.emergency is None else ratings.emergency(continuous_mw)
    columns = {"rating_mw": ratings.rating_mw, "continuous_mw": continuous_mw}
    for name, by_physics in zip(("emergency", "short_term"), ratios, strict=True):
        stated = lowest_within(network, "lines", f"{name}_ratio", times, step_h)
        ratio = np.where(np.isnan(by_physics), stated, by_physics)
        limit_mw = continuous_mw * np.nan_to_num(ratio, posinf=0.0)
        limit_mw[np.isinf(ratio)] = np.inf
        columns[f"{name}_mw"] = np.fmin(limit_mw, lowest_within(network, "lines", f"{name}_mw", times, step_h))

    columns["static"] = listed & ~has_weather
    columns["by_weather"] = has_weather & follows_weather
    if case is not None and case.equipment is not None and "temp_c" in case.equipment and weather_ratings is not None:
        air = Air.of(weather_ratings.weather, weather_ratings.stations, times, step_h)
        follows_air = ids.isin(case.equipment["line"][case.equipment["temp_c"].notna()])
        columns["by_weather"] |= np.isfinite(air.temp_c[:, -1:]) & follows_air
    columns["limited_by"] = np.full(unknown.shape, "", object) if ratings.limited_by is None else ratings.limited_by
    table = pd.DataFrame({"time": times.repeat(len(ids)), "line": np.tile(ids, len(times))})
    table = table.assign(**{name: values.ravel() for name, values in columns.items()})
    return table[np.isfinite(table["rating_mw"])].reset_index(drop=True)


def _own_ratings(
    calibration: Calibration,
    weather: WeatherRatings | None,
    times: pd.DatetimeIndex,
    step_h: float,
    risk: float,
    complete: Annotated[Bools, "n_time"],
) -> HourlyRatings:
    """The model's ratings, which are the constant ones where the weather is not `complete`."""
    network, model = calibration.network, calibration.ratings
    if isinstance(model, RatingModel):
        return model.rated(network, weather, times, step_h).hourly()

    # The other models rate only hours that have all their weather. The rest keep the margin of any hour.
    rating_mw = np.tile(network.lines["rating_mw"].to_numpy(float), (len(times), 1))
    margin_mw = np.zeros(rating_mw.shape) + np.nan_to_num(getattr(model, "margin_mw", 0.0), posinf=0.0)
    known = model.rate(network, weather, times[complete], step_h)
    rating_mw[complete] = known.rating_mw
    margin_mw[complete] = _margins_mw(known, risk, 1.0)
    return HourlyRatings(rating_mw, margin_mw, by_weather=known.by_weather)


def _margins_mw(ratings: HourlyRatings, risk: float, widening: float) -> Annotated[Floats, "n_time n_line"]:
    """The margins that were fixed in advance, or else those that the samples call for."""
    if ratings.shortfalls is None:
        return np.nan_to_num(np.asarray(ratings.margin_mw), posinf=0.0)
    hours, lines = np.indices(ratings.rating_mw.shape).reshape(2, -1)
    count = ratings.shortfalls(hours[:1], lines[:1]).shape[1]
    # The share of the samples that shows, with 95% confidence, that the risk is no more than asked.
    standard_error = np.sqrt(risk * (1 - risk) / count)
    shown = max(risk - CONFIDENCE_Z * standard_error, 0.0)
    return widening * margins_mw(ratings, hours, lines, shown).reshape(ratings.rating_mw.shape)
