"""Which column of a file holds what, in long form or wide."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

from tcr.errors import Problem
from tcr.io.study.schemas import Schema
from tcr.io.tabular.clock_columns import is_clock_column
from tcr.io.tabular.problems import capped, refuse
from tcr.io.tabular.raw import UNNAMED, RawTable
from tcr.io.tabular.time_columns import TIME_NAMES, find_time_columns, holds_stamps, tells_time
from tcr.io.tabular.totals import is_total
from tcr.names import bare_name, closest, listed, normal_name, quoted

_BREAK = r"[\s:./|_,'\"()\[\]-]+"
_BY_UNIT = {"mw": "p_mw", "mvar": "q_mvar"}
_UNIT_IN_BRACKETS = re.compile(r"(.+?)\s*[(\[](mw|mvar)[)\]]", re.IGNORECASE | re.DOTALL)
_AT_END = re.compile(r"(.+?)\s*[:(\[]\s*(from|to)[)\]]?", re.IGNORECASE | re.DOTALL)
_REMARKS = {"comment", "comments", "note", "notes", "remark", "remarks"}
# Columns that tcr does not read, but which may change what the others mean.
_QUALIFIER = re.compile(
    r"avail|limit|capacity|derat|quality|emergency|ramp|curative|question|substitut|cancel|in_?service|multipl|status"
    r"|(^|_)([pq]?max|[pq]?min|scal(e|ing)|factor|sign|direction|flag|valid|invalid|good|bad|state|action"
    r"|online|active|enabled|commit|must|fixed|outage|rating|rate|reserve|circuits?|parallel|loss(es)?|efficiency"
    r"|steps?|taps?|duration|daily|recurr(ing|ence)|sag|clearance|altitude|elevation)(?![a-z])"
    r"|(^|_)(max|min)|_(a|ka|amps?|kw|mw|mva|mvar|deg|c|f)$"
)
_BUS = re.compile(r"(node|busbar|knoten|nudo|noeud)(_?(id|no|number|name))?")
_LABEL_SUFFIXES = ("id", "name")
_PRICE_SUFFIXES = ("mwh", "mvarh", "eurmwh", "usdmwh", "gbpmwh", "permwh", "deg", "degh", "perdeg")


@dataclass(frozen=True)
class Group:
    """Columns that make rows of the long table: each quantity's header, and the keys that those headers spell."""

    headers: dict[str, str]
    keys: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Layout:
    """A long table has one group. A wide one has a group for each unit, bus or meter.

    `moments` has the header of each column of times, or the two headers of its date and its time of day.
    `unused` are the columns of a long table that are neither read nor remarks.
    """

    time: tuple[str, ...]
    labels: dict[str, str]
    groups: list[Group]
    notes: list[str]
    unused: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    moments: dict[str, tuple[str, ...]] = field(default_factory=dict)


def expected_names(schema: Schema) -> tuple[str, ...]:
    by_tag = ("tag",) if schema.name == "measurements" else ()
    return *schema.columns, *by_tag, *(TIME_NAMES if schema.timed else ())


def find_layout(table: RawTable, schema: Schema) -> Layout:
    time = find_time_columns(table) if schema.timed else ()
    moments = {name: found for name in schema.moments if (found := _moment_headers(table, schema, name))}
    named, others = _name_columns(table, schema, time, [header for found in moments.values() for header in found])
    labels = {name: named[name] for name in (*schema.labels, *schema.flags) if name in named}
    numbers = {name: header for name, header in named.items() if name not in labels}
    spelt = [key for key in schema.keys if key not in labels and not schema.contract.column(key).optional]
    if time and spelt and not numbers and others:
        unused = [header for header in others if _is_no_series(table, header, has_totals="kind" in spelt)]
        series = [header for header in others if header not in unused]
        groups = _wide_groups(table, schema, series, spelt)
        return Layout(time, labels, groups, [f"wide form, {len(groups):,} series", *_unused(unused)])
    named |= {name: found[0] for name, found in moments.items()}
    missing = [name for name in schema.required if name not in named] + ["time"] * (schema.timed and not time)
    problems = [_missing(table, schema, name, others) for name in missing]
    absent = [name for name in schema.columns if name not in named]
    if schema.name == "switching" and "line" in named:  # it stands in place of these two
        absent = [name for name in absent if name not in ("kind", "id")]
    for header in others:
        meant = _misspelling(header, absent)
        if meant and meant not in missing and not (meant == "end" and holds_stamps(table, header)):
            cure = f"Did you mean {meant!r}? Rename the column, or delete it if it is something else."
            problems.append(Problem(table.file, f"column {quoted(header)}", f"{schema.name} has no such column", cure))
    refuse(problems)
    warnings = [
        f"column {quoted(header)} is not read: every row counts as it stands"
        for header in others
        if _QUALIFIER.search(normal_name(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", header)))
    ]
    return Layout(
        time,
        labels,
        [Group(numbers)],
        _unused(others),
        [header for header in others if not _is_remark(header)],
        warnings,
        moments,
    )


def _spellings(schema: Schema, name: str) -> list[str]:
    return [bare_name(spelling) for spelling in (name, *schema.contract.column(name).aliases)]


def _moment_headers(table: RawTable, schema: Schema, name: str) -> tuple[str, ...]:
    """Such as `start`, `Start time (UTC)`, or `start date` with `start time`."""
    pattern = re.compile(f"(?:{'|'.join(_spellings(schema, name))})(|date|time|datetime|timestamp)(?:utc)?")
    found = [(match[1], header) for header in table.frame.columns if (match := pattern.fullmatch(bare_name(header)))]
    found.sort()
    if len(found) > 1 and [part for part, _ in found] != ["date", "time"]:
        what = f"the columns {listed(header for _, header in found)} could each be the {name}"
        refuse([Problem(table.file, "header", what, "Rename or delete all but one.")])
    return tuple(header for _, header in found)


def _is_remark(header: str) -> bool:
    # The first column has no name where pandas or R wrote their row numbers.
    return bare_name(header) in _REMARKS or header == f"{UNNAMED} 1"


def _is_no_series(table: RawTable, header: str, *, has_totals: bool) -> bool:
    return _is_remark(header) or tells_time(table, header) or (has_totals and is_total(header))


def _suffixes(name: str, schema: Schema) -> tuple[str, ...]:
    """What a header may add to a column's name. Only a price may add MWh: an energy is no power."""
    if name in schema.labels:
        return _LABEL_SUFFIXES
    return ("mw", "mvar", *(_PRICE_SUFFIXES if name.startswith("cost") else ()))


def _unused(headers: list[str]) -> list[str]:
    return [f"columns not used: {listed(headers, 10)}"] if headers else []


def _name_columns(
    table: RawTable, schema: Schema, time: tuple[str, ...], taken: list[str]
) -> tuple[dict[str, str], list[str]]:
    """The header of each of the schema's columns that the file has, and its other headers."""
    columns = [name for name in schema.columns if name not in schema.moments]
    exact = {spelling: name for name in columns for spelling in _spellings(schema, name)}
    present = {exact.get(bare_name(header)) for header in table.frame.columns}
    loose = {bare + end: name for bare, name in exact.items() if name not in present for end in _suffixes(name, schema)}
    if time:
        exact[bare_name(time[0]) or "time"] = "time"
    named: dict[str, str] = {}
    others, problems, has_times = [], [], schema.timed or bool(schema.moments)
    for header in table.frame.columns:
        name = exact.get(bare_name(header)) or loose.get(bare_name(header))
        if name == "end" and time and holds_stamps(table, header):  # the end of the interval, not that of a line
            name = None
        if name in named:
            what = f"{quoted(named[name])} and {quoted(header)} both name the column {name}"
            problems.append(Problem(table.file, "header", what, "Rename or delete one."))
        elif name:
            named[name] = header
        elif header not in time and header not in taken and not (has_times and is_clock_column(header)):
            others.append(header)
    refuse(problems)
    named.pop("time", None)
    return named, others


def _misspelling(header: str, absent: list[str]) -> str | None:
    """A bound or ramp under a slightly wrong name would otherwise be dropped without a word."""
    name = normal_name(header)
    if "bus" in absent and _BUS.fullmatch(name):
        return "bus"
    shortened = [column for column in absent if len(name) > 2 and bare_name(column).startswith(bare_name(name))]
    extended = [column for column in absent if name.startswith(column.removesuffix("_mw_per_h") + "_")]
    reordered = [column for column in absent if {*name.split("_"), "mw"} == {*column.split("_"), "mw"}]
    return next(iter(reordered), None) or closest(header, absent, cutoff=0.75) or next(iter(shortened + extended), None)


def _missing(table: RawTable, schema: Schema, name: str, others: list[str]) -> Problem:
    match = closest(name, others, cutoff=0.5)
    hint = f"Did you mean it by {quoted(match)}? " if match else ""
    needed = ", ".join(("time",) * schema.timed + schema.required)
    cure = f"{hint}The {schema.name} table needs {needed}, in the units that these names give: convert any other."
    return Problem(table.file, "header", f"there is no column {name!r} among {listed(table.frame.columns, 8)}", cure)


def _wide_groups(table: RawTable, schema: Schema, headers: list[str], spelt: list[str]) -> list[Group]:
    quantities = tuple(number.name for number in schema.numbers)
    groups: dict[tuple[str | None, ...], Group] = {}
    faults = []
    for header in headers:
        quantity, rest = (None, header) if header in (schema.tags or ()) else _split_off(header, quantities)
        if quantity is None and (unit := _UNIT_IN_BRACKETS.fullmatch(rest)) and _BY_UNIT[unit[2].lower()] in quantities:
            quantity, rest = _BY_UNIT[unit[2].lower()], unit[1]
        kind, rest = _split_off(rest, schema.contract.column("kind").choices) if "kind" in spelt else (None, rest)
        end = _AT_END.fullmatch(rest) if "end" in schema.keys else None
        keys = {key: kind if key == "kind" else end[1] if end else rest for key in spelt}
        keys |= {"end": end[2]} if end else {}
        if not all(keys.values()) or (spelt == ["kind"] and rest):
            faults.append((header, "it does not say which kind of reading it holds, or from where"))
            continue
        group = groups.setdefault(tuple(keys.values()), Group({}, {key: str(text) for key, text in keys.items()}))
        if group.headers.setdefault(quantity or quantities[0], header) != header:
            faults.append((header, f"it holds the same as {quoted(group.headers[quantity or quantities[0]])}"))
    example = {"schedules": "tap:12"}.get(schema.name, "flow_mw:12" if "kind" in schema.keys else "12 or 12:q_mvar")
    cure = f"Name a wide table's columns like {example}, or use the columns time, {', '.join(schema.required)}."
    if schema.name == "measurements":
        cure += " If these are a historian's tags, say what they mean in a tags table."
    refuse(capped(faults, lambda fault: Problem(table.file, f"column {quoted(fault[0])}", fault[1], cure)))
    refuse([] if groups else [_missing(table, schema, schema.keys[0], [])])
    return list(groups.values())


def spells_kind(header: str, schema: Schema) -> bool:
    return _split_off(header, schema.contract.column("kind").choices)[0] is not None


def _split_off(header: str, words: tuple[str, ...]) -> tuple[str | None, str]:
    """The word with which a header begins or ends, and the rest of it."""
    if header.startswith("('") and header.endswith(")"):  # two header rows, as pandas writes them to Parquet
        header = re.sub(r"[()']", "", header)
    for word in words:
        spelling = word.replace("_", "[ _]?")
        patterns = (rf"{spelling}(?:\s*[(\[](.*)[)\]]|{_BREAK}(.*)|)", rf"(.*?){_BREAK}{spelling}[)\]]?()")
        for pattern in patterns if len(header) < 500 else ():
            if match := re.fullmatch(pattern, header, re.IGNORECASE):
                return word, match[1] or match[2] or ""
    return None, header
