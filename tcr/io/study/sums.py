"""Readings that add up: a bus's loads to its load, and its outputs and load to its injection.

A sum stands only where every part was read, since one with a part missing would contradict the flows around its bus.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Ints
from tcr.model.changes import over_time
from tcr.model.network import Network

# Each part's bus, and whether a sum at that bus needs the part, at the given times.
Membership = Callable[[pd.DatetimeIndex], tuple[Annotated[Ints, "n_time n_part"], Annotated[Bools, "n_time n_part"]]]

_NOISE = ["sigma", "accuracy_pct"]
_MINUTE_NS = 60 * 10**9
_SCAN_MINUTES = np.array([1, 2, 5, 10, 15, 20, 30, 60])


def bus_loads(readings: pd.DataFrame, network: Network) -> pd.DataFrame:
    """Each bus's load, from readings whose `part` is a position in `network.loads`."""

    def membership(times: pd.DatetimeIndex) -> tuple[Ints, Bools]:
        bus = _buses_of(network, "loads", times)
        return bus, np.ones(bus.shape, bool)

    return _add_up(readings, membership, len(network.buses))


def merged_buses(readings: pd.DataFrame, network: Network, ids: pd.Index, *, average: bool) -> pd.DataFrame:
    """The readings of buses that are one node, as that node's. A `part` is a position in `ids`."""
    metered = np.bincount(readings["part"], minlength=len(ids)) > 0
    own_bus = network.buses.index.get_indexer([network.bus_aliases.get(name, name) for name in ids])

    def membership(times: pd.DatetimeIndex) -> tuple[Ints, Bools]:
        bus = np.broadcast_to(own_bus, (len(times), len(ids)))
        return bus, np.broadcast_to(metered & (not average), bus.shape)

    sums = _add_up(readings, membership, len(network.buses))
    for name in sums.columns.intersection(["value", "sigma"]) if average else ():
        sums[name] /= sums["parts"]
    return sums


def injections(outputs: pd.DataFrame, loads: pd.DataFrame, network: Network, *, reactive: bool) -> pd.DataFrame:
    """Output less load. A `part` is a unit's position in `outputs`, and a bus's in `loads`."""
    units, buses = network.units, network.buses
    bus_count = len(buses)
    if reactive:
        holds_voltage = units["holds_voltage"].to_numpy(bool) & (buses["role"].to_numpy() != "pq")[network.unit_index]
        produces = holds_voltage | (units[["q_min_mvar", "q_max_mvar", "q_mvar"]] != 0).any(axis=1).to_numpy()
    else:
        produces = (units[["p_min_mw", "p_max_mw", "p_mw"]] != 0).any(axis=1).to_numpy()
    is_loaded = buses["load_mvar" if reactive else "load_mw"].to_numpy() != 0
    is_loaded |= np.bincount(loads["part"], minlength=bus_count) > 0

    def membership(times: pd.DatetimeIndex) -> tuple[Ints, Bools]:
        unit_needed = produces & over_time(network, "units", "in_service", times)
        load_needed = np.tile(is_loaded, (len(times), 1))
        if network.loads is not None:
            load_bus = _buses_of(network, "loads", times)
            load_needed[:, np.unique(load_bus)] = False
            np.put_along_axis(load_needed, load_bus, True, axis=1)
        every_bus = np.broadcast_to(np.arange(bus_count), load_needed.shape)
        return np.hstack([_buses_of(network, "units", times), every_bus]), np.hstack([unit_needed, load_needed])

    drawn = loads.assign(part=loads["part"] + len(units), value=-loads["value"])
    parts = [part for part in (outputs, drawn) if len(part)]
    sums = _add_up(pd.concat(parts or [outputs], ignore_index=True), membership, bus_count)
    return sums[~_has_other_infeed(network)[sums["bus"]]]


def _has_other_infeed(network: Network) -> Bools:
    """The buses with power that no unit's or load's meter reads: a link's, or the supply of a bare reference bus."""
    buses, links = network.buses, network.links[~network.links["in_units"].astype(bool)]
    is_supply = (buses["role"] == "reference") & ~buses.index.isin(network.units["bus"])
    return is_supply.to_numpy() | buses.index.isin([*links["from_bus"], *links["to_bus"]])


def _buses_of(network: Network, table: str, times: pd.DatetimeIndex) -> Ints:
    """Times by the table's rows: the position of each one's bus."""
    own = getattr(network, table)["bus"].to_numpy(object)
    names = over_time(network, table, "bus", times)
    position = np.tile(network.buses.index.get_indexer(own), (len(times), 1))
    if network.changes is not None:
        moved = names != own
        position[moved] = network.buses.index.get_indexer(names[moved])
    return position


def _add_up(readings: pd.DataFrame, membership: Membership, bus_count: int) -> pd.DataFrame:
    """A row for each scan and bus whose needed parts were all read: `time`, `bus`, `parts`, `value` and its noise.

    A sum has the stamp of its last part, so that nothing is known before its time.
    """
    noise = readings.columns.intersection(_NOISE).tolist()
    if readings.empty:
        return readings[["time", "value", *noise]].assign(bus=0, parts=0)
    scan, starts = pd.factorize(_scan_starts(readings), sort=True)
    parts = readings.assign(scan=scan)
    if parts.duplicated(["scan", "part"]).any():
        how = {"time": "max", "value": "mean"} | dict.fromkeys(noise, "mean")
        parts = parts.groupby(["scan", "part"], as_index=False).agg(how)

    bus, needed = membership(pd.to_datetime(starts, utc=True))
    cell = np.arange(len(starts))[:, None] * bus_count + bus
    needed_count = np.bincount(cell[needed], minlength=len(starts) * bus_count)
    place = parts["scan"].to_numpy(), parts["part"].to_numpy()
    terms = pd.DataFrame({"cell": cell[place], "value": parts["value"], "needed": needed[place], "parts": 1})
    if "sigma" in noise:
        terms["variance"] = parts["sigma"] ** 2
    if "accuracy_pct" in noise:
        terms["gain_error"] = parts["accuracy_pct"] * parts["value"].abs()

    sums = terms.groupby("cell").sum()
    sums = sums.mask(terms.drop(columns="cell").isna().groupby(terms["cell"]).any())
    sums["time"] = parts["time"].groupby(terms["cell"]).max()
    sums["bus"] = sums.index % bus_count
    sums = sums[sums["needed"] == needed_count[sums.index]].reset_index(drop=True)
    if "sigma" in noise:
        sums["sigma"] = np.sqrt(sums["variance"])
    if "accuracy_pct" in noise:
        sums["accuracy_pct"] = _accuracy_pct(sums)
    return sums[["time", "bus", "parts", "value", *noise]]


def _accuracy_pct(sums: pd.DataFrame) -> pd.Series:
    """By bus, the parts' gain errors over the size of their sum. Output and load may cancel, but not their errors."""
    gain_error = sums["gain_error"].groupby(sums["bus"]).transform("mean")
    size = sums["value"].abs().groupby(sums["bus"]).transform("mean")
    return (gain_error / size).clip(upper=100.0)


def _scan_starts(readings: pd.DataFrame) -> Ints:
    """The start of each reading's scan, in nanoseconds. A historian stamps each tag when it arrives."""
    time_ns = pd.DatetimeIndex(readings["time"]).as_unit("ns").asi8
    part = readings["part"].to_numpy()
    order = np.lexsort((time_ns, part))
    gaps_ns = np.diff(time_ns[order])[np.diff(part[order]) == 0]
    usual_min = np.median(gaps_ns) / _MINUTE_NS if len(gaps_ns) else 60
    step_ns = int(_SCAN_MINUTES[np.searchsorted(_SCAN_MINUTES[:-1], 0.9 * usual_min)]) * _MINUTE_NS
    if not (time_ns % _MINUTE_NS).any() and len(np.unique(time_ns % step_ns)) == 1:
        return time_ns
    # A stamp a moment early belongs to the scan that it was meant for.
    return (time_ns + step_ns // 120) // step_ns * step_ns
