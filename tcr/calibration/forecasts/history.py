"""Learn the errors of a study's forecasts from its history."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from tcr.arrays import Floats
from tcr.calibration.forecasts import messages
from tcr.calibration.forecasts.availability import past_availability
from tcr.calibration.forecasts.errors import ForecastErrors, Likeness, features_of
from tcr.calibration.forecasts.loads import past_loads
from tcr.calibration.forecasts.pairs import HOUR, Pairs, pair, step_of
from tcr.model.network import Network
from tcr.model.schedule import unique_times
from tcr.model.settings import Model, Settings

SETTINGS = ("method", "risk", "seed", "history_days")
KINDS = ("load_mw", "available_mw")

# Each count below holds at a risk of 2% or more, and grows as 1 / risk below that, to keep as many hours in the tail.
USUAL_RISK = 0.02
SAMPLES = 1000
# The past hours replayed for an hour ahead, and those that show a unit's outcomes at one level of forecast. Fewer are
# more alike but hold fewer storms. On RTS-GMLC, half or twice as many moved the cost by about 3 points.
LIKE_HOURS = 600
LEVEL_HOURS = 200
# Each day has a new forecast. What lasts longer is a bias, which every past hour shows.
LONGEST_MEMORY_H = 24.0


def forecast_errors(
    network: Network,
    forecasts: pd.DataFrame | None,
    measurements: pd.DataFrame | None,
    first: pd.Timestamp,
    settings: Settings,
    model: Model = "dc",
) -> ForecastErrors:
    """The errors of past forecasts, with what the user should know of them.

    Args:
        network: The study's network, with its units.
        forecasts: `time`, `kind`, `id` and `value`, as given or from `merge_forecasts`.
        measurements: The readings. Only the kinds `load_mw` and `available_mw` count.
        first: The first hour to repair. Only the `history_days` before it count.
        settings: The study's settings.
        model: The study's model. A feeder needs no participation, since its substation takes any imbalance.
    """
    given = forecasts is not None and not ("kept" in forecasts and forecasts["kept"].all())
    if settings.method != "tcr":
        return ForecastErrors(notes=(messages.other_method(settings.method),))
    forecasts, readings = (_history(table, first, settings.history_days) for table in (forecasts, measurements))
    if readings.empty and not given:
        return ForecastErrors(notes=(messages.LEFT_OUT,))

    times = unique_times(forecasts)
    all_loads = pair("load_mw", network.buses.index, times, forecasts, readings)
    all_units = pair("available_mw", network.units.index, times, forecasts, readings)
    of_loads, of_units = all_loads.matched, all_units.matched & (all_units.forecast_mw > 0)
    if not (of_loads.any() or of_units.any()):
        warning = messages.no_match(forecasts, readings, settings.history_days)
        return ForecastErrors(notes=(messages.LEFT_OUT,), warnings=(warning,))

    used = all_loads.matched.sum(axis=1) + all_units.matched.sum(axis=1) > 0
    loads = all_loads.take(used, of_loads.sum(axis=0) > 0)
    units = all_units.take(used, of_units.sum(axis=0) > 0)
    step_h, more = step_of(times) / HOUR, max(USUAL_RISK / settings.risk, 1.0)
    hours, ranks = used.sum() * step_h, math.ceil(LEVEL_HOURS * more)
    excess_mw = np.hstack([loads.error_mw, -units.error_mw])
    # A unit's table resolves no rarer outcome than its worst rank. And few hours fill many samples each, so a margin
    # that seems to give up a dozen samples may rest on the second worst hour.
    by_ranks = 1 / (ranks + 1)
    by_hours = 2 / (used.sum() + 1)
    floor = max(risk_floor(excess_mw, step_h), by_ranks, by_hours)

    rng = np.random.default_rng([settings.seed, 2])
    return ForecastErrors(
        past_loads(loads, rng),
        past_availability(units, ranks, math.ceil(ranks / step_h), rng),
        _likeness(times[used], loads, units, math.ceil(LIKE_HOURS * more / step_h)),
        hours=float(hours),
        risk_floor=float(floor),
        samples=math.ceil(SAMPLES * more),
        last_reading=readings["time"].max(),
        notes=(messages.covered(loads, units, hours), *messages.screened(all_loads, all_units)),
        warnings=(
            *messages.too_short(hours, floor, settings.risk),
            *messages.partly_matched(all_loads, all_units),
            *messages.doubtful(loads, units),
            *(messages.no_participation(network) if model == "dc" else ()),
        ),
    )


def _history(table: pd.DataFrame | None, first: pd.Timestamp, days: float) -> pd.DataFrame:
    if table is None:
        return pd.DataFrame({"time": pd.DatetimeIndex([], tz="UTC"), "kind": "", "id": "", "value": 0.0})
    table = table[table["kind"].isin(KINDS)]
    start = first - pd.Timedelta(days=days)
    return table[table["time"].between(start, first, inclusive="left")]


def _likeness(times: pd.DatetimeIndex, loads: Pairs, units: Pairs, count: int) -> Likeness:
    """Each feature, in its own standard deviations, weighs as much as the MW of error that go with it.

    So a large wind farm's forecast counts for more than a rooftop's. The time of day goes with all the errors.
    """
    total_mw = abs(loads.complete_forecast_mw).sum(axis=1)
    features = features_of(times.as_unit("ns").asi8, total_mw, units.complete_forecast_mw)
    load_error_mw = np.nansum(loads.error_mw, axis=1).std()
    error_mw = np.r_[load_error_mw, np.nanstd(units.error_mw, axis=0)]
    spread = features[:, 2:].std(axis=0)
    varies = np.ptp(features[:, 2:], axis=0) > 0
    weight = np.divide(error_mw, spread, out=np.zeros(len(spread)), where=varies)
    weight = np.r_[np.full(2, np.linalg.norm(error_mw)), weight]
    return Likeness((features * weight).astype(np.float32), weight, count)


def risk_floor(excess_mw: Floats, step_h: float) -> float:
    """The chance that a new hour is worse than every past one.

        floor = 1 / (n + 1),   n = hours of history / memory,   memory = step / (1 - ρ), from 1 to 24 hours

    ρ is the correlation of one interval's imbalance with the next's: a storm that was missed for six hours is one
    piece of evidence, not six. `excess_mw` is past intervals by series of what each adds to the imbalance. Where the
    series have histories of different lengths, each counts by its share of the errors' size.
    """
    imbalance_mw = np.nansum(excess_mw, axis=1)
    imbalance_mw -= imbalance_mw.mean()
    variance = imbalance_mw @ imbalance_mw
    correlation = imbalance_mw[1:] @ imbalance_mw[:-1] / variance if variance > 0 else 0.0
    memory_h = np.clip(step_h / (1 - correlation), 1.0, LONGEST_MEMORY_H)
    independent = np.isfinite(excess_mw).sum(axis=0) * step_h / memory_h
    size_mw = np.sqrt(np.nanmean(excess_mw**2, axis=0))
    weights = size_mw if size_mw.any() else None
    return float(np.average(1 / (independent + 1), weights=weights))
