"""A RAWX file: the records of version 35 as JSON."""

from __future__ import annotations

import json
from typing import Any

from tcr.errors import InputError, Problem
from tcr.io.networks.psse.case import CURE, FIELDS, Case, Record, build_case, number

_VERSION = 35


def load_document(text: str) -> Any:
    """PSS/E leaves tabs in its strings, which strict JSON forbids."""
    return json.loads(text, strict=False)


def parse_rawx(text: str, file: str) -> Case:
    try:
        tables = load_document(text)["network"]
        header = _records(tables["caseid"])[0].values if "caseid" in tables else None
        records = {name: _records(tables[name]) for name in FIELDS if name in tables}
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise InputError(Problem(file, "", "is not a whole .rawx case", CURE)) from None
    if header is None:
        raise InputError(Problem(file, "", "it has no table caseid, which gives the base of its per-unit values", CURE))
    version = number(header.get("rev")) or _VERSION
    if version >= _VERSION + 1:
        raise InputError(Problem(file, "caseid", f"it is of version {version:g}; RAWX {_VERSION} is read", CURE))
    return build_case(file, _VERSION, header, records, "row")


def rows_of(table: dict[str, Any]) -> list[list[Any]]:
    """A table of one row may leave out the outer brackets."""
    rows = table.get("data") or []
    return [rows] if rows and not isinstance(rows[0], list) else rows


def field_names(table: dict[str, Any]) -> list[str]:
    rows = rows_of(table)
    names = [name.lower() for name in table.get("fields", ())]
    # PSS/E 35 may head a switch's rates with the one field RSETNAM.
    if rows and "rsetnam" in names and len(rows[0]) > len(names):
        at = names.index("rsetnam")
        names[at : at + 1] = [f"rate{count + 1}" for count in range(len(rows[0]) - len(names) + 1)]
    return names


def _records(table: dict[str, Any]) -> list[Record]:
    names = field_names(table)
    return [Record(dict(zip(names, row, strict=False)), (index,)) for index, row in enumerate(rows_of(table))]
