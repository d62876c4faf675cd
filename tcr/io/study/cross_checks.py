"""Checks that need two tables at once."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tcr.errors import InputError, Problem
from tcr.io.study.measurements import of_kind
from tcr.io.study.rows import stamp
from tcr.io.study.steps import HOUR_NS, distinct_times, step_h
from tcr.io.study.study_file import Description
from tcr.io.study.switching import ever_in_service
from tcr.io.tabular.problems import refuse
from tcr.model.case import Case
from tcr.model.network import WARNING, Network
from tcr.model.timeline import Timeline
from tcr.model.unmodelled.devices import input_warnings
from tcr.names import counted, listed

_BALANCE_SHARE = 0.2  # well beyond any losses
_IDLE_SHARE = 0.05  # of its rating, below which a line's flow may be noise
_GAP_FILLED_BY = {
    "load": "The repair makes up the difference",
    "keep": 'With balance = "keep", the reference bus is taken to make up the difference, without limit or cost',
}


def cross_check(
    study: Description,
    network: Network,
    candidates: pd.DataFrame,
    loads: pd.DataFrame | None,
    measurements: pd.DataFrame | None,
    switching: pd.DataFrame | None = None,
    forecasts: pd.DataFrame | None = None,
    shifters: pd.DataFrame | None = None,
) -> list[str]:
    """Warnings on tables that are each in order, but unlikely to belong together. What cannot is refused."""
    if candidates.empty:
        return []
    if study.physics == "ac":
        cure = 'Else set physics = "linear".'
        refuse(
            [Problem("network", "", f"under AC physics it cannot be modelled: {x}", cure) for x in network.linear_only]
        )
    warnings = _no_history(candidates, measurements, study.settings.history_days)
    warnings += input_warnings(Case(network, study.model, study.physics, settings=study.settings, shifters=shifters))
    if study.model == "dc":
        warnings += _imbalance(network, candidates, loads, _GAP_FILLED_BY[study.settings.balance])
    if measurements is not None:
        warnings += _loaded_though_open(network, measurements, switching)
    if forecasts is not None:
        warnings += _forecast_as_nameplate(network, candidates, forecasts)
    if shifters is not None and switching is not None:
        warnings += _open_shifters(network, distinct_times(candidates["time"]), switching, shifters)
    return warnings + _ramp_gaps(network, candidates) + _reactive_limits(study, network)


def remarks_on(network: Network) -> tuple[list[str], list[str]]:
    """The network's own notes, and those of them that are warnings."""
    notes = [note for note in network.notes if not note.startswith(WARNING)]
    warnings = [note.removeprefix(WARNING) for note in network.notes if note.startswith(WARNING)]
    return notes, [f"network: {warning.removesuffix('.')}" for warning in warnings]


def history_columns(network: Network) -> list[str]:
    """What `cross_check` reads of the measurements. Their values matter only on a line that is open."""
    return ["time"] if network.live.all() else ["time", "kind", "id", "value"]


def _forecast_as_nameplate(network: Network, candidates: pd.DataFrame, forecasts: pd.DataFrame) -> list[str]:
    """A unit's forecast for the hours ahead is its upper bound, which without a `p_max_mw` is its full size."""
    past = forecasts[of_kind(forecasts, "available_mw")]
    usual_mw = past["value"].groupby(past["id"], observed=True).median().rename(str)
    full_mw = network.units["p_max_mw"].reindex(usual_mw.index)
    suspect = usual_mw < full_mw
    if "p_max_mw" in candidates:
        lowest_mw = candidates["p_max_mw"].groupby(candidates["unit"], observed=True).min().rename(str)
        suspect &= ~(lowest_mw.reindex(usual_mw.index) < full_mw)
    if not suspect.any():
        return []
    return [
        "candidates: these units have past forecasts of available_mw, but no p_max_mw below their full size, which "
        f"then counts as their forecast and may understate their shortfalls: {listed(usual_mw.index[suspect])}. "
        "Give each hour's forecast as p_max_mw"
    ]


def _open_shifters(
    network: Network, times: pd.DatetimeIndex, switching: pd.DataFrame, shifters: pd.DataFrame
) -> list[str]:
    """One that is open for good is refused. One on a planned outage is only of no use meanwhile."""
    in_service = [each.live for each in Timeline(switching).variants(network, times, step_h(times)).networks]
    closed = pd.DataFrame(np.array(in_service), columns=network.lines.index)[shifters["line"]]
    open_ended = switching["line"][~switching["in_service"] & switching["end"].isna()]
    if len(gone := closed.columns[~closed.any() & closed.columns.isin(open_ended)]):
        what = "it is open until further notice, so it cannot be turned"
        raise InputError(
            Problem("shifters", f"line {listed(gone)}", what, "Delete its row, or give the outage an end.")
        )
    if closed.all(axis=None):
        return []
    return [f"shifters: open in some hours to repair, and of no use then: line {listed(closed.columns[~closed.all()])}"]


def _loaded_though_open(network: Network, measurements: pd.DataFrame, switching: pd.DataFrame | None) -> list[str]:
    rating_mw = network.lines["rating_mw"][~ever_in_service(network, switching)]
    if rating_mw.empty:
        return []
    flows = measurements[of_kind(measurements, "flow_mw") & measurements["id"].isin(rating_mw.index).to_numpy()]
    usual_mw = flows["value"].abs().groupby(flows["id"].astype(str)).median()
    loaded = usual_mw > _IDLE_SHARE * rating_mw[usual_mw.index].clip(upper=network.base_mva)
    if not loaded.any():
        return []
    return [
        f"measurements: out of service, yet carrying power in the readings: line {listed(usual_mw.index[loaded])}. "
        "If it is closed, say so in the network file or in a switching table"
    ]


def _reactive_limits(study: Description, network: Network) -> list[str]:
    if not study.settings.reactive_limits:
        return []
    if study.physics != "ac":
        return ['settings: reactive_limits has no effect unless physics = "ac"']
    units = network.units
    holds_voltage = network.buses["role"].to_numpy()[network.unit_index] == "pv"
    rigid = units.index[holds_voltage & (units["q_min_mvar"] == units["q_max_mvar"])]
    if rigid.empty:
        return []
    return [f"units: with reactive_limits and no reactive range, these hold no voltage: {listed(rigid)}"]


def _no_history(candidates: pd.DataFrame, measurements: pd.DataFrame | None, days: float) -> list[str]:
    first = candidates["time"].min()
    if measurements is None:
        return ["measurements: there are none, so every limit is reported as unverified"]
    if measurements["time"].between(first - pd.Timedelta(days=days), first, inclusive="left").any():
        return []
    return [f"measurements: none lies in the {days:g} days before {stamp(first)}, so that hour's limits are unverified"]


def _imbalance(network: Network, candidates: pd.DataFrame, loads: pd.DataFrame | None, filled: str) -> list[str]:
    output_mw = candidates.groupby("time")["p_mw"].sum()
    load_mw = network.buses["load_mw"].sum() if loads is None else loads.groupby("time")["p_mw"].sum()
    totals = pd.DataFrame({"output": output_mw, "load": load_mw})
    apart = totals[(totals["output"] - totals["load"]).abs() > _BALANCE_SHARE * totals.abs().max(axis=1)]
    if apart.empty:
        return []
    return [
        f"candidates: output and load differ by over {_BALANCE_SHARE:.0%} in {counted(len(apart), 'interval')}, first "
        f"{apart['output'].iloc[0]:g} MW against {apart['load'].iloc[0]:g} MW at {stamp(apart.index[0])}. "
        f"{filled}: check units, signs and timezones"
    ]


def _ramp_gaps(network: Network, candidates: pd.DataFrame) -> list[str]:
    if not np.isfinite(network.units["ramp_mw_per_h"].to_numpy(float)).any():
        return []
    times = distinct_times(candidates["time"])
    gaps = np.flatnonzero(np.diff(times.asi8) > round(step_h(times) * HOUR_NS))
    if not len(gaps):
        return []
    return [
        f"candidates: ramp limits are not held across {counted(len(gaps), 'gap')} in their times, first from "
        f"{stamp(times[gaps[0]])} to {stamp(times[gaps[0] + 1])}. Add the missing intervals"
    ]
