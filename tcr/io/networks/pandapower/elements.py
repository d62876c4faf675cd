"""Checked access to the element tables of a pandapower network, and the ids of their rows."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tcr.arrays import Bools, Floats, Ints
from tcr.io.networks.faults import Faults

# The tables within one group share a space of ids, and the earlier has first claim on a name.
ID_GROUPS = (
    ("bus",),
    ("line", "trafo", "trafo3w", "impedance", "xward"),
    ("ext_grid", "gen", "sgen", "storage", "asymmetric_sgen", "dcline"),
)
OTHER_TABLES = ("load", "motor", "asymmetric_load", "ward", "shunt", "switch", "poly_cost", "pwl_cost")


def as_number(value: object) -> float:
    try:
        return float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        return np.nan


class Elements:
    """One table. Reading a column that is absent or malformed records a problem, and gives a harmless value."""

    def __init__(self, kind: str, frame: pd.DataFrame, faults: Faults) -> None:
        self.kind, self.frame, self.faults = kind, frame, faults
        self.read: set[str] = set()
        self.index = pd.Index([as_number(label) for label in frame.index], dtype=float)
        self.ids = pd.Index([f"{kind} {label}" for label in frame.index], dtype=object)
        self.refuse(self.index.duplicated() | self.index.isna(), "the index is not a unique number", "Reindex it.")
        if frame.columns.has_duplicates:
            faults.add(kind, "two columns have one name", "Drop one of them.")

    def __len__(self) -> int:
        return len(self.frame)

    def refuse(self, where: ArrayLike, what: str, cure: str) -> None:
        self.faults.refuse(f"{self.kind} index", self.frame.index, where, what, cure)

    def note(self, where: ArrayLike, text: str) -> None:
        self.faults.note(self.ids, where, text)

    def cells(self, column: str) -> pd.Series:
        self.read.add(column)
        return self.frame[column] if column in self.frame else pd.Series(None, self.frame.index, object)

    def number(self, column: str, default: ArrayLike | None = None) -> Floats:
        """A column of numbers. Without a default, every row needs one."""
        self.read.add(column)
        cells = self.frame[column].to_numpy() if len(self) and column in self.frame else np.full(len(self), np.nan)
        values = np.array([as_number(cell) for cell in cells], float)
        missing, is_blank = np.isnan(values), pd.isna(cells)
        self.refuse(missing & ~is_blank, f"{column} is not a number", "Correct it.")
        if default is None:
            self.refuse(is_blank, f"{column} is missing", "Give it; convert a pandapower 1 network first.")
        return np.where(missing, np.nan if default is None else default, values)

    def flag(self, column: str, default: bool) -> Bools:
        return np.asarray(self.number(column, float(default)) != 0)

    def text(self, column: str) -> np.ndarray:
        return np.array([cell if isinstance(cell, str) else "" for cell in self.cells(column)], object)

    def rows_of(self, column: str, other: Elements, where: ArrayLike = True) -> Ints:
        """The position in `other` of the row that each cell points to."""
        rows = other.index.get_indexer(self.number(column))
        self.refuse((rows < 0) & np.asarray(where, bool), f"{column} is not in the {other.kind} table", "Correct it.")
        if ((rows < 0) & np.asarray(where, bool)).any():
            self.faults.stop_if_any()
        return rows

    @cached_property
    def in_service(self) -> Bools:
        return self.flag("in_service", True)

    def names(self) -> pd.Index | None:
        """The rows' names, if every row has its own."""
        names = pd.Index([_name(cell) for cell in self.cells("name")], dtype=object)
        return None if names.has_duplicates or "" in names else names


def _name(cell: object) -> str:
    if isinstance(cell, str):
        return cell.encode(errors="replace").decode().strip()
    return f"{as_number(cell):.15g}" if np.isfinite(as_number(cell)) else ""


class Net:
    """The element tables, with the system's base values."""

    def __init__(self, entries: Mapping[str, Any], faults: Faults) -> None:
        self.faults = faults
        self.base_mva, self.frequency_hz = as_number(entries.get("sn_mva")), as_number(entries.get("f_hz"))
        if not (self.base_mva > 0 and self.frequency_hz > 0):
            faults.add("sn_mva, f_hz", "one is not a positive number", "Give both; convert a pandapower 1 network.")
        self.tables: dict[str, Elements] = {}
        for kind in (*(kind for group in ID_GROUPS for kind in group), *OTHER_TABLES):
            frame = entries.get(kind, pd.DataFrame())
            if isinstance(frame, pd.DataFrame):
                self.tables[kind] = Elements(kind, frame, faults)
            else:
                faults.add(kind, "is not a table", "Save the network again with pandapower's to_json.")
        faults.stop_if_any()
        self._choose_ids()
        self.bus = self["bus"]
        self.bus_kv = self.bus.number("vn_kv")
        self.bus.refuse(self.bus_kv <= 0, "vn_kv is not positive", "Give the bus's rated voltage.")

    def __getitem__(self, kind: str) -> Elements:
        return self.tables[kind]

    def connected(self, table: Elements, *ends: str) -> Bools:
        """The rows in service at buses in service."""
        return np.logical_and.reduce(
            [table.in_service, *(self.bus.in_service[table.rows_of(end, self.bus)] for end in ends)]
        )

    def _choose_ids(self) -> None:
        sources = []
        for group in ID_GROUPS:
            taken = pd.Index([], dtype=object)
            for table in (self[kind] for kind in group if len(self[kind])):
                if (names := table.names()) is not None and not names.isin(taken).any():
                    table.ids = names
                    if names.str.isdecimal().all() and not names.equals(table.frame.index.astype(str)):
                        shifted = (
                            f"The {table.kind} names are numbers that differ from the index; tables must use names."
                        )
                        self.faults.notes.append(shifted)
                elif table.kind in ("bus", "line"):
                    table.ids = table.frame.index.astype(str)
                sources.append(f"{table.kind} by {'name' if table.ids is names else 'index'} ({table.ids[0][:40]!r})")
                taken = taken.append(table.ids)
        self._name_loads_and_switches()
        self.faults.notes.append(f"Ids, with the first of each: {', '.join(sources)}.")

    def _name_loads_and_switches(self) -> None:
        """A load's id may stand where a bus's does, and a switch's where a line's does, so neither may share one."""
        loads, switches = self["load"], self["switch"]
        if (names := loads.names()) is not None and not names.isin(self["bus"].ids).any():
            loads.ids = names
        branch_ids = [name for kind in ID_GROUPS[1] for name in self[kind].ids]
        # One with an impedance or a rating is a branch, and keeps its id as one.
        is_branch = (switches.number("z_ohm", 0.0) > 0) | (switches.number("in_ka", 0.0) > 0)
        if (names := switches.names()) is not None and not names.isin(branch_ids).any():
            switches.ids = switches.ids.where(is_branch, names)
