"""The statements of PSS/E's contingency and subsystem files: one on a line, in blocks that END closes."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from tcr.errors import InputError, Problem
from tcr.io.networks.psse.net import text_of
from tcr.io.tabular.text import read_bytes

# A quoted text, which may hold an apostrophe, or a bare word. A slash before a word begins a comment.
_WORD = re.compile(r"""'.*?'(?=[\s,/]|$)|"[^"]*"|/.*|[^\s,/]+""")
_COMMENT_LINE = re.compile(r"\s*(?:COM\b|@?!|#)", re.IGNORECASE)
# Stands in a pattern for a name, an id or a bus, quoted or not.
NAME = r"""('[^']*'|"[^"]*"|\S+)"""


@dataclass(frozen=True)
class Statement:
    """`words` are as written. `text` has them in capitals, one blank apart."""

    file: str
    line: int
    words: tuple[str, ...]

    @property
    def text(self) -> str:
        return " ".join(self.words).upper()

    @property
    def keyword(self) -> str:
        return self.words[0].upper()

    def match(self, pattern: str) -> list[str] | None:
        """The groups, without their quotes, if the whole statement has this form. One that is left out is empty."""
        found = re.fullmatch(pattern, self.text)
        return None if found is None else [unquoted(group or "") for group in found.groups()]

    def refusal(self, what: str, cure: str) -> InputError:
        return InputError(Problem(self.file, f"line {self.line}", f"{' '.join(self.words)[:100]}: {what}", cure))


def unquoted(word: str) -> str:
    is_quoted = len(word) > 1 and word[0] == word[-1] and word[0] in "'\""
    return (word[1:-1] if is_quoted else word).strip()


def read_statements(path: Path) -> Iterator[Statement]:
    for number, line in enumerate(text_of(read_bytes(path), str(path)).split("\n"), 1):
        words = tuple(word for word in _WORD.findall(line) if not word.startswith("/"))
        if words and not _COMMENT_LINE.match(line):
            yield Statement(str(path), number, words)


def block(opening: Statement, statements: Iterator[Statement]) -> Iterator[Statement]:
    """The statements up to the next END. A caller that meets an inner block reads it from `statements` itself."""
    for statement in statements:
        if statement.keyword == "END":
            return
        if statement.keyword == opening.keyword == "CONTINGENCY":
            break
        yield statement
    raise opening.refusal("it has no END", "Add that, or fetch the file again if it was cut short.")
