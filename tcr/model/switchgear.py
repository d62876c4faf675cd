"""Switches and busbars, which a power flow does not see until a study names one.

A closed switch makes one bus of its two sides. `separated` undoes that for some switches, and makes each a line of
almost no impedance. The switching log, the contingencies and the repair then open it like any other line.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from tcr.arrays import Bools, Ints
from tcr.errors import InputError, Problem
from tcr.model.network import DEFAULTS, Network

# Stands in for a reactance of zero where the branch's own flow is needed. Smaller would cost the solvers accuracy.
TIE_REACTANCE_PU = 5e-8

NODE_SUMS = ["load_mw", "load_mvar", "shunt_mw", "shunt_mvar"]
# Each column that holds an element's bus, with the one in which a reader may give its node.
TERMINALS = {
    ("lines", "from_bus"): "from_node",
    ("lines", "to_bus"): "to_node",
    ("links", "from_bus"): "from_node",
    ("links", "to_bus"): "to_node",
    ("units", "bus"): "node",
    ("loads", "bus"): "node",
}
_TIE = {
    **{"r_pu": 0.0, "x_pu": TIE_REACTANCE_PU, "g_pu": 0.0, "b_pu": 0.0, "tap": 1.0, "shift_deg": 0.0},
    **{"rating_mw": np.inf, "emergency_ratio": 1.0},
}


def terminal_ids(table: str, column: str, elements: pd.Index) -> pd.Index:
    """The rows of `Network.terminals` for one end of these elements."""
    return pd.Index([f"{table}.{column} {name}" for name in elements], dtype=object, name="terminal")


def is_switch(network: Network) -> Bools:
    """Which lines are switches that have been separated."""
    return network.lines.index.isin([] if network.switches is None else network.switches.index)


def is_tie(network: Network) -> Bools:
    """Which lines only join two parts of a substation: unrated switches, and what stands for one."""
    lines = network.lines
    has_no_impedance = (lines["x_pu"] == TIE_REACTANCE_PU) & (lines["r_pu"] == 0) & (lines["element"] == "")
    return (has_no_impedance & np.isinf(lines["rating_mw"])).to_numpy()


def separable(network: Network) -> pd.Index:
    """The switches with a bus on each side."""
    if network.nodes is None or network.switches is None:
        return pd.Index([], dtype=object)
    live = network.nodes.index[network.nodes["bus"] != ""]
    return network.switches.index[network.switches[["from_node", "to_node"]].isin(live).all(axis=1)]


def couplers_of(network: Network, busbars: Iterable[str]) -> pd.Index:
    """The switches to separate, so that each of these busbars is a bus with only its own feeders."""
    nodes, switches = network.nodes, network.switches
    if nodes is None or switches is None:
        return pd.Index([], dtype=object)
    couplers = np.zeros(len(switches), bool)
    for busbar in nodes.index.intersection(list(busbars)):
        at_from, at_to = switches["from_node"] == busbar, switches["to_node"] == busbar
        adjacent = (at_from | at_to).to_numpy()
        part = _parts(nodes, switches[~adjacent])
        far_node = nodes.index.get_indexer(switches["to_node"].where(at_from, switches["from_node"]))
        reaches_busbar = np.isin(part[far_node], part[nodes["busbar"].to_numpy(bool)])
        couplers |= adjacent & reaches_busbar & switches["closed"].to_numpy(bool)
    return switches.index[couplers]


def couplers_among(network: Network, names: pd.Index) -> pd.Index:
    """Those of these switches that are closed, and lie on a way from one busbar to another."""
    nodes, switches = network.nodes, network.switches
    if nodes is None or switches is None:
        return pd.Index([], dtype=object)
    is_named = switches.index.isin(names)
    part = _parts(nodes, switches[~is_named & ~switches.index.isin(network.lines.index)])
    has_busbar = np.bincount(part, nodes["busbar"].to_numpy(bool)) > 0
    ways = switches[is_named & switches["closed"]]
    while True:
        sides = np.array([part[nodes.index.get_indexer(ways[end])] for end in ("from_node", "to_node")])
        is_dead_end = ~has_busbar & (np.bincount(sides.ravel(), minlength=len(has_busbar)) == 1)
        leads_nowhere = is_dead_end[sides].any(axis=0) | (sides[0] == sides[1])
        if not leads_nowhere.any():
            return ways.index
        ways = ways[~leads_nowhere]


def with_ties(network: Network, ties: pd.DataFrame) -> pd.DataFrame:
    """The network's lines, and an unrated one for each row of `from_bus`, `to_bus` and `in_service`."""
    added = replace(network, lines=ties.assign(**_TIE)).lines
    return pd.concat([network.lines, added]).rename_axis(network.lines.index.name)


def separated(network: Network, names: Iterable[str], *, strict: bool = True) -> Network:
    """The network, which must have no changes, with each named switch as an unrated line.

    Of a bus's parts, the one with the busbar that it is named after keeps its id. Another takes that of its first
    busbar, else of its first node. A name that is no switch, or is a line already, is passed over. If `strict`,
    a switch is refused whose closing would bring back an element that the file has switched off.
    """
    assert network.changes is None
    nodes, switches = network.nodes, network.switches
    if nodes is None or switches is None:
        return network
    is_line = switches.index.isin(network.lines.index)
    chosen = switches.index.isin(list(names)) & ~is_line
    if not chosen.any():
        return network

    part = _parts(nodes, switches[~chosen & ~is_line])
    ties = switches[chosen]
    sides = np.r_[nodes.index.get_indexer(ties["from_node"]), nodes.index.get_indexer(ties["to_node"])]
    if strict:
        _refuse_dead_feeders(nodes, ties, part, sides)
    bus = _bus_names(nodes, part, sides)
    moved = nodes.assign(new_bus=bus)[bus != nodes["bus"]]

    tables = _reconnected(network, moved)
    ends = {"from_bus": ties["from_node"].map(bus), "to_bus": ties["to_node"].map(bus), "in_service": ties["closed"]}
    tables["lines"] = with_ties(replace(network, lines=tables["lines"]), pd.DataFrame(ends))
    buses = _split_buses(network.buses, moved, tables["units"]) if len(moved) else network.buses
    buses = buses.fillna({name: value for name, value in DEFAULTS["buses"].items() if isinstance(value, str)})
    aliases = network.bus_aliases | dict(moved.loc[moved["busbar"], "new_bus"])
    aliases = {alias: name for alias, name in aliases.items() if alias not in buses.index}
    return replace(network, buses=buses, nodes=nodes.assign(bus=bus), bus_aliases=aliases, **tables)


def _parts(nodes: pd.DataFrame, switches: pd.DataFrame) -> Ints:
    """For each node, a number that it shares with those that the closed `switches` join it to."""
    closed = switches[switches["closed"]]
    ends = tuple(nodes.index.get_indexer(closed[end]) for end in ("from_node", "to_node"))
    joined = sp.coo_array((np.ones(len(closed)), ends), shape=(len(nodes),) * 2)
    return connected_components(joined, directed=False)[1]


def _refuse_dead_feeders(nodes: pd.DataFrame, ties: pd.DataFrame, part: Ints, sides: Ints) -> None:
    """What is switched off in the file was left out of the network, so closing its switch could not bring it back."""
    dead_feeders = part[(nodes["bus"] == "") & nodes["feeder"]]
    if (faulty := np.isin(part[sides], dead_feeders)).any():
        name = ties.index[faulty.argmax() % len(ties)]
        what = "it leads to a line, unit or load that the network file has switched off"
        raise InputError(Problem("network", f"switch {name}", what, "Name that element in place of its switch."))


def _bus_names(nodes: pd.DataFrame, part: Ints, sides: Ints) -> pd.Series:
    """Each node's bus after the split. A part that was in no bus becomes one only if it is one of the `sides`."""
    ranked = nodes.assign(part=part, namesake=nodes.index == nodes["bus"])
    first = ranked.sort_values(["namesake", "busbar"], ascending=False, kind="stable").drop_duplicates("part")
    dead = first["bus"] == ""
    keeps_name = np.where(dead, ~first["part"].isin(part[sides]), ~first["bus"].duplicated())
    name_of_part = pd.Series(np.where(keeps_name, first["bus"], first.index), first["part"])
    return pd.Series(name_of_part[part].to_numpy(object), nodes.index)


def _reconnected(network: Network, moved: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The tables of elements, with the terminals on `moved` nodes at their new buses."""
    assert network.terminals is not None
    tables = {table: getattr(network, table).copy() for table, _ in TERMINALS if getattr(network, table) is not None}
    for table, column in TERMINALS:
        if (elements := tables.get(table)) is None:
            continue
        node = network.terminals["node"].reindex(terminal_ids(table, column, elements.index))
        # The study may have put a unit on another bus, and an open end stands at the bus that it would close onto.
        follows = node.map(moved["bus"]).to_numpy() == elements[column].to_numpy()
        elements[column] = np.where(follows, node.map(moved["new_bus"]), elements[column])
    return tables


def _split_buses(buses: pd.DataFrame, moved: pd.DataFrame, units: pd.DataFrame) -> pd.DataFrame:
    """The buses with one more for each part, which takes its loads and shunts along."""
    by_part = moved.groupby("new_bus", sort=False)
    origin = by_part["bus"].first()
    added = buses.reindex(origin).set_axis(origin.index)
    added = added.fillna({"role": "pq", "v_set_pu": 1.0, "v_min_pu": 0.0, "v_max_pu": np.inf})
    added[NODE_SUMS] = by_part[NODE_SUMS].sum()
    kept = buses.copy()
    kept[NODE_SUMS] -= moved.groupby("bus")[NODE_SUMS].sum().reindex(buses.index, fill_value=0.0)
    every = pd.concat([kept, added]).rename_axis(buses.index.name)

    # Of a bus that held its voltage, the parts with a regulating unit do. The first of them may be the reference.
    parts = every.loc[[*origin[origin != ""].unique(), *origin.index]]
    whole = pd.Series(parts.index.map(lambda name: origin.get(name, name)), parts.index)
    holds = pd.Series(parts.index.isin(units.loc[units["holds_voltage"], "bus"]), parts.index) & (parts["role"] != "pq")
    leaders = holds.groupby(whole).idxmax()
    is_reference = (parts["role"] == "reference") & parts.index.isin(leaders)
    every.loc[parts.index, "role"] = np.select([is_reference, holds], ["reference", "pv"], "pq")

    # A switched shunt regulates from the part that has most of the bus's Mvar.
    has_shunt = parts.index.isin(abs(parts["shunt_mvar"]).groupby(whole).idxmax())
    every.loc[parts.index[~has_shunt], "held_bus"] = ""
    return every
