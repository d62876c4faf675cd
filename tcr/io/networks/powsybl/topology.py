"""The buses of a pypowsybl network, under ids that last.

pypowsybl numbers its electrical buses afresh whenever a switch moves. So where the file has buses of its own they keep
their ids, and where it has nodes and breakers a bus takes the id of its first busbar section.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from tcr.io.networks.powsybl.document import Document
from tcr.io.networks.powsybl.nodes import Nodes


class Topology:
    """`buses` has each bus's `level`, `kv` and solved `v_pu`, and whether it is an `inner` one that the file lacks.

    `switches` are all of the file's, with `from_node`, `to_node`, `closed` and `kv`.
    """

    def __init__(self, model: Any, document: Document) -> None:
        self.levels: pd.DataFrame = model.get_voltage_levels(all_attributes=True)
        self._detailed = self.levels.index[self.levels["topology_kind"] == "NODE_BREAKER"]
        electrical = model.get_buses(all_attributes=True)
        own = model.get_bus_breaker_view_buses(all_attributes=True)
        own = own[~own["voltage_level_id"].isin(self._detailed)]
        sections = model.get_busbar_sections(attributes=["voltage_level_id", "node", "bus_id"])
        busbars = sections.query("bus_id != ''")["bus_id"]

        calculated = electrical[electrical["voltage_level_id"].isin(self._detailed)]
        names = _first_by_value(own["bus_id"]) | {bus: bus for bus in calculated.index} | _first_by_value(busbars)
        self.names: dict[str, str] = {bus: name for bus, name in names.items() if bus}
        self.aliases = self.names | {busbar: self.names[bus] for busbar, bus in busbars.items()}

        columns = ["voltage_level_id", "v_mag", "fictitious_p0", "fictitious_q0"]
        parts = [own[columns], calculated[columns].rename(index=self.names)]
        buses = pd.concat([part for part in parts if len(part)] or parts[:1]).rename(columns={columns[0]: "level"})
        buses["kv"] = self.kv(buses["level"])
        self.buses = buses.assign(v_pu=buses["v_mag"] / buses["kv"], inner=False)
        switches = model.get_switches(all_attributes=True)
        among_nodes = switches["voltage_level_id"].isin(self._detailed)
        self._nodes = Nodes(switches[among_nodes], sections, document.wires)
        self._live_busbars = pd.Series(busbars.map(self.names).to_numpy(), self._nodes.busbars[busbars.index], object)
        self._feeders = [pd.Series([], dtype=object)]
        sides = {"bus_breaker_bus1_id": "from_node", "bus_breaker_bus2_id": "to_node"}
        switches = switches.rename(columns=sides).assign(closed=~switches["open"].astype(bool))
        switches.loc[among_nodes, list(sides.values())] = self._nodes.switches[list(sides.values())]
        self.switches: pd.DataFrame = switches.assign(kv=self.kv(switches["voltage_level_id"]))

    def kv(self, levels: pd.Series) -> np.ndarray:
        return self.levels["nominal_v"].reindex(levels).to_numpy(float)

    def bus_of(self, table: pd.DataFrame, side: str = "") -> pd.Series:
        """The bus of each row's terminal. Among nodes and breakers, a terminal that is switched off has none."""
        detailed = set(self._detailed)
        columns = (table[f"{name}{side}_id"] for name in ("voltage_level", "bus", "bus_breaker_bus"))
        buses = [self.names.get(bus) if level in detailed else own for level, bus, own in zip(*columns, strict=True)]
        return pd.Series([bus or np.nan for bus in buses], table.index, object)

    def node_of(self, table: pd.DataFrame, side: str = "") -> pd.Series:
        """The node of each row's terminal, or NaN where the file has buses. Each is remembered as a feeder's."""
        detailed = table[f"voltage_level{side}_id"].isin(self._detailed)
        nodes = pd.Series(np.nan, table.index, object)
        if detailed.any():
            among = table[detailed]
            nodes[detailed] = self._nodes.named(among[f"voltage_level{side}_id"], among[f"node{side}"])
            self._feeders.append(self.bus_of(among, side).set_axis(nodes[detailed]))
        return nodes

    def nodes(self) -> pd.DataFrame:
        """Each node's `bus`, and whether it has a `busbar` or a `feeder`, once `node_of` has seen every feeder."""
        known = pd.concat([self._live_busbars, *self._feeders])
        index = self._nodes.index
        at_busbar, at_feeder = index.isin(self._nodes.busbars), index.isin(pd.concat(self._feeders).index)
        return pd.DataFrame({"bus": self._nodes.buses(known), "busbar": at_busbar, "feeder": at_feeder}, index)

    def end_of(self, table: pd.DataFrame, side: str = "") -> pd.Series:
        """As `bus_of`, but an open end gets the bus that it would close onto, so that switching can close it."""
        buses, levels = self.bus_of(table, side), table[f"voltage_level{side}_id"]
        if (hanging := buses.isna()).any():
            nearest = self._nodes.nearest(list(self.node_of(table[hanging], side)), self._live_busbars.index)
            for name, busbar in zip(table.index[hanging], nearest, strict=True):
                own_name = f"{name.rstrip()} end {side}".rstrip()
                buses[name] = self.aliases[busbar] if busbar else self.add_bus(own_name, levels[name])
        return buses

    def add_bus(self, name: str, level: str) -> str:
        self.add_buses(pd.Series([level], [name]))
        return name

    def add_buses(self, levels: pd.Series) -> None:
        """Add buses that the file does not have, each with the voltage and the place of a voltage level."""
        added = pd.DataFrame({"level": levels, "kv": self.kv(levels), "inner": True})
        if len(added):
            self.buses = pd.concat([self.buses, added]) if len(self.buses) else added.reindex(columns=[*self.buses])

    def psse_numbers(self) -> dict[str, str]:
        """Aliases by PSS/E's bus numbers. The library calls bus 7 `B7`, or gives it the nodes of the level `VL7`."""
        numbers = {name[1:]: name for name in self.buses.index if re.fullmatch(r"B\d+", name)}
        whole = self.buses.loc[~self.buses["inner"], "level"].drop_duplicates(keep=False)
        numbers |= {level[2:]: name for name, level in whole.items() if re.fullmatch(r"VL\d+", level)}
        return numbers | {f"B{number}": name for number, name in numbers.items()}


def _first_by_value(buses: pd.Series) -> dict[str, str]:
    """For each electrical bus, the first of the ids that lie on it."""
    return {bus: name for name, bus in buses.drop_duplicates().items()}
