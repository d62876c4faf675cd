"""Giving a network's elements other ids."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from tcr.errors import InputError, Problem
from tcr.model.network import Network

_ELEMENTS = ("lines", "units", "links", "loads", "switches")
# The ids that a reader makes of an element's own, as for the windings and the star point of a transformer.
_ENDINGS = (" 1", " 2", " 3", " hv", " mv", " lv", " star", " boundary", " from", " to")


def with_new_ids(network: Network, new_ids: Mapping[str, str], file: str) -> Network:
    """Every bus and element under its new id. Blanks within an old id need not be exact."""
    if not new_ids:
        return network
    by_words = {" ".join(old.split()): new for old, new in new_ids.items()}
    wholes = {*network.lines["element"], *network.links.index, *network.units.index[network.units["exchange"]]}
    for whole in {" ".join(name.split()) for name in wholes} & by_words.keys():
        by_words = {whole + ending: by_words[whole].rstrip() + ending for ending in _ENDINGS} | by_words

    def new_id(old: str) -> str:
        halves = old.split(" + ")  # of a tie line
        return by_words.get(" ".join(old.split())) or " + ".join(by_words.get(" ".join(x.split()), x) for x in halves)

    tables = {name: table.rename(index=new_id) for name in _ELEMENTS if (table := getattr(network, name)) is not None}
    tables["lines"]["element"] = tables["lines"]["element"].map(new_id)
    if network.taps is not None:
        tables["taps"] = network.taps.assign(line=network.taps["line"].map(new_id))
    if network.nodes is not None and network.terminals is not None:
        tables["nodes"] = network.nodes.rename(index=new_id)
        tables["switches"][["from_node", "to_node"]] = tables["switches"][["from_node", "to_node"]].map(new_id)
        ends = [terminal.split(" ", 1) for terminal in network.terminals.index]
        index = pd.Index([f"{end} {new_id(element)}" for end, element in ends], object, name="terminal")
        tables["terminals"] = network.terminals.map(new_id).set_axis(index)
    aliases = {new_id(alias): bus for alias, bus in network.bus_aliases.items()}
    network = replace(network, bus_aliases=aliases, **tables)  # type: ignore[arg-type]
    network = with_bus_ids(network, {bus: new_id(bus) for bus in network.buses.index if new_id(bus) != bus})

    for name in ("buses", *_ELEMENTS):
        if (table := getattr(network, name)) is not None and table.index.has_duplicates:
            what = f"aliases give two of its {name} the id {table.index[table.index.duplicated()][0]!r}"
            raise InputError(Problem(file, "", what, "Delete that alias: both ids are in use here."))
    return network


def with_bus_ids(network: Network, new_ids: Mapping[str, str]) -> Network:
    """The network with some buses under other ids. Each still answers to its old one."""
    if not new_ids:
        return network

    def new_id(old: str) -> str:
        return new_ids.get(old, old)

    tables = {"buses": network.buses.rename(index=new_id)}
    for name in ("buses", "lines", "links", "units", "loads", "nodes"):
        if (table := tables.get(name, getattr(network, name))) is not None:
            columns = table.columns.intersection(["bus", "from_bus", "to_bus", "held_bus"])
            tables[name] = table.assign(**{column: table[column].map(new_id).astype(object) for column in columns})
    aliases = {alias: new_id(bus) for alias, bus in network.bus_aliases.items()} | dict(new_ids)
    aliases = {alias: bus for alias, bus in aliases.items() if alias not in tables["buses"].index}
    return replace(network, bus_aliases=aliases, **tables)  # type: ignore[arg-type]
