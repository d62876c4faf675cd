"""Pydantic's findings in a study file, as problems with a cure."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from tcr.errors import Problem
from tcr.names import closest, quoted, suggestion

_MOST = 30
_CURES = {
    "path_type": 'Give a path in quotes, such as "data/file.csv".',
    "tuple_type": 'Give a path in quotes, such as "data/file.csv", or a list of them.',
    "too_short": "Name at least one.",
    "model_type": "Write it as a [table], with its keys on the lines below.",
    "string_pattern_mismatch": "Use printable characters only.",
}


def explain(error: ValidationError, root: type[BaseModel], file: str) -> list[Problem]:
    return [_explain(fault, root, file) for fault in error.errors()[:_MOST]]


def _explain(fault: Mapping[str, Any], root: type[BaseModel], file: str) -> Problem:
    *tables, key = [part for part in fault["loc"] if isinstance(part, str)] or [""]
    name = ".".join([*tables, key])
    place = f"key {name if name.isprintable() and len(name) < 80 else quoted(name)}"
    if fault["type"] == "extra_forbidden":
        return Problem(file, place, "there is no such key", _unknown_key_cure(key, tuple(tables), root))
    if fault["type"] == "missing":
        return Problem(file, place, "it is missing", f"Add it{f' under [{tables[-1]}]' if tables else ''}.")
    cure = _CURES.get(fault["type"]) or fault["msg"].removeprefix("Value error, ").replace("Input should", "It must")
    if fault["type"] == "literal_error":
        cure = suggestion(str(fault["input"]), re.findall(r"'([^']+)'", fault["ctx"]["expected"])) + cure
    if fault["loc"][0] == "notify":
        # The value may be a URL with a secret in it.
        cure = 'Under [notify], write urls = ["..."], or urls_env = "NAME" with the name of a variable that holds them.'
        return Problem(file, place, "this value is not allowed", cure)
    return Problem(file, place, f"{quoted(fault['input'])} is not allowed", f"{cure[0].upper()}{cure[1:].rstrip('.')}.")


def _unknown_key_cure(key: str, table: tuple[str, ...], root: type[BaseModel]) -> str:
    keys = _keys_by_table(root)
    here = keys.get(table, [])
    for other, names in sorted(keys.items(), key=lambda item: len(item[0])):
        if key in names:
            return f"Move it under [{'.'.join(other)}]." if other else "Move it to the top, above every [table]."
    if match := closest(key, here):
        return f"Did you mean {match!r}?"
    return f"Remove it. The keys here are {', '.join(here)}." if here else "Remove it."


def _keys_by_table(model: type[BaseModel], table: tuple[str, ...] = ()) -> dict[tuple[str, ...], list[str]]:
    keys = {
        table: [name for name in model.model_fields if name not in ("all_contingencies", "networks")]
    }  # set by the reader
    for name, field in model.model_fields.items():
        for kind in (field.annotation, *get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                keys |= _keys_by_table(kind, (*table, name))
    return keys
