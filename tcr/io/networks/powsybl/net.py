"""A pypowsybl network as a `Network`, from its tables."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tcr.io.networks.assemble import assemble
from tcr.io.networks.dead_loads import without_dead_loads
from tcr.io.networks.faults import Faults, listed
from tcr.io.networks.limits import TERMS, completed, current_as_mva
from tcr.io.networks.powsybl import tables
from tcr.io.networks.powsybl.branches import BASE_MVA, hanging_mvar, read_branches, read_taps, with_shift_ranges
from tcr.io.networks.powsybl.checks import check_model
from tcr.io.networks.powsybl.hvdc import read_hvdc
from tcr.io.networks.powsybl.ratings import limit_sets, switch_ratings, with_ratings
from tcr.io.networks.powsybl.regulators import read_regulators
from tcr.io.networks.powsybl.topology import Topology
from tcr.io.networks.powsybl.units import read_units
from tcr.io.networks.powsybl.unmodelled import add_controls, add_load_models, add_shifters
from tcr.io.networks.regulators import with_regulators
from tcr.model.network import Network
from tcr.model.switchgear import NODE_SUMS, separable, separated


def from_powsybl(model: Any, name: str = "pypowsybl network") -> Network:
    """Convert a `pypowsybl.network.Network`, which is left unchanged. `name` stands for it in messages.

    Ids are the model's own, and units have no prices. What is not modelled raises `InputError` or is listed in the
    result's `notes`.
    """
    per_unit, model.per_unit = model.per_unit, False
    try:
        with np.errstate(all="ignore"):
            return convert(model, Faults(name))
    finally:
        model.per_unit = per_unit


def convert(
    model: Any,
    faults: Faults,
    *,
    more_limits: pd.DataFrame | None = None,
    places: pd.DataFrame | None = None,
    slopes: pd.Series | None = None,
) -> Network:
    """`more_limits`, the substations' `places` and the compensators' `slopes` are what the import left out."""
    document = check_model(model, faults)
    topology = Topology(model, document)
    sets = limit_sets(model, document, pd.DataFrame() if more_limits is None else more_limits, faults)
    branches = with_ratings(sets, read_branches(model, topology, faults), faults)
    taps = read_taps(model, branches)
    couplers = _rated_couplers(topology.switches)
    links, emulated = read_hvdc(model, topology, faults)
    lines = _stacked(with_shift_ranges(branches, taps), couplers, emulated)

    slopes = tables.slopes_kv_per_mvar(model) if slopes is None else slopes
    units = read_units(model, topology, links, slopes, faults)
    units["slack_rank"] = units["p_max_mw"].where(units["holds_voltage"] & units["exchange"].ne(True), -np.inf)
    loads, shunts = _loads(model, topology, faults), _shunts(model, topology, faults)
    drawn = _stacked(loads, shunts).reindex(columns=["bus", "node", *NODE_SUMS])
    places = model.get_extensions("substationPosition") if places is None else places
    buses = _buses(topology, _summed(drawn, "bus", topology.buses.index), hanging_mvar(branches), places)
    buses = buses.assign(**_roles(model, topology, units, faults))
    add_shifters(model, lines, topology.buses["kv"], faults)
    add_controls(document, units, faults)
    add_load_models(document, loads, faults)
    nodes = topology.nodes()
    network = assemble(
        BASE_MVA,
        buses,
        lines,
        units,
        faults,
        links=links,
        loads=loads,
        switches=topology.switches.drop(couplers.index),
        nodes=nodes.join(_summed(drawn, "node", nodes.index)),
        priced=False,
        shunts_in_dc=False,
    )

    aliases = topology.aliases | (topology.psse_numbers() if model.source_format == "PSS/E" else {})
    aliases = {alias: network.bus_aliases.get(bus, bus) for alias, bus in aliases.items() if alias not in buses.index}
    cure = "Disable its angle droop in the file and give its set point"
    network = replace(
        network,
        bus_aliases=aliases | network.bus_aliases,
        disconnected=_disconnected(model),
        taps=taps if len(taps) else None,
        linear_only=tuple(f"HVDC line {name} emulates an AC line. {cure}" for name in emulated.index),
    )
    network = with_regulators(network, read_regulators(model, topology, branches), faults.file)
    network = without_dead_loads(network)
    has_rated_switch = topology.switches.index.isin(sets["element_id"]).any()
    return _with_rated_switches(network, switch_ratings(sets, topology.switches)) if has_rated_switch else network


def _disconnected(model: Any) -> tuple[str, ...]:
    machines = [read(attributes=["connected"])["connected"] for read in (model.get_generators, model.get_batteries)]
    return tuple(name for connected in machines for name in connected.index[~connected.to_numpy(bool)])


def _stacked(*parts: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([part for part in parts if len(part)] or parts[:1])


def _rated_couplers(switches: pd.DataFrame) -> pd.DataFrame:
    """UCTE-DEF's busbar couplers that have a limit, as branches."""
    limit_a = pd.to_numeric(switches.reindex(columns=["currentLimit"])["currentLimit"], errors="coerce")
    rating_mw = current_as_mva(limit_a / 1000, switches["kv"])
    couplers = switches[["from_node", "to_node", "closed"]].set_axis(["from_bus", "to_bus", "in_service"], axis=1)
    couplers = couplers.assign(r_pu=0.0, x_pu=0.0, g_pu=0.0, b_pu=0.0, shift_deg=0.0, tap=1.0)
    return couplers.assign(**dict.fromkeys(TERMS, rating_mw))[limit_a.between(0, 99_999, "neither")]


def _with_rated_switches(network: Network, limits_mva: pd.DataFrame) -> Network:
    """A switch with a limit is a line, since its own flow counts. One that leads to nothing live stays as it is."""
    limits_mva = limits_mva[limits_mva.index.isin(separable(network))]
    if limits_mva.empty:
        return network
    network = separated(network, limits_mva.index)
    rating_mw, emergency_mw, short_term_mw = completed(limits_mva.to_numpy(float)).T
    rated = np.isfinite(rating_mw)
    lines = network.lines.copy()
    lines.loc[limits_mva.index, "rating_mw"] = rating_mw
    for term, limit_mw in (("emergency", emergency_mw), ("short_term", short_term_mw)):
        lines.loc[limits_mva.index, f"{term}_ratio"] = np.where(rated, limit_mw / rating_mw, 1.0)
        lines.loc[limits_mva.index, f"{term}_mw"] = np.where(rated, np.inf, limit_mw)
    note = f"Switches with a limit are lines: {listed(limits_mva.index)}."
    return replace(network, lines=lines, notes=(*network.notes, note))


def _connected(table: pd.DataFrame, topology: Topology, faults: Faults, kind: str) -> pd.DataFrame:
    connected = table["connected"].astype(bool)
    faults.note(table.index, ~connected, f"{kind} out of service are left out")
    return table.assign(bus=topology.bus_of(table), node=topology.node_of(table))[connected]


def _loads(model: Any, topology: Topology, faults: Faults) -> pd.DataFrame:
    table = _connected(model.get_loads(attributes=[*tables.PLACE, "p0", "q0"]), topology, faults, "Loads")
    return table[["bus", "node"]].assign(load_mw=table["p0"], load_mvar=table["q0"])


def _shunts(model: Any, topology: Topology, faults: Faults) -> pd.DataFrame:
    """The shunts, and the fixed part of each static var compensator."""
    table = tables.shunts(model)
    faults.note(table.index, table["regulating"], "Shunts that regulate stay at their saved step")
    fixed_part = model.get_extensions("standbyAutomaton")["b0"]
    compensators = model.get_static_var_compensators(attributes=tables.PLACE).loc[fixed_part.index]
    table = _connected(_stacked(table, compensators.assign(g=0.0, b=fixed_part)), topology, faults, "Shunts")
    squared_kv = topology.kv(table["voltage_level_id"]) ** 2
    return table[["bus", "node"]].assign(shunt_mw=table["g"] * squared_kv, shunt_mvar=table["b"] * squared_kv)


def _summed(drawn: pd.DataFrame, place: str, index: pd.Index) -> pd.DataFrame:
    return drawn.groupby(place)[NODE_SUMS].sum().reindex(index, fill_value=0.0).astype(float)


def _buses(topology: Topology, drawn: pd.DataFrame, branch_mvar: pd.Series, places: pd.DataFrame) -> pd.DataFrame:
    own = topology.buses
    level = topology.levels.loc[own["level"]].set_axis(own.index)
    # A star point or a boundary is no part of the voltage level that it is drawn in.
    limited = ~own["inner"].astype(bool)
    place = places.reindex(level["substation_id"]).set_axis(own.index)
    columns = {
        "load_mw": drawn["load_mw"] + own["fictitious_p0"].astype(float).fillna(0.0),
        "load_mvar": drawn["load_mvar"] + own["fictitious_q0"].astype(float).fillna(0.0),
        "shunt_mw": drawn["shunt_mw"],
        "shunt_mvar": drawn["shunt_mvar"] + branch_mvar.reindex(own.index, fill_value=0.0),
        "v_min_pu": (level["low_voltage_limit"].where(limited) / own["kv"]).fillna(0.0),
        "v_max_pu": (level["high_voltage_limit"].where(limited) / own["kv"]).replace(0.0, np.inf).fillna(np.inf),
        # The library gives 1 kV to a bus of which the file states no voltage.
        "kv": own["kv"].mask(own["kv"] == 1),
        "x": place["longitude"],
        "y": place["latitude"],
    }
    return pd.DataFrame(columns)


def _roles(model: Any, topology: Topology, units: pd.DataFrame, faults: Faults) -> dict[str, pd.Series]:
    buses = topology.buses.index
    held = units[units["holds_voltage"]].groupby("bus")["v_set_pu"]
    spread = held.max() - held.min()
    faults.note(spread.index, spread > 1e-6, "Where units hold different voltages the first counts, at buses")
    v_set_pu = held.first().reindex(buses).astype(float)

    slacks = list(model.get_extensions("slackTerminal")["bus_id"].map(topology.names).dropna())
    if not slacks:
        priority = model.get_extensions("referencePriorities")["priority"]
        slacks = list(units["bus"].reindex(priority.index[priority == priority[priority > 0].min()]).dropna())
    reference = buses.isin(slacks)
    role = pd.Series(np.select([reference, v_set_pu.notna()], ["reference", "pv"], "pq"), buses, object)
    # A stopped unit's set point holds once the candidates start it.
    v_set_pu = v_set_pu.fillna(units.groupby("bus")["v_set_pu"].first().astype(float))
    solved_pu = topology.buses["v_pu"].astype(float)
    return {"role": role, "v_set_pu": v_set_pu.fillna(solved_pu.where(reference & (solved_pu > 0))).fillna(1.0)}
