"""The buses of a case, and where each piece of equipment is connected.

Substation data split a bus into nodes. Nodes that closed switches join are then one bus here, named after its first
busbar, which is a node with no equipment.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from tcr.arrays import Bools, Ints
from tcr.io.networks.faults import Faults
from tcr.io.networks.psse.case import Case
from tcr.model.network import WARNING

ISOLATED = 4  # a bus's type
RATES = ["rate1", "rate2", "rate3"]
# Within this range a voltage can be a solved one or a set point.
PLAUSIBLE_PU = (0.8, 1.2)
_BREAKER = 2  # a switch's type
# DC lines, FACTS devices and induction machines are left out if they name a bus that the file lacks.
_MAY_DANGLE = ("D", "V", "N", "A", "I")

# A terminal's bus, its kind of equipment, the equipment's other buses, and its id.
_Terminal = tuple[int, str, tuple[int, ...], str]


class Topology:
    """Where things are connected.

    Attributes:
        records: the bus records, by number.
        buses: by id, each with its `number`, its place `x` and `y`, and whether it is the `main` one of that number.
        aliases: other ids of the buses.
        switches: the substations' switches, with their `id`, their buses and nodes, and if `closed` and `rated`.
    """

    def __init__(self, case: Case, faults: Faults) -> None:
        self._faults = faults
        self.records = _bus_records(case, faults)
        self._nodes = nodes = _nodes(case, self.records, faults)
        self.switches = switches = _switches(case, nodes, faults)
        self._node_of = _terminals(case, nodes, faults)
        nodes["terminals"] = np.bincount(list(self._node_of.values()), minlength=len(nodes))

        # A switch with a rating stays a branch, so that its flow is known.
        nodes["part"] = self._joined(switches["closed"])
        nodes["group"] = self._joined(switches["closed"] & ~switches["rated"])
        nodes["part_terminals"] = nodes.groupby("part")["terminals"].transform("sum")
        self._name_nodes()
        self._split = self._split_numbers()
        self.buses, self.aliases = self._buses_and_aliases()
        self._main = pd.Series(self.buses.index, self.buses["number"])[self.buses["main"].to_numpy()]
        for side in ("from", "to"):
            switches[f"{side}_bus"] = nodes["bus"].to_numpy()[switches[f"{side}_index"]]
            switches[f"{side}_node"] = nodes["id"].to_numpy()[switches[f"{side}_index"]]

    def kv(self, numbers: pd.Series) -> pd.Series:
        """Base voltages, with NaN where the file has none."""
        return numbers.map(self.records["baskv"].where(self.records["baskv"] > 0))

    def solved_pu(self, numbers: pd.Series) -> pd.Series:
        """The file's voltages, with 1 pu for any that no solution would have."""
        voltage_pu = numbers.map(self.records["vm"])
        return voltage_pu.where(voltage_pu.between(0.5, 1.5), 1.0)

    def energised(self, numbers: pd.Series) -> pd.Series:
        return numbers.map(self.records["ide"]) < ISOLATED

    def connect(
        self, kind: str, numbers: pd.Series, ids: pd.Series, in_service: pd.Series, others: Iterable[pd.Series] = ()
    ) -> pd.DataFrame:
        """Each terminal's `bus`, its `node` if it is on one, and whether it is `live`: in service and switched on.

        Args:
            kind: the letter of the equipment in the substations' terminal data.
            numbers: each terminal's bus number. The index names the equipment in messages.
            ids: the equipment's id in its record.
            in_service: its own status. Out of service, it may name a bus that the file lacks, and then gets NaN.
            others: a branch's other buses.
        """
        known = numbers.isin(self.records.index)
        named = pd.Index([f"{name} (bus {number})" for name, number in numbers.items()], dtype=object)
        is_dangling = in_service & ~known
        if kind in _MAY_DANGLE:
            self._faults.unmodelled("dangling-device", numbers.index, is_dangling)
        else:
            self._faults.refuse("record", named, is_dangling, "its bus is not in the bus data", "Add or correct it.")
        isolated = numbers.map(self.records["ide"]) == ISOLATED
        text = "What is connected to a bus of type 4, disconnected, is out of service whatever its own status"
        self._faults.note(numbers.index, in_service & isolated, text)

        buses = numbers.map(self._main).to_numpy(object)
        live = (known & ~isolated).to_numpy().copy()
        nodes = np.full(len(numbers), None, object)
        other_buses = [other.to_numpy() for other in others]
        unplaced = np.zeros(len(numbers), bool)
        for row in np.flatnonzero(numbers.isin(self._nodes["ibus"])):
            number = int(numbers.iloc[row])
            node = self._node_of.get(_terminal(number, kind, [other[row] for other in other_buses], ids.iloc[row]))
            if node is None:
                unplaced[row] = number in self._split
                continue
            buses[row] = self._nodes["bus"].iloc[node]
            nodes[row] = self._nodes["id"].iloc[node]
            live[row] &= self._nodes["live"].iloc[node]
        what = "open switches split its bus, and no terminal record says on which part it is"
        self._faults.refuse("record", named, unplaced & in_service, what, "Add it to the substation's terminal data.")
        return pd.DataFrame({"bus": buses, "node": nodes, "live": live & in_service.to_numpy()}, numbers.index)

    def nodes(self) -> pd.DataFrame:
        """The nodes as `Network.nodes` has them, but for their loads and shunts."""
        nodes = self._nodes.set_index("id")
        has_terminal = nodes["terminals"] > 0
        bus = nodes["bus"].where(nodes["kept"], "")
        return pd.DataFrame({"bus": bus, "busbar": ~has_terminal, "feeder": has_terminal})

    def _graph(self, weights: np.ndarray) -> sp.csr_array:
        used = weights > 0
        ends = (self.switches["from_index"][used], self.switches["to_index"][used])
        return sp.csr_array((weights[used], ends), shape=(len(self._nodes),) * 2)

    def _joined(self, closed: pd.Series) -> Ints:
        return connected_components(self._graph(closed.to_numpy(float)), directed=False)[1]

    def _name_nodes(self) -> None:
        """Give each node its `id` and `bus`, and say whether it is `live` and whether its bus is `kept`."""
        nodes = self._nodes
        busbars = nodes["busbar"].where(nodes["terminals"] == 0)
        nodes["id"] = busbars.where(busbars.notna(), nodes["level"] + " node " + nodes["inode"].astype(str))
        lowest = nodes.groupby("group")["inode"].transform("min")
        nodes["calculated"] = nodes["level"] + "_" + lowest.astype(str)
        nodes["bus"] = busbars.groupby(nodes["group"]).transform("first").fillna(nodes["calculated"])

        # Equipment that is alone behind open switches is switched off.
        alone = (nodes["part_terminals"] == 1) & (nodes.groupby("ibus")["terminals"].transform("sum") > 1)
        nodes["live"] = (nodes["stat"] != 0) & ~alone
        by_size = nodes.assign(has_busbar=busbars.notna())
        by_size = by_size.sort_values(["part_terminals", "has_busbar"], ascending=False, kind="stable")
        main_nodes = by_size.drop_duplicates("ibus")
        nodes["main"] = nodes["group"].isin(main_nodes["group"])
        nodes["kept"] = (nodes["part_terminals"] > 1) | nodes["part"].isin(main_nodes["part"])

        # It gets the bus that it would close onto, so that a switching table can put it back. Breakers close first.
        if not nodes["kept"].all():
            to_close = np.where(self.switches["type"] == _BREAKER, 1.0, 1000.0)
            graph = self._graph(np.where(self.switches["closed"], 1e-6, to_close))
            kept = np.flatnonzero(nodes["kept"])
            nearest = dijkstra(graph, directed=False, indices=kept, min_only=True, return_predecessors=True)[2]
            main_node = nodes["ibus"].map(pd.Series(main_nodes.index, main_nodes["ibus"]))
            nodes["bus"] = nodes["bus"].to_numpy()[np.where(nearest >= 0, nearest, main_node)]

    def _split_numbers(self) -> set[int]:
        parts = self._nodes[self._nodes["kept"]].groupby("ibus")["part"].nunique()
        return set(parts.index[parts > 1])

    def _buses_and_aliases(self) -> tuple[pd.DataFrame, dict[str, str]]:
        kept = self._nodes[self._nodes["kept"]]
        groups: dict[int, list[tuple[str, int, bool, float, float]]] = {}
        for node in kept.drop_duplicates("bus").itertuples():
            groups.setdefault(node.ibus, []).append((node.bus, node.ibus, node.main, node.x, node.y))
        rows: list[tuple[str, int, bool, float, float]] = []
        for number in self.records.index:
            rows += groups.get(number, [(f"B{number}", number, True, np.nan, np.nan)])
        buses = pd.DataFrame(rows, columns=["bus", "number", "main", "x", "y"]).drop_duplicates("bus").set_index("bus")

        aliases = dict(zip(kept["calculated"], kept["bus"], strict=True))
        busbars = kept[kept["terminals"] == 0]
        aliases |= zip(busbars["busbar"], busbars["bus"], strict=True)
        # The number of a split bus would not say which part is meant.
        whole = buses[buses["main"] & ~buses["number"].isin(self._split)]
        for prefix in ("", "B"):
            aliases |= zip(prefix + whole["number"].astype(str), whole.index, strict=True)
        return buses, {alias: bus for alias, bus in aliases.items() if alias != bus}


def unique_ids(ids: Iterable[str], faults: Faults, same: Iterable[object] | None = None) -> pd.Index:
    """Converters from other formats repeat ids. Every record counts, and the later ones get ` #2`, ` #3`.

    `same` has equal values for the records that PSS/E would take for one.
    """
    ids = list(ids)
    keys = [name.replace(" ", "") for name in ids] if same is None else same
    seen: Counter[object] = Counter()
    named, repeated = [], []
    for name, key in zip(ids, keys, strict=True):
        seen[key] += 1
        repeated.append(seen[key] > 1)
        named.append(f"{name.rstrip()} #{seen[key]}" if repeated[-1] else name)
    index = pd.Index(named, dtype=object)
    faults.note(index, repeated, f"{WARNING}Records with the same id as an earlier one count as well as that one")
    return index


def _terminal(bus: int, kind: str, others: Iterable[int], name: str) -> _Terminal:
    return bus, kind.strip().upper(), tuple(sorted(int(other) for other in others if other)), name.strip().upper()


def _bus_records(case: Case, faults: Faults) -> pd.DataFrame:
    buses = case["bus"].set_index("ibus")
    numbers = buses.index.astype(str)
    if buses.empty:
        faults.add("bus data", "there is no bus", "Give a whole case.")
    faults.refuse("bus", numbers, numbers.duplicated(), "the number is used twice", "Give each bus its own.")
    # A negative type marks a generator bus that stood at its Mvar limit in the solution.
    buses["ide"] = buses["ide"].abs()
    faults.refuse("bus", numbers, ~buses["ide"].between(1, 4), "its type IDE is not 1, 2, 3 or 4", "Correct it.")
    faults.stop_if_any()
    return buses


def _nodes(case: Case, buses: pd.DataFrame, faults: Faults) -> pd.DataFrame:
    """The nodes, each with its voltage `level`: the buses of its substation that have its kV and area."""
    nodes = case["subnode"].copy()
    names = _node_names(nodes["isub"], nodes["inode"])
    faults.refuse("node", names, ~nodes["ibus"].isin(buses.index), "its bus is not in the bus data", "Correct it.")
    faults.refuse("node", names, names.duplicated(), "the number is used twice", "Give each node its own.")
    faults.stop_if_any()
    levels = [nodes["isub"], nodes["ibus"].map(buses["baskv"]), nodes["ibus"].map(buses["area"])]
    members = nodes["ibus"].astype(object).groupby(levels)
    nodes["level"] = members.transform(lambda own: "VL" + "-".join(map(str, sorted(set(own))))).astype(object)
    nodes["busbar"] = nodes["level"] + "-Busbar-" + nodes["inode"].astype(str)

    substations = case["sub"].drop_duplicates("isub").set_index("isub")
    placed = substations[(substations["lati"] != 0) | (substations["long"] != 0)]
    return nodes.assign(x=nodes["isub"].map(placed["long"]), y=nodes["isub"].map(placed["lati"]))


def _node_names(substations: pd.Series, nodes: pd.Series) -> pd.Index:
    return pd.Index([f"{node} of substation {sub}" for sub, node in zip(substations, nodes, strict=True)], dtype=object)


def _find_nodes(table: pd.DataFrame, column: str, nodes: pd.DataFrame, faults: Faults) -> Ints:
    names = _node_names(table["isub"], table[column])
    positions = _node_names(nodes["isub"], nodes["inode"]).get_indexer(names)
    faults.refuse("node", names, positions < 0, "a record names it, but the node data lack it", "Add or correct it.")
    faults.stop_if_any()
    return positions


def _switches(case: Case, nodes: pd.DataFrame, faults: Faults) -> pd.DataFrame:
    switches = case["subswd"].copy()
    switches["from_index"] = start = _find_nodes(switches, "inode", nodes, faults)
    switches["to_index"] = end = _find_nodes(switches, "jnode", nodes, faults)
    node_in_service: Bools = nodes["stat"].to_numpy() != 0
    # The status 2 is a breaker that is stuck closed.
    switches["closed"] = (switches["stat"] != 0) & node_in_service[start] & node_in_service[end]
    switches["rated"] = (switches[RATES] > 0).any(axis=1)
    parts = zip(nodes["level"].to_numpy()[start], switches["inode"], switches["jnode"], switches["swdid"], strict=True)
    switches["id"] = unique_ids((f"{level}-Sw-{i}-{j}-{circuit}" for level, i, j, circuit in parts), faults)
    return switches


def _terminals(case: Case, nodes: pd.DataFrame, faults: Faults) -> dict[_Terminal, int]:
    """The position among the nodes of each terminal."""
    table = case["subterm"]
    positions = _find_nodes(table, "inode", nodes, faults)
    keys = (_terminal(row.ibus, row.type, (row.jbus, row.kbus), row.eqid) for row in table.itertuples())
    return dict(zip(keys, positions.tolist(), strict=True))
