"""The parts of a study file that say how it is run: `[expectations]`, `[notify]` and `[schedule]`."""

from __future__ import annotations

import datetime as dt
import os
import re
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, SecretStr

from tcr.errors import Problem
from tcr.model.inputs import FILE_INPUTS
from tcr.names import quoted, suggestion

# The tables that a user's suite may check, by when a run has them.
INPUT_TABLES = (*FILE_INPUTS, "buses", "branches")


def output_tables() -> tuple[str, ...]:
    # Reading a study file that names no suite need not wait for pandas.
    from tcr.model.certificates import COLUMNS

    return (*COLUMNS, "findings", "meters")


def _as_list(urls: Any) -> Any:
    return [urls] if isinstance(urls, str) else urls


def _as_time_of_day(value: Any) -> dt.time:
    if isinstance(value, dt.time):
        return value
    if found := re.fullmatch(r"([01]?[0-9]|2[0-3]):([0-5][0-9])(?::([0-5][0-9]))?", str(value).strip()):
        return dt.time(int(found[1]), int(found[2]), int(found[3] or 0))
    raise ValueError('write a time of day on the study\'s clock, such as "08:00"')


class Notify(BaseModel):
    """Where to send word of a run that needs someone."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    urls: Annotated[tuple[SecretStr, ...], BeforeValidator(_as_list)] = Field(default=(), description="Apprise URLs.")
    urls_env: str | None = Field(
        default=None,
        pattern=r"^[A-Za-z_][A-Za-z0-9_]*$",
        description="The name of an environment variable that holds more URLs, separated by spaces.",
    )


class Waiting(BaseModel):
    """What a scheduled run does when its day has no files."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    wait_until: Annotated[dt.time, BeforeValidator(_as_time_of_day)] | None = Field(
        default=None, description="A scheduled run waits for missing inputs until this time on the study's clock."
    )
    replay: bool = Field(
        default=False,
        description="For an example study: a run for the next day takes a day of the candidates instead. It is the "
        "first without certificates, or else the last.",
    )


def locate_suites(suites: dict[str, Any], study: Path) -> list[Problem]:
    """Turn the entries of `[expectations]` into absolute paths, in place."""
    problems = []
    for table, name in suites.items():
        tables = (*INPUT_TABLES, *output_tables())
        place = f"key expectations.{table}"
        if table not in tables:
            cure = f"{suggestion(table, tables)}The tables are {', '.join(tables)}."
            problems.append(Problem(str(study), place, "there is no such table", cure))
        elif isinstance(name, str):
            suites[table] = study.parent / os.path.expanduser(name.strip().replace("\\", "/"))
            if not os.path.isfile(suites[table]):
                cure = "Paths are relative to the study file."
                problems.append(Problem(str(study), place, f"there is no file {quoted(name)}", cure))
    return problems
