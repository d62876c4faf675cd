"""The text of a RAW file, cut into sections, records and fields."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from tcr.errors import InputError, Problem
from tcr.io.networks.psse.case import CURE, FIELDS, Case, Record, build_case, number
from tcr.io.networks.psse.layouts import TITLES, VERSIONS, layout, sections

# A quoted text, a bare value, a comma, or the slash that begins a comment. A text may hold an apostrophe.
_TOKEN = re.compile(r"""'(?:[^']|'[^\s,/])*'(?=[\s,/]|$)|'[^']*'|"[^"]*"|[^\s,/]+|[,/]""")
_VERSION_IN_COMMENT = re.compile(r"PSS\S{0,5}E[- ]+(\d\d)\b", re.IGNORECASE)
_HEADER = ("ic", "sbase", "rev", "xfrrat", "nxfrat")


class Field(NamedTuple):
    """A value without its quotes, and the characters of its line that it takes up with them."""

    text: str
    start: int
    end: int


def split_fields(line: str) -> list[Field]:
    """Commas or blanks separate values. Nothing between two commas is a value left to its default."""
    fields: list[Field] = []
    after_comma = True
    for token in _TOKEN.finditer(line):
        text = token[0]
        if text == "/":
            break
        if text != ",":
            quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "'\""
            fields.append(Field(text[1:-1] if quoted else text, *token.span()))
        elif after_comma:
            fields.append(Field("", token.start(), token.start()))
        after_comma = text == ","
    return fields


def parse_raw(text: str, file: str) -> Case:
    """`text` has `\\n` for every line end."""
    lines = text.split("\n")
    first = next((index for index, line in enumerate(lines) if not _is_comment(line)), 0)
    header = dict(zip(_HEADER, _values(lines[first]), strict=False))
    body = first + 3  # two lines of titles follow the first
    version = _version(header.get("rev", ""), lines[first], lines[body:], file)
    reader = _Reader(lines, body, version, file)
    case = build_case(file, version, header, reader.read(), "line")
    case.section_ends = reader.section_ends
    return case


def _values(line: str) -> list[str]:
    return [field.text for field in split_fields(line)]


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith("@!")


def _version(stated: str, first_line: str, body: list[str], file: str) -> int:
    """Up to version 30 the first line has no field for it. Then its comment tells, or the form of a bus record."""
    revision = number(stated)
    in_comment = _VERSION_IN_COMMENT.search(first_line)
    if revision and revision > 0:
        version = int(revision)
    elif in_comment:
        version = int(in_comment[1])
    else:
        version = _version_by_form(body)
    if version not in VERSIONS:
        found = (
            f"it is of version {version}" if version else "it states no version, and has no bus record of a known one"
        )
        what = f"{found}; PSS/E {VERSIONS[0]} to {VERSIONS[-1]} are read"
        cure = "Save it as version 33 or 35: in PSS/E, File > Save, Power Flow Raw Data."
        raise InputError(Problem(file, "line 1", what, cure))
    return version


def _version_by_form(body: list[str]) -> int:
    line = next((line for line in body if line.strip() and not _is_comment(line)), "")
    bus = split_fields(line)
    # Older versions have the bus's type second, where these have its name.
    if len(bus) < 2 or line[bus[1].start : bus[1].end].isdigit():
        return 0
    return {9: 32, 10: 30, 11: 30, 12: 33, 13: 33}.get(len(bus), 0)


class _Reader:
    def __init__(self, lines: list[str], start: int, version: int, file: str) -> None:
        self._lines, self._version, self._file = lines, version, file
        self._at = start - 1  # the line that was read last
        self._section = "bus"
        self._finished = False
        self._records: dict[str, list[Record]] = defaultdict(list)
        self.section_ends: dict[str, int] = {}

    def read(self) -> dict[str, list[Record]]:
        order = sections(self._version)
        for section in order:
            self._section = section
            if section == "system":
                self._skip_system_data()
                continue
            # A file may stop between its later sections. One that stops sooner would pass for a smaller grid.
            may_stop = order.index(section) > order.index("transformer")
            for values in self._until_zero(may_stop=may_stop):
                self._read_record(section, values)
            self.section_ends[section] = self._at
        while not self._finished and (rest := self._next_filled()) is not None:
            self._finished = rest[0].upper() == "Q"
            if not self._finished and rest[0].strip() != "0":
                raise self._refusal(f"a record follows the last section that version {self._version} has")
        return self._records

    def _refusal(self, what: str) -> InputError:
        place = f"{TITLES[self._section]} data, line {min(self._at + 1, len(self._lines))}"
        return InputError(Problem(self._file, place, what, CURE))

    def _next(self) -> list[str] | None:
        """The values of the next line, and None at the end of the text."""
        self._at += 1
        while self._at < len(self._lines) and _is_comment(self._lines[self._at]):
            self._at += 1
        return _values(self._lines[self._at]) if self._at < len(self._lines) else None

    def _next_filled(self) -> list[str] | None:
        while (values := self._next()) == []:
            pass
        return values

    def _continuation(self) -> list[str]:
        """A further line of a record."""
        values = self._next_filled()
        if values is None or values == ["Q"]:
            raise self._refusal("the file is cut short in a record")
        return values

    def _until_zero(self, *, may_stop: bool = False) -> Iterator[list[str]]:
        """The first line of each record. A 0 ends a section, and a Q the file."""
        while not self._finished:
            values = self._next_filled()
            if values is None and not may_stop:
                raise self._refusal("the file is cut short")
            if values is None or (len(values) == 1 and values[0].upper() == "Q"):
                self._finished = True
            elif values[0].strip() == "0":
                return
            else:
                may_stop = False
                yield values

    def _skip_system_data(self) -> None:
        """These are the solver's options, each under a keyword. Some programs leave the section out."""
        while (values := self._next_filled()) and values[0][:1].isalpha():
            pass
        if values and values[0].strip() != "0":
            self._at -= 1

    def _read_record(self, section: str, values: list[str]) -> None:
        if section == "impcor":
            self._read_correction_table(values)
        elif section == "ntermdc":
            self._read_multi_terminal(values)
        elif section == "gne":
            self._read_gne(values)
        elif section == "sub":
            self._read_substation(values)
        elif section in FIELDS:
            self._add(section, values)

    def _add(self, table: str, first: list[str], **parent: str) -> dict[str, str]:
        """Add the record that begins with `first`, reading its other lines."""
        first_names, *other_lines = layout(table, self._version)
        fields = dict(zip(first_names, first, strict=False)) | parent
        place = [self._at]
        if table == "transformer" and fields.get("kbus", "").strip() in ("", "0"):
            other_lines.pop()
        for names in other_lines:
            fields |= zip(names, self._continuation(), strict=False)
            place.append(self._at)
        self._records[table].append(Record(fields, tuple(place)))
        return fields

    def _count(self, text: str) -> int:
        if not text.strip().isdecimal():
            raise self._refusal(f"{text[:40]!r} stands where a count is needed")
        return int(text)

    def _read_correction_table(self, values: list[str]) -> None:
        """From version 34 the factors are complex, and full lines of six points go on until a point of zeros."""
        table, *points = values
        names = ("tap", "refact", "imfact") if self._version >= 34 else ("tap", "refact")
        place = (self._at,)
        while self._version >= 34 and points and len(points) % 18 == 0 and any(map(number, points[-3:])):
            more = self._continuation()
            if len(more) % 3:  # the next table, or the end of the section
                self._at -= 1
                break
            points += more
        for start in range(0, len(points), len(names)):
            point = dict(zip(names, points[start:], strict=False))
            self._records["impcor"].append(Record(point | {"itable": table}, place))

    def _read_multi_terminal(self, values: list[str]) -> None:
        line = self._add("ntermdc", values)
        for table, count in (("ntermdcconv", "nconv"), ("ntermdcbus", "ndcbs"), ("ntermdclink", "ndcln")):
            for _ in range(self._count(line.get(count, ""))):
                self._add(table, self._continuation(), name=line["name"])

    def _read_gne(self, values: list[str]) -> None:
        """A name, a model, buses and three counts; then a status, an owner, an end and as many values as counted."""
        place = (self._at,)
        terminals = self._count([*values, "", ""][2])
        # PowSyBl writes a second bus for a device of one terminal too.
        counts_at = 3 + max(terminals, len(values) - 9)
        status_at = counts_at + 3
        counted = sum(map(self._count, values[counts_at:status_at]))
        while len(values) < status_at + 3 + counted:
            values = values + self._continuation()
        self._records["gne"].append(Record({"name": values[0], "stat": values[status_at]}, place))

    def _read_substation(self, values: list[str]) -> None:
        substation = self._add("sub", values)["isub"]
        for table in ("subnode", "subswd"):
            for member in self._until_zero():
                self._add(table, member, isub=substation)
        for member in self._until_zero():
            terminal = dict(zip(("ibus", "inode", "type"), member, strict=False))
            # A branch's other buses stand between its type and its id.
            other_buses = {"B": ["jbus"], "2": ["jbus"], "3": ["jbus", "kbus"]}.get(
                terminal.get("type", "").strip(), []
            )
            terminal |= zip([*other_buses, "eqid"], filter(None, member[3:]), strict=False)
            self._records["subterm"].append(Record(terminal | {"isub": substation}, (self._at,)))
