"""Writes the generated parts of docs/reference.md from the code: `python -m tests.flows.reference`."""

import inspect
import json
from pathlib import Path
from typing import Literal, Union, get_args, get_origin

import typer

from tcr.io.study.running import Notify, Waiting
from tcr.io.weather.options import ForecastOptions, WeatherOptions
from tcr.model.catalogue import CONTRACTS
from tcr.model.certificates import COLUMNS
from tcr.model.settings import Settings
from tcr_flows.cli import build_app

PAGE = Path(__file__).parents[2] / "docs" / "reference.md"
KINDS = {"time": "timestamp", "text": "text", "number": "float", "count": "integer", "flag": "boolean"}
BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}


def table(heading, rows):
    lines = [heading, ["---"] * len(heading), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |" for line in lines)


def commands():
    """Each command with its own options, after the options that mean the same to three commands or more."""
    found = typer.main.get_command(build_app()).commands
    rows = {name: [_parameter(p, typer.Context(command)) for p in command.params] for name, command in found.items()}
    every = dict.fromkeys(row for own in rows.values() for row in own)
    users = {row: [name for name, own in rows.items() if row in own] for row in every}
    common = {row: names for row, names in users.items() if len(names) >= 3 and row[0].startswith("`--")}
    heading = ("Option", "Meaning", "Default")
    parts = ["### Shared options", table((*heading, "Commands"), [(*r, ", ".join(n)) for r, n in common.items()])]
    for name, command in found.items():
        words = " ".join(inspect.cleandoc(command.help).split())
        if shared := [row[0].split()[0].rstrip("`") + "`" for row in rows[name] if row in common]:
            words += f" Takes {', '.join(shared)}."
        own = [row for row in rows[name] if row not in common]
        parts += [f"### tcr {name}", words, *([table(heading, own)] if own else [])]
    return "\n\n".join(parts)


def _parameter(parameter, context):
    meaning, _, stated = (parameter.help or "").partition("[default: ")
    if parameter.param_type_name == "argument":
        name = (parameter.metavar or parameter.name.upper()).strip("[]") + "..." * (parameter.nargs == -1)
    else:
        name = parameter.get_help_record(context)[0]
    default = stated.rstrip("]") or parameter.default
    shown = "required" if parameter.required else "" if default is None or default is False else f"`{default}`"
    return f"`{name}`", meaning.strip(), shown


def keys(model):
    rows = []
    for name, field in model.model_fields.items():
        bounds = [f"{sign} {getattr(b, k):g}" for b in field.metadata for k, sign in BOUNDS.items() if hasattr(b, k)]
        allowed = ", ".join(bounds or [f"`{choice}`" for choice in _choices(field.annotation)])
        default = "" if field.default in (None, {}, ()) else f"`{json.dumps(field.default)}`"
        rows.append((f"`{name}`", default, allowed, field.description or ""))
    return table(("Key", "Default", "Allowed", "Meaning"), rows)


def _choices(annotation):
    if get_origin(annotation) is Union:
        return [choice for part in get_args(annotation) for choice in _choices(part)]
    return get_args(annotation) if get_origin(annotation) is Literal else ()


def tables():
    parts = []
    for name in (*COLUMNS, "findings"):
        rows = []
        for column in CONTRACTS[name].columns:
            choices = ", ".join(f"`{choice}`" if choice else "or empty" for choice in column.choices)
            kind = KINDS[column.kind] + ", or null" * column.nullable
            rows.append((f"`{column.name}`", kind, f"{f'One of {choices}. ' if choices else ''}{column.meaning}"))
        parts += [f"### {name}", f"A row is {CONTRACTS[name].row}.", table(("Column", "Type", "Meaning"), rows)]
    return "\n\n".join(parts)


def up_to_date(page):
    parts = {
        "commands": commands(),
        "settings": keys(Settings),
        "weather": keys(WeatherOptions),
        "forecast": keys(ForecastOptions),
        "notify": keys(Notify),
        "schedule": keys(Waiting),
        "tables": tables(),
    }
    for name, text in parts.items():
        before, start, rest = page.partition(f"<!-- generated: {name} -->\n")
        assert start, f"the page has lost its part on {name}"
        page = f"{before}{start}{text}\n{rest[rest.index('<!-- end -->') :]}"
    return page


if __name__ == "__main__":
    PAGE.write_text(up_to_date(PAGE.read_text("utf-8")), "utf-8")
