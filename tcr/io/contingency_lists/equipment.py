"""A network's equipment as PSS/E's other files name it: by bus numbers and a circuit or machine id."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from dataclasses import dataclass

import pandas as pd

from tcr.io.networks.psse.case import BusNames
from tcr.model.network import Network

_BRANCH = re.compile(r"[LT]-([0-9]+(?:-[0-9]+){1,2})-(.*?)(?: #[0-9]+)?")
_MACHINE = re.compile(r"B([0-9]+)-G(.*?)(?: #[0-9]+)?")
# The lines, units and links that stand for a DC line or a FACTS device, with its name as the last group.
_DEVICE_PARTS = {
    "two-terminal": re.compile(r"(?:TwoTerminalDc|LccConverter-[0-9]+)-(.*)"),
    "vsc": re.compile(r"(?:VscDcTransmissionLine|VscConverter-[0-9]+)-(.*)"),
    "multi-terminal": re.compile(r"MultiTerminalDc-(.*?)(?:-[0-9]+)?"),
    "facts": re.compile(r"FactsDevice-(.*?)(?: (?:from|to) Mvar)?"),
}

# A kind, as in the contingencies table, and an id.
Element = tuple[str, str]
BranchKey = tuple[frozenset[int], str]


@dataclass(frozen=True)
class Branch:
    """A line, a transformer or a multi-section line. `lines` are the network's lines that it consists of."""

    name: str
    buses: tuple[int, ...]
    circuit: str
    lines: tuple[str, ...]

    @property
    def key(self) -> BranchKey:
        return frozenset(self.buses), self.circuit

    @property
    def elements(self) -> list[Element]:
        return [("line", line) for line in self.lines]


class Equipment:
    """Finds equipment by the ids that the PSS/E reader gives, which hold the numbers.

    Attributes:
        branches: the lines and transformers.
        groupings: the multi-section lines.
        buses: the `area`, `zone`, `owner`, `kv` and `name` of each bus that has a branch, by its number.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        lines = network.lines
        self.branches = _branches(lines["element"].mask(lines["element"] == "", lines.index.to_series()))
        self.groupings = _branches(lines["grouping"])
        self.by_key: dict[BranchKey, list[Branch]] = defaultdict(list)
        for branch in (*self.branches, *self.groupings):
            self.by_key[branch.key].append(branch)

        from_bus, to_bus = lines["from_bus"].to_dict(), lines["to_bus"].to_dict()
        self.at_bus: dict[int, list[Branch]] = defaultdict(list)
        self._parts: dict[int, dict[str, None]] = defaultdict(dict)  # open switches may split a bus
        for branch in self.branches:
            first = branch.lines[0]
            ends = (
                [from_bus[line] for line in branch.lines]
                if len(branch.buses) == 3
                else [from_bus[first], to_bus[first]]
            )
            for number, bus in zip(branch.buses, ends, strict=False):
                self.at_bus[number].append(branch)
                self._parts[number][bus] = None
        first_parts = [next(iter(parts)) for parts in self._parts.values()]
        self.buses = network.buses.loc[first_parts, ["area", "zone", "owner", "kv", "name"]].set_axis(list(self._parts))
        self._names = BusNames(self.buses.index, self.buses["name"], self.buses["kv"].fillna(0.0))

        self._machines: dict[tuple[int, str], list[str]] = defaultdict(list)
        for name in dict.fromkeys([*network.units.index, *network.disconnected]):
            if machine := _MACHINE.fullmatch(name):
                self._machines[int(machine[1]), machine[2].strip().upper()].append(name)

    def number(self, bus: str) -> int | None:
        """The number of a bus that is given by that, or by its name and kV."""
        found = int(bus) if bus.isascii() and bus.isdecimal() else self._names.find(bus)
        return None if math.isnan(found) else int(found)

    def machine(self, bus: int, own_id: str) -> list[Element] | None:
        """None if there is no such machine, and nothing if it is out of service."""
        names = self._machines.get((bus, own_id))
        return None if names is None else [("unit", name) for name in names if name in self.network.units.index]

    def device(self, kind: str, name: str) -> list[Element] | None:
        """All that stands for a DC line or a FACTS device. None if there is none, and nothing if it is blocked."""

        def is_part(own_id: str) -> bool:
            part = _DEVICE_PARTS[kind].fullmatch(own_id)
            return part is not None and part[1].upper().split() == name.split()

        tables = {"link": self.network.links, "unit": self.network.units, "line": self.network.lines}
        parts = [(noun, own_id) for noun, table in tables.items() for own_id in filter(is_part, table.index)]
        return parts if parts or any(map(is_part, self.network.disconnected)) else None

    def generators_at(self, numbers: set[int]) -> list[Element]:
        units = self.network.units
        return [("unit", name) for name in units.index[units["bus"].isin(self._ids(numbers)) & ~units["exchange"]]]

    def injections_at(self, number: int) -> list[Element]:
        """The units and links at a bus."""
        buses, units, links = self._ids({number}), self.network.units, self.network.links
        at_an_end = links["from_bus"].isin(buses) | links["to_bus"].isin(buses)
        found = {"unit": units.index[units["bus"].isin(buses)], "link": links.index[at_an_end]}
        return [(kind, name) for kind, names in found.items() for name in names]

    def is_dead_end(self, number: int) -> bool:
        """Whether a bus has one branch and nothing else, as an idle tertiary has."""
        drawn = self.network.buses.loc[self._ids({number}), ["load_mw", "load_mvar", "shunt_mw", "shunt_mvar"]]
        return len(self.at_bus[number]) == 1 and not self.injections_at(number) and not drawn.to_numpy().any()

    def _ids(self, numbers: set[int]) -> list[str]:
        return [bus for number in numbers for bus in self._parts.get(number, ())]


def _branches(names: pd.Series) -> list[Branch]:
    """`names` has for each line the id of the branch that it is part of."""
    members: dict[str, list[str]] = defaultdict(list)
    for line, name in names.items():
        members[name].append(str(line))
    branches = []
    for name, lines in members.items():
        if found := _BRANCH.fullmatch(name):
            buses = tuple(map(int, found[1].split("-")))
            branches.append(Branch(name, buses, found[2].strip().upper(), tuple(lines)))
    return branches
