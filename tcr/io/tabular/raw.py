"""A table as its file has it, before any cell is interpreted."""

from __future__ import annotations

import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Ints
from tcr.errors import InputError, Problem
from tcr.io.tabular import limits
from tcr.io.tabular.problems import capped, refuse
from tcr.names import quoted

UNNAMED = "unnamed column"
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))


@dataclass(frozen=True, eq=False)
class RawTable:
    """Cells under their headers, without empty rows.

    A column holds text, or the numbers and dates of a typed format. `rows` is each row's number in the file, from 1.
    `title` is the text above the header.
    """

    file: str
    frame: pd.DataFrame
    rows: Ints
    notes: tuple[str, ...] = ()
    delimiter: str | None = None
    title: str = ""

    def texts(self, column: str) -> pd.Categorical:
        """A column as trimmed text, missing where blank."""
        codes, values = self.distinct(column)
        return recoded(codes, [cell_text(value) or None for value in values])

    def distinct(self, column: str) -> tuple[Ints, pd.Index]:
        """For each row, the position of its cell among the column's distinct cells (-1 if blank), and those cells."""
        cells = self.frame[column]
        if isinstance(cells.dtype, pd.CategoricalDtype):
            codes, categories = cells.cat.codes.to_numpy(), cells.cat.categories
            used = np.zeros(len(categories) + 1, bool)
            used[codes] = True
            if used[:-1].all():
                return codes, categories
        try:
            codes, values = pd.factorize(cells)
        except TypeError:  # cells that hold lists or records
            codes, values = pd.factorize(cells.map(str, na_action="ignore"))
        return codes, values.astype(values.categories.dtype) if isinstance(values, pd.CategoricalIndex) else values

    def first_cell(self, column: str) -> Any:
        """The column's first cell that is not blank, or None."""
        cells = self.frame[column]
        filled = cells.iloc[:100].dropna()
        filled = filled if len(filled) else cells.dropna()
        return filled.iloc[0] if len(filled) else None

    def problems(self, column: str, wrong: Bools, what: str, cure: str) -> list[Problem]:
        """Problems for the first few `wrong` rows. Each message is the cell's value followed by `what`."""

        def describe(position: int) -> Problem:
            text = cell_text(self.frame[column].iloc[position])
            place = f"row {self.rows[position]}, column {quoted(column)}"
            return Problem(self.file, place, f"{quoted(text) if text else 'an empty cell'} {what}", cure)

        return capped(np.flatnonzero(wrong), describe)

    def without(self, dropped: Bools, note: str | None = None) -> RawTable:
        if not dropped.any():
            return self
        frame = self.frame[~dropped].reset_index(drop=True)
        return replace(self, frame=frame, rows=self.rows[~dropped], notes=(*self.notes, note) if note else self.notes)


def cell_text(value: Any) -> str:
    """A cell as trimmed text. A whole number that was stored as a float, such as 7.0, is `7`."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str):
        if not value.isascii():
            value = unicodedata.normalize("NFC", value.encode(errors="replace").decode()).translate(_INVISIBLE)
        return value.strip()
    if isinstance(value, tuple):
        return " ".join(filter(None, map(cell_text, value)))
    if pd.isna(value) is True:
        return ""
    if isinstance(value, float | np.floating) and float(value).is_integer() and abs(float(value)) < 1e15:
        return str(int(value))
    return str(value)


def recoded(codes: Ints, labels: Sequence[str | None]) -> pd.Categorical:
    """The categorical whose row `i` is `labels[codes[i]]`. Labels may repeat, and a code of -1 is missing."""
    merged, categories = pd.factorize(np.array(labels, dtype=object))
    merged = np.append(merged, -1).astype(np.min_scalar_type(-len(labels) - 2))
    return pd.Categorical.from_codes(merged[codes], pd.Index(categories, dtype=object), validate=False)


def assemble(
    file: str,
    header: Sequence[object],
    cells: pd.DataFrame,
    rows: Ints,
    notes: Sequence[str],
    delimiter: str | None = None,
    title: str = "",
) -> RawTable:
    """Name the columns, and drop empty rows and the empty columns that have no name."""
    limits.check_shape(file, *cells.shape)
    names = [cell_text(name) for name in header]
    names = ["" if name.startswith(("Unnamed: ", "__index_level_")) else name for name in names]
    try:
        filled = cells.notna().to_numpy(bool)
    except ArithmeticError:  # a signalling NaN among decimals
        raise InputError(Problem(file, "", "a cell holds a value that is no number", "Empty it.")) from None
    kept = [i for i, name in enumerate(names) if name or filled[:, i].any()]
    names = [names[i] or f"{UNNAMED} {i + 1}" for i in kept]
    twice = [name for name, count in Counter(names).items() if count > 1]
    cure = "Rename or delete all but one."
    refuse(capped(twice, lambda name: Problem(file, "header", f"several columns are named {quoted(name)}", cure)))
    frame = (cells if len(kept) == cells.shape[1] else cells.iloc[:, kept]).set_axis(names, axis=1, copy=False)
    return RawTable(file, frame, rows, tuple(notes), delimiter, title).without(~filled.any(axis=1))


def from_frame(frame: pd.DataFrame, name: str, form: str = "DataFrame") -> RawTable:
    """A DataFrame as a table. An index counts as columns if it is named or holds times. Rows count from 1.

    `form` is what the notes call it.
    """
    index = frame.index
    cells, header = frame.reset_index(drop=True), list(frame.columns)
    for level in reversed(range(index.nlevels)):
        values = index.get_level_values(level)
        if (values.name is not None and values.name not in header) or (
            values.name is None and isinstance(values, pd.DatetimeIndex)
        ):
            cells = pd.concat([pd.Series(values), cells], axis=1, ignore_index=True)
            header.insert(0, values.name)
    return assemble(name, header, cells, np.arange(1, len(cells) + 1), [form])
