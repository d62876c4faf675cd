"""What a user is told about forecast errors. Whatever leaves an error out of the risk says so."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from tcr.calibration.forecasts.pairs import Pairs
from tcr.model import participation
from tcr.model.network import Network
from tcr.names import counted, listed_ids

LEFT_OUT = "The stated risk leaves forecasts out: with no past forecast errors, loads and availability count as exact."
# Readings whose sum is further than this factor from their forecasts' are more likely in another unit than so wrong.
WRONG_SCALE = 5.0
_PLACES = (("load_mw", "buses"), ("available_mw", "units"))


def other_method(method: str) -> str:
    return f"The stated risk leaves forecasts out: the method {method} takes loads and availability as exact."


def covered(loads: Pairs, units: Pairs, hours: float) -> str:
    parts = [f"the load of {counted(len(loads.ids), 'bus')}"] * bool(len(loads.ids))
    parts += [f"the availability of {counted(len(units.ids), 'unit')}"] * bool(len(units.ids))
    past = counted(max(round(hours), 1), "past hour")
    return f"The stated risk covers forecast errors in {' and '.join(parts)}, from {past}. Any others count as exact."


def screened(loads: Pairs, units: Pairs) -> Iterator[str]:
    if count := loads.screened + units.screened:
        yield f"Left out of the forecast errors, as a dropout or spike: {counted(count, 'reading')}."


def no_match(forecasts: pd.DataFrame, readings: pd.DataFrame, history_days: float) -> str:
    """Why no error is known. Both tables hold only the history's rows of the forecast kinds."""
    window = f"the {history_days:g} days before the hours to repair"
    if forecasts.empty:
        cause = f"No forecast for {window} stands beside the load_mw and available_mw readings"
        cure = "Give what was forecast for past hours as `forecasts`. Daily runs into one store also build that up."
        if readings.empty:
            cause = f"Neither a forecast nor a load_mw or available_mw reading lies in {window}"
    elif readings.empty:
        cause = f"The forecasts have no matching readings: no load_mw or available_mw reading lies in {window}"
        cure = "Add what really came to the measurements, under the forecasts' kinds and ids."
    else:
        cause = "The forecasts have no matching readings: none has the kind, id and time of a forecast"
        cure = f"Check the ids and time zones. Forecasts: {_extent(forecasts)}. Readings: {_extent(readings)}."
    return f"{cause}, so the stated risk leaves forecasts out. {cure}"


def _extent(table: pd.DataFrame) -> str:
    kinds = " and ".join(sorted(map(str, table["kind"].unique())))
    span = f"{table['time'].min():%Y-%m-%d %H:%M} to {table['time'].max():%Y-%m-%d %H:%M} UTC"
    return f"{kinds} of {listed_ids(table['id'].unique(), 3)}, {span}"


def too_short(hours: float, floor: float, risk: float) -> Iterator[str]:
    if floor > risk:
        yield (
            f"Too short a history of forecast errors for a risk of {risk:g}: {counted(max(round(hours), 1), 'hour')} "
            f"with a forecast and a reading support no less than {floor:.3g}. Supply more, or ask for a higher risk."
        )


def partly_matched(loads: Pairs, units: Pairs) -> Iterator[str]:
    """Ids that only one of the two tables has, or has for long."""
    intervals = (loads.matched.any(axis=1) | units.matched.any(axis=1)).sum()
    for pairs, (kind, places) in zip((loads, units), _PLACES, strict=True):
        forecast_mw, matches = pairs.forecast_mw, pairs.matched.sum(axis=0)
        forecast = np.isfinite(forecast_mw).any(axis=0)
        read = np.isfinite(pairs.actual_mw).any(axis=0)
        # A run keeps the bound of every unit, but one that never changes is a nameplate and no forecast.
        varies = np.fmax.reduce(forecast_mw, axis=0) > np.fmin.reduce(forecast_mw, axis=0)
        exact = "so the stated risk takes them as exact"
        unread = forecast & (matches == 0) & (pairs.given | varies | read)
        if unread.any():
            ids = listed_ids(pairs.ids[unread])
            yield f"The {kind} forecasts of these {places} have no matching readings, {exact}: {ids}. Add the readings."
        if not forecast.all():
            ids = listed_ids(pairs.ids[~forecast])
            yield f"The {kind} readings of these {places} have no forecasts, {exact}: {ids}. Add the forecasts."
        if (patchy := (matches > 0) & (matches < intervals / 2)).any():
            yield (
                f"These {places} have a {kind} forecast and a reading in under half of the history's hours, so their "
                f"errors are less well known: {listed_ids(pairs.ids[patchy])}."
            )
    ever_positive = (units.matched & (units.forecast_mw > 0)).any(axis=0)
    always_zero = units.matched.any(axis=0) & ~ever_positive
    if always_zero.any():
        yield (
            "These units were never forecast to have anything available, so their errors are unknown and the stated "
            f"risk takes them as exact: {listed_ids(units.ids[always_zero])}."
        )


def doubtful(loads: Pairs, units: Pairs) -> Iterator[str]:
    """Readings that cannot be what really came."""
    if not any(np.nan_to_num(pairs.error_mw).any() for pairs in (loads, units)):
        yield (
            "Every load_mw and available_mw reading equals its forecast, so forecast errors get no margin. "
            "Check that the measurements hold what really came, and not a copy of the forecasts."
        )
    for pairs, (kind, places) in zip((loads, units), _PLACES, strict=True):
        read_mw = np.where(pairs.matched, pairs.actual_mw, 0.0)
        forecast_mw = np.where(pairs.matched, pairs.forecast_mw, 0.0)
        read_size = abs(read_mw).sum(axis=0)
        forecast_size = abs(forecast_mw).sum(axis=0)
        apart = np.maximum(read_size, forecast_size) > WRONG_SCALE * np.minimum(read_size, forecast_size)
        opposite_sign = (read_mw * forecast_mw).sum(axis=0) < 0
        if (wrong := apart | opposite_sign).any():
            yield (
                f"The {kind} readings of these {places} are far from their forecasts throughout, and are used as they "
                f"stand: {listed_ids(pairs.ids[wrong])}. Check that both are in MW and have the same sign."
            )


def no_participation(network: Network) -> Iterator[str]:
    if not participation.is_given(network.units):
        yield (
            "No unit has a participation, so the imbalance that forecast errors leave is taken to be shared in "
            "proportion to p_max_mw, by wind and solar units too. The risk may be understated: give "
            "`participation` in the units table."
        )
