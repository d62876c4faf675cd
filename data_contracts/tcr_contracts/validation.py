"""Holds tables to their contracts, and words what fails."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from tcr.errors import InputError, Problem
from tcr.model.declaration import Column, Contract, Coverage, Known
from tcr_contracts.engine import Result, run_suite
from tcr_contracts.results import FailedExpectation, Validation
from tcr_contracts.suites import ROWS_DUE, Expectation, columns_of, flag_column, parameter_of, suite_of, unique_key

# Where in the table, what is wrong, and the cure.
Fault = tuple[str, str, str]

_KIND_IN_WORDS = {
    "time": "times with a time zone",
    "text": "text",
    "number": "numbers",
    "count": "whole numbers",
    "flag": "true or false",
}


def validate(*tables: tuple[Contract, pd.DataFrame], file: str, known: Known) -> list[Validation]:
    """Run each table's suite on it. Raises one `InputError` with the problems of them all."""
    validations, problems = [], list[Problem]()
    for contract, frame in tables:
        if misshapen := list(_shape_faults(contract, frame)):
            problems += [Problem(file, *_worded(contract, file, fault)) for fault in misshapen]
            continue
        validation = _validation(contract, frame, file, known)
        validations.append(validation)
        for fault in _faults(contract, frame, validation["results"], known):
            problems.append(FailedExpectation(file, *_worded(contract, file, fault), validation))
    if problems:
        raise InputError(*problems)
    return validations


def _validation(contract: Contract, frame: pd.DataFrame, file: str, known: Known) -> Validation:
    flagged = _with_flags(contract, frame, known)
    suite = suite_of(contract)
    applying = (_as_applied(expectation, flagged, known) for expectation in suite["expectations"])
    applied = [expectation for expectation in applying if expectation]
    suite["expectations"] = [_as_run(expectation, frame, known) for expectation in applied]
    parameters = {}
    if contract.coverage:
        times, ids = _due(contract, contract.coverage, frame, known)
        parameters[ROWS_DUE] = len(times) * len(ids)
    results = run_suite(suite, flagged, parameters)
    for result, expectation in zip(results, applied, strict=True):
        result["expectation_config"] = expectation
    gappy = [column.name for column in contract.columns if column.may_have_gaps and column.name in frame]
    gaps = {name: int(frame[name].isna().sum()) for name in gappy}
    return {
        "table": contract.name,
        "file": file,
        "rows": len(frame),
        "gaps": {name: count for name, count in gaps.items() if count},
        "suite": suite["name"],
        "checks": sum(result["success"] for result in results),
        "results": results,
    }


def _with_flags(contract: Contract, frame: pd.DataFrame, known: Known) -> pd.DataFrame:
    flagged = frame.copy(deep=False)
    for rule in contract.rules:
        if not (rule.order or rule.target) and set(rule.columns) <= set(frame.columns):
            flagged[flag_column(rule)] = np.asarray(rule.broken(frame, known), bool)
    return flagged


def _as_applied(expectation: Expectation, frame: pd.DataFrame, known: Known) -> Expectation | None:
    """None where there is nothing to check: no row, an optional column that is absent or empty, or no known ids."""
    columns = columns_of(expectation)
    if not columns:
        return expectation
    present = [name for name in columns if name in frame]
    if frame.empty or not present:
        return None
    if "column_list" in expectation["kwargs"]:
        # The key is made of those of its columns that the table has.
        return unique_key(present)
    lacks_kind = "row_condition" in expectation["kwargs"] and "kind" not in frame
    if present != columns or lacks_kind or parameter_of(expectation) not in (None, *known):
        return None
    passes_over_gaps = expectation["type"] != "expect_column_values_to_not_be_null"
    is_empty = any(frame[name].isna().all() for name in columns)
    return None if passes_over_gaps and is_empty else expectation


def _as_run(expectation: Expectation, frame: pd.DataFrame, known: Known) -> Expectation:
    """That an id is one of the known is run as that it is none of the unknown ones which the table names.

    The library copies a list some eighty times, which for the ids of a large grid takes a quarter of a run.
    """
    target, arguments = parameter_of(expectation), expectation["kwargs"]
    if target is None or target not in known:
        return expectation
    ids = frame[arguments["column"]]
    if "row_condition" in arguments:
        ids = ids[frame["kind"].isin(arguments["row_condition"]["parameter"])]
    named = pd.Index(list(ids.unique())).dropna()
    unknown = list(named[~named.isin(known[target])])
    return expectation | {"type": "expect_column_values_to_not_be_in_set", "kwargs": arguments | {"value_set": unknown}}


def _faults(contract: Contract, frame: pd.DataFrame, results: list[Result], known: Known) -> list[Fault]:
    failed = [result for result in results if not result["success"]]
    for result in failed:
        if "exception_info" in result:
            description = result["expectation_config"]["description"]
            raise RuntimeError(f"{contract.name}: {description!r} could not run: {result['exception_info']}")
    on_rows = [_row_fault(contract, frame, result) for result in failed if "unexpected_count" in result["result"]]
    if on_rows or not failed:
        return on_rows
    assert contract.coverage is not None
    return [_coverage_fault(contract, contract.coverage, frame, known)]


def _worded(contract: Contract, file: str, fault: Fault) -> Fault:
    place, what, cure = fault
    if contract.computed:
        cure = "This table is computed from the inputs: if `tcr check` reads those as you meant them, report a bug."
    return place if contract.name in file else f"table {contract.name}, {place}", what, cure


def _shape_faults(contract: Contract, frame: pd.DataFrame) -> Iterator[Fault]:
    """Missing and mistyped columns. No expectation can run on those."""
    for column in contract.columns:
        if column.name not in frame:
            if not column.optional:
                yield f"column {column.name}", "the column is missing", f"Add it. {column.meaning}"
        elif not _has_kind(frame[column.name], column) and (filled := frame[column.name].notna().to_numpy()).any():
            position = _first_of_wrong_kind(frame[column.name], filled, column)
            value = shown(frame[column.name].iloc[position])
            yield (
                f"column {column.name}, {row_name(contract.key, frame, position)}",
                f"found {value}, but the column must hold {_KIND_IN_WORDS[column.kind]}",
                "Correct the value or the column's type.",
            )


def _has_kind(values: pd.Series, column: Column) -> bool:
    if column.kind == "time":
        return isinstance(values.dtype, pd.DatetimeTZDtype)
    if column.kind == "text":
        labels = values.cat.categories if isinstance(values.dtype, pd.CategoricalDtype) else values
        return types.infer_dtype(labels, skipna=True) in ("string", "empty")
    if column.kind == "flag":
        return bool(types.is_bool_dtype(values))
    return bool(types.is_integer_dtype(values) or (column.kind == "number" and types.is_float_dtype(values)))


def _first_of_wrong_kind(values: pd.Series, filled: np.ndarray, column: Column) -> int:
    """In a column of mixed types, the first value to blame; else simply the first."""
    positions = np.flatnonzero(filled)
    if column.kind in ("number", "count"):
        wrong = pd.to_numeric(values.iloc[positions].astype(object), errors="coerce").isna().to_numpy()
    else:
        wrong = np.array([not isinstance(value, str) for value in values.iloc[positions]])
    return int(positions[wrong.argmax()])


def _row_fault(contract: Contract, frame: pd.DataFrame, result: Result) -> Fault:
    meta, observed = result["expectation_config"]["meta"], result["result"]
    name = meta["column"]
    first, *others = observed["partial_unexpected_index_list"]
    what = f"found {shown(frame[name].iloc[first])}, but {name} {meta['demand']}"
    if others:
        examples = "; ".join(row_name(contract.key, frame, position) for position in others)
        what += f". {observed['unexpected_count']} rows fail, among them {examples}"
    return f"column {name}, {row_name(contract.key, frame, first)}", what, "Correct the rows, or remove them."


def _due(contract: Contract, coverage: Coverage, rows: pd.DataFrame, known: Known) -> tuple[pd.Index, pd.Index]:
    """The times and the ids of which every pair needs a row."""
    times = known["time"] if "time" in known else pd.Index(rows["time"].dropna().unique())
    if not coverage.each:
        return times, pd.Index([""])
    if coverage.all_known:
        return times, known[str(contract.column(coverage.each).refers_to)]
    return times, pd.Index(list(rows[coverage.each].dropna().unique()))


def _coverage_fault(contract: Contract, coverage: Coverage, rows: pd.DataFrame, known: Known) -> Fault:
    times, ids = _due(contract, coverage, rows, known)
    id_of_row = ids.get_indexer(rows[coverage.each]) if coverage.each else 0
    present = np.zeros((len(times), len(ids)), bool)
    present[times.get_indexer(rows["time"]), id_of_row] = True
    missing = int(present.size - present.sum())
    time, position = divmod(int(present.argmin()), len(ids))
    owner = f" and {coverage.each} {shown(ids[position])}" if coverage.each else ""
    what = f"no row for {shown(times[time])}{owner}" + (f"; {missing} rows are missing" if missing > 1 else "")
    return "column time", what, "Add the missing rows."


def row_name(key_columns: tuple[str, ...], frame: pd.DataFrame, position: int) -> str:
    """The row of the source file where the index holds that, else the row of the table as read, with its key."""
    number = f"row {frame.index[position]}" if frame.index.name == "row" else f"row {position + 1} as read"
    key = ", ".join(f"{name} {shown(frame[name].iloc[position])}" for name in key_columns if name in frame)
    return f"{number} ({key})" if key else number


def shown(value: Any) -> str:
    if isinstance(value, str):
        return repr(str(value))
    if pd.isna(value):
        return "no value"
    return value.isoformat(sep=" ", timespec="minutes") if isinstance(value, pd.Timestamp) else str(value)
