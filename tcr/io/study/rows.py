"""Rows in long form that remember where they came from."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from tcr.arrays import Bools, Floats, Ints
from tcr.errors import Problem
from tcr.io.study.schemas import Schema
from tcr.io.tabular.problems import Problems, capped, refuse
from tcr.io.tabular.raw import cell_text, recoded
from tcr.io.tabular.totals import is_total, totals_note
from tcr.names import bare_name, counted, quoted, suggestion


@dataclass(frozen=True, eq=False)
class Table:
    """An input in its final form. `notes` say how it was understood, and `warnings` what needs attention."""

    frame: pd.DataFrame
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Origin:
    """A file, and its header for each column. In a wide file each series has an origin of its own."""

    file: str
    headers: dict[str, str]
    keys_in_header: tuple[str, ...]


@dataclass(eq=False)
class Rows:
    """A table while it is checked. Besides the schema's columns, `frame` has each row's `origin` and `row` number.

    It may have `unused`, a code that differs between a file's rows where their headers or unused columns differ.
    `from_network` marks a network's own series, and `is_excerpt` a table whose earlier rows were not read.
    """

    schema: Schema
    file: str
    frame: pd.DataFrame
    origins: list[Origin]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    problems: Problems = field(default_factory=Problems)
    from_network: bool = False
    is_excerpt: bool = False

    def flag(
        self, wrong: Bools | Ints, column: str, what: str | Callable[[int], str], cure: str | Callable[[int], str]
    ) -> None:
        """Note a problem for the first few `wrong` rows. A message is the cell's value followed by `what`."""

        def describe(position: int) -> Problem:
            origin = self.origin(position)
            row = "header" if column in origin.keys_in_header else f"row {self.frame['row'].iloc[position]}"
            place = f"{row}, column {quoted(origin.headers.get(column, column))}"
            cell = self.frame[column].iloc[position]
            text = stamp(cell) if isinstance(cell, pd.Timestamp) else cell_text(cell)
            words = [part if isinstance(part, str) else part(position) for part in (what, cure)]
            return Problem(origin.file, place, f"{quoted(text) if text else 'a missing value'} {words[0]}", words[1])

        self.problems += capped(np.flatnonzero(wrong) if wrong.dtype == bool else wrong, describe)

    @property
    def keys(self) -> list[str]:
        """The schema's keys, without optional ones that the table lacks."""
        return [name for name in self.schema.keys if name in self.frame]

    def fill(self, column: str, default: pd.Series | Floats | float = np.nan) -> None:
        """Give a column of numbers its default where it is blank or absent."""
        written = self.frame[column].to_numpy(float) if column in self.frame else np.full(len(self.frame), np.nan)
        self.frame[column] = np.where(np.isnan(written), default, written)

    def texts(self, column: str) -> pd.Series:
        """A column of text, which is added, blank, if it is absent."""
        if column not in self.frame:
            self.frame[column] = recoded(np.full(len(self.frame), -1), [])
        return self.frame[column]

    def choose(self, column: str, noun: str, synonyms: Mapping[str, str] | None = None) -> None:
        """Put the declared choices in place of their spellings, and note a problem for any other word."""
        choices, written = self.schema.contract.column(column).choices, self.texts(column).cat
        meanings = {bare_name(choice): choice for choice in choices} | dict(synonyms or {})
        chosen = pd.Index(choices).get_indexer([meanings.get(bare_name(text)) for text in written.categories])
        codes = np.append(chosen, -1).astype(np.int8)[written.codes]
        if (chosen < 0).any():
            texts = self.frame[column]
            cure = f"Write one of {', '.join(choices)}."
            unknown = (codes < 0) & texts.notna().to_numpy() & ~texts.duplicated().to_numpy()
            self.flag(unknown, column, f"is not {noun}", lambda row: suggestion(texts.iloc[row], choices) + cure)
        self.frame[column] = pd.Categorical.from_codes(codes, pd.Index(choices, dtype=object))

    def flag_crossed(self, low: str, high: str, of: str | None = None) -> None:
        """Note each row whose `low` is above its `high`. The column `of` names whose range that is."""

        def what(position: int) -> str:
            owner = f": the range of {of} {quoted(self.frame[of].iloc[position])} is empty" if of else ""
            return f"is above {high}, {self.frame[high].iloc[position]:g}{owner}"

        self.flag(self.frame[low] > self.frame[high], low, what, "Correct one of the two.")

    def named_total(self, column: str) -> Bools:
        texts = self.frame[column].cat
        return np.array([*map(is_total, texts.categories), False])[texts.codes]

    def drop_totals(self, totals: Bools) -> None:
        if totals.any():
            self.notes.append(totals_note(totals))
            self.keep(~totals)

    def origin(self, position: int) -> Origin:
        return self.origins[self.frame["origin"].iloc[position]]

    def keep(self, kept: Bools | Ints) -> None:
        if kept.dtype != bool or not kept.all():
            # Column by column, so that a large table is never held twice.
            columns, self.frame = {name: cells.array for name, cells in self.frame.items()}, pd.DataFrame()
            for name in columns:
                columns[name] = columns[name][np.asarray(kept)]
            self.frame = pd.DataFrame(columns, copy=False)

    def sort_and_merge_duplicates(self) -> None:
        """Sort by time and by the keys' categories. Drop exact duplicates, and refuse any that disagree."""
        refuse(self.problems)
        key = self._key()
        if (key[1:] > key[:-1]).all():
            return
        order = np.argsort(key, kind="stable")
        key = key[order]
        repeats = np.r_[False, key[1:] == key[:-1]]
        del key
        later, earlier = order[repeats], order[np.roll(repeats, -1)]
        for column in self.schema.columns:
            if column in self.frame and column not in self.schema.keys:
                self._flag_conflicts(column, earlier, later)
        if "unused" in self.frame and not self.problems:
            self._flag_twins(earlier, later)
        refuse(self.problems)
        self.keep(order[~repeats] if len(later) else order)
        if len(later):
            self.notes.append(f"{counted(len(later), 'exact duplicate')} dropped")

    def _key(self) -> Ints:
        """A number for each row, in the order of its time and keys."""
        key = pd.factorize(self.frame["time"], sort=True)[0] if self.schema.timed else np.zeros(len(self.frame), int)
        for name in self.keys:
            cells = self.frame[name].astype("category").cat
            key *= len(cells.categories) + 1  # and one more for an empty cell, whose code is -1
            key += cells.codes.to_numpy()
        return key

    def _flag_conflicts(self, column: str, earlier: Ints, later: Ints) -> None:
        first, second = (self.frame[column].iloc[positions].to_numpy() for positions in (earlier, later))
        differ = (first != second) & ~(pd.isna(first) & pd.isna(second))

        def conflict(position: int) -> str:
            other = int(earlier[np.argmax(later == position)])
            row, file = self.frame.iloc[other], self.origin(other).file
            where = f"row {row['row']}" + f" of {file}" * (file != self.origin(position).file)
            same = ", ".join(f"{key} {quoted(cell_text(row[key]))}" for key in self.keys if pd.notna(row[key]))
            when = f" at {stamp(row['time'])}" if self.schema.timed else ""
            return f"conflicts with {quoted(cell_text(row[column]))} in {where}, a duplicate for {same}{when}"

        self.flag(later[differ], column, conflict, "Keep one of the two, or add them up if both count.")

    def _flag_twins(self, earlier: Ints, later: Ints) -> None:
        """Two loads of one size at one bus look like a duplicate. Dropping one would lose its power."""
        file = pd.factorize(np.array([origin.file for origin in self.origins], object))[0][self.frame["origin"]]
        unused = self.frame["unused"].to_numpy()
        twins = (file[earlier] == file[later]) & (unused[earlier] != unused[later])

        def twin(position: int) -> str:
            row = self.frame["row"].iloc[earlier[np.argmax(later == position)]]
            return f"has the time and values of row {row}, but another header, or other cells in an unused column"

        self.flag(later[twins], self.schema.keys[0], twin, "Add the two up if both count, else delete one.")

    def finish(self, frame: pd.DataFrame | None = None) -> Table:
        """The table, unless a problem was found."""
        refuse(self.problems)
        frame = self.frame if frame is None else frame
        names = [name for name in ("time", *self.schema.columns) if name in frame]
        frame = pd.DataFrame({name: frame[name].array for name in names}, copy=False)
        if not self.schema.timed:
            frame = frame.astype({name: object for name in self.schema.labels if name in frame})
        notes, warnings = (
            tuple(f"{self.schema.name}: {line}" for line in dict.fromkeys(lines))
            for lines in (self.notes, self.warnings)
        )
        return Table(frame, notes, warnings)


def stamp(time: pd.Timestamp) -> str:
    return f"{time:%Y-%m-%d %H:%M}{f':{time.second:02}' if time.second else ''} UTC"


def stack(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """One frame under another, keeping categoricals. A column that some lack is blank there."""
    if len(frames) == 1:
        return frames[0]
    columns = {}
    for name, dtype in {name: frame[name].dtype for frame in frames for name in frame}.items():
        parts = [frame[name] if name in frame else pd.Series(None, frame.index, dtype) for frame in frames]
        is_text = isinstance(dtype, pd.CategoricalDtype)
        columns[name] = union_categoricals(parts) if is_text else pd.concat(parts, ignore_index=True)
    return pd.DataFrame(columns, copy=False)
