"""How a table is declared. Its reader, its Arrow schema and its expectation suite all follow from the declaration."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa

Kind = Literal["time", "text", "number", "count", "flag"]
Known = Mapping[str, pd.Index]
"""What a table may refer to, by name: "time", "bus", "line", "unit" and "link"."""

ARROW_TYPES = {
    "time": pa.timestamp("ns", tz="UTC"),
    "text": pa.string(),
    "number": pa.float64(),
    "count": pa.int64(),
    "flag": pa.bool_(),
}


@dataclass(frozen=True)
class Column:
    """A column. An `optional` one may be absent or hold gaps; a `nullable` one must be there, but may hold gaps.

    Numbers are finite unless `unlimited`. `low` and `high` are inclusive, `above` is not. An input file may leave out a
    `defaulted` column, which its reader then fills, and may head a column by one of its `aliases`.
    """

    name: str
    kind: Kind
    meaning: str
    optional: bool = False
    nullable: bool = False
    low: float | None = None
    above: float | None = None
    high: float | None = None
    unlimited: bool = False
    choices: tuple[str, ...] = ()
    refers_to: str | None = None
    defaulted: bool = False
    aliases: tuple[str, ...] = ()

    @property
    def may_have_gaps(self) -> bool:
        return self.optional or self.nullable


@dataclass(frozen=True)
class Rule:
    """A condition on whole rows. It blames the first of `columns`, and applies when the table has them all.

    Make one with `not_above`, `later_than` or `id_names_a` where you can. They fill the last three fields, by which a
    suite says it as a stock expectation: the `order` of two columns, or the `target` that ids of some `kinds` name.
    """

    columns: tuple[str, ...]
    demand: str
    broken: Callable[[pd.DataFrame, Known], pd.Series]
    order: Literal["", "<=", ">"] = ""
    target: str = ""
    kinds: tuple[str, ...] = ()


@dataclass(frozen=True)
class Coverage:
    """Every known time must have a row; with `each`, one for every id of that column.

    The ids are all that the column may refer to if `all_known`, else those that the table names at all.
    """

    each: str | None = None
    all_known: bool = False


@dataclass(frozen=True)
class Contract:
    """What a table must look like. A `computed` table is made by a stage, not written by the user.

    In a table of `readings`, a row without a value is a gap and no fault. A `log` may have no rows at all.
    """

    name: str
    row: str
    key: tuple[str, ...]
    columns: tuple[Column, ...]
    rules: tuple[Rule, ...] = ()
    coverage: Coverage | None = None
    computed: bool = False
    readings: bool = False
    log: bool = False

    @property
    def schema(self) -> pa.Schema:
        return pa.schema(pa.field(c.name, ARROW_TYPES[c.kind], nullable=c.may_have_gaps) for c in self.columns)

    def column(self, name: str) -> Column:
        return next(column for column in self.columns if column.name == name)


TIME = Column("time", "time", "Start of the interval, in UTC.", refers_to="time")


def not_above(low: str, high: str) -> Rule:
    return Rule((low, high), f"must not exceed {high}", lambda rows, _: rows[low] > rows[high], order="<=")


def later_than(end: str, start: str) -> Rule:
    return Rule((end, start), f"must be later than {start}", lambda rows, _: rows[end] <= rows[start], order=">")


def is_among(cells: pd.Series, allowed: Collection[object]) -> pd.Series:
    """`cells.isin(allowed)`, with each category looked up once and not in every row."""
    if not isinstance(cells.dtype, pd.CategoricalDtype):
        return cells.isin(allowed)
    of_gap = pd.isna(np.asarray(allowed, object)).any()
    return pd.Series(np.append(cells.cat.categories.isin(allowed), of_gap)[cells.array.codes], cells.index)


def id_names_a(target: str, *kinds: str) -> Rule:
    """In rows of these kinds, `id` must be one of the network's buses, lines, units or links."""
    return Rule(
        ("id", "kind"),
        f"must be a {target} of the network where kind is {' or '.join(kinds)}",
        lambda rows, known: is_among(rows["kind"], kinds) & ~is_among(rows["id"], known.get(target, rows["id"])),
        target=target,
        kinds=kinds,
    )
