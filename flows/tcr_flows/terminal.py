"""Exit codes, and text for the terminal."""

from __future__ import annotations

import re
import sys

FAULT, BAD_INPUT, INFEASIBLE = 1, 2, 3


def printable(text: str) -> str:
    """Show control characters as escapes, so that a name in a user's file cannot steer the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda found: f"\\x{ord(found[0]):02x}", text)


def say(*lines: str) -> None:
    """Print a result."""
    print(printable("\n".join(lines)), flush=True)


def mention(line: str) -> None:
    """Print progress, apart from the results."""
    print(printable(line), file=sys.stderr, flush=True)


def complain(*lines: str) -> None:
    for line in lines:
        mention(f"error: {line}")
