"""What a user may state about a file, where its content leaves a doubt."""

from __future__ import annotations

from functools import cache
from typing import Annotated, Literal
from zoneinfo import available_timezones

from pydantic import AfterValidator, BaseModel, ConfigDict

from tcr.names import suggestion


@cache
def _zones() -> dict[str, str]:
    return {name.casefold(): name for name in available_timezones() - {"localtime", "Factory"} | {"UTC"}}


def _known_zone(name: str) -> str:
    zone = _zones().get(name.strip().replace(" ", "_").casefold())
    if zone is None:
        hint = suggestion(name, _zones().values()) if not any(sign in name for sign in "+-") else ""
        raise ValueError(f"{hint}Use an IANA name such as 'Europe/Berlin'; a fixed UTC+1 is 'Etc/GMT-1'.")
    return zone


def _known_encoding(name: str) -> str:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise ValueError("Name a text encoding such as 'utf-8', 'cp1252' or 'shift_jis'.") from None
    return name


DateOrder = Literal["dmy", "mdy", "ymd"]
Zone = Annotated[str, AfterValidator(_known_zone)]


class ReadOptions(BaseModel):
    """Options of the study's `[reading]` table. Each one left out is worked out from the file."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    encoding: Annotated[str, AfterValidator(_known_encoding)] | None = None
    decimal: Literal[".", ","] | None = None
    date_order: DateOrder | None = None
    timezone: Zone | None = None
    stamps: Literal["start", "end"] | None = None
    hour_numbers: Literal["elapsed", "clock"] | None = None
    sheet: str | None = None
    good_quality: tuple[str | int, ...] | None = None
