"""What the grid must survive."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd

from tcr.model.network import Network


@dataclass(frozen=True)
class Contingency:
    """Lines, units, links and buses, by id, that are lost together. A line of several `circuits` loses one of them.

    A bus takes with it whatever is connected to it at the time.
    """

    name: str
    lines: tuple[str, ...] = ()
    units: tuple[str, ...] = ()
    links: tuple[str, ...] = ()
    buses: tuple[str, ...] = ()


def names_of(listed: Iterable[str | Contingency]) -> list[str]:
    """The name that each entry has once it is resolved."""
    return [entry if isinstance(entry, str) else entry.name for entry in listed]


def resolve(network: Network, listed: Iterable[str | Contingency]) -> tuple[Contingency, ...]:
    """Each entry as a `Contingency` of line ids. A plain id is the outage of that line or element, named by the id.

    The windings of a transformer are one element, so naming it or any of them takes them all. A bus becomes the lines
    and links that end at it in this network, which cuts off its loads and units.
    """
    members: dict[str, tuple[str, ...]] = {}
    windings: dict[str, list[str]] = {}
    for line, element in network.lines["element"].items():
        if element:
            windings.setdefault(element, []).append(str(line))
    for element, own in windings.items():
        members |= dict.fromkeys((element, *own), tuple(own))

    resolved = []
    for entry in listed:
        contingency = Contingency(entry, (entry,)) if isinstance(entry, str) else entry
        named = (*contingency.lines, *_ending_at(network.lines, contingency.buses))
        lines = dict.fromkeys(line for name in named for line in members.get(name, (name,)))
        links = dict.fromkeys((*contingency.links, *_ending_at(network.links, contingency.buses)))
        resolved.append(Contingency(contingency.name, tuple(lines), contingency.units, tuple(links)))
    return tuple(resolved)


def _ending_at(branches: pd.DataFrame, buses: tuple[str, ...]) -> Iterable[str]:
    return branches.index[branches["from_bus"].isin(buses) | branches["to_bus"].isin(buses)] if buses else ()
