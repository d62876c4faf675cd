"""What injects power in a pypowsybl network: generators, batteries, exchanges, compensators and converters."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from tcr.io.networks.devices import add_fixed_link, add_remote_control, within_curves
from tcr.io.networks.faults import Faults
from tcr.io.networks.powsybl.branches import boundary_buses
from tcr.io.networks.powsybl.tables import REACTIVE_RANGE, regulators
from tcr.io.networks.powsybl.topology import Topology
from tcr.model.commitment import STOPPED_MW
from tcr.model.network import OWN_UNITS, WARNING

# What files write for a bound where there is none. The library's own word is the largest float.
_PLACEHOLDERS, _UNLIMITED = (9999.0, 99_999.0, 999_999.0), 1e9

# The droop, in percent, that OpenLoadFlow gives a unit that states none.
_USUAL_DROOP = 4.0


def read_units(
    model: Any, topology: Topology, links: pd.DataFrame, slopes_kv_per_mvar: pd.Series, faults: Faults
) -> pd.DataFrame:
    """The units in service. `v_set_pu` is NaN for one that would hold no voltage even if it ran."""
    machine = ["target_p", "min_p", "max_p", *REACTIVE_RANGE]
    generators = _connected(regulators(model, "generators", [*machine, "condenser"]), topology, faults)
    batteries = _connected(regulators(model, "batteries", machine), topology, faults)
    faults.note(batteries.index, [True] * len(batteries), f"{OWN_UNITS}Batteries are units with no energy limit")
    committable = (generators["min_p"] > 0) & ~generators["condenser"].astype(bool)
    parts = [
        _machines(generators, topology, faults).assign(committable=committable),
        _machines(batteries, topology, faults) if len(batteries) else pd.DataFrame(),
        _exchanges(model, topology),
        _compensators(model, topology, slopes_kv_per_mvar, faults),
        _voltage_source_converters(model, topology, faults),
        _line_commutated_converters(model, links, faults),
    ]
    units = pd.concat([part for part in parts if len(part)] or parts[:1])
    units = units.reindex(
        columns=units.columns.union(["v_set_pu", "cost", "cost_q", "exchange", "committable"], sort=False)
    )
    points = model.get_reactive_capability_curve_points().sort_values("p").groupby(level=0)
    curves = {name: curve[["p", "min_q", "max_q"]].to_numpy(float) for name, curve in points}
    # A converter's curve is by the flow of its link, and is read at the schedule.
    machines = generators.index.union(batteries.index)
    units = within_curves(units, {name: curve for name, curve in curves.items() if name in machines}, faults)
    has_curve = links.reindex(columns=["from_station", "to_station"]).isin(list(curves)).any(axis=1)
    add_fixed_link(faults, "converter-mvar", links.index, has_curve)
    stopped = units["committable"].eq(True) & (units["p_mw"].abs() < STOPPED_MW)
    faults.note(units.index, stopped, f"{OWN_UNITS}Units at 0 MW, below their minimum, are stopped and hold no voltage")
    units["regulates"] = units["v_set_pu"].notna()
    units["holds_voltage"] = units["regulates"] & ~stopped
    return units.assign(participation=_participation(model, units, faults))


def _participation(model: Any, units: pd.DataFrame, faults: Faults) -> pd.Series | float:
    """The file's factors or else, as in OpenLoadFlow, each unit's size over its droop. NaN if the file has no say."""
    control = model.get_extensions("activePowerControl").reindex(units.index)
    droop = control["droop"].astype(float).fillna(_USUAL_DROOP)
    takes_part = control["participate"].ne(False)
    factor = control["participation_factor"].astype(float).where(takes_part).fillna(0.0).clip(lower=0.0)
    if factor.any():
        return factor
    if takes_part.all() and droop.nunique() <= 1:
        return np.nan
    movable = (units["p_max_mw"] > units["p_min_mw"]) & np.isfinite(units["p_max_mw"])
    share = (units["p_max_mw"] * _USUAL_DROOP / droop).where(takes_part & movable & (droop > 0), 0.0).clip(lower=0.0)
    if share.any():
        return share
    faults.notes.append(f"{WARNING}no unit takes part in active power control, so all share a lost unit's output.")
    return np.nan


def bound(values: pd.Series) -> pd.Series:
    """With infinity for what stands for none."""
    none = values.abs().isin(_PLACEHOLDERS) | (values.abs() >= _UNLIMITED)
    return values.mask(none, np.copysign(np.inf, values))


def _connected(table: pd.DataFrame, topology: Topology, faults: Faults) -> pd.DataFrame:
    connected = table["connected"].astype(bool)
    faults.note(table.index, ~connected, f"{OWN_UNITS}Units out of service are left out")
    return table.assign(bus=topology.bus_of(table), node=topology.node_of(table))[connected]


def _reactive_range(table: pd.DataFrame) -> dict[str, pd.Series]:
    low, high = (bound(table[f"{end}_q_at_target_p"].fillna(table[f"{end}_q"])) for end in ("min", "max"))
    return {"q_min_mvar": np.fmin(low, high).fillna(-np.inf), "q_max_mvar": np.fmax(low, high).fillna(np.inf)}


def _machines(table: pd.DataFrame, topology: Topology, faults: Faults) -> pd.DataFrame:
    columns = {
        "bus": table["bus"],
        "node": table["node"],
        "p_mw": table["target_p"],
        "q_mvar": table["q_mvar"].fillna(0.0),
    }
    bounds = {"p_min_mw": bound(table["min_p"]), "p_max_mw": bound(table["max_p"])}
    return pd.DataFrame(columns | bounds | _reactive_range(table)).assign(v_set_pu=_held_pu(table, topology, faults))


def _fixed(bus: pd.Series, p_mw: pd.Series | float, q_mvar: pd.Series) -> pd.DataFrame:
    active = dict.fromkeys(["p_mw", "p_min_mw", "p_max_mw"], p_mw)
    reactive = dict.fromkeys(["q_mvar", "q_min_mvar", "q_max_mvar"], q_mvar)
    return pd.DataFrame({"bus": bus, **active, **reactive, "exchange": True})


def _exchanges(model: Any, topology: Topology) -> pd.DataFrame:
    """A boundary line draws p0 at its far end, where it may also have an equivalent generator."""
    table = model.get_boundary_lines()
    if table.empty:
        return pd.DataFrame()
    table = table[table["connected"].astype(bool) & ~table["paired"].astype(bool)]
    made = model.get_boundary_lines_generation().reindex(table.index)
    p_mw = made["target_p"].astype(float).fillna(0.0) - table["p0"]
    q_mvar = made["target_q"].astype(float).fillna(0.0) - table["q0"]
    units = _fixed(pd.Series(boundary_buses(table.index), table.index), p_mw, q_mvar)
    holds = made["voltage_regulator_on"].eq(True)
    units.loc[holds, ["q_min_mvar", "q_max_mvar"]] = -np.inf, np.inf
    return units.assign(v_set_pu=made["target_v"].astype(float).where(holds) / topology.kv(table["voltage_level_id"]))


def _compensators(model: Any, topology: Topology, slopes_kv_per_mvar: pd.Series, faults: Faults) -> pd.DataFrame:
    table = _connected(regulators(model, "static_var_compensators", ["b_min", "b_max", "regulating"]), topology, faults)
    if table.empty:
        return pd.DataFrame()
    standing_by = model.get_extensions("standbyAutomaton")["standby"].reindex(table.index).eq(True)
    kv = topology.kv(table["voltage_level_id"])
    least_mvar, most_mvar = (table[f"b_{end}"] * kv**2 for end in ("min", "max"))
    may_start = table["regulating"].astype(bool) & standing_by
    within = {"low": least_mvar, "high": most_mvar, "elements": table["bus"]}
    faults.unmodelled("standby-compensator", table.index, may_start, acts=("buses", "shunt_mvar"), **within)
    slope_pu = slopes_kv_per_mvar.reindex(table.index, fill_value=0.0) / kv
    is_sloped = table["holds"].astype(bool) & ~standing_by & (slope_pu != 0)
    within = {"low": -slope_pu * most_mvar, "high": -slope_pu * least_mvar}
    faults.unmodelled("compensator-slope", table.index, is_sloped, acts=("units", "v_set_pu"), **within)

    table = table[table["regulating"].astype(bool) & ~standing_by]
    faults.note(table.index, [True] * len(table), "Static var compensators are units of 0 MW")
    holds = table["holds"].astype(bool)
    # A compensator's set point counts what it draws.
    units = _fixed(table["bus"], 0.0, -table["q_mvar"].where(~holds, 0.0))
    units["q_min_mvar"] = units["q_mvar"].mask(holds, least_mvar)
    units["q_max_mvar"] = units["q_mvar"].mask(holds, most_mvar)
    return units.assign(v_set_pu=_held_pu(table, topology, faults), node=table["node"])


def _voltage_source_converters(model: Any, topology: Topology, faults: Faults) -> pd.DataFrame:
    """Only their Mvar: the link carries their MW."""
    table = regulators(model, "vsc_converter_stations", REACTIVE_RANGE)
    if table.empty:
        return pd.DataFrame()
    table = table.assign(bus=topology.bus_of(table), node=topology.node_of(table))[table["connected"].astype(bool)]
    faults.note(table.index, [True] * len(table), "The Mvar of HVDC converters come from units of 0 MW")
    holds = table["holds"].astype(bool)
    units = _fixed(table["bus"], 0.0, table["q_mvar"].where(~holds, 0.0))
    for column, limit in _reactive_range(table).items():
        units[column] = units[column].mask(holds, limit)
    return units.assign(v_set_pu=_held_pu(table, topology, faults), node=table["node"])


def _line_commutated_converters(model: Any, links: pd.DataFrame, faults: Faults) -> pd.DataFrame:
    """Each draws Mvar at its power factor, for the link's scheduled flow."""
    table = model.get_lcc_converter_stations()
    if table.empty:
        return pd.DataFrame()
    add_fixed_link(faults, "converter-mvar", links.index, links["from_station"].isin(table.index))
    bus: dict[str, str] = {}
    node: dict[str, str] = {}
    through_mw: dict[str, float] = {}
    for end, end_mw in (("from", links["p_mw"]), ("to", links["p_mw"] * links["efficiency"])):
        bus |= dict(zip(links[f"{end}_station"], links[f"{end}_bus"], strict=True))
        node |= dict(zip(links[f"{end}_station"], links[f"{end}_node"], strict=True))
        through_mw |= dict(zip(links[f"{end}_station"], end_mw, strict=True))
    table = table[table.index.isin(list(bus))]
    stations = table.index.to_series()
    drawn_mvar = (stations.map(through_mw).astype(float) * np.tan(np.arccos(table["power_factor"]))).abs()
    return _fixed(stations.map(bus), 0.0, -drawn_mvar).assign(node=stations.map(node))


def _held_pu(table: pd.DataFrame, topology: Topology, faults: Faults) -> pd.Series:
    """The voltage that each row holds at its own bus.

    One that regulates another bus holds its own where the file's solved state has it, else at the same per unit.
    """
    regulating, own_kv = table["holds"].astype(bool), topology.kv(table["voltage_level_id"])
    regulated = table["regulated_bus_id"].map(topology.names)
    remote = regulating & (table["regulated_bus_id"] != table["bus_id"])
    target_pu = table["target_kv"] / regulated.map(topology.buses["kv"]).astype(float)
    local_pu = (table["local_kv"] / own_kv).fillna(table["bus"].map(topology.buses["v_pu"]).astype(float))
    held_pu = target_pu.mask(remote & local_pu.notna(), local_pu).where(regulating)
    # The range within which pypowsybl's own load flow believes a set point.
    plausible = held_pu.between(0.8, 1.2)
    faults.note(table.index, regulating & ~plausible, "A voltage set point outside 0.8 to 1.2 pu is not held, by")
    add_remote_control(faults, table.index, remote & plausible)
    return held_pu.where(plausible)
