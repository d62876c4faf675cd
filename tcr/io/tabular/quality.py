"""A historian's quality flags."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np

from tcr.arrays import Bools
from tcr.io.tabular.flags import FLAGS
from tcr.io.tabular.raw import RawTable
from tcr.names import bare_name, listed, normal_name, quoted

# Headers. Under the second kind a yes is good, and under the third it is bad.
_CODED = "(?:data|value)?(?:quality|qual|status|validity|flag)(?:flags?|code|name)?"
_AFFIRMING = "(?:is)?(?:valid|good)"
_DENYING = "(?:is)?(?:questionable|substituted|suspect|bad|invalid|estimated)"
_ANY_HEADER = re.compile(f"{_CODED}|{_AFFIRMING}|{_DENYING}")
_BESIDE_SERIES = re.compile(r"(.+?)[\s:./|_(\[-]+([^\W\d_]+(?:[ _](?:flag|code))?)[)\]]?", re.DOTALL)

# OPC DA's 192 to 195 are good, with or without a limit bit.
_GOOD = re.compile(
    r"good(_non_?specific|_quality|_\d+)?|g|ok(ay)?|valid|normal|measured|telemetered|raw|19[2-5]|true|gut"
)
_BAD = re.compile(
    r"bad|suspect|uncertain|question|invalid|estimat|substitut|manual|stale|fail|error|overr|^old|^false$"
)


def quality_columns(table: RawTable, series: Collection[str]) -> dict[str, str | None]:
    """Each column of flags, with the header of the series that it is about, or None if it is about the whole row.

    The `series` are headers that are known to hold readings.
    """
    headers = list(table.frame.columns)
    by_stem = {}
    for header in headers:
        if (parts := _BESIDE_SERIES.fullmatch(header)) and parts[2].casefold() == "value":
            by_stem[normal_name(parts[1])] = header
    by_stem |= {normal_name(header): header for header in headers}
    by_stem |= {header: header for header in headers}

    found: dict[str, str | None] = {}
    for header in (header for header in headers if header not in series):
        parts = _BESIDE_SERIES.fullmatch(header)
        if _ANY_HEADER.fullmatch(bare_name(header)):
            found[header] = None
        elif parts and _ANY_HEADER.fullmatch(bare_name(parts[2])):
            partner = by_stem.get(parts[1]) or by_stem.get(normal_name(parts[1]))
            found |= {header: partner} if partner else {}
    return found


def doubtful_rows(
    table: RawTable, headers: Sequence[str], good_quality: Collection[str | int] | None
) -> tuple[dict[str, Bools], list[str], list[str]]:
    """For each column of flags, the rows that it does not call good; then notes and warnings. A blank flag is good."""
    texts = {header: table.texts(header) for header in headers}
    coded = [header for header in headers if _yes_means(header) is None]
    counts: Counter[str] = Counter()
    for header in coded:
        cells = texts[header]
        words = ["", *map(normal_name, cells.categories)]
        for word, count in zip(words, np.bincount(cells.codes.astype(int) + 1, minlength=len(words)), strict=True):
            counts[word] += int(count)
    good, warnings = _good_words(counts, good_quality)

    doubtful, flagged = {}, set()
    for header, cells in texts.items():
        words = [normal_name(text) for text in cells.categories]
        is_bad = np.array(
            [word not in good if header in coded else FLAGS.get(word) != _yes_means(header) for word in words], bool
        )
        doubtful[header] = np.append(is_bad, False)[cells.codes]
        flagged |= {text if header in coded else f"{header} = {text}" for text in cells.categories[is_bad]}
    notes = [f"the quality {listed(sorted(flagged))}"] if flagged else []
    return doubtful, notes, warnings


def _yes_means(header: str) -> float | None:
    """The flag that is good in a column of yes and no, or None for a column of codes."""
    name = bare_name(header)
    if re.search(f"{_DENYING}$", name):
        return 0.0
    return 1.0 if re.search(f"{_AFFIRMING}$", name) else None


def _good_words(counts: Counter[str], stated: Collection[str | int] | None) -> tuple[set[str], list[str]]:
    """Historians disagree on their codes: 0 is bad in OPC DA, and good in OPC UA. Most readings are good in both."""
    if stated is not None:
        return {"", *map(normal_name, stated)}, []
    known = {"", *filter(_GOOD.fullmatch, counts)}
    usual = max(counts, key=counts.__getitem__, default="")
    if len(known) > 1 or not usual or _BAD.search(usual):
        return known, []
    warning = (
        f"the quality {quoted(usual)} is taken as good, since it is the commonest, and any other as bad. "
        "State the good ones as good_quality under [reading]"
    )
    return {"", usual}, [warning]
