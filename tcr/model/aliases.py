"""Renaming a network's elements, so that each keeps its history under its new id.

A table of aliases has `old`, `new` and `kind`, which is missing where the row is meant for whatever has the id.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from tcr.model.network import Network
from tcr.model.tables.aliases import KINDS
from tcr.model.tables.measurements import KINDS_BY_ELEMENT

Renames = dict[str, dict[str, str]]
"""By kind of element, each old id's new one."""

# Each table's own kind of id, and the kind of each column that holds ids.
_ROWS = {"buses": "bus", "nodes": "bus", "lines": "line", "switches": "line"}
_ROWS |= {"units": "unit", "links": "link", "loads": "load"}
_COLUMNS = dict.fromkeys(["bus", "from_bus", "to_bus", "held_bus", "node", "from_node", "to_node"], "bus")
_COLUMNS |= {"line": "line", "element": "line"}
# What the `id` of a reading, a finding or a limit names, by its `kind`. Any other kind is a line's.
_NAMED_BY = {kind: element for element, kinds in KINDS_BY_ELEMENT.items() for kind in kinds}
_NAMED_BY |= dict.fromkeys(["voltage", "shunt", "split"], "bus")


def ids_of(network: Network, kind: str) -> set[str]:
    """Every id that an element of this kind answers to."""
    tables = [getattr(network, table) for table, own in _ROWS.items() if own == kind]
    ids = {name for table in tables if table is not None for name in table.index}
    others = {"bus": network.bus_aliases, "line": network.lines["element"]}
    return ids.union(others.get(kind, ())) - {""}


def applicable(network: Network, aliases: pd.DataFrame) -> pd.DataFrame:
    """A row for each kind that an alias holds for.

    Kinds may share ids, as MATPOWER's line 7 and bus 7 do. Where a kind has both ids, they are two elements.
    """
    parts = []
    for kind in KINDS:
        ids = ids_of(network, kind)
        meant = aliases["kind"].isna() | (aliases["kind"] == kind)
        has_both = aliases["old"].isin(ids) & aliases["new"].isin(ids)
        parts.append(aliases.loc[meant & ~has_both, ["old", "new"]].assign(kind=kind))
    every = pd.concat([*parts, *_of_windings(network, parts[KINDS.index("line")])], ignore_index=True)
    return every.drop_duplicates(ignore_index=True)


def _of_windings(network: Network, of_lines: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """A transformer's windings and its star point are named after it, and so are renamed with it."""
    elements = network.lines["element"]
    for old, new in of_lines.loc[of_lines[["old", "new"]].isin(set(elements)).any(axis=1), ["old", "new"]].to_numpy():
        endings = [line.rpartition(" ")[2] for line in elements.index[elements.isin([old, new])]]
        rows = [(f"{old} {ending}", f"{new} {ending}", "line") for ending in endings]
        yield pd.DataFrame([*rows, (f"{old} star", f"{new} star", "bus")], columns=["old", "new", "kind"])


def by_kind(aliases: pd.DataFrame | None) -> Renames:
    """The rows of `applicable` as mappings."""
    renames: Renames = {kind: {} for kind in KINDS}
    for old, new, kind in () if aliases is None else aliases[["old", "new", "kind"]].itertuples(index=False):
        renames[kind][old] = new
    return renames


def renamed(network: Network, aliases: pd.DataFrame) -> Network:
    """The network with the new ids in place of the old."""
    renames = by_kind(applicable(network, aliases))
    # A link's flow may stand in two units that are named after it.
    ends = {f"{old} {end}": f"{new} {end}" for old, new in renames["link"].items() for end in ("from", "to")}
    renames["unit"] = ends | renames["unit"]

    tables = {}
    for name in (*_ROWS, "taps", "terminals"):
        if (table := getattr(network, name)) is not None:
            columns = {
                column: new_ids(table[column], renames[_COLUMNS[column]]) for column in table if column in _COLUMNS
            }
            tables[name] = table.assign(**columns).rename(index=renames.get(_ROWS.get(name, ""), {}))
    if "terminals" in tables:
        tables["terminals"] = tables["terminals"].rename(index=lambda name: _new_terminal(name, renames))
    if network.changes is not None:
        tables["changes"] = _new_changes(network.changes, renames)
    if network.unmodelled is not None:
        tables["unmodelled"] = _new_devices(network.unmodelled, renames)
    buses = renames["bus"]
    merged = {buses.get(alias, alias): buses.get(bus, bus) for alias, bus in network.bus_aliases.items()}
    return replace(network, bus_aliases=merged, **tables)


def former_ids(earlier: Network, aliases: pd.DataFrame | None) -> Renames:
    """The way back: each new id's old one, where an earlier network has that."""
    renames = by_kind(aliases)
    ids = {kind: ids_of(earlier, kind) for kind in KINDS if renames[kind]}
    return {kind: {new: old for old, new in renames[kind].items() if old in ids[kind]} for kind in KINDS}


def with_new_ids(table: pd.DataFrame, renames: Renames) -> pd.DataFrame:
    """A table of lines, buses or units, or one of readings, findings or limits by `kind` and `id`, renamed."""
    if not any(renames.values()):
        return table
    columns = {name: new_ids(table[name], renames[name]) for name in KINDS if name in table}
    if "id" in table:
        ids = table["id"].astype(object)
        element = table["kind"].astype(object).map(_NAMED_BY).fillna("line")
        for kind in element.unique():
            ids = ids.mask(element == kind, new_ids(ids, renames[kind]))
        columns["id"] = ids
    return table.assign(**columns)


def new_ids(ids: pd.Series, renames: dict[str, str]) -> pd.Series:
    """A column of ids, renamed."""
    ids = ids.astype(object)
    return ids.mask(ids.isin(renames), ids.map(renames))


def _new_terminal(terminal: str, renames: Renames) -> str:
    place, _, element = terminal.partition(" ")
    kind = _ROWS[place.partition(".")[0]]
    return f"{place} {renames[kind].get(element, element)}"


def _new_devices(rows: pd.DataFrame, renames: Renames) -> pd.DataFrame:
    element = rows["element"]
    for table, kind in _ROWS.items():
        element = element.mask(rows["table"] == table, new_ids(rows["element"], renames[kind]))
    return rows.assign(element=element, id=rows["id"].mask(rows["id"] == rows["element"], element))


def _new_changes(changes: pd.DataFrame, renames: Renames) -> pd.DataFrame:
    changes = changes.copy()
    for table, kind in _ROWS.items():
        rows = changes["table"] == table
        changes.loc[rows, "id"] = new_ids(changes.loc[rows, "id"], renames[kind])
    names_bus = changes["column"].map(_COLUMNS) == "bus"
    changes.loc[names_bus, "text"] = new_ids(changes.loc[names_bus, "text"], renames["bus"])
    return changes
