"""PSS/E's subsystems: named sets of buses, over which a contingency file may ask for every outage."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import pandas as pd

from tcr.io.contingency_lists.equipment import Equipment
from tcr.io.contingency_lists.statements import Statement, block, unquoted

OPENING = ("SUBSYSTEM", "SYSTEM")

# Each keyword, with what it selects by and how many values follow it.
_SELECTORS = {
    **{"AREA": ("area", 1), "AREAS": ("area", 2), "ZONE": ("zone", 1), "ZONES": ("zone", 2)},
    **{"OWNER": ("owner", 1), "OWNERS": ("owner", 2), "BUS": ("bus", 1), "BUSES": ("bus", 2)},
    **{"KV": ("kv", 1), "KVRANGE": ("kv", 2)},
}
_CURE = "Select buses by AREA, ZONE, OWNER, BUS, KV or their ranges, alone or in JOIN groups."
_KV_ROUNDING = 1e-3


def read_subsystem(opening: Statement, statements: Iterator[Statement], equipment: Equipment) -> set[int]:
    """The numbers of the subsystem's buses: those of its own selectors and of each JOIN group, less any that it skips.

    A selector may follow the name on its line, and so may END.
    """
    buses: set[int] = set()
    own: list[tuple[Statement, Sequence[str]]] = []
    skipped: set[int] = set()
    for statement, words in _lines(opening, statements):
        if statement.keyword == "JOIN":
            buses |= selected(list(_lines(statement, statements)), equipment)
        elif statement.keyword == "SKIP" and words[1:]:
            skipped |= selected([(statement, words[1:])], equipment)
        elif words:
            own.append((statement, words))
    return (buses | selected(own, equipment)) - skipped


def _lines(opening: Statement, statements: Iterator[Statement]) -> Iterator[tuple[Statement, Sequence[str]]]:
    """Each statement of a block with its words, beginning with what follows the block's name."""
    words = opening.words[1:]
    has_name = bool(words) and (opening.keyword in OPENING or words[0].upper() not in _SELECTORS)
    words = words[has_name:]
    ends_here = bool(words) and words[-1].upper() == "END"
    yield opening, words[: len(words) - ends_here]
    if not ends_here:
        yield from ((statement, statement.words) for statement in block(opening, statements))


def selected(lines: Sequence[tuple[Statement, Sequence[str]]], equipment: Equipment) -> set[int]:
    """Selectors of one kind add up, and a bus must meet every kind."""
    buses = equipment.buses
    by_kind: dict[str, pd.Series] = {}
    for statement, written in lines:
        words = [unquoted(word).upper() for word in written]
        while words:
            kind, count = _SELECTORS.get(words[0], ("", 0))
            texts, words = words[1 : count + 1], words[count + 1 :]
            bounds = pd.to_numeric(
                pd.Series([equipment.number(text) for text in texts] if kind == "bus" else texts), "coerce"
            )
            if not kind or bounds.count() < count:
                raise statement.refusal("this is not understood in a subsystem", _CURE)
            values = buses.index.to_series() if kind == "bus" else pd.to_numeric(buses[kind], "coerce")
            slack = _KV_ROUNDING if kind == "kv" else 0
            by_kind[kind] = values.between(bounds.min() - slack, bounds.max() + slack) | by_kind.get(kind, False)
    return set(buses.index[pd.concat(by_kind, axis=1).all(axis=1)]) if by_kind else set()
