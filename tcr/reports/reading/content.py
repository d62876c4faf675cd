"""What a report or an explanation says, apart from how it is shown. Every string is plain text, never markup."""

from __future__ import annotations

import re
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    import pandas as pd

    from tcr.reports.map.drawing import Drawing, Layer

Level = Literal["act", "check", "fine"]
LEVEL_WORDS: dict[Level, str] = {"act": "Act", "check": "Check", "fine": "Fine"}

MOST_ROWS = 15
EVERY_ROW = sys.maxsize


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Paragraph:
    text: str


@dataclass(frozen=True)
class Bullets:
    items: tuple[str, ...]


@dataclass(frozen=True)
class Alert:
    """Alerts of several days that share a `topic` say the same thing, each with its own figures."""

    level: Level
    text: str
    topic: str = ""


@dataclass(frozen=True)
class Figures:
    """Headline figures: each a label, a value and a remark."""

    items: tuple[tuple[str, str, str], ...]


@dataclass(frozen=True)
class Table:
    """`numeric` says which columns to align right. `left_out` counts the rows beyond those shown."""

    headers: tuple[str, ...]
    numeric: tuple[bool, ...]
    rows: tuple[tuple[str, ...], ...]
    left_out: int = 0

    @property
    def footnote(self) -> str:
        return f"and {self.left_out:,} more" if self.left_out else ""


@dataclass(frozen=True)
class Chart:
    """`key` is made of lower-case letters and dashes. `image` is a data URI."""

    key: str
    title: str
    caption: str
    image: str


@dataclass(frozen=True)
class Hour:
    """One interval's page: when it is, its status, what to do, and its layer of the map if there is one."""

    title: str
    status: str
    blocks: tuple[Block, ...]
    layer: Layer | None = None


@dataclass(frozen=True)
class Hours:
    """Intervals to step through."""

    hours: tuple[Hour, ...]
    drawing: Drawing | None = None


Block = Heading | Paragraph | Bullets | Alert | Figures | Table | Chart | Hours


@dataclass(frozen=True)
class Section:
    """`key` is made of lower-case letters and dashes."""

    key: str
    title: str
    blocks: tuple[Block, ...]


@dataclass(frozen=True)
class Report:
    """`alerts` is what needs attention, gravest first. The first section opens with them."""

    study: str
    subtitle: str
    alerts: tuple[Alert, ...]
    sections: tuple[Section, ...]


@dataclass(frozen=True)
class Field:
    """A table's column: its header, and its text for a row given as a named tuple."""

    header: str
    text: Callable[[Any], str]
    numeric: bool = True


def one_line(text: str) -> str:
    """Show line breaks and other characters that steer a display as escapes."""
    steering = "[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
    return re.sub(steering, lambda found: found[0].encode("unicode_escape").decode(), text)


def label(header: str, text: Callable[[Any], str]) -> Field:
    return Field(header, text, numeric=False)


def table(rows: pd.DataFrame | Sequence[Any], *fields: Field, most: int = MOST_ROWS) -> Table:
    """The first `most` rows, of a frame or of named tuples. A column that is blank in all of them is dropped."""
    shown = rows[:most] if isinstance(rows, Sequence) else list(rows.head(most).itertuples())
    columns = [[field.text(row) for row in shown] for field in fields]
    kept = [(field, cells) for field, cells in zip(fields, columns, strict=True) if any(cells)]
    return Table(
        tuple(field.header for field, _ in kept),
        tuple(field.numeric for field, _ in kept),
        tuple(zip(*(cells for _, cells in kept), strict=True)),
        max(len(rows) - most, 0),
    )


def titled(title: str, rows: Table) -> list[Block]:
    """A table under its heading, or nothing if it is empty."""
    return [Heading(title), rows] if rows.rows else []


def bullets(items: Iterable[str], most: int = MOST_ROWS) -> Bullets:
    distinct = list(dict.fromkeys(items))
    rest = [f"and {len(distinct) - most:,} more"] if len(distinct) > most else []
    return Bullets((*distinct[:most], *rest))
