"""Content as Markdown for the Prefect UI."""

from __future__ import annotations

import re
from collections.abc import Iterable

from tcr.reports.reading.content import (
    LEVEL_WORDS,
    Alert,
    Block,
    Bullets,
    Chart,
    Figures,
    Heading,
    Hour,
    Hours,
    Paragraph,
    Table,
    one_line,
)
from tcr.reports.reading.words import STATUS_WORDS

# What starts emphasis, code, a link, a tag, an entity or a cell anywhere, or a list or a rule at the start of a line.
_MARKUP = re.compile(r"[\\`*\[\]<>|#~&$]|(?<![^\W_])_|_(?![^\W_])|^[-+](?![\w.])|^ |^\d(?=\d*[.)](?: |$))")
# A bare address becomes a link however it is escaped. An invisible word joiner prevents that.
_ADDRESS = re.compile(r"(?<=www)(?=\.)|(?<=:)(?=//)|(?<=\S)(?=@)", re.IGNORECASE)


def escape(text: str) -> str:
    """Character references are text to every Markdown dialect, where a backslash is not."""
    return _MARKUP.sub(lambda found: f"&#{ord(found[0])};", _ADDRESS.sub("\u2060", one_line(text)))


def _cell(text: str, numeric: bool) -> str:
    """A number stays on one line with its unit."""
    return escape(text.replace(" ", "\xa0") if numeric else text)


def as_markdown(blocks: Iterable[Block]) -> str:
    return "\n\n".join(map(_markdown, blocks)) + "\n"


def hour_as_markdown(hour: Hour) -> str:
    title = _markdown(Heading(f"{hour.title}: {STATUS_WORDS[hour.status]}"))
    return "\n\n".join(["---", title, *(_markdown(block, heading="####") for block in hour.blocks)])


def _markdown(block: Block, heading: str = "###") -> str:
    match block:
        case Heading(text):
            return f"{heading} {escape(text)}"
        case Paragraph(text):
            return escape(text)
        case Alert(level, text):
            return f"**{LEVEL_WORDS[level]}:** {escape(text)}"
        case Bullets(items):
            return "\n".join(f"- {escape(item)}" for item in items)
        case Figures(items):
            labels, *rows = zip(*items, strict=True)
            return _markdown(Table(labels, (False,) * len(labels), tuple(rows)))
        case Chart(_, title, caption, image):
            return f"### {escape(title)}\n\n![{escape(title)}]({image})\n\n{escape(caption)}".rstrip()
        case Hours(hours):
            return "\n\n".join(hour_as_markdown(hour) for hour in hours if hour.status != "unchanged")
        case Table(headers, numeric, cells):
            rule = ["---:" if right else ":---" for right in numeric]
            lines = [map(escape, headers), rule, *(map(_cell, row, numeric) for row in cells)]
            return ("\n".join(f"| {' | '.join(line)} |" for line in lines) + f"\n\n{block.footnote}").rstrip()
