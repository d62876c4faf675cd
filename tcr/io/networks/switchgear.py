"""A reader's switches as the `nodes`, `switches` and `terminals` of a `Network`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from tcr.model.network import Network
from tcr.model.switchgear import NODE_SUMS, TERMINALS, terminal_ids


def with_switchgear(
    network: Network,
    tables: Mapping[str, pd.DataFrame | None],
    switches: pd.DataFrame,
    inner_nodes: pd.DataFrame | None,
) -> Network:
    """`network` has its buses merged, and `tables` are the reader's own from before that.

    A switch's side is one of `inner_nodes`, or else one of the reader's buses, which is then a busbar.
    """
    buses = tables["buses"]
    assert buses is not None
    sides = pd.Index([*switches["from_node"], *switches["to_node"]]).unique()
    is_busbar = buses.index.isin(sides if inner_nodes is None else sides.difference(inner_nodes.index))
    busbars = buses.loc[is_busbar, NODE_SUMS].assign(bus=buses.index[is_busbar], busbar=True, feeder=False)
    nodes = pd.concat([part for part in (busbars, inner_nodes) if part is not None and len(part)])
    nodes["bus"] = [network.bus_aliases.get(bus, bus) for bus in nodes["bus"]]

    ends = []
    for (name, column), node_column in TERMINALS.items():
        if (table := tables[name]) is not None and len(table):
            node = (
                table[node_column].where(table[node_column].notna(), table[column])
                if node_column in table
                else table[column]
            )
            ends.append(node.set_axis(terminal_ids(name, column, table.index)))
    terminals = pd.concat(ends).to_frame("node") if ends else pd.DataFrame({"node": []})
    return replace(
        network,
        nodes=nodes[["bus", "busbar", "feeder", *NODE_SUMS]].rename_axis("node"),
        switches=switches[["from_node", "to_node", "closed"]].rename_axis("switch"),
        terminals=terminals[terminals["node"].isin(nodes.index)],
    )
