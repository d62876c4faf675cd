"""Telling a CRAC from a table, and which tables it fills. This module imports neither pandas nor pypowsybl."""

from __future__ import annotations

import re
from contextlib import suppress
from pathlib import Path

# The list in the JSON text that gives each table its rows.
FILLED_TABLES = {
    "contingencies": b"contingencies",
    "shifters": b"pstRangeActions",
    "links": b"hvdcRangeActions",
    "unmonitored": b"flowCnecs",
}


def is_crac(path: Path) -> bool:
    """No plain table comes as JSON or XML."""
    return path.suffix.lower() in (".json", ".xml")


def tables_filled_by(crac: Path) -> list[str]:
    content = b""
    with suppress(OSError):
        content = crac.read_bytes()
    return [table for table, key in FILLED_TABLES.items() if re.search(rb'"%b"\s*:\s*\[\s*\{' % key, content)]
