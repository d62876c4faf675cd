"""A table's declaration as a Great Expectations suite, in that library's JSON form. Making one imports none of it.

What depends on the study is a suite parameter: the ids of `bus`, `line`, `unit` and `link`, the `time`s to repair, and
`rows_due`. Each expectation's `meta` holds the column to blame and the demand, from which a failure is worded.
"""

from __future__ import annotations

import json
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from tcr.model.catalogue import CONTRACTS
from tcr.model.declaration import Column, Contract, Rule

Expectation = dict[str, Any]
Suite = dict[str, Any]

FOLDER = Path(__file__).parent
NOT_EMPTY = "must have a value"
ROWS_DUE = "rows_due"


def suite_of(contract: Contract) -> Suite:
    expectations = [*_has_columns(contract), unique_key(contract.key)]
    if contract.coverage:
        expectations.append(_covers_times(contract.coverage.each))
    for column in contract.columns:
        expectations += _of_column(column)
    expectations += map(_of_rule, contract.rules)
    optional = [column.name for column in contract.columns if column.optional]
    return {
        "name": contract.name,
        "notes": f"A row is {contract.row}.",
        "meta": {"optional_columns": optional},
        "expectations": expectations,
    }


def suite_files() -> dict[Path, str]:
    """What this folder should hold. An expectation is one line, so that a changed column is a small diff."""
    files = {}
    for name, contract in CONTRACTS.items():
        suite = suite_of(contract)
        lines = ",\n".join(f"    {json.dumps(expectation)}" for expectation in suite.pop("expectations"))
        head = "".join(f"  {json.dumps(key)}: {json.dumps(value)},\n" for key, value in suite.items())
        files[FOLDER / f"{name}.json"] = f'{{\n{head}  "expectations": [\n{lines}\n  ]\n}}\n'
    return files


def columns_of(expectation: Expectation) -> list[str]:
    """The columns that an expectation on rows reads, tcr's or a user's."""
    arguments = expectation["kwargs"]
    single = [arguments[key] for key in ("column", "column_A", "column_B") if key in arguments]
    return [*single, *arguments.get("column_list", ())]


def parameter_of(expectation: Expectation) -> str | None:
    """The suite parameter that one of tcr's expectations takes, if any."""
    named = (value.get("$PARAMETER") for value in expectation["kwargs"].values() if isinstance(value, dict))
    return next(filter(None, named), None)


def flag_column(rule: Rule) -> str:
    """Where no stock expectation says a rule, the table gains this column, which is true in the rows that break it."""
    return f"breaks: {rule.columns[0]} {rule.demand}"


def _expectation(kind: str, blamed: str, demand: str, **arguments: Any) -> Expectation:
    return {
        "description": f"{blamed} {demand}".strip(),
        "type": kind,
        "kwargs": arguments,
        "meta": {"column": blamed, "demand": demand},
    }


def _has_columns(contract: Contract) -> Iterator[Expectation]:
    if required := [column.name for column in contract.columns if not column.optional]:
        demand = f"the table must have the columns {', '.join(required)}"
        yield _expectation("expect_table_columns_to_match_set", "", demand, column_set=required, exact_match=False)


def unique_key(key: Sequence[str]) -> Expectation:
    *others, last = key
    if not others:
        return _expectation("expect_column_values_to_be_unique", last, "must not repeat", column=last)
    demand = f"must not repeat for the same {' and '.join(others)}"
    return _expectation("expect_compound_columns_to_be_unique", last, demand, column_list=list(key))


def _covers_times(each: str | None) -> Expectation:
    """The key is unique and its values are known, so a table with enough rows lacks none."""
    demand = "must cover every interval" + (f" for each {each}" if each else "")
    return _expectation("expect_table_row_count_to_be_between", "time", demand, min_value={"$PARAMETER": ROWS_DUE})


def _of_column(column: Column) -> Iterator[Expectation]:
    name = column.name
    if not column.may_have_gaps:
        yield _expectation("expect_column_values_to_not_be_null", name, NOT_EMPTY, column=name)
    if column.kind in ("number", "count") and (bounds := _bounds(column)):
        yield _expectation("expect_column_values_to_be_between", name, _range_in_words(column), column=name, **bounds)
    if column.choices:
        demand = f"must be one of {', '.join(map(repr, column.choices))}"
        yield _in_set(name, demand, list(column.choices))
    elif column.refers_to:
        target = "one of the times to repair" if column.kind == "time" else f"a {column.refers_to} of the network"
        yield _in_set(name, f"must be {target}", {"$PARAMETER": column.refers_to})


def _in_set(name: str, demand: str, allowed: Any, **condition: Any) -> Expectation:
    return _expectation("expect_column_values_to_be_in_set", name, demand, column=name, value_set=allowed, **condition)


def _of_rule(rule: Rule) -> Expectation:
    blamed = rule.columns[0]
    if rule.order:
        low, high = rule.columns if rule.order == "<=" else reversed(rule.columns)
        pair = {"column_A": high, "column_B": low, "or_equal": rule.order == "<="}
        kind = "expect_column_pair_values_a_to_be_greater_than_b"
        return _expectation(kind, blamed, rule.demand, **pair, ignore_row_if="either_value_is_missing")
    if rule.target:
        of_kinds = {"type": "comparison", "column": {"name": "kind"}, "operator": "IN", "parameter": list(rule.kinds)}
        return _in_set(blamed, rule.demand, {"$PARAMETER": rule.target}, row_condition=of_kinds)
    flag = flag_column(rule)
    return _expectation("expect_column_values_to_be_in_set", blamed, rule.demand, column=flag, value_set=[False])


def _bounds(column: Column) -> dict[str, Any]:
    """The largest float stands for "finite"."""
    low = column.low if column.above is None else column.above
    high = column.high
    if column.kind == "number" and not column.unlimited:
        low = -sys.float_info.max if low is None else low
        high = sys.float_info.max if high is None else high
    bounds = {"min_value": low, "max_value": high, "strict_min": True if column.above is not None else None}
    return {name: value for name, value in bounds.items() if value is not None}


def _range_in_words(column: Column) -> str:
    limits = (("above", column.above), ("at least", column.low), ("at most", column.high))
    parts = [f"{word} {limit:g}" for word, limit in limits if limit is not None]
    if column.kind == "number" and not column.unlimited and column.high is None:
        parts.insert(0, "finite")
    return f"must be {' and '.join(parts)}"
