"""A pandapower network as a `Network`."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tcr.arrays import Complexes, Floats
from tcr.io.networks.assemble import assemble
from tcr.io.networks.devices import within_curves
from tcr.io.networks.faults import Faults, listed
from tcr.io.networks.pandapower.branches import ideal_switches, read_branches
from tcr.io.networks.pandapower.coordinates import coordinates
from tcr.io.networks.pandapower.elements import Elements, Net
from tcr.io.networks.pandapower.units import balanced_power, read_links, read_units
from tcr.io.networks.pandapower.unmodelled import add_controllers, add_load_models, read_curves
from tcr.model.network import Network

DEFAULT_V_MIN_PU, DEFAULT_V_MAX_PU = 0.9, 1.1

# The words in the name of a column that may hold a limit, or change an impedance.
_BEARS_ON_FLOWS = re.compile(
    r"(?<![a-z])(max|min|limit|lim|rate|rating|emergency|loading|temperature|ka|i)(?![a-z])", re.I
)
# Those of short-circuit studies, the ranges of taps and steps, which stay as saved, and what another note covers.
_HARMLESS = re.compile(r"(s_sc|rx|r0x0|x0x)_(max|min).*|max_ik_ka|max_step|tap2_(max|min)|(max|min)_e_mwh")


def from_pandapower(net: Mapping[str, Any], name: str = "pandapower network") -> Network:
    """Convert a `pandapowerNet`, which is left unchanged. `name` stands for it in messages.

    Ids are the elements' names where a table's are all there and unique, and else follow its index. What the model
    lacks raises `InputError` or is listed in the result's `notes`.
    """
    faults = Faults(name)
    with np.errstate(all="ignore"):
        tables = Net(net, faults)
        if not len(tables.bus):
            faults.add("bus", "there is no bus", "Give a network with at least one.")
            faults.stop_if_any()
        _report_other_entries(net, tables)
        lines, charging_mvar = read_branches(tables)
        links = read_links(tables)
        units = within_curves(read_units(tables, links), read_curves(net, tables), faults)
        switches = ideal_switches(tables)
        buses = _buses(tables, units, charging_mvar, coordinates(tables.bus, net.get("bus_geodata")))
        _report_other_columns(tables)
        faults.stop_if_any()
        return assemble(
            tables.base_mva, buses, lines, units, faults, links=links, loads=_load_buses(tables), switches=switches
        )


def _report_other_entries(entries: Mapping[str, Any], net: Net) -> None:
    unused = []
    for kind, frame in entries.items():
        if kind in net.tables or kind.startswith(("res_", "_")) or not isinstance(frame, pd.DataFrame) or frame.empty:
            continue
        if kind in ("bus_geodata", "q_capability_curve_table", "q_capability_characteristic"):
            continue
        if any("bus" in str(column).split("_") for column in frame) and frame.columns.is_unique:
            table = Elements(kind, frame, net.faults)
            cure = "Take it out of service, or replace it with loads, shunts or static generators."
            table.refuse(table.in_service, f"{kind} elements are not modelled", cure)
        if kind == "controller":
            add_controllers(frame, net)
        unused.append(kind)
    if unused:
        net.faults.notes.append(f"These tables are not used; taps and setpoints stay as saved: {listed(unused, 20)}.")
    if isinstance(options := entries.get("user_pf_options"), dict) and options:
        net.faults.warn(f"The network's power flow options are not applied: {listed(options)}.")


def _report_other_columns(net: Net) -> None:
    """Users add columns of their own, and so does each version of pandapower."""
    unused = [
        f"{kind}.{column}"
        for kind, table in net.tables.items()
        for column in map(str, table.frame.columns[table.frame.notna().any()])
        if column not in table.read and _BEARS_ON_FLOWS.search(column) and not _HARMLESS.fullmatch(column)
    ]
    if unused:
        net.faults.warn(f"These columns are not used, nor any limit they set: {listed(unused, 20)}.")


def _buses(net: Net, units: pd.DataFrame, charging_mvar: pd.Series, places: Floats) -> pd.DataFrame:
    bus, xward = net.bus, net["xward"]
    bus.note(~bus.in_service, "Buses out of service are isolated, with everything at them off")
    v_min_pu, v_max_pu = bus.number("min_vm_pu", np.nan), bus.number("max_vm_pu", np.nan)
    # A generator's own limits hold at its bus. pandapower fills those that are not given with 0 and 2.
    gen = net["gen"]
    running, low_pu, high_pu = net.connected(gen, "bus"), gen.number("min_vm_pu", 0.0), gen.number("max_vm_pu", 2.0)
    np.fmax.at(v_min_pu, gen.rows_of("bus", bus)[running], np.where(low_pu > 0, low_pu, np.nan)[running])
    np.fmin.at(v_max_pu, gen.rows_of("bus", bus)[running], np.where(high_pu < 2, high_pu, np.nan)[running])
    bus.note(np.isnan(v_min_pu + v_max_pu), f"Missing voltage limits are {DEFAULT_V_MIN_PU} and {DEFAULT_V_MAX_PU} pu")
    load = _at_buses(net, _loads(net), "Loads out of service are left out")
    shunt = _at_buses(net, _shunts(net), "Shunts out of service are left out")
    shunt_mvar = np.bincount(bus.ids.get_indexer(charging_mvar.index), charging_mvar, len(bus)) - shunt.imag
    own = {
        **{"load_mw": load.real, "load_mvar": load.imag, "shunt_mw": shunt.real, "shunt_mvar": shunt_mvar},
        "v_min_pu": np.where(np.isnan(v_min_pu), DEFAULT_V_MIN_PU, v_min_pu),
        "v_max_pu": np.where(np.isnan(v_max_pu), DEFAULT_V_MAX_PU, v_max_pu),
    }
    inner_ids = (net["trafo3w"].ids + " star").append(xward.ids + " source")
    inner = pd.DataFrame(dict.fromkeys(own, 0.0) | {"v_max_pu": np.inf}, inner_ids)
    buses = pd.concat([pd.DataFrame(own, bus.ids), inner])
    # An inner bus shares the voltage level and the place of the bus that it hangs on.
    host = np.r_[np.arange(len(bus)), net["trafo3w"].rows_of("hv_bus", bus), xward.rows_of("bus", bus)]
    buses = buses.assign(kv=net.bus_kv[host], x=places[host, 0], y=places[host, 1])

    holders = units[units["v_set_pu"].notna()]
    held = holders.groupby("bus")["v_set_pu"]
    clash = held.max() - held.min() > 1e-9
    net.faults.refuse("bus", clash.index, clash, "its units hold different voltages", "Give them one vm_pu.")
    live = net.connected(xward, "bus")
    v_set_pu = dict(held.first()) | dict(zip((xward.ids + " source")[live], xward.number("vm_pu")[live], strict=True))
    reference, pv = buses.index.isin(holders["bus"][holders["slack"]]), buses.index.isin(list(v_set_pu))
    role = np.select([reference, pv], ["reference", "pv"], "pq").astype(object)
    return buses.assign(role=role, v_set_pu=[v_set_pu.get(bus_id, 1.0) for bus_id in buses.index])


def _load_buses(net: Net) -> pd.DataFrame:
    """Everything that `_loads` counts, since a bus's load is known only where each of these is read."""
    parts = []
    for kind in ("load", "asymmetric_load", "motor", "ward", "xward"):
        table = net[kind]
        at_bus = pd.DataFrame({"bus": net.bus.ids[table.rows_of("bus", net.bus)]}, table.ids)
        parts.append(at_bus[net.connected(table, "bus")])
    loads = pd.concat(parts)
    return loads[~loads.index.duplicated()]


def _at_buses(net: Net, drawn_mva: dict[str, Complexes], left_out: str) -> Complexes:
    total = np.zeros(len(net.bus), complex)
    for kind, power in drawn_mva.items():
        live = net.connected(net[kind], "bus")
        net[kind].note(~live & (power != 0), left_out)
        np.add.at(total, net[kind].rows_of("bus", net.bus)[live], power[live])
    return total


def _loads(net: Net) -> dict[str, Complexes]:
    load, motor = net["load"], net["motor"]
    add_load_models(net, balanced_power(load, "p") + 1j * balanced_power(load, "q"))
    load.note(load.flag("controllable", False), "Controllable loads are taken as fixed")
    for kind in ("asymmetric_load", "asymmetric_sgen"):
        net[kind].note(net[kind].in_service, "Unbalanced elements are summed over their phases")
    shaft_mw = motor.number("pn_mech_mw") * motor.number("loading_percent", 100.0) * motor.number("scaling", 1.0)
    motor_mw = shaft_mw / motor.number("efficiency_percent", 100.0)
    return {
        **{
            kind: balanced_power(net[kind], "p") + 1j * balanced_power(net[kind], "q")
            for kind in ("load", "asymmetric_load")
        },
        **{kind: net[kind].number("ps_mw") + 1j * net[kind].number("qs_mvar") for kind in ("ward", "xward")},
        "motor": motor_mw * (1 + 1j * np.tan(np.arccos(motor.number("cos_phi")))),
    }


def _shunts(net: Net) -> dict[str, Complexes]:
    shunt = net["shunt"]
    cure = "Put the present step's values in the shunt's row and set step_dependency_table to False."
    shunt.refuse(shunt.flag("step_dependency_table", False) & shunt.in_service, "step tables are not modelled", cure)
    bus_kv = net.bus_kv[shunt.rows_of("bus", net.bus)]
    scale = shunt.number("step", 1.0) * (bus_kv / shunt.number("vn_kv", bus_kv)) ** 2
    return {
        "shunt": (shunt.number("p_mw", 0.0) + 1j * shunt.number("q_mvar")) * scale,
        **{kind: net[kind].number("pz_mw") + 1j * net[kind].number("qz_mvar") for kind in ("ward", "xward")},
    }
