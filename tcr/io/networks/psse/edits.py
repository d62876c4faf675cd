"""Changing single fields of a RAW or RAWX file, and leaving all else as it was."""

from __future__ import annotations

import json
import re
from collections import defaultdict
from dataclasses import dataclass, field

from tcr.io.networks.psse.case import Case
from tcr.io.networks.psse.layouts import layout
from tcr.io.networks.psse.raw import split_fields
from tcr.io.networks.psse.rawx import field_names, load_document, rows_of

_LINE_END = re.compile(r"(\r\r\n|\r\n|\r|\n)")

Value = float | int | str


@dataclass
class Edits:
    """`changed` has new values by a record's table and place. `added` has new records by their table."""

    changed: dict[tuple[str, tuple[int, ...]], dict[str, Value]] = field(default_factory=lambda: defaultdict(dict))
    added: dict[str, list[dict[str, Value]]] = field(default_factory=lambda: defaultdict(list))

    def set(self, table: str, place: tuple[int, ...], **values: Value) -> None:
        self.changed[table, place].update(values)

    def applied(self, content: bytes, case: Case) -> bytes:
        """The file that `case` was read from, with the edits."""
        if not self.changed and not self.added:
            return content
        encoding = _encoding(content)
        text = content.decode(encoding)
        if case.section_ends is None:
            return self._in_rawx(text).encode(encoding)
        return self._in_raw(text, case.version, case.section_ends).encode(encoding)

    def _in_raw(self, text: str, version: int, section_ends: dict[str, int]) -> str:
        parts = _LINE_END.split(text)
        lines, line_ends = parts[::2], [*parts[1::2], ""]
        for (table, place), values in self.changed.items():
            for line, names in zip(place, layout(table, version), strict=False):
                for name in values.keys() & set(names):
                    lines[line] = _with_field(lines[line], names.index(name), _written(values[name]))
        for table, records in self.added.items():
            (names,) = layout(table, version)
            new_lines = [",".join(_written(record[name]) for name in names[: len(record)]) for record in records]
            end = section_ends[table]
            lines[end] = line_ends[0].join([*new_lines, lines[end]])
        return "".join(line + end for line, end in zip(lines, line_ends, strict=True))

    def _in_rawx(self, text: str) -> str:
        start = text.index("{")  # a byte-order mark may come first
        document = load_document(text[start:])
        tables = document["network"]
        for (name, (row,)), values in self.changed.items():
            _set_in_table(tables[name], row, values)
        for name, records in self.added.items():
            table = tables.setdefault(name, {"fields": []})
            for record in records:
                table["data"] = [*rows_of(table), [None] * len(table["fields"])]
                _set_in_table(table, -1, record)
        return text[:start] + _as_json(document) + "\n"


def _encoding(content: bytes) -> str:
    """One that gives every byte back. Outside UTF-16, the fields that are edited are ASCII in every encoding."""
    if b"\0" not in content[:8]:
        return "latin-1"
    return "utf-16-be" if content.startswith((b"\xfe\xff", b"\0")) else "utf-16-le"


def _written(value: Value) -> str:
    if isinstance(value, str):
        return f"'{value}'"
    return str(value) if isinstance(value, int) else repr(_rounded(value))


def _rounded(value: float) -> float:
    return float(f"{value:.10g}") + 0.0


def _with_field(line: str, position: int, text: str) -> str:
    """A field beyond the line's last is added, and those between are left to their defaults."""
    fields = split_fields(line)
    if position < len(fields):
        _, start, end = fields[position]
        return line[:start] + text + line[end:]
    end = fields[-1].end
    return line[:end] + "," * (position + 1 - len(fields)) + text + line[end:]


def _set_in_table(table: dict[str, list], row: int, values: dict[str, Value]) -> None:
    rows = rows_of(table)
    for name, value in values.items():
        if name not in field_names(table):
            table["fields"].append(name)
            for cells in rows:
                cells += [None] * (len(table["fields"]) - len(cells))
        position = field_names(table).index(name)
        rows[row] += [None] * (position + 1 - len(rows[row]))
        rows[row][position] = _rounded(value) if isinstance(value, float) else value


def _as_json(value: object, indent: str = "") -> str:
    """One record a line, as PSS/E writes it."""
    inner = indent + "    "
    if isinstance(value, dict) and value:
        members = [f"{inner}{json.dumps(key)}: {_as_json(member, inner)}" for key, member in value.items()]
        return "{\n" + ",\n".join(members) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], list):
        return "[\n" + ",\n".join(inner + _as_json(row) for row in value) + f"\n{indent}]"
    return json.dumps(value, ensure_ascii=False)
