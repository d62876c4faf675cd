"""The switching table: outages and closings, past and planned."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from tcr.arrays import Bools
from tcr.errors import Problem
from tcr.io.study.ids import Ids, element_ids
from tcr.io.study.remedies import with_own_flow
from tcr.io.study.rows import Rows, Table, stamp
from tcr.io.tabular.problems import refuse
from tcr.model.changes import spans, with_changes
from tcr.model.network import Network
from tcr.model.weather import nanoseconds, utc_times
from tcr.names import bare_name, counted, listed, quoted

_NEVER = np.iinfo(np.int64).max
_NAT = np.iinfo(np.int64).min
_SYNONYMS = {"branch": "line", "transformer": "line", "generator": "unit", "gen": "unit", "hvdc": "link"}
_SYNONYMS |= {"breaker": "switch", "coupler": "switch", "disconnector": "switch"}


class _Span(NamedTuple):
    start_ns: int
    end_ns: int
    closed: bool
    position: int


@dataclass(frozen=True, eq=False)
class Switching(Table):
    """The `frame` has the lines and switches. `others` has the units and links, with `kind` and `id` for `line`."""

    others: pd.DataFrame = field(default_factory=pd.DataFrame)


def check_switching(rows: Rows, network: Network) -> Switching:
    """Spans that never overlap on an element, sorted by their start.

    A row without an end holds until further notice, which a later row for its element gives.
    """
    lines, windings = element_ids(network)
    if "line" in rows.frame:
        lines.pass_over_totals(rows, "line")
    kinds, names = _match_elements(rows, network, lines)
    frame = rows.frame
    rows.fill("in_service", 0.0)
    if "end" not in frame:
        frame["end"] = utc_times(np.full(len(frame), _NAT))

    def early(row: int) -> str:
        return f"is not after the start of {kinds[row]} {quoted(names[row])}, {stamp(frame['start'].iloc[row])}"

    rows.flag(frame["end"] <= frame["start"], "end", early, "Correct one of the two. The end itself is not included.")
    refuse(rows.problems)

    starts_ns, ends_ns = nanoseconds(frame["start"]), np.where(frame["end"].isna(), _NEVER, nanoseconds(frame["end"]))
    by_element: dict[tuple[str, str], list[_Span]] = {}
    for position, (kind, name, closed) in enumerate(zip(kinds, names, frame["in_service"], strict=True)):
        span = _Span(starts_ns[position], ends_ns[position], closed > 0, position)
        for part in windings.get(name, (name,)) if kind == "line" else (name,):
            by_element.setdefault((kind, part), []).append(span)
    _flag_contradictions(rows, by_element)
    found = sorted((span, *element) for element, own in by_element.items() for span in _disjoint(own))
    ends_ns = np.array([_NAT if span.end_ns == _NEVER else span.end_ns for span, _, _ in found], np.int64)
    table = pd.DataFrame(
        {
            "kind": np.array([kind for _, kind, _ in found], object),
            "id": np.array([name for _, _, name in found], object),
            "start": utc_times(np.array([span.start_ns for span, _, _ in found], np.int64)),
            "end": utc_times(ends_ns),
            "in_service": np.array([span.closed for span, _, _ in found], bool),
        }
    )
    of_lines = table[table["kind"] == "line"].drop(columns="kind").rename(columns={"id": "line"})
    others = table[table["kind"] != "line"]
    _describe(rows, of_lines, network)
    for kind, own in others[~others["in_service"]].groupby("kind"):
        rows.notes.append(f"{counted(len(own), 'outage')} of {kind} {listed(own['id'].unique())}")
    return Switching(**vars(rows.finish(of_lines)), others=others)


def with_outages(network: Network, switching: Switching | None) -> Network:
    """The network with the states of its units and links as changes. Those of lines stay in the log."""
    if switching is None or switching.others.empty:
        return network
    by_table = {f"{kind}s": rows for kind, rows in switching.others.groupby("kind")}
    if "links" in by_table:
        network = with_own_flow(network, by_table["links"]["id"])
    states = [
        spans(table, "in_service", rows["id"], rows["in_service"], rows["start"], rows["end"])
        for table, rows in by_table.items()
    ]
    return with_changes(network, *states)


def _match_elements(rows: Rows, network: Network, lines: Ids) -> tuple[np.ndarray, np.ndarray]:
    """Each row's kind, and its id as the network spells it. A switch that a study names is a line of its network."""
    frame = rows.frame
    if "line" not in frame and not {"kind", "id"} <= set(frame):
        cure = "The switching table needs start, and the column line or the columns kind and id."
        refuse([*rows.problems, Problem(rows.file, "header", "there is no column 'line', nor 'kind' and 'id'", cure)])
    first = "line" if "line" in frame else "id"
    by_line = rows.texts("line").notna().to_numpy()
    by_id = ~by_line & rows.texts("id").notna().to_numpy() & ("kind" in frame)
    rows.flag(~by_line & ~by_id, first, f"stands where {first} is needed", "Fill it in.")
    # Beside a line, `kind` and `id` may say that an outage is planned, and number its notice.
    written = rows.texts("kind").astype(object).map(bare_name, na_action="ignore").replace(_SYNONYMS)
    cure = "Give each element a row of its own, under kind and id."
    rows.flag(
        by_line & written.isin(["unit", "link"]).to_numpy(), "line", "stands beside another kind of element", cure
    )
    frame["kind"] = frame["kind"].where(~by_line).cat.remove_unused_categories()
    rows.flag(by_id & frame["kind"].isna().to_numpy(), "kind", "stands where kind is needed", "Fill it in.")
    rows.choose("kind", "a kind of element", _SYNONYMS)

    kinds = np.where(by_line, "line", frame["kind"].astype(object))
    names = lines.names(lines.match(rows, "line"))
    in_service = "the study that is in service"
    others = Ids("unit", network.units.index, in_service), Ids("link", network.links.index, in_service)
    for ids in (lines, Ids("switch", network.lines.index), *others):
        among = by_id & (kinds == ids.noun)
        names[among] = ids.names(ids.match(rows, "id", among))[among]
    return np.where(kinds == "switch", "line", kinds), names


def ever_in_service(network: Network, switching: pd.DataFrame | None) -> Bools:
    """The lines that the network ever has in service, or that the switching table ever closes."""
    live = network.live
    if (changes := network.changes) is not None:
        closings = (changes["table"] == "lines") & (changes["column"] == "in_service") & (changes["value"] > 0)
        live = live | network.lines.index.isin(changes["id"][closings])
    if switching is None:
        return live
    return live | network.lines.index.isin(switching["line"][switching["in_service"]])


def _flag_contradictions(rows: Rows, by_element: dict[tuple[str, str], list[_Span]]) -> None:
    """Two states at once: rows that begin together, or one that begins before the stated end of the other."""
    clashes: dict[int, str] = {}
    for (kind, name), own in by_element.items():
        latest: dict[bool, _Span] = {}  # of each state, the span that binds longest so far
        for span in sorted(own):
            other = latest.get(not span.closed)
            if other is not None and span.start_ns < _binds_until_ns(other):
                state = "in service" if other.closed else "open" if kind == "line" else "out"
                row = rows.frame["row"].iloc[other.position]
                clashes[span.position] = (
                    f"contradicts row {row}, by which {kind} {quoted(name)} is {state} at that time"
                )
            latest[span.closed] = max(span, latest.get(span.closed, span), key=_binds_until_ns)
    cure = "Correct one of the two rows, so that it has one state at a time."
    rows.flag(np.array(sorted(clashes), int), "start", clashes.__getitem__, cure)


def _binds_until_ns(span: _Span) -> int:
    return span.start_ns + 1 if span.end_ns == _NEVER else span.end_ns


def _disjoint(own: list[_Span]) -> list[_Span]:
    """One element's spans, where each overrides those that began before it."""
    edges_ns = np.unique([edge for span in own for edge in span[:2]])
    state = np.full(len(edges_ns), -1)  # from each edge to the next: 1 closed, 0 open, -1 as in the network
    for span in sorted(own):
        state[np.searchsorted(edges_ns, span.start_ns) : np.searchsorted(edges_ns, span.end_ns)] = span.closed
    changes = np.flatnonzero(np.diff(state, prepend=-1))
    return [
        _Span(edges_ns[first], edges_ns[last], bool(state[first]), 0)
        for first, last in pairwise(changes)
        if state[first] >= 0
    ]


def _describe(rows: Rows, table: pd.DataFrame, network: Network) -> None:
    closings = int(table["in_service"].sum())
    rows.notes.append(
        f"{counted(len(table) - closings, 'outage')} and {counted(closings, 'closing')} "
        f"of {counted(table['line'].nunique(), 'line')}"
    )
    opened = table[~table["in_service"]]
    if opened["end"].isna().any():
        rows.notes.append(f"open until further notice: line {listed(opened['line'][opened['end'].isna()])}")
    lines = network.lines.assign(ever=ever_in_service(network, table)).loc[opened["line"].unique()]
    if (lines["circuits"] > 1).any():
        rows.warnings.append(f"an outage opens all the circuits of line {listed(lines.index[lines['circuits'] > 1])}")
    if not lines["ever"].all():
        rows.warnings.append(
            f"the network file has line {listed(lines.index[~lines['ever']])} out of service, so it stays open "
            "outside its outages too. Add a row with in_service = true for when it is closed"
        )
