"""PSS/E's contingency files, `.con`, as rows of the contingencies table."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations
from pathlib import Path, PureWindowsPath

import pandas as pd

from tcr.errors import InputError, Problem
from tcr.io.contingency_lists.equipment import Branch, BranchKey, Element, Equipment
from tcr.io.contingency_lists.statements import NAME, Statement, block, read_statements, unquoted
from tcr.io.contingency_lists.subsystems import OPENING, read_subsystem, selected
from tcr.io.tabular import limits
from tcr.io.tabular.problems import Problems, capped, refuse
from tcr.model.network import Network
from tcr.names import counted, listed

SUFFIXES = (".con", ".sub")

_OPEN = "(?:OPEN|TRIP|DISCONNECT|REMOVE)"
_BUS = f"(?:BUS )?{NAME}"
_ENDS = f"(?:FROM |AT )?{_BUS} TO {_BUS}(?: TO {_BUS})?(?: (?:CIRCUIT|CKT) {NAME})?"
_DEVICES = {
    **dict.fromkeys(["TWOTERMDC", "DCLINE"], "two-terminal"),
    **{"VSCDC": "vsc", "MULTITERMDC": "multi-terminal", "FACTS": "facts"},
}
_AUTOMATIC = (
    "(SINGLE|DOUBLE|BUSDOUBLE|PARALLEL) (BRANCH|LINE|TIE|MACHINE|UNIT|BUS)(?:E?S)? (?:IN|FROM) "
    f"(SUBSYSTEM|SYSTEM|AREA|ZONE|OWNER|KV) {NAME}(?: 3WLOWVOLTAGE)?"
)
# These only say how the lines after them are written, which each line shows by itself.
_MODES = "BUSNUMBERS|BUSNAMES|TRACE|NOTRACE|ECHO(?: ON| OFF)?"
_ONLY_LOSSES = (
    "An outage here loses branches, buses, machines and DC lines. Rewrite the statement, or take its case out."
)
_DISPATCH_CURE = "Take the DISPATCH block out, and give the shares as participation in the units table."


def read_con(paths: Sequence[Path], network: Network, *, shunts_matter: bool) -> tuple[pd.DataFrame, list[str]]:
    """The outages of `.con` files, with the subsystems of `.sub` files, and notes on how they were understood.

    Without `shunts_matter`, as in a DC flow, the removal of a shunt changes nothing.
    """
    reader = _Reader(paths, Equipment(network), shunts_matter)
    if not reader.equipment.branches:
        what = "it names branches by PSS/E's bus numbers and circuits, and the network has no such ids"
        raise InputError(Problem(str(paths[0]), "", what, "Give the PSS/E case as the network, or a table of ids."))
    return reader.read()


class _Reader:
    def __init__(self, paths: Sequence[Path], equipment: Equipment, shunts_matter: bool) -> None:
        self._paths, self.equipment, self._shunts_matter = paths, equipment, shunts_matter
        self._problems = Problems()
        self._notes: dict[str, list[str]] = defaultdict(list)
        self._subsystems: dict[str, set[int]] = {}
        self._skipped: dict[str, set[BranchKey]] = defaultdict(set)  # by file
        self._automatic: list[Statement] = []
        self._outages: dict[str, list[Element]] = {}
        self._labels: Counter[str] = Counter()

    def read(self) -> tuple[pd.DataFrame, list[str]]:
        for path in self._paths:
            statements = read_statements(path)
            for statement in statements:
                self._problems.attempt(self._read_top_level, statement, statements)
        for statement in self._automatic:
            self._problems.attempt(self._expand, statement)
        refuse(capped(range(len(self._problems)), self._problems.__getitem__))
        rows = [(name, *element) for name, elements in self._outages.items() for element in dict.fromkeys(elements)]
        if not rows:
            what = "there is no contingency that loses anything in service"
            raise InputError(Problem(str(self._paths[0]), "", what, "Add one, or leave the file out of the study."))
        notes = [f"{text}: {listed(dict.fromkeys(names))}" for text, names in self._notes.items()]
        return pd.DataFrame(rows, columns=["contingency", "kind", "id"]), notes

    def _read_top_level(self, statement: Statement, statements: Iterator[Statement]) -> None:
        """Files are often joined, so an END between blocks does not stop the reading."""
        if statement.keyword == "CONTINGENCY":
            self._read_case(statement, statements)
        elif statement.keyword in OPENING and statement.words[1:]:
            label = unquoted(statement.words[1]).upper()
            buses = read_subsystem(statement, statements, self.equipment)
            self._subsystems[label] = self._subsystems.get(label, set()) | buses
        elif statement.text == "SKIP":
            for entry in list(block(statement, statements)):
                ends = entry.match(f"(?:BRANCH |LINE )?{_ENDS}")
                if ends is None:
                    raise entry.refusal("this names no branch", "Write FROM BUS i TO BUS j CIRCUIT id.")
                self._skipped[statement.file].add(self._branches(entry, ends)[0].key)
        elif statement.match(_AUTOMATIC):
            self._automatic.append(statement)
        elif statement.keyword == "INCLUDE":
            included = PureWindowsPath(unquoted(" ".join(statement.words[1:]))).name.casefold()
            if included not in (path.name.casefold() for path in self._paths):
                raise statement.refusal("the study does not name that file", "List it under contingencies too.")
        elif statement.match(f"END|{_MODES}") is None:
            self._refuse_dispatch(statement, statements)
            raise statement.refusal("this is not understood", _ONLY_LOSSES)

    def _refuse_dispatch(self, statement: Statement, statements: Iterator[Statement]) -> None:
        if statement.text.endswith(" DISPATCH") or statement.text.startswith(("DEFAULT DISPATCH", "DISPATCH")):
            list(block(statement, statements))
            raise statement.refusal("who makes up for a loss is not set by the outage here", _DISPATCH_CURE)

    def _read_case(self, opening: Statement, statements: Iterator[Statement]) -> None:
        lost: list[Element] = []
        at_one_bus: list[Statement] = []
        for statement in block(opening, statements):
            if statement.match(f"{_OPEN} (?:LOAD|SHUNT|SWSHUNT) (?:{NAME} )?(?:FROM|AT) {_BUS}"):
                at_one_bus.append(statement)
            else:
                lost += self._problems.attempt(self._lost_by, statement, statements) or []
        for statement in at_one_bus:
            self._problems.attempt(self._check_needless, statement, lost)
        words = opening.words[1:]
        label = unquoted(words[0]) if words and words[0][0] in "'\"" else " ".join(words)
        self._add(label or f"line {opening.line}", lost)

    def _add(self, label: str, lost: list[Element]) -> None:
        """Under one name, two outages would be taken for one."""
        label = " ".join(label.split())
        if not lost:
            self._notes["left out, as they lose nothing that is in service"].append(label)
        elif set(self._outages.get(label, ())) != set(lost):
            self._labels[label] += 1
            if self._labels[label] > 1:
                label = f"{label} #{self._labels[label]}"
                self._notes["a label is used again, and the later outage is numbered"].append(label)
            self._outages[label] = lost

    def _lost_by(self, statement: Statement, statements: Iterator[Statement]) -> list[Element]:
        self._refuse_dispatch(statement, statements)
        found: list[Element] | None
        if ends := statement.match(f"{_OPEN} (?:BRANCH|LINE) {_ENDS}"):
            return [element for branch in self._branches(statement, ends) for element in branch.elements]
        if ends := statement.match(f"{_OPEN} THREEWINDING {_ENDS}"):
            return self._at_one_end(statement, self._branches(statement, ends), self._number(statement, ends[0]))
        if bus := statement.match(f"{_OPEN} BUS {NAME}"):
            return self._with_bus(statement, self._number(statement, bus[0]))
        if machine := statement.match(f"{_OPEN} (?:MACHINE|UNIT|GENERATOR) {NAME} (?:FROM|AT) {_BUS}"):
            found = self.equipment.machine(self._number(statement, machine[1]), machine[0])
        elif device := statement.match(f"(?:BLOCK|{_OPEN}) ({'|'.join(_DEVICES)}) {NAME}"):
            found = self.equipment.device(_DEVICES[device[0]], device[1])
        else:
            raise statement.refusal("this is not modelled", _ONLY_LOSSES)
        if found is None:
            raise statement.refusal("the network has no such equipment", "Correct it, or take its case out.")
        return found

    def _number(self, statement: Statement, bus: str) -> int:
        number = self.equipment.number(bus)
        if number is None:
            raise statement.refusal(f"no single bus has the name and kV {bus!r}", "Write its number.")
        return number

    def _branches(self, statement: Statement, ends: list[str]) -> list[Branch]:
        *buses, circuit = ends
        numbers = frozenset(self._number(statement, bus) for bus in buses if bus)
        if found := self.equipment.by_key.get((numbers, circuit or "1")):
            if len(found) > 1:
                self._notes["several branches have this id, and are lost together"].append(found[0].name)
            return found
        others = [own for (own_buses, own) in self.equipment.by_key if own_buses == numbers]
        hint = f"Between these buses it has circuit {listed(others)}. " if others else ""
        raise statement.refusal("the network has no such branch", f"{hint}Correct it, or take its case out.")

    def _with_bus(self, statement: Statement, number: int) -> list[Element]:
        if number not in self.equipment.at_bus:
            raise statement.refusal("the network has no branch at such a bus", "Correct it, or take its case out.")
        lines = self._at_one_end(statement, self.equipment.at_bus[number], number)
        return lines + self.equipment.injections_at(number)

    def _at_one_end(self, statement: Statement, branches: Iterable[Branch], number: int) -> list[Element]:
        """An outage takes all of a transformer's windings, which is the same only if the other two pass nothing."""
        lost = []
        for branch in branches:
            others = [bus for bus in branch.buses if bus != number]
            if len(others) == 2 and not any(map(self.equipment.is_dead_end, others)):
                what = f"it opens one winding of {branch.name.strip()} and leaves two that carry power"
                raise statement.refusal(what, "Open the whole transformer with OPEN BRANCH, or take its case out.")
            lost += branch.elements
        return lost

    def _check_needless(self, statement: Statement, lost: list[Element]) -> None:
        """A load or a shunt cannot be lost by itself, but it goes with a bus that the outage cuts off."""
        number = self._number(statement, unquoted(statement.words[-1]).upper())
        branches = self.equipment.at_bus.get(number, [])
        if branches and all(set(branch.elements) <= set(lost) for branch in branches):
            return
        if statement.words[1].upper() == "LOAD" or self._shunts_matter:
            raise statement.refusal("this is not modelled where the bus stays in service", _ONLY_LOSSES)
        self._notes["a DC flow has no shunts, so their removal changes nothing, at bus"].append(str(number))

    def _expand(self, statement: Statement) -> None:
        """Add the outages that an automatic specification stands for."""
        how, what, kind, name = statement.match(_AUTOMATIC) or []
        if kind not in OPENING:
            buses = selected([(statement, (kind, name))], self.equipment)
        elif name in self._subsystems:
            buses = self._subsystems[name]
        else:
            cure = 'List its .sub file too, as in contingencies = ["n-1.con", "areas.sub"].'
            raise statement.refusal("there is no subsystem of that name", cure)

        if what in ("MACHINE", "UNIT"):
            singles = {f"unit {unit}": [(noun, unit)] for noun, unit in self.equipment.generators_at(buses)}
        elif what == "BUS":
            singles = {f"bus {number}": self._with_bus(statement, number) for number in sorted(buses)}
        else:
            branches = self._branches_of(statement, buses, ties=what == "TIE")
            singles = {branch.name: branch.elements for branch in branches}
        if how in ("SINGLE", "DOUBLE"):
            size = 1 if how == "SINGLE" else 2
            limits.check_size(statement.file, size * len(singles) ** size // size**2, limits.MAX_ROWS, "outages")
            groups: list[tuple[str, ...]] = list(combinations(singles, size))
        elif what in ("BRANCH", "LINE"):
            groups = _neighbours(branches, parallel=how == "PARALLEL")
        else:
            raise statement.refusal("this is not understood", f"{how} goes with BRANCH.")
        if not singles:
            raise statement.refusal("it matches nothing in the network", "Correct the subsystem, or take the line out.")
        for names in groups:
            self._add(" & ".join(names), [element for name in names for element in singles[name]])
        self._notes["automatic"].append(f"{statement.text}, {counted(len(groups), 'outage')}")

    def _branches_of(self, statement: Statement, buses: set[int], *, ties: bool) -> list[Branch]:
        """Those with two buses in the subsystem, or those that lead out of it. A multi-section line counts as one."""
        equipment, skipped = self.equipment, self._skipped[statement.file]
        sections = {line for grouping in equipment.groupings for line in grouping.lines}
        whole = [branch for branch in equipment.branches if branch.lines[0] not in sections] + equipment.groupings
        chosen = []
        for branch in whole:
            inside = len(buses.intersection(branch.buses))
            if 0 < inside < len(branch.buses) if ties else inside >= 2:
                if branch.key in skipped:
                    self._notes["left out of the automatic outages by SKIP"].append(branch.name)
                else:
                    chosen.append(branch)
        return chosen


def _neighbours(branches: list[Branch], *, parallel: bool) -> list[tuple[str, ...]]:
    """The pairs of branches that share a bus, or with `parallel` the pairs that share all their buses."""
    sharing: dict[object, list[str]] = defaultdict(list)
    for branch in branches:
        for shared in [frozenset(branch.buses)] if parallel else branch.buses:
            sharing[shared].append(branch.name)
    return list(dict.fromkeys(pair for names in sharing.values() for pair in combinations(names, 2)))
