"""Giving the networks of several hours the same buses, although their substations split and join."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import pandas as pd

from tcr.model.network import Network
from tcr.model.switchgear import couplers_among, separated, with_ties


def on_common_buses(networks: Sequence[Network], named: Collection[str]) -> list[Network]:
    """The networks, in which a busbar is on a bus of one id throughout. The earlier network's ids go first.

    A coupler that is open in one network and closed in another becomes a line in all, as do the `named` switches.
    Two buses that some network joins by other means are tied there by a line `<bus> - <bus>`.
    """
    moving = _moving_switches(networks)
    couplers = {name for network in networks for name in couplers_among(network, moving)}
    known: dict[str, str] = {}
    split = [separated(separated(network, named), couplers, strict=False) for network in networks]
    alike = [_named_alike(network, known) for network in split]
    every_bus = {bus for network in alike for bus in network.buses.index}
    return [_with_merged_buses(network, every_bus) for network in alike]


def _moving_switches(networks: Sequence[Network]) -> pd.Index:
    states = [network.switches["closed"] for network in networks if network.switches is not None]
    if not states:
        return pd.Index([], dtype=object)
    counts = pd.concat(states).groupby(level=0).nunique()
    return counts.index[counts > 1]


def _named_alike(network: Network, known: dict[str, str]) -> Network:
    """A reader names joined busbars after one of them. `known` has each busbar's bus so far, and gains the new ones."""
    members = {bus: [bus] for bus in network.buses.index}
    if network.nodes is not None:
        for busbar, bus in network.nodes.loc[network.nodes["busbar"], "bus"].items():
            members.get(bus, []).append(str(busbar))
    taken, new_ids = set(members), {}
    for bus, busbars in members.items():
        is_settled = known.get(bus) == bus
        free = [known[busbar] for busbar in busbars if busbar in known and known[busbar] not in taken]
        if free and not is_settled:
            new_ids[bus] = free[0]
            taken.add(free[0])
    for bus, busbars in members.items():
        name = new_ids.get(bus, bus)
        known[name] = name
        for busbar in busbars:
            known.setdefault(busbar, name)
    return _with_bus_ids(network, new_ids)


def _with_bus_ids(network: Network, new_ids: Mapping[str, str]) -> Network:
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
    return replace(network, bus_aliases=aliases, **tables)


def _with_merged_buses(network: Network, every_bus: set[str]) -> Network:
    """A bus that is merged into another here stays tied to it, so that its meters and its loads still count."""
    merged = {alias: bus for alias, bus in network.bus_aliases.items() if alias in every_bus}
    if not merged:
        return network
    empty = dict.fromkeys(["load_mw", "load_mvar", "shunt_mw", "shunt_mvar"], 0.0)
    added = network.buses.loc[list(merged.values())].set_axis(list(merged)).assign(role="pq", held_bus="", **empty)
    ends = {"from_bus": list(merged.values()), "to_bus": list(merged), "in_service": True}
    ties = pd.DataFrame(ends, [f"{bus} - {alias}" for alias, bus in merged.items()])
    return replace(network, buses=pd.concat([network.buses, added]), lines=with_ties(network, ties))
