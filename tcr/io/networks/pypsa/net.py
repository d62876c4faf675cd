"""A PyPSA network, at its first snapshot, as a `Network`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tcr.io.networks.assemble import assemble
from tcr.io.networks.devices import add_fixed_link
from tcr.io.networks.faults import Faults
from tcr.io.networks.links import open_link_notes
from tcr.io.networks.pypsa.branches import BASE_MVA, read_branches
from tcr.io.networks.pypsa.components import BRANCH_KINDS, UNIT_KINDS, Components
from tcr.io.networks.pypsa.costs import cost_columns
from tcr.io.networks.pypsa.injections import bus_loads, further_ports, link_series, unit_dispatch
from tcr.io.networks.pypsa.primary_energy import add_primary_energy_limits
from tcr.io.networks.pypsa.snapshots import remark_on_weightings
from tcr.model.network import NO_SERIES, OWN_UNITS, STORAGE, WARNING, Network

_SOLVER_TOLERANCE = 1e-4


def from_pypsa(model: Any, name: str = "PyPSA network") -> Network:
    """Convert a `pypsa.Network`, which is left unchanged. `name` stands for it in messages.

    Ids are the components' names. Loads, outputs and links' flows are those of the first snapshot. What is not modelled
    raises `InputError` or is listed in the result's `notes`.
    """
    faults = Faults(name)
    with np.errstate(all="ignore"):
        components = Components(model, faults)
        _check_components(model, components)
        parts = [read_branches(components, kind) for kind in BRANCH_KINDS]
        lines = pd.concat([part for part in parts if len(part)] or parts[:1])
        units = _units(components)
        buses, links = _buses(components, units), _links(components)
        loads = components.active("Load")[["bus"]]
        network = assemble(BASE_MVA, buses, lines, units, faults, links=links, loads=loads, priced=False)
    return replace(network, units=network.units.assign(ramp_mw_per_h=units["ramp_mw_per_h"].astype(float)))


def _check_components(model: Any, components: Components) -> None:
    faults, buses = components.faults, components.static("Bus").index
    if buses.empty:
        faults.add("buses", "there is no bus", "Give a network with at least one.")
    if "Process" in model.all_components:
        processes = components.active("Process").index
        faults.refuse("process", processes, [True] * len(processes), "it is not modelled", "Replace it with a link.")
    for kind in (*UNIT_KINDS, "Load", "ShuntImpedance", "Link"):
        table = components.static(kind)
        ports = table.filter(regex=r"^bus\d*$").fillna("")
        unknown = (~ports.isin(list(buses)) & ((ports != "") | ports.columns.isin(["bus", "bus0", "bus1"]))).any(axis=1)
        faults.refuse(kind, table.index, unknown, "its bus is not among the buses", "Add or correct it.")
        inactive = ~table["active"].astype(bool)
        if kind == "Link":
            faults.notes += open_link_notes(table.index[inactive])
        else:
            faults.note(table.index, inactive, f"Inactive components of the kind {kind} are left out")
    faults.stop_if_any()
    if len(components.snapshots) > 1:
        faults.notes.append("The network's own loads and outputs are those of its first snapshot.")
    add_primary_energy_limits(components)
    shunts = components.active("ShuntImpedance")
    turned = (shunts["sign"] != -1) & (shunts["g"] != 0)
    what = "PyPSA's linear and AC flows read its sign differently"
    faults.refuse("shunt impedance", shunts.index, turned, what, "Leave sign at -1, and give g its sign.")
    _check_links(components)
    remark_on_weightings(components)


def _buses(components: Components, units: pd.DataFrame) -> pd.DataFrame:
    table, faults = components.static("Bus"), components.faults
    load_mw, load_mvar = (frame.iloc[0].reindex(table.index, fill_value=0.0) for frame in bus_loads(components))
    shunts = components.active("ShuntImpedance")
    drawn = shunts[["g_pu", "b_pu"]].groupby(shunts["bus"]).sum().reindex(table.index, fill_value=0.0).astype(float)
    reference, pv = (table.index.isin(units["bus"][units["control"] == control]) for control in ("Slack", "PV"))
    v_set_pu = components.varying("Bus", "v_mag_pu_set").iloc[0].reindex(table.index).fillna(table["v_mag_pu_set"])
    other = ~table["carrier"].isin(["AC", "DC", ""])
    faults.note(table.index, other, "Buses of other carriers than AC and DC must balance as well")
    placed = (table[["x", "y"]] != 0).any(axis=None)
    columns = {
        "role": np.select([reference, pv], ["reference", "pv"], "pq").astype(object),
        **{"load_mw": load_mw, "load_mvar": load_mvar, "shunt_mw": drawn["g_pu"], "shunt_mvar": drawn["b_pu"]},
        **{"v_set_pu": v_set_pu, "v_min_pu": table["v_mag_pu_min"], "v_max_pu": table["v_mag_pu_max"]},
        # 1 kV and the place (0, 0) are what PyPSA gives a bus that states neither.
        "kv": table["v_nom"].where((table["v_nom"] != 1) & (table["v_nom"] > 0)),
        **{axis: table[axis] if placed else np.nan for axis in "xy"},
    }
    return pd.DataFrame(columns, table.index)


def _units(components: Components) -> pd.DataFrame:
    faults, dispatch = components.faults, unit_dispatch(components)
    units = dispatch.units.assign(p_mw=dispatch.p_mw.iloc[0], q_mvar=dispatch.q_mvar.iloc[0])
    can_move = np.arange(len(units)) < len(components.active("Generator"))
    if "max_mwh" in units:
        is_store = units["max_mwh"].notna()
        can_move |= is_store.to_numpy()
        faults.note(units.index, is_store, f"{OWN_UNITS}Storage starts from the network's initial charge")
        held = units[(units["coupled_by"] == STORAGE) & ~is_store]
        for cause, alike in held.groupby("unmodelled"):
            faults.note(alike.index, [True] * len(alike), f"{OWN_UNITS}Because of {cause}, storage keeps its output")
    units["p_min_mw"] = dispatch.p_min_mw.min().where(can_move, units["p_mw"])
    units["p_max_mw"] = dispatch.p_max_mw.max().where(can_move, units["p_mw"])
    varies = can_move & ((dispatch.p_max_mw.nunique() > 1) | (dispatch.p_min_mw.nunique() > 1))
    widest = "Beyond the network's snapshots, a range that varies is taken at its widest unless candidates bound it"
    faults.note(units.index, varies, f"{OWN_UNITS}{widest}")
    # PyPSA has no limits on Mvar.
    holds = units["control"].isin(["PV", "Slack"])
    units["q_min_mvar"] = units["q_mvar"].mask(holds, -np.inf)
    units["q_max_mvar"] = units["q_mvar"].mask(holds, np.inf)
    units["holds_voltage"] = holds
    # As in PyPSA, an island with no slack takes its first generator.
    return units.join(cost_columns(components, units)).assign(cost_q=np.nan, slack_rank=-np.arange(len(units)))


def _links(components: Components) -> pd.DataFrame:
    table, faults = components.active("Link"), components.faults
    ported = (further_ports(components) != "").any(axis=1)
    faults.note(
        table.index, ported, "A link between more than two buses is a fixed unit at each, '<name> bus0' on, for"
    )
    series = link_series(components)
    varies = (series["p_mw"].nunique() > 1) | (series["efficiency"].nunique() > 1)
    faults.note(varies.index, varies, f"{WARNING}{NO_SERIES}the first snapshot's flow holds throughout, on link")
    columns = {
        "p_mw": series["p_mw"].iloc[0],
        "min_mw": series["min_mw"].max(),
        "max_mw": series["max_mw"].min(),
        "efficiency": series["efficiency"].iloc[0],
    }
    return pd.DataFrame({"from_bus": table["bus0"], "to_bus": table["bus1"]} | columns, table.index[~ported])


def _check_links(components: Components) -> None:
    table, faults = components.active("Link"), components.faults
    delayed = (table.filter(regex=r"^delay\d*$").fillna(0) != 0).any(axis=1)
    cure = "Set it to 0, or give what the link draws and delivers as loads."
    faults.refuse("link", table.index, delayed, "a delay between drawing and delivering is not modelled", cure)
    flow_mw, solved_mw = components.dispatch("Link", "p0"), components.varying("Link", "p1")
    delivered_mw = (flow_mw * components.series("Link", "efficiency")).reindex(columns=solved_mw.columns)
    differs = ((delivered_mw + solved_mw).abs() > _SOLVER_TOLERANCE * (1 + solved_mw.abs())) & (solved_mw != 0)
    what = "its solved p1 is not efficiency times p0, as with a piecewise efficiency"
    wrong = differs.any().reindex(table.index, fill_value=False) & ~delayed
    faults.refuse("link", table.index, wrong, what, "Give it one efficiency a snapshot, and solve again.")
    ramped = [components.series("Link", f"ramp_limit_{way}").lt(1).any() for way in ("up", "down")]
    add_fixed_link(faults, "link-ramp", table.index, ramped[0] | ramped[1])
