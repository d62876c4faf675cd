"""Candidates and loads as arrays of hours."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats, Ints
from tcr.errors import InputError, Problem
from tcr.model.aliases import by_kind, with_new_ids
from tcr.model.case import Case
from tcr.model.changes import highest_within, lowest_within
from tcr.model.spans import follows
from tcr.model.storage import Stores


@dataclass(frozen=True, eq=False)
class Schedule:
    """Hours by controls and hours by buses. Controls are each unit's MW, then on a feeder each unit's Mvar.

    `previous_mw` is the published MW of the interval before, where that one is not part of the schedule; else NaN.
    `supply_pu` is the voltage that a reference bus holds, where the study gives it; else NaN.
    `initial_mwh` is what each store holds when the first interval begins, and NaN for the later ones. `least_mwh` is
    what it must hold when the last one ends, or NaN for as much as the candidate would leave.
    `previous_in_service` is 0 or 1 for a switch that was out of its scheduled state just before the first interval.
    It is NaN for the others, and for the later intervals.
    """

    times: pd.DatetimeIndex
    candidate: Floats
    lower: Floats
    upper: Floats
    candidate_mvar: Floats
    previous_mw: Floats
    load_mw: Floats
    load_mvar: Floats
    supply_pu: Floats
    initial_mwh: Annotated[Floats, "n_hour n_store"]
    least_mwh: Annotated[Floats, "n_hour n_store"]
    previous_in_service: Annotated[Floats, "n_hour n_switch"]

    def __getitem__(self, hours: slice) -> Schedule:
        return Schedule(*(getattr(self, field.name)[hours] for field in fields(self)))


def positions(ids: pd.Series, index: pd.Index) -> Ints:
    """Where each id stands in `index`, or -1."""
    codes, names = pd.factorize(ids)
    return np.r_[index.get_indexer(np.asarray(names).astype(str)), -1][codes]


class Pivot:
    """Lays the columns of a long table out as times by ids. Rows of other times are left out."""

    def __init__(self, table: pd.DataFrame, key: str, times: pd.DatetimeIndex, ids: pd.Index, name: str) -> None:
        rows, columns = times.get_indexer(pd.DatetimeIndex(table["time"])), positions(table[key], ids)
        if (columns < 0).any():
            unknown = table[key].iloc[int(np.argmin(columns))]
            raise InputError(Problem(name, f"column {key}", f"{unknown!r} is not in the network", "Correct the id."))
        self._table, self._times, self._ids, self._name = table, times, ids, name
        self._kept = rows >= 0
        self._places = (rows * len(ids) + columns)[self._kept]
        self.named = np.bincount(columns, minlength=len(ids)) > 0
        self._refuse(np.bincount(self._places, minlength=1) > 1, "stands more than once", "Keep one row.")

    def get(self, column: str, default: Floats | float = np.nan, *, unlimited: bool = False) -> Floats:
        """The column as times by ids, with `default` where it has no value. A gap that remains is refused."""
        shape = (len(self._times), len(self._ids))
        values = np.full(shape, np.nan)
        if column in self._table:
            values.ravel()[self._places] = self._table[column].to_numpy(float)[self._kept]
        if not unlimited:
            self._refuse(np.isinf(values).ravel(), f"has an infinite {column}", "Give it a finite value.")
        np.copyto(values, default, where=np.isnan(values))
        self._refuse(np.isnan(values).ravel(), f"has no {column}", "Give it a value in every hour to repair.")
        return values

    def _refuse(self, faulty: np.ndarray, what: str, cure: str) -> None:
        if faulty.any():
            hour, column = divmod(int(np.argmax(faulty)), len(self._ids))
            raise InputError(Problem(self._name, str(self._times[hour]), f"{self._ids[column]!r} {what}", cure))


def unique_times(table: pd.DataFrame) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(table["time"].unique()).tz_convert("UTC").as_unit("ns").sort_values()


def tabulate(
    case: Case, candidates: pd.DataFrame, loads: pd.DataFrame | None, previous: pd.DataFrame | None = None
) -> Schedule:
    """Arrays for every hour of `candidates`. Anything missing is refused here, so no NaN reaches the solver."""
    units, times = case.network.units, unique_times(candidates)
    table = Pivot(candidates, "unit", times, units.index, "candidates")
    candidate, candidate_mvar = table.get("p_mw"), table.get("q_mvar", 0.0)

    in_service = units_in_service(case, times)

    def bounds(lowest: str, highest: str) -> tuple[Floats, Floats]:
        """A unit that is out of service at any time of an interval gives nothing in all of it."""
        own_lowest = highest_within(case.network, "units", lowest, times, case.step_h).astype(float)
        own_highest = lowest_within(case.network, "units", highest, times, case.step_h).astype(float)
        lower = table.get(lowest, own_lowest, unlimited=True)
        upper = table.get(highest, own_highest, unlimited=True)
        return np.where(in_service, lower, 0.0), np.where(in_service, upper, 0.0)

    lower, upper = bounds("p_min_mw", "p_max_mw")
    if (lower > upper).any():
        hour, unit = np.argwhere(lower > upper)[0]
        what = f"unit {units.index[unit]!r} has p_min_mw {lower[hour, unit]:g} above p_max_mw {upper[hour, unit]:g}"
        raise InputError(Problem("candidates", str(times[hour]), what, "Give both bounds for that hour."))
    previous_mw = _previous_mw(case, times, previous)
    if case.traits.moves_mvar:
        lower_mvar, upper_mvar = bounds("q_min_mvar", "q_max_mvar")
        candidate = np.hstack([candidate, candidate_mvar])
        lower = np.hstack([lower, lower_mvar])
        upper = np.hstack([upper, upper_mvar])
    else:
        candidate_mvar = np.where(in_service, candidate_mvar, 0.0)
    load_mw, load_mvar = bus_loads(case, times, loads)
    supply_pu = supply_voltages(case, times)
    initial_mwh = _initial_mwh(case, times, previous)
    energies = initial_mwh, np.full(initial_mwh.shape, np.nan)
    loads_and_supply = load_mw, load_mvar, supply_pu
    starts = *energies, _previous_in_service(case, times, previous)
    return Schedule(times, candidate, lower, upper, candidate_mvar, previous_mw, *loads_and_supply, *starts)


def starting_from(case: Case, schedule: Schedule, previous: pd.DataFrame) -> Schedule:
    """The schedule with its first ramps, its stores and its switches starting from these `last_orders`."""
    return replace(
        schedule,
        previous_mw=_previous_mw(case, schedule.times, previous),
        initial_mwh=_initial_mwh(case, schedule.times, previous),
        previous_in_service=_previous_in_service(case, schedule.times, previous),
    )


def last_orders(setpoints: pd.DataFrame, actions: pd.DataFrame) -> pd.DataFrame:
    """What the next interval starts from: the last one's setpoints, followed by its actions on switches."""
    time = setpoints["time"].max()
    last = setpoints[setpoints["time"] == time]
    switched = actions.loc[
        (actions["time"] == time) & (actions["kind"] == "in_service"), ["time", "kind", "id", "value"]
    ]
    return pd.concat([last, switched], ignore_index=True) if len(switched) else last


def units_in_service(case: Case, times: pd.DatetimeIndex) -> Annotated[Bools, "n_hour n_unit"]:
    """The units that are in service throughout each interval."""
    return lowest_within(case.network, "units", "in_service", times, case.step_h).astype(bool)


def supply_voltages(case: Case, times: pd.DatetimeIndex) -> Floats:
    """Hours by buses: the given voltage of each reference bus, and NaN where none is given."""
    buses = case.network.buses.index
    if case.supply is None:
        return np.broadcast_to(np.nan, (len(times), len(buses)))
    voltage_pu = Pivot(case.supply, "bus", times, buses, "supply").get("voltage_pu", np.inf)
    return np.where(np.isinf(voltage_pu), np.nan, voltage_pu)


def bus_loads(case: Case, times: pd.DatetimeIndex, loads: pd.DataFrame | None) -> tuple[Floats, Floats]:
    """MW and Mvar, hours by buses. Mvar that the table lacks follow the network's power factors."""
    network = case.network
    if loads is None:
        own_mw, own_mvar = network.own_loads(with_shunts=not case.traits.has_shunts and case.physics == "linear")
        shape = (len(times), len(own_mw))
        return np.broadcast_to(own_mw, shape), np.broadcast_to(own_mvar, shape)
    table = Pivot(loads, "bus", times, network.buses.index, "loads")
    load_mw = table.get("p_mw", np.where(table.named, np.nan, 0.0))
    return load_mw, table.get("q_mvar", load_mw * network.mvar_per_mw)


def _initial_mwh(case: Case, times: pd.DatetimeIndex, previous: pd.DataFrame | None) -> Floats:
    """A store starts with the energy of its latest earlier setpoint, or else with its own `initial_mwh`."""
    stores = Stores.of(case.network.units)
    initial_mwh = np.full((len(times), len(stores)), np.nan)
    initial_mwh[:1] = stores.initial_mwh
    if previous is None or "energy_mwh" not in previous or not initial_mwh.size:
        return initial_mwh
    is_earlier = (previous["time"] < times[0]) & previous["energy_mwh"].notna()
    earlier = with_new_ids(previous[is_earlier], by_kind(case.network.aliases))
    latest = earlier.sort_values("time").drop_duplicates("unit", keep="last")
    store = positions(latest["unit"], case.network.units.index[stores.unit])
    initial_mwh[0, store[store >= 0]] = latest["energy_mwh"].to_numpy(float)[store >= 0]
    return initial_mwh


def _previous_in_service(case: Case, times: pd.DatetimeIndex, previous: pd.DataFrame | None) -> Floats:
    ids = pd.Index([] if case.switches is None else case.switches["line"].astype(str), dtype=object)
    in_service = np.full((len(times), len(ids)), np.nan)
    if previous is None or "kind" not in previous or not in_service.size:
        return in_service
    is_just_before = previous["time"] == times[0] - pd.Timedelta(hours=case.step_h)
    switched = previous[is_just_before & (previous["kind"] == "in_service")]
    switch = positions(switched["id"].astype(str).replace(by_kind(case.network.aliases).get("line", {})), ids)
    in_service[0, switch[switch >= 0]] = switched["value"].to_numpy(float)[switch >= 0]
    return in_service


def _previous_mw(case: Case, times: pd.DatetimeIndex, previous: pd.DataFrame | None) -> Floats:
    units = case.network.units.index
    if previous is None or not case.has_ramps:
        return np.broadcast_to(np.nan, (len(times), len(units)))
    # A unit may have joined or left the study since then; it simply has no ramp into this hour.
    previous = with_new_ids(previous, by_kind(case.network.aliases))
    known = previous[positions(previous["unit"], units) >= 0]
    before = times - pd.Timedelta(hours=case.step_h)
    values = Pivot(known, "unit", before, units, "previous setpoints").get("p_mw", np.inf)
    return np.where(np.isinf(values) | follows(times, case.step_h)[:, None], np.nan, values)
