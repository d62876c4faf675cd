"""Fit every rating meter, and test whether its line's static rating is wrong."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats, Ints
from tcr.discovery import statistics
from tcr.discovery.history import Readings
from tcr.discovery.ratings.curve import NO_CURVES, Curves, curve_mw, fit_curves, free_mw
from tcr.discovery.ratings.history import RatingHistory
from tcr.discovery.ratings.noise import CLEAR_Z, FINEST_SHARE, Variation, clipped, credible_noise, step_noise
from tcr.discovery.ratings.steps import FEWEST_AFTER, lasting_change
from tcr.model.network import Network
from tcr.model.settings import Settings

if TYPE_CHECKING:
    from tcr.physics.ampacity.ratings import WeatherRatings

# Twice the curve's parameters. Fewer readings show neither a curve nor their own noise.
FEWEST_READINGS = 8
# Enough to know a noise within about a quarter.
FEWEST_AT_CAP = 20
# A line is shown to ignore the weather only by several bad hours, whose falls add up (in quadrature) to more than the
# 10% to which a static rating is known. A rise that it failed to make counts from the same size.
TELLING_READINGS, TELLING_SHARE = 3, 0.1
# A sheltered span: half the station's wind, in air 3 °C warmer. That is about the worst that the curve's prior expects.
SHELTERED = (0.5, 3.0)
# A robust straight line has settled by then.
HUBER_STEPS = 6


@dataclass(frozen=True, eq=False)
class RatingFit:
    """What the rating meters show. Arrays are by meter, and `lines` are the meters' positions in the network.

    Attributes:
        tests: kind, id, p_value, nominal, estimate, error and note, for each meter with a usable reading.
        sigma_mw: the noise to report: as stated, or as the steps between readings suggest.
        frozen: the meter never moved, and is ignored.
        hours: the usual length of a meter's history.
        value_mw: the usable readings at `times`. Those from before a lasting change are scaled to today's level.
        since, fell: the row of the last lasting change (0 for none), and whether it was a fall.
        stuck_at_mw: the value on which a meter is still stuck, else NaN.
        base_mw: the static rating, or for a line without one its median reading.
        level_mw, level_error_mw: the rating as a constant, and its standard error.
        curved: the meters that have a weather curve, in the order of `curves`.
        ignores_weather: the readings stayed up in weather that would have lowered them.
        stays_flat: they were steady in weather that would have raised them, as they also are at a ceiling.
        varies, dips: the readings move about their curve or level by more than noise; they do so in brief dips.
        noise_mw: the noise that may safely be taken out of the readings.
    """

    tests: pd.DataFrame
    sigma_mw: Annotated[Floats, "n_meter"]
    frozen: Annotated[Bools, "n_meter"]
    hours: float
    lines: Annotated[Ints, "n_meter"]
    times: pd.DatetimeIndex
    step_h: float
    value_mw: Annotated[Floats, "n_time n_meter"]
    since: Annotated[Ints, "n_meter"]
    fell: Annotated[Bools, "n_meter"]
    stuck_at_mw: Annotated[Floats, "n_meter"]
    base_mw: Annotated[Floats, "n_meter"]
    level_mw: Annotated[Floats, "n_meter"]
    level_error_mw: Annotated[Floats, "n_meter"]
    curved: Annotated[Ints, "n_curved"]
    curves: Curves
    ignores_weather: Annotated[Bools, "n_meter"]
    stays_flat: Annotated[Bools, "n_meter"]
    varies: Annotated[Bools, "n_meter"]
    dips: Annotated[Bools, "n_meter"]
    noise_mw: Annotated[Floats, "n_meter"]

    @classmethod
    def of_no_meters(cls) -> RatingFit:
        empty: dict[str, Any] = {field.name: np.zeros(0) for field in fields(cls)}
        empty |= dict.fromkeys(["lines", "since", "curved"], np.zeros(0, int))
        empty |= dict.fromkeys(["frozen", "fell", "ignores_weather", "stays_flat", "varies", "dips"], np.zeros(0, bool))
        tests = pd.DataFrame({"id": [], "p_value": []})
        times = pd.DatetimeIndex([], tz="UTC")
        empty.update(tests=tests, hours=0.0, times=times, step_h=1.0, curves=NO_CURVES, value_mw=np.zeros((0, 0)))
        return cls(**empty)


def examine_ratings(
    network: Network, readings: Readings, weather: WeatherRatings | None, settings: Settings
) -> RatingFit:
    """Fit each rating meter with a level and, where the weather may explain more, with a curve.

    Args:
        network: the nominal grid.
        readings: the rating meters' history, in MW.
        weather: the weather on the overhead lines, or None.
        settings: of which `min_effect` and `method` are read.
    """
    min_effect, step_h = settings.min_effect, readings.step_h
    as_read = RatingHistory.of(network, readings, weather, min_effect)
    base_mw, stated = as_read.base_mw, readings.sigma / as_read.base_mw
    hourly = len(readings.times) > 1 and np.diff(readings.times).min() <= pd.Timedelta(hours=1)
    credible = credible_noise(as_read.value / base_mw, hourly)

    history, usual = as_read, _Usual.of(as_read, stated, credible, min_effect)
    since, fell, factor = _changes(history, usual, step_h, min_effect)
    if since.any():
        history = replace(history, value=history.value * factor)
        usual = _Usual.of(history, stated, credible, min_effect)

    residual = (history.value - usual.usual_mw) / base_mw
    about_usual = Variation.of(residual, stated, credible, min_effect)
    level_error = _level_error(history.value / base_mw - usual.level, stated, credible)
    p_values = [
        statistics.beyond(usual.level - 1, level_error, min_effect),
        usual.weather_p_value,
        usual.about_level.p_value(min_effect),
        usual.about_level.dips_p_value,
    ]
    # Bonferroni: the weather is tested at two extremes.
    test_count = len(p_values) + 1
    p_value = np.minimum(test_count * np.min(p_values, axis=0), 1)

    number = statistics.count(history.value)
    nominal_mw = network.lines["rating_mw"].to_numpy(float)[readings.positions]
    level_mw, level_error_mw = base_mw * usual.level, base_mw * level_error
    station_mw = history.station_mw()
    better_hours = (station_mw > (1 + TELLING_SHARE) * level_mw).sum(axis=0)
    estimate_mw: Floats = level_mw
    error_mw = level_error_mw
    if settings.method != "tcr":
        # The paper takes the plain mean, and the stated noise at its word.
        estimate_mw = statistics.mean(as_read.value)
        stated_error_mw = readings.sigma / np.sqrt(np.maximum(number, 1))
        error_mw = np.where(np.isnan(stated), level_error_mw, stated_error_mw)
    tests = pd.DataFrame(
        {
            "kind": "rating",
            "id": network.lines.index[readings.positions],
            "p_value": np.where(np.isfinite(nominal_mw), p_value, 0.0),
            "nominal": nominal_mw,
            "estimate": estimate_mw,
            "error": error_mw,
            "note": "",
        }
    )
    return RatingFit(
        tests=tests[number > 0],
        sigma_mw=np.where(np.isnan(stated), step_noise(as_read.value), readings.sigma),
        frozen=history.frozen,
        hours=float(np.median(number[number > 0])) * step_h if number.any() else 0.0,
        lines=readings.positions,
        times=readings.times,
        step_h=step_h,
        value_mw=history.value,
        since=since,
        fell=fell,
        stuck_at_mw=np.where(history.frozen, statistics.median(readings.value), readings.stuck_at),
        base_mw=base_mw,
        level_mw=level_mw,
        level_error_mw=level_error_mw,
        curved=usual.curved,
        curves=usual.curves,
        ignores_weather=_ignores_weather(history.value, station_mw, level_mw),
        stays_flat=~usual.about_level.varies & (better_hours >= TELLING_READINGS),
        varies=about_usual.varies,
        dips=about_usual.dips,
        noise_mw=base_mw * _noise(history, usual, residual, about_usual, stated, credible),
    )


@dataclass(frozen=True, eq=False)
class _Usual:
    """Each meter's `level` as a share of its base rating, the `curves`, and from either `usual_mw` for each reading."""

    level: Annotated[Floats, "n_meter"]
    about_level: Variation
    weather_p_value: Annotated[Floats, "n_meter"]
    curved: Annotated[Ints, "n_curved"]
    curves: Curves
    usual_mw: Annotated[Floats, "n_time n_meter"]

    @classmethod
    def of(cls, history: RatingHistory, stated: Floats, credible: float, min_effect: float) -> _Usual:
        share = history.value / history.base_mw
        median = np.nan_to_num(statistics.median(share), nan=1.0)
        level = median + statistics.mean(clipped(share - median))
        about_level = Variation.of(share - level, stated, credible, min_effect)
        weather_p_value, weather_z = _weather_test(history, stated, min_effect)

        moves = about_level.varies | (weather_z > CLEAR_Z)
        curved = np.flatnonzero(moves & (history.weathered.sum(axis=0) >= FEWEST_READINGS))
        curves = NO_CURVES
        usual_mw = np.tile(level * history.base_mw, (len(share), 1))
        if len(curved):
            exposure, weathered = history.exposure_of(curved), history.weathered[:, curved]
            value_mw = np.where(weathered, history.value[:, curved], np.nan)
            curves = fit_curves(exposure, value_mw, (stated * history.base_mw)[curved])
            usual_mw[:, curved] = np.where(weathered, curve_mw(exposure, curves.theta), np.nan)
        return cls(level, about_level, weather_p_value, curved, curves, usual_mw)


def _weather_test(history: RatingHistory, stated: Floats, min_effect: float) -> tuple[Floats, Floats]:
    """Regress the readings robustly on a weather rating.

    Returns the p-value of the hypothesis that the fit is within `min_effect` of the static rating in the worst and
    the best weather seen, and the slope over its standard error.
    """
    # Halfway to a sheltered span, so that a line is seen to derate even where the station's weather never would.
    weather = (history.station_mw() + history.station_mw(*SHELTERED)) / 2 / history.base_mw
    offset = np.where(history.weathered, history.value / history.base_mw - 1, np.nan)
    number = np.maximum(statistics.count(weather), 1)
    weather = weather - statistics.mean(weather)
    squares = np.maximum(np.nansum(weather**2, axis=0), 1e-12)

    cleaned = offset
    for _ in range(HUBER_STEPS):  # refit with the outliers drawn in
        intercept = statistics.mean(cleaned)
        slope = np.nansum(weather * cleaned, axis=0) / squares
        residual = clipped(offset - intercept - slope * weather)
        cleaned = intercept + slope * weather + residual
    variance = statistics.mean(residual**2) * statistics.serial_inflation(residual)
    variance *= statistics.small_sample_factor(number - 1) ** 2
    variance = np.fmax(variance, np.fmax(stated, FINEST_SHARE) ** 2)

    seen = np.nan_to_num(weather)
    extremes = np.stack([seen.min(axis=0), seen.max(axis=0)])
    error = np.sqrt(variance * (1 / number + extremes**2 / squares))
    p_value = statistics.beyond(intercept + slope * extremes, error, min_effect).min(axis=0)
    return np.where(number >= FEWEST_READINGS, p_value, 1.0), slope * np.sqrt(squares / variance)


def _changes(history: RatingHistory, usual: _Usual, step_h: float, min_effect: float) -> tuple[Ints, Bools, Floats]:
    """The fields of each meter's `Change`. A line with a curve has changed only by what the weather leaves over."""
    meters = len(usual.level)
    since = np.zeros(meters, int)
    fell = np.zeros(meters, bool)
    factor = np.ones(history.value.shape)
    to_level = history.value / (usual.level * history.base_mw)
    to_usual = history.value / usual.usual_mw
    lately_off = abs(statistics.median(to_usual[-FEWEST_AFTER:]) - 1) > min_effect / 2
    for meter in np.flatnonzero(usual.about_level.varies | lately_off):
        ratios = [to_level[:, meter]]
        if meter in usual.curved:
            ratios.append(to_usual[:, meter])
        changes = [lasting_change(ratio, step_h, min_effect) for ratio in ratios]
        misses = [np.nanstd(np.log(ratio * change.factor)) for ratio, change in zip(ratios, changes, strict=True)]
        # Where the level fits better and finds nothing, a fall against the weather still counts.
        change = changes[int(np.argmin(misses))]
        change = changes[-1] if changes[-1].fell and not change.since else change
        since[meter] = change.since
        fell[meter] = change.fell
        factor[:, meter] = change.factor
    return since, fell, factor


def _level_error(residual: Floats, stated: Floats, credible: float) -> Floats:
    """The standard error of each level."""
    bounded, number = clipped(residual), np.maximum(statistics.count(residual), 1)
    variance = statistics.mean(bounded**2) * statistics.serial_inflation(bounded)
    widened = variance * statistics.small_sample_factor(number) ** 2
    # A few readings do not show their own noise, so the most that is credible stands in.
    credible_variance = np.where(np.isnan(stated), credible**2, 0)
    unknown = np.maximum(2 * variance, credible_variance)
    variance = np.fmax(np.where(number < FEWEST_READINGS, unknown, widened), stated**2)
    return np.maximum(np.sqrt(variance / number), FINEST_SHARE)


def _ignores_weather(value_mw: Floats, station_mw: Floats, level_mw: Floats) -> Bools:
    """Lines whose readings, by three standard errors, made less than half of the fall that bad weather called for.

    Good weather shows nothing: a line that fails to rise with it may only be at a ceiling.
    """
    noise_mw = step_noise(value_mw)
    called_for_mw = level_mw - station_mw
    telling = called_for_mw > noise_mw
    called_for_mw = np.where(telling, called_for_mw, 0)
    size_mw = np.maximum(np.linalg.norm(called_for_mw, axis=0), FINEST_SHARE)
    followed = np.nansum(called_for_mw * (level_mw - value_mw), axis=0) / size_mw**2
    enough = (telling.sum(axis=0) >= TELLING_READINGS) & (size_mw > TELLING_SHARE * level_mw)
    return enough & (followed + 3 * noise_mw / size_mw < 0.5)


def _noise(
    history: RatingHistory, usual: _Usual, residual: Floats, variation: Variation, stated: Floats, credible: float
) -> Floats:
    """Each meter's noise as a share of its base rating. Too much would hide real lows, so in doubt it is less.

    It is the stated noise, or all the scatter of a steady line. A line that varies shows its noise only at its stated
    cap, where the truth stands still. Failing that it takes the steady meters' noise, or none.
    """
    scatter = statistics.spread(residual)
    steady = ~variation.varies & (statistics.count(residual) >= FEWEST_READINGS)
    of_steady = np.median(scatter[steady]) if steady.any() else 0.0
    unstated = np.full(len(scatter), of_steady)
    if len(usual.curved):
        exposure = history.exposure_of(usual.curved)
        at_cap = free_mw(exposure, usual.curves.theta) > exposure.max_mw
        over_mw = history.value[:, usual.curved] - exposure.max_mw
        is_over = at_cap & (over_mw > 0)
        over = np.where(is_over, over_mw / history.base_mw[usual.curved], np.nan)
        shown = (statistics.count(over) >= FEWEST_AT_CAP) & (statistics.spread(over) < credible)
        unstated[usual.curved[shown]] = statistics.spread(over)[shown]
    between_readings = step_noise(history.value / history.base_mw)
    unstated = np.where(steady, scatter, np.fmin(unstated, between_readings))
    # What persists is no noise, whatever the meter states.
    at_most = np.where(variation.varies, step_noise(residual), np.inf)
    noise = np.where(np.isnan(stated), unstated, stated)
    return np.maximum(np.fmin(noise, at_most), FINEST_SHARE)
