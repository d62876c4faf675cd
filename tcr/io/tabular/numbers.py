"""Numbers, with either decimal mark and any grouping of thousands."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Sequence
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tcr.arrays import Bools, Floats
from tcr.errors import Problem
from tcr.io.tabular.options import ReadOptions
from tcr.io.tabular.problems import MAX_OF_A_KIND, refuse
from tcr.io.tabular.raw import RawTable, cell_text
from tcr.io.tabular.unit_names import unit_named
from tcr.names import bare_name, counted, listed

BLANKS = ("", "-", "--", "–", "—", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "\\n")
_SPACES = r"[ '\x{2019}\x{a0}\x{202f}\x{2009}]"
_CURRENCY = r"us\$|usd|eur|gbp|chf|[$€£¥₹]"
_SIGNS = {"us$": "$", "usd": "$", "eur": "€", "gbp": "£", "chf": "CHF"}
# Words with no figure but an error's number, as in "[-11059] No Good Data", "Error 502" and "#DIV/0!".
_STATE = r"^(\[-?\d+\])?[^\d]*[\pL?*#][^\d]*$|^\pL{3,}[ :(\[]|^#div/0!$"
# A spreadsheet's accounting format puts a negative number in brackets, and a ledger puts the minus last.
_NEGATIVE = r"^\(\s*([\d.,][^()]*?)\s*\)$|^([\d.,][^-]*?)\s*-$"
_OTHER = {".": ",", ",": "."}
_STATE_IT = 'State the decimal mark under [reading]: decimal = "," or decimal = ".".'


def parse_numbers(
    table: RawTable,
    columns: Sequence[str],
    options: ReadOptions | None = None,
    *,
    prices: Collection[str] = (),
    states: bool = False,
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The columns as floats, NaN where blank, and notes. Pass a file's columns together: they share a decimal mark.

    The columns `prices` may carry one currency's sign. With `states`, a cell of words such as "Bad Input" is blank.
    """
    values = np.full((len(columns), len(table.frame)), np.nan)
    texts = {}
    for i, column in enumerate(columns):
        values[i], text = _typed_and_text(table.frame[column])
        if text is not None:
            texts[i] = text
    notes: tuple[str, ...] = ()
    priced = {i: text for i, text in texts.items() if columns[i] in prices}
    _refuse_mixed_currencies(table, priced.values())
    texts |= {i: _without_currency(text) for i, text in priced.items()}
    if texts and len(table.frame):
        cells = pa.chunked_array([chunk for text in texts.values() for chunk in text.chunks], pa.string())
        parsed, notes = _parse(cells, table, [columns[i] for i in texts], (options or ReadOptions()).decimal, states)
        for i, row in zip(texts, parsed.reshape(len(texts), -1), strict=True):
            np.copyto(values[i], row, where=~np.isnan(row))
    return pd.DataFrame(values.T, columns=list(columns), copy=False), notes


def _typed_and_text(cells: pd.Series) -> tuple[Floats | float, pa.ChunkedArray | None]:
    """A column's true numbers, and the text of its other cells."""
    if cells.dtype.kind in "iuf":
        return cells.to_numpy(float, na_value=np.nan), None
    if cells.dtype == pd.ArrowDtype(pa.string()):
        return np.nan, pa.chunked_array(pa.array(cells))
    if isinstance(cells.dtype, pd.CategoricalDtype) and cells.cat.categories.inferred_type == "string":
        spellings = pa.array([cell_text(text) for text in cells.cat.categories], pa.string())
        codes = cells.cat.codes.to_numpy()
        return np.nan, pa.chunked_array([spellings.take(pa.array(codes, mask=codes < 0))])
    numbers, texts = np.full(len(cells), np.nan), np.full(len(cells), None, object)
    for i, cell in enumerate(cells.to_numpy(object)):
        if isinstance(cell, Real | Decimal) and not isinstance(cell, bool):
            numbers[i] = float(str(cell)) if isinstance(cell, int) else float(cell)  # a huge int becomes inf
        else:
            texts[i] = cell_text(cell)
    return numbers, pa.chunked_array([pa.array(texts, pa.string())])


def _parse(
    cells: pa.ChunkedArray, table: RawTable, columns: list[str], stated: str | None, states: bool
) -> tuple[Floats, tuple[str, ...]]:
    def problems(wrong: Bools, what: str, cure: str) -> list[Problem]:
        by_column = wrong.reshape(len(columns), -1)
        faulty = np.flatnonzero(by_column.any(axis=1))[:MAX_OF_A_KIND]
        return [problem for i in faulty for problem in table.problems(columns[i], by_column[i], what, cure)]

    if stated != "," and table.delimiter != ";":
        try:
            return _floats(cells), ()
        except pa.ArrowInvalid:
            pass
    written, cells = cells, pc.replace_substring(pc.utf8_lower(cells), "−", "-")
    cells = pc.if_else(pc.is_in(cells, pa.array(BLANKS)), None, cells)
    notes = []
    if states and (words := _state_words(written.filter(_matches(cells, _STATE)))):
        is_state = pc.is_in(written, pa.array(words, pa.string()))
        notes.append(f"{counted(pc.sum(is_state).as_py(), 'cell')} of words taken as empty: {listed(words)}")
        cells = pc.if_else(is_state, None, cells)
    if _matches(cells, _NEGATIVE).any():
        notes.append("a number in brackets, or with a minus after it, is negative")
        cells = pc.replace_substring_regex(cells, _NEGATIVE, r"-\1\2")
    filled = pc.is_valid(cells).to_numpy()
    fits = {mark: _matches(cells, _pattern(mark)) for mark in _OTHER}
    found = problems(
        filled & ~fits["."] & ~fits[","],
        "is not a number",
        "Write a plain number with no unit, converted to the column's own.",
    )
    either = _matches(cells, r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$")
    proofs = {mark: fits[mark] & ~fits[other] for mark, other in _OTHER.items()}
    mark = stated or max(proofs, key=lambda mark: proofs[mark].sum())
    cure = "Use one decimal mark throughout the file" + (", the one stated under [reading]." if stated else ".")
    found += problems(proofs[_OTHER[mark]], f"does not fit the decimal mark {mark!r}", cure)
    if not stated:
        doubtful = _doubtful(cells, either, mark, bool(proofs[mark].any()), table.delimiter, len(columns))
        found += problems(doubtful, "could have a decimal mark or a thousands separator", _STATE_IT)
    refuse(found)
    plain = pc.replace_substring_regex(cells, f"[{_OTHER[mark]}]|{_SPACES}", "")
    notes += ["decimal commas"] * (mark == ",") + ["thousands separators"] * (not plain.equals(cells))
    return _floats(pc.replace_substring(plain, ",", ".")), tuple(notes)


def _state_words(cells: pa.ChunkedArray) -> list[str]:
    """Infinity is a number, and a unit says something of the numbers beside it."""
    words = pc.unique(cells).to_pylist()
    return [word for word in words if bare_name(word) not in ("inf", "infinity") and not unit_named(word.split()[0])]


def _refuse_mixed_currencies(table: RawTable, columns: Iterable[pa.ChunkedArray]) -> None:
    cells = (cell for column in columns for cell in pc.unique(column).drop_null().to_pylist())
    signs = {_SIGNS.get(sign.lower(), sign) for cell in cells for sign in re.findall(_CURRENCY, cell, re.IGNORECASE)}
    if len(signs) > 1:
        what = f"the prices are in several currencies, {listed(sorted(signs))}"
        refuse([Problem(table.file, "", what, "Convert them to one.")])


def _without_currency(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """A spreadsheet's accounting format writes zero as `$ -`."""
    cells = pc.replace_substring_regex(cells, rf"(?i)^(?:{_CURRENCY})\s*[-–]+$|^[-–]+\s*(?:{_CURRENCY})$", "0")
    return pc.replace_substring_regex(cells, rf"(?i)[\s\p{{Z}}]*(?:{_CURRENCY}|/ ?mwh$)[\s\p{{Z}}]*", "")


def _doubtful(
    cells: pa.ChunkedArray, either: Bools, mark: str, proven: bool, delimiter: str | None, columns: int
) -> Bools:
    """Which of the cells like 1,234 or 1.234 the rest of the file does not explain."""
    if not either.any():
        return either
    grouped = either & _matches(cells, f"[{_OTHER[mark]}]")
    if not proven:
        # Semicolons are how spreadsheets with a decimal comma save, so there even 1.234 is in doubt.
        return either if delimiter == ";" else grouped
    if (~either & _matches(cells, f"[{_OTHER[mark]}]")).any():
        return np.zeros_like(either)
    # Nothing else is grouped. Among a column's decimals, the odd one out may be a slip of the hand.
    has_decimals = _matches(cells, f"[{mark}]").reshape(columns, -1).any(axis=1, keepdims=True)
    return (grouped.reshape(columns, -1) & has_decimals).ravel()


def _pattern(mark: str) -> str:
    whole = rf"(\d+|[1-9]\d{{0,2}}(([{_OTHER[mark]}]\d{{3}})+|({_SPACES}\d{{3}})+))"
    return rf"^[+-]?(({whole}([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d{{1,4}})?|inf|infinity)$"


def _matches(cells: pa.ChunkedArray, pattern: str) -> Bools:
    return pc.match_substring_regex(cells, pattern).fill_null(False).to_numpy()


def _floats(cells: pa.ChunkedArray) -> Floats:
    return pc.cast(cells, pa.float64()).to_numpy()
