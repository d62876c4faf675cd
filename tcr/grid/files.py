"""Opening a network file, and the limits on its size."""

from __future__ import annotations

import json
from pathlib import Path

from tcr.errors import InputError, Problem

MAX_FILE_BYTES = 200_000_000
MAX_ROWS = 1_000_000


def read_text(path: Path) -> str:
    """The file's text with plain line ends, from UTF-8, UTF-16, UTF-32 or, failing those, Windows-1252."""
    try:
        if not path.is_file():
            raise InputError(Problem(str(path), "", "there is no such file", "Correct the network's path."))
        if (size := path.stat().st_size) > MAX_FILE_BYTES:
            what = f"the file has {size / 1e6:,.0f} MB and the limit is {MAX_FILE_BYTES / 1e6:,.0f} MB"
            raise InputError(Problem(str(path), "", what, "Reduce the network, or save it without results."))
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(Problem(str(path), "", f"cannot be read: {error.strerror}", "Check its access.")) from error
    try:
        text = raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError:
        text = raw.decode("cp1252", "replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")
