"""Loads and dispatch hour by hour, as arrays and as the tables of a study."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tcr.arrays import Bools, Floats, Ints
from tcr.model.network import Network
from tcr.model.study import Study

START = pd.Timestamp("2026-06-01", tz="UTC")


@dataclass(frozen=True, eq=False)
class Operation:
    """Setpoints and what is available, hours by units, and loads, hours by buses.

    `actions` is a certificate's table of that name: the shifters' angles, the links' flows, the switches'
    states and the curative moves.
    """

    times: pd.DatetimeIndex
    p_mw: Floats
    q_mvar: Floats
    p_max_mw: Floats
    load_mw: Floats
    load_mvar: Floats
    actions: pd.DataFrame | None = None

    @classmethod
    def of(cls, study: Study) -> Operation:
        """A study's candidate hours."""
        network, candidates, loads = study.network, study.candidates, study.loads
        if loads is None:
            raise ValueError("a simulated study needs its loads table")
        times = pd.DatetimeIndex(candidates["time"].unique()).sort_values()
        p_mw, q_mvar, p_max_mw = (
            wide(candidates, "unit", column, times, network.units.index) for column in ("p_mw", "q_mvar", "p_max_mw")
        )
        p_max_mw = np.where(np.isnan(p_max_mw), network.units["p_max_mw"].to_numpy(float), p_max_mw)
        load_mw, load_mvar = (
            np.nan_to_num(wide(loads, "bus", column, times, network.buses.index)) for column in ("p_mw", "q_mvar")
        )
        return cls(times, p_mw, np.nan_to_num(q_mvar), p_max_mw, load_mw, load_mvar)

    def take(self, hours: Ints | Bools | slice) -> Operation:
        arrays = self.p_mw, self.q_mvar, self.p_max_mw, self.load_mw, self.load_mvar
        p_mw, q_mvar, p_max_mw, load_mw, load_mvar = (array[hours] for array in arrays)
        return Operation(self.times[hours], p_mw, q_mvar, p_max_mw, load_mw, load_mvar, self.actions)

    def with_setpoints(
        self, network: Network, setpoints: pd.DataFrame, actions: pd.DataFrame | None = None
    ) -> Operation:
        """The same hours run at other setpoints. An hour or unit that `setpoints` leaves out is NaN."""
        p_mw, q_mvar = (wide(setpoints, "unit", name, self.times, network.units.index) for name in ("p_mw", "q_mvar"))
        return replace(self, p_mw=p_mw, q_mvar=np.where(np.isnan(q_mvar), self.q_mvar, q_mvar), actions=actions)

    def acted(self, kind: str, ids: pd.Index, otherwise: Floats, contingency: str = "") -> Floats:
        """Hours by `ids`: what the actions of one kind set, beforehand or after that contingency, else `otherwise`."""
        values = np.full((len(self.times), len(ids)), np.nan)
        if self.actions is not None and len(self.actions):
            after = self.actions["contingency"].astype(object).fillna("")
            rows = self.actions[(self.actions["kind"] == kind) & (after == contingency)]
            values = wide(rows, "id", "value", self.times, ids)
        return np.where(np.isnan(values), otherwise, values)

    def shift_deg(self, network: Network) -> Floats:
        return self.acted("shift_deg", network.lines.index, network.lines["shift_deg"].to_numpy(float))

    def link_mw(self, network: Network) -> Floats:
        return self.acted("link_mw", network.links.index, network.links["p_mw"].to_numpy(float))

    def injections(self, network: Network) -> tuple[Floats, Floats]:
        """Generation and what links deliver, less load, in MW and Mvar: hours by buses."""
        at_bus = sp.eye_array(len(network.buses), format="csr")[network.unit_index]
        reset_mw = self.link_mw(network) - network.links["p_mw"].to_numpy(float)
        by_links_mw = network.link_injection_mw + reset_mw @ network.link_injection
        return self.p_mw @ at_bus + by_links_mw - self.load_mw, self.q_mvar @ at_bus - self.load_mvar

    def candidates(self, network: Network) -> pd.DataFrame:
        return long(self.times, "unit", network.units.index, p_mw=self.p_mw, q_mvar=self.q_mvar, p_max_mw=self.p_max_mw)

    def loads(self, network: Network) -> pd.DataFrame:
        loaded = (self.load_mw != 0).any(axis=0) | (self.load_mvar != 0).any(axis=0)
        buses = network.buses.index[loaded]
        return long(self.times, "bus", buses, p_mw=self.load_mw[:, loaded], q_mvar=self.load_mvar[:, loaded])


def long(times: pd.DatetimeIndex, key: str, ids: pd.Index, **values: Floats) -> pd.DataFrame:
    """Arrays of hours by ids as one table in long form."""
    keys = {"time": times.repeat(len(ids)), key: np.tile(ids.to_numpy(object), len(times))}
    return pd.DataFrame(keys | {name: array.ravel() for name, array in values.items()})


def wide(table: pd.DataFrame, key: str, column: str, times: pd.DatetimeIndex, ids: pd.Index) -> Floats:
    """One column of a long table as hours by ids, NaN where it has no value."""
    values = np.full((len(times), len(ids)), np.nan)
    if column in table:
        hour, place = times.get_indexer(table["time"]), ids.get_indexer(table[key])
        known = (hour >= 0) & (place >= 0)
        values[hour[known], place[known]] = table[column].to_numpy(float)[known]
    return values


def priced(units: pd.DataFrame, random: np.random.Generator) -> pd.DataFrame:
    """Every move costs something, and no two units cost the same, so that a repair is unique."""
    cost = np.maximum(units["cost_up"].to_numpy(float), 5.0) * random.uniform(0.98, 1.02, len(units))
    return units.assign(cost_up=cost.round(3), cost_down=(5 + 0.3 * cost).round(3), ramp_mw_per_h=np.inf)


def merit_order(cost: Floats, p_min_mw: Floats, p_max_mw: Floats, demand_mw: Floats) -> Floats:
    """The cheapest way to meet each hour's demand, the grid aside. `cost` and `p_max_mw` are hours by units."""
    order = np.argsort(cost, axis=1, kind="stable")
    room_mw = np.take_along_axis(p_max_mw - p_min_mw, order, axis=1)
    wanted_mw = (demand_mw - p_min_mw.sum())[:, None] - (room_mw.cumsum(axis=1) - room_mw)
    raised_mw = np.empty_like(room_mw)
    np.put_along_axis(raised_mw, order, wanted_mw.clip(0, room_mw), axis=1)
    return p_min_mw + raised_mw


def daily_loads(
    network: Network, hours: int, random: np.random.Generator, *, low: float, high: float
) -> tuple[pd.DatetimeIndex, Floats, Floats]:
    """Times, MW and Mvar: the network's own loads on a daily swing, with some chance in each day and at each bus."""
    times = pd.date_range(START, periods=hours, freq="h")
    swing = 0.5 - 0.5 * np.cos(2 * np.pi * (times.hour.to_numpy() - 5) / 24)
    day = random.uniform(0.95, 1.0, hours // 24 + 1).repeat(24)[:hours]
    share = ((low + (high - low) * swing) * day)[:, None] * random.uniform(0.9, 1.1, (hours, len(network.buses)))
    load_mw, load_mvar = network.own_loads(with_shunts=False)
    return times, share * load_mw, share * load_mvar
