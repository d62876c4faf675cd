"""A contract spelled out for one table, as a list of expectations.

Keys, references and rules are checked on derived integer and boolean columns. Great Expectations' own compound and
set expectations copy text row by row, which takes minutes on ten million readings.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from tcr_contracts.contract import Column, Contract, Known


@dataclass(frozen=True, eq=False)
class Check:
    """One expectation on `values`, and how to word its failure for the table's own `column`."""

    column: str
    demand: str
    expectation: str
    values: pd.Series
    arguments: dict[str, Any] = field(default_factory=dict)


def checks_for(contract: Contract, frame: pd.DataFrame, known: Known) -> list[Check]:
    """The row-by-row checks that apply to `frame`, which has a plain range index."""
    checks = [check for c in contract.columns if c.name in frame for check in _column_checks(c, frame[c.name], known)]
    key = [name for name in contract.key if name in frame]
    demand = "must not repeat" + (f" for the same {' and '.join(key[:-1])}" if key[:-1] else "")
    checks.append(Check(key[-1], demand, "ExpectColumnValuesToBeUnique", _key_codes(frame, key)))
    for rule in contract.rules:
        if set(rule.columns) <= set(frame.columns):
            checks.append(_never(rule.columns[0], rule.demand, rule.broken(frame, known)))
    return checks


def _column_checks(column: Column, values: pd.Series, known: Known) -> Iterator[Check]:
    # Range and set expectations pass over gaps, so a column of nothing but gaps fails here or nowhere.
    if not column.may_have_gaps:
        yield Check(column.name, "must have a value", "ExpectColumnValuesToNotBeNull", values)
    if column.kind in ("number", "count") and (bounds := _bounds(column)):
        yield Check(column.name, range_in_words(column), "ExpectColumnValuesToBeBetween", values.astype(float), bounds)
    if column.choices:
        demand = f"must be one of {', '.join(map(repr, column.choices))}"
        yield Check(column.name, demand, "ExpectColumnValuesToBeInSet", values, {"value_set": list(column.choices)})
    if column.refers_to and column.refers_to in known:
        target = "one of the times to repair" if column.kind == "time" else f"a {column.refers_to} of the network"
        yield _never(column.name, f"must be {target}", values.notna() & ~values.isin(known[column.refers_to]))


def _never(column: str, demand: str, broken: pd.Series) -> Check:
    return Check(column, demand, "ExpectColumnValuesToBeInSet", broken.astype(bool), {"value_set": [False]})


def _bounds(column: Column) -> dict[str, Any]:
    low = column.low if column.above is None else column.above
    high = column.high
    if not column.unlimited:
        low, high = -sys.float_info.max if low is None else low, sys.float_info.max if high is None else high
    if low is None and high is None:
        return {}
    return {"min_value": low, "max_value": high, "strict_min": column.above is not None}


def range_in_words(column: Column) -> str:
    limits = (("above", column.above), ("at least", column.low), ("at most", column.high))
    parts = [f"{word} {limit:g}" for word, limit in limits if limit is not None]
    if not column.unlimited and column.high is None:
        parts.insert(0, "finite")
    return f"must be {' and '.join(parts)}"


def _key_codes(frame: pd.DataFrame, key: list[str]) -> pd.Series:
    """One integer a row, equal exactly where the keys are equal. A gap counts as a value."""
    combined, size = np.zeros(len(frame), np.int64), 1
    for name in key:
        codes, values = pd.factorize(frame[name])
        if size * (len(values) + 1) >= 2**63:
            combined, size = pd.factorize(combined)[0], len(frame)
        combined, size = combined * (len(values) + 1) + codes + 1, size * (len(values) + 1)
    return pd.Series(combined)
