"""What the map shows in an interval, and which of it deserves a label."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Annotated

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.model.network import Network
from tcr.reports.reading.words import number, shortened

LONGEST_NAME = 30
# So many overloaded or costly lines come before all else.
MOST_GRAVE = 6
# No map has room for more.
MOST_OF_A_SORT = 50
TIGHT = 0.9
# A certified flow sits on its limit to within the solver's rounding, which must not be drawn as an overload.
OVERLOADED = 1.0005


@dataclass(frozen=True, eq=False)
class Scene:
    """The state of the grid in one interval.

    Attributes:
        loading: as a share of the line's limit.
        cost: what the certificates charge to the line.
        out: whether a line that is normally in service is not.
        moved_mw: the net redispatch of the bus's units.
        at_voltage_limit: whether the bus's voltage is at or past a limit.
        line_orders: what is done to a line, in words, by its position.
        link_mw: the new flow of a link, by its position.
        interfaces: the positions of the lines of each interface that is at or past a limit.
    """

    loading: Annotated[Floats, "n_line"]
    cost: Annotated[Floats, "n_line"]
    out: Annotated[Bools, "n_line"]
    moved_mw: Annotated[Floats, "n_bus"]
    at_voltage_limit: Annotated[Bools, "n_bus"]
    line_orders: dict[int, str] = field(default_factory=dict)
    link_mw: dict[int, float] = field(default_factory=dict)
    interfaces: dict[str, Ints] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Place:
    """Something of interest: the positions of its buses, and its label."""

    buses: Ints
    text: str


def overview(scenes: Sequence[Scene]) -> Scene:
    """All intervals in one: each line's highest loading and whole cost, and each bus's largest move."""
    moved_mw = np.array([scene.moved_mw for scene in scenes])
    largest = abs(moved_mw).argmax(axis=0)
    return Scene(
        loading=np.max([scene.loading for scene in scenes], axis=0),
        cost=np.sum([scene.cost for scene in scenes], axis=0),
        out=np.any([scene.out for scene in scenes], axis=0),
        moved_mw=moved_mw[largest, np.arange(len(largest))],
        at_voltage_limit=np.any([scene.at_voltage_limit for scene in scenes], axis=0),
        interfaces={name: lines for scene in scenes for name, lines in scene.interfaces.items()},
    )


def places_of(network: Network, scene: Scene, found_wrong: Annotated[Bools, "n_line"]) -> list[Place]:
    """Most important first: interfaces, the lines that are overloaded or cost money, and then each other sort."""

    def line(position: int) -> Place:
        loading = f"{scene.loading[position]:.0%}" if scene.loading[position] else ""
        states = [
            loading,
            "out" if scene.out[position] and position not in scene.line_orders else "",
            scene.line_orders.get(position),
        ]
        said = ", ".join(filter(None, states))
        ends = np.array([network.from_index[position], network.to_index[position]])
        return _place(ends, "line", network.lines.index[position], said)

    def bus(position: int) -> Place:
        moved_mw = scene.moved_mw[position]
        said = f"{number(moved_mw, signed=True)} MW" if moved_mw else "voltage"
        return _place(np.array([position]), "bus", network.buses.index[position], said)

    def link(position: int) -> Place:
        said = f"set to {number(scene.link_mw[position])} MW"
        return _place(link_ends(network)[position], "link", network.links.index[position], said)

    def interface(name: str) -> Place:
        lines = scene.interfaces[name]
        return _place(np.r_[network.from_index[lines], network.to_index[lines]], "interface", name, "at its limit")

    overloaded = scene.loading >= OVERLOADED
    ranked = np.lexsort((-scene.loading, -scene.cost, ~overloaded))
    dearest = ranked[np.argsort(-scene.cost[ranked], kind="stable")][:1]
    grave = [*dearest[scene.cost[dearest] > 0], *ranked[(overloaded | (scene.cost > 0))[ranked]]]
    tight = ranked[scene.loading[ranked] >= TIGHT]
    moved = np.argsort(-abs(scene.moved_mw), kind="stable")[: np.count_nonzero(scene.moved_mw)]
    sorts = (
        map(line, grave[MOST_GRAVE:]),
        map(line, np.flatnonzero(scene.out).tolist()),
        map(line, scene.line_orders),
        map(link, scene.link_mw),
        map(bus, moved[:MOST_OF_A_SORT]),
        map(bus, np.flatnonzero(scene.at_voltage_limit)[:MOST_OF_A_SORT].tolist()),
        map(line, tight[:MOST_OF_A_SORT]),
        map(line, np.flatnonzero(found_wrong)[:MOST_OF_A_SORT].tolist()),
    )
    in_turn = [place for turn in zip_longest(*sorts) for place in turn if place]
    places = [*map(interface, scene.interfaces), *map(line, grave[:MOST_GRAVE]), *in_turn]
    return list({place.text: place for place in places}.values())


def link_ends(network: Network) -> Annotated[Ints, "n_link 2"]:
    """The positions of each link's two buses."""
    return np.transpose([network.buses.index.get_indexer(network.links[end]) for end in ("from_bus", "to_bus")])


def _place(buses: Ints, kind: str, name: str, said: str) -> Place:
    named = f"{kind} {shortened(name, LONGEST_NAME)}"
    return Place(buses, f"{named}: {said}" if said else named)
